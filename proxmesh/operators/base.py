"""What the method needs of an agent's operator T_i."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence, Set
from functools import lru_cache
from math import prod
from types import MappingProxyType
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from proxmesh.errors import InputError
from proxmesh.operators.display import Exhibit
from proxmesh.operators.penalty import Accuracy, Array, Penalty, Shape

Decisions = dict[str, list[float] | list[int] | list[str]]
"""An agent's private decisions as a table: column name to cells."""
NO_ANSWER = ("infeasible", "locally_infeasible", "unbounded", "failed")
"""The statuses that leave no values."""
MINIMUM = "minimum of: "
"""A key of `final_sums` that starts with this gets the least of the agents' values in place of their sum."""


class Duals(NamedTuple):
    """The multipliers of an agent's own constraints at a step."""

    bounds: Array
    """For each variable: positive on its upper bound, and negative on its lower."""
    rows: list[Array]
    """For each block of rows A x - b, in the order of the terms. A polyhedron has its inequalities first."""
    cones: Array
    """In the dual cones."""


class Prox(NamedTuple):
    """The outcome of one proximal step, which `Operator.prox` returns. For an exact step, `Prox(z)` is enough."""

    z: Array
    residual: Array | None = None
    """An element of T(z) + S (z - point), so that S (point - z) + residual lies in T(z). None for a closed form."""
    iterations: int = 0
    private: Array | None = None
    """The variables that the step settled besides z."""
    duals: Callable[[], Duals] | None = None
    """Works out the multipliers of the agent's own constraints, which the rounds do not need."""


class Declaration(NamedTuple):
    """A named part of z: a shared variable, or the multipliers of a coupled constraint."""

    name: str
    shape: tuple[int, ...] = ()
    kind: Literal["variable", "inequality", "equality"] = "variable"
    shared: bool = False
    """The user has said that other agents hold it too, so it is probably misspelt if none does."""

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def labels(self) -> list[str]:
        """What each entry is called, row by row."""
        return [self.name + place for place in _places(tuple(self.shape))]


@lru_cache(maxsize=16)
def _places(shape: tuple[int, ...]) -> list[str]:
    return [str(list(place) or "") for place in np.ndindex(shape)]


class Levels(NamedTuple):
    """The distinct words in a text column, and how many rows hold them."""

    words: Sequence[str]
    rows: int


class Output(NamedTuple):
    """A number that a model lists in the solution. Outputs are listed by rising `rank`."""

    rank: int
    name: str
    value: float


class Report(NamedTuple):
    """What an agent adds to the result, in its model's own terms."""

    outputs: Sequence[Output] | None = None
    """Listed in `solution` and `names` in place of z, where z is not what the model's users ask for."""
    tables: Mapping[str, Decisions] = MappingProxyType({})
    """Further tables by name, as private as the decisions."""


class Evaluation(NamedTuple):
    """A model as its user wrote it, at the values that a solve returns."""

    objective: float
    """To be minimised. Here and below, NaN if it is not known."""
    violation: float
    """The most by which a constraint is missed."""
    coarse_violation: float
    """The same, without the misses that are next to rounding in the constraint's own two sides."""


class Operator(ABC):
    """One agent's part of a problem. All costs, sets and models are operators, and you can subclass this for another.

    An operator is a map T on a vector z, such as the gradient of the agent's cost. The agents look for a z at which
    their maps add up to zero. z holds the shared variables, then the multipliers of the coupled inequalities, then
    those of the coupled equalities.

    A subclass sets `size` and implements `prox`. It may implement `objective`, `coupling`, `decisions`, `curvature`,
    `read_parameters` and `display`. The other methods serve proxmesh's own models, and have defaults that suit any.

    Examples:
        >>> import proxmesh as pm
        >>> from proxmesh.operators.base import Prox
        >>> class Near(pm.Operator):  # the cost (z - site)^2 / 2
        ...     size = 1
        ...     def __init__(self, site):
        ...         self.site = site
        ...     def prox(self, point, penalty, accuracy, previous):
        ...         return Prox((point + penalty.alpha * self.site) / (1 + penalty.alpha))
        >>> pm.solve([Near(1), Near(5)]).solution.round(3)
        array([3.])
    """

    size: int | None = None
    """The length of z. None for a term, such as a norm, that fits any length."""
    inequalities: int = 0
    equalities: int = 0
    names: Sequence[str] | None = None
    """What each coordinate of z is called."""
    labels: Sequence[str] = ()
    """The class labels in this agent's data, where their meaning depends on the other agents' labels."""
    levels: Mapping[str, Levels] = MappingProxyType({})
    """This agent's text columns, whose coordinates depend on the other agents' levels. See `with_levels`."""
    shape: Shape = Shape.SCALAR
    """The richest metric that `prox` takes."""
    declarations: Sequence[Declaration] | None = None
    """The parts of z in their order, by which agents are matched. With None they are matched by position."""
    array_shapes: Sequence[tuple[int, ...]] = ()
    """Without declarations, the shapes of the arrays that make up z. A warm start is shifted along their last axes."""
    common_data: Mapping[str, Any] = MappingProxyType({})
    """Numbers, arrays or text, by what a message should call them. Agents that state a key must agree on its value."""
    status_advice: Mapping[str, str] = MappingProxyType({})
    """What to tell the user of this model when a run ends "infeasible" or "unbounded"."""
    limits_on_copies: Sequence[str] = ()
    """The limits on several agents that this one meets on its own copies of shared variables. `safe` warns of them."""
    summary: str = ""
    """What this agent holds, in a line for `proxmesh check`."""
    objective_sign: int = 1
    """-1 if the result is to report minus the summed cost, as for a model that maximises."""

    monotone: bool = True
    """False if T may not be, as for a cost or a set that is not convex. A solve then looks for a local solution."""

    @abstractmethod
    def prox(self, point: Array, penalty: Penalty, accuracy: Accuracy, previous: Array) -> Prox:
        """Take a proximal step: find the z with `0 in T(z) + S (z - point)`.

        For a cost f and a scalar step size, that z minimises `f(z) + |z - point|^2 / (2 alpha)`.

        In the rounds, the entries of S stay within 1e-60 and 1e60. A few *probes* ask for exact steps besides: with
        entries of S anywhere from 1e-300 to 1e300, and, where there seems to be no solution, from points up to 1e30
        times as far out as the iterates. A probe that raises only proves nothing, so it is better to raise than to
        return a wrong step. Caches must survive such calls. Do not change or keep the arguments.

        Args:
            point: Where the step starts.
            penalty: The weight S. It is `1 / penalty.alpha` unless the operator's `shape` allows a richer one.
            accuracy: How exact the step must be. A step in closed form can ignore it.
            previous: The agent's last z, as a warm start.

        Returns:
            The step. One that is not exact must state its `residual`.

        Raises:
            ProxError: If there is no step. In a round, this or any other exception ends the solve as "failed".

        Examples:
            >>> import numpy as np, proxmesh as pm
            >>> from proxmesh.operators.penalty import EXACT, Penalty
            >>> pm.L1(1).prox(np.array([3.0]), Penalty(alpha=0.5), EXACT, np.zeros(1)).z
            array([2.5])
        """

    def objective(self, step: Prox) -> float | None:
        """Give this agent's cost at a step, without terms for constraints. The result has the sum over the agents.

        Args:
            step: What `prox` returned.

        Returns:
            The cost, or None if the operator has none.

        Examples:
            >>> import numpy as np, proxmesh as pm
            >>> from proxmesh.operators.base import Prox
            >>> pm.L1(2).objective(Prox(np.array([1.0, -3.0])))
            8.0
        """
        return None

    def coupling(self, step: Prox) -> Array:
        """Give this agent's terms of the coupled constraints at a step, which the stopping test sums.

        Args:
            step: What `prox` returned.

        Returns:
            An entry for each multiplier in z, inequalities first.

        Examples:
            >>> import numpy as np, proxmesh as pm
            >>> from proxmesh.operators.base import Prox
            >>> plant = pm.Private(pm.SquaredL2(1), equalities=([[1]], 3))
            >>> step = Prox(np.zeros(1), private=np.array([5.0]))
            >>> plant.coupling(step)
            array([2.])
        """
        return np.zeros(self.inequalities + self.equalities)

    def coupling_sizes(self, step: Prox) -> Array | float:
        """The size of the numbers that each entry of `coupling` adds up, in which they may cancel. Zero if unknown."""
        return 0.0

    def decisions(self, step: Prox) -> Decisions | None:
        """Give the private decisions behind a step, for the result's `decisions`.

        Args:
            step: What `prox` returned.

        Returns:
            A table from column name to cells, or None if there are none.

        Examples:
            >>> import numpy as np, proxmesh as pm
            >>> from proxmesh.operators.base import Prox
            >>> plant = pm.Private(pm.SquaredL2(1), equalities=([[1]], 3))
            >>> step = Prox(np.zeros(1), private=np.array([5.0]))
            >>> plant.decisions(step)
            {'variable': ['x[0]'], 'value': [5.0]}
        """
        return None

    def binding_constraints(self, step: Prox) -> list[str]:
        """The agent's own constraints that hold the step back, the hardest first. They explain `infeasible`."""
        return []

    def final_sums(self, step: Prox) -> Mapping[str, float]:
        """A few numbers to be summed by key over all agents at the end of a run."""
        return {}

    def final_report(self, step: Prox, sums: Mapping[str, float]) -> Report:
        """Called once with the last step, so it is also where a model stores its answer.

        `sums` holds the totals of `final_sums`, and the result's "objective" if it has one. It is empty if the agents
        did not end together. "converged", "inaccurate", "infeasible", "locally_infeasible", "unbounded" or "failed" is
        1 if that is the status. "unattained" is 1 beside "unbounded" if the cost falls for ever towards a finite
        value.
        """
        return Report()

    def as_reported(self, z: Array) -> Array:
        """z as the result has it, for agents that are matched by position and work on other coordinates."""
        return z

    def display(self, step: Prox, sums: Mapping[str, float]) -> Sequence[Exhibit]:
        """Describe the answer for the summary, the report and the live page. It is called after each solve.

        On an operator that is not of your own class, assign a function of the same two arguments in its place.

        Args:
            step: The agent's last step. `step.z` is its z.
            sums: Totals over the network, such as "objective".

        Returns:
            Any number of `Chart` and `Quantity`.

        Examples:
            >>> import proxmesh as pm
            >>> pump = pm.LeastSquares([[1]], [2])
            >>> pump.display = lambda step, sums: [pm.Quantity("flow", step.z[0], "l/s")]
            >>> len(pm.solve([pump]).display.quantities)
            1
        """
        return ()

    def curvature(self, z: Array) -> Array | None:
        """Estimate the Hessian near a point, or the Jacobian of a map. The first penalties come from it.

        It may be rough but must follow the units: costs times c multiply it by c on variables and by 1/c on
        multipliers.

        Args:
            z: The point.

        Returns:
            A diagonal, or a positive semidefinite matrix. None and zero entries mean that it is not known.

        Examples:
            >>> import numpy as np, proxmesh as pm
            >>> pm.SquaredL2([2, 5]).curvature(np.zeros(2))
            array([2., 5.])
        """
        return None

    def initial_guess(self) -> Array | None:
        """The z to start from, if some operator is not `monotone`. With None it is the other holders', or else zero."""
        return None

    def least_curvature(self) -> Array | None:
        """A modulus of strong monotonicity for each coordinate: <T(a) - T(b), a - b> >= sum m (a - b)^2 for all a, b.

        Unlike `curvature` it must be true, since it spares the stopping test a probe.
        """
        return None

    def piecewise_affine(self) -> bool:
        """Whether T is that of a linear or quadratic program. It too must be true, and spares probes.

        A sum of such costs that is bounded below has a minimiser (Frank and Wolfe), so no slope can fade for ever.
        """
        return False

    def constraint_gains(self) -> Array | float:
        """For each shared variable, by how much a constraint of the user's is missed for each unit of disagreement."""
        return 1.0

    def evaluate_whole_model(self, operators: Sequence["Operator"], steps: Sequence[Prox]) -> Evaluation | None:
        """If `operators` are all the parts of the central model that this one is a part of: that model at the steps."""
        return None

    def withdraw_answer(self, sums: Mapping[str, float]) -> None:  # noqa: B027
        """Called in place of `final_report` if a solve ends with no answer, such as "failed", before any step."""

    def inherit(self, *parts: "Operator") -> Self:
        """Take over the `common_data`, `status_advice` and `monotone` of the operators that this one is made of."""
        for part in parts:
            self.monotone &= part.monotone
            if part.limits_on_copies:
                self.limits_on_copies = [*self.limits_on_copies, *part.limits_on_copies]
            for key in self.common_data.keys() & part.common_data.keys():
                own, theirs = self.common_data[key], part.common_data[key]
                if own is not theirs and not np.array_equal(np.array(own, object), np.array(theirs, object)):
                    raise InputError(f"two parts of one operator give common_data[{key!r}] different values")
            if part.common_data:
                self.common_data = {**self.common_data, **part.common_data}
            if part.status_advice:
                self.status_advice = {**part.status_advice, **self.status_advice}
        return self

    def with_levels(self, levels: Mapping[str, Levels]) -> "Operator":
        """This operator, told the `levels` of all the agents. Its `aligned` may then change the size and names of z."""
        return self

    def read_parameters(self) -> bool:
        """Take up the present values of the model's parameters. `Solver` and `connect` call this before each solve.

        Returns:
            Whether any has changed.

        Raises:
            InputError: If a value cannot be used. The operator then keeps the values that it had.

        Examples:
            >>> import cvxpy as cp, proxmesh as pm
            >>> x, wish = cp.Variable(), cp.Parameter(value=1.0)
            >>> agent = pm.from_cvxpy(cp.Problem(cp.Minimize((x - wish) ** 2)), shared={"x": x})
            >>> wish.value = 2.0
            >>> agent.read_parameters(), agent.read_parameters()
            (True, False)
        """
        return False

    def named_parameters(self) -> Mapping[str, Array]:
        """The present values, in their shapes, of the parameters that the user has named. They are a node's inputs."""
        return {}

    def set_parameters(self, values: Mapping[str, Array]) -> None:  # noqa: B027
        """Give some of `named_parameters` new values of the same shapes, for `read_parameters` to take up.

        A solve that is under way goes on with the old ones. Values that `read_parameters` would refuse raise an
        InputError here, and nothing has then changed.
        """

    def named_variables(self) -> Mapping[str, Array]:
        """The variables that the user has named, in their shapes, at the last `final_report`. NaN marks the entries
        that other agents decide."""
        return {}

    def parameter_values(self) -> Mapping[tuple[int, str], Array]:
        """The values in force, flat, by each parameter's identity and name. NaN marks entries that it does not use.

        Agents that hold different values of one parameter would all get the same from `read_parameters`.
        """
        return {}

    def outdated_parameters(self) -> Set[tuple[int, str]]:
        """The keys of `parameter_values` whose parameters have had other values set since."""
        return set()

    def aligned(self, names: Sequence[str] | None, labels: Sequence[str]) -> "Operator":
        """This operator on agent 0's coordinates `names`, given the labels of all the agents. Idempotent."""
        if names is not None and self.names is not None and list(names) != list(self.names):
            raise InputError(f"its coordinates are {list(self.names)}, but agent 0's are {list(names)}")
        return self

    @classmethod
    def stack(cls, operators: Sequence["Operator"]) -> "Stack | None":
        """A vectorised `prox` for a block whose operators are all of this class, where one exists."""
        return None

    @classmethod
    def stack_named(cls, operators: Sequence["Operator"]) -> "NamedStack | None":
        """The same for operators that hold different names."""
        return None

    def stack_alone(self) -> "Stack | None":
        """The same for a block of this operator alone, where that is quicker than `prox`."""
        return None

    def __add__(self, other: object) -> "Operator":
        """Only terms add up. Zero is let through, for the built-in `sum`."""
        if isinstance(other, int) and other == 0:
            return self
        raise InputError(
            f"{type(self).__name__} + {type(other).__name__} has no sound solver: only losses, norms, sets and maps "
            "add up; put the term inside the local problem, or give it to another agent"
        )

    def __radd__(self, other: object) -> "Operator":
        return self + other


class Stack(ABC):
    """The closed-form steps of many agents as one array operation."""

    @abstractmethod
    def prox(self, points: Array, penalty: Penalty) -> Array:
        """Row i is agent i's exact step from row i of `points`."""


class NamedStack(ABC):
    """The exact steps of agents whose z differ in length. Their coordinates lie in one vector, agent after agent."""

    @abstractmethod
    def prox(self, points: Array, weights: Array) -> tuple[Array, Callable[[], list[Prox]]]:
        """The steps under a diagonal penalty, and a function that gives each agent's in full, which few rounds need."""

"""Local costs under constraints that are summed over the agents (Examples 2.2 and 2.3)."""

from typing import Any

import numpy as np

from proxmesh.errors import InputError
from proxmesh.operators.base import Decisions, Operator, Prox
from proxmesh.operators.penalty import Accuracy, Array, Penalty, Shape
from proxmesh.operators.solvers.constraints import Constraints, Nonlinear, listed
from proxmesh.operators.solvers.curvature import saddle_curvature
from proxmesh.operators.solvers.local import LocalProblem
from proxmesh.operators.terms.term import Term

__all__ = ["Coupled", "Lagrangian", "Nonlinear", "Private"]


class Lagrangian(Operator):
    """The saddle operator of local(x) + y'h(x), the paper's L_i, on z = (x[shared], y). None shares all of x."""

    shape = Shape.FULL
    may_stand_alone = False
    """Whether an empty z is meant, and not a forgotten argument."""
    comes_clean = False
    """Whether the rows are already without rounding noise."""

    def __init__(self, local: Operator, shared: Any, inequalities: Any, equalities: Any) -> None:
        owner = type(self).__name__
        if not isinstance(local, Term):
            raise InputError(f"{owner}: local must be a loss, norm, set, map or their sum, not {type(local).__name__}")
        terms = [listed(inequalities, "inequalities", curved=True), listed(equalities, "equalities", curved=False)]
        widths = [term[0].shape[1] for term in terms[0] + terms[1] if not isinstance(term, Nonlinear)]
        if local.size is None and not widths:
            raise InputError(f"{owner}: nothing says how many variables there are; give a Box with vectors as bounds")
        self.local, self.shared, self.variables = local, shared, local.size or widths[0]
        self.inherit(local)
        parts = local.parts(self.variables)
        if not self.comes_clean and set(widths) <= {self.variables}:
            clean = iter(parts.denoise([term for term in terms[0] + terms[1] if not isinstance(term, Nonlinear)]))
            terms = [[term if isinstance(term, Nonlinear) else next(clean) for term in kind] for kind in terms]
        with np.errstate(all="ignore"):
            self.constraints = Constraints(terms[0], terms[1], parts.inside(np.zeros(self.variables)))
        self.inequalities = self.constraints.inequalities
        self.equalities = self.constraints.count - self.inequalities
        self.size = (self.variables if shared is None else len(shared)) + self.constraints.count
        if not self.size and not self.may_stand_alone:
            raise InputError(f"{owner}: nothing links this agent to the others; share variables or give a constraint")
        self._problem = LocalProblem(parts, self.constraints, shared)

    def prox(self, point: Array, penalty: Penalty, accuracy: Accuracy, previous: Array) -> Prox:
        return self._problem.prox(point, penalty, accuracy, previous)

    @property
    def local_problem(self) -> LocalProblem:
        """The solver that takes this agent's steps."""
        return self._problem

    def _x(self, step: Prox) -> Array:
        return step.z[: self.variables] if step.private is None else step.private

    def objective(self, step: Prox) -> float | None:
        return self.local.value(self._x(step)) if self.local.potential else None

    def coupling(self, step: Prox) -> Array:
        return self.constraints.value(self._x(step))

    def coupling_sizes(self, step: Prox) -> Array | float:
        return abs(self.constraints.jacobian(x := self._x(step))) @ np.abs(x) if self.constraints.linear else 0.0

    def decisions(self, step: Prox) -> Decisions | None:
        if step.private is None:
            return None
        names = self.local.names or [f"x[{at}]" for at in range(self.variables)]
        return {"variable": list(names), "value": step.private.tolist()}

    def curvature(self, z: Array) -> Array | None:
        found = saddle_curvature(self.local, self._problem, z)
        return found if found.any() else None

    def least_curvature(self) -> Array | None:
        return self._problem.least_curvature if type(self).prox is Lagrangian.prox else None

    def piecewise_affine(self) -> bool:
        return type(self).prox is Lagrangian.prox and self._problem.parts.piecewise_affine and self.constraints.linear


class Coupled(Lagrangian):
    """An agent's cost on a vector x that all agents agree on, under constraints that are summed over the agents.

    All agents need the same number of rows, in the same order. The solution is x, then the inequalities' multipliers,
    then the equalities'.

    Args:
        local: This agent's cost and own constraints: any term, or a sum of terms.
        inequalities: This agent's terms of constraints whose sums over the agents must be at most zero. A term is
            a tuple `(A, b)`, which stands for `A x - b`, or a `Nonlinear`. A list gives several.
        equalities: Its terms `(A, b)` of constraints whose sums must be zero.

    Examples:
        >>> import proxmesh as pm
        >>> sites = [pm.Coupled(pm.LeastSquares([[1]], [wish]), inequalities=([[1]], 3)) for wish in (4, 6)]
        >>> pm.solve(sites).solution.round(3)
        array([3., 2.])
    """

    def __init__(self, local: Operator, *, inequalities: Any = None, equalities: Any = None) -> None:
        super().__init__(local, None, inequalities, equalities)
        self.limits_on_copies = ["the inequalities of pm.Coupled"] if self.inequalities else []
        if local.names is not None:
            self.names = [*local.names, *(f"multiplier[{at}]" for at in range(self.constraints.count))]


class Private(Lagrangian):
    """An agent with a vector x of its own, which is tied to the others only by constraints on sums.

    Only the multipliers travel, and they are the solution. Each agent's x is in the result's `decisions`.

    Args:
        local: This agent's cost and own constraints: any term, or a sum of terms.
        inequalities: This agent's terms of constraints whose sums over the agents must be at most zero. A term is
            a tuple `(A, b)`, which stands for `A x - b`, or a `Nonlinear`. A list gives several.
        equalities: Its terms `(A, b)` of constraints whose sums must be zero.

    Examples:
        >>> import proxmesh as pm
        >>> plants = [pm.Private(pm.SquaredL2(cost), equalities=([[1]], 3)) for cost in (1, 2)]
        >>> result = pm.solve(plants)  # together they supply 6
        >>> [round(result.decisions[agent]["value"][0], 3) for agent in (0, 1)]
        [4.0, 2.0]
    """

    def __init__(self, local: Operator, *, inequalities: Any = None, equalities: Any = None) -> None:
        super().__init__(local, np.zeros(0, dtype=np.intp), inequalities, equalities)

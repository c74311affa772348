"""`split`, and the operators that it gives."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from textwrap import shorten
from typing import TYPE_CHECKING, Any

from proxmesh.errors import InputError
from proxmesh.files.wording import listing
from proxmesh.operators.base import Evaluation, Operator, Prox, Report
from proxmesh.operators.forms.cvx.leaves import Handle
from proxmesh.operators.forms.cvx.operator import CvxpyOperator, LocalModel
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.qp.libraries import library
from proxmesh.splitting.description import describe_links, describe_names, numbers, shortened
from proxmesh.splitting.naming import NamedBlock, subscript
from proxmesh.topology.network import make_network

if TYPE_CHECKING:
    from proxmesh.operators.forms.cvx.canonical import ModelPart
    from proxmesh.splitting.cutting import Cut, Part
    from proxmesh.splitting.owners import Owners

MOST_LINES = 200
"""In each section of the printed split."""
_COST_WITHOUT_ANSWER = {"infeasible": math.inf, "unbounded": -math.inf}


def split(problem: Any, owners: Any) -> "SplitAgents":
    """Split a central CVXPY model among agents.

    Solving the agents gives the central model's answer, and sets `.value`, `.dual_value` and `problem.status`. The
    split never depends on a parameter's value, so keep each agent's private data in parameters.

    Args:
        problem: A convex `cvxpy.Problem`.
        owners: What each agent owns, as a list or as a dictionary by the agents' labels. An entry is a variable, a
            slice of one, a term of the cost, a parameter, or a list of those. The agents agree on a variable that
            nobody owns.

    Returns:
        A list with one operator for each agent, which labels index too. Print it to see who holds and sends what.

    Raises:
        InputError: If the model is not convex by CVXPY's rules, has integer or complex variables, or has an entry
            with two owners.

    Examples:
        >>> import cvxpy as cp, proxmesh as pm
        >>> loads = cp.Variable(2)
        >>> feeder = (cp.sum(loads) <= 6).set_label("feeder")
        >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(loads - [4, 6])), [feeder])
        >>> result = pm.solve(pm.split(problem, {"north": loads[0], "south": loads[1]}))
        >>> loads.value.round(3), round(float(result["feeder"]), 3)
        (array([2., 4.]), 4.0)
    """
    cp = library("cvxpy", "cvxpy")
    from proxmesh.operators.forms.cvx.extraction import constraint_name, refuse_unfit, speaking_as
    from proxmesh.splitting.owners import Owners

    if not isinstance(problem, cp.Problem):
        raise InputError(f"split needs a cvxpy.Problem, not {type(problem).__name__}")
    with speaking_as("split"):
        constraints = [(constraint_name(one, at), one) for at, one in enumerate(problem.constraints)]
        refuse_unfit([("the cost", problem.objective), *constraints], problem.variables())
        if not problem.variables():
            raise InputError("the problem has no variables")
        given = Owners(problem, owners)
        cut, parts = _cut(problem, given)
    sign, central = -1 if isinstance(problem.objective, cp.Maximize) else 1, Handle(problem)
    again = partial(_cut_again, problem, given, cut.digest) if cut.canonical.fixed else None
    operators = [
        SplitOperator(part, agent, again and partial(again, agent, part.model), central, sign, cut)
        for agent, part in enumerate(parts)
    ]
    return SplitAgents(operators, given.labels, cut.groups, cut.canonical.sources)


def _cut(problem: Any, owners: "Owners") -> tuple["Cut", list["Part"]]:
    from proxmesh.operators.forms.cvx.extraction import takes_losses
    from proxmesh.splitting.cutting import Cut, compile_central

    for lower in (True, False):
        cut = Cut(problem, compile_central(problem, owners, lower), owners)
        parts = list(cut.parts())
        if all(takes_losses(part.model.form) for part in parts):
            break
    return cut, parts


def _cut_again(problem: Any, owners: "Owners", digest: str, agent: int, before: LocalModel) -> LocalModel:
    """The agents go on writing to the targets that they have in common."""
    cut, parts = _cut(problem, owners)
    model = parts[agent].model
    if cut.digest != digest or (len(model.values), len(model.duals)) != (len(before.values), len(before.duals)):
        raise InputError("a parameter's new value changes what the agents share; split the model again")
    values, duals = (
        [(target, outputs) for (target, _), (_, outputs) in zip(old, new, strict=True)]
        for old, new in ((before.values, model.values), (before.duals, model.duals))
    )
    return model._replace(values=values, duals=duals)


class SplitOperator(CvxpyOperator):
    """One agent's part of a central problem, in which it leaves its part of the answer."""

    def __init__(
        self, part: "Part", agent: int, again: Callable[[], LocalModel] | None, central: Handle, sign: int, cut: "Cut"
    ) -> None:
        super().__init__(part.model, again, agent)
        self.declare(part.declarations)
        self.limits_on_copies = part.limits_on_copies
        self._common, self._constants, self._central = part.common, part.constants, central
        self._digest, self._count, self.objective_sign = cut.digest, cut.count, sign

    @property
    def common_data(self) -> Mapping[str, Any]:  # type: ignore[override]
        stated: dict[str, Any] = {"the split of the central model (its shared names and their holders)": self._digest}
        stated |= self._constants
        if self._common:
            with suppress(InputError):  # `aligned` reports a missing value, at a point where the agent gets named.
                vector = self.vector()
                stated |= {name: vector[slots] for name, slots in self._common.items()}
        return stated

    def constraint_gains(self) -> Array:
        """A row that joins a few agents is met on its host's copies of their variables, and not on their own values."""
        return self.operator.gains()

    def evaluate_whole_model(self, operators: Sequence[Operator], steps: Sequence[Prox]) -> Evaluation | None:
        from proxmesh.splitting.evaluation import evaluate

        parts = [one for one in operators if isinstance(one, SplitOperator) and one._central is self._central]
        whole = len(operators) == len({one._writer for one in parts}) == self._count
        if not whole or (problem := self._central.get()) is None or any(one.outdated_parameters() for one in parts):
            return None
        for part, step in zip(parts, steps, strict=True):
            part.set_values(step)
        return evaluate(problem, self.objective_sign)

    def curvature(self, z: Array) -> Array | None:
        """With None the method would probe. A piece of a norm or a mean has no scale of its own, which misleads it."""
        found = super().curvature(z)
        return self.operator.curvature_over_cones() if found is None else found

    def aligned(self, names: Sequence[str] | None, labels: Sequence[str]) -> Operator:
        self._conclude(None, None)
        return super().aligned(names, labels)

    def read_parameters(self) -> bool:
        self._conclude(None, None)
        return super().read_parameters()

    def _conclude(self, value: float | None, status: str | None) -> None:
        """A solve that fails makes no report, so each starts by taking the last one's status away."""
        if (problem := self._central.get()) is not None:
            problem._value, problem._status = value, status

    def withdraw_answer(self, sums: Mapping[str, float]) -> None:
        """A cost that only levels off has no value to give."""
        super().withdraw_answer(sums)
        status = next((status for status in _COST_WITHOUT_ANSWER if sums.get(status)), None)
        known = status and not sums.get("unattained")
        self._conclude(self.objective_sign * _COST_WITHOUT_ANSWER[status] if status and known else None, status)

    @cached_property
    def summary(self) -> str:  # type: ignore[override]
        held = [name + subscript(own.place, shape)[0] for name, shape, own in self._model.decisions]
        clauses = [f"decides {listing(held)}"] if held else []
        clauses.append(describe_names(self.declarations or ()))
        needed = self._model.parameters.names
        return "; ".join(clauses + ([f"needs parameters {listing(needed)}"] if needed else []))

    def final_report(self, step: Prox, sums: Mapping[str, float]) -> Report:
        status = (
            "optimal" if sums.get("converged") else "optimal_inaccurate" if sums.get("inaccurate") else "user_limit"
        )
        self._conclude(sums.get("objective"), status)
        return super().final_report(step, sums)


class SplitAgents(list[Operator]):
    """The agents' operators. Labels that are not numbers work as indices too."""

    def __init__(
        self, operators: Sequence[Operator], labels: list[Any] | None, names: list[NamedBlock], parts: list["ModelPart"]
    ) -> None:
        super().__init__(operators)
        self.labels, self._names, self._parts = labels, names, parts

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice) or hasattr(key, "__index__") or self.labels is None:
            return super().__getitem__(key)
        if key not in self.labels:
            raise KeyError(f"no agent has the label {key!r}; the labels are {listing(self.labels)}")
        return super().__getitem__(self.labels.index(key))

    def __repr__(self) -> str:
        network = make_network(None, len(self), declarations=[one.declarations for one in self])
        sections = {
            "Agents": (map(self._agent, range(len(self))), len(self)),
            "Names": (map(self._name, self._names), len(self._names)),
            "Links": (describe_links(network), len(network.edges)),
        }
        return "\n".join(
            "\n  ".join([f"{title} ({count:,})", *shortened(lines, count, MOST_LINES)])
            for title, (lines, count) in sections.items()
        )

    def _agent(self, agent: int) -> str:
        return f"agent {agent}{'' if self.labels is None else f' ({self.labels[agent]})'}: {self[agent].summary}"

    def _name(self, block: NamedBlock) -> str:
        role = "agreed on by" if block.kind == "variable" else f"{block.kind} summed over"
        origin = ""
        if block.origin >= 0:
            name, part = self._parts[block.origin]
            origin = ", from " + shorten(str(part).removeprefix(f"{name}: "), 60, placeholder=" ...")
        return f"{block.name}: {numbers(len(block.keys))}, {role} agents {listing(block.agents.tolist())}{origin}"

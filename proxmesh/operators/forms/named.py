"""Names for the coordinates of any operator, by which the agents are then matched."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, Set

from proxmesh.errors import InputError
from proxmesh.operators.base import Decisions, Declaration, Operator, Prox, Report, Stack
from proxmesh.operators.display import Exhibit
from proxmesh.operators.forms.wrapper import Wrapper
from proxmesh.operators.penalty import Array


def checked_names(names: Iterable[object], place: str) -> list[str]:
    """Distinct, non-empty text."""
    found = []
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"{place}: a name must be non-empty text, not {name!r:.60}")
        found.append(str(name))
    if twice := [name for name, count in Counter(found).items() if count > 1]:
        raise InputError(f"{place}: the name {twice[0]!r} is given twice")
    return found


class Named(Wrapper):
    """An operator with a name for each coordinate, so that agents are matched by name and hold only their own.

    Args:
        operator: Any operator.
        names: One name for each of its variables, and then for each of its multipliers.

    Examples:
        >>> import proxmesh as pm
        >>> north = pm.Named(pm.LeastSquares([[1, 0], [0, 1]], [1, 2]), ["a", "b"])
        >>> south = pm.Named(pm.LeastSquares([[1]], [4]), ["b"])
        >>> print(pm.solve([north, south])["b"].round(3))
        3.0
    """

    def __init__(self, operator: Operator, names: Iterable[str]) -> None:
        if not isinstance(operator, Operator):
            raise InputError(f"Named needs an operator such as pm.LeastSquares, not {type(operator).__name__}")
        if isinstance(names, str | set | frozenset) or not isinstance(names, Iterable):
            raise InputError(f"Named: names must be a list with one name for each coordinate, not {names!r:.60}")
        self._operator, self.names = operator, checked_names(names, "Named")
        self.size = len(self.names)
        self.inequalities, self.equalities = operator.inequalities, operator.equalities
        multipliers = self.inequalities + self.equalities
        if operator.size not in (None, self.size):
            detail = f", of which the last {multipliers} are multipliers" if multipliers else ""
            raise InputError(f"Named: {self.size} names for an operator with {operator.size} coordinates{detail}")
        if self.size < (least := max(getattr(operator, "least_size", 0), multipliers)):
            raise InputError(f"Named: {self.size} names for an operator with at least {least} coordinates")
        first, second = self.size - multipliers, self.size - self.equalities
        self.declarations = [
            Declaration(name, (), "variable" if at < first else "inequality" if at < second else "equality")
            for at, name in enumerate(self.names)
        ]
        self.shape, self.labels, self.objective_sign = operator.shape, operator.labels, operator.objective_sign
        self.inherit(operator)

    @property
    def operator(self) -> Operator:
        return self._operator

    def decisions(self, step: Prox) -> Decisions | None:
        return self.operator.decisions(step)

    def binding_constraints(self, step: Prox) -> list[str]:
        return self.operator.binding_constraints(step)

    def final_sums(self, step: Prox) -> Mapping[str, float]:
        return self.operator.final_sums(step)

    def display(self, step: Prox, sums: Mapping[str, float]) -> Sequence[Exhibit]:
        return self.operator.display(step, sums)

    def final_report(self, step: Prox, sums: Mapping[str, float]) -> Report:
        return self.operator.final_report(step, sums)

    def read_parameters(self) -> bool:
        changed = self.operator.read_parameters()
        self.common_data = self.operator.common_data
        return changed

    def named_parameters(self) -> Mapping[str, Array]:
        return self.operator.named_parameters()

    def set_parameters(self, values: Mapping[str, Array]) -> None:
        self.operator.set_parameters(values)

    def named_variables(self) -> Mapping[str, Array]:
        return self.operator.named_variables()

    def parameter_values(self) -> Mapping[tuple[int, str], Array]:
        return self.operator.parameter_values()

    def outdated_parameters(self) -> Set[tuple[int, str]]:
        return self.operator.outdated_parameters()

    def withdraw_answer(self, sums: Mapping[str, float]) -> None:
        self.operator.withdraw_answer(sums)

    def aligned(self, names: Sequence[str] | None, labels: Sequence[str]) -> Operator:
        """The names place the coordinates, so only the class labels are left to agree on."""
        inner = self.operator.aligned(None, labels)
        return self if inner is self.operator else Named(inner, self.names or ())

    @classmethod
    def stack(cls, operators: Sequence[Operator]) -> Stack | None:
        inner = [one.operator for one in operators if isinstance(one, Named)]
        alike = len(inner) == len(operators) and len({(type(one), one.size) for one in inner}) == 1
        return type(inner[0]).stack(inner) if alike else None

    def stack_alone(self) -> Stack | None:
        return self.operator.stack_alone()

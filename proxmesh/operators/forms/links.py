"""What ties one agent's model to the others': the `shared` and `coupling` of `from_cvxpy` and `from_casadi`."""

from collections.abc import Mapping, Sequence
from typing import Any

from proxmesh.errors import InputError
from proxmesh.operators.base import Declaration, Operator
from proxmesh.operators.forms.named import checked_names

_KINDS = "variable", "inequality", "equality"


class Links:
    """Each argument is a dictionary, a list, one item or None."""

    def __init__(self, shared: Any, coupling: Any, owner: str) -> None:
        dictionaries = [one for one in (shared, coupling) if isinstance(one, Mapping)]
        self.keys = checked_names([key for one in dictionaries for key in one], owner)
        self.shared, self.coupling = _listed(shared), _listed(coupling)
        count = len(self.shared) + len(self.coupling)
        if self.keys and len(self.keys) != count:
            raise InputError(
                f"{owner}: one of shared and coupling is a dictionary and the other is not; agents are matched either "
                "by name or by position, so make both dictionaries"
            )
        if not count and not dictionaries:
            raise InputError(f"{owner}: nothing links this agent to the others; give shared, coupling or both")

    def parts(
        self, shapes: Sequence[tuple[int, ...]], equalities: Sequence[bool], names: Sequence[str]
    ) -> dict[int, Declaration]:
        """The parts of z in their order, by their place among the shared items and then the couplings.

        `equalities` marks those couplings, and `names` are for shared items that have no keys.
        """
        kinds: list[Any] = ["variable"] * len(self.shared) + [_KINDS[1 + equal] for equal in equalities]
        keys = self.keys or [*names, *["multiplier"] * len(self.coupling)]
        order = sorted(range(len(keys)), key=lambda at: _KINDS.index(kinds[at]))
        return {at: Declaration(keys[at], shapes[at], kinds[at], shared=at < len(self.shared)) for at in order}

    def label(self, operator: Operator, parts: Sequence[Declaration]) -> None:
        """Say how the operator's z, which has these parts, is matched with the others'."""
        if self.keys or not parts:
            operator.declarations = parts
        else:
            operator.array_shapes = [part.shape for part in parts]
            multipliers = Declaration("multiplier", (operator.inequalities + operator.equalities,))
            parts = [*parts[: len(self.shared)], multipliers]
        operator.names = [label for part in parts for label in part.labels]


def _listed(given: Any) -> list[Any]:
    if isinstance(given, Mapping):
        return list(given.values())
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]

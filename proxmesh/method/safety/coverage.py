"""What a user might expect of `safe`, and does not get."""

from collections.abc import Sequence

from proxmesh.files.wording import listing
from proxmesh.method.settings import Settings
from proxmesh.operators.base import Operator


def uncovered(operators: Sequence[Operator], settings: Settings, everyone: bool = True) -> list[str]:
    """Warnings about these agents. `everyone` says that they stand for the whole network."""
    found: list[str] = []
    if not settings.safe:
        return found
    if everyone and not any(operator.inequalities for operator in operators):
        found.append("safe = true has nothing to keep, as the agents have no coupled inequality")
    if balanced := [operator for operator in operators if operator.equalities]:
        names = sorted({one.name for each in balanced for one in each.declarations or () if one.kind == "equality"})
        which = f" ({listing(names)})" if names else ""
        found.append(f"safe = true does not cover coupled equalities{which}: a plan that is cut short may miss them")
    if names := sorted({name for operator in operators for name in operator.limits_on_copies}):
        found.append(
            f"safe = true does not cover {listing(names)}, which each agent meets only on its own copy of shared "
            "variables: a plan that is cut short may break that"
        )
    return found

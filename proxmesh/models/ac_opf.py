"""AC optimal power flow: each agent runs one region, and neighbours agree on the flows and voltages of tie lines."""

from collections.abc import Sequence

from proxmesh.files.source import Source
from proxmesh.models.split import split_case
from proxmesh.operators.base import Operator

PATHS = ("case",)


def build(
    agent: int,
    agents: int,
    *,
    case: Source,
    convention: str = "matpower",
    regions: str = "auto",
    present: Sequence[int] | None = None,
) -> Operator:
    from proxmesh.models.ac_region import AcRegion  # It needs CasADi, and a coordinator does without.

    return AcRegion(split_case(agents, case, convention, regions, present, alternating=True), agent)

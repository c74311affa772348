"""DC optimal power flow: each agent runs one region, and neighbours agree on the flows and angles of tie lines."""

from collections.abc import Sequence

from proxmesh.files.source import Source
from proxmesh.models.region import Region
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
    return Region(split_case(agents, case, convention, regions, present, alternating=False), agent)

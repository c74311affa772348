"""Why a solve ended, and the numbers that describe its answer."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from proxmesh.method.status import Status
from proxmesh.operators.penalty import Array


class Verdict(NamedTuple):
    """The numbers are known only if the agents ended together."""

    status: Status
    message: str
    solution: Array | None = None
    """The mean over the network of each coordinate that the block holds."""
    objective: float | None = None
    violation: float | None = None
    sums: Mapping[str, float] = MappingProxyType({})
    """Of the operators' `final_sums`."""
    costs: Sequence[float] = ()
    """Of the block's agents."""
    unattained: bool = False
    """With `unbounded`: the cost falls towards a finite value."""
    first_met: int = 0
    """With `converged`: the round from which the checks passed."""

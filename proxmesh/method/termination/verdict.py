"""Why a solve ended, and the numbers that describe its answer."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from proxmesh.method.status import Status
from proxmesh.operators.penalty import Array

UNCHECKED = "no check of this solve came back, so it is not known how far the agents are apart"


class Forecast(NamedTuple):
    """What a solve that converged suggests of the next."""

    round: int = 0
    """From which the checks passed, or 0."""
    allowance: float = 0.0
    """The error that the cost was allowed."""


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
    forecast: Forecast = Forecast()

    def unmeasured(self, check: Sequence[float]) -> "Verdict":
        """For steps that the network has not summed, with the figures of an earlier row of CHECK_COLUMNS."""
        number, spread, imbalance, objective, violation, _ = check
        if not number:
            return self._replace(message=f"{self.message}; {UNCHECKED}")
        figures = f"in round {number:.0f} the spread was {spread:.1e} and the imbalance {imbalance:.1e}"
        return self._replace(message=f"{self.message}; {figures}", objective=objective, violation=violation)

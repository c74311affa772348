"""When a node's next solve is due, unless another node begins one first."""

import math
from time import monotonic

from proxmesh.live.inputs import Inputs
from proxmesh.method.status import Status
from proxmesh.node.presence import Absent
from proxmesh.records.result import Result

_CUT_SHORT = (Status.STALLED, Status.STOPPED, Status.TIME_LIMIT)
"""Such a solve is owed again."""
_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 0.1, 5.0


class Schedule:
    """Times are by `monotonic`. No common clock is needed, since a node's period begins with whoever is first."""

    def __init__(self) -> None:
        self._solved: tuple[Inputs, Absent] | None = None
        self._tick, self._retry_at, self._pause = 0.0, math.inf, 0.0

    def next_at(self, inputs: Inputs, absent: Absent, period: float | None) -> float:
        if not self._solved or absent != self._solved[1]:
            return 0.0
        if period:
            return self._tick
        return self._retry_at if inputs is self._solved[0] else 0.0

    def begin(self, absent: Absent, period: float | None) -> bool:
        """Returns whether the network lacks an answer even for the data of the last solve."""
        now = monotonic()
        if period:
            self._tick = (self._tick if 0 <= now - self._tick < period / 2 else now) + period
        return not self._solved or absent != self._solved[1] or bool(self._pause)

    def end(self, inputs: Inputs, result: Result) -> None:
        unvouched = result.safe is False and not self._solved  # A process's first solve may be, for that reason alone.
        self._solved = inputs, tuple(result.absent)
        if result.status in _CUT_SHORT or unvouched:
            self._pause = min(2 * self._pause or _FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS)
            self._retry_at = monotonic() + self._pause
        else:
            self._pause, self._retry_at = 0.0, math.inf

"""Keeps a node's operators built for the agents that take part, or that the coordinator proposes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from proxmesh.errors import InputError
from proxmesh.node.worker import Worker
from proxmesh.operators.base import Operator
from proxmesh.protocol.endings import SILENT_SECONDS
from proxmesh.wire.waking import BackgroundCall, Waker

Absent = tuple[int, ...]
Rebuild = Callable[[Absent, bool], Sequence[Operator] | None]
"""For these absent agents and the setting `safe`. Gives None if the operators are to stay as they are. May block."""

_RETRY_SECONDS = 2.0
"""An objection may come from a file that was being written, so the model is asked again this often."""


class Readiness(NamedTuple):
    """What the node tells the coordinator: it is built for these absent agents, unless it has an objection."""

    absent: Absent = ()
    objection: str = ""


class _Attempt(NamedTuple):
    absent: Absent
    replaces: Sequence[Operator]
    call: BackgroundCall[Sequence[Operator] | None]


class Presence:
    """Hold the worker's lock to call `serve`. A solve that is under way keeps the operators that it began with."""

    def __init__(self, worker: Worker, rebuild: Rebuild | None, waker: Waker) -> None:
        self._worker, self._rebuild, self._waker = worker, rebuild, waker
        self.planned: Absent = ()
        """Under the latest plan."""
        self._proposal: tuple[Absent, float] | None = None
        self._safe = False
        self._attempt: _Attempt | None = None
        self._refusal: tuple[Readiness, float] | None = None

    @property
    def readiness(self) -> Readiness:
        return self._refusal[0] if self._refusal else Readiness(self._worker.absent)

    def propose(self, absent: Absent, safe: bool) -> None:
        """A proposal lapses unless it is repeated, so that nodes which lose their coordinator return to their plan."""
        self._proposal, self._safe = (absent, self._waker.now()), safe

    def follow(self, absent: Absent, safe: bool) -> None:
        """A new plan has come."""
        self.planned, self._proposal, self._safe = absent, None, safe

    def serve(self) -> None:
        worker, now = self._worker, self._waker.now()
        proposed = self._proposal and now - self._proposal[1] < SILENT_SECONDS
        wanted = self._proposal[0] if self._proposal and proposed else self.planned
        if self._attempt and self._attempt.call.done:
            attempt, self._attempt = self._attempt, None
            if attempt.absent == wanted and attempt.replaces is worker.operators:  # Or newer data have come since.
                self._take(attempt, now)
        if self._refusal and (self._refusal[0].absent != wanted or worker.absent == wanted):
            self._refusal = None
        if worker.absent == wanted or worker.declarations is None or self._attempt:
            return
        if not self._rebuild:
            worker.declare(worker.operators, wanted)
            worker.resume()
        elif not self._refusal or now - self._refusal[1] >= _RETRY_SECONDS:
            call = BackgroundCall(partial(self._rebuild, wanted, self._safe), self._waker)
            self._attempt = _Attempt(wanted, worker.operators, call)

    def _take(self, attempt: _Attempt, now: float) -> None:
        try:
            self._worker.declare(attempt.call.result() or attempt.replaces, attempt.absent)
        except InputError as error:
            self._refusal = Readiness(attempt.absent, str(error)), now
        self._worker.resume()

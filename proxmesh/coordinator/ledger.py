"""Gathers the nodes' reports on each solve of a standing network. No I/O."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from proxmesh.coordinator.registration import Registration
from proxmesh.method.reports import Log
from proxmesh.protocol.endings import SILENT_SECONDS, STARTUP_SECONDS
from proxmesh.protocol.messages import Logged, Solved
from proxmesh.records.result import Result
from proxmesh.records.text import name_agents

MOST_LOGS = 10_000
"""Logs wait while the network is unknown or an earlier solve is shown, and the oldest are then dropped."""


@dataclass
class SolveReports:
    sequence: int
    heard: float = 0.0
    logs: deque[Log] = field(default_factory=lambda: deque(maxlen=MOST_LOGS))
    endings: dict[int, Solved] = field(default_factory=dict)
    """By node."""

    def result(self, agents: int) -> Result:
        outcomes = [each.outcome for each in self.endings.values()]
        # A node may have ended this solve on its own, before the others went on without it.
        absent = set(max(outcomes, key=lambda outcome: (outcome.solution is not None, len(outcome.absent))).absent)
        outcomes = [outcome for outcome in outcomes if outcome.agents.start not in absent]
        result = Result.from_outcomes(outcomes, max(each.seconds for each in self.endings.values()))
        if sum(len(outcome.agents) for outcome in outcomes) + len(absent) < agents:
            unseen = set(range(agents)).difference(absent, *(outcome.agents for outcome in outcomes))
            result.message += f"; no report came from {name_agents(sorted(unseen))}"
        return result


class Ledger:
    def __init__(self) -> None:
        self.ended = self._closed = 0
        """The latest solve that any node has ended, and the latest that has been given out."""
        self._open: dict[int, SolveReports] = {}

    def add(self, message: Logged | Solved, now: float) -> None:
        sequence = message.sequence if isinstance(message, Logged) else message.outcome.sequence
        if sequence <= self._closed:
            return
        reports = self._open.get(sequence) or self._open.setdefault(sequence, SolveReports(sequence))
        if isinstance(message, Logged):
            reports.logs.append(message.log)
        else:
            reports.endings[message.outcome.agents.start], reports.heard = message, now
            self.ended = max(self.ended, sequence)

    @property
    def running(self) -> SolveReports | None:
        return self._open[min(self._open)] if self._open else None

    def close(self, nodes: Iterable[Registration], now: float, at_once: bool) -> Iterator[SolveReports]:
        """The solves, in their order, on which no further report is to be expected."""
        reported = min((node.solved for node in nodes if not node.silent(now)), default=self.ended)
        while (reports := self.running) and reports.sequence <= self.ended:
            together = any(each.outcome.solution is not None for each in reports.endings.values())
            patience = STARTUP_SECONDS if together else SILENT_SECONDS
            if reports.sequence > reported and now - reports.heard < patience and not at_once:
                return
            self._closed = self._open.pop(reports.sequence).sequence
            if reports.endings:
                yield reports

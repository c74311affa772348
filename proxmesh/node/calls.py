"""Takes a node's calls to its synchroniser, and their results to the caller, the disk and the coordinator."""

import asyncio
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from time import perf_counter

from proxmesh.method.reports import Outcome
from proxmesh.method.status import HOPELESS, Status
from proxmesh.node.fitness import Fitness
from proxmesh.node.jobs import unplanned_outcome
from proxmesh.node.presence import Presence
from proxmesh.node.sequence import Call, Sequencer
from proxmesh.node.store import NodeStore
from proxmesh.node.synchroniser import Synchroniser
from proxmesh.node.uplink import Uplink
from proxmesh.node.worker import Worker
from proxmesh.operators.base import Operator
from proxmesh.protocol.endings import ending, out_of_time
from proxmesh.records.result import Result
from proxmesh.records.text import name_agents
from proxmesh.wire.waking import BackgroundCall, Waker


@dataclass
class _Pending:
    call: Call
    time_limit: float | None
    began: float
    answer: asyncio.Future[Result] = field(default_factory=asyncio.Future)
    handed_to: Synchroniser | None = None
    alone: BackgroundCall[Outcome] | None = None
    """The local step of a call that has ended before any plan came, or of a `trial`."""
    trial: bool = False
    result: Result | None = None
    given_up: bool = False


class Calls:
    """One call at a time. Hold the worker's lock for `serve` and `abandon`."""

    def __init__(
        self,
        agents: range,
        worker: Worker,
        presence: Presence,
        uplink: Uplink,
        store: NodeStore,
        waker: Waker,
        report: Callable[[Outcome, float], None],
    ) -> None:
        """`report` gets each outcome that the network had a part in, with its seconds."""
        self._agents, self._worker, self._uplink, self._store = agents, worker, uplink, store
        self._presence, self._waker, self._report = presence, waker, report
        self.sequencer, self.fitness = Sequencer(), Fitness(agents)
        self.latest: Result | None = None
        self._pending: _Pending | None = None
        self._unsaved: Result | None = None
        self._saving: BackgroundCall[None] | None = None

    @property
    def idle(self) -> bool:
        """No call is in hand, so nothing uses the operators."""
        return self._pending is None

    @property
    def position(self) -> int:
        """The solve of the call in hand, or else of the next."""
        return (self._pending and self._pending.call.sequence) or self.sequencer.last + 1

    def submit(
        self, operators: Sequence[Operator] | None, call: Call, time_limit: float | None, began: float
    ) -> asyncio.Future[Result]:
        """`operators` replace the node's from now on. `began` is by `perf_counter`."""
        worker, before = self._worker, self._worker.declared
        with worker.lock:
            if operators is not None:
                worker.declare(operators)
                self._presence.serve()
            if worker.declared != before:
                self._uplink.greet()
            call.operators, call.declared = worker.operators, worker.declared
            self._pending = pending = _Pending(call, time_limit, began)
            self.serve()
        self._waker.wake()
        return pending.answer

    def give_up(self) -> None:
        """End the call in hand, for which nobody waits any longer."""
        if self._pending:
            self._pending.given_up = True
            self._waker.wake()

    def join(self, sequence: int) -> None:
        """This process has come to a network that has reached this solve at least."""
        self.sequencer = Sequencer(joining_at=sequence)
        if self._pending and not self._pending.call.numbered:
            self._pending.call.sequence = 0

    def serve(self) -> None:
        if (pending := self._pending) and not pending.result:
            self._advance(pending)
        saved = self.save()
        if pending and pending.result and (saved or perf_counter() >= self._worker.deadline):
            self._answer(pending, pending.result)

    def save(self) -> bool:
        """Whether the latest result is in the node's folder. Where solves outrun the disk, some are passed over."""
        if self._saving and self._saving.done:
            self._saving.result()
            self._saving = None
        if self._unsaved and not self._saving:
            self._saving, self._unsaved = BackgroundCall(partial(self._store.save, self._unsaved), self._waker), None
        return not self._saving

    def abandon(self, verdict: Outcome) -> None:
        """The node is leaving."""
        if pending := self._pending:
            outcome = replace(self._store.unstarted(verdict, self._agents), sequence=self.position)
            self._answer(pending, pending.result or Result.from_outcomes([outcome], perf_counter() - pending.began))

    def _advance(self, pending: _Pending) -> None:
        worker, sync = self._worker, self._worker.synchroniser
        limit = pending.time_limit or (sync.plan.settings.time_limit if sync else self._uplink.time_limit)
        worker.deadline = pending.began + (limit or math.inf)
        waiting = sync and not sync.jobs.working and (pending.handed_to is not sync or sync.misplanned)
        if waiting and not pending.alone and pending.call.declared != worker.declared:  # Built anew for those present.
            pending.call.operators, pending.call.declared = worker.operators, worker.declared
            worker.nudge()
        if pending.alone:
            if pending.alone.done:
                self._take_lone_step(pending, pending.alone.result())
        elif sync and pending.handed_to is not sync:
            self._hand_over(pending, sync)
        elif sync and sync.result:
            seconds = self._finish(pending, sync.result).seconds
            if not sync.withdrawn:  # Otherwise that solve goes on, without this node.
                self._report(sync.result, seconds)
        if pending.result or pending.alone or (sync and sync.ending and pending.handed_to is sync):
            return
        if pending.given_up:
            verdict = ending(Status.STOPPED, f"the call of {name_agents(self._agents)} was cancelled")
        elif limit and perf_counter() >= worker.deadline:
            verdict = out_of_time(self._agents, limit)
        else:
            return
        if sync and pending.handed_to is sync:
            sync.end(verdict)
            worker.nudge()
        else:
            reason = self._uplink.reason or "waiting for the coordinator"
            self._step_alone(pending, verdict.status, f"{verdict.message}, {reason}")

    def _hand_over(self, pending: _Pending, sync: Synchroniser) -> None:
        """A node that was left out for its own fault first tries its operators alone, so as to disturb nobody."""
        if self.fitness.fault and self.fitness.left_out:
            self._step_alone(pending, Status.STOPPED, "", trial=True)
        elif not (sync.last or (self.fitness.fault and sync.withdrawn)):
            self.fitness.fault, pending.handed_to = "", sync
            sync.call(pending.call)
            self._worker.nudge()

    def _step_alone(self, pending: _Pending, status: Status, message: str, trial: bool = False) -> None:
        step = partial(unplanned_outcome, ending(status, message, self._agents), pending.call, self._uplink.safe)
        pending.alone, pending.trial = BackgroundCall(step, self._waker), trial

    def _take_lone_step(self, pending: _Pending, outcome: Outcome) -> None:
        if pending.trial and outcome.status not in HOPELESS:
            self.fitness.fault, pending.alone = "", None
            self._waker.wake()
            return
        pending.call.sequence = sequence = self.sequencer.number(pending.call)
        self.sequencer.end(sequence, informed=False)
        self._finish(pending, replace(outcome, sequence=sequence))

    def _finish(self, pending: _Pending, outcome: Outcome) -> Result:
        pending.result = Result.from_outcomes([outcome], perf_counter() - pending.began)
        if self._store.has_folder:
            self._unsaved = pending.result
        return pending.result

    def _answer(self, pending: _Pending, result: Result) -> None:
        self.latest, self._pending, self._worker.deadline = result, None, math.inf
        if not pending.answer.done():
            pending.answer.set_result(result)

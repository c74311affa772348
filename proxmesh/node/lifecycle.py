"""A node's life on the event loop: find its past, get a plan, keep the worker and the coordinator served, leave."""

import asyncio
import math
import secrets
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack, closing
from functools import partial
from time import perf_counter
from typing import TypeVar

from proxmesh.errors import InputError
from proxmesh.method.reports import Outcome
from proxmesh.method.status import Status
from proxmesh.node.block_source import BlockSource
from proxmesh.node.calls import Calls
from proxmesh.node.link_probes import LinkProbes
from proxmesh.node.notices import NOTICE_SECONDS, Notices
from proxmesh.node.presence import Presence, Readiness, Rebuild
from proxmesh.node.sequence import Call
from proxmesh.node.setup import Setup
from proxmesh.node.store import Fingerprint, NodeStore
from proxmesh.node.synchroniser import Synchroniser
from proxmesh.node.uplink import BUFFER_BYTES, REPORT_SECONDS, Uplink
from proxmesh.node.worker import Worker
from proxmesh.operators.base import Operator
from proxmesh.protocol.endings import (
    GRACE_SECONDS,
    SILENT_SECONDS,
    STARTUP_SECONDS,
    ending,
    out_of_time,
    without_decisions,
)
from proxmesh.protocol.messages import (
    CODEC,
    Hello,
    NodeState,
    Plan,
    Probe,
    ProblemFile,
    Proposal,
    Refusal,
    Revoked,
    Stop,
)
from proxmesh.records.result import Result
from proxmesh.records.text import name_agents
from proxmesh.wire.client import Client
from proxmesh.wire.key_files import NOBODY
from proxmesh.wire.sockets import Listener, new_context
from proxmesh.wire.waking import TICK, BackgroundCall, Waker

T = TypeVar("T")

_ALONE_SECONDS = 1.5
"""A node with a snapshot goes on without a coordinator that has not answered by then."""
_PROMPT_SECONDS = 1.0
"""The longest that a node which is told to stop waits for its solver, and then for the coordinator."""
_FOREIGN = "its run has ended without this process"
_LONGEST_REPORT_SECONDS = 60.0
_LOOKUP_RETRY_SECONDS = 0.5
_TRACE_BUFFERS = 64
"""Under `trace` a node holds this many times as much log."""


class Node:
    def __init__(
        self,
        setup: Setup,
        load: Callable[[], Sequence[Operator]],
        fingerprint: Callable[[], Fingerprint],
        rebuild: Rebuild | None = None,
    ) -> None:
        self._setup, self._load, self._fingerprint, self._rebuild = setup, load, fingerprint, rebuild
        self._keys = setup.keys[0] if setup.keys else None
        self._store = NodeStore(
            self._keys.public if self._keys else "", lambda: self._worker.seconds if self._opened else 0.0
        )
        self._incarnation = _new_incarnation()
        self._waker = Waker()
        self._notices = Notices(setup.agents, muted=setup.supervised)
        self._opened = self._declared = self._bound = self._leaving = self._cancelled = False
        self._verdict: Outcome | None = None
        """Why this node ends without its neighbours."""
        self._logged_at = 0.0
        self.left = True
        """False once the run itself has ended."""
        self.turned = asyncio.Event()
        """Set after each turn of the node's task."""
        self._next_plan: tuple[Plan, float] | None = None
        """One that waits for the solve in hand, and since when."""
        self._parting: Outcome | None = None
        """The verdict of a standing node that only waits until its neighbours have what they need."""
        self._resumable = True
        self._told: tuple[Readiness, tuple[object, ...]] = Readiness(), ()
        """What the coordinator must hear of at once when it changes: in a hello, and in a status."""

    @property
    def loaded(self) -> bool:
        return self._opened and self._worker.declarations is not None

    @property
    def answered(self) -> bool:
        """Whether the coordinator has been heard."""
        return self._opened and self._uplink.answered

    @property
    def planned(self) -> bool:
        return self._opened and self._worker.synchroniser is not None

    @property
    def absent(self) -> tuple[int, ...]:
        """The agents that the plan in hand leaves out."""
        sync = self._worker.synchroniser
        return sync.plan.layout.absent if sync else ()

    @property
    def leaving(self) -> bool:
        return self._leaving or self._verdict is not None

    def stop(self) -> None:
        """Leave with the state kept. The other nodes wait."""
        verdict = ending(Status.STOPPED, f"{name_agents(self._setup.agents)} was told to stop")
        if self.planned and self._standing and self.calls.idle:
            self._leaving, self._parting = True, verdict
            self._waker.wake()
        else:
            self._leave(verdict)

    def forget_state(self) -> None:
        """Leave no snapshot at the end."""
        self._resumable = False

    def in_background(self, call: Callable[[], T]) -> BackgroundCall[T]:
        """The node's task takes a turn when it is done."""
        return BackgroundCall(call, self._waker)

    async def run(self) -> Result:
        """Cancelling this is like `stop`, except that the cancellation is passed on."""
        async with AsyncExitStack() as stack:
            stack.callback(self._store.close)
            if unstarted := await self._open(stack):
                result = self._store.result(self._store.unstarted(unstarted, self._setup.agents))
                await self._in_background(partial(self._store.conclude, result, None))
            else:
                await self._work()
                result = await (self._part() if self._standing else self._conclude())
        if self._cancelled:
            raise asyncio.CancelledError
        return result

    async def _open(self, stack: AsyncExitStack) -> Outcome | None:
        """Returns the verdict if one comes first."""
        setup, store, waker = self._setup, self._store, self._waker
        if setup.out:
            await self._in_background(
                partial(store.open, setup.out, setup.agents, self._fingerprint), until_verdict=True
            )
        listening, bound = setup.listen(store.past.port if store.past else 0)
        stack.enter_context(listening)
        store.port = bound.port
        others = [contact.address for contact in store.past.plan.contacts] if store.past else []
        while not (address := await self._in_background(partial(setup.own_address, bound, others), until_verdict=True)):
            self._await_coordinator(0.0, ", whose name is unknown or out of reach")
            if self._verdict:
                return self._verdict
            retry = waker.now() + _LOOKUP_RETRY_SECONDS
            while waker.now() < retry and not self._verdict:
                await self._sleep()
        self._address = address
        self._notices.tell(f"listening on {bound}" + ("" if address == bound else f", reached at {address}"))
        context = new_context()
        stack.push_async_callback(self._in_background, context.destroy)
        self._client = stack.enter_context(closing(Client(context, self._keys, setup.coordinator, waker, CODEC)))
        self._uplink = Uplink(self._hello, self._status, waker.now())
        self._worker = Worker(context, Listener(context, listening, self._keys, waker), self._keys, waker)
        self._presence, self._probes = Presence(self._worker, self._rebuild, waker), LinkProbes(waker)
        self.calls = Calls(setup.agents, self._worker, self._presence, self._uplink, store, waker, self._report_solve)
        self._opened = True
        stack.push_async_callback(self._close_worker)
        self._worker.load(self._load)
        return None

    async def _work(self) -> None:
        worker, uplink = self._worker, self._uplink
        while True:
            began = perf_counter()
            with worker.lock:
                self._talk()
                self._manage()
                if uplink.outgoing:
                    self._converse()
                if self._verdict or worker.stopped or self._finished():
                    worker.halt()
                    break
            if self._standing and not self._setup.standing:
                self._call_once()
            self.turned.set()
            await self._sleep(worker.deadline - perf_counter() if began < worker.deadline else TICK)
        await self._linger(lambda: worker.stopped, _PROMPT_SECONDS)
        if error := worker.error:
            # The others wait, so that this node can be mended and started again.
            uplink.finish(ending(Status.STOPPED, "a node could not go on", self._setup.agents), 0.0, final=False)
            await self._linger(lambda: uplink.delivered or not uplink.answered, _PROMPT_SECONDS)
            raise error if isinstance(error, Exception) else InputError(f"the model ended the process ({error!r})")

    def _finished(self) -> bool:
        sync = self._worker.synchroniser
        return bool(sync and (sync.done or (sync.bug and sync.result)))

    @property
    def _standing(self) -> bool:
        sync = self._worker.synchroniser
        return sync.plan.standing if sync else self._setup.standing

    def _call_once(self) -> None:
        """A node that does not stay takes part in one solve of a network that does."""
        if self.calls.latest and not self._parting:
            self.stop()
        elif self.loaded and self.calls.idle and not self._parting:
            self.calls.submit(None, Call(joins=True), None, perf_counter())

    async def _part(self) -> Result:
        """The end of a standing node. The network waits for another process in its place."""
        sync, uplink, calls = self._worker.synchroniser, self._uplink, self.calls
        verdict = self._verdict or self._parting or ending(Status.STOPPED, "a node could not go on")
        with self._worker.lock:
            calls.abandon(verdict)
        uplink.finish(ending(Status.STOPPED, verdict.message, self._setup.agents), 0.0, final=False)
        await self._linger(calls.save, math.inf)
        if not self._resumable or (sync and sync.block and self._worker.stopped):
            await self._in_background(partial(self._store.leave, sync if self._resumable else None))
        await self._linger(lambda: uplink.delivered or uplink.unwanted or not uplink.answered, _PROMPT_SECONDS)
        if sync and sync.bug:
            raise sync.bug
        if calls.latest and verdict.status == Status.STOPPED:
            return calls.latest
        return self._store.result(self._store.unstarted(verdict, self._setup.agents))

    async def _conclude(self) -> Result:
        if self._worker.synchroniser and self._worker.synchroniser.foreign_ending:
            with self._worker.lock:
                self._start_over(_FOREIGN)
        sync, uplink, at_rest = self._worker.synchroniser, self._uplink, self._worker.stopped
        common = (sync.ending if sync else None) or self._verdict
        assert common is not None
        self.left = self._leaving and not (sync and sync.ending)
        outcome = sync.outcome(common) if sync else self._store.unstarted(common, self._setup.agents)
        result = self._store.result(outcome)
        if dropped := self._status().dropped:
            self._notices.tell(f"malformed or foreign messages dropped: {dropped:,}")
        if at_rest:
            self._drain_log()
        uplink.finish(self._shared(outcome), result.seconds, final=not self.left)
        writing = BackgroundCall(partial(self._store.conclude, result, sync if at_rest else None), self._waker)
        await self._linger(lambda: writing.done, float("inf"))
        writing.result()
        # A coordinator that answers gets the time it needs; one that is gone does not hold this node up.
        await self._linger(lambda: uplink.delivered or uplink.unwanted, _PROMPT_SECONDS)
        await self._linger(
            lambda: uplink.delivered or uplink.unwanted or self._leaving or self._coordinator_gone(),
            0.0 if result.status == Status.TIME_LIMIT else _LONGEST_REPORT_SECONDS,
        )
        if sync and sync.bug:
            raise sync.bug
        return result

    def _shared(self, outcome: Outcome) -> Outcome:
        return outcome if self._setup.share_decisions else without_decisions(outcome)

    def _report_solve(self, outcome: Outcome, seconds: float) -> None:
        self._drain_log()
        sync = self._worker.synchroniser
        self._uplink.solved(self._shared(outcome), seconds, sync.plan.revision if sync else 0)

    def _coordinator_gone(self) -> bool:
        return self._uplink.now - self._uplink.heard > (GRACE_SECONDS if self._client.hung_up else STARTUP_SECONDS)

    def _talk(self) -> None:
        """Serve the connection to the coordinator."""
        client, uplink = self._client, self._uplink
        if not self._declared and self._worker.declarations is not None:
            self._declared = True
            uplink.greet()
        uplink.tick(self._waker.now(), client.hung_up)
        if uplink.redial:
            uplink.redial = False
            client.dial(client.address)
        self._converse()

    def _converse(self) -> None:
        client, uplink, take_problem = self._client, self._uplink, self._setup.take_problem
        while True:
            outgoing, uplink.outgoing = uplink.outgoing, []
            for data in outgoing:
                client.send(data)
            for message in client.answers():
                uplink.receive(message)
                if isinstance(message, Plan):
                    self._take_plan(message)
                elif isinstance(message, Stop):
                    self._take_stop(message)
                elif isinstance(message, Proposal):
                    self._presence.propose(message.absent)
                elif isinstance(message, Probe):
                    self._probes.ask(message.contacts)
                elif isinstance(message, Refusal):
                    self._refused(InputError(message.reason), message.fatal)
                elif isinstance(message, Revoked):
                    self._shun(set(message.keys))
                elif isinstance(message, ProblemFile) and take_problem and not (self._verdict or self._worker.stopped):
                    take_problem(message)
            if not uplink.outgoing:
                break
        if client.fault:
            self._refused(client.fault, not self._bound)

    def _manage(self) -> None:
        worker, uplink, now = self._worker, self._uplink, self._uplink.now
        alone = not uplink.answered and now - uplink.heard > _ALONE_SECONDS and not self._setup.supervised
        if not worker.synchroniser and alone and (plan := self._store.own_plan):
            self._start(plan._replace(late=True))
        self._presence.serve()
        misplanned = worker.misplanned and worker.absent == self.absent
        if misplanned and self._bound:
            raise InputError(
                f"the names or shapes of {name_agents(self._setup.agents)} differ from those that this run was planned "
                "with; restore them, or start every process again"
            )
        if misplanned:
            self._start_over("the names or shapes of the variables differ")
        worker.serve(now)
        self.calls.serve()
        if worker.synchroniser:
            self._steer(worker.synchroniser)
        if worker.synchroniser and worker.synchroniser.done and worker.synchroniser.foreign_ending:
            self._start_over(_FOREIGN)
        if worker.synchroniser:
            self._notices.follow(now, worker.synchroniser)
            if now - self._logged_at >= REPORT_SECONDS:
                worker.between_jobs(partial(self._record, worker.synchroniser))
        elif now - uplink.heard < SILENT_SECONDS and uplink.reason:
            self._notices.waiting(now, 0.0, uplink.reason)
        else:
            self._await_coordinator(uplink.heard)
        self._pass_on_news()

    def _pass_on_news(self) -> None:
        sync, (readiness, losses) = self._worker.synchroniser, self._told
        self._told = self._presence.readiness, (sync.plan.revision, sync.unheard()) if sync else ()
        if self._told[0] != readiness:
            self._uplink.greet()
        if self._told != (readiness, losses):
            self._uplink.hurry()
            self._uplink.tick(self._uplink.now, self._client.hung_up)

    def _steer(self, sync: Synchroniser) -> None:
        worker, limit = self._worker, sync.plan.settings.time_limit
        if self._parting and not sync.last:
            sync.leave()
        elif self._next_plan:
            plan, since = self._next_plan
            # A solve that still advances may end at some nodes before they get the plan, and so should at all.
            advancing = sync.now - sync.waiting_since <= 2 * TICK and set(plan.layout.absent) <= set(self.absent)
            advancing &= plan.revision != sync.plan.revision
            finishing = (sync.sequence < plan.sequence or advancing) and self._uplink.now - since < SILENT_SECONDS
            if self.calls.idle or not (sync.ending or finishing):
                self._next_plan = None
                self._start(plan)
        elif limit and self.loaded and not (sync.plan.standing or sync.ending):
            worker.deadline = min(worker.deadline, perf_counter() + limit)
            if perf_counter() >= worker.deadline:
                sync.end(out_of_time(self._setup.agents, limit))
                worker.nudge()

    def _await_coordinator(self, since: float, remark: str = "") -> None:
        now, whom = self._waker.now(), f"the coordinator at {self._setup.coordinator}{remark}"
        self._notices.waiting(now, since, f"waiting for {whom}")
        if now - since > max(self._setup.stall_timeout, STARTUP_SECONDS) and not self._setup.supervised:
            self._leave(ending(Status.STALLED, f"for {now - since:.0f} s no answer came from {whom}"))

    def _take_plan(self, plan: Plan) -> None:
        sync = self._worker.synchroniser
        if plan.layout.agents != self._setup.agents:
            self._client.dropped += 1
            return
        waiting, self._next_plan = self._next_plan, None
        if not sync or _essence(sync.plan) != _essence(plan):
            self._presence.follow(plan.layout.absent)
        if sync and sync.plan.standing and _essence(sync.plan) != _essence(plan):
            self._next_plan = plan, waiting[1] if waiting else self._uplink.now
            self._waker.wake()
        elif not sync or _essence(sync.plan) != _essence(plan):
            self._start(plan)
        else:
            for contact in plan.contacts:
                if not sync.neighbours[contact.first].met:
                    sync.redirect(contact.first, contact.address)
        self._bound = True

    def _shun(self, revoked: set[str]) -> None:
        """Go on by the same plan, with a key that nobody has in place of each of these."""
        sync = self._worker.synchroniser
        if plan := self._next_plan[0] if self._next_plan else sync.plan if sync else None:
            contacts = [each._replace(key=NOBODY) if each.key in revoked else each for each in plan.contacts]
            if contacts != plan.contacts:
                bound = self._bound
                self._take_plan(plan._replace(contacts=contacts))
                self._bound = bound

    def _take_stop(self, stop: Stop) -> None:
        sync = self._worker.synchroniser
        if stop.stay:
            if sync and sync.sequence == stop.outcome.sequence:
                sync.end(stop.outcome)
                self._worker.nudge()
        elif sync and sync.plan.standing:
            self._verdict = self._verdict or stop.outcome
        elif sync:
            sync.hear(stop.outcome)
        elif not stop.late or self._store.vouches_for(stop.run):
            self._verdict = self._verdict or stop.outcome
        else:
            self._start_over(_FOREIGN)

    def _start_over(self, reason: str) -> None:
        """Forget the plan and the snapshot, and ask for a place in the coordinator's next run."""
        self._worker.follow(None)
        self._presence.follow(())
        self._store.discard(reason)
        self._bound = False
        self._uplink.greet()

    def _start(self, plan: Plan) -> None:
        worker, store, now = self._worker, self._store, self._uplink.now
        before = worker.synchroniser
        if self._verdict or worker.stopped or (before and before.ending and before.last):
            return
        if before and before.plan.run != plan.run:
            before, foreign = None, True
        else:
            foreign = plan.since > before.plan.revision if before else plan.late
        if plan.standing and foreign:
            self.calls.join(plan.sequence)
        # Under the same revision, another token means other names, for which the state is of little use.
        goes_on = before is not None and (plan.revision != before.plan.revision or plan.token == before.plan.token)
        if not goes_on:
            self._blocks = BlockSource(store.resume(plan, now), store, self._notices)
        held = before.held if before and goes_on else self._blocks.held
        self._uplink.capacity = BUFFER_BYTES * (_TRACE_BUFFERS if plan.settings.trace else 1)
        build = partial(self._blocks.block_for, plan, lambda: worker.planned_operators)
        plan = plan._replace(late=plan.late and not store.vouches_for(plan.run))
        sync = Synchroniser(plan, _new_incarnation(), self._address, now, build, store.keep, held, self.calls.sequencer)
        deadline = worker.deadline
        if before and goes_on:
            sync.succeed(before)
            store.replanned()
            if not before.working:
                self._drain_log()
        worker.follow(sync)
        if goes_on:
            worker.deadline = deadline
        self.calls.serve()

    def _leave(self, verdict: Outcome) -> None:
        self._leaving, self._verdict = True, self._verdict or verdict
        self._waker.wake()

    def _refused(self, error: InputError, fatal: bool) -> None:
        if fatal and not self._verdict and not self._worker.stopped:
            raise error
        self._notices.tell_once(f"going on without the coordinator: {error}")

    def _record(self, sync: Synchroniser) -> None:
        self._logged_at = self._uplink.now
        self._drain_log()
        if write := self._store.checkpoint(sync):
            BackgroundCall(write, self._waker)

    def _drain_log(self) -> None:
        sync = self._worker.synchroniser
        if sync and sync.block and (len((log := sync.block.drain_log()).rounds) or len(log.checks)):
            self._uplink.log(log, sync.block.sequence)

    def _hello(self) -> Hello:
        setup, sync = self._setup, self._worker.synchroniser
        source = sync or self._store.past
        run = (source.plan.run, source.plan.fit, source.plan.signature) if source else ("", "", "")
        identity = setup.agents, setup.total, self._incarnation, self._address, [keys.proof for keys in setup.keys]
        over = bool(sync and sync.ending and not self._standing)
        sequence = source.plan.sequence if source and not sync else self.calls.position
        return Hello(
            *identity,
            *run,
            self._bound,
            over,
            self._worker.declarations,
            self._standing,
            sequence,
            source.plan.revision if source else 0,
            *self._presence.readiness,
        )

    def _status(self) -> NodeState:
        worker, sync = self._worker, self._worker.synchroniser
        traffic = worker.bytes_sent, worker.dropped + self._client.dropped
        status = NodeState("starting", 0, [], 0.0, 0.0, *traffic, reachable=self._probes.reachable)
        if not sync:
            return status
        status = status._replace(
            sequence=self.calls.sequencer.last,
            revision=sync.plan.revision,
            unheard=sync.unheard(),
            dead_links=sync.unheard(transfers=True),
        )
        if not sync.block:
            return status
        overdue = sync.now - sync.waiting_since - sync.plan.settings.pace >= NOTICE_SECONDS
        awaited = [straggler.agents for straggler in sync.stragglers if overdue]
        return status._replace(
            state="waiting" if awaited else "done" if sync.plan.standing and sync.ending else "running",
            round=sync.round,
            waiting_for=awaited,
            solving_seconds=worker.solving_seconds,
            waiting_seconds=max(worker.seconds - worker.solving_seconds, 0.0),
        )

    async def _in_background(self, call: Callable[[], T], until_verdict: bool = False) -> T | None:
        running = BackgroundCall(call, self._waker)
        while not running.done and not (until_verdict and self._verdict):
            await self._sleep()
        return running.result() if running.done else None

    async def _linger(self, until: Callable[[], bool], seconds: float) -> None:
        deadline = self._waker.now() + seconds
        while True:
            with self._worker.lock:
                self._talk()
            if until() or self._waker.now() >= deadline:
                return
            await self._sleep()

    async def _close_worker(self) -> None:
        while not self._worker.close():
            await self._sleep()

    async def _sleep(self, seconds: float = TICK) -> None:
        try:
            await self._waker.sleep(seconds)
        except asyncio.CancelledError:
            self._cancelled = True
            self.stop()


def _new_incarnation() -> int:
    return 1 + secrets.randbits(61)


def _essence(plan: Plan) -> tuple[int, list[str]]:
    return plan.token, [contact.key for contact in plan.contacts]

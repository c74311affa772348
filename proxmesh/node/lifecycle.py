"""A node's life on the event loop: find its past and its address, serve, and leave.

docs/architecture.md draws the states.
"""

import asyncio
import math
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack, closing
from enum import Enum, auto
from functools import partial
from time import perf_counter
from typing import TypeVar

from proxmesh.errors import InputError
from proxmesh.method.reports import Outcome
from proxmesh.method.settings import Settings
from proxmesh.method.status import Status
from proxmesh.node.calls import Calls
from proxmesh.node.follower import FOREIGN, Follower
from proxmesh.node.liaison import Liaison
from proxmesh.node.notices import Notices
from proxmesh.node.presence import Presence, Rebuild
from proxmesh.node.sequence import Call
from proxmesh.node.setup import Setup
from proxmesh.node.store import Fingerprint, NodeStore
from proxmesh.node.synchroniser import Synchroniser
from proxmesh.node.uplink import REPORT_SECONDS
from proxmesh.node.whereabouts import Whereabouts
from proxmesh.node.worker import Worker
from proxmesh.operators.base import Operator
from proxmesh.protocol.endings import SILENT_SECONDS, STARTUP_SECONDS, ending
from proxmesh.protocol.machine import Machine
from proxmesh.protocol.messages import CODEC, Live, Message, Plan, ProblemFile, Revoked, Stop
from proxmesh.records.result import Result
from proxmesh.records.text import name_agents
from proxmesh.wire.client import Client
from proxmesh.wire.sockets import Listener, new_context
from proxmesh.wire.waking import TICK, BackgroundCall, Waker

T = TypeVar("T")

_PROMPT_SECONDS = 1.0
"""The longest that a node which is told to stop waits for its solver, and then for the coordinator."""
_LONGEST_REPORT_SECONDS = 60.0
_LOOKUP_RETRY_SECONDS = 0.5


class State(Enum):
    STARTING = auto()
    """It reads its folder and finds its address."""
    SERVING = auto()
    PARTING = auto()
    """It was told to stop between two solves, and stays until its neighbours have what they need."""
    ENDING = auto()
    """It takes no more plans or jobs, saves what it has, and reports."""


class Event(Enum):
    OPEN = auto()
    PART = auto()
    END = auto()


TRANSITIONS = {
    Event.OPEN: ([State.STARTING], State.SERVING),
    Event.PART: ([State.SERVING], State.PARTING),
    Event.END: ([State.STARTING, State.SERVING, State.PARTING], State.ENDING),
}


class Node(Machine[State, Event]):
    def __init__(
        self,
        setup: Setup,
        load: Callable[[], Sequence[Operator]],
        fingerprint: Callable[[], Fingerprint],
        rebuild: Rebuild | None = None,
    ) -> None:
        super().__init__(TRANSITIONS, State.STARTING)
        self._setup, self._load, self._fingerprint, self._rebuild = setup, load, fingerprint, rebuild
        self._waker, self._notices = Waker(), Notices(setup.agents, muted=setup.supervised)
        self._store = NodeStore(setup.keys[0].public if setup.keys else "")
        self._verdict: Outcome | None = None
        """Why this node ends, unless its network's final solve does."""
        self._leaving = self._cancelled = False
        """It ends of its own accord, and the others wait for it. Its task was cancelled."""
        self._resumable, self._logged_at = True, 0.0
        self.left = True
        """False once the run itself has ended."""
        self.turned = asyncio.Event()
        """Set after each turn of the node's task."""

    @property
    def loaded(self) -> bool:
        return self._serving and self._worker.declarations is not None

    @property
    def answered(self) -> bool:
        """Whether the coordinator has been heard."""
        return self._serving and self._liaison.uplink.answered

    @property
    def in_touch(self) -> bool:
        """Whether it has been heard lately."""
        return self.answered and self._liaison.uplink.now - self._liaison.uplink.heard < SILENT_SECONDS

    @property
    def operators(self) -> Sequence[Operator]:
        return self._worker.operators

    @property
    def settings(self) -> Settings:
        """Once it is `planned`."""
        assert self._worker.synchroniser
        return self._worker.synchroniser.plan.settings

    @property
    def planned(self) -> bool:
        return self._serving and self._worker.synchroniser is not None

    @property
    def absent(self) -> tuple[int, ...]:
        """The agents that the plan in hand leaves out."""
        return self._follower.absent

    @property
    def leaving(self) -> bool:
        return self.state in (State.PARTING, State.ENDING)

    @property
    def _serving(self) -> bool:
        return self.state in (State.SERVING, State.PARTING)

    def stop(self) -> None:
        """Leave with the state kept. The other nodes wait."""
        verdict, self._leaving = ending(Status.STOPPED, f"{name_agents(self._setup.agents)} was told to stop"), True
        if not (self.planned and self._follower.standing and self.calls.idle):
            self._end(verdict)
        elif self.state is State.SERVING:
            self._verdict = verdict
            self.on(Event.PART)
        self._waker.wake()

    def report(self) -> None:
        """Tell the coordinator the node's state at once."""
        if self._serving:
            self._liaison.uplink.hurry()
            self._waker.wake()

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
            await self._open(stack)
            if self._verdict and not self._serving:
                result = self._store.result(self._store.unstarted(self._verdict, self._setup.agents))
                await self._in_background(partial(self._store.conclude, result, None))
            else:
                await self._serve()
                result = await self._finish()
        if self._cancelled:
            raise asyncio.CancelledError
        return result

    async def _open(self, stack: AsyncExitStack) -> None:
        setup, store, waker = self._setup, self._store, self._waker
        if setup.out:
            await self._in_background(partial(store.open, setup.out, setup.agents, self._fingerprint), urgent=False)
        listening, bound = setup.listen(store.past.port if store.past else 0)
        stack.enter_context(listening)
        store.port = bound.port
        others = [contact.address for contact in store.past.plan.contacts] if store.past else []
        find = partial(setup.own_address, bound, others)
        while not (address := await self._in_background(find, urgent=False)) and not self._verdict:
            self._await_coordinator(0.0, ", whose name is unknown or out of reach")
            retry = waker.now() + _LOOKUP_RETRY_SECONDS
            while waker.now() < retry and not self._verdict:
                await self._sleep()
        if self._verdict or not address:
            return
        self._notices.tell(f"listening on {bound}" + ("" if address == bound else f", reached at {address}"))
        context, keys = new_context(), setup.keys[0] if setup.keys else None
        stack.push_async_callback(self._in_background, context.destroy)
        client = stack.enter_context(closing(Client(context, keys, setup.coordinator, waker, CODEC)))
        worker = Worker(context, Listener(context, listening, keys, waker), keys, waker)
        self._assemble(Whereabouts(address, find, waker), client, worker)
        stack.push_async_callback(self._close_worker)
        self._worker.load(self._load)

    def _assemble(self, whereabouts: Whereabouts, client: Client, worker: Worker) -> None:
        setup, store, waker = self._setup, self._store, self._waker
        presence = Presence(worker, self._rebuild, waker)
        self._worker, store.seconds_here = worker, lambda: worker.seconds
        self._liaison = liaison = Liaison(
            *(setup, client, worker, presence, waker),
            *(lambda: self._follower.hello(), lambda: self.calls.sequencer.last, self._obey, self._refused),
        )
        self.calls: Calls = Calls(setup.agents, worker, presence, liaison.uplink, store, waker, liaison.report_solve)
        self._follower: Follower = Follower(
            setup, whereabouts, worker, presence, self.calls, liaison, store, self._notices
        )
        self.on(Event.OPEN)

    async def _serve(self) -> None:
        worker, uplink = self._worker, self._liaison.uplink
        while True:
            began = perf_counter()
            with worker.lock:
                self._turn()
                if not self._serving:
                    worker.halt()
                    break
            if self.state is State.SERVING and self._follower.standing and not self._setup.standing:
                self._call_once()
            self.turned.set()
            await self._sleep(worker.deadline - perf_counter() if began < worker.deadline else TICK)
        await self._linger(lambda: worker.stopped, _PROMPT_SECONDS)
        if error := worker.error:
            # The others wait, so that this node can be mended and started again.
            uplink.finish(ending(Status.STOPPED, "a node could not go on", self._setup.agents), 0.0, final=False)
            await self._linger(lambda: uplink.delivered or not uplink.answered, _PROMPT_SECONDS)
            raise error if isinstance(error, Exception) else InputError(f"the model ended the process ({error!r})")

    def _turn(self) -> None:
        """Hold the worker's lock."""
        worker, uplink = self._worker, self._liaison.uplink
        self._liaison.talk()
        if self._serving:
            self._follower.check_address()
            self._follower.check_plan()
        worker.serve(uplink.now)
        self.calls.serve()
        if self.state is State.PARTING and worker.synchroniser:
            worker.synchroniser.leave()
        elif self._serving and worker.synchroniser:
            self._follower.steer(worker.synchroniser)
        if sync := worker.synchroniser:
            self._notices.follow(uplink.now, sync)
            if uplink.now - self._logged_at >= REPORT_SECONDS:
                worker.between_jobs(partial(self._record, sync))
        elif uplink.now - uplink.heard < SILENT_SECONDS and uplink.reason:
            self._notices.waiting(uplink.now, 0.0, uplink.reason)
        else:
            self._await_coordinator(uplink.heard)
        self._liaison.pass_on_news()
        if worker.stopped or (sync and (sync.done or (sync.jobs.bug and sync.result))):
            self._end(self._verdict or ending(Status.STOPPED, "a node could not go on"))

    def _call_once(self) -> None:
        """A node that does not stay takes part in one solve of a network that does."""
        if self.calls.latest:
            self.stop()
        elif self.loaded and self.calls.idle:
            self.calls.submit(None, Call(joins=True), None, perf_counter())

    def _end(self, verdict: Outcome) -> None:
        if self.state is not State.ENDING:
            self._verdict = verdict
            self.on(Event.END)

    async def _finish(self) -> Result:
        """Unless its final solve has ended, the network waits for another process in this one's place."""
        worker, liaison, store, uplink = self._worker, self._liaison, self._store, self._liaison.uplink
        agents, verdict, standing = self._setup.agents, self._verdict, self._follower.standing
        assert verdict
        with worker.lock:
            if worker.synchroniser and worker.synchroniser.foreign_ending:
                self._follower.start_over(FOREIGN)
            self.calls.abandon(verdict)
        sync = worker.synchroniser
        at_rest = sync if worker.stopped else None
        self.left = standing or (self._leaving and not (sync and sync.ending))
        if dropped := liaison.status().dropped:
            self._notices.tell(f"malformed or foreign messages dropped: {dropped:,}")
        if standing:  # Each solve has been reported and saved as it ended.
            outcome, latest = ending(Status.STOPPED, verdict.message, agents), self.calls.latest
            result = (
                latest
                if latest and verdict.status == Status.STOPPED
                else store.result(store.unstarted(verdict, agents))
            )
            write = partial(store.leave, at_rest, self._resumable)
        else:
            outcome = sync.outcome(sync.ending or verdict) if sync else store.unstarted(verdict, agents)
            result = store.result(outcome)
            write = partial(store.conclude, result, at_rest)
            if at_rest:
                liaison.drain_log()
        liaison.report_last(outcome, result.seconds * (not standing), final=not self.left)
        await self._linger(self.calls.save, math.inf)
        writing = self.in_background(write)
        await self._linger(lambda: writing.done, math.inf)
        writing.result()
        # A coordinator that answers gets the time it needs; one that is gone does not hold this node up.
        needless = standing and not uplink.answered
        await self._linger(lambda: uplink.delivered or uplink.unwanted or needless, _PROMPT_SECONDS)
        await self._linger(
            lambda: uplink.delivered or uplink.unwanted or self._leaving or liaison.coordinator_gone,
            0.0 if self.left or result.status == Status.TIME_LIMIT else _LONGEST_REPORT_SECONDS,
        )
        if sync and sync.jobs.bug:
            raise sync.jobs.bug
        return result

    def _obey(self, message: Message) -> None:
        if not self._serving:
            return
        if isinstance(message, Plan):
            self._follower.take(message)
            self._waker.wake()
        elif isinstance(message, Stop):
            self._take_stop(message)
        elif isinstance(message, Revoked):
            self._follower.shun(set(message.keys))
        elif isinstance(message, ProblemFile) and self._setup.take_problem and not self._worker.stopped:
            self._setup.take_problem(message)
        elif isinstance(message, Live) and self._setup.owner:
            self._setup.owner.obey(message)

    def _take_stop(self, stop: Stop) -> None:
        sync = self._worker.synchroniser
        if stop.stay:
            if sync and sync.sequence == stop.outcome.sequence:
                sync.end(stop.outcome)
                self._worker.nudge()
        elif sync and sync.final:
            sync.hear(stop.outcome)
        elif sync or not stop.late or self._store.vouches_for(stop.run):
            self._end(stop.outcome)
        else:
            self._follower.start_over(FOREIGN)

    def _refused(self, error: InputError, fatal: bool) -> None:
        if fatal and self._serving and not self._worker.stopped:
            raise error
        self._notices.tell_once(f"going on without the coordinator: {error}")

    def _await_coordinator(self, since: float, remark: str = "") -> None:
        now, whom = self._waker.now(), f"the coordinator at {self._setup.coordinator}{remark}"
        self._notices.waiting(now, since, f"waiting for {whom}")
        if now - since > max(self._setup.stall_timeout, STARTUP_SECONDS) and not self._setup.supervised:
            self._leaving = True
            self._end(ending(Status.STALLED, f"for {now - since:.0f} s no answer came from {whom}"))

    def _record(self, sync: Synchroniser) -> None:
        self._logged_at = self._liaison.uplink.now
        self._liaison.drain_log()
        if write := self._store.checkpoint(sync):
            self.in_background(write)

    async def _in_background(self, call: Callable[[], T], urgent: bool = True) -> T | None:
        """Unless it is `urgent`, a node that is to end does not wait for it."""
        running = self.in_background(call)
        while not running.done and (urgent or not self._verdict):
            await self._sleep()
        return running.result() if running.done else None

    async def _linger(self, until: Callable[[], bool], seconds: float) -> None:
        deadline = self._waker.now() + seconds
        while True:
            with self._worker.lock:
                self._liaison.talk()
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

"""Runs a synchroniser on real sockets.

One thread loads the model, and then alternates between a blocking receive and the block's jobs, so a quick round
costs no timer, task or change of thread. While that thread computes, the event loop serves the sockets in its place.
That is why a long solve never looks like a death, and never holds up the loop.
"""

import math
import threading
from collections.abc import Callable, Sequence
from time import perf_counter

import zmq

from proxmesh.node.synchroniser import Synchroniser
from proxmesh.operators.base import Operator
from proxmesh.protocol.digests import declared
from proxmesh.protocol.messages import Declarations
from proxmesh.wire.key_files import Keys
from proxmesh.wire.mesh import Mesh, Received
from proxmesh.wire.sockets import QUEUE, Listener, reserve_files
from proxmesh.wire.waking import TICK, Waker

_FILES_PER_NEIGHBOUR = 6
_POLL_SECONDS = 0.5
"""While updates flow, the thread looks at its other sockets this often."""
_UNINTERRUPTED_SECONDS = 2 * TICK
"""How long a wait for certain neighbours may take. Unlike a poll, it cannot be cut short."""


class Worker:
    """Hold `lock` to call anything but `load` and `close`, or to touch the synchroniser."""

    def __init__(self, context: zmq.Context, listener: Listener, keys: Keys | None, waker: Waker) -> None:
        self._listener, self._waker = listener, waker
        self._mesh = Mesh(context, listener, keys, waker)
        self.lock = threading.Lock()
        self.operators: Sequence[Operator] = ()
        self.declarations: Declarations | None = None
        """None until the model is loaded."""
        self.synchroniser: Synchroniser | None = None
        self.error: BaseException | None = None
        self.stopped = False
        """The thread has ended."""
        self.solving_seconds = 0.0
        self.deadline = math.inf
        """Of the solve in hand, by `perf_counter`. The thread begins no wait that may outlast it."""
        self.declared = ""
        """The digest of `declarations` and `absent`."""
        self.absent: tuple[int, ...] = ()
        """The operators are built for a network without these agents."""
        self.planned_operators: Sequence[Operator] = ()
        """Those that fitted the plan of a single solve when the thread took it up."""
        self._connected: Synchroniser | None = None
        self._driven: Synchroniser | None = None
        self._deferred: Callable[[], None] | None = None
        self._first_round_at = self._paced_until = self._polled_at = 0.0
        self._changed, self._halted = threading.Condition(self.lock), threading.Event()

    @property
    def dropped(self) -> int:
        return self._listener.refused + (self.synchroniser.links.dropped if self.synchroniser else 0)

    @property
    def bytes_sent(self) -> int:
        return sum(channel.bytes_sent for channel in self._mesh.channels.values())

    @property
    def seconds(self) -> float:
        """Since this process began its first round."""
        return perf_counter() - self._first_round_at if self._first_round_at else 0.0

    @property
    def misplanned(self) -> bool:
        """The plan in hand was made for other operators than the node has, so it is not begun."""
        sync = self.synchroniser
        if not sync or sync.plan.standing or sync is self._driven:
            return False
        return self.declarations is not None and sync.plan.declared != self.declared

    def load(self, operators: Callable[[], Sequence[Operator]]) -> None:
        threading.Thread(target=self._work, args=(operators,), name="proxmesh node", daemon=True).start()

    def declare(self, operators: Sequence[Operator], absent: tuple[int, ...] = ()) -> None:
        """Take these operators from now on."""
        declarations = [None if each.declarations is None else list(each.declarations) for each in operators]
        self.operators = operators
        if (declarations, absent) != (self.declarations, self.absent):
            self.declared, self.absent, self.declarations = declared(declarations, absent), absent, declarations

    def resume(self) -> None:
        """New operators may fit a plan that was waiting for them."""
        self._changed.notify()

    def nudge(self) -> None:
        """The event loop has given the synchroniser something to do."""
        if self._claim_sockets() and self.synchroniser:
            self._flush(self.synchroniser)

    def follow(self, sync: Synchroniser | None) -> None:
        """Run this synchroniser, in place of any other."""
        self.synchroniser, self._deferred, self.deadline = sync, None, math.inf
        free = self._claim_sockets()
        if sync:
            count = len(sync.links.neighbours)
            reserve_files(_FILES_PER_NEIGHBOUR * count, f"a node with {count} neighbours")
            self._listener.admit({peer.key for peer in sync.links.neighbours.values()})
            if free:
                self._flush(sync)
        self._changed.notify()

    def serve(self, now: float) -> None:
        """The event loop's turn."""
        self._listener.authenticate()
        sync = self.synchroniser
        if sync is None:
            return
        links = sync.links
        flowing = (
            sync.round and links.waiting_since == links.now and not (sync.ending or links.outgoing or links.redials)
        )
        if flowing and now - self._polled_at < _POLL_SECONDS:
            links.now = now  # An exchange was completed since the last turn, so nothing can be overdue.
            return
        self._polled_at = now
        if free := self._claim_sockets():
            for _ in range(QUEUE):
                if not (received := self._mesh.receive(wait=False)):
                    break
                for key, data in received:
                    sync.receive(key, data)
        sync.tick(now)
        if free:
            self._flush(sync)

    def between_jobs(self, call: Callable[[], None]) -> None:
        """Run something that reads the block: now, or as soon as the job in hand is over."""
        if self.synchroniser and self.synchroniser.jobs.working:
            self._deferred = call
        else:
            call()

    def halt(self) -> None:
        """Start no further job."""
        self._halted.set()
        self._changed.notify()
        self._claim_sockets()

    def close(self) -> bool:
        """False if the thread is still in its receive; try again then. A job that is still running is abandoned."""
        with self.lock:
            self.halt()
            if self._mesh.held:
                return False
            self._mesh.close()
        return True

    def _claim_sockets(self) -> bool:
        """Whether the loop may use them. If not, the thread is woken, and looks at every socket itself."""
        held = self._mesh.held
        if held:
            self._mesh.interrupt()
        return not held

    def _work(self, load: Callable[[], Sequence[Operator]]) -> None:
        try:
            self.declare(load())
            while sync := self._next_synchroniser():
                self._drive(sync)
        except BaseException as error:  # Even a model's sys.exit() must be reported by the loop.
            self.error = error
        self._mesh.held, self.stopped = False, True
        self._waker.wake()

    def _next_synchroniser(self) -> Synchroniser | None:
        self._waker.wake()
        with self.lock:
            self._mesh.held = False
            while not self._halted.is_set():
                if self.synchroniser and not self.synchroniser.done and not self.misplanned:
                    self._driven, self.planned_operators = self.synchroniser, self.operators
                    return self.synchroniser
                self._changed.wait()
        return None

    def _drive(self, sync: Synchroniser) -> None:
        """The way of every exchange: hand over what has come, send what is due, and compute or wait."""
        mesh, lock, halted, pace = self._mesh, self.lock, self._halted.is_set, sync.plan.settings.pace
        received: Received = []
        worked, ended = False, 0.0
        while True:
            with lock:
                if sync is not self.synchroniser:
                    return
                if halted():
                    if mesh.held:  # Otherwise the loop may have closed the sockets.
                        self._flush(sync)
                    return
                if worked:
                    sync.complete()
                for key, data in received:
                    sync.receive(key, data)
                if sync.links.outgoing or sync.links.redials:
                    self._flush(sync)
                if sync.done:
                    return
                if self._deferred:
                    self._deferred()
                    self._deferred = None
                if sync.news:
                    sync.news = False
                    self._waker.wake()
                ready = sync.take()
                mesh.held = not ready
                # Right after a job, the neighbours' next messages are almost surely their updates.
                sure = worked and not (ready or sync.ending) and ended + _UNINTERRUPTED_SECONDS < self.deadline
                expected = sync.links.awaited if sure else ()
            if not ready:
                received = (expected and mesh.receive_from(expected)) or mesh.receive(wait=True)
                worked = False
                continue
            began = perf_counter()
            sync.jobs.work()
            ended = perf_counter()
            self.solving_seconds += ended - began
            received, worked = [], True
            if (pace or not self._first_round_at) and sync.block and sync.block.round != sync.round:
                self._first_round_at = self._first_round_at or began
                self._paced_until = max((self._paced_until or began) + pace, ended)
                self._halted.wait(min(self._paced_until, self.deadline) - ended)

    def _flush(self, sync: Synchroniser) -> None:
        if self._connected is not sync:
            keys = {first: peer.key for first, peer in sync.links.neighbours.items()}
            self._mesh.connect(sync.plan.token, sync.plan.layout.agents.start, keys)
            self._connected = sync
        channels = self._mesh.channels
        while sync.links.redials:
            first = sync.links.redials.pop()
            channels[first].dial(sync.links.neighbours[first].address)
        for first, data in sync.links.outgoing:
            channels[first].send(data)
        sync.links.outgoing.clear()

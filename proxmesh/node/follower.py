"""Keeps a node on the coordinator's latest plan, with a synchroniser for each."""

import math
import secrets
from functools import partial
from time import perf_counter

from proxmesh import __version__
from proxmesh.errors import InputError
from proxmesh.node.block_source import BlockSource
from proxmesh.node.calls import Calls
from proxmesh.node.liaison import Liaison
from proxmesh.node.notices import Notices
from proxmesh.node.presence import Presence
from proxmesh.node.sequence import Sequencer
from proxmesh.node.setup import Setup
from proxmesh.node.store import NodeStore
from proxmesh.node.synchroniser import Synchroniser
from proxmesh.node.uplink import BUFFER_BYTES
from proxmesh.node.whereabouts import Whereabouts
from proxmesh.node.worker import Worker
from proxmesh.protocol.endings import SILENT_SECONDS, out_of_time
from proxmesh.protocol.messages import Hello, Plan
from proxmesh.records.text import name_agents
from proxmesh.wire.key_files import NOBODY
from proxmesh.wire.waking import TICK

FOREIGN = "its run has ended without this process"
_ALONE_SECONDS = 1.5
"""A node with a snapshot goes on without a coordinator that has not answered by then."""
_TRACE_BUFFERS = 64
"""Under `trace` a node holds this many times as much log."""


class Follower:
    """Hold the worker's lock."""

    def __init__(
        self,
        setup: Setup,
        whereabouts: Whereabouts,
        worker: Worker,
        presence: Presence,
        calls: Calls,
        liaison: Liaison,
        store: NodeStore,
        notices: Notices,
    ) -> None:
        self._setup, self._whereabouts, self._worker, self._presence = setup, whereabouts, worker, presence
        self._calls, self._liaison, self._store, self._notices = calls, liaison, store, notices
        self._incarnation = _new_incarnation()
        self._bound = False
        """A coordinator has given this process its plan."""
        self._next: tuple[Plan, float] | None = None
        """A plan that waits for the solve in hand, and since when."""

    @property
    def absent(self) -> tuple[int, ...]:
        """The agents that the plan in hand leaves out."""
        sync = self._worker.synchroniser
        return sync.plan.layout.absent if sync else ()

    @property
    def standing(self) -> bool:
        """Whether the network stays for further solves, as far as the node knows."""
        sync = self._worker.synchroniser
        return sync.plan.standing if sync else self._setup.standing

    def hello(self) -> Hello:
        setup, sync, past = self._setup, self._worker.synchroniser, self._store.past
        plan = sync.plan if sync else past.plan if past else None
        position = plan.sequence if plan and not sync else self._calls.position
        return Hello(
            *(setup.agents, setup.total, self._incarnation, self._whereabouts.address),
            [keys.proof for keys in setup.keys],
            *((plan.run, plan.fit, plan.signature) if plan else ("", "", "")),
            self._bound,
            bool(sync and sync.ending and sync.final),
            self._worker.declarations,
            self.standing,
            max(position, setup.owner.sequence + 1) if setup.owner else position,
            plan.revision if plan else 0,
            *self._presence.readiness,
            __version__,
            setup.owner is not None,
        )

    def take(self, plan: Plan) -> None:
        if plan.layout.agents != self._setup.agents:
            self._liaison.client.dropped += 1
            return
        self._change_to(plan)
        self._bound = True

    def shun(self, revoked: set[str]) -> None:
        """Go on by the same plan, with a key that nobody has in place of each of these."""
        sync = self._worker.synchroniser
        if plan := self._next[0] if self._next else sync.plan if sync else None:
            contacts = [each._replace(key=NOBODY) if each.key in revoked else each for each in plan.contacts]
            if contacts != plan.contacts:
                self._change_to(plan._replace(contacts=contacts))

    def start_over(self, reason: str) -> None:
        """Forget the plan and the snapshot, and ask for a place in the coordinator's next run."""
        self._worker.follow(None)
        self._presence.follow((), False)
        self._store.discard(reason)
        self._bound = False
        self._liaison.uplink.greet()

    def check_address(self) -> None:
        """Tell the coordinator and the neighbours of a new one."""
        sync = self._worker.synchroniser
        peers = sync.links.neighbours.values() if sync else ()
        if self._whereabouts.moved(not sync or any(sync.links.now - peer.heard >= SILENT_SECONDS for peer in peers)):
            self._notices.tell(f"now reached at {self._whereabouts.address}")
            self._liaison.uplink.greet()
            if sync:
                sync.links.address = self._whereabouts.address

    def check_plan(self) -> None:
        """Take the snapshot's plan if no other comes, and drop one that was made for other operators."""
        worker, uplink = self._worker, self._liaison.uplink
        alone = not uplink.answered and uplink.now - uplink.heard > _ALONE_SECONDS and not self._setup.supervised
        if not worker.synchroniser and alone and (plan := self._store.own_plan):
            self._start(plan._replace(late=True))
        self._presence.serve()
        if worker.misplanned and worker.absent == self.absent:
            if self._bound:
                raise InputError(
                    f"the names or shapes of {name_agents(self._setup.agents)} differ from those that this run was "
                    "planned with; restore them, or start every process again"
                )
            self.start_over("the names or shapes of the variables differ")

    def steer(self, sync: Synchroniser) -> None:
        """Change to a plan that is waiting, or end a final solve at its time limit."""
        worker, links, limit = self._worker, sync.links, sync.plan.settings.time_limit
        if self._next:
            plan, since = self._next
            # A solve that still advances may end at some nodes before they get the plan, and so should at all.
            advancing = links.now - links.waiting_since <= 2 * TICK and set(plan.layout.absent) <= set(self.absent)
            advancing &= plan.revision != sync.plan.revision
            finishing = (sync.sequence < plan.sequence or advancing) and links.now - since < SILENT_SECONDS
            finishing &= plan.since <= sync.plan.revision  # Otherwise the others had gone on without this node.
            if self._calls.idle or not (sync.ending or finishing):
                self._next = None
                self._start(plan)
        elif limit and sync.final and worker.declarations is not None and not sync.ending:
            worker.deadline = min(worker.deadline, perf_counter() + limit)
            if perf_counter() >= worker.deadline:
                sync.end(out_of_time(self._setup.agents, limit))
                worker.nudge()
        elif sync.done and sync.foreign_ending:
            self.start_over(FOREIGN)

    def _change_to(self, plan: Plan) -> None:
        sync, waiting, self._next = self._worker.synchroniser, self._next, None
        if sync and _essence(sync.plan) == _essence(plan):
            for contact in plan.contacts:
                peer = sync.links.neighbours[contact.first]
                if not peer.met or sync.links.now - peer.heard >= SILENT_SECONDS:
                    sync.links.redirect(contact.first, contact.address)
            return
        self._presence.follow(plan.layout.absent, plan.settings.safe)
        if sync and not sync.final:
            self._next = plan, waiting[1] if waiting else self._liaison.uplink.now
        else:
            self._start(plan)

    def _start(self, plan: Plan) -> None:
        worker, store, uplink = self._worker, self._store, self._liaison.uplink
        before, deadline = worker.synchroniser, worker.deadline
        if worker.stopped or (before and before.ending and before.last):
            return
        if before and before.plan.run != plan.run:
            before, foreign = None, True
        else:
            foreign = plan.since > before.plan.revision if before else plan.late
        if plan.standing and foreign:
            self._calls.join(plan.sequence)
        # Under the same revision another token means other names, and a single run is then another problem.
        if before and before.final and plan.revision == before.plan.revision and plan.token != before.plan.token:
            before = None
        sequencer = self._calls.sequencer if plan.standing else Sequencer()
        if plan.late and not plan.standing:
            sequencer.fresh_from = math.inf
        if not before:
            self._blocks = BlockSource(store.resume(plan, uplink.now), store, self._notices)
        uplink.capacity = BUFFER_BYTES * (_TRACE_BUFFERS if plan.settings.trace else 1)
        build = partial(self._blocks.block_for, plan, lambda: worker.planned_operators)
        held, address = before.held if before else self._blocks.held, self._whereabouts.address
        plan = plan._replace(late=plan.late and not store.vouches_for(plan.run))
        sync = Synchroniser(
            plan, _new_incarnation(), address, uplink.now, build, store.keep, held, sequencer, self._calls.fitness
        )
        if before:
            sync.links.succeed(before.links)
            store.replanned()
            if not before.jobs.working:
                self._liaison.drain_log()
        worker.follow(sync)
        if before:
            worker.deadline = deadline
        self._calls.serve()


def _new_incarnation() -> int:
    return 1 + secrets.randbits(61)


def _essence(plan: Plan) -> tuple[int, list[str]]:
    return plan.token, [contact.key for contact in plan.contacts]

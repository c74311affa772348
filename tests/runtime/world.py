"""Synchronisers and real blocks in a simulated world of bad links and crashes, on a virtual clock.

The world stands in for sockets and threads alone: it carries the bytes that they would.
"""

import heapq
import itertools
import random
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

import proxmesh as pm
from proxmesh.method.block import Block
from proxmesh.method.settings import Settings
from proxmesh.node.synchroniser import Synchroniser
from proxmesh.operators.base import Declaration
from proxmesh.protocol.endings import ending
from proxmesh.protocol.messages import Contact, Plan
from proxmesh.topology.network import make_network
from proxmesh.wire.address import Address

TICK = 0.5


def names(agent, agents):
    """Each name has two holders. The last and the first agent share one, which a path must relay."""
    return [f"x{agent}", f"x{(agent + 1) % agents}"]


@cache
def layouts(graph, sizes, declarations):
    starts = list(itertools.accumulate(sizes, initial=0))
    return make_network(graph, starts[-1], declarations=declarations).layouts(
        [range(*pair) for pair in itertools.pairwise(starts)]
    )


@dataclass
class Host:
    """A sync: what is on its disk, and the process that runs on it."""

    layout: object
    address: Address
    sync: Synchroniser | None = None
    saved: dict | None = None
    held: object = None
    results: list = field(default_factory=list)
    left: bool = False
    starts: int = 0


class World:
    """Agent i pulls z towards its target with its weight, so the answer is the weighted mean."""

    def __init__(
        self, graph="path", sizes=(1, 1, 1), seed=0, drop=0.0, duplicate=0.0, delay=0.0, named=False, **solver
    ):
        self.random = random.Random(seed)
        self.drop, self.duplicate, self.delay = drop, duplicate, delay
        self.settings = Settings(**{"stall_timeout": 60, **solver})
        numbers = np.random.default_rng(0)
        weights, targets = numbers.uniform(0.5, 2, (sum(sizes), 1)), numbers.uniform(1, 3, (sum(sizes), 2))
        self.operators = [pm.Resolvent(partial(_pull, *pair), size=2) for pair in zip(weights, targets, strict=True)]
        self._answer = (weights * targets).sum(axis=0) / weights.sum()
        if named:
            self.operators = [pm.Named(each, names(i, sum(sizes))) for i, each in enumerate(self.operators)]
            pulls, before = weights * targets, partial(np.roll, shift=1)
            self._answer = (pulls[:, 0] + before(pulls[:, 1])) / (weights[:, 0] + before(weights[:, 0]))
        self._ports = itertools.count(1)
        self.agents = sum(sizes)
        planned = layouts(graph, sizes, tuple(tuple(self.declared(agent)) for agent in range(self.agents) if named))
        self.hosts = {layout.agents.start: Host(layout, self._new_address()) for layout in planned}
        self.now, self.latency, self.job_seconds = 0.0, 1e-4, 0.002
        self.cut = set()
        self.solving_seconds = {}
        self.on_job = self.on_keep = lambda first: None
        self._events, self._order = [], itertools.count()

    def declared(self, agent):
        return map(Declaration, names(agent, self.agents))

    def error(self, outcome):
        """How far the agents' z are from the answer."""
        if outcome.held is None:
            return np.abs(outcome.z - self._answer).max()
        places = [int(outcome.declarations[name].name[1:]) for held in outcome.held for name in held]
        return np.abs(outcome.z - self._answer[places]).max()

    def at(self, delay, action, *arguments):
        heapq.heappush(self._events, (self.now + delay, next(self._order), action, arguments))

    def run(self, until=1000.0):
        while self._events and self._events[0][0] <= until:
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
        return self

    def start_all(self, spread=0.0):
        for first in self.hosts:
            self.at(self.random.uniform(0, spread), self.start, first)
        return self

    def start(self, first, disk=True, moved=False):
        host = self.hosts[first]
        if not disk:
            host.saved = host.held = None
        if moved:
            host.address = self._new_address()
        contacts = [Contact(peer.start, self.hosts[peer.start].address, "") for peer in host.layout.peers]
        plan = Plan("run", "", "", 7, host.layout, self.settings, contacts, late=host.starts > 0 and not host.saved)
        host.starts += 1
        build = partial(Block, host.layout, [self.operators[i] for i in host.layout.agents], self.settings, host.saved)
        incarnation, keep = self.random.randrange(1, 2**61), partial(self._keep, first)
        host.sync = self._synchroniser(plan, incarnation, host.address, self.now, build, keep, host.held)
        self._tick(first, host.sync)

    def _synchroniser(self, plan, *arguments):
        return Synchroniser(plan, *arguments)

    def crash(self, first):
        self.hosts[first].sync = None

    def _new_address(self):
        return Address("127.0.0.1", next(self._ports))

    def _keep(self, first, sync, outcome):
        host = self.hosts[first]
        host.results.append(outcome)
        host.saved, host.held = sync.block.state(), outcome
        self.on_keep(first)

    def _tick(self, first, sync):
        if self.hosts[first].sync is sync:
            sync.tick(self.now)
            self.at(TICK, self._tick, first, sync)
            self._settle(first)

    def _deliver(self, first, address, message):
        host = self.hosts[first]
        if host.sync and host.address == address:
            host.sync.receive("", message)
            self._settle(first)

    def _finish_job(self, first, sync):
        host = self.hosts[first]
        if host.sync is sync:
            sync.jobs.work()
            self.on_job(first)
        if host.sync is sync:
            sync.complete()
            if sync.jobs.bug:
                raise sync.jobs.bug
            if self.random.random() < 0.05:
                host.saved = sync.block.state()
            self._settle(first)

    def _settle(self, first):
        host = self.hosts[first]
        sync, chance = host.sync, self.random.random
        for peer, message in sync.links.outgoing:
            if chance() >= self.drop and (first, peer) not in self.cut:
                for _ in range(1 + (chance() < self.duplicate)):
                    late = self.delay * (30 if chance() < 0.03 else 1)
                    self.at(
                        self.latency + late * chance(),
                        self._deliver,
                        peer,
                        sync.links.neighbours[peer].address,
                        message,
                    )
        sync.links.outgoing.clear()
        sync.links.redials.clear()
        if sync.done and not sync.jobs.working:
            verdict = ending("stalled", "no next run came") if sync.foreign_ending else sync.ending
            host.results.append(sync.outcome(verdict))
            host.sync, host.left = None, True
        elif sync.take():
            self.at(self.solving_seconds.pop(first, self.job_seconds * chance()), self._finish_job, first, sync)


def _pull(weight, target, point, alpha):
    return (point + alpha * weight * target) / (1 + alpha * weight)

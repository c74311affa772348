"""Real nodes and the coordinator's registry on a virtual clock, with stand-ins for sockets and threads alone.

Agent i has the cost w_i/2 |z - t_i|^2, and those present share out a linear cost, as a model with `present` would.
"""

import heapq
import itertools
import random
from functools import cache, partial
from types import SimpleNamespace

import numpy as np

import proxmesh as pm
from proxmesh.coordinator.planner import Planner
from proxmesh.coordinator.registry import Registry
from proxmesh.method.settings import Settings
from proxmesh.node import calls, lifecycle, link_probes, presence, worker
from proxmesh.node.sequence import Call
from proxmesh.node.setup import Setup
from proxmesh.node.store import CHANGING
from proxmesh.protocol.endings import ending
from proxmesh.protocol.messages import decode, encode
from proxmesh.topology.network import make_network
from proxmesh.wire.address import Address
from proxmesh.wire.waking import TICK

HUB = -1
TOLL = 3.0
network = cache(make_network)


def pull(weight, target, toll, point, alpha):
    return (point + alpha * (weight * target - toll)) / (1 + alpha * weight)


class Site(pm.Resolvent):
    def curvature(self, z):
        return np.ones(2)


class Channel:
    bytes_sent = 0

    def __init__(self, send):
        self.send, self.dial = lambda data: send(self.address, data), partial(setattr, self, "address")


class Mesh:
    held = False

    def __init__(self, node):
        self._node, self.channels = node, {}

    def connect(self, token, own, neighbours):
        self.channels = {first: Channel(self._node.send) for first in neighbours}

    def receive(self, wait):
        received, self._node.inbox = self._node.inbox, []
        return received


class Client:
    hung_up, fault, dropped, address = False, None, 0, None

    def __init__(self, node):
        self._node, self.inbox = node, []
        self.dial(None)

    def dial(self, address):
        self.route = str(self._node.deployment.random.random()).encode()

    def send(self, data):
        self._node.deployment.to_hub(self._node, self.route, data)

    def answers(self):
        received, self.inbox = self.inbox, []
        return map(decode, received)


class Node(lifecycle.Node):
    """In place of `run`, `turn` is the event loop's part and `step` the thread's."""

    def __init__(self, deployment, agents, address):
        self.deployment, self.first, self.inbox, self._computing = deployment, agents.start, [], False
        self.alive, self.over, self.address, self.answer = True, False, address, None
        setup = Setup(agents, address, [], supervised=True, standing=deployment.standing)
        super().__init__(setup, None, None, lambda absent, safe: deployment.operators(agents, absent))
        self._store._fingerprint, self._waker.node, self.client = CHANGING, self, Client(self)
        listener = SimpleNamespace(refused=0, authenticate=lambda: None, admit=lambda keys: None, node=self)
        self._assemble(
            SimpleNamespace(address=address, moved=lambda troubled: False),
            self.client,
            worker.Worker(None, listener, None, self._waker),
        )
        deployment.at(deployment.random.uniform(0, 0.3), self._worker.declare, deployment.operators(agents, ()))
        self._tick()

    @property
    def sync(self):
        return self._worker.synchroniser

    def send(self, address, data):
        self.deployment.to_node(self, address, data)

    def receive(self, data):
        self.inbox.append(("", data))
        if self.sync and not self.over:
            for key, each in self._worker._mesh.receive(False):
                self.sync.receive(key, each)
            self.step()

    def quit(self, outcome=None, final=False):
        self.over = True
        self._end(outcome)
        self._liaison.uplink.finish(outcome or ending("stopped", "told to", self._setup.agents), 0.0, final)
        self.turn()
        self.deployment.at(2.0, setattr, self, "alive", False)

    def turn(self):
        if not self.alive:
            return
        with self._worker.lock:
            if self.over:
                self._liaison.talk()
                return
            self._turn()
        if self.leaving and not (self.sync and self.sync.ending):
            self.quit()
        elif self.leaving:
            self.deployment.results.append(outcome := self.sync.outcome(self.sync.ending))
            self.quit(outcome, final=True)
        elif self.deployment.standing and self.loaded and self.calls.idle and not self.answer:
            self.answer = self.calls.submit(None, Call(joins=True, rounds=self.deployment.rounds()), None, 0.0)
        elif self.answer and self.answer.done():
            self.deployment.results.append(self.answer.result())
            self.answer = SimpleNamespace(done=bool)
            self.deployment.at(self.deployment.random.uniform(1, 2), setattr, self, "answer", None)
        self.step()

    def step(self):
        sync, own = self.sync, self._worker
        if sync and self.alive and not self.over:
            own._flush(sync)
            if self.loaded and not self._computing and not own.misplanned:
                if own._driven is not sync:
                    own._driven, own.planned_operators = sync, own.operators
                if sync.take():
                    self._computing = True
                    self.deployment.at(
                        self.deployment.random.uniform(0, self.deployment.job_seconds), self._compute, sync
                    )

    def _compute(self, sync):
        sync.jobs.work()
        assert not sync.jobs.bug, sync.jobs.bug
        self._computing = False
        if sync is self.sync:
            sync.complete()
            if self._worker._deferred:
                self._worker._deferred()
                self._worker._deferred = None
        self.step()

    def _tick(self):
        self.turn()
        if self.alive:
            self.deployment.at(TICK, self._tick)


class Deployment:
    """Make it inside a running event loop. `cut` holds the pairs, of nodes or with HUB, that lose everything."""

    def __init__(self, patch, graph, sizes, seed=0, named=False, standing=False, job_seconds=0.04, **solver):
        self.random, self.graph, self.named, self.standing = random.Random(seed), graph, named, standing
        self.job_seconds, self.now, self.agents = job_seconds, 0.0, sum(sizes)
        self.settings = Settings(**{"tolerance": 1e-3, "loss_timeout": 1, "stall_timeout": 60, **solver})
        starts = list(itertools.accumulate(sizes, initial=0))
        self.blocks = {start: range(start, stop) for start, stop in itertools.pairwise(starts)}
        numbers = np.random.default_rng(0)
        self._weights, self._targets = numbers.uniform(0.5, 2, self.agents), numbers.uniform(3, 9, (self.agents, 2))
        self.nodes, self.cut, self.results, self.lines = {}, set(), [], []
        self._events, self._order, self._ports = [], itertools.count(), itertools.count(1)
        self._listening, self._routes, self._arrivals = {}, {}, {}
        patch.setattr(lifecycle, "Waker", lambda: SimpleNamespace(now=lambda: self.now, wake=lambda: None))
        patch.setattr(worker, "Mesh", lambda context, listener, keys, waker: Mesh(listener.node))
        patch.setattr(presence, "BackgroundCall", self._in_background)
        patch.setattr(calls, "BackgroundCall", self._in_background)
        patch.setattr(link_probes, "BackgroundCall", self._probe)
        self.hub = self._remembered = None
        self.rounds = lambda: None
        self.start_hub()

    def operators(self, agents, absent):
        toll = TOLL / (self.agents - len(absent))
        made = [Site(partial(pull, self._weights[i], self._targets[i], toll), size=2) for i in agents]
        names = ([f"x{i}", f"x{(i + 1) % self.agents}"] for i in agents)
        return list(map(pm.Named, made, names)) if self.named else made

    def error(self, result):
        """How far a solution is from the central one for its `absent`."""
        weights, pulls = np.zeros((2, self.agents + 2))
        for i in set(range(self.agents)).difference(result.absent):
            places = [i, (i + 1) % self.agents] if self.named else [0, 1]
            weights[places] += self._weights[i]
            pulls[places] += self._weights[i] * self._targets[i] - TOLL / (self.agents - len(result.absent))
        places = [int(name[1:]) for name in result.names]
        return np.abs(result.solution - pulls[places] / weights[places]).max()

    def at(self, delay, action, *arguments):
        heapq.heappush(self._events, (self.now + delay, next(self._order), action, arguments))

    def run(self, until, done=bool):
        while self._events and self._events[0][0] <= until and not done():
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
        return self

    def start(self, *firsts):
        for first in firsts or self.blocks:
            self.kill(first)
            address = Address("127.0.0.1", next(self._ports))
            self.nodes[first] = self._listening[address] = Node(self, self.blocks[first], address)
        return self

    def kill(self, first):
        if first in self.nodes:
            self.nodes[first].alive = False

    def stop(self, first):
        if (node := self.nodes.get(first)) and node.alive and not node.over:
            node.quit()

    def part(self, side, others):
        self.cut |= {frozenset((one, other)) for one in side for other in others}

    def heal(self):
        self.cut = set()

    def start_hub(self):
        """With what the last one's folder would hold."""
        named = partial(make_network, self.graph, self.agents, 0, "metropolis", None)
        self.planner = Planner(network(self.graph, self.agents), named, self.settings, "")
        self.hub = Registry(self.planner, [], "run", self.now, *(self._remembered or ()), patient=self.standing)
        self._tick_hub(self.hub)

    def kill_hub(self):
        if self.hub:
            self.hub, self._remembered = None, (self.hub.run, "", self.hub.dispatcher.attendance.open_plans)

    def to_node(self, sender, address, data):
        target = self._listening[address]
        if target.alive:
            self._carry(sender.first, target.first, target.receive, data)

    def to_hub(self, node, route, data):
        self._routes[route] = node
        self._carry(node.first, HUB, self._hub_receives, route, data)

    def _carry(self, source, sink, action, *arguments):
        """A connection keeps order."""
        if frozenset((source, sink)) not in self.cut:
            arrival = max(self.now + self.random.uniform(0, 0.01), self._arrivals.get((source, sink), 0) + 1e-6)
            self._arrivals[source, sink] = arrival
            self.at(arrival - self.now, action, *arguments)

    def _hub_receives(self, route, data):
        if self.hub:
            self.hub.now = self.now
            self.hub.receive(route, "", decode(data))
            self._hub_sends()

    def _tick_hub(self, hub):
        if hub is self.hub and not hub.done:
            hub.tick(self.now)
            self._hub_sends()
            self._require_one_side()
            self.at(TICK, self._tick_hub, hub)

    def _hub_sends(self):
        outgoing, self.hub.post.outgoing = self.hub.post.outgoing, []
        self.lines += self.hub.post.lines
        self.hub.post.lines.clear()
        for route, message in outgoing:
            if (node := self._routes[route]).alive:
                self._carry(HUB, node.first, self._node_hears, node, route, encode(message))
            else:
                self.hub.disconnected(route)

    def _node_hears(self, node, route, data):
        if node.client.route == route:
            node.client.inbox.append(data)
            node.turn()

    def _require_one_side(self):
        """At no time can two plans both reach an answer."""
        plans = [node.sync.plan for node in self.nodes.values() if node.alive and not node.over and node.sync]
        followers = {plan.token: sum(len(p.layout.agents) for p in plans if p.token == plan.token) for plan in plans}
        assert len({plan.token for plan in plans if followers[plan.token] == plan.layout.total}) <= 1

    def _in_background(self, call, waker):
        running = SimpleNamespace(done=False, result=call)
        self.at(self.random.uniform(0, 0.1), lambda: (setattr(running, "done", True), waker.node.turn()))
        return running

    def _probe(self, call, waker):
        target = self._listening[call.args[0]]
        reached = target.alive and frozenset((waker.node.first, target.first)) not in self.cut
        return SimpleNamespace(done=True, result=lambda: reached)

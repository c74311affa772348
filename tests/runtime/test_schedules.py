"""The synchroniser without I/O: seeded fault schedules, then one fault at a time."""

import random
from collections import Counter
from functools import cache

import numpy as np
import pytest

import proxmesh as pm
from proxmesh.files.packing import to_bytes
from proxmesh.node.notices import Notices
from proxmesh.protocol.endings import ending
from proxmesh.protocol.messages import Header, Heartbeat, Straggler, Update, decode, encode
from tests.runtime.world import World

SHAPES = [
    ("path", (1, 1)),
    ("path", (1, 1)),
    ("path", (1, 1, 1)),
    ("path", (1, 1, 1)),
    ("ring", (1, 1, 1)),
    ("ring", (2, 1, 1)),
    ("star", (1, 1, 1, 1)),
    ("path", (1, 1, 1, 1)),
    ("complete", (1, 2)),
]
PLAIN = {"alpha": 0.7, "accelerate": False}


class Crashes:
    """Kills nodes after given numbers of jobs, or a few jobs after the first outcome, and starts them again."""

    def __init__(self, world, chance):
        self.world, self.chance = world, chance
        self.count = self.jobs = 0
        self.due = {chance.choice([chance.randrange(12), chance.randrange(80)]) for _ in range(chance.randrange(4))}
        self.at_the_end = chance.random() < 0.4
        world.on_job, world.on_keep = self.after_job, self.after_outcome

    def after_outcome(self, first):
        if self.at_the_end:
            self.at_the_end = False
            self.due.add(self.jobs + self.chance.randrange(3 * len(self.world.hosts)))

    def after_job(self, first):
        chance, hosts = self.chance, list(self.world.hosts)
        if self.jobs in self.due:
            victims = chance.sample(hosts, chance.choice([1, 1, 1, 2, len(hosts)]))
            for place, victim in enumerate(victim for victim in victims if self.world.hosts[victim].sync):
                self.count += 1
                self.world.crash(victim)
                # One after the other, as the coordinator tells each the addresses of those before it.
                later = chance.choice([0.0, 0.01, 1.0, 7.0]) + 0.001 * place
                self.world.at(later, self.world.start, victim, chance.random() < 0.6, chance.random() < 0.5)
        self.jobs += 1


def scheduled(seed, named):
    chance = random.Random(seed)
    graph, sizes = chance.choice(SHAPES)
    solver = {"tolerance": 2e-3, "stall_timeout": 20, "named": named, **(PLAIN if chance.random() < 0.5 else {})}
    links = {
        "drop": chance.choice([0, 0.02, 0.02, 0.1]),
        "duplicate": chance.choice([0, 0.1]),
        "delay": chance.choice([0, 0.02]),
    }
    world = World(graph, sizes, seed, **links, **solver)
    crashes = Crashes(world, chance)
    return world.start_all(spread=chance.choice([0, 2])).run(), crashes, (graph, sizes, *solver.items())


@cache
def undisturbed(graph, sizes, *solver):
    return World(graph, sizes, **dict(solver)).start_all().run()


@pytest.mark.parametrize(("batch", "named"), [(batch, batch >= 8) for batch in range(10)])
def test_a_hundred_fault_schedules_end_at_the_right_answer(batch, named):
    crashed = 0
    for seed in range(100 * batch, 100 * batch + 100):
        world, crashes, calm = scheduled(seed, named)
        crashed += crashes.count > 0
        for host in world.hosts.values():
            assert host.left, f"seed {seed}: deadlock"
            answers = [outcome for outcome in host.results if outcome.status == "converged"]
            assert answers, f"seed {seed}: {host.results[-1].message}"
            for outcome in answers:
                assert world.error(outcome) < 0.03, f"seed {seed}: wrongly converged"
            # Only a node that lost its disk, after everyone had the answer and had left, can be left in the dark.
            assert host.results[-1].status == "converged" or (host.held is None and len(host.results) > 1), seed
        if not crashes.count:
            for first, host in undisturbed(*calm).hosts.items():
                rough, smooth = world.hosts[first].results[-1], host.results[-1]
                assert (rough.rounds, rough.z.tolist()) == (smooth.rounds, smooth.z.tolist()), seed
    assert 50 < crashed < 100


def endless(**options):
    """A path of five that runs until something stops it."""
    world = World("path", (1,) * 5, tolerance=0, **PLAIN, **options).start_all()
    return world.run(until=0.05)


def last_words(world):
    return [(host.results[-1].status, host.results[-1].message) for host in world.hosts.values() if host.left]


def test_a_dead_node_is_named_from_afar_and_then_everyone_stalls():
    world = endless(stall_timeout=20)
    world.crash(4)
    world.run(until=5)
    assert [world.hosts[first].sync.links.stragglers for first in range(4)] == [[Straggler(range(4, 5), False)]] * 4
    assert not last_words(world.run(until=19))
    words = last_words(world.run(until=22))
    assert len(words) == 4
    assert all(status == "stalled" and "agent 4" in message for status, message in words)


def test_a_solve_longer_than_the_stall_timeout_is_no_stall():
    world = endless(stall_timeout=2, max_rounds=100)
    world.solving_seconds[4] = 50.0
    world.run(until=40)
    assert world.hosts[0].sync.links.stragglers == [Straggler(range(4, 5), True)]
    assert [status for status, _ in last_words(world.run())] == ["max_rounds"] * 5


def test_a_partition_changes_no_iterate():
    calm, world = endless(max_rounds=100).run(), endless(max_rounds=100)
    world.cut = {(1, 2), (2, 1)}
    world.run(until=30).cut = set()
    assert not last_words(world)
    for first, host in world.run(until=35).hosts.items():
        assert host.results[-1].z.tolist() == calm.hosts[first].results[-1].z.tolist()


def test_a_link_that_works_one_way_is_named_by_the_end_that_is_not_heard(caplog):
    world = endless()
    world.cut = {(3, 4)}
    sync = world.run(until=8).hosts[3].sync
    Notices(range(3, 4), muted=False).follow(world.now, sync)
    assert f"agent 4, which is alive but cannot be reached at {world.hosts[4].address}" in caplog.text
    assert world.hosts[0].sync.links.stragglers == [Straggler(range(4, 5), False)]


def test_a_restart_without_a_disk_goes_on_from_the_neighbours_progress():
    world = endless().run(until=0.5)
    reached = world.hosts[2].sync.round
    world.crash(2)
    world.start(2, disk=False, moved=True)
    assert reached > 100
    assert reached < world.run(until=0.65).hosts[2].sync.round < reached + 100


def test_an_ordered_stop_reaches_everyone_even_over_lossy_links():
    world = endless(drop=0.1).run(until=3)
    world.hosts[0].sync.end(ending("stopped", "enough"))
    assert last_words(world.run(until=20)) == [("stopped", "enough")] * 5


def test_a_failure_at_one_agent_ends_the_run_everywhere():
    world = World("path", (1,) * 4)
    world.operators[3] = pm.Resolvent(lambda point, alpha: point * np.nan, size=2)
    words = last_words(world.start_all().run(until=2))
    assert len(words) == 4
    assert all(status == "failed" and "agent 3" in message for status, message in words)


def test_messages_of_another_run_or_of_no_shape_are_counted_and_change_nothing():
    calm, world = endless(max_rounds=60).run(), endless(max_rounds=60)
    world.solving_seconds[1] = 1.0
    sync = world.run(until=0.5).hosts[0].sync
    genuine = sync.links.neighbours[1]
    good = Header(7, 1, genuine.incarnation, 0, sync.links.incarnation)
    foreign = [good._replace(token=8, epoch=5), good._replace(sender=3, epoch=5), good._replace(epoch=-1)]
    for key, header in [*(("", header) for header in (*foreign, good)), ("another key", good)]:
        sync.receive(key, encode(Update(to_bytes(header), sync.links.exchange, "no payload")))
    sync.receive("", b"\xc1")
    world.run()
    assert (sync.links.dropped, sync.links.epoch) == (6, 0)
    assert world.hosts[0].results[-1].z.tolist() == calm.hosts[0].results[-1].z.tolist()


def test_news_of_stragglers_is_no_flood_in_a_dense_graph():
    world, heartbeats = World("complete", (1,) * 16, tolerance=0, delay=0.05, **PLAIN), Counter()
    deliver = world._deliver

    def counting(first, address, data):
        message = decode(data)
        if isinstance(message, Heartbeat) and world.now > 1:
            heartbeats[message.sender] += 1
        deliver(first, address, data)

    world._deliver = counting
    for first in world.hosts:
        world.at(0.0 if first < 8 else 2.0 + 0.25 * first, world.start, first)
    world.run(until=6)
    regular, news = 5 * 15, 5 * 12
    assert regular / 2 < max(heartbeats.values()) <= regular + news

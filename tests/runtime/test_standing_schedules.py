"""A standing network without I/O: programs that call unevenly, run out of time and restart, over bad links."""

import random
from collections import Counter, defaultdict
from functools import partial

import numpy as np
import pytest

import proxmesh as pm
from proxmesh.node.sequence import Call, Sequencer
from proxmesh.node.synchroniser import Synchroniser
from proxmesh.protocol.endings import out_of_time
from tests.runtime.world import World, names

SHAPES = [("path", (1, 1)), ("path", (1, 1, 1)), ("ring", (2, 1, 1)), ("star", (1, 1, 1, 1)), ("path", (1, 1, 1, 1))]
HALF_WIDTH = 4.0


def boxed_pull(target, point, alpha):
    """Each agent wants z at its target, and allows it only near that."""
    return np.clip((point + alpha * target) / (1 + alpha), target - HALF_WIDTH, target + HALF_WIDTH)


class Programs(World):
    """Each host runs a loop that draws new data for a call, or by the chance `keeps` does not. `calls` has them all,
    with their results."""

    def __init__(self, *arguments, solves, pause, limit, keeps=0.0, rounds=lambda *_: None, **options):
        super().__init__(*arguments, tolerance=2e-3, **options)
        self.solves, self.pause, self.limit, self.named = solves, pause, limit, options.get("named")
        self.calls, self._pending, self.called_at, self.seconds = defaultdict(list), {}, {}, defaultdict(list)
        self._keeps, self._data, self.rounds = keeps, {}, rounds
        self.number = lambda first: 0

    def _synchroniser(self, plan, *arguments):
        first = plan.layout.agents.start
        reported = max((outcome.sequence for calls in self.calls.values() for _, outcome in calls), default=0)
        # The coordinator may be behind.
        joining_at = self.random.randint(1, reported + 1) if self.hosts[first].starts > 1 else 0
        sync = Synchroniser(plan._replace(standing=True), *arguments[:-1], None, Sequencer(joining_at))
        self._pending.pop(first, None)
        self.at(self.pause(first, 0), self._call, first, sync)
        return sync

    def _keep(self, first, sync, outcome):
        pass

    def drawn(self, agents):
        """Operators with new data."""
        operators = []
        for agent in agents:
            target = np.array([self.random.uniform(1, 4) for _ in range(2)])
            operator = pm.Resolvent(partial(boxed_pull, target), size=2)
            operators.append(pm.Named(operator, names(agent, self.agents)) if self.named else operator)
            operators[-1].wish = target
        return operators

    def on_result(self, outcome):
        pass

    def _call(self, first, sync):
        if self.hosts[first].sync is not sync:
            return
        operators = self.drawn(sync.plan.layout.agents)
        kept = sync in self._data and self._keeps and self.random.random() < self._keeps
        operators = self._data[sync] = self._data[sync] if kept else operators
        self._pending[first] = targets = np.array([operator.wish for operator in operators])
        sync.links.now = self.now
        number, rounds = self.number(first), self.rounds(first, sync.sequence + 1)
        self.called_at[first] = self.now
        sync.call(Call(operators, changed=not kept, sequence=number, numbered=bool(number), rounds=rounds))
        if limit := self.limit(first, sync.sequence):
            self.at(limit, self._expire, first, sync, targets, limit)
        self._settle(first)

    def _expire(self, first, sync, targets, limit):
        if self.hosts[first].sync is sync and self._pending.get(first) is targets:
            sync.end(out_of_time(sync.plan.layout.agents, limit))
            self.at(0.01, self._require_returned, first, sync, targets)
            self._settle(first)

    def _require_returned(self, first, sync, targets):
        assert self.hosts[first].sync is not sync or self._pending.get(first) is not targets

    def _settle(self, first):
        super()._settle(first)
        sync = self.hosts[first].sync
        if sync and sync.result and first in self._pending:
            self.calls[first].append((self._pending.pop(first), sync.result))
            self.on_result(sync.result)
            self.seconds[first].append(self.now - self.called_at[first])
            if sync.sequence < self.solves:
                self.at(self.pause(first, sync.sequence), self._call, first, sync)

    def restart(self, first, later):
        if self.hosts[first].sync:
            self.crash(first)
            self.at(later, self.start, first, self.random.random() < 0.5, self.random.random() < 0.5)

    def statuses(self, first):
        return [(outcome.sequence, outcome.status) for _, outcome in self.calls[first]]

    def verify(self):
        """Returns how many solves converged everywhere."""
        by_solve = defaultdict(dict)
        for first, calls in self.calls.items():
            for targets, outcome in calls:
                by_solve[outcome.sequence][first] = targets, outcome
                assert outcome.status in ("converged", "time_limit", "stopped", "max_rounds"), outcome.message
                assert np.abs(outcome.z.reshape(-1, 2) - targets).max() <= HALF_WIDTH
        answered = 0
        for solve in by_solve.values():
            # A host that was killed has told nobody its data.
            if len(solve) == len(self.hosts):
                targets = np.concatenate([solve[first][0] for first in self.hosts])
                self._answer = (targets[:, 0] + np.roll(targets[:, 1], 1)) / 2 if self.named else targets.mean(axis=0)
                answers = [outcome for _, outcome in solve.values() if outcome.status == "converged"]
                assert all(self.error(outcome) < 0.04 for outcome in answers)
                answered += len(answers) == len(self.hosts)
        return answered


def scheduled(seed, keeps=0.0, few=False):
    chance = random.Random(seed)
    graph, sizes = chance.choice(SHAPES)
    timed, calm_from = chance.random() < 0.6, 5
    asked = [random.Random(seed + solve).choice([None, 1, 3, 3, 12]) for solve in range(calm_from)]
    world = Programs(
        graph,
        sizes,
        seed,
        solves=7,
        keeps=keeps,
        rounds=lambda first, solve: (
            (asked[solve] if chance.random() < 0.9 else 2) if few and solve < calm_from else None
        ),
        pause=lambda first, solve: chance.choice([0, 0, 0.01, 0.3, 2.0]) if solve < calm_from else 0,
        limit=lambda first, solve: chance.choice([None, 0.02, 0.2, 1.0]) if timed and solve < calm_from else None,
        drop=chance.choice([0, 0, 0.02]),
        duplicate=chance.choice([0, 0.1]),
        delay=chance.choice([0, 0.005]),
        named=chance.random() < 0.5,
    )
    due, jobs = {chance.randrange(100 if few else 300) for _ in range(chance.choice([0, 0, 1, 2]))}, Counter()

    def after_job(first):
        jobs.update("j")
        if jobs["j"] in due and all(host.sync and host.sync.sequence < calm_from for host in world.hosts.values()):
            jobs.update("r")
            world.restart(chance.choice(list(world.hosts)), chance.choice([0.0, 0.01, 1.0]))

    world.on_job = after_job
    world.start_all(spread=chance.choice([0, 1]))
    while world.now < 600 and not all(world.statuses(first)[-1:] >= [(7, "")] for first in world.hosts):
        world.run(until=world.now + 1)
    return world, timed, jobs["r"]


def test_every_answer_is_for_one_call_of_each_agent():
    kinds = Counter()
    for seed in range(14):
        print("seed", seed)
        world, timed, restarts = scheduled(seed)
        answered = world.verify()
        for first in world.hosts:
            assert world.statuses(first)[-1] == (7, "converged")
            if not restarts and not timed:
                assert world.statuses(first) == [(solve, "converged") for solve in range(1, 8)]
        kinds.update(restarted=restarts > 0, cut_short=answered < 7, answered=answered)
    assert min(kinds["restarted"], kinds["cut_short"]) > 1
    assert kinds["answered"] > 40


def test_solves_of_a_few_rounds_among_them_change_nothing_in_that():
    kinds = Counter()
    for seed in range(100, 120):
        print("seed", seed)
        world, _, restarts = scheduled(seed, few=True)
        world.verify()
        assert all(world.statuses(first)[-1] == (7, "converged") for first in world.hosts)
        kinds.update([status for _, status in world.statuses(0)] + ["restarted"] * restarts)
    assert min(kinds[kind] for kind in ("max_rounds", "time_limit", "restarted")) > 3


def chain(named=True, limit=None, period=1.0, **options):
    """Eight programs on a common clock, with 10 ms on each link and steps that take no time."""
    pause = lambda *_: period - world.now % period  # noqa: E731
    world = Programs("path", (1,) * 8, named=named, pause=pause, limit=limit or (lambda *_: None), **options)
    world.latency, world.job_seconds = 0.01, 0.0
    return world.start_all()


@pytest.mark.parametrize("named", [False, True])
def test_a_warm_solve_of_three_rounds_takes_four_link_delays(named):
    world = chain(named, period=10, solves=6, rounds=lambda first, solve: 3 * (solve > 1)).run(until=70)
    for first in world.hosts:
        assert [(outcome.status, outcome.rounds) for _, outcome in world.calls[first][1:]] == [("max_rounds", 3)] * 5
        assert world.seconds[first][1:] == pytest.approx([0.04] * 5)


def test_an_agent_that_asks_for_more_rounds_than_its_neighbours_is_not_left_waiting():
    asked = {0: 3, 7: None}
    world = chain(period=10, solves=9, rounds=lambda first, solve: asked.get(first, 30) if solve > 1 else None)
    world.run(until=100)
    assert all(world.statuses(first)[1:] == [(solve, "max_rounds") for solve in range(2, 10)] for first in world.hosts)
    assert max(max(seconds[1:]) for seconds in world.seconds.values()) < 0.4


@pytest.mark.parametrize("named", [False, True])
def test_an_opening_that_is_longer_than_the_time_limit_goes_on_in_the_next_solves(named):
    """At the start, and after a restart."""
    world = chain(named, lambda *_: 0.065, solves=40, rounds=lambda *_: 3)
    world.at(15.5, world.restart, 2, 0.1)
    world.run(until=42).verify()
    for first, calls in world.calls.items():
        outcomes = {outcome.sequence: outcome for _, outcome in calls}
        assert (outcomes[2].rounds, outcomes[2].lagging) == (0, True)
        assert {(outcomes[solve].status, outcomes[solve].rounds) for solve in (14, 15, 39, 40)} == {("max_rounds", 3)}
        assert max(world.seconds[first]) < 0.07


def test_numbered_calls_pair_by_their_numbers_at_once():
    def until_the_tick(first, solve):
        return 1 - world.now % 1 + 2 * (first == 0 and solve == 1010)

    world = Programs(solves=1060, pause=until_the_tick, limit=lambda *_: 0.5)
    world.number = lambda first: 1000 + 10 * round(world.now)
    world.start_all().run(until=20)
    assert world.statuses(0) == [(solve, "converged") for solve in (1010, 1040, 1050, 1060)]
    assert world.statuses(2) == sorted([*world.statuses(0), (1020, "time_limit"), (1030, "time_limit")])
    assert world.verify() == 4


def test_the_last_answer_is_returned_only_if_no_agent_has_new_data():
    repeated = 0
    for seed in range(10):
        print("seed", seed)
        world, *_ = scheduled(seed, keeps=0.8)
        world.verify()
        assert all(world.statuses(first)[-1] == (7, "converged") for first in world.hosts)
        repeated += sum((outcome.status, outcome.rounds) == ("converged", 1) for _, outcome in world.calls[0])
    assert repeated > 10


def test_a_call_that_is_late_once_stays_paired_with_its_own_solve():
    pause = lambda first, solve: 2.5 * (first == 2 and solve == 1)  # noqa: E731
    world = Programs(solves=6, pause=pause, limit=lambda *_: 1.0).start_all().run(until=20)
    statuses = ["converged", "time_limit", "time_limit", "converged", "converged", "converged"]
    assert [world.statuses(first) for first in world.hosts] == [list(enumerate(statuses, 1))] * 3
    assert world.verify() == 4


def test_a_program_that_has_skipped_ticks_of_a_common_clock_rejoins_the_others():
    def until_the_tick(first, solve):
        return 1 - world.now % 1 + 2 * (first == 0 and solve == 1)

    world = Programs(solves=9, pause=until_the_tick, limit=lambda *_: 0.5)
    world.start_all().run(until=20)
    assert [solve for solve, _ in world.statuses(0)] == [1, 2, 3, 6, 7, 8, 9]
    assert world.statuses(0)[3:] == world.statuses(2)[5:] == [(solve, "converged") for solve in range(6, 10)]
    assert world.verify() == 5


def test_a_node_that_never_returns_stalls_a_solve_and_not_the_network():
    world = Programs(solves=3, pause=lambda *_: 1.0, limit=lambda *_: None, stall_timeout=5).start_all().run(until=1.9)
    world.crash(2)
    world.at(6, world.start, 2, False)
    world.run(until=20)
    assert world.statuses(0) == world.statuses(1) == [(1, "converged"), (2, "stalled"), (3, "converged")]
    assert world.statuses(2) == [(1, "converged"), (3, "converged")]

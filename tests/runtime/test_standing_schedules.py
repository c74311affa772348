"""A standing network without I/O: programs that call unevenly, run out of time and restart, over bad links."""

import random
from collections import Counter, defaultdict
from functools import partial

import numpy as np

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

    def __init__(self, *arguments, solves, pause, limit, keeps=0.0, **options):
        super().__init__(*arguments, tolerance=2e-3, **options)
        self.solves, self.pause, self.limit, self.named = solves, pause, limit, options.get("named")
        self.calls, self._pending = defaultdict(list), {}
        self._keeps, self._data = keeps, {}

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

    def _call(self, first, sync):
        if self.hosts[first].sync is not sync:
            return
        agents = sync.plan.layout.agents
        targets = np.array([[self.random.uniform(1, 4) for _ in range(2)] for _ in agents])
        operators = [pm.Resolvent(partial(boxed_pull, target), size=2) for target in targets]
        if self.named:
            operators = [pm.Named(one, names(i, sync.plan.layout.total)) for i, one in zip(agents, operators)]  # noqa: B905
        kept = sync in self._data and self._keeps and self.random.random() < self._keeps
        targets, operators = self._data[sync] = self._data[sync] if kept else (targets, operators)
        self._pending[first] = targets = targets.copy()
        sync.now = self.now
        sync.call(Call(operators, changed=not kept))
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
                assert outcome.status in ("converged", "time_limit", "stopped"), outcome.message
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


def scheduled(seed, keeps=0.0):
    chance = random.Random(seed)
    graph, sizes = chance.choice(SHAPES)
    timed, calm_from = chance.random() < 0.6, 5
    world = Programs(
        graph,
        sizes,
        seed,
        solves=7,
        keeps=keeps,
        pause=lambda first, solve: chance.choice([0, 0, 0.01, 0.3, 2.0]) if solve < calm_from else 0,
        limit=lambda first, solve: chance.choice([None, 0.02, 0.2, 1.0]) if timed and solve < calm_from else None,
        drop=chance.choice([0, 0, 0.02]),
        duplicate=chance.choice([0, 0.1]),
        delay=chance.choice([0, 0.005]),
        named=chance.random() < 0.5,
    )
    due, jobs = {chance.randrange(300) for _ in range(chance.choice([0, 0, 1, 2]))}, Counter()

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

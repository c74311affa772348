"""The promise of `safe` under seeded faults, and agents that hold up the rest. No I/O."""

import random
from collections import Counter
from types import SimpleNamespace

import pytest

from tests.runtime.deployment import Deployment
from tests.runtime.heaters import SHARE, Heater, Plans
from tests.runtime.test_loss_schedules import disturb, in_a_loop
from tests.runtime.test_standing_schedules import SHAPES, Programs


def limits(agents, named):
    """One for all, and with names one more for each pair of neighbours."""
    return [["feeder", f"cable {agent // 2}"] if named else ["feeder"] for agent in range(agents)]


class Heaters(Programs):
    def __init__(self, graph, sizes, *arguments, named, **options):
        self._limits = limits(sum(sizes), named)
        super().__init__(graph, sizes, *arguments, safe=True, named=named, **options)
        self.plans = Plans(self._limits)

    def declared(self, agent):
        return Heater(0, self._limits[agent]).declarations

    def drawn(self, agents):
        wishes = [self.random.choice([0.5, 1, 7, 9]) for _ in agents]
        return [
            Heater(wish, self.named and self._limits[agent] or None) for agent, wish in zip(agents, wishes, strict=True)
        ]

    def crash(self, first):
        """A solve that others are still in may be done again with the next process, whose plan replaces this one's."""
        super().crash(first)
        for sync in (host.sync for host in self.hosts.values() if host.sync and not host.sync.ending):
            self.plans.replace(sync.sequence, self.hosts[first].layout.agents)

    def on_result(self, outcome):
        self.plans.hold(outcome)


def disturbed(seed):
    """Programs on a common clock, one of which now and then has a limit that falls in the middle of the solve."""
    chance = random.Random(seed)

    def rounds(first, solve):
        tick = int(2 * world.now + 1e-6)
        if solve < 20:
            return random.Random(seed + tick).choice([1, 3, 3, 3, None])
        return None if tick in (21, 22) and solve < 24 else 3  # The faults are over, so these can converge.

    world = Heaters(
        *chance.choice(SHAPES),
        seed,
        solves=26,
        pause=lambda *_: 0.5 - world.now % 0.5 + chance.choice([0] * 30 + [0.1, 0.6]) * (world.now < 10),
        limit=lambda *_: chance.uniform(0.01, 0.05) if chance.random() < 0.08 and world.now < 10 else 0.45,
        rounds=rounds,
        drop=chance.choice([0, 0.01]),
        delay=0.005,
        named=chance.random() < 0.5,
    )
    for _ in range(3):
        one = chance.choice(list(world.hosts))
        world.at(chance.randrange(2, 20) / 2 + chance.uniform(0, 0.04), world.restart, one, chance.choice([0.0, 0.05]))
    for tick in chance.sample(range(2, 20), 6):
        world.at(tick / 2 + chance.uniform(0.01, 0.04), world.cut.add, tuple(chance.sample(list(world.hosts), 2)))
        world.at(tick / 2 + chance.choice([0.48, 0.48, 0.9]), world.cut.clear)
    world.number = lambda first: int(2 * world.now + 1e-6) * (seed % 4 > 0)
    world.at(10, setattr, world, "drop", 0)
    return world.start_all().run(until=16)


def test_the_plans_of_a_solve_keep_the_limit_whoever_is_cut_off_restarted_or_late():
    seen = Counter()
    for seed in range(15):
        print("seed", seed)
        world = disturbed(seed)
        outcomes = [outcome for calls in world.calls.values() for _, outcome in calls]
        seen.update([outcome.status for outcome in outcomes], borrowed=world.plans.borrowed)
        assert not seed % 4 or all(world.statuses(first)[-1] == (26, "max_rounds") for first in world.hosts)
        assert not seen["failed"]
        # Each could do with its share, so only a new process may lack a safe plan.
        assert world.plans.flagged <= {
            agent for host in world.hosts.values() if host.starts > 1 for agent in host.layout.agents
        }
    assert min(seen[kind] for kind in ("converged", "max_rounds", "time_limit", "borrowed")) > 3


class Building(Deployment):
    """Agent 0 wants little, and the others more than their shares. `least` is what each needs."""

    def __init__(self, patch, graph, sizes, *arguments, **solver):
        super().__init__(patch, graph, sizes, *arguments, job_seconds=0.01, on_loss="continue", **solver)
        self.heaters = [Heater(9.0 if agent else 1.0) for agent in range(self.agents)]

    def operators(self, agents, absent):
        return [self.heaters[agent] for agent in agents]


@pytest.mark.parametrize("seed", range(3))
@in_a_loop
def test_the_share_of_an_agent_that_is_left_out_stays_reserved(monkeypatch, seed):
    chance = random.Random(seed)
    world = Building(monkeypatch, "complete", (1, 1, 1, 1), seed, standing=True, safe=True)
    world.rounds = lambda: 3 if seed % 2 else None
    disturb(world, chance, lasting=True)
    plans = Plans(limits(4, named=False))
    for result in world.run(20).results:
        plans.hold(SimpleNamespace(**vars(result), unsafe=[] if result.safe else list(result.decisions)))
    assert plans.borrowed


@pytest.mark.parametrize("standing", [False, True])
@in_a_loop
def test_an_agent_whose_own_constraints_are_empty_alone_is_infeasible(monkeypatch, standing):
    world = Building(monkeypatch, "complete", (1, 1, 1), standing=standing)
    world.heaters[1].least = 10
    world.start().run(8)
    failed = [result for result in world.results if result.status == "infeasible"]
    assert failed and all("agent 1: it needs more" in result.message for result in failed)
    rest = [result for result in world.results if result.status != "infeasible"]
    assert len(rest) >= 2 and {(result.status, tuple(result.absent)) for result in rest} == {("converged", (1,))}
    assert sorted({round(table["load"][0], 1) for each in rest for table in each.decisions.values()}) == [0, 2 * SHARE]
    assert "going on without agent 1; agent 1: it needs more than it can take" in world.lines
    if standing:
        world.heaters[1].least = 0
        assert [(result.status, result.absent) for result in world.run(16).results[-3:]] == [("converged", [])] * 3


@in_a_loop
def test_a_fault_ends_the_solve_for_all_if_they_cannot_go_on_without_its_agent(monkeypatch):
    world = Building(monkeypatch, "path", (1, 1, 1))
    world.heaters[1].least = 10
    world.start().run(8)
    assert [result.status for result in world.results] == ["infeasible"] * 3
    assert world.hub.ending.status == "infeasible"


@in_a_loop
def test_a_restarted_lender_does_not_vouch_for_a_solve_whose_borrower_is_left_out(monkeypatch):
    world = Building(monkeypatch, "complete", (1, 1, 1), standing=True, safe=True)
    world.start().run(
        3, lambda: len(world.results) >= 3 and world.nodes[1].sync.round > 2 and not world.nodes[1].sync.ending
    )
    world.kill(2)
    world.start(0).run(12)
    own = [result for result in world.results if 0 in result.decisions and result.absent == [2]]
    assert own[0].status == "converged" and own[0].safe is False
    assert len(own) > 1 and all(result.safe for result in own[1:])

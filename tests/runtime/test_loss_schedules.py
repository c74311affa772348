"""Links and agents that come and go, without I/O: seeded fault schedules, then one fault at a time."""

import asyncio
import functools
import random

import pytest

from tests.runtime.deployment import HUB, Deployment

SHAPES = [("ring", (1, 1, 1)), ("ring", (1, 2, 1, 1)), ("complete", (1, 1, 1, 1)), (None, (1, 1, 2, 1)), (None, (1, 1))]
CONTINUE = {"on_loss": "continue"}
ENDLESS = {"tolerance": 0, "job_seconds": 0.4}


@pytest.fixture
def deployment(monkeypatch):
    return functools.partial(Deployment, monkeypatch)


def in_a_loop(test):
    """A node's calls are futures."""

    @functools.wraps(test)
    def run(*arguments, **keywords):
        async def main():
            test(*arguments, **keywords)

        asyncio.run(main())

    return run


def disturb(world, chance, lasting):
    """Schedule up to three faults, which are all over after 16 s. Returns the nodes that never come back."""
    firsts = list(world.blocks)
    lost = {chance.choice(firsts)} if lasting and len(firsts) > 2 and chance.random() < 0.4 else set()
    late = chance.choice([None, None, chance.choice(firsts)])
    for first in firsts:
        world.at(chance.uniform(2, 5) if first == late else chance.uniform(0, 0.5), world.start, first)
    for first in lost:
        world.at(chance.uniform(5, 7) if first == late else chance.uniform(0.5, 7), world.kill, first)
    for _ in range(chance.randint(1, 3)):
        begin, length = chance.uniform(0.5, 7), chance.choice([0.3, 1.2, 3, 8])
        one, other = chance.sample(firsts, 2)
        side = chance.sample(firsts, chance.randrange(1, len(firsts)))
        rest = [first for first in firsts if first not in side]
        match chance.choice(["kill", "stop", "link", "link", "partition", "isolation", "hub"]):
            case "kill" | "stop" if one in lost:
                pass
            case "kill" | "stop" as how:
                world.at(begin, getattr(world, how), one)
                world.at(begin + length, world.start, one)
            case "hub":
                world.at(begin, world.kill_hub)
                world.at(begin + length, lambda: world.hub or world.start_hub())
            case kind:
                ends = {"link": ([one], [other]), "partition": (side, rest), "isolation": (side, [*rest, HUB])}[kind]
                world.at(begin, world.part, *ends)
                world.at(begin + length, world.heal)
    return lost


def scheduled(deployment, seed, standing):
    chance = random.Random(seed)
    graph, sizes = chance.choice(SHAPES)
    on_loss = chance.choice(["wait", "continue", "continue"])
    seconds = 0.01 if standing else 0.1
    world = deployment(graph, sizes, seed, chance.random() < 0.5, standing, seconds, on_loss=on_loss, tolerance=2e-3)
    return world, disturb(world, chance, on_loss == "continue")


def answers(world):
    found = [result for result in world.results if result.status == "converged"]
    for result in found:
        assert world.error(result) < 0.05
        assert world.settings.on_loss == "continue" or not result.absent
    return found


@pytest.mark.parametrize("seed", range(16))
@in_a_loop
def test_one_solve_ends_at_the_optimum_for_those_present(deployment, seed):
    world, _ = scheduled(deployment, seed, standing=False)
    world.run(100, done=lambda: world.results and world.now > 16 and not (world.hub and not world.hub.done))
    found = answers(world)
    assert found, world.lines
    if world.hub.ending and world.hub.ending.solution is not None:
        assert world.error(world.hub.result(world.hub.ending)) < 0.05


@pytest.mark.parametrize("seed", range(100, 105))
@in_a_loop
def test_a_standing_network_ends_with_all_that_have_returned(deployment, seed):
    world, lost = scheduled(deployment, seed, standing=True)
    absent = sorted(agent for first in lost for agent in world.blocks[first])
    count = len(world.blocks) - len(lost)

    def whole():
        last = world.results[-count:]
        settled = not world.planner.lineup.dead and list(world.planner.absent) == absent
        return (
            settled
            and [(each.status, each.sequence, each.absent) for each in last]
            == [("converged", last[0].sequence, absent)] * count
        )

    world.rounds = lambda: 3 if seed % 2 and 3 < world.now < 16 else None
    world.run(16)
    answers(world)
    world.results.clear()
    world.run(100, done=lambda: len(world.results) >= count and world.planner.lineup and whole())
    assert world.now < 99, world.lines
    answers(world)


@pytest.mark.parametrize("named", [False, True])
@in_a_loop
def test_by_default_a_dead_link_is_dropped_and_the_optimum_is_the_same(deployment, named):
    world = deployment("ring", (1,) * 4, named=named).start().run(1)
    world.part([0], [1])
    world.run(100, done=lambda: world.hub.done)
    assert world.lines == ["dropped the link between the nodes of agents 0 and 1"]
    assert len(answers(world)) == 4


@in_a_loop
def test_a_flapping_link_is_left_out_ever_longer(deployment):
    world = deployment("ring", (1,) * 3, **ENDLESS).start().run(1)
    dropped = []
    for _ in range(5):
        world.part([0], [1])
        world.run(200, done=lambda: world.planner.lineup.dead).heal()
        began = world.now
        dropped.append(world.run(200, done=lambda: not world.planner.lineup.dead).now - began)
    assert dropped[2:] == pytest.approx([4, 8, 16], abs=0.5)


@in_a_loop
def test_a_given_path_gains_no_link_and_stalls(deployment):
    world = deployment("path", (1,) * 3, stall_timeout=5, **ENDLESS).start().run(1)
    world.part([0], [1])
    world.run(20)
    assert [result.status for result in world.results] == ["stalled"] * 3
    assert world.lines == ["waiting, since no working link leads to agent 0"]


@in_a_loop
def test_a_given_path_without_its_middle_says_so_and_waits(deployment):
    world = deployment("path", (1,) * 3, **CONTINUE).start().run(1)
    world.kill(1)
    assert not world.run(10).results
    assert "the given graph has no way to agent 2" in world.hub.dispatcher.obstacle
    world.start(1).run(100, done=lambda: world.hub.done)
    assert [result.absent for result in answers(world)] == [()] * 3


@in_a_loop
def test_silence_towards_the_coordinator_alone_is_no_loss_and_without_it_nodes_wait(deployment):
    world = deployment("ring", (1,) * 3, **CONTINUE, **ENDLESS).start().run(2)
    world.part([0], [HUB])
    assert world.run(10).planner.revision == 0
    world.kill_hub()
    world.kill(2)
    reached = world.run(12).nodes[1].sync.round
    assert (world.run(20).nodes[1].sync.round, world.nodes[1].absent) == (reached, ())


@pytest.mark.parametrize("restarted", [False, True])
@in_a_loop
def test_a_coordinator_that_changes_sides_does_not_start_the_other_side(deployment, restarted):
    world = deployment("complete", (1,) * 4, **CONTINUE, **ENDLESS).start().run(2)
    world.part([0, 1], [2, 3, HUB])
    assert world.run(6).nodes[2].absent == (0, 1)
    world.heal()
    world.part([0, 1, HUB], [2, 3])
    if restarted:
        world.kill_hub()
        world.start_hub()
    assert world.run(30).nodes[0].absent == ()
    assert "agents 2, 3 may still be solving" in world.hub.dispatcher.obstacle
    world.heal()
    assert world.run(45).nodes[2].absent == ()


@in_a_loop
def test_a_node_that_was_left_out_does_not_take_the_answer_for_its_own(deployment):
    world = deployment("ring", (1,) * 3, **CONTINUE).start().run(1)
    world.part([0], [1, 2])
    world.run(100, done=lambda: len(world.results) == 3)
    endings = {result.agents.start: (result.status, tuple(result.absent)) for result in world.results}
    assert endings == {0: ("stopped", (0,)), 1: ("converged", (0,)), 2: ("converged", (0,))}

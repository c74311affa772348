"""Solves under a deadline, safe plans, and agents that hold up the rest, on real sockets."""

import asyncio
import threading
import time

import pytest

import proxmesh as pm
from tests.runtime.cluster import until
from tests.runtime.heaters import SHARE, Heater
from tests.runtime.test_connect import drive

CONTINUE = ("--on-loss", "continue", "--loss-timeout", 1)
MODEL = """
from tests.runtime.heaters import Heater

def build(agent, agents, present):
    heater = Heater(9.0, least=LEAST.get(agent, 0))
    assert len(present) == agents or LEAST, "a share has been handed out again"
    return heater

"""


def loads(results):
    return [table["load"][0] for result in results for table in result.decisions.values()]


async def together(nodes, **request):
    return await asyncio.gather(*(node.solve(**request) for node in nodes))


def test_numbered_solves_of_a_few_rounds_keep_the_limit_and_a_loan_lapses_with_its_plan(cluster):
    run = cluster(slow=False)
    run.coordinator("--safe")
    heaters = [Heater(wish) for wish in (1, 8, 9)]

    async def program(*nodes):
        assert loads(await together(nodes)) == pytest.approx([0, 4, 5], abs=1e-3)
        heaters[0].wish = 12
        for tick in (100, 110):
            results = await together(nodes, rounds=2, sequence=tick)
            assert {(each.status, each.rounds, each.sequence, each.safe) for each in results} == {
                ("max_rounds", 2, tick, True)
            }
            assert sum(loads(results)) <= 3 * SHARE + 1e-8
        heaters[0].wish = 0
        assert max(loads(await together(nodes))) > SHARE + 1
        late = await together(nodes[1:], rounds=2, time_limit=0.2)
        assert {(each.status, each.safe) for each in late} == {("time_limit", True)}
        assert loads(late) == pytest.approx([SHARE, SHARE])
        with pytest.raises(
            pm.InputError, match="sequence must be a whole number above 111, which was this node's last"
        ):
            await nodes[0].solve(sequence=110)

    drive(run, heaters, program)


def test_the_share_of_a_killed_node_is_not_handed_out(cluster):
    run = cluster(graph="ring", slow=False)
    (run.folder / "model.py").write_text(MODEL + "LEAST = {}")
    run.coordinator("--watch", "--safe", *CONTINUE)
    for agent in range(3):
        run.node(agent, "--watch")
    until(lambda: (run.out(0) / "result.json").exists() and not run.result(0)["absent"])
    run.kill(2)
    result = until(lambda: (found := run.result(0))["absent"] == [2] and found)
    assert (result["status"], result["safe"]) == ("converged", True)
    assert float(run.table(0, "decisions/agent-0.csv")[0]["load"]) == pytest.approx(SHARE, abs=1e-3)


def test_a_single_run_goes_on_without_an_agent_whose_constraints_are_empty_and_says_why(cluster):
    run = cluster(graph="ring", slow=False)
    (run.folder / "model.py").write_text(MODEL + "LEAST = {1: 10}")
    run.run(*CONTINUE)
    assert run.exit("run") == 0, run.said("run")
    result = run.result("run")
    assert (result["status"], result["absent"]) == ("converged", [1])
    assert result["message"].endswith("without agent 1 (agent 1: it needs more than it can take)")


def test_a_single_run_of_a_few_rounds_ends_after_them_at_every_node(cluster):
    run = cluster(agents=4, slow=False).start("--rounds", 2)
    for name in run.processes:
        assert (run.exit(name), run.result(name)["status"], run.result(name)["rounds"]) == (1, "max_rounds", 2)


@pytest.mark.parametrize("trouble", ["its step takes too long", "its program does not call"])
def test_an_agent_that_holds_up_the_rest_is_left_out_and_taken_back(cluster, trouble):
    run, flowing = cluster(graph="ring", slow=False), threading.Event()
    run.coordinator(*CONTINUE)

    class Sticking(Heater):
        def prox(self, *arguments):
            assert flowing.wait(60)
            return super().prox(*arguments)

    async def until_absent(nodes, absent):
        while True:
            results = await together(nodes, time_limit=0.4)
            if {(each.status, *each.absent) for each in results} == {("converged", *absent)}:
                return results[0]

    async def program(*nodes):
        flowing.set()
        await until_absent(nodes, [])
        flowing.clear()
        stuck = asyncio.ensure_future(nodes[2].solve(time_limit=0.4) if "step" in trouble else asyncio.sleep(0))
        assert f"(agent 2: {trouble})" in (await until_absent(nodes[:2], [2])).message
        flowing.set()
        await stuck
        await until_absent(nodes, [])

    drive(run, [Heater(8), Heater(9), Sticking(1)], program)


def test_a_program_that_blocks_its_event_loop_between_solves_stays_in(cluster):
    run = cluster(graph="ring", slow=False)
    run.node(2, "--watch")
    run.coordinator(*CONTINUE)

    async def program(*nodes):
        while (await together(nodes))[0].absent:
            await asyncio.sleep(0.1)
        time.sleep(2.5)
        assert {(each.status, *each.absent) for each in await together(nodes)} == {("converged",)}
        assert "going on without agents 0, 1" not in run.said("coordinator")

    drive(run, [pm.Quadratic([1, 1], [-agent, 0]) for agent in range(2)], program)

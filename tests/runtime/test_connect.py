"""`pm.connect` on real sockets, with a real coordinator."""

import asyncio
import json
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack

import cvxpy as cp
import numpy as np
import pytest

import proxmesh as pm
from proxmesh.records.solves import read_solves
from tests.runtime import model


def pull(agent, shift=0.0):
    return pm.Resolvent(model.resolvent(agent, shift), size=2)


def connect(run, agent, operator):
    keys = run.keys and run.keys / f"agent-{agent}"
    return pm.connect(operator, id=agent, coordinator=str(run.address), keys=keys, out=run.out(agent))


def drive(run, operators, program):
    async def main():
        async with AsyncExitStack() as stack:
            nodes = [await stack.enter_async_context(connect(run, *pair)) for pair in enumerate(operators)]
            await program(*nodes)

    asyncio.run(asyncio.wait_for(main(), 120))


def expect(results, sequence, answer):
    for result in results:
        assert (result.status, result.sequence) == ("converged", sequence), result.message
        np.testing.assert_allclose(result.solution, answer, atol=1e-4)


class Consumer:
    """Wants a load, has to take at least `least`, and shares a feeder of 3 with the other."""

    def __init__(self):
        self.load, self.wish, self.least = cp.Variable(), cp.Parameter(value=2.0), cp.Parameter(value=0.0)
        problem = cp.Problem(cp.Minimize(cp.square(self.load - self.wish)), [self.load >= self.least, self.load <= 9])
        self.operator = pm.from_cvxpy(problem, coupling={"feeder": self.load <= 1.5})


def test_uneven_calls_a_failure_and_a_restart_leave_each_answer_with_its_own_data(cluster):
    run = cluster(slow=False)
    run.coordinator()

    async def step(node, agent, shift, pause=0.0):
        await asyncio.sleep(pause)
        return await node.solve(pull(agent, shift))

    async def program(*nodes):
        async with connect(run, 2, pull(2)) as last:
            nodes = *nodes, last
            for solve in (1, 2, 3):
                calls = (step(node, i, solve, 0.1 * (i == solve - 1)) for i, node in enumerate(nodes))
                expect(await asyncio.gather(*calls), solve, model.answer(3, solve))
            again = await asyncio.gather(*(node.solve() for node in nodes))
            expect(again, 4, model.answer(3, 3))
            assert [result.rounds for result in again] == [1] * 3
            broken = last.solve(pm.Resolvent(lambda point, alpha: point * np.nan, size=2))
            for result in await asyncio.gather(nodes[0].solve(), nodes[1].solve(), broken):
                assert (result.status, result.sequence, result.message[:7]) == ("failed", 5, "agent 2")
        waiting = asyncio.gather(step(nodes[0], 0, 6), step(nodes[1], 1, 6))
        async with connect(run, 2, pull(2, 6)) as last:
            expect([await last.solve(), *await waiting], 6, model.answer(3, 6))
            assert run.result(2)["sequence"] == 6

    drive(run, [pull(0), pull(1)], program)
    run.converged("coordinator", shift=6)
    rows = [(row["sequence"], row["status"]) for row in read_solves(run.out("coordinator"))]
    assert rows == list(enumerate(["converged"] * 4 + ["failed", "converged"], 1))
    assert run.result("coordinator")["sequence"] == 6


def test_programs_without_an_event_loop_solve_with_blocking_calls(cluster):
    run = cluster(agents=2, slow=False)
    run.coordinator()

    def program(agent):
        with connect(run, agent, pull(agent)) as node:
            node.ready()
            with pytest.raises(pm.InputError, match="whole number"):
                node.solve(shift=0.5)
            results = [node.solve(pull(agent, shift), time_limit=60) for shift in (1, 2)]
        with pytest.raises(pm.InputError, match="not connected"):
            node.solve()
        return results

    with ThreadPoolExecutor() as programs:
        for sequence, results in enumerate(zip(*programs.map(program, range(2)), strict=True), 1):
            expect(results, sequence, model.answer(2, sequence))
    run.converged("coordinator", shift=2)
    assert "proxmesh-loop" not in [thread.name for thread in threading.enumerate()]


def test_an_interrupt_cancels_a_blocking_call_and_leaves_the_node_up(cluster):
    run = cluster(agents=2, keys=False, slow=False)
    run.coordinator()
    interrupt = threading.Timer(0.5, signal.pthread_kill, (threading.main_thread().ident, signal.SIGINT))
    try:
        with connect(run, 0, pull(0)) as node:
            interrupt.start()
            with pytest.raises(KeyboardInterrupt):
                node.solve(time_limit=60)  # The other agent never comes.
            result = node.solve(time_limit=0.2)
    finally:
        interrupt.cancel()
    assert (result.status, result.sequence) == ("time_limit", 2)


def test_a_time_limit_gives_decisions_for_the_calls_own_data_whoever_is_missing(cluster):
    run = cluster(agents=2, keys=False, slow=False)
    run.coordinator()
    ours, theirs = Consumer(), Consumer()

    async def alone(node, consumer, least, sequence):
        consumer.least.value, began = least, time.monotonic()
        result = await node.solve(time_limit=0.2)
        assert time.monotonic() - began < 3
        assert (result.status, result.sequence, result.constraint_violation) == ("time_limit", sequence, None)
        assert consumer.load.value >= least - 1e-9

    async def program(node):
        await alone(node, ours, 4.0, 1)  # The other has not even connected.
        async with connect(run, 1, theirs.operator) as other:
            await asyncio.gather(node.ready(), other.ready())
            await alone(other, theirs, 0.5, 1)
            await alone(node, ours, 5.0, 2)
            await alone(other, theirs, 0.0, 2)
            ours.least.value = 0.0
            expect(await asyncio.gather(node.solve(), other.solve()), 3, [1.0])
            await alone(node, ours, 2.5, 4)
            await alone(other, theirs, 0.0, 4)
            ours.least.value = 4.0
            for result in await asyncio.gather(node.solve(), other.solve()):
                assert result.status == "infeasible"
            ours.least.value, ours.wish.value = 0.0, 3.0
            expect(await asyncio.gather(node.solve(), other.solve()), 6, [2.0])
            np.testing.assert_allclose([ours.load.value, theirs.load.value], [2, 1], atol=1e-4)

    drive(run, [ours.operator], program)
    assert run.exit("coordinator") == 0


def test_new_names_are_planned_for_and_a_conflict_ends_only_its_solve(cluster):
    run = cluster(agents=2, keys=False, slow=False)
    run.coordinator()

    def plan(agent, length):
        x = cp.Variable(length)
        return pm.from_cvxpy(cp.Problem(cp.Minimize(cp.sum_squares(x - 2 * agent))), shared={"plan": x})

    async def late(node, operator):
        await asyncio.sleep(0.7)
        return await node.solve(operator)

    async def program(first, second):
        expect(await asyncio.gather(first.solve(), second.solve()), 1, [1, 1])
        expect(await asyncio.gather(first.solve(plan(0, 3)), late(second, plan(1, 3))), 2, [1, 1, 1])
        for error in await asyncio.gather(first.solve(plan(0, 4)), second.solve(), return_exceptions=True):
            assert isinstance(error, pm.InputError)
            assert "plan" in str(error)
        expect(await asyncio.gather(first.solve(plan(0, 3)), second.solve()), 4, [1, 1, 1])

    drive(run, [plan(0, 2), plan(1, 2)], program)


def test_solves_go_on_without_the_coordinator_and_after_a_cancelled_call(cluster):
    run = cluster(agents=2, keys=False, slow=False)
    run.coordinator()

    async def program(*nodes):
        async def both(shift):
            return await asyncio.gather(*(node.solve(pull(i, shift)) for i, node in enumerate(nodes)))

        expect(await both(1), 1, model.answer(2, 1))
        run.kill("coordinator")
        expect(await both(2), 2, model.answer(2, 2))
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(nodes[0].solve(), 0.05)
        for wrong in ({"shift": 0.5}, {"time_limit": -1}, {"operator": "model"}):
            with pytest.raises(pm.InputError):
                await nodes[0].solve(**wrong)
        following = asyncio.ensure_future(nodes[0].solve(pull(0, 4)))
        await asyncio.sleep(0.5)
        assert (await nodes[1].solve()).status == "stopped"
        expect([await nodes[1].solve(pull(1, 4)), await following], 4, model.answer(2, 4))
        run.coordinator()
        while not (await asyncio.to_thread(run.status))["solves"]:
            pass

    drive(run, [pull(0), pull(1)], program)
    run.converged("coordinator", shift=4)


def test_the_time_limit_of_a_single_run_says_how_far_off_it_is(cluster):
    run = cluster(slow=False)
    run.run("--time-limit", 2, "--tolerance", 0, "--max-rounds", 10**9, "--json")
    assert run.exit("run") == 1
    result = json.loads(run.printed("run"))
    assert result["status"] == "time_limit"
    assert result["constraint_violation"] < 1e-3
    np.testing.assert_allclose(result["solution"], model.answer(3), atol=1e-3)
    assert run.table("run", "decisions/agent-2.csv")


def test_a_single_run_ends_at_its_time_limit_beside_a_neighbour_that_is_stuck(cluster):
    run = cluster(agents=2, keys=False, slow=False)
    run.tell("hold-1")
    run.coordinator("--time-limit", 0.5)
    run.node(1)
    result = asyncio.run(pm.run_node(pm.Box([7, 7], [8, 8]), id=0, coordinator=str(run.address)))
    assert result.status == "time_limit"
    np.testing.assert_allclose(result.solution, [7, 7])
    run.untell("hold-1")
    assert [run.exit(1), run.exit("coordinator"), run.result("coordinator")["status"]] == [1, 1, "time_limit"]


def test_the_step_taken_alone_starts_from_the_shifted_plan(cluster):
    run = cluster(agents=2, keys=False, slow=False)
    run.coordinator()
    x, wish = cp.Variable(3), cp.Parameter(3, value=np.array([1.0, 2, 3]))
    ours = pm.from_cvxpy(cp.Problem(cp.Minimize(cp.sum_squares(x - wish))), shared={"x": x})
    y = cp.Variable(3)
    theirs = pm.from_cvxpy(cp.Problem(cp.Minimize(cp.sum_squares(y - [3, 6, 9]))), shared={"x": y})

    async def program(node, other):
        expect(await asyncio.gather(node.solve(), other.solve()), 1, [2, 4, 6])
        wish.value = np.array([2.0, 3, 3])
        assert (await node.solve(shift=1, time_limit=0.05)).status == "time_limit"
        np.testing.assert_allclose(x.value, [4, 6, 6], atol=1e-3)

    drive(run, [ours, theirs], program)

"""Agents that come and go, as real processes."""

import asyncio
import itertools
import os
import signal
import time
from contextlib import AsyncExitStack, suppress

import numpy as np
import pytest
from click.testing import CliRunner

import proxmesh as pm
from proxmesh.cli import status
from proxmesh.records.solves import read_solves
from tests.models import cases
from tests.runtime import model
from tests.runtime.cluster import until
from tests.runtime.test_connect import drive, pull
from tests.runtime.test_invitations import admin

CONTINUE = ("--on-loss", "continue", "--loss-timeout", 2)
DEMAND = 100.0
SLOPES = np.array([1.0, 2.0, 4.0, 5.0])


def generators(cluster, agents=3):
    """Generator i supplies SLOPES[i] times the price."""
    run = cluster(agents=agents, slow=False)
    columns = {"pmax": [500] * agents, "c2": 0.5 / SLOPES[:agents], "c1": [0] * agents}
    table = cases.write_table(run.folder / "generators.csv", columns)
    cases.write_problem(run.folder, agents, "dispatch", "ring", generators=table, demand=DEMAND)
    return run


def priced(run, name, absent):
    """Wait until this process has an answer without just these agents, and check it."""

    def answer():
        with suppress(FileNotFoundError):
            result = run.result(name)
            return result["status"] == "converged" and result["absent"] == absent and result

    result = until(answer, f"an answer at {name} without {absent}")
    assert result["solution"] == pytest.approx([DEMAND / np.delete(SLOPES[: run.agents], absent).sum()], rel=1e-4)
    return result


def test_one_solve_starts_without_an_agent_takes_it_in_and_loses_its_root(cluster):
    run = generators(cluster, 4)
    for agent in range(3):
        run.node(agent)
    until(lambda: all("listening" in run.said(agent) for agent in range(3) if (run.folder / f"{agent}.err").exists()))
    run.coordinator(*CONTINUE, "--pace", 0.1, "--alpha", 0.1, "--no-accelerate", "--tolerance", 1e-5)
    until(lambda: (now := run.status())["round"] > 0 and now["absent"] == [3])
    printed = CliRunner().invoke(status.command, ["--coordinator", str(run.address), "--keys", run.keys / "agent-0"])
    assert "running" in printed.output
    assert "going on without agent 3" in printed.output
    run.snapshots(1)
    run.kill(1)
    run.node(1)
    until(lambda: "resuming from the snapshot" in run.said(1))
    run.node(3)
    until(lambda: not run.status()["absent"])
    run.advance()
    run.kill(0)
    for name in (1, 2, 3, "coordinator"):
        assert run.exit(name) == 0, run.said(name)
        result = priced(run, name, [0])
        assert result["message"].endswith("; without agent 0")
    assert [agent["id"] for agent in result["agents"]] == [1, 2, 3]
    assert run.table("coordinator", "history.csv")[-1]["gap"] == "0"


def test_a_watching_network_solves_again_for_a_stop_a_kill_and_each_return(cluster):
    run = generators(cluster)
    for agent in range(3):
        run.node(agent, "--watch")
    run.coordinator("--watch", *CONTINUE)
    priced(run, "coordinator", [])
    for agent, end in ((1, run.processes[1].terminate), (0, run.processes[0].kill)):
        end()
        for name in ("coordinator", 2):
            priced(run, name, [agent])
        run.exit(agent)
        sequence = run.result(2)["sequence"]
        (run.folder / "generators.csv").touch()
        until(lambda: run.result(2)["sequence"] > sequence)  # noqa: B023
        priced(run, 2, [agent])
        run.node(agent, "--watch")
        for name in ("coordinator", 2, agent):
            priced(run, name, [])
    absent = until(lambda: len(rows := read_solves(run.out("coordinator"))) >= 5 and [row["absent"] for row in rows])
    assert set(absent) == {0, 1}


def test_a_clean_stop_needs_no_timeout_and_a_program_that_returns_joins_the_present_solve(cluster):
    run = cluster(graph="ring", slow=False)
    run.coordinator("--on-loss", "continue", "--loss-timeout", 1000)

    def connect(agent):
        operator = pm.Named(pm.Resolvent(model.resolvent(agent), size=2), [f"x{agent}", f"x{agent + 1}"])
        return pm.connect(operator, id=agent, coordinator=str(run.address), keys=run.keys / f"agent-{agent}")

    async def main():
        async with AsyncExitStack() as stack:
            ends = [await stack.enter_async_context(connect(agent)) for agent in (0, 2)]
            for sequence in (1, 3):
                async with connect(1) as middle:
                    await asyncio.gather(*(node.ready() for node in (middle, *ends)))
                    await asyncio.sleep(0.5)
                    for result in await asyncio.gather(*(node.solve() for node in (middle, *ends))):
                        assert (result.status, result.sequence, result.absent) == ("converged", sequence, [])
                        expected = [model.chain_answer(3)[name] for name in result.names]
                        assert result.solution == pytest.approx(expected, abs=1e-4)
                for agent, result in zip((0, 2), await asyncio.gather(*(node.solve() for node in ends)), strict=True):
                    assert (result.status, result.sequence, result.absent) == ("converged", sequence + 1, [1])
                    assert result.solution == pytest.approx(model.terms(agent)[1], abs=1e-4)

    asyncio.run(asyncio.wait_for(main(), 120))
    assert run.exit("coordinator") == 0
    assert run.result("coordinator")["absent"] == [1]


@pytest.mark.parametrize("loss", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "hung"])
def test_calls_with_a_time_limit_return_through_a_loss_and_a_return(cluster, loss):
    run = cluster(graph="ring", slow=False)
    run.node(2, "--watch")
    run.coordinator(*CONTINUE)
    shifts = itertools.count()

    async def step(node, agent, shift):
        began = time.monotonic()
        result = await node.solve(pm.Resolvent(model.resolvent(agent, shift), size=2), time_limit=0.5)
        assert time.monotonic() - began < 5
        assert result.status in ("converged", "time_limit"), result.message
        return result

    async def loop(nodes, absent):
        """Until both have an answer without just these agents. Returns the statuses on the way."""
        seen = set()
        while True:
            shift = next(shifts)
            results = await asyncio.gather(*(step(node, agent, shift) for agent, node in enumerate(nodes)))
            seen |= {result.status for result in results}
            answers = [result for result in results if result.status == "converged"]
            for result in answers:
                present = [model.terms(agent, shift * (agent < 2)) for agent in range(3) if agent not in result.absent]
                weights, targets = np.transpose(present, (1, 0, 2))
                assert result.solution == pytest.approx(np.average(targets, 0, weights), rel=1e-4, abs=1e-4)
            if [result.absent for result in answers] == [absent] * 2:
                return seen

    async def program(*nodes):
        await loop(nodes, [])
        os.kill(run.processes[2].pid, loss)
        assert "time_limit" in await loop(nodes, [2])
        if loss == signal.SIGSTOP:
            os.kill(run.processes[2].pid, signal.SIGCONT)
        else:
            run.node(2, "--watch")
        await loop(nodes, [])

    drive(run, [pull(0), pull(1)], program)


def test_a_revoked_agent_is_left_out_with_no_timeout(cluster):
    run = generators(cluster)
    for agent in range(3):
        run.node(agent, "--watch")
    run.coordinator("--watch", "--on-loss", "continue", "--loss-timeout", 1000)
    priced(run, "coordinator", [])
    admin(run, "revoke", 1)
    assert run.exit(1) == 2
    for name in ("coordinator", 0, 2):
        priced(run, name, [1])


def test_a_grid_without_one_region_says_so_and_waits(cluster):
    run = cluster(agents=2, slow=False)
    case = cases.write_case(run.folder / "grid.m", cases.pypower_case("case14"))
    cases.write_problem(run.folder, 2, "dc-opf", case=case)
    run.node(0)
    run.coordinator(*CONTINUE)
    until(lambda: "the model cannot do without agent 1" in run.status()["message"])
    assert "every region" in run.said("coordinator")
    run.node(1)
    assert [run.exit(name) for name in (0, 1, "coordinator")] == [0, 0, 0]
    assert run.result("coordinator")["absent"] == []

"""Runs that the first release left behind, with its keys: killed part of the way, and killed with the answer in hand.

Agents 0 and 1 were `proxmesh node`, and agent 2 a program that called `pm.run_node`.
"""

import asyncio
import runpy
import shutil

import numpy as np
import pytest

import proxmesh as pm
from proxmesh.node.snapshot import read_snapshot
from proxmesh.problem import load_problem
from proxmesh.protocol.digests import fit, signature
from tests.support import ROOT

RELEASED = ROOT / "tests/released/interrupted-run"
WEIGHTS = np.array([[1.0, 3.0], [2.0, 1.5], [3.0, 1.0]]) ** 2
ANSWER = (WEIGHTS * [[0, 5], [1, 4], [4, 3]]).sum(axis=0) / WEIGHTS.sum(axis=0)


@pytest.fixture
def run(cluster):
    run = cluster(slow=False)
    shutil.copytree(RELEASED, run.folder, dirs_exist_ok=True)
    return run


def test_an_interrupted_run_resumes(run, caplog):
    caplog.set_level("INFO", "proxmesh")
    history = run.table("coordinator", "history.csv")
    run.coordinator()
    run.node(0)
    run.node(1)
    operator = runpy.run_path(run.folder / "model.py")["build"](2, 3)
    node = pm.run_node(operator, id=2, coordinator=str(run.address), keys=run.keys / "agent-2", out=run.out(2))
    assert asyncio.run(asyncio.wait_for(node, 90)).status == "converged"
    for name in (0, 1, "coordinator"):
        assert run.exit(name) == 0
        np.testing.assert_allclose(run.result(name)["solution"], ANSWER, atol=1e-4)
    assert all("resuming from the snapshot" in said for said in (run.said(0), run.said(1), caplog.text))
    assert [row["step"] for row in run.table("coordinator", "history.csv")[:2]] == [row["step"] for row in history[:2]]


def test_an_unchanged_problem_keeps_its_digests_and_a_held_answer_opens():
    past, problem = read_snapshot(RELEASED / "out-0-2", range(3)), load_problem(RELEASED)
    network = problem.network()
    assert past.fingerprint == problem.fingerprint(range(3))
    assert past.plan.signature == signature(repr((problem.model, [])), network, problem.settings)
    assert past.plan.fit == fit(network.layouts([range(3)])[0], problem.settings, "")
    assert past.held[0].status == "converged"
    np.testing.assert_allclose(pm.Result.from_outcomes(past.held, 0.0).solution, ANSWER, atol=1e-4)

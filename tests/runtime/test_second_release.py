"""What the second release left behind, with version 2 of snapshots.

`interrupted-run` is the dispatch example, whose nodes joined by invitation and were killed part of the way. Its token
is unused, and expires in 2096. `finished` is that run's result, and `held` a snapshot with the answer in hand.
`standing` is a network of three programs that were killed after their second solve.
"""

import asyncio
import json
import runpy
import shutil
from contextlib import AsyncExitStack

import pytest

import proxmesh as pm
from proxmesh.node.snapshot import read_snapshot
from proxmesh.records.solves import read_solves
from proxmesh.report.page import write_report
from proxmesh.report.saved_run import read_run
from tests.support import ROOT

RELEASED = ROOT / "tests/released/second"
PRICE = 40.111865


def restored(cluster, name):
    run = cluster(keys=False, slow=False)
    shutil.copytree(RELEASED / name, run.folder, dirs_exist_ok=True)
    return run


def test_an_interrupted_run_resumes_and_an_unused_token_admits(cluster, monkeypatch):
    run = restored(cluster, "interrupted-run")
    run.keys = run.folder / "keys"
    monkeypatch.chdir(run.folder)
    run.coordinator()
    for name, token in (("0", []), ("1-2", []), ("3", (run.folder / "token-3.txt").read_text().split())):
        run.spawn(name, "join", *token, "--out", run.out(name), "--coordinator", run.address)
    for name in run.processes:
        assert run.exit(name) == 0, run.said(name)
        assert run.result(name)["solution"] == pytest.approx([PRICE], abs=1e-4)
    assert all("resuming from the snapshot of round 4" in run.said(name) for name in ("0", "1-2", "3"))


def test_a_standing_network_goes_on_with_its_next_solve(cluster, caplog):
    caplog.set_level("INFO", "proxmesh")
    run = restored(cluster, "standing")
    build = runpy.run_path(run.folder / "model.py")["build"]
    run.coordinator()

    async def main():
        async with AsyncExitStack() as stack:
            joins = (pm.connect(build(i, 3, 2.0), id=i, coordinator=str(run.address), out=run.out(i)) for i in range(3))
            nodes = [await stack.enter_async_context(each) for each in joins]
            return await asyncio.gather(*(node.solve() for node in nodes))

    results = asyncio.run(asyncio.wait_for(main(), 90))
    assert [(result.status, result.sequence) for result in results] == [("converged", 3)] * 3
    assert results[1].solution == pytest.approx([57 / 13, 5.6], abs=1e-4)
    assert caplog.text.count("resuming from the snapshot") == 3
    assert run.exit("coordinator") == 0
    assert [row["sequence"] for row in read_solves(run.out("coordinator"))] == [1, 2, 3]


def test_a_held_answer_opens_with_its_decisions_and_charts():
    [held] = read_snapshot(RELEASED / "held", range(1, 3)).held
    assert (held.status, held.solution.tolist()) == ("converged", pytest.approx([PRICE]))
    assert held.decisions[1]["generator"] == ["harbour 1", "harbour 2"]
    assert {type(item) for _, item in held.exhibits.items} == {pm.Chart, pm.Quantity}


@pytest.mark.parametrize("name", ["finished", "standing/out-coordinator", "standing/out-1"])
def test_results_open_whole_and_get_their_report(name, tmp_path):
    out = shutil.copytree(RELEASED / name, tmp_path / "out")
    stored = json.loads((out / "result.json").read_text())
    assert json.loads(read_run(out).result.to_json()).items() >= stored.items()
    assert f"<td>{stored['names'][0]}</td>" in write_report(out)[0].read_text()

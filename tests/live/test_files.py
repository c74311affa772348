"""Files as a source, and what is shown when they cannot be used."""

import json
import os
import signal
import time

import pytest

from proxmesh.records.solves import read_solves
from tests.live.fleet import MEAN, samples
from tests.runtime.cluster import until

ODD_CELLS = """
import datetime
import numpy as np
import proxmesh as pm

class Plant(pm.Quadratic):
    def decisions(self, step):
        kw, day = [np.float32(1.5), np.int64(3)], [datetime.date(2027, 1, 2)]
        return {"slot": np.arange(2), "kw": kw, "name": np.array(["x", "y"]), "day": day}

def build(agent, agents):
    return Plant(np.ones(1), -np.ones(1))
"""


def test_a_refused_file_shows_as_stale_everywhere_until_it_is_mended(fleet):
    run = fleet(MEAN).up()
    until(lambda: run.check().exit_code == 0)
    run.write("data-0.txt", "oops\n")
    assert run.planned(0, lambda plan: plan["stale"] == ["data"], mean=10)["usable"]
    run.write("data-1.txt", "20\n")
    assert run.planned(0, mean=15)["stale"] == ["data"]
    until(lambda: run.check().exit_code == 1)
    assert "stale: data" in run.check().stdout and "model.py:build" in run.check().stdout
    assert json.loads(run.page("/state.json"))["stale"] == ["agent 0: data"]
    assert samples(run.page("/metrics"))["stale_inputs"] == samples(run.ask(0, "/metrics")[1])["stale_inputs"] == 1

    os.mkfifo(run.folder / "pipe")
    (run.folder / "pipe").replace(run.folder / "data-0.txt")
    until(lambda: "is a device, pipe or socket" in run.said(0))
    run.write("data-0.txt", "40\n")
    assert run.planned(0, mean=30)["stale"] == []
    until(lambda: run.check().exit_code == 0)
    assert all(line[:4].isdigit() and line[10] == "T" for name in run.processes for line in run.said(name).splitlines())


def test_a_models_table_reaches_the_plan_and_the_coordinator_whatever_its_cells(fleet):
    run = fleet(ODD_CELLS, agents=1).up("--share-decisions")
    assert run.plan(0)["values"]["kw"] == [1.5, 3] and run.plan(0)["values"]["day"] == ["2027-01-02", None]
    rows = until(lambda: run.table("coordinator", "decisions/agent-0.csv"))
    assert [list(row.values()) for row in rows] == [["0", "1.5", "x", "2027-01-02"], ["1", "3", "y", ""]]


def test_no_write_is_missed(fleet):
    run = fleet(MEAN).up()
    before = (path := run.folder / "data-0.txt").stat()
    with path.open("r+") as file:
        file.write("40")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    run.planned(1, mean=25)
    deadline, value = time.monotonic() + 60, 1000
    while run.plan(1)["values"]["mean"] < 500:
        assert time.monotonic() < deadline
        run.write("data-0.txt", f"{(value := value + 1)}\n")
        time.sleep(0.02)
    run.planned(1, mean=(value + 10) / 2)


@pytest.mark.parametrize(("solver", "status"), [("stall_timeout = 1", "stalled"), ("time_limit = 1", "time_limit")])
def test_an_update_outlives_a_solve_that_is_cut_short(fleet, solver, status):
    run = fleet(MEAN, solver=solver).up()
    run.planned(0, mean=10)
    os.kill(run.processes[1].pid, signal.SIGSTOP)
    run.write("data-0.txt", "40\n")
    assert not run.planned(0, lambda plan: plan["status"] == status)["usable"]
    os.kill(run.processes[1].pid, signal.SIGCONT)
    assert run.planned(0, mean=25)["usable"] and run.planned(1, mean=25)["usable"]


def test_a_reading_that_waits_for_a_silent_neighbour_shows_as_stale(fleet):
    run = fleet(MEAN, solver="loss_timeout = 0.5").up()
    run.kill(1)
    run.write("data-0.txt", "40\n")
    run.planned(0, lambda plan: plan["stale"] == ["data"], mean=10)


def test_run_joins_its_nodes_plans_and_counts_on_after_a_restart(fleet):
    run = fleet(MEAN)
    run.run("--watch")
    run.planned("run", **{"0/mean": 10, "1/mean": 10})
    run.edit(3)
    until(lambda: "cannot change its number of agents" in run.said("run"))
    run.write("data-1.txt", "20\n")
    before = run.planned("run", **{"0/mean": 15})
    assert list(before["inputs"]) == ["0/data", "1/data"]
    run.processes["run"].terminate()
    assert run.exit("run") == 0
    rows = read_solves(run.out("run"))
    run.run("--watch")
    after = run.planned("run", **{"2/mean": 40 / 3})
    assert after["sequence"] > before["sequence"]
    until(lambda: len(read_solves(run.out("run"))) > len(rows))
    assert read_solves(run.out("run"))[: len(rows)] == rows

"""CasADi agents as real processes: the packaged robots, and a model file through a crash."""

import re
import subprocess
import sys
from itertools import combinations
from runpy import run_path

import numpy as np
import pytest

from proxmesh import examples
from tests.nonconvex import models
from tests.runtime.cluster import Cluster
from tests.support import ROOT

ROBOTS = examples.folder("robots")


@pytest.fixture
def run(tmp_path):
    yield (cluster := Cluster(tmp_path, agents=4, keys=False))
    cluster.close()


def test_the_robots_swap_places_and_back_and_never_touch(run, monkeypatch):
    run.problem = ROBOTS / "problem.toml"
    run.coordinator()
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    flags = "--coordinator", str(run.address), "--crossings", "2", "--period", "0"
    command = [sys.executable, "-B", ROBOTS / "drive.py", *flags]
    programs = [subprocess.Popen([*command, str(robot)], stdout=subprocess.PIPE, text=True) for robot in range(4)]
    try:
        logs = [program.communicate(timeout=400)[0] for program in programs]
    finally:
        for program in programs:
            program.kill()
    places = np.array([re.findall(r"at (\S+), (\S+) m, (?:converged|max_rounds)$", log, re.M) for log in logs], float)
    docks = np.array([run_path(str(ROBOTS / "robot.py"))["dock"](robot, 4) for robot in range(4)])
    assert places[:, 19] == pytest.approx(-docks, abs=0.3) and places[:, 39] == pytest.approx(docks, abs=0.3)
    assert 0.8 < min(np.linalg.norm(one - other, axis=1).min() for one, other in combinations(places, 2)) < 1.1


def test_a_node_that_is_killed_comes_back_to_the_same_local_minimum(run):
    (run.folder / "model.py").write_text(
        f"import sys\nsys.path.append({str(ROOT)!r})\n"
        "from tests.nonconvex import models\n"
        "def build(agent, agents):\n"
        "    return models.Sheet([models.pendulums(agents)[agent]]).agent()\n"
    )
    run.start("--pace", 0.15)
    run.snapshots(1)
    assert run.advance() > 1
    run.kill(1)
    run.node(1)
    assert run.exit("coordinator") == 0
    result = run.result("coordinator")
    assert (result["status"], result["local"]) == ("converged", True)
    assert result["objective"] == pytest.approx(models.central_cost(models.pendulums()), rel=1e-5)
    assert "snapshot" in run.said(1)

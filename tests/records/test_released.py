"""What the first release wrote for `dispatch`: a finished `run`, one of its nodes, a stopped `simulate`."""

import json
import shutil

import pytest

from proxmesh.method.settings import Settings
from proxmesh.records.recorder import Recorder
from proxmesh.report.page import write_report
from proxmesh.report.saved_run import read_run
from proxmesh.topology.network import make_network
from tests.records import made
from tests.records.test_folder import contents
from tests.support import ROOT

RELEASED = ROOT / "tests/released/results"


@pytest.mark.parametrize(
    ("name", "status", "rounds", "agents"),
    [("finished", "converged", 25, 4), ("stopped", "stopped", 6, 4), ("node", "converged", 25, 1)],
)
def test_a_released_folder_opens_whole(name, status, rounds, agents):
    run = read_run(RELEASED / name)
    stored = json.loads((RELEASED / name / "result.json").read_text())
    assert (run.result.status, run.result.rounds, len(run.result.agents)) == (status, rounds, agents)
    assert json.loads(run.result.to_json()).items() >= stored.items()
    if name != "node":
        assert run.logs.history["round"].tolist() == list(range(1, rounds + 1))
        assert len(run.logs.values.curves(0)) == 4


def test_a_released_result_survives_a_stopped_run_and_gets_its_report(tmp_path):
    out = shutil.copytree(RELEASED / "finished", tmp_path / "out")
    made.finish(made.recorder(out), "stopped")
    assert contents(out).items() > contents(RELEASED / "finished").items()
    assert "<td>price</td><td>40.111865</td>" in write_report(out)[0].read_text()


def test_a_released_log_is_continued(tmp_path):
    out = shutil.copytree(RELEASED / "stopped", tmp_path / "out")
    stored = json.loads((out / "run.json").read_text())
    (out / "graph.edges").write_text("".join(f"{one} {other}\n" for one, other in stored["network"]["edges"]))
    recorder = Recorder(out, make_network(out / "graph.edges", 4), Settings(), stored["title"], resume=True)
    recorder.add(made.log(range(4), 7, 9))
    history = made.finish(recorder, rounds=9).history
    assert (history["round"].tolist(), history["step"][0]) == (list(range(1, 10)), 26.805568363498498)

"""`proxmesh compare` and the paper's figures, as docs/compare.md and docs/paper.md give them."""

import csv
import json
import re
import shlex

import numpy as np
import pytest
from click.testing import CliRunner

from benchmarks import paper
from proxmesh.baselines.catalogue import METHODS
from proxmesh.baselines.comparison import Comparison
from proxmesh.baselines.correction import constant_penalty
from proxmesh.cli.compare import command
from proxmesh.errors import InputError
from proxmesh.report import style
from tests.support import ROOT, proxmesh

MODEL = """
import proxmesh as pm

def build(agent, agents, apart=False):
    print("hello from the model")
    return pm.Box([3.0 * agent], [3.0 * agent + 1]) if apart else pm.LeastSquares([[1.0], [agent]], [agent, 1.0])
"""


@pytest.fixture
def problem(tmp_path):
    def write(agents=3, extra=""):
        (tmp_path / "model.py").write_text(MODEL)
        path = tmp_path / "problem.toml"
        path.write_text(f'[network]\nagents = {agents}\ngraph = "path"\n[model]\nname = "model.py:build"\n{extra}')
        return str(path)

    return write


@pytest.fixture
def compare():
    """In this process, which saves the start-up."""
    return lambda *arguments: CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)


def test_the_manuals_example_gives_a_table_and_a_plot(tmp_path):
    manual = (ROOT / "docs" / "compare.md").read_text(encoding="utf-8")
    line = re.search(r"```sh\n(.*?)\n", manual)[1]
    ended = proxmesh(*shlex.split(line)[1:], "--rounds", 60, cwd=tmp_path)
    assert ended.returncode == 0, ended.stderr
    assert re.search(r"^IPLUX \* +\d+ +\d+ ", ended.stdout, re.MULTILINE)
    assert "DGD, EXTRA, PG-EXTRA, NIDS, DIGing, NEXT: it cannot handle coupled constraints" in ended.stdout
    assert "IPLUX ..." in ended.stderr
    out = tmp_path / "comparison"
    assert (out / "compare.png").read_bytes().startswith(b"\x89PNG")
    rows = list(csv.DictReader((out / "compare.csv").read_text().splitlines()))
    assert [row["method"] for row in rows] == [method.name for method in METHODS]
    assert [word for word in (*rows[0], *(row["status"] for row in rows)) if f"`{word}`" not in manual] == []
    curves = list(csv.DictReader((out / "compare-curves.csv").read_text().splitlines()))
    errors = [float(row["error"]) for row in curves if row["method"] == rows[1]["method"]]
    reached = int(rows[1]["rounds"])
    assert errors[reached - 2] > 1e-6 >= max(errors[reached - 1 :])


def test_json_alone_on_stdout_and_a_table_without_matplotlib(compare, problem, tmp_path, monkeypatch):
    monkeypatch.setattr(style, "find_spec", lambda name: None)
    ended = compare(problem(), "--json", "--rounds", 200, "--out", tmp_path / "out")
    assert ended.exit_code == 0
    assert "proxmesh[plots]" in ended.stderr
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["compare-curves.csv", "compare.csv"]
    answer = json.loads(ended.stdout)
    assert answer["reference"]["solution"] == pytest.approx([6 / 8])
    rows = {row["method"]: row for row in answer["methods"]}
    assert {name for name, row in rows.items() if row["status"] == "not_reached"} == {"DPPA", "DGD"}
    assert all(row["note"] for row in rows.values() if row["status"] == "not_applicable")
    assert rows["DIGing"]["vectors"] == 2 * rows["DIGing"]["rounds"]
    assert compare(problem(), "--rounds", 1, "--out", tmp_path / "out").exit_code == 0


def test_an_infeasible_problem_is_explained(compare, problem):
    ended = compare(problem(extra="apart = true"))
    assert (ended.exit_code, ended.stdout) == (1, "")
    assert "infeasible" in ended.stderr


def test_an_interrupt_keeps_the_finished_rows_and_an_earlier_comparison(compare, problem, monkeypatch, tmp_path):
    enter = Comparison.enter

    def interrupted(self, method):
        if method is not METHODS[0]:
            raise KeyboardInterrupt
        return enter(self, method)

    monkeypatch.setattr(Comparison, "enter", interrupted)
    monkeypatch.setattr(style, "find_spec", lambda name: None)
    (tmp_path / "compare.csv").write_text("method,status,rounds,earlier")
    ended = compare(problem(), "--json", "--out", tmp_path)
    assert ended.exit_code == 1
    assert (tmp_path / "compare.csv").read_text() == "method,status,rounds,earlier"
    assert len((tmp_path / "unfinished" / "compare.csv").read_text().splitlines()) == 2
    assert [row["status"] for row in json.loads(ended.stdout)["methods"]] == ["reached"]


def test_bad_input_is_refused_before_the_work(compare, problem, tmp_path):
    (tmp_path / "compare.csv").write_text("mine")
    with pytest.raises(InputError, match="compare.csv is not from proxmesh"):
        compare(problem(), "--out", tmp_path)
    assert (tmp_path / "compare.csv").read_text() == "mine"
    with pytest.raises(InputError, match="it is a file"):
        compare(problem(), "--out", tmp_path / "compare.csv")
    with pytest.raises(InputError, match="--tolerance must be"):
        compare(problem(), "--tolerance", "nan")
    for agents in (1, 1001):
        with pytest.raises(InputError, match="2 to 1,000 agents"):
            compare(problem(agents))
    with pytest.raises(InputError, match="needs a convex problem, and agent 0"):
        compare("ac-opf")
    assert compare(problem(), "--rounds", 0).exit_code == 2


def test_one_command_draws_the_four_figures(tmp_path):
    ended = CliRunner().invoke(paper.main, ["--out", str(tmp_path), "--rounds", "12"], catch_exceptions=False)
    assert ended.exit_code == 0
    shown = re.findall(r"\(images/(.*?)\)", (ROOT / "docs" / "paper.md").read_text(encoding="utf-8"))
    assert sorted(path.name for path in tmp_path.iterdir()) == shown == [f"paper-{n}.png" for n in (1, 2, 3, 4)]


def test_the_manual_gives_the_measured_rounds_at_alpha_2():
    rounds = paper.settles(paper.error(paper.trajectory(constant_penalty(paper.system(), 2.0), 400)), 1e-7)
    assert f"1e-7 from round {rounds}" in (ROOT / "docs" / "paper.md").read_text(encoding="utf-8")


def test_the_papers_violation_adds_disagreement_and_shortfall():
    assert paper.violation(np.zeros(50)) == pytest.approx(25 * np.log(2))
    assert paper.violation(np.tile([2.0, 4.0], 25)) == pytest.approx(np.sqrt(50))

"""The walk through docs/cvxpy.md, as it is written there."""

import json
import re
import runpy
import shlex

import numpy as np
import pytest
from click.testing import CliRunner

from proxmesh.cli import check
from tests.support import ROOT, proxmesh

PAGE = (ROOT / "docs/cvxpy.md").read_text("utf-8")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name, text in re.findall(r"^`([\w.]+)`:\n\n```\w+\n(.*?)```", PAGE, re.DOTALL | re.MULTILINE):
        (tmp_path / name).write_text(text)
    for text, name in re.findall(r"echo (\d+) > ([\w.-]+)", PAGE):
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    return tmp_path


def test_the_central_model_gives_the_same_answer_split_and_on_separate_nodes(folder, capsys):
    trial = runpy.run_path(str(folder / "trial.py"))
    assert re.findall(r"```text\n(.*?)```", PAGE, re.DOTALL)[0] in capsys.readouterr().out
    problem, power = trial["problem"], trial["power"]
    answers = [(problem.value, trial["result"]["feeder"], power.value[0])]
    checked = CliRunner().invoke(check.command, [str(folder)], catch_exceptions=False).stdout
    assert trial["agents"][2].summary in checked and "1 - 2: 8 numbers each way" in checked
    ran = proxmesh(*shlex.split(re.findall(r"^proxmesh (run .*)", PAGE, re.MULTILINE)[0]), "--processes", 2, cwd=folder)
    assert ran.returncode == 0, ran.stderr
    saved = json.loads((folder / "results/result.json").read_text())
    rows = (folder / "results/decisions/agent-0.csv").read_text().splitlines()[1:]
    answers.append((saved["objective"], saved["solution"][:4], [float(row.rpartition(",")[2]) for row in rows]))
    best, prices = problem.solve("CLARABEL"), problem.constraints[0].dual_value
    assert prices.max() > 0.1
    for objective, multipliers, schedule in answers:
        assert objective == pytest.approx(best, rel=1e-5)
        np.testing.assert_allclose([multipliers, schedule], [prices, power.value[0]], atol=1e-3)

"""The benchmarks still run, and judge rightly. Nothing here depends on a time."""

import subprocess
import sys

import numpy as np
import pytest

import proxmesh as pm
from benchmarks.problems import Charging
from benchmarks.rows import HEADER, Row
from proxmesh.problem import load_problem
from tests.support import ROOT


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks read /proc")
def test_the_command_prints_the_table_of_the_manual():
    command = [sys.executable, "-m", "benchmarks", "--quick", "logs", "table"]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert HEADER in printed and HEADER in (ROOT / "docs" / "performance.md").read_text()
    assert [line.split()[1] for line in printed.split(HEADER)[1].strip().splitlines()] == ["logs"] * 2 + ["table"] * 2


@pytest.mark.parametrize(
    ("ratio", "bounds", "verdict"),
    [
        (0.5, {"least": 0.5}, "met"),
        (0.49, {"least": 0.5}, "**short**"),
        (13, {"most": 12}, "**short**"),
        (np.nan, {"most": 12}, "**short**"),
        (2, {}, ""),
    ],
)
def test_a_row_is_met_only_within_its_bounds(ratio, bounds, verdict):
    assert Row("measure", "figure", "beside", ratio, **bounds).markdown("name").split("|")[-2].strip() == verdict


def test_the_charging_error_tells_a_solved_schedule_from_a_selfish_one(tmp_path):
    case = Charging(tmp_path, vehicles=3)
    result = pm.solve(load_problem(case.problem).operators(range(3)), "ring")
    solved, selfish = np.zeros((2, *case.most.shape))
    for vehicle, table in result.decisions.items():
        solved[vehicle, table["slot"]] = table["kw"]
        for slot in np.argsort(case.price):
            selfish[vehicle, slot] = min(case.most[vehicle, slot], case.energy[vehicle] - selfish[vehicle].sum())
    assert case.error(solved) < 1e-4 and case.error(selfish) > 0.1

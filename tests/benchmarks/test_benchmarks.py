"""The benchmarks still run, check their answers, and keep the manual's tables. Nothing here depends on a time."""

import subprocess
import sys

import numpy as np
import pytest

import proxmesh as pm
from benchmarks import grids, rivals, rounds
from benchmarks.bench import Bench, BenchError
from benchmarks.problems import Charging
from benchmarks.tables import CONDITIONS, RESULTS, Table
from proxmesh.problem import load_problem
from tests.support import ROOT


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks read /proc")
def test_the_command_prints_the_rows_of_the_named_measures():
    command = [sys.executable, "-m", "benchmarks", "--quick", "logs", "table"]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert [line.split()[1] for line in printed.split(RESULTS.header)[1].splitlines()] == ["logs"] * 2 + ["table"] * 2


@pytest.mark.parametrize("table", [RESULTS, CONDITIONS, grids.TABLE, grids.AC_TABLE, rivals.TABLE, rounds.TABLE])
def test_each_table_stands_once_in_the_manual(table):
    assert (ROOT / "docs" / table.page).read_text(encoding="utf-8").count(table.header) == 1


@pytest.mark.parametrize(
    ("name", "expected"),
    [("a", "| a | 9 |\n| ab | 3 |\n"), ("c", "| a | 1 |\n| a | 2 |\n| ab | 3 |\n| a | 9 |\n"), (None, "| a | 9 |\n")],
)
def test_new_rows_replace_those_of_their_name_and_nothing_else(tmp_path, name, expected):
    table, other = Table("page.md", ("Name", "Figure")), "\n| Other |\n|---|\n| a |\n"
    (tmp_path / table.page).write_text(f"Before\n\n{table.header}| a | 1 |\n| a | 2 |\n| ab | 3 |\n{other}")
    table.write(tmp_path, [("a", "9")], name)
    assert (tmp_path / table.page).read_text() == f"Before\n\n{table.header}{expected}{other}"


@pytest.mark.parametrize(("measure", "optimum"), [(grids.power_flow, "17,480"), (grids.alternating, "17,552")])
def test_a_grid_counts_only_at_its_published_optimum(measure, optimum, tmp_path, monkeypatch):
    bench = Bench(tmp_path, tmp_path, 1, quick=True)
    ((grid, agents, _, cost, *_),) = measure(bench)
    assert (grid, agents, cost) == ("`5_pjm`", "5", optimum)
    monkeypatch.setattr(grids, "_published", lambda: {"5_pjm": grids._Published(5, "1.7481e+04", 17_555)})
    with pytest.raises(BenchError, match="PGLib has"):
        list(measure(bench))


def test_the_charging_error_tells_a_solved_schedule_from_a_selfish_one(tmp_path):
    case = Charging(tmp_path, vehicles=3)
    result = pm.solve(load_problem(case.problem).operators(range(3)), "ring")
    solved, selfish = np.zeros((2, *case.most.shape))
    for vehicle, table in result.decisions.items():
        solved[vehicle, table["slot"]] = table["kw"]
        for slot in np.argsort(case.price):
            selfish[vehicle, slot] = min(case.most[vehicle, slot], case.energy[vehicle] - selfish[vehicle].sum())
    assert case.error(solved) < 1e-4 and case.error(selfish) > 0.1

"""Every packaged example, as it ships, against a central solver."""

import json
import math
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from proxmesh import examples
from proxmesh.cli.simulate import command
from proxmesh.errors import InputError
from proxmesh.files.matpower import read_case
from proxmesh.models import BUILT_IN
from tests.models import central


def joined(folder, pattern):
    return pd.concat(map(pd.read_csv, sorted(folder.glob(pattern))), ignore_index=True)


def wireless(folder):
    objective, x = central.wireless(50, 25 * math.log(2))
    return objective, [x]


def regression(folder):
    rows = joined(folder, "site-*.csv")
    return central.regression(rows.iloc[:, :-1].to_numpy(), list(rows["failed"]), "logistic", l1=0.5, l2=1.0)


def dispatch(folder):
    units = {name: cells.to_numpy() for name, cells in joined(folder, "producer-*.csv").items()}
    output = cp.Variable(len(units["name"]))
    balance = cp.sum(output) == 900
    cost = units["c2"] @ output**2 + units["c1"] @ output + units["c0"].sum()
    return central.minimum(cost, [balance, output >= units["pmin"], output <= units["pmax"]]), [-balance.dual_value]


def grid(folder):
    case = read_case(folder / "grid.m")
    return {"baseMVA": case.base_mva} | {key: getattr(case, key) for key in ("bus", "gen", "branch", "gencost")}


def ac_opf(folder):
    solved = central.ac_opf(grid(folder) | {"version": "2"})
    return solved["f"], []


def dc_opf(folder):
    objective, angles, *_ = central.dc_opf(case := grid(folder))
    assert objective > 1.01 * central.dispatch(case)[0], "the lines should matter"
    return objective, [angles[bus] for bus in (102, 104, 202, 203, 302, 303)]


def ev_charging(folder):
    vehicles, slots = joined(folder, "vehicles-*.csv"), joined(folder, "slots.csv")
    objective = central.charging(vehicles, slots, 1.0)
    assert objective > 1.05 * central.charging(vehicles, slots.assign(limit_kw=1e4), 1.0), "the limit should bind"
    return objective, []


def market(folder):
    goods = ["power", "heat", "hydrogen"]
    total = joined(folder, "town-*.csv").groupby("good").sum().loc[goods]
    response = total[goods].to_numpy()
    assert not np.allclose(response, response.T)
    return None, central.market(response, total["base"].to_numpy())


def custom(folder):
    rows = joined(folder, "sensor-*.csv")
    sensors, angles = rows[["east_m", "north_m"]].to_numpy(), np.radians(rows["bearing_deg"].to_numpy())
    source = cp.Variable(2)
    east, north = source[0] - sensors[:, 0], source[1] - sensors[:, 1]
    cost = cp.sum_squares(cp.multiply(east, np.cos(angles)) - cp.multiply(north, np.sin(angles))) / 2
    return central.minimum(cost, [cp.norm(source - sensor) <= 120 for sensor in sensors]), source.value


@pytest.mark.parametrize("name", [*BUILT_IN, "custom"])
def test_an_example_reaches_its_central_optimum_with_no_solver_section(name, tmp_path):
    objective, solution = globals()[name.replace("-", "_")](examples.folder(name))
    assert "[solver]" not in (examples.folder(name) / "problem.toml").read_text()
    run = CliRunner().invoke(command, [name, "--json", "--out", str(tmp_path)])
    assert run.exit_code == 0, run.output
    result = json.loads(run.stdout)
    assert result["objective"] == (None if objective is None else pytest.approx(objective, rel=1e-5))
    assert result["solution"][: len(solution)] == pytest.approx(solution, abs=1e-4 * np.abs(solution).max(initial=0))


def test_an_unknown_example_gets_the_near_name():
    assert examples.names() == sorted([*BUILT_IN, "custom", "mpc", "robots"])
    with pytest.raises(InputError, match="did you mean 'dc-opf'"):
        examples.folder("dcopf")


def test_the_light_models_step_without_scipy_networkx_or_a_qp_solver():
    script = """
import sys
import numpy as np
from proxmesh.operators.penalty import EXACT, Penalty
from proxmesh.problem import load_problem
for name in ("wireless", "regression", "dispatch", "ev-charging"):
    [operator] = load_problem(name).operators(range(1))
    operator.prox(np.ones(operator.size), Penalty(1.0), EXACT, np.zeros(operator.size))
print(sorted({"scipy", "networkx", "daqp", "clarabel"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"

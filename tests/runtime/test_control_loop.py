"""docs/control-loop.md and the packaged controller, run as they are printed."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from runpy import run_path

import cvxpy as cp
import numpy as np

from proxmesh import examples
from proxmesh.records.solves import read_solves
from tests.support import ROOT

PAGE = (ROOT / "docs/control-loop.md").read_text()
HOURS = 7


def blocks(language, address):
    return re.findall(rf"```{language}\n(.*?)```", PAGE.replace("127.0.0.1:7000", str(address)), re.DOTALL)


def test_the_python_examples_hold(cluster):
    run = cluster(agents=2, keys=False)
    run.coordinator()
    for example in blocks("python", run.address):
        assert "assert " in example
        exec(example, {})
    assert run.exit("coordinator") == 0


def central_powers():
    model = run_path(str(examples.folder("mpc") / "house.py"))
    houses = [model["House"](number) for number in range(4)]
    feeder = sum(house.power for house in houses) <= 4 * model["SHARE_KW"]
    own = [each for house in houses for each in house.constraints]
    problem, powers = cp.Problem(cp.Minimize(sum(house.cost for house in houses)), [feeder, *own]), []
    for hour in range(HOURS):
        for house in houses:
            house.look_ahead(hour)
        problem.solve(solver="CLARABEL")
        powers.append([house.power.value[0] for house in houses])
        for house in houses:
            house.heat(hour, house.power.value[0])
    return np.array(powers)


def test_the_example_s_four_programs_act_as_a_central_controller_would(cluster):
    run = cluster(keys=False)
    quickly = f"$house --coordinator {run.address} --hours {HOURS} --period 0 --time-limit 60 >"
    script = blocks("sh", run.address)[0].replace("$house >", quickly)
    script = f'proxmesh() {{ python -m proxmesh "$@"; }}\n{script}'
    path = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "PYTHONPATH": str(ROOT)}
    with subprocess.Popen(
        ["sh", "-e", "-c", script], cwd=run.folder, env=os.environ | path, start_new_session=True
    ) as shell:
        try:
            assert shell.wait(240) == 0
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    logs = [(run.folder / f"houses/house-{house}.log").read_text() for house in range(4)]
    powers = np.array([re.findall(r"(\S+) kW, (?:converged|max_rounds)$", log, re.M) for log in logs], float).T
    np.testing.assert_allclose(powers, central_powers(), atol=0.25)
    assert 9.95 < powers.sum(axis=1).max() <= 10.002, "the feeder should bind, and hold but for the printed digits"
    assert [row["sequence"] for row in read_solves(run.folder / "houses/results")] == list(range(1, HOURS + 1))

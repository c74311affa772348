import json
import re
import shlex

import pytest

import proxmesh as pm
from proxmesh.problem import load_problem
from tests.support import ROOT, proxmesh


def blocks(language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / "docs/problem-file.md").read_text("utf-8"), re.DOTALL)


def test_the_commands_run(tmp_path):
    for line in blocks("sh")[0].splitlines():
        done = proxmesh(*shlex.split(line)[1:], cwd=tmp_path)
        assert done.returncode == 0, done.stderr


def test_the_given_weights_are_accepted(tmp_path):
    (tmp_path / "problem.toml").write_text(blocks("toml")[1])
    assert load_problem(tmp_path).network().correction == pytest.approx([0.16, 0.16])


def test_the_model_reaches_the_stated_solution(tmp_path):
    (tmp_path / "problem.toml").write_text(blocks("toml")[0])
    (tmp_path / "model.py").write_text(blocks("python")[0])
    assert json.loads(proxmesh("simulate", tmp_path, "--json").stdout)["solution"] == pytest.approx([3, 0], abs=1e-4)


def test_sites_that_differ_in_the_common_data_are_refused():
    exec(blocks("python")[0], model := {})
    with pytest.raises(pm.InputError, match="floor: agent 1 has 5; agent 0 has 6"):
        pm.solve([model["build"](agent, 2, [[1], [2]], floor) for agent, floor in enumerate([6, 5])])

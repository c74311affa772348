import os
import re
import sys

import pytest

from proxmesh.errors import InputError
from proxmesh.problem import load_problem

MODEL = """import dataclasses
import proxmesh as pm
from site_reader import read

@dataclasses.dataclass
class Options:
    scale: "float"

def build(agent, agents, data, extra=None):
    print("building")
    operator = pm.Resolvent(lambda point, alpha: point, size=1)
    operator.names = [f"{read(data)} of {agents}, {extra}"]
    return operator
"""
KEYS = 'data = "site-{agent:02d}.txt"\nextra = { tags = ["a{agent}", "{other}"] }\n'


@pytest.fixture
def problem(tmp_path):
    def load(model=MODEL, keys=KEYS, name="model.py:build"):
        (tmp_path / "model.py").write_text(model)
        (tmp_path / "site_reader.py").write_text(
            "def read(path):\n    with open(path) as f:\n        return f.read()\n"
        )
        (tmp_path / "site-01.txt").write_text("one")
        (tmp_path / "p.toml").write_text(f'[network]\nagents = 2\n[model]\nname = "{name}"\n{keys}')
        return load_problem(tmp_path / "p.toml")

    yield load
    sys.modules.pop("site_reader", None)


def test_build_gets_its_parameters_in_the_problems_folder(problem, capsys):
    before = os.getcwd(), list(sys.path)
    assert problem().operators(range(1, 2))[0].names == ["one of 2, {'tags': ['a1', '{other}']}"]
    assert (os.getcwd(), sys.path) == before
    assert tuple(capsys.readouterr()) == ("", "building\n")


def test_its_files_are_found_without_running_it(problem):
    loaded = problem(MODEL + "raise SystemExit")
    assert [path.name for path in loaded.files(range(1, 2))] == ["model.py", "site_reader.py", "site-01.txt"]
    assert loaded.network().agents == 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('print("building")', "1 / 0", "model.py, line 10: ZeroDivisionError"),
        ('print("building")', "raise SystemExit(3)", "model.py, line 10: SystemExit: 3"),
        ('print("building")', "raise pm.InputError('no such site')", "model.py, line 10: no such site"),
        ('print("building")', "read('absent')", "site_reader.py, line 2: FileNotFoundError"),
        ('print("building")', "print(", "model.py, line 10: SyntaxError"),
        ("import dataclasses", "import not_installed", "model.py, line 1: ModuleNotFoundError"),
        ("return operator", "pass", "model.py, line 9: build returned nothing, not an operator"),
        ("return operator", "return [operator]", "returned a value of type list"),
        ("def build", "def biuld", "has no function build(agent, agents); did you mean 'biuld'?"),
        ("agent, agents, data, extra=None", "agent", "must start with the parameters (agent, agents)"),
        ("extra=None", "extras=None", "unknown key 'extra'; did you mean 'extras'?"),
        ("extra=None", "price, **rest", "lacks 'price'"),
    ],
)
def test_its_faults_name_the_file_and_line(problem, old, new, message):
    with pytest.raises(InputError, match=re.escape(message)):
        problem(MODEL.replace(old, new)).operators(range(1, 2))


def test_a_model_that_needs_an_extra_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(InputError, match=r"house.py, line 3: the model needs cvxpy.* pip install 'proxmesh\[cvxpy\]'"):
        load_problem("mpc").operators(range(1))


def test_a_missing_model_file(problem):
    with pytest.raises(InputError, match="models.py does not exist; did you mean 'model.py'"):
        problem(name="models.py").operators(range(1))

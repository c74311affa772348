"""What `proxmesh deploy` writes and refuses, and the files of this repository that it must agree with."""

import json
import os
import re
import shutil
import tomllib

import pandas as pd
import pytest
import yaml
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from packaging.requirements import Requirement

from demo.simulate_site import readings
from proxmesh import examples
from proxmesh.cli.deploy import command
from proxmesh.deploy.image import dockerfile
from proxmesh.deploy.yaml_writer import to_yaml
from proxmesh.errors import InputError
from proxmesh.problem import load_problem
from proxmesh.topology.network import make_network
from tests.deploy import awkward
from tests.deploy.demo import cheapest_charging
from tests.models import cases
from tests.support import ROOT, proxmesh


def deploy(*arguments):
    done = CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stderr


def copy_mounts(out, service, root):
    """Lay out under `root` what the service's container would find. Returns its command."""
    service = yaml.safe_load((out / "docker-compose.yml").read_text())["services"][service]
    for mount in (each for each in service["volumes"] if isinstance(each, dict)):
        source, target = (mount[key].replace("$$", "$") for key in ("source", "target"))
        (root / target[1:]).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(out / source, root / target[1:])
    return [word.replace("$$", "$") for word in service["command"]]


def package_names(requirements):
    return {Requirement(each).name.lower() for each in requirements}


def without_the_site(compose):
    """The demo's file as it would be with nothing that sends readings, and so with no token."""
    del compose["services"]["site"], compose["volumes"]["site-token"]
    folders = compose["services"]["folders"]
    folders["command"] = [re.sub(".*/site/token.*\n", "", folders["command"][0])]
    for service in compose["services"].values():
        service["volumes"] = [each for each in service["volumes"] if "site-token" not in each]
        service["command"] = [each for each in service["command"] if each != "--http-token-file=/site/token"]
    return compose


def test_the_repository_holds_what_the_command_writes(clone):
    (clone / "docker-compose.yml").unlink()
    flags = ["--watch", "--share-decisions", "--dashboard", 8080]
    deploy("compose", clone / "demo/problem.toml", *flags, "--out", clone)
    written = (clone / "docker-compose.yml").read_text().replace('context: "./image"', 'context: "."')
    assert yaml.safe_load(written) == without_the_site(yaml.safe_load((ROOT / "docker-compose.yml").read_text()))
    deploy("systemd", "--out", clone / "units")
    for name in ("node/proxmesh-node@.service", "coordinator/proxmesh-coordinator.service"):
        assert (clone / "units" / name.partition("/")[2]).read_text() == (ROOT / name).read_text()
    for name in ("node/Dockerfile", "coordinator/Dockerfile"):
        assert (clone / "image" / name).read_text() == (ROOT / name).read_text()
    ours, theirs = (tomllib.loads((home / "pyproject.toml").read_text())["project"] for home in (ROOT, clone / "image"))
    assert package_names(theirs["dependencies"]) == package_names(ours["dependencies"])
    for extra in ("qp", "live"):
        assert package_names(theirs["optional-dependencies"][extra]) == package_names(
            ours["optional-dependencies"][extra]
        )
    assert os.listdir(clone / "image/proxmesh/examples") == ["__init__.py"]


def test_the_demos_site_changes_at_every_step():
    costs = [cheapest_charging(*readings(now)) for now in [*range(0, 30, 2), 10**6]]
    assert len(set(costs)) == len(costs)


def test_a_watching_node_gets_a_whole_folder_only_if_all_in_it_is_its_own(tmp_path):
    model = 'name = "ev-charging"\nvehicles = "data/agent-{agent}/vehicles.csv"\nslots = "data/feeder/slots.csv"\n'
    (tmp_path / "problem.toml").write_text(f"[network]\nagents = 2\n[model]\n{model}")
    for name in ("agent-0/vehicles.csv", "agent-1/vehicles.csv", "feeder/slots.csv"):
        (tmp_path / "data" / name).parent.mkdir(parents=True)
        (tmp_path / "data" / name).touch()
    (tmp_path / "data/agent-1/private.txt").touch()
    assert "only if written in place" in deploy("compose", tmp_path / "problem.toml", "--watch", "--out", tmp_path)
    services = yaml.safe_load((tmp_path / "docker-compose.yml").read_text())["services"]
    for name, own in (("agent-0", "./data/agent-0"), ("agent-1", "./data/agent-1/vehicles.csv")):
        sources = {each["source"] for each in services[name]["volumes"] if isinstance(each, dict)}
        assert sources == {"./problem.toml", "./data/feeder", own}
        assert "--watch" in services[name]["command"] and "--share-decisions" not in services[name]["command"]


@pytest.mark.parametrize("graph", sorted(os.listdir(ROOT / "topology")))
def test_each_ready_graph_suits_the_demo(graph):
    agents = load_problem(ROOT / "demo/problem.toml").agents
    rows = [line for line in (ROOT / "topology" / graph).read_text().splitlines() if not re.match("#|source", line)]
    assert len(make_network(ROOT / "topology" / graph, agents).edges) == len(rows)


@pytest.mark.parametrize("name", examples.names())
def test_each_example_loads_from_its_mounts_alone(name, tmp_path):
    out, original = tmp_path / "out", load_problem(name)
    deploy("compose", name, "--out", out)
    assert str(ROOT) not in (out / "docker-compose.yml").read_text()
    last = range(original.agents - 1, original.agents)
    words = copy_mounts(out, f"agent-{last.start}", tmp_path / "node")
    problem = load_problem(tmp_path / "node" / words[1][1:])
    assert len(problem.operators(last)) == 1
    assert problem.fingerprint(last) == original.fingerprint(last)
    assert not list((tmp_path / "node").rglob("*-0.csv"))
    words = copy_mounts(out, "coordinator", tmp_path / "hub")
    assert load_problem(tmp_path / "hub" / words[1][1:]).network().edges.tolist() == original.network().edges.tolist()
    assert not list((tmp_path / "hub").rglob("*.csv"))


def test_absolute_paths_and_odd_names_hold_in_a_container(tmp_path):
    out = tmp_path / "out"
    notes = deploy("compose", awkward.write_problem(tmp_path / "home"), *awkward.INCLUDE, "--out", out)
    assert "every node gets the whole of scale.txt" in notes
    words = copy_mounts(out, "agent-1", tmp_path / "node")
    shutil.rmtree(tmp_path / "home")
    assert sorted(path.name for path in (tmp_path / "node").rglob("*.*")) == awkward.share(1)
    assert len(load_problem(tmp_path / "node" / words[1][1:]).operators(range(1, 2))) == 1


def test_a_graph_in_a_workbook_can_be_read_in_the_coordinators_image(tmp_path):
    pd.DataFrame({"source": [0], "target": [1]}).to_excel(tmp_path / "links.xlsx", index=False)
    deploy("compose", cases.write_problem(tmp_path, 2, "wireless", "links.xlsx"), "--out", tmp_path)
    assert '"openpyxl>=3.1", "defusedxml>=0.7"' in (tmp_path / "image/coordinator/Dockerfile").read_text()


def test_solver_flags_reach_the_coordinator(tmp_path):
    deploy("compose", "market", "--out", tmp_path, "--no-accelerate", "--alpha", "2", "--max-rounds", "9", "--trace")
    words = copy_mounts(tmp_path, "coordinator", tmp_path / "hub")
    assert set(words[-4:]) == {"--no-accelerate", "--alpha=2", "--max-rounds=9", "--trace"}
    assert "--linger" not in words


def test_the_image_gets_what_the_model_imports(tmp_path):
    problem = awkward.write_problem(tmp_path)
    (problem.parent / "weighing.py").write_text(
        "import json, cvxpy\nfrom sklearn import svm\nimport our_secret_sauce\n"
    )
    notes = deploy("compose", problem, "--out", tmp_path / "out", "--pip", "pandas>=2; os_name == 'posix'")
    installs = (tmp_path / "out/image/node/Dockerfile").read_text()
    given, cvxpy, numpy, learn = json.loads(re.findall("^RUN (.*)", installs, re.MULTILINE)[2])[4:]
    assert (given, Requirement(numpy).name, learn) == ("pandas>=2; os_name == 'posix'", "numpy", "scikit-learn")
    ours = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]["cvxpy"]
    assert Requirement(cvxpy) in map(Requirement, ours)
    assert "the model imports our_secret_sauce;" in notes
    assert "cvxpy" not in (tmp_path / "out/image/coordinator/Dockerfile").read_text()


def test_the_nodes_of_ac_opf_get_casadi(tmp_path):
    (tmp_path / "grid.m").touch()
    deploy("compose", cases.write_problem(tmp_path, 2, "ac-opf", case="grid.m"), "--out", tmp_path / "out")
    assert '"casadi>=' in (tmp_path / "out/image/node/Dockerfile").read_text()


def test_a_package_that_is_asked_for_keeps_our_bounds_too(tmp_path):
    deploy("compose", "market", "--out", tmp_path, "--pip", "CVXPY>=1.5")
    assert re.search(r'"CVXPY>=1.5", "cvxpy[^"]*<', (tmp_path / "image/node/Dockerfile").read_text())


def test_a_users_variables_are_kept_and_a_missing_project_name_is_noted(tmp_path):
    (tmp_path / ".env").write_text("PROXMESH_PORT=9000\n")
    assert "add COMPOSE_PROJECT_NAME=proxmesh-" in deploy("compose", "market", "--out", tmp_path)
    assert (tmp_path / ".env").read_text() == "PROXMESH_PORT=9000\n"


def test_what_a_container_will_lack_is_noted(tmp_path):
    problem = awkward.write_problem(tmp_path)
    problem.write_text(problem.read_text() + 'folder = "offsets"\n')
    (tmp_path / "scale.txt").chmod(0o600)
    notes = deploy("compose", problem, "--out", tmp_path / "out")
    assert "cannot read scale.txt" in notes
    assert "nothing from the folder 'offsets'" in notes


@pytest.mark.parametrize(("kind", "name"), [("compose", "docker-compose.yml"), ("kubernetes", "secrets.yaml")])
def test_nothing_is_overwritten(kind, name, tmp_path):
    (tmp_path / name).write_text("mine")
    done = proxmesh("deploy", kind, "market", "--out", tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert f"already holds {name}" in done.stderr
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "mine")]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["compose", "market", "--include", "extra-{agent}.csv"], "agent 0 needs .*extra-0.csv"),
        (["compose", "market", "--pip", "--index-url=elsewhere"], "--pip takes a requirement"),
        (["compose", "market", "--pip", "pandas\nUSER root"], "--pip takes a requirement"),
        (["compose", "market", "--alpha", "-1"], "alpha must be"),
        (["compose", "market", "--out", "large.toml/inside"], "cannot write the files to large.toml/inside"),
        (["compose", "large.toml"], "5,000 agents, and the limit here is 1,000"),
        (["kubernetes", "large.toml"], "5,000 agents, and the limit here is 3,000"),
        (["kubernetes", "market", "--name", "My Run"], "--name must be"),
        (["kubernetes", "market", "--claim", "a\nb"], "--claim must be"),
        (["kubernetes", "market", "--registry", "https://host"], "--registry must be"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "large.toml").write_text('[network]\nagents = 5000\n[model]\nname = "wireless"\n')
    with pytest.raises(InputError, match=message):
        deploy(*arguments)
    assert os.listdir(tmp_path) == ["large.toml"]


_TEXT = st.text("a1 _-.:#,$'\"\\{}[]*&!%=\n\t\0\x7f\x85\u2028\ufeffé𝛼")


@settings(derandomize=True, deadline=None, max_examples=60)
@given(_TEXT)
def test_text_stays_text(text):
    document = {"list": [text], "value": text, "nested": [{"path": text}]}
    assert yaml.safe_load(to_yaml([document])) == document


def test_text_that_other_parsers_take_for_a_value_is_quoted():
    words = ["y", "N", "1e5", "0o7", "no", "null", "10001:10001"]
    assert all(event.style for event in yaml.parse(to_yaml([words])) if isinstance(event, yaml.ScalarEvent))


@pytest.mark.parametrize(("agents", "graph", "entries"), [(30, "ring", None), (40, "complete", "1,640")])
def test_a_network_too_large_for_the_neighbour_table_is_noted(tmp_path, agents, graph, entries):
    (tmp_path / "p.toml").write_text(f'[network]\nagents = {agents}\ngraph = "{graph}"\n[model]\nname = "wireless"\n')
    notes = deploy("compose", tmp_path / "p.toml", "--out", tmp_path)
    for text in (notes, (tmp_path / "docker-compose.yml").read_text()):
        assert f"about {entries} entries" in text if entries else "gc_thresh3" not in text


def test_dependencies_are_installed_before_the_code_is_copied():
    before, after = dockerfile("node", ["pandas"]).split("COPY proxmesh")
    assert '"/src[qp,live]"' in before and '"pandas"' in before
    assert after.count("RUN") == after.count('"--no-deps"') == 1

"""The real Dockerfiles and compose files, brought up on a stand-in base image."""

import json
import os
import shutil
import socket
import urllib.request

import numpy as np
import pytest

from tests.deploy import awkward
from tests.deploy.demo import cheapest_charging
from tests.deploy.docker import compose_v2, project, require_docker, works
from tests.deploy.stand_in import run, stand_in
from tests.runtime.cluster import until
from tests.support import ROOT, proxmesh

pytestmark = [pytest.mark.xdist_group("docker"), pytest.mark.timeout(1200)]

HOST_USER = 4321
NODES = [f"agent-{agent}" for agent in range(6)]

CAR_PARKS = ["Airport", "Campus", "Harbour", "Hospital", "Market", "Station"]


@pytest.fixture(scope="module")
def base():
    require_docker()
    return stand_in()


@pytest.fixture(scope="module")
def images(base):
    """Each role's image. The demo's own build then finds these layers, as the same context gives the same ones."""
    tags = {role: f"proxmeshtest{os.getpid()}-{role}" for role in ("node", "coordinator")}
    for role, tag in tags.items():
        run(
            "docker", "build", "-f", f"{role}/Dockerfile", "-t", tag, "--build-arg", f"BASE_IMAGE={base}", ".", cwd=ROOT
        )
    yield tags
    run("docker", "rmi", *tags.values())


@pytest.fixture(scope="module")
def v2(base, tmp_path_factory):
    return compose_v2(tmp_path_factory.mktemp("compose-v2"))


def page(port):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            f"http://127.0.0.1:{port}/state.json", timeout=10
        ) as answer:
            return json.load(answer)
    except OSError:
        return {"status": "down", "solves": [], "answer": None}


def exit_statuses(containers, services):
    return list(map(int, run("docker", "wait", *(containers[name]["Id"] for name in services), timeout=300).split()))


def check_isolation(containers):
    assert {name for name, each in containers.items() if each["Config"]["User"].startswith("0")} == {"folders"}
    assert containers["folders"]["HostConfig"]["NetworkMode"] == "none"
    assert not containers["folders"]["State"]["Running"]
    assert [each["HostIp"] for each in containers["coordinator"]["NetworkSettings"]["Ports"]["8080/tcp"]] == [
        "127.0.0.1"
    ]
    script = """
        stat -c %u /proc/[0-9]*/task | sort -u
        find / /keys /problem/demo/start/* -xdev -name 'vehicles-*.csv' -o -name secret.key 2>/dev/null | sort -u
        ls /results
        stat -c %a /keys/secret.key
        cut -d '"' -f 6 /keys/secret.key
    """
    for name, data in (("agent-2", ["/problem/demo/start/vehicles-2.csv"]), ("coordinator", [])):
        seen = run("docker", "exec", containers[name]["Id"], "sh", "-c", script).split()
        assert seen == ["10001", "/keys/secret.key", *data, name, "600", name]


def planned(port):
    """The car parks in the plan on the page, and its cost."""
    answer = page(port)["answer"] or {"status": "none"}
    if answer["status"] != "converged":
        return [], None
    cost = next(value for name, value, unit in answer["quantities"] if name.startswith("cost") and unit == "EUR")
    return [each["name"] for each in answer["charts"][0]["series"] if each["style"] == "bars"], float(cost)


def cheapest(results, absent):
    """For the readings that the processes hold."""

    def held(owner, name):
        return json.loads((results / owner / ".readings.json").read_text())["readings"][name]["value"]

    parks = [held(owner, f"{agent}/vehicles") for agent, owner in enumerate(NODES)]
    return pytest.approx(cheapest_charging(held("coordinator", "slots"), parks, absent), rel=1e-3)


def test_the_demo_from_a_fresh_clone(base, images, clone):
    run("chown", "-R", f"{HOST_USER}:{HOST_USER}", clone)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = ["docker-compose"] if works("docker-compose", "version") else ["docker", "compose"]
    with project(command, clone, PROXMESH_BASE_IMAGE=base, PROXMESH_PORT=str(port)) as compose:
        compose("up", "--detach")
        containers = compose.containers()
        until(lambda: len({each["objective"] for each in page(port)["solves"]}) >= 3, "the site to change")
        check_isolation(containers)

        serving = ["coordinator", *NODES]
        until(lambda: {compose.containers()[name]["State"]["Health"]["Status"] for name in serving} == {"healthy"})

        # With the site held still, the plans can be checked against its readings.
        compose("pause", "site")
        until(lambda: planned(port) == (CAR_PARKS, cheapest(clone / "results", [])), "the plan for all")
        assert all(json.loads((clone / "results" / name / "plan.json").read_text())["usable"] for name in NODES)
        assert {each["status"] for each in page(port)["solves"]} == {"converged"}
        compose("stop", "agent-3")
        short = CAR_PARKS[:3] + CAR_PARKS[4:], cheapest(clone / "results", [3])
        until(lambda: planned(port) == short, "the plan without agent 3")
        assert "agent 3 (Hospital)" in page(port)["answer"]["note"]
        compose("unpause", "site")
        compose("start", "agent-3")
        until(lambda: planned(port)[0] == CAR_PARKS, "agent 3 to be back")
        assert "congestion_price" not in compose("logs", "--no-color")

        # Each ends by itself on SIGTERM, or it would be killed (137). The second `up` plans again.
        compose("stop", "--timeout", "60")
        assert 137 not in exit_statuses(containers, ["site", "coordinator", *NODES])
        compose("up", "--detach")
        until(lambda: planned(port)[0] == CAR_PARKS, "a plan after the second start")
        assert "kept the keys" in compose("logs", "--no-color", "keys")
        compose("stop", "--timeout", "60")

        as_user = {"cwd": clone, "user": HOST_USER, "group": HOST_USER, "extra_groups": []}
        assert ",converged," in run("cat", "results/coordinator/solves.csv", **as_user)
        assert run("sh", "-c", "cat results/agent-*/decisions/*.csv", **as_user).count("vehicle,slot,kw") == 6
        run("rm", "-r", "results", **as_user)


def test_compose_v2_accepts_the_demo(v2):
    services = json.loads(run(*v2, "config", "--format", "json", cwd=ROOT))["services"]
    assert sorted(services) == sorted([*NODES, "coordinator", "folders", "keys", "site"])


def lend_images(images, compose, nodes):
    """Building again would take a minute. Other tests show that a generated folder's images are the same."""
    for service in ("folders", "keys", "coordinator", *nodes):
        run("docker", "tag", images.get(service, images["node"]), f"{compose.name}-{service}")


def test_two_deployments_stay_apart_and_one_is_written_again_for_more_agents(v2, images, tmp_path):
    def write(site, agents):
        out = tmp_path / site / "compose"
        shutil.rmtree(out / "image", ignore_errors=True)
        (out / "docker-compose.yml").unlink(missing_ok=True)
        out.parent.mkdir(exist_ok=True)
        (out.parent / "problem.toml").write_text(f'[network]\nagents = {agents}\n[model]\nname = "wireless"\n')
        done = proxmesh("deploy", "compose", "problem.toml", "--watch", cwd=out.parent)
        assert done.returncode == 0, done.stderr
        return out

    def solve(compose, out, agents):
        def solved():
            path = out / "results/coordinator/result.json"
            result = json.loads(path.read_text()) if path.exists() else {}
            return result.get("status") == "converged" and len(result["agents"]) == agents

        lend_images(images, compose, NODES[:agents])
        compose("up", "--detach", "--remove-orphans")
        until(solved, f"the answer of {agents} agents")

    def running(compose):
        return {each["Id"] for each in compose.containers().values() if each["State"]["Running"]}

    north, south = write("north", 2), write("south", 2)
    with project(v2, north) as first, project(v2, south) as second:
        solve(first, north, 2)
        before = running(first)
        solve(second, south, 2)
        solve(second, write("south", 3), 3)
        assert (running(first), len(before), len(running(second) - before)) == (before, 3, 4)
        volumes = [{m.get("Name") for m in each.containers()["keys"]["Mounts"]} for each in (first, second)]
        assert not volumes[0] & volumes[1]


def test_a_generated_file_runs_twice_under_compose_v2(v2, images, tmp_path):
    out = tmp_path / "out $dir"
    done = proxmesh("deploy", "compose", awkward.write_problem(tmp_path), *awkward.INCLUDE, "--out", out)
    assert done.returncode == 0, done.stderr
    nodes = NODES[: awkward.AGENTS]
    with project(v2, out) as compose:
        lend_images(images, compose, nodes)
        for _ in range(2):
            assert "converged after" in compose("up", "--no-color")
            containers = compose.containers()
            assert {each["State"]["ExitCode"] for each in containers.values()} == {0}
            result = out / "results/coordinator/result.json"
            np.testing.assert_allclose(json.loads(result.read_text())["solution"], awkward.ANSWER, rtol=1e-5)
            result.unlink()
    for agent, name in enumerate(nodes):
        mounted = [
            each["Destination"] for each in containers[name]["Mounts"] if each["Type"] == "bind" and not each["RW"]
        ]
        assert sorted(map(os.path.basename, mounted)) == awkward.share(agent)

"""No cluster is at hand. The manifests are held to the schema, and a stand-in for the kubelet runs their pods."""

import base64
import json
import re
import shlex
import shutil

import kubernetes_validate
import numpy as np
import pytest
import yaml

from proxmesh.errors import InputError
from tests.deploy import awkward
from tests.deploy.test_files import deploy
from tests.models import cases
from tests.network.hosts import Network, require_namespaces
from tests.runtime.cluster import until


def manifests(out):
    found = [each for path in out.glob("*.yaml") for each in yaml.safe_load_all(path.read_text())]
    return {each["metadata"]["name"]: each for each in found}


def lay_out_pod(objects, job, index, root, claim):
    """Put the container's mounts under `root`. Returns its arguments, which point there."""

    def expand(text):
        return re.sub(r"\$\$|\$\((\w+)\)", lambda found: variables[found[1]] if found[1] else "$", text)

    pod = job["spec"]["template"]["spec"]
    [container] = pod["containers"]
    variables = {each["name"]: str(index) for each in container["env"] if "-index" in str(each)}
    volumes = {}
    for volume in pod["volumes"]:
        folder = volumes[volume["name"]] = (
            claim if "persistentVolumeClaim" in volume else root / "volumes" / volume["name"]
        )
        for item in volume.get("secret", {}).get("items", []):
            (folder / item["path"]).parent.mkdir(parents=True, exist_ok=True)
            (folder / item["path"]).write_bytes(
                base64.b64decode(objects[volume["secret"]["secretName"]]["data"][item["key"]])
            )
    for mount in container["volumeMounts"]:
        source = volumes[mount["name"]] / expand(mount.get("subPathExpr", ""))
        if volumes[mount["name"]] == claim:
            # What the kubelet makes is root's, and a claim need not honour fsGroup.
            assert source.stat().st_mode & 0o7 == (0o5 if mount.get("readOnly") else 0o7)
        source.mkdir(parents=True, exist_ok=True)
        (root / mount["mountPath"][1:]).symlink_to(source)
    return [expand(word).removeprefix("/") for word in container["args"]], variables


def start_pods(network, objects, claim):
    """Each pod's host and process, the coordinator's first."""
    counts = {"Job": "completions", "StatefulSet": "replicas"}
    workloads = [each for each in objects.values() if each["kind"] in counts]
    pods = [(job, index) for job in workloads for index in range(job["spec"][counts[job["kind"]]])]
    names = [f"{job['metadata']['name']}-{index}.{job['spec']['template']['spec']['subdomain']}" for job, index in pods]
    started = []
    for number, (job, index) in enumerate(pods):
        host = network.attach(f"pod{number}", f"10.77.0.{number + 1}/24")
        (host.home / "hosts").write_text("".join(f"10.77.0.{at} {name}\n" for at, name in enumerate(names, 1)))
        arguments, variables = lay_out_pod(objects, job, index, host.home, claim)
        command = ["env", *map("=".join, variables.items()), "proxmesh", *arguments]
        started.append((host, host.start(shlex.join(command))))
    return started


@pytest.mark.parametrize("version", ["1.29", kubernetes_validate.utils.latest_version()])
@pytest.mark.parametrize("claim", [[], ["--claim", "shared.data"]])
def test_the_manifests_follow_the_schema(claim, version, tmp_path):
    deploy(
        "kubernetes", awkward.write_problem(tmp_path), "--out", tmp_path / "out", "--registry", "host:5000/lab", *claim
    )
    objects = manifests(tmp_path / "out")
    for each in objects.values():
        kubernetes_validate.validate(each, version, strict=True)
    nodes, service = objects["proxmesh-study-node"]["spec"], objects["proxmesh-study"]["spec"]
    assert (nodes["completionMode"], nodes["completions"], nodes["parallelism"]) == ("Indexed", 2, 2)
    [container] = nodes["template"]["spec"]["containers"]
    assert re.fullmatch(r"host:5000/lab/proxmesh-study-node:[\d.]+-[0-9a-f]{12}", container["image"])
    assert container["imagePullPolicy"] == "IfNotPresent"
    assert service["clusterIP"] == "None"
    assert service["selector"].items() <= nodes["template"]["metadata"]["labels"].items()
    assert (tmp_path / "out/secrets.yaml").stat().st_mode & 0o777 == 0o600
    nodes["template"]["spec"]["subDomain"] = "a slip"
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(objects["proxmesh-study-node"], version, strict=True)


@pytest.mark.parametrize("claim", [[], ["--claim", "shared"]])
def test_the_pods_solve_the_problem_with_only_their_own_files(claim, tmp_path):
    require_namespaces()
    out = tmp_path / "out"
    deploy("kubernetes", awkward.write_problem(tmp_path / "home"), *awkward.INCLUDE, "--out", out, *claim)
    shutil.rmtree(tmp_path / "home")
    objects = manifests(out)
    with Network(tmp_path / "cluster") as network:
        started = start_pods(network, objects, out / "volume")
        for host, process in started:
            assert process.wait(180) == 0, host.output(process)
    hub, *nodes = (host.home for host, _ in started)
    printed = next(line for line in started[0][0].output(started[0][1]).splitlines() if line.startswith("{"))
    np.testing.assert_allclose(json.loads(printed)["solution"], awkward.ANSWER, rtol=1e-5)
    assert files_in(hub / "problem") == ["$study.toml", "links.csv"]
    for agent, home in enumerate(nodes):
        assert files_in(home / "problem") == awkward.share(agent)
        assert files_in(home / "keys") == ["public.json", "secret.key"]
        assert json.loads((home / "out/result.json").read_text())["agents"][0]["id"] == agent


def test_stateful_sets_solve_again_when_a_file_on_the_claim_changes(tmp_path):
    cases.write_table(tmp_path / "units.csv", {"pmax": [100], "c1": [3]})
    problem, out = cases.write_problem(tmp_path, 1, "dispatch", generators="units.csv", demand=10), tmp_path / "out"
    with pytest.raises(InputError, match="--watch needs --claim"):
        deploy("kubernetes", problem, "--out", out, "--watch")
    deploy("kubernetes", problem, "--out", out, "--watch", "--claim", "shared", "--name", "site")
    objects = manifests(out)
    for each in objects.values():
        kubernetes_validate.validate(each, "1.29", strict=True)
    hub, nodes = (objects[f"site-{role}"]["spec"] for role in ("coordinator", "node"))
    assert hub["selector"] != nodes["selector"] == {"matchLabels": nodes["template"]["metadata"]["labels"]}
    assert (nodes["serviceName"], nodes["template"]["spec"]["restartPolicy"]) == ("site", "Always")
    require_namespaces()
    result = out / "volume/site/results/coordinator/result.json"

    def costs(amount):
        return result.exists() and json.loads(result.read_text())["objective"] == pytest.approx(amount, rel=1e-4)

    with Network(tmp_path / "cluster") as network:
        (hub_host, _), _ = start_pods(network, objects, out / "volume")
        until(lambda: costs(30), "the first solve")
        for number, role in enumerate((hub, nodes), 1):
            [container] = role["template"]["spec"]["containers"]
            probe = container["livenessProbe"]["httpGet"]
            port = next(each["containerPort"] for each in container["ports"] if each.get("name") == probe["port"])
            curl = f"curl -sS --noproxy '*' http://10.77.0.{number}:{port}"
            assert hub_host.start(f"{curl}{probe['path']} --fail").wait(60) == 0
        # From another pod, and with no token, the node neither takes readings nor shows its plan.
        for request in (f"{curl}/inputs/generators -X PUT -d '[]'", f"{curl}/plan"):
            assert (asking := hub_host.start(request)).wait(60) == 0 and "needs a token" in hub_host.output(asking)
        cases.write_table(out / "volume/site/problem/agent-0/units.csv", {"pmax": [100], "c1": [4]})
        until(lambda: costs(40), "the second solve")


def files_in(folder):
    return sorted(path.name for path in folder.resolve().rglob("*") if path.is_file() and path.suffix != ".pyc")


def test_the_tag_changes_with_what_the_image_holds(tmp_path):
    tags = []
    for number, more in enumerate([[], [], ["--pip", "pandas"]]):
        deploy("kubernetes", "market", "--out", tmp_path / str(number), *more)
        tags.append(re.search("image: (.*)", (tmp_path / f"{number}/jobs.yaml").read_text())[1])
    assert tags[0] == tags[1] != tags[2]


def test_data_too_large_for_a_secret_needs_a_claim(tmp_path):
    problem = awkward.write_problem(tmp_path)
    (tmp_path / "scale.txt").write_text("2" + " " * 2**20)
    with pytest.raises(InputError, match="too large for a Kubernetes Secret; .* --claim"):
        deploy("kubernetes", problem, "--out", tmp_path / "out")
    deploy("kubernetes", problem, "--out", tmp_path / "out", "--claim", "shared")
    assert (tmp_path / "out/secrets.yaml").stat().st_size < 5000
    assert (tmp_path / "out/volume").stat().st_mode & 0o777 == 0o700

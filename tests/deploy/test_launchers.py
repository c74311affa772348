"""The commands of docs/deploy.md under a real mpirun, and the systemd units, on a host whose ports are all free."""

import json
import re
import shutil
import subprocess
import sys

import pytest

from proxmesh.cli.serving import exit_status
from proxmesh.deploy.systemd import unit_files
from proxmesh.node.setup import scheduled_agent
from proxmesh.records.result import Result
from tests.deploy.stand_in import run
from tests.network.hosts import Network, require_namespaces
from tests.support import ROOT, proxmesh, require

UNITS = ["coordinator/proxmesh-coordinator.service", "node/proxmesh-node@.service"]


def blocks(heading):
    section = (ROOT / "docs/deploy.md").read_text().partition(f"\n## {heading}")[2].partition("\n## ")[0]
    return re.findall(r"```sh\n(.*?)```", section, re.DOTALL)


@pytest.fixture
def host(tmp_path):
    require_namespaces()
    with Network(tmp_path) as network:
        yield network.attach("login", "10.77.0.1/24")


def check_answer(folder, example):
    result = json.loads((folder / "result.json").read_text())
    assert result["status"] == "converged"
    assert result["objective"] == pytest.approx(json.loads(proxmesh("simulate", example, "--json").stdout)["objective"])


def test_the_pages_commands_with_nodes_numbered_by_mpirun(host):
    require(shutil.which("mpirun"), "needs Open MPI")
    host.run("".join(blocks("Compose for your problem") + blocks("Kubernetes") + blocks("systemd")[1:]))
    assert "--watch" in (host.home / "units/proxmesh-node@.service").read_text()
    assert (host.home / "study/compose/docker-compose.yml").exists()
    assert (host.home / "study/kubernetes/jobs.yaml").exists()
    # The tests are root, on fewer cores than tasks. A Slurm job around mpirun would give every task rank 0.
    settings = "OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMPI_MCA_rmaps_base_oversubscribe=1"
    host.run(f"export {settings} SLURM_PROCID=0\n{blocks('Slurm')[0]}")
    check_answer(host.home / "study/results", "regression")
    for agent in range(5):
        result = json.loads((host.home / f"study/state/{agent}/result.json").read_text())
        assert [each["id"] for each in result["agents"]] == [agent]


@pytest.mark.parametrize("watch", [False, True])
def test_systemd_accepts_the_units(tmp_path, watch):
    require(shutil.which("systemd-analyze"), "needs systemd-analyze")
    for name, text in unit_files(watch).items():
        assert ("--watch" in text) == ("Restart=always" in text) == watch
        path = tmp_path / name.replace("@", "@0-3")
        path.write_text(text.replace("/opt/proxmesh", sys.prefix))
        # An unknown key is only a warning, so the output must be empty too.
        assert run("sh", "-c", 'systemd-analyze verify "$1" 2>&1', "sh", path) == ""


def listed(text, key):
    return [int(code) for line in re.findall(rf"^{key}=(.*)", text, re.MULTILINE) for code in line.split()]


def restarts(text, code):
    """By the rules of systemd.service(5) for Restart=on-failure."""
    assert "\nRestart=on-failure\n" in text
    failure = code not in [0, *listed(text, "SuccessExitStatus")]
    wanted = failure or code in listed(text, "RestartForceExitStatus")
    return wanted and code not in listed(text, "RestartPreventExitStatus")


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("status", ["stalled", "stopped", "converged", "infeasible", "max_rounds", "failed"])
def test_a_unit_starts_again_after_a_stall_and_not_after_a_verdict(unit, status):
    text = (ROOT / unit).read_text()
    code = exit_status(Result(status, "", 1, 1.0), int(re.search(r"--retry-status (\d+)", text)[1]))
    assert restarts(text, code) == (status in ("stalled", "stopped"))
    assert (code in [0, *listed(text, "SuccessExitStatus")]) == (status in ("stalled", "stopped", "converged"))


@pytest.mark.parametrize("fault", ["sys.modules['click'] = None", "import asyncio; asyncio.run = None"])
def test_a_traceback_is_not_taken_for_a_verdict(fault):
    program = f"import sys; {fault}; from proxmesh.cli import main; main()"
    command = [sys.executable, "-c", program, "coordinator", "market", "--bind", "127.0.0.1:0"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, "Traceback" in done.stderr) == (70, True)
    assert all(restarts((ROOT / unit).read_text(), done.returncode) for unit in UNITS)


@pytest.mark.parametrize(
    ("variables", "agent"),
    [
        ("PMI_RANK=0", 3),
        ("PMIX_RANK=0 SLURM_PROCID=0 SLURM_NTASKS=1", 3),
        ("PMI_RANK=0 PMI_SIZE=1 SLURM_PROCID=0", 3),
        ("PMIX_RANK=0 SLURM_STEP_NUM_TASKS=1 SLURM_NTASKS=4", 3),
        ("OMPI_COMM_WORLD_RANK=0 OMPI_COMM_WORLD_SIZE=1 PMIX_RANK=0", 3),
        ("OMPI_COMM_WORLD_RANK=0 OMPI_COMM_WORLD_SIZE=5 SLURM_NTASKS=1", 0),
        ("PMIX_RANK=0 SLURM_NTASKS=5", 0),
        ("PMI_RANK=2", 2),
    ],
)
def test_in_a_slurm_array_a_lone_task_takes_the_arrays_index(variables, agent):
    environment = dict(pair.split("=") for pair in variables.split())
    assert scheduled_agent(5, {**environment, "SLURM_ARRAY_TASK_ID": "3"}) == range(agent, agent + 1)


def test_the_units_command_lines_solve_a_problem(host):
    def rooted(text):
        return re.sub(r"/(etc|var/lib)/proxmesh", r"./\1", text.replace("/opt/proxmesh/bin/", ""))

    settings = [line for line in blocks("systemd")[0].splitlines() if line.startswith("echo")]
    host.run("\n".join(["proxmesh init dispatch etc", "proxmesh keys etc/keys --agents 4", *map(rooted, settings)]))
    (host.home / "hosts").write_text("10.77.0.1 hub\n")
    started = []
    for unit in UNITS:
        text = rooted((ROOT / unit).read_text()).replace("\\\n", "").replace("%i", "0-3")
        variables = re.findall(r"^Environment=(.*)", text, re.MULTILINE)
        for name in re.findall(r"^EnvironmentFile=([^-].*)", text, re.MULTILINE):
            variables += (host.home / name).read_text().splitlines()
        exports = "".join(f"export '{variable}'\n" for variable in variables)
        started.append(host.start(exports + re.search(r"^ExecStart=(.*)", text, re.MULTILINE)[1]))
    for process in started:
        assert process.wait(180) == 0, host.output(process)
    check_answer(host.home / "var/lib/coordinator", "dispatch")

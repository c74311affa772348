"""The tutorial: its notebook in a real kernel, and its last step between three hosts."""

import re

import nbformat
import numpy as np
import pytest

from docs import notebook
from proxmesh.records.solves import read_solves
from tests.network.hosts import Network, require_namespaces
from tests.network.test_guide import on_one_switch
from tests.runtime.conftest import cluster  # noqa: F401
from tests.support import ROOT

PAGE = (ROOT / "docs/tutorial.md").read_text("utf-8")


def test_the_notebook_is_the_page():
    stored = nbformat.read(ROOT / "docs/tutorial.ipynb", as_version=4)
    assert stored.cells == notebook.convert(PAGE).cells, "run `make tutorial`"


def test_the_notebook_runs_and_stays_near_the_central_controller(cluster):  # noqa: F811
    run = cluster(keys=False)
    tutorial = notebook.convert(PAGE.replace("127.0.0.1:7000", str(run.address)))
    assert len(notebook.run(tutorial, run.folder)) == len(notebook.CHART.findall(PAGE))
    printed = "".join(output.get("text", "") for cell in tutorial.cells for output in cell.get("outputs", []))
    distances = re.findall(r"at most (\S+) kW from the central controller", printed)
    assert len(distances) == 2 and max(map(float, distances)) <= 0.1


def test_the_controllers_share_the_feeder_on_three_machines(tmp_path):
    require_namespaces()
    with Network(tmp_path) as network:
        reader, controllers = on_one_switch(network), []
        for host in reader.hosts.values():
            for name, text in re.findall(r"%%writefile (\S+)\n(.*?)```", PAGE, re.DOTALL):
                (host.home / name).write_text(text, "utf-8")
        for machine, script in re.findall(r"```sh\n# on (\w+)\n(.*?)```", PAGE, re.DOTALL):
            for line in script.splitlines():
                if line.startswith("python"):
                    reader.running[-1][1].wait(60)  # The join before it.
                    controllers.append((reader.hosts[machine], reader.hosts[machine].start(f"exec {line} > loads")))
                else:
                    reader.type([(machine, line)])
        for host, process in controllers:
            assert process.wait(180) == 0, host.output(process)
        reader.running[0][1].wait(60)  # The coordinator.
        loads = np.array([np.loadtxt(host.home / "loads") for host, _ in controllers])
    assert loads.shape == (3, 24) and loads.sum(axis=0).max() == pytest.approx(7.5, abs=1e-3)
    assert loads[0, 0] > 3, "the coldest house should get more than its third"
    assert len(read_solves(tmp_path / "hub/results")) == 25

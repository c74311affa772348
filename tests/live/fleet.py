"""Processes under `--watch`, as another program sees them: by HTTP, and by their plan.json."""

import http.client
import json
import re
import shutil
import subprocess
from contextlib import closing, suppress

import numpy as np
from click.testing import CliRunner

from proxmesh.cli import status
from tests.runtime.cluster import Cluster, until
from tests.support import require

HOUSE = """
import cvxpy as cp
import proxmesh as pm

def build(agent, agents):
    load, wish = cp.Variable(name="load"), cp.Parameter(name="wish", value=1.0, nonneg=True)
    least, limit = cp.Parameter(name="least", value=0.0), cp.Parameter(name="limit", value=6.0)
    problem = cp.Problem(cp.Minimize((load - wish) ** 2), [load >= least])
    return pm.from_cvxpy(problem, coupling={"feeder": load <= limit / agents})
"""
"""Where the limit binds, each gets its wish less an equal part of the excess, and the price is twice that part."""

MEAN = """
import numpy as np
import proxmesh as pm

def build(agent, agents, data):
    with open(data) as file:
        return pm.Named(pm.Quadratic(np.ones(1), -np.array([float(file.read())])), ["mean"])
"""


class Fleet(Cluster):
    def __init__(self, folder, model=HOUSE, agents=2, solver="", keys=False):
        super().__init__(folder, agents, keys=keys, slow=False)
        self._model = 'name = "model.py:build"\n' + 'data = "data-{agent}.txt"\n' * (model is MEAN)
        if model.startswith("name"):
            self._model = model
        else:
            self.write("model.py", model)
        for agent in range(agents + 1) if model is MEAN else ():
            self.write(f"data-{agent}.txt", "10\n")
        self.edit(agents, solver)

    def edit(self, agents, solver=""):
        self.write("problem.toml", f"[network]\nagents = {agents}\n[solver]\n{solver}\n[model]\n{self._model}")

    def write(self, name, text):
        (self.folder / "new").write_text(text)
        (self.folder / "new").replace(self.folder / name)

    def site(self, agent, *options):
        return self.node(agent, "--watch", "--http", 0, *options)

    def up(self, *options, hub=()):
        self.coordinator("--watch", "--dashboard", 0, *hub)
        for agent in range(self.agents):
            self.site(agent, *options)
        for agent in range(self.agents):
            self.planned(agent)
        return self

    def ask(self, name, path, body=None, headers=None, server="serving HTTP on"):
        """With a body it is a PUT. Gives the status and the text."""
        port = until(lambda: re.search(rf"{server} http://.*:(\d+)/", self.said(name)), "the port")[1]
        with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
            connection.request("GET" if body is None else "PUT", path, body, headers or {})
            response = connection.getresponse()
            return response.status, response.read().decode()

    def put(self, name, **readings):
        code, text = self.ask(name, "/inputs", json.dumps(readings))
        assert code == 200, text

    def page(self, path):
        return self.ask("coordinator", path, server="live page:")[1]

    def plan(self, name):
        with suppress(FileNotFoundError):
            return json.loads((self.out(name) / "plan.json").read_text())

    def planned(self, name, holds=lambda plan: True, **values):
        """Wait for a plan with these values, of which this holds."""

        def found():
            plan = self.plan(name)
            near = plan and all(np.allclose(plan["values"].get(key, np.nan), values[key], atol=1e-3) for key in values)
            return near and holds(plan) and plan

        try:
            return until(found, seconds=60)
        except AssertionError:
            raise AssertionError(f"no plan with {values}; it is {self.plan(name)}") from None

    def check(self):
        """`proxmesh status --check`."""
        return CliRunner().invoke(status.command, ["--coordinator", str(self.address), "--check"])


def samples(text):
    """The metrics in a text, which promtool must find faultless."""
    require(shutil.which("promtool"), "needs promtool, from Debian's prometheus")
    checked = subprocess.run(["promtool", "check", "metrics"], input=text, capture_output=True, text=True, check=False)
    assert checked.returncode == 0, checked.stdout + checked.stderr
    found = dict(line.rsplit(" ", 1) for line in text.splitlines() if not line.startswith("#"))
    assert all(name.startswith("proxmesh_") for name in found)
    return {name.removeprefix("proxmesh_"): float(value) for name, value in found.items()}

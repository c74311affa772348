"""What docs/recipes.md has that runs without the programs that it is for."""

import json
import re
import shutil
import subprocess

import pytest

from tests.support import ROOT, require

PAGE = (ROOT / "docs/recipes.md").read_text()


def block(language):
    return re.search(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)[1]


def test_node_red_s_function_follows_a_plan_until_it_expires(fleet):
    require(shutil.which("node"), "needs Node.js")
    run = fleet(block("python"), agents=1)
    run.run("--watch", "--http", 0)
    run.put("run", wish=8)
    plan = run.planned("run", load=6)
    changes = {}, {"usable": False}, {"valid_until": 0}
    valid, *invalid = ({"topic": "site/plan", "payload": plan | change} for change in changes)
    tick = {"payload": 1}
    script = f"""
        const context = new Map(), work = (msg) => {{ {block("js")} }};
        console.log(JSON.stringify({json.dumps([tick, valid, tick, *invalid])}.map((msg) => work(msg).payload)));
    """
    printed = subprocess.run(["node", "-e", script], capture_output=True, text=True, check=True).stdout
    assert json.loads(printed) == pytest.approx([0, 6, 6, 0, 0], abs=1e-3)

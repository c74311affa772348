"""docs/pilot.md, typed into one shell."""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from proxmesh.records.solves import read_solves
from tests.runtime.cluster import until
from tests.support import ROOT, require

STEPS = re.findall(r"```sh\n(.*?)```(?:\n\n```text\n(.*?)\n```)?", (ROOT / "docs/pilot.md").read_text(), re.DOTALL)
"""Commands, and for those that only look, what they print sooner or later."""


def test_the_guide_from_start_to_end(fleet, broker):
    require(shutil.which("promtool"), "needs promtool, from Debian's prometheus")
    broker.start()
    run = fleet()
    home, ports = run.folder / "pilot", {"1883": broker.port, "7000": run.address.port, "8080": 0}
    home.mkdir()
    path = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "PYTHONPATH": str(ROOT)}
    streams = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}

    def printed(commands):
        shell.stdin.write(re.sub("|".join(ports), lambda port: str(ports[port[0]]), commands) + "echo; echo done.\n")
        shell.stdin.flush()
        print(text := "".join(iter(shell.stdout.readline, "done.\n")))
        return text

    with subprocess.Popen(["bash"], cwd=home, env=os.environ | path, start_new_session=True, **streams) as shell:
        try:
            for commands, expected in STEPS:
                if expected:
                    until(lambda: expected in printed(commands), expected)  # noqa: B023
                else:
                    assert not re.search("error|not found", printed(commands))
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
            logs = "".join(f"--- {log}\n{log.read_text()}" for log in home.glob("*/log"))
            print(logs)
    assert "Traceback" not in logs and "warning" not in logs
    numbers = [row["sequence"] for row in read_solves(home / "hub/results")]
    assert numbers[0] == 1 and numbers == sorted(set(numbers))
    subprocess.run(["promtool", "check", "rules", home / "alerts.yml"], check=True)

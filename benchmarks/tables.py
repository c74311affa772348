"""The manual's tables of measured figures, and how new rows get into them."""

import os
import platform
import re
import subprocess
import time
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import zmq

ROOT = Path(__file__).parents[1]
Cells = Sequence[str]

_LOAD_SAMPLES, _LOAD_PAUSE = 20, 0.02


class Table(NamedTuple):
    page: str
    columns: Cells
    """They tell it from the page's other tables."""

    @property
    def header(self) -> str:
        return f"{markdown(self.columns)}\n{'|---' * len(self.columns)}|\n"

    def write(self, docs: Path, rows: Sequence[Cells], name: str | None = None) -> None:
        """Put these in place of the rows that begin with `name`, or of all."""
        path = docs / self.page
        before, header, after = path.read_text(encoding="utf-8").partition(self.header)
        if not header:
            raise LookupError(f"{path} has no table that begins\n{self.header}")
        old = list(takewhile(lambda line: line.startswith("|"), after.splitlines(keepends=True)))
        replaced = [name is None or line.startswith(f"| {name} |") for line in old]
        place = replaced.index(True) if any(replaced) else len(old)
        lines = [line for line, gone in zip(old, replaced, strict=True) if not gone]
        lines[place:place] = [f"{markdown(row)}\n" for row in rows]
        path.write_text("".join([before, header, *lines, after.removeprefix("".join(old))]), encoding="utf-8")


RESULTS = Table("performance.md", ("Name", "Measure", "proxmesh", "Compared with", "Ratio"))
CONDITIONS = Table("performance.md", ("Name", "Commit", "Load", "Repeats", "Seconds", "Machine"))


def markdown(cells: Cells) -> str:
    return f"| {' | '.join(cells)} |"


def commit() -> str:
    try:
        return subprocess.check_output(["git", "-C", ROOT, "rev-parse", "--short", "HEAD"], text=True).strip()
    except (OSError, subprocess.CalledProcessError):
        return "–"


def machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    processor = re.sub(r"\(R\)|\(TM\)| Processor| CPU| @", "", model[1]) if model else platform.machine()
    versions = f"Python {platform.python_version()}, NumPy {np.__version__}, pyzmq {zmq.__version__}"
    return f"{len(os.sched_getaffinity(0))} × {processor}; {versions}"


def load() -> float:
    """The other threads that want a processor now. The system's own average would still hold the last measure."""
    running = 0
    for _ in range(_LOAD_SAMPLES):
        time.sleep(_LOAD_PAUSE)
        running += int(Path("/proc/loadavg").read_text().split()[3].partition("/")[0]) - 1
    return max(running, 0) / _LOAD_SAMPLES

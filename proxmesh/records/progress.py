"""Progress on stderr: one live line on a terminal, and a plain line now and then in a log."""

import os
import sys
import time
from contextlib import suppress

from proxmesh.records.logs import dated
from proxmesh.records.recorder import Recorder
from proxmesh.records.result import Result
from proxmesh.records.text import counted, duration, number, printable

_LIVE_SECONDS = 0.2
_FIRST_PLAIN_SECONDS = 2.0
_LONGEST_PLAIN_SECONDS = 30.0


class Progress:
    """`show` is cheap when nothing is due, so call it as often as is convenient. `logged` lines are dated."""

    def __init__(self, recorder: Recorder, logged: bool = False) -> None:
        self._recorder, self._dated = recorder, dated if logged else str
        terminal = sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._live = terminal or type(sys.stderr).__module__.startswith("ipykernel")  # A notebook rewrites lines too.
        self._started = self._printed_at = self._look_at = time.monotonic()
        self._missing = ""
        self._width = 0
        self._closed = False

    def show(self) -> None:
        now = time.monotonic()
        if now < self._look_at or self._closed:
            return
        self._look_at = now + _LIVE_SECONDS
        self._recorder.tick()
        missing = self._recorder.roster.missing()
        if self._live:
            line = self._line(missing)[: _columns() - 1]
            _write(f"\r{line:<{self._width}}")
            self._width = len(line)
            return
        # A log gets rarer lines as the run gets longer, but hears soon when somebody goes or comes back.
        usual = min(max(_FIRST_PLAIN_SECONDS, (now - self._started) / 5), _LONGEST_PLAIN_SECONDS)
        if now - self._printed_at >= (usual if missing == self._missing else _FIRST_PLAIN_SECONDS):
            self._printed_at, self._missing = now, missing
            _write(self._dated(self._line(missing)) + "\n")

    def say(self, line: str) -> None:
        """Print a line that stays."""
        self.erase()
        _write("\n".join(self._dated(printable(each)) for each in line.splitlines()) + "\n")

    def conclude(self, result: Result) -> None:
        objective = "" if result.objective is None else f", objective {number(result.objective)}"
        self.say(f"{result.status} after {counted(result.rounds, 'round')} and {duration(result.seconds)}{objective}")

    def close(self) -> None:
        self.erase()
        self._closed = True

    def _line(self, missing: str) -> str:
        recorder = self._recorder
        if not recorder.roster.round:
            return f"{missing or 'starting'} ({duration(time.monotonic() - self._started)})"
        parts = [f"round {recorder.roster.round:,}", duration(recorder.seconds)]
        if missing:
            return "  ".join([*parts, missing])
        latest = recorder.latest()
        shown = ("spread", "imbalance") if "spread" in latest else ("disagreement", "step")
        parts += [f"{name} {latest[name]:.1e}" for name in shown if name in latest]
        if "objective" in latest:
            parts.append(f"objective {number(latest['objective'])}")
        return "  ".join(parts)

    def erase(self) -> None:
        if self._width:
            _write(f"\r{' ' * self._width}\r")
            self._width = 0


def _columns() -> int:
    try:
        return os.get_terminal_size(sys.stderr.fileno()).columns or 80
    except (OSError, ValueError):
        return 80


def _write(text: str) -> None:
    # A closed pipe or terminal is no reason to lose a run.
    with suppress(OSError, ValueError):
        print(text, end="", file=sys.stderr, flush=True)

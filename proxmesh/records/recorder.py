"""Collects a run's logs and its nodes' news, for the `--out` folder, the progress line and the live page."""

import json
import logging
import os
import time
import weakref
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from proxmesh import __version__
from proxmesh.errors import InputError
from proxmesh.files.atomic import write_atomic
from proxmesh.method.reports import Log
from proxmesh.method.settings import Settings
from proxmesh.method.status import Status
from proxmesh.operators.penalty import Array
from proxmesh.records import folder
from proxmesh.records.log_writer import LogWriter
from proxmesh.records.result import Result
from proxmesh.records.roster import NodeStatus, Roster
from proxmesh.records.schemas import AnswerView, CurveView, NetworkRecord, RunRecord, RunView, ValuesView
from proxmesh.records.solves import SolveHistory, remove_solves
from proxmesh.records.summary import worth_showing
from proxmesh.records.text import coordinate_names, json_numbers, printable

if TYPE_CHECKING:
    from proxmesh.topology.network import Network

__all__ = ["NodeStatus", "Recorder"]

RESIDUALS = ("disagreement", "step", "spread", "imbalance")
MOST_ANSWERS = 200
MOST_SOLVES = 120
_FLUSH_SECONDS = 0.25
_FLUSH_NUMBERS = 200_000
_DESCRIBE_SECONDS = 2.0
_DESCRIBE_SHARE = 0.02
"""The most of the time that rewriting run.json may take, with a slow disk or a large graph."""


class Recorder:
    """Construction only checks `out`. An unfinished run's files go at the first `add`, `note` or `tick`, so a run that
    is refused before it starts loses nothing; a finished run's stay until this one has finished. With `resume`, the
    logs of the same network and title are continued."""

    def __init__(
        self,
        out: Path | None,
        network: "Network",
        settings: Settings,
        title: str,
        resume: bool = False,
        solves: SolveHistory | None = None,
    ) -> None:
        self.network = network
        self.settings = settings
        self.title = title
        self.roster = Roster(network.agents, network.labels)
        self.result: Result | None = None
        self.answer: Result | None = None
        """The latest result that has decisions to act on. It stays while the next solve runs or fails."""
        self.solves, self.sequence = solves or SolveHistory(), 0
        """A standing network's solves, and the one that is being recorded."""
        self.finished = False
        self._out = out
        self._resumed = self._begun = False
        self._first_round_at: float | None = None
        self._describe_at = self._earlier_seconds = 0.0
        self._flush_at = 0.0 if out else time.monotonic() + _FLUSH_SECONDS
        self._warnings: set[str] = set()
        if out is not None:
            folder.check_folder(out)
            self._unlock = weakref.finalize(self, os.close, folder.lock_folder(out))
        self._work = out and folder.working_folder(out)
        self._log_writer = LogWriter(self._work, network)
        if self._work is not None and resume:
            with folder.writing(self._work):
                self._resume(self._work)

    def add(self, log: Log) -> None:
        if self.result is None:
            if self._first_round_at is None and len(log.rounds):
                self._first_round_at = time.monotonic()
            self._log_writer.add(log)
            self.roster.add(log)
            self.tick()

    def add_last(self, log: Callable[[], Log]) -> None:
        """For a solve that nobody watches. Without `out` its log is made only if it is read, as most never are."""
        if self._out is None:
            self._log_writer.last = log
        else:
            self.add(log())

    def note(self, status: NodeStatus) -> None:
        if not self.finished:
            self.roster.note(status)
            self.tick()

    def tick(self) -> None:
        """Bring the files up to date, if that is due."""
        if self.result is None and (time.monotonic() >= self._flush_at or self._log_writer.queued > _FLUSH_NUMBERS):
            self._flush()

    def widen(self, network: "Network") -> None:
        """An agent has come whose names were not known. The logs go on."""
        self.network = self._log_writer.network = network

    def begin_solve(self, sequence: int) -> None:
        """Turn to a standing network's next solve. Its logs take the place of the last one's when it is stored."""
        self.sequence, self.result, self._first_round_at = sequence, None, None
        self._resumed = self._begun = False
        self._earlier_seconds, self._describe_at = 0.0, time.monotonic() + _DESCRIBE_SECONDS
        self._flush_at = time.monotonic() + _FLUSH_SECONDS
        self._work = self._out and folder.working_folder(self._out)
        self._log_writer = LogWriter(self._work, self.network)
        self.roster.begin_solve()

    def finish(self, result: Result) -> Result:
        """Store the run's last result, and let go of the folder."""
        together, self.finished = result.status in (Status.CONVERGED, Status.INACCURATE, Status.MAX_ROUNDS), True
        self.roster.finish([agent.id for agent in result.agents], result.rounds if together else None)
        result = self.store(result)
        if self._out is not None and result.folder == self._out and not self.solves.rows:
            remove_solves(self._out)
        self.close()
        return result

    def store(self, result: Result) -> Result:
        """Store the rest of a solve, and give the result back with its history."""
        self.result = result = replace(result, _logs=partial(self._log_writer.tables, result.rounds))
        if result.status in (Status.CONVERGED, Status.INACCURATE, Status.MAX_ROUNDS, Status.TIME_LIMIT):
            self.answer = result
        self._describe_at = float("inf")  # The last run.json is stored with the result.
        if self._out is not None:  # Otherwise the logs wait until they are read, as most of a control loop's never are.
            log_error = self._flush()
            result.try_save(self._out, self._description())
            result.save_error = result.save_error or log_error
            if result.folder is not None:
                self._log_writer.moved_to(result.folder)
        return result

    def close(self) -> None:
        """Let go of the folder, as `finish` does, so that another recorder can take it."""
        if self._out is not None:
            self._unlock()

    @property
    def seconds(self) -> float:
        if self.result is not None:
            return self.result.seconds
        return self._earlier_seconds + (0 if self._first_round_at is None else time.monotonic() - self._first_round_at)

    def latest(self) -> dict[str, float]:
        """The newest value in each column of the history that has one."""
        return _latest(self._log_writer.curves())

    def view(self, coordinate: int | None = None) -> RunView:
        """The run so far as data for JSON, of bounded size, with the agents' values of one coordinate of z."""
        if self._out is None:  # Such logs wait for a viewer, so that a short solve does not pay for them.
            self._flush()
        self.tick()
        result, curves, missing = self.result, self._log_writer.curves(), self.roster.missing()
        return {
            "format": folder.FORMAT,
            "title": printable(self.title, 200),
            "agents": self.network.agents,
            "status": result.status if result else "waiting" if missing else "running",
            "message": printable(result.message) if result else missing or self.roster.losses(),
            "round": result.rounds if result else self.roster.round,
            "seconds": json_numbers(self.seconds),
            "tolerance": self.settings.tolerance,
            "latest": _latest(curves),
            **self.roster.view(),
            "residuals": {name: _points(curves[name]) for name in RESIDUALS},
            "gaps": list(self._log_writer.history_curves.gaps),
            "values": self._values(coordinate),
            "result": _answer(result) if result else None,
            "solves": self.solves.latest(MOST_SOLVES),
        }

    def _values(self, coordinate: int | None) -> ValuesView:
        values = self._log_writer.value_curves
        if coordinate is None or not 0 <= coordinate < values.size:
            coordinate = next(iter(values.by_size()), None)
        curves = {} if coordinate is None else values.curves(coordinate)
        return {
            "names": [printable(name, 80) for name in values.names(self._log_writer.names)],
            "coordinate": coordinate,
            "curves": [{"agent": agent, **_points(points)} for agent, points in curves.items()],
        }

    def _resume(self, out: Path) -> None:
        if not (out / folder.RUN).exists():
            return
        try:
            earlier = cast(RunRecord, folder.read_json(out / folder.RUN))
            graph = earlier["network"]["agents"], earlier["network"]["edges"]
            if earlier["title"] != self.title or graph != (self.network.agents, self.network.edges.tolist()):
                return
            self._log_writer.history.drop_torn_line()
            self._log_writer.values.drop_torn_line()
            self._log_writer.read()
            self.roster.restore(earlier)
            self._earlier_seconds = float(earlier["seconds"])
        except folder.NewerFormatError:
            raise
        except (LookupError, TypeError, ValueError) as error:
            # A coordinator that refused to come back over a damaged log would cost the rest of the log too.
            self._warn_once(f"the log in {out} starts afresh, as the earlier one is damaged: {error}")
            self._log_writer = LogWriter(out, self.network)
        else:
            self._resumed = True

    def _flush(self) -> str:
        """Returns what went wrong, if anything."""
        trouble = ""
        try:
            if self._out and self._work and not self._begun:
                folder.clear_unfinished(self._out, keep_logs=self._resumed)
                self._work.mkdir(exist_ok=True)
                self._begun = True
            self._log_writer.flush(self.result.rounds if self.result else None)
            if self._work is not None and (started := time.monotonic()) >= self._describe_at:
                write_atomic(self._work / folder.RUN, self._description())
                cost = time.monotonic() - started
                self._describe_at = time.monotonic() + min(max(_DESCRIBE_SECONDS, cost / _DESCRIBE_SHARE), 60.0)
            self.solves.flush()
        except (OSError, InputError) as error:
            # A full disk must not cost the answer.
            trouble = f"the log in {self._out} is incomplete: {getattr(error, 'strerror', error)}"
            self._warn_once(trouble)
        self._flush_at = time.monotonic() + _FLUSH_SECONDS
        return trouble

    def _warn_once(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings.add(text)
            logging.getLogger("proxmesh").warning("warning: %s", text)

    def _description(self) -> str:
        """The text of run.json."""
        content: RunRecord = {
            "format": folder.FORMAT,
            "program": "proxmesh",
            "version": __version__,
            "title": self.title,
            "status": self.result.status if self.result else None,
            "rounds": self.result.rounds if self.result else self.roster.round,
            "seconds": json_numbers(self.seconds),
            "names": self._log_writer.names,
            "settings": asdict(self.settings),
            "network": self._topology(),
            **self.roster.to_dict(),
        }
        if (agent_names := self._log_writer.agent_names()) is not None:
            content["agent_names"] = agent_names
        return json.dumps(content, default=float) + "\n"

    def _topology(self) -> NetworkRecord:
        network = self.network
        return {
            "agents": network.agents,
            "labels": network.labels,
            "radius": int(network.radius),
            "spectral_gap": network.spectral_gap,
            "edges": network.edges.tolist(),
        }


def _latest(curves: dict[str, Array]) -> dict[str, float]:
    return {name: float(points[-1, 1]) for name, points in curves.items() if len(points)}


def _points(points: Array) -> CurveView:
    return {"round": points[:, 0].astype(np.int64).tolist(), "value": points[:, 1].tolist()}


def _answer(result: Result) -> AnswerView:
    solution = result.solution if result.solution is not None and worth_showing(result) else np.empty(0)
    shown = solution[:MOST_ANSWERS]
    return {
        "objective": json_numbers(result.objective),
        "size": len(solution),
        "names": [printable(name, 80) for name in coordinate_names(result.names, len(shown))],
        "solution": json_numbers(shown),
    }

"""The history and the agents' values: merged, stored, and thinned for plots."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from proxmesh.method.reports import Log
from proxmesh.operators.penalty import Array
from proxmesh.records.folder import HISTORY, VALUES
from proxmesh.records.log_table import HISTORY_COLUMNS, HISTORY_FORMATS, LogTable
from proxmesh.records.merger import Merger, with_lost_rounds
from proxmesh.records.plot_series import HistoryCurves, ValueCurves
from proxmesh.records.text import coordinate_names

if TYPE_CHECKING:
    from proxmesh.topology.network import Network


class LogWriter:
    """`add` only queues; `flush` does the work, on many logs at once."""

    def __init__(self, out: Path | None, network: "Network") -> None:
        agents, radius = network.agents, network.radius
        self.network = network
        self._own_names = self._names_of if network.routing else None
        self.history = LogTable(out and out / HISTORY)
        self.values = LogTable(out and out / VALUES)
        self.history_curves = HistoryCurves()
        self._value_curves = ValueCurves(agents, self._own_names)
        self._unplotted: Array | None = None
        self.names: list[str] = []
        self.queued = 0
        """How many numbers have come since the last flush."""
        # A check reaches the log once its sum has climbed the tree and come back; this is a generous bound on that.
        self._merger = Merger(agents, check_delay=4 * radius + 32)
        self._queue: list[Array] = []
        self.last: Callable[[], Log] | None = None
        """Gives a log that is to be added when the tables are read."""
        self._width = self._stored = 0
        self._last_value = np.full(agents, -1.0)

    @property
    def value_curves(self) -> ValueCurves:
        """The latest flush is thinned only now, as nobody plots most solves of a control loop."""
        self._plot(later=None)
        return self._value_curves

    def _plot(self, later: Array | None) -> None:
        rows, self._unplotted = self._unplotted, later
        if rows is not None:
            self._value_curves.add(rows)

    def read(self) -> None:
        """Take in what the files hold already, so as to go on from there."""
        for rows in self.history.chunks():
            self.history_curves.add(rows)
            self._stored = int(rows[-1, 0])
        self._merger.skip_to(self._stored)
        for rows in self.values.chunks():
            self._width = rows.shape[1]
            self.value_curves.add(self._unseen(rows))

    def moved_to(self, out: Path) -> None:
        self.history.path, self.values.path = out / HISTORY, out / VALUES

    def add(self, log: Log) -> None:
        self._merger.add(log)
        self.names = log.names or self.names
        if log.values.size and log.values.shape[1] > 2:
            self._width = self._width or log.values.shape[1]
            # Agents that disagree on the size of z are about to fail, and their rows fit no table.
            if log.values.shape[1] == self._width:
                self._queue.append(log.values)
        self.queued += log.rounds.size + log.values.size + 1

    def flush(self, final_round: int | None = None) -> None:
        queue, self._queue, self.queued = self._queue, [], 0
        history = self._merger.take(final_round)
        self.history_curves.add(history)
        values = self._unseen(np.concatenate(queue)) if queue else np.empty((0, 2))
        if len(values):
            self._plot(later=values)
        # Rows that a full disk or a Ctrl-C keeps out of the table become a gap at the next flush.
        self.history.append(with_lost_rounds(history, self._stored), HISTORY_COLUMNS, HISTORY_FORMATS)
        self._stored = int(history[:, 0].max(initial=self._stored))
        if len(values):
            names = coordinate_names(self.names, self._width - 2)
            self.values.append(values, ["round", "agent", *names], ["%d", "%d"] + ["%r"] * len(names))

    def tables(self, final_round: int) -> tuple[LogTable, LogTable]:
        """The history and the values of a solve that is over."""
        if last := self.last:
            self.last = None
            self.add(last())
        if self.history.path is None:
            self.flush(final_round)
        return self.history, self.values

    def curves(self) -> dict[str, Array]:
        """The history's curves, with the rounds that are not stored yet."""
        return self.history_curves.followed_by(self._merger.pending())

    def agent_names(self) -> dict[str, list[str]] | None:
        """Where agents hold different names: by logged agent, what its cells in values.csv are called."""
        if self._own_names is None:
            return None
        logged = np.flatnonzero(self._last_value >= 0).tolist()
        return {str(agent): list(self._own_names(agent)[: self._width - 2]) for agent in logged}

    def _unseen(self, rows: Array) -> Array:
        """Sorted by round and agent, without the rounds that a recovery repeats."""
        rows = rows[(rows[:, 1] >= 0) & (rows[:, 1] < len(self._last_value))]
        rows = rows[rows[:, 0] > self._last_value[rows[:, 1].astype(np.int64)]]
        rows = rows[np.lexsort((rows[:, 1], rows[:, 0]))]
        rows = rows[np.diff(rows[:, :2], axis=0, prepend=-1).any(axis=1)]
        np.maximum.at(self._last_value, rows[:, 1].astype(np.int64), rows[:, 0])
        return rows

    def _names_of(self, agent: int) -> list[str]:
        names = self.network.names
        return [label for name in names.own[agent] for label in names.declarations[name].labels] if names else []

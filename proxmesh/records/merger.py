"""The blocks' shares of each round, which come in any order or never, made into rows of the history."""

import numpy as np
from numpy.typing import NDArray

from proxmesh.method.reports import CHECK_COLUMNS, ROUND_COLUMNS, Log
from proxmesh.operators.penalty import Array
from proxmesh.records.log_table import HISTORY_COLUMNS

PATIENCE = 65_536
"""How many rounds a block's log may trail the others' before its share counts as lost."""

LONGEST_GAP = 100_000
"""Of a longer stretch of rounds that nobody reported, only this many get a row."""


class Merger:
    """The first report of a round counts; a repeat after a recovery is dropped."""

    def __init__(self, agents: int, check_delay: int) -> None:
        self._taken = 0
        self._agents = agents
        self._check_delay = check_delay
        self._reported = np.zeros(agents, dtype=np.int64)
        self._checked = 0
        # Rows of ROUND_COLUMNS, then the number of agents that they cover.
        self._shares = [np.empty((0, len(ROUND_COLUMNS) + 1))]
        self._checks = [np.empty((0, len(CHECK_COLUMNS)))]

    def skip_to(self, last: int) -> None:
        """Go on after the rounds that an earlier coordinator stored."""
        self._reported[:] = self._checked = self._taken = last

    def add(self, log: Log) -> None:
        if len(log.rounds):
            reported = self._reported[log.agents.start : log.agents.stop]
            rows = log.rounds[_unseen(log.rounds[:, 0], max(int(reported.max()), self._taken))]
            if len(rows):
                reported[:] = rows[-1, 0]
                np.maximum.at(self._reported, np.array(log.absent, np.int64), int(rows[-1, 0]))
                self._shares.append(np.column_stack([rows, np.full(len(rows), len(log.agents) + len(log.absent))]))
        if len(log.checks):
            rows = log.checks[_unseen(log.checks[:, 0], max(self._checked, self._taken))]
            if len(rows):
                self._checked = int(rows[-1, 0])
                self._checks.append(rows)

    def take(self, final_round: int | None = None) -> Array:
        """The next rows of HISTORY_COLUMNS to which nothing more can come; given the run's last round, all."""
        slowest, fastest = int(self._reported.min()), int(self._reported.max())
        settled = max(min(slowest, max(self._checked, slowest - self._check_delay)), fastest - PATIENCE)
        rows = self.pending()
        if final_round is None:
            rows = rows[rows[:, 0] <= settled]
        elif final_round > rows[:, 0].max(initial=self._taken):
            rows = np.concatenate([rows, _blank(np.array([final_round], float))])
        if not len(rows):
            return rows
        self._taken = int(rows[-1, 0])
        self._shares = [self._shares[0][self._shares[0][:, 0] > self._taken]]
        self._checks = [self._checks[0][self._checks[0][:, 0] > self._taken]]
        return rows

    def pending(self) -> Array:
        """What is known so far of the reported rounds that `take` has not given out."""
        shares, checks = np.concatenate(self._shares), np.concatenate(self._checks)
        rounds, places = np.unique(np.concatenate([shares[:, 0], checks[:, 0]]), return_inverse=True)
        sums = np.column_stack([rounds, *(np.bincount(places[: len(shares)], c, len(rounds)) for c in shares.T[1:])])
        self._shares, self._checks = [sums], [checks]
        whole = (sums[:, 4] == self._agents) & np.isfinite(sums[:, 3])
        rows = _blank(rounds)
        rows[whole, 1:3] = np.sqrt(np.abs(sums[whole, 1:3]))
        rows[whole, 3] = sums[whole, 3]
        rows[whole, -1] = 0
        rows[places[len(shares) :], 4:-1] = checks[:, 1:]
        return rows


def _unseen(rounds: Array, last: float) -> NDArray[np.bool_]:
    """Which entries are higher than `last` and than all before them."""
    return rounds > np.maximum.accumulate(np.concatenate([[last], rounds[:-1]]))


def _blank(rounds: Array) -> Array:
    rows = np.full((len(rounds), len(HISTORY_COLUMNS)), np.nan)
    rows[:, 0], rows[:, -1] = rounds, 1
    return rows


def with_lost_rounds(rows: Array, last: int) -> Array:
    """The rows that follow round `last`, with one marked as a gap for each round that is missing among them."""
    before = np.concatenate([[last], rows[:, 0]])[:-1]
    jumps = np.flatnonzero(rows[:, 0] > before + 1)
    if not len(jumps):
        return rows
    lost = [np.arange(max(before[jump] + 1, rows[jump, 0] - LONGEST_GAP), rows[jump, 0]) for jump in jumps]
    rows = np.concatenate([rows, _blank(np.concatenate(lost))])
    return rows[np.argsort(rows[:, 0])]

"""Collects a block's log between two calls of `drain`."""

from collections.abc import Sequence

import numpy as np

from proxmesh.method.layout import Layout
from proxmesh.method.reports import CHECK_COLUMNS, ROUND_COLUMNS, Log
from proxmesh.method.rounds.holdings import Holdings, Indices
from proxmesh.operators.base import Prox
from proxmesh.operators.penalty import Array

SAMPLED_AGENTS = 64
SAMPLED_COORDINATES = 32
_BATCH_ENTRIES = 20_000
"""Rounds are summarised together once they hold this many numbers: one array operation then serves many."""


class LogBuffer:
    def __init__(self, layout: Layout, trace: bool) -> None:
        self._layout, self._trace = layout, trace
        stride = 1 if trace else -(-layout.places // SAMPLED_AGENTS)
        self._sampled = np.flatnonzero(np.array(layout.agents) % stride == 0)
        self._inner = [0] * len(layout.agents)
        self._batch: list[Array] = []
        self._spent: dict[int, int] = {}
        """The inner iterations of the rounds that had any, by their place in the batch."""
        self._rounds: list[Array] = []
        self._values: list[Array] = []
        self._checks: list[tuple[float, ...]] = []
        self.latest_check: tuple[float, ...] = (0, *[np.nan] * (len(CHECK_COLUMNS) - 1))
        """Every block knows this one; only the root lists them all."""
        self._names: list[str] = []
        self._picked: Indices | None = None

    def follow(self, holdings: Holdings, z: Array, names: Sequence[str], first: int) -> None:
        """Log the rounds that go on from `z`. The first has this number."""
        self._summarise()
        self._holdings, self._previous, self._first = holdings, z.reshape(-1, holdings.width).copy(), first
        self._batch_length = max(_BATCH_ENTRIES // max(holdings.known * holdings.width, 1), 1)
        self._labels, self._picked = names, None

    def _pick(self) -> Indices:
        """For each sampled agent, the places of its columns among the steps, or -1."""
        sharing = self._layout.sharing
        # Agents that hold different names share the columns: each fills them with its own z, as far as that goes.
        names = [f"z[{k}]" for k in range(sharing.widest)] if sharing else self._labels
        self._names = list(names[: None if self._trace else SAMPLED_COORDINATES])
        places = np.full((len(self._sampled), len(self._names)), -1)
        for picked, agent in zip(places, self._sampled.tolist(), strict=True):
            own = self._holdings.span(agent)[: len(picked)]
            picked[: len(own)] = np.arange(own.start, own.stop)
        return places

    def record(self, steps: Array, details: list[Prox] | None) -> None:
        """The next round's proximal steps, here and at the neighbours."""
        batch = self._batch
        if details:
            for row, step in enumerate(details):
                if step.iterations:
                    self._inner[row] += step.iterations
                    self._spent[len(batch)] = self._spent.get(len(batch), 0) + step.iterations
        batch.append(steps)
        if len(batch) == self._batch_length:
            self._summarise()

    def _summarise(self) -> None:
        if not self._batch:
            return
        holdings, steps = self._holdings, np.array(self._batch) if len(self._batch) > 1 else self._batch[0][None]
        heads, tails = holdings.ends[holdings.counted :].T
        z, differences = steps[:, : holdings.own], steps.take(heads, axis=1)
        differences -= steps.take(tails, axis=1)
        moves = np.empty_like(z)
        np.subtract(z[0], self._previous, out=moves[0])
        np.subtract(z[1:], z[:-1], out=moves[1:])
        squares = [np.einsum("kij,kij->k", rows, rows) for rows in (differences, moves)]
        numbers, inner = self._first + np.arange(len(z)), np.zeros(len(z))
        inner[list(self._spent)] = list(self._spent.values())
        self._batch, self._spent, self._first, self._previous = [], {}, self._first + len(z), z[-1]
        self._rounds.append(np.array([numbers, *squares, inner]).T)

        # Every round up to 256, then 128 for each doubling: the same rounds at every block, and few of them.
        kept = np.flatnonzero(self._trace | (numbers % (1 << np.maximum(np.frexp(numbers)[1] - 8, 0)) == 0))
        if self._picked is None:
            self._picked = self._pick()
        values = np.full((len(kept), len(self._sampled), 2 + len(self._names)), np.nan)
        values[:, :, 0], values[:, :, 1] = numbers[kept, None], self._sampled + self._layout.agents.start
        held = self._picked >= 0
        values[:, :, 2:][:, held] = steps.reshape(len(z), -1)[kept[:, None], self._picked[held]]
        self._values.append(values.reshape(-1, values.shape[2]))

    def add_check(self, row: Sequence[float]) -> None:
        self.note_check(row)
        if self._layout.parent is None:
            self._checks.append(tuple(row))

    def note_check(self, row: Sequence[float]) -> None:
        """A check that was under way during an audit comes back after it, and is older."""
        if row[0] >= self.latest_check[0]:
            self.latest_check = tuple(row)

    def drain(self) -> Log:
        self._summarise()
        log = Log(
            agents=self._layout.agents,
            rounds=np.concatenate([np.empty((0, len(ROUND_COLUMNS))), *self._rounds]),
            checks=np.array(self._checks, float).reshape(-1, len(CHECK_COLUMNS)),
            values=np.concatenate([np.empty((0, 2 + len(self._names))), *self._values]),
            inner_iterations=np.array(self._inner, float),
            names=self._names,
            absent=self._layout.absent if self._layout.parent is None else (),
        )
        self._rounds.clear()
        self._values.clear()
        self._checks.clear()
        return log

"""Collects a block's log between two calls of `drain`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from proxmesh.method.iterate import Iterate
from proxmesh.method.layout import Layout
from proxmesh.method.reports import CHECK_COLUMNS, ROUND_COLUMNS, Log
from proxmesh.operators.base import Prox
from proxmesh.operators.penalty import Array

SAMPLED_AGENTS = 64
SAMPLED_COORDINATES = 32
_BATCH_ENTRIES = 20_000
"""Rounds are summarised together once they hold this many numbers: one array operation then serves many."""


class Logbook:
    def __init__(self, layout: Layout, trace: bool) -> None:
        self._agents, self._trace = layout.agents, trace
        numbers = np.array(layout.agents)
        stride = 1 if trace else -(-layout.total // SAMPLED_AGENTS)
        self._sampled = np.flatnonzero(numbers % stride == 0)
        self._width = None if trace else SAMPLED_COORDINATES
        self._inner = [0] * len(numbers)
        self._batch: list[Any] = []
        self._spent: dict[int, int] = {}
        """The inner iterations of the rounds that had any, by their place in the batch."""
        self._rounds: list[Array] = []
        self._values: list[Array] = []
        self.checks: list[tuple[float, ...]] = []
        self._names: list[str] = []

    def follow(self, iterate: Iterate, names: Sequence[str], first: int) -> None:
        """Log this iterate's rounds from now on. The first has this number."""
        self._summarise()
        self._iterate, self._names, self._first = iterate, list(names[: self._width]), first
        self._batch_length = max(_BATCH_ENTRIES // iterate.begin_notes(self._width), 1)

    def record(self, note: object, details: list[Prox] | None) -> None:
        """The next round, as `Iterate.absorb` noted it."""
        batch = self._batch
        if details:
            for row, step in enumerate(details):
                if step.iterations:
                    self._inner[row] += step.iterations
                    self._spent[len(batch)] = self._spent.get(len(batch), 0) + step.iterations
        batch.append(note)
        if len(batch) == self._batch_length:
            self._summarise()

    def _summarise(self) -> None:
        if not self._batch:
            return
        z, *squares = self._iterate.digest(self._batch)
        numbers, inner = self._first + np.arange(len(z)), np.zeros(len(z))
        inner[list(self._spent)] = list(self._spent.values())
        self._batch, self._spent, self._first = [], {}, self._first + len(z)
        self._rounds.append(np.array([numbers, *squares, inner]).T)

        # Every round up to 256, then 128 for each doubling: the same rounds at every block, and few of them.
        kept = np.flatnonzero(self._trace | (numbers % (1 << np.maximum(np.frexp(numbers)[1] - 8, 0)) == 0))
        values = np.empty((len(kept), len(self._sampled), 2 + len(self._names)))
        values[:, :, 0], values[:, :, 1] = numbers[kept, None], self._sampled + self._agents.start
        values[:, :, 2:] = z[kept[:, None], self._sampled]
        self._values.append(values.reshape(-1, values.shape[2]))

    def drain(self) -> Log:
        self._summarise()
        log = Log(
            agents=self._agents,
            rounds=np.concatenate([np.empty((0, len(ROUND_COLUMNS))), *self._rounds]),
            checks=np.array(self.checks, float).reshape(-1, len(CHECK_COLUMNS)),
            values=np.concatenate([np.empty((0, 2 + len(self._names))), *self._values]),
            inner_iterations=np.array(self._inner, float),
            names=self._names,
        )
        self._rounds.clear()
        self._values.clear()
        self.checks.clear()
        return log

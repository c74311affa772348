"""The round for long vectors, where the traffic to memory costs more than the number of array operations."""

from itertools import pairwise
from typing import Any

import numpy as np

from proxmesh.method.iterate import Iterate
from proxmesh.method.layout import Layout
from proxmesh.method.sums import Rows
from proxmesh.operators.penalty import Array

LONG = 8192
"""From this many coordinates on, this is the faster way."""
_STRIP = 2048
_PIECE = 25_000
"""A row is updated in pieces of this length, so that a piece's three operands stay in the processor's cache."""


class LongIterate(Iterate):
    """Updates the state in place, row by row, by the same arithmetic. So a neighbour may do it either way."""

    def __init__(self, layout: Layout, size: int, accelerated: bool) -> None:
        super().__init__(layout, size, accelerated)
        self.strips = [slice(first, first + _STRIP) for first in range(0, size, _STRIP)]
        scratch = np.empty(_PIECE)
        self._pieces = [(slice(first, first + _PIECE), scratch[: size - first]) for first in range(0, size, _PIECE)]

    def absorb(self, z: Array, incoming: Rows) -> Any:
        latest = self._latest = [*z, *(row for data in incoming.values() for row in np.frombuffer(data, self._row))]
        if len(latest) != self.known:
            raise ValueError(f"{len(latest)} rows came in place of {self.known}")
        keeps, gains, disagreement = self._keep[:, 0].tolist(), self._gain[:, 0].tolist(), 0.0
        ends = self._ends.tolist()
        for piece, scratch in self._pieces:
            steps, state = [row[piece] for row in latest], list(self.state[:, piece])
            for row, step, keep, gain in zip(state, steps, keeps, gains, strict=False):
                row *= keep
                row += np.multiply(step, gain, out=scratch)
            for index, (head, tail) in enumerate(ends, self.known):
                np.subtract(steps[head], steps[tail], out=scratch)
                if index >= self.counted:
                    disagreement += float(np.vdot(scratch, scratch))
                scratch *= gains[index]
                state[index] += scratch
        return z, disagreement

    def digest(self, notes: list[Any], previous: Array) -> tuple[Array, Array, Array]:
        steps, disagreements = zip(*notes, strict=True)
        moves = np.zeros(len(steps))
        for index, pair in enumerate(pairwise([previous, *steps])):
            for before, after in zip(*pair, strict=True):
                for piece, scratch in self._pieces:
                    np.subtract(after[piece], before[piece], out=scratch)
                    moves[index] += np.vdot(scratch, scratch)
        return np.array(steps) if len(steps) > 1 else steps[0][None], np.array(disagreements), moves

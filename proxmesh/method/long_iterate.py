"""The round for long vectors, where the traffic to memory costs more than the number of array operations."""

from typing import Any

import numpy as np

from proxmesh.method.iterate import Iterate
from proxmesh.method.layout import Layout
from proxmesh.method.sums import Rows
from proxmesh.operators.penalty import Array, Penalty

LONG = 8192
"""From this many coordinates on, this is the faster way."""
_STRIP = 4096
_PIECE = 25_000
"""A round is done in pieces of this many coordinates, so that a node reads each from memory only once."""


class LongIterate(Iterate):
    """Updates the state in place, row by row, by the same arithmetic. So a neighbour may do it either way."""

    def __init__(self, layout: Layout, size: int, accelerated: bool) -> None:
        super().__init__(layout, size, accelerated)
        self.strips = [slice(first, first + _STRIP) for first in range(0, size, _STRIP)]
        scratch = np.empty((1 + self.known - self.count, min(size, _PIECE)))
        pieces = [slice(first, first + _PIECE) for first in range(0, size, _PIECE)]
        self._pieces = [(piece, list(scratch[:, : size - piece.start])) for piece in pieces]
        self._points: Array | None = None
        # glibc keeps twice as much free memory as the largest block that it has seen freed, up to 32 MiB. With less,
        # every round would give its vectors back to the system and fault them in again.
        np.empty(min(40 * size, 4_000_000))

    def begin_notes(self, width: int | None) -> int:
        super().begin_notes(width)
        return self._previous[:, :width].size

    def move_to(self, state: Array) -> None:
        self.state, self._points = state, None

    def points(self) -> Array:
        return super().points() if self._points is None else self._points

    def absorb(self, z: Array, incoming: Rows) -> Any:
        theirs = [row for data in incoming.values() for row in np.frombuffer(data, self._row)]
        if len(z) + len(theirs) != self.known:
            raise ValueError(f"{len(theirs)} rows came in place of {self.known - len(z)}")
        keeps, gains, ends = self._keep[:, 0].tolist(), self._gain[:, 0].tolist(), self._ends.tolist()
        points, disagreement, moved = np.empty_like(z), 0.0, 0.0
        for piece, (scratch, *copies) in self._pieces:
            for copy, row in zip(copies, theirs, strict=True):
                copy[:] = row[piece]  # A row lies at any offset in its message, where arithmetic is slower than this.
            steps, state = [*z[:, piece], *copies], list(self.state[:, piece])
            for row, step, keep, gain in zip(state, steps, keeps, gains, strict=False):
                row *= keep
                row += np.multiply(step, gain, out=scratch)
            for index, (head, tail) in enumerate(ends, self.known):
                np.subtract(steps[head], steps[tail], out=scratch)
                if index >= self.counted:
                    disagreement += np.vdot(scratch, scratch)
                scratch *= gains[index]
                state[index] += scratch
            for before, step in zip(self._previous[:, piece], steps, strict=False):
                np.subtract(step, before, out=scratch)
                moved += np.vdot(scratch, scratch)
            points[:, piece] = self._to_points @ self.state[:, piece]
        self._latest, self._previous, self._points = [*z, *theirs], z, points
        return z[:, : self._width].copy(), disagreement, moved

    def digest(self, notes: list[Any]) -> tuple[Array, Array, Array]:
        steps, disagreements, moves = map(np.array, zip(*notes, strict=True))
        return steps, disagreements, moves

    def products(self, later: Array, earlier: Array | None, penalty: Penalty) -> Array:
        """A long vector's metric is never a matrix, so the strips' products add up."""
        count, total = len(later), np.zeros((len(later), len(later)))
        for strip in self.strips:
            changes = later[..., strip] if earlier is None else later[..., strip] - earlier[..., strip]
            mixed = np.array([self._mix @ change[: self.known] for change in changes])
            duals = changes[:, self.counted :]
            for weighted, plain in ((mixed, changes[:, : self.count]), (duals * self._dual_weights, duals)):
                if penalty.metric is not None:
                    weighted *= penalty.metric[strip]
                total += weighted.reshape(count, -1) @ plain.reshape(count, -1).T
        return total / penalty.alpha

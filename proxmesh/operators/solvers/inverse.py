"""The inverse of a `Saddle` on an active set."""

from functools import cached_property

import numpy as np

from proxmesh.operators.arrays import ROUNDING, Mask, Matrix, compressed, is_sparse, largest
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.entries import summed
from proxmesh.operators.solvers.factors import LEAST_PIVOT, MOST_INVERTED, inverted, pivoted
from proxmesh.operators.solvers.saddle import Saddle

SINGULAR = 1e12
"""An equilibrated matrix whose inverse has a larger entry is regularised."""
REGULARISATION = 1e-9
MOST_GAIN = 250_000
"""Entries of a gain matrix that is worth forming."""
MOST_FOLLOWED = 12
"""Columns of the inverse that are worth keeping."""


class Inverse:
    """Of a `Saddle`'s free rows and columns, with zeros elsewhere. If they are singular it is `regularised`."""

    explicit = False
    """Whether `gain_matrix` is cheap, or known already."""
    refinements = 0
    """The solves that it has needed beyond one for a step."""
    _columns: tuple[bytes, Array] | None = None

    def __init__(self, saddle: Saddle, free: Mask) -> None:
        self.saddle, self.free, self._moving = saddle, free, free.nonzero()[0]
        self._scale, count = saddle.scale.take(self._moving), len(self._moving)
        self._matrix: Array | None = None
        if saddle.layout.sparse:
            places = np.where(free, free.cumsum() - 1, -1)
            entries = saddle.square.chosen(places, places)
            block = entries.compressed(count, count) if count > MOST_INVERTED else entries.dense(count, count)
        else:
            block = saddle.dense_square.take(self._moving, 0).take(self._moving, 1)
        self.regularised = not self._factorise(block) > 1 / SINGULAR
        if self.regularised:
            middle = block.diagonal()
            shift = np.where(middle > 0, 16 * ROUNDING * middle, REGULARISATION)
            self._factorise(block + (compressed(shift) if is_sparse(block) else np.diag(shift)))
        self.explicit = self._matrix is not None and len(free) * len(saddle.weight) <= MOST_GAIN

    def _factorise(self, block: Matrix) -> float:
        """Returns about the smallest pivot."""
        if is_sparse(block):
            self._solve, pivot = pivoted(block.tocsc())
            return pivot
        self._matrix = inverted(block)
        self._solve = self._matrix.dot
        return 1 / float(np.abs(self._matrix).max(initial=1.0))

    def dot(self, force: Array) -> Array:
        move = np.zeros(len(force))
        move[self._moving] = self._solve(force.take(self._moving) * self._scale) * self._scale
        return move

    def whole(self, forces: Array) -> Array:
        """`dot` for each column."""
        moves, scale = np.zeros(forces.shape), self._scale[:, None]
        moves[self._moving] = self._solve(forces.take(self._moving, 0) * scale) * scale
        return moves

    def follow(self, change: Array) -> Array:
        """`dot` for a change of the constant. In a control loop that is in the same few rows each time."""
        rows = change.nonzero()[0]
        if len(rows) > MOST_FOLLOWED:
            return self.dot(change)
        if self._columns is None or self._columns[0] != rows.tobytes():
            self._columns = rows.tobytes(), self.whole(np.equal.outer(np.arange(len(change)), rows).astype(float))
        return self._columns[1].dot(change.take(rows))

    @cached_property
    def gain_matrix(self) -> Array:
        """How u moves with the point."""
        saddle, gain, self.explicit = self.saddle, self.whole(self.saddle.pull), True
        if self.regularised:  # One refinement takes the regularisation out.
            gain += self.whole(gain * (REGULARISATION * (saddle.diagonal == 0) / saddle.scale**2)[:, None])
        return gain

    @property
    def accurate(self) -> "Inverse":
        """The same with pivoting."""
        return self

    def noise(self, u: Array, terms: Array) -> Array:
        """The force that the rounding errors of a solved u can leave, even where its own terms are all zero."""
        saddle, split = self.saddle, self.saddle.conditions.variables
        scaled, v = np.abs(u / saddle.scale), np.zeros(len(u) + len(saddle.weight))
        terms = terms * saddle.scale
        most = np.full(len(u), max(largest(scaled[split:]), largest(terms * (self.free & (saddle.diagonal > 0)))))
        most[:split] = scaled[:split].max()
        linked = summed(saddle.layout.components, terms * self.free, len(u)).take(saddle.layout.components) * self.free
        v[: len(u)] = np.minimum(linked, most) * saddle.scale
        v[:split] = np.minimum(v[:split], np.abs(u[:split]).max())
        return 4 * ROUNDING * saddle.sizes(v)


class QuickInverse(Inverse):
    """Without pivoting, so always regularised. A held unknown keeps its place, as a row of the identity."""

    regularised = True

    def __init__(self, saddle: Saddle, free: Mask) -> None:
        self.saddle, self.free, self._scale = saddle, free, saddle.scale * free
        (rows, columns, values), signs, factors = saddle.symmetric, saddle.layout.signs, saddle.layout.quasidefinite
        values = values * (free.take(rows) & free.take(columns))
        middle = factors.pattern.diagonal
        values[middle] = signs * np.maximum(signs * values.take(middle), np.where(free, LEAST_PIVOT, 1.0))
        self._solve, self._signed = factors.solver(values), self._scale * signs

    def dot(self, force: Array) -> Array:
        return self._solve(force * self._signed) * self._scale

    @cached_property
    def accurate(self) -> Inverse:
        return Inverse(self.saddle, self.free)

    @cached_property
    def gain_matrix(self) -> Array:
        self.explicit = True
        return self.accurate.gain_matrix

"""Cones restated so that their entries are of one size.

CVXPY states exp(x) <= t by the cone on (x, 1, t), and |x|^2 <= t by that on (1 + t, 1 - t, 2 x). For t = 1e8, no unit
suits all the entries. But (x - log k, 1, t / k) and (k + t / k, k - t / k, 2 x) lie in the same cones, for any k > 0.
"""

from dataclasses import replace

import numpy as np

from proxmesh.operators.arrays import TINY, compressed, scaled
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.parts import Cones

UNEVEN = np.log(30)
WIDEST = np.log(1e15)
"""An x that asks for a larger k comes from a wild step."""


class Frame:
    """The logarithm of k for each cone, which is zero for those that have no constant side."""

    def __init__(self, cones: Cones, logs: Array | None = None) -> None:
        counts, matrix = np.array([cone.rows for cone in cones.cones]), compressed(cones.matrix)
        kinds, self._starts = np.array([cone.kind for cone in cones.cones]), counts.cumsum() - counts
        first, second = matrix[self._starts], matrix[self._starts + (counts > 1)]
        plus, minus, alone = (abs(rows).sum(axis=1) == 0 for rows in (first + second, first - second, second))
        self._exponential = ((kinds == "exponential") & alone).nonzero()[0]
        self._rotated = ((kinds == "second-order") & (counts > 2) & (plus != minus)).nonzero()[0]
        self._signs = np.where(plus, 1.0, -1.0)[self._rotated]
        self.logs = np.zeros(len(counts)) if logs is None else logs

    def _boosted(self, vector: Array) -> Array:
        """The map of the second-order cones, which is its own transpose."""
        vector, at, factors = vector.copy(), self._starts[self._rotated], np.exp(self.logs[self._rotated])
        head, second = vector[at], self._signs * vector[at + 1]
        constant, varying = (head + second) * factors, (head - second) / factors
        vector[at], vector[at + 1] = (constant + varying) / 2, self._signs * (constant - varying) / 2
        return vector

    def stated(self, cones: Cones) -> Cones:
        at, logs, rotated = self._starts[self._exponential], self.logs[self._exponential], self._starts[self._rotated]
        offset, factors = self._boosted(cones.offset), np.ones(len(cones.offset))
        factors[rotated] = factors[rotated + 1] = np.exp(-self.logs[self._rotated])
        factors[at + 2] = np.exp(-logs)
        offset[at], offset[at + 2] = offset[at] - logs * offset[at + 1], offset[at + 2] * factors[at + 2]
        return replace(cones, matrix=scaled(cones.matrix, factors, np.ones(cones.matrix.shape[1])), offset=offset)

    def multipliers(self, stated: Array) -> Array:
        """Of the cones as they were given."""
        at, logs, y = self._starts[self._exponential], self.logs[self._exponential], self._boosted(stated)
        y[at + 1], y[at + 2] = y[at + 1] - logs * y[at], y[at + 2] * np.exp(-logs)
        return y

    def centered(self, cones: Cones, x: Array, failed: bool) -> "Frame | None":
        """One that suits x much better, if there is one. Tiny entries count only once a solve has `failed`."""
        slack, logs = cones.offset - cones.matrix @ x, np.zeros((2, len(self._starts)))
        first, second, third = (slack[self._starts[self._exponential] + row] for row in range(3))
        at, squares = self._starts[self._rotated], slack * slack
        constant, varying = slack[at] + self._signs * slack[at + 1], slack[at] - self._signs * slack[at + 1]
        squares[at] = squares[at + 1] = 0.0
        rest = np.add.reduceat(squares, self._starts)[self._rotated]
        with np.errstate(all="ignore"):  # Inside a cone, any k between those of its two sides would do.
            logs[:, self._exponential] = first / second, np.log(np.maximum(third, TINY) / second)
            logs[:, self._rotated] = np.log([rest / constant**2, np.maximum(varying, TINY) / constant]) / 2
        wanted = np.nan_to_num(np.clip(0.0, logs.min(axis=0), logs.max(axis=0)))
        wanted = np.maximum(wanted, -WIDEST if failed else np.minimum(self.logs, 0))
        uneven = np.abs(wanted - self.logs) > UNEVEN
        return Frame(cones, np.where(uneven, wanted, self.logs)) if uneven.any() and wanted.max() < WIDEST else None

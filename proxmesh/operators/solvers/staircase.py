"""The subdifferential of an l1 norm and a box, cut into the pieces between which active-set methods move."""

import numpy as np

from proxmesh.operators.arrays import Indices
from proxmesh.operators.penalty import Array

ON_LOWER, LEFT, ON_KINK, RIGHT, ON_UPPER = range(5)
_FREE = np.isin(range(5), (LEFT, RIGHT))


class Staircase:
    """Each coordinate's graph has five pieces. On LEFT and RIGHT x is free, and on the others the subgradient.

    Without an l1 norm the kink is put on the lower bound. A kink on a bound takes in the pieces beyond it.
    """

    def __init__(self, lower: Array, upper: Array, l1: Array) -> None:
        kink, far = np.where(l1 > 0, np.minimum(np.maximum(lower, 0.0), upper), lower), np.full(len(l1), np.inf)
        left, right = np.where(kink == lower, -far, -l1), np.where(kink == upper, far, l1)
        places, slopes = [lower, lower, kink, kink, upper, upper], [-far, left, left, right, right, far]
        self._table = np.array([places[:-1], places[1:], slopes[:-1], slopes[1:]]).reshape(4, -1)
        self._each = np.arange(len(l1))
        self.lower, self.upper, self.kink, self.l1 = lower, upper, kink, l1

    def limits(self, pieces: Indices) -> Array:
        """Four rows: the least and most x on these pieces, then the least and most subgradient."""
        return self._table.take(pieces * len(pieces) + self._each, 1)

    def step(self, u: Array, force: Array, length: Array) -> Array:
        """The proximal step from u along the force, with a length for each coordinate."""
        ahead = u + length * force
        ahead -= np.minimum(np.maximum(ahead, -length * self.l1), length * self.l1)
        return np.minimum(np.maximum(ahead, self.lower), self.upper)

    def face(self, x: Array) -> "Face":
        """Where a point of the box lies."""
        right, left = np.where(x < self.upper, RIGHT, ON_UPPER), np.where(x > self.lower, LEFT, ON_LOWER)
        return Face(self, np.where(x == self.kink, ON_KINK, np.where(x > self.kink, right, left)))


class Face:
    """A piece of the staircase for each unknown."""

    def __init__(self, stairs: Staircase, pieces: Indices) -> None:
        self._stairs, self.pieces, self.free = stairs, pieces, _FREE.take(pieces)
        self.low, self.high, self.least, self.most = stairs.limits(pieces)
        self.slope = np.where(self.free, self.least, 0.0)

    def moved(self, directions: Array) -> "Face":
        """On to the next piece, for each unknown whose direction is not zero."""
        return Face(self._stairs, self.pieces + np.sign(directions).astype(np.intp))

    def clipped(self, u: Array) -> Array:
        return np.minimum(np.maximum(u, self.low), self.high)

    def borne(self, force: Array) -> Array:
        """The nearest subgradient."""
        return np.minimum(np.maximum(force, self.least), self.most)

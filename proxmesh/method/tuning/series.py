"""The penalties of a *series*: the entries of one shared quantity at all the times of the horizon, on one link.

Nothing here rounds, or only as a product does. So all who hold a penalty get the same from it.
"""

import numpy as np

from proxmesh.operators.arrays import Indices, Mask
from proxmesh.operators.penalty import Array


class Series:
    def __init__(self, labels: Indices) -> None:
        """`labels` are equal for the entries of a series."""
        self._order = np.argsort(labels, kind="stable")
        self._firsts = np.flatnonzero(begins := np.diff(labels[self._order], prepend=-1) > 0)
        self.of = np.empty_like(labels)
        """The number of each entry's series."""
        self.of[self._order] = begins.cumsum() - 1
        self.count = len(self._firsts)

    def total(self, values: Array | Mask) -> Array:
        return np.bincount(self.of, values, self.count).astype(float, copy=False)

    def levelled(self, weights: Array) -> Array:
        """Each entry gets the median of its series."""
        middles = self._firsts + np.bincount(self.of, minlength=self.count) // 2
        return weights[np.lexsort((weights, self.of))[middles]][self.of]

    def shifted(self, weights: Array, ahead: Indices, least: float) -> Array:
        """Each entry gets the weight of the one `ahead` of it, and those that are new to the horizon the median.
        A series keeps its weights unless one would change by the factor `least`."""
        sources = np.arange(len(weights)) + ahead
        farthest = np.zeros(self.count, np.int64)
        np.maximum.at(farthest, self.of, np.abs(ahead))
        moved = np.where(np.abs(ahead) < farthest[self.of], self.levelled(weights), weights[sources])
        worth = self.total(np.maximum(moved, weights) > least * np.minimum(moved, weights)) > 0
        return np.where(worth[self.of], moved, weights)

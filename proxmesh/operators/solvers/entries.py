"""Matrices as lists of entries, which NumPy alone can join, scale and cut up, and quickly at any size."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from proxmesh.operators.arrays import Indices, Mask, Matrix, is_sparse
from proxmesh.operators.penalty import Array


def summed(places: Indices, values: Array, size: int) -> Array:
    """The vector that has the sum of the values at each place."""
    return np.bincount(places, values, size).astype(float, copy=False)


class Entries(NamedTuple):
    """Entries at one place add up."""

    rows: Indices
    columns: Indices
    values: Array

    def dense(self, height: int, width: int) -> Array:
        return summed(self.rows * width + self.columns, self.values, height * width).reshape(height, width)

    def compressed(self, height: int, width: int) -> Matrix:
        """By columns, as the libraries take it."""
        from scipy.sparse import csc_matrix

        order = np.argsort(self.columns * height + self.rows)
        starts = np.searchsorted(self.columns.take(order), np.arange(width + 1)).astype(np.intc)
        return csc_matrix((self.values.take(order), self.rows.take(order).astype(np.intc), starts), (height, width))

    def part(self, which: Indices | Mask) -> "Entries":
        return Entries(self.rows[which], self.columns[which], self.values[which])

    def chosen(self, row_places: Indices, column_places: Indices) -> "Entries":
        """With each row and column moved to its place. Those with a negative place are left out."""
        rows, columns = row_places.take(self.rows), column_places.take(self.columns)
        kept = ((rows | columns) >= 0).nonzero()[0]
        return Entries(rows.take(kept), columns.take(kept), self.values.take(kept))


_NONE = Entries(np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp), np.zeros(0))


def joined(tables: Sequence[Entries]) -> Entries:
    return Entries(*map(np.concatenate, zip(_NONE, *tables, strict=True)))


def entries_of(matrix: Matrix) -> Entries:
    """Of a dense or sparse matrix, or of a diagonal held as a vector."""
    if isinstance(matrix, Entries):
        return matrix
    if is_sparse(matrix):
        listed = matrix.tocoo()
        return Entries(listed.row.astype(np.intp), listed.col.astype(np.intp), listed.data)
    places = matrix.nonzero()
    return Entries(places[0], places[-1], matrix[places])


class Pattern:
    """The distinct places of some entries, row by row. No row may be empty."""

    def __init__(self, entries: Entries, height: int, width: int) -> None:
        self._keys, self._shape = entries.rows * width + entries.columns, (height, width)
        self._distinct, self._merged = np.unique(self._keys, return_inverse=True)
        self.rows, self.columns = np.divmod(self._distinct, width)
        self.starts = np.searchsorted(self.rows, np.arange(height))
        self.diagonal = (self.rows == self.columns).nonzero()[0]

    def fits(self, entries: Entries) -> bool:
        return np.array_equal(self._keys, entries.rows * self._shape[1] + entries.columns)

    def summed(self, values: Array) -> Array:
        """From the values of entries that fit."""
        return summed(self._merged, values, len(self.rows))

    def product(self, values: Array, scipy: bool = False) -> Callable[[Array], Array]:
        """With the matrix that has these values. With `scipy`, that may be loaded for a long one."""
        columns, starts = self.columns, self.starts
        if scipy and len(values) > 1000:
            from scipy.sparse import csr_array

            return csr_array((values, columns, np.append(starts, len(values))), self._shape).__matmul__
        if self._shape[0] * self._shape[1] > 10_000 + 16 * len(values):
            return lambda vector: np.add.reduceat(values * vector.take(columns), starts)
        whole = np.zeros(self._shape)
        whole.put(self._distinct, values)
        return whole.dot


def components(graph: Entries, size: int) -> Indices:
    """For each row of a square matrix, the first row of its connected part."""
    labels = np.arange(size)
    while np.count_nonzero((own := labels.take(graph.rows)) != (other := labels.take(graph.columns))):
        np.minimum.at(labels, own, other)
        np.minimum.at(labels, other, own)
        while np.count_nonzero(labels != (roots := labels.take(labels))):
            labels = roots
    return labels

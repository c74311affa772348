"""Factorisations of an equilibrated saddle matrix. Each gives a function that solves with it."""

from collections.abc import Callable

import numpy as np

from proxmesh.operators.arrays import Matrix
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.entries import Entries, Pattern
from proxmesh.operators.solvers.qp.libraries import library

Solver = Callable[[Array], Array]

MOST_INVERTED = 120
"""Rows of a sparse matrix. For more, SuperLU is quicker than dense factors."""
LEAST_PIVOT = 1e-7
"""Without pivoting, rounding errors grow to 1e-16 over the least diagonal entry, and must stay well below it."""


def inverted(square: Array) -> Array:
    """NaN if it is singular."""
    try:
        return np.asarray(np.linalg.inv(square), dtype=float)
    except np.linalg.LinAlgError:
        return np.full(square.shape, np.nan)


def factorised(square: Array) -> Solver:
    """LAPACK's LU factors take a third of an inverse's time, but SciPy has to be loaded."""
    from scipy.linalg import lapack

    factors, order, _ = lapack.dgetrf(square)
    return lambda right: lapack.dgetrs(factors, order, right)[0]


def pivoted(square: Matrix) -> tuple[Solver, float]:
    """SuperLU's factors, and the size of their smallest pivot."""
    from scipy.sparse import csgraph
    from scipy.sparse.linalg import splu

    square.eliminate_zeros()
    try:
        if csgraph.structural_rank(square) == square.shape[0]:  # SuperLU is not safe on any other
            factors = splu(square)
            return factors.solve, float(np.abs(factors.U.diagonal()).min())
    except RuntimeError:
        pass
    return lambda right: np.full(right.shape, np.nan), 0.0


def solved(square: Entries, right: Array) -> Array:
    """For the columns of `right`, with factors that are used once. NaN if the matrix is singular."""
    size = len(right)
    if not right.size:
        return right
    if size <= MOST_INVERTED:
        try:
            return np.asarray(np.linalg.solve(square.dense(size, size), right), dtype=float)
        except np.linalg.LinAlgError:
            return np.full(right.shape, np.nan)
    matrix = square.compressed(size, size)
    matrix.sum_duplicates()
    return pivoted(matrix)[0](right)


class Quasidefinite:
    """QDLDL's factors of symmetric matrices with the same places of entries, whose ordering is found only once.

    They take a tenth of SuperLU's time, but no diagonal entry may be smaller than `LEAST_PIVOT`.
    """

    def __init__(self, lower: Entries, size: int) -> None:
        self.pattern = pattern = Pattern(lower, size, size)
        self._upper = Entries(pattern.columns, pattern.rows, np.ones(len(pattern.rows))).compressed(size, size)
        self._upper.data[pattern.diagonal] = size
        self._factors = library("qdldl").Solver(self._upper, upper=True)
        self._loaded: Array | None = None

    def solver(self, values: Array) -> Solver:
        """For these values of the lower triangle's entries. It holds one matrix's factors at a time."""

        def solve(right: Array) -> Array:
            if self._loaded is not values:
                self._upper.data, self._loaded = self.pattern.summed(values), values
                self._factors.update(self._upper, upper=True)
            return self._factors.solve(right)

        return solve

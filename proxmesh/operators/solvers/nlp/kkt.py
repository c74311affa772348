"""The matrix of Newton's method for one active set, and whether the point where it was taken can be a minimum."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from proxmesh.operators.arrays import Mask
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.nlp.program import Program
from proxmesh.operators.solvers.nlp.scaling import equilibrated

# All are for the equilibrated matrix.
_REGULARISATION = 1e-12
"""Keeps it invertible where a direction is flat, or active constraints repeat each other."""
_HOLD = 1e8
"""The curvature that stands for an active constraint in the test of the inertia."""
_FLAT = 1e-6
"""Negative curvature below this may be that test's rounding."""


class Pattern:
    """Where the entries of [H J'; J -compliance] lie, in compressed columns. Its whole diagonal is among them."""

    def __init__(self, program: Program) -> None:
        self.variables, self.size = program.variables, program.variables + program.rows
        (first, second), (row, column) = program.hessian_places, program.jacobian_places
        every, row = np.arange(self.size), row + self.variables
        keys = np.concatenate([second, column, row, every]) * self.size + np.concatenate([first, row, column, every])
        keys, self._slots = np.unique(keys, return_inverse=True)
        self.columns, self.rows = np.divmod(keys, self.size)
        self.diagonal = self._slots[-self.size :]
        self._indices = self._compressed(np.ones(len(keys), bool), self.size)
        self._top, self._left = self.rows < self.variables, self.columns < self.variables
        self._top_indices = self._compressed(self._top, self.size)
        self._left_indices = self._compressed(self._left, self.variables)

    def entries(self, hessian: Array, jacobian: Array, compliance: Array) -> Array:
        given = np.concatenate([hessian, jacobian, jacobian, np.zeros(self.variables), -compliance])
        return np.bincount(self._slots, given).astype(float, copy=False)

    def matrix(self, entries: Array) -> csc_array:
        return csc_array((entries, *self._indices), shape=(self.size, self.size))

    def reduced(self, entries: Array, weights: Array) -> csc_array:
        """H + J' diag(weights) J, as the one product [I, J'] [H; diag(weights) J]."""
        top = np.where(self._left, self.rows == self.columns, entries)[self._top]
        left = (entries * np.concatenate([np.ones(self.variables), weights])[self.rows])[self._left]
        shape = self.variables, self.size
        return csc_array((top, *self._top_indices), shape) @ csc_array((left, *self._left_indices), shape[::-1])

    def _compressed(self, chosen: Mask, columns: int) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        starts = np.searchsorted(self.columns[chosen], np.arange(columns + 1))
        return self.rows[chosen].astype(np.int32), starts.astype(np.int32)


class Derivatives:
    """The matrix with every row in it."""

    def __init__(self, pattern: Pattern, entries: Array, units: Array) -> None:
        self.pattern, sizes = pattern, np.abs(entries)
        self.matrix, self.sizes = pattern.matrix(entries), pattern.matrix(sizes)
        self.units = equilibrated(units, pattern.rows, pattern.columns, sizes, passes=3)
        self.scaled = entries * self.units[pattern.rows] * self.units[pattern.columns]

    def is_convex(self, held: Mask) -> bool:
        """Whether the Hessian is positive semidefinite in the directions that these rows leave free."""
        pattern, entries = self.pattern, self.scaled.copy()
        entries[pattern.diagonal[: pattern.variables]] += _FLAT
        reduced = pattern.reduced(entries, held / (1 / _HOLD - entries[pattern.diagonal[pattern.variables :]]))
        try:  # Without pivoting, these are Cholesky's factors.
            found = splu(reduced, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError:
            return False
        return bool((found.U.diagonal() > 0).all())


class Factors:
    """Raises RuntimeError if the matrix is singular."""

    def __init__(self, derivatives: Derivatives, active: Mask) -> None:
        pattern, self.active = derivatives.pattern, active
        kept = np.concatenate([np.ones(pattern.variables, bool), active])
        entries = derivatives.scaled * (kept[pattern.rows] & kept[pattern.columns])
        signs = np.where(np.arange(pattern.size) < pattern.variables, 1.0, -1.0)
        entries[pattern.diagonal] += np.where(kept, _REGULARISATION * signs, 1.0)
        self._units, self._solve = derivatives.units * kept, splu(pattern.matrix(entries)).solve

    def solve(self, right: Array) -> Array:
        """The entries of inactive rows are ignored, and come back as zero."""
        return self._units * self._solve(self._units * right)

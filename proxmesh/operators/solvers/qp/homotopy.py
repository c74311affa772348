"""Carries a nearby solution of a quadratic program to an exact one: the warm start, and the polish after a solver."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from proxmesh.operators.arrays import TINY, Indices, Matrix, compressed, dense, is_sparse, largest
from proxmesh.operators.penalty import Array

EXACT = 2e-15
SETTLED = 1e-11
"""Relative errors of the optimality conditions: as good as can be, and good enough once refinement stalls."""
GROSS = 1e-3
REGULARISATION = 1e-11
OUT_OF_REACH = 1e5
"""A limit this many times farther off than x is expected to go would spoil a solver's tolerances."""


class Estimate(NamedTuple):
    x: Array
    y: Array
    side: Array
    """For each row, -1 or 1 if its multiplier rests on its least or its most, and 0 if the row is active."""
    error: float = np.inf
    iterations: int = 0
    conic: Array = np.zeros(0)
    """The multipliers of the cones, if there are any."""


class System:
    """H x + c + A'y = 0, with A x - b - softness y normal to the box [least, most] at y.

    `reach` is the size of x that the data suggest. A factorisation is kept for as long as the active rows stay.
    """

    def __init__(self, hessian: Matrix, rows: Matrix, softness: Array, least: Array, most: Array, reach: float) -> None:
        self.hessian = compressed(hessian) if is_sparse(rows) else dense(hessian)
        self.rows, self.softness, self.least, self.most, self.reach = rows, softness, least, most, reach
        self._columns = rows.T.tocsr() if is_sparse(rows) else rows.T
        self._hessian_sizes, self._row_sizes, self._column_sizes = abs(self.hessian), abs(rows), abs(self._columns)
        self._joint: Matrix = None
        self.stiffest = largest(self.hessian.diagonal())
        self._active, self._balance = np.zeros(0, dtype=np.intp), 0.0
        self._solve: Callable[[Array], Array] | None = None

    def start(self, x: Array, y: Array, offset: Array, balance: float) -> Estimate:
        """Guess the active rows of an approximate solution, whose multipliers are about `balance` times its x."""
        pushed = y + balance * (self.rows @ x - offset - self.softness * y) / (1 + balance * self.softness)
        side = np.where(pushed <= self.least, -1.0, np.where(pushed >= self.most, 1.0, 0.0))
        y = np.where(side < 0, self.least, np.where(side > 0, self.most, np.clip(y, self.least, self.most)))
        return Estimate(x, y, side)

    def error(self, at: Estimate, linear: Array, offset: Array) -> float:
        return self._residuals(at.x, at.y, at.side, linear, offset)[0]

    def overlooks_a_cost(self, at: Estimate, linear: Array) -> bool:
        """Whether a variable's cost is grossly unbalanced, which the error hides beside much larger forces."""
        dual = self.hessian @ at.x + linear + self._columns @ at.y
        size = self._hessian_sizes @ np.abs(at.x) + np.abs(linear) + self._column_sizes @ np.abs(at.y)
        return bool((np.abs(dual) > GROSS * size + SETTLED * size.max())[linear != 0].any())

    def _extent(self, x: Array, side: Array, offset: Array) -> float:
        """The size of x. Entries that have run off to a far limit are left out, or they would drown the others."""
        sizes, far = np.abs(x), offset[(side == 0) & (self.least == 0) & (offset > OUT_OF_REACH * self.reach)]
        return largest(sizes[sizes < 1e-3 * far.min()] if len(far) else sizes)

    def _residuals(
        self, x: Array, y: Array, side: Array, linear: Array, offset: Array
    ) -> tuple[float, Array, Array, float, Array]:
        """The error, with each residual set against the terms that it is the sum of; the residuals; and their sizes."""
        dual, primal = self.hessian @ x + linear + self._columns @ y, self.rows @ x - offset - self.softness * y
        size_x, size_y = np.abs(x), np.abs(y)
        reactions = self._column_sizes @ size_y
        dual_size = self._hessian_sizes @ size_x + np.abs(linear) + reactions
        primal_size = self._row_sizes @ size_x + np.abs(offset) + self.softness * size_y
        primal_size += 0.01 * self._extent(x, side, offset) + 1e-9 * self.reach
        pull = float(dual_size.max())
        broken = np.where(side * primal > 0, 0.0, primal)
        # A short step's large proximal terms must not hide what is unbalanced on the private variables.
        error = largest(dual / (dual_size + (0.01 * reactions.max() + 1e-7 * pull + TINY))) + largest(
            broken / primal_size
        )
        return error, dual, primal, pull, primal_size

    def follow(self, start: Estimate, linear: Array, offset: Array, pivots: int) -> Estimate:
        """Shrink the residuals along a line, changing one row's state at each corner, at most `pivots` times."""
        x, y, side = start.x, start.y, start.side.copy()
        gap = side * np.abs(self.rows @ x - offset - self.softness * y)
        best, last, slow, iterations = start._replace(error=np.inf), np.inf, 0, 0
        while True:
            error, dual, primal, pull, primal_size = self._residuals(x, y, side, linear, offset)
            if error < best.error:
                best = Estimate(x, y, side.copy(), error)
            slow = slow + 1 if not error < last / 2 else 0
            if error <= EXACT or (slow and best.error <= SETTLED) or slow > 4 or not np.isfinite(error):
                break
            iterations += 1
            active = np.flatnonzero(side == 0)
            solve = self._factors(active, (pull or 1.0) / max(self._extent(x, side, offset), 1e-3 * self.reach))
            step = solve(-np.concatenate([dual, primal[active]]))
            move, change = step[: len(x)], np.zeros(len(y))
            change[active] = step[len(x) :]
            goal_y, goal_gap = y + change, np.where(side == 0, 0.0, primal + self.rows @ move)
            stop_y = np.minimum(np.maximum(goal_y, self.least), self.most)
            leaving, entering = np.abs(goal_y - stop_y) > 2e-16 * pull, side * goal_gap < -1e-14 * primal_size
            blocked = np.flatnonzero(leaving | entering)
            if not len(blocked):
                x, y, gap = x + move, stop_y, side * np.maximum(side * goal_gap, 0)
                last = min(last, error)  # An error that swings to and fro is no progress.
                continue
            if (pivots := pivots - 1) < 0:
                break
            shares = np.where(leaving, stop_y - y, gap)[blocked] / np.where(leaving, change, gap - goal_gap)[blocked]
            first, share = blocked[np.argmin(shares)], shares.min()
            x, y = x + share * move, np.clip(y + share * change, self.least, self.most)
            gap = side * np.maximum(side * (gap + share * (goal_gap - gap)), 0)
            side[first], y[first], gap[first] = np.sign(goal_y[first] - stop_y[first]), stop_y[first], 0.0
            last = np.inf
        return best._replace(iterations=iterations)

    def _factors(self, active: Indices, balance: float) -> Callable[[Array], Array]:
        """Solves with the active rows, regularised where they or the Hessian may be singular."""
        if self._solve is not None and 0.01 < balance / self._balance < 100 and np.array_equal(active, self._active):
            return self._solve
        size, curvature, softness = self.hessian.shape[0], self.hessian.diagonal(), self.softness[active]
        above = np.where(curvature > 0, 1e-13 * curvature, REGULARISATION * balance)
        below = np.where(softness > 0, softness + 1e-15 / balance, REGULARISATION / balance)
        shift = np.concatenate([above, -below])
        scale = np.concatenate([1 / np.sqrt(curvature + balance), 1 / np.sqrt(softness + 1 / balance)])
        if is_sparse(self.rows):
            if self._joint is None:
                self._joint = sparse.bmat([[self.hessian, self._columns], [self.rows, None]], format="csr")
            kept = np.concatenate([np.arange(size), size + active])
            joint = (self._joint[kept][:, kept] + compressed(shift)).tocsc()
            joint.data *= scale[joint.indices] * np.repeat(scale, np.diff(joint.indptr))
            inverse = _sparse_inverse(joint)
        else:
            joint = np.diag(shift)
            joint[:size, :size] += self.hessian
            joint[size:, :size] = self.rows[active]
            joint[:size, size:] = joint[size:, :size].T
            factors, order, _ = lapack.dgetrf(joint * scale * scale[:, None])

            def inverse(right: Array) -> Array:
                return lapack.dgetrs(factors, order, right)[0]

        self._active, self._balance, self._solve = active, balance, lambda right: scale * inverse(scale * right)
        return self._solve


def _sparse_inverse(joint: Matrix) -> Callable[[Array], Array]:
    try:
        return splu(joint).solve
    except RuntimeError:  # singular after all: the caller sees that the error is not finite
        return lambda right: np.full(len(right), np.nan)

"""Small dense problems 0 in H x + c + dg(x), for a `Simple` g and a positive definite H that need not be symmetric."""

from typing import NamedTuple

import numpy as np

from proxmesh.operators.arrays import ROUNDING, TINY, Indices, Matrix, dense, equilibrate, largest
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.simple import Simple, root
from proxmesh.operators.solvers.staircase import Staircase

_WORST_CONDITION = 1e8


class ModelSolution(NamedTuple):
    """The solution of one quadratic model of a proximal step."""

    x: Array
    subgradient: Array
    """Of the nonsmooth terms, at x."""
    multipliers: Array
    iterations: int
    doubt: float = 0.0
    """The relative error of the optimality conditions, where `subgradient` may itself be inexact."""
    own: Array = np.zeros(0)
    """The multipliers of the agent's own rows, then those of its cones."""


class DenseModel:
    """Solves for x and the multipliers together, which stays well conditioned however long the step is."""

    def __init__(self, simple: Simple, least: Array) -> None:
        self._size = len(simple.l1)
        joint = simple.extended(least)
        self._solver = (Splitting if simple.groups else InBall if simple.balls else Pivoting)(joint)

    def load(self, hessian: Matrix, jacobian: Matrix, softness: Array) -> None:
        size = self._size
        joint = np.zeros((size + len(softness),) * 2)
        joint[:size, :size] = dense(hessian)
        if len(softness):
            joint[size:, :size] = -dense(jacobian)
            joint[:size, size:] = -joint[size:, :size].T
            joint[size:, size:] = np.diag(softness)
        joint.flat[:: len(joint) + 1] *= 1 + 16 * ROUNDING  # keeps a rank-deficient Hessian invertible
        self._solver.load(joint)

    def update(self) -> bool:
        return False

    def solve(self, linear: Array, offset: Array) -> ModelSolution:
        x, subgradient, iterations = self._solver.solve(np.concatenate([linear, -offset]) if len(offset) else linear)
        return ModelSolution(x[: self._size], subgradient[: self._size], x[self._size :], iterations)


class Pivoting:
    """An active-set method for an l1 norm and a box, warm-started from the last active set and its factors."""

    def __init__(self, simple: Simple) -> None:
        self._stairs, self._each = Staircase(simple.lower, simple.upper, simple.l1), np.arange(len(simple.l1))
        self._last = np.clip(0.0, simple.lower, simple.upper), np.zeros(len(simple.l1))
        self._pieces = self._stairs.pieces(self._last[0])

    def load(self, matrix: Array) -> None:
        self._matrix, self._sizes = matrix, np.abs(matrix)
        self._scale = equilibrate(matrix)
        self._factor(self._pieces)

    def _factor(self, pieces: Indices) -> None:
        self._pieces, self._free = pieces, pieces % 2 == 1
        self._low, self._high, self._least, self._most = self._stairs.limits(pieces)
        self._fixed, self._slope = np.where(self._free, 0.0, self._low), np.where(self._free, self._least, 0.0)
        self._push = self._matrix @ self._fixed + self._slope
        self._moving = moving = np.flatnonzero(self._free)
        scale = self._scale[moving] * self._scale[moving, None]
        block = self._matrix[moving][:, moving] * scale
        try:
            inverse = np.linalg.inv(block)
        except np.linalg.LinAlgError:
            block = block + 1e-14 * np.eye(len(block))
            inverse = np.linalg.inv(block)
        # Near a singular block, a product with the inverse leaves a residual that one refinement cannot remove.
        safe = np.abs(inverse).max(initial=0.0) < _WORST_CONDITION
        self._block, self._inverse = block, inverse * scale if safe else None

    def face(self) -> tuple[Array, list[Array]]:
        """The matrix of `response`, NaN if unsafe; then what is free, the fixed x and slopes, and their limits."""
        inverse = np.zeros_like(self._matrix)
        inverse[self._moving[:, None], self._moving] = np.nan if self._inverse is None else self._inverse
        return inverse, [self._free, self._fixed, self._slope, self._low, self._high, self._least, self._most]

    def response(self, force: Array) -> Array:
        """How x moves under a further force, while the pieces stay."""
        move = np.zeros(len(force))
        if self._inverse is None:
            scale = self._scale[self._moving]
            move[self._moving] = scale * np.linalg.solve(self._block, scale * force[self._moving])
        else:
            move[self._moving] = self._inverse @ force[self._moving]
        return move

    def _on_pieces(self, linear: Array) -> tuple[Array, Array]:
        """The solution if the present pieces went on for ever."""
        x = self._fixed - self.response(linear + self._push)
        x -= self.response(self._matrix @ x + linear + self._slope)
        return x, np.where(self._free, self._slope, -(self._matrix @ x + linear))

    def _clipped(self, x: Array, slope: Array) -> tuple[Array, Array]:
        return np.minimum(np.maximum(x, self._low), self._high), np.minimum(np.maximum(slope, self._least), self._most)

    def _fits(self, x: Array, slope: Array, near: Array, near_slope: Array, linear: Array) -> bool:
        if (near == x).all() and (near_slope == slope).all():
            return True
        error = np.abs(self._matrix @ (near - x) + near_slope - slope)
        return bool((error <= 8 * ROUNDING * (self._sizes @ np.abs(near) + np.abs(linear))).all())

    def solve(self, linear: Array) -> tuple[Array, Array, int]:
        before = self._pieces
        for iteration in range(1, 9):
            x, slope = self._on_pieces(linear)
            near, near_slope = self._clipped(x, slope)
            if self._fits(x, slope, near, near_slope, linear):
                self._last = near, near_slope
                return near, near_slope, iteration
            self._factor(self._pieces + ((x > near) | (slope > near_slope)) - ((x < near) | (slope < near_slope)))
        self._factor(before)
        return self._follow(linear, iteration)

    def _follow(self, linear: Array, spent: int) -> tuple[Array, Array, int]:
        """Changing many pieces at once can cycle. A straight path from the last solution, corner by corner, cannot."""
        x, slope = self._on_pieces(linear)
        here = np.where(self._free, *self._clipped(*self._last))
        for iteration in range(spent, spent + 50 + 20 * len(x)):  # noqa: B007
            if self._fits(x, slope, *self._clipped(x, slope), linear):
                break
            goal, stop = np.where(self._free, x, slope), np.where(self._free, *self._clipped(x, slope))
            blocked = np.flatnonzero(goal != stop)
            shares = (stop - here)[blocked] / (goal - here)[blocked]
            first = blocked[np.argmin(shares)]
            here += shares.min() * (goal - here)
            here[first] = stop[first]
            reached = np.where(self._free, here, x), np.where(self._free, slope, here)
            self._factor(self._pieces + (self._each == first) * (1 if goal[first] > stop[first] else -1))
            here = np.where(self._free, *self._clipped(*reached))
            x, slope = self._on_pieces(linear)
        self._last = self._clipped(x, slope)
        return *self._last, iteration


class InBall:
    """A ball acts as a spring towards its center. Its stiffness is the root of a nearly linear scalar equation."""

    def __init__(self, simple: Simple) -> None:
        self._simple, self._inner, self._stiffness = simple, Pivoting(simple), 0.0

    def load(self, matrix: Array) -> None:
        self._matrix, self._loaded = matrix, -1.0

    def solve(self, linear: Array) -> tuple[Array, Array, int]:
        middle, inside, radius = self._simple.ball
        found: list[tuple[Array, Array]] = []

        def excess(stiffness: Array) -> tuple[Array, Array]:
            if stiffness[0] != self._loaded:
                self._inner.load(self._matrix + np.diag(stiffness * inside))
                self._loaded = stiffness[0]
            x, subgradient, _ = self._inner.solve(linear - stiffness * middle)
            found.append((x, subgradient + stiffness * (x - middle) * inside))
            return self._simple.room_in_ball(x, self._inner.response)

        most = 1e12 * (largest(linear) / radius + largest(self._simple.l1) / radius + largest(self._matrix))
        self._stiffness = root(excess, np.zeros(1), np.array([most]), np.array([min(self._stiffness, most)]))[0]
        return *found[-1], len(found)


class Splitting:
    """Semismooth Newton steps for group norms, safeguarded by Douglas-Rachford steps, which always gain."""

    def __init__(self, simple: Simple) -> None:
        self._simple = simple
        self._x, self._subgradient = np.zeros((2, len(simple.l1)))

    def load(self, matrix: Array) -> None:
        self._matrix, self._sizes, self._scale = matrix, np.abs(matrix), equilibrate(matrix)

    def solve(self, linear: Array) -> tuple[Array, Array, int]:
        matrix, scale, simple = self._matrix, self._scale, self._simple
        x, subgradient, identity = self._x, self._subgradient, np.eye(len(linear))
        best, stalled, factor = (np.inf, x, subgradient), 0, 1.0

        def at(force: Array) -> tuple[Array, Array, Array, float]:
            x = simple.prox(force, weight)
            residual = matrix @ x + linear + force - weight * x
            return force, x, residual, float(np.linalg.norm(damped @ (residual * scale)))

        for iteration in range(1, 500):  # noqa: B007
            if stalled % 8 == 0:
                if stalled or iteration == 1:  # balance the two halves of the splitting
                    pull, reach = largest(subgradient * scale), largest(x / scale)
                    factor = float(np.clip(pull / reach, 1e-12, 1e12)) if stalled and pull and reach else 1.0
                weight = factor / scale**2
                damped = np.linalg.inv(matrix * np.outer(scale, scale) / factor + identity)
                force, x, residual, merit = at(weight * x + subgradient)
            subgradient = force - weight * x
            size = largest((self._sizes @ np.abs(x) + np.abs(linear) + np.abs(force)) * scale)
            error = largest(residual * scale) / (size + TINY)
            stalled = 0 if error < best[0] / 2 and stalled < 8 else stalled + 1
            if error < best[0]:
                best = error, x, subgradient
            if error <= 4 * ROUNDING or (stalled and best[0] < 1e-13):
                break
            slope = (matrix - np.diag(weight)) @ simple.derivative(force, weight) + identity
            step = np.linalg.solve(slope * scale[:, None] / scale + 1e-15 * identity, residual * scale) / scale
            for length in 0.25 ** np.arange(8):
                trial = at(force - length * step)
                if trial[3] < (1 - 0.1 * length) * merit:
                    force, x, residual, merit = trial
                    break
            for _ in range(0 if length == 1 else 5):
                force, x, residual, merit = at(force - damped @ (residual * scale) / scale)
        _, self._x, self._subgradient = best
        return self._x, self._subgradient, iteration

"""The quadratic model of Newton's method in a box, with an l1 norm and at most one ball or group norm."""

import numpy as np

from proxmesh.operators.arrays import ROUNDING, TINY, Matrix, dense, equilibrate, largest
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.boxes import InBoxes
from proxmesh.operators.solvers.models import ModelSolution
from proxmesh.operators.solvers.simple import Simple, root


class DenseModel:
    """It solves for x and the multipliers together, which stays well conditioned however long the step is."""

    def __init__(self, simple: Simple, least: Array) -> None:
        self._size = len(simple.l1)
        self._solver = (Splitting if simple.groups else InBall if simple.balls else InBox)(simple.extended(least))

    def load(self, hessian: Matrix, jacobian: Matrix, softness: Array) -> None:
        size = self._size
        joint = np.zeros((size + len(softness),) * 2)
        joint[:size, :size] = dense(hessian)
        if len(softness):
            joint[size:, :size] = -dense(jacobian)
            joint[:size, size:] = -joint[size:, :size].T
            joint[size:, size:] = np.diag(softness)
        self._solver.load(joint)

    def update(self) -> bool:
        return False

    def solve(self, linear: Array, offset: Array) -> ModelSolution:
        x, subgradient, iterations = self._solver.solve(np.concatenate([linear, -offset]) if len(offset) else linear)
        return ModelSolution(x[: self._size], subgradient[: self._size], x[self._size :], iterations)


class InBox:
    """A stack of one."""

    def __init__(self, simple: Simple) -> None:
        self.stack = InBoxes([simple])

    def load(self, matrix: Array) -> None:
        self.stack.load(matrix[None])

    def solve(self, linear: Array) -> tuple[Array, Array, int]:
        x, subgradient = self.stack.solve(linear[None])
        return x[0], subgradient[0], 0


class InBall:
    """A ball acts as a spring towards its center. Its stiffness is the root of a nearly linear scalar equation."""

    def __init__(self, simple: Simple) -> None:
        self._simple, self._inner, self._stiffness = simple, InBox(simple), 0.0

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
            return self._simple.room_in_ball(x, self._inner.stack.inverse(0))

        most = 1e12 * (largest(linear) / radius + largest(self._simple.l1) / radius + largest(self._matrix))
        self._stiffness = root(excess, np.zeros(1), np.array([most]), np.array([min(self._stiffness, most)]))[0]
        return *found[-1], len(found)


class Splitting:
    """Semismooth Newton steps for group norms, safeguarded by Douglas-Rachford steps, which always gain."""

    def __init__(self, simple: Simple) -> None:
        self._simple = simple
        self._x, self._subgradient = np.zeros((2, len(simple.l1)))

    def load(self, matrix: Array) -> None:
        matrix = matrix + np.diag(16 * ROUNDING * matrix.diagonal())  # keeps a rank-deficient Hessian invertible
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

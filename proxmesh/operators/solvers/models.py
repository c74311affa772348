"""The quadratic models of Newton's method: 0 in H x + c + J'y + dg(x), where H need not be symmetric."""

from typing import NamedTuple

import numpy as np

from proxmesh.errors import ProxError
from proxmesh.operators.arrays import ROUNDING, TINY, Matrix, dense, equilibrate, largest
from proxmesh.operators.penalty import EXACT, Array, Penalty
from proxmesh.operators.solvers.active_set import AffineStep
from proxmesh.operators.solvers.conditions import Conditions
from proxmesh.operators.solvers.constraints import Constraints
from proxmesh.operators.solvers.parts import Parts
from proxmesh.operators.solvers.program import Program
from proxmesh.operators.solvers.simple import Simple, root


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


class ProgramModel:
    """A `Program` with the nonsmooth terms of `parts`, whose coupled multipliers have the lower bounds `least`."""

    def __init__(self, parts: Parts, least: Array, libraries: bool) -> None:
        below, equal = (np.zeros(chosen.sum()) for chosen in (np.isfinite(least), np.isinf(least)))
        origin = np.zeros(parts.size)
        blank = Constraints([(np.outer(below, origin), below)], [(np.outer(equal, origin), equal)], origin)
        self._conditions = Conditions(parts, blank, np.zeros(0, dtype=np.intp))
        self._conditions.curves = []
        self.program = Program(self._conditions, libraries)

    def update(self) -> bool:
        self.program.update()
        return True

    def load(self, hessian: Matrix, jacobian: Matrix, softness: Array) -> None:
        self._conditions.entries = self._conditions.entries_for([hessian], jacobian)
        self._penalty = Penalty(1.0, softness)

    def solve(self, linear: Array, offset: Array) -> ModelSolution:
        given, size = self._conditions, len(linear)
        self.program.set_constant(linear, -offset)
        u, subgradient, _, iterations, doubt = self.program.solve(0 * offset, self._penalty, EXACT, offset)
        if doubt:
            doubt /= float(np.linalg.norm(u / self.program.step.saddle.scale)) + TINY
        subgradient = subgradient[:size] + given.reaction(u)
        return ModelSolution(u[:size], subgradient, u[given.coupled], iterations, doubt, u[given.own])


class NormModel:
    """For one ball or group norm beside a box, which needs no library.

    It solves for x and the multipliers together, which stays well conditioned however long the step is.
    """

    def __init__(self, simple: Simple, least: Array) -> None:
        self._size = len(simple.l1)
        self._solver = (Splitting if simple.groups else InBall)(simple.extended(least))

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


class InBox:
    """0 in M x + c + dg(x), where g is the l1 norm and box of `simple`."""

    def __init__(self, simple: Simple) -> None:
        parts, self._none = Parts(len(simple.l1)), np.zeros(0)
        parts.simple.l1, parts.simple.lower, parts.simple.upper = simple.l1, simple.lower, simple.upper
        self._model = ProgramModel(parts, self._none, libraries=False)

    def load(self, matrix: Array) -> None:
        self._model.load(matrix, matrix[:0], self._none)

    def solve(self, linear: Array) -> tuple[Array, Array, AffineStep]:
        """x, its subgradient, and its face."""
        found = self._model.solve(linear, self._none)
        if (known := self._model.program.affine_step) is None:
            raise ProxError("the active-set solver found no exact step")
        return found.x, found.subgradient, known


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
            x, subgradient, known = self._inner.solve(linear - stiffness * middle)
            found.append((x, subgradient + stiffness * (x - middle) * inside))
            return self._simple.room_in_ball(x, known.inverse.dot)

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

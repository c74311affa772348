"""Steps of problems with curves in one variable: the root of an increasing function, found in Python's own floats."""

from math import inf, isfinite

import numpy as np

from proxmesh.operators.arrays import dense
from proxmesh.operators.penalty import Accuracy, Array, Penalty
from proxmesh.operators.solvers.conditions import Conditions, Solution
from proxmesh.operators.solvers.constraints import Constraints
from proxmesh.operators.solvers.parts import Parts
from proxmesh.operators.solvers.saddle import TOLERANCE

MOST_COUPLINGS = 40
"""With more, array operations are faster than a loop."""
MOST_TRIALS = 40


class ScalarRoot:
    """Newton's method within a bracket. Each multiplier is a function of x, and is eliminated."""

    def __init__(self, parts: Parts, conditions: Conditions) -> None:
        self._curves, self.conditions = parts.curves, conditions
        self._x: float | None = None
        self._penalty: Penalty | None = None

    @staticmethod
    def fits(parts: Parts, constraints: Constraints) -> bool:
        boxed = parts.direct and not (parts.simple.kinked or parts.simple.totals)
        return parts.size == 1 and boxed and constraints.count < MOST_COUPLINGS

    def update(self) -> None:
        self.conditions.update()
        self._x = self._penalty = None

    def start(self, u: Array) -> None:
        self._x = float(u[0])
        with np.errstate(all="ignore"):
            self._there = self._derivatives(self._x)

    def _load(self, penalty: Penalty) -> None:
        given, stairs = self.conditions, self.conditions.stairs
        weights = np.zeros(given.size)
        weights[given.places] = penalty.diagonal(len(given.places))
        (self._weight, self._bend, self._linear, self._lower), *self._rows = np.transpose(
            [weights, given.entries.dense(given.size, given.size)[0], given.constant, stairs.lower]
        ).tolist()
        self._upper, self._penalty = float(stairs.upper[0]), penalty

    def _derivatives(self, x: float) -> tuple[float, float]:
        slope = bend = 0.0
        for scale, term in self._curves:
            gradient, hessian = term.derivatives(np.array([x]))
            slope, bend = slope + scale * gradient.item(), bend + scale * dense(hessian).item()
        return slope, bend

    def track(self, point: Array, penalty: Penalty, accuracy: Accuracy, previous: Array) -> Solution | None:
        if self._x is None:
            return None
        if penalty is not self._penalty:
            self._load(penalty)
        with np.errstate(all="ignore"):
            return self._iterate(self._x, point.tolist())

    def _iterate(self, x: float, point: list[float]) -> Solution | None:
        center = point.pop(0) if self._weight else 0.0
        low, high, (slope, bend) = -inf, inf, self._there
        for iteration in range(MOST_TRIALS):
            force = slope + self._linear + self._bend * x + self._weight * (x - center)
            rate, size = bend + self._bend + self._weight, abs(slope) + abs(self._linear) + abs(self._weight * center)
            wanted = []
            for (softness, factor, offset, least), anchor in zip(self._rows, point, strict=True):
                wanted.append(y := anchor + (factor * x - offset) / softness)
                if y > least:
                    force, rate, size = force + factor * y, rate + factor**2 / softness, size + abs(factor * anchor)
            held = x == (self._lower if force > 0 else self._upper)
            if not (held or 0 < rate < inf):
                break
            if held or abs(force) <= TOLERANCE * (size + rate * abs(x)):
                self._x, self._there = x, (slope, bend)
                return self._solution(x, wanted, -force * held, 0.0 if held else -force / rate, iteration)
            low, high = (low, x) if force > 0 else (x, high)
            ahead = min(max(x - force / rate, self._lower), self._upper)
            for _ in range(MOST_TRIALS):
                ahead = ahead if low < ahead < high else (low + high) / 2
                slope, bend = self._derivatives(ahead)
                if isfinite(slope + bend):
                    break
                low, high = (ahead, high) if force > 0 else (low, ahead)
            x = ahead
        return None

    def _solution(
        self, x: float, wanted: list[float], subgradient: float, move: float, iterations: int
    ) -> Solution | None:
        """The `move` that is left is lost in x's rounding. Under a long step it still shows in the multipliers."""
        u, slopes = [x], [subgradient]
        for (softness, factor, _, least), y in zip(self._rows, wanted, strict=True):
            if (y > least) != (y + factor * move / softness > least):
                return None
            u.append(max(y + factor * move / softness, least))
            slopes.append(softness * min(y - least, 0.0))
        return Solution(np.array(u), np.array(slopes), np.zeros(len(u)), iterations)

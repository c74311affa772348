"""Projections onto the cones in which multipliers lie, and their derivatives. Each row of an array is one cone's."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable
from itertools import groupby
from math import cosh, exp, inf, log, nan, sqrt
from typing import NamedTuple

import numpy as np

from proxmesh.operators.arrays import ROUNDING, TINY
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.parts import Cone


class Derivative(NamedTuple):
    """For each cone, a symmetric matrix with the eigenvalues `values` on the `vectors`, and `rest` across them."""

    rest: Array
    vectors: Array
    values: Array


class DualCones:
    """The duals of `cones`, on the entries of a vector that end at `stop`."""

    def __init__(self, cones: list[Cone], stop: int) -> None:
        self.cones, self.counts = cones, np.array([cone.rows for cone in cones])
        self.span, self._starts = slice(stop - int(self.counts.sum()), stop), self.counts.cumsum() - self.counts
        self.centers = np.concatenate([center(cone) for cone in cones])
        self.batches = []
        """The cones that are alike, with the places of their entries."""
        for cone, alike in groupby(sorted(zip(cones, self._starts, strict=True)), key=lambda pair: pair[0]):
            starts = self.span.start + np.array([start for _, start in alike])
            self.batches.append((_KINDS[cone.kind](cone), starts[:, None] + np.arange(cone.rows)))

    def project(self, v: Array) -> Array:
        """In place."""
        for cone, places in self.batches:
            v[places] = cone.project(v.take(places))
        return v

    def largest(self, values: Array) -> Array:
        """For each entry of the span, the largest in its cone."""
        return np.maximum.reduceat(values[self.span], self._starts).repeat(self.counts)


def center(cone: Cone) -> Array:
    """A direction into the cone's interior."""
    if cone.kind == "semidefinite":
        return np.equal(*np.tril_indices(int(sqrt(2 * cone.rows)))) * 1.0
    known = {"exponential": [-1.0, 0.5, 1.0], "power": [1.0, 1.0, 0.0]}
    return np.array(known.get(cone.kind) or np.eye(1, cone.rows)[0])


def _curved(v: Array, near: Array, rest: Array) -> Derivative:
    """A move along the ray of the projection is kept, one along the normal is lost, and one across both shrinks."""
    vectors = np.concatenate([near, v - near], axis=1).reshape(len(v), 2, -1)
    vectors /= np.sqrt((vectors * vectors).sum(axis=2, keepdims=True)) + TINY
    return Derivative(rest, vectors, np.array([1.0, 0.0]))


class _SecondOrder:
    """|v[1:]| <= v[0]."""

    def __init__(self, cone: Cone) -> None:
        self._tail = 1.0 * (np.arange(cone.rows) > 0)

    def project(self, v: Array) -> Array:
        heads, lengths = v[:, 0], np.sqrt((v * v).dot(self._tail) + TINY)
        edges = np.maximum(heads + lengths, 0.0) / 2
        near = v * np.minimum(edges / lengths, 1.0)[:, None]
        near[:, 0] = np.maximum(heads, edges)
        return near

    def derivative(self, v: Array, near: Array) -> Derivative:
        shares = np.minimum(near[:, 0] / np.sqrt((v * v).dot(self._tail) + TINY), 1.0)
        return _curved(v, near, shares)


Triple = tuple[float, float, float]


class _Solid(ABC):
    """The dual of a cone in three dimensions. By Moreau, v is its projection less that of -v onto the cone itself.

    That takes a scalar root, which Python's own floats find sooner than arrays do.
    """

    settled = 1e-8
    """After a move this short, the root is exact to rounding."""

    def __init__(self, cone: Cone) -> None:
        self._cone, self._roots = cone, defaultdict[int, float](float)

    @abstractmethod
    def _nearest(self, at: int, x: float, y: float, z: float) -> Triple:
        """The projection onto the cone itself, for the cone with this number."""

    @abstractmethod
    def _bend(self, slack: Array, near: Array) -> tuple[Array, Array, Array]:
        """a, b and c such that the Hessian of the cone's surface, times its multiplier, is a b b' / c."""

    def project(self, v: Array) -> Array:
        return v + [self._nearest(at, -x, -y, -z) for at, (x, y, z) in enumerate(v.tolist())]

    def derivative(self, v: Array, near: Array) -> Derivative:
        pull, bend, room = self._bend(near - v, near)
        along = (bend * near).sum(axis=1) ** 2 / ((near * near).sum(axis=1) + TINY)
        across = np.maximum((bend * bend).sum(axis=1) - along, 0) * pull
        flat = np.count_nonzero(near, axis=1) < 2  # Without a curved surface, the slack lies on a face or on an edge.
        return _curved(v, near, np.where(across + room > 0, across / (across + room + TINY), 1.0 - flat))

    def _root(self, at: int, function: Callable[[float], tuple[float, float]], low: float, high: float) -> float:
        """Of an increasing function, by Newton steps from the last root. Bisection takes over when they gain little."""
        here, last = self._roots[at], inf
        here = low if here < low else high if here > high else here
        for _ in range(200):
            found, slope = function(here)
            low, high = (here, high) if found < 0 else (low, here)
            ahead = here - found / slope if slope > 0 else nan
            ahead = low if ahead < low else high if ahead > high else ahead
            if (move := abs(ahead - here)) <= self.settled or not high - low > 4 * ROUNDING * abs(here):
                self._roots[at] = here = ahead if move < inf else here
                break
            ahead = ahead if move < 0.7 * last else (low + high) / 2
            here, last = ahead, abs(ahead - here)
        return here


def _grown(ratio: float) -> float:
    return exp(ratio if -200 < ratio < 200 else 200 if ratio > 0 else -200)


class _Exponential(_Solid):
    """y exp(x / y) <= z. The projection's x / y is the root (Friberg, 2023)."""

    settled = 3e-6

    def _nearest(self, at: int, x: float, y: float, z: float) -> Triple:
        if y > 0 and x < 700 * y and y * exp(x / y) <= z:
            return x, y, z
        if x > 0 and y < 700 * x and x * exp(y / x - 1) <= -z:
            return 0.0, 0.0, 0.0
        if not (x > 0 or y > 0):
            return x, 0.0, max(z, 0.0)

        def excess(ratio: float) -> tuple[float, float]:
            grown = exp(ratio) if -200 < ratio < 200 else _grown(ratio)
            ray, normal = ((ratio - 1) * x + y) * grown, (x - ratio * y) / grown
            found, rise, fall = ray - normal - (ratio * (ratio - 1) + 1) * z, x * grown, y / grown
            slope = ray + rise + normal + fall - (2 * ratio - 1) * z
            bend = found * (ray - normal + 2 * (rise - fall - z)) / 2
            return found, slope - bend / slope if abs(bend) < slope * slope / 2 else slope  # Halley's, near the root

        # Between these ratios, the parts along both the ray and the normal are positive.
        low = 1 - y / (x + 1e-30 * abs(y)) if x > 0 else x / (y - 1e-30 * x) - 50
        high = x / (y + 1e-30 * abs(x)) if y > 0 else low + 50
        ratio = self._root(at, excess, low, high)
        grown = _grown(ratio)
        length = max(ratio * x + y + grown * z, 0.0) / (ratio * ratio + 1 + grown * grown)
        return length * ratio, length, length * grown

    def _bend(self, slack: Array, near: Array) -> tuple[Array, Array, Array]:
        return np.maximum(-near[:, 0], 0), slack[:, [1, 0, 2]] * [1, -1, 0], np.maximum(slack[:, 1], 0) ** 3


class _Power(_Solid):
    """|z| <= x^a y^(1 - a). The root is the logarithm of the projection's |z| over the rest of |z| (Hien, 2015)."""

    def _nearest(self, at: int, x: float, y: float, z: float) -> Triple:
        a, b = self._cone.exponent, 1 - self._cone.exponent
        if min(x, y) >= 0 and x**a * y**b >= abs(z):
            return x, y, z
        if not abs(z) > 1e-100 or (max(x, y) <= 0 and (-x / a) ** a * (-y / b) ** b >= abs(z)):
            return max(x, 0.0), max(y, 0.0), 0.0

        def side(given: float, share: float, odds: float) -> tuple[float, float]:
            push = share * z * z / (2 + 2 * cosh(odds))
            root = sqrt(given * given + 4 * push)
            return max((given + root) / 2 if given > 0 else 2 * push / (root - given), TINY), share * push / root

        def excess(odds: float) -> tuple[float, float]:
            (first, one), (second, other), kept = side(x, a, odds), side(y, b, odds), 1 / (1 + exp(-odds))
            found = log(kept * abs(z)) - a * log(first) - b * log(second)
            return found, 1 - kept - (1 - 2 * kept) * (one / first + other / second)

        odds = self._root(at, excess, -80.0, 80.0)
        return side(x, a, odds)[0], side(y, b, odds)[0], z / (1 + exp(-odds))

    def _bend(self, slack: Array, near: Array) -> tuple[Array, Array, Array]:
        pull = self._cone.exponent * (1 - self._cone.exponent) * np.abs(slack[:, 2] * near[:, 2])
        return pull, slack[:, [1, 0, 2]] * [1, -1, 0], (slack[:, 0] * slack[:, 1]) ** 2


class _Semidefinite:
    """A row holds a triangle, with the entries off the diagonal times the root of 2."""

    def __init__(self, cone: Cone) -> None:
        self._order = int(np.sqrt(2 * cone.rows))
        self._rows, self._columns = np.tril_indices(self._order)
        self._factors = np.where(self._rows == self._columns, 1.0, np.sqrt(2))

    def _spectrum(self, v: Array) -> tuple[Array, Array]:
        squares = np.zeros((len(v), self._order, self._order))
        squares[:, self._rows, self._columns] = np.nan_to_num(v / self._factors)
        return np.linalg.eigh(squares)

    def project(self, v: Array) -> Array:
        values, vectors = self._spectrum(v)
        squares = vectors * np.maximum(values, 0)[:, None, :] @ vectors.transpose(0, 2, 1)
        return squares[:, self._rows, self._columns] * self._factors

    def derivative(self, v: Array, near: Array) -> Derivative:
        (values, vectors), rows, columns = self._spectrum(v), self._rows, self._columns
        first, second = vectors[:, rows].transpose(0, 2, 1), vectors[:, columns].transpose(0, 2, 1)
        basis = first[:, rows] * second[:, columns] + first[:, columns] * second[:, rows]
        kept, sizes = np.maximum(values, 0), np.abs(values) + TINY
        shares = (kept[:, rows] + kept[:, columns]) / (sizes[:, rows] + sizes[:, columns])
        return Derivative(np.ones(len(v)), basis * np.outer(self._factors, self._factors) / 2, shares)


_KINDS: dict[str, type[_SecondOrder | _Exponential | _Power | _Semidefinite]] = {
    "second-order": _SecondOrder,
    "exponential": _Exponential,
    "power": _Power,
    "semidefinite": _Semidefinite,
}

"""Convex and concave functions of one number, and their sums over the entries of an affine map."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from proxmesh.operators.arrays import SMALL, Mask, Matrix
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.domain import UNRESOLVED
from proxmesh.operators.solvers.parts import Barrier, Cone, ConicForm, Parts
from proxmesh.operators.terms.losses import SOFTPLUS, gram, typical_bends
from proxmesh.operators.terms.term import Differentiable

FLOOR = 1e-40
"""Where a derivative is infinite at a zero that x may reach, it is taken at this argument instead."""
VANISHING = 1e-12
"""A high power's slope at this argument counts as the size of its terms, since its minimum has no size of its own."""
_EXPONENTIAL = Cone("exponential", 3)
_ONE, _T, _E = np.eye(3)


class Curve(ABC):
    """A function f(t), entry by entry."""

    steep: ClassVar[bool] = False
    """Whether its slope grows without limit towards t = 0, fast enough to keep t positive."""
    steepest: ClassVar[float | None] = None
    """The largest second derivative, if there is one."""

    @property
    def closed(self) -> bool:
        """Whether its domain is t >= 0."""
        return False

    @property
    def least_slope(self) -> float:
        return 0.0

    @abstractmethod
    def values(self, t: Array) -> Array: ...

    @abstractmethod
    def derivatives(self, t: Array) -> tuple[Array, Array]:
        """The first and the second."""

    @abstractmethod
    def cones(self) -> tuple[list[Cone], ArrayLike]:
        """Cones that hold e to the side of f(t) that its weight leans on, and their rows on (1, t, e, helpers)."""


@dataclass(frozen=True)
class Softplus(Curve):
    steepest = 0.25

    def values(self, t: Array) -> Array:
        return np.logaddexp(0, t)

    def derivatives(self, t: Array) -> tuple[Array, Array]:
        small = np.exp(np.maximum(-np.abs(t), -300.0))
        large = 1 / (1 + small)
        small *= large
        return np.where(t > 0, large, small), small * large

    def cones(self) -> tuple[list[Cone], ArrayLike]:
        return SOFTPLUS


@dataclass(frozen=True)
class Exponential(Curve):
    def values(self, t: Array) -> Array:
        return np.exp(t)

    def derivatives(self, t: Array) -> tuple[Array, Array]:
        grown = np.exp(np.maximum(t, -300))
        return grown, grown

    def cones(self) -> tuple[list[Cone], ArrayLike]:
        return [_EXPONENTIAL], [_T, _ONE, _E]


@dataclass(frozen=True)
class TemperedExponential(Curve):
    """exp(t) up to zero, and 1 + t + t^2 / 2 beyond, from where Newton's method returns in one move."""

    steepest = 1.0

    def values(self, t: Array) -> Array:
        beyond = np.maximum(t, 0)
        return np.exp(t - beyond) + beyond * (1 + beyond / 2)

    def derivatives(self, t: Array) -> tuple[Array, Array]:
        beyond = np.maximum(t, 0)
        grown = np.exp(np.maximum(t - beyond, -300))
        return grown + beyond, grown

    def cones(self) -> tuple[list[Cone], ArrayLike]:
        """exp(t - v) <= e - v - w, v^2 <= 2 w and max(t, 0) <= v, with helpers v and w."""
        one, t, e, v, w = np.eye(5)
        cones = [_EXPONENTIAL, Cone("power", 3, 0.5), Cone("second-order", 2)]
        return cones, [t - v, one, e - v - w, 2 * w, one, v, 2 * v - t, t]


@dataclass(frozen=True)
class Logarithm(Curve):
    steep = True

    def values(self, t: Array) -> Array:
        return np.log(t)

    def derivatives(self, t: Array) -> tuple[Array, Array]:
        slopes = np.reciprocal(t)
        return slopes, -slopes * slopes

    def cones(self) -> tuple[list[Cone], ArrayLike]:
        return [_EXPONENTIAL], [_E, _ONE, _T]


@dataclass(frozen=True)
class Entropy(Curve):
    """-t log t."""

    closed = True

    def values(self, t: Array) -> Array:
        return -t * np.log(np.maximum(t, FLOOR))

    def derivatives(self, t: Array) -> tuple[Array, Array]:
        t = np.maximum(t, FLOOR)
        return -1 - np.log(t), -1 / t

    def cones(self) -> tuple[list[Cone], ArrayLike]:
        return [_EXPONENTIAL], [_E, _T, _ONE]


@dataclass(frozen=True)
class Root(Curve):
    """t^exponent, for an exponent below 1."""

    exponent: float
    steep = True

    @property
    def closed(self) -> bool:
        return self.exponent > 0

    def values(self, t: Array) -> Array:
        return np.maximum(t, 0) ** self.exponent

    def derivatives(self, t: Array) -> tuple[Array, Array]:
        slopes = self.exponent * t ** (self.exponent - 1)
        return slopes, (self.exponent - 1) * slopes / t

    def cones(self) -> tuple[list[Cone], ArrayLike]:
        if self.closed:
            return [Cone("power", 3, self.exponent)], [_T, _ONE, _E]
        return [Cone("power", 3, 1 / (1 - self.exponent))], [_E, _T, _ONE]


@dataclass(frozen=True)
class Power(Curve):
    """|t|^exponent, for an exponent above 1."""

    exponent: float
    one_sided: bool

    @property
    def closed(self) -> bool:
        return self.one_sided

    @property
    def least_slope(self) -> float:
        return VANISHING ** (self.exponent - 1)

    def values(self, t: Array) -> Array:
        return np.abs(t) ** self.exponent

    def derivatives(self, t: Array) -> tuple[Array, Array]:
        ratios = self.exponent * np.maximum(np.abs(t), FLOOR * (self.exponent < 2)) ** (self.exponent - 2)
        return ratios * t, (self.exponent - 1) * ratios

    def cones(self) -> tuple[list[Cone], ArrayLike]:
        return [Cone("power", 3, 1 / self.exponent)], [_E, _ONE, _T]


class Composite(Differentiable):
    """The sum of weight_j f((A x - b)_j), where the weights have the sign that makes it convex.

    Outside the domain of a steep f, the gradient is NaN.
    """

    def __init__(self, curve: Curve, A: Matrix, b: Array, weights: Array) -> None:
        self._curve, self._given, self._weights, self.size = curve, (A, b), weights, A.shape[1]
        self._rows, self._offset, self.everywhere = A, b, not (curve.steep or curve.closed)

    def contribute(self, parts: Parts, scale: float) -> None:
        super().contribute(parts, scale)
        parts.curves.append((scale, self))
        if self._curve.closed:
            parts.confine(*self._given)
        if self._curve.steep:
            parts.barriers.append(Barrier(*self._given, self._pin if self._curve.closed else None))

    def _pin(self, pinned: Mask) -> None:
        A, b = self._given
        self._rows, self._offset = A * (1.0 - pinned)[:, None], np.where(pinned, -1.0, b)

    def value(self, x: Array) -> float:
        with np.errstate(all="ignore"):
            found = float(self._weights @ self._curve.values(self._given[0] @ x - self._given[1]))
        return np.inf if np.isnan(found) else found

    def _weighted(self, x: Array) -> tuple[Array, Array]:
        t = self._rows.dot(x) - self._offset
        resolved = None
        if self._curve.steep and self._curve.closed:
            # A root's t falls with the square of the force, soon below rounding. There its constraint takes over.
            least = UNRESOLVED * abs(self._rows).dot(np.abs(x))
            t, resolved = np.maximum(t, least), t > least
        if self._curve.steep and np.count_nonzero(t <= 0):
            t = np.where(t > 0, t, np.nan)
        slopes, bends = self._curve.derivatives(t)
        return self._weights * slopes, self._weights * (bends if resolved is None else bends * resolved)

    def derivatives(self, x: Array) -> tuple[Array, Matrix]:
        slopes, bends = self._weighted(x)
        return slopes @ self._rows, gram(self._rows, bends)

    def conic_form(self) -> ConicForm:
        cones, rows = self._curve.cones()
        return ConicForm(*self._given, self._weights, cones, np.array(rows, dtype=float))

    def entropy(self) -> Array | None:
        A, b = self._given
        if (
            not isinstance(self._curve, Entropy)
            or b.any()
            or ((A != 0).sum(axis=1) != 1).any()
            or (A.sum(axis=1) != 1).any()
        ):
            return None
        return -self._weights @ A

    def gradient(self, x: Array) -> Array:
        return self._weighted(x)[0] @ self._rows

    def hessian(self, x: Array, room: Array) -> Matrix:
        return gram(self._rows, self._weighted(x)[1])

    def hessian_diagonal(self, x: Array) -> Array:
        return gram(self._rows, self._weighted(x)[1], whole=False)

    def stiffness(self, x: Array, room: Array) -> Matrix:
        slopes, bends = self._weighted(x)
        if (steepest := self._curve.steepest) is not None:
            bends = typical_bends(slopes, bends, steepest * self._weights)
        return gram(self._rows, bends, whole=len(x) <= SMALL and (self._rows != 0).sum(axis=1).max() > 1)

    def magnitude(self, x: Array) -> Array:
        return (np.abs(self._weighted(x)[0]) + self._curve.least_slope * self._weights) @ abs(self._rows)

    def bound(self) -> Matrix | None:
        return None if self._curve.steepest is None else gram(self._rows, self._weights * self._curve.steepest)

"""Steps of problems with cones or curves, by Newton's method from the last solution.

The unknown is v = u + subgradient (Robinson's normal map). Its proximal step u always lies in the boxes and cones, and
the derivative of that step finds the faces on the way. All vectors here are equilibrated.
"""

from typing import NamedTuple

import numpy as np

from proxmesh.operators.arrays import TINY, Indices, dense, largest, norm
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.active_set import AffineStep
from proxmesh.operators.solvers.conditions import Conditions, Solution
from proxmesh.operators.solvers.cones import Derivative
from proxmesh.operators.solvers.entries import Entries, entries_of, joined, summed
from proxmesh.operators.solvers.factors import LEAST_PIVOT, Quasidefinite, Solver, factorised, inverted
from proxmesh.operators.solvers.saddle import TOLERANCE, Saddle, Step

DAMPING = 1e-10
"""Keeps what the conditions leave open, such as the helper variables of a slack constraint, where it is."""
FAST = 0.01
"""The factors are kept for as long as each move shrinks the residual to this share."""
MOST_RISES = 2
"""Moves that may raise the residual, as those that change the faces often do."""
MOST_CUTS = 6
CUT = 0.3
LOPSIDED = 1e-3
"""A slack counts as at least this share of x, and multipliers may be this share of the slacks."""
COMMON_NOISE = 3e-14
"""The error that any condition may have once the moves gain nothing, relative to the largest of its kind."""

Turns = list[tuple[Indices, Derivative]]


class _Point(NamedTuple):
    v: Array
    u: Array
    load: Array
    """K u, with the curves' gradients."""


class Semismooth:
    """A u is returned only if its recomputed residual is down to rounding, or meets the step's accuracy."""

    affine_step: AffineStep | None = None
    _point: _Point
    _scale: Array
    _solve: Solver | None

    def __init__(self, conditions: Conditions, libraries: bool) -> None:
        self.conditions, self._size, self._libraries = conditions, conditions.parts.size, libraries
        self._curves, self._entropy = [], np.zeros(conditions.size)
        for scale, term in conditions.curves:
            if (weights := term.entropy()) is None:
                self._curves.append((scale, term))
            else:  # Newton's method would overshoot at its infinite curvature, so it joins the proximal step.
                self._entropy[: self._size] += scale * weights
        self._entropic, self._origin = self._entropy.nonzero()[0], np.zeros(conditions.size)
        if len(self._entropic):
            from scipy.special import wrightomega

            self._omega = wrightomega
        self._factors: Quasidefinite | None = None
        self.start(self._origin, self._origin)

    def start(self, u: Array, subgradient: Array) -> None:
        u = np.minimum(np.maximum(u, self.conditions.stairs.lower), self.conditions.stairs.upper)
        self.last = Solution(u, subgradient, self._origin)
        self._saddle: Saddle | None = None

    def update(self) -> None:
        self.start(*self.last[:2])

    def nearest(self, step: Step) -> Solution:
        """The best that the last `solve` has seen."""
        return self._solution(*self._best, 0)

    def solve(self, step: Step, patience: int) -> Solution | None:
        """Factorises at most `patience` times, and less often if that gains little."""
        if step.saddle is not self._saddle:
            self._load(step.saddle)
        here, scale = self._point, self._scale
        pushed = step.force(self._origin) * scale
        size = norm(residual := self._residual(here, pushed))
        self._best, least, rises, promising = (here, residual), size, 0, step.inexact * size
        close, stalled = 1e-11 if step.inexact else np.inf, False
        for iteration in range(4 * patience):
            enough = size < promising and step.suffices(here.u * scale, residual / scale, self._correction)
            if enough or (not size > close * norm(here.v) and self._is_rounding(step, here, residual, stalled)):
                self._point, self.last = here, self._solution(here, residual, iteration)
                return self.last
            fresh = self._solve is None
            if self._solve is None:
                if (patience := patience - 1 - 3 * stalled) < 0 or not size < np.inf:
                    break
                self._solve = self._factorised(here)
            move, before = self._solve(residual), size
            for _ in range(MOST_CUTS if fresh else 1):
                trial = self._at(here.v - move)
                length = norm(left := self._residual(trial, pushed))
                if length < size or (fresh and rises < MOST_RISES and length < 100 * size):
                    here, residual, size, rises = trial, left, length, rises + (length >= size)
                    break
                move *= CUT
            else:
                patience *= not fresh
            if size < least:
                self._best, least = (here, residual), size
            if not size < FAST * before:
                self._solve, stalled = None, fresh and not size < before / 2
        self._solve = None
        return None

    def _residual(self, at: _Point, pushed: Array) -> Array:
        """A slack row's entry of v follows its force at once, or a far limit's rounding would swamp the other rows."""
        force = pushed - at.load
        if self._floors is not None:
            np.copyto(at.v, at.u + force, where=(at.u == self._floors) & (force < 0))
        return at.v - at.u - force

    def _correction(self, residual: Array) -> Array:
        """Only a large problem is likely to be so ill-conditioned that it is worth asking."""
        if self._solve is None or self._whole is not None:
            return self._origin
        return self._solve(residual * self._scale) * self._scale

    def _load(self, saddle: Saddle) -> None:
        given, stairs, (u, subgradient, *_) = self.conditions, self.conditions.stairs, self.last
        self._saddle, scale, (rows, columns, values) = saddle, saddle.scale, saddle.square
        self._solve = None
        if given.cones is not None:  # A cone's slack shares v with its multiplier, and neither may swamp the other.
            span, sizes = given.cones.span, np.abs(u / scale)
            slack = largest((subgradient * scale)[span] * (given.cones.largest(sizes) > 0))
            more = largest(sizes[span]) / (max(slack, LOPSIDED * largest(sizes[: given.variables])) or np.inf)
            less = largest(sizes[given.variables :]) / (LOPSIDED * slack or np.inf)
            factors = (more if more > 1 else less if 0 < less < 1 else 1.0) ** (-saddle.layout.signs / 2)
            scale, values = scale * factors, values * factors.take(rows) * factors.take(columns)
        self._scale, self._square = scale, Entries(rows, columns, values)
        self._whole = None if saddle.layout.sparse and given.parts.potential else self._square.dense(*[given.size] * 2)
        self._lower, self._upper, self._l1 = stairs.lower / scale, stairs.upper / scale, stairs.l1 * scale
        self._boxed = bool(np.isfinite(np.append(stairs.lower, stairs.upper)).any())
        floors = np.where(saddle.layout.signs < 0, self._lower, -np.inf)
        self._floors = floors if np.isfinite(floors).any() else None
        self._weights = (self._entropy * scale)[self._entropic]
        self._shifts = 1 + np.log(self._weights * scale[self._entropic]) + self._l1[self._entropic] / self._weights
        self._point = self._at(u / scale + (subgradient + self._entropy_slope(u) * u.any()) * scale)

    def _entropy_slope(self, u: Array) -> Array | float:
        return self._entropy * (1 + np.log(np.maximum(u, TINY))) if len(self._entropic) else 0.0

    def _unboxed(self, v: Array) -> Array:
        """The proximal step of the l1 norm and the entropy."""
        u = v - np.minimum(np.maximum(v, -self._l1), self._l1) if self.conditions.parts.simple.kinked else v.copy()
        if len(self._entropic):
            u[self._entropic] = self._weights * self._omega(v.take(self._entropic) / self._weights - self._shifts)
        return u

    def _times(self, u: Array) -> Array:
        rows, columns, values = self._square
        return summed(rows, values * u.take(columns), len(u)) if self._whole is None else self._whole.dot(u)

    def _at(self, v: Array) -> _Point:
        u, cones = self._unboxed(v), self.conditions.cones
        if self._boxed:
            u = np.minimum(np.maximum(u, self._lower), self._upper)
        if cones is not None:
            cones.project(u)
        load = self._times(u)
        for weight, term in self._curves:
            scale = self._scale[: self._size]
            load[: self._size] += weight * scale * term.gradient(u[: self._size] * scale)
        return _Point(v, u, load)

    def _solution(self, at: _Point, residual: Array, iterations: int) -> Solution:
        u, stairs = at.u * self._scale, self.conditions.stairs
        if self._boxed:
            u = np.where(at.u <= self._lower, stairs.lower, np.where(at.u >= self._upper, stairs.upper, u))
        return Solution(u, (at.v - at.u) / self._scale - self._entropy_slope(u), residual / self._scale, iterations)

    def _is_rounding(self, step: Step, at: _Point, residual: Array, stalled: bool) -> bool:
        u, split = at.u * self._scale, self.conditions.variables
        terms, x = step.terms(u), u[: self._size]
        for weight, term in self._curves:
            cancelled = np.abs(term.gradient(x)) + stalled * (term.magnitude(x) + term.hessian_diagonal(x) * np.abs(x))
            terms[: self._size] += weight * cancelled
        terms = terms * self._scale + np.abs(at.v) * (at.v != at.u)
        if (cones := self.conditions.cones) is not None:
            terms[cones.span] = cones.largest(terms)
        noise = stalled * COMMON_NOISE * min(largest(terms[:split]), largest(terms[split:]) or np.inf)
        return bool((np.abs(residual) <= TOLERANCE * terms + noise).all())

    def _factorised(self, at: _Point) -> Solver:
        """Of K D + 1 - D, where D is the derivative of the proximal step, and K has the curves' Hessian in it."""
        given, size, scale = self.conditions, len(at.v), self._scale[: self._size]
        unboxed = self._unboxed(at.v) if given.parts.simple.kinked or len(self._entropic) else at.v
        slopes = ((self._lower <= unboxed) & (unboxed < self._upper)).astype(float)
        if given.parts.simple.kinked:
            slopes *= (np.abs(at.v) >= self._l1) | (self._entropy > 0)
        if len(self._entropic):
            slopes[self._entropic] *= 1 / (1 + self._weights / unboxed.take(self._entropic))
        turns: Turns = []
        for cone, places in given.cones.batches if given.cones else ():
            turns.append((places, found := cone.derivative(at.v.take(places), at.u.take(places))))
            slopes[places] = found.rest[:, None]
        x = at.u[: self._size] * scale
        bends = [dense(term.hessian(x, x)) * (weight * scale) * scale[:, None] for weight, term in self._curves]
        if self._whole is None:
            return self._sparse_factors(slopes, turns, joined([self._square, *map(entries_of, bends)]))
        square, derivative = self._whole.copy(), np.diag(slopes)
        for bend in bends:
            square[: self._size, : self._size] += bend
        middle = square.reshape(-1)[:: size + 1]
        middle += DAMPING * (middle == 0)
        for places, (rest, vectors, values) in turns:
            weighted = vectors.transpose(0, 2, 1) * (values - rest[:, None])[:, None, :]
            derivative[places[:, :, None], places[:, None, :]] += weighted @ vectors
        square = square.dot(derivative) if turns else square * slopes
        derivative.reshape(-1)[:: size + 1] -= 1
        if self._libraries:
            return factorised(square - derivative)
        return inverted(square - derivative).dot

    def _sparse_factors(self, slopes: Array, turns: Turns, square: Entries) -> Solver:
        """Solves (K + 1 / D - 1) du = residual, which is symmetric. Each eigenvector of a cone's D gets a row."""
        size, (rows, columns, values) = len(slopes), square
        each, stiffness, lower = np.arange(size), 1 / np.maximum(slopes, LEAST_PIVOT) - 1, columns <= rows
        signs, total = np.where(each < self.conditions.variables, 1.0, -1.0), size
        tables = [
            Entries(rows[lower], columns[lower], (values * signs.take(rows))[lower]),
            Entries(each, each, signs * (stiffness + LEAST_PIVOT)),
        ]
        for places, (_, vectors, shares) in turns:
            more = 1 / np.maximum(shares, LEAST_PIVOT) - 1 - stiffness.take(places[:, :1])
            own, total = total + np.arange(more.size), total + more.size
            border = vectors * np.sqrt(np.abs(more))[:, :, None]
            tables.append(Entries(own.repeat(places.shape[1]), places.repeat(more.shape[1], 0).ravel(), border.ravel()))
            tables.append(Entries(own, own, np.where(more < 0, -1.0, 1.0).ravel()))
        entries = joined(tables)
        if self._factors is None or not self._factors.pattern.fits(entries):
            self._factors = Quasidefinite(entries, total)
        solve, right = self._factors.solver(entries.values), np.zeros(total)

        def move(residual: Array) -> Array:
            right[:size] = residual * signs
            change = solve(right)[:size]
            return change * (1 - LEAST_PIVOT) + residual - np.bincount(rows, values * change.take(columns))

        return move

"""A step's optimality conditions under one penalty, as one equilibrated matrix."""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from math import sqrt

import numpy as np

from proxmesh.operators.arrays import TINY, Indices, Mask, dense, diagonal, norm, times
from proxmesh.operators.penalty import EXACT, Accuracy, Array, Penalty
from proxmesh.operators.solvers.conditions import Conditions
from proxmesh.operators.solvers.entries import Entries, Pattern, components, entries_of, joined, summed
from proxmesh.operators.solvers.factors import Quasidefinite
from proxmesh.operators.solvers.noise import tiny_entries

TOLERANCE = 4e-15
"""Of each optimality condition, relative to the terms that it is the sum of."""
HIDDEN_MARGIN = 3.0
"""A residual off z bounds nothing. Equilibrated, it is of the size of the error in z, and counts this many times."""
MOST_HIDDEN = 1e-4
"""The share of a step's length that this estimate may be, however rough a step is asked for."""
SWEEPS = 6
"""Of geometric scaling. They even out neighbours' units, and are too few to let a drift build up along a chain."""
STIFFEST = 1e6
"""No variable's own curvature is more than this many times the weight that its rows give it."""
LEAST_SPARSE = 70
"""With fewer unknowns a dense inverse is as cheap as sparse factors."""
MOST_FILLED = 0.2


def _geometric_weights(entries: Entries, is_x: Mask) -> Array:
    """One over the square of a scale under which the entries of each row and column have a geometric mean near 1."""
    (rows, columns, values), size = entries, len(is_x)
    logs, counts, scale = np.log(np.abs(values)), np.maximum(np.bincount(rows, minlength=size), 1), np.zeros(size)
    for side in (~is_x, is_x) * SWEEPS * bool(len(rows)):
        scale = np.where(side, -summed(rows, logs + scale.take(columns), size) / counts, scale)
    return np.exp(-2 * scale)


class Layout:
    """What the `Saddle`s with the same places of entries share."""

    def __init__(self, entries: Entries, conditions: Conditions, libraries: bool) -> None:
        self._size = size = conditions.size
        self.pattern = pattern = Pattern(entries, size, size + len(conditions.places))
        self.in_square = (pattern.columns < size).nonzero()[0]
        self.rows, self.columns = pattern.rows.take(self.in_square), pattern.columns.take(self.in_square)
        self.sparse = libraries and size >= LEAST_SPARSE and len(self.rows) <= MOST_FILLED * size**2
        self.lower = (self.columns <= self.rows).nonzero()[0]
        self.signs = np.where(np.arange(size) < conditions.variables, 1.0, -1.0)
        """Of the rows, in the symmetric matrix."""
        crossing = self.signs.take(self.rows) != self.signs.take(self.columns)
        values = pattern.summed(entries.values).take(self.in_square)
        rows = Entries(self.rows, self.columns, values).part(crossing & (values != 0))
        rows = rows.part(~np.logical_or(*tiny_entries(rows)))
        self.weights, self.parts = _geometric_weights(rows, self.signs > 0), components(rows, size)
        self.votes = np.full(size, 1e-9)
        """How much each unknown's curvature counts in the scale of its part."""
        self.votes[conditions.places] = 1.0

    @cached_property
    def components(self) -> Indices:
        return components(Entries(self.rows, self.columns, self.signs), self._size)

    @cached_property
    def quasidefinite(self) -> Quasidefinite:
        return Quasidefinite(Entries(self.rows[self.lower], self.columns[self.lower], self.signs[:0]), self._size)


class Saddle:
    """The force S (point - z) - K u, where z is u[places], as a linear function of v = (u, point)."""

    def __init__(self, conditions: Conditions, penalty: Penalty, libraries: bool, last: "Saddle | None") -> None:
        """Without `libraries`, it needs only NumPy."""
        self.conditions, self.penalty, size, places = conditions, penalty, conditions.size, conditions.places
        full = penalty.metric is not None and penalty.metric.ndim == 2
        self.weight = penalty.matrix(len(places)) if full else penalty.diagonal(len(places))
        (at, of, weights), each = entries_of(self.weight), np.arange(size)
        pulls = Entries(places[at], places[of], weights), Entries(places[at], size + of, -weights)
        entries = joined([conditions.entries, Entries(each, each, np.zeros(size)), *pulls])
        fits = last is not None and last.layout.pattern.fits(entries)
        self.layout: Layout = last.layout if last and fits else Layout(entries, conditions, libraries)
        pattern = self.layout.pattern
        self.values = values = -pattern.summed(entries.values)
        self.force, self.diagonal = pattern.product(values, self.layout.sparse), -values.take(pattern.diagonal)
        self.scale = self._equilibrated(1.0)

    def _equilibrated(self, balance: float) -> Array:
        """The rows fix the units of a connected part up to one factor. The penalty sets that, or else the curvature."""
        given, layout, split, entries = self.conditions, self.layout, self.conditions.variables, self.diagonal
        if split == given.size and given.parts.potential:
            return 1 / np.sqrt(entries + (entries == 0))
        votes, stiffest, ratios = (entries > 0) * layout.votes, np.zeros(given.size), entries / layout.weights
        logs = summed(layout.parts, votes * layout.signs * np.log(ratios + (entries <= 0)), given.size)
        np.maximum.at(stiffest, layout.parts[:split], ratios[:split])
        factors = np.maximum(np.exp(logs / (summed(layout.parts, votes, given.size) + TINY)), stiffest / STIFFEST)
        weights = np.maximum(entries, balance * factors.take(layout.parts) * layout.weights)
        squares, none = layout.pattern.product(self.values * self.values), np.zeros(len(self.weight))
        if not given.parts.potential:  # A map's diagonal does not bound its other entries.
            weights = np.maximum(weights, np.sqrt(squares(np.append(layout.signs > 0, none))))
        felt = entries + squares(np.append((layout.signs > 0) / weights, none))
        if given.cones is not None:  # A cone keeps its shape only if all its rows have one unit.
            felt[given.cones.span] = given.cones.largest(felt)
        weights[split:] = np.where(felt > 0, felt, 1.0)[split:]
        return 1 / np.sqrt(weights)

    def length(self, move: Array) -> float:
        """The norm of a move of z in S."""
        return sqrt(max(move.dot(times(self.weight, move)), 0.0))

    def error(self, residual: Array) -> float:
        """The bound that a residual on z gives for the `length` of its error."""
        if self.weight.ndim == 1:
            return sqrt(residual.dot(residual / self.weight))
        return self.penalty.error(residual) / sqrt(self.penalty.alpha)

    def rebalanced(self, factor: float) -> "Saddle":
        """The same matrix, equilibrated for multipliers that are `factor` times as large beside x."""
        other = copy(self)
        other.hidden = self.hidden
        for cached in ("square", "dense_square", "symmetric"):
            vars(other).pop(cached, None)
        other.scale = other._equilibrated(factor)
        return other

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The largest weight of the penalty, and one over the least."""
        weights = diagonal(self.weight)
        return (float(weights.max()), 1 / float(weights.min())) if len(weights) else (1.0, 1.0)

    @cached_property
    def sizes(self) -> Callable[[Array], Array]:
        """The product with the absolute values of the entries."""
        return self.layout.pattern.product(np.abs(self.values))

    @cached_property
    def square(self) -> Entries:
        """K with S added, equilibrated."""
        rows, columns, scale = self.layout.rows, self.layout.columns, self.scale
        return Entries(rows, columns, -self.values.take(self.layout.in_square) * scale.take(rows) * scale.take(columns))

    @cached_property
    def dense_square(self) -> Array:
        return self.square.dense(self.conditions.size, self.conditions.size)

    @cached_property
    def pull(self) -> Array:
        """The derivative of the force in the point."""
        pull = np.zeros((self.conditions.size, len(self.weight)))
        pull[self.conditions.places] = dense(self.weight)
        return pull

    @cached_property
    def symmetric(self) -> Entries:
        """The lower triangle of `square` with the multipliers' rows negated."""
        rows, columns, values = self.square.part(self.layout.lower)
        return Entries(rows, columns, values * self.layout.signs.take(rows))

    @cached_property
    def hidden(self) -> Array:
        """The weights of the residuals off z."""
        weights = HIDDEN_MARGIN * self.scale
        weights[self.conditions.places] = 0.0
        return weights


class Step:
    """A `Saddle` at one point, and the accuracy that is asked of its solution."""

    __slots__ = ("_accuracy", "_previous", "inexact", "point", "saddle")

    def __init__(self, saddle: Saddle, point: Array, accuracy: Accuracy = EXACT, previous: Array | float = 0.0) -> None:
        self.saddle, self.point, self._accuracy, self._previous = saddle, point, accuracy, previous
        self.inexact = 1.0 if accuracy.absolute else accuracy.relative
        """The share of its length by which the step may be off, at most."""

    def force(self, u: Array) -> Array:
        return self.saddle.force(np.concatenate((u, self.point))) - self.saddle.conditions.constant

    def terms(self, u: Array) -> Array:
        """The sum of the absolute values of the force's terms, which sets its rounding error."""
        return self.saddle.sizes(np.abs(np.concatenate((u, self.point)))) + np.abs(self.saddle.conditions.constant)

    def hidden_error(self, residual: Array) -> float:
        """An estimate of the error of z, in the norm of S, that the residual off z stands for."""
        return norm(residual * self.saddle.hidden)

    def suffices(self, u: Array, residual: Array, correction: Callable[[Array], Array] | None = None) -> bool:
        """Criteria (A2) and (B2). Ill-conditioning magnifies the hidden error, which a `correction` would show."""
        if not self.inexact:
            return False
        saddle, places = self.saddle, self.saddle.conditions.places
        length, hidden = saddle.length(u.take(places) - self._previous), self.hidden_error(residual)
        allowed = self._accuracy.absolute / sqrt(saddle.penalty.alpha) + self._accuracy.relative * length
        allowed = min(allowed - saddle.error(residual.take(places)), MOST_HIDDEN * length)
        return hidden <= allowed and (correction is None or saddle.length(correction(residual).take(places)) <= allowed)

"""Estimates of curvature, from which the agents make their common metric."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from proxmesh.operators.arrays import (
    SMALL,
    TINY,
    Indices,
    Matrix,
    dense,
    diagonal,
    largest,
    total,
)
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.entries import Entries, entries_of, joined
from proxmesh.operators.solvers.factors import solved
from proxmesh.operators.solvers.local import LocalProblem
from proxmesh.operators.solvers.parts import Parts

NO_LIMIT = 1e12
"""A bound as far away as this stands for none, and says nothing of a variable's size."""
_LOOSE = 1e3
"""So does a box that is this many times wider than the rows suggest."""
_NEGLIGIBLE = 1e-7
"""A square that changes a slope by less than this share over the variable's size only breaks ties."""
_STEEP = 1e-3
"""A cost is steep at a bound if its slope changes by this share between there and twice as far from zero."""
_NEAREST = 1e-20
"""The least distance from a steep bound at which to look for the cost's own minimum."""
_BISECTIONS = 7
"""These find that distance within a factor of two."""


class Summand(Protocol):
    def stiffness(self, x: Array, room: Array) -> Matrix | None: ...


class Cost(Protocol):
    """What is needed here of a term, or of a sum of terms with their factors."""

    def summands(self) -> Sequence[tuple[float, Summand]]: ...


def secant_curvature(cost: Cost, parts: Parts, z: Array) -> Array:
    """The Hessian near z. Where the cost is all but linear, its slope over the variable's likely size stands in."""
    return _near(cost, parts, parts.inside(z), _sizes(parts, []))[1]


def _near(cost: Cost, parts: Parts, x: Array, sizes: Array) -> tuple[Array, Array]:
    """A point near x where the curvature is typical, and that curvature."""
    with np.errstate(all="ignore"):
        x = x if parts.affine else _off_steep_bounds(parts, x, sizes)
        shares = [(scale, one.stiffness(x, parts.simple.room(x))) for scale, one in cost.summands()]
        found = total([np.zeros(len(x)), *(scale * share for scale, share in shares if share is not None)])
        floors = np.abs(np.clip(0.0, parts.simple.lower, parts.simple.upper))
        sizes = np.where(np.isinf(sizes) & (floors > 1), floors, sizes)
        secant = np.where(sizes > 0, np.abs(parts.gradient(x)) / sizes, 0.0)
        secant *= diagonal(found) <= _NEGLIGIBLE * secant
    return x, np.nan_to_num(total([found, secant]), posinf=0.0, neginf=0.0)


def _sizes(parts: Parts, coupled: list[tuple[Matrix, Array]]) -> Array:
    """The likely size of each variable, or infinity: the width of its set, else the least |b / a| of its rows.

    Failing that, the terms of the variables that have a size stand in for b.
    """
    simple = parts.simple
    width = simple.upper - simple.lower
    for across in [2 * radius for _, radius in simple.balls] + simple.totals:
        width = np.minimum(width, across)
    width = np.where(width < NO_LIMIT, width, np.inf)
    least = _reach(parts.size, [*((rows.matrix, rows.offset) for rows in parts.rows), *coupled])
    sizes = np.where(width > _LOOSE * least, least, width)
    if (unknown := np.isinf(sizes)).any():
        known = np.where(unknown, 0.0, sizes)
        sizes[unknown] = _reach(parts.size, [(rows.matrix, abs(rows.matrix) @ known) for rows in parts.rows])[unknown]
    return sizes


def _reach(size: int, terms: list[tuple[Matrix, Array]]) -> Array:
    least = np.full(size, np.inf)
    for matrix, offset in terms:
        at, columns, values = entries_of(matrix)
        with np.errstate(all="ignore"):
            reach = np.abs(offset[at] / values)
        telling = (reach > 1 / NO_LIMIT) & (reach < NO_LIMIT)
        np.minimum.at(least, columns[telling], reach[telling])
    return least


def _demanded(parts: Parts) -> Array:
    """For each variable, the least of its even shares of the own equalities' right sides, or zero."""
    shares = np.full(parts.size, min(parts.simple.totals, default=np.inf) / parts.size)
    for matrix, offset, least, _ in parts.rows:
        at, columns = matrix.nonzero()
        even = (np.abs(offset) / (abs(matrix).sum(axis=1) + TINY))[at]
        np.minimum.at(shares, columns, np.where(np.isinf(least[at]) & (even > 0), even, np.inf))
    return np.where(shares < np.inf, shares, 0.0)


def _off_steep_bounds(parts: Parts, x: Array, sizes: Array) -> Array:
    """A logarithm's curvature at its floor says nothing of the problem. So such a coordinate moves in to where the cost
    stops falling, or else to its likely size, or else by one. It goes at least as far as its equalities ask."""
    inward = 1.0 * (x <= parts.simple.lower) - (x >= parts.simple.upper)

    def slope(distance: Array) -> Array:
        try:
            return inward * parts.gradient(parts.inside(x + inward * distance))
        except ArithmeticError:  # A user's function may overflow this far out.
            return np.full(len(x), np.nan)

    if not inward.any():
        return x
    first, nearest = slope(np.zeros(len(x))), np.maximum(np.abs(x), _NEAREST)
    demanded, rise = _demanded(parts), slope(nearest) - first
    steep = ~np.isfinite(first) | (((first < 0) | (demanded > nearest)) & (rise > _STEEP * np.abs(first)))
    if not steep.any():
        return x
    high = np.minimum(sizes / 2, NO_LIMIT)
    low = np.maximum(nearest, np.minimum(demanded, high))
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        falling = slope(middle * steep) < 0
        low, high = np.where(falling, middle, low), np.where(falling, high, middle)
    return parts.inside(x + inward * steep * np.where(high < NO_LIMIT, high, np.maximum(np.abs(x), 1.0)))


def saddle_curvature(cost: Cost, local: LocalProblem, z: Array) -> Array:
    """H on the shared variables, with the private ones minimised out, and J H^-1 J' on the multipliers."""
    parts, constraints = local.parts, local.constraints
    shared = np.arange(parts.size) if local.shared is None else local.shared
    x = local.x_near(z)
    x[shared] = z[: len(shared)]
    origin = np.zeros(parts.size)
    coupled = [(constraints.jacobian(origin), constraints.value(origin))] if constraints.linear else []
    sizes, inside = _sizes(parts, coupled), local.inside(x)
    if (inside != parts.inside(x)).any():  # x was outside the domain of a logarithm, say.
        inside = local.inside(np.where(sizes < np.inf, np.copysign(sizes / 2, inside), inside))
    x, hessian = _near(cost, parts, inside, sizes)
    jacobian = constraints.jacobian(x)
    if not constraints.linear:
        bend = constraints.hessian(x, np.maximum(z[len(shared) :], 0), parts.simple.room(x))
        hessian = total([hessian, bend if parts.size <= SMALL else diagonal(bend)])
    entries = diagonal(hessian)
    movable = (entries > 0) & (parts.simple.lower < parts.simple.upper)
    compliance = (jacobian * jacobian) @ np.divide(1, entries, out=np.zeros(len(x)), where=movable)
    if len(shared) < parts.size and (parts.rows or hessian.ndim == 2):
        hessian, through = _eliminated(parts, hessian, jacobian, shared)
        compliance = np.where(compliance > 0, compliance, through)
    else:
        hessian = hessian[np.ix_(*[shared] * hessian.ndim)]
    if hessian.ndim == 1 or len(z) > SMALL:
        return np.concatenate([diagonal(hessian), compliance])
    whole = np.diag(np.concatenate([np.zeros(len(shared)), compliance]))
    whole[: len(shared), : len(shared)] = hessian
    return whole


def _eliminated(parts: Parts, hessian: Array, jacobian: Matrix, shared: Indices) -> tuple[Array, Array]:
    """Schur complements under the equalities. One that depends on the regularisation is unknown, and so zero."""
    stiffest, size, flat = largest(diagonal(hessian)), parts.size, diagonal(hessian) <= 0
    if not stiffest or max(len(shared), jacobian.shape[0]) > SMALL:
        return diagonal(hessian)[shared], np.zeros(jacobian.shape[0])
    fixed = np.flatnonzero(parts.simple.lower == parts.simple.upper)
    tables, count = [Entries(np.arange(len(fixed)), fixed, np.ones(len(fixed)))], len(fixed)
    for equal in (rows.matrix[np.isinf(rows.least)] for rows in parts.rows):
        at, columns, values = entries_of(equal)
        tables, count = [*tables, Entries(count + at, columns, values)], count + equal.shape[0]
    at, columns, values = joined(tables)
    curved, whole = (np.bincount(at, values**2 * kept, count) for kept in (~flat[columns], 1.0))
    ridge = np.where(flat, diagonal(hessian)[~flat].min(), diagonal(hessian))
    ridge = np.append(ridge, -np.where(curved > 0, curved, whole + 1e-100) / stiffest)
    square = joined([entries_of(hessian), Entries(size + at, columns, values), Entries(columns, size + at, values)])
    each, inner, outer = np.arange(size + count), np.full(size + count, -1), np.full(size + count, -1)
    outer[shared] = np.arange(len(shared))
    inner[outer < 0] = np.arange(len(each) - len(shared))
    border, own = (square.chosen(places, outer).dense(places.max() + 1, len(shared)) for places in (inner, outer))
    loads = np.vstack([dense(jacobian).T, np.zeros((count, jacobian.shape[0]))])

    def complements(small: float) -> tuple[Array, Array]:
        joint = joined([square, Entries(each, each, small * ridge)])
        through = np.einsum("ij,ij->j", loads, solved(joint, loads))
        return own - border.T @ solved(joint.chosen(inner, inner), border), through

    (first, through), (second, again) = complements(1e-10), complements(1e-8)
    first, through = np.nan_to_num(first), np.nan_to_num(through)  # The regularisation may be lost in rounding.
    known = np.abs(first.diagonal() - second.diagonal()) < 0.1 * first.diagonal()
    return (first + first.T) / 2 * np.outer(known, known), through * (np.abs(through - again) < 0.1 * through)

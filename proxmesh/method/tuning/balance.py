"""Adapts a penalty so that z and the duals move equally far, in every direction.

Where the duals travel further than z the penalty is too soft, and where z travels further it is too stiff. With one
number this is the usual rule alpha *= (|dZ| / |dY|)^p. With a matrix it is the same rule for the second moments A of
dZ and B of dY: the penalty that balances them solves S A S = B.
"""

from collections.abc import Callable

import numpy as np

from proxmesh.method.constants import (
    BALANCE_POWER,
    LARGEST_CHANGE,
    LARGEST_CONDITION,
    MOST_SQUARINGS,
    ONE_SIDED,
    PENALTY_RANGE,
    PRIOR,
    SMALLEST_CHANGE,
    UNEASED,
    UNMOVED,
)
from proxmesh.method.opening.space import Space
from proxmesh.operators.penalty import Array, Penalty, Shape, normalised


def moments(rows: Array, space: Space) -> Array:
    """The second moments of some rows of a change, as richly as the agents share them."""
    if space.shared is Shape.FULL:
        return rows.T @ rows
    diagonal = np.einsum("ij,ij->j", rows, rows)
    if space.shared is not Shape.SCALAR:
        return diagonal
    if len(space.groups) == 1:  # One number broadcasts to the same result, and spares the links a vector.
        return diagonal.mean(keepdims=True)
    for group in space.groups:
        diagonal[group] = diagonal[group].mean()
    return diagonal


class Urgency:
    """Finds the coordinates whose penalty is off by many orders of magnitude, as after a bad first estimate.

    There one side does nearly all the travel, and its residual does not fall when the penalty changes. For as long as
    that lasts, each change is the square of the last. Only products are taken, which round alike on every machine.
    """

    def __init__(self) -> None:
        self._side = self._residual = self._windows = np.zeros(1)

    def factors(self, z: Array, duals: Array, weight: Array, damping: float) -> Array:
        """From a window's squared travels in the norm of the penalty `weight`. One where there is no hurry."""
        side = 1.0 * (duals > ONE_SIDED * z) - (z > ONE_SIDED * duals)
        residual = np.where(side > 0, duals / weight, z * weight)  # The squared spread, or the squared imbalance.
        stuck = (side != 0) & (side == self._side) & (residual > np.where(side > 0, UNMOVED, UNEASED) * self._residual)
        self._side, self._residual, self._windows = side, residual, (self._windows + 1) * stuck
        most = 1 + damping * (LARGEST_CHANGE - 1)
        factors = np.where(stuck, most, 1.0)
        for squarings in range(1, MOST_SQUARINGS + 1):
            factors = np.where(self._windows > squarings, factors * factors, factors)
        return np.where(side < 0, 1 / factors, factors)


def rebalanced(
    z: Array, duals: Array, penalty: Penalty, urgency: Urgency, space: Space, damping: float, settled: bool
) -> Penalty | None:
    """The next penalty, or None to keep this one. `damping` scales the logarithm of the change."""
    diagonal = penalty.diagonal(space.size)
    urgent = urgency.factors(diagonal * _diagonal(z), diagonal * _diagonal(duals), diagonal, damping)
    calm = urgent == 1
    mask = calm if z.ndim == 1 else np.outer(calm, calm)
    weight = (
        _balanced(z * mask, duals * mask, penalty, space, damping)
        if not settled and ((z + duals) * mask).any()
        else None
    )
    if weight is None:
        if calm.all():
            return None
        weight = diagonal if z.ndim == 1 else penalty.matrix(space.size)
    extra = np.where(calm, 1.0, urgent * diagonal / _diagonal(weight))
    if weight.ndim == 1:
        return normalised(bounded(weight * extra))
    # A matrix may be too soft along the duals' way alone. Scaling it up would leave it so, and freeze the other ways.
    stiffer, softer = np.maximum(extra - 1, 0), np.minimum(extra, 1)
    if stiffer.any():
        way = duals * np.outer(stiffer > 0, stiffer > 0)
        share = min((weight * way).sum() / (weight.diagonal() @ way.diagonal()), 1.0)
        weight = weight + np.diag(stiffer * max(share, 0.0) * weight.diagonal())
    return normalised(bounded(weight * np.sqrt(np.outer(softer, softer))))


def _diagonal(square: Array) -> Array:
    return square if square.ndim == 1 else square.diagonal()


def _balanced(z: Array, duals: Array, penalty: Penalty, space: Space, damping: float) -> Array | None:
    def exponent(logarithm: Array) -> Array:
        return damping * np.clip(BALANCE_POWER * logarithm, -np.log(LARGEST_CHANGE), np.log(LARGEST_CHANGE))

    if z.ndim == 1:
        weight = penalty.diagonal(space.size)
        z, duals = z * weight, duals * weight
        added = priors(np.asarray(z.mean()), np.asarray(duals.mean()))
        exponents = exponent(np.log((duals + added[1]) / (z + added[0])) / 2)
        weight = weight * np.exp(exponents)
    else:
        links = np.eye(space.size)
        links[: space.variables, : space.variables] = 1
        root = np.linalg.cholesky(penalty.matrix(space.size))
        z, duals = (root.T @ (moment * links) @ root for moment in (z, duals))
        if not 0 < (size := np.trace(z + duals)) < np.inf:
            return None
        z, duals = z / size, duals / size
        added = priors(np.diag(z).mean(), np.diag(duals).mean())
        z, duals = z + added[0] * np.eye(space.size), duals + added[1] * np.eye(space.size)
        half = _spectral(z, np.sqrt)
        inverse = np.linalg.inv(half)
        values, vectors = np.linalg.eigh(inverse @ _spectral(half @ duals @ half, np.sqrt) @ inverse)
        exponents = exponent(np.log(values))
        weight = root @ (vectors * np.exp(exponents)) @ vectors.T @ root.T * links
    return weight if np.abs(exponents).max() > damping * np.log(SMALLEST_CHANGE) else None


def priors(z: Array, duals: Array) -> tuple[Array, Array]:
    """What is added to the moments in every direction. The cross terms cap the ratio when one side stands still."""
    return PRIOR * (z + PRIOR * duals), PRIOR * (duals + PRIOR * z)


def _spectral(matrix: Array, function: Callable[[Array], Array]) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(values.clip(0))) @ vectors.T


def bounded(weight: Array) -> Array:
    """The weight held within what floating point and the local solvers can bear."""
    diagonal = _diagonal(weight)
    held = np.clip(diagonal, 1 / PENALTY_RANGE, PENALTY_RANGE)
    if weight.ndim == 1:
        return held
    correlation = (weight + weight.T) / (2 * np.sqrt(np.outer(diagonal, diagonal)))
    correlation += max(1 / LARGEST_CONDITION - np.linalg.eigvalsh(correlation)[0], 0.0) * np.eye(len(held))
    return correlation * np.sqrt(np.outer(held, held))


def transfer(old: Penalty, new: Penalty, size: int) -> Array:
    """What turns the duals of one penalty into those of another, keeping the forces S y."""
    if Shape.FULL in (old.shape, new.shape):
        return new.move(old.matrix(size))
    count = 1 if old.shape is new.shape is Shape.SCALAR else size
    return old.diagonal(count) / new.diagonal(count)


def convert(duals: Array, factor: Array) -> None:
    """Apply `transfer` in place, in an order of operations that is the same at both ends of an edge."""
    if factor.ndim == 1:
        duals *= factor
        return
    result = np.zeros_like(duals)
    for column, row in enumerate(factor):
        result += duals[:, column, None] * row
    duals[:] = result

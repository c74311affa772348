"""Adapts alpha and the metric so that z and the edge duals move equally far, in every direction.

Where the duals travel further than z the penalty is too soft, and where z travels further it is too stiff. With one
number this is the usual rule alpha *= (|dZ| / |dY|)^p. With a matrix it is the same rule for the second moments A of
dZ and B of dY: the penalty that balances them solves S A S = B.
"""

from collections.abc import Callable

import numpy as np

from proxmesh.method.iterate import Iterate
from proxmesh.method.metric import normalised
from proxmesh.method.plain import Record
from proxmesh.method.space import Space
from proxmesh.operators.penalty import Array, Penalty, Shape

_POWER = 0.5
_MOST = 10.0
"""The largest factor of one change."""
_LEAST = 1.5
"""A smaller change is not worth the agents' new factorisations."""
_PRIOR = 1e-2
"""Directions that moved less than this share of the average follow the average."""
_RANGE = 1e12
"""How far the penalty may stray from the summed curvature."""
_CONDITION = 1e9


def moments(later: Array, earlier: Array, iterate: Iterate, space: Space) -> Record:
    """This block's share of the second moments of a change in the state, as richly as the agents share them."""
    z, duals = iterate.halves(later, earlier)
    if space.shared is Shape.FULL:
        return {"z_moments": z.T @ z, "dual_moments": duals.T @ duals}
    squares = {"z_moments": np.einsum("ij,ij->j", z, z), "dual_moments": np.einsum("ij,ij->j", duals, duals)}
    if space.shared is not Shape.SCALAR:
        return squares
    if len(space.groups) == 1:  # One number broadcasts to the same result, and spares the links two vectors.
        return {name: diagonal.mean(keepdims=True) for name, diagonal in squares.items()}
    for diagonal in squares.values():
        for group in space.groups:
            diagonal[group] = diagonal[group].mean()
    return squares


def rebalanced(total: Record, penalty: Penalty, curvature: Array, space: Space, damping: float) -> Penalty | None:
    """The next penalty, or None to keep this one. `damping` scales the logarithm of the change."""

    def exponent(logarithm: Array) -> Array:
        return damping * np.clip(_POWER * logarithm, -np.log(_MOST), np.log(_MOST))

    z, duals = total["z_moments"], total["dual_moments"]
    if z.ndim == 1:
        weight = penalty.diagonal(space.size)
        z, duals = z * weight, duals * weight
        priors = _priors(z.mean(), duals.mean())
        exponents = exponent(np.log((duals + priors[1]) / (z + priors[0])) / 2)
        weight = weight * np.exp(exponents)
    else:
        links = np.eye(space.size)
        links[: space.variables, : space.variables] = 1
        root = np.linalg.cholesky(penalty.matrix(space.size))
        z, duals = (root.T @ (moment * links) @ root for moment in (z, duals))
        priors = _priors(np.diag(z).mean(), np.diag(duals).mean())
        z, duals = z + priors[0] * np.eye(space.size), duals + priors[1] * np.eye(space.size)
        half = _spectral(z, np.sqrt)
        inverse = np.linalg.inv(half)
        values, vectors = np.linalg.eigh(inverse @ _spectral(half @ duals @ half, np.sqrt) @ inverse)
        exponents = exponent(np.log(values))
        weight = root @ (vectors * np.exp(exponents)) @ vectors.T @ root.T * links
    if not np.abs(exponents).max() > damping * np.log(_LEAST):
        return None
    return normalised(_bounded(weight, curvature))


def _priors(z: float, duals: float) -> tuple[float, float]:
    """What is added to the moments in every direction. The cross terms cap the ratio when one side stands still."""
    return _PRIOR * (z + _PRIOR * duals), _PRIOR * (duals + _PRIOR * z)


def _spectral(matrix: Array, function: Callable[[Array], Array]) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(values.clip(0))) @ vectors.T


def _bounded(weight: Array, curvature: Array) -> Array:
    """The weight held within what floating point and the local solvers can bear."""
    natural = curvature if curvature.ndim == 1 else np.diag(curvature)
    diagonal = weight if weight.ndim == 1 else np.diag(weight)
    held = np.clip(diagonal, natural / _RANGE, natural * _RANGE)
    if weight.ndim == 1:
        return held
    correlation = (weight + weight.T) / (2 * np.sqrt(np.outer(diagonal, diagonal)))
    correlation += max(1 / _CONDITION - np.linalg.eigvalsh(correlation)[0], 0.0) * np.eye(len(held))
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

"""Reduced-rank (Anderson) extrapolation over a window of iterates."""

import numpy as np

from proxmesh.method.constants import RIDGE
from proxmesh.operators.penalty import Array


def weights(products: Array) -> Array:
    """The affine combination of the differences that is shortest.

    The ridge pulls towards the newest iterate, so a window that holds no information, as in a steady drift, gives
    no jump.
    """
    newest = np.eye(len(products))[-1]
    lengths = np.sqrt(np.diag(products).clip(0))
    if not lengths.min() > 0:
        return newest
    matrix = (products + products.T) / (2 * np.outer(lengths, lengths)) + RIDGE * np.eye(len(lengths))
    ones = lengths[-1] / lengths
    towards, pulled = np.linalg.lstsq(matrix, np.array([ones, RIDGE * newest]).T, rcond=1e-16)[0].T * ones
    return pulled + towards * (1 - pulled.sum()) / towards.sum()


def undoes_growth(coefficients: Array) -> bool:
    """Whether the combination cancels a part of the iterates that grows from one to the next. It would then lead to a
    saddle or a maximum, which the rounds are leaving. A part that grows by the factor t is multiplied by the polynomial
    in t with these coefficients."""
    return bool((np.roots(coefficients[::-1]).real > 1).any())


def combine(samples: list[Array], coefficients: Array, strips: list[slice]) -> Array:
    """The affine combination, term by term: a matrix product could round an edge's dual differently at its two ends."""
    result = np.empty_like(samples[-1])
    for strip in strips:
        newest = samples[-1][:, strip]
        jump, term = np.zeros(newest.shape), np.empty(newest.shape)
        for coefficient, sample in zip(coefficients[:-1], samples, strict=False):
            np.subtract(sample[:, strip], newest, out=term)
            term *= coefficient
            jump += term
        np.add(jump, newest, out=result[:, strip])
    return result

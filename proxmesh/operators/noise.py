"""Numbers that are zero but for rounding, such as cos(pi / 2) and 0.1 + 0.2 - 0.3.

A row may be in any units, so a solver scales it up, and would make a constraint out of nothing.
"""

import numpy as np

from proxmesh.operators.arrays import Indices, Mask, Matrix, scaled, stacked
from proxmesh.operators.penalty import Array

LARGEST = 1e-12
"""No number this large counts as noise."""
COEFFICIENT_SHARE = 1e-13
"""Of the largest coefficient of the same row or variable."""
CONSTANT_SHARE = 1e-15
"""Of the largest constant of the same problem, or of 1."""


def coefficients(matrix: Matrix) -> tuple[Indices, Indices, Array]:
    rows, columns = matrix.nonzero()
    return rows, columns, np.asarray(matrix[rows, columns]) if len(rows) else np.zeros(0)


def noise_entries(rows: Indices, columns: Indices, values: Array) -> tuple[Mask, Mask]:
    """The coefficients that are noise beside the others of their row, and those that are beside their column's."""
    sizes = np.abs(values)

    def beside(lines: Indices) -> Mask:
        largest = np.zeros(lines.max(initial=0) + 1)
        np.maximum.at(largest, lines, sizes)
        return (sizes < LARGEST) & (sizes < COEFFICIENT_SHARE * largest[lines])

    return beside(rows), beside(columns)


def faint_rows(rows: Indices, faint: Mask, height: int) -> Mask:
    """The rows that have coefficients, all of them `faint`. One says nothing if its constant is below LARGEST too."""
    return (np.bincount(rows, minlength=height) > 0) & (np.bincount(rows, ~faint, height) == 0)


def without_noise(constants: Array) -> Array:
    sizes = np.abs(constants)
    return np.where(sizes < min(CONSTANT_SHARE * sizes.max(initial=1.0), LARGEST), 0.0, constants)


def cleaned(terms: list[tuple[Matrix, Array]]) -> list[tuple[Matrix, Array]]:
    """Terms A x - b on the same variables, with zeros for the constants and the whole rows that are noise."""
    matrix, constants = stacked([A for A, _ in terms]), np.concatenate([b for _, b in terms])
    rows, columns, values = coefficients(matrix)
    kept = ~(faint_rows(rows, noise_entries(rows, columns, values)[1], len(constants)) & (np.abs(constants) < LARGEST))
    ends = np.cumsum([len(b) for _, b in terms])[:-1]
    each = zip(terms, np.split(1.0 * kept, ends), np.split(without_noise(constants) * kept, ends), strict=True)
    return [(scaled(A, own, np.ones(A.shape[1])), b) for (A, _), own, b in each]

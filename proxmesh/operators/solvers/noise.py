"""Numbers that are zero but for rounding, such as cos(pi / 2) and 0.1 + 0.2 - 0.3.

A row may be in any units, so a solver scales it up, and would make a constraint out of nothing. A variable may be in
any units too, so a tiny coefficient is kept if its variable's cost is tiny in proportion.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from proxmesh.operators.arrays import Indices, Mask, Matrix, compressed, is_sparse, largest
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.entries import Entries, entries_of

LARGEST = 1e-12
"""No number this large counts as noise, unless it is a `ROUNDED_SHARE` of a coefficient beside it."""
LARGEST_ROUNDED = 1e-9
"""No coefficient this large does, whatever is beside it."""
COEFFICIENT_SHARE = 1e-13
"""Of the largest coefficient of the same row or variable."""
COST_SHARE = 1e-10
"""The same, with each variable measured by what it costs."""
ROUNDED_SHARE = 1e-15
"""A few rounding errors."""


class Cleaned(NamedTuple):
    matrix: Matrix
    constants: Array
    faint: Mask
    """The constraints whose coefficients are all noise. An agent's own keep them if their constant is not."""


def cleaned(matrix: Matrix, constants: Array, own: Mask, summed: Mask, costs: Callable[[], Array]) -> Cleaned:
    """Rows without the noise in the agent's `own` constraints, and in its terms of those that are `summed`.

    Other rows only show the variables' units. So does each row of `costs()`: slopes, or roots of curvatures.
    """
    entries, judged, constants = entries_of(matrix), own | summed, constants.copy()
    rows, columns, values = entries = entries.part(entries.values != 0)
    constants[judged] = without_noise(constants[judged])
    if not ((np.abs(values) < LARGEST_ROUNDED) & judged[rows]).any():
        return Cleaned(matrix, constants, np.zeros(len(constants), dtype=bool))
    (in_row, in_column), unit_costs = tiny_entries(entries), np.abs(costs())
    # A few roundings are noise even where nothing else shows their variable's unit, unless its cost is as tiny.
    sizes, cost = np.abs(values), unit_costs.max(axis=0)[columns]
    unexplained, rounded = (cost == 0) | (sizes < COST_SHARE * cost), sizes < ROUNDED_SHARE

    def in_all(mask: Mask) -> Mask:
        return (np.bincount(rows, minlength=len(own)) > 0) & (np.bincount(rows, ~mask, len(own)) == 0)

    faint = judged & in_all(in_column | (rounded & (own[rows] | unexplained)))
    void = faint & (np.abs(constants) < LARGEST)
    # The constant in a term of a sum is for the other agents' terms to meet.
    empty = void | (summed & in_all(rounded & unexplained))
    stray = unexplained & (sizes < ROUNDED_SHARE * _largest(rows, sizes))
    noise = judged[rows] & in_row & _tiny_by_cost(entries, unit_costs, otherwise=in_column | stray)
    kept = entries.part(~(noise | empty[rows]))
    matrix = compressed(kept.compressed(*matrix.shape)) if is_sparse(matrix) else kept.dense(*matrix.shape)
    return Cleaned(matrix, np.where(void, 0.0, constants), faint)


def tiny_entries(entries: Entries) -> tuple[Mask, Mask]:
    """Those that may be noise beside the others of their row, and those that may be beside their column's."""
    rows, columns, sizes = entries._replace(values=np.abs(entries.values))

    def beside(lines: Indices) -> Mask:
        top = _largest(lines, sizes)
        return sizes < np.minimum(COEFFICIENT_SHARE * top, np.clip(ROUNDED_SHARE * top, LARGEST, LARGEST_ROUNDED))

    return beside(rows), beside(columns)


def without_noise(constants: Array) -> Array:
    """They are judged beside the largest of them, or 1."""
    floor = min(ROUNDED_SHARE * max(largest(constants), 1.0), LARGEST)
    return np.where(np.abs(constants) < floor, 0.0, constants)


def doubtful(constants: Array, entries: Entries) -> Mask:
    """The further constants that count as noise once the constraints with these entries are seen to conflict."""
    floors = np.full(len(constants), LARGEST)
    np.maximum.at(floors, entries.rows, ROUNDED_SHARE * np.abs(entries.values))
    return (constants != 0) & (np.abs(constants) < floors)


def _tiny_by_cost(entries: Entries, costs: Array, otherwise: Mask) -> Mask:
    """Whether each entry is tiny beside its row's largest with both variables measured by their costs, if any."""
    rows, columns, sizes = entries._replace(values=np.abs(entries.values))
    leaders, top = np.zeros(rows.max() + 1, dtype=np.intp), _largest(rows, sizes)
    leaders[rows[sizes == top]] = columns[sizes == top]
    mine, theirs = costs[:, columns], costs[:, leaders[rows]]
    known = (mine > 0) & (theirs > 0)
    return np.where(known.any(axis=0), (known & (sizes / top * theirs < COST_SHARE * mine)).any(axis=0), otherwise)


def _largest(lines: Indices, sizes: Array) -> Array:
    """For each entry, the largest in its line."""
    largest = np.zeros(lines.max(initial=0) + 1)
    np.maximum.at(largest, lines, sizes)
    return largest[lines]

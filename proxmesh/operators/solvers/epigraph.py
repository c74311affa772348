"""Balls, Euclidean norms and curves as cones, on x and some helper variables."""

from typing import NamedTuple

import numpy as np

from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.entries import Entries, entries_of, joined
from proxmesh.operators.solvers.parts import Cone, Curves, Parts


class Epigraph(NamedTuple):
    """offset - matrix (x, helpers) lies in the cones, and the helpers have a linear cost."""

    cost: Array
    matrix: Entries
    offset: Array
    cones: list[Cone]


def epigraph(parts: Parts, curves: list[tuple[float, Curves]]) -> Epigraph:
    costs, tables, offsets, cones = [np.zeros(0)], [], [np.zeros(0)], []
    height, width = 0, parts.size

    def add(entries: Entries, offset: Array, cost: Array, more: list[Cone]) -> None:
        nonlocal height, width
        tables.append(Entries(height + entries.rows, entries.columns, -entries.values))
        offsets.append(offset)
        costs.append(cost)
        cones.extend(more)
        height, width = height + len(offset), width + len(cost)

    for groups, weights in parts.simple.groups:
        for group in weights.nonzero()[0]:
            columns = np.append(width, (groups == group).nonzero()[0])
            ones = Entries(np.arange(len(columns)), columns, np.ones(len(columns)))
            add(ones, np.zeros(len(columns)), weights[[group]], [Cone("second-order", len(columns))])
    for center, radius in parts.simple.balls:
        ones = Entries(1 + np.arange(parts.size), np.arange(parts.size), np.ones(parts.size))
        add(ones, np.append(radius, -center), np.zeros(0), [Cone("second-order", parts.size + 1)])
    for scale, term in curves:
        matrix, offset, weights, kinds, rows = term.conic_form()
        count, helpers = len(weights), rows.shape[1] - 2
        own = _kronecker(entries_of(np.ones(count)), rows[:, 2:])
        entries = joined([_kronecker(entries_of(matrix), rows[:, 1:2]), own._replace(columns=width + own.columns)])
        cost = np.outer(scale * weights, np.arange(helpers) == 0).ravel()
        add(entries, (rows[:, 0] - np.outer(offset, rows[:, 1])).ravel(), cost, kinds * count)
    return Epigraph(np.concatenate(costs), joined(tables), np.concatenate(offsets), cones)


def _kronecker(outer: Entries, block: Array) -> Entries:
    rows, columns, values = entries_of(block)
    return Entries(
        np.add.outer(outer.rows * block.shape[0], rows).ravel(),
        np.add.outer(outer.columns * block.shape[1], columns).ravel(),
        np.outer(outer.values, values).ravel(),
    )

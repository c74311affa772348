"""Finds the keep-out constraints, such as |p - q|^2 >= d^2: a convex function with only a lower limit, or the reverse.

A step that starts inside the zone leaves it by the nearest side, and that side changes from round to round. So steps
meet the function's tangent instead, as in the convex-concave procedure. The tangent is the stricter of the two.
"""

from typing import Any

import numpy as np

from proxmesh.operators.arrays import Indices
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.qp.libraries import library

ca = library("casadi", "casadi")

_DIRECTIONS = 24
"""A row counts as convex if it bends one way along this many random directions."""


def keep_out_rows(function: Any, guess: Array, parameters: Array, lower: Array, upper: Array) -> Indices:
    """Among the first of the rows that `function` gives, which have these limits. The others are those of z.

    A row that has no variable in common with z is left as it is, since the rounds would not see its tangent move.
    """
    symbols, own = ca.SX if function.is_a("SXFunction") else ca.MX, len(lower)
    x, way = symbols.sym("x", len(guess)), symbols.sym("way", len(guess))
    values, sides = function.call([x, parameters], True, False)[1], 1.0 * np.isinf(upper) - np.isinf(lower)
    rows, columns = (np.array(each, dtype=np.int64) for each in ca.jacobian_sparsity(values, x).get_triplet())
    seen = rows[(rows < own) & np.isin(columns, columns[rows >= own])]
    if not len(chosen := np.intersect1d(seen, np.flatnonzero(sides))):
        return chosen
    bend = ca.densify(ca.jtimes(ca.jtimes(values[chosen.tolist()], x, way), x, way))
    ways = np.random.default_rng(0).standard_normal((len(guess), _DIRECTIONS))
    bends = sides[chosen, None] * ca.Function("bend", [x, way], [bend])(guess, ways).full()
    return chosen[(bends > 0).all(axis=1)]


def with_tangents(function: Any, rows: Indices) -> Any:
    """Its parameters go on with the point of the tangents, and then with 1 to use them or 0 for the rows themselves."""
    symbols = ca.SX if function.is_a("SXFunction") else ca.MX
    x, anchor, p = (symbols.sym(name, function.numel_in(at)) for name, at in (("x", 0), ("anchor", 0), ("p", 1)))
    (cost, values), used, chosen = function.call([x, p], True, False), symbols.sym("used"), rows.tolist()
    there = function.call([anchor, p], True, False)[1][chosen]
    values[chosen] = ca.if_else(used, there + ca.jtimes(there, anchor, x - anchor), values[chosen])
    return ca.Function("program", [x, ca.vertcat(p, anchor, used)], [cost, values])

"""The natural units of a nonlinear program, so that kelvin, pascals and kg/s need no scaling by the user.

The cost's gradient g and Hessian H, the Jacobian J and the room w that the limits leave form one symmetric matrix:

    H   J'  g
    J   0   w
    g'  w'  0

In natural units its entries are near one. The factors that bring them there are fitted to the entries' logarithms, as
Curtis and Reid scale a linear program, so they follow any change of the user's units exactly.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, eye_array
from scipy.sparse.linalg import splu

from proxmesh.operators.arrays import Indices, Mask
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.curvature import NO_LIMIT
from proxmesh.operators.solvers.nlp.program import Program

_FITS = 4
"""Each further fit gives less weight to the entries that stood out, such as a far bound or the sine of nearly zero."""
_RIDGE = 1e-9
"""Leaves at one the factors that no entry determines."""


class Units(NamedTuple):
    factors: Array
    """For each variable and then each row. A row's square is the cost's typical curvature along that row."""
    cost: float
    """A typical change of the cost."""
    known: Mask
    """The factors that the cost has a say in."""


def natural_units(program: Program, x: Array, multipliers: Array, lower: Array, upper: Array) -> Units:
    """At a point, for rows with these limits."""
    count, last = program.variables, program.variables + program.rows
    gradient, values = program.residuals(x, 0 * multipliers)
    room = np.where(np.isfinite(upper - lower), upper - lower, np.fmin(abs(upper - values), abs(values - lower)))
    (first, second), (row, column) = program.hessian_places, program.jacobian_places
    sizes = np.abs(np.concatenate([*program.derivatives(x, multipliers), gradient, np.where(room < NO_LIMIT, room, 0)]))
    heads = np.concatenate([first, count + row, np.full(last, last)])
    tails = np.concatenate([second, column, np.arange(last)])
    kept = (heads >= tails) & (sizes > 0) & np.isfinite(sizes)
    heads, tails, sizes = heads[kept], tails[kept], sizes[kept]

    # Without a cost, the variables' factors can all grow as the rows' shrink. A pull that way shows it.
    pull = np.where(np.arange(last + 1) < count, 1.0, -1.0)
    pull[last] = 1.0
    entries = np.tile(np.arange(len(sizes)), 2)
    sums = coo_array((np.ones(len(entries)), (entries, np.r_[heads, tails])), (len(sizes), last + 1)).tocsr()
    weights = np.ones(len(sizes))
    for _ in range(_FITS):
        weighted = sums.T.multiply(weights)
        solve = splu((weighted @ sums + _RIDGE * eye_array(last + 1)).tocsc(), permc_spec="MMD_AT_PLUS_A").solve
        logarithms = solve(weighted @ -np.log(sizes))
        weights = 1 / np.maximum(np.abs(sums @ logarithms + np.log(sizes)), 1.0)
    factors = equilibrated(np.exp(logarithms), np.r_[heads, tails], np.r_[tails, heads], np.tile(sizes, 2), passes=8)
    return Units(factors[:-1], factors[-1] ** -2, np.abs(solve(_RIDGE * pull))[:-1] < 1e-2)


def equilibrated(factors: Array, rows: Indices, columns: Indices, sizes: Array, passes: int) -> Array:
    """Ruiz's method for a symmetric matrix, from these factors: each row's largest entry tends to one."""
    for _ in range(passes):
        largest = np.zeros(len(factors))
        np.maximum.at(largest, rows, sizes * factors[columns])
        factors = np.sqrt(np.divide(factors, largest, out=factors * factors, where=largest > 0))
    return factors

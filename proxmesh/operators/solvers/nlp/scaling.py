"""The natural units of a nonlinear program, so that kelvin, pascals and kg/s need no scaling by the user.

The cost's gradient g and Hessian H, and the rows' Jacobian J, compliance C and room w between their limits, form one
symmetric matrix:

    H   J'  g
    J   C   w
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
from proxmesh.operators.solvers.nlp.program import Program, Rows

_FITS = 10
"""Each further fit gives less weight to the entries that stood out, such as a far bound."""
_NUDGE = 1e-9
"""Many entries are zero but for rounding. They are those that change when the point moves by this share."""
_MOST_ROOMS = 10.0
"""The factor by which a unit may differ from the room that limits leave."""
_RIDGE = 1e-9
"""Leaves at one the factors that no entry determines."""


class Units(NamedTuple):
    factors: Array
    """For each variable and then each row. A row's square is the cost's typical curvature along that row."""
    cost: float
    """A typical change of the cost."""
    known: Mask
    """The factors that the cost has a say in."""

    def as_written(self) -> "Units":
        return Units(np.ones(len(self.factors)), 1.0, self.known)


@np.errstate(all="ignore")
def natural_units(program: Program, x: Array, guess: Array, rows: Rows) -> Units:
    count, last = program.variables, program.variables + program.rows
    nudge = _NUDGE * (np.abs(x) + np.abs(guess) + (guess == 0)) * np.cos(np.arange(count))
    sizes, nudged = (_sizes(program, each, rows) for each in (x, x + nudge))
    (first, second), (row, column) = program.hessian_places, program.jacobian_places
    heads = np.concatenate([first, count + row, np.full(last, last), np.arange(count, last)])
    tails = np.concatenate([second, column, np.arange(last), np.arange(count, last)])
    kept = (heads >= tails) & (np.abs(nudged - sizes) < sizes / 10)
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
        misfits = sums @ logarithms + np.log(sizes)
        weights = 1 / np.maximum(np.abs(misfits), 1.0)
    factors, root = np.exp(logarithms[:-1]), np.exp(-logarithms[-1])
    factors = np.minimum(factors, _largest_factors(program, x, rows, root))
    return Units(factors, root**2, np.abs(solve(_RIDGE * pull))[:-1] < 1e-2)


def _largest_factors(program: Program, x: Array, rows: Rows, root: float) -> Array:
    """The fit overrules limits where many slopes are slight, as of a square near zero or of an angle on a weak line.

    But a variable's unit cannot be far beyond what a row's limits allow, nor a row's far below the way to its limit.
    """
    (row, column), slopes = program.jacobian_places, program.derivatives(x, np.zeros(program.rows))[1]
    room, ranges = np.where(rows.lower < rows.upper, rows.upper - rows.lower, np.inf), np.full(len(x), np.inf)
    np.fmin.at(ranges, column, room[row] / np.abs(slopes))
    values = program.values(x)[1]
    way = np.minimum(rows.upper - values, values - rows.lower)
    return _MOST_ROOMS * np.concatenate([ranges / root, np.where((way > 0) & (way < NO_LIMIT), root / way, np.inf)])


def _sizes(program: Program, x: Array, rows: Rows) -> Array:
    """Those of H, J, g, w and C."""
    lower, upper, compliance = rows
    gradient, values = program.residuals(x, none := np.zeros(program.rows))
    room = np.where(np.isfinite(upper - lower), upper - lower, np.fmin(abs(upper - values), abs(values - lower)))
    return np.abs(
        np.concatenate([*program.derivatives(x, none), gradient, np.where(room < NO_LIMIT, room, 0), compliance])
    )


def equilibrated(factors: Array, rows: Indices, columns: Indices, sizes: Array, passes: int) -> Array:
    """Ruiz's method for a symmetric matrix, from these factors: each row's largest entry tends to one."""
    for _ in range(passes):
        largest = np.zeros(len(factors))
        np.maximum.at(largest, rows, sizes * factors[columns])
        factors = np.sqrt(np.divide(factors, largest, out=factors * factors, where=largest > 0))
    return factors

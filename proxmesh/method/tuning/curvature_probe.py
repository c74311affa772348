"""A first estimate of the curvature of an operator that is known only by its proximal steps.

A step of length t from the origin goes further as t grows, until the operator bends. Most of the way is made where t
is about one over the curvature, however steep the cost is at the origin. Where a cost is linear up to a kink, that
gives its slope over the distance to the kink.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from proxmesh.operators.base import Operator
from proxmesh.operators.penalty import EXACT, Array, Penalty, Shape
from proxmesh.operators.solvers.curvature import NO_LIMIT

_RUNG = 1.5
"""The decades from one step length to the next."""
_RUNGS = 17
"""The most step lengths on each side of one. Costs and variables in units of 1e8 and 1e-8 need 24 decades."""
_SETTLED = 0.05
"""The steps have stopped growing when a rung adds less than this share of the way so far."""
_HELD = 1e12
"""Times the step length: the weight that keeps some coordinates in place while the others are probed. A constant
weight would give way under long steps, and that would pass for the operator's curvature."""
_ROUNDING = 1e-9
"""A coordinate that moves by less than this share of its size may move through the solver's error alone."""
_NOTHING = 1e-100
"""Zero has no size, and refinement leaves such remainders of it."""


def probed_curvature(operator: Operator, size: int) -> Array:
    """A diagonal, with zeros where no curvature shows. It takes about ten proximal steps, and at most 35 for a kind."""
    variables = size - operator.inequalities - operator.equalities
    is_variable = np.arange(size) < variables
    if operator.shape is Shape.SCALAR or variables in (0, size):
        return _bend(lambda length: _step(operator, Penalty(length), size), variables > 0)

    def step(probed: NDArray[np.bool_], length: float) -> Array:
        others = np.where(found > 0, found, _HELD * length)
        return _step(operator, Penalty(1.0, np.where(probed, 1 / length, others)), size)[probed]

    found = np.zeros(size)
    found[is_variable] = _bend(partial(step, is_variable), values=True)
    # The multipliers act through the variables, so those now move as they will in a round.
    found[~is_variable] = _bend(partial(step, ~is_variable), values=False)
    return found


def _step(operator: Operator, penalty: Penalty, size: int) -> Array:
    """NaN if it fails: these steps are far outside what an operator must take, and a real fault shows in round one."""
    origin = np.zeros(size)
    try:
        with np.errstate(all="ignore"):
            return operator.prox(origin, penalty, EXACT, origin).z
    except Exception:
        return origin + np.nan


def _bend(step: Callable[[float], Array], values: bool) -> Array:
    """One over the geometric mean of the step lengths, each weighted by the way that it adds.

    A bend at a far bound is ignored. The way measures that bound for `values`, and the force does for multipliers.
    """
    middle = step(1.0)
    way, moment, last_moves = np.zeros(len(middle)), np.zeros(len(middle)), []
    for side in (1, -1):
        before, move = middle, np.zeros(len(middle))
        for rung in range(1, _RUNGS + 1):
            z = step(10.0 ** (side * rung * _RUNG))
            if not np.isfinite(z + before).all():
                break
            move = np.abs(z - before)
            move[move <= _ROUNDING * np.abs(z) + _NOTHING] = 0
            before, way, moment = z, way + move, moment + move * side * (rung - 0.5) * _RUNG
            if way.any() and ((move <= _SETTLED * way) | (side * values * way > NO_LIMIT)).all():
                break
        last_moves.append(move)
    bent = (way > 0) & (np.maximum(*last_moves) <= _SETTLED * way)
    found = 10.0 ** -np.divide(moment, way, out=np.zeros(len(way)), where=bent)
    return found * (bent & (way * (1.0 if values else found) < NO_LIMIT))

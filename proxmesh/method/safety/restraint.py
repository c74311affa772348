"""One agent's step with h_i <= its allowance as a constraint.

An operator needs nothing but its `prox` for that. A step pays (h_i - allowance)^2 / 2s for an excess, if the
multipliers have the penalty s and their point is moved by -allowance / s. With a small s, and the multipliers handed
from one such step to the next, this is the method of multipliers for the agent's own problem.
"""

from contextlib import suppress

import numpy as np

from proxmesh.errors import ProxError
from proxmesh.method.safety.allowances import UNLIMITED, inequality_rows
from proxmesh.operators.base import Operator, Prox
from proxmesh.operators.penalty import EXACT, Array, Penalty, Shape

FIRM = 1e-5
"""s, as a share of the rounds' penalty."""
FIRMER = 1e-3
"""It shrinks by this factor whenever a step leaves more than SLOW of the excess,"""
SLOW = 0.1
MOST_FIRMINGS = 2
"""at most this often. The agent's own constraints are then taken to be in the way."""
MOST_STEPS = 10
MARGIN = 1e-11
"""The steps aim inside the allowance by this share of the numbers that h_i adds up, and of what its price is worth."""
ROUNDING = 1e-9
"""A plan that exceeds it by no more than this share of them counts as within it."""


def usage(operator: Operator, step: Prox) -> Array:
    """h_i."""
    return np.asarray(operator.coupling(step), dtype=float)[: operator.inequalities]


def keeps_to(operator: Operator, step: Prox, allowance: Array, share: float = ROUNDING) -> bool:
    if not operator.inequalities:
        return True
    used = usage(operator, step)
    return bool((used <= allowance).all() or (used - allowance <= share * _sizes(operator, step, used)).all())


def restrained(operator: Operator, step: Prox, forces: Array, weights: Array, allowance: Array) -> Prox:
    """The best plan within the allowance, or else the nearest. It keeps the prices of `step`.

    The shared variables stay under the `forces` and the diagonal penalty `weights` that they had.
    """
    if keeps_to(operator, step, allowance, share=MARGIN / 1e4):
        return step
    rows, used, weights = inequality_rows(operator), usage(operator, step), weights.copy()
    margin = MARGIN * (_sizes(operator, step, used) + (weights * step.z)[rows])
    aim = np.where(used < -UNLIMITED, 0.0, allowance - margin)
    best, excess, prices, firmings, penalty = step, float((used - allowance).max()), step.z[rows], 0, None
    weights[rows] *= FIRM
    with suppress(ProxError), np.errstate(all="ignore"):
        for _ in range(MOST_STEPS):
            penalty = penalty or (
                Penalty(1.0, weights.copy()) if operator.shape > Shape.SCALAR else Penalty(1 / weights[rows].min())
            )
            point = step.z + penalty.move(forces)
            point[rows] = prices - aim / penalty.diagonal(len(point))[rows]
            found = operator.prox(point, penalty, EXACT, step.z)
            before, excess, prices = excess, float((usage(operator, found) - allowance).max()), found.z[rows]
            if not np.isfinite(excess):
                break
            best = found
            if excess <= 0 or (excess > SLOW * before and firmings == MOST_FIRMINGS):
                break
            if excess > SLOW * before:
                weights[rows], firmings, penalty = FIRMER * weights[rows], firmings + 1, None
    z, multipliers = best.z.copy(), slice(rows.start, None)
    z[multipliers] = step.z[multipliers]
    return step._replace(z=z, private=best.private, residual=None)


def _sizes(operator: Operator, step: Prox, used: Array) -> Array:
    """A row in which all numbers are zero still has the rounding of the others."""
    terms = np.broadcast_to(operator.coupling_sizes(step), operator.inequalities + operator.equalities)
    sizes = np.where(used < -UNLIMITED, 0.0, terms[: len(used)] + np.abs(used))
    return sizes + 1e-3 * sizes.max()

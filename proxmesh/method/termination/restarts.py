"""When a solve begins again, with new penalties.

Solutions and prices need not be unique. A poor penalty, or the long way from zero to an offset, can leave either side
so large that the cost is lost in its rounding. Any optimal prices go with any optimal solution. So one side is kept,
and the rounds find the other again from zero.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from proxmesh.method.termination import criteria
from proxmesh.method.termination.criteria import Statistics
from proxmesh.method.termination.totals import Totals
from proxmesh.operators.arrays import Mask
from proxmesh.operators.penalty import Array

LOST = 1e9
"""No verdict rests on an objective whose terms exceed it by this factor, until both sides have been dropped."""
BLURRED = 1e12
"""Nor on one that the square of the dual side, in the norm of the penalty, exceeds by this, until that is stiffer."""
LOPSIDED = 1e3
"""A slow solve restarts if the sides' norms, or the objective and its terms, differ by this factor."""
MOST_TRIES = 3
"""It does so at most this often."""


class Restart(NamedTuple):
    """For each coordinate."""

    values: Mask | None = None
    """Whether its values are dropped, and not its forces. None for a cold start."""
    factors: Array | None = None
    """For its penalty. With None, the penalties are chosen afresh."""


COLD = Restart()


class Restarts:
    """Those of one solve."""

    def __init__(self) -> None:
        self._tries, self._dropped = 0, 0

    @property
    def may_help(self) -> bool:
        return self._tries < MOST_TRIES

    def before_verdict(self, sums: Statistics, totals: Totals, warm: bool) -> Restart | None:
        """For iterates that meet the criteria."""
        if warm and sums.curved and criteria.forceless(sums):
            return COLD  # The start may lie so far along a fading slope that the slope is lost in rounding.
        # The terms may cancel at every solution, so each side has one try. With no cost, only the forces can be too
        # large, from the long way of a cold start.
        if self._dropped < (2 if sums.costs else not warm) and criteria.terms_over_objective(sums) > LOST:
            self._dropped += 1
            return Restart(totals.multiplier if self._dropped == 1 else ~totals.multiplier)
        if not self._tries and sums.open_primal_gap < abs(sums.objective) < sums.dual_size / BLURRED:
            self._tries += 1
            return _stiffer(sums, totals)
        return None

    def when_slow(self, sums: Statistics, totals: Totals) -> Restart | None:
        restart, terms = None, criteria.terms_over_objective(sums)
        if terms < LOPSIDED and sums.dual_size > LOPSIDED * max(sums.products, sums.costs) > 0:
            restart = _stiffer(sums, totals)
        elif max(sqrt(criteria.ratio(sums.primal_size, sums.dual_size)), terms) > LOPSIDED:
            restart = Restart(totals.multiplier)
        self._tries += restart is not None
        return restart


def _stiffer(sums: Statistics, totals: Totals) -> Restart:
    """For a penalty so soft that a step's rounding blurs the primal side. A fresh one may be no better."""
    excess = np.maximum(totals.dual.weight * totals.dual.size**2 / max(sums.products, sums.costs), 1.0)
    return Restart(~totals.multiplier, np.where(totals.multiplier, 1 / excess, excess))

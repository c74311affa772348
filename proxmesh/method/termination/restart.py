"""Starts again from a solution that lies too far out to be trusted.

Solutions and prices need not be unique, and a poor penalty can carry the iterates to huge ones, where the objective is
lost in rounding. Any optimal prices go with any optimal solution. So the side that has run off is dropped and the other
kept, and the rounds then end at a solution near the origin if there is one.

The primal side is the values of the variables and the forces on the multipliers. The dual side is the rest.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from proxmesh.method.constants import ROUNDING_TRAVEL
from proxmesh.method.rounds.sums import Exchanges
from proxmesh.method.termination.criteria import Reading, cost_scale
from proxmesh.method.termination.probes import Probes
from proxmesh.method.termination.thresholds import EPSILON, FADED, FAR, GROSS_SLACK, NEARER, STIFFEST
from proxmesh.method.termination.totals import Totals
from proxmesh.operators.penalty import Array


class Restart(NamedTuple):
    """For each coordinate."""

    values: NDArray[np.bool_]
    """Whether its values are dropped, and not its forces."""
    factors: Array
    """For its penalty."""


class Restarts:
    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self.first_cost = 0.0
        """The size of the objective at the first check that had one. It serves where the costs end at zero."""
        self._cancelled = np.inf
        """The size of the objective's terms at the last restart for which they cancelled."""
        self._missed = np.inf
        """What missed constraints may have cost at the last restart for them. It stays where the costs are zero."""
        self._rounding = 0.0
        """That of the costs at the first such restart. Costs that are zero would follow the penalty down for ever."""
        self._stiffened = False
        """If the objective is all rounding even after a restart with a stiffer penalty, it is zero."""

    def needed(self, probes: Probes, reading: Reading, right: Reading | None) -> Exchanges[Restart | None]:
        """For iterates that look final. `right` is the reading of the steps to return, if probes found any."""
        confirmed = right is not None
        restart = yield from self._dual(probes, reading, confirmed)
        if right and not restart:
            restart = yield from self._blurred(probes, reading, right)
        return restart or self._primal(probes.totals, reading, confirmed)

    def _dual(self, probes: Probes, reading: Reading, confirmed: bool) -> Exchanges[Restart | None]:
        """Under forces that dwarf the costs, or a far too stiff penalty, a step cannot see its cost at all."""
        sizes, totals, cost = reading.sizes, probes.totals, max(reading.cost, self.first_cost)
        stiffness = sizes.z[0] + sizes.v[1]
        if not (self.first_cost and (size := max(reading.most_work, stiffness / STIFFEST)) > FAR * cost):
            return None
        if confirmed and reading.most_work <= FADED * stiffness:  # The costs may just be zero, as in an exact fit.
            variables = probes.steps.z * probes.agents.holdings.copies(~totals.multiplier)
            cost = max(cost, *(yield from probes.added(probes.bend(variables))))
        frozen = sizes.imbalance[0] + sizes.spread[1] <= ROUNDING_TRAVEL * stiffness
        if (confirmed or frozen) and size > FAR * cost:
            return _dropping(totals.multiplier, totals, max(cost, EPSILON * stiffness))
        return None

    def _blurred(self, probes: Probes, reading: Reading, right: Reading) -> Exchanges[Restart | None]:
        """A spread that is rounding is excused, and a far too soft step has enough of it to spoil the objective."""
        sizes, totals = reading.sizes, probes.totals
        terms = _terms(reading) or float(sizes.spread_cost[0])  # The costs may have been rounded to zero.
        if self._stiffened or not sizes.v[0] > STIFFEST * terms > 0:
            return None
        allowed = GROSS_SLACK * self._tolerance * cost_scale(reading, self._tolerance)
        if right.sizes.loose_spread_cost[0] <= allowed:  # A pin may have done away with it.
            if sizes.spread_cost[0] - sizes.loose_spread_cost[0] <= allowed:
                return None
            spread = probes.agents.holdings.copies(totals.spread * ~totals.multiplier)
            (curved,) = yield from probes.added(probes.bend(spread))
            if curved > FADED * sizes.spread[0]:  # The rounding is the costs' own.
                return None
        self._stiffened = True
        return _dropping(~totals.multiplier, totals, terms)

    def _primal(self, totals: Totals, reading: Reading, confirmed: bool) -> Restart | None:
        sizes, terms = reading.sizes, _terms(reading)
        if reading.cost and FAR * abs(reading.objective) < terms < NEARER * self._cancelled:
            # The terms may cancel at every solution. So the penalty stays until a nearer one has shown.
            self._cancelled, self.first_cost = terms, 0.0
            return _dropping(~totals.multiplier, totals, np.inf)
        # Prices can be right while the private variables miss a constraint by the rounding of a far too stiff step.
        missed = sizes.imbalance_cost[1]
        stiff = sizes.z[1] / STIFFEST > FAR * max(terms, self._rounding)
        if reading.cost and stiff and missed < NEARER * self._missed:
            self._missed, self._rounding = missed, self._rounding or EPSILON * terms
            return _dropping(~totals.multiplier, totals, max(terms, missed))
        terms = max(terms, EPSILON * self._cancelled)
        if not confirmed and (sizes.v[0] + sizes.z[1]) / STIFFEST > FAR * terms:
            return _dropping(~totals.multiplier, totals, terms)
        return None


def _terms(reading: Reading) -> float:
    """The size of what the objective adds up."""
    sizes, work = reading.sizes, reading.most_work
    return max(reading.cost, work * (work > FADED * (sizes.z[0] + sizes.v[1])))


def _dropping(values: NDArray[np.bool_], totals: Totals, cost: float) -> Restart:
    """With a penalty in whose norm no coordinate of the side that is kept has a square above `cost`."""
    squares = np.where(values, totals.v * totals.v / totals.weight, totals.weight * totals.z * totals.z)
    excess = np.maximum(squares / cost, 1.0)
    return Restart(values, np.where(values, excess, 1 / excess))

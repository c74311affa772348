"""Probes for the residuals that have no size to be compared with, such as that of a variable whose optimum is zero.

Such a residual is harmless if the agents can remove it for next to nothing. So each takes one step under a penalty
that holds one side where it should be, and leaves the other side free. Holding the primal side shows a conflict that
has no price yet. Holding the dual side shows a slight slope that goes on for a long way. The step's cost must be within
what the duality gap may be. Its penalty is made from that allowance, so a badly tuned run cannot mislead it.
"""

from functools import cached_property
from math import inf, isfinite, sqrt
from typing import NamedTuple

import numpy as np

from proxmesh.method.rounds.agents import Steps
from proxmesh.method.rounds.sums import Exchanges, NetworkSum, Numbers
from proxmesh.method.termination import criteria
from proxmesh.method.termination.criteria import ROUNDING
from proxmesh.method.termination.probes import Probes
from proxmesh.method.termination.totals import EPSILON, Side, Totals
from proxmesh.operators.arrays import Mask
from proxmesh.operators.penalty import Array

HOLD = 1e3
"""A residual that cannot be removed costs this many allowances."""
EXACT_HOLD = 1e18
"""The same for steps that are to be returned, which must have removed the residual down to rounding."""
NOISE = 8 * ROUNDING
"""Residuals of this share of the iterates may be the operators' own rounding."""
FAR = 1e6
"""A residual needs no probe if it would cost nothing even with the other side this many times as large."""
STRICT_AUDITS = 3
"""Until this many audits have failed, every open primal residual is probed."""
NOT_ZERO = 10.0
"""A size that is this many times its residual does not tend to zero."""
FORESEEN = 0.3
"""An early probe takes this share of the allowance that it foresees."""
MOST_UNDERRATED = 30.0
"""It counts unless the real allowance is smaller than its own, or this many times as large."""


class Confirmed(NamedTuple):
    steps: Steps
    """Those to return."""
    allowance: float
    """The error that the cost was allowed."""


class Held(NamedTuple):
    """A block's probe."""

    steps: Steps
    allowance: float
    total: NetworkSum[Numbers, Numbers]
    """Of the probes' costs, and of the blocks whose probes are to be returned."""


class EarlyProbe:
    """Where names are held by neighbours, a block knows their totals long before the network's. So it can probe at
    once, for an allowance that it foresees, and the answer comes back with the audit's own sum."""

    def __init__(self, probes: Probes, tolerance: float, least_curvature: Array | float, foreseen: float) -> None:
        self._arguments = probes, tolerance, least_curvature
        self._allowance = FORESEEN * foreseen
        if probes.sums.layout.peers:  # A block that is alone has no wait to save, and probes only if it must.
            self.held  # noqa: B018

    def suits(self, allowance: float) -> bool:
        return self._allowance <= allowance <= MOST_UNDERRATED * self._allowance

    @cached_property
    def held(self) -> Held:
        probes, tolerance, least_curvature = self._arguments
        primal, dual = _in_doubt(probes.totals, self._allowance, tolerance)
        urgent = dual & ~_harmless(probes.totals, ~primal, least_curvature, self._allowance, tolerance)
        return _probe(probes, primal, dual, urgent, False, self._allowance, tolerance)


def confirmed(
    probes: Probes, tolerance: float, least_curvature: Array | float, refusals: int, early: EarlyProbe | None
) -> Exchanges[Confirmed | None]:
    """None if a probe refutes the iterates. `least_curvature` is summed over the holders."""
    sums, allowance = probes.statistics, criteria.allowed_gap(probes.statistics, tolerance)
    if sums.costs > NOT_ZERO * abs(sums.objective):  # The costs cancel, and what is left may be their rounding.
        (jump,) = yield from probes.sums.added(probes.cost_of_nudge(8 * EPSILON))
        if jump > HOLD * allowance:
            return None
    # If residuals that are left to this test make up the objective, as when that is zero, they must be removed.
    spoilt, forceless = sums.open_primal_gap > allowance, criteria.forceless(sums)
    coarse = EPSILON * (sums.primal_size + sums.dual_size) > allowance
    if not (sums.primal_open or sums.dual_open or spoilt or forceless or coarse):
        return Confirmed(probes.steps, allowance)
    if early and early.suits(allowance) and not (spoilt or forceless or refusals >= STRICT_AUDITS):
        held = early.held._replace(allowance=allowance)
    else:
        held = yield from _late_probe(probes, tolerance, least_curvature, refusals, spoilt, allowance)
    yield from probes.sums.wait_until(held.total.due)
    cost, replaced = held.total.decision.values.tolist()
    if not cost <= held.allowance:
        return None
    return Confirmed(_with_prices(held.steps, probes) if replaced else probes.steps, held.allowance)


def _late_probe(
    probes: Probes, tolerance: float, least_curvature: Array | float, refusals: int, spoilt: bool, allowance: float
) -> Exchanges[Held]:
    """With all that the audit has found."""
    sums, totals, forceless = probes.statistics, probes.totals, criteria.forceless(probes.statistics)
    primal, dual = _in_doubt(totals, allowance, tolerance)
    primal |= (forceless | (spoilt & criteria.blurred(totals))) & (
        totals.primal.residual > ROUNDING * totals.primal.size
    )
    spent = 0.0
    if refusals >= STRICT_AUDITS:
        # An agent's own rows can hold a variable at their rounding error, however hard a probe pulls. So such a
        # residual counts only by what the agents' costs rise.
        held = (totals.magnitude <= NOT_ZERO * totals.spread) & (totals.spread * totals.force <= ROUNDING * sums.costs)
        held &= primal & ~dual & ~totals.multiplier
        if held.any():
            spent = _rise(probes, _hold(probes, totals.primal, held, held, EXACT_HOLD, allowance, tolerance)[0])
        primal &= ~held
    urgent = dual & ~_harmless(totals, ~primal, least_curvature, allowance, tolerance)
    noise, weight = (yield from _rounding_cost(probes)) if forceless else (0.0, 1.0)
    if forceless and not sums.costs > NOT_ZERO * noise:  # The objective is zero but for rounding, or there is none.
        primal &= weight * totals.primal.error**2 > noise
        urgent &= totals.dual.error**2 > noise * weight
        allowance = max(allowance, noise)
    return _probe(probes, primal, dual, urgent, spoilt, allowance, tolerance, spent)


def _probe(
    probes: Probes,
    primal: Mask,
    dual: Mask,
    urgent: Mask,
    spoilt: bool,
    allowance: float,
    tolerance: float,
    spent: float = 0.0,
) -> Held:
    """Hold each side in turn, and launch the sum of what that costs and what was `spent` before."""
    hold = EXACT_HOLD if spoilt else HOLD
    steps, cost = _hold(probes, probes.totals.primal, primal, primal, hold, allowance, tolerance)
    cost += spent + _release(probes, dual, urgent, allowance, tolerance)
    # Where neither a force nor a size says how much a disagreement matters, the steps that agree are the answer too.
    totals = probes.totals
    sizeless = ~totals.multiplier & (totals.largest_in_array(totals.magnitude) <= NOT_ZERO * totals.spread)
    return Held(steps, allowance, probes.sums.adding(cost, (primal & (spoilt | dual | sizeless)).any()))


def _in_doubt(totals: Totals, allowance: float, tolerance: float) -> tuple[Mask, Mask]:
    """The open primal and dual residuals, and those of values that are lost."""
    (primal, dual), lost = criteria.open_residuals(totals, tolerance), _lost(totals, allowance, tolerance)
    return primal | (lost & ~totals.multiplier), dual | (lost & totals.multiplier)


def _lost(totals: Totals, allowance: float, tolerance: float) -> Mask:
    """The values that a far too soft step may have rounded alike, or that the next one would carry far off."""
    blur = (EPSILON * totals.force + np.abs(totals.imbalance)) / totals.weight
    return (blur * totals.force > allowance) & (blur > criteria.slack(tolerance) * totals.magnitude)


def _harmless(totals: Totals, agreed: Mask, curvature: Array | float, allowance: float, tolerance: float) -> Mask:
    """The dual residuals that need no probe. Either the summed cost is strongly convex, which bounds what they can
    cost, or they cost next to nothing and no longer move the primal side."""
    primal, dual = totals.primal, totals.dual
    bounded = ~totals.multiplier & (np.square(totals.holders * dual.error) < allowance * curvature)
    settled = agreed & (dual.error * dual.weight <= criteria.slack(tolerance) * primal.size)
    settled &= ~_lost(totals, allowance, tolerance)
    return bounded | (settled & (FAR * dual.error * primal.size <= allowance))


def _rounding_cost(probes: Probes) -> Exchanges[tuple[float, Array]]:
    """What the operators' own rounding amounts to in units of cost, and the weights of the primal side in that.
    They come from the operators' curvature where that is known, since the penalty may be far off."""
    totals, primal = probes.totals, probes.totals.primal
    known = (curvature := (yield from probes.mean(probes.curvature))) > 0
    curvature = np.where(known, curvature, totals.weight)
    weight = np.where(totals.multiplier, 1 / curvature, curvature)
    binds = totals.violation > -primal.size / 2  # A limit that is far away takes no part.
    (square,) = yield from probes.over_coordinates(known * binds * weight * primal.size**2)
    noise = NOISE * NOISE * min(square, probes.statistics.primal_size)
    if probes.statistics.costs > 0:  # The curvature is only a hint, so the costs must bear it out.
        (jump,) = yield from probes.sums.added(probes.cost_of_nudge(NOISE))
        noise = min(noise, NOT_ZERO * jump)
    return noise, weight


def _release(probes: Probes, chosen: Mask, urgent: Mask, allowance: float, tolerance: float) -> float:
    """What holding the dual side costs. A far too stiff step hides a slope or a price in its rounding. The first probe
    then only shows it, and a second follows it, unless it is the operator's own rounding."""
    totals, dual = probes.totals, probes.totals.dual
    held, cost = _hold(probes, dual, chosen, urgent, HOLD, allowance, tolerance)
    hidden = urgent & (EPSILON * dual.residual <= ROUNDING * dual.rounding)
    if not (hidden.any() and cost <= allowance):
        return cost
    priced, z, forces = probes.copies(totals.multiplier), np.abs(held.z), np.abs(held.forces())
    bent = probes.stated_curvature * z
    slopes = np.where(priced, z * ((bent > NOISE * forces) | (bent == 0)), forces * (forces > NOISE * bent))
    slopes = probes.agents.holdings.largest(slopes)
    hidden &= slopes * totals.primal.size > allowance
    found = dual._replace(
        size=np.where(hidden, slopes, dual.size), residual=dual.residual * ~hidden, rounding=dual.rounding * ~hidden
    )
    return max(cost, _hold(probes, found, chosen, hidden, HOLD, allowance, tolerance)[1])


@np.errstate(all="ignore")
def _hold(
    probes: Probes, side: Side, chosen: Mask, urgent: Mask, hold: float, allowance: float, tolerance: float
) -> tuple[Steps, float]:
    """The block's steps that remove the `chosen` residuals from one side, and what that costs. Only the agents that
    have an `urgent` one take part."""
    steps, totals, copies = probes.steps, probes.totals, probes.copies
    if not urgent.any():
        return steps, 0.0
    is_primal, involved = side is totals.primal, probes.agents.holdings.whole_agents(copies(urgent))
    values = totals.multiplier != is_primal  # Where this side is z, and not the force.
    z, forces, in_z, moved = steps.z, steps.forces(), copies(values), copies(chosen) & involved
    # An agent whose cost is flat takes no force but the right one, and zero is the only one that can be guessed.
    nonzero = is_primal & (side.size > NOT_ZERO * side.error)
    agreed = np.where(in_z, copies(totals.mean), forces - copies(totals.imbalance))
    present = np.where(in_z, z, forces)
    target, way = np.where(moved, agreed * copies(nonzero), present), side.error + side.size * ~nonzero

    # Each copy is held so firmly that missing its target by `leeway` would use up the allowance.
    leeway = np.where(chosen, way / sqrt(hold), criteria.slack(tolerance) * totals.largest_in_array(side.size))
    firmness = np.where(leeway > 0, np.fmax(allowance / leeway**2, side.weight), hold * side.weight)
    # Neither the step's rounding nor the target's may cost as much.
    free = totals.dual if is_primal else totals.primal
    firmness = np.fmax(firmness, chosen * HOLD * EPSILON * free.size**2 / allowance)
    firmness = np.fmin(firmness, np.where(chosen & nonzero, allowance / (ROUNDING * side.size * way), inf))
    penalty = probes.penalty(involved, np.where(values, firmness, 1 / firmness), np.max if values[0] else np.min)
    held = probes.step(np.where(in_z, target, z), np.where(in_z, forces, target), penalty)
    if held is None:
        return steps, inf

    if not is_primal and criteria.forceless(probes.statistics) and isfinite(probes.statistics.objective):
        # Free of its forces, a cost can only fall. If it rises, the step was lost in rounding and confirms nothing.
        return held, _rise(probes, held)
    # By convexity the cost changes by at most the way on the held side, times the change on the free side.
    change = np.where(in_z, held.forces() - forces, held.z - z)
    return held, float(abs(((target - present) * change).sum()) + np.abs(moved * copies(side.rounding) * change).sum())


def _rise(probes: Probes, held: Steps) -> float:
    """By how much the block's costs differ at a probe's steps."""
    return abs(float((probes.agents.terms(held).costs - probes.agents.terms(probes.steps).costs).sum()))


def _with_prices(held: Steps, probes: Probes) -> Steps:
    """The primal side of a probe, with the dual side of the iterates. As a new object, it tells every block so."""
    steps = probes.steps
    z = np.where(probes.copies(probes.totals.multiplier), steps.z, held.z)
    details = [
        old._replace(z=z[place], private=new.private, residual=None)
        for place, old, new in zip(steps.places, steps.each(), held.each(), strict=True)
    ]
    return Steps(z + steps.penalty.move(steps.forces()), steps.penalty, z, details, steps.places)

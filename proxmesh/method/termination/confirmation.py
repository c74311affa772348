"""The probes that iterates must pass after the stopping test.

A coordinate whose size or force is next to zero has no scale of its own, and an extra step measures how far off it is.
So the verdict rests on the point returned, and on no estimate of curvature. docs/solver.md gives the conditions.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from proxmesh.method.rounds.agents import Steps
from proxmesh.method.rounds.sums import Exchanges
from proxmesh.method.termination import criteria, thresholds
from proxmesh.method.termination.criteria import Reading
from proxmesh.method.termination.probes import Probes
from proxmesh.method.termination.totals import Totals
from proxmesh.operators.penalty import Array


class Allowance(NamedTuple):
    share: float
    """Of a coordinate's own size or force."""
    cost: float
    """Of the error in a coordinate that has neither."""
    stay: Array
    """How far each coordinate may move while others are probed."""
    follow: Array
    """And while others are pinned: about as far as those are moved, in the norm of the penalty."""


def confirmed(
    probes: Probes, reading: Reading, tolerance: float, curvature: Array | float, softest: Array | float
) -> Exchanges[Steps | None]:
    """The steps to return, if the coordinates with no scale of their own are right.

    `curvature` is the sum of the holders' `least_curvature`. A penalty below `softest` excuses no coordinate on
    which the agents plainly disagree."""
    if not reading.sizes.unscaled.any():
        return probes.steps
    totals, loose = probes.totals, float(reading.sizes.loose_spread_cost.sum())
    (agreed, balanced), scale = criteria.close(totals, tolerance), criteria.cost_scale(reading, tolerance)
    work = reading.most_work
    if reading.cost > 0:
        work = min(max(work, thresholds.LEAST_WORK * reading.cost), reading.cost)
    share, energy = criteria.slack(tolerance), work + totals.v * totals.v / totals.weight
    stay = np.maximum(share * totals.z, np.sqrt(thresholds.NOISE * energy / totals.weight))
    follow = thresholds.COORDINATE_SLACK * np.sqrt(reading.sizes.loose_z.sum() / totals.weight)
    allowance = Allowance(share, share * max(share * work, reading.most_error), stay, follow)
    # Where the summed cost is strongly convex, that alone bounds how far an imbalance could carry a coordinate.
    with np.errstate(all="ignore"):
        balanced |= totals.holders * totals.imbalance < curvature * _allowed_distance(totals, allowance)
    # The variables must stay while the multipliers are released, or one that costs nothing to move could make up for
    # a constraint that is not met.
    kinds = (~totals.multiplier, np.inf), (totals.multiplier, np.where(totals.multiplier, np.inf, stay))
    released = all(_stay_released(probes, kind & ~balanced, others, allowance) for kind, others in kinds)

    def pinned(excused: NDArray[np.bool_], reach: float) -> Exchanges[Steps | None]:
        steps = probes.steps if released else None
        if released and not excused.all():
            steps = _pinned(probes, ~excused, reach, allowance)
        against, moved = yield from probes.added(steps is None, steps is not probes.steps)
        if against or steps is None:
            return None
        return replace(steps) if moved else steps  # A new object tells every block to sum again.

    if loose > thresholds.OWN_SHARE * scale:  # The objective is all error.
        if (steps := (yield from pinned(agreed, thresholds.EXACT_PIN))) is not None:
            return steps
        scale = max(scale, (yield from _rounding_cost(probes)) / tolerance)
        if loose > thresholds.OWN_SHARE * scale:
            return None
    if loose <= (negligible := tolerance * thresholds.GAP_SLACK * scale):
        excused = _excused(totals, tolerance, work, softest) & ~agreed
        released = released and _bend_cost(probes, excused) <= negligible
        agreed |= excused
    near_enough = loose <= thresholds.PIN_REACH * tolerance * scale
    return (yield from pinned(agreed, thresholds.PIN_REACH if near_enough else thresholds.EXACT_PIN))


def _excused(totals: Totals, tolerance: float, work: float, softest: Array | float) -> NDArray[np.bool_]:
    """The coordinates whose spread needs no pin, provided that it costs next to nothing."""
    share, (_, balanced) = criteria.slack(tolerance), criteria.close(totals, tolerance)
    noisy = totals.spread >= thresholds.NOISY * totals.z
    # One that is plainly not zero is judged by its own size, however low its price is. Only a minor one gets more room.
    minor = totals.z * totals.v <= thresholds.MINOR * work
    small = noisy | (minor & (totals.spread <= thresholds.COORDINATE_SLACK * share * totals.z))
    faint = totals.v * totals.v < thresholds.LEAST_WORK * work * totals.weight  # Such forces may be left over.
    priced = criteria.dwarfed(totals, np.where(faint, tolerance, share)) & small & (balanced | ~faint)
    # An agent's own rows may hold a variable at their rounding error, from where no pin can move it.
    held = noisy & (totals.spread * totals.v <= thresholds.NOISE * work) & ~totals.multiplier
    rounding = criteria.dwarfed(totals, thresholds.STEP_ROUNDING)
    return (priced & ~noisy) | ((priced | held | rounding) & (totals.weight >= softest))


def _bend_cost(probes: Probes, excused: NDArray[np.bool_]) -> float:
    """What a plain disagreement costs this block to second order. Under a far too soft penalty no force shows that."""
    totals = probes.totals
    spread = probes.agents.holdings.copies(totals.spread * (excused & (totals.spread >= thresholds.NOISY * totals.z)))
    return probes.bend(spread, insist=True) if spread.any() else 0.0


def _rounding_cost(probes: Probes) -> Exchanges[float]:
    """What is mere rounding by the curvature that the agents state, or zero."""
    squares = probes.totals.v * probes.totals.v
    squares = probes.agents.holdings.copies(np.where(squares > 0, squares, np.inf))
    with np.errstate(over="ignore"):
        own = (probes.stated_curvature() / squares).sum()
    (bend,) = yield from probes.added(own)
    return thresholds.GAP_ROUNDING / bend if bend > 0 else 0.0


def same_cost(before: Reading, after: Reading, tolerance: float) -> bool:
    """Whether a probe's steps may stand in for the iterates. So short a step can lose the private variables."""
    allowed = thresholds.COORDINATE_SLACK * (tolerance * before.cost + float(before.sizes.work.sum()))
    return not abs(after.objective - before.objective) > allowed


def above_rounding(probes: Probes, reading: Reading, tolerance: float) -> Exchanges[bool]:
    """Whether the cost still shows at a z that has run far out. Along a direction that is flat but for rounding, a
    slope seems to end where the rounding of the curvature has grown as large.

    Where an operator states no curvature, that rounding shows as a cost that jumps when z is nudged."""
    steps, agents = probes.steps, probes.agents
    stated = thresholds.EPSILON * (probes.stated_curvature() * steps.z**2).sum()
    costs, _ = agents.terms(steps)
    nudged = probes.step(steps.z * (1 - thresholds.NUDGE), steps.forces(), steps.penalty)
    jump = 0.0 if nudged is None else np.nansum(np.abs(agents.terms(nudged)[0] - costs))
    stated, jump = yield from probes.added(stated, jump)
    return stated <= tolerance * reading.cost and jump <= thresholds.JUMP * reading.cost


def at_origin(probes: Probes, tolerance: float) -> Exchanges[Steps | None]:
    """The steps from zero with no forces, if they stay there. Then zero is each agent's own solution."""
    zero, copies = np.zeros_like(probes.steps.z), probes.agents.holdings.copies
    steps = probes.step(zero, zero, probes.steps.penalty)
    allowed = copies(tolerance * tolerance * probes.totals.z)
    (moved,) = yield from probes.added(steps is None or bool((np.abs(steps.z) > allowed).any()))
    return None if moved else steps


@np.errstate(all="ignore")
def _allowed_distance(totals: Totals, allowance: Allowance) -> Array:
    """From the solution, for a coordinate that has no force."""
    return np.maximum(allowance.share * totals.z, allowance.cost / totals.imbalance)


@np.errstate(all="ignore")
def _stay_released(probes: Probes, free: NDArray[np.bool_], others: Array | float, allowance: Allowance) -> bool:
    """Drops the forces of the `free` coordinates, and takes a long step. A real slope would carry them far.

    `others` is how far each of the rest may move."""
    if not free.any():
        return True
    steps, totals, copies = probes.steps, probes.totals, probes.agents.holdings.copies
    allowed, distance = allowance.share, _allowed_distance(totals, allowance)
    soft = np.where(distance > 0, totals.imbalance / (thresholds.PROBE_REACH * distance), totals.weight * allowed)
    farthest = copies(np.where(free, distance * np.maximum(totals.v / totals.imbalance, 1.0), others))
    lost = free & (np.abs(totals.force) <= thresholds.STEP_ROUNDING * totals.weight * totals.z)
    weights = [soft]
    if lost.any():
        # A far too short step hides any slope in its rounding, and the first long one may still be too short.
        weights.append(np.where(lost, soft * thresholds.EPSILON * totals.z / (thresholds.PROBE_REACH * distance), soft))
    for weight in weights:
        released = probes.step(steps.z, steps.forces() * copies(~free), probes.penalty(free, weight, np.min))
        if released is None:
            return weight is not soft
        beyond = np.maximum(np.abs(released.z - steps.z) - farthest, 0.0)
        if (beyond * copies(~lost)).any():
            return False
        # So long a step magnifies an operator's own rounding, along a direction in which it is flat.
        if (
            beyond.any()
            and (beyond > thresholds.STEP_ROUNDING * copies(totals.z / weight) * probes.stated_curvature()).any()
        ):
            return False
    return True


@np.errstate(all="ignore")
def _pinned(probes: Probes, zero: NDArray[np.bool_], reach: float, allowance: Allowance) -> Steps | None:
    """Steps with the `zero` coordinates `reach` times nearer to zero, if that leaves the rest as it is."""
    steps, totals, copies = probes.steps, probes.totals, probes.agents.holdings.copies
    z, v, forces = totals.z, totals.v, steps.forces()
    allowed, negligible, stay, follow = allowance
    force, distance = np.fmax(allowed * v, negligible / z), np.fmax(stay, np.fmin(follow, negligible / v))
    stiff = reach * np.where((force > 0) & (z > 0), force / z, totals.weight)
    # What is zero already is held there too, or the rounding of a soft step would move it.
    zero, force = zero | (z == 0), np.where(z > 0, force, np.fmax(allowed * v, totals.weight * distance))
    penalty = probes.penalty(zero, stiff, np.max)
    if (pinned := probes.step(steps.z * copies(~zero), forces, penalty)) is None:
        return None
    # A constraint must go on being met, however low its price is.
    force = np.where(
        totals.multiplier, np.fmin(force, np.fmax(allowed * v, np.sqrt(negligible * totals.weight))), force
    )
    changes = np.where(copies(zero), pinned.forces() - forces, pinned.z - steps.z)
    return pinned if (np.abs(changes) <= copies(np.where(zero, force, distance))).all() else None

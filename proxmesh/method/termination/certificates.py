"""Proofs that a problem has no solution, from probes far out along the way that the iterates are running.

If it is infeasible, the dual side runs off. If it is unbounded, the primal side does. Measure z from the iterates'
mean, and the forces from the iterates' own, less their mean. For a solution z* with forces u_i that sum to zero,
monotonicity then gives

    descent = -sum <v_i, z_i>  <=  |sum v_i| |z*| + spread |u|

for any steps at all. So far steps that descend, while what runs off cancels or agrees among the agents, show that no
solution lies nearer. That is asked of each coordinate in its own units: the penalty guides a probe, and proves nothing.
"""

from collections.abc import Iterator
from math import sqrt
from typing import NamedTuple

import numpy as np

from proxmesh.method.rounds.agents import Steps
from proxmesh.method.rounds.sums import Exchanges
from proxmesh.method.status import Status
from proxmesh.method.termination.criteria import ROUNDING, Statistics
from proxmesh.method.termination.probes import Probes
from proxmesh.method.termination.totals import Side, Totals
from proxmesh.operators.arrays import Mask
from proxmesh.operators.penalty import Array, Penalty
from proxmesh.operators.solvers.noise import LARGEST

NEGLIGIBLE = (1e-4, 1e-7)
"""The share of a ray below which a coordinate is left out of it. These take turns."""
REACH = 1e8
LEAST_REACH = 1e3
"""A probe goes this many times as far out as the iterates. It stays nearer where rounding would hide the slope."""
NEARLY = 1e-2
"""Far steps that cancel this well, and three times better than the last, show a better ray."""
LEEWAY = 1e8
"""In a far step, the side that does not run off may grow this much."""
CANCELLED = 1e-7
"""What runs off must cancel, or agree, to this share of its size in each coordinate."""
MARGIN = 1e3
"""The descent must be this many times what the remainder, or rounding, could account for."""
LAST_REACH = 1e30
"""A proof is checked at most this far out."""
FLATTEST = 1e14
"""A curvature this many times smaller than what an operator states may be its rounding."""
SAME_SLOPE = 0.1
"""The check must find this share of the proof's slope, and the proof this share of the check's."""
APART = 30.0
"""The two must be this factor apart, since the slope that rounding gives a flat cost grows with the distance."""
MORE_ROOM = 1e6
"""In the check, a coordinate that passed by being small gets this much more room to grow."""


class Ray(NamedTuple):
    """A way out to infinity, about as long as the way that the iterates have come."""

    status: Status
    runs: Mask
    """For each coordinate, whether its value runs off, and not its forces."""
    values: Array
    """For each coordinate."""
    forces: Array
    """For each copy."""
    size: Array
    """Of what runs off, for each coordinate."""
    other: Array
    """Of what does not."""


class Proof(NamedTuple):
    """Far steps, and their descent for each length of the ray."""

    steps: Steps
    totals: Totals
    forces: Array
    """Like the totals, measured from those of the iterates. They sum to zero."""
    reach: float
    descent: float
    astray: float
    """The share of what runs off that does not cancel or agree, summed over the coordinates."""
    holds: bool


def sides(totals: Totals, status: Status) -> tuple[Side, Side]:
    """The side that runs off under this status, and the other."""
    return (totals.dual, totals.primal) if status is Status.INFEASIBLE else (totals.primal, totals.dual)


def drift_is_steady(sums: Statistics) -> bool:
    """Whether one residual is all that is left, so that the iterates' latest change shows their way exactly."""
    squares = sums.primal_residual, sums.dual_residual
    return min(squares) <= (CANCELLED / MARGIN) ** 2 * max(squares)


def disproof(probes: Probes, drift: Array, status: Status, search: int) -> Exchanges[Proof | None]:
    """A proof of this status, if one is found. `drift` is the change of the forces in the latest round."""
    totals, copies, slope = probes.totals, probes.copies, probes.statistics.gaps[status is Status.UNBOUNDED]
    slight = status is Status.INFEASIBLE and probes.statistics.violation < LARGEST
    if slight or slope <= ROUNDING * probes.statistics.costs:
        return None  # So slight a residual may be the rounding of an operator's own data.
    runs, drift_size = totals.multiplier == (status is Status.INFEASIBLE), (yield from probes.mean(np.abs(drift)))
    moves = -totals.penalty.move(totals.imbalance)
    squares = np.where(runs, -moves * totals.imbalance, drift_size * drift_size / totals.weight)
    (speed,) = yield from probes.over_coordinates(squares)
    balanced = probes.steps.forces() - copies(totals.imbalance)
    # Under a steady penalty the latest change shows the way best. An adaptive penalty never lets that settle, but
    # carries the iterates so far that their position shows it.
    ways = [(moves, drift, drift_size, sqrt(speed))] if speed > 0 else []
    ways.append((totals.mean, balanced, (yield from probes.mean(np.abs(balanced))), 0.0))
    for ray in _rays(probes, status, runs, ways, NEGLIGIBLE[search % len(NEGLIGIBLE)]):
        (along,) = yield from probes.sums.added((probes.stated_curvature * copies(ray.values) ** 2).sum())
        reach, allowed = max(min(_before_rounding(slope, along) / APART, REACH), LEAST_REACH), NEARLY
        while (near := (yield from _far_steps(probes, ray, reach))) is not None and near.astray < allowed:
            if near.holds:
                return near if (yield from _endless(probes, ray, near, along)) else None
            values, forces = near.totals.mean * (ray.values != 0), near.forces * (ray.forces != 0)
            ray, allowed = ray._replace(values=values / reach, forces=forces / reach), near.astray / 3
    return None


def _before_rounding(descent: float, bend: float) -> float:
    """How many lengths of a ray it takes until the rounding of the stated curvature could end its slope."""
    return FLATTEST * descent / bend if bend > 0 else np.inf


def _rays(
    probes: Probes, status: Status, runs: Mask, ways: list[tuple[Array, Array, Array, float]], share: float
) -> Iterator[Ray]:
    """A way is values, forces, the forces' sizes, and its length in the norm of the penalty if not the iterates'."""
    sums, (side, _) = probes.statistics, sides(probes.totals, status)
    primal, dual = (sums.primal_size, sums.primal_residual), (sums.dual_size, sums.dual_residual)
    (running, _), (bounded, stays) = (dual, primal) if status is Status.INFEASIBLE else (primal, dual)
    running, bounded = sqrt(running), sqrt(min(bounded, MARGIN * MARGIN * max(stays, 0.0)))
    if not running * bounded > 0:
        return
    unit = 1 / np.sqrt(side.weight)
    present = np.maximum(side.size, MARGIN * ROUNDING * running * unit)
    for values, forces, force_sizes, length in ways:
        stretch = running / (length or running)
        sizes = stretch * np.where(runs, np.abs(values), force_sizes)
        involved = sizes > share * running * unit
        values, forces = stretch * values * (runs & involved), stretch * forces * probes.copies(~runs & involved)
        yield Ray(status, runs, values, forces, np.maximum(sizes, present), bounded / unit)


def _endless(probes: Probes, ray: Ray, near: Proof, along: float) -> Exchanges[bool]:
    """The iterates may be tiny, and the slope end far beyond them. So it must still be there as far out as rounding
    allows, or halfway there in orders of magnitude if an operator fails. Bounds must leave the way open further still.

    A coordinate that passed by being small, and not by cancelling, is given more room. That shrinks a remainder which
    is a mere side effect, and exposes one that only the penalty held back.
    """
    cost = np.nan_to_num(probes.statistics.costs)
    # A far bound can inflate the stated curvature, and no slope is endless before it has outgrown the costs.
    furthest = min(max(_before_rounding(near.descent, along), near.reach, MARGIN * cost / near.descent), LAST_REACH)
    if furthest < APART * near.reach and not _same_slope(
        near, (yield from _far_steps(probes, ray, near.reach / APART))
    ):
        return False
    running, _ = sides(near.totals, ray.status)
    small = running.error > CANCELLED * running.size
    roomy = ray._replace(size=ray.size * np.where(small, 1 / MORE_ROOM, 1.0))
    far = yield from _far_steps(probes, roomy, furthest)
    far = far or (yield from _far_steps(probes, roomy, sqrt(furthest * near.reach)))
    if far is None or not _same_slope(near, far):
        return False
    allowed = CANCELLED * far.reach * roomy.size + MARGIN * ray.size
    blocked = (small & (sides(far.totals, ray.status)[0].error > allowed)).any()
    if furthest < LAST_REACH:
        z, forces, penalty = _far_point(probes, ray, LAST_REACH, near.reach)
        leeway = probes.copies(np.where(ray.runs, SAME_SLOPE * LAST_REACH * ray.size, np.inf))
        last = probes.step(z, forces, penalty)
        blocked |= last is not None and (np.abs(last.z - z) > leeway).any()
    anywhere, objective = yield from probes.sums.added(blocked, probes.agents.terms(far.steps).costs.sum())
    return not (anywhere or (ray.status is Status.UNBOUNDED and objective >= probes.statistics.objective - cost))


def _same_slope(proof: Proof, check: Proof | None) -> bool:
    return check is not None and SAME_SLOPE < check.descent / proof.descent < 1 / SAME_SLOPE


def _far_point(probes: Probes, ray: Ray, reach: float, softness: float) -> tuple[Array, Array, Penalty]:
    """The z and the forces at `reach` times the ray, with a penalty that suits values at `softness` times it."""
    steps, copies, leeway = probes.steps, probes.copies, LEEWAY * ray.other
    weights = np.where(ray.runs, leeway / (softness * ray.size), reach * ray.size / leeway)
    z = np.where(copies(ray.runs), copies(probes.totals.mean + reach * ray.values), steps.z)
    return z, steps.forces() + reach * ray.forces, probes.agents.penalty(copies(weights), np.median)


@np.errstate(all="ignore")
def _far_steps(probes: Probes, ray: Ray, reach: float) -> Exchanges[Proof | None]:
    """None if an operator failed."""
    now, copies, led = probes.totals, probes.copies, probes.sums.led
    probed = probes.step(*_far_point(probes, ray, reach, reach))
    steps = probed or probes.steps
    z, forces = steps.z - copies(now.mean), steps.forces() - (probes.steps.forces() - copies(now.imbalance))
    # The products of each copy count only where the forces run off. Elsewhere only those of the means do.
    own = float((forces * z * copies(~ray.runs)).sum())
    present, size = sides(now, ray.status)[1].size[led], reach * ray.size[led]

    def read(far: Totals) -> Array:
        running, other = sides(far, ray.status)
        common = far.holders @ (far.imbalance * far.mean * np.where(ray.runs[led], -1, 1))
        astray = running.error / np.maximum(running.size, size)
        rounding = ROUNDING * running.size * (running.weight * running.size / 4 + present)
        doubt = far.holders @ (MARGIN * running.error * other.size + rounding)
        squares = (far.holders * sides(now, ray.status)[0].weight[led]) @ np.array([running.size, size]).T ** 2
        return np.array([probed is None, common - own, astray.sum(), (~(astray <= CANCELLED)).sum(), doubt, *squares])

    far, totals = yield from probes.measured(z, forces, steps.penalty, read)
    failed, descent, astray, loose, doubt, reached, wanted = totals
    if not reached > SAME_SLOPE * SAME_SLOPE * wanted:  # The agents have pulled the steps back.
        astray = np.inf
    holds = bool(not loose and descent > doubt and astray < np.inf)
    return None if failed else Proof(steps, far, forces - copies(far.imbalance), reach, descent / reach, astray, holds)

"""Proofs that a problem has no solution, from proximal steps far out along the way that the iterates are running.

If it is infeasible, the multipliers and the forces on the variables run off. If it is unbounded, the variables and the
forces on the multipliers do. For a solution z* with u_i in T_i(z*) summing to zero, monotonicity gives

    -sum <v_i, z_i>  <=  |sum v_i| |z*| + spread |u|

for any steps at all. So far steps that descend, while what runs off cancels or agrees among the agents, show that no
solution lies nearer. That is asked of each coordinate in its own units: the penalty guides a probe, and proves nothing.
"""

from collections.abc import Iterator
from math import sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from proxmesh.method.rounds.agents import Steps
from proxmesh.method.rounds.sums import Exchanges
from proxmesh.method.termination import thresholds
from proxmesh.method.termination.criteria import Reading
from proxmesh.method.termination.probes import Probes
from proxmesh.method.termination.totals import Totals
from proxmesh.operators.penalty import Array, Penalty

VALUES_RUN = {"infeasible": np.array([False, True]), "unbounded": np.array([True, False])}
"""For variables and multipliers, whether z (rather than v) is what runs off under each status."""


class Ray(NamedTuple):
    """A way out to infinity, about as long as the way that the iterates have come."""

    runs: NDArray[np.bool_]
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
    reach: float
    descent: float
    holds: bool


def residual(reading: Reading, status: str) -> float:
    """The share of the work that is error of the kind that stays under this status."""
    sizes = reading.sizes
    return float(
        np.where(VALUES_RUN[status], sizes.imbalance_cost, sizes.spread_cost).sum() / (sizes.work.sum() or np.inf)
    )


class Rest:
    """Each change of the penalties bends the way that the iterates drift, and a proof needs it exact. So while a run
    is in doubt, the penalties are now and then left alone, for as long as that makes the way more exact."""

    def __init__(self) -> None:
        self.until = 0
        """The round up to which they rest."""
        self._doubts, self._next, self._roughness = 0, 0, np.inf
        self._speed = 0.0
        """Of the drift at the last doubt, squared, if the penalties were resting and its way was clear."""

    def doubt(self, number: int, reading: Reading, wait: int) -> None:
        """Call when probes did not bear out a suspicion. The next can come after `wait` rounds."""
        before, self._roughness = self._roughness, min(residual(reading, status) for status in VALUES_RUN)
        resting, speed = number < self.until, float((reading.sizes.spread + reading.sizes.imbalance).sum())
        clear = resting and self._roughness < thresholds.CLEAR_WAY
        slowing, self._speed = clear and speed < thresholds.SLOWER * self._speed, speed * clear
        if slowing:  # A run with no solution would keep its speed.
            self.until, self._next = 0, thresholds.UNREST * number
            return
        if self._roughness <= thresholds.EXACT_WAY:  # It proves nothing, so the penalties are to blame.
            self.until = 0
            return
        self._doubts += 1
        begins = self._doubts >= thresholds.DOUBTS and number >= self._next
        if begins or (resting and self._roughness < thresholds.SMOOTHER * before):
            self.until = number + thresholds.REST * wait
            self._next = self.until + thresholds.UNREST * wait


def disproof(probes: Probes, reading: Reading, drift: Array, status: str, attempt: int) -> Exchanges[Proof | None]:
    """A proof of this status, if one is found. `drift` is that of the v_i in the latest round."""
    totals, led = probes.totals, probes.sums.led
    rows, squares = yield from probes.by_coordinate(
        probes.agents.holdings.total(np.abs(drift))[None] / totals.holders,
        0,
        lambda own: totals.by_kind(own[0] * own[0] / totals.weight[led], led),
    )
    negligible, reach = thresholds.ATTEMPTS[attempt % len(thresholds.ATTEMPTS)]
    for ray in _rays(probes, reading, (drift, rows[0], squares), status, negligible):
        near = yield from _far_steps(probes, ray, reach)
        if near is not None and near.holds:
            return near if (yield from _endless(probes, ray, near, reading.cost)) else None
    return None


def _endless(probes: Probes, ray: Ray, near: Proof, cost: float) -> Exchanges[bool]:
    """The iterates may be tiny, and the slope end far beyond them. So it must still be there as far out as rounding
    allows, or halfway there in orders of magnitude if an operator fails.
    Bounds and rows must leave the way open further still.

    A coordinate that passed by being small, and not by cancelling, is given more room. That shrinks a remainder which
    is a mere side effect, and exposes one that only the penalty held back.
    """
    along, across = yield from _bends(probes, ray)
    if near.descent * near.descent < thresholds.ROUNDING_COST * cost * (along + across):
        return False  # So slight a miss is the rounding of an operator's own data.
    flat = thresholds.FLATTEST * near.descent / along if along > 0 else np.inf
    # A far bound can inflate the stated curvature, and no slope is endless before it has outgrown the costs.
    furthest = min(max(flat, near.reach, thresholds.WIDE * cost / near.descent), thresholds.LAST_REACH)
    if furthest < thresholds.APART * near.reach:
        nearer = yield from _far_steps(probes, ray, near.reach / thresholds.APART)
        if nearer is None or not _same_slope(near, nearer):
            return False
    astray, running, _ = _sides(near.totals, ray.runs)
    small = astray > thresholds.CANCELLED * running
    roomy = ray._replace(size=ray.size * np.where(small, 1 / thresholds.MORE_ROOM, 1.0))
    for reach in (furthest, sqrt(furthest * near.reach)):
        if (far := (yield from _far_steps(probes, roomy, reach))) is not None:
            allowed = thresholds.CANCELLED * reach * roomy.size + thresholds.WIDE * ray.size
            (held,) = yield from probes.added(bool((small & (_sides(far.totals, ray.runs)[0] > allowed)).any()))
            if held or not _same_slope(near, far):
                return False
            break
    else:
        return False
    if furthest == thresholds.LAST_REACH:
        return True
    z, forces, penalty = _far_point(probes, ray, thresholds.LAST_REACH, near.reach)
    last, copies = probes.step(z, forces, penalty), probes.agents.holdings.copies
    leeway = copies(np.where(ray.runs, thresholds.SAME_SLOPE * thresholds.LAST_REACH * ray.size, np.inf))
    (blocked,) = yield from probes.added(last is not None and bool((np.abs(last.z - z) > leeway).any()))
    return not blocked


def _same_slope(proof: Proof, check: Proof) -> bool:
    return thresholds.SAME_SLOPE < check.descent / proof.descent < 1 / thresholds.SAME_SLOPE


def _rays(
    probes: Probes, reading: Reading, drift: tuple[Array, Array, Array], status: str, share: float
) -> Iterator[Ray]:
    """Under a steady penalty the iterates' latest drift shows the way best. An adaptive penalty never lets the drift
    settle, but carries the iterates so far that their position shows it."""
    totals, copies, kinds = probes.totals, probes.agents.holdings.copies, VALUES_RUN[status]
    running = sqrt(np.where(kinds, reading.sizes.z, reading.sizes.v).sum())
    bounded = sqrt(np.where(kinds, reading.sizes.v, reading.sizes.z).sum())
    speed = sqrt(max(np.where(kinds, reading.sizes.imbalance, drift[2]).sum(), 0.0))
    if not running * bounded > 0:
        return
    runs = kinds[1 * totals.multiplier]
    unit = np.where(runs, 1 / np.sqrt(totals.weight), np.sqrt(totals.weight))
    present = np.maximum(np.where(runs, totals.z, totals.v), thresholds.LEAST_SIZE * running * unit)
    negligible = share * running * unit

    def ray(values: Array, forces: Array, force_sizes: Array) -> Ray:
        sizes = np.where(runs, np.abs(values), force_sizes)
        involved = sizes > negligible
        values, forces = values * (runs & involved), forces * copies(~runs & involved)
        return Ray(runs, values, forces, np.maximum(sizes, present), bounded / unit)

    if speed > 0:
        yield ray(*(running / speed * way for way in (-totals.penalty.move(totals.force), *drift[:2])))
    yield ray(totals.mean, probes.steps.forces() - copies(totals.force), totals.v)


def _far_point(probes: Probes, ray: Ray, reach: float, softness: float) -> tuple[Array, Array, Penalty]:
    """The z and the forces at `reach` times the ray, with a penalty that suits values at `softness` times it."""
    steps, copies, leeway = probes.steps, probes.agents.holdings.copies, thresholds.LEEWAY * ray.other
    weights = np.where(ray.runs, leeway / (softness * ray.size), reach * ray.size / leeway)
    z = np.where(copies(ray.runs), copies(probes.totals.mean + reach * ray.values), steps.z)
    return z, steps.forces() + reach * ray.forces, probes.agents.penalty(copies(weights), np.median)


def _far_steps(probes: Probes, ray: Ray, reach: float) -> Exchanges[Proof | None]:
    """None if an operator failed."""
    steps, led, size = probes.steps, probes.sums.led, reach * ray.size
    probed = probes.step(*_far_point(probes, ray, reach, reach))

    def read(far: Totals) -> Array:
        runs = ray.runs[led]
        astray, running, other = _sides(far, runs)
        loose = ~(astray <= thresholds.CANCELLED * np.maximum(running, size[led]))
        error, work = far.holders @ (astray * other), far.holders @ (running * other)
        rounding = far.holders @ (running * running * np.where(runs, far.weight, 1 / far.weight))
        doubt = thresholds.WIDE * error + thresholds.SLIGHTEST * work + thresholds.STEP_ROUNDING * rounding
        return np.array([probed is None, _descent(far, runs).sum(), loose.sum(), doubt])

    far, (failed, descent, loose, doubt) = yield from probes.measured(probed or steps, read)
    if failed or probed is None:
        return None
    return Proof(probed, far, reach, descent / reach, bool(not loose and descent > doubt))


def _sides(far: Totals, runs: NDArray[np.bool_]) -> tuple[Array, Array, Array]:
    """How far what runs off is from cancelling or agreeing, its size, and the size of what does not run off."""
    return np.where(runs, far.spread, far.imbalance), np.where(runs, far.z, far.v), np.where(runs, far.v, far.z)


def _descent(far: Totals, runs: NDArray[np.bool_]) -> Array:
    """-sum v_i z_i, without the part that would vanish if what runs off cancelled or agreed exactly."""
    common = far.holders * far.force * far.mean
    return np.where(runs, -common, common - far.work)


def _bends(probes: Probes, ray: Ray) -> Exchanges[list[float]]:
    """The squares of the ray's values and of its forces, in the norm of the curvature that the operators state."""
    across = ray.forces * ray.forces / probes.curvature()
    return probes.added(probes.bend(probes.agents.holdings.copies(ray.values)), across.sum())

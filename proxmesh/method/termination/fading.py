"""Tells a cost that falls for ever, more and more slowly, from one that stops falling.

Logistic regression on separable classes has no minimiser, while the hinge loss has many. Both slopes are negative here
and zero far out. But the first fades away, at most as fast as an exponential, and the second ends abruptly.
"""

from enum import Enum, auto
from math import sqrt

import numpy as np

from proxmesh.method.rounds.agents import Steps
from proxmesh.method.rounds.sums import Exchanges
from proxmesh.method.termination.criteria import MOST_PRIMAL, ROUNDING, Statistics
from proxmesh.method.termination.probes import Probes
from proxmesh.method.termination.totals import EPSILON
from proxmesh.operators.arrays import Mask
from proxmesh.operators.penalty import Array

CREEPS = 3
"""A copy creeps if it moved the same way at this many comparisons in a row,"""
SLOWEST = 0.1
"""each time by at least this share of its last move."""
TRAVELLED = 1e-3
"""Iterates that lately moved by this share of their size converge only if the slope ends."""
HORIZON = 1e13
"""The slope is followed this many times as far as where it is first measured,"""
LEAST_HORIZON = 1e7
"""or at least this many if an operator can step no further."""
GRIP = 100.0
"""The first slope would move an agent by one over this share of the distance at which it is measured."""
CLEAR = 30.0
"""At the first point a slope must be this many times its rounding, or it could not be seen to fade."""
ABRUPT = 1e-2
"""A slope that is less than this share of what an exponential would keep has ended abruptly."""
STEADY = 0.999
"""A slope that keeps this share of itself is not fading. Each doubling squares that share, down to 0.9."""


class Slope(Enum):
    ENDS_HERE = auto()
    GOES_ON = auto()
    """The cost is still falling some way further on."""
    LEVELS_OFF = auto()
    """It falls for ever, towards a finite value."""
    NEVER_ENDS = auto()
    """It falls without limit, as a logarithm does."""


ENDLESS = Slope.LEVELS_OFF, Slope.NEVER_ENDS


class Trail:
    """Where a block's copies of the variables were at the last two comparisons."""

    def __init__(self, variables: Mask) -> None:
        self._variables, self._creeps, self._move = variables, np.zeros(1, dtype=np.int8), np.zeros(1)
        self._last: Array | None = None
        self.earlier: Array | None = None
        self.creeping = 0
        """The number of copies that keep moving the same way."""

    def extend(self, z: Array) -> None:
        self.earlier, self._last = self._last, z
        if self.earlier is not None:
            before, self._move = self._move, _moves(z, self.earlier) * self._variables
            onward = (self._move != 0) & (self._move * before >= SLOWEST * before * before)
            self._creeps = np.minimum(self._creeps + 1, CREEPS) * onward
            self.creeping = int(np.count_nonzero(self._creeps == CREEPS))

    def travel(self, z: Array, forces: Array) -> float:
        """How far the copies have lately moved, each weighted by its force."""
        return 0.0 if self.earlier is None else float(np.abs(_moves(z, self.earlier) * forces * self._variables).sum())


def _moves(z: Array, earlier: Array) -> Array:
    return (z - earlier) * (np.abs(z - earlier) > CLEAR * ROUNDING * np.abs(z))


def on_its_way(sums: Statistics) -> bool:
    """Whether iterates that meet the criteria may be on a fading slope, which passes them in the end."""
    return sums.travel > TRAVELLED * min(sums.products, MOST_PRIMAL * sums.dual_size)


def ahead(probes: Probes, earlier: Array, converging: bool) -> Exchanges[tuple[Slope, Array]]:
    """What the cost does further along the way from the `earlier` copies, or along one near it; and the way."""
    totals = probes.totals
    travel = _moves(totals.mean, (yield from probes.mean(earlier))) * ~totals.multiplier
    (length,) = yield from probes.over_coordinates(totals.weight * travel * travel)
    onward = travel / 8 * (totals.weight * travel * travel > TRAVELLED**4 * length)
    position = totals.mean / 32 * ~totals.multiplier
    ways = [(onward, True)]
    if not converging:  # The travel may still bend, where the position already points into a cone of ways down.
        ways = [(position, False), (position * (np.abs(travel) > 5 * TRAVELLED * totals.magnitude), True), *ways]
    for way, lasting in ways:
        if (slope := (yield from _follow(probes, way, lasting))) in ENDLESS:
            return slope, way
    for rough in (onward, position):
        straight = yield from _straightened(probes, rough)
        if straight is not None and (found := (yield from _follow(probes, straight, lasting=True))) in ENDLESS:
            return found, straight
    return slope, onward


def _straightened(probes: Probes, way: Array) -> Exchanges[Array | None]:
    """The way along the floor of an endless valley, if there is one near `way`.

    A way that is a little askew climbs the valley's side, which hides a fading slope. Far steps slide to the floor.
    The first slide may be 0.3 of the way, and each later one half the last.
    """
    first, softening, forces = yield from _grip(probes, way, lasting=True)
    if not first < 0:
        return None
    straight, length = None, (yield from _length(probes, way))
    for far in (1e3, 1e8, HORIZON):  # The farthest is the most exact, if the operators can take that step.
        allowed, level = 0.3 * length, False
        while not level:
            (slope, noise, failed), probed = yield from _slope(probes, way, forces, far, softening / far)
            before, way = way, (way != 0) * ((yield from probes.mean(probed.z)) - probes.totals.mean) / far
            slide = yield from _length(probes, way - before)
            if failed or not slide < allowed:
                return straight
            allowed, level = slide / 2, abs(slope) <= noise
        straight = way
    return straight


def _length(probes: Probes, way: Array) -> Exchanges[float]:
    """In the norm of the penalty."""
    (square,) = yield from probes.over_coordinates(probes.totals.weight * way * way)
    return sqrt(square)


def _grip(probes: Probes, way: Array, lasting: bool) -> Exchanges[tuple[float, float, Array]]:
    """The slope along `way` at the iterates, a factor for the penalty of a step at its end, and that step's forces.

    Either the forces that balance now are `lasting`, and soft steps let them correct the way. Or all forces fade,
    and stiff steps keep the agents on it.
    """
    totals, moving, forces = probes.totals, way != 0, probes.steps.forces()
    first, length, pull = yield from probes.over_coordinates(
        way * totals.imbalance, totals.weight * way * way, moving * totals.force**2 / totals.weight
    )
    if not first < 0:
        return first, 0.0, forces
    if lasting:
        return first, GRIP * -first / length, forces - probes.copies(totals.imbalance * moving)
    return first, GRIP**2 * sqrt(pull / length), forces * probes.copies(~moving)


def _follow(probes: Probes, way: Array, lasting: bool) -> Exchanges[Slope]:
    """Measures the summed cost's slope at 1, 2, 4... times `way` from the iterates."""
    copies, moving = probes.copies, way != 0
    first, softening, forces = yield from _grip(probes, way, lasting)
    if not first < 0:
        return Slope.ENDS_HERE
    last, expected, steady = first, first / 10, STEADY
    distance, stride, kept, faded, eased = 1.0, 2.0, 0.0, False, 1.0
    while distance <= HORIZON:
        (slope, noise, failed), probed = yield from _slope(probes, way, forces, distance, softening * eased / distance)
        if distance == 1 and (failed or not slope < -CLEAR * noise):
            return Slope.ENDS_HERE
        if failed and distance > LEAST_HORIZON:
            break
        if failed or not slope <= noise:
            return Slope.GOES_ON
        if not faded and noise > -first:  # The step was too rough to show the slope, so nothing was seen to fade.
            return Slope.GOES_ON
        if not faded and (slope < steady * last or max(-slope, noise) < ABRUPT * -expected):
            return Slope.GOES_ON
        if distance <= 2 and -slope > noise:
            # Steps that only slide onto a kink show a slope too, but one that is in proportion to their penalty.
            (softer, *_), _ = yield from _slope(probes, way, forces, distance, softening / distance / 8)
            if not softer < 0.3 * slope:
                return Slope.GOES_ON
        if faded := faded or -slope <= noise:
            stride = 100.0
        else:
            # A power law keeps the same share at each doubling, and is followed four doublings at a time.
            before, kept = kept, slope / last if stride == 2 else sqrt(sqrt(slope / last))
            stride = 16.0 if distance > 2 and abs(kept - before) < kept * (1 - kept) / 10 else 2.0
            square = kept * kept  # What an exponential keeps over the next doubling, which is twice as long.
            last, expected = slope, slope * (square * square if stride > 2 else square if distance > 1 else kept)
            if stride > 2:  # Softer steps, or a slight tilt would stay hidden in their rounding.
                eased = last / first
                if lasting:  # What has faded of the first forces would throw such steps far off.
                    found = probed.forces()
                    forces = np.where(copies(moving), found - copies((yield from probes.mean(found))), forces)
            steady = max(steady * steady, 0.9)
        distance *= stride
    # The fall over all the doublings is finite if each keeps less than half of the slope.
    return Slope.LEVELS_OFF if kept < STEADY / 2 else Slope.NEVER_ENDS


def _slope(
    probes: Probes, way: Array, balanced: Array, distance: float, softening: float
) -> Exchanges[tuple[list[float], Steps]]:
    """The slope along `way`, a bound on its rounding error and the number of blocks that could not step; and the
    block's steps there."""
    steps, totals, copies, moving = probes.steps, probes.totals, probes.copies, probes.copies(way != 0)
    penalty = probes.penalty(moving, softening * totals.weight, np.min)
    z = np.where(moving, copies(totals.mean + distance * way), steps.z)
    probed = probes.step(z, balanced, penalty)
    if probed is None:
        return (yield from probes.sums.added(0, 0, 1)), steps
    forces = probed.forces()
    unresolved = np.abs(forces - penalty.force(probed.points - probed.z))
    noise = unresolved + 8 * EPSILON * penalty.force(np.abs(probed.points) + np.abs(z))
    return (yield from probes.sums.added((forces * copies(way)).sum(), (noise * copies(np.abs(way))).sum(), 0)), probed

"""Tells a cost that falls for ever, more and more slowly, from one that stops falling.

Logistic regression on separable classes has no minimiser, while the hinge loss has many. Both slopes are negative here
and zero far out. But the first fades away, at most as fast as an exponential, and the second ends abruptly.
"""

from enum import Enum, auto
from math import sqrt

import numpy as np
from numpy.typing import NDArray

from proxmesh.method.rounds.agents import Steps
from proxmesh.method.rounds.sums import Exchanges
from proxmesh.method.termination import thresholds
from proxmesh.method.termination.probes import Probes
from proxmesh.operators.penalty import Array


class Slope(Enum):
    ENDS_HERE = auto()
    GOES_ON = auto()
    """The cost is still falling some way further on."""
    NEVER_ENDS = auto()


class Trail:
    """Where a block's copies of the variables were at the last two comparisons."""

    def __init__(self, variables: NDArray[np.bool_]) -> None:
        self._variables, self._growths = variables, np.zeros(1, dtype=np.int8)
        self._last: Array | None = None
        self.earlier: Array | None = None
        self.creeping = 0
        """The number of copies that keep growing."""

    def extend(self, z: Array) -> None:
        self.earlier, self._last = self._last, z
        if self.earlier is not None:
            grew = self._variables & (np.abs(z) > thresholds.CREEP * np.abs(self.earlier))
            self._growths = np.minimum(self._growths + 1, thresholds.CREEPS) * grew
            self.creeping = int(np.count_nonzero(self._growths == thresholds.CREEPS))

    def outward(self, steps: Steps) -> float:
        """How far the copies have lately moved away from zero, each weighted by its force."""
        if self.earlier is None:
            return 0.0
        return float(((np.abs(steps.z) - np.abs(self.earlier)) * np.abs(steps.forces()) * self._variables).sum())


def ends_here(probes: Probes, earlier: Array) -> Exchanges[bool]:
    """Whether the cost stops falling just ahead, on the way from the `earlier` copies to the present ones."""
    _, way = yield from _travel(probes, earlier)
    return (yield from _follow(probes, way, lasting=True)) is Slope.ENDS_HERE


def ahead(probes: Probes, earlier: Array, converging: bool) -> Exchanges[tuple[Slope, Array]]:
    """What the cost does further along that way or one near it, and the way."""
    totals = probes.totals
    travel, onward = yield from _travel(probes, earlier)
    position = thresholds.FIRST_OF_POSITION * totals.mean * ~totals.multiplier
    ways = [(onward, True)]
    if not converging:
        # The travel may still bend, where the position already points into a whole cone of ways down.
        ways += [(position * (np.abs(travel) > (thresholds.CREEP - 1) * totals.z), True), (position, False)]
    for way, lasting in reversed(ways):
        if (slope := (yield from _follow(probes, way, lasting))) is Slope.NEVER_ENDS:
            return slope, way
    for rough in (way, position):
        straight = yield from _straightened(probes, rough)
        if straight is not None and (yield from _follow(probes, straight, lasting=True)) is Slope.NEVER_ENDS:
            return Slope.NEVER_ENDS, straight
    return slope, way


def _travel(probes: Probes, earlier: Array) -> Exchanges[tuple[Array, Array]]:
    """That of the variables since the `earlier` copies, and a first stretch further along it."""
    totals = probes.totals
    travel = (totals.mean - (yield from _mean(probes, earlier))) * ~totals.multiplier
    return travel, thresholds.FIRST_OF_TRAVEL * travel * (np.abs(travel) > thresholds.AT_REST * totals.z)


def _straightened(probes: Probes, way: Array) -> Exchanges[Array | None]:
    """The way along the floor of an endless valley, if there is one near `way`.

    A way that is a little askew climbs the valley's side, which hides a fading slope. Far steps slide to the floor.
    """
    first, softening, forces = yield from _grip(probes, way, lasting=True)
    if not first < 0:
        return None
    straight, length = None, (yield from _length(probes, way))
    for far in thresholds.STRAIGHTEN_AT:
        allowed, level = thresholds.ASKEW * length, False
        while not level:
            (slope, noise, failed), probed = yield from _slope(probes, way, forces, far, softening / far)
            before, way = way, (way != 0) * ((yield from _mean(probes, probed.z)) - probes.totals.mean) / far
            slide = yield from _length(probes, way - before)
            if failed or not slide < allowed:
                return straight
            allowed, level = thresholds.STRAIGHTER * slide, abs(slope) <= noise
        straight = way
    return straight


def _length(probes: Probes, way: Array) -> Exchanges[float]:
    """In the norm of the penalty."""
    totals = probes.totals
    (square,) = yield from probes.added((totals.holders * totals.weight * way * way)[probes.sums.led].sum())
    return sqrt(square)


def _mean(probes: Probes, copies: Array) -> Exchanges[Array]:
    """Over each coordinate's holders."""
    summed = probes.sums.by_coordinate(probes.agents.holdings.total(copies)[None] / probes.totals.holders, shared=1)
    yield from probes.sums.pause(coordinates=True)
    return summed.rows[0]


def _grip(probes: Probes, way: Array, lasting: bool) -> Exchanges[tuple[float, float, Array]]:
    """The slope along `way` at the iterates, a factor for the penalty of a step at its end, and that step's forces.

    Either the forces that balance now are `lasting`, and soft steps let them correct the way. Or all forces fade,
    and stiff steps keep the agents on it.
    """
    totals, copies, moving = probes.totals, probes.agents.holdings.copies, way != 0
    terms = [way * totals.force, totals.weight * way * way, moving * totals.v * totals.v / totals.weight]
    first, length, pull = yield from probes.added(*(totals.holders * terms)[:, probes.sums.led].sum(axis=1))
    forces = probes.steps.forces()
    if not first < 0:
        return first, 0.0, forces
    if lasting:
        return first, thresholds.GRIP * -first / length, forces - copies(totals.force * moving)
    return first, thresholds.GRIP**2 * sqrt(pull / length), forces * copies(~moving)


def _follow(probes: Probes, way: Array, lasting: bool) -> Exchanges[Slope]:
    """Measures the summed cost's slope at 1, 2, 4... times `way` from the iterates."""
    copies, moving = probes.agents.holdings.copies, way != 0
    first, softening, forces = yield from _grip(probes, way, lasting)
    if not first < 0:
        return Slope.ENDS_HERE
    last, expected, steady = first, thresholds.FIRST_DROP * first, thresholds.STEADY
    distance, stride, kept, faded, eased = 1.0, 2.0, 0.0, False, 1.0
    while distance <= thresholds.HORIZON:
        (slope, noise, failed), probed = yield from _slope(probes, way, forces, distance, softening * eased / distance)
        if distance == 1 and (failed or not slope < -thresholds.CLEAR_SLOPE * noise):
            return Slope.ENDS_HERE
        if failed:
            return Slope.NEVER_ENDS if distance > thresholds.LEAST_HORIZON else Slope.GOES_ON
        if not slope <= noise:
            return Slope.GOES_ON
        if not faded and (slope < steady * last or max(-slope, noise) < thresholds.ABRUPT * -expected):
            return Slope.GOES_ON
        if distance <= thresholds.OWN_SLOPE_UP_TO and -slope > noise:
            # Steps that only slide onto a kink show a slope too, but one that is in proportion to their penalty.
            (softer, *_), _ = yield from _slope(probes, way, forces, distance, softening / distance / thresholds.SOFTER)
            if not softer < thresholds.OWN_SLOPE * slope:
                return Slope.GOES_ON
        if faded := faded or -slope <= noise:
            stride = thresholds.STRIDE
        else:
            before, kept = kept, slope / last if stride == 2 else sqrt(sqrt(slope / last))
            stride = 16.0 if distance > 2 and abs(kept - before) < thresholds.POWER_LAW * kept * (1 - kept) else 2.0
            square = kept * kept  # What an exponential keeps over the next doubling, which is twice as long.
            last, expected = slope, slope * (square * square if stride > 2 else square if distance > 1 else kept)
            if stride > 2:  # Softer steps, or a slight tilt would stay hidden in their rounding.
                eased = last / first
                if lasting:  # What has faded of the first forces would throw such steps far off.
                    found = probed.forces()
                    forces = np.where(copies(moving), found - copies((yield from _mean(probes, found))), forces)
            steady = max(steady * steady, thresholds.STEADY_LATER)
        distance *= stride
    return Slope.NEVER_ENDS


def _slope(
    probes: Probes, way: Array, balanced: Array, distance: float, softening: float
) -> Exchanges[tuple[list[float], Steps]]:
    """The slope along `way`, a bound on its rounding error and the number of blocks that could not step; and the
    block's steps there."""
    steps, totals, copies, moving = probes.steps, probes.totals, probes.agents.holdings.copies, way != 0
    penalty = probes.penalty(moving, softening * totals.weight, np.min)
    z = np.where(copies(moving), copies(totals.mean + distance * way), steps.z)
    probed = probes.step(z, balanced, penalty)
    if probed is None:
        return (yield from probes.added(0, 0, 1)), steps
    forces = probed.forces()
    unresolved = np.abs(forces - penalty.force(probed.points - probed.z))
    noise = unresolved + thresholds.STEP_ROUNDING * penalty.force(np.abs(probed.points) + np.abs(z))
    return (yield from probes.added((forces * copies(way)).sum(), (noise * copies(np.abs(way))).sum(), 0)), probed

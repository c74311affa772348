"""A step as a program for the change from a known point, in units in which the libraries' tolerances mean something.

Solving again from the answer is the iterative refinement of Gleixner, Steffy and Wolter (2016), so neither a distant
origin nor forces of very different sizes limit the accuracy.
"""

from typing import NamedTuple

import numpy as np

from proxmesh.operators.arrays import Mask, largest
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.entries import Entries, joined
from proxmesh.operators.solvers.qp.backends import Answer, StandardForm
from proxmesh.operators.solvers.saddle import TOLERANCE, Saddle, Step

OUT_OF_REACH = 1e5
"""A limit this many units away would spoil a solver's tolerances, and is left out."""
LARGEST = 1e25
"""The libraries take a larger number for infinity."""
WIDEST = 1e3
"""A unit is at most this many times the residual."""


def significant(step: Step, u: Array) -> Array:
    """The force at u, without an imbalance that is no more than its rounding error."""
    force = step.force(u)
    borne = step.saddle.conditions.stairs.face(u).borne(force)
    return np.where(np.abs(force - borne) <= TOLERANCE * step.terms(u), borne, force)


def likely_moves(saddle: Saddle, u: Array, force: Array, widest: float = WIDEST) -> Array:
    """Of x and of the multipliers, equilibrated.

    Where the cost is curved they move as far as the residual. Where it is flat they move on to their limits.
    """
    given, scale, stairs = saddle.conditions, saddle.scale, saddle.conditions.stairs
    split, borne = given.variables, stairs.face(u).borne(force)
    residual, rooms = (force - borne) * scale, np.array([u - stairs.lower, stairs.upper - u]) / scale
    least = np.zeros(2)
    if (cones := given.cones) is not None:  # A cone cannot be magnified about a point of its surface.
        residual[cones.span] = (cones.project(u / scale + force * scale) - u / scale)[cones.span]
        near = ~_deep(saddle, force, largest(residual))
        slack = max(largest((force * scale)[cones.span] * near) / 10, largest(residual[given.coupled]))
        least[:] = slack, largest((u / scale)[cones.span])
    whole, reactions = largest(residual), np.abs(borne * scale)

    def typical(rooms: Array) -> float:
        rooms = np.sort(rooms[(rooms > 0) & (rooms < np.inf)])
        return min(float(rooms[len(rooms) // 2]), widest * whole) if len(rooms) else whole

    broken = largest(residual[split:] * (saddle.diagonal[split:] == 0))
    primal = max(typical(np.append(rooms[:, :split], reactions[split:])), broken)
    return np.maximum([primal, max(typical(np.append(rooms[:, split:], reactions[:split])), whole)], least)


def _deep(saddle: Saddle, force: Array, unit: float) -> Mask:
    """For each row of a cone, whether the cone's surface is out of reach."""
    cones, ahead = saddle.conditions.cones, force * saddle.scale
    assert cones is not None
    ahead[cones.span] += OUT_OF_REACH * unit * cones.centers
    return cones.largest(np.abs(cones.project(ahead))) == 0


class _Change(NamedTuple):
    """`pull` - `entries` w is normal to the box [`low`, `high`] at the change w."""

    entries: Entries
    pull: Array
    low: Array
    high: Array
    is_x: Mask

    def with_kinks(self, slopes: Array, places: Array) -> "_Change":
        """An l1 norm with these slopes, at these distances from its kinks, as rows whose multipliers are the slopes."""
        at = slopes.nonzero()[0]
        slopes, places, pull, added = slopes[at], places[at], self.pull.copy(), len(self.pull) + np.arange(len(at))
        taken, ones = (
            np.where(places == 0, np.clip(pull[at], -slopes, slopes), np.sign(places) * slopes),
            np.ones(len(at)),
        )
        pull[at] -= taken
        entries = joined([self.entries, Entries(at, added, ones), Entries(added, at, -ones)])
        low, high = np.append(self.low, -slopes - taken), np.append(self.high, slopes - taken)
        return _Change(entries, np.append(pull, places), low, high, np.append(self.is_x, ones < 0))


class Correction:
    """`units` are those of x and of the multipliers, equilibrated.

    Limits that are out of reach are left out, and what a force holds firmly on its limit stays there.
    """

    def __init__(self, saddle: Saddle, u: Array, force: Array, units: Array) -> None:
        given, stairs, (rows, columns, values) = saddle.conditions, saddle.conditions.stairs, saddle.square
        is_x = saddle.layout.signs > 0
        moves, forces = np.where(is_x, units[0], units[1]), np.where(is_x, units[1], units[0])
        self._u, self._units, self._stairs = u, units, stairs
        self._unit, self._per_force = unit, per_force = saddle.scale * moves, saddle.scale / forces
        entries = Entries(rows, columns, values * moves.take(columns) / forces.take(rows))
        change = _Change(entries, force * per_force, (stairs.lower - u) / unit, (stairs.upper - u) / unit, is_x)
        entries, pull, low, high, is_x = (
            change.with_kinks(stairs.l1 * per_force, u / unit) if stairs.l1.any() else change
        )

        held = (low == high) | ((low == 0) & (pull < -OUT_OF_REACH)) | ((high == 0) & (pull > OUT_OF_REACH))
        self._conic, cones = np.zeros(len(pull), dtype=bool), []
        if given.cones is not None:
            span, ends = given.cones.span, given.cones.counts.cumsum() - 1
            self._conic[span], held[span], low[span] = True, _deep(saddle, force, units[0]), -(u / unit)[span]
            cones = [cone for cone, deep in zip(given.cones.cones, held[span][ends], strict=True) if not deep]
        far = np.abs([low * ~self._conic, high, pull * held * (low < high)])
        far[~(far > OUT_OF_REACH)] = np.inf
        low[far[0] < np.inf], high[far[1] < np.inf] = -np.inf, np.inf
        self._far, self._is_x = far, is_x

        # A multiplier is counted from a limit, inwards.
        self._signs = np.where(~is_x & (low == -np.inf) & (high < np.inf), -1.0, 1.0)
        base = np.where(self._signs < 0, high, low)
        limited = np.isfinite(base)
        self._base = np.where(is_x | (held & ~self._conic) | ~limited, 0.0, base)
        pull = pull - np.bincount(entries.rows, entries.values * self._base.take(entries.columns), len(pull))
        kinds = [(~is_x & ~held & kind).nonzero()[0] for kind in (~limited, limited & ~self._conic, self._conic)]
        self._x, self._y = (is_x & ~held).nonzero()[0], np.concatenate(kinds)
        form = self._stated(_Change(entries, self._signs * pull, low, high, is_x), len(kinds[0]))
        self.form = form._replace(cones=cones)

    def _stated(self, change: _Change, equalities: int) -> StandardForm:
        """A soft row gets a slack with a square cost, and a row whose multiplier is bounded one with a linear cost."""
        (entries, pull, low, high, _), x, y = change, self._x, self._y
        columns, rows = np.full((2, len(pull)), -1)
        columns[x], rows[y] = np.arange(len(x)), np.arange(len(y))
        matrix, own = entries.chosen(rows, columns), entries.chosen(rows, rows)
        soft, softness = own.rows[own.values > 0], own.values[own.values > 0]
        widths, offset = (high - low)[y], -pull[y]
        bounded = np.isfinite(widths).nonzero()[0]
        # A very soft row's multiplier is known beforehand. Expanding about it keeps the slack small.
        expected = np.maximum(-offset[soft] / softness, np.where(soft < equalities, -np.inf, 0)) * (softness > 1)
        offset[soft] += softness * expected
        stretch, added = np.sqrt(np.minimum(softness, 1.0)), len(x) + np.arange(len(soft) + len(bounded))
        slacks = Entries(np.append(soft, bounded), added, -np.append(stretch, np.ones(len(bounded))))
        squares = Entries(added[: len(soft)], added[: len(soft)], stretch**2 / softness)
        return StandardForm(
            joined([entries.chosen(columns, columns), squares]),
            np.concatenate([-pull[x], expected * stretch, widths[bounded]]),
            np.concatenate([low[x], np.full(len(soft), -np.inf), np.zeros(len(bounded))]),
            np.append(high[x], np.full(len(added), np.inf)),
            joined([matrix._replace(values=-matrix.values * self._signs.take(y).take(matrix.rows)), slacks]),
            offset,
            equalities,
            [],
        )

    @property
    def is_sound(self) -> bool:
        """Whether a library can be given it."""
        numbers = self.form.hessian.values, self.form.linear, self.form.rows.values, self.form.offset
        return largest(np.concatenate(numbers)) < LARGEST

    def widened(self, dual: bool) -> Array:
        """The units, with one so large that all the forces that were left out come in, or the nearest limit on x."""
        units, own = self._units.copy(), self._is_x != dual
        far = np.append(self._far[:2, own], self._far[2, ~own])
        far = far[far < np.inf] if (far < np.inf).any() else np.array([OUT_OF_REACH])
        units[int(dual)] *= far.max() if dual else far.min()
        return units

    def balance(self, answer: Answer) -> float:
        """How much more the multipliers have changed than x, equilibrated."""
        primal, dual = self._units * np.maximum([largest(answer.x[: len(self._x)]), largest(answer.y)], 1.0)
        return dual / primal

    def of_rows(self, force: Array) -> Array:
        """A force on the multipliers, in the order and units of the form's rows."""
        return (force * self._per_force)[self._y]

    def read(self, answer: Answer) -> Array:
        """The corrected u."""
        change = np.zeros(len(self._base))
        change[self._x], change[self._y] = answer.x[: len(self._x)], answer.y
        return self._u + (self._base + self._signs * change)[: len(self._u)] * self._unit

    def snapped(self, u: Array, force: Array) -> Array:
        """An interior point, moved onto each limit whose force is larger than its distance."""
        return self._stairs.step(u, force, self._unit * self._per_force * ~self._conic[: len(u)])

"""Steps of quadratic programs from the last active set. While it stays, a step is an affine map of the point."""

from typing import NamedTuple

import numpy as np

from proxmesh.operators.arrays import largest, norm
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.conditions import Conditions, Solution
from proxmesh.operators.solvers.inverse import Inverse, QuickInverse
from proxmesh.operators.solvers.saddle import TOLERANCE, Saddle, Step
from proxmesh.operators.solvers.staircase import Face

MOST_ROUGH = 3
"""Refinements on one face, before it gets factors with pivoting, which need none."""
MOST_TRIED = 300
"""Unknowns. With more, a face is tried apart from the search only once it has held, since a failure costs more."""
CHANCES = 3
"""Jumps that may fail to lower the number of unknowns off their pieces."""
MOST_REFINEMENTS = 6
VANISHING = 1e5
"""An unknown that one refinement shrinks by this factor is tried at zero."""
CLEAR = 1e3
"""An unknown has left its piece if it is this many times farther out than the solve is in error."""
PLAIN = 1e-6
"""A residual of this share of u, both equilibrated, is plainly no rounding error."""
RAY = 1e3
"""A move this many times the force behind it, both equilibrated, runs along a flat direction."""


class AffineStep:
    """u = `u` + gain (point - `point`), on one face."""

    def __init__(self, step: Step, u: Array, face: Face, inverse: Inverse, held: bool) -> None:
        """`held` says that the step before lay on this face too."""
        self.point, self.u, self.face, self.inverse = step.point.copy(), u, face, inverse
        self._step, self._latest, self._promising = Step(step.saddle, self.point), u, held or len(u) <= MOST_TRIED
        self.least, self.most = 0.0, np.inf
        """The squared lengths of the points for which it is used."""
        self._allowed: Array | None = None
        self._anchor = u, step.saddle.conditions.constant.copy()

    @property
    def allowed(self) -> Array:
        """The residual that rounding explains."""
        if self._allowed is None:
            terms = self._step.terms(self.u)
            self._allowed = TOLERANCE * terms + self.inverse.noise(self.u, terms)
        return self._allowed

    def followed(self) -> "AffineStep | None":
        """For the conditions' present constant, which moves the map and leaves its gain as it is."""
        if not self.inverse.explicit:
            return None
        (u, constant), given = self._anchor, self._step.saddle.conditions
        moved = object.__new__(AffineStep)  # `copy` takes as long as the solve.
        vars(moved).update(vars(self), u=u + self.inverse.accurate.follow(constant - given.constant))
        return moved

    def solve(self, step: Step) -> Solution | None:
        face, inverse, explicit, point = self.face, self.inverse, self.inverse.explicit, step.point
        if not ((explicit or self._promising) and self.least <= point.dot(point) <= self.most):
            return None
        if explicit:
            u = face.clipped(inverse.gain_matrix.dot(point - self.point) + self.u)
        else:
            u = self._latest = face.clipped(inverse.dot(step.force(self._latest) - face.slope) + self._latest)
        force = step.force(u)
        subgradient = face.borne(force)
        residual = subgradient - force
        holds = (explicit or not step.inexact) and self._is_rounding(u, residual)
        return Solution(u, subgradient, residual) if holds or step.suffices(u, residual, inverse.dot) else None

    def _is_rounding(self, u: Array, residual: Array) -> bool:
        scale = self._step.saddle.scale
        if self._allowed is None and not norm(residual * scale) <= PLAIN * norm(u / scale):
            return False
        return np.count_nonzero(np.abs(residual) <= self.allowed) == len(u)


class _Beyond(NamedTuple):
    """u and the force as they would be if the pieces of a face went on for ever."""

    u: Array
    force: Array
    ways: Array
    """Which way each unknown leaves its piece, or zero."""
    ray: bool
    """Whether the face has no solution, so that only the direction means anything."""


class ActiveSet:
    """A u is returned only if its recomputed residual is down to rounding, or meets the step's accuracy."""

    def __init__(self, conditions: Conditions) -> None:
        self.conditions = conditions
        self._inverse: Inverse | None = None
        self._pivoted: Saddle | None = None
        """The last one for which factors without pivoting were too rough."""
        self.affine_step: AffineStep | None = None
        self.start(np.zeros(conditions.size), np.zeros(conditions.size))

    def start(self, u: Array, subgradient: Array) -> None:
        """Takes the active set from an approximate solution."""
        self._stairs = stairs = self.conditions.stairs
        u = np.minimum(np.maximum(u, stairs.lower), stairs.upper)
        self._face, self.affine_step = stairs.face(u), None
        self.last = Solution(u, self._face.borne(subgradient), np.zeros(len(u)))

    def update(self) -> None:
        """After new vectors. An unknown that was held stays held, as near as the new bounds let it."""
        old, new, u, self.affine_step = self._stairs, self.conditions.stairs, self.last.u, None
        if new is not old:
            for was, now in ((old.lower, new.lower), (old.upper, new.upper)):
                u = np.where((self.last.u == was) & ~self._face.free & np.isfinite(now), now, u)
            self.start(u, self.last.subgradient)

    def nearest(self, step: Step) -> Solution:
        """The start, with its residual in this step."""
        force = step.force(self.last.u)
        return Solution(self.last.u, self._face.borne(force), self._face.borne(force) - force)

    def solve(self, step: Step, patience: int) -> Solution | None:
        """Tries at most `patience` active sets.

        All the unknowns that leave their pieces move at once, for as long as fewer and fewer do. Since that can cycle,
        it then takes a straight path towards the solution, corner by corner.
        """
        face, u, subgradient = self._face, self.last.u, self.last.subgradient
        if isinstance(known := self._inverse, QuickInverse) and known.refinements > MOST_ROUGH:
            self._inverse = Inverse(step.saddle, face.free) if known.saddle is step.saddle else None
        fewest, chances, first = np.inf, CHANCES, None
        for iteration in range(patience):
            found = self._on(step, face, u)
            if isinstance(found, Solution):
                self._face, self.last = face, Solution(*found[:3], iteration)
                self.affine_step = AffineStep(step, found.u, face, self._inverted(step.saddle, face), not iteration)
                return self.last
            if found is None or not len(leaving := found.ways.nonzero()[0]):
                break
            first = first or (face, u, subgradient, found)
            if chances and len(leaving) >= fewest and not (chances := chances - 1):
                face, u, subgradient, found = first
                leaving = found.ways.nonzero()[0]
            fewest = min(fewest, len(leaving))
            if chances and not found.ray:
                u, subgradient = face.clipped(found.u), face.borne(found.force)
                face = face.moved(found.ways)
            elif len(leaving) > 2 * (patience - iteration):
                break
            else:
                stops = np.where(face.free, face.clipped(found.u) - u, face.borne(found.force) - subgradient)[leaving]
                shares = stops / np.where(face.free, found.u - u, found.force - subgradient)[leaving]
                nearest, share = leaving[shares.argmin()], shares.min()
                u, subgradient = u + share * (found.u - u), subgradient + share * (found.force - subgradient)
                face = face.moved(found.ways * (np.arange(len(u)) == nearest))
            u, subgradient = face.clipped(u), face.borne(subgradient)
        return None

    def _inverted(self, saddle: Saddle, face: Face) -> Inverse:
        """A face that has earned factors with pivoting gets them again under a new penalty."""
        known = self._inverse
        same = known is not None and (known.free is face.free or not np.count_nonzero(known.free != face.free))
        if known is None or not same or known.saddle is not saddle:
            quick = saddle.layout.sparse and self.conditions.parts.potential and saddle is not self._pivoted
            quick = quick and not (same and type(known) is Inverse)
            self._inverse = known = (QuickInverse if quick else Inverse)(saddle, face.free)
        return known

    def _on(self, step: Step, face: Face, start: Array) -> Solution | _Beyond | None:
        """Solves for the change from `start` on one face, and refines it. None if that leads nowhere."""
        inverse, scale = self._inverted(step.saddle, face), step.saddle.scale
        u, asked = start, step.force(start) - face.slope
        unsolved, left = asked, np.inf
        for refined in range(MOST_REFINEMENTS):
            move, inverse.refinements = inverse.dot(unsolved), inverse.refinements + (refined > 0)
            u = u + move
            force = step.force(u)
            near, subgradient = face.clipped(u), face.borne(force)
            outside, residual = u - near, subgradient - force
            inside = not np.count_nonzero(outside)
            if inside and not inverse.explicit and step.suffices(u, residual, inverse.dot):
                return Solution(u, subgradient, residual)
            unsolved = -residual * face.free
            ways = outside / scale - (residual + unsolved) * scale
            gap, left, before = norm(ways), norm(unsolved * scale), left
            if np.inf > gap > CLEAR * (left + TOLERANCE * norm(u / scale)):
                ray = inverse.regularised and norm((u - start) / scale) > RAY * norm(asked * face.free * scale)
                return _Beyond(u, force, ways * (np.abs(ways) > TOLERANCE * gap), ray)
            if refined and np.count_nonzero(vanishing := VANISHING * np.abs(u) < np.abs(move)):
                # Zero has no size to judge an error by, so it must be met exactly.
                near, inside = face.clipped(np.where(vanishing, 0.0, u)), False
            if not inside:
                subgradient = face.borne(held := step.force(near))
                residual = subgradient - held
            terms = step.terms(near)
            allowed = TOLERANCE * terms + inverse.noise(u, terms) if refined else TOLERANCE * terms
            if np.count_nonzero(np.abs(residual) <= allowed) == len(u) or (
                not inside and step.suffices(near, residual, inverse.dot)
            ):
                return Solution(near, subgradient, residual)
            if refined > 1 and not left < before / 2:
                break
        unsolved *= np.abs(unsolved) > allowed
        if isinstance(inverse, QuickInverse) and unsolved.any():
            self._pivoted, self._inverse = step.saddle, None
            return self._on(step, face, start)
        ways *= face.free | (np.abs(force - face.borne(force)) > allowed)
        if not np.isfinite(ways).all():
            return None
        if inverse.regularised and unsolved.any() and (slid := _slid(face, inverse, u, force, unsolved)):
            return slid
        return _Beyond(u, force, ways, False) if ways.any() else None


def _slid(face: Face, inverse: Inverse, u: Array, force: Array, slope: Array) -> _Beyond | None:
    """Past the first corner down a `slope` in a flat direction, along which the regularised moves only creep."""
    saddle, way = inverse.saddle, inverse.dot(slope)
    least = largest(way / saddle.scale) / VANISHING
    if least * VANISHING < RAY * largest(slope * saddle.scale):
        return None
    way *= np.abs(way / saddle.scale) > least
    rate = saddle.force(np.append(way, np.zeros(len(saddle.weight)))) * ~face.free
    rate *= np.abs(rate * saddle.scale) > CLEAR * least
    room = np.where(
        face.free, np.where(way > 0, face.high, face.low) - u, np.where(rate > 0, face.most, face.least) - force
    )
    moves = way + rate
    length = 2 * max((room[moves != 0] / moves[moves != 0]).min(initial=np.inf), 1.0)
    if not np.isfinite(length):
        return None
    u, force = u + length * way, force + length * rate
    return _Beyond(u, force, np.where(face.free, u - face.clipped(u), force - face.borne(force)) * (moves != 0), True)

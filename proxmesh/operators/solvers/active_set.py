"""Steps of small quadratic programs. While the active set stays, a step is an affine map of the point."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from proxmesh.operators.arrays import diagonal, largest
from proxmesh.operators.penalty import Array, Penalty
from proxmesh.operators.solvers.conditions import TOLERANCE, Conditions, Exact
from proxmesh.operators.solvers.qp.guess import can_guess, guess
from proxmesh.operators.solvers.saddle import DenseSaddle, Inverse, Saddle
from proxmesh.operators.solvers.staircase import Face

MOST_UNKNOWNS = 500
"""Variables and rows together. The inverse is dense, so beyond this a sparse factorisation is cheaper."""
LEAST_SPARSE = 70
"""With fewer unknowns a dense inverse is as cheap."""
MOST_JUMPS = 8
GUIDED_JUMPS = 3
MOST_PIVOTS = 30
MOST_WORK = 4e6
"""The cubes of the sizes of the singular matrices that a path may invert. Beyond that DAQP is faster."""
MOST_REFINEMENTS = 4
VANISHING = 1e6
"""An x that one refinement shrinks by this factor is tried at zero."""
FAR = 1e3
"""What is kept from a step this many times as large would swamp the present one."""


class Rounding:
    """The residual that rounding explains. It is dear, and not needed for a probe whose residual is plainly small."""

    def __init__(self, saddle: Saddle, inverse: Inverse, u: Array, terms: Array) -> None:
        self._saddle, self._inverse, self._u, self._terms = saddle, inverse, u, terms

    @cached_property
    def allowed(self) -> Array:
        return TOLERANCE * self._terms + self._saddle.noise(self._u, self._terms, self._inverse)


class AffineStep(NamedTuple):
    """u = `u` + gain (point - `point`), for points whose squared length in the metric is at least `least`."""

    u: Array
    point: Array
    least: float
    rounding: Rounding
    face: Face
    saddle: Saddle
    inverse: Inverse


def _sparse(conditions: Conditions) -> Callable[[Array], Saddle] | None:
    from proxmesh.operators.solvers.sparse_saddle import Pattern, SparseSaddle

    pattern = Pattern(conditions)
    return partial(SparseSaddle, pattern) if pattern.pays else None


class ActiveSet:
    """A u is returned only if its recomputed residual is down to rounding."""

    def __init__(self, conditions: Conditions, guided: bool, sparse: bool = False) -> None:
        """If `guided`, DAQP is asked for an active set that is not found in a few tries.

        If `sparse`, the matrix of the conditions never changes and SciPy may be loaded.
        """
        self._sparse = _sparse(conditions) if sparse and conditions.size >= LEAST_SPARSE else None
        self._guided = guided and can_guess(conditions)
        self.conditions, self._size, self._stairs = conditions, conditions.size, conditions.stairs
        self._v = np.ones(conditions.size + len(conditions.places) + 1)
        self._penalty: Penalty | None = None
        self._saddle: Saddle
        self._inverse: Inverse | None = None
        self._kept: tuple[Saddle, Inverse | None] | None = None
        self._reused = self._flat = False
        self.affine_step: AffineStep | None = None
        self.start(np.zeros(conditions.size))
        self._steps, self._steady = 0, self._last.u
        """The steps under the present penalty, and the last solution under one that served several."""

    def update(self) -> None:
        """Reads the problem's vectors again. An unknown that was held stays held, as near as the new bounds let it."""
        before, old = self._face, self._stairs
        self.conditions.update()
        self._stairs = new = self.conditions.stairs
        if new is not old:
            u = self._last.u
            for was, now in ((old.lower, new.lower), (old.upper, new.upper)):
                u = np.where((self._last.u == was) & ~before.free & np.isfinite(now), now, u)
            self.start(u, self._last.subgradient)
        self.reread_constant()

    def reread_constant(self) -> None:
        self.affine_step = None
        if self._penalty is not None:
            self._saddle.reread_constant()

    def reread_square(self) -> None:
        self._penalty, self._kept, self._reused = None, None, False

    def start(self, u: Array, subgradient: Array | None = None) -> None:
        """Takes the active set from an approximate solution."""
        u = np.minimum(np.maximum(u, self._stairs.lower), self._stairs.upper)
        self._face = Face(self._stairs, self._stairs.pieces(u))
        self._last = Exact(u, np.zeros(len(u)) if subgradient is None else subgradient, np.zeros(len(u)))
        self.affine_step = None

    def solve(self, point: Array, penalty: Penalty) -> Exact | None:
        if penalty is not self._penalty:
            self._load(penalty)
        v, size, known, self._steps = self._v, self._size, self.affine_step, self._steps + 1
        v[size:-1] = point
        if known is not None and self._diagonal.dot(point * point) >= known.least:
            v[:size] = u = self._face.clipped(known.inverse.gain(point - known.point) + known.u)
            force = self._saddle.force(v)
            subgradient = self._face.borne(force)
            residual = subgradient - force
            error, allowed = np.abs(residual), known.rounding.allowed
            if (
                np.count_nonzero(error <= allowed) == size
                or (error <= TOLERANCE * self._saddle.force_and_size(v)[1] + allowed).all()
            ):
                self._last, self._reused = Exact(u, subgradient, residual), True
                return self._last
        with np.errstate(all="ignore"):
            found = self._search()
            if found is not None and self._swamped(found.u):
                face = self._face
                self.start(np.zeros(size))
                found = self._jump(face, np.zeros(size), MOST_JUMPS) or self._search()
        if found is not None:
            self._keep(found, point)
        return found

    def _load(self, penalty: Penalty) -> None:
        """The factors of a penalty that served several steps are kept, since it comes back after a probe."""
        weight, split = self.conditions.weight(penalty), self.conditions.variables
        if self._steps > 1:
            self._steady = self._last.u
        elif self._flat and largest(self._last.u[:split]) > FAR * largest(self._steady[:split]):
            self.start(self._steady)  # A probe has carried x along a flat direction, and nothing would bring it back.
        self._steps = 0
        if self._reused:
            self._kept = self._saddle, self._inverse
        self._diagonal, self._penalty, self._reused, self.affine_step = diagonal(weight), penalty, False, None
        if self._kept is not None and np.array_equal(self._kept[0].weight, weight):
            self._saddle, self._inverse = self._kept
            self._saddle.reread_constant()
        elif self._sparse and weight.ndim == 1:
            self._saddle, self._inverse = self._sparse(weight), None
        else:
            self._saddle, self._inverse = DenseSaddle(self.conditions, weight), None

    def _keep(self, found: Exact, point: Array) -> None:
        face, least = self._face, self._diagonal.dot(point * point) / FAR
        inverse, self._last = self._inverted(face), found
        self.affine_step = AffineStep(found.u, point.copy(), least, self._rounding, face, self._saddle, inverse)

    def _swamped(self, u: Array) -> bool:
        """Dependent rows keep the huge multipliers of a far step, and flat directions its x. They cost digits."""
        inverse, split, scale = self._inverted(self._face), self.conditions.variables, self._saddle.scale
        if not inverse.regularised:
            return False
        idle = self._saddle.undetermined(u, inverse) / scale
        rest = u / scale - idle
        pull = max(largest(rest), largest((self.conditions.constant * scale)[:split]))
        # Along a flat direction of a curved cost, rounding makes x grow by a share of itself at every refinement.
        free = self._face.free
        asked = largest(self._saddle.force(np.concatenate([u * ~free, self._v[len(u) :]])) * scale * free)
        if largest((u / scale * (free & (self._saddle.square.diagonal() > 0)))[:split]) > FAR * asked:
            return True
        return largest(idle[:split]) > FAR * largest(rest[:split]) or largest(idle[split:]) > FAR * pull

    def _inverted(self, face: Face) -> Inverse:
        if self._inverse is None or (
            self._inverse.free is not face.free and np.count_nonzero(self._inverse.free != face.free)
        ):
            self._inverse = self._saddle.inverse(face.free, self._inverse)
            self._flat |= self._inverse.regularised
        return self._inverse

    def _on(self, face: Face, u: Array) -> tuple[Array, Array, Array] | Exact | None:
        """The solution, if it lies on `face`.

        Otherwise u and the force as they would be if the pieces went on for ever, and which way each leaves its piece.
        """
        saddle, inverse, v, size = self._saddle, self._inverted(face), self._v, self._size
        v[:size] = u
        force = saddle.force(v)
        variables, before = self.conditions.variables, 0.0
        for refined in range(MOST_REFINEMENTS):
            for _ in range(1 + inverse.regularised):
                v[:size] = u = u + inverse.dot(force - face.slope)
                force = saddle.force(v)
            near, subgradient = face.clipped(u), face.borne(force)
            outside, unbalanced = u - near, force - subgradient
            unsolved = unbalanced * face.free
            beyond = outside / saddle.scale + (unbalanced - unsolved) * saddle.scale
            if np.count_nonzero(beyond):
                unsolved *= saddle.scale
                scaled = u / saddle.scale
                if (gap := beyond.dot(beyond)) > FAR**2 * (unsolved.dot(unsolved) + TOLERANCE**2 * scaled.dot(scaled)):
                    return u, force, beyond * (beyond * beyond > TOLERANCE**2 * gap)
            if (length := largest(u[:variables])) < before / VANISHING:  # x = 0 has no size to measure its error by
                near[:variables] = face.clipped(np.zeros(size))[:variables]
            before = length
            v[:size] = near
            held, terms = saddle.force_and_size(v)
            subgradient = face.borne(held)
            residual, self._rounding = subgradient - held, Rounding(saddle, inverse, u, terms)
            error = np.abs(residual)
            if np.count_nonzero(error <= TOLERANCE * terms) == size or (
                refined and np.count_nonzero(error <= self._rounding.allowed) == size
            ):
                return Exact(near, subgradient, residual)
        if inverse.updates:
            self._inverse = None
            return self._on(face, face.clipped(u))
        beyond *= face.free | (np.abs(unbalanced) > self._rounding.allowed)
        if inverse.regularised and not beyond.any():
            u, force, beyond = self._slid(face, u, force, unsolved * (np.abs(unsolved) > FAR * self._rounding.allowed))
        return (u, force, beyond) if beyond.any() and np.isfinite(beyond).all() else None

    def _slid(self, face: Face, u: Array, force: Array, slope: Array) -> tuple[Array, Array, Array]:
        """Past the first bound or row down a `slope` in a flat direction, which the regularised steps only creep along.

        Returns what `_on` does.
        """
        way, split, scale = self._inverted(face).dot(slope), self.conditions.variables, self._saddle.scale
        scaled, rows = np.abs(way / scale), np.arange(len(u)) >= split
        way[(scaled < largest(scaled) / VANISHING) | rows] = 0
        rate = -self._saddle.square.dot(way) * (rows & ~face.free)
        rate[np.abs(rate * scale) < largest(scaled) / VANISHING] = 0
        moves = way + rate
        room = np.where(
            rows, np.where(rate > 0, face.most, face.least) - force, np.where(way > 0, face.high, face.low) - u
        )
        length = 2 * (room[moves != 0] / moves[moves != 0]).min(initial=np.inf)
        if not np.isfinite(length):
            return u, force, np.zeros(len(u))
        u, force = u + length * way, force + length * rate
        return u, force, (u - face.clipped(u)) / scale + (force - face.borne(force)) * (rate != 0) * scale

    def _search(self) -> Exact | None:
        found = self._jump(self._face, self._last.u, GUIDED_JUMPS if self._guided else MOST_JUMPS)
        if found is None and self._guided and (u := guess(self.conditions, self._saddle, self._v)) is not None:
            found = self._jump(Face(self._stairs, self._stairs.pieces(u)), u, MOST_JUMPS)
        return found or self._follow()

    def _jump(self, face: Face, u: Array, most: int) -> Exact | None:
        """Moves all the unknowns that leave their pieces at once, for as long as fewer and fewer do."""
        first, before, patience = self._inverted(face), np.inf, 1
        for iteration in range(1, most + 1):
            found = self._on(face, face.clipped(u))
            if isinstance(found, Exact):
                self._face = face
                return found._replace(iterations=iteration)
            if found is None:
                break
            u, _, beyond = found
            count = int(np.count_nonzero(beyond))
            patience -= count >= before
            face, before = face.moved(beyond), count
            if patience < 0 or iteration == most or self._inverted(face).regularised > first.regularised:
                break
        self._inverse = first
        return None

    def _follow(self) -> Exact | None:
        """Moving many at once can cycle. This takes a straight path from the last solution, corner by corner."""
        face, u = self._face, self._last.u
        subgradient = face.borne(self._last.subgradient)
        work = 0
        for iteration in range(1, MOST_PIVOTS + 1):
            work += self._inverted(face).regularised * int(np.count_nonzero(face.free)) ** 3
            found = self._on(face, u)
            if isinstance(found, Exact):
                self._face = face
                return found._replace(iterations=iteration)
            if found is None or work > MOST_WORK:
                break
            goal, force, beyond = found
            blocked = beyond.nonzero()[0]
            stops = np.where(face.free, face.clipped(goal) - u, face.borne(force) - subgradient)[blocked]
            shares = stops / np.where(face.free, goal - u, force - subgradient)[blocked]
            first, share = blocked[shares.argmin()], shares.min()
            u, subgradient = u + share * (goal - u), face.borne(subgradient + share * (force - subgradient))
            face = face.moved(beyond * (np.arange(len(u)) == first))
            u, subgradient = face.clipped(u), face.borne(subgradient)
        return None

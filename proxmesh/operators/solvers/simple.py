"""The nonsmooth terms whose joint step under a diagonal weight is a closed form or a scalar root."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from proxmesh.errors import InputError, LocallyInfeasibleError
from proxmesh.operators.arrays import ROUNDING, TINY, Indices, Mask, largest
from proxmesh.operators.penalty import Array

ON_BOUND = 1e-6
"""An interior-point solver leaves x this near to a bound that holds it, relative to the largest entry."""
NEAR_ORIGIN = 1e-3
"""As a share of a ball's radius."""


def uncrossed(lower: Array, upper: Array) -> Array:
    """The upper bounds, raised to the lower ones where only a rounding error has put them below."""
    if not np.count_nonzero(crossed := upper < lower):
        return upper
    rounding = 4 * ROUNDING * np.maximum(np.abs(np.nan_to_num(lower, posinf=0.0)), 1.0)
    return np.where(crossed & (upper + rounding >= lower), lower, upper)


class Simple:
    """An l1 norm, a box, norms of disjoint groups, balls and fixed sums. `prox` takes one of the last three at most."""

    def __init__(self, size: int) -> None:
        self.l1 = np.zeros(size)
        self.lower = np.full(size, -np.inf)
        self.upper = np.full(size, np.inf)
        self.groups: list[tuple[Indices, Array]] = []
        """Each coordinate's group, and each group's weight."""
        self.balls: list[tuple[Array, float]] = []
        self.totals: list[float] = []

    def restrict(self, lower: Array, upper: Array) -> None:
        self.set_bounds(np.maximum(self.lower, lower), np.minimum(self.upper, upper))
        if (self.lower > self.upper).any():
            at = int(np.argmax(self.lower > self.upper))
            raise InputError(
                f"the sets in this sum have no point in common: coordinate {at} must be at least "
                f"{self.lower[at]:g} and at most {self.upper[at]:g}"
            )

    def set_bounds(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper = lower, uncrossed(lower, upper)
        for known in ("boxed", "absent", "ball"):
            vars(self).pop(known, None)

    @property
    def curved(self) -> int:
        return len(self.groups) + len(self.balls)

    @cached_property
    def boxed(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @cached_property
    def kinked(self) -> bool:
        return bool(self.l1.any())

    @cached_property
    def absent(self) -> bool:
        return not (self.boxed or self.kinked or self.curved or self.totals)

    def extended(self, lower: Array) -> "Simple":
        """The same function, with further coordinates that are only bounded below."""
        wider = Simple(len(self.l1) + len(lower))
        wider.l1[: len(self.l1)], wider.upper[: len(self.l1)] = self.l1, self.upper
        wider.lower = np.concatenate([self.lower, lower])
        wider.groups = [(np.append(of, np.full(len(lower), len(w))), np.append(w, 0.0)) for of, w in self.groups]
        wider.balls = self.balls
        return wider

    def room(self, x: Array) -> Array:
        """The signed distance to the farther bound: where a finite difference may step."""
        return np.where(self.upper - x >= x - self.lower, self.upper - x, self.lower - x)

    def bound_multipliers(self, x: Array, subgradient: Array) -> Array:
        """The box's share of a subgradient at x. The share of a ball, group or sum is counted in with it."""
        if not np.count_nonzero(subgradient) and not self.kinked:
            return subgradient
        rest, near = subgradient, ON_BOUND * largest(x)
        if self.kinked:
            rest = rest - np.where(x == 0, np.clip(rest, -self.l1, self.l1), np.sign(x) * self.l1)
        return rest * (np.where(rest > 0, self.upper - x, x - self.lower) <= near)

    def prox(self, force: Array, weight: Array) -> Array:
        """The minimiser of g(x) + sum(weight x^2 / 2 - force x). `force - weight x` is a subgradient there."""
        if self.totals:
            return self._onto_total(force - self.l1, weight)
        if self.balls:
            return self._in_ball(force, weight)
        return self._in_groups(force, weight)[0] if self.groups else self._separable(force, weight)

    def derivative(self, force: Array, weight: Array) -> Array:
        """The Jacobian of `prox` in `force`, with groups."""
        x, extra = self._in_groups(force, weight)
        free = self._free(x)
        slopes = free / (weight + extra)
        group = self.groups[0][0]
        unit = x / np.maximum(np.sqrt(np.bincount(group, x * x)), TINY)[group]
        extra = np.where(np.isfinite(extra), extra, 0.0)
        slack = np.bincount(group, unit**2 * np.where(free, weight * slopes, 1.0))[group]
        bent = slopes * unit
        return np.diag(slopes) + np.outer(bent * extra / np.maximum(slack, TINY), bent) * (group[:, None] == group)

    def _free(self, x: Array) -> Mask:
        return (x > self.lower) & (x < self.upper) & ((x != 0) | (self.l1 == 0))

    def _shrunk(self, force: Array) -> Array:
        return force - np.minimum(np.maximum(force, -self.l1), self.l1) if self.kinked else force

    def _separable(self, force: Array, weight: Array) -> Array:
        x = self._shrunk(force) / weight
        return np.minimum(np.maximum(x, self.lower, out=x), self.upper, out=x) if self.boxed else x

    @cached_property
    def ball(self) -> tuple[Array, Array, float]:
        """The ball's center, ones on the coordinates that it covers, and its radius."""
        center, radius = self.balls[0]
        middle, inside = (np.pad(part, (0, len(self.l1) - len(center))) for part in (center, np.ones(len(center))))
        if np.linalg.norm((np.clip(middle, self.lower, self.upper) - middle) * inside) > radius * (1 + 1e-12):
            raise LocallyInfeasibleError("its ball and its bounds have no point in common")
        return middle, inside, radius

    def room_in_ball(self, x: Array, response: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The radius over x's distance from the center, less one, and its slope in the stiffness of a spring that
        pulls x there. `response` gives the move of x under a force.

        Near the origin both are as exact as x is, and scaled up to match, though x - center has lost x's digits.
        """
        middle, inside, radius = self.ball
        away, share = (x - middle) * inside, float(np.linalg.norm(x * inside)) / radius
        length = max(float(np.linalg.norm(away)), 1e-100)
        room, slope = radius / length - 1, radius / length * (away / length @ response(away / length))
        if share < NEAR_ORIGIN and abs(room) < NEAR_ORIGIN:
            depth, rounding = radius - float(np.linalg.norm(middle)), 4 * ROUNDING * radius
            # The data's own rounding neither takes the origin off the sphere, nor parts sets that touch.
            depth = depth + rounding if abs(depth) > rounding else 0.0
            squares = depth * (2 * radius - depth) + x * inside @ (2 * middle - x)
            room, slope = np.array([squares / (length * (radius + length)), slope]) / max(share, ROUNDING * ROUNDING)
        return np.array([room]), np.array([slope])

    def _in_groups(self, force: Array, weight: Array) -> tuple[Array, Array]:
        """The step, and the further weight by which the groups act on each coordinate."""
        group, weights = self.groups[0]
        shrunk, plain = self._shrunk(force), self._separable(force, weight)

        def norms(x: Array) -> Array:
            return np.sqrt(np.bincount(group, x * x, len(weights)))

        def excess(ratios: Array) -> tuple[Array, Array]:  # a ratio is a group's norm over its weight
            ratio = ratios[group]
            subgradient, rate = shrunk / (weight * ratio + 1), weight / (weight * ratio + 1)
            if self.boxed:
                held = np.clip(subgradient, self.lower / ratio, self.upper / ratio)
                subgradient, rate = held, np.where(held == subgradient, rate, 1 / ratio)
            length = np.maximum(norms(subgradient), 1e-100)
            slope = np.bincount(group, (subgradient / length[group]) ** 2 * rate, len(weights))
            return np.where(weights > 0, weights / length - 1, 0.0), weights / length * slope

        most = np.maximum(2 * norms(plain) / np.where(weights > 0, weights, 1.0), 1e-100)
        least = most * 1e-30
        ratios = root(excess, least, most, least)
        extra = np.where(weights > 0, np.where(ratios > least, 1 / ratios, np.inf), 0.0)[group]
        return np.clip(shrunk / (weight + extra), self.lower, self.upper), extra

    def _in_ball(self, force: Array, weight: Array) -> Array:
        middle, inside, radius = self.ball

        def step(extra: Array) -> Array:
            return self._separable(force + extra * middle, weight + extra * inside)

        def excess(extra: Array) -> tuple[Array, Array]:
            x = step(extra)
            return self.room_in_ball(x, lambda way: self._free(x) * way / (weight + extra))

        most = 1e8 * np.array([np.linalg.norm(np.abs(force - weight * middle) + self.l1) / radius + weight.max()])
        return step(root(excess, np.zeros(1), most, np.zeros(1)))

    def _onto_total(self, force: Array, weight: Array) -> Array:
        """The sum falls piecewise linearly with its multiplier, so bisect the corners. All coordinates are >= 0."""
        wanted = self.totals[0]
        if not self.lower.sum() - 1e-12 * wanted <= wanted <= self.upper.sum() + 1e-12 * wanted:
            raise LocallyInfeasibleError("its simplex and its bounds have no point in common")
        upper = np.minimum(self.upper, 2 * wanted)
        for _ in range(2):  # the second pass is centred on the multiplier, so a far point loses no digits
            corners = np.sort(np.concatenate([force - weight * upper, force - weight * self.lower]))
            low, high = 0, len(corners) - 1
            while high - low > 1:
                middle = (low + high) // 2
                above = np.clip((force - corners[middle]) / weight, self.lower, upper).sum() >= wanted
                low, high = (middle, high) if above else (low, middle)
            more, less = (np.clip((force - corners[at]) / weight, self.lower, upper) for at in (low, high))
            force = force - corners[high]
        share = np.clip((wanted - less.sum()) / max(more.sum() - less.sum(), ROUNDING * wanted, TINY), 0, 1)
        return less + share * (more - less)


def root(function: Callable[[Array], tuple[Array, Array]], low: Array, high: Array, here: Array) -> Array:
    """Where each entry of an increasing function is zero, or the nearer end, by Newton steps kept in a bracket."""
    untried = here > low
    for _ in range(200):
        found, slope = function(here)
        untried &= (found > 0) & (here > low)
        low, high = np.where(found <= 0, here, low), np.where(found >= 0, here, high)
        with np.errstate(over="ignore"):
            ahead = here - found / np.maximum(slope, 1e-200)
        settled = (np.abs(found) <= 8 * ROUNDING) | (
            np.minimum(high - low, np.abs(ahead - here)) <= 4 * ROUNDING * here
        )
        if settled.all():
            break
        middle = np.sqrt(np.maximum(low, 1e-4 * high) * high)
        middle = np.where(untried & (ahead <= low), low, middle)
        here = np.where(settled, here, np.where((ahead > low) & (ahead < high), ahead, middle))
    return here

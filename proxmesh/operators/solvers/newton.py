"""Newton's method for a step: each iteration solves a quadratic model with the nonsmooth terms kept whole."""

from typing import Protocol

import numpy as np

from proxmesh.errors import ProxError
from proxmesh.operators.arrays import ROUNDING, TINY, Matrix, diagonal, is_sparse, largest, times, total
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.matrix_free import solve_matrix_free
from proxmesh.operators.solvers.models import ModelSolution
from proxmesh.operators.solvers.step import Candidate, Subproblem, Weights


class Model(Protocol):
    """Solves 0 in H x + linear + J'y + dg(x) with y = max(least, (J x + offset) / softness)."""

    def load(self, hessian: Matrix, jacobian: Matrix, softness: Array) -> None: ...

    def solve(self, linear: Array, offset: Array) -> ModelSolution: ...

    def update(self) -> bool:
        """Reads the bounds and offsets again. False if it cannot, and a new model must be made."""


class Newton:
    """Keeps its model, and so the factorisation, for as long as it makes the error fall fast."""

    def __init__(self, model: Model, ridge: bool) -> None:
        self._model, self._ridge = model, ridge
        self._weights: Weights | None = None

    def update(self) -> bool:
        self._weights = None
        return self._model.update()

    def solve(self, step: Subproblem, x: Array, y: Array, strict: bool) -> tuple[Candidate, int, float]:
        """The best candidate, the iterations spent, and the relative error that its residual on z does not show.

        If `strict`, it raises where it would return a poor one.
        """
        if step.parts.affine and step.constraints.linear and not self._ridge:
            return self._solve_quadratic(step)
        with np.errstate(all="ignore"):
            return self._iterate(step, x, y, strict)

    def _solve_quadratic(self, step: Subproblem) -> tuple[Candidate, int, float]:
        if self._weights is not step.weights:
            origin = np.zeros(step.parts.size)
            self._load(step, origin, step.anchor, origin)
            self._at_origin = step.parts.gradient(origin), step.constraints.value(origin)
        linear = self._at_origin[0] - times(step.weights.matrix, step.center)
        found = self._model.solve(linear, self._at_origin[1] + step.weights.softness * step.anchor)
        force = times(self._smooth, found.x) + self._at_origin[0] + step.pull(found.x) + found.subgradient
        return step.candidate(found.x, found.multipliers, force, found.own), found.iterations, found.doubt

    def _load(self, step: Subproblem, x: Array, y: Array, force: Array) -> None:
        self._weights, self._smooth = None, step.parts.hessian(x)
        squares = [self._smooth, step.weights.matrix]
        if not step.constraints.linear:
            squares.append(step.constraints.hessian(x, y, step.parts.simple.room(x)))
        self._hessian, self._jacobian = total(squares), step.constraints.jacobian(x)
        if not np.isfinite(self._hessian.data if is_sparse(self._hessian) else self._hessian).all():
            raise ProxError("a second derivative is not finite; keep x where the functions are smooth with a Box")
        if self._ridge:  # private variables have no proximal term to make the model strictly convex
            entries = diagonal(self._hessian)
            slope = largest(force) or largest(step.anchor @ self._jacobian) or largest(entries) or 1.0
            self._hessian = total(
                [self._hessian, 1e-12 * entries + 1e-9 * slope / (largest(x) or 1.0) * (entries <= 0)]
            )
        self._model.load(self._hessian, self._jacobian, step.weights.softness)
        self._weights, self._sizes = step.weights, (abs(self._hessian), abs(self._jacobian))

    def _propose(self, step: Subproblem, x: Array, force: Array) -> ModelSolution:
        offset = step.weights.softness * step.anchor
        if len(offset):
            offset += step.constraints.value(x) - self._jacobian @ x
        return self._model.solve(force - times(self._hessian, x), offset)

    def _iterate(self, step: Subproblem, x: Array, y: Array, strict: bool) -> tuple[Candidate, int, float]:
        x, force = step.start(x)
        best, least, doubt, stalled, share = None, np.inf, 0.0, 0, 1.0
        fresh = self._weights is not step.weights or not step.constraints.linear or self._ridge
        for iteration in range(1, 401):  # noqa: B007
            if fresh:
                self._load(step, x, y, force)
            found = self._propose(step, x, force)
            ahead = step.force(found.x)
            candidate = step.candidate(found.x, found.multipliers, ahead + found.subgradient, found.own)
            error = self._error(step, candidate, ahead)
            if step.domain is not None:
                error = max(error, min(step.domain.unsettled(x, found.x), 1.0))
            if error <= 4 * ROUNDING or step.suffices(candidate):
                return candidate, iteration, max(found.doubt, error * step.private)
            gained, fast = error < least / 2, error < least / 30 and error < 0.03
            stalled = 0 if gained else stalled + fresh
            stalled -= stalled > 4 and share == 1  # far up an exponential, sound moves leave the relative error at 1
            if error < least:
                best, least, doubt = candidate, error, found.doubt
            # A variable with no cost has only rounding errors for its terms, so there the move must tell.
            if stalled >= (1 if least < 1e-13 else 4 if least < 1e-9 or _within_rounding(found.x, x) else 100):
                break
            share = 1.0 if gained and error < 1e-3 else self._search(step, x, found)
            if share == 1:
                x, y, force = found.x, found.multipliers, ahead
            else:
                x = x + share * (found.x - x)
                y, force = y + max(share, 0.1) * (found.multipliers - y), step.force(x)
            fresh = not fast or share < 1 or not step.constraints.linear
        if best is not None and least > 1e-9 and step.parts.direct and not (step.parts.potential or step.private):
            slow, more = solve_matrix_free(step, best.x, 2000)  # for a map, Newton's method has no guarantee
            best = slow if largest(slow.dual) < largest(best.dual) else best
            iteration += more
        if best is None or (strict and least > 1e-6):
            raise ProxError(
                "Newton's method found no solution of its local problem; check that your functions are convex, that "
                "the derivatives match them, and that the cost has a minimum over the private variables"
            )
        return best, iteration, max(doubt, least * step.private)

    def _error(self, step: Subproblem, found: Candidate, force: Array) -> float:
        """The residual relative to the terms that it is the sum of, so that rounding is about 1e-16 in any units."""
        x, y = np.abs(found.x), np.abs(found.multipliers)
        size = times(self._sizes[0], x) + np.abs(force) + np.abs(step.pull(found.x)) + step.parts.magnitude(found.x)
        error = 0.0
        if len(y):
            size += y @ self._sizes[1]
            spread = self._sizes[1] @ x + step.weights.softness * (y + np.abs(step.anchor))
            error = largest(found.primal / (spread + np.abs(step.constraints.value(found.x)) + TINY))
        error += largest(found.dual / (size + (1e-8 * size.max() + TINY)))
        return error if np.isfinite(error) else np.inf

    def _search(self, step: Subproblem, x: Array, found: ModelSolution) -> float:
        """How much of the move to take. Slopes decide, since values lose half the digits near a minimum."""
        move = found.x - x
        if not step.parts.potential:
            return self._damp(step, x, move)
        if not step.constraints.linear:
            return self._backtrack(step, x, found)

        def slope(share: float) -> float:
            rate = float((step.reduced_force(x + share * move) + found.subgradient) @ move)
            return rate if np.isfinite(rate) else np.inf

        high = 1.0 if step.domain is None else step.domain.headroom(x, move)
        low, below, above = 0.0, slope(0.0), slope(high)
        if above <= 0 or (below >= 0 and above < np.inf):
            return high
        start = below
        for attempt in range(90):
            if attempt % 2 == 0 and below < above < np.inf:
                share = low + (high - low) * below / (below - above)
            else:
                share = np.sqrt(low * high) if low else high / 100
            rate = slope(share)
            if 0.01 * start <= rate <= -0.01 * start * (low > share / 2) or high - low < 1e-9 * high:
                return share if rate < np.inf else low
            low, below, high, above = (share, rate, high, above) if rate < 0 else (low, below, share, rate)
        return low

    def _backtrack(self, step: Subproblem, x: Array, found: ModelSolution) -> float:
        """Curved constraints under a long step make a narrow bent valley. Capping the multipliers widens it."""
        move, softness = found.x - x, step.weights.softness
        cap = 2 * np.abs(found.multipliers)
        wanted = move @ times(self._hessian, move)

        def merit(at: Array) -> tuple[float, float]:
            terms = step.constraints.value(at)
            y = np.clip(step.anchor + terms / softness, np.maximum(step.constraints.least, -cap), cap)
            cost = sum(scale * term.value(at) for scale, term in step.parts.smooth)
            moved = (at - x) @ ((step.pull(at) + step.pull(x)) / 2 + found.subgradient)
            priced = y * (terms - softness * (y / 2 - step.anchor))
            return float(cost + moved + priced.sum()), 1e-14 * (
                abs(cost) + np.abs(priced).sum() + cap @ self._sizes[1] @ np.abs(x)
            )

        start, rounding = merit(x)
        for share in 0.4 ** np.arange(60):
            if merit(x + share * move)[0] <= start + rounding - 1e-4 * share * wanted:
                break
        return float(share)

    def _damp(self, step: Subproblem, x: Array, move: Array) -> float:
        """A map has no cost to lower, so ask that the next move under the same model be shorter."""
        weight = np.sqrt(diagonal(self._hessian))
        length = np.linalg.norm(weight * move)
        for share in 0.5 ** np.arange(60):
            trial = x + share * move
            if np.isfinite(force := step.force(trial)).all():
                following = self._propose(step, trial, force).x - trial
                if np.linalg.norm(weight * following) <= (1 - share / 4) * length:
                    break
        return float(share)


def _within_rounding(x: Array, other: Array) -> bool:
    return bool((np.abs(x - other) <= 1e-13 * np.abs(x)).all())

"""Newton's method on the optimality conditions, from the last step's active set.

One round's step is close to the last one's, so the matrix is kept for as long as it cuts the error quickly. There is no
line search: a start that is too far off is left to Ipopt.
"""

import numpy as np
from numpy.typing import NDArray

from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.nlp.kkt import Derivatives, Factors, Pattern
from proxmesh.operators.solvers.nlp.program import Iterate, Program, Rows

# An error is an equation's residual, over the size of the numbers that it adds up.
_SOLVED = 2e-15
_NOISE = 1e-10
"""An error below this that has stopped falling is the rounding inside the user's functions."""
_LEAST_SIZE = 1e-4
"""In natural units, each equation's numbers count as at least this share of the largest."""
_SLACK = 1e-12
"""A limit or a multiplier's sign is broken if that error exceeds this."""

_QUICK = 0.02
"""The matrix is renewed unless an iteration leaves less than this share of the error."""
_MOST_ITERATIONS = 16
_MOST_ACTIVE_SETS = 40
"""For one iteration."""
_MOST_USES = 10
"""The steps after which the inertia is tested again, since a minimum can turn into a saddle without moving."""


class Newton:
    def __init__(self, program: Program) -> None:
        self._program, self._pattern = program, Pattern(program)
        self._derivatives: Derivatives | None = None
        self._factors: Factors | None = None
        self._compliance, self._uses = np.zeros(0), 0
        self.iterations = 0
        """So far."""
        self.met_saddle = False
        """Whether the last call ended at a stationary point that is no minimum."""

    def forget(self) -> None:
        """The parameters have changed."""
        self._derivatives = None

    @np.errstate(all="ignore")
    def solve(self, start: Iterate, rows: Rows, units: Array) -> Iterate | None:
        """A local minimum near `start`, exact but for rounding."""
        self._uses, self.met_saddle = self._uses + 1, False
        if self._uses > _MOST_USES or not np.array_equal(rows.compliance, self._compliance):
            self.forget()
        kept, found = self._derivatives, self._iterate(start, rows, units)
        if found and self._derivatives and self._derivatives is not kept:
            self.met_saddle = not self._derivatives.is_convex(_firmly_held(found, rows, self._derivatives.units))
        if not found or self.met_saddle:
            self.forget()
            return None
        return found

    def _iterate(self, start: Iterate, rows: Rows, units: Array) -> Iterate | None:
        program, count = self._program, self._program.variables
        point = np.concatenate([start.x, start.multipliers])
        sides = np.where(rows.lower == rows.upper, 1, start.sides).astype(np.int8)
        sides[np.isinf(np.where(sides > 0, rows.upper, rows.lower))] = 0
        point[count:] *= sides != 0
        sizes, before, fresh = np.zeros(len(point)), np.inf, False
        for _ in range(_MOST_ITERATIONS):
            x, multipliers = point[:count], point[count:]
            gradient, values = program.residuals(x, multipliers)
            levels = values - rows.compliance * multipliers
            targets = np.where(sides > 0, rows.upper, np.where(sides, rows.lower, levels.clip(rows.lower, rows.upper)))
            residuals = np.abs(np.concatenate([gradient, levels - targets]))
            if not np.isfinite(residuals.sum()):
                return None
            renewed = self._derivatives is None
            derivatives = self._derivatives or self._differentiate(x, multipliers, rows, units)
            sizes = np.maximum(sizes, derivatives.sizes @ np.abs(point) + residuals)
            sizes = np.maximum(sizes, _LEAST_SIZE * (sizes * derivatives.units).max() / derivatives.units + 1e-300)
            error = float((residuals / sizes).max())
            if error <= _SOLVED or (error <= _NOISE and fresh and error > before / 2):
                return Iterate(x * (np.abs(x) > _SOLVED * np.abs(start.x)), multipliers, sides)  # Less is rounding.
            if not renewed and (renewed := error > _QUICK * before):
                derivatives = self._differentiate(x, multipliers, rows, units)
            if not (step := self._step(derivatives, point, gradient, levels, sides, rows, _SLACK * sizes)):
                return None
            (point, sides), before, fresh = step, error, renewed
            self.iterations += 1
        return None

    def _differentiate(self, x: Array, multipliers: Array, rows: Rows, units: Array) -> Derivatives:
        hessian, jacobian = self._program.derivatives(x, multipliers)
        entries = self._pattern.entries(hessian, jacobian, rows.compliance)
        self._derivatives, self._factors = Derivatives(self._pattern, entries, units), None
        self._compliance, self._uses = rows.compliance, 0
        return self._derivatives

    def _step(
        self,
        derivatives: Derivatives,
        point: Array,
        gradient: Array,
        levels: Array,
        sides: NDArray[np.int8],
        rows: Rows,
        slack: Array,
    ) -> tuple[Array, NDArray[np.int8]] | None:
        """Solves the linearised conditions, by a parametric active-set method.

        It goes in a straight line towards the solution for the present active set, until a row meets its limit or a
        multiplier reaches zero. That row changes sides, and it goes on from there.
        """
        count, limited, seen = len(gradient), rows.lower < rows.upper, set[bytes]()
        least = (slack * derivatives.units**2)[count:]
        reached, prices = levels.clip(rows.lower, rows.upper), sides * (sides * point[count:]).clip(0)
        while len(seen) < _MOST_ACTIVE_SETS and (key := sides.tobytes()) not in seen:
            seen.add(key)
            active = sides != 0
            if not (self._factors and np.array_equal(active, self._factors.active)):
                try:
                    self._factors = Factors(derivatives, active)
                except RuntimeError:
                    return None
            right = np.concatenate(
                [-gradient, np.where(active, np.where(sides > 0, rows.upper, rows.lower) - levels, 0)]
            )
            change = np.concatenate([np.zeros(count), -point[count:] * ~active])
            change += self._factors.solve(right - derivatives.matrix @ change if change.any() else right)
            later, ahead = point + change, levels + (derivatives.matrix @ change)[count:]
            broken = (ahead > rows.upper + slack[count:]).astype(np.int8) - (ahead < rows.lower - slack[count:])
            wanted = np.where(active, sides * ~(limited & (sides * later[count:] < -least)), broken)
            if not len(changing := np.flatnonzero(wanted != sides)):
                return later, sides
            limits = np.where(broken > 0, rows.upper, rows.lower)
            ways = np.where(active, prices / (prices - later[count:]), (limits - reached) / (ahead - reached))[changing]
            way, sides = ways.min(), sides.copy()
            first = changing[ways <= way] if len(seen) == 1 else changing[ways.argmin()]
            sides[first] = wanted[first]
            reached, prices = reached + way * (ahead - reached), prices + way * (later[count:] - prices)
        return None


def _firmly_held(point: Iterate, rows: Rows, units: Array) -> NDArray[np.bool_]:
    """A limit with no price does not keep the point from moving off it."""
    prices = np.abs(point.multipliers) / units[len(point.x) :]
    return (rows.lower == rows.upper) | (prices > _NOISE * prices.max(initial=0.0))

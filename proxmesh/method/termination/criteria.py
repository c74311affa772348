"""The stopping test, as pure functions of sums over the network. `totals` says what the primal and dual sides are.

Moving the origin changes the size of the primal side and nothing else. So that size alone never excuses an error.
"""

from math import inf, isfinite, sqrt
from typing import NamedTuple

import numpy as np

from proxmesh.method.termination.totals import EPSILON, Totals
from proxmesh.operators.arrays import Mask

ROUNDING = 32 * EPSILON
"""A residual within this share of its size is rounding."""
SLACK = 10.0
"""One coordinate's relative residual, and the relative duality gap, may be this many tolerances."""
MOST_PRIMAL = 30.0
"""In the norm of the penalty, the primal side counts as at most this many times the dual. More may be an offset."""
MOST_SIZE = 1e4
"""A constraint's violation is measured against at most this size, in the user's own units, for the same reason."""
SMALL_VIOLATION = 1e-2
"""That never asks for a violation below this."""
CLOSEST = 1e-12
"""Nor for the holders of a variable to agree to less than this share of it."""


class Statistics(NamedTuple):
    """A check's sums over all the copies of all the coordinates. The last two are maxima."""

    # Squares in the norm of the penalty.
    primal_residual: float = 0.0
    dual_residual: float = 0.0
    spread: float = 0.0
    """The part of those two that is disagreement. The rest is imbalance."""
    primal_size: float = 0.0
    dual_size: float = 0.0
    # In units of cost.
    primal_gap: float = 0.0
    """Primal residual times dual size."""
    dual_gap: float = 0.0
    """Dual residual times primal size."""
    open_primal_gap: float = 0.0
    open_dual_gap: float = 0.0
    """The same, of the residuals that are left to `confirmation`."""
    products: float = 0.0
    """Primal size times dual size."""
    objective: float = 0.0
    costs: float = 0.0
    """The sum of the agents' absolute costs. NaN, like the objective, if some operator has none."""
    travel: float = 0.0
    """How far the variables have lately moved, times their forces."""
    # Counts.
    creeping: float = 0.0
    """The copies that keep moving the same way."""
    primal_open: float = 0.0
    dual_open: float = 0.0
    """The residuals that are not small beside their own sizes."""
    curved: float = 0.0
    """The blocks with an operator that is not piecewise affine."""
    # In the user's own units.
    violation: float = 0.0
    coarse_violation: float = 0.0
    """The same, without disagreement that is within CLOSEST."""

    @property
    def gaps(self) -> tuple[float, float]:
        """The whole primal and dual parts of the duality gap."""
        return self.primal_gap + self.open_primal_gap, self.dual_gap + self.open_dual_gap

    def merge(self, other: "Statistics") -> "Statistics":
        added = (own + theirs for own, theirs in zip(self[:-2], other[:-2], strict=True))
        return Statistics(*added, *map(max, self[-2:], other[-2:]))


class Errors(NamedTuple):
    """Each must be within the tolerance."""

    primal: float
    dual: float
    gap: float
    violation: float

    def meet(self, tolerance: float) -> bool:
        """A tolerance of 0 is never met."""
        return bool(tolerance) and all(error <= tolerance for error in self)


def slack(tolerance: float) -> float:
    return min(SLACK * tolerance, sqrt(tolerance))


def open_residuals(totals: Totals, tolerance: float) -> tuple[Mask, Mask]:
    """The primal and the dual ones with residual + rounding > slack * size. An array's entries share its largest size.

    Such a residual is either too large, or its size tends to zero with it. Only a probe can tell.
    """
    primal, dual = (side.error > slack(tolerance) * totals.largest_in_array(side.size) for side in totals.sides)
    return primal, dual


def blurred(totals: Totals) -> Mask:
    """The primal residuals that are only the rounding of a step, which grows as the penalty softens."""
    return totals.primal.residual * totals.primal.weight <= ROUNDING * totals.dual.size


def summarise(totals: Totals, tolerance: float) -> Statistics:
    """The part of the sums that comes from these coordinates. With no tolerance, only what the log and result show."""
    if not len(totals.holders):  # Where all hold all of z, only the root leads any.
        return Statistics()
    primal, dual, variable = totals.primal, totals.dual, ~totals.multiplier
    spread = totals.weight * totals.spread * totals.spread
    imbalance = totals.imbalance * totals.penalty.move(totals.imbalance)
    terms = [  # In the order of the fields.
        np.where(variable, spread, imbalance),
        np.where(variable, imbalance, spread),
        spread,
        primal.weight * primal.size * primal.size,
        dual.weight * dual.size * dual.size,
    ]
    others = {"violation": float(totals.violation.max(initial=0.0))}
    if tolerance:
        primal_open, dual_open = open_residuals(totals, tolerance)
        probed = primal_open | blurred(totals)
        primal_gap, dual_gap = primal.residual * dual.size, dual.residual * primal.size
        terms += [primal_gap * ~probed, dual_gap * ~dual_open, primal_gap * probed, dual_gap * dual_open]
        terms.append(primal.size * dual.size)
        coarse = totals.violation * (totals.multiplier | (primal.residual > CLOSEST * primal.size))
        others["coarse_violation"] = float(coarse.max(initial=0.0))
        others["primal_open"], others["dual_open"] = (float(np.count_nonzero(one)) for one in (primal_open, dual_open))
    return Statistics(*(np.array(terms) @ totals.holders).tolist(), **others)


def errors(sums: Statistics, tolerance: float) -> Errors:
    """By arithmetic that rounds alike on every machine, since in an audit each block decides for itself."""
    primal, dual = sqrt(max(sums.primal_residual, 0.0)), sqrt(max(sums.dual_residual, 0.0))
    whole, most_primal = whole_norm(sums), MOST_PRIMAL * sqrt(sums.dual_size)
    gap = 0.0 if forceless(sums) else sums.primal_gap + min(sums.dual_gap, dual * most_primal)
    # Both sides may be zero but for rounding, where the costs lie in private variables.
    size = scale(sums) + ROUNDING * max(whole, sqrt(sums.costs) if sums.costs > 0 else 0.0) / (tolerance or inf)
    return Errors(
        # |residual| <= tolerance * |both sides, without an offset| + rounding
        ratio(primal, size),
        ratio(dual, size) if sums.primal_size else 0.0,  # A real slope would have moved something off zero.
        # sum of each residual times the other side's size <= SLACK * tolerance * |objective| + rounding
        ratio(tolerance * gap, allowed_gap(sums, tolerance)) if tolerance else 0.0,
        # violation <= max(tolerance * MOST_SIZE, SMALL_VIOLATION)
        tolerance * sums.coarse_violation / allowed_violation(tolerance),
    )


def scale(sums: Statistics) -> float:
    """Both sides in the norm of the penalty, without what may be an offset. With no forces, no scale is left but the
    whole size, so `confirmation` has to judge every residual."""
    return whole_norm(sums) if forceless(sums) else min(whole_norm(sums), MOST_PRIMAL * sqrt(sums.dual_size))


def spread_and_imbalance(sums: Statistics) -> tuple[float, float]:
    """The residuals as the log has them: those of the z_i and those of the v_i, relative to both sides."""
    imbalance = max(sums.primal_residual + sums.dual_residual - sums.spread, 0.0)
    return ratio(sqrt(sums.spread), whole_norm(sums)), ratio(sqrt(imbalance), whole_norm(sums))


def holds_as_written(sums: Statistics, written: Statistics, allowance: float, tolerance: float) -> bool:
    """Whether the user's own cost and constraints, at the values returned, bear out the agents' sums."""
    # Where the agents agree to rounding, the two costs differ only in how they were rounded.
    apart = sums.primal_residual > ROUNDING * ROUNDING * (sums.primal_size + sums.dual_size)
    off = apart and abs(written.objective - sums.objective) > allowance
    return not off and written.coarse_violation <= allowed_violation(tolerance)


def terms_over_objective(sums: Statistics) -> float:
    """How many times the objective's terms exceed it: through an offset, or since one side has run far out.

    Terms that cancel within one agent's cost show only in the products.
    """
    return ratio(max(sums.costs, real_products(sums)), abs(sums.objective)) if isfinite(sums.objective) else 0.0


def real_products(sums: Statistics) -> float:
    """Forces that have vanished are only the steps' rounding, which a stiff penalty makes as large as it likes."""
    return 0.0 if forceless(sums) else sums.products


def allowed_violation(tolerance: float) -> float:
    return max(tolerance * MOST_SIZE, SMALL_VIOLATION)


def forceless(sums: Statistics) -> bool:
    """Whether the dual side has vanished, as in an exact fit."""
    return sums.dual_size <= CLOSEST * CLOSEST * sums.primal_size


def whole_norm(sums: Statistics) -> float:
    """Of both sides in the norm of the penalty. Rounding errors are in proportion to it."""
    return sqrt(sums.primal_size + sums.dual_size)


def allowed_gap(sums: Statistics, tolerance: float) -> float:
    """In units of cost. Where there is no objective, the products stand in for it, again with no offset."""
    if not (isfinite(sums.objective) and sums.costs):
        return SLACK * tolerance * min(sums.products, MOST_PRIMAL * sums.dual_size) + ROUNDING * sums.products
    return SLACK * tolerance * abs(sums.objective) + ROUNDING * (real_products(sums) + sums.costs)


def ratio(error: float, scale: float) -> float:
    return 0.0 if error == 0 else error / scale if scale > 0 and isfinite(error) else inf


def shortfall(found: Errors, tolerance: float) -> str:
    """What the iterates still lack, in words."""
    phrases = (
        "the agents disagree, or miss their coupled constraints, by",
        "the optimality conditions are off by",
        "the objective may be off by",
    )
    short = [f"{what} {error:.1e}" for what, error in zip(phrases, found, strict=False) if not error <= tolerance]
    if short:
        return f"{' and '.join(short)} (relative; tolerance {tolerance:g})"
    if not found.violation <= tolerance:
        allowed = allowed_violation(tolerance)
        return f"a constraint is missed by {found.violation / tolerance * allowed:.1e}, where {allowed:g} is allowed"
    return "the iterates barely move, but a further test does not confirm that they are at a solution"

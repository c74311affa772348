"""The stopping test.

Each v_i lies in T_i(z_i), so z solves the problem when the z_i agree and the v_i cancel. Every coordinate is judged in
its own units: its spread against its size, and its imbalance against its forces. Coordinates are added up in units of
cost. One whose size or force is next to zero has no scale of its own, and is left to `confirmation`.
"""

from math import isfinite, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from proxmesh.method.termination import thresholds
from proxmesh.method.termination.totals import Totals
from proxmesh.operators.penalty import Array


class Sizes(NamedTuple):
    """Sums over the copies of the coordinates. Each has an entry for the variables and one for the multipliers."""

    # Squares in the norm of the present penalty. They say when to look, and prove nothing.
    z: Array
    v: Array
    spread: Array
    imbalance: Array
    loose_z: Array
    """Of the coordinates on which the agents do not agree."""
    # In units of cost.
    work: Array
    spread_cost: Array
    imbalance_cost: Array
    # The same, of the coordinates that are close in their own units.
    close_spread_cost: Array
    close_imbalance_cost: Array
    gap: Array
    # The cost of the spread where a coordinate only has a force, and of the imbalance where a multiplier has none.
    loose_spread_cost: Array
    loose_imbalance_cost: Array
    # Squares in the user's own units.
    plain_spread: Array
    close_z: Array
    close_spread: Array
    unscaled: Array
    """The number that are not close."""


class Reading(NamedTuple):
    """What a check sums over the network."""

    rows: Array
    """`Sizes`, as one array."""
    objective: float
    cost: float
    """The sum of the agents' absolute costs."""
    creeping: int
    """The number of copies that keep growing."""
    curved: bool
    """Some operator is not piecewise affine. Only then can a slope fade."""
    excess: float
    """The largest violation of a coupled constraint."""
    most_work: float
    """Of one coordinate on which the agents agree."""
    most_error: float
    """The largest cost of the imbalance of such a coordinate that has no force."""

    @property
    def sizes(self) -> Sizes:
        return Sizes(*self.rows)

    def merge(self, other: "Reading") -> "Reading":
        return Reading(
            self.rows + other.rows,
            self.objective + other.objective,
            self.cost + other.cost,
            self.creeping + other.creeping,
            self.curved or other.curved,
            max(self.excess, other.excess),
            max(self.most_work, other.most_work),
            max(self.most_error, other.most_error),
        )

    def violation(self, agents: int) -> float:
        """The largest violation of a coupled constraint, or the agents' spread in the shared variables if larger."""
        return max(self.excess, sqrt(self.sizes.plain_spread[0] / agents))


class Errors(NamedTuple):
    """Relative errors, each to be compared with the tolerance."""

    spread: float
    imbalance: float
    gap: float

    def meet(self, tolerance: float) -> bool:
        """A tolerance of 0 is never met."""
        return bool(tolerance and all(error <= tolerance for error in self))


def slack(tolerance: float) -> float:
    return min(thresholds.COORDINATE_SLACK * tolerance, sqrt(tolerance))


def close(totals: Totals, tolerance: float) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """The coordinates whose spread is small beside their size, and those whose imbalance is beside their forces."""
    share = slack(tolerance)
    return totals.spread <= share * totals.z, totals.imbalance <= share * totals.v


def dwarfed(totals: Totals, share: Array | float) -> NDArray[np.bool_]:
    """The coordinates whose forces are far more than their spread could have caused lately."""
    return totals.weight * totals.spread <= share * totals.v


def read(totals: Totals, costs: Array, creeping: int, curved: bool, tolerance: float) -> Reading:
    """A block's part, from the coordinates that it leads and its agents' costs."""
    own = float(costs.sum()), float(np.abs(costs).sum()), creeping, curved
    if not len(totals.z):  # Where all hold all of z, only the root leads any.
        return Reading(np.zeros((len(Sizes._fields), 2)), *own, 0.0, 0.0, 0.0)
    z, v, spread, weight, force = totals.z, totals.v, totals.spread, totals.weight, np.abs(totals.force)
    agreed, balanced = close(totals, tolerance)
    near, work, square = agreed & balanced, z * v, spread * spread
    spread_cost, imbalance_cost = spread * v, totals.imbalance * z
    # More rounds would not lower an error that is only rounding.
    apart, unbalanced = ~dwarfed(totals, thresholds.STEP_ROUNDING), force > thresholds.STEP_ROUNDING * weight * z
    # To first order the summed cost is off by <v_i, z_i - mean> on variables, and <v_i, z_i> on multipliers.
    gap = totals.work / totals.holders - totals.mean * totals.force * ~totals.multiplier
    sizes = Sizes(
        z=weight * z * z,
        v=v * v / weight,
        spread=weight * square,
        imbalance=totals.force * totals.penalty.move(totals.force),
        loose_z=weight * z * z * ~agreed,
        work=work,
        spread_cost=spread_cost,
        imbalance_cost=imbalance_cost,
        close_spread_cost=spread_cost * (near & apart),
        close_imbalance_cost=imbalance_cost * (near & unbalanced),
        gap=gap * (near & (apart | (unbalanced & totals.multiplier))),
        loose_spread_cost=spread_cost * ~agreed,
        loose_imbalance_cost=imbalance_cost * (agreed & ~balanced & unbalanced & totals.multiplier),
        plain_spread=square,
        close_z=z * z * agreed,
        close_spread=square * (agreed & apart),
        unscaled=(~near).astype(float),
    )
    excess = np.where(totals.inequality, totals.coupling, np.abs(totals.coupling))
    largest = np.array([excess, work * agreed, imbalance_cost * (agreed & ~balanced)]).max(axis=1, initial=0.0).tolist()
    return Reading(totals.by_kind(np.array(sizes)), *own, *largest)


def _ratio(error: float | Array, scale: float | Array) -> float:
    """Of two single numbers."""
    return 0.0 if error == 0 else float(error / scale) if scale > 0 and isfinite(error) else np.inf


def errors(reading: Reading, tolerance: float) -> Errors:
    """By arithmetic that rounds alike on every machine, since each block decides for itself in an audit."""
    kinds, whole = reading.sizes, Sizes(*reading.rows.sum(axis=1).tolist())
    size, work = whole.z + whole.v, whole.work
    if tolerance and reading.cost > 0:  # All of z and v may be rounding, where the costs lie in private variables.
        size += thresholds.NOISE / (tolerance * tolerance) * reading.cost
    plain = max(map(_ratio, kinds.close_spread.tolist(), kinds.close_z.tolist()))
    spread = max(sqrt(_ratio(whole.spread, size)), _ratio(whole.close_spread_cost, work), sqrt(plain))
    imbalance = max(sqrt(_ratio(max(float(whole.imbalance), 0.0), size)), _ratio(whole.close_imbalance_cost, work))
    gap = 0.0
    if isfinite(reading.objective) and reading.cost:
        scale = cost_scale(reading, tolerance)
        gross = whole.close_spread_cost + whole.close_imbalance_cost + whole.loose_imbalance_cost
        net = float(np.abs(kinds.gap).sum())
        gap = max(_ratio(net, thresholds.GAP_SLACK * scale), _ratio(gross, thresholds.GROSS_SLACK * scale))
    return Errors(float(spread), float(imbalance), float(gap))


def cost_scale(reading: Reading, tolerance: float) -> float:
    """Solutions and duals that are not unique can be left huge, and the work with them. So only the objective itself
    excuses an error, as far as rounding allows."""
    if not (isfinite(reading.objective) and reading.cost):
        return reading.most_work
    floor = max(thresholds.GAP_FLOOR, thresholds.GAP_ROUNDING / (tolerance or 1.0))
    return max(abs(reading.objective), floor * reading.most_work)


def shortfall(found: Errors, tolerance: float, fixed: bool) -> str:
    """What a run that reached its round limit still lacks, and what to try."""
    if tolerance == 0:
        return f"ran every round, as tolerance = 0 asks; the largest relative error is {max(found):.1e}"
    phrases = "the agents disagree by", "the optimality conditions are off by", "the objective may be off by"
    short = [f"{what} {error:.1e}" for what, error in zip(phrases, found, strict=True) if not error <= tolerance]
    if not short:
        short = ["the iterates barely move, but a longer step shows that they are not at a solution"]
    remedy = 'alpha = "auto" with accelerate = true' if fixed else "a better connected graph"
    return (
        f"reached the round limit: {' and '.join(short)} (relative; tolerance {tolerance:g}). "
        f"Try a higher max_rounds, {remedy}, or a looser tolerance"
    )

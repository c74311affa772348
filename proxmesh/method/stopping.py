"""The stopping test.

Each v_i lies in T_i(z_i), so z solves the problem when the z_i agree and the v_i cancel. Both are judged group by
group against sizes that involve neither alpha nor the data's units; docs/solver.md gives the conditions.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from proxmesh.method.measures import Gauge, Sizes
from proxmesh.method.plain import Record
from proxmesh.operators.penalty import Array

_ROUNDING = 1e-13


@dataclass(frozen=True)
class Reading:
    """Relative errors, each to be compared with the tolerance."""

    spread: float
    imbalance: float
    gap: float
    zero_z: NDArray[np.bool_]
    """Groups judged as if their solution were zero, which a probe must confirm."""
    zero_v: NDArray[np.bool_]
    """Groups judged as if every v_i were zero there, which a probe must confirm."""

    @property
    def worst(self) -> float:
        return max(self.spread, self.imbalance, self.gap)

    def meets(self, tolerance: float) -> bool:
        """A tolerance of 0 is never met."""
        return bool(tolerance and self.worst <= tolerance)


def _ratio(errors: Array, scales: Array) -> Array:
    return np.divide(errors, scales, out=np.where(errors == 0, 0.0, np.inf), where=scales > 0)


def _coordinatewise(gauge: Gauge, total: Record, sizes: Sizes) -> Array:
    """The worst imbalance of one coordinate, by group. A scalar metric would let large columns hide a small one."""
    unit = np.sqrt(gauge.metric)
    errors = np.abs(total["force"]) / total["count"] / unit - 10 * gauge.by_coordinate(sizes.noise)
    scales = 10 * np.sqrt(total["force_squares"] / total["count"]) / unit + 1e-4 * gauge.by_coordinate(sizes.v)
    ratios = _ratio(errors.clip(0), scales)
    return np.array([ratios[group].max() for group in gauge.space.groups])


def read(gauge: Gauge, total: Record, sizes: Sizes, tolerance: float) -> Reading:
    z, v = sizes.z, sizes.v
    live = np.maximum(z, v) > 1e-4 * tolerance * np.minimum(z, v).max()
    zero_z, zero_v = live & (z <= tolerance * v), live & (v <= tolerance * z)

    # Duals that are not unique can be left huge by a bad alpha, and so can a solution that is not unique. Neither
    # may excuse an error, so each size is capped by a multiple of the other.
    z_scale = np.where(zero_v, z, np.minimum(z, 100 * v + z * _ROUNDING / max(tolerance, _ROUNDING)))
    v_scale = np.where(zero_z, v, np.minimum(v, 10 * z + v * _ROUNDING / max(tolerance, _ROUNDING)))
    spread = np.maximum(_ratio(sizes.spread, z_scale), _ratio(*gauge.plain_spread(total)))
    imbalance = _ratio(sizes.imbalance + sizes.noise, v_scale)
    if "force_squares" in total:
        imbalance = np.maximum(imbalance, _coordinatewise(gauge, total, sizes))
    spread, imbalance = np.where(zero_z, _ratio(z, v), spread), np.where(zero_v, _ratio(v, z), imbalance)
    if not total["stepped"]:
        # No step left its point, so the v_i are the inner solvers' residuals, which may be mere rounding.
        imbalance, zero_z, zero_v = np.zeros_like(z), np.zeros_like(live), live

    gap = 0.0
    if np.isfinite(total["objective"]):
        # To first order the summed cost is off by <v_i, z_i - mean> on variables, and <v_i, z_i> on multipliers.
        centred = total["mean"] * total["force"] / total["count"]
        centred[gauge.space.variables :] = 0
        error = np.abs(sizes.work - gauge.by_group(centred))[live & ~zero_z & ~zero_v].sum()
        scale = max(abs(total["objective"]) / total["count"], 1e-3 * float(z @ v))
        gap = float(error / (3 * scale)) if error else 0.0
    worst = [float(errors.max(initial=0.0, where=live)) for errors in (spread, imbalance)]
    return Reading(worst[0], worst[1], gap, zero_z & (z > 0), zero_v)


def violation(gauge: Gauge, total: Record) -> float:
    """The largest violation of a coupled constraint, or the agents' spread in the shared variables if larger."""
    space, coupling = gauge.space, total["coupling"]
    excess = np.abs(coupling)
    excess[: space.inequalities] = coupling[: space.inequalities]
    spread = gauge.plain_spread(total)[0][0] if space.variables else 0.0
    return float(max(excess.max(), spread))


def shortfall(reading: Reading, tolerance: float, fixed: bool) -> str:
    """What a run that reached its round limit still lacks, and what to try."""
    if tolerance == 0:
        return f"ran every round, as tolerance = 0 asks; the largest relative error is {reading.worst:.1e}"
    errors = {
        "the agents disagree by": reading.spread,
        "the optimality conditions are off by": reading.imbalance,
        "the objective may be off by": reading.gap,
    }
    short = [f"{what} {error:.1e}" for what, error in errors.items() if not error <= tolerance]
    if not short:
        short = ["the iterates barely move, but a longer step shows that they are not at a solution"]
    remedy = 'alpha = "auto" with accelerate = true' if fixed else "a better connected graph"
    return (
        f"reached the round limit: {' and '.join(short)} (relative; tolerance {tolerance:g}). "
        f"Try a higher max_rounds, {remedy}, or a looser tolerance"
    )

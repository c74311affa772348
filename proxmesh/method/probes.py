"""Extra proximal steps that settle what the iterates alone cannot: a zero scale, and whether any solution exists.

A tiny alpha makes every problem look converged, and a long slope makes a feasible one look infeasible. A probe picks
its own point and step from the common metric, so its answer does not depend on alpha.
"""

import numpy as np
from numpy.typing import NDArray

from proxmesh.method.agents import Steps
from proxmesh.method.measures import EPSILON, Gauge, Sizes
from proxmesh.method.plain import Record
from proxmesh.method.stopping import Reading
from proxmesh.operators.penalty import Array, Penalty

# A problem is infeasible when any solution would need prices _FAR times, or values _WIDE times, the size of the
# present values in the common metric. For unbounded, prices and values change places.
_FAR = 1e8
_WIDE = 1e4
_SLIGHTEST = 1e-6
"""A problem that misses by less than this share of its size may only seem to, through rounding."""
RUNNING_OFF = 30.0
"""Prices this many times the values, or the reverse, are worth a probe."""


def order_zero_probe(gauge: Gauge, reading: Reading, sizes: Sizes, penalty: Penalty, tolerance: float) -> Record:
    """Drop the quantity that looks like zero, and step far enough that it would matter if it were not."""
    ones = np.ones(gauge.space.size)
    present = np.sqrt(gauge.positions(ones) / gauge.forces(penalty.force(ones)))
    # Any longer, and the operators' own rounding would move the agents by more than is allowed.
    longest = np.maximum(0.1 * tolerance / EPSILON, 1e3 * present)
    balanced = sizes.z / np.maximum(sizes.v + sizes.noise, np.maximum(sizes.z / longest, 1e-300))
    probed = (reading.zero_z | reading.zero_v) & (sizes.z > 0)
    return {
        "steps": np.where(probed, balanced, 1.0),
        "keep_z": 1.0 - reading.zero_z,
        "keep_v": 1.0 - reading.zero_v,
        "allowed": np.where(reading.zero_z, 1e-2 * sizes.z, np.where(reading.zero_v, 10 * tolerance * sizes.z, np.inf)),
    }


def zero_probe(gauge: Gauge, order: Record, steps: Steps, penalty: Penalty) -> tuple[Array, Array]:
    """Where each agent's step should end if the zero is real, and the point to step from."""
    z = steps.z * gauge.by_coordinate(order["keep_z"])
    return z, z + penalty.move(steps.forces() * gauge.by_coordinate(order["keep_v"]))


def _runaway_z(gauge: Gauge, status: str) -> NDArray[np.bool_]:
    """By group, whether z (rather than v) is what runs off: multipliers if infeasible, variables if unbounded."""
    multipliers = np.array([group.start >= gauge.space.variables for group in gauge.space.groups])
    return multipliers if status == "infeasible" else ~multipliers


def symptoms(gauge: Gauge, sizes: Sizes, status: str) -> tuple[float, float, float]:
    """Under this status: the residual that stays, the size of what runs off, and the size of what stays bounded."""
    runaway = _runaway_z(gauge, status)
    pairs = [(sizes.imbalance, sizes.spread), (sizes.z, sizes.v), (sizes.v, sizes.z)]
    residual, running, bounded = (float(np.linalg.norm(np.where(runaway, *pair))) for pair in pairs)
    return residual, running, bounded


def order_far_probes(
    gauge: Gauge, total: Record, sizes: Sizes, penalty: Penalty, status: str, attempt: int
) -> list[Record]:
    """Go far out along the way that the iterates are running. `total["drift"]` is the squared drift in the v_i.

    Under a steady penalty their latest drift shows that way best. An adaptive penalty never lets the drift settle,
    but carries the iterates so far that their position shows it.
    """
    runaway = _runaway_z(gauge, status)
    _, running, bounded = symptoms(gauge, sizes, status)
    if not bounded > 0:
        return []
    far = max(_FAR * bounded, 10 * running)
    reach = 1e5 * far
    # A stiff step forgives a rough direction, and a soft one finds a slight infeasibility, so they take turns.
    stiffness = (1e-6, 1e-9)[attempt % 2] * reach / bounded
    mean_force = total["force"] / total["count"]

    def order(z_direction: Array, length: float, by_drift: bool) -> Record:
        return {
            "status": status,
            "by_drift": by_drift,
            "reach": reach,
            "least_slope": _SLIGHTEST * bounded,
            "stiffness": stiffness,
            "z": total["mean"],
            "z_push": (reach / length) * z_direction,
            "mean_force": mean_force,
            "v_push": np.where(runaway, 0.0, reach / length),
            "z_radius": np.where(runaway, far, _WIDE * bounded),
            "v_radius": np.where(runaway, _WIDE * bounded, far),
        }

    drift = -penalty.move(mean_force)
    speed = float(np.sqrt(np.where(runaway, gauge.positions(drift), total["drift"] / total["count"]).sum()))
    orders = [order(drift, speed, by_drift=True)] if speed > 0 else []
    if running > RUNNING_OFF * bounded:
        orders.append(order(total["mean"], running, by_drift=False))
    return orders


def far_probe(gauge: Gauge, order: Record, steps: Steps, drift: Array, share: float) -> tuple[Array, Penalty]:
    """The points and the penalty of a probe at `share` of the order's reach, given each agent's `drift` in v_i."""
    stiffness = share * order["stiffness"]
    penalty = gauge.penalty(np.where(order["v_push"] > 0, 1 / stiffness, stiffness))
    push, forces = share * gauge.by_coordinate(order["v_push"]), steps.forces()
    direction = drift if order["by_drift"] else forces - order["mean_force"]
    z = np.where(push > 0, steps.z, order["z"] + share * order["z_push"])
    return z + penalty.move(forces + push * direction), penalty


def far_verdict(order: Record, sizes: Sizes, share: float) -> Record:
    """Whether the probe's steps prove that no solution lies within the order's radii, and the slope that they met.

    For a solution z* with u_i in T_i(z*) summing to zero, monotonicity gives sum <v_i - u_i, z_i - z*> >= 0, so
    -mean <v_i, z_i> <= |mean v_i| |z*| + spread |u|. The proof is that this fails.
    """
    descent = -float(sizes.work.sum())
    bound = order["z_radius"] @ (sizes.imbalance + sizes.noise) + order["v_radius"] @ sizes.spread
    slope = descent / (share * order["reach"])
    return {"proved": bool(descent > bound and slope > order["least_slope"]), "slope": slope}

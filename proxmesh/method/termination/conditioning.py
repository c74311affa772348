"""Finds a slope that the residuals hide, between two variables that the cost can hardly tell apart.

A timestamp's coefficient and an intercept are such a pair. The solution then lies a very long way off, along a valley
whose slope is far below any tolerance. No step can follow it, so the solve must not end with a verdict.
"""

import numpy as np

from proxmesh.method.constants import METRIC_RIDGE
from proxmesh.method.opening.epoch import Epoch
from proxmesh.method.rounds.holdings import Indices
from proxmesh.method.rounds.sums import Exchanges
from proxmesh.method.termination.criteria import CLOSEST, ROUNDING, SLACK, forceless
from proxmesh.method.termination.probes import Probes
from proxmesh.method.tuning.metric import mean_curvature
from proxmesh.operators.penalty import Array

ALIKE = 0.999
"""The agents are asked for their curvature again if the first penalty correlated two variables by this much."""


def hidden_slope(probes: Probes, epoch: Epoch) -> Exchanges[bool]:
    """Only where the agents share a full metric."""
    metric = probes.steps.penalty.metric if epoch.penalties.basis is None else epoch.penalties.basis
    if metric is None or metric.ndim == 1 or not len(_pairs(metric, ALIKE)[0]):
        return False
    curvature = yield from mean_curvature(probes.agents, probes.steps.z, epoch.space, probes.sums)
    if curvature.ndim == 1:
        return False
    first, second = _pairs(curvature, (1 - CLOSEST) / (1 + METRIC_RIDGE))
    totals, unit = probes.totals, np.sqrt(curvature.diagonal())
    slopes = totals.imbalance / unit
    floor = SLACK * CLOSEST * totals.force / unit + ROUNDING * (unit * totals.magnitude).max() * forceless(
        probes.statistics
    )
    return bool((np.abs(slopes[first] - np.sign(curvature[first, second]) * slopes[second]) > floor[first]).any())


def _pairs(square: Array, least: float) -> tuple[Indices, ...]:
    """Those whose correlation is larger."""
    unit = np.sqrt(square.diagonal())
    return np.nonzero(np.triu(np.abs(square) > least * np.outer(unit, unit), 1))

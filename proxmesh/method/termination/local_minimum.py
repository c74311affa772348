"""How a solve ends if some operator is not monotone. No certificate holds then, and a stationary point may be a saddle.

The rounds move away from a saddle or a maximum, unless they are exactly on the way to it, as from a symmetric guess.
So no solve converges before it has been *shaken*: when the residuals first fall to the square root of the tolerance,
one round goes on from steps that are off in a random direction. What is left of that along a way down keeps the
residuals above the tolerance, unless the way is very slight.
"""

from math import inf, sqrt

import numpy as np

from proxmesh.method.opening.epoch import Epoch
from proxmesh.method.termination import criteria
from proxmesh.method.termination.criteria import Statistics
from proxmesh.method.termination.progress import Suspicion
from proxmesh.operators.penalty import Array

PRICED_OUT = 1e6
"""The constraints conflict nearby if their violation has not halved while what it costs at its prices has grown by
this factor, and exceeds the agents' own costs by as much."""
PATIENCE = 1000
"""A solve is stuck if its residuals have not halved in this many rounds, nor in the later two thirds of them all."""


def shake_size(sums: Statistics, tolerance: float, warm: bool) -> float:
    """In the norm of the penalty, or zero while it is too early. At the origin, with no forces, any size will do.

    A warm start is near a point that has passed the harder test, and would lose its lead by another.
    """
    errors = criteria.errors(sums, tolerance)
    near = max(errors.primal, errors.dual) <= sqrt(tolerance)
    return near * tolerance ** (0.5 if warm else 0.25) * (criteria.scale(sums) or 1.0)


def shaken(z: Array, size: float, epoch: Epoch, total: int) -> Array:
    """Each of the `total` agents draws its own numbers, so it does not matter how they are grouped into blocks.

    Agents that are alike drive the penalty very stiff, and the shake would then hardly move them. So it grows too.
    """
    weights = epoch.penalties.step.diagonal(z.shape[1])
    stiffening = epoch.concavity.stiffening(weights) if epoch.concavity else 1.0
    moved, sizes = z.copy(), np.broadcast_to(size * np.sqrt(np.maximum(stiffening, 1) / weights / total), z.shape)
    for agent, place in zip(epoch.agents.numbers, epoch.agents.holdings.places, strict=True):
        noise = np.random.default_rng(agent).standard_normal(len(moved[place]))
        moved[place] += sizes[place] * noise / sqrt(len(noise) or 1)
    return moved


class LocalProgress:
    """In place of `Progress`. Its suspicions are taken at their word."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance, self._least_error, self._improved = tolerance, inf, 0
        self._violation, self._gap = inf, inf

    def follow(self, number: int, sums: Statistics, compare: bool) -> Suspicion:
        gap, errors = sums.gaps[0], criteria.errors(sums, self._tolerance)
        if not self._violation / 2 < sums.violation < 2 * self._violation:
            self._violation, self._gap = sums.violation, gap
        if gap > PRICED_OUT * self._gap > 0 and not gap <= PRICED_OUT * sums.costs:
            return Suspicion.INFEASIBLE
        if (error := max(errors.primal, errors.dual)) < self._least_error / 2:
            self._least_error, self._improved = error, number
        return Suspicion.STUCK if number - self._improved >= max(PATIENCE, 2 * self._improved) else Suspicion.NONE

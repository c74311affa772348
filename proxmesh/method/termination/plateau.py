"""Finds iterates that lie so far along a fading slope that it is lost in rounding, as after a start at a large offset.

No step moves there, so `fading` has no slope to follow. But the operators still state a curvature, which no step can
feel. If all the agents can also go on for ever in those variables, the cost probably has no minimiser.
"""

import numpy as np

from proxmesh.method.constants import PENALTY_RANGE
from proxmesh.method.rounds.sums import Exchanges
from proxmesh.method.termination.criteria import CLOSEST, forceless
from proxmesh.method.termination.fading import HORIZON
from proxmesh.method.termination.probes import Probes
from proxmesh.operators.penalty import Array

STAYS = 1e-4
"""An agent lets a way pass if its step keeps this share of the distance. It may slide along a wall."""


def way_on(probes: Probes) -> Exchanges[Array | None]:
    """A way on across the plateau, if the iterates are on one that has no end."""
    totals, sums = probes.totals, probes.statistics
    if not (sums.curved and (sums.dual_open or forceless(sums))):
        return None
    curvature = yield from probes.mean(probes.stated_curvature)
    faded = ~totals.multiplier & (curvature > 0) & (curvature < np.maximum(CLOSEST * totals.weight, 1 / PENALTY_RANGE))
    if not (yield from probes.over_coordinates(faded.astype(float)))[0]:
        return None
    outward = np.where(totals.mean != 0, totals.mean, 1.0) * faded
    for way in (outward, -outward):
        if not (yield from probes.sums.added(_is_blocked(probes, way)))[0]:
            return way
    return None


def _is_blocked(probes: Probes, way: Array) -> bool:
    """Whether one of the block's agents steps back from far along `way`. The step is so soft that any slope will do."""
    steps, far, holdings = probes.steps, probes.copies(HORIZON * way), probes.agents.holdings
    penalty = probes.penalty(far != 0, probes.totals.weight / HORIZON**2, np.min)
    probed = probes.step(steps.z + far, steps.forces() * (far == 0), penalty)
    if probed is None:
        return True
    stays = (far != 0) & (np.abs(probed.z - steps.z) > STAYS * np.abs(far))
    involved = np.broadcast_to(far != 0, stays.shape)
    return any(involved[place].any() and not stays[place].any() for place in holdings.places)

"""Lets a solve whose data have not changed return the last answer, with no new audit.

An audit shows that some v_i in T_i(z_i) cancel. That stays true for as long as each v_i stays in its T_i(z_i), which
an agent can test by itself.
"""

from typing import NamedTuple

import numpy as np

from proxmesh.method.constants import ROUNDING_TRAVEL
from proxmesh.method.opening.epoch import Epoch
from proxmesh.method.rounds.agents import Steps
from proxmesh.method.termination.verdict import Verdict
from proxmesh.operators.penalty import EXACT


class Answer(NamedTuple):
    """How a solve converged."""

    verdict: Verdict
    check: tuple[float, ...]
    """The audit's row of the log."""

    def stands(self, epoch: Epoch, steps: Steps) -> bool:
        """No parameter shows it if a user's function reads data that have changed, so the step is taken again."""
        agents, penalty, z = epoch.agents, epoch.penalties.step, steps.z
        offsets = penalty.move(steps.forces())
        moves = agents.step(z + offsets, penalty, EXACT, z).z - z
        moved, *sizes = (np.vdot(part, penalty.force(part)) for part in (moves, z, offsets))
        costs = agents.terms(steps).costs
        return bool(moved <= ROUNDING_TRAVEL * sum(sizes)) and np.array_equal(costs, self.verdict.costs, equal_nan=True)

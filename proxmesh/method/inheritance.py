"""Whether the penalties and duals that a warm solve inherits suit its data.

After a change of scale they are worse than none: a far too soft penalty under old, large duals looks like agreement.
Asking the agents for their curvature again tells, but takes as long as many rounds, so it waits for a reason.
"""

from math import inf

import numpy as np

from proxmesh.method.epoch import Epoch, uses_curvature
from proxmesh.method.metric import mean_curvature
from proxmesh.method.settings import Settings
from proxmesh.method.sums import Exchanges, Sums
from proxmesh.method.thresholds import OTHER_SCALE, TRIAL_MISSES, TRIAL_ROUNDS
from proxmesh.operators.penalty import Array


class Inheritance:
    def __init__(self, settings: Settings, epoch: Epoch, sums: Sums) -> None:
        self._settings, self._epoch, self._sums = settings, epoch, sums
        self.due = TRIAL_ROUNDS if epoch.start.carried_over else inf
        """The round in which it is examined at the latest."""
        self.softest: Array | float = inf if epoch.start.carried_over else 0.0
        """For each coordinate, the least penalty that vouches for its duals."""

    def in_doubt(self, number: int, misses: int, work: float | None) -> bool:
        """`misses` counts the audits that refused likely iterates. `work` is given if the present ones look final."""
        usual = self._epoch.precedent.work
        unusual = work is not None and max(work, usual) > OTHER_SCALE * min(work, usual)
        return self.due < inf and (number >= self.due or misses >= TRIAL_MISSES or unusual)

    def outdated(self) -> Exchanges[bool]:
        """Whether the solve should start again cold."""
        epoch, penalties = self._epoch, self._epoch.penalties
        self.due, self.softest = inf, 0.0
        if not uses_curvature(self._settings, self._sums.layout):
            return False
        present = yield from mean_curvature(
            epoch.agents, np.zeros(epoch.agents.holdings.shape), epoch.space, self._sums
        )
        penalties.basis = present if penalties.basis is None else penalties.basis
        now, then = (each if each.ndim == 1 else each.diagonal() for each in (present, penalties.basis))
        if self._settings.alpha == "auto":
            self.softest = now / OTHER_SCALE
        changed = np.count_nonzero(np.maximum(now, then) > OTHER_SCALE * np.minimum(now, then))
        return any((yield from self._sums.added(float(changed))))

"""Whether the penalties and duals that a warm solve inherits suit its data.

After a change of scale they are worse than none: a far too soft penalty under old, large duals looks like agreement.
Asking the agents for their curvature again tells, but takes as long as many rounds, so it waits for a reason.
"""

from math import inf

import numpy as np

from proxmesh.method.opening.epoch import Epoch, uses_curvature
from proxmesh.method.rounds.sums import Exchanges, Sums
from proxmesh.method.settings import Settings
from proxmesh.method.termination.criteria import Reading
from proxmesh.method.termination.thresholds import OTHER_SCALE, SHRUNK, STRICT_AUDITS, TRIAL_ROUNDS
from proxmesh.method.tuning.metric import mean_curvature
from proxmesh.operators.penalty import Array


class Inheritance:
    def __init__(self, settings: Settings, epoch: Epoch, sums: Sums) -> None:
        self._settings, self._epoch, self._sums = settings, epoch, sums
        self.warm = epoch.start.carried_over
        self.due = TRIAL_ROUNDS if self.warm else inf
        """The round in which it is examined at the latest."""
        self.softest: Array | float = 0.0
        """For each coordinate, the least penalty that vouches for its duals. Known once it has been examined."""

    def outdated(self, number: int, misses: int, final: Reading | None) -> Exchanges[bool]:
        """Whether the solve should start again cold.

        `misses` counts the audits that refused likely iterates. `final` is the reading if the present ones look so.
        """
        usual = self._epoch.precedent.work
        work = float(final.sizes.work.sum()) if final else usual
        if self.warm and final and final.curved and SHRUNK * work < usual:
            return True  # The start may have been so far out along a fading slope that it is lost in rounding.
        unusual = max(work, usual) > OTHER_SCALE * min(work, usual)
        if self.due < inf and (number >= self.due or misses >= STRICT_AUDITS or unusual):
            return (yield from self._examined())
        return False

    def _examined(self) -> Exchanges[bool]:
        """Whether some curvature is of another scale than when the penalties were first set."""
        epoch, penalties = self._epoch, self._epoch.penalties
        self.due = inf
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

"""Whether the penalties that a warm solve inherits suit its data. After a change of scale they are worse than none."""

import numpy as np

from proxmesh.method.opening.epoch import Epoch, uses_curvature
from proxmesh.method.rounds.sums import Exchanges, Ride, Sums
from proxmesh.method.settings import Settings
from proxmesh.method.tuning.metric import mean_curvature

TRIAL_ROUNDS = 60
"""Asking the agents for their curvature takes as long as many rounds, so a warm solve gets this many first."""
OTHER_SCALE = 1e3
"""The factor by which some curvature must have changed since the penalties were first set."""
PASSES = 3
"""Over the tree, which the asking takes."""


class Trial:
    """Of an epoch's warm start."""

    def __init__(self, settings: Settings, epoch: Epoch, sums: Sums) -> None:
        self._epoch, self._sums = epoch, sums
        tried = epoch.start.carried_over and not epoch.rounds and uses_curvature(settings, sums.layout)
        self.due = TRIAL_ROUNDS if tried else 0
        """The next round after which to call `failed`."""
        self._asking: Ride[bool] | None = None

    def failed(self) -> Exchanges[bool]:
        """Whether the solve should start again cold. The rounds go on while the agents find out."""
        if self._asking:
            return (yield from self._asking.result())
        self._asking = self._sums.ride(_outdated(self._epoch, self._sums))
        self.due += max(PASSES * self._sums.layout.delay, 1)
        return False


def _outdated(epoch: Epoch, sums: Sums) -> Exchanges[bool]:
    agents, penalties = epoch.agents, epoch.penalties
    present = yield from mean_curvature(agents, np.zeros(agents.holdings.shape), epoch.space, sums)
    penalties.basis = present if penalties.basis is None else penalties.basis
    now, then = (each if each.ndim == 1 else each.diagonal() for each in (present, penalties.basis))
    return any((yield from sums.added(np.count_nonzero(np.maximum(now, then) > OTHER_SCALE * np.minimum(now, then)))))

"""Whether the penalties that a warm solve inherits suit its data. After a change of scale they are worse than none."""

import numpy as np

from proxmesh.method.opening.epoch import Epoch, uses_curvature
from proxmesh.method.rounds.sums import Exchanges, Sums
from proxmesh.method.settings import Settings
from proxmesh.method.tuning.metric import mean_curvature

TRIAL_ROUNDS = 60
"""Asking the agents for their curvature takes as long as many rounds, so a warm solve gets this many first."""
OTHER_SCALE = 1e3
"""The factor by which some curvature must have changed since the penalties were first set."""


def outdated(settings: Settings, epoch: Epoch, sums: Sums) -> Exchanges[bool]:
    """Whether the solve should start again cold."""
    if not uses_curvature(settings, sums.layout):
        return False
    agents, penalties = epoch.agents, epoch.penalties
    present = yield from mean_curvature(agents, np.zeros(agents.holdings.shape), epoch.space, sums)
    penalties.basis = present if penalties.basis is None else penalties.basis
    now, then = (each if each.ndim == 1 else each.diagonal() for each in (present, penalties.basis))
    return any((yield from sums.added(np.count_nonzero(np.maximum(now, then) > OTHER_SCALE * np.minimum(now, then)))))

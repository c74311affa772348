"""Tells when a state has run off, so that other data had better start cold."""

import numpy as np

from proxmesh.method.constants import SETTLED_ROUNDS, WILD, WINDUP
from proxmesh.method.warm_starts.checkpoint import Checkpoint
from proxmesh.operators.penalty import Array


class Windup:
    """Infeasible solves that are cut short let prices grow, and unwinding those would take as long again."""

    def __init__(self) -> None:
        self._usual: Array | None = None
        self._last = np.zeros(3)
        """After the solve before: the largest number in the state, and the penalty's extremes."""
        self._rounds = 0
        """Since the last solve that converged or kept up with its data."""

    def seen(self, saved: Checkpoint, settled: bool) -> bool:
        """Whether the state after a solve has outgrown that of the last `settled` one, or of a long enough start."""
        if saved.z is None or saved.duals is None:
            return False
        sizes = np.array([np.abs(part).max(initial=0.0) for part in (saved.z, saved.duals)])
        penalty = np.append(1 / (saved.alpha or 1.0), () if saved.links is None else saved.links)
        last, self._last = self._last, np.array([sizes.max(), penalty.max(), 1 / penalty.min()])
        if not saved.carried_over:
            self._usual, self._rounds = None, 0
        self._rounds += saved.completed
        if ((self._last > WILD * last) & (last > 0)).any():
            return True
        if settled or (self._usual is None and self._rounds >= SETTLED_ROUNDS):
            self._usual, self._rounds = sizes, 0
        return self._usual is not None and self._rounds >= SETTLED_ROUNDS and bool((sizes > WINDUP * self._usual).any())

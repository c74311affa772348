"""What one solve hands on to the next: its state, shifted for a receding horizon, unless that has wound up."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from proxmesh.method.constants import SETTLED_ROUNDS, WILD, WINDUP
from proxmesh.method.rounds.holdings import Holdings, Indices
from proxmesh.method.warm_starts.checkpoint import Checkpoint
from proxmesh.operators.penalty import Array


class Windup:
    """Infeasible solves that are cut short let prices grow, and unwinding those would take as long again."""

    def __init__(self) -> None:
        self._usual: Array | None = None
        self._last = np.zeros(3)
        """After the solve before: the largest number in the state, and the penalty's extremes."""
        self._rounds = 0
        """Since the last answer."""

    def seen(self, saved: Checkpoint, converged: bool) -> bool:
        """Whether the state after a solve has outgrown that of the last answer, or of a long enough start."""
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
        if converged or (self._usual is None and self._rounds >= SETTLED_ROUNDS):
            self._usual, self._rounds = sizes, 0
        return self._usual is not None and self._rounds >= SETTLED_ROUNDS and bool((sizes > WINDUP * self._usual).any())


def shifted(saved: Checkpoint, holdings: Holdings, shapes: Sequence[tuple[int, ...]], places: int) -> Checkpoint:
    """Entry t takes the value of entry t + `places`, and the last value fills the end. `shapes` cover the block's
    coordinates."""
    if saved.z is None or saved.duals is None or not places:
        return saved
    ahead = _offsets(shapes, places)
    # A name's entries lie side by side wherever it is held or carried, so the same offsets serve there.
    z = _moved(saved.z, holdings.copies(ahead))
    duals = (
        _moved(saved.duals, ahead) if holdings.coordinates is None else _moved(saved.duals.T, ahead[holdings.carried]).T
    )
    return saved._replace(z=z, duals=duals)


def shifted_copies(copies: Array, holdings: Holdings, shapes: Sequence[tuple[int, ...]], places: int) -> Array:
    """The same for values that are laid out like z."""
    return _moved(copies, holdings.copies(_offsets(shapes, places)))


def _moved(values: Array, offsets: Indices) -> Array:
    return values[:, np.arange(len(offsets)) + offsets]


def _offsets(shapes: Sequence[tuple[int, ...]], places: int) -> Indices:
    return np.concatenate([np.zeros(0, np.int64), *(_ahead(shape, places) for shape in shapes)])


@lru_cache(maxsize=64)
def _ahead(shape: tuple[int, ...], places: int) -> Indices:
    """How far behind each entry its new value lies."""
    times = np.arange(shape[-1] if shape else 1)
    return np.broadcast_to(np.clip(times + places, 0, len(times) - 1) - times, shape or (1,)).ravel()

"""Moves a state along the axis of time, for a horizon that recedes."""

import numpy as np

from proxmesh.method.opening.space import Space
from proxmesh.method.rounds.holdings import Holdings, Indices
from proxmesh.method.warm_starts.checkpoint import Checkpoint
from proxmesh.operators.penalty import Array


def shifted(saved: Checkpoint, holdings: Holdings, space: Space) -> Checkpoint:
    """Entry t takes the value of entry t + `saved.shift`, and the last value fills the end."""
    if saved.z is None or saved.duals is None or not saved.shift:
        return saved
    ahead = space.ahead(saved.shift)
    # A name's entries lie side by side wherever it is held or carried, so the same offsets serve there.
    z, unrouted = (None if each is None else _moved(each, holdings.copies(ahead)) for each in (saved.z, saved.unrouted))
    duals = (
        _moved(saved.duals, ahead) if holdings.coordinates is None else _moved(saved.duals.T, ahead[holdings.carried]).T
    )
    return saved._replace(z=z, duals=duals, unrouted=unrouted, shift=0)


def shifted_copies(copies: Array, holdings: Holdings, space: Space, places: int) -> Array:
    """The same for values that are laid out like z."""
    return _moved(copies, holdings.copies(space.ahead(places)))


def _moved(values: Array, offsets: Indices) -> Array:
    return values[:, np.arange(len(offsets)) + offsets]

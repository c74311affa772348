"""A block's state under another layout: z goes by agent and name, and duals and their penalties by edge and name."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from proxmesh.method.layout import Layout
from proxmesh.method.warm_starts.checkpoint import Checkpoint
from proxmesh.operators.base import Declaration
from proxmesh.operators.penalty import Array

Segments = dict[tuple[Any, Declaration], slice]
"""Where each name of each agent, or of each edge, lies in a flat array."""


def carried_over(saved: Checkpoint, old: Layout, new: Layout) -> Checkpoint:
    """The duals of a new edge start at zero, and the next epoch gives it what the lost edges carried."""
    # The problem may be another one now, so extrapolation and adaptation get their full reach back.
    saved = saved._replace(windows=min(saved.windows, 1))
    if (old.sharing is None) != (new.sharing is None) or (not new.sharing and old.declarations != new.declarations):
        saved = saved._replace(windows=0, alpha=None, metric=None, links=None, size=0)
    if saved.z is None or saved.duals is None or (old.declarations is None) != (new.declarations is None):
        return saved.common()
    width = saved.z.shape[1] if new.declarations is None else sum(name.size for name in new.declarations)
    (old_z, old_duals), (new_z, new_duals) = _segments(old, width), _segments(new, width)
    z, duals = _moved(saved.z, old_z, new_z, np.nan), _moved(saved.duals, old_duals, new_duals, 0.0)
    unrouted = np.zeros(len(z)) if saved.unrouted is None else _moved(saved.unrouted, old_z, new_z, 0.0)
    for (edge, name), place in old_duals.items():
        for agent, sign in zip(edge, (1, -1), strict=True) if (edge, name) not in new_duals else ():
            if (agent, name) in new_z:
                unrouted[new_z[agent, name]] += sign * saved.duals.ravel()[place]
    shape = (1, -1) if new.sharing else (len(new.agents), width)
    return saved._replace(
        z=z.reshape(shape),
        unrouted=unrouted.reshape(shape) if unrouted.any() else None,
        duals=duals[:, None] if new.sharing else duals.reshape(len(new.edges), width),
        links=None if saved.links is None else _inherited(saved.links, old_duals, new_duals),
    )


def _inherited(links: Array, old: Segments, new: Segments) -> Array:
    """A name's penalties on a new edge are those that it had on any other."""
    by_name = {name: place for (_, name), place in old.items()}
    return _moved(links, {key: by_name[key[1]] for key in new if key[1] in by_name} | old, new, np.nan)


def _segments(layout: Layout, width: int) -> tuple[Segments, Segments]:
    """Of z and of the duals, in the order of `Holdings`. Agents matched by position have one name, `width` long."""
    names = [Declaration("", (width,))] if layout.declarations is None else layout.declarations
    held: Sequence[Iterable[int]] = [range(len(names))] * len(layout.agents)
    carried: Sequence[Iterable[int]] = [range(len(names))] * len(layout.edges)
    if sharing := layout.sharing:
        held = [own + relayed for own, relayed in zip(sharing.own, sharing.relayed, strict=True)]
        carried = sharing.carried

    def laid_out(owners: Iterable[Hashable], listed: Sequence[Iterable[int]]) -> Segments:
        segments, end = {}, 0
        for owner, numbers in zip(owners, listed, strict=True):
            for name in (names[number] for number in numbers):
                essence = Declaration(name.name, tuple(name.shape), name.kind)
                segments[owner, essence] = slice(end, end := end + name.size)
        return segments

    return laid_out(layout.agents, held), laid_out(map(tuple, layout.edges.tolist()), carried)


def _moved(values: Array, old: Segments, new: Segments, otherwise: float) -> Array:
    flat = values.ravel()
    parts = (flat[old[key]] if key in old else np.full(key[1].size, otherwise) for key in new)
    return np.concatenate([np.zeros(0), *parts])

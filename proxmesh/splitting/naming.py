"""Names for what agents have in common: one for each variable or constraint and each set of holders."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from proxmesh.operators.arrays import Indices
from proxmesh.splitting.ragged import Ragged

MOST_LISTED = 4
MOST_RECTANGLES = 4


class Provenance(NamedTuple):
    """A variable, or the rows of a constraint or a term."""

    name: str
    shape: tuple[int, ...]
    kind: Literal["variable", "inequality", "equality"]


class NamedBlock(NamedTuple):
    name: str
    shape: tuple[int, ...]
    kind: Literal["variable", "inequality", "equality"]
    keys: Indices
    """Its columns or rows, in the order of its entries."""
    agents: Indices
    origin: int


def grouped(
    keys: Indices, origins: Indices, places: Indices, holders: Ragged, find: Callable[[int], Provenance]
) -> list[NamedBlock]:
    """`keys` are columns or rows. Each is the entry `places` of the origin that `find` gives for its number."""
    members: dict[tuple[int, bytes], list[int]] = {}
    order = np.lexsort((places, origins))
    for at, origin, key in zip(order.tolist(), origins[order].tolist(), keys[order].tolist(), strict=True):
        members.setdefault((origin, holders.at(key).tobytes()), []).append(at)
    groups = []
    for (origin, _), own in members.items():
        name, whole, kind = find(origin)
        for piece in _rectangles(np.array(own), places[own], whole):
            text, shape = subscript(places[piece], whole)
            groups.append(NamedBlock(name + text, shape, kind, keys[piece], holders.at(keys[own[0]]), origin))
    return groups


def _rectangles(entries: Indices, places: Indices, shape: tuple[int, ...]) -> list[Indices]:
    """The entries in a few groups whose rows pick the same columns, if there are such. Each then keeps its axes, and
    a warm start can be shifted along them."""
    rows, columns = np.divmod(places, shape[-1] if shape else 1)
    starts = np.flatnonzero(np.diff(rows)) + 1
    alike: dict[bytes, list[Indices]] = {}
    for row, picked in zip(np.split(entries, starts), np.split(columns, starts), strict=True):
        alike.setdefault(picked.tobytes(), []).append(row)
    return [np.concatenate(each) for each in alike.values()] if len(alike) <= MOST_RECTANGLES else [entries]


def subscript(places: Indices, shape: tuple[int, ...]) -> tuple[str, tuple[int, ...]]:
    """How to write these rising flat places of an array, such as "[3, 1:]", and the shape of what they pick."""
    if len(places) == np.prod(shape):
        return "", shape
    axes = [sorted(set(along.tolist())) for along in np.unravel_index(places, shape)]
    if np.prod([len(axis) for axis in axes]) != len(places):
        return f"[{len(places)} entries from {[int(at) for at in np.unravel_index(places[0], shape)]}]", (len(places),)
    text = ", ".join(_along(axis, length) for axis, length in zip(axes, shape, strict=True))
    return f"[{text}]", tuple(len(axis) for axis in axes if len(axis) > 1)


def _along(axis: list[int], length: int) -> str:
    if len(axis) == 1:
        return str(axis[0])
    if axis[-1] - axis[0] == len(axis) - 1:
        return f"{axis[0] or ''}:{axis[-1] + 1 if axis[-1] + 1 < length else ''}"
    return str(axis) if len(axis) <= MOST_LISTED else f"[{axis[0]}, {axis[1]}, ..., {axis[-1]}]"

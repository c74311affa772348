"""Where each agent's copy of each coordinate lies in a block's arrays.

If every agent holds all of z, the copies form a matrix with a row for each agent. Otherwise they lie in one long row,
agent after agent. Either way the *round* sees a graph whose vertices are rows of `width` numbers: agents in the first
case, and single copies in the second.
"""

from collections.abc import Sequence
from itertools import accumulate, chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from proxmesh.method.layout import Layout
from proxmesh.operators.penalty import Array

Indices = NDArray[np.int64]
Place = Any
"""An index that takes one agent's z out of the block's copies."""


class Border(NamedTuple):
    """The rows of the round's state that concern one peer."""

    sent: Indices
    received: slice
    duals: Indices


class Holdings:
    """`shape` is that of the copies. The round's rows are the block's `own`, then its neighbours' up to `known`."""

    def __init__(self, layout: Layout, size: int) -> None:
        """`size` counts the coordinates that the block holds."""
        self.size, sharing, agents = size, layout.sharing, layout.agents
        self.coordinates: Indices | None = None
        """The coordinate of each copy, where they lie in one row."""
        if sharing is None:
            self.shape, self.width, base = (len(agents), size), size, 1
            self.places: Sequence[Place] = range(len(agents))
            self.holders = np.full(size, float(layout.total))
            self.agent_of, self.edge_of = np.arange(len(agents)), np.arange(len(layout.edges))
            held, carried = np.zeros_like(self.agent_of), np.zeros_like(self.edge_of)
        else:
            self._sizes = np.array([declared.size for declared in layout.declarations or ()], dtype=np.int64)
            self._by_names: dict[tuple[int, ...], Indices] = {}
            self._starts = np.cumsum(self._sizes) - self._sizes
            held, self.agent_of = self._listed([own + relayed for own, relayed in zip(*sharing[:2], strict=True)])
            carried, self.edge_of = self._listed(sharing.carried)
            self.shape, self.width, base, self.coordinates = (1, len(held)), 1, max(size, 1), held
            firsts = np.searchsorted(self.agent_of, np.arange(len(agents))).tolist()
            lengths = np.bincount(self._listed(sharing.own)[1], minlength=len(agents)).tolist()
            self.places = [(0, slice(first, first + length)) for first, length in zip(firsts, lengths, strict=True)]
            self.holders = np.repeat([float(route.holders) for route in sharing.routes], self._sizes)
            self._order = np.argsort(held, kind="stable")
            self._firsts = np.searchsorted(held[self._order], np.arange(size))
        self.carried = carried
        """With `edge_of`: the coordinate and the edge of each dual."""
        self._connect(layout, (self.agent_of + agents.start) * base + held, base)

    def span(self, agent: int) -> range:
        """Where an agent's own z lies among the flattened copies. The block's first agent is 0."""
        if self.coordinates is None:
            return range(agent * self.size, (agent + 1) * self.size)
        own = self.places[agent][1]
        return range(own.start, own.stop)

    def of_names(self, names: Sequence[int]) -> Indices:
        """The coordinates of these names."""
        if (key := tuple(names)) not in self._by_names:  # Each solve asks for the same few.
            self._by_names[key] = self._listed([names])[0]
        return self._by_names[key]

    def _listed(self, groups: Sequence[Sequence[int]]) -> tuple[Indices, Indices]:
        """The coordinates of each group of names in turn, and the group of each."""
        names = np.fromiter(chain.from_iterable(groups), np.int64)
        sizes = self._sizes[names]
        coordinates = np.repeat(self._starts[names] - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
        limits = np.fromiter(accumulate(map(len, groups)), np.int64)
        return coordinates, np.repeat(np.searchsorted(limits, np.arange(len(names)), side="right"), sizes)

    def _connect(self, layout: Layout, own: Indices, base: int) -> None:
        """A row goes by agent * base + coordinate, in whose order both ends of a link list what they exchange."""
        agents = layout.edges[self.edge_of]
        keys, inside = agents * base + self.carried[:, None], _within(agents, layout.agents)
        outside = _distinct(keys[~inside])
        self.own, self.known = len(own), len(own) + len(outside)
        rows = np.concatenate([own, outside])
        order = np.argsort(rows)
        self.ends: Indices = order[np.searchsorted(rows[order], keys)]
        """The two rows that each dual joins."""
        self.counted = int(np.count_nonzero(~inside[:, 0]))
        """Sums count a dual at its edge's lower end. Edges are sorted, so this block's are those from here on."""
        self.borders: dict[int, Border] = {}
        crossing = np.flatnonzero(~inside.all(axis=1))
        for peer in sorted(layout.peers, key=lambda peer: peer.start):
            duals = crossing[_within(agents[crossing], peer).any(axis=1)]
            sent = order[np.searchsorted(rows[order], _distinct(keys[duals][inside[duals]]))]
            first, last = self.own + np.searchsorted(outside, [peer.start * base, peer.stop * base])
            self.borders[peer.start] = Border(sent, slice(int(first), int(last)), duals)

    def total(self, copies: Array) -> Array:
        """The sum over the block's agents, for each coordinate."""
        if self.coordinates is not None:
            return np.bincount(self.coordinates, copies[0], self.size).astype(float, copy=False)
        return copies[0] if len(copies) == 1 else copies.sum(axis=0)

    def largest(self, copies: Array) -> Array:
        if self.coordinates is not None and self.size:
            return np.maximum.reduceat(copies[0, self._order], self._firsts)
        return copies[0] if len(copies) == 1 else copies.max(axis=0)

    def whole_agents(self, chosen: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """All the copies of each agent that has one of the `chosen` copies."""
        if self.coordinates is None:
            return np.full(self.size, chosen.any())
        return np.bincount(self.agent_of, chosen)[self.agent_of] > 0

    def copies(self, values: NDArray[Any]) -> NDArray[Any]:
        """A value for each coordinate, in a form that broadcasts against the copies."""
        return values if self.coordinates is None else values[self.coordinates]


def _within(agents: Indices, block: range) -> NDArray[np.bool_]:
    return (agents >= block.start) & (agents < block.stop)


def _distinct(numbers: Indices) -> Indices:
    # np.unique would import numpy.ma, which takes a small node longer than a whole solve.
    return np.array(sorted(set(numbers.tolist())), dtype=np.int64)

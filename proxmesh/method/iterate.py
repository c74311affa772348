"""The round of Algorithm 3.1 in edge form, on arrays for a block of agents.

With one dual y_ij = -y_ji for each edge, from zero:

    point_i = sum_j w~_ij z_j - sum_j y_ij
    z_i    <- prox(point_i)
    y_ij   += c_ij (z_i - z_j)

Both ends of an edge keep its dual and update it by the same elementwise arithmetic, so the two copies stay equal bit
for bit and the correction cannot drift.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from proxmesh.method.layout import Layout
from proxmesh.method.plain import to_wire
from proxmesh.method.sums import Outgoing, Rows
from proxmesh.operators.penalty import Array, Penalty

Indices = NDArray[np.int64]

_DENSE_ENTRIES = 20_000
_BATCH_ENTRIES = 100_000
"""Large changes are weighted a few at a time, which bounds the temporary copies."""
_RELAXATION = 1.7
_STRETCH = 0.9
"""The largest eigenvalue of the accelerated C; the theory allows anything below 1."""


def _distinct(numbers: Indices) -> Indices:
    # np.unique would import numpy.ma, which takes a small node longer than a whole solve.
    return np.array(sorted(set(numbers.tolist())), dtype=np.int64)


def _matrix(rows: list[Indices], columns: list[Indices], weights: list[Array], shape: tuple[int, int]) -> Any:
    """Dense where that is faster, which also spares a node the import of SciPy. Rows beyond `shape` are left out."""
    row = np.concatenate(rows)
    kept = row < shape[0]
    row, column, weight = row[kept], np.concatenate(columns)[kept], np.concatenate(weights)[kept]
    if shape[0] * shape[1] <= _DENSE_ENTRIES:
        matrix = np.zeros(shape)
        np.add.at(matrix, (row, column), weight)
        return matrix
    from scipy.sparse import csr_array

    return csr_array((weight, (row, column)), shape=shape)


class Iterate:
    """`state` has a row for each of the block's agents, then for each neighbour outside it, then for each edge dual.

    If `accelerated`, rounds are over-relaxed, and W~ - W and W~ become C and I - C, with C a multiple of W~ - W.
    A round is a handful of array operations, because on a small node their number is what costs.
    """

    strips = [slice(None)]
    """The ranges of columns in which to work on several states at once."""

    def __init__(self, layout: Layout, size: int, accelerated: bool) -> None:
        agents, edges = layout.agents, layout.edges
        inside = (edges >= agents.start) & (edges < agents.stop)
        outsiders = _distinct(edges[~inside])
        self.count = len(agents)
        self.known = self.count + len(outsiders)
        ends = self._ends = np.where(inside, edges - agents.start, self.count + np.searchsorted(outsiders, edges))
        # Edges are sorted, so those whose lower end is here come last. Sums count an edge at that end.
        self.counted = self.known + int(np.count_nonzero(~inside[:, 0]))

        self.sent, self.received, self.links = {}, {}, {}
        for peer in sorted(layout.peers, key=lambda peer: peer.start):
            links = np.flatnonzero(((edges >= peer.start) & (edges < peer.stop)).any(axis=1))
            first, last = self.count + np.searchsorted(outsiders, [peer.start, peer.stop])
            self.links[peer.start] = self.known + links
            self.sent[peer.start] = _distinct(ends[links].min(axis=1))
            self.received[peer.start] = slice(int(first), int(last))

        correction = layout.correction * (_STRETCH / layout.top) if accelerated else layout.correction
        mixing = correction if accelerated else layout.mixing
        heads, tails, ones = ends[:, 0], ends[:, 1], np.ones(len(edges))
        values, duals, height = np.arange(self.known), self.known + np.arange(len(edges)), self.known + len(edges)
        self._to_points = _matrix(
            [values, heads, heads, heads, tails, tails, tails],
            [values, heads, tails, duals, tails, heads, duals],
            [np.ones(self.known), -mixing, mixing, -ones, -mixing, mixing, ones],
            (self.count, height),
        )
        self._mix = self._to_points[:, : self.known]
        # Its entries are 1 and -1, at most two to a row, so a product with it rounds the same way everywhere.
        self._to_news = _matrix(
            [values, duals, duals], [values, heads, tails], [np.ones(self.known), ones, -ones], (height, self.known)
        )
        relaxation = _RELAXATION if accelerated else 1.0
        self._keep = np.concatenate([np.full(self.known, 1 - relaxation), ones])[:, None]
        self._gain = relaxation * np.concatenate([np.ones(self.known), correction])[:, None]
        if height * size <= _DENSE_ENTRIES:  # On small arrays, broadcasting costs more than the arithmetic.
            self._keep, self._gain = self._keep.repeat(size, axis=1), self._gain.repeat(size, axis=1)
        # A user's W may give an edge no weight, and then its dual stays zero.
        sizes = np.abs(correction[self.counted - self.known :, None])
        self._dual_weights = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)

        self.state = np.zeros((height, size))
        self._row = np.dtype(("<f8", (size,)))
        self._latest: Any = None
        """The proximal steps of the latest round, here and at the neighbours."""

    def begin_notes(self, width: int | None) -> int:
        """Call once the state is restored. `digest` is to give this many coordinates. Returns the size of a note."""
        self._previous, self._width = self.state[: self.count].copy(), width
        return self.state.size

    def move_to(self, state: Array) -> None:
        """The only way to change the state between rounds."""
        self.state = state

    def points(self) -> Array:
        return self._to_points.dot(self.state)

    def outgoing(self, z: Array) -> Outgoing:
        """The proximal steps that each peer needs."""
        if self.count == 1:
            return to_wire(z)
        return {peer: to_wire(z[rows]) for peer, rows in self.sent.items()}

    def absorb(self, z: Array, incoming: Rows) -> Any:
        """Finish the round, given the proximal steps here and what the peers sent. Returns its note for `digest`."""
        if incoming:
            z = np.frombuffer(b"".join([to_wire(z), *incoming.values()]), self._row)
        self._latest, state = z, self.state
        news = self._to_news.dot(z)  # In the rows of the state: the steps, then their differences over the edges.
        state *= self._keep
        state += news * self._gain
        return news

    def digest(self, notes: list[Any]) -> tuple[Array, Array, Array]:
        """Of each round since the last call: the leading coordinates of the block's steps, and its share of the
        squares of their differences over the edges and from the round before."""
        news = np.array(notes) if len(notes) > 1 else notes[0][None]
        z, differences = news[:, : self.count], news[:, self.counted :]
        moves = np.empty_like(z)
        np.subtract(z[0], self._previous, out=moves[0])
        np.subtract(z[1:], z[:-1], out=moves[1:])
        self._previous = z[-1]
        squares = [np.einsum("kij,kij->k", rows, rows) for rows in (differences, moves)]
        return z[..., : self._width], squares[0], squares[1]

    def dual_drift(self) -> Array:
        """How far the duals move each agent's point in an unrelaxed round. It sums to zero over the network."""
        drift, shares = np.empty_like(self.state[: self.count]), self._gain / self._gain[0]
        for strip in self.strips:
            change = self._to_news @ np.array([row[strip] for row in self._latest]) * shares
            change[: self.known] = 0
            drift[:, strip] = self._to_points @ change
        return drift

    def products(self, later: Array, earlier: Array | None, penalty: Penalty) -> Array:
        """This block's share of the inner products among the changes from each of a stack of states to another.

        They are taken in the norm dZ' W~ dZ + |dY|^2, in which the round is firmly nonexpansive. None stands for zero.
        """
        changes = later if earlier is None else later - earlier
        flat, batch = changes.reshape(len(changes), -1), max(_BATCH_ENTRIES // changes[0].size, 1)
        batches = (self._weighted(changes[first : first + batch], penalty) for first in range(0, len(flat), batch))
        return np.concatenate([weighted.reshape(len(weighted), -1) @ flat.T for weighted in batches])

    def square(self, later: Array, earlier: Array | None, penalty: Penalty) -> float:
        """`products` for one change."""
        return float(self.products(later[None], None if earlier is None else earlier[None], penalty)[0, 0])

    def _weighted(self, changes: Array, penalty: Penalty) -> Array:
        result = np.zeros(changes.shape)
        side_by_side = changes[:, : self.known].swapaxes(0, 1).reshape(self.known, -1)
        result[:, : self.count] = (self._mix @ side_by_side).reshape(self.count, len(changes), -1).swapaxes(0, 1)
        np.multiply(changes[:, self.counted :], self._dual_weights, out=result[:, self.counted :])
        return penalty.force(result)

    def halves(self, later: Array, earlier: Array) -> tuple[Array, Array]:
        """This block's rows of a change in z, and of a change in the duals as that norm weighs them."""
        duals = later[self.counted :] - earlier[self.counted :]
        duals *= np.sqrt(self._dual_weights)
        return later[: self.count] - earlier[: self.count], duals

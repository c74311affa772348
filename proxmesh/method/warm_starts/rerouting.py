"""Finds new ways for the forces that lost links carried.

An agent's step depends only on the sum of its duals. So a start stays as warm as it was if, after a change of graph,
each agent gets that sum back over the links that there are now.
"""

import numpy as np

from proxmesh.method.encoding import from_wire, to_wire
from proxmesh.method.rounds.holdings import Holdings, Indices
from proxmesh.method.rounds.sums import Exchanges, Sums
from proxmesh.method.warm_starts.checkpoint import Checkpoint
from proxmesh.operators.penalty import Array


def rerouted(holdings: Holdings, sums: Sums, saved: Checkpoint) -> Exchanges[Checkpoint]:
    """Each block passes what it lacks up the tree of each coordinate, and then spreads it over its own links."""
    layout, width = sums.layout, holdings.width
    lacking = np.zeros(holdings.shape) if saved.unrouted is None else saved.unrouted
    # What an agent that has gone leaves over is shared out evenly.
    left_over = sums.by_coordinate(holdings.total(lacking)[None] / holdings.holders, shared=1)
    yield from sums.pause(coordinates=True)
    lacking = lacking - holdings.copies(left_over.rows[0])
    rows, flows = lacking.reshape(-1, width), np.zeros((len(holdings.ends), width))

    def carry(duals: Indices, forces: Array) -> None:
        """Onto this block's end of each."""
        heads, tails = holdings.ends[duals].T
        flows[duals] += np.where(heads < tails, 1.0, -1.0)[:, None] * forces
        np.subtract.at(rows, np.minimum(heads, tails), forces)

    above = {
        peer: _crossing(holdings, peer, [stage.above.get(peer) for stage in sums.stages]) for peer in holdings.borders
    }
    below = {
        peer: _crossing(holdings, peer, [stage.below.get(peer) for stage in sums.stages]) for peer in holdings.borders
    }
    for _ in range(layout.sharing.height if layout.sharing else layout.height):
        totals = holdings.total(lacking).reshape(-1, width).copy()
        sent = {peer: totals[holdings.carried[duals]] for peer, duals in above.items()}
        for peer, data in (yield {peer: to_wire(forces) for peer, forces in sent.items()}).items():
            carry(above[peer], sent[peer])
            carry(below[peer], -from_wire(data, (len(below[peer]), width)))
    _spread_within(holdings, rows, flows)
    return saved._replace(duals=flows if saved.duals is None else saved.duals + flows, unrouted=None)


def _crossing(holdings: Holdings, peer: int, selections: list[Indices | slice | None]) -> Indices:
    """For each of these coordinates, the first dual that joins the block to this peer. Both find the same."""
    chosen = np.zeros(holdings.size, bool)
    for selection in selections:
        if selection is not None:
            chosen[selection] = True
    duals = holdings.borders[peer].duals
    firsts = {coordinate: dual for dual, coordinate in zip(duals[::-1], holdings.carried[duals[::-1]], strict=True)}
    return np.array([firsts[coordinate] for coordinate in sorted(firsts) if chosen[coordinate]], np.int64)


def _spread_within(holdings: Holdings, rows: Array, flows: Array) -> None:
    """Along a spanning forest of the block's own rows, from the leaves."""
    near: dict[int, list[tuple[int, int, float]]] = {}
    for dual, (head, tail) in enumerate(holdings.ends.tolist()):
        if max(head, tail) < holdings.own:
            near.setdefault(head, []).append((tail, dual, -1.0))
            near.setdefault(tail, []).append((head, dual, 1.0))
    seen: set[int] = set()
    for root in (root for root in near if root not in seen):
        seen.add(root)
        tree = [(root, root, 0, 0.0)]
        for row, *_ in tree:
            tree += [(other, row, dual, sign) for other, dual, sign in near[row] if other not in seen]
            seen.update(other for other, *_ in near[row])
        for row, parent, dual, sign in reversed(tree[1:]):
            flows[dual] += sign * rows[row]
            rows[parent] += rows[row]

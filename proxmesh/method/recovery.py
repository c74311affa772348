"""The two exchanges with which a new epoch picks up a run, from whatever state each block still has."""

import numpy as np

from proxmesh.method.iterate import Iterate
from proxmesh.method.plain import Record, to_wire
from proxmesh.method.sums import Exchanges
from proxmesh.operators.penalty import Array, Penalty


def _swap(outgoing: dict[int, Array], size: int) -> Exchanges:
    incoming = yield {peer: to_wire(rows) for peer, rows in outgoing.items()}
    return {peer: np.frombuffer(data, "<f8").reshape(-1, size) for peer, data in incoming.items()}


def restore_z(iterate: Iterate, saved: Record, first: int) -> Exchanges:
    """Keep z, or take a neighbour's if it is lost. Returns the peers that got further than this block."""
    own, completed = iterate.state[: iterate.count], saved["completed"]
    own[:] = saved.get("z", 0.0)
    header = np.full(own.shape[1], float(completed))
    theirs = yield from _swap(
        {peer: np.array([header, own[rows[0]]]) for peer, rows in iterate.sent.items()}, len(header)
    )
    if theirs and not completed:
        own[:] = max(theirs.values(), key=lambda rows: rows[0, 0])[1]
    return {peer for peer, rows in theirs.items() if (rows[0, 0], peer) > (completed, first)}


def restore_duals(iterate: Iterate, saved: Record, penalty: Penalty, leaders: set[int]) -> Exchanges:
    """Both ends of an edge take its dual from the end that got further, and learn each other's z."""
    state = iterate.state
    if "duals" in saved:
        state[iterate.known :] = penalty.move(saved["duals"])
    outgoing = {peer: state[np.concatenate([rows, iterate.links[peer]])] for peer, rows in iterate.sent.items()}
    for peer, rows in (yield from _swap(outgoing, state.shape[1])).items():
        links = iterate.links[peer]
        state[iterate.received[peer]] = rows[: -len(links)]
        if peer in leaders:
            state[links] = rows[-len(links) :]

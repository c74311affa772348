"""The exchanges with which a new epoch picks up a run, from whatever state each block still has."""

import numpy as np

from proxmesh.method.encoding import from_wire, to_wire
from proxmesh.method.rounds.holdings import Holdings
from proxmesh.method.rounds.sums import Exchanges, Sums
from proxmesh.method.tuning.penalties import LinkPenalties, Penalties
from proxmesh.method.warm_starts.checkpoint import Checkpoint
from proxmesh.operators.penalty import Array


def completed_z(holdings: Holdings, sums: Sums, own: Array | None) -> Exchanges[Array]:
    """The block's `own` z. Where that is None or NaN, the mean of those who hold the same coordinates and have one."""
    own = np.full(holdings.shape, np.nan) if own is None else own
    kept = ~np.isnan(own)
    summed = sums.by_coordinate(
        np.array([holdings.total(np.where(kept, own, 0)), holdings.total(1.0 * kept)]), shared=2
    )
    yield from sums.pause(coordinates=True)
    return np.where(kept, own, holdings.copies(summed.rows[0] / np.maximum(summed.rows[1], 1)))


def restore_links(penalties: Penalties, saved: Checkpoint, first: int) -> Exchanges[None]:
    """Both ends of an edge learn each other's z, and take its duals and penalties from the end that got further."""
    iteration, holdings = penalties.round, penalties.round.holdings
    if saved.duals is not None:
        iteration.duals[:] = penalties.common.move(saved.duals)
    links = iteration.coefficients.correction.copy()
    if saved.links is not None:
        np.copyto(links, saved.links, where=~np.isnan(saved.links))
    outgoing = {
        peer: to_wire(np.concatenate([saved.reached(), links[duals], iteration.duals[duals], iteration.z[sent]], None))
        for peer, (sent, _, duals) in holdings.borders.items()
    }
    for peer, data in (yield outgoing).items():
        _, received, duals = holdings.borders[peer]
        limits = np.cumsum([len(saved.reached()), len(duals), len(duals) * holdings.width, iteration.z[received].size])
        reached, theirs, forces, z = np.split(from_wire(data, (int(limits[-1]),)), limits[:-1])
        iteration.z[received] = z.reshape(-1, holdings.width)
        if (*reached, peer) > (*saved.reached(), first):
            links[duals], iteration.duals[duals] = theirs, forces.reshape(-1, holdings.width)
    if isinstance(penalties, LinkPenalties):
        penalties.restore(links)

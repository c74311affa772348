"""The holders' mean curvature, from which the penalties start. It follows the problem's units."""

from typing import NamedTuple

import numpy as np

from proxmesh.method.constants import METRIC_RIDGE, NEGLIGIBLE_COMPLIANCE, WIDEST_DISAGREEMENT
from proxmesh.method.faults import blaming
from proxmesh.method.opening.space import Space
from proxmesh.method.rounds.agents import Agents
from proxmesh.method.rounds.sums import Exchanges, Sums
from proxmesh.method.tuning.curvature_probe import probed_curvature
from proxmesh.operators.penalty import Array, Shape, typical


class Curvature(NamedTuple):
    entries: Array
    known: bool = True
    stiffest: Array | None = None
    """For each multiplier, one over the least curvature that an agent states."""

    def merge(self, other: "Curvature") -> "Curvature":
        both = None if self.stiffest is None or other.stiffest is None else np.maximum(self.stiffest, other.stiffest)
        return Curvature(self.entries + other.entries, stiffest=both)


def mean_curvature(agents: Agents, z: Array, space: Space, sums: Sums) -> Exchanges[Array]:
    """A positive diagonal with an entry for each coordinate of the block, or a positive definite matrix."""
    summed = _common if sums.layout.sharing is None else _by_name
    for insist in (False, True):  # If nobody states any, all are probed.
        found = yield from summed(_own(agents, z, space, insist), space, agents, sums)
        if found.known:
            break
    return found.entries


def _own(agents: Agents, z: Array, space: Space, insist: bool) -> Curvature:
    """The block's part of the sum."""
    full, holdings = space.shared is Shape.FULL, agents.holdings
    matrix, diagonals = np.zeros((space.size, space.size) if full else (0, 0)), np.zeros(holdings.shape)
    for agent, operator, place in zip(agents.numbers, agents.operators, holdings.places, strict=True):
        if not len(own := z[place]):
            continue
        with blaming(agent):
            hint = operator.curvature(own)
        if hint is None or not np.isfinite(hint).all() or insist:
            hint = probed_curvature(operator, len(own))
        if hint.ndim == 2 and full:
            linked = slice(0, space.variables)
            matrix[linked, linked] += hint[linked, linked]
            diagonals[place][linked.stop :] = hint.diagonal()[linked.stop :]
        else:
            diagonals[place] = hint if hint.ndim == 1 else np.diag(hint)
    diagonal = holdings.total(diagonals)
    inverses = np.divide(1, diagonals, out=np.zeros(holdings.shape), where=diagonals > 0)
    stiffest = holdings.largest(inverses)[space.variables :] * (space.shared is not Shape.SCALAR)
    if full:
        return Curvature(matrix + np.diag(diagonal), stiffest=stiffest)
    if space.shared is Shape.SCALAR:
        for group in space.groups:
            diagonal[group] = typical(diagonal[group])
    return Curvature(diagonal, stiffest=stiffest)


def _capped(mean: Array, stiffest: Array | None) -> Array:
    """An agent that knows only a far bound overstates a multiplier's curvature, and would send the private variables
    out to such bounds. A start that is too low only costs rounds."""
    if stiffest is None or not stiffest.any():
        return mean
    most = np.divide(WIDEST_DISAGREEMENT, stiffest, out=np.full(len(stiffest), np.inf), where=stiffest > 0)
    most = np.pad(most, (len(mean) - len(most), 0), constant_values=np.inf)
    return np.where(most > NEGLIGIBLE_COMPLIANCE * mean, np.minimum(mean, most), mean)


def _common(own: Curvature, space: Space, agents: Agents, sums: Sums) -> Exchanges[Curvature]:
    def decide(total: Curvature) -> Curvature:
        return Curvature(_positive_definite(total, space, sums.layout.total), bool(total.entries.any()))

    summed = sums.total(own, Curvature, decide, Curvature.merge)
    yield from sums.pause()
    return summed.decision


def _by_name(own: Curvature, space: Space, agents: Agents, sums: Sums) -> Exchanges[Curvature]:
    """A coordinate whose holders know of none gets what is typical of the network's variables, or its multipliers."""
    multiplier, holders = 1 * (np.arange(space.size) >= space.variables), agents.holdings.holders
    rows = np.array([own.entries.clip(0) / holders, np.zeros(space.size)])
    rows[1, space.variables :] = own.stiffest
    means = sums.by_coordinate(rows, maxima=1, shared=2)
    yield from sums.pause(coordinates=True)
    mean, stated = _capped(*means.rows), means.rows[0][sums.led] > 0
    kinds = multiplier[sums.led][stated]
    logarithms = np.array([np.bincount(kinds, np.log(mean[sums.led][stated]), 2), np.bincount(kinds, minlength=2)])

    def decide(total: Curvature) -> Curvature:
        sizes = [float(np.exp(logarithm / count)) if count else 0.0 for logarithm, count in total.entries.T]
        return Curvature(np.array([_stand_in(*sizes), _stand_in(*reversed(sizes))]), any(sizes))

    usual = sums.total(Curvature(logarithms.astype(float)), Curvature, decide, Curvature.merge)
    yield from sums.pause()
    return Curvature(np.where(mean > 0, mean, usual.decision.entries[multiplier]), usual.decision.known)


def _stand_in(own: float, other: float) -> float:
    """Curvature in the multipliers goes as one over the curvature in the variables."""
    return own or (1 / other if other else 1.0)


def _positive_definite(summed: Curvature, space: Space, agents: int) -> Array:
    """The summed curvature made positive definite, with no links to or among the multipliers."""
    total = summed.entries
    diagonal = _capped((total if total.ndim == 1 else np.diag(total)).clip(0) / agents, summed.stiffest)
    sizes = [typical(diagonal[group]) for group in space.groups]
    for group, own, other in zip(space.groups, sizes, reversed(sizes), strict=True):
        diagonal[group] = np.where(diagonal[group] > 0, diagonal[group], _stand_in(own, other))
    if total.ndim == 1:
        return diagonal
    linked = slice(0, space.variables)
    links = (total + total.T)[linked, linked] / (2 * agents)
    np.fill_diagonal(links, 0)
    if not links.any():
        return diagonal
    scale = np.sqrt(np.outer(diagonal[linked], diagonal[linked]))
    least = min(np.linalg.eigvalsh(links / scale)[0] + 1, 0.0)
    metric = np.diag(diagonal)
    metric[linked, linked] += links / (1 + METRIC_RIDGE - 2 * least)
    return metric

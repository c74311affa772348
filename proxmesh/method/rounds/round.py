"""The round of Proximal-Correction, with a penalty for each agent and each link.

Each agent i keeps z_i and a dual y_ij = -y_ji for each link, all from zero:

    pull_i  = sum_j  m_ij (z_i - z_j) + y_ij
    point_i = z_i - pull_i / d_i
    z_i    <- (d_i S + T_i)^-1 d_i S point_i
    y_ij   += c_ij (z_i - z_j)

With d_i = 1, S = 1 / alpha, m_ij = w~_ij and c_ij = w_ij - w~_ij these are the iterates of the paper's Algorithm 3.1,
in its form (4.2). docs/method.md gives the other settings, and why they all converge.

Both ends of a link keep its dual and update it by the same elementwise arithmetic, so the two copies stay equal bit
for bit and the correction cannot drift.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from proxmesh.method.constants import RELAXATION, ROUNDING_MOVE
from proxmesh.method.encoding import from_wire, to_wire
from proxmesh.method.rounds.holdings import Holdings, Indices
from proxmesh.method.rounds.sums import Outgoing, Rows
from proxmesh.operators.penalty import Array, Penalty

_DENSE_ENTRIES = 20_000
_BATCH_ENTRIES = 100_000
"""Large changes are weighted a few at a time, which bounds the temporary copies."""
_STRIP = 8192
"""Long vectors are worked on in strips of this many coordinates, which stay in the processor's cache."""


class Coefficients(NamedTuple):
    """m_ij and c_ij for each dual, and d_i for each of the block's own rows."""

    mixing: Array
    correction: Array
    diagonal: Array


class Round:
    """`state` has the rows of z as `Holdings` orders them, and then a row for each dual."""

    def __init__(self, holdings: Holdings, coefficients: Coefficients, relaxed: bool) -> None:
        self.holdings, self._relaxation = holdings, RELAXATION if relaxed else 1.0
        heads, tails = holdings.ends.T
        height, width = holdings.known + len(heads), holdings.width
        rows, duals = np.split(np.arange(height), [holdings.known])
        self.strips = [slice(first, first + _STRIP) for first in range(0, width, _STRIP)]
        """The ranges of columns in which to work."""
        # Its entries are 1 and -1, at most two to a row, so a product with it rounds the same way everywhere.
        self._targets = _matrix([(rows, rows, 1.0), (duals, heads, 1.0), (duals, tails, -1.0)], (height, len(rows)))
        """From the steps to the rows of the state: z_i for z_i, and z_i - z_j for y_ij."""
        self._earlier = self._latest = np.zeros((holdings.known, width))
        self._broadcast = holdings.own == 1 and holdings.coordinates is None
        """Every peer needs the same row."""
        self.move_to(np.zeros((height, width)))
        self.reweigh(coefficients)
        if len(self.strips) > 1:
            # glibc keeps twice as much free memory as the largest block that it has seen freed, up to 32 MiB. With
            # less, every round would give its vectors back to the system and fault them in again.
            np.empty(min(40 * width, 4_000_000))

    def begin(self) -> Array:
        """Call before an epoch's first round. Returns a copy of the state."""
        first = self.state.copy()
        self._latest = first[: self.holdings.known]
        return first

    def points(self) -> Array:
        """Where the proximal steps start from."""
        return self._to_points.dot(self.state).reshape(self.holdings.shape)

    def update(self, steps: Array) -> None:
        """Finish the round, given the proximal steps here and at the neighbours."""
        for columns, state in self._pieces:
            targets = self._targets.dot(steps[columns])
            targets *= self._gain
            state *= self._keep
            state += targets
        self._earlier, self._latest = self._latest, steps

    def outgoing(self, z: Array) -> Outgoing:
        """What each peer needs of the block's proximal steps."""
        if self._broadcast:
            return to_wire(z)
        rows = z.reshape(-1, self.holdings.width)
        return {peer: to_wire(rows[border.sent]) for peer, border in self.holdings.borders.items()}

    def gather(self, z: Array, incoming: Rows) -> Array:
        """The argument of `update`, from the block's steps and what the peers sent."""
        if not incoming:
            return z.reshape(self._latest.shape)
        return from_wire(b"".join([to_wire(z), *incoming.values()]), self._latest.shape)

    def move_to(self, state: Array) -> None:
        self.state, own, known = state, self.holdings.own, self.holdings.known
        self.own, self.z, self.duals = state[:own].reshape(self.holdings.shape), state[:known], state[known:]
        self._pieces = [((..., strip), state[:, strip]) for strip in self.strips]

    def drop_side(self, values: NDArray[np.bool_]) -> None:
        """Set the coordinates that `values` marks to zero, and the duals of the others."""
        holdings = self.holdings
        if holdings.coordinates is None:
            self.z[:, values], self.duals[:, ~values] = 0, 0
        else:
            self.own[0, holdings.copies(values)], self.duals[~values[holdings.carried]] = 0, 0

    def reweigh(self, coefficients: Coefficients) -> None:
        """The first two lines of the round are one matrix, since a small node's time goes by the number of calls."""
        (mixing, correction, diagonal), holdings = coefficients, self.holdings
        own, known = np.arange(holdings.own), holdings.known
        duals, entries = known + np.arange(len(mixing)), [(own, own, np.ones(len(own)))]
        for (near, far), sign in ((holdings.ends.T, 1.0), (holdings.ends.T[::-1], -1.0)):
            here = near < holdings.own
            i, j, y = near[here], far[here], duals[here]
            share = mixing[here] / diagonal[i]
            entries += [(i, i, -share), (i, j, share), (i, y, -sign / diagonal[i])]
        self.coefficients, self._to_points = coefficients, _matrix(entries, (len(own), len(self.state)))
        self._mix = self._to_points[:, :known]
        # The last two are state <- keep * state + gain * targets: relaxed, z_i keeps 1 - r of itself and y_ij all.
        small = self.state.size <= _DENSE_ENTRIES and len(self.strips) == 1
        width = holdings.width if small else 1  # Broadcasting costs more than a small product.
        self._keep = np.r_[np.full(known, 1 - self._relaxation), np.ones(len(duals))][:, None].repeat(width, axis=1)
        self._gain = self._relaxation * np.r_[np.ones(known), correction][:, None].repeat(width, axis=1)
        # A user's W may give an edge no weight, and then its dual stays zero.
        sizes = np.abs(correction[holdings.counted :, None])
        self._dual_weights = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)

    def dual_drift(self) -> Array:
        """How far the duals move each point in an unrelaxed round. As forces, these moves sum to zero."""
        change = np.zeros_like(self.state)
        change[self.holdings.known :] = self.coefficients.correction[:, None] * self._differences()
        return self._to_points.dot(change).reshape(self.holdings.shape)

    def last_move(self) -> Array:
        """The last round's change in the steps and, unrelaxed, in the duals. It is zero only at a solution."""
        return np.vstack([self._latest - self._earlier, self.coefficients.correction[:, None] * self._differences()])

    def _differences(self) -> Array:
        """z_i - z_j for each dual, at the latest steps."""
        heads, tails = self.holdings.ends.T
        return self._latest[heads] - self._latest[tails]

    def products(self, later: Array, earlier: Array | None, common: Penalty) -> Array:
        """This block's share of the inner products among the changes from each of a stack of states to another.

        They are taken in the norm dZ'(D - L)dZ + sum dy^2 / c, times S, in which the round is firmly nonexpansive.
        L is the Laplacian of the m_ij. None stands for zero.
        """
        count, total = len(later), np.zeros((len(later), len(later)))
        own, counted = self.holdings.own, self.holdings.known + self.holdings.counted
        for strip in self.strips:
            changes = later[..., strip] if earlier is None else later[..., strip] - earlier[..., strip]
            part = common if len(self.strips) == 1 else Penalty(common.alpha, _strip_of(common.metric, strip))
            halves, batch = (changes[:, :own], changes[:, counted:]), max(_BATCH_ENTRIES // max(changes[0].size, 1), 1)
            for first in range(0, count, batch):
                for weighted, half in zip(self._weighted(changes[first : first + batch]), halves, strict=True):
                    forces = part.force(weighted).reshape(len(weighted), -1)
                    total[first : first + batch] += forces @ half.reshape(count, -1).T
        return total

    def square(self, later: Array, earlier: Array | None, common: Penalty) -> float:
        """`products` for one change."""
        return float(self.products(later[None], None if earlier is None else earlier[None], common)[0, 0])

    def _weighted(self, changes: Array) -> tuple[Array, Array]:
        """(D - L) dZ and dy / c, in this block's rows."""
        own, known, (count, _, width) = self.holdings.own, self.holdings.known, changes.shape
        mixed = self._mix @ changes[:, :known].swapaxes(0, 1).reshape(known, count * width)
        mixed *= self.coefficients.diagonal[:, None]
        duals = changes[:, known + self.holdings.counted :] * self._dual_weights
        return mixed.reshape(own, count, width).swapaxes(0, 1), duals

    def travel(self, later: Array, earlier: Array, rounds: int) -> Array:
        """How far the state moved in some rounds, without what is only rounding.

        Under a far too soft penalty a dual's steps vanish in its own rounding. It then counts as having made them.
        """
        change, known = later - earlier, self.holdings.known
        lost = np.abs(change) <= ROUNDING_MOVE * np.abs(later)
        change[lost] = 0
        duals, gain = change[known:], rounds * self._gain[known:]
        if lost[known:].any():
            duals += lost[known:] * gain * self._differences()
        duals[np.abs(duals) <= ROUNDING_MOVE * np.abs(gain * later[self.holdings.ends[:, 0]])] = 0
        return change

    def halves(self, change: Array) -> tuple[Array, Array]:
        """This block's rows of a change in z, and of a change in the duals as that norm weighs them.

        A far too soft step starts so far from z that its rounding would pass for travel.
        """
        own, counted = self.holdings.own, self.holdings.known + self.holdings.counted
        blur = ROUNDING_MOVE * np.abs(self.points() - self.own).reshape(change[:own].shape)
        return change[:own] * (np.abs(change[:own]) > blur), change[counted:] * np.sqrt(self._dual_weights)


def _strip_of(metric: Array | None, strip: slice) -> Array | None:
    """A long vector's metric is never a matrix."""
    return None if metric is None else metric[strip]


def _matrix(entries: list[tuple[Indices, Indices, Any]], shape: tuple[int, int]) -> Any:
    """From rows, columns and values. Dense where that is faster, which also spares a node the import of SciPy."""
    rows, columns, values = map(np.concatenate, zip(*(np.broadcast_arrays(*entry) for entry in entries), strict=True))
    if shape[0] * shape[1] <= _DENSE_ENTRIES:
        matrix = np.zeros(shape)
        np.add.at(matrix, (rows, columns), values)
        return matrix
    from scipy.sparse import csr_array

    return csr_array((values, (rows, columns)), shape=shape)

"""Says whether solves that end with no verdict keep up with the data.

The rounds leave a residual r. With prices and forces y, it may hide a cost of |r| |y| + |r|^2, in the norm of the
penalty. A loop is *lagging* while that exceeds the cost itself, both averaged over the last few solves.

The sums spread along the tree by one link in each solve, in the blocks' greetings. So no solve waits for them.
"""

from math import isfinite, sqrt
from typing import NamedTuple

import numpy as np

from proxmesh.method.layout import Layout
from proxmesh.method.tuning.penalties import Penalties
from proxmesh.operators.penalty import Array

KEPT = 0.7
"""The weight of the earlier solves in the averages."""
NEGLIGIBLE = 1e-6
"""As a loop comes to rest, its cost counts as at least this share of the largest so far,"""
FADING = 0.99
"""of which each solve keeps this much."""
MOST_EMPTY = 1
"""A loop is lagging too once more solves in a row than this have ended before their first round."""


class Backlog(NamedTuple):
    """Of some blocks, in units of cost."""

    residual: float = 0.0
    dual_size: float = 0.0
    cost: float = 0.0


def backlog(penalties: Penalties, variables: int, costs: Array) -> Backlog:
    """A block's part after a round. `variables` counts the coordinates that are no multipliers."""
    iteration, holdings = penalties.round, penalties.round.holdings
    by_link = holdings.coordinates is not None
    own = slice(holdings.counted if by_link else 0, None)
    multiplier = (holdings.carried if by_link else np.arange(holdings.size)) >= variables
    residual = np.add(*penalties.squared_travel(iteration.last_move()))[own].sum()
    dual_size = float(np.where(multiplier, *penalties.squared_travel(iteration.state))[own].sum())
    cost = float(np.abs(costs).sum())
    return Backlog(float(residual), dual_size, cost if isfinite(cost) else dual_size)


class Lag:
    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        """The agents have converged, or start cold."""
        self.lagging, self._own, self._empty, self._largest = False, Backlog(), 0, 0.0
        self._after = self._own, self._empty
        """As the solve in hand leaves them."""
        self._heard: dict[int, Backlog] = {}
        """From each neighbour in the tree, the sum over its side."""

    def letter(self, peer: int, layout: Layout) -> Backlog | None:
        """For a neighbour in the tree: the sum over all the other sides."""
        if peer != layout.parent and peer not in layout.children:
            return None
        return _sum(self._own, *(side for sender, side in self._heard.items() if sender != peer))

    def hear(self, peer: int, side: Backlog | None) -> None:
        if side:
            self._heard[peer] = side

    def judge(self, left: Backlog | None) -> bool:
        """Whether the loop is lagging, if the solve in hand ends with this backlog. None if it has had no round."""
        own = self._own
        if left:
            own = Backlog(*(KEPT * old + (1 - KEPT) * new for old, new in zip(own, left, strict=True)))
        self._after = own, 0 if left else self._empty + 1
        residual, dual_size, cost = (max(each, 0.0) for each in _sum(own, *self._heard.values()))
        scale = max(cost or dual_size, NEGLIGIBLE * self._largest)
        self.lagging = self._after[1] > MOST_EMPTY or not sqrt(residual * dual_size) + residual <= scale
        return self.lagging

    def next_solve(self) -> None:
        self._own, self._empty = self._after
        whole = _sum(self._own, *self._heard.values())
        self._largest = max(FADING * self._largest, whole.cost or whole.dual_size)

    def replan(self) -> None:
        self._heard = {}


def _sum(*parts: Backlog) -> Backlog:
    return Backlog(*map(sum, zip(*parts, strict=True)))

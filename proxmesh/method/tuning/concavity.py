"""Keeps the penalties above the concavity of operators that are not monotone. Below it, the rounds oscillate.

Two steps of an agent differ by dz, and their forces by dv. A monotone operator has dv . dz >= 0. Otherwise

    theta = min(1, -dv . dz / dz . D dz)

is the concavity along that way, as a share of the agent's penalty D, and the agent asks for MARGIN * theta * D. Each
coordinate's holders learn the most that any of them asks. A multiplier's penalty counts by its inverse, which is the
weight of the squared constraint in the agent's step.
"""

import numpy as np

from proxmesh.method.opening.space import Space
from proxmesh.method.rounds.agents import Steps
from proxmesh.method.rounds.sums import CoordinateSum, Sums
from proxmesh.method.tuning.penalties import Penalties
from proxmesh.operators.penalty import Array

MARGIN = 4.0
DECAY = 0.995
"""What was asked for shrinks by this factor in each round, since the first steps meet more concavity than the last."""
LEAST_SHARE = 0.05
"""Each agent also asks for this share of its first penalty. Long steps may leave the valley of the user's guess."""
LEAST_CHANGE = 1e-10
"""Steps that differ by less than this share of themselves show only rounding."""
INTERVAL = 3
"""The fewest rounds from one sum to the next."""


class Concavity:
    """Belongs to one `Penalties`, whose `floor` it sets."""

    def __init__(self, space: Space, penalties: Penalties) -> None:
        self._penalties, self._holdings = penalties, penalties.round.holdings
        self._is_variable = self._holdings.copies(np.arange(space.size) < space.variables)
        self._least = LEAST_SHARE * self._stiffness(penalties.step.diagonal(self._holdings.shape[1]))
        self._asked = np.zeros(self._holdings.shape)

    def begin(self, sums: Sums) -> None:
        """For each epoch. The blocks may have left the last in different rounds, so they agree on a floor anew."""
        sharing = sums.layout.sharing
        self._sums, self._wait = sums, max(INTERVAL, 2 * (sharing or sums.layout).radius)
        self._flying: CoordinateSum | None = None
        self._last: tuple[Array, Array] | None = None
        self._rounds, self._penalties.floor = 0, None

    def follow(self, steps: Steps) -> None:
        """Call after each round."""
        weights, forces = steps.penalty.diagonal(steps.z.shape[1]), steps.forces()
        if self._last:
            moves, changes = steps.z - self._last[0], forces - self._last[1]
            size = self._by_agent(np.where(self._is_variable, weights * moves**2, changes**2 / weights))
            seen = size > LEAST_CHANGE**2 * self._by_agent(weights * steps.z**2 + forces**2 / weights)
            theta = np.divide(self._by_agent(-moves * changes), size, out=np.zeros(size.shape), where=seen)
            self._asked = np.maximum(DECAY * self._asked, MARGIN * theta.clip(max=1) * self._stiffness(weights))
        self._last, self._rounds = (steps.z, forces), self._rounds + 1
        if self._rounds % self._wait == 0:
            if self._flying:
                self._penalties.floor = self._flying.rows[0]
            asked = np.maximum(self._asked, self._least) / self._stiffness(self._penalties.multiples)
            self._flying = self._sums.by_coordinate(self._holdings.largest(asked)[None], maxima=1, shared=1)

    def _stiffness(self, weights: Array | float) -> Array:
        return np.where(self._is_variable, weights, 1 / weights)

    def _by_agent(self, copies: Array) -> Array:
        """For each copy, the sum over its agent's."""
        if self._holdings.coordinates is None:
            return copies.sum(axis=1, keepdims=True)
        return np.bincount(self._holdings.agent_of, copies[0]).astype(float)[None, self._holdings.agent_of]

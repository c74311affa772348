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
WINDOW = 60
CIRCLING = 0.25
"""An agent circles if in a window of rounds it got less than this share of its path's length away, and that length has
not halved. It then doubles its margin."""
MOST_MARGIN = 64.0
INTERVAL = 3
"""The fewest rounds from one sum to the next."""


class Concavity:
    """Belongs to one `Penalties`, whose `floor` it sets."""

    def __init__(self, space: Space, penalties: Penalties) -> None:
        self._penalties, self._holdings = penalties, penalties.round.holdings
        self._is_variable = self._holdings.copies(np.arange(space.size) < space.variables)
        self._first = self._stiffness(penalties.step.diagonal(self._holdings.shape[1]))
        self._asked = np.zeros(self._holdings.shape)

    def begin(self, sums: Sums) -> None:
        """For each epoch. The blocks may have left the last in different rounds, so they agree on a floor anew."""
        sharing = sums.layout.sharing
        self._sums, self._wait = sums, max(INTERVAL, 2 * (sharing or sums.layout).radius)
        self._flying: CoordinateSum | None = None
        self._last: tuple[Array, Array] | None = None
        self._anchor: tuple[Array, Array]
        self._rounds, self._penalties.floor = 0, None
        self._margin = np.full(self._holdings.shape, MARGIN)
        self._path, self._last_path = np.zeros(self._holdings.shape), np.full(self._holdings.shape, np.inf)

    def follow(self, steps: Steps) -> None:
        """Call after each round."""
        weights, forces = steps.penalty.diagonal(steps.z.shape[1]), steps.forces()
        if self._last:
            size = self._square(steps.z - self._last[0], forces - self._last[1], weights)
            seen = size > LEAST_CHANGE**2 * self._by_agent(weights * steps.z**2 + forces**2 / weights)
            work = self._by_agent((steps.z - self._last[0]) * (forces - self._last[1]))
            theta = np.divide(-work, size, out=np.zeros(size.shape), where=seen)
            self._asked = np.maximum(DECAY * self._asked, self._margin * theta.clip(max=1) * self._stiffness(weights))
            self._path += np.sqrt(size) * seen
        if self._rounds % WINDOW == 0:
            if self._rounds:
                away = np.sqrt(self._square(steps.z - self._anchor[0], forces - self._anchor[1], weights))
                circling = (away < CIRCLING * self._path) & (self._path > self._last_path / 2)
                self._margin = np.minimum(self._margin * (1 + circling), MOST_MARGIN)
                self._path, self._last_path = 0 * self._path, self._path
            self._anchor = steps.z, forces
        self._last, self._rounds = (steps.z, forces), self._rounds + 1
        if self._rounds % self._wait == 0:
            if self._flying:
                self._penalties.floor = self._flying.rows[0]
            asked = np.maximum(self._asked, LEAST_SHARE * self._first) / self._stiffness(self._penalties.multiples)
            self._flying = self._sums.by_coordinate(self._holdings.largest(asked)[None], maxima=1, shared=1)

    def stiffening(self, weights: Array) -> Array:
        """For each copy, how many times as stiff as the first these are."""
        return self._stiffness(weights) / self._first

    def _square(self, moves: Array, changes: Array, weights: Array | float) -> Array:
        """Of each agent's move on the primal side, in the norm of the penalty."""
        return self._by_agent(np.where(self._is_variable, weights * moves**2, changes**2 / weights))

    def _stiffness(self, weights: Array | float) -> Array:
        return np.where(self._is_variable, weights, 1 / weights)

    def _by_agent(self, copies: Array) -> Array:
        """For each copy, the sum over its agent's."""
        if self._holdings.coordinates is None:
            return copies.sum(axis=1, keepdims=True)
        return np.bincount(self._holdings.agent_of, copies[0]).astype(float)[None, self._holdings.agent_of]

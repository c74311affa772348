"""The two ways to set the round's coefficients: one penalty for the whole network, or one for each link."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from proxmesh.method import constants
from proxmesh.method.layout import Layout
from proxmesh.method.opening.space import Space
from proxmesh.method.rounds.agents import Agents
from proxmesh.method.rounds.holdings import Holdings, Indices
from proxmesh.method.rounds.round import Coefficients, Round
from proxmesh.method.settings import Settings
from proxmesh.method.tuning import balance
from proxmesh.method.warm_starts.checkpoint import Checkpoint
from proxmesh.operators.penalty import Array, Penalty, Shape, normalised


class Change(NamedTuple):
    """The root's order for a new common penalty."""

    alpha: float
    metric: Array | None
    transfer: Array


class Penalties(ABC):
    """Agent i's proximal step has the penalty d_i S."""

    common: Penalty
    """S."""
    step: Penalty
    """d_i S, for all the block's copies."""
    round: Round
    warm_up = 0
    """The windows at the start in which the penalties adapt with no sum over the network."""
    basis: Array | None = None
    """The holders' mean curvature when the penalties were first set, if it was asked for."""
    floor: Array | None = None
    """For operators that are not monotone: each coordinate's least penalty, or for a multiplier one over its most."""
    multiples: Array | float = 1.0
    """Each copy's d_i S, if the penalties that adapt are all one."""
    _space: Space

    def moments(self, later: Array, earlier: Array, rounds: int) -> Sequence[Array | None]:
        """What the root needs to know of a window's travel in z and in the duals."""
        return None, None

    def propose(self, z: Array, duals: Array, damping: float, settled: bool) -> Change | None:
        """At the root, from the summed moments. `settled` if the state as a whole moved by rounding alone."""
        return None

    def observe(self, later: Array, earlier: Array, rounds: int) -> None:  # noqa: B027
        """Note what `adapt` needs to know of the window that has just ended, if anything."""

    @abstractmethod
    def adapt(self, change: Change | None, damping: float, states: Sequence[Array]) -> None:
        """Act at the end of a window. The duals of `states` keep their forces."""

    def recall(self, common: Checkpoint) -> None:  # noqa: B027
        """Take up the common penalty of a state, if there is one."""

    def squared_travel(self, travel: Array) -> tuple[Array, Array]:
        """Of z and of the duals, in the norm of the penalty: by coordinate if all hold all, or else by dual."""
        holdings, links = self.round.holdings, self.round.coefficients.correction
        if holdings.coordinates is None:
            weight = self.common.diagonal(holdings.size)
            z, duals = (weight * np.einsum("ij,ij->j", rows, rows) for rows in self.round.halves(travel))
            return z, duals
        links = np.maximum(np.abs(links), 1 / constants.PENALTY_RANGE)  # A user's W may give an edge no weight.
        moves, blur = travel[holdings.ends.T, 0], constants.ROUNDING_MOVE * np.abs(self.round.duals[:, 0]) / links
        heads, tails = moves * (np.abs(moves) > blur)  # A far too soft step's rounding would pass for travel.
        duals, alpha = travel[holdings.known :, 0], self.common.alpha
        return links * (heads * heads + tails * tails) / alpha, duals * duals / links / alpha

    def _above_floor(self, weights: Array, present: Array, coordinates: Indices) -> Array:
        """Until a floor is known, the `present` weights are that."""
        if self._space.monotone:
            return weights
        variable = coordinates < self._space.variables
        floor = np.where(variable, present, 1 / present) if self.floor is None else self.floor[coordinates]
        return np.where(variable, np.maximum(weights, floor), np.minimum(weights, 1 / floor))

    @abstractmethod
    def remembered(self, checkpoint: Checkpoint, factors: Array | None = None) -> Checkpoint:
        """With what a new epoch needs of the penalties, each coordinate's times its factor if they adapt."""


def weighted_round(layout: Layout, holdings: Holdings, accelerated: bool) -> Round:
    """Algorithm 3.1. If `accelerated`, it is relaxed, and W~ - W and I - W~ both become a multiple of the former."""
    mixing, correction = layout.mixing[holdings.edge_of], layout.correction[holdings.edge_of]
    if accelerated:
        mixing = correction = correction * (constants.STRETCH / layout.top)
    return Round(holdings, Coefficients(mixing, correction, np.ones(holdings.own)), accelerated)


class CommonPenalty(Penalties):
    """d_i = 1 and the weights of W and W~, with S = 1 / alpha in the paper's iteration and a metric otherwise."""

    def __init__(
        self, layout: Layout, settings: Settings, space: Space, agents: Agents, curvature: Array, saved: Checkpoint
    ) -> None:
        self._space, self._urgency, self._adapts = space, balance.Urgency(), settings.alpha == "auto"
        if saved.alpha is not None:
            self.common = Penalty(saved.alpha, saved.metric)
        elif settings.alpha == "auto":
            # For equal quadratic costs this is the fastest constant: a slow graph wants a stiffer penalty.
            self.common = normalised(curvature * np.sqrt(layout.top / layout.gap))
        else:
            self.common = Penalty(settings.alpha, normalised(curvature).metric if settings.accelerate else None)
        self.step, self.round = self.common, weighted_round(layout, agents.holdings, settings.accelerate)

    def moments(self, later: Array, earlier: Array, rounds: int) -> Sequence[Array | None]:
        if not self._adapts:
            return None, None
        return [
            balance.moments(rows, self._space) for rows in self.round.halves(self.round.travel(later, earlier, rounds))
        ]

    def propose(self, z: Array, duals: Array, damping: float, settled: bool) -> Change | None:
        new = balance.rebalanced(z, duals, self.common, self._urgency, self._space, damping, settled)
        if not self._space.monotone:
            present, wanted = (each.diagonal(self._space.size) for each in (self.common, new or self.common))
            weights = balance.bounded(self._above_floor(wanted, present, np.arange(len(wanted))))
            if self._space.shape is Shape.SCALAR:
                weights[:] = weights.max() if self._space.variables else weights.min()
            worth = np.maximum(weights / present, present / weights).max() > constants.SMALLEST_CHANGE**damping
            new = normalised(weights) if worth else None
        return Change(new.alpha, new.metric, balance.transfer(self.common, new, self._space.size)) if new else None

    def adapt(self, change: Change | None, damping: float, states: Sequence[Array]) -> None:
        if change:
            self.common = self.step = Penalty(change.alpha, change.metric)
            for state in states:
                balance.convert(state[self.round.holdings.known :], change.transfer)

    def recall(self, common: Checkpoint) -> None:
        if common.alpha and not (common.alpha == self.common.alpha and _equal(common.metric, self.common.metric)):
            self.common = self.step = Penalty(common.alpha, common.metric)

    def remembered(self, checkpoint: Checkpoint, factors: Array | None = None) -> Checkpoint:
        alpha, metric = self.common.alpha, self.common.metric
        if factors is not None and self._adapts:
            if self._space.shape is Shape.SCALAR:
                alpha /= float(factors.max())
            elif metric is not None and metric.ndim == 2:
                metric = metric * np.sqrt(np.outer(factors, factors))
            else:
                metric = factors if metric is None else metric * factors
        return checkpoint._replace(alpha=alpha, metric=metric)


def _equal(one: Array | None, other: Array | None) -> bool:
    return one is other or (one is not None and other is not None and np.array_equal(one, other))


class LinkPenalties(Penalties):
    """S = 1, m_ij = c_ij for each coordinate of each link, and d_i at least twice the sum of agent i's c_ij.

    The two ends of a link hold the same rows of the state, and set its penalty from them by arithmetic that rounds
    alike on every machine: no powers but square roots, and sums in a fixed order. So they need not talk about it.
    """

    def __init__(self, layout: Layout, settings: Settings, space: Space, agents: Agents, curvature: Array) -> None:
        self._space, self._agents, holdings = space, agents, agents.holdings
        self.multiples = 2.0 * np.bincount(holdings.ends.ravel(), minlength=holdings.known)[: holdings.own].clip(1)
        self._urgency = balance.Urgency()
        self._lone = holdings.copies(constants.LONE_SHARE * curvature)
        self.common = Penalty(1.0)
        self.warm_up = max(constants.WARM_UP_WINDOWS, 2 * layout.delay // constants.WARM_UP_WINDOW)
        self.round = Round(
            holdings, self._coefficients(constants.FIRST_LINK_SHARE * curvature[holdings.carried]), settings.accelerate
        )

    def _coefficients(self, links: Array) -> Coefficients:
        holdings = self._agents.holdings
        sums = np.bincount(holdings.ends.ravel(), links.repeat(2), holdings.known)[: holdings.own]
        self.step = self._agents.penalty(np.where(sums > 0, 2 * sums / constants.LINK_STRETCH, self._lone))
        return Coefficients(links, links, self.step.diagonal(holdings.own))

    def restore(self, links: Array) -> None:
        coefficients = self._coefficients(links)
        if not all(map(np.array_equal, coefficients, self.round.coefficients)):
            self.round.reweigh(coefficients)

    def observe(self, later: Array, earlier: Array, rounds: int) -> None:
        self._travel = self.round.travel(later, earlier, rounds)

    def adapt(self, change: Change | None, damping: float, states: Sequence[Array]) -> None:
        holdings, links = self.round.holdings, self.round.coefficients.correction
        z, duals = self.squared_travel(self._travel)
        z *= constants.LINK_SOFTNESS
        edges = holdings.edge_of
        counts = np.bincount(edges)[edges]
        added = balance.priors(*(np.bincount(edges, moment)[edges] / counts for moment in (z, duals)))
        state = self.round.state[:, 0]
        size = links * state[holdings.ends[:, 0]] ** 2 + state[holdings.known :] ** 2 / links
        moved = np.bincount(edges, z + duals)[edges] > constants.ROUNDING_TRAVEL * np.bincount(edges, size)[edges]
        ratio = np.divide(duals + added[1], z + added[0], out=np.ones(len(links)), where=moved)
        most = 1 + damping * (constants.LARGEST_CHANGE - 1)
        factor = np.clip(np.sqrt(np.sqrt(ratio)), 1 / most, most)
        urgent = self._urgency.factors(z, duals, links, damping)
        factor = np.where(urgent == 1, factor, urgent)
        if not self._space.monotone:
            factor = self._above_floor(links * factor, links, holdings.carried) / links
        # Each change costs both ends a factorisation, so a link changes as a whole or not at all.
        worth = np.maximum(factor, 1 / factor) > 1 + damping * (constants.SMALLEST_CHANGE - 1)
        if worth.any():
            self.restore(balance.bounded(links * np.where(np.bincount(edges, worth)[edges], factor, 1)))

    def remembered(self, checkpoint: Checkpoint, factors: Array | None = None) -> Checkpoint:
        links = self.round.coefficients.correction
        return checkpoint._replace(
            links=links if factors is None else balance.bounded(links * factors[self.round.holdings.carried])
        )

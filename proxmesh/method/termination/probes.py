"""What the parts of an audit share: the iterates that it paused at, and extra proximal steps, called probes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from proxmesh.method.faults import AgentFault, blaming
from proxmesh.method.rounds.agents import Agents, Steps
from proxmesh.method.rounds.sums import Exchanges, NetworkSum, Numbers, Sums, add
from proxmesh.method.termination.criteria import Statistics
from proxmesh.method.termination.totals import Tally, Totals
from proxmesh.method.tuning.curvature_probe import probed_curvature
from proxmesh.operators.arrays import Mask
from proxmesh.operators.penalty import EXACT, Array, Penalty


@dataclass(frozen=True)
class Probes:
    """Every block gets the same bits from a sum, so all take the same branches and launch the same sums."""

    agents: Agents
    sums: Sums
    tally: Tally
    steps: Steps
    totals: Totals
    statistics: Statistics

    def copies(self, values: NDArray[Any]) -> NDArray[Any]:
        """A value for each coordinate, laid out like the block's z."""
        return self.agents.holdings.copies(values)

    def penalty(self, chosen: Mask, weights: Array, pick: Callable[[Array], float]) -> Penalty:
        """These weights on the `chosen` copies. An agent that has none of them keeps its own, and its factorisation."""
        own = self.steps.penalty.diagonal(self.steps.z.shape[1])
        return self.agents.penalty(np.where(chosen, self.copies(weights), own), pick)

    def step(self, z: Array, forces: Array, penalty: Penalty) -> Steps | None:
        """The steps that would end at z if these were the v_i there. None if an operator cannot take so extreme a
        step, which proves nothing."""
        try:
            with np.errstate(all="ignore"):
                return self.agents.step(z + penalty.move(forces), penalty, EXACT, self.steps.z)
        except AgentFault:
            return None

    @cached_property
    def stated_curvature(self) -> Array:
        """For each copy, what its operator states at the present iterate, or zero."""
        agents, found = self.agents, np.zeros_like(self.steps.z)
        for agent, operator, place in zip(agents.numbers, agents.operators, agents.holdings.places, strict=True):
            with blaming(agent):
                stated = operator.curvature(self.steps.z[place]) if found[place].size else None
            if stated is not None and np.isfinite(stated).all():
                found[place] = stated if stated.ndim == 1 else stated.diagonal()
        return found

    @cached_property
    def curvature(self) -> Array:
        """The same, but an operator that states none is probed for it."""
        found = self.stated_curvature.copy()
        for operator, place in zip(self.agents.operators, self.agents.holdings.places, strict=True):
            if found[place].size and not found[place].any():
                found[place] = probed_curvature(operator, found[place].size)
        return found

    def cost_of_nudge(self, share: float) -> float:
        """By how much the block's costs change if each number in their steps is off by this share, up or down."""

        def nudged(values: Array) -> Array:
            return values * (1 + share * np.cos(np.arange(len(values))))

        steps = [
            step._replace(z=nudged(step.z), private=None if step.private is None else nudged(step.private))
            for step in self.steps.each()
        ]
        try:
            with np.errstate(all="ignore"):
                costs = self.agents.terms(
                    Steps(self.steps.points, self.steps.penalty, self.steps.z, steps, self.steps.places)
                ).costs
        except AgentFault:
            return 0.0
        return float(np.nansum(np.abs(costs - self.agents.terms(self.steps).costs)))

    def over_coordinates(self, *terms: Array) -> Exchanges[list[float]]:
        """The sum of each over all the network's copies. A term has an entry for each of the block's coordinates."""
        return self.sums.added(*(self.totals.holders * terms)[:, self.sums.led].sum(axis=1))

    def mean(self, copies: Array) -> Exchanges[Array]:
        """Over each coordinate's holders."""
        summed = self.sums.by_coordinate(self.agents.holdings.total(copies)[None] / self.totals.holders, shared=1)
        yield from self.sums.pause(coordinates=True)
        return summed.rows[0]

    def measured(
        self, z: Array, forces: Array, penalty: Penalty, read: Callable[[Totals], Array]
    ) -> Exchanges[tuple[Totals, Array]]:
        """The totals of these copies, and the network's sum of what `read` makes of the totals that a block leads."""
        sums, tally = self.sums, self.tally
        total: NetworkSum[Numbers, Numbers] = NetworkSum(sums, Numbers, lambda total: total, add)

        def summed(led: Array) -> None:
            total.contribute(Numbers(read(tally.totals(led, penalty, sums.led))))

        rows = tally.rows(z, forces, penalty)
        rows = sums.by_coordinate(rows, tally.maxima, len(rows), summed).rows
        yield from sums.pause(coordinates=True)
        return tally.totals(rows, penalty), total.decision.values

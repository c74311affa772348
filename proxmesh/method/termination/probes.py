"""What the tests of an audit share: the iterates that it paused at, extra proximal steps, and sums of their results."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from proxmesh.method.faults import AgentFault, blaming
from proxmesh.method.rounds.agents import Agents, Steps
from proxmesh.method.rounds.sums import Exchanges, NetworkSum, Numbers, Sums, add
from proxmesh.method.termination.totals import MAXIMA, Tally, Totals
from proxmesh.method.tuning.curvature_probe import probed_curvature
from proxmesh.operators.penalty import EXACT, Array, Penalty


@dataclass(frozen=True)
class Probes:
    """Every block gets the same bits from a sum, so all take the same branches and launch the same sums."""

    agents: Agents
    sums: Sums
    tally: Tally
    steps: Steps
    totals: Totals
    first: Penalty
    """That of the epoch's first round."""

    def penalty(self, chosen: NDArray[np.bool_], weights: Array, pick: Callable[[Array], float]) -> Penalty:
        """These weights on the `chosen` coordinates. An agent that holds none keeps its own, and its factorisation."""
        copies = self.agents.holdings.copies
        own = self.steps.penalty.diagonal(self.steps.z.shape[1])
        return self.agents.penalty(np.where(copies(chosen), copies(weights), own), pick)

    def step(self, z: Array, forces: Array, penalty: Penalty) -> Steps | None:
        """The steps that would end at z if these were the v_i there. None if an operator cannot take so extreme a
        step, which proves nothing."""
        try:
            with np.errstate(all="ignore"):
                return self.agents.step(z + penalty.move(forces), penalty, EXACT, self.steps.z)
        except AgentFault:
            return None

    def stated_curvature(self, insist: bool = False) -> Array:
        """For each copy, what its operator states at the present iterate, or zero. It bounds a step's rounding.

        With `insist`, an operator that states none is probed."""
        agents, found = self.agents, np.zeros_like(self.steps.z)
        for agent, operator, place in zip(agents.numbers, agents.operators, agents.holdings.places, strict=True):
            with blaming(agent):
                stated = operator.curvature(self.steps.z[place]) if found[place].size else None
            if stated is not None and np.isfinite(stated).all():
                found[place] = stated if stated.ndim == 1 else stated.diagonal()
            elif insist and found[place].size:
                found[place] = probed_curvature(operator, found[place].size, thorough=True)
        return found

    def curvature(self) -> Array:
        """The same, with the first penalty where an operator states none."""
        stated = self.stated_curvature()
        return np.where(stated > 0, stated, self.first.diagonal(stated.shape[1]))

    def bend(self, copies: Array, insist: bool = False) -> float:
        """The block's part of the square of `copies`, in the norm of the `stated_curvature`."""
        return float((self.stated_curvature(insist) * copies * copies).sum())

    def added(self, *numbers: float) -> Exchanges[list[float]]:
        return self.sums.added(*numbers)

    def by_coordinate(self, rows: Array, maxima: int, read: Callable[[Array], Array]) -> Exchanges[tuple[Array, Array]]:
        """The rows summed over each coordinate's holders, and the network's sum of what `read` makes of the columns
        that a block leads."""
        total: NetworkSum[Numbers, Numbers] = NetworkSum(self.sums, Numbers, lambda total: total, add)
        summed = self.sums.by_coordinate(rows, maxima, len(rows), lambda led: total.contribute(Numbers(read(led))))
        yield from self.sums.pause(coordinates=True)
        return summed.rows, total.decision.values

    def measured(self, steps: Steps, read: Callable[[Totals], Array]) -> Exchanges[tuple[Totals, Array]]:
        """The same for the totals of a probe's steps."""
        tally, led = self.tally, self.sums.led
        rows, numbers = yield from self.by_coordinate(
            tally.rows(steps, np.zeros_like(steps.z)), MAXIMA, lambda own: read(tally.totals(own, steps.penalty, led))
        )
        return tally.totals(rows, steps.penalty), numbers

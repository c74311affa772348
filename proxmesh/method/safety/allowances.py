"""What each agent may use of the coupled inequalities, sum_i h_i <= 0, in one solve.

An agent's plan keeps to h_i <= a_i. The allowances a_i begin at zero, which is the agent's share, and their sum never
exceeds that. In a *pass*, each agent first gives up what its plan does not use:

    a_i <- min(a_i, h_i)        wanted_i = h_i - a_i        spare = -sum_i a_i

Only when the sums have come back does it take its part of what is spare:

    theta = min(1, spare / sum_i wanted_i)        a_i <- a_i + theta wanted_i + (what is left of spare) / agents

So the limit holds whichever agents have sent their part, and whichever have heard the sums.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from proxmesh.method.rounds.agents import Agents
from proxmesh.method.rounds.sums import Exchanges, NetworkSum, Numbers, Sums, add
from proxmesh.operators.base import Declaration, Operator
from proxmesh.operators.penalty import Array

UNLIMITED = 1e20
"""An agent with this much room has no limit, and offers half. All of it would bind the agent by its rounding."""


class Lent(NamedTuple):
    """What a pass has found."""

    lacking: list[Array]
    """For each agent and row, its even part of what others wanted and did not get."""
    short: bool
    """Whether that is so in any row of the network. Known only if it was asked for."""


class Allowances:
    """Of one block."""

    def __init__(self) -> None:
        self._allowed: dict[tuple[int, str], Array] = {}
        """By the agent's place in the block and the constraint's name, so that they outlast a change of layout."""
        self._given_earlier: dict[tuple[int, str], Array] = {}

    def of(self, index: int, operator: Operator) -> Array:
        return _gathered(self._allowed, index, operator)

    def begin_epoch(self) -> None:
        """A lender may have been restarted, and so have forgotten. What this block has lent still binds it."""
        self._allowed = {key: np.minimum(allowed, 0) for key, allowed in self._allowed.items()}
        self._given_earlier = dict(self._allowed)

    def lend(self, agents: Agents, sums: Sums, used: Sequence[Array], everywhere: bool) -> Exchanges[Lent]:
        """One pass. `used` has each agent's h_i. With `everywhere` it takes the whole tree, and not only each row's."""
        holdings, layout = agents.holdings, sums.layout
        allowed, wanted, stating = copies = np.zeros((3, *holdings.shape))
        places = [
            (index, holdings.places[index], one, inequality_rows(one)) for index, one in enumerate(agents.operators)
        ]
        for (index, place, operator, rows), own in zip(places, used, strict=True):
            kept = np.minimum(self.of(index, operator), np.where(own < -UNLIMITED, own / 2, own))
            self._store(index, operator, kept)
            # An agent that was left out in this solve may still hold what it had borrowed.
            reserved = _gathered(self._given_earlier, index, operator) * bool(layout.absent)
            allowed[place][rows] = kept - reserved
            wanted[place][rows] = np.maximum(own - kept, 0)
            stating[place][rows] = 1
        short: NetworkSum[Numbers, Numbers] | None = (
            NetworkSum(sums, Numbers, lambda total: total, add) if everywhere else None
        )

        def summed(led: Array) -> None:
            if short:
                short.contribute(Numbers(np.array([np.count_nonzero(led[1] > np.maximum(-led[0], 0))], dtype=float)))

        totals = sums.by_coordinate(np.array([holdings.total(each) for each in copies]), shared=3, summed=summed).rows
        near = sums.clock + 2 * (layout.sharing.height if layout.sharing else layout.height)
        yield from sums.wait_until(sums.due(coordinates=True) if short else near)
        spare, asked, count = np.maximum(-totals[0], 0), totals[1], np.maximum(totals[2], 1)
        theta = np.divide(spare, asked, out=np.ones(len(spare)), where=asked > spare)
        gained = holdings.copies(theta) * wanted + holdings.copies(np.maximum(spare - asked, 0) / count)
        lacking = holdings.copies(np.maximum(asked - spare, 0) / count) * (wanted == 0)
        for index, place, operator, rows in places:
            self._store(index, operator, self.of(index, operator) + gained[place][rows])
        return Lent([lacking[place][rows] for _, place, _, rows in places], bool(short and short.decision.values[0]))

    def _store(self, index: int, operator: Operator, allowed: Array) -> None:
        limits = _limits(operator)
        for limit, (start, end) in zip(
            limits, pairwise(accumulate((one.size for one in limits), initial=0)), strict=True
        ):
            self._allowed[index, limit.name] = allowed[start:end]


def inequality_rows(operator: Operator) -> slice:
    """Where their multipliers lie in its z."""
    count = operator.inequalities
    return slice(-count - operator.equalities, -operator.equalities or None) if count else slice(0)


def _limits(operator: Operator) -> list[Declaration]:
    if operator.declarations is None:
        return [Declaration("", (operator.inequalities,))]
    return [one for one in operator.declarations if one.kind == "inequality"]


def _gathered(allowed: dict[tuple[int, str], Array], index: int, operator: Operator) -> Array:
    parts = (allowed.get((index, one.name), np.zeros(one.size)) for one in _limits(operator))
    return np.concatenate([np.zeros(0), *parts])

"""Every method that applies, tuned and run on one problem."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from proxmesh.baselines.catalogue import CONSTANT_PENALTY, DEFAULT, Method
from proxmesh.baselines.reference import Reference
from proxmesh.baselines.search import Goal, Search, Trial
from proxmesh.baselines.system import AgentSystem
from proxmesh.errors import InputError
from proxmesh.operators.base import Operator
from proxmesh.operators.penalty import Array
from proxmesh.topology.network import Network

MOST_AGENTS = 1000
_LEAST_REFERENCE_ROUNDS = 10_000
_REFERENCE_ROUNDS_FACTOR = 10


class MethodResult(NamedTuple):
    """A method's best trial, or why it has none."""

    method: Method
    why_not: str | None = None
    trial: Trial | None = None
    trials: int = 0
    vectors: Array = np.zeros(0)
    """What the trial had sent over a link in one direction by each round, in multiples of the length of z."""


def check_agents(agents: int) -> None:
    if not 2 <= agents <= MOST_AGENTS:
        raise InputError(f"compare takes 2 to {MOST_AGENTS:,} agents, not {agents:,}; change agents under [network]")


class Comparison:
    """Finds the reference on construction, and raises NoReferenceError if there is none."""

    def __init__(
        self,
        operators: Sequence[Operator],
        network: Network,
        rounds: int,
        tolerance: float,
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        check_agents(network.agents)
        if others := [agent for agent, operator in enumerate(operators) if not operator.monotone]:
            raise InputError(
                f"compare needs a convex problem, and agent {others[0]} may not be convex: each method could find "
                "another local minimum, so there is no one solution to measure errors against"
            )
        self.system = AgentSystem(operators, network)
        most_rounds = max(_REFERENCE_ROUNDS_FACTOR * rounds, _LEAST_REFERENCE_ROUNDS)
        self.reference = Reference(self.system, tolerance, most_rounds, tick)
        self.goal = Goal(self.reference.error, tolerance, rounds, tick)

    def enter(self, method: Method) -> MethodResult:
        if why_not := method.why_not(self.system):
            return MethodResult(method, why_not)
        search = Search(partial(method.iterate, self.system), method.axes(self.system, self.reference.alpha), self.goal)
        return MethodResult(method, None, search.best, search.trials, np.cumsum(search.best.sent) / self.system.size)


def best_constant_alpha(
    operators: Sequence[Operator], network: Network, rounds: int = 3000, tolerance: float = 1e-6
) -> tuple[Trial, Trial]:
    """The paper's iteration at the best alpha that the search finds, and the default method on the same measure."""
    comparison = Comparison(operators, network, rounds, tolerance)
    constant, default = (comparison.enter(method).trial for method in (CONSTANT_PENALTY, DEFAULT))
    assert constant is not None and default is not None
    return constant, default

"""All the agents of a problem in one process, as the methods under comparison see them."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from proxmesh.baselines.charging_program import ChargingProgram
from proxmesh.baselines.coupled_program import AgentTerms, CoupledProgram, ExplicitProgram, explicit_form
from proxmesh.baselines.wireless_program import WirelessProgram
from proxmesh.errors import InputError
from proxmesh.method.faults import AgentFault, blaming
from proxmesh.method.layout import Layout
from proxmesh.method.opening.agreement import require_agreement
from proxmesh.method.opening.space import Space, agree, introduce
from proxmesh.method.rounds.agents import Agents
from proxmesh.method.rounds.holdings import Holdings
from proxmesh.method.settings import Settings
from proxmesh.operators.arrays import Indices
from proxmesh.operators.base import Operator, Prox
from proxmesh.operators.forms.explicit import Explicit
from proxmesh.operators.penalty import EXACT, Array, Penalty
from proxmesh.operators.terms.term import Differentiable, Term
from proxmesh.topology.network import Network

MOST_PADDED = 500_000
"""The agents times the length of z, where each is given a copy of every name."""
_MOST_DENSE = 200


class RoundState(NamedTuple):
    """Where a round leaves the agents."""

    z: Array
    """A row for each agent, which begins with its copy of the shared variables."""
    terms: Callable[[], AgentTerms]
    """Called only where the error needs them."""
    sent: float
    """The numbers sent in this round over a link in one direction, on average over the links."""
    violation: float = 0.0
    """Relative, of the agents' own constraints, where a method meets them only in the limit."""


Rounds = Iterator[RoundState]
Resolvent = Callable[[Array, Array], RoundState]
"""Every agent's exact step from its row of the points, warm-started from its row of the last z."""


def nonsmooth_terms(form: Explicit) -> list[tuple[float, Term]]:
    return [(scale, term) for scale, term in form.local.summands() if not isinstance(term, Differentiable)]


class AgentSystem:
    """`mix` is W, `lazy_mix` is W~, and `adjacency` has a 1 for each link.

    Every agent has a copy of all of z, as the other methods require. Where agents are matched by name, z is the union
    of their names, and an operator is zero on those that are not its own. `columns` says where its own z lies.
    """

    def __init__(self, operators: Sequence[Operator], network: Network) -> None:
        self.given, self.network, self.count = operators, network, network.agents
        self._everyone = range(self.count)
        try:
            self.space, self.operators, self.columns = _placed(operators, network.layouts([self._everyone])[0])
        except AgentFault as fault:
            raise InputError(str(fault)) from None
        self.size, self.multipliers = self.space.size, self.space.size - self.space.variables
        if network.routing and self.count * self.size > MOST_PADDED:
            raise InputError(
                f"the other methods need every agent to hold all {self.size:,} coordinates, which makes "
                f"{self.count * self.size:,} numbers; compare takes up to {MOST_PADDED:,}, so try a smaller problem"
            )
        self.held = np.zeros((self.count, self.size), dtype=bool)
        """Which copies belong to an agent's own operator."""
        for row, own in zip(self.held, self.columns, strict=True):
            row[own] = True
        self._in_order = all(np.array_equal(own, np.arange(self.size)) for own in self.columns)
        self.layout = replace(network, names=None, routing=None).layouts([self._everyone])[0]
        """That of one block in which every agent holds all of z."""
        self.holdings = Holdings(self.layout, self.size)
        self.mix = self._matrix(network.mixing + network.correction, stochastic=True)
        self.lazy_mix = self._matrix(network.mixing, stochastic=True)
        self.adjacency = self._matrix(np.ones(len(network.edges)), stochastic=False)
        self.degrees: Array = self.adjacency @ np.ones((self.count, 1))
        self._wireless = WirelessProgram.of(self.operators)
        self.vectorised: CoupledProgram | None = self._wireless or ChargingProgram.of(self.operators)
        self._agents = self._stepped_together(self.operators)

    def _matrix(self, weights: Array, stochastic: bool) -> Any:
        half = sparse.csr_array((weights, tuple(self.network.edges.T)), shape=(self.count, self.count))
        matrix = half + half.T
        if stochastic:
            matrix = matrix + sparse.diags(1 - matrix.sum(axis=1))
        return matrix.toarray() if self.count <= _MOST_DENSE else sparse.csr_array(matrix)

    def zeros(self) -> Array:
        return np.zeros((self.count, self.size))

    def state(self, z: Array, sent: float, steps: Sequence[Prox] | None = None) -> RoundState:
        """`steps` are needed where there are private variables."""

        def terms() -> AgentTerms:
            if self._wireless:
                return self._wireless.terms(z[:, 0])
            costs, coupling = np.empty(self.count), self.zeros()
            for agent, (operator, own) in enumerate(zip(self.operators, self.columns, strict=True)):
                step = steps[agent]._replace(z=z[agent, own]) if steps else Prox(z[agent, own])
                cost, stated = operator.objective(step), operator.coupling(step)
                costs[agent] = np.nan if cost is None else cost
                coupling[agent, own[len(own) - len(stated) :]] = stated
            return AgentTerms(costs, coupling[:, self.space.variables :])

        return RoundState(z, terms, sent)

    def state_of_blocks(self, steps: Sequence[Prox], sent: float) -> RoundState:
        """From the steps of the default method, in which an agent has only its own names."""
        z = self.zeros()
        for row, own, step in zip(z, self.columns, steps, strict=True):
            row[own if self.network.routing else slice(None)] = step.z
        return self.state(z, sent, steps)

    def resolvent(self, alpha: float | Array, operators: Sequence[Operator] | None = None) -> Resolvent:
        """With one alpha for all, or one for each agent. Its result is taken to be sent to the neighbours.

        `operators` take the place of the agents' own.
        """
        if wireless := self._wireless:
            return lambda points, previous: self.state(wireless.resolve(points, alpha, previous), self.size)
        agents = self._stepped_together(operators) if operators else self._agents
        if agents is None or isinstance(alpha, np.ndarray):
            penalties = [Penalty(float(own)) for own in np.broadcast_to(alpha, self.count)]
            return partial(self._resolve_each, operators or self.operators, penalties)
        penalty = Penalty(alpha)

        def resolve(points: Array, previous: Array) -> RoundState:
            steps = agents.step(points, penalty, EXACT, previous)
            return self.state(steps.z, self.size, steps.details)

        return resolve

    def _stepped_together(self, operators: Sequence[Operator]) -> Agents | None:
        return Agents(self._everyone, operators, self.holdings, self.space.shape) if self._in_order else None

    def _resolve_each(
        self, operators: Sequence[Operator], penalties: list[Penalty], points: Array, previous: Array
    ) -> RoundState:
        z, steps = points.copy(), []
        for agent, (operator, own) in enumerate(zip(operators, self.columns, strict=True)):
            with blaming(agent):
                steps.append(operator.prox(points[agent, own], penalties[agent], EXACT, previous[agent, own]))
            z[agent, own] = steps[-1].z
        return self.state(z, self.size, steps)

    @cached_property
    def forms(self) -> list[Explicit]:
        """The operators taken apart. Empty if one is known only by its resolvent."""
        forms = [explicit_form(operator, len(own)) for operator, own in zip(self.operators, self.columns, strict=True)]
        return [form for form in forms if form] if all(forms) else []

    @cached_property
    def common_regulariser(self) -> bool:
        """Whether all the agents have the same norms, hinges and sets, on the same coordinates."""
        pairs = zip(self.forms, self.columns, strict=True)
        return len({form.smooth or pickle.dumps((nonsmooth_terms(form), own.tolist())) for form, own in pairs}) == 1

    @cached_property
    def program(self) -> CoupledProgram:
        return self.vectorised or ExplicitProgram(self.forms, self.columns, self.space.variables, self.multipliers)

    def gradients(self, z: Array) -> Array:
        """Of the smooth part of each agent's cost."""
        gradients = self.zeros()
        for agent, (form, own) in enumerate(zip(self.forms, self.columns, strict=True)):
            gradients[agent, own] = form.gradient(z[agent, own])
        return gradients

    def shrink(self, points: Array, step: float) -> Array:
        """The proximal step of the rest of each agent's cost: norms, hinges and sets."""
        z = points.copy()
        for row, form, own in zip(z, self.forms, self.columns, strict=True):
            if not form.smooth:
                row[own] = form.prox(row[own], step)
        return z


def _placed(operators: Sequence[Operator], layout: Layout) -> tuple[Space, list[Operator], list[Indices]]:
    """The network's coordinates, the operators as they are after meeting the others, and the columns of each."""
    opening = introduce(layout.agents, operators)
    require_agreement(opening.common)
    space, aligned = agree(layout, operators, opening, Settings())
    if layout.declarations is None:
        return space, aligned, [np.arange(space.size)] * len(aligned)
    limits = np.cumsum([0, *(declared.size for declared in layout.declarations)])
    places = {declared.name: np.arange(*limits[at : at + 2]) for at, declared in enumerate(layout.declarations)}
    # Each keeps its own order of names, in which its terms are written.
    aligned = [operator.aligned(None, opening.labels) for operator in operators]
    columns = [
        np.concatenate([np.arange(0), *(places[declared.name] for declared in operator.declarations or ())])
        for operator in aligned
    ]
    return space, aligned, columns

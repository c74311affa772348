"""The operators of a block, stepped together, with every fault traced to its agent."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from math import isfinite
from typing import NamedTuple

import numpy as np

from proxmesh.errors import ProxError
from proxmesh.method.faults import AgentFault, blaming
from proxmesh.method.opening.reordered import as_given
from proxmesh.method.rounds.holdings import Holdings, Place
from proxmesh.operators.base import MINIMUM, Evaluation, NamedStack, Operator, Prox
from proxmesh.operators.penalty import Accuracy, Array, Penalty, Shape, normalised

_WIDEST_WEIGHT = 1e300
"""A probe's weight may have underflowed or overflowed."""


@dataclass(slots=True)
class Steps:
    """One proximal step of every agent in a block, as copies of the coordinates (see `Holdings`)."""

    points: Array
    penalty: Penalty
    z: Array
    details: list[Prox] | None
    """None where one vectorised closed form made them all."""
    places: Sequence[Place]
    in_full: Callable[[], list[Prox]] | None = None
    """Gives the details of vectorised steps that have any."""
    _each: list[Prox] | None = None

    def adopt(self, other: "Steps") -> None:
        """Become these steps, for all who hold on to the latest."""
        for field in fields(self):
            setattr(self, field.name, getattr(other, field.name))

    def forces(self) -> Array:
        """The v_i. With the inner residual added, each lies in T_i(z_i) however inexact the step was."""
        forces = self.penalty.force(self.points - self.z)
        for place, step in zip(self.places, self.details or (), strict=False):
            if step.residual is not None:
                forces[place] += step.residual
        return forces

    def each(self) -> list[Prox]:
        if self._each is None:
            self._each = self.details or (self.in_full() if self.in_full else [Prox(z) for z in self.z])
        return self._each


class Terms(NamedTuple):
    """What the operators say of their steps."""

    costs: Array
    """NaN for an agent that has none."""
    coupling: Array
    """The agents' terms of the coupled constraints, laid out like z."""
    sizes: Array
    """The same for `Operator.coupling_sizes`."""


class Agents:
    """On a coordinate that an agent only relays, its operator is zero, so the step stays at its point."""

    def __init__(self, numbers: range, operators: Sequence[Operator], holdings: Holdings, shape: Shape) -> None:
        """`shape` is the richest metric that all the network's operators take."""
        self.numbers, self.holdings = numbers, holdings
        self._local, self._shape = holdings.coordinates is not None, shape
        self.replace(operators)

    def replace(self, operators: Sequence[Operator]) -> None:
        """Take these operators, on the same coordinates."""
        self.operators, holdings = list(operators), self.holdings
        self._scalar = [
            place[1]
            for place, operator in zip(holdings.places, operators, strict=True)
            if self._local and operator.shape is Shape.SCALAR and operator.size
        ]
        self._split: tuple[Penalty, list[Penalty]] | None = None
        kind, self._stack, self._named_stack = type(operators[0]), None, None
        alike = all(type(operator) is kind for operator in operators)
        if alike and self._local:
            self._named_stack = kind.stack_named(operators)
            self._stacked = np.concatenate([np.arange(place[1].start, place[1].stop) for place in holdings.places])
        elif alike:
            self._stack = operators[0].stack_alone() if len(operators) == 1 else kind.stack(operators)

    def penalty(self, weights: Array, pick: Callable[[Array], float] = np.max) -> Penalty:
        """A diagonal penalty on the copies. An operator that takes one number gets the `pick` of its weights."""
        weights = np.clip(weights, 1 / _WIDEST_WEIGHT, _WIDEST_WEIGHT)
        if not self._local:
            return Penalty(1 / float(pick(weights))) if self._shape is Shape.SCALAR else normalised(weights)
        for own in self._scalar:
            weights[own] = pick(weights[own])
        return Penalty(1.0, weights)

    def step(self, points: Array, penalty: Penalty, accuracy: Accuracy, previous: Array) -> Steps:
        details: list[Prox] | None = None
        places, in_full = self.holdings.places, None
        if self._named_stack is not None and (stacked := self._step_named(self._named_stack, points, penalty)):
            z, in_full = stacked
        elif self._stack is not None:
            try:
                z = self._stack.prox(points, penalty)
            except Exception as error:
                raise AgentFault(self.numbers[0], error) from error
        else:
            z, details, penalties = points.copy(), [], self._each(penalty)
            try:
                for place, operator, own in zip(places, self.operators, penalties, strict=True):
                    step = operator.prox(points[place], own, accuracy, previous[place])
                    z[place] = step.z
                    details.append(step)
            except Exception as error:
                raise AgentFault(self.numbers[len(details)], error) from error
        if not isfinite(np.vdot(z, z)):
            sizes = [np.nan_to_num(np.abs(z[place]), nan=np.inf).max(initial=0.0) for place in places]
            fault = ProxError("its prox returned NaN, infinity or a value beyond 1e150")
            raise AgentFault(self.numbers[int(np.argmax(sizes))], fault)
        return Steps(points, penalty, z, details, places, in_full)

    def _step_named(
        self, stack: NamedStack, points: Array, penalty: Penalty
    ) -> tuple[Array, Callable[[], list[Prox]]] | None:
        z, own = points.copy(), self._stacked
        try:
            z[0, own], in_full = stack.prox(points[0, own], penalty.diagonal(points.size)[own])
        except ProxError:  # The steps one by one will show whose fault it is.
            return None
        return z, in_full

    def _each(self, penalty: Penalty) -> list[Penalty]:
        """Each agent's own part. One that has not changed stays the same object, and so keeps its factorisations."""
        if not self._local or penalty.metric is None:
            return [penalty] * len(self.operators)
        if self._split is None or self._split[0] is not penalty:
            weights = penalty.diagonal(penalty.metric.size)
            before, kept = self._split or (None, [])
            changed = np.ones(len(self.operators), int)
            if before is not None:
                changed = np.bincount(self.holdings.agent_of, weights != before.diagonal(len(weights)), len(changed))
            each = [
                _own(operator, weights[place[1]]) if changed[index] else kept[index]
                for index, (place, operator) in enumerate(zip(self.holdings.places, self.operators, strict=True))
            ]
            self._split = penalty, each
        return self._split[1]

    def terms(self, steps: Steps) -> Terms:
        costs, (coupling, sizes) = np.empty(len(self.operators)), np.zeros((2, *steps.z.shape))
        for index, (place, operator, step) in enumerate(zip(steps.places, self.operators, steps.each(), strict=True)):
            try:
                own = operator.objective(step)
                if count := operator.inequalities + operator.equalities:
                    coupling[place][-count:] = operator.coupling(step)
                    sizes[place][-count:] = operator.coupling_sizes(step)
            except Exception as error:
                raise AgentFault(self.numbers[index], error) from error
            costs[index] = np.nan if own is None else own
        return Terms(costs, coupling, sizes)

    def least_curvature(self) -> Array:
        """For each coordinate, the sum of what the block's operators vouch for."""
        found = np.zeros(self.holdings.shape)
        for agent, operator, place in zip(self.numbers, self.operators, self.holdings.places, strict=True):
            with blaming(agent):
                if (own := operator.least_curvature()) is not None:
                    found[place] = own
        return self.holdings.total(found)

    def initial_guesses(self) -> Array:
        """NaN for the copies that have none."""
        found = np.full(self.holdings.shape, np.nan)
        for agent, operator, place in zip(self.numbers, self.operators, self.holdings.places, strict=True):
            with blaming(agent):
                if (own := operator.initial_guess()) is not None:
                    found[place] = own
        return found

    def constraint_gains(self) -> Array:
        """For each coordinate, the largest of what the block's operators state."""
        found = np.zeros(self.holdings.shape)
        for agent, operator, place in zip(self.numbers, self.operators, self.holdings.places, strict=True):
            with blaming(agent):
                found[place] = operator.constraint_gains()
        return self.holdings.largest(found)

    def whole_model(self, steps: Steps) -> Evaluation | None:
        """For a block of all the agents."""
        operators, own = zip(*map(as_given, self.operators, steps.each()), strict=True)
        with blaming(self.numbers[0]):
            return operators[0].evaluate_whole_model(operators, own)

    def piecewise_affine(self) -> bool:
        for agent, operator in zip(self.numbers, self.operators, strict=True):
            with blaming(agent):
                if not operator.piecewise_affine():
                    return False
        return True

    def final_sums(self, steps: Steps) -> dict[str, float]:
        parts = []
        for agent, operator, step in zip(self.numbers, self.operators, steps.each(), strict=True):
            with blaming(agent):
                parts.append({str(key): float(value) for key, value in operator.final_sums(step).items()})
        return added(*parts)


def added(*parts: Mapping[str, float]) -> dict[str, float]:
    total: dict[str, float] = {}
    for part in parts:
        for key, value in part.items():
            least = key.startswith(MINIMUM)
            total[key] = min(total.get(key, value), value) if least else total.get(key, 0.0) + value
    return total


def _own(operator: Operator, weights: Array) -> Penalty:
    if operator.shape is Shape.SCALAR or not len(weights):
        return Penalty(1 / float(weights.max(initial=0.0) or 1.0))
    return Penalty(1.0, weights)

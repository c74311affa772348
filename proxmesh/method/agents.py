"""The operators of a block, stepped together, with every fault traced to its agent."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from math import isfinite

import numpy as np

from proxmesh.errors import InputError, LocallyInfeasibleError, LocallyUnboundedError, ProxError
from proxmesh.operators.base import Decisions, Operator, Prox
from proxmesh.operators.penalty import Accuracy, Array, Penalty


class AgentFault(Exception):
    """An agent's operator has ended the run."""

    def __init__(self, agent: int, cause: Exception) -> None:
        explained = isinstance(cause, InputError | ProxError)
        super().__init__(f"agent {agent}: {cause}" if explained else f"agent {agent}: {type(cause).__name__}: {cause}")
        self.bad_input = isinstance(cause, InputError)
        self.status = "failed"
        if isinstance(cause, LocallyInfeasibleError):
            self.status = "infeasible"
        elif isinstance(cause, LocallyUnboundedError):
            self.status = "unbounded"


@contextmanager
def blaming(agent: int) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise AgentFault(agent, error) from error


@dataclass(slots=True)
class Steps:
    """One proximal step of every agent in a block."""

    points: Array
    penalty: Penalty
    z: Array
    details: list[Prox] | None
    """None where one vectorised closed form made them all."""

    def forces(self) -> Array:
        """The v_i. With the inner residual added, each lies in T_i(z_i) however inexact the step was."""
        forces = self.penalty.force(self.points - self.z)
        for row, step in enumerate(self.details or ()):
            if step.residual is not None:
                forces[row] += step.residual
        return forces

    def each(self) -> list[Prox]:
        return self.details or [Prox(z) for z in self.z]


class Agents:
    def __init__(self, numbers: range, operators: Sequence[Operator]) -> None:
        self.numbers, self.operators = numbers, list(operators)
        kind = type(operators[0])
        if len(operators) == 1:
            self._stack = operators[0].stack_alone()
        else:
            self._stack = kind.stack(operators) if all(type(operator) is kind for operator in operators) else None

    def step(self, points: Array, penalty: Penalty, accuracy: Accuracy, previous: Array) -> Steps:
        details: list[Prox] | None = None
        if self._stack is not None:
            try:
                z = self._stack.prox(points, penalty)
            except Exception as error:
                raise AgentFault(self.numbers[0], error) from error
        else:
            z, details = np.empty_like(points), []
            try:
                for row, operator in enumerate(self.operators):
                    step = operator.prox(points[row], penalty, accuracy, previous[row])
                    z[row] = step.z
                    details.append(step)
            except Exception as error:
                raise AgentFault(self.numbers[len(details)], error) from error
        if not isfinite(np.vdot(z, z)):
            row = int(np.argmax(np.nan_to_num(np.abs(z), nan=np.inf).max(axis=1)))
            raise AgentFault(self.numbers[row], ProxError("its prox returned NaN, infinity or a value beyond 1e150"))
        return Steps(points, penalty, z, details)

    def totals(self, steps: Steps) -> tuple[float, Array]:
        """The block's cost (NaN if an agent has none) and its term of the coupled constraints."""
        cost, coupling = 0.0, np.zeros(1)
        for agent, operator, step in zip(self.numbers, self.operators, steps.each(), strict=True):
            try:
                own = operator.objective(step)
                if operator.inequalities or operator.equalities:
                    coupling = coupling + operator.coupling(step)
            except Exception as error:
                raise AgentFault(agent, error) from error
            cost += np.nan if own is None else float(own)
        return cost, coupling

    def decisions(self, steps: Steps) -> dict[int, Decisions]:
        tables = {}
        for agent, operator, step in zip(self.numbers, self.operators, steps.each(), strict=True):
            with blaming(agent):
                if (table := operator.decisions(step)) is not None:
                    tables[agent] = table
        return tables

"""An operator whose steps are another's."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any

from proxmesh.operators.base import NamedStack, Operator, Prox
from proxmesh.operators.forms.coupled import Lagrangian
from proxmesh.operators.penalty import Accuracy, Array, Penalty
from proxmesh.operators.solvers.local import LocalProblem
from proxmesh.operators.solvers.program_stack import stack_programs


class Wrapper(Operator):
    @property
    @abstractmethod
    def operator(self) -> Operator:
        """The one that takes the steps."""

    def prox(self, point: Array, penalty: Penalty, accuracy: Accuracy, previous: Array) -> Prox:
        return self.operator.prox(point, penalty, accuracy, previous)

    @classmethod
    def stack_named(cls, operators: Sequence[Operator]) -> NamedStack | None:
        if not all(map(_steps_locally, operators)):
            return None
        problems = [partial(_local_problem, operator) for operator in operators]
        return stack_programs(problems, [operator.size or 0 for operator in operators])

    def objective(self, step: Prox) -> float | None:
        return self.operator.objective(step)

    def coupling(self, step: Prox) -> Array:
        return self.operator.coupling(step)

    def coupling_sizes(self, step: Prox) -> Array | float:
        return self.operator.coupling_sizes(step)

    def curvature(self, z: Array) -> Array | None:
        return self.operator.curvature(z)

    def initial_guess(self) -> Array | None:
        return self.operator.initial_guess()

    def least_curvature(self) -> Array | None:
        return self.operator.least_curvature() if type(self).prox is Wrapper.prox else None

    def piecewise_affine(self) -> bool:
        return type(self).prox is Wrapper.prox and self.operator.piecewise_affine()


def _steps_locally(operator: Operator) -> bool:
    """Whether its steps are those of a `LocalProblem`, unchanged."""
    if isinstance(operator, Wrapper):
        return type(operator).prox is Wrapper.prox and _steps_locally(operator.operator)
    return type(operator).prox is Lagrangian.prox


def _local_problem(operator: Any) -> LocalProblem:
    """New parameters may replace it."""
    while not hasattr(operator, "local_problem"):
        operator = operator.operator
    return operator.local_problem

"""An operator whose names come in another order than the network's."""

from collections.abc import Mapping, Sequence

import numpy as np

from proxmesh.operators.base import Decisions, Declaration, Operator, Prox, Report
from proxmesh.operators.display import Exhibit
from proxmesh.operators.penalty import Accuracy, Array, Penalty


class Reordered(Operator):
    """Agents that all hold the same names can then share one metric, in whatever order each has written them."""

    @classmethod
    def onto(cls, operator: Operator, wanted: Sequence[Declaration]) -> Operator:
        same = [one.name for one in operator.declarations or ()] == [one.name for one in wanted]
        return operator if same else cls(operator, wanted)

    def __init__(self, operator: Operator, wanted: Sequence[Declaration]) -> None:
        limits = np.cumsum([0, *(one.size for one in wanted)])
        places = {one.name: np.arange(*limits[at : at + 2]) for at, one in enumerate(wanted)}
        self._inward = np.concatenate([places[one.name] for one in operator.declarations or ()])
        self._outward = np.argsort(self._inward)
        self._operator, self.declarations, self.shape = operator, wanted, operator.shape
        self.size, self.inequalities, self.equalities = operator.size, operator.inequalities, operator.equalities
        variables = len(self._outward) - self.inequalities - self.equalities
        self._rows = self._outward[variables:] - variables
        self._penalties: tuple[Penalty, Penalty] | None = None
        self.inherit(operator)

    def prox(self, point: Array, penalty: Penalty, accuracy: Accuracy, previous: Array) -> Prox:
        if self._penalties is None or self._penalties[0] is not penalty:
            metric = None if penalty.metric is None else _permuted(penalty.metric, self._inward)
            self._penalties = penalty, Penalty(penalty.alpha, metric)
        step = self._operator.prox(point[self._inward], self._penalties[1], accuracy, previous[self._inward])
        residual = None if step.residual is None else step.residual[self._outward]
        return step._replace(z=step.z[self._outward], residual=residual)

    def _own(self, step: Prox) -> Prox:
        residual = None if step.residual is None else step.residual[self._inward]
        return step._replace(z=step.z[self._inward], residual=residual)

    def objective(self, step: Prox) -> float | None:
        return self._operator.objective(self._own(step))

    def coupling(self, step: Prox) -> Array:
        return self._operator.coupling(self._own(step))[self._rows]

    def coupling_sizes(self, step: Prox) -> Array | float:
        found = self._operator.coupling_sizes(self._own(step))
        return found[self._rows] if isinstance(found, np.ndarray) else found

    def decisions(self, step: Prox) -> Decisions | None:
        return self._operator.decisions(self._own(step))

    def binding_constraints(self, step: Prox) -> list[str]:
        return self._operator.binding_constraints(self._own(step))

    def final_sums(self, step: Prox) -> Mapping[str, float]:
        return self._operator.final_sums(self._own(step))

    def display(self, step: Prox, sums: Mapping[str, float]) -> Sequence[Exhibit]:
        return self._operator.display(self._own(step), sums)

    def final_report(self, step: Prox, sums: Mapping[str, float]) -> Report:
        return self._operator.final_report(self._own(step), sums)

    def curvature(self, z: Array) -> Array | None:
        found = self._operator.curvature(z[self._inward])
        return None if found is None else _permuted(found, self._outward)

    def initial_guess(self) -> Array | None:
        found = self._operator.initial_guess()
        return None if found is None else np.asarray(found)[self._outward]

    def least_curvature(self) -> Array | None:
        found = self._operator.least_curvature()
        return None if found is None else found[self._outward]

    def constraint_gains(self) -> Array | float:
        found = self._operator.constraint_gains()
        return found[self._outward] if isinstance(found, np.ndarray) else found

    def piecewise_affine(self) -> bool:
        return self._operator.piecewise_affine()


def as_given(operator: Operator, step: Prox) -> tuple[Operator, Prox]:
    """The user's own operator, and the step in its order."""
    return (operator._operator, operator._own(step)) if isinstance(operator, Reordered) else (operator, step)


def _permuted(square: Array, order: np.ndarray) -> Array:
    """A diagonal or a matrix."""
    return square[np.ix_(*[order] * square.ndim)]

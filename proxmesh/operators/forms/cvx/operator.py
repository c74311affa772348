"""The operator of a compiled CVXPY problem, and `from_cvxpy`."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence, Set
from functools import cached_property
from typing import NamedTuple

import numpy as np

from proxmesh.errors import InputError
from proxmesh.operators.arrays import Indices
from proxmesh.operators.base import NO_ANSWER, Decisions, Declaration, Operator, Prox, Report
from proxmesh.operators.forms.cvx.assembly import Assembly
from proxmesh.operators.forms.cvx.leaves import Handle, Parameters, Target, Values, is_automatic
from proxmesh.operators.forms.cvx.standard import Kind, Outputs, StandardForm
from proxmesh.operators.forms.wrapper import Wrapper
from proxmesh.operators.penalty import Array, Shape

MOST_BINDING = 5


class LocalModel(NamedTuple):
    """All that one agent knows of a CVXPY problem."""

    form: StandardForm
    parameters: Parameters
    values: list[tuple[Target, Outputs]]
    duals: list[tuple[Target, Outputs]]
    decisions: list[tuple[str, tuple[int, ...], Outputs]]
    """The entries to list in the agent's table, with their variable's name and shape."""
    sums: Indices
    """For a row that other agents state too: a number that they all have for it. Otherwise -1."""


class CvxpyOperator(Wrapper):
    """The solvers' terms are made on first use. `recompile` gives the model anew, for parameters built into it."""

    shape = Shape.FULL

    def __init__(self, model: LocalModel, recompile: Callable[[], LocalModel] | None, writer: int = 0) -> None:
        self._model, self._recompile, self._writer = model, Handle(recompile, weak=False), writer
        self._assembly: Assembly | None = None
        self._columns: Array | None = None
        """Of the last answer."""
        counts = np.bincount(model.form.kinds, minlength=Kind.SUM_EQUAL + 1).tolist()
        self.inequalities, self.equalities = counts[Kind.SUM_BELOW], counts[Kind.SUM_EQUAL]
        self.size = counts[Kind.SHARED] + self.inequalities + self.equalities

    @property
    def operator(self) -> Assembly:
        if self._assembly is None:
            self._assembly = Assembly(self._model.form, self.vector())
        return self._assembly

    def vector(self) -> Array:
        """The parameters' values in force."""
        parameters = self._model.parameters
        parameters.complete()
        return self._checked(parameters.values)

    def _checked(self, values: Values) -> Array:
        form, parameters = self._model.form, self._model.parameters
        vector, slots = parameters.vector(values), form.entries.slot
        infinite = np.count_nonzero(np.isinf(vector))
        for at in form.unfit_infinities(form.entries.value * vector[slots])[:1] if infinite else ():
            raise InputError(
                f"parameter {parameters.name_of(slots[at])} holds {vector[slots[at]]}; give a finite number "
                "(only a limit may be infinite, to stand for none)"
            )
        return vector

    def read_parameters(self) -> bool:
        parameters = self._model.parameters
        if (values := parameters.read()) is None:
            return False
        vector = self._checked(values)
        if parameters.outdate_rows(values):
            self._model, self._assembly = self._recompile.get()(), None
            vars(self).pop("_decided", None)
            return True
        if self._assembly is None or not self._assembly.follow(vector):
            self._assembly = Assembly(self._model.form, vector)
        parameters.values = values
        return True

    def named_parameters(self) -> Mapping[str, Array]:
        return self._model.parameters.named()

    def set_parameters(self, values: Mapping[str, Array]) -> None:
        with self._model.parameters.setting(values) as present:
            if all(value is not None for value in present.plain):  # Readings may come one at a time.
                self._checked(present)

    def named_variables(self) -> Mapping[str, Array]:
        found = {}
        for target, own in self._model.values:
            if self._columns is not None and not is_automatic(target.name):
                found[target.name] = np.full(target.shape, np.nan)
                found[target.name].put(own.place, self._columns[own.origin])
        return found

    def parameter_values(self) -> Mapping[tuple[int, str], Array]:
        return self._model.parameters.in_force()

    def outdated_parameters(self) -> Set[tuple[int, str]]:
        return self._model.parameters.outdated()

    def decisions(self, step: Prox) -> Decisions | None:
        if not self._model.decisions:
            return None
        names, columns = self._decided
        return {"variable": list(names), "value": self.operator.columns(step).take(columns).tolist()}

    @cached_property
    def _decided(self) -> tuple[list[str], Indices]:
        """The names and the columns of the decisions."""
        names = [
            f"{name}{place}"
            for name, shape, own in self._model.decisions
            for place in (np.transpose(np.unravel_index(own.place, shape)).tolist() if shape else [""])
        ]
        return names, np.concatenate([own.origin for *_, own in self._model.decisions])

    def binding_constraints(self, step: Prox) -> list[str]:
        found, own = np.nan_to_num(self.operator.multipliers(step)), self._model.form.kinds < Kind.SHARED
        pulls: dict[str, float] = {}
        for target, rows in self._model.duals:
            pull = np.abs(found[rows.origin] * own[rows.origin]).max()
            pulls[target.name] = max(pulls.get(target.name, 0.0), pull)
        return sorted((name for name in pulls if pulls[name] > 0), key=lambda name: -pulls[name])[:MOST_BINDING]

    def final_report(self, step: Prox, sums: Mapping[str, float]) -> Report:
        if any(map(sums.get, NO_ANSWER)):
            self.withdraw_answer(sums)
            return Report()
        self.set_values(step)
        multipliers = self.operator.multipliers(step)
        for target, own in self._model.duals:
            target.add_values(
                self._writer, own.place, own.factor * multipliers[own.origin], self._model.sums[own.origin]
            )
        return Report()

    def set_values(self, step: Prox) -> None:
        """Of the user's variables."""
        self._columns = columns = self.operator.columns(step)
        for target, own in self._model.values:
            target.set_values(self._writer, own, columns[own.origin])

    def withdraw_answer(self, sums: Mapping[str, float]) -> None:
        for target, _ in (*self._model.values, *self._model.duals):
            target.clear()

    def aligned(self, names: Sequence[str] | None, labels: Sequence[str]) -> Operator:
        """Agents may call their variables what they like, but the same names in another order are a mistake."""
        self.operator  # noqa: B018  # A missing value is bad input, to be told before the first round.
        if names is None or self.names is None or self.declarations is not None:
            return self
        if sorted(names) == sorted(self.names):
            return Operator.aligned(self, names, labels)
        mine, theirs = (
            list(dict.fromkeys(name.partition("[")[0] for name in one if not name.startswith("multiplier[")))
            for one in (self.names, names)
        )
        if mine != theirs and any(not re.fullmatch(r"x\d+", name) for name in set(mine) & set(theirs)):
            warnings.warn(
                f"shared={mine} is matched by position with another agent's shared={theirs}, though the names differ. "
                f"To match by name, give dictionaries: shared={{{mine[0]!r}: {mine[0]}, ...}}",
                stacklevel=2,
            )
        return self

    def declare(self, declarations: Sequence[Declaration]) -> None:
        self.declarations = declarations
        self.names = [label for one in declarations for label in one.labels]

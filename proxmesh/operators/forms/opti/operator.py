"""The operator of a compiled `casadi.Opti`."""

from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np

from proxmesh.errors import InputError
from proxmesh.files.wording import listing
from proxmesh.operators.base import NO_ANSWER, Decisions, Declaration, Operator, Prox, Report
from proxmesh.operators.forms.opti.symbols import Symbols, by_rows, shape_of
from proxmesh.operators.penalty import Accuracy, Array, Penalty, Shape
from proxmesh.operators.solvers.nlp.local import LocalSteps
from proxmesh.operators.solvers.nlp.program import Evaluator, Program
from proxmesh.operators.solvers.qp.libraries import library

ca = library("casadi", "casadi")

_MOST_BINDING = 5
_MOST_EXPRESSIONS = 256
"""How many of those that `value` was asked for stay compiled."""


class OptiOperator(Operator):
    """`parts` has the expression behind each part of z, in its order. A step's `private` is x, and then the
    multipliers of the agent's own constraints."""

    shape = Shape.DIAGONAL
    monotone = False

    def __init__(self, opti: Any, parts: Sequence[tuple[Declaration, Any]], names: Mapping[str, Any]) -> None:
        self._parts, self._duals = [part for part, _ in parts], ca.veccat(ca.MX(0, 1), opti.lam_g)
        rows, limits = by_rows([opti.g, *(each for _, each in parts)]), [by_rows([opti.lbg]), by_rows([opti.ubg])]
        self._symbols = symbols = Symbols(opti, [opti.f, rows, *limits], names)
        if not symbols.variables:
            raise InputError("the problem has no variables")
        self._shared, self.inequalities, self.equalities = (
            sum(part.size for part in self._parts if part.kind == kind)
            for kind in ("variable", "inequality", "equality")
        )
        self.size = self._shared + self.inequalities + self.equalities
        self._limits, self._guess, values = Evaluator([symbols.p], limits), symbols.guess(), symbols.read()
        start = self._guess, values
        self._program = Program(symbols.x, symbols.p, opti.f, rows, start, self._checked_limits(values))
        self._steps = LocalSteps(self._program, self._guess, self._shared, self.inequalities, self.describe)
        public = {hash(each) for _, each in parts}
        self._private = [variable for variable in symbols.variables if hash(variable) not in public]
        self._answer: tuple[Array, Array] | None = None
        """The last solve's `private`, and the parameters' values that it was for."""
        self._compiled: dict[int, tuple[Any, Evaluator, Any]] = {}
        self._take(values)
        self._require_finite_start(opti.f)

    def value(self, expression: Any) -> Any:
        """An expression of the Opti's variables, parameters and duals at the last answer, as `OptiSol.value` gives it.

        None before the first solve, and after one that found no answer.
        """
        return None if self._answer is None else self._evaluate(ca.MX(expression), *self._answer)

    def evaluate(self, expression: Any, step: Prox) -> Any:
        """The same at a step."""
        return self._evaluate(expression, _private(step), self._program.parameters)

    def multipliers(self, step: Prox) -> Array:
        """Of the rows of `opti.g`."""
        return _private(step)[self._program.variables :]

    def describe(self, row: int) -> str:
        """What messages call the constraint that has this row of `opti.g`."""
        return self._symbols.constraint(row)

    def prox(self, point: Array, penalty: Penalty, accuracy: Accuracy, previous: Array) -> Prox:
        return self._steps.prox(point, penalty, previous)

    def initial_guess(self) -> Array:
        start = self._program.values(self._guess)[1][self._program.own :]
        return start * (np.arange(len(start)) < self._shared)

    def curvature(self, z: Array) -> Array:
        return self._steps.curvature()

    def objective(self, step: Prox) -> float:
        return self._program.values(self._x(step))[0]

    def coupling(self, step: Prox) -> Array:
        return self._program.values(self._x(step))[1][self._program.own + self._shared :]

    def coupling_sizes(self, step: Prox) -> Array:
        program, x = self._program, self._x(step)
        (rows, columns), jacobian = program.jacobian_places, program.derivatives(x, np.zeros(program.rows))[1]
        sizes = np.bincount(rows, np.abs(jacobian * x[columns]), program.rows).astype(float)
        return sizes[program.own + self._shared :]

    def decisions(self, step: Prox) -> Decisions | None:
        if not self._private:
            return None
        labels, values = [], []
        for variable in self._private:
            labels += Declaration(self._symbols.name(variable), shape_of(variable)).labels
            values += np.ravel(self.evaluate(variable, step)).tolist()
        return {"variable": labels, "value": values}

    def binding_constraints(self, step: Prox) -> list[str]:
        prices = np.abs(self.multipliers(step))
        rows = np.argsort(-prices)[: min(np.count_nonzero(prices), 10 * _MOST_BINDING)]
        return list(dict.fromkeys(map(self.describe, rows.tolist())))[:_MOST_BINDING]

    def final_report(self, step: Prox, sums: Mapping[str, float]) -> Report:
        self._answer = None if any(map(sums.get, NO_ANSWER)) else (_private(step), self._program.parameters)
        return Report()

    def withdraw_answer(self, sums: Mapping[str, float]) -> None:
        self._answer = None

    def read_parameters(self) -> bool:
        if changed := not np.array_equal(values := self._symbols.read(), self._program.parameters):
            self._take(values)
        return changed

    def named_parameters(self) -> Mapping[str, Array]:
        symbols = self._symbols
        named = symbols.named(symbols.parameters).items()
        return {name: symbols.read(by_rows([one])).reshape(shape_of(one)) for name, one in named}

    def set_parameters(self, values: Mapping[str, Array]) -> None:
        for name in (name for name, value in values.items() if not np.isfinite(value).all()):
            raise InputError(f"parameter {name} must hold finite numbers")
        named, before = self._symbols.named(self._symbols.parameters), self.named_parameters()
        try:
            for name, value in values.items():
                self._symbols.write(named[name], value)
            self._checked_limits(self._symbols.read())
        except InputError:
            for name in values:
                self._symbols.write(named[name], before[name])
            raise

    def named_variables(self) -> Mapping[str, Array]:
        named = self._symbols.named(self._symbols.variables) if self._answer else {}
        return {name: np.asarray(self.value(variable)) for name, variable in named.items()}

    def parameter_values(self) -> Mapping[tuple[int, str], Array]:
        return self._by_parameter(self._program.parameters)

    def outdated_parameters(self) -> Set[tuple[int, str]]:
        held, present = self.parameter_values(), self._by_parameter(self._symbols.read())
        return {key for key, values in held.items() if not np.array_equal(values, present[key])}

    def _by_parameter(self, values: Array) -> dict[tuple[int, str], Array]:
        parameters = self._symbols.parameters
        pieces = np.split(values, np.cumsum([each.nnz() for each in parameters], dtype=int))
        return {(hash(each), self._symbols.name(each)): own for each, own in zip(parameters, pieces, strict=False)}

    def _x(self, step: Prox) -> Array:
        return _private(step)[: self._program.variables]

    def _take(self, values: Array) -> None:
        self._steps.set_parameters(values, *self._checked_limits(values))

    def _checked_limits(self, values: Array) -> tuple[Array, Array]:
        lower, upper = self._limits(values)
        for row in np.flatnonzero(np.isnan(lower) | np.isnan(upper))[:1].tolist():
            raise InputError(f"a limit of {self.describe(row)} is NaN at the parameters' values")
        return lower, upper

    def _require_finite_start(self, written_cost: Any) -> None:
        program, x = self._program, self._guess
        (cost, values), none = program.values(x), np.zeros(program.rows)
        (rows, columns), slopes = program.jacobian_places, program.derivatives(x, none)[1]
        inputs = [self._symbols.x, self._symbols.p]
        (gradient,) = Evaluator(inputs, [ca.densify(ca.gradient(written_cost, inputs[0]))])(x, program.parameters)
        if len(bad := np.r_[np.flatnonzero(~np.isfinite(values)), rows[~np.isfinite(slopes)]]):
            what, entries = self._row(bad[0]), columns[rows == bad[0]]
        elif not np.isfinite([cost, *gradient]).all():
            what, entries = "the cost", np.flatnonzero(~np.isfinite(gradient) | np.isfinite(gradient).all())
        else:
            return
        raise InputError(
            f"{what} or its slope is NaN or infinite at the first guess of {listing(self._symbols.owners(entries))}; "
            "use set_initial to start where it is defined"
        )

    def _row(self, row: int) -> str:
        if row < self._program.own:
            return self.describe(row)
        ends = self._program.own + np.cumsum([part.size for part in self._parts])
        return repr(self._parts[ends.searchsorted(row, "right")].name)

    def _evaluate(self, expression: Any, private: Array, parameters: Array) -> Any:
        if (key := hash(expression)) not in self._compiled:
            if len(self._compiled) >= _MOST_EXPRESSIONS:
                del self._compiled[next(iter(self._compiled))]
            others = self._symbols.others(expression, self._duals)
            inputs = [self._symbols.x, self._duals, self._symbols.p, others]
            self._compiled[key] = expression, Evaluator(inputs, [by_rows([expression])]), others
        _, evaluator, others = self._compiled[key]
        count = self._program.variables
        (values,) = evaluator(private[:count], private[count:], parameters, self._symbols.read(others))
        return values.reshape(shape) if (shape := shape_of(expression)) else float(values[0])


def _private(step: Prox) -> Array:
    assert step.private is not None
    return step.private

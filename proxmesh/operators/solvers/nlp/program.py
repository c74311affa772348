"""A smooth nonlinear program, in the one form that serves for an agent's own constraints and for its proximal term:

    minimise  f(x) + sum of compliance * multiplier^2 / 2
    where     lower <= c(x) - compliance * multiplier <= upper

An agent's own constraint is a row of c with no compliance. A shared variable is an equality that gives way by one over
its penalty, and a coupled constraint gives way by its penalty.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from proxmesh.operators.arrays import Indices
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.nlp.keep_out import keep_out_rows, with_tangents
from proxmesh.operators.solvers.qp.libraries import library

ca = library("casadi", "casadi")


class Rows(NamedTuple):
    lower: Array
    upper: Array
    compliance: Array


class Iterate(NamedTuple):
    x: Array
    multipliers: Array
    sides: NDArray[np.int8]
    """For each row: 1 if it is held at its upper limit, -1 at its lower, and 0 if it is inactive."""


class Evaluator:
    """Calls a CasADi function on arrays of its own, which is a hundred times quicker than converting arguments."""

    def __init__(self, inputs: list[Any], outputs: list[Any]) -> None:
        self._function = ca.Function("evaluator", inputs, outputs, {"cse": True})
        self._buffer, self._run = self._function.buffer()
        self._inputs = [np.zeros(each.nnz()) for each in inputs]
        self._outputs = [np.zeros(each.nnz()) for each in outputs]
        for at, array in enumerate(self._inputs):
            self._buffer.set_arg(at, array.data)
        for at, array in enumerate(self._outputs):
            self._buffer.set_res(at, array.data)

    def __call__(self, *arguments: Array) -> list[Array]:
        """The entries of each output that its sparsity allows, column by column."""
        for array, given in zip(self._inputs, arguments, strict=True):
            array[:] = given
        self._run()
        return [array.copy() for array in self._outputs]


class Program:
    """Compiled once. The first rows are the agent's own constraints, which have these `limits` at the `start`: a
    guess and the parameters' values. `parameters` may be set at any time."""

    def __init__(
        self, x: Any, p: Any, cost: Any, rows: Any, start: tuple[Array, Array], limits: tuple[Array, Array]
    ) -> None:
        self.variables, self.rows, self.own = x.numel(), rows.numel(), len(limits[0])
        self._guess, self.parameters = start
        self.anchor: Array | None = None
        """If it is set, the `keep_out` rows give way to their tangents at this point."""
        written = ca.Function("program", [x, p], [ca.densify(cost), ca.densify(rows)])
        with suppress(RuntimeError):  # Scalar expressions are quicker, but an integrator, say, has none.
            written = written.expand()
        self.keep_out = keep_out_rows(written, *start, *limits)
        self.function = with_tangents(written, self.keep_out) if len(self.keep_out) else written
        self.symbols = ca.SX if self.function.is_a("SXFunction") else ca.MX
        x, p, multipliers = map(self.symbols.sym, "xpm", (self.variables, self.function.numel_in(1), self.rows))
        cost, rows = self.function.call([x, p], True, False)
        hessian, gradient = ca.hessian(cost + ca.dot(multipliers, rows), x)
        jacobian = ca.jacobian(rows, x)
        self._values = Evaluator([x, p], [ca.densify(cost), ca.densify(rows)])
        self._residuals = Evaluator([x, p, multipliers], [ca.densify(gradient), ca.densify(rows)])
        self._derivatives = Evaluator([x, p, multipliers], [hessian, jacobian])
        self.hessian_places, self.jacobian_places = _places(hessian), _places(jacobian)

    @property
    def arguments(self) -> Array:
        """The second input of `function`."""
        if not len(self.keep_out):
            return self.parameters
        tangents = (self._guess, [0.0]) if self.anchor is None else (self.anchor, [1.0])
        return np.concatenate([self.parameters, *tangents])

    def values(self, x: Array) -> tuple[float, Array]:
        """f and c."""
        cost, rows = self._values(x, self.arguments)
        return float(cost[0]), rows

    def residuals(self, x: Array, multipliers: Array) -> list[Array]:
        """The Lagrangian's gradient, and c."""
        return self._residuals(x, self.arguments, multipliers)

    def derivatives(self, x: Array, multipliers: Array) -> list[Array]:
        """The entries of the Lagrangian's Hessian and of c's Jacobian, at their places."""
        return self._derivatives(x, self.arguments, multipliers)


def _places(matrix: Any) -> tuple[Indices, Indices]:
    rows, columns = matrix.sparsity().get_triplet()
    return np.array(rows, dtype=np.int64), np.array(columns, dtype=np.int64)

"""An agent's terms h_i of the coupled constraints."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from proxmesh.errors import InputError
from proxmesh.operators.arrays import SMALL, Matrix, dense, matrix, stacked, total, vector
from proxmesh.operators.callbacks import call, differences, require_callable
from proxmesh.operators.penalty import Array


@dataclass(frozen=True)
class Nonlinear:
    """An agent's convex, differentiable terms g(x) of coupled inequalities, for `Coupled` or `Private`.

    Args:
        value: Returns the m terms at a vector x of length n.
        jacobian: Returns their m-by-n derivative at x.
        hessian: `hessian(x, weights)` returns the n-by-n sum of their Hessians, each times its weight. Without it,
            finite differences stand in.

    Examples:
        >>> import proxmesh as pm
        >>> heat = pm.Nonlinear(lambda x: x**2 - 4, lambda x: [2 * x])
        >>> site = pm.Coupled(pm.LeastSquares([[1]], [6]), inequalities=heat)
        >>> pm.solve([site]).solution.round(3)  # x and the multiplier
        array([2., 1.])
    """

    value: Callable[[Array], Any]
    jacobian: Callable[[Array], Any]
    hessian: Callable[[Array, Array], Any] | None = None

    def __post_init__(self) -> None:
        require_callable("Nonlinear", "hessian", value=self.value, jacobian=self.jacobian, hessian=self.hessian)


def linear_terms(given: Any, name: str) -> tuple[Matrix, Array]:
    """The checked pair (A, b)."""
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError(f"{name} must be a pair (A, b), which stands for A x - b, not {given!r:.60}")
    rows = matrix(given[0], f"{name}: A", row=True)
    return rows, vector(given[1], f"{name}: b", rows.shape[0])


def listed(given: Any, name: str, curved: bool) -> list[Nonlinear | tuple[Matrix, Array]]:
    """One term or a list of terms, checked."""
    several = isinstance(given, list) and all(isinstance(term, tuple | Nonlinear) for term in given)
    terms = [] if given is None else given if several else [given]
    if not curved and any(isinstance(term, Nonlinear) for term in terms):
        raise InputError(f"{name} must be linear, since a nonlinear equality is not convex")
    return [term if isinstance(term, Nonlinear) else linear_terms(term, name) for term in terms]


class Constraints:
    """h(x), inequalities first. `inside` is a point at which nonlinear terms can be evaluated."""

    def __init__(self, inequalities: list[Any], equalities: list[Any], inside: Array) -> None:
        self._terms, self._size = inequalities + equalities, len(inside)
        self._counts = []
        for term in self._terms:
            if isinstance(term, Nonlinear):
                self._counts.append(len(call(term.value, "Nonlinear's value", None, inside)))
            elif term[0].shape[1] != len(inside):
                raise InputError(f"a constraint has {term[0].shape[1]} columns, but there are {len(inside)} variables")
            else:
                self._counts.append(len(term[1]))
        self.count, self.inequalities = sum(self._counts), sum(self._counts[: len(inequalities)])
        self.least = np.where(np.arange(self.count) < self.inequalities, 0.0, -np.inf)
        """The lower bound of each multiplier."""
        self.linear = not any(isinstance(term, Nonlinear) for term in self._terms)
        if self.linear:
            self._matrix = self._stack(inside)
            self._offset = np.concatenate([np.zeros(0), *(offset for _, offset in self._terms)])

    def set_offset(self, offset: Array) -> None:
        """The b of all the terms A x - b."""
        self._offset = offset

    def value(self, x: Array) -> Array:
        if self.linear:
            return self._matrix @ x - self._offset
        return np.concatenate(
            [
                call(term.value, "Nonlinear's value", (rows,), x)
                if isinstance(term, Nonlinear)
                else term[0] @ x - term[1]
                for term, rows in zip(self._terms, self._counts, strict=True)
            ]
        )

    def jacobian(self, x: Array) -> Matrix:
        return self._matrix if self.linear else self._stack(x)

    def hessian(self, x: Array, multipliers: Array, room: Array) -> Matrix:
        """Of the sum of multipliers times terms."""
        squares = [np.zeros(self._size)]
        for term, weights in zip(self._terms, np.split(multipliers, np.cumsum(self._counts)), strict=False):
            if isinstance(term, Nonlinear) and weights.any():
                squares.append(self._bend(term, weights, x, room))
        return total(squares)

    def _bend(self, term: Nonlinear, weights: Array, x: Array, room: Array) -> Matrix:
        if term.hessian is not None:
            return call(term.hessian, "Nonlinear's hessian", (self._size,) * 2, x, weights)
        return differences(lambda at: weights @ self._slopes(term, len(weights), at), x, room, symmetric=True)

    def _slopes(self, term: Nonlinear, rows: int, x: Array) -> Matrix:
        return call(term.jacobian, "Nonlinear's jacobian", (rows, self._size), x)

    def _stack(self, x: Array) -> Matrix:
        pairs = zip(self._terms, self._counts, strict=True)
        blocks = [self._slopes(term, rows, x) if isinstance(term, Nonlinear) else term[0] for term, rows in pairs]
        whole = stacked([np.zeros((0, self._size)), *blocks])
        return dense(whole) if self._size + whole.shape[0] <= SMALL else whole

"""Operators taken apart, for methods that need more than a resolvent. Proximal-Correction itself does not."""

from functools import cached_property

import numpy as np

from proxmesh.operators.arrays import Indices, Matrix, times
from proxmesh.operators.base import Operator
from proxmesh.operators.forms.coupled import Lagrangian
from proxmesh.operators.forms.wrapper import Wrapper
from proxmesh.operators.penalty import EXACT, Array, Penalty
from proxmesh.operators.solvers.constraints import Constraints
from proxmesh.operators.solvers.local import LocalProblem
from proxmesh.operators.terms.term import Term


class Explicit:
    """The local problem F + dg in x, and the terms h of the coupled constraints.

    F is the single-valued part, and g the norms, sets and hinges. z is x[shared], then one multiplier for each h.
    `local` is F + dg as an operator, to which further terms can be added.
    """

    def __init__(self, local: Term, variables: int, constraints: Constraints | None, shared: Indices | None) -> None:
        self.local, self.variables = local, variables
        self.constraints = constraints or Constraints([], [], np.zeros(variables))
        self.shared = np.arange(variables) if shared is None else shared
        self._parts, rest = local.parts(variables), local.parts(variables)
        rest.denoise([])
        # A gradient step can leave a logarithm's domain, so such terms belong to g.
        self._parts.smooth = [(scale, term) for scale, term in rest.smooth if term.everywhere]
        rest.curves = [(scale, term) for scale, term in rest.curves if not term.everywhere]
        rest.smooth = [*rest.curves]
        self.smooth = rest.unconstrained and not rest.smooth
        """Whether g is absent."""
        self._rest, self._penalty = LocalProblem(rest), Penalty(1.0)

    def gradient(self, x: Array) -> Array:
        """F(x), which is a gradient if `local.potential`."""
        return self._parts.gradient(x)

    def prox(self, point: Array, alpha: float) -> Array:
        """The proximal step of alpha g."""
        if alpha != self._penalty.alpha:
            self._penalty = Penalty(alpha)
        return self._rest.prox(point, self._penalty, EXACT, point).z

    @cached_property
    def lipschitz(self) -> float | None:
        """A Lipschitz constant of F. None if F holds a user's function."""
        bounds = [(scale, term.bound()) for scale, term in self._parts.smooth]
        if any(bound is None for _, bound in bounds):
            return None
        return sum(scale * _norm(bound) for scale, bound in bounds)


def explicit(operator: Operator, size: int) -> Explicit | None:
    """The form of an operator on a z of length `size`. None for one that is known only by its resolvent."""
    if isinstance(operator, Wrapper):
        return explicit(operator.operator, size)
    if isinstance(operator, Lagrangian):
        return Explicit(operator.local, operator.variables, operator.constraints, operator.shared)
    return Explicit(operator, size, None, None) if isinstance(operator, Term) else None


def _norm(square: Matrix) -> float:
    if isinstance(square, np.ndarray) and square.ndim == 2:
        return float(np.linalg.norm(square, 2))
    ones = np.ones(square.shape[0])
    return float(np.sqrt(times(abs(square), ones).max() * times(abs(square.T), ones).max()))

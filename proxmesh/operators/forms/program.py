"""The general local quadratic or linear program."""

from typing import Any

from proxmesh.operators.arrays import indices
from proxmesh.operators.forms.coupled import Lagrangian
from proxmesh.operators.terms.losses import Quadratic
from proxmesh.operators.terms.sets import Box, Polyhedron


class QuadraticProgram(Lagrangian):
    """An agent's quadratic or linear program, with the cost `x'Px / 2 + q'x + constant`.

    The solution is `x[shared]`, then the multipliers of the coupled constraints. Private entries are in the result's
    `decisions`.

    Args:
        P: A symmetric positive semidefinite matrix, its diagonal, one number, or None for a linear program.
        q: The linear cost.
        constant: Added to the objective.
        lower: The lower bounds of x: a vector, one number or None.
        upper: Its upper bounds.
        A: The matrix of the agent's own constraints `A x <= b`.
        b: Their limits.
        A_eq: The matrix of its own constraints `A_eq x = b_eq`.
        b_eq: Their right sides.
        shared: The indices of the entries on which the agents agree. The others stay private.
        inequalities: This agent's terms of coupled inequalities, as in `Coupled`.
        equalities: Its terms of coupled equalities.

    Examples:
        >>> import proxmesh as pm
        >>> def plant(cost):
        ...     return pm.QuadraticProgram(None, [cost], lower=0, upper=4, equalities=([[1]], 3))
        >>> round(pm.solve([plant(10), plant(20)]).objective, 2)  # they supply 4 and 2
        80.0
    """

    def __init__(
        self,
        P: Any,
        q: Any,
        constant: float = 0.0,
        lower: Any = None,
        upper: Any = None,
        A: Any = None,
        b: Any = None,
        A_eq: Any = None,
        b_eq: Any = None,
        shared: Any = (),
        inequalities: Any = None,
        equalities: Any = None,
    ) -> None:
        local = Quadratic(P, q, constant) + Box(lower, upper) + Polyhedron(A, b, A_eq, b_eq)
        chosen = indices(() if shared is None else shared, "QuadraticProgram: shared", local.size)
        super().__init__(local, chosen, inequalities, equalities)

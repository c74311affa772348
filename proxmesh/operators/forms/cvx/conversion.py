"""`from_cvxpy`: one agent's own CVXPY problem."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from proxmesh.errors import InputError
from proxmesh.operators.arrays import SMALL
from proxmesh.operators.base import Operator
from proxmesh.operators.forms.cvx.leaves import Target, by_target
from proxmesh.operators.forms.cvx.operator import CvxpyOperator, LocalModel
from proxmesh.operators.forms.cvx.standard import UNIT, Kind
from proxmesh.operators.forms.links import Links
from proxmesh.operators.solvers.qp.libraries import library


def from_cvxpy(problem: Any, shared: Any = None, coupling: Any = None) -> Operator:
    """Make an agent of a CVXPY problem that holds only this agent's cost and constraints.

    Give `shared` and `coupling` as dictionaries, which match the agents by name. Lists match them by position, and
    the solution then has the shared entries row by row, the inequalities' multipliers, and the equalities'.

    Args:
        problem: The agent's convex `cvxpy.Problem`.
        shared: Variables or affine expressions on which the agents agree. All other variables stay private.
        coupling: This agent's terms of constraints on sums over the agents. Both sides are summed, so
            `load <= 3` at two agents limits their total to 6.

    Returns:
        The agent's operator. A solve sets `.value` and `.dual_value` in `problem`.

    Raises:
        InputError: If the problem is not convex by CVXPY's rules, or a parameter has no value.

    Examples:
        >>> import cvxpy as cp, proxmesh as pm
        >>> def house(load, wish):
        ...     problem = cp.Problem(cp.Minimize((load - wish) ** 2))
        ...     return pm.from_cvxpy(problem, coupling={"feeder": load <= 3})
        >>> north, south = cp.Variable(), cp.Variable()
        >>> result = pm.solve([house(north, 4), house(south, 6)])
        >>> print(north.value.round(3), south.value.round(3), result["feeder"].round(3))
        2.0 4.0 4.0
    """
    cp = library("cvxpy", "cvxpy")
    from proxmesh.operators.forms.cvx.canonical import is_equality, is_inequality
    from proxmesh.operators.forms.cvx.extraction import speaking_as

    if not isinstance(problem, cp.Problem):
        raise InputError(f"from_cvxpy needs a cvxpy.Problem, not {type(problem).__name__}")
    links = Links(shared, coupling, "from_cvxpy")
    shared, coupling = links.shared, links.coupling
    with speaking_as("from_cvxpy"):
        for given in shared:
            if not isinstance(given, cp.Expression) or not given.is_affine() or not given.variables():
                raise InputError(f"shared must hold variables or affine expressions, not {given!s:.60}")
        for given in coupling:
            if isinstance(given, bool | np.bool_) or (isinstance(given, np.ndarray) and given.dtype == bool):
                raise InputError(
                    f"a coupling is {given!s:.60}, since Python has compared its numbers already; for a term that is "
                    "only a constant, write cp.Constant(load) <= 0"
                )
            if not is_equality(given) and not is_inequality(given):
                raise InputError(f"coupling takes constraints made with <=, >= or ==, not {given!s:.60}")
        compile_again = partial(_compiled, problem, shared, coupling)
        model, fixed = compile_again()
        operator = CvxpyOperator(model, partial(_model, compile_again) if fixed else None)
        operator.aligned(None, ())
    shapes = [given.shape for given in (*shared, *coupling)]
    links.label(operator, list(links.parts(shapes, list(map(is_equality, coupling)), _names(shared, "x")).values()))
    return operator


def _names(expressions: list[Any], stem: str) -> list[str]:
    from proxmesh.operators.forms.cvx.extraction import is_unnamed

    return [
        (stem if len(expressions) == 1 else f"{stem}{at}")
        if not hasattr(expression, "attributes") or is_unnamed(expression)
        else expression.name()
        for at, expression in enumerate(expressions)
    ]


def _model(compile_again: Any) -> LocalModel:
    return compile_again()[0]


def _compiled(problem: Any, shared: list[Any], coupling: list[Any]) -> tuple[LocalModel, bool]:
    """Also whether any parameter is built into the rows."""
    from proxmesh.operators.forms.cvx.canonical import Canonical
    from proxmesh.operators.forms.cvx.extraction import Compiled, constraint_name, refuse_unfit, takes_losses

    own = [(constraint_name(one, at), one) for at, one in enumerate(problem.constraints)]
    summed = [(f"coupling {at}", one) for at, one in enumerate(coupling)]
    variables = list({one.id: one for part in (problem, *coupling, *shared) for one in part.variables()}.values())
    refuse_unfit([("the cost", problem.objective), *own, *summed], variables)
    for lower in (sum(variable.size for variable in variables) <= SMALL, False):
        canonical = Canonical(lower)
        canonical.add_objective(problem.objective)
        for name, constraint in own:
            canonical.add_constraint(constraint, name)
        for name, constraint in summed:
            canonical.add_sum(constraint, name)
        for expression in shared:
            canonical.add_shared(expression, "shared")
        compiled = Compiled(canonical, variables, [variable.name() for variable in variables], Target)
        if takes_losses(compiled.form):
            break
    entries = compiled.form.entries
    slots, which = np.unique(np.append(entries.slot, UNIT), return_inverse=True)
    parameters, places = compiled.reader(slots)
    form = replace(compiled.form, entries=entries._replace(slot=places[which[:-1]]))
    used = np.zeros(form.width + 1, dtype=bool)
    used[
        entries.column[
            (entries.column >= 0) & ((entries.row < compiled.stated_rows) | (form.kinds[entries.row] == Kind.CONE))
        ]
    ] = True
    values = by_target(compiled.values._replace(factor=1.0 * used[compiled.values.origin]), compiled.targets)
    public = {id(given) for given in shared}
    private = [variable for variable in variables if id(variable) not in public and variable.size]
    outputs = dict(zip((variable.id for variable in variables if variable.size), values, strict=True))
    decisions = [
        (name, one.shape, outputs[one.id][1]) for name, one in zip(_names(private, "private"), private, strict=True)
    ]
    duals = by_target(compiled.duals, compiled.dual_targets)
    return LocalModel(form, parameters, values, duals, decisions, np.full(len(form.kinds), -1)), bool(canonical.fixed)

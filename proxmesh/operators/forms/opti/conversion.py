"""`from_casadi`: one agent's own nonlinear program."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from proxmesh.errors import InputError
from proxmesh.operators.forms.links import Links
from proxmesh.operators.forms.named import checked_names
from proxmesh.operators.solvers.qp.libraries import library

if TYPE_CHECKING:
    from proxmesh.operators.forms.opti.operator import OptiOperator


def from_casadi(
    opti: Any, shared: Any = None, coupling: Any = None, *, names: Mapping[str, Any] | None = None
) -> "OptiOperator":
    """Make an agent of a `casadi.Opti`, which need not be convex. A solve then finds a local minimum.

    Args:
        opti: The agent's cost and own constraints. The start is what `opti.set_initial` gave. `pm.Solver` and
            `pm.connect` read what `opti.set_value` gave at each solve.
        shared: Variables, or expressions of them, on which the agents agree. A dictionary matches them by name, and a
            list by position. All other variables stay private.
        coupling: Constraints such as `g <= 0` and `h == 0`, which hold for the sums of the agents' g and h.
        names: What to call variables and parameters in tables, plans, live inputs and messages.

    Returns:
        The agent. After a solve, `agent.value(expression)` evaluates any expression at its answer.

    Raises:
        InputError: For an integer variable, a parameter with no value, or a NaN at the first guess.

    Examples:
        >>> import casadi as ca, proxmesh as pm
        >>> def agent(tilt):
        ...     opti = ca.Opti()
        ...     x = opti.variable()
        ...     opti.minimize((x**2 - 1) ** 2 + tilt * x)
        ...     opti.set_initial(x, 2)
        ...     return pm.from_casadi(opti, shared={"x": x})
        >>> result = pm.solve([agent(0.5), agent(-0.5)])
        >>> result.local, round(float(result["x"]), 4)
        (True, 1.0)
    """
    ca = library("casadi", "casadi")
    from proxmesh.operators.forms.opti.operator import OptiOperator
    from proxmesh.operators.forms.opti.symbols import shape_of

    if not isinstance(opti, ca.Opti):
        raise InputError(f"from_casadi needs a casadi.Opti, not {type(opti).__name__}")
    links = Links(shared, coupling, "from_casadi")
    try:
        for given in links.shared:
            if not isinstance(given, ca.MX) or given.is_constant():
                raise InputError(f"shared must hold variables or expressions of them, not {given!s:.60}")
        summed = [_term(given) for given in links.coupling]
        terms, numbered = [*links.shared, *(term for term, _ in summed)], [f"x{at}" for at in range(len(links.shared))]
        parts = links.parts([shape_of(term) for term in terms], [equal for _, equal in summed], numbered)
        operator = OptiOperator(opti, [(part, terms[at]) for at, part in parts.items()], _checked(names or {}))
    except InputError as error:
        raise InputError(f"from_casadi: {error}") from None
    links.label(operator, list(parts.values()))
    return operator


def _term(constraint: Any) -> tuple[Any, bool]:
    """What the agents add up, and whether that sum must equal zero."""
    ca = library("casadi", "casadi")
    kinds = ca.OP_LE, ca.OP_LT, ca.OP_EQ
    if not isinstance(constraint, ca.MX) or constraint.op() not in kinds:
        raise InputError(
            f"coupling takes constraints made with <=, >= or ==, not {constraint!s:.60}. CasADi works out at once a "
            "comparison that no variable affects, so make a constant term an opti.parameter"
        )
    left, right = constraint.dep(0), constraint.dep(1)
    if left.op() in kinds or right.op() in kinds:
        raise InputError(f"the coupling {constraint!s:.60} has two limits; give each a coupling of its own")
    equal = constraint.op() == ca.OP_EQ
    # CasADi turns `h == 0` into `0 == h`, and the sign of h matters in a sum.
    return right - left if equal and left.is_constant() else left - right, equal


def _checked(names: Any) -> Mapping[str, Any]:
    ca = library("casadi", "casadi")
    if not isinstance(names, Mapping):
        raise InputError(f'names must be a dictionary such as {{"push": push}}, not {type(names).__name__}')
    for name in checked_names(names, "names"):
        if not isinstance(names[name], ca.MX) or not names[name].is_symbolic():
            raise InputError(f"names[{name!r}] must be a whole variable or parameter, not {names[name]!s:.60}")
    return names

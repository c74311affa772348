"""Solve one convex problem across machines that keep their data to themselves.

Make one agent for each machine, with `split`, `from_cvxpy` or terms such as `LeastSquares`. `solve` runs them in this
process, `Solver` does so again and again, and `connect` runs one of them on a network.

The names listed here are the public interface; every submodule is internal. They load on first use, so that a node
imports only what its own model needs.
"""

from importlib import import_module

TYPE_CHECKING = False  # `typing` takes milliseconds to load, in which the command could not yet take a Ctrl-C.
if TYPE_CHECKING:
    from typing import Any

__version__ = "0.2.0"

_MODULES = {
    "errors": ["InputError"],
    "api": ["solve", "Solver"],
    "records.result": ["Result"],
    "node.embedded": ["run_node", "connect"],
    "operators.base": ["Operator"],
    "operators.display": ["Chart", "Quantity"],
    "operators.terms.losses": ["LeastSquares", "Quadratic", "Logistic", "Huber", "Hinge", "Smooth"],
    "operators.terms.norms": ["L1", "L2", "SquaredL2", "GroupNorm"],
    "operators.terms.sets": ["Box", "Ball", "Simplex", "Polyhedron"],
    "operators.forms.coupled": ["Coupled", "Private", "Nonlinear"],
    "operators.forms.program": ["QuadraticProgram"],
    "operators.terms.maps": ["MonotoneMap", "Affine"],
    "operators.forms.resolvent": ["Resolvent"],
    "operators.forms.named": ["Named"],
    "operators.forms.cvx.conversion": ["from_cvxpy"],
    "operators.forms.opti.conversion": ["from_casadi"],
    "splitting.central": ["split"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> "Any":
    if name not in _HOMES:
        raise AttributeError(f"module 'proxmesh' has no attribute {name!r}")
    return getattr(import_module(f"proxmesh.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

"""Monotone maps that need not be gradients (Example 2.4). Add a set to get a variational inequality."""

from collections.abc import Callable
from typing import Any

import numpy as np

from proxmesh.errors import InputError
from proxmesh.operators import arrays
from proxmesh.operators.arrays import SMALL, Matrix, dense, equilibrate
from proxmesh.operators.penalty import Array
from proxmesh.operators.terms.losses import Quadratic, UserDefined


def _modulus(jacobian: Matrix) -> Array:
    """The symmetric part plus the size of the skew part, since a rotation has a scale but no curvature."""
    if jacobian.ndim == 1:
        return jacobian
    if jacobian.shape[0] > SMALL:
        skew = (jacobian - jacobian.T) / 2
        return jacobian.diagonal() + np.sqrt((skew * skew) @ np.ones(skew.shape[0]))
    whole = np.nan_to_num(dense(jacobian), posinf=0.0, neginf=0.0)
    scale = np.outer(*[equilibrate(whole)] * 2)
    _, values, vectors = np.linalg.svd((whole - whole.T) / 2 * scale)
    return (whole + whole.T) / 2 + (vectors.T * values) @ vectors / scale


class Affine(Quadratic):
    """The monotone map `M x + q`, for an equilibrium that minimises no cost.

    The solution is where the agents' maps add up to zero. Adding a set, such as a `Box`, gives a variational
    inequality. The result has no objective.

    Args:
        M: A square matrix. It need not be symmetric, but `M + M'` must be positive semidefinite.
        q: The map's value at zero.

    Examples:
        >>> import proxmesh as pm
        >>> supply, demand = pm.Affine([[2, 1], [-1, 2]]), pm.Affine(0, [-4, -3])
        >>> pm.solve([supply, demand]).solution.round(3)
        array([1., 2.])
    """

    potential = False

    def __init__(self, M: Any, q: Any = None) -> None:
        super().__init__(M, q)

    def _checked(self, given: Matrix) -> Matrix:
        rounding = 1e-12 * (abs(given) @ np.ones(given.shape[0]) if given.ndim == 2 else np.zeros(len(given)))
        if not arrays.is_semidefinite(arrays.total([(given + given.T) / 2, rounding])):
            raise InputError("Affine: M + M' is not positive semidefinite, so the map is not monotone")
        return given

    def stiffness(self, x: Array, room: Array) -> Array:
        return _modulus(self._matrix)


class MonotoneMap(UserDefined):
    """A continuous monotone map that you give as a Python function. It is used like `Affine`.

    Monotonicity is not checked.

    Args:
        function: Returns the map's value at a vector x.
        size: The length of x.
        jacobian: Returns its derivative at x. Without it, finite differences stand in, with no loss of accuracy.

    Examples:
        >>> import proxmesh as pm
        >>> supply = pm.MonotoneMap(lambda price: price**3 + price, size=1)
        >>> pm.solve([supply, pm.Affine(0, [-10])]).solution.round(3)
        array([2.])
    """

    potential = False
    words = "function", "jacobian"

    def __init__(
        self, function: Callable[[Array], Any], size: int, jacobian: Callable[[Array], Any] | None = None
    ) -> None:
        super().__init__(function, size, jacobian)

    def stiffness(self, x: Array, room: Array) -> Array | None:
        return _modulus(self.hessian(x, room)) if len(x) <= SMALL or self._derivative else None

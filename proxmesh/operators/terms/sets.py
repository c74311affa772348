"""Indicators of convex sets. Added to a map, each gives its normal cone (Example 2.4)."""

from typing import Any

import numpy as np

from proxmesh.errors import InputError
from proxmesh.operators import arrays
from proxmesh.operators.solvers.parts import Parts, Rows
from proxmesh.operators.solvers.simple import uncrossed
from proxmesh.operators.terms.term import Term


class Box(Term):
    """The constraint `lower <= x <= upper`.

    Args:
        lower: A vector, one number for all coordinates, or None for no limit.
        upper: Likewise.

    Examples:
        >>> import proxmesh as pm
        >>> near = pm.Quadratic(1, [-3, -1])  # least at [3, 1]
        >>> pm.solve([near + pm.Box(0, 2)]).solution.round(3) + 0
        array([2., 1.])
    """

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        low = arrays.vector(-np.inf if lower is None else lower, "Box: lower", infinite=True)
        high = arrays.vector(np.inf if upper is None else upper, "Box: upper", len(low) if low.ndim else None, True)
        high = uncrossed(low, high)
        self._lower, self._upper = np.broadcast_arrays(low, high)
        self.size = len(high) if high.ndim else None
        empty = np.atleast_1d((low > high) | (low == np.inf) | (high == -np.inf))
        if empty.any():
            at = int(np.argmax(empty))
            raise InputError(
                f"Box is empty: coordinate {at} has lower {self._lower.flat[at]:g} and upper {self._upper.flat[at]:g}"
            )

    def contribute(self, parts: Parts, scale: float) -> None:
        parts.simple.restrict(self._lower, self._upper)


class Ball(Term):
    """The constraint `|x - center| <= radius`, in the Euclidean norm.

    Args:
        center: A vector, or one number for all coordinates.
        radius: A number that is not negative.

    Examples:
        >>> import proxmesh as pm
        >>> near = pm.Quadratic(1, [-6, -8])  # least at [6, 8]
        >>> pm.solve([near + pm.Ball(0, 5)]).solution.round(3) + 0
        array([3., 4.])
    """

    def __init__(self, center: Any, radius: float) -> None:
        self._center = arrays.vector(center, "Ball: center")
        self._radius = arrays.number(radius, "Ball: radius", least=0)
        self.size = len(self._center) if self._center.ndim else None

    def contribute(self, parts: Parts, scale: float) -> None:
        if self._radius:
            parts.simple.balls.append((np.full(parts.size, self._center), self._radius))
        else:
            parts.simple.restrict(self._center, self._center)


class Simplex(Term):
    """The constraints `x >= 0` and `sum(x) = total`.

    Args:
        total: What the coordinates add up to.

    Examples:
        >>> import proxmesh as pm
        >>> near = pm.Quadratic(1, [-2, -3])  # least at [2, 3]
        >>> pm.solve([near + pm.Simplex(3)]).solution.round(3) + 0
        array([1., 2.])
    """

    def __init__(self, total: float = 1.0) -> None:
        self._total = arrays.number(total, "Simplex: total", least=0)

    def contribute(self, parts: Parts, scale: float) -> None:
        parts.simple.restrict(np.zeros(()), np.array(np.inf if self._total else 0.0))
        if self._total:
            parts.simple.totals.append(self._total)


class Polyhedron(Term):
    """The constraints `A x <= b` and `A_eq x = b_eq`. Either pair may be left out.

    It needs the `qp` extra.

    Args:
        A: The inequalities' matrix, dense or SciPy sparse.
        b: Their limits. An infinite one is no limit.
        A_eq: The equalities' matrix.
        b_eq: Their right sides.

    Examples:
        >>> import proxmesh as pm
        >>> near = pm.Quadratic(1, [-4, -6])  # least at [4, 6]
        >>> pm.solve([near + pm.Polyhedron([[1, 1]], [6])]).solution.round(3) + 0
        array([2., 4.])
    """

    def __init__(self, A: Any = None, b: Any = None, A_eq: Any = None, b_eq: Any = None) -> None:
        self._rows = []
        for given, offset, suffix, least in ((A, b, "", 0.0), (A_eq, b_eq, "_eq", -np.inf)):
            if (given is None) != (offset is None):
                raise InputError(f"Polyhedron: give A{suffix} and b{suffix} together")
            if given is None:
                continue
            rows = arrays.matrix(given, f"A{suffix}", row=True)
            limits = arrays.vector(offset, f"b{suffix} (one for each row of A{suffix})", rows.shape[0], not suffix)
            if (limits == -np.inf).any():
                raise InputError(f"b is -inf at index {np.argmin(limits)}, which no x satisfies")
            if self.size not in (None, rows.shape[1]):
                raise InputError(f"A has {self.size} columns, but A_eq has {rows.shape[1]}")
            self.size = rows.shape[1]
            if (limited := np.isfinite(limits)).any():
                self._rows.append(Rows.alike(rows[limited], limits[limited], least, np.inf))

    def contribute(self, parts: Parts, scale: float) -> None:
        parts.rows += self._rows

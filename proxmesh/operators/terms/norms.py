"""Norms (Example 2.1). With one number as weight they fit any length."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from proxmesh.errors import InputError
from proxmesh.operators import arrays
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.parts import Parts
from proxmesh.operators.terms.term import Differentiable, Term


def _weights(given: Any, owner: str, size: int | None = None) -> Array:
    weights = arrays.vector(given, f"{owner}: weight", size)
    if (weights < 0).any():
        raise InputError(
            f"{owner}: weight must not be negative, but {weights.min():g} is; the term would not be convex"
        )
    return weights


class L1(Term):
    """The cost `sum(weight * |x|)`, which favours solutions with zeros.

    Args:
        weight: One number for all coordinates, or one for each. None may be negative.

    Examples:
        >>> import proxmesh as pm
        >>> near = pm.Quadratic(1, [-3, -0.5])  # least at [3, 0.5]
        >>> pm.solve([near + pm.L1(1)]).solution.round(3) + 0
        array([2., 0.])
    """

    def __init__(self, weight: Any = 1.0) -> None:
        self._weight = _weights(weight, "L1")
        self.size = len(self._weight) if self._weight.ndim else None

    def value(self, x: Array) -> float:
        return float((self._weight * np.abs(x)).sum())

    def contribute(self, parts: Parts, scale: float) -> None:
        parts.simple.l1 += scale * self._weight


class SquaredL2(Differentiable):
    """The cost `sum(weight * x^2) / 2`, as in ridge regression.

    Args:
        weight: One number for all coordinates, or one for each. None may be negative.

    Examples:
        >>> import proxmesh as pm
        >>> near = pm.Quadratic(1, [-4, -2])  # least at [4, 2]
        >>> pm.solve([near + pm.SquaredL2(1)]).solution.round(3) + 0
        array([2., 1.])
    """

    affine = separable = True

    def __init__(self, weight: Any = 1.0) -> None:
        self._weight = _weights(weight, "SquaredL2")
        self.size = len(self._weight) if self._weight.ndim else None

    def value(self, x: Array) -> float:
        return float(x @ self.gradient(x)) / 2

    def gradient(self, x: Array) -> Array:
        return self._weight * x

    def hessian(self, x: Array, room: Array) -> Array:
        return np.full(len(x), self._weight)


class L2(Term):
    """The cost `weight * |x|`, with the Euclidean norm, not squared.

    Args:
        weight: A number that is not negative.

    Examples:
        >>> import proxmesh as pm
        >>> near = pm.Quadratic(1, [-6, -8])  # least at [6, 8]
        >>> pm.solve([near + pm.L2(5)]).solution.round(3) + 0
        array([3., 4.])
    """

    def __init__(self, weight: float = 1.0) -> None:
        self._weight = arrays.number(weight, "L2: weight", least=0)

    def value(self, x: Array) -> float:
        return self._weight * float(np.linalg.norm(x))

    def contribute(self, parts: Parts, scale: float) -> None:
        if self._weight:
            parts.simple.groups.append((np.zeros(parts.size, dtype=np.intp), np.array([scale * self._weight])))


class GroupNorm(Term):
    """The sum of `weight * |x[group]|` over groups of coordinates, which favours whole groups of zeros.

    Args:
        weight: One number for all groups, or one for each.
        groups: Lists of indices that do not overlap. A coordinate in no group costs nothing.

    Examples:
        >>> import proxmesh as pm
        >>> near = pm.Quadratic(1, [-6, -8, -1])  # least at [6, 8, 1]
        >>> pm.solve([near + pm.GroupNorm(5, [[0, 1], [2]])]).solution.round(3) + 0
        array([3., 4., 0.])
    """

    def __init__(self, weight: Any, groups: Iterable[Iterable[int]]) -> None:
        try:
            members = [arrays.indices(list(group), "GroupNorm: a group") for group in groups]
        except TypeError:
            raise InputError("GroupNorm: groups must be lists of indices, such as [[0, 1], [2, 3]]") from None
        self._members = np.concatenate([np.zeros(0, dtype=np.intp), *members])
        arrays.indices(self._members, "GroupNorm: groups cannot overlap (from_cvxpy can do that), and their union")
        self._group = np.repeat(np.arange(len(members)), [len(group) for group in members])
        self._weights = _weights(weight, "GroupNorm", len(members))
        self.least_size = int(self._members.max(initial=0)) + 1

    def value(self, x: Array) -> float:
        return float(self._weights @ np.sqrt(np.bincount(self._group, x[self._members] ** 2, len(self._weights))))

    def contribute(self, parts: Parts, scale: float) -> None:
        if parts.size < self.least_size:
            raise InputError(f"GroupNorm: index {self.least_size - 1} is beyond the {parts.size} coordinates")
        group = np.full(parts.size, len(self._weights))
        group[self._members] = self._group
        parts.simple.groups.append((group, np.append(scale * self._weights, 0.0)))

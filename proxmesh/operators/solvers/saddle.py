"""The optimality conditions of a small quadratic program's step, as one matrix, and its inverse on an active set."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from proxmesh.operators.arrays import ROUNDING, Indices, Mask
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.conditions import Conditions

SINGULAR = 1e12
"""An equilibrated matrix whose inverse has a larger entry is regularised."""
REGULARISATION = 1e-9
LEAST_PIVOT = 1e-6
MOST_UPDATES = 30
"""Rounding builds up in an inverse that is updated, so it is made anew after this many."""
UPDATE_COST = 40_000
"""The fixed cost of an update, where an inversion costs the cube of its size."""


class Inverse(ABC):
    """Of a `Saddle`'s free rows and columns, with zeros elsewhere."""

    free: Mask
    regularised: bool
    updates = 0

    @abstractmethod
    def dot(self, force: Array) -> Array: ...

    @abstractmethod
    def linked(self, sizes: Array) -> Array:
        """For each unknown, the sum over those whose forces move it."""

    @property
    @abstractmethod
    def gain_matrix(self) -> Array:
        """How u moves with the point."""

    @abstractmethod
    def gain(self, move: Array) -> Array:
        """The product with that."""


class Saddle(ABC):
    """The force S (point - z) - K u - c on u = (x, y), where K = [[H, A'], [-A, 0]] and z is u[places].

    It is a linear function of v = (u, point, 1).
    """

    conditions: Conditions
    weight: Array
    scale: Array

    @property
    @abstractmethod
    def square(self) -> Array:
        """K with S added."""

    @abstractmethod
    def reread_constant(self) -> None: ...

    @abstractmethod
    def force(self, v: Array) -> Array: ...

    @abstractmethod
    def force_and_size(self, v: Array) -> tuple[Array, Array]:
        """The size is the sum of the absolute values of the force's terms, which sets its rounding error."""

    @abstractmethod
    def listed(self) -> tuple[Array, Indices, Indices]:
        """The force's entries row by row, their columns, and where each row starts. No row is empty."""

    @abstractmethod
    def inverse(self, free: Mask, near: Inverse | None = None) -> Inverse:
        """`near` is one for a similar active set."""

    def noise(self, u: Array, size: Array, inverse: Inverse) -> Array:
        """The force that the rounding errors of a solved u can leave, even where its own terms are all zero."""
        scaled, split = np.abs(u / self.scale), self.conditions.variables
        most = np.full(len(u), scaled.max())
        most[:split] = scaled[:split].max()
        if inverse.regularised:  # A flat x has no scale that compares it with a multiplier.
            most[split:] = scaled[split:].max(initial=0.0)
        v = np.zeros(len(u) + len(self.weight) + 1)
        v[: len(u)] = np.minimum(inverse.linked(size * self.scale), most) * self.scale
        v[:split] = np.minimum(v[:split], np.abs(u[:split]).max())
        return 4 * ROUNDING * self.force_and_size(v)[1]

    def undetermined(self, u: Array, inverse: Inverse) -> Array:
        """The part of u that the free rows do not see."""
        free = u * inverse.free
        return free - inverse.dot(self.square.dot(free))


class _Explicit(Inverse):
    def __init__(self, saddle: Saddle, matrix: Array, free: Mask, regularised: bool, updates: int = 0) -> None:
        self._places, self._weight = saddle.conditions.places, saddle.weight
        self.matrix, self.free, self.regularised, self.updates = matrix, free, regularised, updates

    def dot(self, force: Array) -> Array:
        return self.matrix.dot(force)

    def linked(self, sizes: Array) -> Array:
        return (self.matrix != 0).dot(sizes)

    @cached_property
    def gain_matrix(self) -> Array:
        columns = self.matrix.take(self._places, 1)
        return columns * self._weight if self._weight.ndim == 1 else columns.dot(self._weight)

    def gain(self, move: Array) -> Array:
        return self.gain_matrix.dot(move)


class DenseSaddle(Saddle):
    def __init__(self, conditions: Conditions, weight: Array) -> None:
        self.conditions, self.weight, size, places = conditions, weight, conditions.size, conditions.places
        self._whole = whole = np.zeros((size, size + len(places) + 1))
        self._square = square = conditions.square.copy()
        if weight.ndim == 1:
            square[places, places] += weight
            whole[places, size + np.arange(len(places))] = weight
        else:
            square[np.ix_(places, places)] += weight
            whole[places, size:-1] = weight
        whole[:, :size] = -square
        self._sizes = np.abs(whole)
        self.scale = natural_scale(square.diagonal(), (square * square).dot, conditions.variables)
        self.reread_constant()

    @property
    def square(self) -> Array:
        return self._square

    def reread_constant(self) -> None:
        self._whole[:, -1], self._sizes[:, -1] = -self.conditions.constant, np.abs(self.conditions.constant)

    def force(self, v: Array) -> Array:
        return self._whole.dot(v)

    def force_and_size(self, v: Array) -> tuple[Array, Array]:
        return self._whole.dot(v), self._sizes.dot(np.abs(v))

    def listed(self) -> tuple[Array, Indices, Indices]:
        used = self._whole != 0
        used[:, -1] = True
        rows, columns = used.nonzero()
        return self._whole[used], columns, rows.searchsorted(np.arange(len(used)))

    def inverse(self, free: Mask, near: Inverse | None = None) -> Inverse:
        """From scratch, or by updating the inverse `near` where that is cheaper and safe."""
        moving = free.nonzero()[0]
        if isinstance(near, _Explicit) and not near.regularised:
            changed = (free != near.free).nonzero()[0]
            cheaper = len(moving) ** 3 > len(changed) * (8 * len(free) ** 2 + UPDATE_COST)
            if cheaper and near.updates + len(changed) <= MOST_UPDATES:
                matrix = self._updated(near.matrix, changed[free[changed]], changed[~free[changed]])
                if matrix is not None:
                    return _Explicit(self, matrix, free, False, near.updates + len(changed))
        scale = self.scale[moving]
        scale = scale * scale[:, None]
        block = self.square.take(moving, 0).take(moving, 1) * scale
        found = _inverse(block)
        regularised = not np.abs(found).max(initial=0.0) < SINGULAR
        if regularised:
            entries = block.diagonal()
            found = _inverse(block + np.diag(np.where(entries > 0, 16 * ROUNDING * entries, REGULARISATION)))
        matrix = np.zeros(self.square.shape)
        matrix[moving[:, None], moving] = found * scale
        return _Explicit(self, matrix, free, regularised)

    def _updated(self, matrix: Array, freed: Indices, fixed: Indices) -> Array | None:
        """Borders the inverse with the `freed` coordinates, then eliminates the `fixed`. None at a small pivot."""
        if len(freed):
            columns, rows = matrix.dot(self.square[:, freed]), self.square[freed].dot(matrix)
            pivot = self.square[freed[:, None], freed] - self.square[freed].dot(columns)
            columns[freed, np.arange(len(freed))] = rows[np.arange(len(freed)), freed] = -1.0
            if (pivot := _safe_inverse(pivot, self.scale[freed])) is None:
                return None
            change = columns.dot(pivot).dot(rows)
            matrix = np.add(matrix, change, out=change)
        if len(fixed):
            if (pivot := _safe_inverse(matrix[fixed[:, None], fixed], 1 / self.scale[fixed])) is None:
                return None
            change = matrix[:, fixed].dot(pivot).dot(matrix[fixed])
            matrix = np.subtract(matrix, change, out=change)
            matrix[fixed], matrix[:, fixed] = 0.0, 0.0
        return matrix


def _inverse(square: Array) -> Array:
    try:
        return np.asarray(np.linalg.inv(square), dtype=float)
    except np.linalg.LinAlgError:
        return np.full(square.shape, np.nan)


def _safe_inverse(pivot: Array, scale: Array) -> Array | None:
    if len(pivot) == 1:
        return 1 / pivot if LEAST_PIVOT < abs(pivot.item()) * scale.item() ** 2 < 1 / LEAST_PIVOT else None
    scale = scale * scale[:, None]
    pivot = pivot * scale
    found = _inverse(pivot)
    return found * scale if max(np.abs(found).max(), np.abs(pivot).max()) < 1 / LEAST_PIVOT else None


def natural_scale(entries: Array, squares: Callable[[Array], Array], variables: int) -> Array:
    """Units in which a matrix has entries near 1. They spread from the curved variables along the rows.

    `entries` is its diagonal, and `squares` the product with its squared entries.
    """
    weights = entries.copy()
    weights[variables:] = 0.0
    while np.count_nonzero(unknown := weights == 0):  # A weight that has overflowed to NaN counts, so that this ends.
        felt = squares(~unknown / (weights + unknown)) * unknown
        if np.count_nonzero(felt):
            weights += felt + entries * (felt > 0)
        elif entries[unknown].any():
            weights += entries * unknown
        else:
            # What no curvature reaches gets its units from one of its variables, a connected part at a time.
            linked = unknown & (squares(np.ones(len(weights))) > 0)
            weights[linked.argmax() if linked.any() else unknown] = 1.0
    return 1 / np.sqrt(weights)

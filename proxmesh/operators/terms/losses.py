"""Losses on data, quadratic costs and a user's smooth function (Example 2.1)."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from proxmesh.errors import InputError
from proxmesh.operators import arrays
from proxmesh.operators.arrays import SMALL, Matrix, dense, is_sparse, scaled, times
from proxmesh.operators.callbacks import call, differences, require_callable
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.parts import Cone, ConicForm, Parts, Rows
from proxmesh.operators.terms.term import Differentiable, Term

LEAST_BEND = 0.004
"""The share of its largest second derivative that a loss is said to have where it is straight."""
SOFTPLUS = (
    [Cone("exponential", 3)] * 2,
    np.array([[0, 1, -1, 0], [1, 0, 0, 0], [0, 0, 0, 1], [0, 0, -1, 0], [1, 0, 0, 0], [1, 0, 0, -1.0]]),
)
"""The cones and rows of a `ConicForm` for e >= log(1 + exp(t)): exp(t - e) <= u and exp(-e) <= 1 - u."""


def compact(rows: Matrix) -> Matrix:
    """Dense if small, since a sparse product has a high fixed cost."""
    return dense(rows) if rows.shape[0] * rows.shape[1] <= 100_000 and rows.shape[1] <= SMALL else rows


def _data(owner: str, given: Any, name: str, targets: Any) -> tuple[Matrix, Array]:
    rows = compact(arrays.matrix(given, f"{owner}: A"))
    return rows, arrays.vector(targets, f"{owner}: {name} (one for each row of A)", rows.shape[0])


def _labelled(owner: str, given: Any, labels: Any) -> Matrix:
    """The rows, each times its label."""
    rows, signs = _data(owner, given, "labels", labels)
    if (np.abs(signs) != 1).any():
        at = int(np.argmax(np.abs(signs) != 1))
        raise InputError(f"{owner}: labels must be -1 or 1, but label {at} is {signs[at]:g}; for 0 and 1 pass 2*y - 1")
    return scaled(rows, signs, np.ones(rows.shape[1]))


def _row_weights(owner: str, given: Any, rows: Matrix) -> Array:
    weights = arrays.vector(given, f"{owner}: weights (one for each row of A)", rows.shape[0])
    if (weights < 0).any():
        raise InputError(f"{owner}: weights cannot be negative, but weight {weights.argmin()} is {weights.min():g}")
    return weights


def gram(rows: Matrix, weights: Array, whole: bool = True) -> Matrix:
    """A' diag(weights) A, or only its diagonal."""
    if not whole:
        return weights @ (rows * rows) if is_sparse(rows) else np.einsum("i,ij,ij->j", weights, rows, rows)
    if is_sparse(rows):
        return arrays.compressed(rows.T @ scaled(rows, weights, np.ones(rows.shape[1])))
    return (rows.T * weights) @ rows


def typical_bends(slopes: Array, bends: Array, steepest: Array | float) -> Array:
    """For one like log(1 + exp(t)), which counts as curved where it is straight but not where it has levelled off."""
    return np.maximum(bends, np.minimum(LEAST_BEND * steepest, np.abs(slopes)))


class _Loss(Differentiable):
    """A sum over the rows of a function of a_j x, each times its weight."""

    steepest = 1.0
    """The largest second derivative of that function."""

    def __init__(self, rows: Matrix, weights: Any = 1.0) -> None:
        self._rows, self.size = rows, rows.shape[1]
        self._weights = _row_weights(type(self).__name__, weights, rows)

    @abstractmethod
    def _slopes(self, fitted: Array) -> Array: ...

    @abstractmethod
    def _bends(self, fitted: Array) -> Array: ...

    def gradient(self, x: Array) -> Array:
        return (self._weights * self._slopes(self._rows @ x)) @ self._rows

    def hessian(self, x: Array, room: Array) -> Matrix:
        return gram(self._rows, self._weights * self._bends(self._rows @ x))

    def hessian_diagonal(self, x: Array) -> Array:
        return gram(self._rows, self._weights * self._floored(x), whole=False)

    def stiffness(self, x: Array, room: Array) -> Matrix:
        return gram(self._rows, self._weights * self._floored(x), whole=len(x) <= SMALL)

    def _floored(self, x: Array) -> Array:
        return np.maximum(self._bends(self._rows @ x), LEAST_BEND * self.steepest)

    def magnitude(self, x: Array) -> Array:
        return self._magnitude

    @cached_property
    def _magnitude(self) -> Array:
        return np.abs(self._weights * self._slopes(np.zeros(self._rows.shape[0]))) @ abs(self._rows)

    def bound(self) -> Matrix:
        return gram(self._rows, self._weights * self.steepest)


class LeastSquares(_Loss):
    """The cost `|A x - b|^2 / 2`, for fitting a linear model.

    Args:
        A: The matrix, dense or SciPy sparse, with a row for each sample.
        b: The target of each row.
        weights: A factor for each row's loss. They may be 0, and are not normalised.

    Examples:
        >>> import proxmesh as pm
        >>> north = pm.LeastSquares([[1, 0], [1, 1]], [1, 3])
        >>> south = pm.LeastSquares([[1, 2]], [5])
        >>> pm.solve([north, south]).solution.round(3)
        array([1., 2.])
    """

    affine = True

    def __init__(self, A: Any, b: Any, *, weights: Any = None) -> None:
        self.factor, self._targets = _data("LeastSquares", A, "b", b)
        if weights is not None:  # In the rows, so that `factor` stays a factor of the Hessian.
            roots = np.sqrt(_row_weights("LeastSquares", weights, self.factor))
            self.factor = scaled(self.factor, roots, np.ones(self.factor.shape[1]))
            self._targets = roots * self._targets
        super().__init__(self.factor)

    def value(self, x: Array) -> float:
        errors = self._rows @ x - self._targets
        return float(errors @ errors) / 2

    def _slopes(self, fitted: Array) -> Array:
        return fitted - self._targets

    def _bends(self, fitted: Array) -> Array:
        return np.ones(len(fitted))

    def hessian(self, x: Array, room: Array) -> Matrix:
        return self._hessian

    @cached_property
    def _hessian(self) -> Matrix:
        return self.bound()


class _CurvedLoss(_Loss):
    @abstractmethod
    def conic_form(self) -> ConicForm:
        """The loss stated with cones, for a conic solver."""

    def entropy(self) -> Array | None:
        """None, since this loss is no sum of x log x."""
        return None

    def derivatives(self, x: Array) -> tuple[Array, Matrix]:
        """The gradient and the Hessian at x."""
        return self.gradient(x), self.hessian(x, x)

    def contribute(self, parts: Parts, scale: float) -> None:
        super().contribute(parts, scale)
        parts.curves.append((scale, self))


class Logistic(_CurvedLoss):
    """The cost of logistic regression: the sum of `log(1 + exp(-label a'x))` over the rows a of A.

    Args:
        A: The matrix, dense or SciPy sparse, with a row for each sample.
        labels: The class of each row, -1 or 1.
        weights: A factor for each row's loss. They may be 0, and are not normalised.

    Examples:
        >>> import proxmesh as pm
        >>> sites = [pm.Logistic([[1], [1]], [1, 1]), pm.Logistic([[1]], [-1])]
        >>> pm.solve(sites).solution.round(3)  # odds of 2 to 1
        array([0.693])
    """

    steepest = 0.25

    def __init__(self, A: Any, labels: Any, *, weights: Any = 1.0) -> None:
        super().__init__(_labelled("Logistic", A, labels), weights)

    def value(self, x: Array) -> float:
        return float(self._weights @ np.logaddexp(0, -(self._rows @ x)))

    def _slopes(self, fitted: Array) -> Array:
        return -1 / (1 + np.exp(np.minimum(fitted, 700)))

    def _bends(self, fitted: Array) -> Array:
        small = np.exp(np.maximum(-np.abs(fitted), -300.0))
        return small / (1 + small) ** 2

    def stiffness(self, x: Array, room: Array) -> Matrix:
        fitted = self._rows @ x
        bends = typical_bends(self._slopes(fitted), self._bends(fitted), self.steepest)
        return gram(self._rows, self._weights * bends, whole=len(x) <= SMALL)

    def conic_form(self) -> ConicForm:
        return ConicForm(-self._rows, np.zeros(len(self._weights)), self._weights, *SOFTPLUS)


class Huber(_CurvedLoss):
    """A least-squares cost that outliers sway less.

    Each error r in `A x - b` costs `r^2 / 2` up to `|r| = delta`, and `delta (|r| - delta / 2)` beyond.

    Args:
        A: The matrix, dense or SciPy sparse, with a row for each sample.
        b: The target of each row.
        delta: The size of error from which the cost is linear.
        weights: A factor for each row's loss. They may be 0, and are not normalised.

    Examples:
        >>> import proxmesh as pm
        >>> sensors = [pm.Huber([[1]], [reading]) for reading in (2, 2, 100)]
        >>> pm.solve(sensors).solution.round(3)
        array([2.5])
    """

    def __init__(self, A: Any, b: Any, delta: float = 1.0, *, weights: Any = 1.0) -> None:
        rows, self._targets = _data("Huber", A, "b", b)
        super().__init__(rows, weights)
        self._delta = arrays.number(delta, "Huber: delta")
        if self._delta <= 0:
            raise InputError(f"Huber: delta must be positive, not {delta}")

    def value(self, x: Array) -> float:
        fitted = self._rows @ x
        slopes = self._slopes(fitted)
        return float((self._weights * slopes) @ (fitted - self._targets - slopes / 2))

    def _slopes(self, fitted: Array) -> Array:
        return np.minimum(np.maximum(fitted - self._targets, -self._delta), self._delta)

    def _bends(self, fitted: Array) -> Array:
        return (np.abs(fitted - self._targets) <= self._delta).astype(float)

    def conic_form(self) -> ConicForm:
        """u^2 <= 2 w and delta |r - u| <= e - w, with helpers u and w."""
        rest, delta = [0, 0, 1, 0, -1], self._delta
        rows = [[0, 0, 0, 0, 2], [1, 0, 0, 0, 0], [0, 0, 0, 1, 0], rest, rest, [0, delta, 0, -delta, 0]]
        return ConicForm(self._rows, self._targets, self._weights, [Cone("power", 3, 0.5)] * 2, np.array(rows, float))

    def _floored(self, x: Array) -> Array:
        """The secant from a perfect fit, which does not vanish however large the errors are."""
        return self._delta / np.maximum(np.abs(self._rows @ x - self._targets), self._delta)


class Kinks(Term):
    """The sum over r = A x - b of max(least_j r_j, most_j r_j)."""

    def __init__(self, A: Matrix, b: Array, least: Array, most: Array) -> None:
        self._rows, self.size = Rows(A, b, least, most), A.shape[1]

    def value(self, x: Array) -> float:
        rows, offset, least, most = self._rows
        errors = rows @ x - offset
        return float(np.maximum(least * errors, most * errors).sum())

    def contribute(self, parts: Parts, scale: float) -> None:
        parts.rows.append(self._rows._replace(least=scale * self._rows.least, most=scale * self._rows.most))

    def stiffness(self, x: Array, room: Array) -> Matrix:
        """Each kink is smeared over the typical offset, which for a hinge is its margin."""
        rows, offset, least, most = self._rows
        if not (width := np.abs(offset).sum() / max(len(offset), 1)):
            return np.zeros(len(x))
        bends = LEAST_BEND + 1 / (1 + ((rows @ x - offset) / width) ** 2) ** 2
        return gram(rows, (most - least) / width * bends, whole=len(x) <= SMALL)


class Hinge(Kinks):
    """The cost of a support vector machine: the sum of `max(0, 1 - label a'x)` over the rows a of A.

    It needs the `qp` extra.

    Args:
        A: The matrix, dense or SciPy sparse, with a row for each sample.
        labels: The class of each row, -1 or 1.
        weights: A factor for each row's loss. They may be 0, and are not normalised.

    Examples:
        >>> import proxmesh as pm
        >>> sites = [pm.Hinge([[2]], [1]), pm.Hinge([[-4]], [-1]) + pm.SquaredL2(0.1)]
        >>> pm.solve(sites).solution.round(3)
        array([0.5])
    """

    def __init__(self, A: Any, labels: Any, *, weights: Any = 1.0) -> None:
        rows = _labelled("Hinge", A, labels)
        weights = _row_weights("Hinge", weights, rows)
        super().__init__(-rows, -np.ones(len(weights)), np.zeros(len(weights)), weights)


class Quadratic(Differentiable):
    """The cost `x'Px / 2 + q'x + constant`.

    Args:
        P: A symmetric positive semidefinite matrix, its diagonal, one number for the diagonal, or None for zero.
        q: The linear cost.
        constant: Added to the objective.

    Examples:
        >>> import proxmesh as pm
        >>> pm.solve([pm.Quadratic([2, 1]), pm.Quadratic(None, [-2, -3])]).solution.round(3)
        array([1., 3.])
    """

    affine = True

    def __init__(self, P: Any, q: Any = None, constant: float = 0.0) -> None:
        owner = type(self).__name__
        linear = arrays.vector(0.0 if q is None else q, f"{owner}: q")
        if P is None or (not is_sparse(P) and arrays.numbers(P, f"{owner}: P").ndim == 0):
            P = np.full(linear.size, 0.0 if P is None else P)
        self._matrix = self._checked(arrays.square(P, f"{owner}: {'P' if self.potential else 'M'}"))
        self.size = self._matrix.shape[0]
        self.separable = self._matrix.ndim == 1
        self.factor = self._matrix if is_sparse(self._matrix) else None
        self._linear = arrays.vector(linear, f"{owner}: q", self.size)
        self._constant = arrays.number(constant, f"{owner}: constant")

    def set_linear(self, q: Array, constant: float) -> None:
        """For an owner that then calls `update` on its `LocalProblem`."""
        self._linear, self._constant = q, constant

    def _checked(self, given: Matrix) -> Matrix:
        if given.ndim == 2 and abs(given - given.T).max() > 1e-6 * abs(given).max():
            raise InputError("P must be symmetric: give both triangles, or use Affine for a map that is no gradient")
        even = (given + given.T) / 2
        if not arrays.is_semidefinite(even):
            raise InputError("P is not positive semidefinite, so the cost is not convex")
        return np.maximum(even, 0) if even.ndim == 1 else even

    def value(self, x: Array) -> float:
        return float(x @ (times(self._matrix, x) / 2 + self._linear)) + self._constant

    def gradient(self, x: Array) -> Array:
        return times(self._matrix, x) + self._linear

    def hessian(self, x: Array, room: Array) -> Matrix:
        return self._matrix

    def magnitude(self, x: Array) -> Array:
        return np.abs(self._linear)


class UserDefined(Differentiable):
    """A user's gradient or map, and its derivative if they gave one. Messages call the two by their `words`."""

    words: tuple[str, str]

    def __init__(self, function: Callable[[Array], Any], size: int, derivative: Callable[[Array], Any] | None) -> None:
        owner = type(self).__name__
        require_callable(owner, self.words[1], **{self.words[0]: function, self.words[1]: derivative})
        self._function, self._derivative, self.size = function, derivative, arrays.count(size, f"{owner}: size")
        self._titles = [f"{owner}'s {word}" for word in self.words]

    def gradient(self, x: Array) -> Array:
        return call(self._function, self._titles[0], x.shape, x)

    def hessian(self, x: Array, room: Array) -> Matrix:
        if self._derivative is None:
            return differences(self.gradient, x, room, symmetric=self.potential)
        return call(self._derivative, self._titles[1], x.shape * 2, x)


class Smooth(UserDefined):
    """A convex, differentiable cost that you give as Python functions.

    Convexity is not checked. The functions are evaluated inside any `Box` that you add, so use one for their domain.

    Args:
        value: Returns the cost at a vector x.
        gradient: Returns its gradient at x.
        size: The length of x.
        hessian: Returns its Hessian at x. Without it, finite differences stand in, with no loss of accuracy.

    Examples:
        >>> import numpy as np, proxmesh as pm
        >>> growth = pm.Smooth(lambda x: np.exp(x).sum(), np.exp, size=1)
        >>> pm.solve([growth, pm.Quadratic(None, [-2])]).solution.round(3)  # exp(x) = 2
        array([0.693])
    """

    words = "gradient", "hessian"

    def __init__(
        self,
        value: Callable[[Array], Any],
        gradient: Callable[[Array], Any],
        size: int,
        hessian: Callable[[Array], Any] | None = None,
    ) -> None:
        super().__init__(gradient, size, hessian)
        require_callable("Smooth", value=value)
        self._value = value

    def value(self, x: Array) -> float:
        return float(call(self._value, "Smooth's value", (), x))

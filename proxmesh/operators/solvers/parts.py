"""A sum of terms, sorted by how each is solved. Inner solvers and baseline methods read operators in this form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np

from proxmesh.operators.arrays import Mask, Matrix, compressed, stacked, total
from proxmesh.operators.base import Duals
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.noise import cleaned
from proxmesh.operators.solvers.simple import Simple


class SingleValued(Protocol):
    """What the solvers need of a gradient or map. `Differentiable` says what each member means."""

    affine: bool
    potential: bool
    separable: bool
    everywhere: bool
    factor: Matrix

    def value(self, x: Array) -> float: ...

    def gradient(self, x: Array) -> Array: ...

    def hessian(self, x: Array, room: Array) -> Matrix: ...

    def hessian_diagonal(self, x: Array) -> Array: ...

    def magnitude(self, x: Array) -> Array | float: ...

    def bound(self) -> Matrix | None: ...


class ConicForm(NamedTuple):
    """The sum of weight_j e_j, where `rows` times (1, t_j, e_j, further helpers) lies in `cones`, for t = A x - b."""

    matrix: Matrix
    offset: Array
    weights: Array
    cones: list["Cone"]
    rows: Array


class Curves(SingleValued, Protocol):
    """A smooth term that is safe to evaluate anywhere, and that cones can state."""

    def derivatives(self, x: Array) -> tuple[Array, Matrix]:
        """The gradient and the Hessian."""

    def conic_form(self) -> ConicForm: ...

    def entropy(self) -> Array | None:
        """The weights w, if the term is the sum of w x log x."""


class Barrier(NamedTuple):
    """The arguments A x - b of a smooth term that is steep at zero, which must stay positive."""

    matrix: Matrix
    offset: Array
    pin: Callable[[Mask], None] | None
    """Tells the term which of them the constraints hold at zero. None if it is infinite there."""


class Rows(NamedTuple):
    """The function sum_j max {y (a_j x - b_j) : least_j <= y <= most_j}.

    Inequalities have [0, inf], equalities [-inf, inf], hinges [0, 1] and absolute values [-1, 1].
    """

    matrix: Matrix
    offset: Array
    least: Array
    most: Array

    @classmethod
    def alike(cls, matrix: Matrix, offset: Array, least: Any, most: Any) -> "Rows":
        return cls(matrix, offset, np.full(len(offset), least, dtype=float), np.full(len(offset), most, dtype=float))


class Cone(NamedTuple):
    """`kind` is "second-order", "exponential", "power" (with its `exponent`) or "semidefinite"."""

    kind: str
    rows: int
    exponent: float = 0.0


@dataclass(frozen=True)
class Cones:
    """offset - matrix x lies in the product of the cones, which take the rows in turn."""

    matrix: Matrix
    offset: Array
    cones: list[Cone]


class Parts:
    """T = the sum of `smooth` + the subdifferentials of `simple`, `rows` and `cones`."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.smooth: list[tuple[float, SingleValued]] = []
        self.simple = Simple(size)
        self.rows: list[Rows] = []
        self.cones: Cones | None = None
        self.curves: list[tuple[float, Curves]] = []
        """Those of `smooth` that are such."""
        self.barriers: list[Barrier] = []
        self._domain: tuple[Array | float, Array | float] = -np.inf, np.inf

    def confine(self, matrix: Matrix, offset: Array) -> None:
        """To a term's domain, A x - b >= 0. It is a box where it can be, which `set_bounds` then keeps."""
        rows, simple = compressed(matrix), self.simple
        if (np.diff(rows.indptr) == 1).all() and rows.data.all():
            lower, upper = (np.full(self.size, limit) for limit in self._domain)
            limits, rising = offset / rows.data, rows.data > 0
            np.maximum.at(lower, rows.indices[rising], limits[rising])
            np.minimum.at(upper, rows.indices[~rising], limits[~rising])
            if (np.maximum(lower, simple.lower) <= np.minimum(upper, simple.upper)).all():
                self._domain = lower, upper
                simple.restrict(lower, upper)
                return
        self.rows.append(Rows.alike(-matrix, -offset, 0.0, np.inf))

    def denoise(self, summed: list[tuple[Matrix, Array]]) -> list[tuple[Matrix, Array]]:
        """Takes rounding noise out of the own constraints, and returns these terms of coupled ones without theirs."""
        limits = [at for at, rows in enumerate(self.rows) if np.isinf(rows.most).all()]
        if not (terms := [*(self.rows[at][:2] for at in limits), *summed]):
            return []
        ends, given = np.cumsum([0, *(len(b) for _, b in terms)]), stacked([A for A, _ in terms])
        own = np.arange(ends[-1]) < ends[len(limits)]
        matrix, constants, _ = cleaned(given, np.concatenate([b for _, b in terms]), own, ~own, self._unit_costs)
        terms = [
            (A if matrix is given else matrix[start:end], constants[start:end])
            for (A, _), (start, end) in zip(terms, pairwise(ends), strict=True)
        ]
        for at, (A, b) in zip(limits, terms, strict=False):
            self.rows[at] = self.rows[at]._replace(matrix=A, offset=b)
        return terms[len(limits) :]

    def _unit_costs(self) -> Array:
        origin, found = np.zeros(self.size), np.zeros((2, self.size))
        for scale, term in self.smooth:
            if term.affine:
                found += scale * np.array([term.gradient(origin), term.hessian_diagonal(origin)])
        return np.array([found[0], np.sqrt(np.abs(found[1]))])

    def constraints_alone(self) -> "Parts":
        bare = Parts(self.size)
        bare.simple.restrict(self.simple.lower, self.simple.upper)
        bare.simple.balls, bare.simple.totals, bare.cones = self.simple.balls, self.simple.totals, self.cones
        bare.rows = [rows for rows in self.rows if np.isinf(rows.most).all()]
        return bare

    @cached_property
    def affine(self) -> bool:
        return all(term.affine for _, term in self.smooth)

    @property
    def piecewise_affine(self) -> bool:
        return self.affine and self.cones is None and not self.simple.curved

    @cached_property
    def potential(self) -> bool:
        """Whether the smooth part is the gradient of a function."""
        return all(term.potential for _, term in self.smooth)

    @cached_property
    def separable(self) -> bool:
        """Whether the smooth part is affine with a diagonal matrix."""
        return all(term.separable for _, term in self.smooth)

    @property
    def tangled(self) -> bool:
        """Whether a ball or group norm meets more than an l1 norm and a box, which takes a conic solver."""
        curved = self.simple.curved
        return curved > 1 or bool(curved and (self.rows or self.simple.totals))

    @property
    def direct(self) -> bool:
        """Whether `simple.prox` covers all the nonsmooth terms."""
        return not (self.rows or self.cones or self.tangled or len(self.simple.totals) > 1)

    @property
    def unconstrained(self) -> bool:
        return self.simple.absent and not self.rows and self.cones is None

    def gradient(self, x: Array) -> Array:
        result = np.zeros(self.size)
        for scale, term in self.smooth:
            result += scale * term.gradient(x)
        return result

    def hessian(self, x: Array) -> Matrix:
        room = self.simple.room(x) if not self.affine else x
        return total([scale * term.hessian(x, room) for scale, term in self.smooth] or [np.zeros(self.size)])

    def hessian_diagonal(self, x: Array) -> Array:
        return sum((scale * term.hessian_diagonal(x) for scale, term in self.smooth), np.zeros(self.size))

    def magnitude(self, x: Array) -> Array:
        """The size of what cancels in the gradient, which sets its rounding error."""
        return np.zeros(self.size) + sum(scale * term.magnitude(x) for scale, term in self.smooth)

    def duals(self, x: Array, own: Array, subgradient: Array) -> Duals:
        """From the multipliers of the rows and cones, and the subgradient of `simple` at x."""
        *rows, cones = self._blocks(own)
        return Duals(self.simple.bound_multipliers(x, subgradient), rows, cones)

    def reaction(self, own: Array) -> Array:
        """The subgradient of the rows and cones that has these multipliers."""
        *rows, cones = self._blocks(own)
        force = np.zeros(self.size) if self.cones is None else cones @ self.cones.matrix
        return sum((y @ block.matrix for block, y in zip(self.rows, rows, strict=True)), force)

    def _blocks(self, own: Array) -> list[Array]:
        ends = [0, *accumulate(len(block.offset) for block in self.rows), len(own)]
        return [own[start:end] for start, end in pairwise(ends)]

    def set_bounds(self, lower: Array, upper: Array) -> None:
        """Equal ones leave the old arrays in place, which tells the solvers that nothing has changed."""
        lower, upper = np.maximum(lower, self._domain[0]), np.minimum(upper, self._domain[1])
        if np.count_nonzero(lower != self.simple.lower) or np.count_nonzero(upper != self.simple.upper):
            self.simple.set_bounds(lower, upper)

    def set_offsets(self, offsets: Sequence[Array], cone_offset: Array | None) -> None:
        for at, offset in enumerate(offsets):
            self.rows[at] = self.rows[at]._replace(offset=offset)
        if self.cones is not None and cone_offset is not None:
            self.cones = replace(self.cones, offset=cone_offset)

    def inside(self, x: Array) -> Array:
        """A point of the box near x, and of the ball or simplex too if a user's function may need that."""
        simple = self.simple
        near = np.minimum(np.maximum(x, simple.lower), simple.upper)
        if (simple.balls or simple.totals) and self.direct and not self.affine:
            near = simple.prox(1e100 * near, np.full(self.size, 1e100))
        return near

    def interior(self) -> Array:
        """A point off the bounds, and positive where it may be."""
        lower, upper = self.simple.lower, self.simple.upper
        margin = np.minimum((upper - lower) / 2, 1.0)
        return self.inside(np.clip(1.0, lower + margin, upper - margin))

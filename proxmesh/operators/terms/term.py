"""Operators that add up with `+`: Examples 2.1 and 2.4."""

from abc import abstractmethod
from collections.abc import Sequence
from numbers import Real

import numpy as np

from proxmesh.errors import InputError
from proxmesh.operators.arrays import SMALL, Matrix, diagonal, number
from proxmesh.operators.base import Operator, Prox, Stack
from proxmesh.operators.penalty import Accuracy, Array, Penalty, Shape
from proxmesh.operators.solvers.curvature import secant_curvature
from proxmesh.operators.solvers.local import LocalProblem
from proxmesh.operators.solvers.parts import Parts
from proxmesh.operators.solvers.stacks import lone_stack, stack_parts


class Term(Operator):
    """A convex function, a set or a monotone map whose structure the inner solvers can see."""

    shape = Shape.FULL
    potential = True
    """Whether the operator is the subdifferential of `value`."""
    least_size = 1
    """The shortest z that a term without a `size` fits."""
    _parts: Parts | None = None
    _local: LocalProblem | None = None
    __array_ufunc__ = None  # so that a NumPy number times a term is a term

    @abstractmethod
    def contribute(self, parts: Parts, scale: float) -> None:
        """Enter `scale` times this term."""

    def value(self, x: Array) -> float:
        """The cost at x. Sets cost nothing."""
        return 0.0

    def stiffness(self, x: Array, room: Array) -> Matrix | None:
        """This term's share of `curvature`."""
        return None

    def summands(self) -> list[tuple[float, "Term"]]:
        """The terms that this one is the sum of, each with its factor."""
        return [(1.0, self)]

    def parts(self, size: int) -> Parts:
        """This term, sorted into the parts that the inner solvers take, for a z of this size."""
        parts = Parts(size)
        self.contribute(parts, 1.0)
        if parts.tangled and not self.potential:
            listed = " + ".join(type(term).__name__ for _, term in self.summands())
            raise InputError(
                f"{listed} has no sound solver: with a map, L2, GroupNorm and Ball cannot join each other or a "
                "Simplex, Polyhedron or Hinge; give one of the terms to another agent"
            )
        return parts

    def _sorted(self, size: int) -> Parts:
        """`parts`, kept. An agent in a stack needs no more, and a solver of its own would double its set-up."""
        if self._parts is None or self._parts.size != size:
            self._parts = self.parts(size)
            self._parts.denoise([])
        return self._parts

    def _problem(self, size: int) -> LocalProblem:
        if self._local is None or self._local.parts.size != size:
            self._local = LocalProblem(self._sorted(size))
        return self._local

    def prox(self, point: Array, penalty: Penalty, accuracy: Accuracy, previous: Array) -> Prox:
        return self._problem(len(point)).prox(point, penalty, accuracy, previous)

    def objective(self, step: Prox) -> float | None:
        return self.value(step.z) if self.potential else None

    def curvature(self, z: Array) -> Array | None:
        found = secant_curvature(self, self._sorted(len(z)), z)
        return found if found.any() else None

    def piecewise_affine(self) -> bool:
        if type(self).prox is not Term.prox:
            return False
        return (self._parts or self.parts(self.size or self.least_size)).piecewise_affine

    @classmethod
    def stack(cls, operators: Sequence[Operator]) -> Stack | None:
        parts = []
        for operator in operators:
            if not isinstance(operator, Term) or (own := operator._stackable()) is None:
                return None
            parts.append(own)
        return stack_parts(parts)

    def stack_alone(self) -> Stack | None:
        parts = self._stackable()
        return None if parts is None else lone_stack(parts)

    def _stackable(self) -> Parts | None:
        return self._sorted(self.size) if type(self).prox is Term.prox and self.size and self.size <= 64 else None

    def __add__(self, other: object) -> "Term":
        if isinstance(other, Term):
            return Sum(self.summands() + other.summands()).inherit(self, other)
        super().__add__(other)
        return self

    def __mul__(self, factor: float) -> "Term":
        if not isinstance(factor, Real) or number(factor, "the factor of a term") <= 0:
            raise InputError(f"a term stays convex only when multiplied by a positive number, not by {factor!r:.60}")
        return Sum([(float(factor) * scale, term) for scale, term in self.summands()]).inherit(self)

    __rmul__ = __mul__

    def __getstate__(self) -> dict[str, object]:
        """Copies and pickles leave the solver's caches behind."""
        return {key: held for key, held in vars(self).items() if key not in ("_parts", "_local")}


class Differentiable(Term):
    """A single-valued term."""

    affine = False
    separable = False
    """Whether it is affine with a diagonal matrix."""
    everywhere = True
    """Whether it has no domain of its own."""
    factor: Matrix = None
    """A with A'A as the Hessian of an affine term, if it is known."""

    @abstractmethod
    def gradient(self, x: Array) -> Array:
        """The gradient at x, or the value there of a map that is no gradient."""

    @abstractmethod
    def hessian(self, x: Array, room: Array) -> Matrix:
        """The derivative of `gradient`. Finite differences may step up to `room` from x."""

    def hessian_diagonal(self, x: Array) -> Array:
        """Zero where that would be dear to find."""
        return diagonal(self.hessian(x, x)) if self.affine else np.zeros(len(x))

    def magnitude(self, x: Array) -> Array | float:
        """The size of what cancels in `gradient`, besides the Hessian times x."""
        return 0.0

    def bound(self) -> Matrix | None:
        """A matrix whose norm is a Lipschitz constant of `gradient`, if one is known."""
        return self.hessian(*np.zeros((2, self.size or 1))) if self.affine else None

    def stiffness(self, x: Array, room: Array) -> Matrix | None:
        return self.hessian(x, room) if len(x) <= SMALL else self.hessian_diagonal(x)

    def contribute(self, parts: Parts, scale: float) -> None:
        parts.smooth.append((scale, self))


class Sum(Term):
    """Terms with positive factors."""

    def __init__(self, summands: list[tuple[float, Term]]) -> None:
        self._summands = summands
        terms = [term for _, term in summands]
        sized = [term for term in terms if term.size is not None]
        if len({term.size for term in sized}) > 1:
            listed = ", ".join(f"{type(term).__name__} has {term.size}" for term in sized)
            raise InputError(f"the terms of a sum must have the same number of coordinates, but {listed}")
        self.size = sized[0].size if sized else None
        self.potential = all(term.potential for term in terms)
        self.names = next((term.names for term in terms if term.names is not None), None)
        self.labels = next((term.labels for term in terms if term.labels), ())
        self.least_size = max(term.least_size for term in terms)
        self.parts(self.size or self.least_size)  # refuses an unsound sum now

    def summands(self) -> list[tuple[float, Term]]:
        return self._summands

    def contribute(self, parts: Parts, scale: float) -> None:
        for factor, term in self._summands:
            term.contribute(parts, scale * factor)

    def value(self, x: Array) -> float:
        return sum(scale * term.value(x) for scale, term in self._summands)

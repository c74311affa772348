"""CVXPY's atoms that have a term of our own, which is far cheaper to step than their cones."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from proxmesh.operators.arrays import Matrix
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.qp.libraries import library
from proxmesh.operators.terms import curves
from proxmesh.operators.terms.losses import Huber, Kinks, Quadratic, compact
from proxmesh.operators.terms.norms import L1
from proxmesh.operators.terms.term import Term


class Function(Protocol):
    """A function f of one number. It is hashable, and holds nothing of CVXPY."""

    def term(self, A: Matrix, b: Array, weights: Array) -> Term:
        """The sum of weights_j f((A x - b)_j), with its domain. The weights of a concave f are negative."""


class Lowered(NamedTuple):
    """An atom as `function` of each entry of the affine `argument`, or the sum of those if the atom is one number."""

    argument: Any
    function: Function


@dataclass(frozen=True)
class _Bent:
    """max(left t, right t), or the min if `left` is the larger."""

    left: float
    right: float

    def term(self, A: Matrix, b: Array, weights: Array) -> Term:
        if self.left == -self.right and not b.any() and ((A != 0).sum(axis=1) <= 1).all():
            return L1(weights @ abs(A))
        return Kinks(compact(A), b, self.left * weights, self.right * weights)


@dataclass(frozen=True)
class _TwiceHuber:
    """CVXPY's Huber function."""

    delta: float

    def term(self, A: Matrix, b: Array, weights: Array) -> Term:
        return Huber(A, b, self.delta, weights=2 * weights)


@dataclass(frozen=True)
class _Curved:
    curve: curves.Curve

    def term(self, A: Matrix, b: Array, weights: Array) -> Term:
        if not (used := weights != 0).any():
            return Quadratic(None, np.zeros(A.shape[1]))
        return curves.Composite(self.curve, compact(A[used]), b[used], weights[used])


TEMPERED = _Curved(curves.TemperedExponential())
"""With this f, log_sum_exp(x) is the least of level - 1 + sum f(x - level), where no argument of f is positive."""


def lowered(atom: Any) -> Lowered | None:
    """None for an atom that is left to its cones. Squares are too, since CVXPY keeps them quadratic."""
    cp = library("cvxpy", "cvxpy")
    arguments: list[Any] = getattr(atom, "args", [])
    if isinstance(atom, cp.maximum | cp.minimum) and len(arguments) == 2:
        arguments = [given for given in arguments if not _is_zero(given)]
    if len(arguments) != 1 or not arguments[0].is_affine() or arguments[0].is_complex():
        return None
    argument = arguments[0]
    if argument.shape != atom.shape and not (isinstance(atom, cp.norm1) and atom.size == 1):
        return None
    if (function := _function(cp, atom, argument)) is None:
        return None
    return Lowered(argument + 1 if isinstance(atom, cp.log1p) else argument, function)


def _function(cp: Any, atom: Any, argument: Any) -> Function | None:
    known: dict[type, Function] = {
        cp.abs: _Bent(-1, 1),
        cp.norm1: _Bent(-1, 1),
        cp.maximum: _Bent(0, 1),
        cp.minimum: _Bent(1, 0),
        cp.logistic: _Curved(curves.Softplus()),
        cp.exp: _Curved(curves.Exponential()),
        cp.log: _Curved(curves.Logarithm()),
        cp.log1p: _Curved(curves.Logarithm()),
    }
    if isinstance(atom, cp.huber) and not atom.M.parameters() and atom.M.size == 1 and atom.M.value > 0:
        return _TwiceHuber(float(atom.M.value))
    # These reach a zero at which their curvature is infinite. Behind an offset, rounding would hide how near it is.
    plain = isinstance(argument.args[0] if isinstance(argument, cp.atoms.affine.index.index) else argument, cp.Variable)
    if isinstance(atom, cp.entr) and plain:
        return _Curved(curves.Entropy())
    if isinstance(atom, cp.atoms.elementwise.power.Power) and not atom.p.parameters():
        exponent = float(atom.p.value)
        if exponent < 1 and exponent != 0:
            return _Curved(curves.Root(exponent))
        if exponent > 2 or (1 < exponent < 2 and plain):
            return _Curved(curves.Power(exponent, one_sided=bool(atom.domain)))
    return known.get(type(atom))


def _is_zero(given: Any) -> bool:
    return given.is_constant() and not given.parameters() and not abs(given.value).max()

"""A CVXPY problem rewritten as affine expressions, each with the kind of row that it is and where it came from.

CVXPY's own rules turn the atoms into cones. Its solving chain is not used, because that forgets which term each row
came from, needs every parameter's value, and hides the squares and losses that our solvers take directly.
"""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from itertools import product
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.expressions.leaf import Leaf
from cvxpy.reductions.complex2real.complex2real import Complex2Real
from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone
from cvxpy.reductions.cone2cone.exact import PowNDConversion
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.eval_params import EvalParams
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem
from cvxpy.utilities.psd_utils import TriangleKind, psd_format_mat

from proxmesh.errors import InputError
from proxmesh.operators.arrays import Indices
from proxmesh.operators.forms.cvx.leaves import Formula
from proxmesh.operators.forms.cvx.squares import full_root, square_root
from proxmesh.operators.forms.cvx.standard import Kind, Outputs
from proxmesh.operators.forms.lowering import TEMPERED, lowered
from proxmesh.operators.solvers.parts import Cone

NOBODY = -1
MOST_PASSED_OVER = 200
"""A slice that leaves out more of a variable's entries becomes a variable of its own, on the same columns."""
_RULES: Mapping[Any, Any] = CANON_METHODS
_CONVERSIONS: Mapping[Any, Any] = {
    cp.PowConeND: PowNDConversion.canonicalize,
    **{kind: method for kind, method in ApproxCone2Cone.CANON_METHODS.items() if kind is not cp.PowCone3D},
}
_NOT_PARAMETRIC = (cp.kron, cp.conv, cp.convolve)


class ModelPart(NamedTuple):
    """A part of the user's model."""

    name: str
    part: Any


class Batch(NamedTuple):
    """Consecutive rows of one kind. Each `height` of them make one cone."""

    rows: range
    kind: int
    detail: Any
    source: int
    step: int
    """The same for the batches that define one atom's helper variables."""
    owner: int
    shape: tuple[int, ...]
    height: int = 1
    rotated: bool = False
    """Whether the cones bound a sum of squares by the product of their first two rows' sum and difference."""


class Canonical:
    """`claims` gives a term's owners, by its identity. Their uses of the `unowned` variables are told apart."""

    def __init__(self, lower: bool, claims: Mapping[int, list[int]] | None = None, unowned: Collection[int] = ()):
        self._lower, self._claims, self._unowned = lower, claims, unowned
        self.rows = 0
        self.batches: list[Batch] = []
        self.sources: list[ModelPart] = []
        self.expressions: list[tuple[Any, Indices]] = []
        """Each with the rows of its entries, in its own shape."""
        self.stand_ins: list[tuple[Any, Indices]] = []
        """The cost's coefficients on these variables are the weights of these rows."""
        self.aliases: dict[tuple[int, int], Any] = {}
        """By a variable's id and an agent: what stands for it in that agent's terms."""
        self.views: dict[int, tuple[Any, Any]] = {}
        """By the id of a variable that stands for a slice: the whole variable, and the slice."""
        self.formulas: dict[int, Formula] = {}
        self.fixed: dict[int, Any] = {}
        """The parameters whose present values are built into the rows."""
        self.dual_variables: list[tuple[Any, str]] = []
        self.duals: list[Outputs] = []
        self.met: dict[int, int] = {}
        """How often each claimed term has turned up in the cost."""
        self._bounded: dict[tuple[int, int], tuple[Any, Any]] = {}
        self._done: dict[int, Any] = {}
        self._owner, self._source, self._step, self._steps, self._rotated = NOBODY, 0, 0, 0, False
        self._in_objective = False

    def add_objective(self, objective: Any) -> None:
        whole = self._real(objective)[0].args[0]
        terms = whole.args if isinstance(whole, AddExpression) else [whole]
        self._in_objective, found = True, []
        for at, term in enumerate(terms):
            self._begin(f"cost term {at}" if len(terms) > 1 else "the cost", term)
            found.append(self._affine(term, True))
        total = AddExpression(found) if len(found) > 1 else found[0]
        self._in_objective = False
        self._add(-total if isinstance(objective, cp.Maximize) else total, Kind.COST)

    def add_constraint(self, constraint: Any, name: str, dual: bool = True) -> None:
        self._begin(name, constraint)
        for real in self._real(constraint):
            self._constrain(real, dual and real is constraint)

    def add_sum(self, constraint: Any, name: str) -> None:
        """This agent's term of a constraint on a sum over the agents."""
        self._begin(name, constraint)
        term = -constraint.expr if isinstance(constraint, cp.NonNeg) else constraint.expr
        kind = Kind.SUM_EQUAL if is_equality(constraint) else Kind.SUM_BELOW
        self._note_dual(constraint.dual_variables[0], self._add(self._affine(self._real(term <= 0)[0].expr), kind))

    def add_shared(self, expression: Any, name: str) -> None:
        self._begin(name, expression)
        self._add(self._affine(expression), Kind.SHARED)

    def _begin(self, name: str, part: Any) -> None:
        self._source, self._step = len(self.sources), self._next_step()
        self.sources.append(ModelPart(name, part))

    def _next_step(self) -> int:
        self._steps += 1
        return self._steps

    @contextmanager
    def _defining(self, rotated: bool = False) -> Iterator[None]:
        outer, self._step, self._rotated = (self._step, self._rotated), self._next_step(), rotated
        yield
        self._step, self._rotated = outer

    def _real(self, part: Any) -> list[Any]:
        """An objective or constraint with complex data, as real ones."""
        if not any(leaf.is_complex() for leaf in (*part.constants(), *part.parameters())):
            return [part]
        self._fix(part)
        objective = isinstance(part, cp.Minimize | cp.Maximize)
        problem = cp.Problem(part) if objective else cp.Problem(cp.Minimize(0), [part])
        real = Complex2Real().apply(EvalParams().apply(problem)[0])[0]
        return [real.objective] if objective else real.constraints

    def _fix(self, part: Any) -> None:
        for parameter in part.parameters():
            if parameter.value is None:
                raise InputError(
                    f"parameter {parameter.name()} has no value; set it first (every agent needs those in kron, conv, "
                    "a perspective or a term with complex data, to compile the model)"
                )
            self.fixed[parameter.id] = parameter

    def _allot(self, count: int, kind: int, detail: Any, shape: tuple[int, ...], height: int = 1) -> Indices:
        rows = range(self.rows, self.rows + count)
        self.rows += count
        if count:
            place = self._source, self._step, self._owner
            self.batches.append(Batch(rows, kind, detail, *place, shape, height, self._rotated))
        return np.arange(rows.start, rows.stop)

    def _add(self, expression: Any, kind: int, detail: Any = None) -> Indices:
        rows = self._allot(expression.size, kind, detail, expression.shape).reshape(expression.shape)
        self.expressions.append((expression, rows))
        return rows

    def _note_dual(self, variable: Any, rows: Any, places: Any = None, factors: Any = 1.0) -> None:
        if not self.dual_variables or self.dual_variables[-1][0] is not variable:
            self.dual_variables.append((variable, self.sources[self._source].name))
        rows = np.ravel(rows)
        places = np.arange(len(rows)) % max(variable.size, 1) if places is None else places
        target = np.full(len(rows), len(self.dual_variables) - 1)
        self.duals.append(Outputs(target, places, rows, np.full(len(rows), factors, dtype=float)))

    def _constrain(self, constraint: Any, dual: bool = False) -> None:
        if type(constraint) in _CONVERSIONS:
            main, rest = _CONVERSIONS[type(constraint)](constraint, [self._affine(arg) for arg in constraint.args])
            for part in (*rest, main):
                self._constrain(part)
        elif isinstance(constraint, cp.PSD):
            self._semidefinite(constraint, dual)
        else:
            if isinstance(constraint, cp.SOC | cp.ExpCone | cp.PowCone3D):
                found = list(zip(constraint.dual_variables, self._cones(constraint), strict=True))
            else:
                found = [(constraint.dual_variables[0], rows) for rows in self._linear(constraint)]
            for variable, rows in found if dual else ():
                self._note_dual(variable, rows)

    def _linear(self, constraint: Any) -> list[Indices]:
        """The rows whose multipliers add up to the constraint's. A bound on abs, max or a norm needs no helper."""
        if is_equality(constraint):
            return [self._add(self._affine(constraint.expr), Kind.EQUAL)]
        if not is_inequality(constraint):
            raise InputError(
                f"{self.sources[self._source].name} is a {type(constraint).__name__}, which is not supported"
            )
        left = constraint.args[0]
        plain = isinstance(constraint, cp.constraints.Inequality) and left.shape == constraint.shape
        if plain and not left.is_constant() and id(left) not in (self._claims or ()):
            whole = left.shape == () and getattr(left, "axis", None) is None
            if isinstance(left, cp.abs) or (whole and isinstance(left, cp.norm_inf | cp.max)):
                inner, bound = self._affine(left.args[0]), self._affine(constraint.args[1])
                one_sided = isinstance(left, cp.max) or not left.args[0].is_affine() and left.args[0].is_nonneg()
                return [self._add(side - bound, Kind.BELOW) for side in ([inner] if one_sided else [inner, -inner])]
            if whole and isinstance(left, Pnorm) and left.p == 2:
                inner, bound = self._affine(left.args[0]), self._affine(constraint.args[1])
                return self._cones(cp.SOC(bound, cp.vec(inner, order="F")))[:1]
        term = -constraint.expr if isinstance(constraint, cp.NonNeg) else constraint.expr
        return [self._add(self._affine(term), Kind.BELOW)]

    def _cones(self, constraint: Any) -> list[Indices]:
        """The rows of each argument."""
        args = [self._affine(arg) for arg in constraint.args]
        count = args[0].size
        if not count:
            return [np.zeros(0, dtype=np.intp)] * len(args)
        if isinstance(constraint, cp.SOC):
            height = 1 + args[1].size // count
            rows = self._allot(count * height, Kind.CONE, Cone("second-order", height), (count,), height)
            rows = rows.reshape(count, height)
            found = [rows[:, 0], rows[:, 1:].T if constraint.axis == 0 else rows[:, 1:]]
        else:
            detail: Any = Cone("exponential", 3)
            if isinstance(constraint, cp.PowCone3D):
                self._fix(constraint.alpha)
                shares = np.broadcast_to(np.ravel(constraint.alpha.value), count)
                detail = [Cone("power", 3, float(share)) for share in shares for _ in range(3)]
            found = list(self._allot(3 * count, Kind.CONE, detail, args[0].shape, 3).reshape(count, 3).T)
        self.expressions += [(arg, rows.reshape(arg.shape)) for arg, rows in zip(args, found, strict=True)]
        return found

    def _semidefinite(self, constraint: Any, dual: bool) -> None:
        matrix, packing = self._affine(constraint.args[0]), psd_format_mat(constraint, TriangleKind.UPPER, True).tocoo()
        height = matrix.shape[-1] * (matrix.shape[-1] + 1) // 2
        rows = self._allot(packing.shape[0], Kind.CONE, Cone("semidefinite", height), matrix.shape[:-2], height)
        self.expressions.append((packing.tocsc() @ cp.vec(matrix, order="F"), rows))
        if dual:
            places = np.arange(matrix.size).reshape(matrix.shape).ravel(order="F")[packing.col]
            self._note_dual(constraint.dual_variables[0], rows[packing.row], places, packing.data)

    def _affine(self, expression: Any, in_cost: bool = False) -> Any:
        """An affine stand-in that is affine in the parameters too. `in_cost`: only linear maps lie above it."""
        key = id(expression)
        if key in self._done:
            return expression
        outer = self._owner
        if self._claims and key in self._claims and (in_cost or not isinstance(expression, Leaf)):
            claimants, seen = self._claims[key], self.met.get(key, 0)
            self.met[key] = seen + self._in_objective
            self._owner = claimants[seen % len(claimants)]
        found = self._leaf(expression) if isinstance(expression, Leaf) else self._atom(expression, in_cost)
        self._owner = outer
        if not isinstance(found, Leaf) and not (self._claims and found is expression):
            self._done[id(found)] = found
        return found

    def _leaf(self, leaf: Any) -> Any:
        if self._owner == NOBODY or not isinstance(leaf, cp.Variable) or leaf.id not in self._unowned:
            return leaf
        if (leaf.id, self._owner) not in self.aliases:
            self.aliases[leaf.id, self._owner] = cp.Variable(leaf.shape)
        return self.aliases[leaf.id, self._owner]

    def _atom(self, atom: Any, in_cost: bool) -> Any:
        if isinstance(atom, indicator):
            for constraint in atom.args:
                self._constrain(constraint)
            return cp.Constant(0.0)
        if isinstance(atom, PartialProblem):
            for constraint in atom.args[0].constraints:
                self._constrain(constraint)
            return self._affine(atom.args[0].objective.expr)
        if atom.is_constant():
            if not atom.size or not atom.parameters():
                return atom
            if not _keeps_parameters_affine(atom):
                return self._formula(atom)
        elif isinstance(atom, MulExpression | DivExpression) and _parametric_factor(atom) is not None:
            return self._product(atom, in_cost)
        elif isinstance(atom, _NOT_PARAMETRIC) and (factors := [arg for arg in atom.args if _is_parametric(arg)]):
            self._fix(factors[0])
            return atom.copy([cp.Constant(arg.value) if arg.is_constant() else self._affine(arg) for arg in atom.args])
        elif isinstance(atom, QuadForm):
            return self._quadratic_form(atom, in_cost)
        elif in_cost and type(atom) in _RULES and (found := self._in_cost(atom)) is not None:
            return found
        linear = type(atom) not in _RULES or isinstance(atom, special_index)
        if linear and not isinstance(atom, AffAtom):
            raise InputError(f"{self.sources[self._source].name} holds {type(atom).__name__}, which has no conic form")
        if not linear:
            return self._epigraph(atom)
        args = [self._affine(arg, in_cost) for arg in atom.args]
        if isinstance(atom, index | special_index) and self._is_small_slice(atom, args[0]):
            view = cp.Variable(atom.shape)
            self.views[view.id] = args[0], atom
            return view
        if isinstance(atom, AddExpression) and not atom.is_constant():
            self._hint(args)
        if not self._claims and all(new is old for new, old in zip(args, atom.args, strict=True)):
            return atom
        return atom.copy(args)

    def _is_small_slice(self, atom: Any, whole: Any) -> bool:
        """CVXPY's backend spends the whole variable's size on each slice, so a loop over rows takes quadratic time."""
        plain = atom.args[0] is whole and isinstance(whole, cp.Variable) and whole.id not in self.views
        return plain and whole.size - atom.size > MOST_PASSED_OVER

    def _epigraph(self, atom: Any) -> Any:
        """An atom that the model uses twice gets one set of helpers, unless owned terms are being counted."""
        key = id(atom), self._owner
        if key in self._bounded and not (self._claims and self._in_objective):
            return self._bounded[key][1]
        args = [self._affine(arg) for arg in atom.args]
        if isinstance(atom, cp.perspective):
            self._fix(atom.f)
        with self._defining(rotated=isinstance(atom, cp.quad_over_lin)):
            try:
                bound, constraints = _RULES[type(atom)](atom, args, solver_context=None)
            except (ValueError, NotImplementedError, cp.DCPError) as error:
                raise InputError(f"CVXPY cannot compile {self.sources[self._source].name}: {error}") from error
            for constraint in constraints:
                self._constrain(constraint)
            self._bounded[key] = atom, self._affine(cp.Expression.cast_to_const(bound))
        return self._bounded[key][1]

    def _in_cost(self, atom: Any) -> Any:
        """For a square or a known loss: a variable whose coefficients in the cost will be its weights."""
        if isinstance(atom, cp.quad_over_lin) and atom.args[1].is_constant():
            total = cp.sum(self._stand_in(atom.args[0], Kind.SQUARE), axis=atom.axis, keepdims=atom.keepdims)
            return self._affine(total / atom.args[1])
        if isinstance(atom, Power) and atom.p.value == 2:
            return self._stand_in(atom.args[0], Kind.SQUARE)
        if self._lower and (known := lowered(atom)) is not None:
            each = self._stand_in(known.argument, Kind.LOSS, known.function)
            return each if each.shape == atom.shape else cp.reshape(cp.sum(each), atom.shape, order="F")
        if self._lower and isinstance(atom, cp.log_sum_exp):
            inner, axis = self._affine(atom.args[0]), atom.axis
            level = cp.Variable(cp.sum(inner, axis=axis, keepdims=True).shape)
            each = self._stand_in(inner - level, Kind.LOSS, TEMPERED)
            return cp.reshape(level - 1 + cp.sum(each, axis=axis, keepdims=True), atom.shape, order="F")
        if isinstance(atom, cp.huber):
            inner, outer = self._affine(atom.args[0]), cp.Variable(atom.shape)
            size, squares = cp.Variable(atom.shape), cp.Variable(atom.shape)
            with self._defining():
                self.stand_ins.append((squares, self._add(inner - outer, Kind.SQUARE)))
                for side in (outer, -outer):
                    self._add(side - size, Kind.BELOW)
            return squares + self._affine(2 * atom.M * size)
        return None

    def _stand_in(self, argument: Any, kind: int, function: Any = None) -> Any:
        inner, variable = self._affine(argument), cp.Variable(argument.shape)
        with self._defining():
            self.stand_ins.append((variable, self._add(inner, kind, function)))
        return variable

    def _quadratic_form(self, atom: Any, in_cost: bool) -> Any:
        vector, form = atom.args
        if vector.is_constant():
            return self._affine(cp.sum(cp.multiply(cp.outer(*[cp.vec(vector, order="F")] * 2), form)), in_cost)
        sign = 1.0 if atom.is_atom_convex() else -1.0
        root = self._formula(sign * form, full_root) if form.parameters() else square_root(sign * form.value)
        if not root.shape[0]:
            return cp.Constant(np.zeros(atom.shape))
        total = self._affine(cp.sum_squares(root @ cp.vec(vector, order="F")), in_cost)
        return cp.reshape(sign * total, atom.shape, order="F")

    def _formula(self, expression: Any, function: Any = None) -> Any:
        parameter = cp.Parameter(expression.shape)
        self.formulas[parameter.id] = Formula(expression, function)
        return parameter

    def _product(self, atom: Any, in_cost: bool) -> Any:
        """A parameter times an expression. Where that holds parameters too, CVXPY's rules (DPP) would give up."""
        if isinstance(atom, DivExpression):
            return self._affine(cp.multiply(atom.args[0], self._formula(1 / atom.args[1])), in_cost)
        first = _parametric_factor(atom) == 0
        factor, other = atom.args if first else atom.args[::-1]

        def times(left: Any, right: Any) -> Any:
            return atom.copy([left, right] if first else [right, left])

        twice = _is_parametric_on_top(other)
        if twice and isinstance(other, AddExpression) and all(arg.shape == other.shape for arg in other.args):
            addends = [self._affine(times(factor, arg), in_cost) for arg in other.args]
            self._hint(addends)
            return AddExpression(addends)
        inner = self._affine(other, in_cost and not twice)
        if inner.parameters():
            tied = cp.Variable(inner.shape)
            with self._defining():
                self._add(inner - tied, Kind.EQUAL)
            inner = tied
        return times(self._affine(factor), inner)

    def _hint(self, addends: list[Any]) -> None:
        for given, free in () if self._claims is None else _neighbours(addends):
            self._add(given + free, Kind.HINT)


def _neighbours(addends: list[Any]) -> Iterator[tuple[Any, Any]]:
    """In base + load_0 + flow_0 + load_1 + flow_1 - limit, each load with its flow. CVXPY has dropped the brackets."""
    given: dict[Any, list[Any]] = {}
    free: dict[Any, list[Any]] = {}
    for addend in addends:
        negated = isinstance(addend, NegExpression) and isinstance(addend.args[0], AddExpression)
        for one in addend.args[0].args if negated else [addend]:
            if not one.is_constant() or one.parameters():
                pattern = negated, type(one), one.shape, *map(type, one.args)
                (given if one.is_constant() else free).setdefault(pattern, []).append(one)
    alone = sum(map(len, free.values())) == 1
    for parameters, variables in product(given.values(), free.values()):
        if alone:
            yield from ((parameter, variables[0]) for parameter in parameters)
        elif len(variables) > 1:
            parameters = parameters[1:] if len(parameters) % len(variables) == 1 else parameters
            if len(parameters) > 1 and not (len(parameters) % len(variables) and len(variables) % len(parameters)):
                yield from (
                    (one, variables[at * len(variables) // len(parameters)]) for at, one in enumerate(parameters)
                )


def is_equality(constraint: Any) -> bool:
    return isinstance(constraint, cp.constraints.Equality | cp.Zero)


def is_inequality(constraint: Any) -> bool:
    return isinstance(constraint, cp.constraints.Inequality | cp.NonNeg | cp.NonPos)


def _is_parametric(expression: Any) -> bool:
    return expression.is_constant() and bool(expression.parameters())


def _parametric_factor(atom: Any) -> int | None:
    return next((at for at, arg in enumerate(atom.args) if _is_parametric(arg)), None)


def _is_parametric_on_top(expression: Any) -> bool:
    """Whether its stand-in in the cost would hold parameters."""
    if expression.is_constant():
        return bool(expression.parameters())
    if isinstance(expression, AffAtom):
        return any(map(_is_parametric_on_top, expression.args))
    if isinstance(expression, cp.quad_over_lin | QuadForm):
        return _is_parametric(expression.args[isinstance(expression, cp.quad_over_lin)])
    return isinstance(expression, cp.huber) and bool(expression.M.parameters())


def _keeps_parameters_affine(atom: Any) -> bool:
    if not isinstance(atom, AffAtom) or isinstance(atom, (*_NOT_PARAMETRIC, cp.cumsum)):
        return False
    if isinstance(atom, DivExpression):
        return not atom.args[1].parameters()
    return not isinstance(atom, MulExpression) or not all(arg.parameters() for arg in atom.args)

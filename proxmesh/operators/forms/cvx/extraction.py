"""The coefficients of a canonical problem, found by one pass of CVXPY's backend."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.cvxcore.python.canonInterface import get_problem_matrix
from cvxpy.lin_ops.lin_op import CONSTANT_ID
from cvxpy.settings import COO_CANON_BACKEND, DPP_PARAM_THRESHOLD, SCIPY_CANON_BACKEND

from proxmesh.errors import InputError
from proxmesh.operators.arrays import SMALL, Indices
from proxmesh.operators.forms.cvx.canonical import NOBODY, Canonical
from proxmesh.operators.forms.cvx.leaves import Handle, Parameters, ParameterUse, Target, is_automatic
from proxmesh.operators.forms.cvx.standard import (
    OFFSET,
    UNIT,
    WEIGHT,
    Entries,
    Kind,
    Outputs,
    StandardForm,
    chosen,
    joined,
)

_DROPPED = -3


def refuse_unfit(parts: Sequence[tuple[str, Any]], variables: Sequence[Any]) -> None:
    """`parts` are the objective and the constraints, each with what to call it."""
    for name, part in parts:
        if isinstance(part, cp.FiniteSet):
            raise InputError(f"{name} is a FiniteSet on {part.args[0]!s:.100}, which is not convex; relax it")
        if not part.is_dcp():
            raise InputError(
                f"{name} is not convex by CVXPY's rules (DCP): {_culprit(part)!s:.200}; rewrite it so that it is"
            )
    for variable in variables:
        if variable.attributes["boolean"] or variable.attributes["integer"]:
            raise InputError(f"{variable.name()} is an integer variable, which is not convex; relax it")
        if variable.is_complex():
            raise InputError(f"{variable.name()} is complex; use its real and imaginary parts instead")


def _culprit(part: Any) -> Any:
    """Of a long cost, the term that has the wrong curvature."""
    if not isinstance(part, cp.Minimize | cp.Maximize) or not isinstance(part.expr, cp.AddExpression):
        return part
    return next((term for term in part.expr.args if not type(part)(term).is_dcp()), part)


@contextmanager
def speaking_as(function: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{function}: {error}") from None


def is_unnamed(leaf: Any) -> bool:
    return is_automatic(leaf.name())


def constraint_name(constraint: Any, number: int) -> str:
    return constraint.label or f"constraint {number}"


def distinct(names: Sequence[str]) -> list[str]:
    """Those that occur more than once are numbered."""
    counts, seen, found = Counter(names), Counter[str](), []
    for name in names:
        found.append(f"{name}#{seen[name]}" if counts[name] > 1 else name)
        seen[name] += 1
    return found


def takes_losses(form: StandardForm) -> bool:
    """Whether the solvers do better with the form's LOSS rows than with CVXPY's cones for them."""
    return Kind.LOSS not in form.kinds or (form.width <= SMALL and Kind.CONE not in form.kinds)


class Compiled:
    """`variables` are the user's, and take the first columns. Helper variables follow."""

    def __init__(
        self, canonical: Canonical, variables: Sequence[Any], names: Sequence[str], target: type[Target]
    ) -> None:
        self.canonical, count = canonical, len(canonical.expressions)
        self.stated_rows = canonical.rows
        """The later rows are the variables' attributes."""
        known = {variable.id: variable for variable in variables}
        used, parameters, plain = _leaves([expression for expression, _ in canonical.expressions])
        used |= {whole.id: whole for whole, _ in canonical.views.values()}
        helpers = [variable for key, variable in used.items() if key not in known]
        for variable, name in zip([*variables, *helpers], [*names, *["a helper"] * len(helpers)], strict=True):
            for constraint in variable.domain:
                canonical.add_constraint(constraint, f"the bounds of {name}", dual=False)
        more, bounding, also_plain = _leaves([expression for expression, _ in canonical.expressions[count:]])
        more, parameters, plain = used | more, parameters | bounding, plain and also_plain
        self._number_columns(list(variables), [variable for key, variable in more.items() if key not in known])
        self._parameters = list(parameters.values())
        self.first_slots = 1 + np.cumsum([0, *(parameter.size for parameter in self._parameters)])
        self.first_slot = {one.id: int(slot) for one, slot in zip(self._parameters, self.first_slots, strict=False)}
        kinds, details = np.zeros(canonical.rows, dtype=np.intp), np.empty(canonical.rows, dtype=object)
        for batch in canonical.batches:
            kinds[batch.rows.start : batch.rows.stop] = batch.kind
            if isinstance(batch.detail, list):
                details[batch.rows.start : batch.rows.stop] = np.fromiter(batch.detail, object)
            elif batch.detail is not None:
                details[batch.rows.start : batch.rows.stop].fill(batch.detail)
        self.form = StandardForm(self._width, kinds, details, self._entries(kinds, plain))
        self._refuse_not_finite()
        self.targets = [target(variable, name) for variable, name in zip(variables, names, strict=True)]
        each = [self.columns[variable.id].ravel() for variable in variables]
        self.values = joined(
            Outputs,
            [Outputs(np.full(len(at), k), np.arange(len(at)), at, np.ones(len(at))) for k, at in enumerate(each)],
        )
        self.dual_targets = [target(*pair) for pair in canonical.dual_variables]
        self.duals = joined(Outputs, canonical.duals)

    def _number_columns(self, variables: list[Any], others: list[Any]) -> None:
        stand_ins = {variable.id: rows for variable, rows in self.canonical.stand_ins}
        aliases = {alias.id: key for key, alias in self.canonical.aliases.items()}
        self.columns: dict[int, Indices] = {}
        """By a variable's id: the column of each entry, or -1 for one that is always zero."""
        self._width = 0
        for variable in variables:
            self._number(variable)
        self.stated = self._width
        """How many columns belong to the user's variables."""
        for variable in others:
            if variable.id not in stand_ins and variable.id not in self.canonical.views:
                self._number(variable)
        self.meaning, self.claimant = np.arange(self._width), np.full(self._width, NOBODY)
        """The column that an alias stands for, and the agent in whose terms it does so."""
        for key, (original, agent) in aliases.items():
            if key in self.columns:
                own, meant = self.columns[key], self.columns[original]
                self.meaning[own[meant >= 0]], self.claimant[own] = meant[meant >= 0], agent
                self.columns[key] = np.where(meant >= 0, own, -1)
        for key, (whole, part) in self.canonical.views.items():
            self.columns[key] = np.reshape(part.numeric([self.columns[whole.id]]), part.shape).astype(np.intp)
        self._variables, self._stand_ins = [*variables, *others], stand_ins

    def _number(self, variable: Any) -> None:
        attributes, local = variable.attributes, np.arange(variable.size).reshape(variable.shape)
        if attributes["symmetric"] or attributes["PSD"] or attributes["NSD"]:
            local = np.unique(np.minimum(local, np.swapaxes(local, -1, -2)), return_inverse=True)[1].reshape(
                local.shape
            )
        elif attributes["diag"] or variable.sparse_idx is not None:
            where = np.diag_indices(variable.shape[0]) if attributes["diag"] else variable.sparse_idx
            local = np.full(variable.shape, -1)
            local[where] = np.arange(len(where[0]))
        self.columns[variable.id] = np.where(local >= 0, local + self._width, -1)
        self._width += int(local.max(initial=-1)) + 1

    def _entries(self, kinds: Indices, plain: bool) -> Entries:
        """CVXPY lays arrays out column by column, and we row by row."""
        expressions = [pair for pair in self.canonical.expressions if pair[0].size]
        rows = np.concatenate([rows.ravel(order="F") for _, rows in expressions])
        columns, weighed, starts, length = [], [], {}, 0
        for variable in self._variables:
            starts[variable.id], length = length, length + variable.size
            if variable.id in self._stand_ins:
                columns.append(np.full(variable.size, WEIGHT))
                weighed.append(self._stand_ins[variable.id].ravel(order="F"))
            else:
                own = self.columns[variable.id].ravel(order="F")
                columns.append(np.where(own >= 0, own, _DROPPED))
                weighed.append(own)
        slots = [
            self.first_slot[one.id] + np.arange(one.size).reshape(one.shape).ravel(order="F")
            for one in self._parameters
        ]
        count = int(self.first_slots[-1]) - 1
        sizes = {CONSTANT_ID: 1, **{one.id: one.size for one in self._parameters}}
        places = {**{key: slot - 1 for key, slot in self.first_slot.items()}, CONSTANT_ID: count}
        backend = COO_CANON_BACKEND if count >= DPP_PARAM_THRESHOLD else None if plain else SCIPY_CANON_BACKEND
        try:
            trees = [expression.canonical_form[0] for expression, _ in expressions]
            tensor = get_problem_matrix(trees, length, starts, sizes, places, len(rows), backend).tocoo()
        except (ValueError, NotImplementedError) as error:
            raise InputError(f"CVXPY cannot compile the problem: {error}") from error
        at, row = np.divmod(tensor.row.astype(np.intp), len(rows))
        column = np.concatenate([*columns, [OFFSET]])[at]
        column[(column == WEIGHT) & (kinds[rows[row]] != Kind.COST)] = _DROPPED
        row = np.where(column == WEIGHT, np.concatenate([*weighed, [0]])[at], rows[row])
        entries = Entries(row, column, np.concatenate([*slots, [UNIT]]).astype(np.intp)[tensor.col], tensor.data)
        return chosen(entries, (column != _DROPPED) & (tensor.data != 0))

    def _refuse_not_finite(self) -> None:
        entries = self.form.entries
        for at in np.append(np.flatnonzero(np.isnan(entries.value)), self.form.unfit_infinities(entries.value))[:1]:
            batch = next(batch for batch in self.canonical.batches if int(entries.row[at]) in batch.rows)
            name = "the cost" if batch.kind == Kind.COST else self.canonical.sources[batch.source].name
            raise InputError(f"the data of {name} holds {entries.value[at]}; give finite numbers")

    def parameter_name(self, number: int) -> str:
        """The same on every node, and no other parameter's."""
        return self._names[number]

    @cached_property
    def _names(self) -> list[str]:
        formulas = self.canonical.formulas
        leaves = [
            formulas[one.id].expression.parameters()[0] if one.id in formulas else one for one in self._parameters
        ]
        return distinct(["without a name" if is_unnamed(leaf) else leaf.name() for leaf in leaves])

    def reader(self, slots: Indices) -> tuple[Parameters, Indices]:
        """What reads these slots (rising, UNIT first), and the place of each in the vector that it gives."""
        formulas, plain, derived, inside = self.canonical.formulas, [], [], {}
        which = np.searchsorted(self.first_slots, slots, side="right") - 1
        late = np.zeros(len(slots), dtype=bool)
        for at in np.unique(which[1:]).tolist():
            parameter, own = self._parameters[at], which == at
            places = slots[own] - self.first_slots[at]
            if (formula := formulas.get(parameter.id)) is None:
                plain.append(ParameterUse.of(parameter, parameter.name(), places))
            else:
                leaves = formula.expression.parameters()
                name = f"an expression in {', '.join(leaf.name() for leaf in leaves)}"
                derived.append(ParameterUse(Handle(formula, weak=False), parameter.id, name, parameter.size, places))
                inside.update({leaf.id: leaf for leaf in leaves})
                late |= own
        fixed = self.canonical.fixed
        watched = [ParameterUse.of(leaf, leaf.name()) for leaf in (*inside.values(), *fixed.values())]
        places = np.argsort(np.argsort(late, kind="stable"))
        return Parameters(plain + watched, len(plain), len(fixed), derived), places


def _leaves(expressions: list[Any]) -> tuple[dict[int, Any], dict[int, Any], bool]:
    """The variables and parameters by id, and whether CVXPY's compiled backend takes every atom."""
    variables, parameters, plain, seen, stack = {}, {}, True, set(), expressions[::-1]
    while stack:
        if id(node := stack.pop()) in seen:
            continue
        seen.add(id(node))
        plain = plain and len(node.shape) <= 2 and node._supports_cpp()
        if node.args:
            stack += node.args[::-1]
        elif isinstance(node, cp.Variable):
            variables[node.id] = node
        elif isinstance(node, cp.Parameter):
            parameters[node.id] = node
    return variables, parameters, plain

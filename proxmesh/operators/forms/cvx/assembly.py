"""A standard form at given values of its parameters, as the terms that the inner solvers take."""

from itertools import compress
from math import isfinite

import numpy as np

from proxmesh.operators.arrays import SMALL, Indices, Matrix, compressed, scaled
from proxmesh.operators.base import Prox
from proxmesh.operators.forms.coupled import Lagrangian
from proxmesh.operators.forms.cvx.standard import OFFSET, UNIT, WEIGHT, Entries, Kind, StandardForm, chosen, joined
from proxmesh.operators.penalty import Array, typical
from proxmesh.operators.solvers.noise import cleaned, without_noise
from proxmesh.operators.solvers.parts import Cones, Parts
from proxmesh.operators.terms.losses import Quadratic
from proxmesh.operators.terms.sets import Box, Polyhedron
from proxmesh.operators.terms.term import Sum, Term

MOST_DENSE_ENTRIES = 50_000
"""Up to this size the rows are held dense, which makes them quicker to cut up."""
LONG_ROW = 30
"""In a large problem, the square of a longer row gets a variable of its own if it would fill the Hessian."""
NO_LIMIT = 1e30
"""Stands for an infinite limit in a coupled constraint, which keeps its multiplier whatever the limit is."""
_ZERO = np.zeros(1)


class _InCones(Term):
    def __init__(self, cones: Cones) -> None:
        self._cones, self.size = cones, cones.matrix.shape[1]

    def contribute(self, parts: Parts, scale: float) -> None:
        parts.cones = self._cones


class _Squares(Quadratic):
    """c'x + constant + sum_j w_j (a_j x + b_j)^2. Its value comes from the rows, where less cancels."""

    def __init__(self, rows: Matrix, weights: Array) -> None:
        self._rows, self._weights = rows, weights
        self._pull = scaled(rows, 2 * weights, np.ones(rows.shape[1])).T
        super().__init__(self._pull @ rows)

    def place(self, cost: Array, constant: float, offsets: Array) -> None:
        self._cost, self._rest, self._offsets = cost, constant, offsets
        self.set_linear(cost + self._pull @ offsets, constant)

    def value(self, x: Array) -> float:
        sides = self._rows.dot(x) + self._offsets
        return float(self._cost.dot(x) + self._weights.dot(sides * sides)) + self._rest


class Assembly(Lagrangian):
    """x is the shared entries, then the other columns that some row uses."""

    may_stand_alone = comes_clean = True

    def __init__(self, form: StandardForm, parameters: Array) -> None:
        kinds, entries, shared, width = _with_helpers(form)
        used = np.zeros(width, dtype=bool)
        used[entries.column[entries.column >= 0]] = True
        used[shared] = False
        order = np.concatenate([shared, np.flatnonzero(used)])
        size, self._height, self._parameters = max(len(order), 1), len(kinds), parameters
        self._places = np.full(width + 1, size)
        self._places[order] = np.arange(len(order))
        in_cost, weighs = kinds[entries.row] == Kind.COST, entries.column == WEIGHT
        column, values = self._places[np.maximum(entries.column, -1)], entries.value * parameters[entries.slot]
        inside = (entries.column >= 0) & ~in_cost
        weights = np.bincount(entries.row[weighs], values[weighs], self._height).astype(float)
        # The rows' offsets, the cost's coefficients and its constant make one vector, linear in the parameters.
        vector = chosen(entries._replace(row=np.where(in_cost, self._height + column, entries.row)), ~inside & ~weighs)
        moves = vector.slot != UNIT
        self._moving, self._length = chosen(vector, moves), self._height + size + 1
        self._steady = np.bincount(vector.row[~moves], vector.value[~moves], self._length).astype(float)
        limits = (kinds == Kind.EQUAL) | (kinds == Kind.BELOW)
        sums = (kinds == Kind.SUM_BELOW) | (kinds == Kind.SUM_EQUAL)
        self._constraints = np.flatnonzero(limits | sums)
        self._limits = np.flatnonzero(kinds == Kind.SUM_BELOW)
        self._vector = self._vector_at(parameters)
        given = _matrix(entries.row[inside], column[inside], values[inside], (self._height, size))

        def costs() -> Array:
            return np.array([self._vector[self._height : -1], np.sqrt(np.abs(weights) @ (given * given))])

        offsets = self._vector[: self._height]
        matrix, offsets[:], self._faint = cleaned(given, offsets, limits, sums, costs)
        self._cones, _ = form.cones()
        counts, self._lengths = self._sort_rows(kinds, matrix), np.sqrt((matrix * matrix).sum(axis=1))
        rigid = np.append(
            (kinds == Kind.LOSS) | self._faint | ((counts == 0) & (kinds != Kind.SQUARE) & (kinds < Kind.CONE)), False
        )
        tied = self._moving.slot[rigid[np.minimum(self._moving.row, self._height)]]
        self._rigid = np.setdiff1d(np.concatenate([entries.slot[inside | weighs], tied]), UNIT)
        """The slots that a new assembly is needed for."""
        self._squares = _Squares(matrix[self._squared], weights[self._squared])
        self._place_cost()
        terms = [self._squares, Box(*self._place_bounds()) if order.size else Box([0.0], [0.0])]
        terms.append(Polyhedron(matrix[self._below], -offsets[self._below], matrix[self._equal], -offsets[self._equal]))
        if len(self._conic):
            terms.append(_InCones(Cones(-compressed(matrix[self._conic]), offsets[self._conic], self._cones)))
        losses = np.flatnonzero(kinds == Kind.LOSS)
        for function in dict.fromkeys(form.details[losses]):
            rows = losses[[detail == function for detail in form.details[losses]]]
            terms.append(function.term(matrix[rows], -offsets[rows], weights[rows]))
        own = np.flatnonzero(limits | (kinds == Kind.CONE))
        self._on_shared = abs(matrix[own][:, : len(shared)])
        whole = Sum([summand for term in terms for summand in term.summands()])
        below, equal = ((matrix[rows], -offsets[rows]) for rows in np.split(self._summed, [self._sum_below]))
        super().__init__(whole, None if len(shared) == size else np.arange(len(shared)), below, equal)

    def _vector_at(self, parameters: Array) -> Array:
        row, _, slot, value = self._moving
        vector = self._steady + np.bincount(row, value * parameters[slot], self._length)
        vector[self._constraints] = without_noise(vector[self._constraints])
        if len(self._limits):
            vector[self._limits] = np.maximum(vector[self._limits], -NO_LIMIT)
        return vector

    def _sort_rows(self, kinds: Indices, matrix: Matrix) -> Indices:
        """An inequality on one variable is a bound, which the solvers and the metric can use. Counts rows' entries."""
        offsets, (rows, columns) = self._vector[: self._height], matrix.nonzero()
        counts = np.bincount(rows, minlength=self._height)
        single = (counts == 1)[rows] & (kinds[rows] == Kind.BELOW)
        self._size, self._bounding, self._bounded = matrix.shape[1], rows[single], columns[single]
        self._factors = np.asarray(matrix[self._bounding, self._bounded]) if single.any() else np.zeros(0)
        lower, upper = self._place_bounds()
        below = (kinds == Kind.BELOW) & (offsets > -np.inf) & ((counts > 0) | (offsets > 0))
        if (lower > upper).any():  # left for the solver, which ends the run as infeasible
            self._bounding, self._bounded, self._factors = self._bounding[:0], self._bounded[:0], self._factors[:0]
        below[self._bounding] = False
        self._below = np.flatnonzero(below)
        self._equal = np.flatnonzero((kinds == Kind.EQUAL) & ((counts > 0) | (offsets != 0)))
        self._squared, self._conic = np.flatnonzero(kinds == Kind.SQUARE), np.flatnonzero(kinds == Kind.CONE)
        if np.isinf(offsets[self._conic]).any():  # A norm below infinity is no constraint.
            heights = [cone.rows for cone in self._cones]
            finite = np.isfinite(np.add.reduceat(offsets[self._conic], np.cumsum(heights) - heights))
            self._conic, self._cones = self._conic[np.repeat(finite, heights)], list(compress(self._cones, finite))
        summed = [np.flatnonzero(kinds == kind) for kind in (Kind.SUM_BELOW, Kind.SUM_EQUAL)]
        self._summed, self._sum_below = np.concatenate(summed), len(summed[0])
        moving = np.zeros(self._length, dtype=bool)
        moving[self._moving.row] = True
        self._bounds_move = bool(moving[self._bounding].any())
        self._cost_moves = bool(moving[self._squared].any() or moving[self._height :].any())
        return counts

    def _place_bounds(self) -> tuple[Array, Array]:
        limits, above = -self._vector[self._bounding] / self._factors, self._factors > 0
        lower, upper = np.full(self._size, -np.inf), np.full(self._size, np.inf)
        np.maximum.at(lower, self._bounded[~above], limits[~above])
        np.minimum.at(upper, self._bounded[above], limits[above])
        self._tightest = limits == np.where(above, upper[self._bounded], lower[self._bounded])
        """Which of the rows set them."""
        return lower, upper

    def _place_cost(self) -> None:
        self._squares.place(self._vector[self._height : -1], float(self._vector[-1]), self._vector[self._squared])

    def follow(self, parameters: Array) -> bool:
        """Take new parameter values and keep the factorisations, if only vectors change. Says whether it did."""
        if len(self._rigid) and (parameters[self._rigid] != self._parameters[self._rigid]).any():
            return False
        if not isfinite((parameters + self._parameters).sum()):
            return False
        self._parameters, self._vector = parameters, self._vector_at(parameters)
        lower, upper = self._place_bounds() if self._bounds_move else (None, None)
        if self._cost_moves:
            self._place_cost()
        self._problem.update(
            lower,
            upper,
            [-self._vector[rows] for rows in (self._below, self._equal) if len(rows)],
            self._vector[self._conic] if len(self._conic) else None,
            -self._vector[self._summed] if len(self._summed) else None,
        )
        return True

    def curvature(self, z: Array) -> Array | None:
        """Coefficients that may be noise say nothing of a multiplier's scale."""
        found, known = super().curvature(z), np.ones(len(z))
        known[len(z) - len(self._summed) :] = ~self._faint[self._summed]
        return None if found is None else found * known

    def curvature_over_cones(self) -> Array | None:
        """The cost's typical slope over the typical size of x, or zeros without a cost. None without cones."""
        if not len(self._conic):
            return None
        slope, sized = typical(np.abs(self._vector[self._height : -1])), self._lengths > 0
        sizes = np.abs(self._vector[: self._height][sized]) / self._lengths[sized]
        bend = slope / (typical(sizes[np.isfinite(sizes)]) or 1.0)
        compliance = self._lengths[self._summed] ** 2 * (1 / bend if bend else 0.0)
        return np.append(np.full((self.size or 0) - len(compliance), bend), compliance)

    def gains(self) -> Array:
        """For each shared entry, the most that a row on it changes if all its shared entries change by one."""
        (rows, columns), found = self._on_shared.nonzero(), np.zeros(self.size or 0)
        np.maximum.at(found, columns, self._on_shared.sum(axis=1)[rows])
        return found

    def columns(self, step: Prox) -> Array:
        """The value of each column of the form, and a last zero."""
        return np.concatenate((self._x(step), _ZERO)).take(self._places)

    def multipliers(self, step: Prox) -> Array:
        """Of each row of the form, with CVXPY's signs. NaN where the solver gives none."""
        found = np.zeros(self._height)
        found[self._summed] = step.z[len(step.z) - len(self._summed) :]
        if step.duals is None:
            for rows in (self._bounding, self._below, self._equal, self._conic):
                found[rows] = np.nan
            return found
        duals = step.duals()
        for rows, values in zip([rows for rows in (self._below, self._equal) if len(rows)], duals.rows, strict=False):
            found[rows] = values
        if len(self._conic):
            found[self._conic] = duals.cones
        if len(self._bounding):
            # The rows that set a bound share its multiplier evenly, as they do at an interior point's limit.
            at, pulls = self._bounded, duals.bounds[self._bounded] / self._factors
            if len(holds := (self._tightest & (pulls > 0)).nonzero()[0]):
                found[self._bounding[holds]] = pulls[holds] / np.bincount(at[holds])[at[holds]]
        return found


def _with_helpers(form: StandardForm) -> tuple[Indices, Entries, Indices, int]:
    """The kinds, the entries, the shared columns and the width, with a new column for some rows' values.

    These are the shared rows that are not simply a variable, and the squares that would fill a large Hessian.
    """
    kinds, entries = form.kinds.copy(), form.entries
    counts = np.bincount(entries.row[entries.column != WEIGHT], minlength=len(kinds))
    rows = np.flatnonzero(kinds == Kind.SHARED)
    plain = (counts[entries.row] == 1) & (entries.column >= 0) & (entries.slot == UNIT) & (entries.value == 1)
    picks = np.full(len(kinds), OFFSET)
    picks[entries.row[plain]] = entries.column[plain]
    shared, fresh = picks[rows], np.ones(len(rows), dtype=bool)
    fresh[np.unique(shared, return_index=True)[1]] = False
    fresh |= shared < 0
    long = np.flatnonzero((kinds == Kind.SQUARE) & (counts > LONG_ROW))
    if form.width <= SMALL or min(int((counts[long] ** 2).sum()), form.width**2) <= counts[long].sum():
        long = long[:0]
    tied = np.concatenate([rows[fresh], long])
    if not len(tied):
        return kinds, entries, shared, form.width
    columns, squares = form.width + np.arange(len(tied)), len(kinds) + np.arange(len(long))
    shared[fresh], kinds[tied] = columns[: fresh.sum()], Kind.EQUAL
    moved = np.arange(len(kinds))
    moved[long] = squares
    entries = entries._replace(row=np.where(entries.column == WEIGHT, moved[entries.row], entries.row))
    added = [
        Entries(at, to, np.full(len(at), UNIT), np.full(len(at), value))
        for at, to, value in ((tied, columns, -1.0), (squares, columns[fresh.sum() :], 1.0))
    ]
    kinds = np.append(kinds, np.full(len(long), Kind.SQUARE))
    return kinds, joined(Entries, [entries, *added]), shared, form.width + len(tied)


def _matrix(rows: Indices, columns: Indices, values: Array, shape: tuple[int, int]) -> Matrix:
    if shape[1] <= SMALL and shape[0] * shape[1] <= max(MOST_DENSE_ENTRIES, 4 * len(values)):
        return np.bincount(rows * shape[1] + columns, values, shape[0] * shape[1]).reshape(shape).astype(float)
    from scipy import sparse

    matrix = sparse.csr_array((values, (rows, columns)), shape=shape)
    matrix.eliminate_zeros()
    return matrix

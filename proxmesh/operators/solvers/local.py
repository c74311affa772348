"""An agent's local problem, and the choice of inner solver for it."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from proxmesh.errors import InputError, LocallyInfeasibleError, LocallyUnboundedError, ProxError
from proxmesh.operators.arrays import SMALL, Indices, is_semidefinite, largest, times
from proxmesh.operators.base import Duals, Prox
from proxmesh.operators.penalty import EXACT, Accuracy, Array, Penalty
from proxmesh.operators.solvers.active_set import AffineStep
from proxmesh.operators.solvers.closed import MOST_DENSE, closed_form
from proxmesh.operators.solvers.conditions import Conditions, Solution
from proxmesh.operators.solvers.constraints import Constraints
from proxmesh.operators.solvers.dense_model import DenseModel
from proxmesh.operators.solvers.domain import Domain
from proxmesh.operators.solvers.entries import summed
from proxmesh.operators.solvers.matrix_free import solve_matrix_free
from proxmesh.operators.solvers.models import ProgramModel
from proxmesh.operators.solvers.newton import Newton
from proxmesh.operators.solvers.parts import Parts
from proxmesh.operators.solvers.program import FAR, Program
from proxmesh.operators.solvers.qp.libraries import missing_solvers
from proxmesh.operators.solvers.scalar import ScalarRoot
from proxmesh.operators.solvers.step import Candidate, Subproblem, Weights

MOST_CONES = 10_000
"""Rows of the curves. With more, a conic solver would take minutes."""
_UNPICKLED = "_program", "_tracker", "_newton", "_has_conic_form"


class LocalProblem:
    """The saddle operator of `parts` + y'h on z = (x[shared], y), with the rest of x minimised out."""

    def __init__(self, parts: Parts, constraints: Constraints | None = None, shared: Indices | None = None) -> None:
        self.parts, self.shared = parts, shared
        self.constraints = constraints or Constraints([], [], np.zeros(parts.size))
        self.x = np.zeros(parts.size)
        """The last solution, from which the private variables are warm-started."""
        self._private = shared is not None and len(shared) < parts.size
        self._penalty: Penalty | None = None
        self._formula: Callable[[Array], Array] | None = None
        self._quadratic = parts.affine and self.constraints.linear
        self._empty, self._z = False, np.zeros(0)
        self._plain = shared is None and not self.constraints.count
        if parts.size > MOST_DENSE and not self._quadratic and (self._private or parts.barriers or not parts.direct):
            raise InputError(
                f"a cost or constraint that is not quadratic can have at most {MOST_DENSE:,} variables when there are "
                f"private ones, a Polyhedron or a Hinge, not {parts.size:,}; state the problem with from_cvxpy"
            )

    def prox(self, point: Array, penalty: Penalty, accuracy: Accuracy, previous: Array) -> Prox:
        if self._empty:
            raise LocallyInfeasibleError("its own bounds have no point in common")
        if self._plain and penalty is not self._penalty:
            self._formula = closed_form(self.parts, self._weighed(penalty).matrix)
        if self._formula is not None:
            z = self._formula(point)
            return Prox(z, duals=partial(self._formula_duals, self._weights, z, z - point))
        if self._is_program:
            found = self._program.solve(point, penalty, accuracy, previous)
            return self.exact_step(self._program.conditions, found, penalty)
        return self._curved_step(point, penalty, accuracy, previous)

    def _curved_step(self, point: Array, penalty: Penalty, accuracy: Accuracy, previous: Array) -> Prox:
        """From the last solution; else by a method that converges from anywhere; else by a conic solver."""
        asked, domain, tracker = (point, penalty, accuracy, previous), self._domain, self._tracker
        if tracker is not None and (found := tracker.track(*asked)) is not None:
            return self.exact_step(tracker.conditions, found, penalty)
        entropic = any(term.entropy() is not None for _, term in self.parts.curves) and self._has_conic_form
        try:
            step = None if entropic else self._iterated_step(*asked)
        except ProxError as error:
            if type(error) is not ProxError or not self._has_conic_form:
                raise
            step = None
        if step is None:
            step = self.exact_step(self._program.conditions, self._program.solve(*asked), penalty)
            if tracker is self._program:
                return step
        if tracker is not None and step.duals is not None and (domain is None or domain.positive(self.x).all()):
            duals, coupled = step.duals(), step.z[len(step.z) - self.constraints.count :]
            tracker.start(tracker.conditions.joined(self.x, np.concatenate([*duals.rows, duals.cones]), coupled))
        return step

    def _iterated_step(self, point: Array, penalty: Penalty, accuracy: Accuracy, previous: Array) -> Prox:
        weights = self._weighed(penalty)
        step = Subproblem(self.parts, self.constraints, self.shared, weights, point, accuracy, previous, self._domain)
        x, y = self._start(point, previous)
        if self._newton is None:
            (found, iterations), doubt = solve_matrix_free(step, x), 0.0
        else:
            try:
                found, iterations, doubt = self._newton.solve(step, x, y, strict=self._private or self._has_conic_form)
            except LocallyUnboundedError:
                if self._private:
                    raise
                raise ProxError("its step is too long for its local solver; rescale its variables") from None
        z, residual = step.on_z(found.x, found.multipliers), step.on_z(found.dual, found.primal)
        self.x, self._z = found.x, z
        if doubt > 1e-11:
            residual = residual + np.copysign(doubt * np.abs(penalty.force(point - z)), residual)
        private = None if self.shared is None else found.x
        return Prox(z, residual, iterations, private, partial(self._duals, found, step.pull(found.x)))

    def update(
        self,
        lower: Array | None = None,
        upper: Array | None = None,
        offsets: Sequence[Array] | None = None,
        cone_offset: Array | None = None,
        coupling_offset: Array | None = None,
    ) -> None:
        """Takes new vectors, and reads the smooth terms' linear parts again. The matrices must be as they were.

        `offsets` has one vector for each of the first blocks of `parts.rows`. The active set and its factors are kept.
        """
        parts, simple = self.parts, self.parts.simple
        if lower is not None or upper is not None:
            parts.set_bounds(simple.lower if lower is None else lower, simple.upper if upper is None else upper)
            self._empty = bool((simple.lower > simple.upper).any())
        parts.set_offsets(offsets or [], cone_offset)
        if coupling_offset is not None:
            self.constraints.set_offset(coupling_offset)
        self._penalty = None
        vars(self).pop("_domain", None)
        for solver in () if self._empty else {vars(self).get("_program"), vars(self).get("_tracker")}:
            if solver is not None:
                solver.update()
        if (newton := vars(self).get("_newton")) is not None and not newton.update():
            del self._newton

    def __getstate__(self) -> dict[str, object]:
        """Copies and pickles leave the solvers' factors behind."""
        kept = {key: held for key, held in vars(self).items() if key not in _UNPICKLED}
        return kept | {"_penalty": None, "_formula": None}

    @property
    def affine_unknowns(self) -> float:
        """The length of u if the steps are piecewise affine and come from a `Program`, and otherwise infinity."""
        parts, constraints = self.parts, self.constraints
        if not (parts.piecewise_affine and constraints.linear) or (self._plain and parts.direct) or self._matrix_free:
            return np.inf
        return parts.size + sum(len(rows.offset) for rows in parts.rows) + constraints.count

    @property
    def affine_step(self) -> AffineStep | None:
        """The map that the last step lay on, while it is in force."""
        return self._program.affine_step if self._is_program and not self._empty else None

    @cached_property
    def least_curvature(self) -> Array | None:
        """Of z, from the squares of single variables in a quadratic program."""
        if self.affine_unknowns == np.inf:
            return None
        given = self._program.conditions
        rows, columns, values = given.entries
        linked = (rows != columns) & (np.maximum(rows, columns) < given.variables)
        squares = summed(rows, values * (rows == columns), given.size)
        squares[rows[linked]] = squares[columns[linked]] = 0.0
        return squares[given.places]

    def x_near(self, z: Array) -> Array:
        """A copy of the last x, unless that came from a step far beyond z."""
        return self.x * (largest(self._z) <= FAR * largest(z))

    def inside(self, x: Array) -> Array:
        """A point of the box at which the smooth terms are finite: near x, or else well inside their domain."""
        x = self.parts.inside(x)
        return x if self._domain is None or self._domain.positive(x).all() else self._domain.center

    def _weighed(self, penalty: Penalty) -> Weights:
        if penalty is not self._penalty:
            self._weights = Weights(penalty, self.parts.size, self.shared, self.constraints.count)
            self._penalty = penalty
        return self._weights

    def exact_step(self, conditions: Conditions, found: Solution, penalty: Penalty | None = None) -> Prox:
        u, _, residual, iterations, doubt = found
        x, z, residual = u[: self.parts.size], u.take(conditions.places), residual.take(conditions.places)
        self.x, self._z = x, z
        if doubt and penalty is not None:
            residual += np.copysign(doubt * np.sqrt(penalty.diagonal(len(z)) / max(len(z), 1)), residual)
        return Prox(z, residual, iterations, None if self.shared is None else x, partial(conditions.duals, found))

    def _formula_duals(self, weights: Weights, z: Array, move: Array) -> Duals:
        none = np.zeros(0)
        return self._duals(Candidate(z, none, np.zeros(len(z)), none), times(weights.matrix, move))

    def _duals(self, found: Candidate, pull: Array) -> Duals:
        force = self.parts.gradient(found.x) + pull + found.multipliers @ self.constraints.jacobian(found.x)
        return self.parts.duals(found.x, found.own, found.dual - force - self.parts.reaction(found.own))

    def _start(self, point: Array, previous: Array) -> tuple[Array, Array]:
        """The previous z, or the point after a far step, moved into the sets so that users' functions are defined."""
        if max(largest(self._z), largest(previous)) > FAR * largest(point) > 0:
            previous, self.x = point, np.zeros(len(self.x)) if self._domain is None else self._domain.center
        split = len(previous) - self.constraints.count
        y = np.maximum(previous[split:], self.constraints.least)
        if self._domain is not None:  # a move that the domain cuts short is sound only from a feasible point
            return self._domain.inside(self.x), y
        x = self.x.copy()
        x[slice(None) if self.shared is None else self.shared] = previous[:split]
        return self.parts.inside(x), y

    @cached_property
    def _is_program(self) -> bool:
        """Whether the cost is quadratic, and no solver is better at it than `_program`."""
        return self._quadratic and not (self._matrix_free or self._one_norm)

    @cached_property
    def _program(self) -> Program:
        return Program(Conditions(self.parts, self.constraints, self.shared), self._needs_libraries)

    @cached_property
    def _tracker(self) -> Program | ScalarRoot | None:
        """For a cost with curves."""
        if not self.parts.curves or not self._known or self._matrix_free or self._one_norm:
            return None
        if ScalarRoot.fits(self.parts, self.constraints):
            return ScalarRoot(self.parts, Conditions(self.parts, self.constraints, self.shared))
        return self._program

    @property
    def _known(self) -> bool:
        """Whether no function of the user's is in the problem."""
        curved = sum(not term.affine for _, term in self.parts.smooth)
        return curved == len(self.parts.curves) and self.constraints.linear

    @cached_property
    def _has_conic_form(self) -> bool:
        rows = sum(len(term.conic_form().weights) for _, term in self.parts.curves)
        return self._known and self.parts.potential and rows <= MOST_CONES and not missing_solvers()

    @cached_property
    def _domain(self) -> Domain | None:
        if not self.parts.barriers:
            return None
        domain = Domain(self.parts, lambda parts, point: LocalProblem(parts).prox(point, Penalty(1.0), EXACT, point).z)
        self.x = domain.center
        if isinstance(tracker := self._tracker, ScalarRoot):
            tracker.start(self.x)
        return domain

    @cached_property
    def _flat(self) -> bool:
        """Whether the step's cost may lack curvature along the private variables."""
        return self._private and not (self.parts.affine and self.parts.potential and self._strictly_convex())

    @property
    def _needs_libraries(self) -> bool:
        parts = self.parts
        if parts.rows or parts.simple.totals or parts.cones or parts.tangled:
            return True
        large = max(parts.size, self.constraints.count) > SMALL
        return self._quadratic and (self._flat or large) and not parts.simple.curved

    @property
    def _one_norm(self) -> bool:
        return bool(self.parts.simple.curved) and not self._needs_libraries

    @cached_property
    def _matrix_free(self) -> bool:
        parts = self.parts
        by_rows = self._quadratic and self.constraints.count and not parts.simple.curved
        return parts.size > SMALL and parts.direct and not (self._private or by_rows or parts.barriers)

    @cached_property
    def _newton(self) -> Newton | None:
        if self._matrix_free:
            return None
        parts, least = self.parts, self.constraints.least
        dense = self._one_norm or not (self._needs_libraries or self._private)
        model = DenseModel(parts.simple, least) if dense else ProgramModel(parts, least, self._needs_libraries)
        return Newton(model, ridge=self._flat)

    def _strictly_convex(self) -> bool:
        return is_semidefinite(self.parts.hessian(self.x), margin=-1e-9)

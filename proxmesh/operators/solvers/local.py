"""An agent's local problem, and the choice of inner solver for it."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from proxmesh.errors import InputError, LocallyInfeasibleError, LocallyUnboundedError, ProxError
from proxmesh.operators.arrays import SMALL, Indices, is_semidefinite, times
from proxmesh.operators.base import Duals, Prox
from proxmesh.operators.penalty import EXACT, Accuracy, Array, Penalty
from proxmesh.operators.solvers import active_set, semismooth, tracking
from proxmesh.operators.solvers.active_set import ActiveSet, AffineStep
from proxmesh.operators.solvers.closed import MOST_DENSE, closed_form
from proxmesh.operators.solvers.conditions import Conditions, Exact, QuickSolver
from proxmesh.operators.solvers.constraints import Constraints
from proxmesh.operators.solvers.domain import Domain
from proxmesh.operators.solvers.matrix_free import solve_matrix_free
from proxmesh.operators.solvers.newton import Newton
from proxmesh.operators.solvers.parts import Parts
from proxmesh.operators.solvers.pivoting import DenseModel
from proxmesh.operators.solvers.qp.libraries import require_solvers
from proxmesh.operators.solvers.qp.small import ActiveSetModel
from proxmesh.operators.solvers.scalar import ScalarRoot
from proxmesh.operators.solvers.semismooth import Semismooth
from proxmesh.operators.solvers.step import Candidate, Subproblem, Weights
from proxmesh.operators.solvers.tracking import Tracking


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
        self._empty = False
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
        domain, quick = self._domain, self._quick
        if quick is not None and (exact := quick.solve(point, penalty)) is not None:
            return self.exact_step(quick.conditions, exact)
        step = Subproblem(
            self.parts, self.constraints, self.shared, self._weighed(penalty), point, accuracy, previous, domain
        )
        x, y = (self.x, step.anchor) if self._quadratic and self._newton else self._start(previous)
        if self._newton is None:
            (found, iterations), doubt = solve_matrix_free(step, x), 0.0
        else:
            try:
                found, iterations, doubt = self._newton.solve(step, x, y)
            except LocallyUnboundedError:
                if self._private:
                    raise
                raise ProxError("its step is too long for its local solver; rescale its variables") from None
        if quick is not None and (domain is None or domain.positive(found.x).all()):
            quick.start(quick.conditions.joined(found.x, found.own, found.multipliers))
            if (exact := quick.solve(point, penalty)) is not None:
                return self.exact_step(quick.conditions, exact._replace(iterations=exact.iterations + iterations))
        self.x = found.x
        z, residual = step.on_z(found.x, found.multipliers), step.on_z(found.dual, found.primal)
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
        if not self._empty and (quick := vars(self).get("_quick")) is not None:
            quick.update()
        if (newton := vars(self).get("_newton")) is not None and not newton.update():
            del self._newton

    @property
    def affine_unknowns(self) -> float:
        """The length of u if the steps are those of an `ActiveSet`, and otherwise infinity."""
        parts, unknowns = self.parts, Conditions.unknowns(self.parts, self.constraints)
        affine = parts.affine and parts.cones is None and not (self._plain and parts.direct)
        return unknowns if affine and unknowns <= active_set.MOST_UNKNOWNS else np.inf

    @property
    def affine_step(self) -> AffineStep | None:
        """The map that the last step lay on, while it is in force."""
        return self._quick.affine_step if isinstance(self._quick, ActiveSet) and not self._empty else None

    @cached_property
    def least_curvature(self) -> Array | None:
        """Of z, from the squares of single variables in a small quadratic program."""
        if self.affine_unknowns == np.inf or self._quick is None:
            return None
        square, size = self._quick.conditions.square, self.parts.size
        linked = (square[:size, :size] != 0) & ~np.eye(size, dtype=bool)
        alone = np.pad(~linked.any(axis=0) & ~linked.any(axis=1), (0, len(square) - size))
        return (square.diagonal() * alone)[self._quick.conditions.places]

    def inside(self, x: Array) -> Array:
        """A point of the box at which the smooth terms are finite: near x, or else well inside their domain."""
        x = self.parts.inside(x)
        return x if self._domain is None or self._domain.positive(x).all() else self._domain.center

    def _weighed(self, penalty: Penalty) -> Weights:
        if penalty is not self._penalty:
            self._weights = Weights(penalty, self.parts.size, self.shared, self.constraints.count)
            self._penalty = penalty
        return self._weights

    def exact_step(self, conditions: Conditions, exact: Exact) -> Prox:
        u, _, residual, iterations = exact
        self.x = x = u[: self.parts.size]
        private, duals = None if self.shared is None else x, partial(self._exact_duals, conditions.own, exact)
        return Prox(u.take(conditions.places), residual.take(conditions.places), iterations, private, duals)

    def _exact_duals(self, own: slice, exact: Exact) -> Duals:
        size = self.parts.size
        return self.parts.duals(exact.u[:size], exact.u[own], exact.subgradient[:size])

    def _formula_duals(self, weights: Weights, z: Array, move: Array) -> Duals:
        none = np.zeros(0)
        return self._duals(Candidate(z, none, np.zeros(len(z)), none), times(weights.matrix, move))

    def _duals(self, found: Candidate, pull: Array) -> Duals:
        force = self.parts.gradient(found.x) + pull + found.multipliers @ self.constraints.jacobian(found.x)
        return self.parts.duals(found.x, found.own, found.dual - force - self.parts.reaction(found.own))

    def _start(self, previous: Array) -> tuple[Array, Array]:
        """The previous z, moved into the sets so that users' functions are defined there."""
        split = len(previous) - self.constraints.count
        y = np.maximum(previous[split:], self.constraints.least)
        if self._domain is not None:  # a move that the domain cuts short is sound only from a feasible point
            return self._domain.inside(self.x), y
        x = self.x.copy()
        x[slice(None) if self.shared is None else self.shared] = previous[:split]
        return self.parts.inside(x), y

    @cached_property
    def _quick(self) -> QuickSolver | None:
        """The quick solver of a small problem. Where it fails, it gets its active set from the general one."""
        parts, unknowns = self.parts, Conditions.unknowns(self.parts, self.constraints)
        curved = sum(not term.affine for _, term in parts.smooth)
        if parts.cones is not None:
            plain = not curved and {cone.kind for cone in parts.cones.cones} == {"second-order"}
            if not plain or unknowns > semismooth.MOST_PROJECTED:
                return None
            return Semismooth(parts.cones, Conditions(parts, self.constraints, self.shared))
        if curved > len(parts.curves) or unknowns > (tracking.MOST_TRACKED if curved else active_set.MOST_UNKNOWNS):
            return None
        if self._polyhedral:  # needed only now and then, but a missing package must not turn up in the midst of a run
            require_solvers()
        conditions = Conditions(parts, self.constraints, self.shared)
        if not curved:
            return ActiveSet(conditions, self._polyhedral and parts.potential, sparse=self._polyhedral)
        return (ScalarRoot if ScalarRoot.fits(parts, conditions) else Tracking)(parts, conditions)

    @cached_property
    def _domain(self) -> Domain | None:
        if not self.parts.barriers:
            return None
        domain = Domain(self.parts, lambda parts, point: LocalProblem(parts).prox(point, Penalty(1.0), EXACT, point).z)
        self.x = domain.center
        if isinstance(quick := self._quick, ScalarRoot):
            quick.start(self.x)
        return domain

    @cached_property
    def _flat(self) -> bool:
        """Whether the step's cost may lack curvature along the private variables."""
        return self._private and not (self.parts.affine and self.parts.potential and self._strictly_convex())

    @property
    def _polyhedral(self) -> bool:
        parts = self.parts
        if parts.rows or parts.simple.totals:
            return True
        large = max(parts.size, self.constraints.count) > SMALL
        return self._quadratic and (self._flat or large) and not parts.simple.curved

    @cached_property
    def _newton(self) -> Newton | None:
        """None for the matrix-free solvers."""
        parts, least = self.parts, self.constraints.least
        large = parts.size > SMALL
        by_rows = self._quadratic and len(least) and not parts.simple.curved
        if large and parts.direct and not (self._private or by_rows or parts.barriers):
            return None
        flat = self._flat
        if parts.cones is not None or parts.tangled:
            from proxmesh.operators.solvers.qp.conic import ConicModel, EpigraphModel

            model = EpigraphModel(parts, least) if parts.cones is None else ConicModel(parts, least, parts.cones)
            return Newton(model, ridge=flat and not self._quadratic)
        unknowns = parts.size + sum(len(rows.offset) for rows in parts.rows) + len(least)
        if self._polyhedral and not self._quadratic and unknowns <= active_set.MOST_UNKNOWNS:
            return Newton(ActiveSetModel(parts, least), ridge=flat)
        if self._polyhedral:
            from proxmesh.operators.solvers.qp.polyhedral import PolyhedralModel

            coupling = self.constraints.jacobian(self.x) if self.constraints.linear else None
            return Newton(PolyhedralModel(parts, least, units=coupling), ridge=flat and not self._quadratic)
        return Newton(DenseModel(parts.simple, least), ridge=flat)

    def _strictly_convex(self) -> bool:
        return is_semidefinite(self.parts.hessian(self.x), margin=-1e-9)

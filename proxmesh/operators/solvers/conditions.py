"""The linear part of a step's optimality conditions, in the variables and all the multipliers together."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from proxmesh.operators.arrays import Indices, Matrix
from proxmesh.operators.base import Duals
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.cones import DualCones
from proxmesh.operators.solvers.constraints import Constraints
from proxmesh.operators.solvers.entries import Entries, entries_of, joined, summed
from proxmesh.operators.solvers.epigraph import Epigraph, epigraph
from proxmesh.operators.solvers.frames import Frame
from proxmesh.operators.solvers.noise import doubtful
from proxmesh.operators.solvers.parts import Cones, Parts, Rows
from proxmesh.operators.solvers.staircase import Staircase


class Solution(NamedTuple):
    """A u, a subgradient there, and the residual of the optimality conditions."""

    u: Array
    subgradient: Array
    residual: Array
    iterations: int = 0
    doubt: float = 0.0
    """Where the step is less accurate than was asked: the error of z, in the norm of S, that its residual hides."""


class Conditions:
    """-K u - `constant` is a subgradient of `stairs` and `cones` at u, where K = [[H, A'], [-A, 0]].

    u is x, helper variables, the multipliers of the own rows and cones, and those of the coupled constraints. Each
    multiplier outside a cone has a box, so rows, bounds and kinks are all pieces of one staircase, and no bound enters
    the arithmetic until it is reached. The penalty is left out, and so are the curves unless they come `as_cones`.
    """

    def __init__(
        self,
        parts: Parts,
        constraints: Constraints,
        shared: Indices | None,
        as_cones: bool = False,
        frame: Frame | None = None,
    ) -> None:
        self.parts, self._constraints, self._shared, self.frame = parts, constraints, shared, frame
        self._affine = [(scale, term) for scale, term in parts.smooth if term.affine]
        self.curves = [] if as_cones else parts.curves
        self._helpers = helpers = epigraph(parts, parts.curves if as_cones else [])
        self.variables = parts.size + len(helpers.cost)
        blocks = self._blocks()
        starts = self.variables + np.cumsum([0, *(len(block.offset) for block in blocks)])
        self.size = int(starts[-1]) + constraints.count
        self.own = slice(self.variables + len(parts.simple.totals), int(starts[-1]) - len(helpers.offset))
        """The multipliers of `parts.rows` and `parts.cones`."""
        self.coupled = slice(int(starts[-1]), self.size)
        self.places = np.append(np.arange(parts.size) if shared is None else shared, np.arange(starts[-1], self.size))
        """Of z in u."""
        cones = [*(parts.cones.cones if parts.cones else ()), *helpers.cones]
        self.cones = DualCones(cones, self.coupled.start) if cones else None
        self._rows = joined([_paired(block.matrix, start) for block, start in zip(blocks, starts, strict=False)])
        self._denoised = False
        self.update()

    @cached_property
    def entries(self) -> Entries:
        """Of K."""
        origin = np.zeros(self.parts.size)
        hessians = [scale * term.hessian(origin, origin) for scale, term in self._affine]
        return self.entries_for(hessians, self._constraints.jacobian(origin))

    def entries_for(self, hessians: list[Matrix], jacobian: Matrix) -> Entries:
        coupling = [_paired(jacobian, self.coupled.start)] if jacobian.shape[0] else []
        return joined([self._rows, *map(entries_of, hessians), *coupling])

    def with_cones(self) -> "Conditions":
        return Conditions(self.parts, self._constraints, self._shared, as_cones=True)

    def constraints_alone(self) -> "Conditions":
        parts, none = self.parts.constraints_alone(), np.zeros(0, dtype=np.intp)
        return Conditions(parts, Constraints([], [], np.zeros(parts.size)), none)

    def reframed(self, u: Array, failed: bool) -> "Conditions | None":
        """With the cones in a frame that suits u much better, if there is one."""
        cones, x = self.parts.cones, u[: self.parts.size]
        if cones is None or (frame := (self.frame or Frame(cones)).centered(cones, x, failed)) is None:
            return None
        return Conditions(self.parts, self._constraints, self._shared, frame=frame if frame.logs.any() else None)

    def duals(self, found: Solution) -> Duals:
        size = self.parts.size
        duals = self.parts.duals(found.u[:size], found.u[self.own], found.subgradient[:size])
        return duals if self.frame is None else duals._replace(cones=self.frame.multipliers(duals.cones))

    def update(self) -> None:
        """Reads the vectors again. `stairs` stays the same object unless the bounds are new."""
        parts, origin = self.parts, np.zeros(self.parts.size)
        linear = sum((scale * term.gradient(origin) for scale, term in self._affine), origin)
        offsets = [block.offset for block in (*parts.rows, *self._conic())]
        coupled = -self._constraints.value(origin) if self._constraints.count else ()
        self.constant = np.concatenate([linear, self._helpers.cost, parts.simple.totals, *offsets, coupled])
        if self._denoised:
            self.denoise()
        known = vars(self).get("_bounds")
        if known is None or known[0] is not parts.simple.lower or known[1] is not parts.simple.upper:
            self._read_bounds()

    def denoise(self) -> bool:
        """From now on, a right side that may be a rounding error of zero is zero. Says whether there is one."""
        rows, self._denoised = slice(self.variables, self.coupled.start), True
        noise = doubtful(self.constant, self._rows)[rows]
        self.constant[rows][noise] = 0.0
        return bool(noise.any())

    def joined(self, x: Array, own: Array, coupled: Array) -> Array:
        u = np.zeros(self.size)
        u[: len(x)], u[self.own], u[self.coupled] = x, own, coupled
        return u

    def reaction(self, u: Array) -> Array:
        """The force of the own rows and cones on x."""
        rows, columns, values = self._rows
        return summed(rows, values * u.take(columns), self.size)[: self.parts.size]

    def _conic(self) -> list[Cones | Epigraph]:
        own = self.frame.stated(self.parts.cones) if self.frame and self.parts.cones else self.parts.cones
        return [one for one in (own, self._helpers) if one is not None and one.cones]

    def _blocks(self) -> list[Rows]:
        parts = self.parts
        sums = [Rows.alike(np.ones((1, parts.size)), np.array([to]), -np.inf, np.inf) for to in parts.simple.totals]
        return [*sums, *parts.rows, *(Rows.alike(one.matrix, one.offset, -np.inf, np.inf) for one in self._conic())]

    def _read_bounds(self) -> None:
        simple, blocks, least = self.parts.simple, self._blocks(), self._constraints.least
        self._bounds, free = (simple.lower, simple.upper), np.full(len(self._helpers.cost), np.inf)
        self.bound_sizes: list[float] = np.sort(np.abs(np.concatenate([[0.0], *self._bounds]))).tolist()
        """Rising from a zero."""
        self.stairs = Staircase(
            np.concatenate([simple.lower, -free, *(block.least for block in blocks), least]),
            np.concatenate([simple.upper, free, *(block.most for block in blocks), np.full(len(least), np.inf)]),
            np.concatenate([simple.l1, np.zeros(self.size - len(simple.l1))]),
        )


def _paired(matrix: Matrix, start: int) -> Entries:
    """-A from row `start` on, and A' from that column on."""
    rows, columns, values = entries_of(matrix)
    return joined([Entries(rows + start, columns, -values), Entries(columns, rows + start, values)])

"""The exact steps of many small quadratic terms as a few array operations, for a process that hosts many agents."""

from collections.abc import Sequence

import numpy as np

from proxmesh.operators.arrays import ROUNDING, dense, each_times
from proxmesh.operators.base import Stack
from proxmesh.operators.penalty import Array, Penalty
from proxmesh.operators.solvers.boxes import InBoxes
from proxmesh.operators.solvers.closed import affine_map
from proxmesh.operators.solvers.parts import Parts


def stack_parts(parts: Sequence[Parts]) -> Stack | None:
    if any(not one.affine or not one.direct or one.simple.curved or one.simple.totals for one in parts):
        return None
    return AffineStack(parts) if all(one.unconstrained for one in parts) else PivotingStack(parts)


def lone_stack(parts: Parts) -> Stack | None:
    return LoneAffine(parts) if parts.affine and parts.direct and parts.unconstrained and not parts.separable else None


def _quadratics(parts: Sequence[Parts]) -> tuple[Array, Array]:
    origin = np.zeros(parts[0].size)
    return np.array([dense(one.hessian(origin)) for one in parts]), np.array([one.gradient(origin) for one in parts])


class AffineStack(Stack):
    """Unconstrained terms."""

    def __init__(self, parts: Sequence[Parts]) -> None:
        self._hessians, self._constants = _quadratics(parts)
        self._penalty: Penalty | None = None

    def prox(self, points: Array, penalty: Penalty) -> Array:
        if penalty is not self._penalty:
            self._gains, self._shifts = affine_map(self._hessians, self._constants, penalty.matrix(points.shape[1]))
            self._penalty = penalty
        return each_times(self._gains, points) + self._shifts


class LoneAffine(Stack):
    """One unconstrained term. Its step is two array operations, which cost less than the way to them would."""

    def __init__(self, parts: Parts) -> None:
        (self._hessian,), (self._constant,) = _quadratics([parts])
        self._penalty: Penalty | None = None

    def prox(self, points: Array, penalty: Penalty) -> Array:
        if penalty is not self._penalty:
            gain, shift = affine_map(self._hessian, self._constant, penalty.matrix(points.shape[1]))
            self._gain, self._shift, self._penalty = gain.T, shift[None], penalty
        return points.dot(self._gain) + self._shift


class PivotingStack(Stack):
    """Terms with an l1 norm or a box."""

    def __init__(self, parts: Sequence[Parts]) -> None:
        self._hessians, self._constants = _quadratics(parts)
        self._solver = InBoxes([one.simple for one in parts])
        self._penalty: Penalty | None = None

    def prox(self, points: Array, penalty: Penalty) -> Array:
        if penalty is not self._penalty:
            size = points.shape[1]
            # The larger diagonal keeps a rank-deficient Hessian invertible.
            self._solver.load((self._hessians + penalty.matrix(size)) * (1 + 16 * ROUNDING * np.eye(size)))
            self._penalty = penalty
        return self._solver.solve(self._constants - penalty.force(points))[0]

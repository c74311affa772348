"""The exact steps of many small quadratic terms as a few array operations, for a process that hosts many agents."""

from collections.abc import Sequence

import numpy as np

from proxmesh.operators.arrays import ROUNDING, dense
from proxmesh.operators.base import Stack
from proxmesh.operators.penalty import Array, Penalty
from proxmesh.operators.solvers.closed import affine_map
from proxmesh.operators.solvers.factors import inverted
from proxmesh.operators.solvers.models import InBox
from proxmesh.operators.solvers.parts import Parts

WORST_CONDITION = 1e8


def stack_parts(parts: Sequence[Parts]) -> Stack | None:
    if any(not one.affine or not one.direct or one.simple.curved or one.simple.totals for one in parts):
        return None
    return AffineStack(parts) if all(one.unconstrained for one in parts) else PivotingStack(parts)


def lone_stack(parts: Parts) -> Stack | None:
    return LoneAffine(parts) if parts.affine and parts.direct and parts.unconstrained and not parts.separable else None


def _quadratics(parts: Sequence[Parts]) -> tuple[Array, Array]:
    origin = np.zeros(parts[0].size)
    return np.array([dense(one.hessian(origin)) for one in parts]), np.array([one.gradient(origin) for one in parts])


def _times(matrices: Array, rows: Array) -> Array:
    return (matrices @ rows[:, :, None])[:, :, 0]


class AffineStack(Stack):
    """Unconstrained terms."""

    def __init__(self, parts: Sequence[Parts]) -> None:
        self._hessians, self._constants = _quadratics(parts)
        self._penalty: Penalty | None = None

    def prox(self, points: Array, penalty: Penalty) -> Array:
        if penalty is not self._penalty:
            self._gains, self._shifts = affine_map(self._hessians, self._constants, penalty.matrix(points.shape[1]))
            self._penalty = penalty
        return _times(self._gains, points) + self._shifts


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
    """Terms with an l1 norm or a box. All try their last active set together, and those that it fails pivot alone."""

    def __init__(self, parts: Sequence[Parts]) -> None:
        self._hessians, self._constants = _quadratics(parts)
        self._solvers = [InBox(one.simple) for one in parts]
        self._inverses, self._faces = np.zeros_like(self._hessians), np.zeros((7, *self._constants.shape))
        self._faces[5] = np.inf  # No force fits before the first step.
        self._penalty: Penalty | None = None

    def prox(self, points: Array, penalty: Penalty) -> Array:
        if penalty is not self._penalty:
            self._load(penalty)
        linear = self._constants - penalty.force(points)
        free, fixed, slope, low, high, least, most = self._faces
        x = fixed
        for _ in range(2):  # The second pass restores the digits that a long step cancels.
            x = x - _times(self._inverses, _times(self._matrices, x) + linear + slope)
        needed = -(_times(self._matrices, x) + linear)
        fits = np.where(free, (low <= x) & (x <= high), (least <= needed) & (needed <= most))
        for row in np.flatnonzero(~fits.all(axis=1)).tolist():
            x[row] = self._pivot(row, linear[row])
        return x

    def _load(self, penalty: Penalty) -> None:
        size = self._constants.shape[1]
        # The larger diagonal keeps a rank-deficient Hessian invertible.
        self._matrices = (self._hessians + penalty.matrix(size)) * (1 + 16 * ROUNDING * np.eye(size))
        self._penalty, self._loaded = penalty, np.zeros(len(self._solvers), dtype=bool)
        self._invert(slice(None))

    def _invert(self, rows: slice) -> None:
        """On the free coordinates. Near a singular block it is NaN, since one refinement would not be enough."""
        matrices = self._matrices[rows]
        free, identity = self._faces[0, rows, :, None], np.eye(matrices.shape[1])
        scale = free / np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))[:, :, None]
        scale = scale * scale.transpose(0, 2, 1)
        inverses = inverted(matrices * scale + identity * (1 - free))
        safe = np.abs(inverses).max(axis=(1, 2), keepdims=True) < WORST_CONDITION
        self._inverses[rows] = np.where(safe, inverses * scale, np.nan)

    def _pivot(self, row: int, linear: Array) -> Array:
        if not self._loaded[row]:
            self._solvers[row].load(self._matrices[row])
            self._loaded[row] = True
        x, _, known = self._solvers[row].solve(linear)
        face = known.face
        self._faces[:, row] = face.free, x * ~face.free, face.slope, face.low, face.high, face.least, face.most
        self._invert(slice(row, row + 1))
        return x

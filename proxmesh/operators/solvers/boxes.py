"""Stacks of small dense problems 0 in M x + c + dg(x), where each g is an l1 norm and a box."""

from collections.abc import Callable, Sequence

import numpy as np

from proxmesh.errors import ProxError
from proxmesh.operators.arrays import Indices, Mask, each_times
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.factors import inverted
from proxmesh.operators.solvers.models import ProgramModel
from proxmesh.operators.solvers.parts import Parts
from proxmesh.operators.solvers.simple import Simple
from proxmesh.operators.solvers.staircase import Face, Staircase

WORST_CONDITION = 1e8
MOST_JUMPS = 6
_NONE = np.zeros(0)


class InBoxes:
    """All jump from face to face together. One that does not settle, or is nearly singular, gets a `Program`."""

    def __init__(self, simples: Sequence[Simple]) -> None:
        self._simples, self._shape = simples, (len(simples), len(simples[0].l1))
        lower, upper, l1 = np.hstack([(one.lower, one.upper, one.l1) for one in simples])
        self._stairs = Staircase(lower, upper, l1)
        self._enter(self._stairs.face(np.clip(0.0, lower, upper)).pieces)
        self._alone: dict[int, ProgramModel] = {}

    def load(self, matrices: Array) -> None:
        self._matrices, self._inverses = matrices, _inverted(matrices, self._free)
        self._finished: dict[int, Callable[[Array], Array]] = {}
        """The inverses of those that a `Program` has solved with these matrices."""

    def solve(self, linear: Array) -> tuple[Array, Array]:
        """x and its subgradient, a row for each problem."""
        x, subgradient, ways = self._on_faces(slice(None), linear)
        if not np.count_nonzero(ways):
            return x, subgradient
        for _ in range(MOST_JUMPS):
            moves = 1 * (ways > 0) - (ways < 0)
            if not len(rows := np.flatnonzero(moves.any(axis=1))):
                break
            self._move(rows, moves[rows])
            x[rows], subgradient[rows], ways[rows] = self._on_faces(rows, linear[rows])
        for row in np.flatnonzero(ways.any(axis=1)).tolist():
            x[row], subgradient[row] = self._solve_alone(row, linear[row])
        return x, subgradient

    def inverse(self, row: int) -> Callable[[Array], Array]:
        """Of a problem's matrix, on the face of its last solution."""
        return self._finished[row] if np.isnan(self._inverses[row, 0, 0]) else self._inverses[row].dot

    def _enter(self, pieces: Indices) -> None:
        face = Face(self._stairs, pieces.ravel())
        self._pieces, self._free = pieces.reshape(self._shape), face.free.reshape(self._shape)
        limits = np.where(face.free, 0.0, face.low), face.slope, face.low, face.high, face.least, face.most
        self._limits = np.reshape(limits, (len(limits), *self._shape))

    def _move(self, rows: Indices | slice, moves: Indices) -> None:
        self._pieces[rows] += moves
        self._enter(self._pieces)
        self._inverses[rows] = _inverted(self._matrices[rows], self._free[rows])

    def _on_faces(self, rows: Indices | slice, linear: Array) -> tuple[Array, Array, Array]:
        """x, its subgradient, and which way each coordinate leaves its piece. All are NaN on a nearly singular face."""
        matrices, inverses = self._matrices[rows], self._inverses[rows]
        x, slope, low, high, least, most = self._limits[:, rows]
        for _ in range(2):  # The second pass restores the digits that a long step cancels.
            x = x - each_times(inverses, each_times(matrices, x) + linear + slope)
        needed = -(each_times(matrices, x) + linear)
        borne = np.minimum(np.maximum(needed, least), most)
        return x, borne, np.where(self._free[rows], x - np.minimum(np.maximum(x, low), high), needed - borne)

    def _solve_alone(self, row: int, linear: Array) -> tuple[Array, Array]:
        if row not in self._alone:
            parts, simple = Parts(len(linear)), self._simples[row]
            parts.simple.l1, parts.simple.lower, parts.simple.upper = simple.l1, simple.lower, simple.upper
            self._alone[row] = ProgramModel(parts, _NONE, libraries=False)
        model = self._alone[row]
        if row not in self._finished:
            model.load(self._matrices[row], self._matrices[row, :0], _NONE)
        found = model.solve(linear, _NONE)
        if (known := model.program.affine_step) is None:
            raise ProxError("the active-set solver found no exact step")
        self._finished[row] = known.inverse.dot
        self._move(slice(row, row + 1), known.face.pieces - self._pieces[row])
        return found.x, found.subgradient


def _inverted(matrices: Array, free: Mask) -> Array:
    """On the free coordinates. Near a singular block it is NaN, since one refinement would not be enough."""
    scale = free / np.sqrt(np.where(free, matrices.diagonal(0, 1, 2), 1.0))
    scale = scale[:, :, None] * scale[:, None]
    inverses = inverted(matrices * scale + np.eye(matrices.shape[1]) * ~free[:, None])
    return np.where(np.abs(inverses).max(axis=(1, 2), keepdims=True) < WORST_CONDITION, inverses * scale, np.nan)

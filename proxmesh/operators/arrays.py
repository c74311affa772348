"""Users' arrays, checked, and arithmetic on matrices that may be dense, sparse or a diagonal held as a vector."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from proxmesh.errors import InputError
from proxmesh.operators.penalty import Array

Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Matrix = Any
"""A NumPy array or a SciPy CSR array. SciPy is imported only once a sparse matrix has turned up."""

SMALL = 400
"""Up to this many coordinates, square matrices are held dense."""
ROUNDING = float(np.finfo(float).eps)
TINY = 1e-300


def is_sparse(given: object) -> bool:
    return hasattr(given, "tocsr")


def numbers(given: Any, name: str, infinite: bool = False) -> Array:
    """A copy of `given` as floats."""
    try:
        if given is None or np.iscomplexobj(given):
            raise TypeError
        array = np.array(given.toarray() if is_sparse(given) else given, dtype=float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be real numbers in rows of one length, not {given!r:.60}") from None
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        place = f" at index {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        raise InputError(f"{name} is {array[bad][0]}{place}; give a {'' if infinite else 'finite '}number")
    return array


def number(given: Any, name: str, least: float = -math.inf) -> float:
    array = numbers(given, name)
    if array.size != 1:
        raise InputError(f"{name} must be one number, not {array.size}")
    if array.item() < least:
        raise InputError(f"{name} must be at least {least:g}, not {array.item():g}")
    return float(array.item())


def count(given: Any, name: str) -> int:
    if isinstance(given, bool) or not isinstance(given, int | np.integer) or given < 1:
        raise InputError(f"{name} must be a positive whole number, not {given!r}")
    return int(given)


def indices(given: Any, name: str, size: int | None = None) -> Indices:
    """Distinct positions in a vector of length `size`."""
    array = np.atleast_1d(given)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise InputError(f"{name} must be a list of whole numbers, not {given!r:.60}")
    array = array.astype(np.intp)
    outside = (array < 0) | (array >= (size or 10**8))
    if outside.any():
        raise InputError(f"{name} has index {array[outside][0]}, outside 0 to {(size or 10**8) - 1}")
    distinct, counts = np.unique(array, return_counts=True)
    if (counts > 1).any():
        raise InputError(f"{name} has index {distinct[counts > 1][0]} twice")
    return array


def vector(given: Any, name: str, size: int | None = None, infinite: bool = False) -> Array:
    """A row, a column or one number. The number fills `size` entries, and stays a scalar if there is no `size`."""
    array = numbers(given, name, infinite)
    if array.ndim == 0:
        return array if size is None else np.full(size, array)
    if array.size not in array.shape or (size is not None and array.size != size):
        wanted = "a vector" if size is None else f"a vector of length {size}"
        raise InputError(f"{name} must be {wanted}, but has shape {array.shape}")
    return array.ravel()


def matrix(given: Any, name: str, row: bool = False) -> Matrix:
    """A two-dimensional array, sparse if it came so. With `row`, a vector is one row."""
    if is_sparse(given):
        from scipy import sparse

        held = sparse.csr_array(given, copy=True)
        held.data = numbers(held.data, f"the stored data of {name}")
        held = held.reshape((1, -1)).tocsr() if row and held.ndim == 1 else held
    else:
        held = np.atleast_2d(numbers(given, name)) if row else numbers(given, name)
    if held.ndim != 2 or held.shape[1] == 0:
        raise InputError(f"{name} must be a matrix with at least one column, but has shape {held.shape}")
    return held


def square(given: Any, name: str) -> Matrix:
    """A square matrix, as a vector if it is diagonal."""
    if not is_sparse(given) and (array := numbers(given, name)).ndim < 2 and array.size:
        return np.atleast_1d(array)
    held = matrix(given, name)
    if held.shape[0] != held.shape[1]:
        raise InputError(f"{name} must be square, but has shape {held.shape}")
    if (held != 0).sum() == np.count_nonzero(held.diagonal()):
        return held.diagonal().copy()
    return dense(held) if held.shape[0] <= SMALL else held


def is_semidefinite(symmetric: Matrix, margin: float = 1e-9) -> bool:
    """Whether the least eigenvalue, after scaling to a unit diagonal, exceeds `-margin`."""
    entries = diagonal(symmetric)
    noise = 10 * ROUNDING * largest(entries)
    if entries.min() < -noise or (margin < 0 and entries.min() <= 0):
        return False
    if symmetric.ndim == 1:
        return True
    if not noise:
        return not abs(symmetric).max()
    scale = 1 / np.sqrt(np.where(entries > 0, entries, noise / abs(margin)))
    shifted = total([scaled(symmetric, scale, scale), np.full(len(entries), margin)])
    try:
        if is_sparse(shifted):
            from scipy.sparse.linalg import splu

            factors = splu(shifted.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            return bool(factors.U.diagonal().min() > 0 and (factors.perm_r == factors.perm_c).all())
        np.linalg.cholesky(shifted)
    except (np.linalg.LinAlgError, RuntimeError):
        return False
    return True


def each_times(matrices: Array, rows: Array) -> Array:
    """Each matrix of a stack times its own row."""
    return (matrices @ rows[:, :, None])[:, :, 0]


def norm(vector: Array) -> float:
    """Euclidean, and quicker than NumPy's for a short vector."""
    return math.sqrt(vector.dot(vector))


def largest(array: Array) -> float:
    sizes = np.abs(array).ravel()  # For a short array, argmax is quicker than max.
    return float(sizes[sizes.argmax()]) if len(sizes) else 0.0


def dense(held: Matrix) -> Array:
    if is_sparse(held):
        return held.toarray()
    return np.diag(held) if held.ndim == 1 else held


def compressed(held: Matrix) -> Matrix:
    from scipy import sparse

    if held.ndim == 1:
        return sparse.csr_array((held, np.arange(len(held)), np.arange(len(held) + 1)), shape=(len(held),) * 2)
    return sparse.csr_array(held)


def diagonal(held: Matrix) -> Array:
    return held if held.ndim == 1 else held.diagonal()


def times(held: Matrix, x: Array) -> Array:
    return held * x if held.ndim == 1 else held @ x


def scaled(held: Matrix, rows: Array, columns: Array) -> Matrix:
    if is_sparse(held):
        result = held.tocsr(copy=True)
        result.data *= np.repeat(rows, np.diff(result.indptr)) * columns[result.indices]
        return result
    return held * rows * columns if held.ndim == 1 else held * rows[:, None] * columns


def total(squares: Sequence[Matrix]) -> Matrix:
    """The sum of square matrices, in the leanest form that holds it."""
    if all(held.ndim == 1 for held in squares):
        return sum(squares[1:], squares[0])
    if squares[0].shape[0] <= SMALL or any(held.ndim == 2 and not is_sparse(held) for held in squares):
        return sum(map(dense, squares[1:]), dense(squares[0]))
    return sum(map(compressed, squares[1:]), compressed(squares[0]))


def stacked(blocks: Sequence[Matrix]) -> Matrix:
    if any(map(is_sparse, blocks)):
        from scipy import sparse

        return sparse.csr_array(sparse.vstack([compressed(block) for block in blocks], format="csr"))
    return np.vstack(blocks)


def selection(indices: Any, size: int) -> Matrix:
    """The sparse matrix that picks `indices` from a vector of length `size`."""
    from scipy import sparse

    picked = len(indices)
    return sparse.csr_array((np.ones(picked), indices, np.arange(picked + 1)), shape=(picked, size))


def equilibrate(squares: Array) -> Array:
    """Ruiz's scale d, for which every row and column of d_i a_ij d_j peaks near 1."""
    sizes = np.maximum(np.abs(squares), np.abs(squares.T))
    scale = 1 / np.sqrt(np.where(sizes.diagonal() > 0, sizes.diagonal(), 1.0))
    for _ in range(8):
        peaks = (sizes * scale).max(axis=1, initial=0.0) * scale
        if peaks.max(initial=0.0) < 2:
            break
        scale /= np.sqrt(np.where(peaks > 0, peaks, 1.0))
    return scale

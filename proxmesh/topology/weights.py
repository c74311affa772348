"""The mixing matrices W and W~ as weights on the edges, and the paper's Assumption 2."""

from typing import Any

import numpy as np
from scipy import sparse

from proxmesh.errors import InputError
from proxmesh.operators.penalty import Array
from proxmesh.topology.graph import Graph
from proxmesh.topology.spectrum import Spectrum

ROUNDING = 1e-5
"""How far a sum or a mirrored pair may be off, which allows for weights written with six decimals."""


def by_rule(rule: str, graph: Graph) -> Array:
    """w_ij for each edge. Both rules meet Assumption 2 on any connected graph."""
    if rule == "metropolis":
        return 1 / (1 + graph.degrees[graph.edges].max(axis=1))
    return np.full(len(graph.edges), 1 / (1 + graph.degrees.max()))


def as_matrix(given: Any, agents: int, name: str) -> sparse.csr_array:
    """A user's dense or sparse matrix."""
    try:
        matrix = sparse.csr_array(given if sparse.issparse(given) else np.asarray(given, float), dtype=float, copy=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a square matrix of numbers ({error})") from None
    if matrix.shape != (agents, agents):
        raise InputError(f"{name} has the shape {matrix.shape}, but {agents:,} agents need ({agents}, {agents})")
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{name} holds NaN or infinity; every entry must be a finite number")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def on_edges(matrix: sparse.csr_array, graph: Graph, name: str) -> Array:
    """The matrix's entry for each edge, once it meets the clauses that concern it alone."""
    entries = matrix.tocoo()
    low, high = np.sort(np.array([entries.row, entries.col], np.int64), axis=0)
    keys, wanted = low * graph.agents + high, graph.edges[:, 0] * graph.agents + graph.edges[:, 1]
    linked = np.isin(keys, wanted)
    for stray in np.flatnonzero(~linked & (low != high))[:1]:
        i, j = entries.row[stray], entries.col[stray]
        raise _broken(
            name, "a", f"its entry ({i}, {j}) is {entries.data[stray]:g}, but agents {i} and {j} share no edge. "
            "Make it 0 or add the edge"
        )  # fmt: skip
    for axis, line in ((1, "row"), (0, "column")):
        sums = matrix.sum(axis=axis)
        for agent in np.flatnonzero(abs(sums - 1) > ROUNDING)[:1]:
            rounded = ". If the weights are rounded, write more decimals, or fractions such as 1/3"
            hint = rounded if abs(sums[agent] - 1) < 0.03 else ""
            cause = f"every row and column must sum to 1, but agent {agent}'s {line} sums to {sums[agent]:.9g}{hint}"
            raise _broken(name, "b", cause)
    skew = abs(matrix - matrix.T).tocoo()
    for worst in np.flatnonzero(skew.data > ROUNDING)[:1]:
        i, j = skew.row[worst], skew.col[worst]
        cause = f"it must be symmetric, but its entry ({i}, {j}) is {matrix[i, j]:g} and ({j}, {i}) is {matrix[j, i]:g}"
        raise _broken(name, "d", cause)
    return np.bincount(np.searchsorted(wanted, keys[linked]), entries.data[linked], len(wanted)) / 2


def check_pair(graph: Graph, weights: Array, mixing: Array, name: str) -> None:
    """Clauses (c) and (d). Each difference of matrices in them is a Laplacian, since all rows sum to 1."""
    correction = weights - mixing
    if correction.min() < 0 and not Spectrum(graph, correction).exceeds(-1e-12):
        raise _broken(name, "d", "W~ - W must be positive semidefinite, but it has a negative eigenvalue")
    if components := Graph(graph.agents, graph.edges[correction != 0], graph.labels).describe_components():
        cause = f"the null space of W~ - W must be span{{1}}, but its nonzero entries leave {components}"
        raise _broken(name, "c", cause)
    if Spectrum(graph, correction).gap() < 1e-12:
        raise _broken(name, "c", "the null space of W~ - W must be span{1}, but it has a second eigenvalue of 0")
    if not Spectrum(graph, -mixing).exceeds(1e-9 - 1):
        cause = "W~ must be positive definite, but it has an eigenvalue of 0 or less. Put more weight on the diagonal"
        raise _broken(name, "d", cause)
    spare = mixing - weights / 2
    if spare.min() < 0 and not Spectrum(graph, spare).exceeds(-ROUNDING):
        raise _broken(name, "d", "(I + W)/2 - W~ must be positive semidefinite, but it has a negative eigenvalue")


def _broken(name: str, clause: str, cause: str) -> InputError:
    return InputError(f"{name}: Assumption 2({clause}) fails: {cause}")

"""An undirected graph on the agents, as a sorted array of edges."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse import csgraph

from proxmesh.errors import InputError
from proxmesh.files.wording import listing

Indices = NDArray[np.int64]

MAX_EDGES = 2_000_000
_CENTRE_SWEEPS = 32


@dataclass(frozen=True, eq=False)
class Graph:
    agents: int
    edges: Indices
    """Rows (i, j) with i < j, sorted."""
    labels: list[str] | None = None
    """What the user calls each agent, where that is not its number."""

    @classmethod
    def from_pairs(cls, agents: int, pairs: ArrayLike, labels: list[str] | None = None) -> "Graph":
        """Direction, repeats and self-loops are dropped."""
        ends = np.sort(np.asarray(pairs, np.int64).reshape(-1, 2), axis=1)
        ends = ends[ends[:, 0] != ends[:, 1]]
        keys = np.unique(ends[:, 0] * agents + ends[:, 1])
        if len(keys) > MAX_EDGES:
            raise InputError(f"the graph has {len(keys):,} edges and the limit is {MAX_EDGES:,}; use a sparser one")
        return cls(agents, np.column_stack(np.divmod(keys, agents)), labels)

    @classmethod
    def from_adjacency(cls, matrix: sparse.csr_array, labels: list[str] | None, where: str) -> "Graph":
        """Any entry but 0 is an edge. The matrix is symmetric, or gives only one triangle."""
        rows, columns = matrix.nonzero()
        if (rows < columns).any() and (rows > columns).any():
            linked = (matrix != 0).astype(int)
            for i, j in np.column_stack((linked > linked.T).nonzero())[:1]:
                one, other = (labels[i], labels[j]) if labels else (i, j)
                raise InputError(
                    f"{where} links {one} to {other} but not {other} to {one}, and neighbours must talk both ways; "
                    "make the matrix symmetric"
                )
        return cls.from_pairs(matrix.shape[0], np.column_stack([rows, columns]), labels)

    @classmethod
    def from_nodes(
        cls, agents: int, nodes: Sequence[Hashable], links: Sequence[tuple[Hashable, Hashable]], where: str
    ) -> "Graph":
        """Give each of the user's distinct `nodes` an agent's number."""
        numbered = all(isinstance(node, Integral) for node in nodes)
        ordered: list[Any] = sorted(nodes) if numbered else _in_order(nodes)
        if numbered and len(ordered) < agents:
            # Numbers that fit leave some agents without a link, which `require_connected` then lists.
            first = 1 if ordered and ordered[0] != 0 else 0
            if all(first <= node < agents + first for node in ordered):
                ordered = list(range(first, agents + first))
        if len(ordered) != agents:
            raise InputError(
                f"{where} has {len(ordered):,} nodes ({listing(ordered)}), but there are {agents:,} agents; "
                "the graph needs one node for each agent"
            )
        number = {node: agent for agent, node in enumerate(ordered)}
        labels = None if ordered == list(range(len(ordered))) else [str(node) for node in ordered]
        return cls.from_pairs(agents, [(number[one], number[other]) for one, other in links], labels)

    def matrix(self, weights: ArrayLike = 1.0) -> sparse.csr_array:
        """The symmetric matrix with these weights on the edges."""
        values = np.broadcast_to(weights, len(self.edges))
        upper = sparse.csr_array((values, tuple(self.edges.T.astype(np.int32))), shape=(self.agents, self.agents))
        return (upper + upper.T).tocsr()

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        return self.matrix()

    @cached_property
    def degrees(self) -> Indices:
        return np.bincount(self.edges.ravel(), minlength=self.agents)

    def components(self) -> Indices:
        """The number of each agent's component."""
        return csgraph.connected_components(self.adjacency, directed=False)[1]

    def describe_components(self) -> str | None:
        """The components in words, or None for a connected graph."""
        component = self.components()
        count = int(component.max()) + 1
        if count == 1:
            return None
        # The small components are the ones to mend, so they are the ones that a long list keeps.
        shown = np.sort(np.argsort(np.bincount(component), kind="stable")[:10])
        names: Sequence[object] = self.labels or range(self.agents)
        parts = [
            "{" + listing([names[i] for i in np.flatnonzero(component == part).tolist()], 20) + "}" for part in shown
        ]
        return f"{count:,} components: {', '.join(parts)}" + (f" and {count - 10:,} more" if count > 10 else "")

    def require_connected(self, where: str) -> None:
        if components := self.describe_components():
            alone = int((self.degrees == 0).sum())
            check = f", and check that there are meant to be {self.agents:,} agents" if alone else ""
            raise InputError(f"{where} is not connected; it has {components}. Add edges that join them{check}")

    def distances(self, source: int) -> Indices:
        return csgraph.dijkstra(self.adjacency, indices=source, unweighted=True).astype(np.int64)

    def centre(self) -> tuple[int, int]:
        """An agent at or near the centre of a connected graph, and its largest distance to another.

        Every search bounds all eccentricities from below, and the agent with the least bound is tried next.
        """
        bound = np.zeros(self.agents, np.int64)
        root, radius = 0, int(self.distances(0).max())
        for _ in range(_CENTRE_SWEEPS):
            candidate = int(np.lexsort((-self.degrees, bound))[0])
            if radius <= max(int(bound[candidate]), 1):
                break
            reach = self.distances(candidate)
            if reach.max() < radius:
                root, radius = candidate, int(reach.max())
            bound = np.maximum.reduce([bound, reach, reach.max() - reach, self.distances(int(reach.argmax()))])
        return root, radius


def _in_order(names: Sequence[Hashable]) -> list[Hashable]:
    """Names like site-1, site-2, site-10 go by their numbers; any others keep their order."""
    matches = [match for name in names if (match := re.fullmatch(r"(\D*)(\d{1,18})", str(name)))]
    if len(matches) < len(names) or len({match[1] for match in matches}) != 1:
        return list(names)
    return [names[index] for index in sorted(range(len(names)), key=lambda index: int(matches[index][2]))]

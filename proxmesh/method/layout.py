"""A block's view of the network."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from proxmesh.operators.base import Declaration
from proxmesh.operators.penalty import Array


class Route(NamedTuple):
    """A block's place in the spanning tree of the blocks that hold one name. Its root *leads* the name."""

    holders: int
    """The agents in the whole network that hold the name, relays included."""
    parent: int | None
    children: list[int]
    depth: int


class Sharing(NamedTuple):
    """Who holds what, where not everybody holds everything. A name goes by its place in `Layout.declarations`."""

    own: list[list[int]]
    """For each agent of the block, the names of its operator, in the operator's order."""
    relayed: list[list[int]]
    """For each agent of the block, the names that it only passes on."""
    carried: list[list[int]]
    """For each edge, the names that both ends hold, in rising order."""
    routes: list[Route]
    """For each name."""
    height: int
    """The depth of the deepest name's tree of blocks, in the whole network."""
    radius: int
    """The same for trees of agents. At least `height`, and the same however agents are hosted."""
    widest: int
    """The length of the longest z of any agent."""


@dataclass(frozen=True, eq=False)
class Layout:
    """All that a block of consecutive agents knows of the graph. A block goes by the number of its first agent."""

    agents: range
    total: int
    """The number of agents that take part, in the whole network."""
    edges: NDArray[np.int64]
    """Every edge with an end in the block, as rows (i, j) with i < j, sorted."""
    mixing: Array
    """w~_ij for each edge."""
    correction: Array
    """c_ij = w_ij - w~_ij for each edge, so that W~ - W is the Laplacian with these weights."""
    peers: tuple[range, ...]
    """The other blocks that those edges reach."""
    parent: int | None
    """The next block towards the root of the blocks' spanning tree."""
    children: tuple[int, ...]
    height: int
    """The depth of that tree; 0 when one block holds every agent."""
    radius: int
    """The largest distance from the tree's root agent. At least `height`, and the same however agents are hosted."""
    gap: float
    """The smallest nonzero eigenvalue of W~ - W, approximately; 1 for a lone agent."""
    top: float
    """An upper bound on the largest eigenvalue of W~ - W; 1 for a lone agent."""
    declarations: tuple[Declaration, ...] | None = None
    """The names that the block holds, in the network's order. None if agents are matched by position."""
    sharing: Sharing | None = None
    """None if every agent holds all of z."""
    absent: tuple[int, ...] = ()
    """The agents that are left out. The others keep their numbers."""
    excuses: tuple[str, ...] = ()
    """Why, for those whose nodes have said."""

    @property
    def places(self) -> int:
        return self.total + len(self.absent)

    @property
    def delay(self) -> int:
        """The rounds from the launch of a sum until every agent acts on it."""
        return 2 * self.radius + (self.sharing.radius if self.sharing else 0)

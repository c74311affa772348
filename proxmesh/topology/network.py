"""A checked graph with its mixing weights, and each block's view of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from proxmesh.errors import InputError
from proxmesh.files.wording import suggest
from proxmesh.method.layout import Layout
from proxmesh.operators.penalty import Array
from proxmesh.topology.generators import generate
from proxmesh.topology.graph import Graph, Indices
from proxmesh.topology.names import GRAPHS, RULES, checked_agents, checked_seed, keyword
from proxmesh.topology.readers import read_graph, read_weights
from proxmesh.topology.sharing import Declared, Names, Routing, link_holders, match_names
from proxmesh.topology.spectrum import Spectrum
from proxmesh.topology.weights import as_matrix, by_rule, check_pair, on_edges


class Recipe(NamedTuple):
    """How a network was made, which says how it may be made again for fewer agents or links."""

    given: bool = False
    """The user chose its links."""
    rule: str | None = "metropolis"
    """Of the weights; None for the user's own."""
    seed: int = 0


@dataclass(frozen=True, eq=False)
class Network:
    """The fields that `Layout` also has mean the same here."""

    agents: int
    """The number of places, with the absent."""
    edges: Indices
    mixing: Array
    correction: Array
    labels: list[str] | None
    gap: float
    top: float
    radius: int
    spectral_gap: float
    """1 less the second largest eigenvalue of W."""
    root: int
    """An agent at or near the centre of the graph."""
    names: Names | None = None
    """None if agents are matched by position."""
    routing: Routing | None = None
    """None if every agent holds all of z."""
    recipe: Recipe = Recipe()
    absent: tuple[int, ...] = ()

    @property
    def warnings(self) -> list[str]:
        """What a user should hear before the run starts."""
        return self.names.warnings if self.names else []

    def layouts(self, blocks: Sequence[range]) -> list[Layout]:
        """One for each of `blocks`, which partition the agents present and may come in any order."""
        ordered = sorted(blocks, key=lambda block: block.start)
        starts = [block.start for block in ordered]
        present = np.delete(np.arange(self.agents), self.absent)
        if [agent for block in ordered for agent in block] != present.tolist() or not all(ordered):
            raise ValueError("the blocks must partition the agents")
        owner = np.searchsorted(starts, np.arange(self.agents), side="right") - 1
        ends = owner[self.edges]
        quotient = Graph.from_pairs(len(ordered), ends)
        peers = quotient.adjacency.sorted_indices()
        root = int(owner[self.root])
        parents = csgraph.breadth_first_order(peers, root)[1].tolist()
        height = int(quotient.distances(root).max())
        # Row b of this matrix lists the edges that touch block b.
        numbers = np.repeat(np.arange(len(ends)), 2)
        touching = sparse.csr_array((np.ones(len(numbers)), (ends.ravel(), numbers)), (len(ordered), len(ends)))
        touching.sum_duplicates()  # An edge within a block is entered twice. This also sorts each row.
        layouts = {}
        for index, block in enumerate(ordered):
            own = touching.indices[touching.indptr[index] : touching.indptr[index + 1]]
            near = peers.indices[peers.indptr[index] : peers.indptr[index + 1]].tolist()
            layouts[block.start] = Layout(
                agents=block,
                total=len(present),
                edges=self.edges[own],
                mixing=self.mixing[own],
                correction=self.correction[own],
                peers=tuple(ordered[peer] for peer in near),
                parent=None if index == root else starts[parents[index]],
                children=tuple(starts[peer] for peer in near if parents[peer] == index),
                height=height,
                radius=self.radius,
                gap=self.gap,
                top=self.top,
                declarations=tuple(self.names.declarations) if self.names and not self.routing else None,
                absent=self.absent,
            )
        if self.routing:
            views = self.routing.views(ordered, [layouts[start].edges.tolist() for start in starts])
            for start, (declarations, sharing) in zip(starts, views, strict=True):
                layouts[start] = replace(layouts[start], declarations=declarations, sharing=sharing)
        return [layouts[block.start] for block in blocks]


def make_network(
    graph: Any, agents: int, seed: int = 0, weights: Any = "metropolis", mixing: Any = None, declarations: Declared = ()
) -> Network:
    """Build and check the network.

    `graph` is a generator's name, a file, a networkx graph, an adjacency array or a list of pairs; None stands for
    the pattern of a given W, or else for links that follow the agents' `declarations`, or else for "small-world".
    `weights` (W) is a rule's name, a file or a matrix, and `mixing` (W~) a file or a matrix.
    """
    agents, seed = checked_agents(agents), checked_seed(seed)
    rule = keyword(weights, RULES)
    names = match_names(declarations)
    symbols = [_name(symbol, given) for symbol, given in (("W", weights), ("W~", mixing)) if given is not None]
    if graph is None and rule is None:
        matrix, labels = _matrix(weights, agents, "W", None)
        checked = Graph.from_pairs(agents, np.column_stack(matrix.nonzero()), labels)
        checked.require_connected(f"the graph of {_name('W', weights)}")
    elif graph is None:
        checked = default_graph(agents, names, seed)
    else:
        checked = _graph(graph, agents, seed)
        checked.require_connected(_name("the graph", graph))
    plain = by_rule(rule, checked) if rule else _weights(weights, checked, "W")
    tilde = None if mixing is None else _weights(mixing, checked, "W~")
    if agents > 1 and (rule is None or tilde is not None):
        check_pair(checked, plain, plain / 2 if tilde is None else tilde, " with ".join(symbols))
    recipe = Recipe(graph is not None or rule is None or tilde is not None, rule, seed)
    return assemble(checked, plain, tilde, names, recipe, (), checked.labels)


def default_graph(agents: int, names: Names | None, seed: int) -> Graph:
    return generate("small-world", agents, seed) if names is None or names.common else link_holders(names, seed)


def assemble(
    graph: Graph,
    plain: Array,
    mixing: Array | None,
    names: Names | None,
    recipe: Recipe,
    absent: tuple[int, ...],
    labels: list[str] | None,
) -> Network:
    """From a connected graph whose vertices are the agents that are present, in order, and its weights W and W~."""
    tilde = plain / 2 if mixing is None else mixing
    gap = top = spectral_gap = 1.0
    if graph.agents > 1:
        spectrum = Spectrum(graph, plain - tilde)
        gap, top = _rounded(spectrum.gap()), _rounded(spectrum.top() * (1 + 1e-5))
        spectral_gap = 2 * gap if mixing is None else _rounded(Spectrum(graph, plain).gap())
    root, radius = graph.centre()
    agents = graph.agents + len(absent)
    numbers = np.delete(np.arange(agents), absent)
    edges = numbers[graph.edges]
    routing = Routing(names, Graph(agents, edges)) if names and not names.common else None
    figures = gap, top, radius, spectral_gap, int(numbers[root])
    return Network(agents, edges, tilde, plain - tilde, labels, *figures, names, routing, recipe, absent)


def _rounded(value: float) -> float:
    """Without the last digits, which differ from one BLAS to another."""
    return float(f"{value:.6g}")


def _name(what: str, given: object) -> str:
    return f"{what} ({given})" if isinstance(given, str | PathLike) else what


def _file(given: str | PathLike[str], known: tuple[str, ...], what: str) -> Path:
    path = Path(given)
    if isinstance(given, str) and path.name == given and not path.suffix and not path.exists():
        raise InputError(f"{given!r} is neither a file nor one of the {what}; {suggest(given, known, what)}")
    return path


def _graph(given: Any, agents: int, seed: int) -> Graph:
    if name := keyword(given, GRAPHS):
        return generate(name, agents, seed)
    if isinstance(given, str | PathLike):
        return read_graph(_file(given, GRAPHS, "graphs"), agents)
    if hasattr(given, "nodes") and hasattr(given, "edges"):
        for one, other in given.edges():
            if not given.has_edge(other, one):
                raise InputError(
                    f"the graph has an edge from {one!r} to {other!r} but none back, and neighbours must talk both "
                    "ways; pass graph.to_undirected()"
                )
        return Graph.from_nodes(agents, list(given.nodes), list(given.edges()), "the graph")
    if getattr(given, "shape", None) == (agents, agents):
        return Graph.from_adjacency(as_matrix(given, agents, "the adjacency matrix"), None, "the adjacency matrix")
    try:
        links = [(one, other) for one, other in given]
        nodes = list(dict.fromkeys(node for link in links for node in link))
    except (TypeError, ValueError):
        raise InputError(
            f"the graph must be a networkx graph, a generator's name, a file, a list of pairs or an adjacency array "
            f"of shape ({agents}, {agents}); this {type(given).__name__} is none of them"
        ) from None
    return Graph.from_nodes(agents, nodes, links, "the graph")


def _matrix(given: Any, agents: int, symbol: str, graph: Graph | None) -> tuple[sparse.csr_array, list[str] | None]:
    if isinstance(given, str | PathLike):
        return read_weights(_file(given, RULES if symbol == "W" else (), f"rules for {symbol}"), agents, graph)
    return as_matrix(given, agents, symbol), None


def _weights(given: Any, graph: Graph, symbol: str) -> Array:
    return on_edges(_matrix(given, graph.agents, symbol, graph)[0], graph, _name(symbol, given))

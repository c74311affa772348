import math
import re
import tracemalloc

import networkx as nx
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import eigsh

from proxmesh.errors import InputError
from proxmesh.topology.names import GRAPHS
from proxmesh.topology.network import make_network
from tests.topology.dense import as_networkx, matrices


def check_against_dense(network):
    graph, (plain, tilde) = as_networkx(network), matrices(network)
    assert nx.is_connected(graph)
    assert network.edges.tolist() == sorted(map(sorted, graph.edges))
    assert network.radius == nx.eccentricity(graph, network.root) <= nx.radius(graph, usebounds=True) + 1
    assert np.linalg.eigvalsh(tilde)[0] > 0
    if network.agents > 1:
        values = np.linalg.eigvalsh(tilde - plain)
        assert network.gap == pytest.approx(values[1], rel=1e-3)
        assert values[-1] <= network.top <= 1.01 * values[-1]
        assert network.spectral_gap == pytest.approx(1 - np.linalg.eigvalsh(plain)[-2], rel=1e-3)


@pytest.mark.parametrize("name", GRAPHS)
def test_every_generator_at_every_size(name):
    for agents in (1, 2, 3, 5, 12, 61):
        check_against_dense(make_network(name, agents, seed=agents))
        check_against_dense(make_network(name, agents, weights="laplacian"))


@pytest.mark.parametrize(
    "graph", [nx.barbell_graph(20, 400), nx.balanced_tree(2, 8), nx.random_regular_graph(3, 500, seed=1)], ids=str
)
def test_graphs_too_large_for_lanczos_to_exhaust(graph):
    check_against_dense(make_network(graph, len(graph)))


def test_a_graph_that_is_both_long_and_wide():
    broom = nx.star_graph(2500)
    nx.add_path(broom, range(2500, 3300))
    network = make_network(broom, 3300)
    difference = sparse.csc_array(nx.laplacian_matrix(as_networkx(network, network.correction)))
    assert network.gap == pytest.approx(eigsh(difference, 2, sigma=-1e-9)[0].max(), rel=0.01)


def test_shapes():
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 4))
    shapes = {"ring": nx.cycle_graph(12), "path": nx.path_graph(12), "star": nx.star_graph(11), "grid": grid}
    for name, graph in {**shapes, "complete": nx.complete_graph(12)}.items():
        assert nx.utils.edges_equal(as_networkx(make_network(name, 12)).edges, graph.edges)


@pytest.mark.parametrize("name", ["random", "geometric", "small-world"])
def test_a_seed_fixes_a_connected_graph(name):
    networks = [make_network(name, 9, seed) for seed in range(40)]
    assert all(nx.is_connected(as_networkx(network)) for network in networks)
    assert len({network.edges.tobytes() for network in networks}) > 30
    assert make_network(name, 9, 7).edges.tolist() == networks[7].edges.tolist()


@pytest.mark.parametrize("name", [name for name in GRAPHS if name != "complete"])
def test_thousands_of_agents_need_no_dense_matrix(name):
    agents = 5000
    tracemalloc.start()
    network = make_network(name, agents)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < agents**2 / 2
    assert len(network.edges) <= agents * math.log(agents) * 1.05
    if name == "path":
        assert network.gap == pytest.approx((1 - math.cos(math.pi / agents)) / 3, rel=1e-3)
        assert network.radius == agents // 2


@pytest.mark.parametrize("cuts", [[], [1], [7, 8, 20], list(range(1, 30))], ids=len)
@pytest.mark.parametrize("name", ["path", "geometric", "star"])
def test_layouts_cover_the_edges_and_form_a_shortest_path_tree(name, cuts):
    network = make_network(name, 30)
    blocks = [range(start, stop) for start, stop in zip([0, *cuts], [*cuts, 30], strict=True)][::-1]
    first = {agent: block.start for block in blocks for agent in block}
    quotient = nx.relabel_nodes(as_networkx(network), first)
    depth = nx.shortest_path_length(quotient, first[network.root])
    layouts = network.layouts(blocks)
    for block, layout in zip(blocks, layouts, strict=True):
        own = np.isin(network.edges, block).any(axis=1)
        assert (layout.agents, layout.edges.tolist()) == (block, network.edges[own].tolist())
        assert (layout.mixing == network.mixing[own]).all() and (layout.correction == network.correction[own]).all()
        assert [peer.start for peer in layout.peers] == sorted(set(quotient[block.start]) - {block.start})
        assert depth.get(layout.parent, -1) == depth[block.start] - 1
        assert set(layout.children) == {other.agents.start for other in layouts if other.parent == block.start}
        assert layout.height == max(depth.values()) <= layout.radius == network.radius


def test_networkx_nodes_become_agents():
    for nodes, labels in (([2, 0, 1], None), ([3, 1, 2], ["1", "2", "3"]), (["s10", "s1", "s2"], ["s1", "s2", "s10"])):
        network = make_network(nx.path_graph(nodes), 3)
        assert (network.edges.tolist(), network.labels) == ([[0, 1], [0, 2]], labels)
    assert make_network(nx.MultiGraph([("z", "a"), ("a", "z"), ("a", "a")]), 2).labels == ["z", "a"]
    assert make_network(nx.to_numpy_array(nx.star_graph(2)), 3).edges.tolist() == [[0, 1], [0, 2]]


@pytest.mark.parametrize(
    ("graph", "agents", "message"),
    [
        (nx.Graph([(0, 3), (1, 2), (2, 4)]), 5, "not connected; it has 2 components: {0, 3}, {1, 2, 4}"),
        (nx.path_graph(3), 4, "{0, 1, 2}, {3}. Add edges that join them, and check that there are meant to be 4"),
        (nx.path_graph(5), 4, "has 5 nodes (0, 1, 2, 3, 4), but there are 4 agents"),
        (nx.DiGraph([(0, 1)]), 2, "to_undirected"),
        ("rign", 4, "did you mean 'ring'?"),
        (7, 4, "must be a networkx graph"),
        ("complete", 10_000, "the limit is 2,000,000"),
        ("ring", 10**9, "from 1 to 100,000"),
    ],
)
def test_refusals(graph, agents, message):
    with pytest.raises(InputError, match=re.escape(message)):
        make_network(graph, agents)


def test_a_block_lists_each_of_its_edges_once():
    first, second = make_network("path", 4).layouts([range(3), range(3, 4)])
    assert (first.edges.tolist(), second.edges.tolist()) == ([[0, 1], [1, 2], [2, 3]], [[2, 3]])

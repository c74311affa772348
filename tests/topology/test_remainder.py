"""The network without some agents or links."""

import networkx as nx
import pytest

from proxmesh.errors import InputError
from proxmesh.files.packing import from_plain, to_plain
from proxmesh.method.layout import Layout
from proxmesh.operators.base import Declaration
from proxmesh.topology.network import make_network
from proxmesh.topology.remainder import Remainder


def remainder(graph, agents, absent=(), dead=(), names=None, give_up=False, **options):
    present = [agent for agent in range(agents) if agent not in absent]
    declarations = [names and [Declaration(name) for name in names(agent)] for agent in present]
    blocks = [range(agent, agent + 1) for agent in present]
    return Remainder(make_network(graph, agents, **options), blocks, declarations, set(dead), give_up)


def links(network):
    return set(map(tuple, network.edges.tolist()))


def test_a_given_graph_only_loses_links_and_its_root_moves():
    whole = make_network("ring", 7)
    network = remainder("ring", 7, absent=[whole.root]).network()
    assert links(network) == {edge for edge in links(whole) if whole.root not in edge}
    assert (network.agents, network.absent, network.radius) == (7, (whole.root,), 3)
    layouts = network.layouts([range(agent, agent + 1) for agent in range(7) if agent != whole.root])
    assert [(layout.total, layout.places) for layout in layouts] == [(6, 7)] * 6
    assert [layout.agents.start for layout in layouts if layout.parent is None] == [network.root]
    assert from_plain(Layout, to_plain(layouts[0])).absent == (whole.root,)


def test_a_given_graph_that_falls_apart_says_whether_absence_did_it():
    cut, severed = remainder("path", 5, dead=[(1, 2)]), remainder("path", 5, absent=[1])
    assert [[block.start for block in part] for part in cut.parts()] == [[2, 3, 4], [0, 1]]
    assert (cut.severed, severed.severed) == (False, True)


def test_a_node_is_in_a_part_as_a_whole_or_not_at_all():
    blocks = [range(2), range(2, 3), range(3, 4)]
    rest = Remainder(make_network([(0, 2), (1, 3), (2, 3)], 4), blocks, [None] * 4, {(2, 3)}, False)
    assert rest.parts() == [[range(2, 3)], [range(3, 4)]]


def test_a_users_weights_give_way_to_a_rule_on_the_same_links():
    weights = [[0.5, 0.25, 0.25], [0.25, 0.5, 0.25], [0.25, 0.25, 0.5]]
    network = remainder(None, 3, dead=[(0, 1)], weights=weights).network()
    assert links(network) == {(0, 2), (1, 2)}
    assert (network.mixing + network.correction).tolist() == pytest.approx([1 / 3, 1 / 3])


def test_a_free_graph_is_joined_by_other_links_until_they_fail_too():
    dead = {edge for edge in links(make_network(None, 20)) if 7 in edge}
    bridges = {edge for edge in links(remainder(None, 20, dead=dead).network()) if 7 in edge}
    assert bridges
    assert not bridges & dead
    assert len(remainder(None, 20, dead=dead | bridges).parts()) == 1
    assert remainder(None, 20, dead=dead | bridges, give_up=True).parts()[1] == [range(7, 8)]


@pytest.mark.parametrize("graph", [None, "ring"])
def test_a_name_is_relayed_round_a_dead_link(graph):
    network = remainder(graph, 5, dead=[(1, 2)], names=lambda agent: [f"x{agent}", f"x{(agent + 1) % 5}"]).network()
    shared = [one.name for one in network.names.declarations].index("x2")
    carriers = nx.Graph([edge for edge in links(network) if shared in network.routing.carried(*edge)])
    assert nx.shortest_path(carriers, 1, 2) == [1, 0, 4, 3, 2]


def test_a_conflict_of_names_shows_the_agents_own_numbers():
    declarations = [[Declaration("x", (2,))], [Declaration("x", (3,))]]
    with pytest.raises(InputError, match="at agent 1, but .* at agent 3"):
        Remainder(make_network(None, 4), [range(1, 2), range(3, 4)], declarations, set(), False)

"""Agents that are matched by name hold and send only their own, and find what a central solver finds."""

import warnings

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import proxmesh as pm
from proxmesh.topology.network import make_network
from tests.method.blocks import Blocks
from tests.method.oracle import metropolis, proximal_correction
from tests.models.central import minimum


def scattered(seed, agents=7, names=9, most=3):
    """Least squares in which each agent sees a few of the unknowns, and the central answer by name."""
    chance, operators, rows, targets = np.random.default_rng(seed), [], [], []
    units = 10.0 ** chance.uniform(-2, 2, names)
    for _ in range(agents):
        own = chance.choice(names, chance.integers(1, most + 1), replace=False)
        a, b = chance.normal(size=(6, len(own))) * units[own], chance.normal(size=6) + 1
        operators.append(pm.Named(pm.LeastSquares(a, b), [f"x{k}" for k in own]))
        rows.append(a @ np.eye(names)[own])
        targets.append(b)
    whole = np.vstack(rows)
    best = np.linalg.lstsq(whole / units, np.concatenate(targets), rcond=None)[0] / units
    return operators, {f"x{k}": best[k] for k in np.flatnonzero(whole.any(axis=0))}


def network_of(operators, graph=None):
    return make_network(graph, len(operators), declarations=[operator.declarations for operator in operators])


def joined(outcomes):
    return pm.Result.from_outcomes(outcomes, 0.0)


def assert_solved(result, best):
    assert result.status == "converged", result.message
    assert sorted(result.names) == sorted(best)
    assert {name: result[name] for name in best} == pytest.approx(best, rel=2e-4)


def test_two_agents_agree_only_on_the_name_that_both_have():
    result = pm.solve(
        [pm.Named(pm.LeastSquares(np.eye(2), b), list(names)) for names, b in [("ab", [1, 2]), ("bc", [4, 5])]]
    )
    assert result.names == ["a", "b", "c"]
    assert result.solution == pytest.approx([1, 3, 5], rel=1e-5)
    assert result.holdings == {0: ["a", "b"], 1: ["b", "c"]}
    assert result.agents[1].z == pytest.approx([3, 5], rel=1e-5)
    with pytest.raises(KeyError, match="no 'd'"):
        result["d"]


@pytest.mark.parametrize("graph", [None, "path", "star", "ring"])
@pytest.mark.parametrize("seed", range(4))
def test_scattered_unknowns_reach_the_central_answer_on_any_graph(seed, graph):
    operators, best = scattered(seed)
    assert_solved(pm.solve(operators, graph, max_rounds=2000), best)


@pytest.mark.parametrize("graph", [None, "path"])
@pytest.mark.parametrize("cuts", [[1, 2, 3, 4, 5, 6], [2, 3]], ids=["a block each", "uneven"])
def test_hosting_changes_neither_the_answer_nor_the_rounds(cuts, graph):
    operators, best = scattered(5)
    whole = pm.solve(operators, graph)
    outcomes = Blocks(network_of(operators, graph), operators, cuts).run()
    assert_solved(joined(outcomes), best)
    assert joined(outcomes).names == whole.names
    assert outcomes[0].rounds == pytest.approx(whole.rounds, rel=0.2)
    alone = joined(outcomes[-1:])
    assert set(alone.names) == {name for operator in operators[cuts[-1] :] for name in operator.names}
    assert alone.solution == pytest.approx([best[name] for name in alone.names], rel=2e-4)


@pytest.mark.parametrize("solver", [{}, {"alpha": 0.3}], ids=["default", "constant"])
@pytest.mark.parametrize("lost", [[], [0], [2, 3]], ids=["none lost", "one lost", "neighbours lost"])
def test_a_new_epoch_goes_on_from_what_is_left(lost, solver):
    operators = [pm.Named(pm.Quadratic([1, 2], [k, -9]), [f"x{k}", f"x{k + 1}"]) for k in range(5)]
    best = {f"x{k}": (9 * (k > 0) - k * (k < 5)) / ((k < 5) + 2 * (k > 0)) for k in range(1, 6)}
    blocks = Blocks(network_of(operators, "star"), operators, [1, 2, 3, 4], **solver)
    blocks.run(until=8)
    stale = blocks.blocks[1].state()
    blocks.run(until=14)
    saved = [block.state() for block in blocks.blocks]
    saved[1] = stale
    blocks.blocks = [blocks.make(index, None if index in lost else saved[index]) for index in range(5)]
    blocks.begin()
    result = joined(blocks.run())
    assert result.status == "converged"
    assert {name: result[name] for name in best} == pytest.approx(best, rel=1e-4)
    assert blocks.blocks[0].log.drain().rounds[0, 0] == 14


def test_both_ends_of_a_link_keep_the_same_penalty_and_dual():
    operators = [pm.Named(pm.Quadratic([1, 9**k], [k, -9]) + pm.Box(0, 1), [f"x{k}", f"x{k + 1}"]) for k in range(3)]
    blocks = Blocks(network_of(operators), operators, [1, 2], tolerance=0)
    blocks.run(until=1)
    first = blocks.blocks[1]._memory.epoch.penalties.round.coefficients.correction
    blocks.run(until=120)
    left, middle, right = (block._memory.epoch.penalties.round for block in blocks.blocks)
    assert (middle.coefficients.correction != first).any()
    assert np.array_equal(np.r_[left.duals, right.duals], middle.duals)
    assert np.array_equal(
        np.r_[left.coefficients.correction, right.coefficients.correction], middle.coefficients.correction
    )


def test_a_link_carries_only_what_both_ends_hold():
    operators = [pm.Named(pm.Quadratic(1.0, [k, 1, 2]), [f"x{k}", f"own{k}", f"x{k + 1}"]) for k in range(6)]
    network = network_of(operators)
    assert network.edges.tolist() == [[k, k + 1] for k in range(5)]
    blocks = Blocks(network, operators, [1, 2, 3, 4, 5])
    assert [one.name for one in blocks.layouts[2].declarations] == ["x2", "own2", "x3"]
    for until in range(1, 20):
        blocks.run(until)
        assert [len(rows) for rows, _ in blocks.blocks[2].outbox.values()] == [8, 8]


def test_a_given_graph_is_kept_and_the_agents_between_relay():
    names = [["a"], ["p"], ["q"], ["a"], ["q"]]
    operators = [pm.Named(pm.LeastSquares([[1.0]], [k]), own) for k, own in enumerate(names)]
    network = network_of(operators, "path")
    assert network.edges.tolist() == [[k, k + 1] for k in range(4)]
    assert [[network.names.declarations[k].name for k in own] for own in network.routing.relayed] == [
        [],
        ["a"],
        ["a"],
        ["q"],
        [],
    ]
    result = pm.solve(operators, "path")
    assert_solved(result, {"a": 1.5, "p": 1, "q": 3})
    assert [len(agent.z) for agent in result.agents] == [1] * 5


def test_a_name_with_many_holders_gets_few_links():
    operators = [pm.Named(pm.Quadratic(1.0, [-k, -1]), ["all", f"pair{k // 2}"]) for k in range(60)]
    network = network_of(operators)
    assert np.bincount(network.edges.ravel()).max() <= 5
    assert network.radius <= 6
    assert pm.solve(operators)["all"] == pytest.approx(29.5, rel=1e-5)


def test_with_a_constant_alpha_the_shared_names_follow_equation_3_4():
    graph, centres = nx.cycle_graph(5), np.random.default_rng(0).normal(size=(5, 2))

    def resolvent(centre):
        return lambda point, alpha: (point + alpha * centre) / (1 + alpha)

    operators = [
        pm.Named(pm.Resolvent(resolvent(np.r_[c, 1]), 3), ["a", "b", f"own{k}"]) for k, c in enumerate(centres)
    ]
    result = pm.solve(operators, graph, alpha=0.7, accelerate=False, tolerance=0, max_rounds=15)
    w = metropolis(graph)
    expected = proximal_correction([resolvent(c) for c in centres], w, (np.eye(5) + w) / 2, 0.7, 2, 15)[-1]
    np.testing.assert_allclose([agent.z[:2] for agent in result.agents], expected, atol=1e-12)


def test_an_operator_that_takes_only_a_scalar_step_joins_in():
    operators, _ = scattered(1)
    square = pm.Named(pm.LeastSquares(np.eye(2), [3, 4]), ["x1", "x2"])
    scalar = pm.Named(
        pm.Resolvent(lambda point, alpha: (point + alpha * np.array([3, 4])) / (1 + alpha), 2), ["x1", "x2"]
    )
    expected = pm.solve([*operators, square])
    assert_solved(pm.solve([*operators, scalar]), dict(zip(expected.names, expected.solution, strict=True)))


def test_the_same_names_in_any_order_keep_the_full_metric():
    chance, names = np.random.default_rng(0), np.array(["a", "b", "c"])
    shards = [((chance.normal(size=(9, 3)) + 30) * [1, 1e3, 1e-3], chance.normal(size=9)) for _ in range(4)]
    orders = [chance.permutation(3) for _ in shards]
    operators = [
        pm.Named(pm.LeastSquares(a[:, k], b), names[k].tolist()) for (a, b), k in zip(shards, orders, strict=True)
    ]
    result = pm.solve(operators)
    assert_solved(
        result, dict(zip(names, np.linalg.lstsq(*map(np.concatenate, zip(*shards, strict=True)))[0], strict=True))
    )
    assert result.rounds == pytest.approx(pm.solve([pm.LeastSquares(*shard) for shard in shards]).rounds, rel=0.1)


def test_named_couplings_are_summed_over_the_agents_that_state_them():
    feeders, limits = [["north"], ["north", "main"], ["main", "south"], ["south"]], {"north": 2, "main": 1, "south": 9}
    loads, plans = [cp.Variable(2) for _ in feeders], [cp.Variable((2, 3)) for _ in feeders]
    wishes = np.arange(24).reshape(4, 2, 3)

    def cost(k, load, plan):
        return cp.sum_squares(load - [k + 1, 2]) + cp.sum_squares(plan - wishes[k])

    operators = [
        pm.from_cvxpy(
            cp.Problem(cp.Minimize(cost(k, loads[k], plans[k]))),
            shared={f"plan{k // 2}": plans[k]},
            coupling={name: loads[k] <= limits[name] / 2 for name in own},
        )
        for k, own in enumerate(feeders)
    ]
    result = pm.solve(operators)
    x, pairs = cp.Variable((4, 2)), [cp.Variable((2, 3)) for _ in range(2)]
    rules = {name: sum(x[k] for k in range(4) if name in feeders[k]) <= limit for name, limit in limits.items()}
    best = minimum(sum(cost(k, x[k], pairs[k // 2]) for k in range(4)), list(rules.values()))
    assert (result.status, result.objective) == ("converged", pytest.approx(best, rel=1e-5))
    assert result["plan1"] == pytest.approx(pairs[1].value, rel=1e-4)
    assert np.array([load.value for load in loads]) == pytest.approx(x.value, abs=1e-4)
    for name, rule in rules.items():
        assert result[name] == pytest.approx(rule.dual_value, abs=1e-4)


def stating(**given):
    x = cp.Variable(given.pop("size", ()))
    shared, coupling = (
        dict.fromkeys(given.get("shared", ""), x),
        dict.fromkeys(given.get("limit", ""), x <= 1),
    )
    return pm.from_cvxpy(cp.Problem(cp.Minimize(cp.sum_squares(x - 1))), shared=shared, coupling=coupling)


@pytest.mark.parametrize(
    ("second", "words"),
    [
        ({"shared": "a", "size": 2}, r"'a' has shape \(\) at agent 0, but shape \(2,\) at agent 2"),
        ({"limit": "a"}, "'a' is a shared variable at agent 0, but an inequality at agent 2"),
    ],
)
def test_one_name_must_mean_one_thing(second, words):
    with pytest.raises(pm.InputError, match=words):
        pm.solve([stating(shared="a"), stating(shared="a"), stating(**second)])


def test_names_and_positions_do_not_mix():
    with pytest.raises(pm.InputError, match="agent 0 names its variables, but agent 1 does not"):
        pm.solve([stating(shared="a"), pm.Box([0], 1)])


def test_a_shared_key_that_nobody_else_has_is_probably_misspelt():
    with pytest.warns(UserWarning, match=r"no other agent has 'b' \(agent 2\).*misspelt"):
        pm.solve([stating(shared="a"), stating(shared="a"), stating(shared="b")])
    with warnings.catch_warnings(action="error"):
        assert pm.solve([stating(shared="a"), stating(shared="a"), stating(limit="b")]).status == "converged"


def test_an_agent_that_shares_nothing_still_takes_part():
    x = cp.Variable()
    alone = pm.from_cvxpy(cp.Problem(cp.Minimize(cp.square(x - 3) + 1)), shared={})
    operators = [stating(shared="a"), stating(shared="a"), alone]
    result = joined(Blocks(network_of(operators), operators, [1, 2]).run())
    assert (result.status, result.objective, result.names) == ("converged", pytest.approx(1), ["a"])
    assert x.value == pytest.approx(3)

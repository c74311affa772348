"""The round is the paper's, however the agents are hosted, and any state is a valid start."""

import networkx as nx
import numpy as np
import pytest

import proxmesh as pm
from proxmesh.topology.network import make_network
from tests.method import problems
from tests.method.blocks import Blocks
from tests.method.oracle import metropolis, proximal_correction

GRAPHS = {
    "ring": nx.cycle_graph(7),
    "star": nx.star_graph(6),
    "dense": nx.gnp_random_graph(7, 0.6, seed=1),
    "tree": nx.balanced_tree(2, 2),
}
HOSTINGS = {"one block": [], "a block each": [1, 2, 3, 4, 5, 6], "uneven": [3, 4]}


def shrinkers(agents):
    """The resolvents of |x - centre|^2 / 2 + |x|_1, which are not linear."""

    def resolvent(centre):
        def step(point, alpha):
            pulled = point + alpha * centre
            return (pulled - np.clip(pulled, -alpha, alpha)) / (1 + alpha)

        return step

    return [resolvent(centre) for centre in np.random.default_rng(0).normal(1, 3, (agents, 3))]


@pytest.mark.parametrize("share", [0.5, 0.3])
@pytest.mark.parametrize("cuts", HOSTINGS.values(), ids=HOSTINGS)
@pytest.mark.parametrize("graph", GRAPHS.values(), ids=GRAPHS)
def test_plain_iterates_are_those_of_equation_3_4(graph, cuts, share):
    w = (np.eye(7) + 2 * metropolis(graph)) / 3
    w_tilde = share * np.eye(7) + (1 - share) * w
    resolvents = shrinkers(7)
    operators = [pm.Resolvent(resolvent, 3) for resolvent in resolvents]
    network = make_network(graph, 7, 0, w, w_tilde)
    blocks = Blocks(network, operators, cuts, alpha=0.7, accelerate=False, tolerance=1e-15, max_rounds=60, trace=True)
    assert {(outcome.status, outcome.rounds) for outcome in blocks.run()} == {("max_rounds", 60)}
    logged = np.concatenate([block.log.drain().values.reshape(60, -1, 5) for block in blocks.blocks], axis=1)
    np.testing.assert_allclose(logged[:, :, 2:], proximal_correction(resolvents, w, w_tilde, 0.7, 3, 60), atol=1e-11)


def test_a_large_block_mixes_sparsely_and_follows_the_same_equation():
    graph, resolvents = nx.cycle_graph(150), shrinkers(150)
    w = metropolis(graph)
    operators = [pm.Resolvent(resolvent, 3) for resolvent in resolvents]
    result = pm.solve(operators, graph, alpha=2, accelerate=False, tolerance=0, max_rounds=20)
    expected = proximal_correction(resolvents, w, (np.eye(150) + w) / 2, 2, 3, 20)[-1]
    np.testing.assert_allclose([agent.z for agent in result.agents], expected, atol=1e-11)


@pytest.mark.parametrize("maker", [problems.raw_columns, problems.coupled, problems.over_capacity])
def test_hosting_changes_neither_the_answer_nor_the_rounds(maker):
    rounds = []
    for cuts in HOSTINGS.values():
        case = maker(np.random.default_rng(1), 7, 1.0)
        outcomes = Blocks(make_network("ring", 7), case.agents, cuts).run()
        assert len({(outcome.status, outcome.rounds, outcome.solution.tobytes()) for outcome in outcomes}) == 1
        assert outcomes[0].status == case.status
        assert not problems.mistakes(case, outcomes[0])
        rounds.append(outcomes[0].rounds)
    assert max(rounds) <= 1.2 * min(rounds)


@pytest.mark.parametrize("solver", [{}, {"alpha": 0.03, "accelerate": False}], ids=["default", "plain"])
@pytest.mark.parametrize("lost", [[], [0], [2, 3]], ids=["none lost", "one lost", "neighbours lost"])
def test_a_new_epoch_goes_on_from_what_is_left(lost, solver):
    case = (problems.lasso if solver else problems.coupled)(np.random.default_rng(2), 5, 1.0)
    blocks = Blocks(make_network("ring", 5), case.agents, [1, 2, 3, 4], **solver)
    blocks.run(until=30)
    stale = blocks.blocks[1].state()
    blocks.run(until=50)
    saved = [block.state() for block in blocks.blocks]
    saved[1] = stale
    blocks.blocks = [blocks.make(index, None if index in lost else saved[index]) for index in range(5)]
    blocks.begin()
    outcomes = blocks.run()
    assert {outcome.status for outcome in outcomes} == {"converged"}
    assert not problems.mistakes(case, outcomes[0])
    assert blocks.blocks[0].log.drain().rounds[0, 0] == 50


def test_both_ends_of_an_edge_keep_the_same_dual_through_jumps_and_changes_of_metric():
    case = problems.linear_program(np.random.default_rng(0), 3, 1.0)
    blocks = Blocks(make_network("path", 3), case.agents, [1, 2], tolerance=0)
    blocks.run(until=120)
    first, middle, last = (block._memory.epoch.penalties.round.state for block in blocks.blocks)
    assert np.abs(first[-1]).max() > 0
    assert np.array_equal([first[-1], last[-1]], middle[-2:])


def test_a_round_sends_one_vector_for_each_edge_and_direction():
    case = problems.lasso(np.random.default_rng(0), 4, 1.0)
    blocks = Blocks(make_network("ring", 4), case.agents, [1, 2, 3])
    for until in range(1, 30):
        blocks.run(until)
        assert [len(rows) for rows, _ in blocks.blocks[0].outbox.values()] == [8 * problems.SIZE] * 2


@pytest.mark.parametrize(
    ("resolvent", "words"),
    [(lambda point, alpha: 1 / 0, "ZeroDivisionError"), (lambda point, alpha: point * np.nan, "NaN")],
)
def test_a_faulty_prox_fails_the_run_and_names_its_agent(resolvent, words):
    result = pm.solve([pm.Quadratic(1.0, [1, 2]), pm.L1(1), pm.Resolvent(resolvent, 2)], "path")
    assert result.status == "failed"
    assert "agent 2" in result.message
    assert words in result.message


@pytest.mark.parametrize(
    ("agents", "solver", "words"),
    [
        (
            [pm.Box([0, 0], 1), pm.Box([0, 0, 0], 1)],
            {},
            "agent 1: .* dimension 3, but agent 0's has dimension 2",
        ),
        ([pm.L1(1), pm.L1(2)], {}, "no agent's operator has a size"),
        ([pm.Box([0], 1), "lasso"], {}, "agent 1 is a str"),
        ([], {}, "agents is empty"),
        ([pm.Box([0], 1)], {"tolerence": 1e-3}, "did you mean 'tolerance'"),
        ([pm.Box([0], 1)], {"alpha": 0}, "alpha must be"),
        ([pm.Box([0], 1)], {"alpha": float("nan")}, "alpha must be"),
        ([pm.Box([0], 1)], {"max_rounds": 2.5}, "max_rounds must be a whole number"),
        ([pm.Box([0], 1)], {"inexact": "absolute"}, "inexact must be"),
        ([pm.Box([0], 1)], {"accelerate": "no"}, "accelerate must be true or false"),
    ],
)
def test_bad_input_is_named(agents, solver, words):
    with pytest.raises(pm.InputError, match=words):
        pm.solve(agents, "path", **solver)


def test_a_schedule_that_is_not_summable_warns():
    with pytest.warns(UserWarning, match="not summable"):
        pm.solve([pm.Quadratic(1.0, [1.0])], inexact="absolute:1")


def test_a_programming_error_in_a_solver_is_a_traceback_and_not_a_status(monkeypatch):
    monkeypatch.setattr("proxmesh.operators.solvers.local.Weights", None)
    with pytest.raises(TypeError, match="not callable"):
        pm.solve([pm.Logistic([[1.0], [1.0]], [1, -1])] * 2, alpha=1, accelerate=False)


@pytest.mark.parametrize("payload", [[b"\0" * 8, []], [b"\0" * 8 * problems.SIZE, [[999, b""]]]], ids=["rows", "sums"])
def test_a_payload_that_fits_no_exchange_fails_the_run(payload):
    case = problems.lasso(np.random.default_rng(0), 2, 1.0)
    blocks = Blocks(make_network("path", 2), case.agents, [1])
    blocks.run(until=3)
    blocks.blocks[0].advance({1: payload})
    assert blocks.blocks[0].outcome.status == "failed"
    assert "could not use a neighbour's numbers" in blocks.blocks[0].outcome.message

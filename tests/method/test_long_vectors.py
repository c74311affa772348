"""Long vectors are worked on in strips, to the same numbers."""

import networkx as nx
import numpy as np
import pytest

import proxmesh as pm
from proxmesh.topology.network import make_network
from tests.method.blocks import Blocks
from tests.method.oracle import metropolis, proximal_correction

SIZE = 30_001
HOSTINGS = pytest.mark.parametrize("cuts", [[], [1, 2, 3], [2]], ids=["one block", "a block each", "pairs"])
CENTRES = np.random.default_rng(0).normal(size=(4, SIZE))


def pulls(weights):
    """The resolvents of weight |z - centre|^2 / 2."""
    return [
        lambda point, alpha, weight=weight, centre=centre: (point + alpha * weight * centre) / (1 + alpha * weight)
        for weight, centre in zip(weights, CENTRES, strict=True)
    ]


@HOSTINGS
def test_they_follow_equation_3_4_and_log_it(cuts):
    graph, resolvents = nx.cycle_graph(4), pulls([1, 2, 3, 4])
    operators = [pm.Resolvent(resolvent, SIZE) for resolvent in resolvents]
    blocks = Blocks(make_network(graph, 4), operators, cuts, alpha=2, accelerate=False, tolerance=0, max_rounds=6)
    w = metropolis(graph)
    expected = np.array(proximal_correction(resolvents, w, (np.eye(4) + w) / 2, 2, SIZE, 6))
    outcomes = blocks.run()
    np.testing.assert_allclose(np.vstack([outcome.z for outcome in outcomes]), expected[-1], atol=1e-12)
    assert list(outcomes[0].names) == [f"x{k}" for k in range(SIZE)]
    logs = [block.log.drain() for block in blocks.blocks]
    _, disagreement, step, _ = sum(log.rounds for log in logs).T
    np.testing.assert_allclose(disagreement, ((expected - np.roll(expected, 1, axis=1)) ** 2).sum(axis=(1, 2)))
    np.testing.assert_allclose(step, (np.diff(expected, axis=0, prepend=0) ** 2).sum(axis=(1, 2)))
    for number, agent, *z in np.vstack([log.values for log in logs]):
        np.testing.assert_allclose(z, expected[int(number) - 1, int(agent), :32], atol=1e-12)


@HOSTINGS
@pytest.mark.parametrize("metric", ["scalar", "diagonal"])
def test_the_defaults_reach_the_weighted_mean_also_after_a_loss(cuts, metric):
    weights = np.array([[0.01], [1], [5], [30]])
    operators = [pm.Resolvent(resolvent, SIZE) for resolvent in pulls(weights)]
    if metric == "diagonal":
        weights = weights * np.random.default_rng(1).uniform(0.2, 5, CENTRES.shape)
        operators = [pm.Quadratic(weight, -weight * centre) for weight, centre in zip(weights, CENTRES, strict=True)]
    blocks = Blocks(make_network("path", 4), operators, cuts)
    blocks.run(until=30)
    saved = [block.state() for block in blocks.blocks]
    blocks.blocks = [blocks.make(index, None if index == 1 else state) for index, state in enumerate(saved)]
    blocks.begin()
    for outcome in blocks.run(until=400):
        assert outcome.status == "converged"
        np.testing.assert_allclose(outcome.solution, np.average(CENTRES, 0, weights + 0 * CENTRES), atol=1e-4)

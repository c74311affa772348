import re

import numpy as np
import pytest
from scipy import sparse

from proxmesh.errors import InputError
from proxmesh.topology.network import make_network
from tests.topology.dense import laplacian, matrices

EYE = np.eye(4)
SHIFT = np.roll(EYE, 1, axis=1)
RING = (EYE + SHIFT + SHIFT.T) / 3


def test_the_two_rules():
    edges = [(0, 1), (0, 2), (0, 3), (3, 4)]
    assert matrices(make_network(edges, 5))[0][3] == pytest.approx([1 / 4, 0, 0, 5 / 12, 1 / 3])
    plain, tilde = matrices(make_network(edges, 5, weights="laplacian"))
    assert plain[3] == pytest.approx([1 / 4, 0, 0, 1 / 2, 1 / 4])
    assert tilde == pytest.approx((np.eye(5) + plain) / 2)


def test_given_matrices_are_used_and_w_can_stand_for_the_graph():
    tilde = 0.4 * EYE + 0.6 * RING
    network = make_network(None, 4, weights=sparse.csr_array(RING), mixing=tilde.tolist())
    assert len(network.edges) == 4
    assert np.allclose(matrices(network), [RING, tilde])
    assert (network.gap, network.spectral_gap) == pytest.approx((0.4 * 2 / 3, 2 / 3), rel=1e-5)


def test_six_decimals_are_enough():
    assert matrices(make_network("ring", 4, weights=RING.round(6)))[0] == pytest.approx(RING, abs=2e-6)


@pytest.mark.parametrize(
    ("weights", "mixing", "message"),
    [
        (np.full((4, 4), 0.25), None, "W: Assumption 2(a) fails: its entry (0, 2) is 0.25"),
        (RING, np.full((4, 4), 0.25), "W~: Assumption 2(a)"),
        (RING * 0.9, None, "2(b) fails: every row and column must sum to 1, but agent 0's row sums to 0.9"),
        (RING.round(3), None, "sums to 0.999. If the weights are rounded"),
        (np.vstack([EYE[0], RING[1:]]), None, "agent 0's column sums to"),
        ((EYE + SHIFT) / 2, None, "2(d) fails: it must be symmetric"),
        (EYE, None, "2(c)"),
        (RING, RING, "2(c)"),
        (np.kron(np.eye(2), np.full((2, 2), 0.5)), None, "2 components: {0, 1}, {2, 3}"),
        ((SHIFT + SHIFT.T) / 2, None, "2(d) fails: W~ must be positive definite"),
        (RING, 0.9 * EYE + 0.1 * RING, "2(d) fails: (I + W)/2 - W~ must be positive semidefinite"),
        ((EYE + RING) / 2, (EYE + 2 * RING) / 3, "2(d) fails: W~ - W must be positive semidefinite"),
        (np.eye(3), None, "shape (3, 3), but 4 agents need (4, 4)"),
        (RING * np.nan, None, "NaN"),
        ("metropolos", None, "did you mean 'metropolis'?"),
    ],
)
def test_the_failed_clause_is_named(weights, mixing, message):
    with pytest.raises(InputError, match=re.escape(message)):
        make_network("ring", 4, weights=weights, mixing=mixing)


def test_an_eigenvalue_of_minus_one_is_found_on_a_long_ring():
    def neighbours_only(agents):
        return sparse.diags([0.5] * 4, [-1, 1, agents - 1, 1 - agents], shape=(agents, agents))

    assert make_network("ring", 2001, weights=neighbours_only(2001)).top >= 1 - 1e-6
    with pytest.raises(InputError, match="positive definite"):
        make_network("ring", 2000, weights=neighbours_only(2000))


def test_signed_weights_are_accepted_exactly_when_the_assumption_holds():
    random, graph, eye, verdicts = np.random.default_rng(0), make_network("random", 7, seed=3), np.eye(7), []
    for _ in range(80):
        weights = random.uniform(-0.05, 0.4, len(graph.edges))
        plain = eye - laplacian(graph, weights)
        tilde = eye - laplacian(graph, weights * 0.7 + random.normal(0, 0.02, len(weights)))
        spectra = [np.linalg.eigvalsh(matrix) for matrix in (tilde, tilde - plain, (eye + plain) / 2 - tilde)]
        verdicts.append(spectra[0][0] > 0 and spectra[1][1] > 1e-9 and min(spectra[1][0], spectra[2][0]) > -1e-9)
        if verdicts[-1]:
            assert make_network(None, 7, weights=plain, mixing=tilde).top >= spectra[1][-1]
        else:
            with pytest.raises(InputError, match="Assumption 2"):
                make_network(None, 7, weights=plain, mixing=tilde)
    assert 8 < sum(verdicts) < 72


def test_entries_that_a_sparse_matrix_holds_twice_are_added():
    halves = np.repeat(RING, 2, axis=1).ravel() / 2
    twice = sparse.csr_array((halves, np.tile(np.repeat(np.arange(4), 2), 4), np.arange(0, 33, 8)))
    assert matrices(make_network("ring", 4, weights=twice))[0] == pytest.approx(RING)

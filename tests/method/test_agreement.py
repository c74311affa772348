import msgpack
import numpy as np
import pytest
import scipy.sparse

import proxmesh as pm
from proxmesh.method.faults import AgentFault
from proxmesh.method.opening.agreement import merge_summaries, require_agreement, summarise

LONG = np.random.default_rng(0).lognormal(0, 5, 10_000)


def stating(**common):
    operator = pm.LeastSquares([[1.0]], [1.0])
    operator.common_data = common
    return operator


def compare(*values):
    """As the tree does it: each part has been through a message."""
    parts = [msgpack.packb(summarise([agent], [stating(key=value)])) for agent, value in enumerate(values)]
    require_agreement(merge_summaries(*map(msgpack.unpackb, parts)))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (1, 1.0),
        (0.0, -0.0),
        (0.1 + 0.2, 0.3),
        (5, np.array([5.0])),
        ([1, 2, np.inf], np.array([1.0, 2.0, np.inf])),
        ([0, 1], [0.1 + 0.2 - 0.3, 1]),
        (np.eye(3), scipy.sparse.eye(3)),
        (LONG, [float(f"{value:.10g}") for value in LONG]),
        ("Z\u00fcrich", "Zu\u0308rich "),
        (["a", "b"], np.array(["a", "b"])),
        ({"a": 1, "b": [2, "x"]}, {"b": (2.0, "x"), "a": 1.0}),
    ],
)
def test_the_same_meaning_agrees(first, second):
    compare(first, second)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (900, 900.001),
        (1, -1),
        (0, 1e-12),
        (1e-12, 2e-12),
        ([1, 2], [2, 1]),
        ([1, 0], [1]),
        ([80, 1e30], [81, 1e30]),
        ([np.inf, 1], [-np.inf, 1]),
        (np.ones((2, 3)), np.ones((3, 2))),
        (LONG, np.where(np.arange(len(LONG)) == LONG.argmax(), 1.00001 * LONG, LONG)),
        ("1", 1),
        (None, "None"),
        (["ab", "c"], ["a", "bc"]),
    ],
)
def test_another_meaning_does_not(first, second):
    with pytest.raises(AgentFault, match="disagree on key") as caught:
        compare(first, second)
    assert caught.value.bad_input


def test_a_summary_stays_small_whatever_the_data_and_the_agents():
    assert len(msgpack.packb(summarise(range(50), [stating(key=LONG[:500] + agent % 9) for agent in range(50)]))) < 500


def test_agents_far_apart_are_compared_and_the_odd_one_is_named():
    agents = [stating(demand=500), stating(), stating(other=1), stating(demand=900), stating(demand=900.0)]
    with pytest.raises(pm.InputError, match="demand: agent 0 has 500; agents 3, 4 have 900"):
        pm.solve(agents, "path")


def test_what_cannot_be_compared_is_refused():
    with pytest.raises(pm.InputError, match=r"agent 1: common_data\['key'\] must hold numbers"):
        pm.solve([stating(), stating(key=object())])


@pytest.mark.parametrize(
    "wrap",
    [
        lambda term: pm.L1(0.1) + 2 * term,
        lambda term: sum([term, pm.L1(0.1)]) * 3,
        lambda term: pm.Coupled(term + pm.Box(0, 1), inequalities=([[1.0]], [1.0])),
        lambda term: pm.Named(term, ["a"]),
        lambda term: pm.Private(term, equalities=([[1.0]], [1.0])),
    ],
)
def test_a_declaration_survives_what_is_built_on_it(wrap):
    def site(limit):
        total = pm.LeastSquares([[1.0]], [1.0]) + pm.SquaredL2(1.0)
        total.common_data = {"limit": limit}
        return wrap(total)

    assert pm.solve([site(80), site(80.0)]).status == "converged"
    with pytest.raises(pm.InputError, match="limit: agent 1 has 140; agent 0 has 80"):
        pm.solve([site(80), site(140)])


def test_the_terms_of_one_sum_must_agree_too():
    with pytest.raises(pm.InputError, match="two parts of one operator"):
        stating(limit=80) + stating(limit=140)

"""Each baseline converges where its theory says, and not where it does not."""

from functools import partial
from itertools import islice

import networkx as nx
import numpy as np
import pytest

import proxmesh as pm
from proxmesh.baselines.correction import constant_penalty, default
from proxmesh.baselines.dual_admm import pdc_admm
from proxmesh.baselines.gradient import dgd, diging, in_network_sca, nids, pg_extra
from proxmesh.baselines.primal_dual import dual_subgradient, iplux, primal_dual
from proxmesh.baselines.proximal import admm, dppa, proximal_tracking
from proxmesh.method.rounds.agents import Agents
from proxmesh.operators.penalty import EXACT, Penalty
from proxmesh.problem import load_problem
from tests.baselines import problems
from tests.baselines.problems import after, system
from tests.method.oracle import metropolis


def distance(problem, method, rounds, graph="path"):
    operators, solution = problem()
    return np.abs(after(method(system(operators, graph)), rounds).z[:, : len(solution)] - solution).max()


@pytest.mark.parametrize(
    ("problem", "method", "rounds"),
    [
        (problems.least_squares, partial(pg_extra, step=0.03), 300),
        (problems.least_squares, partial(nids, step=0.03), 300),
        (problems.least_squares, partial(diging, step=0.01), 500),
        (problems.least_squares, partial(admm, rho=3.0), 150),
        (problems.lasso, partial(pg_extra, step=0.03), 300),
        (problems.lasso, partial(nids, step=0.03), 300),
        (problems.lasso, partial(admm, rho=3.0), 130),
        (problems.skew, partial(admm, rho=1.0), 400),
        (problems.skew, partial(constant_penalty, alpha=0.25), 650),
        (problems.binding_wireless, partial(admm, rho=0.2), 500),
        (problems.lasso, partial(proximal_tracking, c=0.02, lazy=0), 200),
        (problems.bounded_least_squares, partial(proximal_tracking, c=0.01, lazy=1), 400),
        (problems.binding_wireless, partial(proximal_tracking, c=1.0, lazy=0), 600),
        (problems.least_squares, partial(in_network_sca, tau=3.0, step=0.1, mu=0.01), 300),
        (problems.lasso, partial(in_network_sca, tau=3.0, step=0.1, mu=0.0), 300),
        (problems.bounded_least_squares, partial(in_network_sca, tau=3.0, step=0.1, mu=0.0), 300),
    ],
)
def test_exact_methods_reach_the_solution(problem, method, rounds):
    assert distance(problem, method, rounds) < 1e-6


@pytest.mark.parametrize("problem", [problems.binding_wireless, problems.nearest_on_a_line])
@pytest.mark.parametrize(
    ("method", "rounds"),
    [
        (partial(iplux, gamma=2.0, rho=1.0), 600),
        (partial(primal_dual, step=0.2), 2000),
        (partial(pdc_admm, c=0.2), 300),
    ],
)
def test_private_copies_of_a_shared_variable_reach_the_solution(problem, method, rounds):
    assert distance(problem, method, rounds, "ring") < 1e-6


@pytest.mark.parametrize("problem", [problems.allocation, problems.merit_order])
@pytest.mark.parametrize(
    ("method", "rounds"),
    [
        (partial(iplux, gamma=2.5, rho=1.0), 1000),
        (partial(primal_dual, step=0.14), 3000),
        (partial(pdc_admm, c=0.3), 150),
        (partial(proximal_tracking, c=1.0, lazy=0), 200),
    ],
)
def test_private_variables_reach_the_least_cost_and_meet_the_constraint(problem, method, rounds):
    operators, least = problem()
    costs, coupling = after(method(system(operators)), rounds).terms()
    assert costs.sum() == pytest.approx(least, rel=1e-4)
    assert abs(coupling.sum()) < 1e-4


def test_pdc_admm_meets_an_agents_own_rows_only_in_the_limit():
    operators, least = problems.workshops()
    first, *_, last = islice(pdc_admm(system(operators), c=0.3, tau=0.2), 400)
    costs, coupling = last.terms()
    assert first.violation > 0.01 and last.violation < 1e-5
    assert costs.sum() == pytest.approx(least, rel=1e-5)
    assert coupling.sum(axis=0)[0] < 1e-4 and abs(coupling.sum(axis=0)[1]) < 1e-4


def test_pdc_admm_with_a_stiff_penalty_is_admm_on_the_multipliers():
    agents = system(problems.workshops()[0])
    assert after(pdc_admm(agents, 0.3, 1e-7), 5).z == pytest.approx(after(admm(agents, 0.3), 5).z, abs=1e-4)


def test_proximal_tracking_follows_its_two_step_recursion():
    agents, w = system(problems.least_squares()[0]), metropolis(nx.path_graph(problems.AGENTS))
    older, old, new = (state.z for state in islice(proximal_tracking(agents, 0.3, lazy=0), 4, 7))
    change = agents.gradients(new) - agents.gradients(old)
    assert new == pytest.approx(2 * w @ old - w @ w @ older - 0.3 * change, abs=1e-10)


@pytest.mark.parametrize(("problem", "step"), [(problems.allocation, 3.0), (problems.merit_order, 10.0)])
def test_the_dual_subgradient_method_closes_in_on_the_least_cost(problem, step):
    """Its rate is only 1 / sqrt(k)."""
    operators, least = problem()
    states = list(islice(dual_subgradient(system(operators), step), 1280))
    early, late = (
        max(abs(costs.sum() / least - 1) + abs(coupling.sum()) / 4 for costs, coupling in (s.terms() for s in window))
        for window in (states[20:40], states[640:])
    )
    assert late < min(early / 3, 0.1)


def test_the_dual_subgradient_method_closes_in_on_a_shared_variable():
    assert distance(problems.binding_wireless, partial(dual_subgradient, step=30.0), 2000, "ring") < 0.05


@pytest.mark.parametrize("method", [dgd, dppa])
def test_a_constant_step_ends_in_a_neighbourhood_of_its_own_size(method):
    far, near = (distance(problems.least_squares, lambda t, s=s: method(t, s, 0.0), 1500) for s in (0.004, 0.002))
    assert near > 1e-3
    assert far / near == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (problems.least_squares, partial(dgd, step=0.15, decay=1.0)),
        (problems.least_squares, partial(dppa, alpha=0.3, decay=1.0)),
        (problems.binding_wireless, partial(dppa, alpha=20.0, decay=1.0)),
    ],
)
def test_a_diminishing_step_closes_in_like_the_step(problem, method):
    early, late = (distance(problem, method, rounds) for rounds in (200, 1600))
    assert late < min(early / 4, 0.05)


@pytest.mark.parametrize("method", [partial(dgd, decay=0.0), pg_extra, nids, diging])
def test_gradient_methods_diverge_on_a_skew_map(method):
    assert distance(problems.skew, partial(method, step=0.2), 500) > 100


def test_nids_takes_a_step_that_extra_cannot():
    operators = [pm.LeastSquares(np.eye(1), [target]) for target in (1.0, 2.0, 3.0, 6.0)]
    assert after(nids(system(operators, "ring"), 1.9), 400).z == pytest.approx(3.0)
    assert np.abs(after(pg_extra(system(operators, "ring"), 1.9), 100).z).max() > 1e6


def test_extra_follows_its_two_step_recursion():
    agents, w = system(problems.least_squares()[0]), metropolis(nx.path_graph(problems.AGENTS))
    older, old, new = (state.z for state in islice(pg_extra(agents, 0.03), 4, 7))
    change = agents.gradients(old) - agents.gradients(older)
    assert new == pytest.approx(old + w @ old - (older + w @ older) / 2 - 0.03 * change, abs=1e-12)


def test_pg_extra_without_a_smooth_part_is_proximal_correction():
    agents = system([pm.L1(0.3) + pm.Box([lower], [5.0]) for lower in (-1.0, 0.5, 2.0, 1.0)])
    assert after(pg_extra(agents, 0.7), 6).z == pytest.approx(after(constant_penalty(agents, 0.7), 6).z, abs=1e-12)


def test_iplux_on_equalities_without_its_proximal_term_is_proximal_correction():
    agents = system(problems.allocation()[0])
    ours, theirs = after(constant_penalty(agents, 0.5), 6).terms(), after(iplux(agents, 1e-10, 2.0), 6).terms()
    assert theirs.coupling == pytest.approx(ours.coupling, abs=1e-8)


@pytest.mark.parametrize(
    ("method", "settings"), [(partial(constant_penalty, alpha=0.1), {"alpha": 0.1, "accelerate": False}), (default, {})]
)
def test_proximal_correction_is_what_solve_runs(method, settings):
    result = pm.solve(problems.lasso()[0], "path", tolerance=0, max_rounds=12, **settings)
    z = after(method(system(problems.lasso()[0])), 12).z
    assert z == pytest.approx(result.values[result.values[:, 0] == 12, 2:], abs=1e-8)


def test_every_number_sent_is_counted():
    def sent(method, problem, rounds=40):
        agents = system(problem()[0])
        return sum(state.sent for state in islice(method(agents), rounds)) / rounds

    assert sent(partial(constant_penalty, alpha=1.0), problems.least_squares) == 3
    assert sent(partial(diging, step=0.01), problems.least_squares) == 6
    assert sent(partial(proximal_tracking, c=1.0, lazy=1), problems.least_squares) == 6
    assert sent(partial(in_network_sca, tau=1.0, step=0.1, mu=0.0), problems.least_squares) == 6
    assert sent(partial(pdc_admm, c=1.0), problems.workshops, 2) == 2
    assert sent(partial(iplux, gamma=1.0, rho=1.0), problems.binding_wireless) == 1 + problems.AGENTS
    assert sent(partial(primal_dual, step=0.1), problems.allocation) == 1
    assert sent(default, problems.least_squares) > 1.25 * 3


def general_transmitter(link):
    shortfall = pm.Nonlinear(lambda x: link.quota - link.gain * np.log1p(x), lambda x: -link.gain / (1 + x[None]))
    return pm.Coupled(pm.Quadratic(None, [link.cost]) + pm.Box(link.lower, link.upper), inequalities=shortfall)


def general_station(station):
    vehicles, slots = np.nonzero(station.most)
    by_vehicle, by_slot = np.eye(len(station.energy))[:, vehicles], np.eye(len(station.price))[:, slots]
    limits = pm.Box(0.0, station.most[vehicles, slots]) + pm.Polyhedron(A_eq=by_vehicle, b_eq=station.energy)
    return pm.Private(pm.Quadratic(None, station.price[slots]) + limits, inequalities=(by_slot, station.allowance))


def example(name):
    problem = load_problem(name)
    return system(problem.operators(range(problem.agents)))


def test_the_vectorised_wireless_model_equals_the_general_code():
    agents, random = system(problems.binding_wireless()[0]), np.random.RandomState(3)
    for alpha in 10.0 ** np.arange(-3, 4):
        points, previous = 3 * random.standard_normal((2, problems.AGENTS, 2))
        one_by_one = Agents(range(problems.AGENTS), agents.operators, agents.holdings, agents.space.shape).step(
            points, Penalty(alpha), EXACT, previous
        )
        assert agents.resolvent(alpha)(points, previous).z == pytest.approx(one_by_one.z, rel=1e-8, abs=1e-9)
    general = system([general_transmitter(link) for link in agents.operators])
    for method in (
        partial(iplux, gamma=1.0, rho=0.5),
        partial(primal_dual, step=0.2),
        partial(dual_subgradient, step=3.0),
    ):
        quick, slow = after(method(agents), 25), after(method(general), 25)
        assert quick.z == pytest.approx(slow.z, abs=1e-7)
        assert quick.terms().costs == pytest.approx(slow.terms().costs, abs=1e-7)


def test_the_vectorised_charging_model_equals_the_general_code():
    agents = example("ev-charging")
    general = system([general_station(station) for station in agents.operators])
    for method in (partial(iplux, gamma=0.5, rho=2.0), partial(primal_dual, step=0.2)):
        for quick, slow in zip(after(method(agents), 5).terms(), after(method(general), 5).terms(), strict=True):
            assert quick == pytest.approx(slow, abs=1e-6)


def test_the_restated_dispatch_model_has_the_same_steps():
    agents = example("dispatch")
    ours, theirs = after(constant_penalty(agents, 0.1), 8).terms(), after(iplux(agents, 1e-10, 10.0), 8).terms()
    assert theirs.costs == pytest.approx(ours.costs, rel=1e-6)
    assert theirs.coupling == pytest.approx(ours.coupling, abs=1e-4)

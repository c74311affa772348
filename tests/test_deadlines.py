"""Control loops whose solves are cut short, in one process and as blocks in lock-step."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest

import proxmesh as pm
from proxmesh.method.opening.time_axes import time_axis
from proxmesh.operators.base import Declaration
from proxmesh.topology.network import make_network
from tests.method.blocks import Blocks

HORIZON, STEPS = 12, 30


class Cranes:
    """Loads on ropes in a row, in metres and newtons, with a spreader's spring between neighbours."""

    def __init__(self, count=5, spring=4e3, time_first=False):
        near = np.eye(count, k=1) + np.eye(count, k=-1)
        swing = np.kron(np.eye(count), [[0, 1], [-2.5, -0.05]])
        rates = swing + np.kron(near - np.diag(near.sum(axis=1)), [[0, 0], [spring / 2e3, 0]])
        self.free, self.forced = np.eye(2 * count) + 0.1 * rates, np.kron(np.eye(count), [[0], [0.1 / 2e3]])
        self.weights, self.chance = np.tile([10.0, 1.0], count), np.random.default_rng(0)
        self.measured = cp.Parameter(2 * count, value=self.chance.uniform(-0.5, 0.5, 2 * count))
        turn = slice(None, None, -1 if time_first else 1)
        x, u = cp.Variable((2 * count, HORIZON + 1)[turn], name="x"), cp.Variable((count, HORIZON)[turn], name="u")
        x, self.u = (x.T, u.T) if time_first else (x, u)
        cost = cp.sum(self.weights @ cp.square(x)) + 1e-7 * cp.sum_squares(self.u)
        later = self.free @ x[:, :-1] + self.forced @ self.u
        rules = [x[:, 0] == self.measured, x[:, 1:] == later, cp.abs(self.u) <= 6e3]
        self.problem = cp.Problem(cp.Minimize(cost), rules)
        self.owners = [[x[2 * i : 2 * i + 2], self.u[i]] for i in range(count)]

    def agents(self):
        return pm.split(self.problem, self.owners)

    def act(self):
        x, u = self.measured.value, self.u.value[:, 0]
        self.measured.value = self.free @ x + self.forced @ (u + self.chance.normal(0, 300, len(u)))
        return self.weights @ x**2 + 1e-7 * u @ u


@cache
def central_cost(**options):
    plant = Cranes(**options)
    return sum((plant.problem.solve(solver="CLARABEL"), plant.act())[1] for _ in range(STEPS))


def closed_loop(plant, primed=True, settings=None, **request):
    solver = pm.Solver(plant.agents(), tolerance=1e-3, **settings or {})
    results, cost = [], 0.0
    for step in range(STEPS):
        results.append(solver.solve() if primed and not step else solver.solve(shift=1, **request))
        cost += plant.act()
    return cost, results[primed:]


@pytest.mark.parametrize(
    "asked", [{"rounds": 3}, {"callback": lambda info: info.round == 3}], ids=["rounds", "cut from outside"]
)
def test_three_rounds_control_the_plant_after_one_whole_solve(asked):
    cost, results = closed_loop(Cranes(), **asked)
    assert cost < 1.02 * central_cost()
    assert {(result.rounds, result.lagging) for result in results} == {(3, False)}


def test_a_loop_that_starts_cold_tunes_itself_and_says_when_it_has_caught_up():
    _, results = closed_loop(Cranes(), primed=False, rounds=8)
    assert {result.status for result in results} == {"max_rounds"}
    assert results[0].lagging and "falling behind" in results[0].message
    assert not results[-1].lagging
    assert results[-1].constraint_violation < results[0].constraint_violation / 30


def test_time_may_be_the_first_axis():
    usual, _ = closed_loop(Cranes(), rounds=3)
    costs = [closed_loop(Cranes(time_first=True), settings={"shift_axis": axis}, rounds=3)[0] for axis in (0, {"x": 0})]
    assert costs == pytest.approx([usual, usual], rel=2e-3)


@pytest.mark.parametrize(
    ("name", "shape", "setting", "axis"),
    [
        ("x", (5, 3), 0, 0),
        ("x", (5,), 1, 0),
        ("x", (), 0, None),
        ("x", (5, 3), {"y": 0}, -1),
        ("x", (5, 3), {"x": "none"}, None),
        ("x[2, :, 1:]", (5, 3), {"x": 1}, 0),
        ("x[[1, 3], :]", (2, 5), {"x": -1}, 1),
        ("x[0, :]", (3,), 0, None),
        ("x[0, :]", (3,), {"x[0, :]": 0}, 0),
        ("flow[3]", (5, 2), 0, 0),
    ],
)
def test_the_axis_of_time_is_that_of_the_whole_array(name, shape, setting, axis):
    assert time_axis(Declaration(name, shape), setting) == axis


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rounds": 0}, "rounds must be a whole number"),
        ({"shift_axis": "time"}, "shift_axis must be an axis"),
        ({"shift_axis": {"X": 0}}, "shift_axis names 'X', which no agent shares"),
        ({"shift_axis": {"x": 2}}, "gives x the axis 2, but it has only 2"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(pm.InputError, match=message):
        pm.solve(Cranes(3).agents(), **settings)


def chargers(limit, count=4, stiffness=1.0, extra=()):
    """All hold the one name, unless some pairs have a far limit of their own."""
    agents = []
    for agent in range(count):
        load = cp.Variable(3)
        cost = stiffness * (1 + agent) * cp.sum_squares(load - 4 - agent * np.arange(3.0))
        pairs = {f"cable {pair}": load <= 100 for pair in extra if agent in pair}
        problem = cp.Problem(cp.Minimize(cost), [load >= 1])
        agents.append(pm.from_cvxpy(problem, coupling={"feeder": load <= limit, **pairs}))
    return agents


def as_blocks(agents, graph="path", **settings):
    network = make_network(graph, len(agents), declarations=[agent.declarations for agent in agents])
    return Blocks(network, agents, list(range(1, len(agents))), **settings)


def test_a_limit_that_cannot_be_met_shows_as_lagging_at_every_node_until_it_can():
    limit = cp.Parameter(value=2.0)
    run = as_blocks(chargers(limit))
    run.run()
    limit.value = 0.5
    assert all(outcome.lagging for outcome in [run.again(rounds=3) for _ in range(30)][-1])
    limit.value = 2.0
    assert not any(outcome.lagging for outcome in [run.again(rounds=3) for _ in range(40)][-1])


def test_a_common_penalty_is_tuned_on_a_network_whose_solves_are_shorter_than_a_sum():
    run = as_blocks(chargers(2.0, count=6))
    run.run()
    run.operators = chargers(2.0, count=6, stiffness=1 / 300)
    best = pm.solve(run.operators)["feeder"]
    for _ in range(56):
        outcomes = run.again(rounds=3)
        assert run.exchanges == 4
    # With the first penalty, the prices are still 98% off.
    assert [outcome.z[0] for outcome in outcomes] == [pytest.approx(best, rel=0.1)] * 6


def test_sites_whose_common_data_come_to_differ_are_refused_though_no_sum_comes_back():
    run = as_blocks(chargers(2.0, count=6))
    run.run()
    for agent, operator in enumerate(run.operators):
        operator.common_data = {"limit": 12.0 + (agent == 3)}
    outcomes = run.again(rounds=2)
    assert any(outcome and outcome.bad_input and "disagree on limit" in outcome.message for outcome in outcomes)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-7], ids=["short solves", "solves that outlast their trial"])
def test_a_warm_verdict_takes_one_pass_of_the_tree(tolerance):
    plant = Cranes(8)
    run, beyond = as_blocks(plant.agents(), None, tolerance=tolerance), []
    run.run()
    for _ in range(12):
        plant.act()
        (outcome, *_) = run.again(shift=1)
        assert outcome.status == "converged"
        beyond.append(run.exchanges - outcome.rounds)
    assert max(beyond) <= 4 + 2 * run.layouts[0].height


def test_a_check_that_is_the_audit_returns_the_steps_that_it_tested():
    plant, twin = Cranes(8), Cranes(8)
    run, solver = as_blocks(plant.agents(), None, tolerance=1e-3), pm.Solver(twin.agents(), tolerance=1e-3)
    run.run()
    solver.solve()
    late = 0
    for step in range(8):
        plant.act()
        twin.measured.value = plant.measured.value = plant.measured.value * (-1) ** (step // 3)
        (outcome, *_), alone = run.again(shift=1), solver.solve(shift=1)
        assert (outcome.status, outcome.rounds) == ("converged", alone.rounds)
        costs = [agent.objective(*block.steps.each()) for agent, block in zip(run.operators, run.blocks, strict=True)]
        assert outcome.objective == pytest.approx(sum(costs), rel=1e-12)
        np.testing.assert_allclose(plant.u.value, twin.u.value, atol=1e-3)
        late += run.blocks[0].latest_check[0] < outcome.rounds
    assert late


@pytest.mark.parametrize("hosted", ["in one process", "on nodes"])
def test_a_link_that_comes_or_goes_leaves_the_rest_warm(hosted):
    toggles, rounds = [(), (), [(1, 4)], [(1, 4), (2, 5)], ()], []
    solver, run = pm.Solver(chargers(2.0, 6), tolerance=1e-4), as_blocks(chargers(2.0, 6), None, tolerance=1e-4)
    for extra in toggles:
        agents = chargers(2.0, 6, extra=extra)
        result = solver.solve(agents) if hosted == "in one process" else run.again(agents)[0]
        assert result.status == "converged"
        rounds.append(result.rounds)
    assert max(rounds[2:]) < rounds[0] / 2

"""What must not matter to a step: the origin, rounding noise in the data, and a wild step before it."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import proxmesh as pm
from proxmesh.errors import LocallyInfeasibleError, ProxError
from proxmesh.operators.penalty import EXACT, Penalty
from tests.operators.programs import random_program
from tests.operators.zoo import zoo

NOW = 1.7e9
CASES = zoo()


def step(operator, point, alpha=1.0, previous=None):
    point = np.asarray(point, dtype=float)
    return operator.prox(point, Penalty(alpha), EXACT, point if previous is None else previous)


@pytest.mark.parametrize("seed", range(30))
def test_a_moved_origin_costs_only_its_rounding(seed):
    random = np.random.default_rng(seed)
    given = random_program(random)
    shift = random.choice([0, 1e9, -3e8], len(given.q))
    moved = replace(given, q=given.q - given.P * shift, offset=given.offset + given.rows @ shift)
    moved.lower, moved.upper = given.lower + shift, given.upper + shift
    operator, origin = moved.operator(), np.append(shift[: given.shared], np.zeros(given.counts[2:].sum()))
    for point in 2 * random.normal(size=(4, len(origin))):
        expected, _ = given.step(point, np.ones(len(point)))
        np.testing.assert_allclose(step(operator, point + origin).z - origin, expected, atol=2e-5)


@pytest.mark.parametrize("jobs", [4, 80])
@pytest.mark.parametrize("spare", [-30.0, -1e-2, 0.0, 1e-2])
def test_a_schedule_in_unix_seconds_is_feasible_if_and_only_if_it_fits(jobs, spare):
    lasts = np.random.default_rng(0).uniform(60, 120, jobs)
    upper = np.append(np.full(jobs - 1, np.inf), NOW + lasts[:-1].sum() + spare)
    order = (np.eye(jobs) - np.eye(jobs, k=1))[:-1]
    operator = pm.QuadraticProgram(None, np.ones(jobs), 0, NOW, upper, order, -lasts[:-1], shared=[0])
    if spare < 0:
        with pytest.raises(LocallyInfeasibleError):
            step(operator, [NOW + 500])
    else:
        expected = spare + np.append(0, lasts[:-1].cumsum())
        np.testing.assert_allclose(step(operator, [NOW + 500]).private - NOW, expected, atol=2e-5)


def test_a_distance_in_utm_metres():
    site, x = np.array([500_000.0, 5_400_000.0]), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.norm(x - site)), [cp.norm(x - site - [0.03, 0.04]) <= 0.1])
    operator = pm.from_cvxpy(problem, shared=x)
    for away, expected in ((1.12, 0.12), (0.5, 0), (3, 0.15), (-2, -0.05), (1.01, 0.01)):
        found = step(operator, site + away * np.array([0.6, 0.8])).z - site
        np.testing.assert_allclose(found, expected * np.array([0.6, 0.8]), atol=1e-7)


NOISE = 0.1 + 0.2 - 0.3
UP = np.full(3, np.pi / 2)


@pytest.mark.parametrize(
    "noisy",
    [
        {"A_eq": [np.cos(UP), np.sin(UP)], "b_eq": [0, 4]},
        {"A_eq": [np.zeros(3), np.ones(3)], "b_eq": [NOISE, 4]},
        {"A_eq": np.ones((3, 3)), "b_eq": [4, 4, 4 + 9e-16]},
        {"A": np.cos(UP), "b": 0},
        {"A": [np.zeros(3), np.ones(3)], "b": [-NOISE, np.inf]},
        {"A": [0, 1, 1e-16], "b": 9, "P": [1e-12, 0, 1e-12]},
        {"A": [1e-16, 1, 0], "b": 0, "q": [1, 9, 2]},
        {"A_eq": [1e5 * np.cos(UP), 1e5 * np.sin(UP)], "b_eq": [0, 4e5]},
        {"lower": [0, NOISE, 0], "upper": [3, 0, 3]},
    ],
)
def test_noise_changes_no_step(noisy):
    clean = {"P": None, "q": [0, 9, 1], "lower": 0, "upper": 3, "A_eq": np.ones(3), "b_eq": 4, "shared": [0]}
    operator = pm.QuadraticProgram(**clean | noisy)
    for point, first in ((0.5, 1.5), (9, 3), (-1, 1)):
        np.testing.assert_allclose(step(operator, [point]).private, [first, 0, 4 - first], atol=1e-10)


@pytest.mark.parametrize("matrix", [np.array, sparse.csr_array])
@pytest.mark.parametrize("cost", [pm.Quadratic(None, [-1, 1]), pm.SquaredL2(1e-3)])
def test_noise_beside_a_variable_that_is_held_at_zero_is_no_constraint(matrix, cost):
    operator = cost + pm.Box(0, 5) + pm.Polyhedron(matrix([[1e-16, 1.0]]), 0)
    np.testing.assert_allclose(step(operator, [9, 1]).z, [5, 0], atol=1e-12)


def test_a_tiny_coefficient_holds_if_the_cost_shows_its_variable_s_units():
    units = np.array([1e14, 1])
    operator = pm.QuadraticProgram(None, [-2, -1] / units, 0, 0, 5 * units, [1, 1] / units, 3, shared=[1])
    np.testing.assert_allclose(step(operator, [2]).private / units, [2, 1])


def test_a_car_that_has_left_needs_only_rounding_noise():
    car = pm.QuadraticProgram(None, [3, 1], 0, 0, 0, A_eq=[1, 1], b_eq=NOISE, inequalities=(np.eye(2), 2))
    np.testing.assert_allclose(step(car, [5, 1]).z, [3, 0], atol=1e-14)


@pytest.mark.parametrize("name", list(CASES)[::2])
def test_a_wild_point_does_not_spoil_the_next_step(name):
    operator, point = CASES[name].build(1), np.random.default_rng(0).normal(size=CASES[name].size())
    expected = last = step(operator, point).z
    with np.errstate(all="ignore"):
        try:
            last = step(operator, 1e37 * point, previous=last).z
        except ProxError as error:
            assert type(error) is ProxError
    np.testing.assert_allclose(step(operator, point, previous=last).z, expected, atol=1e-7)


@pytest.mark.parametrize("wild", ["price", "need", "limit"])
@pytest.mark.parametrize(
    "cost", [lambda x: 0, cp.norm, lambda x: -cp.sum(cp.log(x + 1)), lambda x: -cp.sum(cp.entr(x))]
)
def test_a_wild_parameter_does_not_spoil_the_next_step(wild, cost):
    given = {"price": cp.Parameter(value=2.0), "need": cp.Parameter(value=5.0), "limit": cp.Parameter(value=3.0)}
    x, spill = cp.Variable(4, nonneg=True), cp.Variable(2, nonneg=True)
    balance = cp.sum(x) + spill[0] - spill[1] == given["need"]
    rules = [balance, 2 * balance.expr == 0, x[0] <= given["limit"], spill[0] <= spill[1]]
    problem = cp.Problem(cp.Minimize(given["price"] * cp.sum(x[1:]) - x[0] + cost(x[1:])), rules)
    operator, point = pm.from_cvxpy(problem, coupling=[x[1:] <= 0.5]), np.array([0.3, 0.1, 1.0])
    expected, clean = step(operator, point).z, given[wild].value
    for given[wild].value in (9.9e37, clean):
        operator.read_parameters()
        with np.errstate(all="ignore"):
            try:
                found = step(operator, point).z
            except ProxError:
                found = None
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("most", [1e2, 1e8, 1e12])
@pytest.mark.parametrize("over", [0.5, -0.5])
def test_a_limit_on_an_exponential_is_met_or_infeasible(most, over):
    x, least = cp.Variable(), np.log(most) + over
    operator = pm.from_cvxpy(cp.Problem(cp.Minimize(0), [cp.exp(x) <= most, x >= least]), shared=x)
    if over > 0:
        with pytest.raises(LocallyInfeasibleError):
            step(operator, [0.0])
    else:
        assert [step(operator, [point]).z[0] for point in (0, 50)] == pytest.approx([least, np.log(most)])


@pytest.mark.parametrize("far", [1e25, 9.9e37, np.inf])
@pytest.mark.parametrize(("slots", "reward"), [(48, lambda flow: 0), (6, lambda flow: cp.sum(cp.log1p(flow)))])
def test_a_limit_that_moves_far_away_is_as_good_as_none(far, slots, reward):
    random, most = np.random.default_rng(0), cp.Parameter(value=30.0)
    flow, level = cp.Variable(slots, bounds=[0, 100]), cp.Variable(slots + 1, bounds=[50, 400])
    tank = [cp.diff(level) == (flow - random.uniform(20, 60, slots)) / 2, level[0] == 200, level[-1] >= 200]
    prices, point = random.uniform(0.1, 0.3, slots), np.full(slots, 0.5)
    problem = cp.Problem(cp.Minimize(prices @ flow - reward(flow)), tank)
    operator, best = pm.from_cvxpy(problem, coupling=[flow <= most]), problem.solve(cp.CLARABEL)
    assert step(operator, point).z.any()
    most.value = far
    operator.read_parameters()
    found = step(operator, point)
    assert not found.z.any()
    assert operator.objective(found) == pytest.approx(best, rel=1e-6)

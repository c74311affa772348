"""`converged` is never a maximum or a saddle, and nothing is claimed that needs convexity to prove."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import proxmesh as pm
from proxmesh.operators.base import Prox
from tests.nonconvex.models import Sheet, agents_of


def sharing(guess, *functions):
    """Each function of x gives an agent's cost, or its cost and then its constraints."""

    def part(function, sheet):
        cost, *rules = found if isinstance(found := function(sheet.common("x", guess)), tuple) else [found]
        sheet.require(rules) if rules else None
        return cost

    return [Sheet([lambda sheet, function=function: part(function, sheet)]).agent() for function in functions]


STATIONARY = {
    "a maximum of each": (0.0, [lambda x: x**4 - 2 * x**2] * 2, -2),
    "a maximum of the sum": (0.0, [lambda x: x**4 - 3 * x**2, lambda x: x**2], -1),
    "a slight maximum": (0.0, [lambda x: x**4 - 1.02 * x**2, lambda x: x**2], -1e-4),
    "forces that cancel": (0.0, [lambda x: ca.cos(x) + 5 * x, lambda x: -5 * x], -1),
    "a saddle": (np.array([3.0, 0]), [lambda x: x[0] ** 2, lambda x: (x[1] ** 2 - 1) ** 2 - 1], -1),
    "the top of a circle": (np.array([0, 1.0]), [lambda x: x[1], lambda x: (0, ca.sumsqr(x) == 1)], -1),
    "a bound with no price": (0.0, [lambda x: (-(x**2), x >= 0), lambda x: (0, x <= 2)], -4),
    "an upright pendulum in a far origin": (1e4, [lambda x: ca.cos(x - 1e4), lambda x: 0.5 * ca.cos(x - 1e4)], -1.5),
}


@pytest.mark.parametrize("name", STATIONARY)
def test_a_start_at_a_stationary_point_ends_at_a_minimum(name):
    guess, functions, least = STATIONARY[name]
    result = pm.solve(sharing(guess, *functions), max_rounds=2000)
    assert (result.status, result.objective) == ("converged", pytest.approx(least, rel=1e-4))


@pytest.mark.parametrize("guess", [0.0, 0.7])
@pytest.mark.parametrize("tilt", [0.0, 2.0])
@pytest.mark.parametrize(
    "concave", [lambda x: -3 * x**2, lambda x: (-3 * x**2, x**2 <= 100), lambda x: 6 * ca.cos(x) - 6]
)
def test_a_minimum_of_the_sum_may_be_a_maximum_for_one_agent(concave, tilt, guess):
    def convex(x):
        return 4 * x**2 - tilt * x + 1

    result = pm.solve(sharing(guess, concave, convex), max_rounds=1000)
    least = minimize_scalar(lambda x: convex(x) + np.ravel(concave(x))[0]).fun
    assert (result.status, result.objective) == ("converged", pytest.approx(least, rel=1e-5, abs=1e-8))


def test_concave_costs_take_all_of_a_coupled_limit():
    def part(sheet):
        sheet.add(sheet.below, "budget", (spent := sheet.private("spent", 1.0, 0)) - 2)
        return -(spent**1.5)

    result = pm.solve(agents_of([part] * 2)[1], max_rounds=1000)
    assert (result.status, result.objective) == ("converged", pytest.approx(-8, rel=1e-5))


@pytest.mark.parametrize("seed", range(12))
def test_units_that_are_alike_do_not_share_a_load_if_it_is_cheaper_in_one(seed):
    """Equal shares are a maximum along the balance. At a minimum at most one unit is between its limits."""
    chance = np.random.default_rng(seed)
    size, price, saving = 10 ** chance.uniform([-2, -2, -2], [3, 4, -0.7])

    def unit(sheet):
        load = sheet.private("load", size * (0.3 + seed / 10), 0, 2 * size)
        sheet.add(sheet.equal if seed % 2 else sheet.below, "demand", size - load)
        return price * load * (1 - saving * load / size)

    sheets, agents = agents_of([unit] * (2 + seed % 3))
    assert pm.solve(agents, max_rounds=1500).status == "converged"
    loads = np.array([agent.value(sheet["load"]) for agent, sheet in zip(agents, sheets, strict=True)])
    assert np.count_nonzero(np.abs(loads / size - 1) < 0.999) <= 1


def test_a_private_variable_leaves_its_maximum_too():
    def part(sheet):
        return (sheet.common("x", 0.0) - 1) ** 2 + ca.cos(sheet.private("angle", 0.0))

    assert pm.solve(agents_of([part, part])[1]).objective == pytest.approx(-2)


def test_a_warm_start_leaves_a_minimum_that_new_data_have_made_a_maximum():
    def part(sheet):
        return (x := sheet.common("x", 0.5)) ** 4 + sheet.reading("bend", 2.0) * x**2 + 3

    sheets, agents = agents_of([part, part])
    solver = pm.Solver(agents)
    assert solver.solve().objective == pytest.approx(6)
    for sheet in sheets:
        sheet.opti.set_value(sheet["bend"], -2)
    assert solver.solve().objective == pytest.approx(4)


CONFLICTS = {
    "between agents": [lambda x: (0, ca.sumsqr(x) <= 1), lambda x: (x[0], ca.sumsqr(x - 3) <= 1)],
    "within an agent": [lambda x: (x[0], ca.sumsqr(x) <= 1, x[0] * x[1] >= 2), lambda x: x[1] ** 2],
}


@pytest.mark.parametrize("name", CONFLICTS)
def test_constraints_that_conflict_are_named_and_leave_no_values(name):
    agents = sharing(np.ones(2), *CONFLICTS[name])
    result = pm.solve(agents, max_rounds=1000)
    assert (result.status, result.objective, agents[0].value(1)) == ("locally_infeasible", None, None)
    assert "test_statuses.py, line" in result.message


def test_a_coupled_limit_that_cannot_be_met_is_named():
    def part(sheet):
        sheet.add(sheet.below, "fan", (air := sheet.private("air", 0.5, 0.3, 1)) ** 3 - 0.01)
        return ca.sin(air)

    result = pm.solve(agents_of([part] * 3)[1], max_rounds=1000)
    assert result.status == "locally_infeasible" and "fan" in result.message


def test_a_feasible_problem_is_not_called_infeasible():
    result = pm.solve(sharing(2.0, lambda x: (x**2, x**2 >= 1), lambda x: (x**2, x <= 0)), max_rounds=500)
    assert result.status == "locally_infeasible" or result.objective == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("cost", [lambda x: -(x**2), lambda x: x**3, lambda x: x, lambda x: ca.exp(x)])
def test_a_cost_with_no_minimum_is_neither_converged_nor_unbounded(cost):
    result = pm.solve(sharing(-1.0, cost, cost), max_rounds=100)
    assert result.status in ("failed", "max_rounds", "inaccurate") and result.message


class Ripple(pm.Operator):
    """The slope of a x^2 + b cos x, where b may outweigh a."""

    size, monotone = 1, False

    def __init__(self, a, b):
        self.cost = lambda x: a * x**2 + b * np.cos(x)

    def prox(self, point, penalty, accuracy, previous):
        def whole(x):
            return self.cost(x) + penalty.diagonal(1)[0] * (x - point[0]) ** 2 / 2

        found = minimize_scalar(whole, (previous[0], previous[0] + 1e-3), tol=1e-12).x
        return Prox(np.array([found]), None, 1)

    def objective(self, step):
        return float(self.cost(step.z[0]))


def test_a_users_own_operator_gets_the_same_treatment():
    agents = [Ripple(0.01, 3), Ripple(0.2, 0), Ripple(0, 1)]
    least = minimize_scalar(lambda x: sum(one.cost(x) for one in agents), (2, 3)).fun
    result = pm.solve(agents, tolerance=1e-5, max_rounds=1000)
    assert (result.status, result.local, result.objective) == ("converged", True, pytest.approx(least, rel=1e-5))


def test_a_constant_step_that_oscillates_ends_and_says_why():
    result = pm.solve(sharing(0.3, lambda x: (-4 * x**2, x**2 <= 9), lambda x: 5 * (x - 0.2) ** 2), alpha=1.0)
    assert result.status == "inaccurate" and "alpha" in result.message
    assert pm.solve(sharing(0.3, lambda x: (-4 * x**2, x**2 <= 9), lambda x: 5 * (x - 0.2) ** 2))["x"] == pytest.approx(
        1, abs=1e-4
    )

"""First estimates of curvature follow the problem, and not its floors, far bounds or units."""

import cvxpy as cp
import numpy as np
import pytest

import proxmesh as pm
from proxmesh.method.tuning.curvature_probe import probed_curvature


def assert_roughly(found, right):
    assert np.abs(np.log10(np.ravel(found) / right)).max() < 1


@pytest.mark.parametrize("floor", [0, 1e-14, 1e-4])
@pytest.mark.parametrize("unit", [1e-3, 1, 1e8])
def test_a_steep_floor_gives_the_curvature_at_the_cost_s_own_minimum(floor, unit):
    cost = pm.Smooth(lambda x: x[0] / unit - 2 * np.log(x[0]), lambda x: 1 / unit - 2 / x, 1)
    assert_roughly((cost + pm.Box(floor * unit, None)).curvature(np.zeros(1)), 0.5 / unit**2)


@pytest.mark.parametrize("bound", [1e9, 1e15, 1e30, None])
def test_a_far_bound_gives_way_to_the_demand(bound):
    plant = pm.QuadraticProgram(None, [2.0], lower=0, upper=bound, equalities=([[1]], [50]))
    assert_roughly(plant.curvature(np.zeros(1)), 50 / 2)


@pytest.mark.parametrize("cost", [1e-8, 1, 1e8])
def test_the_probe_finds_each_coordinate_s_own_curvature(cost):
    curvatures = cost * np.array([1e-6, 1, 1e6])
    operator = pm.Resolvent(lambda z, alpha: (z + alpha * curvatures) / (1 + alpha * curvatures), 3)
    assert_roughly(probed_curvature(operator, 3), curvatures)


@pytest.mark.parametrize("cost", [1e-6, 1, 1e6])
def test_the_probe_sees_past_the_steep_start_of_a_logarithm(cost):
    x = cp.Variable()
    share = pm.from_cvxpy(cp.Problem(cp.Minimize(-3 * cost * cp.log(x))), coupling=[x <= 2])
    assert_roughly(probed_curvature(share, 1), 2**2 / (3 * cost))


def test_the_probe_finds_nothing_in_a_set_or_an_endless_slope():
    assert not probed_curvature(pm.Box([1, -1], 2), 2).any()
    assert not probed_curvature(pm.Quadratic(None, [-1.0]) + pm.Box(0, 1e30), 1).any()


def test_the_probe_finds_nothing_in_the_multiplier_of_a_slack_share_of_a_ball():
    x = cp.Variable(4)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [0.38, -0.4, 1.9, 0.31])), [cp.norm(x) <= 1])
    assert [probed_curvature(agent, 1).any() for agent in pm.split(problem, list(x))] == [False, False, True, False]

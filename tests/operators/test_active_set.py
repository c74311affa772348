"""Steps of quadratic programs against exact arithmetic: in any units, with far limits, and as their vectors change."""

from contextlib import suppress

import cvxpy as cp
import numpy as np
import pytest

import proxmesh as pm
from proxmesh.errors import LocallyInfeasibleError, ProxError
from proxmesh.operators.penalty import EXACT, Penalty
from proxmesh.operators.solvers import inverse, program, saddle
from proxmesh.operators.solvers.constraints import Constraints
from proxmesh.operators.solvers.local import LocalProblem
from proxmesh.operators.solvers.qp import backends
from tests.operators.programs import RandomProgram, random_program


@pytest.fixture(params=["dense", "sparse", "daqp", "piqp", "clarabel"])
def either_solver(request, monkeypatch):
    """The factors of a large program, or one library for every step that leaves its active set."""
    if request.param == "sparse":
        monkeypatch.setattr(saddle, "LEAST_SPARSE", 0)
        monkeypatch.setattr(saddle, "MOST_FILLED", 1)
        monkeypatch.setattr(inverse, "MOST_INVERTED", 0)
    elif request.param != "dense":
        monkeypatch.setattr(program, "PATIENCE", 1)
        for name in {"daqp": (), "piqp": ("daqp",), "clarabel": ("daqp", "piqp")}[request.param]:
            monkeypatch.setattr(backends, name, getattr(backends, request.param))


@pytest.mark.parametrize("seed", range(6))
def test_steps_in_any_units_with_far_limits(seed, either_solver):
    random = np.random.default_rng(seed)
    given = random_program(random, far=[1e9, 1e15, 1e18, 1e30][seed % 4])
    cost = 10.0 ** random.integers(-8, 9)
    scaled, units = given.in_units(np.full(len(given.q), 10.0 ** random.integers(-8, 9)), cost)
    operator, center = scaled.operator(), 2 * random.normal(size=len(units))
    for weight, distance in ((1, 1), (1e-6, 1), (1, 1e8), (1e9, 1), (10 ** random.uniform(-4, 4, len(units)), 1)):
        weight = weight * np.ones(len(units))
        penalty = Penalty(1.0, weight * cost / units**2)
        for point in distance * center + 0.1 * random.normal(size=(2, len(units))):
            found = operator.prox(point * units, penalty, EXACT, point * units).z / units
            expected, _ = given.step(point, weight)
            np.testing.assert_allclose(found, expected, atol=1e-7 * np.abs([point, expected]).max())


@pytest.mark.parametrize("ball", [0, pm.Ball(0, 2.0)])
def test_new_vectors_give_the_step_of_a_new_problem(ball, either_solver):
    random = np.random.default_rng(0)
    rows, point, penalty = random.normal(size=(4, 5)), random.normal(size=4), Penalty(0.7)

    def build(q, upper, offsets):
        cost = pm.Quadratic([1, 0, 2, 0, 1], q)
        local = cost + pm.Box(-1, upper) + pm.Polyhedron(rows[:2], offsets[:2], rows[2], offsets[2]) + ball
        return cost, LocalProblem(local.parts(5), Constraints([], [(rows[3:], offsets[3:])], q), np.arange(3))

    cost, kept = build(np.ones(5), np.ones(5), np.ones(4))
    kept.prox(point, penalty, EXACT, point)
    for attempt in range(6):
        q, upper, offsets = 3 * random.normal(size=5), random.uniform(0.2, 1, 5), random.uniform(0, 0.3, 4)
        if attempt == 2:
            kept.update(upper=upper - 9)
            with pytest.raises(LocallyInfeasibleError):
                kept.prox(point, penalty, EXACT, point)
        cost.set_linear(q, 0.0)
        kept.update(upper=upper, offsets=[offsets[:2], offsets[2:3]], coupling_offset=offsets[3:])
        found, expected = (one.prox(point, penalty, EXACT, point) for one in (kept, build(q, upper, offsets)[1]))
        np.testing.assert_allclose(found.private, expected.private, atol=1e-9)
        np.testing.assert_allclose(found.z, expected.z, atol=1e-9)


@pytest.mark.parametrize("far", [1e9, 1e15, 1e30])
@pytest.mark.parametrize("stated", ["bound", "row"])
def test_a_far_limit_holds_once_it_is_reached(stated, far, either_solver):
    limit = (
        {"upper": [np.inf, far, 2]} if stated == "bound" else {"upper": [np.inf, np.inf, 2], "A": [0, 1, 1], "b": far}
    )
    operator = pm.QuadraticProgram(None, [0, -1, -3], lower=0, A_eq=[1, 0, -1], b_eq=0, shared=[0], **limit)
    step = operator.prox(np.array([-2.0]), Penalty(1.0), EXACT, np.zeros(1))
    gain = 1 if stated == "bound" else 0
    np.testing.assert_allclose(step.private, [gain, far, gain], rtol=1e-12, atol=1e-9)


def test_a_cost_beside_far_larger_forces_is_met_or_the_step_fails(either_solver):
    """Under this short step a private variable runs to 5e8 for a gain of 0.5, beside multipliers of 1e9."""
    rows = [[2, -1, 1, 1, 0, 1], [-1, 0, 1, 0, 1, -2], [1, 0, -2, 0, 1, -2], [0, 1, -1, 1, 0, -2]]
    lower, upper = [-1, 2, -1, -1e15, 1, -1], [1, 1e15, 0, -1, 3, 2]
    data = [2, 0, 0, 0, 0, 0], [1, 3, 0, -2, -3, 1], lower, upper, rows, [-3, 1, 3, 2], [2, 1, 0, 1]
    given, point = RandomProgram(*map(np.array, data), shared=1), np.array([-2.2, -3.5])
    with suppress(ProxError):
        found = given.operator().prox(point, Penalty(1e-9), EXACT, point).z
        np.testing.assert_allclose(found, given.step(point, np.full(2, 1e9))[0], rtol=1e-6)


CONIC = {
    "norm": lambda x, errors: (cp.norm(errors) + cp.norm1(x), []),
    "huber": lambda x, errors: (cp.sum(x), [cp.sum(cp.huber(errors)) <= 12]),
}


@pytest.mark.parametrize("name", CONIC)
def test_cones_in_any_units_with_far_limits(name):
    random = np.random.default_rng(0)
    A, b, points = random.normal(size=(8, 4)), random.normal(size=8), 1 + 0.2 * random.normal(size=(3, 4))

    def steps(unit, factor, far=None):
        shared = cp.Variable(4)
        x = shared / unit
        cost, rules = CONIC[name](x, A @ x - b)
        rules += [] if far is None else [x <= far, cp.norm(x) <= far]
        operator = pm.from_cvxpy(cp.Problem(cp.Minimize(factor * cost), rules), shared)
        return [operator.prox(point, Penalty(unit**2 / factor), EXACT, point).z / unit for point in unit * points]

    found = steps(1e-8, 1e8, 1e15), steps(1e8, 1e-8, 1e30)
    np.testing.assert_allclose(found, [steps(1, 1)] * 2, atol=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_the_least_curvature_holds_between_any_two_steps(seed):
    chance = np.random.default_rng(seed)
    x, private = cp.Variable(4), cp.Variable()
    cost = 3 * x[0] ** 2 + 50 * (x[1] - x[2]) ** 2 + 50 * (x[3] - private) ** 2
    problem = cp.Problem(cp.Minimize(cost), [chance.normal(size=4) @ x + private <= 1, cp.abs(private) <= 9])
    operator = pm.from_cvxpy(problem, shared=x, coupling=[cp.sum(x) <= 1])
    least, points = operator.least_curvature(), chance.normal(size=(20, 5))
    assert least.tolist() == [6, 0, 0, 0, 0]
    z = np.array([operator.prox(point, Penalty(0.3), EXACT, point).z for point in points])
    moves, changes = np.diff(z, axis=0), np.diff((points - z) / 0.3, axis=0)
    assert ((moves * changes).sum(axis=1) >= moves**2 @ least - 1e-12).all()

"""The way from one solver to the next: inexact steps, cones, the conic solver at the end, and life without it."""

import copy
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

import proxmesh as pm
from benchmarks import sized_models
from proxmesh.errors import LocallyInfeasibleError, LocallyUnboundedError, ProxError
from proxmesh.operators.penalty import EXACT, Accuracy, Penalty
from proxmesh.operators.solvers import newton, program
from proxmesh.operators.solvers.cones import DualCones
from proxmesh.operators.solvers.parts import Cone
from tests.operators.test_lowering import ATOMS, term_for

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DUAL_CONES = {
    Cone("second-order", 4): lambda y: [cp.SOC(y[0], y[1:])],
    Cone("exponential", 3): lambda y: [cp.ExpCone(-y[1], -y[0], np.e * y[2])],
    Cone("power", 3, 0.3): lambda y: [cp.PowCone3D(y[0] / 0.3, y[1] / 0.7, y[2], 0.3)],
    Cone("semidefinite", 3): lambda y: [cp.bmat([[y[0], y[1] / 2**0.5], [y[1] / 2**0.5, y[2]]]) >> 0],
}


@pytest.mark.parametrize("cone", DUAL_CONES, ids=lambda cone: cone.kind)
def test_projections_and_their_derivatives(cone):
    random, ((kind, places),) = np.random.default_rng(0), DualCones([cone] * 200, 200 * cone.rows).batches
    v, nudge = random.normal(size=places.shape), 1e-7 * random.normal(size=places.shape)
    near, y = kind.project(v), cp.Variable((12, cone.rows))
    rules = [rule for row in y for rule in DUAL_CONES[cone](row)]
    cp.Problem(cp.Minimize(cp.sum_squares(y - v[:12])), rules).solve(cp.CLARABEL)
    np.testing.assert_allclose(near[:12], y.value, atol=1e-3)
    np.testing.assert_allclose((near * (v - near)).sum(axis=1), 0, atol=1e-13)
    rest, vectors, values = kind.derivative(v, near)
    along = np.einsum("ckr,cr->ck", vectors, nudge) * (values - rest[:, None])
    change = rest[:, None] * nudge + np.einsum("ckr,ck->cr", vectors, along)
    np.testing.assert_allclose(change, (kind.project(v + nudge) - kind.project(v - nudge)) / 2, atol=1e-11)


def plan(cost):
    x, pushes = cp.Variable(41), cp.Variable(40)
    rules = [x[0] == 3, x[1:] == 0.95 * x[:-1] + pushes, cp.abs(pushes) <= 0.4]
    return pm.from_cvxpy(cp.Problem(cp.Minimize(cost(x, pushes)), rules), coupling=[pushes <= 0.1])


@pytest.mark.parametrize(
    "cost", [lambda x, u: cp.sum_squares(x), lambda x, u: cp.norm(x) + cp.norm(u), lambda x, u: cp.sum(cp.exp(x))]
)
def test_criterion_b2_holds_with_private_variables(cost):
    rough, exact, random, penalty = plan(cost), plan(cost), np.random.default_rng(0), Penalty(0.5)
    point, previous, spent = random.normal(size=40), np.zeros(40), np.zeros(2)
    for move in 0.5 ** np.arange(20):
        point = point + move * random.normal(size=40)
        steps = rough.prox(point, penalty, Accuracy(relative=1e-4), previous), exact.prox(point, penalty, EXACT, point)
        assert np.linalg.norm(steps[0].z - steps[1].z) <= 1e-4 * np.linalg.norm(steps[0].z - previous)
        previous, spent = steps[0].z, spent + [step.iterations for step in steps]
    assert spent[0] <= spent[1]


@pytest.mark.parametrize("name", [*list(ATOMS)[3:], "built-in logistic"])
def test_a_step_that_newton_s_method_cannot_finish_goes_to_the_conic_solver(name, monkeypatch):
    def step():
        term = term_for(name, np.eye(3), np.zeros(3))[0] if name in ATOMS else pm.Logistic(np.tri(3), [1, -1, 1])
        operator = pm.Private(term + pm.Polyhedron(A_eq=[1, 1, 1], b_eq=2), inequalities=(np.eye(3), 0.5))
        return operator.prox(np.array([1.0, -1, 0.3]), Penalty(1.0), EXACT, np.zeros(3))

    def fail(*arguments, **named):
        raise ProxError("no solution")

    expected = step()
    monkeypatch.setattr(newton.Newton, "solve", fail)
    monkeypatch.setattr(program, "PATIENCE", 0)
    np.testing.assert_allclose(step().z, expected.z, atol=1e-4)


@pytest.mark.parametrize("watts", [1e-4, 1.0, 1e5])
def test_a_limit_on_squares_in_any_unit_with_its_multiplier(watts):
    x, point = cp.Variable(2), np.array([6.0, 8.0]) * watts
    rule = cp.sum_squares(x) <= 25 * watts**2
    operator = pm.from_cvxpy(cp.Problem(cp.Minimize(0), [rule]), shared=x)
    operator.final_report(step := operator.prox(point, Penalty(1.0), EXACT, point), {})
    np.testing.assert_allclose(step.z, point / 2, rtol=1e-7)
    assert rule.dual_value == pytest.approx(0.5, rel=1e-5)


def test_a_small_conflict_is_infeasible_even_after_a_rough_step_has_passed_over_it():
    rows = np.kron(np.eye(30), [[1, 1], [-1, -1]])
    operator = pm.QuadraticProgram(np.ones(60), 0, A=rows, b=np.tile([1, -1 - 1e-7], 30), shared=range(60))
    with pytest.raises(LocallyInfeasibleError):
        for accuracy in (Accuracy(relative=1e-4), EXACT):
            operator.prox(np.full(60, 100.0), Penalty(1.0), accuracy, np.full(60, 1e3))


@pytest.mark.parametrize("slope", [0.9, 1.1])
def test_a_kink_bounds_a_cost_only_if_it_is_steep_enough(slope):
    x, y = cp.Variable(), cp.Variable(2)
    operator = pm.from_cvxpy(cp.Problem(cp.Minimize(cp.abs(y[0]) + cp.pos(y[1] - x) - slope * cp.sum(y)), [y >= -1]), x)
    if slope > 1:
        with pytest.raises(LocallyUnboundedError):
            operator.prox(np.zeros(1), Penalty(1.0), EXACT, np.zeros(1))
    else:
        assert operator.prox(np.zeros(1), Penalty(1.0), EXACT, np.zeros(1)).z == pytest.approx([0.9])


@pytest.mark.parametrize("name", ["free_hours", "backbone", "worst_scenario", "trips", "depot"])
def test_degenerate_and_conic_models_reach_the_optimum(name):
    problem, owners = getattr(sized_models, name)(np.random.default_rng(1))
    best = problem.solve(cp.CLARABEL)
    assert pm.solve(pm.split(problem, owners)).status == "converged"
    assert problem.objective.value == pytest.approx(best, rel=1e-4)


def test_a_square_that_only_breaks_ties_leaves_the_curvature_to_the_slope():
    slopes, z = np.array([0.3, 2.0]), np.zeros(2)
    linear, tied, curved = (pm.Quadratic(np.full(2, square), slopes) + pm.Box(0, 10) for square in (0, 1e-12, 1e-3))
    assert tied.curvature(z) == pytest.approx(slopes / 10)
    assert linear.curvature(z) == pytest.approx(slopes / 10)
    assert curved.curvature(z) == pytest.approx(1e-3)


def test_an_operator_can_be_copied_after_its_steps():
    operator, point = plan(lambda x, u: cp.sum_squares(x)).operator, np.ones(40)
    expected = operator.prox(point, Penalty(1.0), EXACT, point).z
    np.testing.assert_allclose(copy.deepcopy(operator).prox(point, Penalty(1.0), EXACT, point).z, expected)


def test_boxes_norms_and_losses_need_no_library():
    code = """
import sys
sys.modules.update(daqp=None, clarabel=None, piqp=None, qdldl=None)
import numpy as np, proxmesh as pm
from proxmesh.operators.penalty import EXACT, Penalty
random = np.random.default_rng(0)
A, b = random.normal(size=(40, 90)), random.normal(size=40)
for loss in (pm.LeastSquares(A, b), pm.Logistic(A, np.sign(b)), pm.Huber(A, b)):
    for more in (pm.L1(0.5), pm.Box(0, 1), pm.Ball(0, 1), pm.L2(1)):
        for operator in (loss + more, pm.Private(loss + more + pm.SquaredL2(1), inequalities=(np.ones(90), 1))):
            for alpha in (1, 1e4):
                point = np.ones(operator.size)
                assert np.abs(operator.prox(point, Penalty(alpha), EXACT, point).residual).max() < 1e-9
"""
    subprocess.run([sys.executable, "-c", code], check=True)

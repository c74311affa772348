"""The terms that stand in for CVXPY's atoms, against the atoms themselves."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import proxmesh as pm
from proxmesh.errors import LocallyInfeasibleError
from proxmesh.operators.forms.explicit import explicit
from proxmesh.operators.forms.lowering import lowered
from proxmesh.operators.penalty import EXACT, Penalty
from proxmesh.operators.solvers import scalar

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")
ATOMS = {
    "abs": cp.abs,
    "pos": cp.pos,
    "minimum": lambda t: cp.minimum(0, t),
    "huber": lambda t: cp.huber(t, 0.4),
    "logistic": cp.logistic,
    "exp": cp.exp,
    "log": cp.log,
    "entr": cp.entr,
    "sqrt": cp.sqrt,
    "inv_pos": cp.inv_pos,
    "power 1.5": lambda t: t**1.5,
    "power 3": lambda t: t**3,
    "power 4": lambda t: t**4,
}


def term_for(name, A, b, weights=1.0):
    atom = ATOMS[name](cp.Variable(len(b)))
    weights = weights * np.full(len(b), 1.0 if atom.is_convex() else -1.0)
    function = pickle.loads(pickle.dumps(lowered(atom).function))
    return function.term(sparse.csr_array(A), np.asarray(b, dtype=float), weights), weights


@pytest.mark.parametrize("form", ["selected", "mixed", "private"])
@pytest.mark.parametrize("name", ATOMS)
def test_the_step_is_that_of_the_atom(name, form):
    random, x = np.random.default_rng(0), cp.Variable(4)
    selected = form == "selected" or name in ("entr", "power 1.5")
    A = np.eye(4) if selected else random.normal(size=(5, 4))
    b = np.zeros(4) if selected else A @ [0.2, 0.5, 0.1, 0.2] - random.uniform(0.1, 1, 5)
    operator, weights = term_for(name, A, b, random.uniform(0.5, 2, len(b)))
    cost, rules = weights @ ATOMS[name](A @ x - b), []
    if form != "selected":
        operator += pm.Box(-3, 3) + pm.Polyhedron(A_eq=np.ones(4), b_eq=1)
        rules = [cp.abs(x) <= 3, cp.sum(x) == 1]
    if form == "private":
        coupled = random.normal(size=(4, 4))
        operator = pm.Private(operator, equalities=(coupled, 0.1))
    point, penalty = 2 * random.normal(size=4), Penalty(0.7)
    for alpha, distance in ((1e-8, 1), (1e6, 1), (1e3, 1e6)):
        assert np.isfinite(operator.prox(distance * point, Penalty(alpha), EXACT, point).z).all()
    for move in (0.1, 0.01, 0):
        step = operator.prox(point + move, penalty, EXACT, point)
    z = point + 0.7 * (coupled @ x - 0.1) if form == "private" else x
    pull = cp.sum_squares(z if form == "private" else z - point) / 1.4
    with np.errstate(invalid="ignore"):  # Clarabel ends a little outside the domain
        cp.Problem(cp.Minimize(cost + pull), rules).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    x.value = np.where(np.abs(x.value) < 1e-8, 0, x.value)
    np.testing.assert_allclose(step.z, z.value, atol=1e-4)
    assert operator.objective(step) == pytest.approx(cost.value, abs=1e-3)
    assert step.residual is None or np.abs(step.residual).max() < 1e-10


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("name", list(ATOMS)[4:])
def test_one_variable_takes_the_general_solver_s_steps(name, shared, monkeypatch):
    def steps():
        local = pm.Quadratic(0.1, [0.3]) + pm.Box(-1, 2) + term_for(name, np.eye(1), [0])[0]
        form = pm.Coupled if shared else pm.Private
        operator = form(local, inequalities=([[1], [0], [-2]], [1, 1, 0]), equalities=([0.1], 0.1))
        points = 3 * np.random.default_rng(0).normal(size=(8, operator.size))
        alphas = 1, 1, 1e6, 1, 1e-6, 0.1, 10, 1
        found = [operator.prox(point, Penalty(a), EXACT, point) for point, a in zip(points, alphas, strict=True)]
        # An entropy's x may be too small for a float, and then looks held by its bound.
        return [np.append(step.z, step.duals().bounds * (name != "entr")) for step in found]

    quick = steps()
    monkeypatch.setattr(scalar, "MOST_COUPLINGS", 0)
    np.testing.assert_allclose(quick, steps(), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("edge", [0.0, 5.0])
@pytest.mark.parametrize("cost", [1e-8, 1, 1e8])
def test_a_logarithm_near_its_edge_and_far_out(cost, edge):
    operator, _ = term_for("log", np.eye(3), [edge] * 3, cost)
    for alpha, away in ((1, [1, -2, 0]), (1, [-1e9, 1e9, 1]), (1e12, [1, -1, 0]), (1e-12, [-1, 1, 0]), (1, [3, 2, 1])):
        away, root = np.array(away), np.sqrt(np.square(away, dtype=float) + 4 * alpha)
        expected = np.where(away > 0, (away + root) / 2, 2 * alpha / (root + np.abs(away)))
        found = operator.prox(edge + away, Penalty(alpha / cost), EXACT, np.zeros(3)).z
        assert (found > edge).all()
        np.testing.assert_allclose(found, edge + expected, rtol=1e-12)


@pytest.mark.parametrize("held", [pm.Box(None, [0, 0, 9]), pm.Polyhedron(A_eq=[1, 1, 0], b_eq=0)])
def test_arguments_that_the_constraints_hold_at_zero(held):
    def step(name):
        operator = pm.Private(held + term_for(name, np.eye(3), np.zeros(3))[0], equalities=(np.ones(3), 1))
        return operator.prox(np.array([0.5 if name == "sqrt" else -1.0]), Penalty(1.0), EXACT, np.zeros(1)).private

    np.testing.assert_allclose(step("sqrt"), [0, 0, 1], atol=1e-10)
    np.testing.assert_allclose(step("entr"), [0, 0, 1], atol=1e-10)
    with pytest.raises(LocallyInfeasibleError, match="logarithms"):
        step("log")


@pytest.mark.parametrize("by_cones", [False, True])
@pytest.mark.parametrize(("axis", "sharpness", "offset"), [(None, 1, 0), (0, 1, 900), (1, 40, -900)])
def test_the_step_of_a_log_sum_exp(axis, sharpness, offset, by_cones):
    random, x = np.random.default_rng(0), cp.Variable((2, 3))
    data, point = random.normal(size=(2, 3)), random.normal(size=6)
    cost = cp.sum(cp.log_sum_exp(sharpness * (x + data) + offset, axis=axis)) / sharpness
    operator = pm.from_cvxpy(cp.Problem(cp.Minimize(cost), [x >= -1]), shared=x)
    local = operator.operator.local_problem
    assert local.parts.cones is None
    step = (local._program.solve if by_cones else operator.prox)(point, Penalty(1.0), EXACT, point)
    cp.Problem(cp.Minimize(cost + cp.sum_squares(x.flatten("C") - point) / 2), [x >= -1]).solve(cp.CLARABEL)
    np.testing.assert_allclose(step[0][:6], x.value.ravel(), atol=1e-3)


def test_methods_with_gradient_steps_take_a_logarithm_by_its_proximal_step():
    form = explicit(term_for("log", np.eye(2), [0, 0])[0] + pm.SquaredL2(3), 2)
    np.testing.assert_allclose(form.gradient(-np.ones(2)), -3)
    np.testing.assert_allclose(form.prox(-np.ones(2), 2.0), 1)
    assert not form.smooth


def test_what_is_lowered():
    x, level = cp.Variable((2, 3)), cp.Parameter(nonneg=True, value=1)
    x.value = np.ones((2, 3))
    assert (lowered(cp.log1p(x)).argument.value == 2).all()
    assert lowered(cp.norm1(x)).function == lowered(cp.abs(x)).function
    left = [cp.norm1(x, axis=0), cp.maximum(x, 1), cp.huber(x, level), cp.exp(cp.abs(x)), x**2, cp.entr(1 - x), x]
    assert all(lowered(atom) is None for atom in [*left, cp.maximum(x[0, 0], np.zeros(2)), cp.maximum(x, -x)])

"""The inner solvers: inexact steps, warm starts, large problems, and what happens when a local problem is bad."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import expit

import proxmesh as pm
from proxmesh.errors import LocallyInfeasibleError, LocallyUnboundedError, ProxError
from proxmesh.operators.callbacks import differences
from proxmesh.operators.forms.explicit import explicit
from proxmesh.operators.penalty import EXACT, Accuracy, Penalty
from proxmesh.operators.solvers import program
from proxmesh.operators.solvers.qp import backends


def step(operator, point, alpha=1.0, accuracy=EXACT, previous=None):
    point = np.asarray(point, dtype=float)
    return operator.prox(point, Penalty(alpha), accuracy, np.zeros(len(point)) if previous is None else previous)


def logistic(size):
    """Newton's method serves a small one, and FISTA a large one."""
    random = np.random.default_rng(0)
    A = sparse.random(3 * size, size, min(1, 10 / size), "csr", random_state=0, data_rvs=random.standard_normal)
    return A, random.choice([-1.0, 1.0], 3 * size), 3 * random.normal(size=size)


@pytest.mark.parametrize("size", [8, 500])
@pytest.mark.parametrize("kind", ["absolute", "relative"])
def test_criteria_are_met_by_the_true_residual(size, kind):
    A, labels, point = logistic(size)
    exact, spent = step(pm.Logistic(A, labels), point, 2.0), []
    for bound in (1e-1, 1e-4, 1e-8):
        found = step(pm.Logistic(A, labels), point, 2.0, Accuracy(**{kind: bound}))
        residual = -(labels * expit(-labels * (A @ found.z))) @ A + (found.z - point) / 2
        np.testing.assert_allclose(found.residual, residual, atol=1e-12)
        allowed = bound * (np.linalg.norm(found.z) if kind == "relative" else 1)
        assert np.linalg.norm(found.z - exact.z) <= 2 * np.linalg.norm(residual) + 1e-12 <= allowed + 1e-12
        spent.append(found.iterations)
    assert spent == sorted(spent) and spent[0] < exact.iterations


@pytest.mark.parametrize("size", [8, 500])
def test_warm_start_saves_iterations_and_a_zero_step_ends(size):
    A, labels, point = logistic(size)
    operator = pm.Logistic(A, labels) + pm.L1(0.3)
    cold = step(operator, point, accuracy=Accuracy(1e-9))
    assert step(operator, point + 1e-7, accuracy=Accuracy(1e-9), previous=cold.z).iterations < cold.iterations / 2
    settled = step(operator, point, accuracy=Accuracy(relative=1e-9), previous=step(operator, point).z)
    assert settled.iterations < 100 and np.abs(settled.residual).max() < 1e-11


def test_separable_terms_with_100000_unknowns_are_a_formula():
    size, random = 100_000, np.random.default_rng(0)
    P, q, point = random.uniform(0, 2, size), random.normal(size=size), random.normal(size=size)
    tracemalloc.start()
    for given in (P, sparse.diags(P)):
        operator = pm.Quadratic(given, q) + pm.L1(0.5) + pm.Box(-1, 0.5)
        found, force = step(operator, point), point - q
        np.testing.assert_allclose(found.z, np.clip((force - np.clip(force, -0.5, 0.5)) / (P + 1), -1, 0.5))
        assert found.residual is None and operator.curvature(found.z).shape == (size,)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60 * 8 * size


@pytest.mark.parametrize("alpha", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("shape", [(20, 3000), (600, 410), "sparse"])
def test_large_least_squares(shape, alpha):
    random = np.random.default_rng(0)
    A = logistic(600)[0] if shape == "sparse" else random.normal(size=shape)
    b, point = random.normal(size=A.shape[0]), random.normal(size=A.shape[1])
    z = step(pm.LeastSquares(A, b), point, alpha).z
    assert np.abs((A @ z - b) @ A + (z - point) / alpha).max() < 1e-10 * (np.abs(b @ A).max() + 1 / alpha)


def test_large_map_with_a_box_and_large_coupled_problem():
    size, random = 600, np.random.default_rng(0)
    M, q, point = sparse.diags([1.0, -1.0], [1, -1], (size, size)), random.normal(size=size), random.normal(size=size)
    z = step(pm.Affine(M, q) + pm.Box(0, 1), point).z
    np.testing.assert_allclose(z, np.clip(point - M @ z - q, 0, 1), atol=1e-11)
    for local, cost in (
        (pm.Quadratic(1.0, q), lambda x: x + q),
        (pm.Huber(sparse.eye(size), -q), lambda x: np.clip(x + q, -1, 1)),
    ):
        z = step(pm.Coupled(local + pm.Box(0, 1), equalities=(np.ones(size), 9)), [*point, 0.0]).z
        np.testing.assert_allclose(z[:-1], np.clip(point - cost(z[:-1]) - z[-1], 0, 1), atol=1e-8)
        assert z[-1] == pytest.approx(z[:-1].sum() - 9)


def test_wide_lasso_under_a_long_step_takes_few_pivots():
    random = np.random.default_rng(0)
    A, b = random.normal(size=(30, 90)), random.normal(size=30)
    found = step(pm.LeastSquares(A, b) + pm.L1(0.5), np.zeros(90), 1e6)
    pull = (b - A @ found.z) @ A - found.z / 1e6
    np.testing.assert_allclose(pull, np.where(found.z, 0.5 * np.sign(found.z), np.clip(pull, -0.5, 0.5)), atol=1e-11)
    assert found.iterations < 90


def test_a_term_alone_takes_its_own_step_if_it_has_a_short_cut():
    random = np.random.default_rng(0)
    fit, points = pm.LeastSquares(random.normal(size=(8, 3)), random.normal(size=8)), random.normal(size=(1, 3))
    stack = fit.stack_alone()
    for penalty in (Penalty(0.1), Penalty(2.0, np.array([1.0, 2, 3])), Penalty(1.0, np.eye(3) + 0.2)):
        z = stack.prox(points, penalty)[0]
        np.testing.assert_allclose(fit.gradient(z), penalty.force(points[0] - z), atol=1e-12)
    assert all((fit + term).stack_alone() is None for term in (pm.L1(1), pm.Box(0, 1), pm.Huber(np.eye(3), [1, 2, 3])))


def test_stack_equals_the_single_steps():
    random = np.random.default_rng(0)
    operators = [pm.LeastSquares(random.normal(size=(rows, 4)), np.ones(rows)) + pm.SquaredL2(0.1) for rows in (2, 9)]
    points, root = random.normal(size=(2, 4)), random.normal(size=(4, 4))
    stack = type(operators[0]).stack(operators)
    for penalty in (Penalty(0.5), Penalty(2.0, np.arange(1.0, 5)), Penalty(1.0, root @ root.T)):
        single = [one.prox(point, penalty, EXACT, point).z for one, point in zip(operators, points, strict=True)]
        np.testing.assert_allclose(stack.prox(points, penalty), single, atol=1e-12)
    assert type(operators[0]).stack([one + pm.L2(1) for one in operators]) is None


@pytest.mark.parametrize("seed", range(6))
def test_a_stack_with_kinks_and_bounds_meets_the_optimality_conditions(seed):
    random = np.random.default_rng(seed)
    data = [(random.normal(size=(rows, 5)), random.normal(size=rows)) for rows in (1, 3, 9, 9)]
    weights, bounds = [0.8, 0.0, 2.0, 0.0], [np.inf, 0.3, 0.5, np.inf]
    operators = [
        pm.LeastSquares(*rows) + pm.L1(weight) + pm.Box(-bound, bound)
        for rows, weight, bound in zip(data, weights, bounds, strict=True)
    ]
    stack, root = type(operators[0]).stack(operators), random.normal(size=(5, 5))
    penalties = Penalty(0.5), Penalty(1e9), Penalty(1e-6), Penalty(2.0, np.arange(1.0, 6)), Penalty(1.0, root @ root.T)
    for penalty in penalties:
        points = random.normal(size=(4, 5))
        for move in (0, 1e-3, 1e-3, 1, 0):  # Small moves keep the active sets, and a large one changes them.
            points = points + move * random.normal(size=(4, 5))
            steps = stack.prox(points, penalty)
            for (A, b), weight, bound, point, z in zip(data, weights, bounds, points, steps, strict=True):
                moved = z + penalty.force(point - z) - A.T @ (A @ z - b)
                kept = np.clip(np.sign(moved) * np.maximum(np.abs(moved) - weight, 0), -bound, bound)
                np.testing.assert_allclose(z, kept, atol=1e-7)


def test_a_lasso_loads_neither_scipy_nor_a_solver():
    code = """
import sys, numpy as np, proxmesh as pm
from proxmesh.operators.penalty import EXACT, Penalty
for extra in (0, pm.L1(1), pm.L1(1) + pm.SquaredL2(1)):
    operator = pm.LeastSquares(np.vander([1, 2, 3, 4], 3), np.ones(4)) + extra
    operator.prox(np.ones(3), Penalty(1.0, operator.curvature(np.ones(3))), EXACT, np.ones(3))
print(*{"scipy", "daqp", "clarabel", "cvxpy"} & set(sys.modules), end="")
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == ""


def transport(nodes, seed=0):
    """A degenerate LP: equal costs, a redundant balance row, and arcs that are forced to a bound."""
    random = np.random.default_rng(seed)
    tails = np.tile(np.arange(nodes), 3)
    heads, arcs = (tails + np.repeat([1, 2, nodes - 3], nodes)) % nodes, np.arange(3 * nodes)
    balance = sparse.csr_array((np.repeat([1.0, -1.0], len(arcs)), (np.append(tails, heads), np.tile(arcs, 2))))
    demand = balance @ random.integers(0, 3, len(arcs))
    return {"q": random.integers(0, 3, len(arcs)), "lower": 0, "upper": 2, "A_eq": balance, "b_eq": demand}


def assert_solves_transport(given, operator, point, alpha):
    found = step(operator, point, alpha)
    prices = given["q"] + np.pad((found.z - point) / alpha, (0, len(given["q"]) - len(point)))
    size = np.abs(prices).max()
    least = linprog(prices / size, A_eq=given["A_eq"], b_eq=given["b_eq"], bounds=(0, 2)).fun
    assert prices @ found.private / size == pytest.approx(least, abs=1e-6)
    np.testing.assert_allclose(given["A_eq"] @ found.private, given["b_eq"], atol=1e-10)
    assert np.abs(found.residual).max() < 1e-10 * (size + np.abs(point).max() / alpha)


@pytest.mark.parametrize("nodes", [10, 110])
def test_degenerate_programs_near_and_far(nodes):
    given, random = transport(nodes), np.random.default_rng(1)
    operator = pm.QuadraticProgram(None, **given, shared=range(6))
    for distance, alpha in ((1, 1), (1, 1), (1e12, 1e6), (1, 1e9), (1e6, 1e-6), (1, 1e-6), (1, 1)):
        assert_solves_transport(given, operator, distance * random.normal(size=6), alpha)


@pytest.mark.parametrize("status", ["infeasible", "unbounded", "stopped", "solved"])
@pytest.mark.parametrize("erring", [("daqp",), ("daqp", "piqp")])
def test_a_solver_that_errs_is_overruled(monkeypatch, erring, status):
    def wrong(form):
        asked.append(form)
        return backends.Answer(status, np.full(len(form.linear), 7.0), np.ones(len(form.offset)), 1)

    for name in erring:
        monkeypatch.setattr(backends, name, wrong)
    given, asked = transport(30), []
    assert_solves_transport(given, pm.QuadraticProgram(None, **given, shared=range(6)), np.ones(6), 1.0)
    assert asked or erring == ("daqp",)


def test_a_fitting_active_set_needs_no_solver(monkeypatch):
    given, point = transport(10), np.random.default_rng(1).normal(size=6)
    operator = pm.QuadraticProgram(None, **given, shared=range(6))
    step(operator, point)
    monkeypatch.setattr(program, "Correction", None)
    assert_solves_transport(given, operator, point + 1e-3, 1.0)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    ("build", "error"),
    [
        (lambda s: pm.Polyhedron([[1, 1], [-1, -1]], [s, -2 * s]), LocallyInfeasibleError),
        (lambda s: pm.Box(s, 2 * s) + pm.Ball([0, 0], s), LocallyInfeasibleError),
        (lambda s: pm.Box(0, [s, s]) + pm.Simplex(3 * s), LocallyInfeasibleError),
        (lambda s: pm.Ball(0, s) + pm.Polyhedron([1, 1], -2 * s), LocallyInfeasibleError),
        (
            lambda s: pm.QuadraticProgram(None, [1, 1], 0, 0, s, A_eq=[1, 1], b_eq=3 * s, shared=[0]),
            LocallyInfeasibleError,
        ),
        (lambda s: pm.QuadraticProgram(None, [1, -s], lower=0, A=[1, -1], b=1, shared=[0]), LocallyUnboundedError),
        (lambda s: pm.Private(pm.Quadratic([1, 0], [0, s]), inequalities=([1, 1], 0)), LocallyUnboundedError),
    ],
)
def test_local_problems_without_a_solution(build, error, scale):
    operator = build(scale)
    with pytest.raises(error):
        step(operator, np.ones(operator.size))


def test_a_gradient_that_is_not_finite_fails_loudly():
    with pytest.raises(ProxError, match="not finite"):
        step(pm.Smooth(np.sum, lambda x: x * np.nan, 2), [1, 1])


def test_a_function_is_evaluated_only_inside_its_box():
    def gradient(x):
        assert (x >= 0.01).all() and (x <= 3).all()
        return -1 / x

    found = step(pm.Smooth(lambda x: -np.log(x).sum(), gradient, 3) + pm.Box(0.01, 3), [-500, 0, 9])
    np.testing.assert_allclose(found.z, [0.01, 1, 3])


@pytest.mark.parametrize("size", [3, 450])
def test_a_function_that_is_infinite_on_the_edge_of_its_set(size):
    point = np.linspace(-2, 2, size)
    barrier = pm.Smooth(lambda x: -np.log(x).sum(), lambda x: np.where(x > 0, -1 / x, np.nan), size)
    np.testing.assert_allclose(step(barrier + pm.Box(0, None), point).z, (point + np.sqrt(point**2 + 4)) / 2)


def test_differences_follow_a_coordinate_in_much_smaller_units():
    x = np.array([1e-9, 1e8, 1e-9])
    found = differences(lambda x: np.array([-1 / x[0], x[1], (x[2] + 1) - 1]), x, np.full(3, np.inf), symmetric=True)
    np.testing.assert_allclose(found.diagonal(), [1e18, 1, 1], rtol=1e-5)


def test_entropy_on_a_simplex():
    point = np.array([-6.0, 0, 2])
    z = step(pm.Smooth(lambda x: x @ np.log(x), lambda x: np.log(x) + 1, 3) + pm.Simplex(), point).z
    assert np.ptp(np.log(z) + z - point) < 1e-9 and z.sum() == pytest.approx(1)


def test_explicit_form_splits_off_the_smooth_part():
    A, x = np.array([[3.0, 0], [0, 1]]), np.array([2.0, -0.1])
    form = explicit(pm.Coupled(pm.LeastSquares(A, [1, 1]) + 2 * pm.L1(1), inequalities=([1, 1], 4)), 3)
    np.testing.assert_allclose(form.gradient(x), A @ (A @ x - 1))
    np.testing.assert_allclose(form.prox(x, 0.25), [1.5, 0])
    assert form.lipschitz == pytest.approx(9) and not form.smooth
    assert form.constraints.value(x) == pytest.approx([-2.1])
    assert explicit(pm.MonotoneMap(np.tanh, 2), 2).lipschitz is None
    assert explicit(pm.Resolvent(min, 2), 2) is None


def test_a_long_step_of_a_rank_deficient_lasso_is_exact_alone_and_in_a_stack():
    random = np.random.default_rng(3)
    data = [(1e3 * random.normal(size=(2, 6)), random.normal(size=2)) for _ in range(8)]
    operators = [pm.LeastSquares(*rows) + pm.Box(0, np.inf) for rows in data]
    points = random.uniform(1, 2, size=(8, 6))
    stacked = type(operators[0]).stack(operators).prox(points, Penalty(1e9))
    for (A, b), operator, point, z in zip(data, operators, points, stacked, strict=True):
        for found in (z, step(operator, point, 1e9).z):
            slope = A.T @ (A @ found - b) + (found - point) / 1e9
            unbalanced = np.where(found > 0, slope, np.minimum(slope, 0))
            assert np.abs(unbalanced).max() < 1e-12 * (np.abs(A.T @ A) @ found + np.abs(A.T @ b)).max()


@pytest.mark.parametrize("cost", [pm.L1(0.0), pm.Quadratic(1e-9 * np.array([[2.0, 1], [1, 2]]), [0, 0])])
@pytest.mark.parametrize("size", [1e-6, 1e-14, 1e-22])
def test_a_step_onto_a_sphere_through_the_origin_keeps_the_digits_of_a_small_point(cost, size):
    normal, along = np.array([0.6, 0.8]), np.array([0.8, -0.6])
    point = size * (along + 2 * normal)
    step = (cost + pm.Ball(-5 * normal, 5)).prox(point, Penalty(1.0), EXACT, np.zeros(2))
    assert step.z / size == pytest.approx(along, abs=1e-5)

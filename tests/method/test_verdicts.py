"""Problems on which a status is easily false, each with its answer in closed form."""

import cvxpy as cp
import numpy as np
import pytest

import proxmesh as pm
from proxmesh.method.termination import fading
from proxmesh.method.termination.probes import Probes
from proxmesh.operators.terms.term import Term
from proxmesh.topology.network import make_network
from tests.method import problems
from tests.method.blocks import Blocks
from tests.models import cases


def solved(agents, status="converged", **solver):
    result = pm.solve(agents, "path", max_rounds=1500, **solver)
    assert result.status == status, result.message
    assert status == "converged" or result.objective is None
    return result


def logarithm(weight):
    return pm.Smooth(lambda x: -weight * np.log(x[0]), lambda x: -weight / x, 1, lambda x: weight / x[None] ** 2)


@pytest.mark.parametrize("seed", range(8))
def test_an_offset_costs_the_objective_no_digits(seed):
    chance, offset = np.random.default_rng(seed), np.full(2, 5e6)
    A, noise = chance.normal(size=(2, 3, 5, 2)), chance.normal(size=(2, 3, 5))
    A[1] *= 10.0 ** (3 * seed - 10)  # The second fit starts warm, under penalties of another scale.
    noise[1] *= 10.0 ** (3 * seed - 10)
    fits = [
        [pm.LeastSquares(a, a @ offset + b) for a, b in zip(*fit, strict=True)] for fit in zip(A, noise, strict=True)
    ]
    solver = pm.Solver(fits[0], "path")
    for agents, rows, targets in zip(fits, A, noise, strict=True):
        best, (squares,), *_ = np.linalg.lstsq(rows.reshape(-1, 2), targets.ravel(), rcond=None)
        result = solver.solve(agents)
        assert (result.status, result.objective) == ("converged", pytest.approx(squares / 2, rel=1e-4, abs=0))
        assert result.solution - offset == pytest.approx(best, abs=1e-2)


@pytest.mark.parametrize("floor", [1e-14, 1e-5])
def test_a_logarithm_leaves_its_floor_for_another_agent_s_price(floor):
    result = solved([logarithm(3) + pm.Box(floor, None), pm.Quadratic(None, [0.5])])
    assert result.solution == pytest.approx([6], rel=1e-5)


@pytest.mark.parametrize("bound", [1e9, 1e18, 1e30])
def test_a_far_bound_changes_nothing(bound):
    halves = pm.SquaredL2(1) + pm.Box(0, bound) + pm.Polyhedron([[1, 0]], [bound], [[1, 1]], [1])
    assert solved([halves] * 2).solution == pytest.approx([0.5, 0.5], rel=1e-5)
    plants = [
        pm.QuadraticProgram(None, [price], lower=0, upper=bound, equalities=([[1]], [demand]))
        for price, demand in ((3, 0), (2, 0), (5, 7))
    ]
    assert solved(plants).objective == pytest.approx(14, rel=1e-5)


def buyer_and_seller(named):
    """Any amount up to a far bound is as good as any other. Beside it, x1 = 2 at a cost of -2."""
    agents = [pm.Quadratic([0, 0.5], [price, -1]) + pm.Box(0, [1e11, 9]) for price in (3e6, -3e6)]
    return [pm.Named(agents[0], ["x0", "x1"]), pm.Named(agents[1], ["x0", "x1"])] if named else agents


@pytest.mark.parametrize("named", [False, True])
def test_of_many_solutions_one_is_returned_at_which_the_objective_shows(named):
    whole = solved(buyer_and_seller(named))
    assert whole.objective == pytest.approx(-2, rel=1e-5)
    agents = buyer_and_seller(named)
    network = make_network("path", 2, declarations=[agent.declarations for agent in agents])
    for outcome in Blocks(network, agents, [1]).run():
        assert (outcome.status, outcome.objective) == ("converged", pytest.approx(-2, rel=1e-5))


def test_costs_that_cancel_at_the_only_solution_do_not_keep_it_from_being_certified():
    result = solved([pm.Quadratic([1], [-1], 4), pm.Quadratic([1], [-3])])
    assert result.solution == pytest.approx([2], rel=1e-5) and result.rounds < 150


def test_an_exact_fit_is_certified_again_after_a_slight_change():
    rows = np.random.default_rng(0).normal(size=(3, 6, 2))
    solver = pm.Solver([pm.LeastSquares(A, A @ [1, 2]) for A in rows], "path", max_rounds=200)
    for slope in (2, 2 + 1e-4, 2 + 1e-4 + 1e-9):
        result = solver.solve([pm.LeastSquares(A, A @ [1, slope]) for A in rows])
        assert result.status == "converged" and result.solution == pytest.approx([1, slope], rel=1e-5)


@pytest.mark.parametrize("cost", [1e-7, 1e7])
def test_fair_shares_go_by_weight(cost):
    def share(weight):
        x = cp.Variable()
        return pm.from_cvxpy(cp.Problem(cp.Maximize(cost * weight * cp.log(x))), coupling=[x <= 2])

    result = solved([share(weight) for weight in (1, 2, 3)])
    assert [result.decisions[agent]["value"][0] for agent in range(3)] == pytest.approx([1, 2, 3], rel=1e-4)


@pytest.mark.parametrize("offset", [0, 1e-13, 1e-7])
def test_an_answer_at_or_next_to_zero_is_certified(offset):
    squares = [pm.Quadratic(1.0, [-offset - centre]) for centre in (-3, 1, 2)]
    result = solved(squares)
    assert result.solution == pytest.approx([offset], abs=1e-5)
    assert result.rounds < 200
    slopes = [pm.Quadratic(None, [3e9]) + pm.Box(offset, None), pm.Quadratic(None, [-1e9])]
    assert solved(slopes).solution == pytest.approx([offset], rel=1e-4, abs=1e-18)


def test_a_warm_start_towards_data_of_zeros_ends_at_zero():
    shards = np.random.default_rng(0).normal(size=(3, 5, 2))
    solver = pm.Solver([pm.LeastSquares(rows, np.ones(5)) for rows in shards], "path", max_rounds=200)
    assert solver.solve().solution.all()
    result = solver.solve([pm.LeastSquares(rows, np.zeros(5)) for rows in shards])
    assert (result.status, result.solution.tolist()) == ("converged", [0, 0])


@pytest.mark.parametrize("end", [1e9, 1e20])
def test_a_long_slope_is_followed_to_its_end(end):
    assert solved([pm.Quadratic(None, [-1.0]), pm.Box(None, [end])]).solution == pytest.approx([end], rel=1e-5)


def separable(kind):
    sites = np.random.default_rng(1).normal(size=(2, 8, 2))
    return [kind(rows, np.sign(rows @ [2, -1])) for rows in sites]


def test_separable_classes_have_a_best_hinge_loss_but_no_best_logistic_loss():
    assert solved(separable(pm.Hinge)).objective == pytest.approx(0, abs=1e-6)
    assert "no minimiser" in solved(separable(pm.Logistic), "unbounded").message
    solved([term + pm.SquaredL2(1e-6) for term in separable(pm.Logistic)])


def test_a_smooth_slope_that_ends_is_not_unbounded():
    shortfall = pm.Smooth(lambda x: np.maximum(50 - x[0], 0) ** 2 / 2, lambda x: -np.maximum(50 - x, 0), 1)
    result = pm.solve([shortfall, 3 * shortfall], "path", alpha=1e-3, accelerate=False, max_rounds=90)
    assert result.status == "max_rounds"


def test_a_category_of_one_class_is_named_and_l2_suggested(tmp_path):
    chance = np.random.default_rng(0)
    features, classes = np.c_[chance.normal(size=40), np.arange(40) % 10 == 0], chance.random(40) < 0.5
    data = cases.write_samples(tmp_path / "rows.csv", features, 1.0 * (classes | (features[:, 1] > 0)))
    result = solved(cases.operators("regression", 2, data=data, target="y", loss="logistic"), "unbounded")
    assert f"involves {result.names[1]}." in result.message
    assert "l2" in result.message


def test_a_conflict_is_named_and_the_other_limits_are_not():
    def vehicle(need):
        local = pm.SquaredL2(1) + pm.Box([0, need, 0], None)
        return pm.Named(pm.Private(local, inequalities=(np.eye(3), [2, 2, 2])), ["night", "noon", "evening"])

    assert "The conflict involves noon." in solved([vehicle(3), vehicle(1.5)], "infeasible").message


@pytest.mark.parametrize("maker", [problems.over_capacity, problems.endless_slope, problems.zero_by_balance])
def test_separate_blocks_reach_the_verdict_of_one(maker):
    def agents():
        return maker(np.random.default_rng(0), 3, 1.0).agents

    whole = pm.solve(agents(), "path")
    outcomes = Blocks(make_network("path", 3), agents(), [1, 2]).run()
    assert {(outcome.status, outcome.message) for outcome in outcomes} == {(whole.status, whole.message)}


def test_a_square_spares_the_probe_of_a_coordinate_with_no_force(monkeypatch):
    probed, step = [], Probes.step
    for metric in ("auto", "none"):
        monkeypatch.setattr(Probes, "step", lambda *given, metric=metric: probed.append(metric) or step(*given))
        agents = [pm.QuadraticProgram(np.eye(3), [-2, -centre, -1], shared=[0, 1]) for centre in (3, 5)]
        assert solved(agents, metric=metric, alpha=0.3, accelerate=False).solution == pytest.approx([2, 4], rel=1e-5)
    assert probed.count("auto") < probed.count("none")


def test_a_quadratic_program_pays_for_no_probe_of_a_fading_slope(monkeypatch):
    """On a network each such probe costs a dozen passes over the spanning tree."""
    followed, ahead = [], fading.ahead
    monkeypatch.setattr(fading, "ahead", lambda *given, **more: followed.append(1) or ahead(*given, **more))

    def far_valley():
        return [pm.Quadratic([0, 1], [-1, -1]), pm.Quadratic([0, 1], [0, 0]) + pm.Box(None, 1e9)]

    assert solved(far_valley()).solution == pytest.approx([1e9, 0.5], rel=1e-5)
    assert not followed
    monkeypatch.setattr(Term, "piecewise_affine", lambda self: False)
    assert solved(far_valley()).solution == pytest.approx([1e9, 0.5], rel=1e-5)
    assert followed


def test_only_operators_with_no_curved_part_claim_to_be_piecewise_affine():
    class Bent(pm.Quadratic):
        def prox(self, *given):
            return super().prox(*given)

    x, row = cp.Variable(2), ([[1.0, 1.0]], [1.0])
    disc = pm.Nonlinear(lambda x: np.array([x @ x - 1]), lambda x: 2 * x[None])
    square = pm.Quadratic([1, 1], [0, 0])

    def model(cost):
        return pm.from_cvxpy(cp.Problem(cp.Minimize(cost)), shared=x)

    straight = [square + pm.L1(1) + pm.Polyhedron(*row), pm.Box(0, 1), pm.Coupled(square, inequalities=row)]
    straight += [pm.Named(square, ["a", "b"]), model(cp.norm1(x) + cp.sum_squares(x))]
    curved = [square + pm.L2(1), pm.Ball([0, 0], 1), pm.Coupled(square, inequalities=disc), Bent([1, 1], [0, 0])]
    curved += [pm.Named(logarithm(1), ["a"]), model(cp.norm2(x)), model(cp.sum(cp.exp(x)))]
    assert all(operator.piecewise_affine() for operator in straight)
    assert not any(operator.piecewise_affine() for operator in curved)

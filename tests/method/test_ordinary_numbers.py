"""Offsets, rounding noise and bad readings, each against a closed form or the same model without them."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import proxmesh as pm
from proxmesh.method.termination.probes import Probes
from proxmesh.topology.network import make_network
from tests.method.blocks import Blocks
from tests.models import cases

NOW = 1_798_200_000.0


def solved(problem, owners, **solver):
    return pm.solve(pm.split(problem, owners), **{"max_rounds": 2000} | solver)


def deliveries(deadline, origin):
    """Four lorries unload one after another, for 400 s in all."""
    start = cp.Variable(4, name="start")
    rules = [start >= NOW, cp.diff(start) >= [90, 120, 70], start[3] + 120 <= NOW + deadline]
    return cp.Problem(cp.Minimize(cp.sum(start - origin)), rules), start


@pytest.mark.parametrize("origin", [0, NOW], ids=["cost with the offset", "cost without"])
def test_a_schedule_in_unix_seconds(origin):
    problem, start = deliveries(430, origin)
    assert solved(problem, list(start)).status == "converged"
    assert start.value - NOW == pytest.approx([0, 90, 210, 280], abs=0.05)
    problem, start = deliveries(370, origin)
    assert solved(problem, list(start)).status == problem.status == "infeasible"


@pytest.mark.parametrize("origin", [0, 101_325, 5_400_000])
def test_a_loop_of_levels_shares_out_its_misclosure(origin):
    height, rises = cp.Variable(5), np.array([1.204, -0.377, 2.051, -1.640, -1.223])
    cost = cp.sum_squares(height[[1, 2, 3, 4, 0]] - height - rises) + cp.square(height[0] - origin)
    result = solved(problem := cp.Problem(cp.Minimize(cost)), list(height))
    assert result.status == "converged"
    assert result.objective == problem.objective.value == pytest.approx(rises.sum() ** 2 / 5, rel=1e-4)


def readings(count=90):
    chance = np.random.default_rng(0)
    columns = np.c_[np.arange(count), chance.normal(size=count), np.ones(count)]
    targets = columns @ [0.03, 2, 1] + 0.2 * chance.normal(size=count)
    best, (squares,), *_ = np.linalg.lstsq(columns, targets, rcond=None)
    return columns + [NOW, 0, 0], targets, best, squares / 2


def test_a_regression_keeps_the_slope_of_a_timestamp(tmp_path):
    columns, targets, best, least = readings()
    data = cases.write_samples(tmp_path / "log.csv", columns[:, :2], targets)
    result = pm.solve(cases.operators("regression", 3, data=data, target="y"))
    assert (result.status, result.objective) == ("converged", pytest.approx(least, rel=1e-5))
    assert result.solution[:2] == pytest.approx(best[:2], rel=1e-5)
    for z in (result.solution, result.agents[1].z):
        assert np.sum((columns @ z - targets) ** 2) / 2 == pytest.approx(least, rel=1e-4)


def test_a_slope_that_rounding_hides_from_the_steps_is_no_solution():
    columns, targets, *_ = readings()
    agents = [pm.LeastSquares(*site) for site in zip(np.split(columns, 3), np.split(targets, 3), strict=True)]
    assert pm.solve(agents, max_rounds=400).status in ("inaccurate", "max_rounds")


@pytest.mark.parametrize("form", ["split", "parameter", "terms"])
def test_a_row_of_noise_is_no_constraint(form):
    weights, across = np.array([1.0, 2, 4]), np.cos(np.full(3, np.pi / 2))
    lift, angle = cp.Variable(3), cp.Parameter(3, value=across) if form == "parameter" else across
    agents = pm.split(cp.Problem(cp.Minimize(weights @ lift**2), [angle @ lift == 0, cp.sum(lift) == 7]), list(lift))
    if form == "terms":
        agents = [pm.Private(pm.Quadratic([2 * w], [0]), equalities=([across[:1], [1]], [0, 7 / 3])) for w in weights]
    result = pm.solve(agents, max_rounds=500)
    assert (result.status, result.objective) == ("converged", pytest.approx(28, rel=1e-5))


def test_noise_does_not_let_a_free_variable_meet_a_need():
    """A thruster that points sideways costs nothing, and lifts nothing."""
    lifts = [pm.Private(pm.SquaredL2(2), equalities=([[1]], 3)) for _ in range(2)]
    sideways = pm.Private(pm.Box([0], [np.inf]), equalities=([[np.cos(np.pi / 2)]], 3))
    result = pm.solve([*lifts, sideways], max_rounds=500)
    assert (result.status, result.objective) == ("converged", pytest.approx(2 * 4.5**2, rel=1e-5))


def waiting(latest):
    """Two sites would rather start late, and ever less so. The clock begins far past where that shows."""
    agents = []
    for weight in (1, 2):
        start = cp.Variable(name="start")
        rules = [start <= latest] if weight == 2 and latest is not None else []
        cost = weight * cp.logistic(-(start + NOW) / 60)
        agents.append(pm.from_cvxpy(cp.Problem(cp.Minimize(cost), rules), shared={"start": start}))
    return pm.solve(agents, max_rounds=500)


def test_a_cost_that_has_levelled_off_before_the_start_is_no_minimum():
    result = waiting(None)
    assert result.status == "inaccurate" and "It is level along start. Add a bound" in result.message


def test_unless_a_bound_ends_it():
    result = waiting(3600)
    assert "levelled off" not in result.message and result.objective == pytest.approx(0)


def test_a_need_of_noise_is_none():
    power, need = cp.Variable((2, 2), nonneg=True), cp.Parameter(2, value=[3, 1.0])
    rules = [cp.sum(power, axis=1) == need, power <= cp.outer([4, 0], [1, 1]), cp.sum(power, axis=0) <= 2]
    solver = pm.Solver(pm.split(cp.Problem(cp.Minimize(cp.sum(power @ [1, 3])), rules), list(power)))
    assert solver.solve().status == "infeasible" and power.value is None
    need.value = [3, 1.1 + 2.2 - 3.3]
    assert solver.solve().objective == pytest.approx(5, rel=1e-5)


class Street:
    """Three houses follow their wishes under one limit."""

    def __init__(self, most=np.inf, **solver):
        self.wish, self.limit = cp.Parameter(3, value=[4.0, 5, 6], name="wish"), cp.Parameter(value=12.0, name="limit")
        self.load = cp.Variable(3)
        rules = [cp.sum(self.load) <= self.limit, cp.abs(self.load) <= most]
        self.problem = cp.Problem(cp.Minimize(cp.sum_squares(self.load - self.wish)), rules)
        self.solver = pm.Solver(pm.split(self.problem, list(self.load)), max_rounds=1000, **solver)

    def solve(self, wish, **keywords):
        self.wish.value = wish
        return self.solver.solve(**keywords)


@pytest.mark.parametrize("most", [np.inf, 11])
@pytest.mark.parametrize("wild", [1e16, 9.9e37, -9.9e37])
@pytest.mark.parametrize("first", [True, False], ids=["at the start", "later"])
def test_a_wild_reading_spoils_no_later_solve_and_breaks_no_limit(most, wild, first):
    street = Street(most)
    assert first or street.solve([4, 5, 6]).status == "converged"
    result = street.solve([4, wild, 6])
    assert result.status != "converged" or street.load.value.sum() <= 12.01
    assert street.solve([4, 5, 6]).status == "converged"
    assert street.load.value == pytest.approx([3, 4, 5], abs=1e-4)


def test_a_solve_that_can_get_no_nearer_says_so_and_keeps_its_values():
    load = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(load - [1e17, 3e17, -1e17])), [cp.sum(load) == 12.5])
    result = solved(problem, list(load), max_rounds=5000)
    assert (result.status, problem.status, result.exit_status) == ("inaccurate", "optimal_inaccurate", 1)
    assert load.value == pytest.approx([0, 2e17, -2e17], abs=1e4)
    assert result.constraint_violation == problem.constraints[0].violation() >= 0.5


def test_an_infinite_limit_is_none_and_an_infinite_wish_is_refused_by_name():
    street = Street()
    for limit, loads in ((np.inf, [4, 5, 6]), (12, [3, 4, 5]), (np.inf, [4, 5, 6])):
        street.limit.value = limit
        assert street.solve([4, 5, 6]).status == "converged"
        assert street.load.value == pytest.approx(loads, abs=1e-4)
    with pytest.raises(pm.InputError, match="parameter wish holds inf"):
        street.solve([4, np.inf, 6])
    street.limit.value = -np.inf
    with pytest.raises(pm.InputError, match="parameter limit holds -inf"):
        street.solve([4, 5, 6])


@pytest.mark.parametrize("owners", [1, 3])
def test_an_infinite_limit_on_a_norm_is_none_until_it_is_finite(owners):
    x, radius = cp.Variable(3), cp.Parameter(value=np.inf)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [1, 2, 2])), [cp.norm(x) <= radius])
    solver = pm.Solver(pm.split(problem, list(x) if owners > 1 else [x]))
    assert solver.solve().objective == pytest.approx(0, abs=1e-9)
    radius.value = 1.0
    assert solver.solve().objective == pytest.approx(4, rel=1e-4)


def test_an_infinite_point_in_a_norm_is_refused():
    x, point = cp.Variable(2), cp.Parameter(2, value=[0, -np.inf], name="point")
    with pytest.raises(pm.InputError, match="parameter point holds -inf"):
        pm.from_cvxpy(cp.Problem(cp.Minimize(cp.norm(x - point))), shared=x)


@pytest.mark.parametrize("rounds", [1, 2])
def test_the_violation_is_in_the_units_of_the_constraint_as_written(rounds):
    """In these rounds the linear limit is missed most. Separate blocks know a nonlinear one only by its cones."""

    def model():
        a, b = cp.Variable(2), cp.Variable(2)
        rules = [3600 * (a + b) <= 4000, 50 * cp.norm(a - b) <= 60]
        problem = cp.Problem(cp.Minimize(cp.sum_squares(a - 3) + cp.sum_squares(b - 1)), rules)
        return problem, pm.split(problem, [a, b])

    problem, agents = model()
    said = pm.solve(agents, max_rounds=rounds).constraint_violation
    true = max(np.max(rule.violation()) for rule in problem.constraints)
    assert said == true > 100
    agents = model()[1]
    network = make_network(None, 2, declarations=[agent.declarations for agent in agents])
    for outcome in Blocks(network, agents, [1], max_rounds=rounds).run():
        assert true * (1 - 1e-9) <= outcome.constraint_violation <= 3 * true


def test_a_heavy_penalty_between_two_owners_counts_at_the_values_returned():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [1, 3]) + 1e5 * cp.abs(x[0] - x[1])))
    assert solved(problem, list(x)).objective == problem.objective.value == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("sites", [2, 3])
@pytest.mark.parametrize("differs", ["feeder", "cost term"])
def test_sites_whose_constants_differ_are_refused_by_name(sites, differs):
    def site(number):
        load, late = cp.Variable(sites, name="load"), number == sites - 1
        rules = [(cp.sum(load) <= 5 + (late and differs == "feeder")).set_label("feeder")]
        base = cp.square(cp.sum(load) + 2 + (late and differs != "feeder")) if sites > 2 else 0
        return pm.split(cp.Problem(cp.Minimize(cp.sum_squares(load - 9) + base), rules), list(load))[number]

    agents = [site(number) for number in range(sites)]
    if (sites, differs) == (2, "cost term"):
        assert pm.solve(agents).status == "converged"
    else:
        with pytest.raises(pm.InputError, match=f"the sites disagree on the constants of {differs}"):
            pm.solve(agents)


def test_solve_warns_of_a_changed_parameter_unless_each_agent_had_its_own_value():
    centre, agents = cp.Parameter(name="centre"), []
    for centre.value in (1.0, 1.0, 4.0):
        x = cp.Variable()
        agents.append(pm.from_cvxpy(cp.Problem(cp.Minimize((x - centre) ** 2)), shared=x))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert pm.solve(agents).solution == pytest.approx([2], rel=1e-5)
    with pytest.warns(UserWarning, match="value of centre has changed.*pm.Solver"):
        assert pm.solve(agents[:2]).solution == pytest.approx([1], rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_an_exact_fit_with_many_solutions_is_certified(seed):
    chance = np.random.default_rng(seed)
    A, b = chance.normal(size=(3, 2, 9)), chance.normal(size=(3, 2))
    result = pm.solve([pm.LeastSquares(*site) for site in zip(A, b, strict=True)], max_rounds=1000)
    assert result.status == "converged"
    assert A @ result.solution == pytest.approx(b, abs=1e-8)


@pytest.mark.parametrize(("atom", "value"), [(cp.inv_pos, None), (lambda x: -cp.log(x), -np.inf)])
def test_only_a_cost_that_falls_without_limit_has_the_value_minus_infinity(atom, value):
    x = cp.Variable()
    terms = [atom(x), 2 * atom(x)]
    problem = cp.Problem(cp.Minimize(terms[0] + terms[1]))
    assert (solved(problem, terms).status, problem.value) == ("unbounded", value)


def test_a_long_feasible_linear_program_pays_for_few_probes(monkeypatch):
    probes, step = [], Probes.step
    monkeypatch.setattr(Probes, "step", lambda *given: probes.append(1) or step(*given))
    chance, power = np.random.default_rng(0), cp.Variable((8, 12), nonneg=True)
    rules = [power <= 7, cp.sum(power, axis=1) == chance.uniform(10, 30, 8), cp.sum(power, axis=0) <= 18]
    result = solved(cp.Problem(cp.Minimize(cp.sum(power @ chance.uniform(0.1, 0.4, 12))), rules), list(power))
    assert result.status == "converged" and len(probes) <= result.rounds / 25

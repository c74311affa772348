"""With no settings, against Ipopt on the whole problem."""

import casadi as ca
import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import proxmesh as pm
from tests.nonconvex import models
from tests.nonconvex.models import Sheet, agents_of, central_cost

pytestmark = pytest.mark.filterwarnings("ignore:no other agent has")


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("model", models.MODELS)
def test_the_answer_is_a_local_minimum_of_the_whole_problem(model, seed):
    sheets, agents = agents_of(parts := model(seed=seed))
    result = pm.solve(agents, max_rounds=700)
    assert (result.status, result.local) == ("converged", True)
    assert result.objective == pytest.approx(central_cost(parts, sheets, agents), rel=2e-5)
    assert result.objective == pytest.approx(sum(map(lambda one, sheet: one.value(sheet.opti.f), agents, sheets)))


@pytest.mark.parametrize("settings", [{"graph": nx.star_graph(3)}, {"metric": "none"}, {"accelerate": False}])
def test_relays_and_other_settings_reach_it_too(settings):
    result = pm.solve(agents_of(models.pendulums())[1], max_rounds=1500, **settings)
    assert (result.status, result.objective) == ("converged", pytest.approx(central_cost(models.pendulums()), rel=1e-5))


def well(tilt, unit=1.0, origin=0.0, cost=1.0, guess=2.0):
    opti = ca.Opti()
    opti.set_initial(given := opti.variable(), origin + unit * guess)
    x = (given - origin) / unit
    opti.minimize(cost * ((x**2 - 1) ** 2 + tilt * x))
    return pm.from_casadi(opti, shared=[given])


@pytest.mark.parametrize(("unit", "origin", "cost"), [(1, 0, 1), (1e-5, 0, 1e6), (1e5, 0, 1e-6), (1, 1e5, 1)])
@pytest.mark.parametrize("guess", [2, -2])
def test_the_guess_chooses_the_valley_in_any_units(unit, origin, cost, guess):
    result = pm.solve([well(tilt, unit, origin, cost, guess) for tilt in (0.5, -0.2, 0.0)])
    root = np.sort(np.roots([12, 0, -12, 0.3]))[-1 if guess > 0 else 0]
    assert (result.status, (result.solution[0] - origin) / unit) == ("converged", pytest.approx(root, abs=1e-4))


def test_convex_agents_of_any_kind_take_part():
    def rippled(sheet):
        x = sheet.common("x", np.ones(2))
        return ca.sumsqr(x) + 2 * ca.sin(3 * x[0]) * x[1]

    x = cp.Variable(2)
    convex = pm.from_cvxpy(cp.Problem(cp.Minimize(cp.sum_squares(x - [3, 1])), [cp.sum(x) <= 2]), shared={"x": x})

    def rest(sheet):
        sheet.require(ca.sum1(sheet["x"]) <= 2)
        return ca.sumsqr(sheet["x"] - [3, 1])

    result = pm.solve([Sheet([rippled]).agent(), convex])
    assert (result.status, result.local) == ("converged", True)
    assert result.objective == pytest.approx(central_cost([rippled, rest]), rel=1e-5)
    assert x.value == pytest.approx(result["x"], abs=1e-4)
    assert not pm.solve([convex, convex]).local


def test_prices_and_duals_are_ipopts():
    sheets, agents = agents_of(parts := models.rooms())
    result, whole = pm.solve(agents), Sheet(parts).whole()
    found = whole.opti.solve()
    duals = found.value(whole.opti.lam_g)
    assert result["chiller"] == pytest.approx(duals[-12:], abs=1e-5) and duals[-12:].max() > 1e-2
    own = sheets[0].opti
    assert agents[0].value(own.lam_g) == pytest.approx(duals[: own.ng], rel=1e-3, abs=1e-2)
    assert agents[0].value(ca.repmat(sheets[0]["air 0"], 1, 2)).shape == (12, 2)


@pytest.mark.parametrize("written", [lambda p: p - 2 == 0, lambda p: p == 2, lambda p: 0 == p - 2])  # noqa: SIM300
def test_a_coupled_equality_has_the_sign_of_its_variable_side(written):
    def agent(slope, rule):
        opti = ca.Opti()
        opti.minimize((power := opti.variable()) ** 2 + slope * power)
        return pm.from_casadi(opti, coupling={"balance": rule(power)}), power

    pairs = agent(0, written), agent(4, lambda p: p - 2 == 0)
    assert pm.solve([one for one, _ in pairs])["balance"] == pytest.approx(-6, abs=1e-4)
    assert [one.value(power) for one, power in pairs] == pytest.approx([3, 1], abs=1e-4)


def test_an_integrator_may_be_part_of_a_model():
    def tank(sheet):
        level, inflow = ca.MX.sym("level"), ca.MX.sym("inflow")
        later = ca.integrator("tank", "rk", {"x": level, "p": inflow, "ode": inflow - ca.sqrt(level)}, 0, 1)
        return (later(x0=1, p=sheet.common("inflow", 1.0))["xf"] - 2) ** 2

    def pump(sheet):
        return 0.1 * sheet.common("inflow", 1.0) ** 2

    whole = Sheet([tank, pump])
    whole.opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    assert pm.solve(agents_of([tank, pump])[1]).objective == pytest.approx(whole.opti.solve().value(whole.opti.f))

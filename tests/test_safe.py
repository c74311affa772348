"""`safe = true` in one process: the plans as users read them, against the limit as they wrote it."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import proxmesh as pm
from tests.models.central import minimum
from tests.runtime.heaters import Heater

SLOTS = 8


class Site:
    """Vans behind one limit, each of which could do with its share. `unit` is 1 for kW and 1e3 for W."""

    def __init__(self, seed, count=4, unit=1.0, linear=False, cable=False):
        chance = np.random.default_rng(seed)
        self.limit, self.count = cp.Parameter(SLOTS, value=unit * count * chance.uniform(2, 4, SLOTS)), count
        self.powers = [cp.Variable(SLOTS, name=f"van_{van}") for van in range(count)]
        self.terms = [cp.square(power) / (4 * unit) if cable else power for power in self.powers]
        price, self.costs, self.rules = chance.uniform(0.1, 0.4, SLOTS) / unit, [], []
        for power in self.powers:
            lack = cp.pos(unit * chance.uniform(8, 30) - cp.sum(power))
            self.costs.append(price @ power + lack / unit + (0 if linear else 0.01 * cp.sum_squares(power / unit)))
            self.rules.append([power >= 0, power <= 7 * unit])

    def everything(self):
        return sum(self.costs), [*sum(self.rules, []), sum(self.terms) <= self.limit]

    def agents(self, form):
        if form == "split":
            cost, rules = self.everything()
            return pm.split(cp.Problem(cp.Minimize(cost), rules), self.powers)
        shares = [term <= self.limit / self.count for term in self.terms]
        problems = [cp.Problem(cp.Minimize(cost), rules) for cost, rules in zip(self.costs, self.rules, strict=True)]
        couplings = [{"feeder": share} if form == "named" else [share] for share in shares]
        return [pm.from_cvxpy(problem, coupling=each) for problem, each in zip(problems, couplings, strict=True)]

    def excess(self):
        return (sum(term.value for term in self.terms) / self.limit.value).max() - 1


CASES = {
    "by position": ("position", {}),
    "by name, in watts": ("named", {"unit": 1e3}),
    "a linear program": ("split", {"linear": True}),
    "two owners": ("split", {"count": 2}),
    "a cable's heating": ("named", {"cable": True}),
}


@pytest.mark.parametrize("case", CASES)
def test_no_plan_exceeds_the_limit_and_a_converged_one_loses_nothing(case):
    form, options = CASES[case]
    site = Site(0, **options)
    assert pm.solve(site.agents(form), rounds=1).safe is None and site.excess() > 0.05, "the limit should bind"
    solver = pm.Solver(site.agents(form), safe=True, tolerance=1e-4)
    for asked in (
        {"rounds": 1},
        {"rounds": 2},
        {"time_limit": 1e-9},
        {"callback": lambda info: info.round > 6},
        {},
    ):
        result = solver.solve(**asked)
        assert result.safe and site.excess() < 1e-7, asked
        assert result.constraint_violation < 1e-8 * site.limit.value.max()
    assert (result.status, result.objective) == ("converged", pytest.approx(minimum(*site.everything()), rel=1e-3))
    site.limit.value = site.limit.value / 3
    assert solver.solve(rounds=1).safe and site.excess() < 1e-8


def heaters(needs):
    """One name for the limit of 3 for each, and a shared variable that has no part in it."""
    agents = []
    for agent, least in enumerate(needs):
        local = pm.Quadratic([1.0, 1.0], [-8.0 - agent, -agent]) + pm.Box([least, -9], [9, 9])
        agents.append(pm.Named(pm.Private(local, inequalities=([[1.0, 0]], [3.0])), ["feeder"]))
    return agents


def drawn(result):
    return [table["value"][0] for table in result.decisions.values()]


def test_an_agent_that_cannot_keep_to_its_allowance_is_named_and_comes_as_near_as_it_can():
    result = pm.solve(heaters([0, 5, 0]), safe=True, rounds=1)
    assert result.safe is False and "for agent 1," in result.message
    assert drawn(result) == pytest.approx([3, 5, 3])


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-5])
def test_in_a_converged_plan_the_others_make_room_for_a_load_that_cannot_give_way(tolerance):
    result = pm.solve(heaters([0, 5, 0]), safe=True, tolerance=tolerance)
    assert (result.status, result.safe) == ("converged", True)
    assert sum(drawn(result)) <= 9 + 1e-8
    assert drawn(result) == pytest.approx([1, 5, 3], abs=100 * tolerance)


def test_an_operator_of_one_s_own_needs_only_its_prox_and_its_coupling():
    result = pm.solve([Heater(wish) for wish in (1, 8, 9)], safe=True, rounds=1)
    assert result.safe and 8.9 < sum(table["load"][0] for table in result.decisions.values()) <= 9


def test_an_infinite_limit_restrains_nobody():
    site = Site(0)
    site.limit.value = np.where(np.arange(SLOTS) % 2, np.inf, site.limit.value)
    result = pm.solve(site.agents("named"), safe=True)
    assert (result.safe, result.objective) == (True, pytest.approx(minimum(*site.everything()), rel=1e-4))


def test_a_problem_without_a_solution_gives_no_plan():
    result = pm.solve(heaters([4, 4, 4]), safe=True)
    assert (result.status, result.safe, result.decisions) == ("infeasible", False, {})


def test_what_it_does_not_cover_is_said():
    def said(*rules):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            pm.Solver(pm.split(cp.Problem(cp.Minimize(cp.sum_squares(x)), rules), list(x)), safe=True)
        return " ".join(str(each.message) for each in caught)

    x = cp.Variable(3)
    limit, gap = (x[0] + x[1] >= 1).set_label("limit"), (x[1] - x[2] >= 1).set_label("gap")
    assert not said(limit)
    assert "does not cover gap" in said(limit, gap)
    assert "does not cover coupled equalities (demand)" in said(limit, (cp.sum(x) == 1).set_label("demand"))
    assert "nothing to keep" in said(x[0] == x[1])

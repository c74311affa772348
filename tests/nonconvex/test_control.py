"""Closed loops of a few rounds for each step, against Ipopt as a central controller."""

import numpy as np
import pytest

import proxmesh as pm
from tests.nonconvex import models
from tests.nonconvex.models import Sheet, agents_of


def swung(controller, count, steps=20):
    """The cost of a loop. `controller` turns the step's number and the states into torques."""
    states, noise, cost = np.random.default_rng(0).uniform(-1.5, 1.5, (count, 2)), np.random.default_rng(1), 0.0
    for step in range(steps):
        torques = controller(step, states)
        cost += (states**2 @ [5, 1]).sum() + 0.2 * np.square(torques).sum()
        near = [[states[j, 0] for j in (i - 1, i + 1) if 0 <= j < count] for i in range(count)]
        states = np.array([models.swing(*states[i], near[i], torques[i]) for i in range(count)], float)
        states += noise.normal(0, 0.01, states.shape)
    return cost


@pytest.mark.parametrize(("first", "rounds", "excess"), [(None, 3, 0.01), (None, None, 1e-3), (10, 10, 0.05)])
def test_pendulums_cost_what_they_do_under_central_control(first, rounds, excess):
    whole, (sheets, agents) = Sheet(models.pendulums()).whole(), agents_of(models.pendulums())
    solver = pm.Solver(agents, tolerance=1e-4)

    def central(step, states):
        for i, state in enumerate(states):
            whole.opti.set_value(whole[f"state {i}"], state)
        whole.opti.set_initial((found := whole.opti.solve()).value_variables())
        return [found.value(whole[f"torque {i}"])[0] for i in range(len(states))]

    def distributed(step, states):
        for i, state in enumerate(states):
            sheets[i].opti.set_value(sheets[i][f"state {i}"], state)
        solver.solve(shift=1, rounds=rounds if step else first)
        return [agents[i].value(sheets[i][f"torque {i}"])[0] for i in range(len(states))]

    assert swung(distributed, 4) == pytest.approx(swung(central, 4), rel=excess)


def test_safe_plans_keep_to_a_nonlinear_limit_after_any_number_of_rounds():
    sheets, agents = agents_of(models.rooms())

    def excess():
        return sum(one.value(sheet.below["chiller"]) for one, sheet in zip(agents, sheets, strict=True)).max()

    assert pm.solve(agents, rounds=1).safe is None and excess() > 10, "the limit should bind"
    solver, chance = pm.Solver(agents, safe=True), np.random.default_rng(0)
    for rounds in (1, 2, 5, None, 1, 3):
        for i, sheet in enumerate(sheets):
            sheet.opti.set_value(sheet[f"now {i}"], chance.uniform(296, 301))
        result = solver.solve(shift=1, rounds=rounds)
        assert result.safe and excess() < 1e-5
        assert result.status == ("max_rounds" if rounds else "converged")


def test_a_reading_that_no_plan_can_meet_does_not_spoil_the_next_solve():
    def part(sheet):
        x = sheet.common("x", 1.0)
        sheet.require([x**2 <= 4, x**3 >= sheet.reading("least", 1.0)])
        return x**2

    sheets, agents = agents_of([part, part])
    solver = pm.Solver(agents)
    for least, status in (1, "converged"), (1e30, "locally_infeasible"), (3.375, "converged"):
        sheets[0].opti.set_value(sheets[0]["least"], least)
        assert (result := solver.solve()).status == status
    assert result["x"] == pytest.approx(1.5, abs=1e-5)


@pytest.mark.parametrize("rounds", [1, 3, 10])
def test_short_solves_keep_the_penalty_above_the_concavity(rounds):
    def concave(sheet):
        sheet.require((x := sheet.common("x", 0.0)) ** 2 <= 100)
        return -3 * x**2

    def convex(sheet):
        return 4 * (x := sheet.common("x", 0.0)) ** 2 - 2 * sheet.reading("wish", 1.0) * x

    sheets, agents = agents_of([concave, convex])
    (solver := pm.Solver(agents)).solve()
    for wish in 1 + 0.2 * np.sin(np.arange(60) / 20):
        sheets[1].opti.set_value(sheets[1]["wish"], wish)
        assert solver.solve(rounds=rounds)["x"] == pytest.approx(wish, abs=0.15)

"""Named agents' quadratic programs, stepped together, against the same agents stepped alone."""

import cvxpy as cp
import numpy as np
import pytest

import proxmesh as pm
from proxmesh.errors import ProxError
from proxmesh.operators.penalty import EXACT, Penalty
from proxmesh.operators.solvers.local import LocalProblem


def controllers(horizons):
    start, gain, most = cp.Parameter(value=2.0), cp.Parameter(value=1.0), cp.Parameter(value=0.3)

    def controller(steps):
        place, push = cp.Variable(steps + 1), cp.Variable(steps)
        rules = [place[0] == start, place[1:] == 0.9 * place[:-1] + gain * push, cp.abs(push) <= most]
        problem = cp.Problem(cp.Minimize(cp.sum_squares(place) + cp.sum_squares(push)), rules)
        return pm.from_cvxpy(problem, {"place": place[1:]}, {"limit": cp.sum(push) <= -0.5})

    return (start, gain, most), [controller(steps) for steps in horizons]


@pytest.mark.parametrize("horizons", [(2, 4, 3), (25, 30, 20)])
def test_the_steps_are_the_same_through_probes_and_new_parameters(horizons, monkeypatch):
    (given, agents), (copied, twins), random = controllers(horizons), controllers(horizons), np.random.default_rng(0)
    stack, ends = type(agents[0]).stack_named(agents), np.cumsum([agent.size for agent in agents])
    points, weights, alone = random.normal(size=ends[-1]), random.uniform(1, 2, ends[-1]), []
    prox = LocalProblem.prox
    monkeypatch.setattr(LocalProblem, "prox", lambda *given: alone.append(1) or prox(*given))

    def lone_steps(points, weights):
        alone.clear()
        z, in_full = stack.prox(points, weights)
        count, each = len(alone), zip(twins, in_full(), np.split(points, ends), np.split(weights, ends), strict=False)
        for twin, step, point, weight in each:
            expected = twin.prox(point, Penalty(1.0, weight), EXACT, point)
            np.testing.assert_allclose(step.private, expected.private, atol=1e-10)
            np.testing.assert_allclose(step.duals().bounds, expected.duals().bounds, atol=1e-8, rtol=1e-8)
        np.testing.assert_array_equal(z, np.concatenate([step.z for step in in_full()]))
        return count

    for changed, value in ((0, 2.0), (0, -1.0), (1, 0.5), (2, 0.6), (0, 1e6), (0, 1.0)):
        given[changed].value = copied[changed].value = value
        for agent in agents + twins:
            agent.read_parameters()
        counts = [lone_steps(points + 1e-7 * random.normal(size=len(points)), weights) for _ in range(4)]
        assert counts[-1] == 0
        given[0].value = copied[0].value = given[0].value * (1 - 1e-6)
        assert all(agent.read_parameters() for agent in agents + twins)
        assert lone_steps(points, weights) == 0, "a new constant should not take an agent out of the stack"
        lone_steps(points * 2, weights)
        lone_steps(points, weights * 1e3)
        for _ in range(2):
            lone_steps(points, weights)
    given[2].value = -1.0
    agents[1].read_parameters()
    with pytest.raises(ProxError):
        stack.prox(points, weights)


def test_other_costs_are_not_stacked():
    x = cp.Variable()
    agents = [pm.from_cvxpy(cp.Problem(cp.Minimize(-cp.log(x))), coupling={"sum": x <= 1}) for _ in range(3)]
    assert type(agents[0]).stack_named(agents) is None

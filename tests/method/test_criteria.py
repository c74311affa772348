"""The stopping test's pure functions, on totals that are written by hand."""

import numpy as np
import pytest

from proxmesh.method.status import Status
from proxmesh.method.termination import criteria
from proxmesh.method.termination.criteria import Statistics
from proxmesh.method.termination.progress import Progress, Suspicion
from proxmesh.method.termination.totals import Totals
from proxmesh.operators.penalty import Penalty

TOLERANCE = 1e-6


def totals(z, forces, multiplier=False, arrays=None, weight=1.0):
    """`z` and `forces` have a row for each agent."""
    z, forces = (np.array(each, float).reshape(len(each), -1) for each in (z, forces))
    size, spread = z.shape[1], np.ptp(z, axis=0) / 2
    return Totals(
        holders=np.full(size, float(len(z))),
        multiplier=np.full(size, multiplier),
        arrays=np.arange(size) if arrays is None else np.array(arrays),
        mean=z.mean(axis=0),
        magnitude=np.abs(z).max(axis=0),
        spread=spread,
        imbalance=forces.mean(axis=0),
        force=np.abs(forces).mean(axis=0),
        violation=np.abs(forces.sum(axis=0)) if multiplier else 2 * spread,
        penalty=Penalty(1 / weight),
    )


def errors(found, objective=1.0):
    sums = criteria.summarise(found, TOLERANCE)._replace(objective=objective, costs=abs(objective))
    return criteria.errors(sums, TOLERANCE)


def test_the_sides_of_a_multiplier_are_those_of_a_variable_swapped():
    variable, multiplier = (totals([3, 5], [2, -1], kind, weight=4.0) for kind in (False, True))
    assert [part.item() for part in variable.primal[:3]] == [1, 5, 4]
    assert [part.item() for part in variable.dual[:3]] == [0.5, 1.5, 0.25]
    assert np.array_equal(multiplier.primal, variable.dual) and np.array_equal(multiplier.dual, variable.primal)


def test_the_sums_are_the_residuals_and_the_duality_gap():
    sums = criteria.summarise(totals([3, 5], [2, -1], weight=4.0), TOLERANCE)
    assert (sums.primal_residual, sums.dual_residual) == (2 * 4 * 1**2, 2 * 0.5**2 / 4)
    assert sums.gaps == (2 * 1 * 1.5, 2 * 0.5 * 5)
    assert (sums.primal_open, sums.dual_open, sums.violation) == (1, 1, 2)


def test_a_solution_meets_any_tolerance_but_zero():
    found = errors(totals([2, 2], [1, -1]))
    assert found.meet(TOLERANCE) and not found.meet(0)


@pytest.mark.parametrize("origin", [0, 1e3, 5e6, 1.7e9])
@pytest.mark.parametrize(("apart", "passes"), [(1e-3, False), (1e-6, True)])
def test_the_origin_does_not_decide_whether_a_disagreement_passes(origin, apart, passes):
    assert errors(totals([origin + 2, origin + 2 + apart], [1, -1])).meet(TOLERANCE) == passes
    terms = [origin + 2, -origin - 2 - apart]
    assert errors(totals([1, 1], terms, multiplier=True)).meet(TOLERANCE) == passes


def test_a_miss_of_seconds_fails_though_the_objective_and_the_penalty_share_the_offset():
    found = errors(totals([1.7e9, 1.7e9 + 25], [1, -1], weight=1e-9), objective=1.7e9)
    assert max(found[:3]) <= TOLERANCE < found.violation
    assert "missed by 2.5e+01" in criteria.shortfall(found, TOLERANCE)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_cost_changes_no_error(unit):
    z, forces = [2, 2.001], np.array([1, -0.999])
    assert errors(totals(z, unit * forces, weight=unit), unit) == pytest.approx(errors(totals(z, forces)))


def test_an_entry_at_zero_takes_its_size_from_its_array():
    z, forces = [[5, 1e-9], [5, -1e-9]], [[1, 1], [-1, -1]]
    assert criteria.open_residuals(totals(z, forces), TOLERANCE)[0].tolist() == [False, True]
    assert not criteria.open_residuals(totals(z, forces, arrays=[0, 0]), TOLERANCE)[0].any()


def test_a_slope_that_a_stiff_step_could_have_hidden_is_left_open():
    assert not criteria.open_residuals(totals([2, 2], [1, -1]), TOLERANCE)[1].any()
    assert criteria.open_residuals(totals([2, 2], [1, -1], weight=1e14), TOLERANCE)[1].all()


def test_the_model_as_written_has_the_last_word():
    sums = Statistics(primal_residual=1e-14, primal_size=1, dual_size=1, objective=9, costs=9)
    assert criteria.holds_as_written(sums, sums._replace(objective=9.00001), 1e-4, TOLERANCE)
    assert not criteria.holds_as_written(sums, sums._replace(objective=9.01), 1e-4, TOLERANCE)
    assert not criteria.holds_as_written(sums, sums._replace(coarse_violation=14), 1e-4, TOLERANCE)


def test_parts_add_up_but_for_the_violations():
    first, second = Statistics(objective=1, violation=3), Statistics(objective=2, violation=2, coarse_violation=2)
    assert first.merge(second) == Statistics(objective=3, violation=3, coarse_violation=2)


def course(sums_at, warm=False):
    progress = Progress(TOLERANCE, warm)
    return [progress.follow(number, sums_at(number), compare=True) for number in range(1, 402, 20)]


def test_a_run_that_converges_raises_no_suspicion():
    def sums(number):
        return Statistics(0.9**number, 0.9**number, 0, 1, 1, 0.95**number, 0.95**number, products=1)

    assert not any(course(sums, warm=True))


def test_prices_that_grow_against_a_steady_miss_suggest_infeasibility():
    found = course(lambda k: Statistics(1, 0, 0, 9, k * k, primal_gap=k, products=3 * k))
    assert found[:4] == [Suspicion.NONE] * 3 + [Suspicion.INFEASIBLE]


def test_small_residuals_that_stay_are_first_slow_and_then_stuck():
    found = course(lambda number: Statistics(1e-20, 0, 0, 1, 1))
    assert (found[1], found[2], found[-1]) == (Suspicion.NONE, Suspicion.SLOW, Suspicion.SLOW | Suspicion.STUCK)


def test_a_status_equals_its_name():
    assert Status.INACCURATE == "inaccurate" and f"{Status.MAX_ROUNDS}" == "max_rounds"

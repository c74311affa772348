"""A quick hunt: one problem of each family."""

import numpy as np
import pytest

import proxmesh as pm
from proxmesh.operators.terms.term import Term
from tests.hunt import changes, models, programs, search, terms, utilities
from tests.hunt.draws import mistake
from tests.splitting.models import ball

FIRST_SEEDS = [search.FAMILIES.index(family) for family in search.SHARES]


@pytest.mark.parametrize("seed", FIRST_SEEDS, ids=lambda seed: search.FAMILIES[seed].__name__)
def test_each_family_gets_its_true_verdict(seed):
    finding = search.examine(seed + len(search.FAMILIES))
    assert not finding.undecided, finding.message
    assert finding.mistake is None


def test_the_judge_sees_a_wrong_answer_and_a_wrong_status():
    draw, case = search.problem(1)
    result = pm.solve(case.agents, draw.graph)
    assert mistake(case, result) is None
    assert mistake(case._replace(status="infeasible"), result) == "converged, not infeasible"
    result.solution, result.objective = np.full_like(result.solution, 1e12), 1e12
    assert "objective off by" in mistake(case, result)


@pytest.mark.parametrize("kind", changes.KINDS)
@pytest.mark.parametrize("family", [programs.qp_by_rows, programs.two_stages, *search.MODELS])
def test_a_change_that_must_not_matter_does_not(kind, family):
    finding = search.examine(3, family, kind)
    assert not finding.undecided, finding.message
    assert finding.mistake is None


# Each problem is a seed and a family, so that a new family turns none of them into another.
HARD = {
    "costs cancel on a far bound": (209858, programs.lp_by_rows),
    "costs cancel on a far bound, by name": (204660, programs.lp_by_rows),
    "one agent's terms cancel on a far bound": (448160, programs.lp_by_rows),
    "the first penalty hides the costs": (203586, programs.two_stages),
    "a stiff price hides a missed constraint": (600183, programs.by_columns),
    "a cost of zero follows the penalty down": (700680, programs.by_columns),
    "dependent rows on flat private variables": (802687, programs.two_stages),
    "a bound missed under forces that only cancel": (805256, programs.lp_by_rows),
    "a soft step's rounding passes for zero": (829785, programs.two_stages),
    "forces run away": (459285, programs.two_stages),
    "the private variables cannot be eliminated": (600286, programs.two_stages),
    "a matrix is soft along the duals' way": (202664, programs.qp_by_rows),
    "disagreement with no price": (301158, programs.lp_by_rows),
    "a violation with no price": (431779, programs.coupled_rows),
    "a pin would move a variable with no cost": (413655, programs.lp_by_rows),
    "zero under a soft penalty": (452257, programs.lp_by_rows),
    "a miss by rounding": (419287, programs.two_stages),
    "all prices and terms are rounding": (200384, programs.by_columns),
    "a probe carries a private variable off": (421486, programs.two_stages),
    "rounding carries a private variable off": (406686, programs.two_stages),
    "a slight private slope": (421987, programs.two_stages),
    "flat and private": (207787, programs.two_stages),
    "a slope that fades beside a square": (201245, terms.fading_slopes),
    "classes with ties along an axis": (800039, terms.separable_classes),
    "classes with ties in an oblique plane": (823439, terms.separable_classes),
    "classes with oblique ties, badly scaled": (1006238, terms.separable_classes),
    "ties that are all but separable themselves": (1103638, terms.separable_classes),
    "a low price excuses a spread": (1203158, programs.lp_by_rows),
    "a force of rounding excuses a spread": (1206855, programs.lp_by_rows),
    "a far bound inflates the curvature": (1205484, programs.by_columns),
    "z stays at zero, where the forces are rounding": (2001360, programs.lp_by_rows),
    "a sphere through a solution of zero": (2000923, terms.norms_and_balls),
    "a sphere through a solution next to zero": (2005623, terms.norms_and_balls),
    "a slight private slope that only a row ends": (6000387, programs.two_stages),
    "variables with no cost disagree near zero": (7005956, programs.lp_by_rows),
    "a soft step rounds the costs to zero": (8100860, programs.lp_by_rows),
    "nearly parallel rows magnify a spread": (9006165, programs.qp_by_rows),
    "a conflict with no price is not rounding": (3324, programs.two_stages),
    "nor is one that only a large price resolves": (259, programs.two_stages),
    "a coefficient of 1e-13 of its column is real": (2794, utilities.network_utility),
    "a map's forces are all zero at the solution": (831, terms.monotone_maps),
}
WARM = {
    "old duals under a far too soft penalty": ((5000029, terms.steep_floors), (5000107, terms.least_squares)),
    "sets that miss each other": ((5000321, terms.losses_and_bounds), (5000350, terms.disjoint_sets)),
    "one coordinate changes its scale": ((5001242, terms.hinge_classes), (5001275, programs.thin_wedges)),
    "a spread of rounding": ((5000781, programs.by_columns), (5001381, programs.by_columns)),
    "a penalty that ran away in the last solve": ((5001080, programs.by_columns), (5001296, utilities.cvxpy_utility)),
    "a start at which the slope has faded": ((5000742, terms.hinge_classes), (5000838, terms.separable_classes)),
    "operators that take no metric": ((5000327, terms.steep_floors), (5000335, terms.resolvents)),
    "a slope that underflows at the start": ((6000937, terms.resolvents), (6000944, terms.fading_slopes)),
    "a stiff penalty puts a bound out of a proof's reach": ((37, terms.resolvents), (47, terms.long_slopes)),
}
"""The problem that is solved first, and the one that starts warm from it."""


@pytest.mark.parametrize(
    ("after", "problem"), [*((None, problem) for problem in HARD.values()), *WARM.values()], ids=[*HARD, *WARM]
)
def test_a_hard_problem_gets_its_true_verdict(after, problem):
    finding = search.examine(*problem, after=after)
    assert not finding.undecided, finding.message
    assert finding.mistake is None


ROUNDING = {
    "private costs cancel on far bounds": ((1582, programs.by_columns), 1500),
    "a pin would break a constraint": ((309778, programs.coupled_rows), 1500),
    "singular but for rounding": ((207173, programs.unbounded_rows), 200),
    "slope under rounding": ((202935, terms.resolvents), 500),
    "slight tilt": ((208128, terms.steep_floors), 70),
    "prices disagree": ((304878, programs.coupled_rows), 100),
    "moments overflow": ((309373, programs.unbounded_rows), 500),
    "a pin moves what was zero": ((1108485, programs.two_stages), 500),
    "a soft step's rounding spoils the objective": ((839787, programs.two_stages), 500),
    "a jump far out hides the slope": ((2002171, programs.unbounded_rows), 200),
    "balls touch next to zero": ((7004923, terms.norms_and_balls), 800),
    "a far step's refinement swings to and fro": ((9008184, programs.by_columns), 400),
    "a probe's weight underflows": ((10000486, programs.two_stages), 1500),
    "one alpha is far too soft for a coordinate of a resolvent": ((12004334, terms.resolvents), 700),
}


@pytest.mark.parametrize(("problem", "rounds"), ROUNDING.values(), ids=ROUNDING)
def test_rounding_passes_for_no_verdict(problem, rounds):
    assert search.examine(*problem, max_rounds=rounds).mistake is None


SETTINGS = {
    "a scalar metric is far too soft for one coordinate": ((8000140, terms.solvable_classes), {"metric": "none"}),
    "so is a constant alpha": ((8000403, terms.least_squares), {"alpha": 1.0}),
    "and on a cone": ((8000598, utilities.cvxpy_consensus), {"alpha": 1.0}),
    "a slope grows further out": ((8000405, terms.least_squares), {"alpha": 1.0}),
    "a slope is the rounding of a repeated column": ((8100601, terms.least_squares), {"alpha": 1.0}),
    "a step is too long for the local solver": (
        (8101661, programs.qp_by_rows),
        {"after": (8101622, terms.norms_and_balls)},
    ),
    "a start far out along a repeated column": ((6001804, terms.least_squares), {"after": (6001735, terms.resolvents)}),
}


@pytest.mark.parametrize(("problem", "solver"), SETTINGS.values(), ids=SETTINGS)
def test_a_poor_setting_or_start_costs_rounds_and_not_the_truth(problem, solver):
    assert search.examine(*problem, max_rounds=700, **solver).mistake is None


@pytest.mark.parametrize("alpha", [1e12, 1e14, 1e15, 1e16, 1e18])
def test_a_price_that_is_lost_in_rounding_is_not_taken_for_zero(alpha):
    problem, owners = ball(np.random.default_rng(0))
    result = pm.solve(pm.split(problem, owners), alpha=alpha, max_rounds=20)
    assert result.status != "converged" or result.objective == pytest.approx(problem.solve(), rel=1e-4)


def test_a_pin_of_one_coordinate_does_not_excuse_the_rounding_of_another():
    _, case = search.problem(6000354, terms.disjoint_sets)
    assert (
        mistake(case, pm.solve(case.agents, search.problem(6000351, terms.disjoint_sets)[0].graph, max_rounds=100))
        is None
    )


@pytest.mark.parametrize(("seed", "more_ties"), [(1064, 2), (2001043, 0)], ids=["rounding", "sliding onto a kink"])
def test_a_flat_hinge_loss_shows_no_fading_slope_even_if_it_is_not_known_to_be_one(monkeypatch, seed, more_ties):
    classes = terms._classes
    monkeypatch.setattr(Term, "piecewise_affine", lambda self: False)
    monkeypatch.setattr(terms, "_classes", lambda draw, v, ties: classes(draw, v, ties + more_ties))
    finding = search.examine(seed, terms.hinge_classes)
    assert (finding.status, finding.mistake) == ("converged", None)


@pytest.mark.parametrize(("seed", "changed"), [(473, False), (1144, True), (6486, True)])
def test_a_probe_whose_step_is_wrong_confirms_nothing(seed, changed):
    assert search.examine(seed, *search.choices(seed, changed), max_rounds=400).mistake is None


CHANGED = {
    "forces with no cost excuse a conflict": (433, terms.disjoint_sets, "origin"),
    "or a slope": (4135, programs.coupled_rows, "origin"),
    "a stiff step's rounding is no allowance": (923, terms.norms_and_balls, "origin"),
    "a cost that a nudge hardly changes is not rounding": (3815, programs.lp_by_rows, "origin"),
    "nor is one that is known to three digits": (1358, programs.unbounded_rows, "origin"),
    "a few roundings hide a slope": (7742, terms.long_slopes, "wild solve"),
    "a probe raises the cost": (4886, models.feeder, "slight term"),
    "the first curvature has faded": (2170, terms.separable_classes, "origin"),
    "a column of noise with no cost": (2631, programs.lp_by_rows, "noise"),
    "a term of a sum that is all noise": (3597, programs.by_columns, "noise"),
    "agents conflict by noise": (541, programs.qp_by_rows, "noise"),
}


@pytest.mark.parametrize("problem", CHANGED.values(), ids=CHANGED)
def test_a_change_that_must_not_matter_gives_no_false_verdict(problem):
    assert search.examine(*problem, max_rounds=400).mistake is None

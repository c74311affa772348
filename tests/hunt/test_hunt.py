"""A quick hunt: one problem of each family."""

import numpy as np
import pytest

import proxmesh as pm
from proxmesh.operators.terms.term import Term
from tests.hunt import search, terms
from tests.hunt.draws import mistake

FIRST_SEEDS = [search.FAMILIES.index(family) for family in search.SHARES]


@pytest.mark.parametrize("seed", FIRST_SEEDS, ids=lambda seed: search.family_of(seed).__name__)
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


HARD = {
    "costs cancel on a far bound": 209858,
    "costs cancel on a far bound, by name": 204660,
    "one agent's terms cancel on a far bound": 448160,
    "private costs cancel on far bounds": 1582,
    "the first penalty hides the costs": 203586,
    "a stiff price hides a missed constraint": 600183,
    "a cost of zero follows the penalty down": 700680,
    "dependent rows on flat private variables": 802687,
    "a bound missed under forces that only cancel": 805256,
    "a soft step's rounding passes for zero": 829785,
    "forces run away": 459285,
    "the private variables cannot be eliminated": 600286,
    "a matrix is soft along the duals' way": 202664,
    "disagreement with no price": 301158,
    "a violation with no price": 431779,
    "a pin would break a constraint": 309778,
    "a pin would move a variable with no cost": 413655,
    "zero under a soft penalty": 452257,
    "a miss by rounding": 419287,
    "all prices and terms are rounding": 200384,
    "a probe carries a private variable off": 421486,
    "rounding carries a private variable off": 406686,
    "a slight private slope": 421987,
    "flat and private": 207787,
    "a slope that fades beside a square": 201245,
    "classes with ties along an axis": 800039,
    "classes with ties in an oblique plane": 823439,
    "classes with oblique ties, badly scaled": 1006238,
    "ties that are all but separable themselves": 1103638,
    "a low price excuses a spread": 1203158,
    "a force of rounding excuses a spread": 1206855,
    "a far bound inflates the curvature": 1205484,
    "z stays at zero, where the forces are rounding": 2001360,
    "a sphere through a solution of zero": 2000923,
    "a sphere through a solution next to zero": 2005623,
    "a slight private slope that only a row ends": 6000387,
    "variables with no cost disagree near zero": 7005956,
    "a soft step rounds the costs to zero": 8100860,
    "nearly parallel rows magnify a spread": 9006165,
}
WARM = {
    "old duals under a far too soft penalty": (5000029, 5000107),
    "sets that miss each other": (5000321, 5000350),
    "one coordinate changes its scale": (5001242, 5001275),
    "a spread of rounding": (5000781, 5001381),
    "a penalty that ran away in the last solve": (5001080, 5001296),
    "a start at which the slope has faded": (5000742, 5000838),
    "operators that take no metric": (5000327, 5000335),
    "a slope that underflows at the start": (6000937, 6000944),
    "a stiff penalty puts a bound out of a proof's reach": (37, 47),
}
"""The seed of the problem that is solved first, and that of the one that starts warm from it."""


@pytest.mark.parametrize(
    ("after", "seed"), [*((None, seed) for seed in HARD.values()), *WARM.values()], ids=[*HARD, *WARM]
)
def test_a_hard_problem_gets_its_true_verdict(after, seed):
    finding = search.examine(seed, after)
    assert not finding.undecided, finding.message
    assert finding.mistake is None


ROUNDING = {
    "singular but for rounding": (207173, 200),
    "slope under rounding": (202935, 500),
    "slight tilt": (208128, 70),
    "prices disagree": (304878, 100),
    "moments overflow": (309373, 500),
    "a pin moves what was zero": (1108485, 500),
    "a soft step's rounding spoils the objective": (839787, 500),
    "a jump far out hides the slope": (2002171, 200),
    "balls touch next to zero": (7004923, 800),
    "a far step's refinement swings to and fro": (9008184, 400),
    "a probe's weight underflows": (10000486, 1500),
    "one alpha is far too soft for a coordinate of a resolvent": (12004334, 700),
}


@pytest.mark.parametrize(("seed", "rounds"), ROUNDING.values(), ids=ROUNDING)
def test_rounding_passes_for_no_verdict(seed, rounds):
    assert search.examine(seed, max_rounds=rounds).mistake is None


SETTINGS = {
    "a scalar metric is far too soft for one coordinate": (8000140, {"metric": "none"}),
    "so is a constant alpha": (8000403, {"alpha": 1.0}),
    "and on a cone": (8000598, {"alpha": 1.0}),
    "a slope grows further out": (8000405, {"alpha": 1.0}),
    "a slope is the rounding of a repeated column": (8100601, {"alpha": 1.0}),
    "a step is too long for the local solver": (8101661, {"after": 8101622}),
    "a start far out along a repeated column": (6001804, {"after": 6001735}),
}


@pytest.mark.parametrize(("seed", "solver"), SETTINGS.values(), ids=SETTINGS)
def test_a_poor_setting_or_start_costs_rounds_and_not_the_truth(seed, solver):
    assert search.examine(seed, max_rounds=700, **solver).mistake is None


def test_a_pin_of_one_coordinate_does_not_excuse_the_rounding_of_another():
    _, case = search.problem(6000354)
    assert mistake(case, pm.solve(case.agents, search.problem(6000351)[0].graph, max_rounds=100)) is None


@pytest.mark.parametrize(("seed", "more_ties"), [(1064, 2), (2001043, 0)], ids=["rounding", "sliding onto a kink"])
def test_a_flat_hinge_loss_shows_no_fading_slope_even_if_it_is_not_known_to_be_one(monkeypatch, seed, more_ties):
    classes = terms._classes
    monkeypatch.setattr(Term, "piecewise_affine", lambda self: False)
    monkeypatch.setattr(terms, "_classes", lambda draw, v, ties: classes(draw, v, ties + more_ties))
    monkeypatch.setattr(search, "family_of", lambda seed: terms.hinge_classes)
    finding = search.examine(seed)
    assert (finding.status, finding.mistake) == ("converged", None)

"""From a seed to a problem, and from its result to a finding."""

import time
import warnings
from typing import NamedTuple

import proxmesh as pm
from tests.hunt import changes, models, programs, terms, utilities
from tests.hunt.draws import NO_VERDICT, Draw, mistake

ROUNDS = 1500
SHARES = {
    terms.least_squares: 12,
    terms.losses_and_bounds: 10,
    terms.norms_and_balls: 3,
    terms.simplex: 2,
    terms.steep_floors: 3,
    terms.monotone_maps: 4,
    terms.resolvents: 4,
    terms.separable_classes: 2,
    terms.solvable_classes: 2,
    terms.hinge_classes: 2,
    terms.fading_slopes: 2,
    terms.long_slopes: 4,
    terms.disjoint_sets: 5,
    programs.lp_by_rows: 6,
    programs.qp_by_rows: 6,
    programs.infeasible_rows: 4,
    programs.unbounded_rows: 3,
    programs.thin_wedges: 2,
    programs.coupled_rows: 4,
    programs.by_columns: 5,
    programs.two_stages: 3,
    programs.short_supply: 3,
    programs.arbitrage: 2,
    utilities.network_utility: 2,
    utilities.entropy: 1,
    utilities.cvxpy_utility: 1,
    utilities.fisher_market: 1,
    utilities.cvxpy_consensus: 1,
    utilities.cvxpy_endless: 1,
}
"""How many of each hundred seeds a family gets. The dearer ones get fewer."""
FAMILIES = [family for family, share in SHARES.items() for _ in range(share)]
BY_ROWS = [programs.lp_by_rows, programs.qp_by_rows, programs.coupled_rows, programs.by_columns, programs.two_stages]
MODELS = [models.survey, models.schedule, models.feeder, models.balances]
IMMOVABLE = [
    programs.by_columns,
    programs.short_supply,
    programs.arbitrage,
    terms.long_slopes,
    utilities.network_utility,
]
IMMOVABLE += [utilities.entropy, utilities.cvxpy_utility, utilities.fisher_market]
"""They share no variable, or their first steps are so short that `changes.Moved` itself would round them away."""
CHANGED = {
    "origin": [*(family for family in SHARES if family not in IMMOVABLE), *5 * MODELS],
    "noise": BY_ROWS + MODELS,
    "repeated row": BY_ROWS + MODELS[1:],
    "slight term": [*BY_ROWS, programs.infeasible_rows, *MODELS],
    "wild solve": [*SHARES, *5 * MODELS],
}
"""The families that each kind of change is made to."""


class Finding(NamedTuple):
    seed: int
    family: str
    change: str | None
    status: str
    rounds: int
    seconds: float
    mistake: str | None
    message: str

    @property
    def undecided(self):
        return self.status in NO_VERDICT


def choices(seed, changed):
    """The family, and the kind of change if any. Two in five changes move the origin."""
    if not changed:
        return FAMILIES[seed % len(FAMILIES)], None
    turn, place = divmod(seed, 10)
    kind = changes.KINDS[[0, 1, 4, 0, 2, 0, 3, 1, 0, 4][place]]
    return CHANGED[kind][(4 * turn + place) % len(CHANGED[kind])], kind


def problem(seed, family=None, kind=None):
    """The seed's draw and case. Every third has named variables."""
    draw = Draw(seed, seed % 3 == 0, changes.Change(seed, kind))
    case = (family or choices(seed, False)[0])(draw)
    if kind == "origin" and draw.shared:
        case = changes.moved(case, draw.shared, draw.change.origin(draw.shared.size))
    return draw, case


def outline(agents):
    """Problems that are alike in this can take each other's place in a `pm.Solver`."""
    return tuple((one.size, one.inequalities, one.equalities, tuple(one.declarations or ())) for one in agents)


def examine(seed, family=None, kind=None, after=None, **solver):
    """`after` is the seed and the family of a problem from which the solve starts warm, on that problem's graph."""
    began, family = time.process_time(), family or choices(seed, False)[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # A name that one agent holds alone is meant.
        draw, case = problem(seed, family, kind)
        first, earlier = problem(*after) if after else (draw, case)
        standing = pm.Solver(earlier.agents, first.graph, **{"max_rounds": ROUNDS} | solver)
        result = standing.solve()
        if kind == "wild solve":
            _solve_with_a_wild_reading(standing, case)
        if after or kind == "wild solve":
            result = standing.solve(case.agents)
    seconds = time.process_time() - began
    return Finding(
        seed, family.__name__, kind, result.status, result.rounds, seconds, mistake(case, result), result.message
    )


def _solve_with_a_wild_reading(standing, case):
    def enough(info):
        return info.round >= 100

    if case.spoil is None:
        standing.solve(changes.with_a_wild_reading(case.agents), callback=enough)
        return
    case.spoil(True)
    standing.solve(callback=enough)
    case.spoil(False)

"""From a seed to a problem, and from its result to a finding."""

import time
import warnings
from typing import NamedTuple

import proxmesh as pm
from tests.hunt import programs, terms, utilities
from tests.hunt.draws import Draw, mistake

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


class Finding(NamedTuple):
    seed: int
    family: str
    status: str
    rounds: int
    seconds: float
    mistake: str | None
    message: str

    @property
    def undecided(self):
        return self.status in ("max_rounds", "failed")


def family_of(seed):
    return FAMILIES[seed % len(FAMILIES)]


def problem(seed):
    """The seed's draw and case. Every third has named variables."""
    draw = Draw(seed, named=seed % 3 == 0)
    return draw, family_of(seed)(draw)


def outline(agents):
    """Problems that are alike in this can take each other's place in a `pm.Solver`."""
    return tuple((one.size, one.inequalities, one.equalities, tuple(one.declarations or ())) for one in agents)


def examine(seed, after=None, **solver):
    """With `after`, the solve starts warm from the problem of that seed, and on its graph."""
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # A name that one agent holds alone is meant.
        draw, case = problem(seed if after is None else after)
        standing = pm.Solver(case.agents, draw.graph, **{"max_rounds": ROUNDS} | solver)
        result = standing.solve()
        if after is not None:
            _, case = problem(seed)
            result = standing.solve(case.agents)
    seconds, family = time.process_time() - began, family_of(seed).__name__
    return Finding(seed, family, result.status, result.rounds, seconds, mistake(case, result), result.message)

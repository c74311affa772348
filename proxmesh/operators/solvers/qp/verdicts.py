"""Whether a local problem has a solution at all. That depends on neither the point nor the penalty."""

import numpy as np

from proxmesh.operators.arrays import largest
from proxmesh.operators.penalty import Penalty
from proxmesh.operators.solvers.conditions import Conditions
from proxmesh.operators.solvers.cones import center
from proxmesh.operators.solvers.entries import Entries, joined
from proxmesh.operators.solvers.qp.backends import StandardForm, clarabel
from proxmesh.operators.solvers.qp.correction import Correction, likely_moves, significant
from proxmesh.operators.solvers.saddle import TOLERANCE, Saddle, Step

MOST_PASSES = 4
LEAST_GAIN = {"solved": 1e-6, "almost": 1e-3}
"""Along a ray, relative to the largest cost."""
LEAST_CONFLICT = {"solved": 1e-5, "almost": 1e-3}
"""In a pass's units. A smaller one may be the solver's error, and is left to the next pass."""


def is_infeasible(bare: Conditions) -> bool:
    """Whether the constraints, which come without a cost, conflict by more than their rounding errors.

    Each pass finds their least violation from the last one's answer, in units of the violation that is left there.
    """
    u = np.clip(0.0, bare.stairs.lower, bare.stairs.upper)
    for _ in range(MOST_PASSES):
        bare = bare.reframed(u, failed=False) or bare
        step = Step(Saddle(bare, Penalty(1.0), False, None), np.zeros(0))
        units = np.array([likely_moves(step.saddle, u, significant(step, u), widest=1.0).max(), 1.0])
        if not units[0] > 0 or not (correction := Correction(step.saddle, u, step.force(u), units)).is_sound:
            break
        elastic = _elastic(correction.form)
        answer = clarabel(elastic)
        conflict = elastic.linear @ answer.x - np.abs(answer.y) @ correction.of_rows(TOLERANCE * step.terms(u))
        u = np.clip(correction.read(answer) * (step.saddle.layout.signs > 0), bare.stairs.lower, bare.stairs.upper)
        if conflict > LEAST_CONFLICT.get(answer.status, np.inf) and bare.reframed(u, failed=False) is None:
            return True
    return False


def _elastic(form: StandardForm) -> StandardForm:
    """The sum of the violations. Unlike the bare constraints it always has a solution, which solvers find surely."""
    size, plain = len(form.linear), len(form.offset) - sum(cone.rows for cone in form.cones)
    rows = np.r_[: form.equalities, : len(form.offset)]
    counts = np.array([1] * (form.equalities + plain) + [cone.rows for cone in form.cones], dtype=np.intp)
    ways = np.concatenate([np.ones(form.equalities), -np.ones(plain), *(-center(cone) for cone in form.cones)])
    slacks, ones = Entries(rows, size + np.arange(len(counts)).repeat(counts), ways), np.ones(len(counts))
    return form._replace(
        linear=np.append(0 * form.linear, ones),
        lower=np.append(form.lower, 0 * ones),
        upper=np.append(form.upper, np.inf * ones),
        rows=joined([form.rows, slacks]),
    )


def is_unbounded(saddle: Saddle) -> bool:
    """Whether the cost falls along a ray of the private variables that the constraints allow and no square resists."""
    given, stairs, scale, (rows, columns, values) = (
        saddle.conditions,
        saddle.conditions.stairs,
        saddle.scale,
        saddle.square,
    )
    split, each, is_x = given.variables, np.arange(given.size), saddle.layout.signs > 0
    linked = is_x & (np.bincount(rows, (rows != columns) & is_x[columns] & (values != 0)) > 0)
    fixed = (saddle.diagonal > 0) & ~linked
    fixed[given.places] = True
    lower, upper = (
        np.sign(limit[:split]) * (np.isinf(limit) & ~fixed)[:split] for limit in (stairs.lower, stairs.upper)
    )
    if not (lower < upper).any():
        return False
    # An l1 norm is a row for each variable. Rows whose multipliers are bounded cost their slopes, by a slack each.
    kinks = stairs.l1.nonzero()[0]
    matrix = joined(
        [Entries(rows, columns, -values), Entries(given.size + np.arange(len(kinks)), kinks, np.ones(len(kinks)))]
    )
    slopes = (stairs.l1 * scale)[kinks]
    least, most = np.append(stairs.lower / scale, -slopes), np.append(stairs.upper / scale, slopes)
    is_row, conic = np.arange(len(most)) >= split, np.zeros(len(most), dtype=bool)
    conic[given.cones.span if given.cones else slice(0)] = True
    equal, bounded = (
        np.where(is_row, np.isinf(least) & ~conic, np.pad(linked, (0, len(kinks)))),
        is_row & np.isfinite(most),
    )
    order = np.concatenate([kind.nonzero()[0] for kind in (equal, is_row & ~equal & ~conic, conic)])
    places = np.full(len(most), -1)
    places[order] = np.arange(len(order))
    matrix = matrix.chosen(places, np.where(is_x, each, -1))
    base = np.bincount(matrix.columns, matrix.values * np.where(bounded, least, 0)[order][matrix.rows], split)
    cost, widths = ((given.constant * scale)[:split] + base) * (lower < upper), (most - least)[bounded]
    form = StandardForm(
        joined([]),
        np.append(cost, widths) / (largest(cost) or 1.0),
        np.append(lower, np.zeros(len(widths))),
        np.append(upper, np.full(len(widths), np.inf)),
        joined([matrix, Entries(places[bounded], split + np.arange(len(widths)), -np.ones(len(widths)))]),
        np.zeros(len(order)),
        int(equal.sum()),
        given.cones.cones if given.cones else [],
    )
    answer = clarabel(form)
    return float(form.linear @ answer.x) < -LEAST_GAIN.get(answer.status, np.inf) and largest(answer.x[:split]) > 0.99

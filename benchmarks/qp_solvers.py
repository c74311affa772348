"""DAQP, OSQP, Clarabel and PIQP on sequences of local QPs like those of a run, beside proxmesh's own chain.

    pip install osqp && python -m benchmarks.qp_solvers

A sequence is 40 proximal steps whose points settle geometrically. Every solver gets the same rows of unit length, is
asked for 1e-9, and keeps its workspace and warm start where it has them. The table gives the mean CPU time of a step,
and the largest error in z, relative to its largest entry, against proxmesh's step, whose residual is checked.
"""

import os
import time

os.environ.setdefault("OMP_NUM_THREADS", "1")

import clarabel
import daqp
import numpy as np
import osqp
import piqp
from scipy import sparse

import proxmesh as pm
from proxmesh.operators.penalty import EXACT, Penalty

STEPS = 40
TOLERANCE = 1e-9
MOST_DENSE = 500


def grid_region(buses, random):
    """Angles, then outputs with linear costs. The first angles are shared, and half of those buses are another's."""
    boundary, units = max(4, buses // 25), buses // 4
    later = np.append(np.arange(1, buses), random.integers(2, buses, buses // 2))
    earlier = np.maximum(later - random.integers(1, 12, len(later)), 0)
    order, lines = random.permutation(buses), np.arange(len(later))
    ends = sparse.csr_array((np.repeat([1.0, -1.0], len(lines)), (np.tile(lines, 2), order[np.append(later, earlier)])))
    flows = sparse.diags(10 ** random.uniform(0.5, 2.5, len(lines))) @ ends
    sites = sparse.csr_array((np.ones(units), (random.integers(0, buses, units), np.arange(units))), (buses, units))
    balance = sparse.hstack([ends.T @ flows, -sites], "csr")[boundary // 2 :]
    idle = sparse.csr_array((len(lines), units))
    outputs = sparse.hstack([sparse.csr_array((units, buses)), sparse.eye(units)])
    limited = sparse.vstack([sparse.hstack([flows, idle]), sparse.hstack([-flows, idle]), outputs, -outputs], "csr")
    limits = np.concatenate([np.full(2 * len(lines), 1.5), random.uniform(1, 3, units), np.zeros(units)])
    cost = np.append(np.zeros(buses), random.integers(1, 8, units))
    return cost, limited, limits, balance, -random.uniform(0, 0.3, balance.shape[0]), boundary, 300.0, 0.05


def vehicle(slots, random):
    """A schedule within its power limit that delivers its energy."""
    bounds = sparse.vstack([sparse.eye(slots), -sparse.eye(slots)], "csr")
    limits, energy = np.repeat([1.0, 0.0], slots), sparse.csr_array(np.ones((1, slots)))
    return random.uniform(0, 1, slots), bounds, limits, energy, np.array([slots / 3]), slots, 1.0, 1.0


def hinge(rows, random):
    """Thirty coefficients, then a slack for each row."""
    data = random.normal(size=(rows, 30))
    data *= np.sign(data[:, :3].sum(axis=1) + random.normal(size=rows))[:, None]
    limited = sparse.bmat([[-data, -sparse.eye(rows)], [None, -sparse.eye(rows)]], "csr")
    none = sparse.csr_array((0, 30 + rows))
    return np.repeat([0.0, 1.0], [30, rows]), limited, np.repeat([-1.0, 0.0], rows), none, np.zeros(0), 30, 10.0, 0.3


def with_daqp(P, q, A, b, E, e):
    model, sense = daqp.Model(), np.repeat([5, 0], [len(e), len(b)]).astype(np.intc)
    rows = sparse.vstack([E, A]).toarray(order="C")
    model.setup(P.toarray(order="C"), q, rows, np.append(e, b), np.append(e, np.full(len(b), -1e30)), sense)
    model.settings = {"primal_tol": TOLERANCE}

    def solve(q):
        model.update(f=q)
        x, _, flag, _ = model.solve()
        return np.array(x) if flag > 0 else None

    return solve


def with_osqp(P, q, A, b, E, e):
    solver, rows = osqp.OSQP(), sparse.csc_matrix(sparse.vstack([E, A]).toarray())
    lower, upper = np.append(e, np.full(len(b), -np.inf)), np.append(e, b)
    solver.setup(P, q, rows, lower, upper, eps_abs=TOLERANCE, eps_rel=TOLERANCE, polishing=True, verbose=False)

    def solve(q):
        solver.update(q=q)
        found = solver.solve(raise_error=False)
        return found.x if found.info.status == "solved" else None

    return solve


def with_clarabel(P, q, A, b, E, e):
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.presolve_enable, settings.max_threads = False, False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = TOLERANCE
    cones = [clarabel.ZeroConeT(len(e)), clarabel.NonnegativeConeT(len(b))]
    solver = clarabel.DefaultSolver(P, q, sparse.csc_matrix(sparse.vstack([E, A])), np.append(e, b), cones, settings)

    def solve(q):
        solver.update(q=q)
        found = solver.solve()
        return np.array(found.x) if str(found.status) == "Solved" else None

    return solve


def with_piqp(P, q, A, b, E, e):
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_rel = TOLERANCE
    solver.setup(P, q, sparse.csc_matrix(E), e, sparse.csc_matrix(A), None, b)

    def solve(q):
        solver.update(c=q)
        return solver.result.x.copy() if solver.solve() == piqp.PIQP_SOLVED else None

    return solve


def unit_rows(rows, limits):
    scale = 1 / np.sqrt(rows.multiply(rows) @ np.ones(rows.shape[1]))
    return sparse.csr_array(rows.multiply(scale[:, None])), scale * limits


def measure(problem, random):
    cost, A, b, E, e, shared, weight, spread = problem
    (A, b), (E, e) = unit_rows(A, b), unit_rows(E, e)
    moves = 0.3 * random.normal(size=(STEPS, shared)) * 0.8 ** np.arange(STEPS)[:, None]
    points, penalty = spread * (random.normal(size=shared) + moves.cumsum(axis=0)), Penalty(1 / weight)
    for _ in range(2):  # the first pass pays for the imports
        operator = pm.QuadraticProgram(None, cost, A=A, b=b, A_eq=E, b_eq=e, shared=range(shared))
        start = time.process_time()
        steps = [operator.prox(point, penalty, EXACT, point) for point in points]
    ours = f"{(time.process_time() - start) / STEPS * 1e3:.2f} ms"
    assert max(np.abs(step.residual).max() for step in steps) < 1e-10 * weight
    P = sparse.csc_matrix(sparse.diags(weight * (np.arange(len(cost)) < shared)))
    costs = cost - weight * np.pad(points, ((0, 0), (0, len(cost) - shared)))
    cells = []
    for prepare in (with_daqp, with_osqp, with_clarabel, with_piqp):
        if prepare is with_daqp and len(cost) > MOST_DENSE:
            cells.append("too large")
            continue
        solve = prepare(P, costs[0], A, b, E, e)
        start = time.process_time()
        found = [solve(q) for q in costs]
        notes = [f"{(time.process_time() - start) / STEPS * 1e3:.2f} ms"]
        pairs = [(x[:shared], step.z) for x, step in zip(found, steps, strict=True) if x is not None]
        if pairs:
            notes.append(f"{max(np.abs(x - z).max() / np.abs(z).max() for x, z in pairs):.0e}")
        if len(pairs) < STEPS:
            notes.append(f"{STEPS - len(pairs)} failed")
        cells.append(", ".join(notes))
    return [*cells, ours]


def main():
    print("| Local problem | DAQP | OSQP | Clarabel | PIQP | proxmesh |\n|---|---|---|---|---|---|")
    for title, make, size in (
        ("vehicle, 24 slots", vehicle, 24),
        ("hinge, 60 rows", hinge, 60),
        ("grid, 30 buses", grid_region, 30),
        ("grid, 200 buses", grid_region, 200),
        ("grid, 1,000 buses", grid_region, 1000),
    ):
        random = np.random.default_rng(0)
        print("|", " | ".join([title, *measure(make(size, random), random)]), "|", flush=True)


if __name__ == "__main__":
    main()

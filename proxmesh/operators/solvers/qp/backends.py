"""DAQP, PIQP and Clarabel behind one form of problem."""

from typing import Literal, NamedTuple

import numpy as np

from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.entries import Entries, joined
from proxmesh.operators.solvers.parts import Cone
from proxmesh.operators.solvers.qp.libraries import library

ACCURACY = 1e-10
DAQP_INFINITY = 1e30
DAQP_EQUALITY = 5

Status = Literal["solved", "almost", "infeasible", "unbounded", "stopped"]


class StandardForm(NamedTuple):
    """Minimise x'Px/2 + q'x in a box, where b - A x is zero in the first rows, in `cones` in the last, else >= 0."""

    hessian: Entries
    linear: Array
    lower: Array
    upper: Array
    rows: Entries
    offset: Array
    equalities: int
    cones: list[Cone]


class Answer(NamedTuple):
    """A solver that stops short gives its last iterate. "Almost" infeasible counts as infeasible, to be checked."""

    status: Status
    x: Array
    y: Array
    iterations: int


def daqp(form: StandardForm) -> Answer:
    """A dense active-set method."""
    size, height = len(form.linear), len(form.offset)
    lower = np.concatenate([form.lower, np.where(np.arange(height) < form.equalities, form.offset, -np.inf)])
    upper = np.concatenate([form.upper, form.offset])
    x, _, flag, details = library("daqp").solve(
        form.hessian.dense(size, size),
        form.linear,
        form.rows.dense(height, size),
        np.minimum(upper, DAQP_INFINITY),
        np.maximum(lower, -DAQP_INFINITY),
        np.where(lower == upper, DAQP_EQUALITY, 0).astype(np.intc),
        primal_tol=10 * ACCURACY,
        iter_limit=200 + 5 * len(upper),
    )
    status: Status = "solved" if flag > 0 else "stopped"
    return Answer(status, np.where(flag > 0, x, np.nan), np.array(details["lam"])[size:], details["iterations"])


def piqp(form: StandardForm) -> Answer:
    """A sparse interior-point method with proximal terms, which degenerate programs need."""
    solver, size, split = library("piqp").SparseSolver(), len(form.linear), form.equalities
    settings, rows, columns = solver.settings, np.arange(len(form.offset)), np.arange(size)
    settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = ACCURACY
    settings.max_iter = 60
    equal = form.rows.chosen(np.where(rows < split, rows, -1), columns).compressed(split, size)
    below = form.rows.chosen(rows - split, columns).compressed(len(rows) - split, size)
    hessian, offset = form.hessian.compressed(size, size), form.offset
    solver.setup(hessian, form.linear, equal, offset[:split], below, None, offset[split:], form.lower, form.upper)
    known: dict[str, Status] = {
        "PIQP_SOLVED": "solved",
        "PIQP_PRIMAL_INFEASIBLE": "infeasible",
        "PIQP_DUAL_INFEASIBLE": "unbounded",
    }
    status, found = known.get(solver.solve().name, "stopped"), solver.result
    return Answer(status, np.array(found.x), np.concatenate([found.y, found.z_u]), found.info.iter)


def clarabel(form: StandardForm) -> Answer:
    """A sparse interior-point method for cones, whose embedding proves a problem infeasible or unbounded."""
    solver = library("clarabel")
    settings, size, height = solver.DefaultSettings(), len(form.linear), len(form.offset)
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = ACCURACY
    kinds = {
        "second-order": lambda cone: solver.SecondOrderConeT(cone.rows),
        "exponential": lambda cone: solver.ExponentialConeT(),
        "power": lambda cone: solver.PowerConeT(cone.exponent),
        "semidefinite": lambda cone: solver.PSDTriangleConeT(int(np.sqrt(2 * cone.rows))),
    }
    limits = np.concatenate([form.upper, -form.lower])
    bounds = np.isfinite(limits).nonzero()[0]
    box = Entries(height + np.arange(len(bounds)), bounds % size, np.where(bounds < size, 1.0, -1.0))
    inequalities = height - form.equalities - sum(cone.rows for cone in form.cones)
    cones = [solver.ZeroConeT(form.equalities), solver.NonnegativeConeT(inequalities)]
    cones += [*(kinds[cone.kind](cone) for cone in form.cones), solver.NonnegativeConeT(len(bounds))]
    upper = form.hessian.part(form.hessian.rows <= form.hessian.columns).compressed(size, size)
    rows, offset = (
        joined([form.rows, box]).compressed(height + len(bounds), size),
        np.append(form.offset, limits[bounds]),
    )
    found = solver.DefaultSolver(upper, form.linear, rows, offset, cones, settings).solve()
    known: dict[str, Status] = {"Solved": "solved", "PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}
    word = str(found.status)
    status = "almost" if word == "AlmostSolved" else known.get(word.removeprefix("Almost"), "stopped")
    return Answer(status, np.array(found.x), np.array(found.z)[:height], found.iterations)

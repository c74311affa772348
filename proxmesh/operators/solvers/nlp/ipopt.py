"""A step by Ipopt, in natural units. It is for the first step, and for those that are far from the last."""

from enum import Enum, auto
from typing import Any

import numpy as np

from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.nlp.program import Iterate, Program, Rows
from proxmesh.operators.solvers.nlp.scaling import Units
from proxmesh.operators.solvers.qp.libraries import library

ca = library("casadi", "casadi")

_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "detect_simple_bounds": True,  # The functions are then never evaluated beyond a bound.
    "ipopt": {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-10,
        "acceptable_tol": 1e-7,
        "max_iter": 500,
        "mu_init": 1e-3,  # A larger barrier can carry the start off to another local minimum.
        "bound_push": 1e-4,
        "bound_frac": 1e-4,
        "bound_relax_factor": 0.0,
        "diverging_iterates_tol": 1e12,
    },
}


class Ending(Enum):
    SOLVED = auto()
    INFEASIBLE = auto()
    DIVERGED = auto()
    FAILED = auto()


_ENDINGS = {
    "Solve_Succeeded": Ending.SOLVED,
    "Solved_To_Acceptable_Level": Ending.SOLVED,
    "Feasible_Point_Found": Ending.SOLVED,
    "Infeasible_Problem_Detected": Ending.INFEASIBLE,
    "Restoration_Failed": Ending.INFEASIBLE,
    "Diverging_Iterates": Ending.DIVERGED,
}


class Ipopt:
    """Its variables are the move from the start, and for each compliant row how far that gives way."""

    def __init__(self, program: Program) -> None:
        self._program, symbols, count = program, program.symbols, program.variables
        move, start, ranges = (symbols.sym(name, count) for name in ("move", "start", "ranges"))
        give, softness = (symbols.sym(name, program.rows - program.own) for name in ("give", "softness"))
        p, weight = symbols.sym("p", len(program.arguments)), symbols.sym("weight")
        factors = symbols.sym("factors", program.rows)
        cost, rows = program.function.call([start + ranges * move, p], True, False)
        problem = {
            "x": ca.vertcat(move, give),
            "p": ca.vertcat(p, start, ranges, softness, factors, weight),
            "f": weight * cost + ca.sumsqr(give) / 2,
            "g": factors * (rows - ca.vertcat(symbols.zeros(program.own), softness * give)),
        }
        self._solver: Any = ca.nlpsol("step", "ipopt", problem, _OPTIONS)
        self.status = ""
        """Ipopt's own word for how the last call ended."""
        self.iterations = 0
        """So far."""

    def solve(self, start: Array, nudge: Array, rows: Rows, units: Units) -> tuple[Ending, Iterate]:
        """From `start`, moved by `nudge` times the variables' typical ranges."""
        program, count, root = self._program, self._program.variables, np.sqrt(units.cost)
        ranges, softness = units.factors[:count] * root, np.sqrt(rows.compliance) * root
        factors = 1 / np.maximum(root / units.factors[count:], softness)
        found = self._solver(
            x0=np.concatenate([nudge, np.zeros(program.rows - program.own)]),
            p=np.concatenate([program.arguments, start, ranges, softness[program.own :], factors, [1 / units.cost]]),
            lbg=factors * rows.lower,
            ubg=factors * rows.upper,
        )
        statistics = self._solver.stats()
        self.status = statistics["return_status"]
        self.iterations += statistics["iter_count"]
        move, prices = found["x"].full().ravel(), found["lam_g"].full().ravel()
        x, multipliers = start + ranges * move[:count], prices * factors * units.cost
        levels = program.values(x)[1] - np.concatenate([np.zeros(program.own), move[count:]]) * softness
        # An interior point is active where its price exceeds its distance from the limit.
        sides = (prices > factors * (rows.upper - levels)).astype(np.int8) - (-prices > factors * (levels - rows.lower))
        return _ENDINGS.get(self.status, Ending.FAILED), Iterate(x, multipliers, sides)

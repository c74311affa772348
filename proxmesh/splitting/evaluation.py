"""A central model's own cost and constraints, as CVXPY evaluates them at its variables' values."""

from typing import Any

import cvxpy as cp
import numpy as np

from proxmesh.operators.base import Evaluation
from proxmesh.operators.forms.cvx.canonical import is_equality, is_inequality

NEXT_TO_ROUNDING = 1e-10
"""A miss of this share of a constraint's two sides is as near as a local solver may get."""


@np.errstate(all="ignore")
def evaluate(problem: Any, sign: int) -> Evaluation:
    worst = coarse = 0.0
    for constraint in problem.constraints:
        if not (is_equality(constraint) or is_inequality(constraint) or isinstance(constraint, cp.SOC | cp.PSD)):
            worst = np.nan  # CVXPY would solve a problem of its own for the distance from such a cone.
            continue
        miss = _largest(constraint.violation())
        worst = np.maximum(worst, miss)
        if miss > coarse and miss > NEXT_TO_ROUNDING * max(_largest(side.value) for side in constraint.args):
            coarse = miss
    return Evaluation(sign * float(problem.objective.value), float(worst), coarse)


def _largest(values: Any) -> float:
    """Rounding can take a value just outside a logarithm's domain, and an infinite limit is none."""
    sizes = np.abs(values.data if hasattr(values, "nnz") else values)
    return float(np.max(sizes, initial=0.0, where=np.isfinite(sizes)))

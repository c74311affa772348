"""The common metric: the agents' mean curvature, which follows the problem's units and owes nothing to alpha."""

import numpy as np

from proxmesh.method.agents import Agents, blaming
from proxmesh.method.plain import Record
from proxmesh.method.space import Space
from proxmesh.operators.base import Operator
from proxmesh.operators.penalty import EXACT, Array, Penalty, Shape

_RIDGE = 1e-6
"""Added to the metric's correlation matrix, so that collinear columns leave it invertible."""
_EXPONENTS = 12.0
"""A probe looks for curvature between ten to the minus and ten to the plus this."""


def curvature(agents: Agents, z: Array, space: Space, insist: bool) -> Record:
    """A block's part of the sum. With `insist`, operators that claim no curvature are probed too."""
    full = space.shared is Shape.FULL
    matrix, diagonal = np.zeros((space.size, space.size) if full else (0, 0)), np.zeros(space.size)
    for agent, operator, own in zip(agents.numbers, agents.operators, z, strict=True):
        with blaming(agent):
            hint = operator.curvature(own)
        if hint is None or not np.isfinite(hint).all() or insist:
            hint = _probe(operator, space)
        if hint.ndim == 2 and full:
            matrix += hint
        else:
            diagonal += hint if hint.ndim == 1 else np.diag(hint)
    if full:
        return {"curvature": matrix + np.diag(diagonal)}
    if space.shared is Shape.SCALAR:
        for group in space.groups:
            diagonal[group] = _typical(diagonal[group])
    return {"curvature": diagonal}


def _probe(operator: Operator, space: Space) -> Array:
    """The curvature of an operator known only by its resolvent, as one number for each group; zero if none shows."""
    found = np.zeros(space.size)
    # The multipliers are held while the variables are probed, and act through the variables when their turn comes.
    held = np.full(space.size, 10.0**_EXPONENTS)
    # Not the origin, where costs are often flat and a solver's noise would pass for a slope.
    anywhere = np.cos(np.arange(space.size)) * (np.arange(space.size) < space.variables)
    for group in space.groups:
        try:
            found[group] = _bend(operator, anywhere, held, group)
        except Exception:  # These steps are far outside what the operator must take; a real fault shows in round one.
            break
        held = np.where(found > 0, found, held)
    return found


def _bend(operator: Operator, anywhere: Array, held: Array, group: slice) -> float:
    """One over the step at which the operator's response in `group` stops growing in proportion to the step.

    A bisection on the step's logarithm, about a dozen proximal steps in all, so the result scales with the operator.
    """

    def step(point: Array, exponent: float) -> Array:
        weight = held.copy()
        weight[group] = 10.0**-exponent
        return operator.prox(point, normalised(weight), EXACT, point).z

    start = step(anywhere, -_EXPONENTS - 2)
    low, high = -_EXPONENTS, _EXPONENTS
    while high - low > 0.5:
        middle = (low + high) / 2
        near, far = (np.linalg.norm((step(start, middle + shift) - start)[group]) for shift in (-0.3, 0.3))
        if near <= 1e-13 * np.linalg.norm(start[group]) or far > 2 * near:
            low = middle
        else:
            high = middle
    return 0.0 if _EXPONENTS in (-low, high) else 10.0 ** -((low + high) / 2)


def _typical(diagonal: Array) -> float:
    known = diagonal[diagonal > 0]
    return float(np.exp(np.log(known).mean())) if known.size else 0.0


def common_metric(total: Array, space: Space, agents: int) -> Array:
    """The summed curvature made positive definite, with no links to or among the multipliers."""
    diagonal = (total if total.ndim == 1 else np.diag(total)).clip(0) / agents
    typical = [_typical(diagonal[group]) for group in space.groups]
    for group, own, other in zip(space.groups, typical, reversed(typical), strict=True):
        # Curvature in the multipliers goes as one over the curvature in the variables.
        diagonal[group] = np.where(diagonal[group] > 0, diagonal[group], own or (1 / other if other else 1.0))
    if total.ndim == 1:
        return diagonal
    linked = slice(0, space.variables)
    links = (total + total.T)[linked, linked] / (2 * agents)
    np.fill_diagonal(links, 0)
    if not links.any():
        return diagonal
    scale = np.sqrt(np.outer(diagonal[linked], diagonal[linked]))
    least = min(np.linalg.eigvalsh(links / scale)[0] + 1, 0.0)
    metric = np.diag(diagonal)
    metric[linked, linked] += links / (1 + _RIDGE - 2 * least)
    return metric


def normalised(weight: Array) -> Penalty:
    """A weight S as a penalty whose metric has a diagonal of geometric mean one, so alpha keeps its usual size."""
    diagonal = weight if weight.ndim == 1 else np.diag(weight)
    if diagonal.min() == diagonal.max() and weight.ndim == 1:
        return Penalty(1 / float(diagonal[0]))
    typical = _typical(diagonal)
    return Penalty(1 / typical, weight / typical)

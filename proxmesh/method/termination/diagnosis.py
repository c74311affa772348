"""The message of a solve that did not converge: what conflicts, runs off or is still short, and what to try."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from proxmesh.method.faults import blaming
from proxmesh.method.rounds.agents import Steps
from proxmesh.method.rounds.sums import Exchanges
from proxmesh.method.settings import Settings
from proxmesh.method.status import Status
from proxmesh.method.termination import criteria
from proxmesh.method.termination.certificates import Proof, sides
from proxmesh.method.termination.probes import Probes
from proxmesh.method.termination.totals import Totals
from proxmesh.operators.penalty import Array

MOST_NAMED = 8
"""A message names this many coordinates, and this many constraints,"""
LEAST_PART = 1e-3
"""if they have this share of the weightiest one's part."""


class Finding(NamedTuple):
    headline: str
    lead: str
    """What comes before the names."""
    advice: str
    """For a model that has none of its own."""


INFEASIBLE = Finding(
    "no point meets all the agents' constraints together", "The conflict involves", "loosen a limit or a bound on them"
)
LOCALLY_INFEASIBLE = INFEASIBLE._replace(
    headline="no point near these iterates meets all the agents' constraints together, though one may lie elsewhere",
    advice="loosen a limit or a bound on them, or give another first guess",
)
UNBOUNDED = Finding(
    "the cost falls without limit along a direction that every agent allows",
    "That direction involves",
    "add a bound or a penalty",
)
UNATTAINED = UNBOUNDED._replace(headline="there is no minimiser: the cost keeps falling, ever more slowly, as z grows")
PLATEAU = UNBOUNDED._replace(
    headline="the cost has levelled off, so that its slope is lost in rounding. It probably has no minimiser",
    lead="It is level along",
)


class Causes(NamedTuple):
    """The weightiest few of each kind, as pairs [minus its part, name], so that sorting ranks them."""

    coordinates: list[list]
    constraints: list[list]
    advice: str

    def merge(self, other: "Causes") -> "Causes":
        ranked = (_weightiest([*own, *theirs]) for own, theirs in zip(self[:2], other[:2], strict=True))
        return Causes(next(ranked), next(ranked), self.advice or other.advice)


def _weightiest(causes: Sequence[Sequence]) -> list[list]:
    """One more than is named, to show that there are others."""
    return sorted(map(list, causes))[: MOST_NAMED + 1]


def of_shortfall(status: Status, errors: criteria.Errors, settings: Settings, monotone: bool) -> str:
    """For `max_rounds` and `inaccurate`."""
    if not settings.tolerance:
        return f"ran every round, as tolerance = 0 asks; the largest relative error is {max(errors):.1e}"
    short = criteria.shortfall(errors, settings.tolerance)
    fixed = settings.alpha != "auto" or not settings.accelerate
    if status is Status.INACCURATE and not monotone:
        remedy = 'alpha = "auto" with accelerate = true' if fixed else "another first guess, or bounds on the variables"
        return f"the rounds oscillate or run off, as they can where a problem is not convex: {short}. Try {remedy}"
    if status is Status.INACCURATE:
        remedy = 'alpha = "auto" with accelerate = true' if fixed else "subtracting large offsets from the data"
        return f"the rounds get no nearer: {short}. Look for a wild number, or try {remedy}, or a looser tolerance"
    remedy = 'alpha = "auto" with accelerate = true' if fixed else "a better connected graph"
    return f"reached the round limit: {short}. Try a higher max_rounds, {remedy}, or a looser tolerance"


def of_proof(probes: Probes, labels: Sequence[str], status: Status, proof: Proof) -> Exchanges[str]:
    """Coordinates are ranked by the work of what runs off in them. `labels` names them."""
    running, other = sides(proof.totals, status)
    parts = running.size * other.residual
    if status is Status.INFEASIBLE:
        return _explain(probes, labels, status, INFEASIBLE, parts, _binding(probes, proof.steps, proof.totals))
    return _explain(probes, labels, status, UNBOUNDED, parts, [])


def of_local_conflict(probes: Probes, labels: Sequence[str]) -> Exchanges[str]:
    """The iterates' own prices have run far out."""
    totals = probes.totals
    parts, binding = totals.dual.size * totals.primal.residual, _binding(probes, probes.steps, totals)
    return _explain(probes, labels, Status.LOCALLY_INFEASIBLE, LOCALLY_INFEASIBLE, parts, binding)


def of_fading(probes: Probes, labels: Sequence[str], way: Array) -> Exchanges[str]:
    return _explain(probes, labels, Status.UNBOUNDED, UNATTAINED, np.abs(way) * np.sqrt(probes.totals.weight), [])


def of_plateau(probes: Probes, labels: Sequence[str], way: Array) -> Exchanges[str]:
    return _explain(probes, labels, Status.UNBOUNDED, PLATEAU, (way != 0).astype(float), [])


def _explain(
    probes: Probes, labels: Sequence[str], status: Status, finding: Finding, parts: Array, binding: list[list]
) -> Exchanges[str]:
    led = np.arange(len(parts))[probes.sums.led]
    largest = led[np.argsort(-parts[led], kind="stable")[: MOST_NAMED + 1]]
    advice = next((one.status_advice[status] for one in probes.agents.operators if status in one.status_advice), "")
    own = Causes([[-float(parts[at]), labels[at]] for at in largest.tolist()], binding, advice)
    total = probes.sums.total(own, Causes, lambda total: total, Causes.merge)
    yield from probes.sums.pause()
    coordinates, constraints, advice = total.decision
    sentences = [finding.headline]
    if named := _listed(constraints):
        sentences.append(f"These conflict: {named}")
    if named := _listed(coordinates):
        sentences.append(f"{finding.lead} {named}")
    advice = advice or finding.advice
    return ". ".join([*sentences, advice[0].upper() + advice[1:]])


def _binding(probes: Probes, steps: Steps, far: Totals) -> list[list]:
    """An agent's k-th constraint counts for 1/k of that agent's work in the proof."""
    agents, causes = probes.agents, []
    work = np.abs(steps.forces()) * agents.holdings.copies(np.where(far.multiplier, far.magnitude, far.spread))
    each = zip(agents.numbers, agents.operators, agents.holdings.places, steps.each(), strict=True)
    for agent, operator, place, step in each:
        with blaming(agent):
            names = operator.binding_constraints(step)[: MOST_NAMED + 1]
        causes += [[-float(work[place].sum()) / k, f"{name} (agent {agent})"] for k, name in enumerate(names, 1)]
    return _weightiest(causes)


def _listed(causes: Sequence[Sequence]) -> str:
    names = [name for part, name in causes if part < LEAST_PART * causes[0][0]]
    return ", ".join(names[:MOST_NAMED]) + (" and others" if len(names) > MOST_NAMED else "")

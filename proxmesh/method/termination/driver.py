"""Decides, with all the other blocks, when a run ends and with what status."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from proxmesh.method.log_buffer import LogBuffer
from proxmesh.method.opening.epoch import Epoch, Precedent
from proxmesh.method.rounds.agents import Steps, added
from proxmesh.method.rounds.round import Round
from proxmesh.method.rounds.sums import Exchanges, NetworkSum, Sums
from proxmesh.method.settings import Settings
from proxmesh.method.termination import certificates, confirmation, criteria, diagnosis, fading, thresholds
from proxmesh.method.termination.checks import UNATTAINED, VANISHING, Checks
from proxmesh.method.termination.criteria import Reading
from proxmesh.method.termination.fading import Slope
from proxmesh.method.termination.probes import Probes
from proxmesh.method.termination.restart import Restart, Restarts
from proxmesh.method.warm_starts.inheritance import Inheritance
from proxmesh.operators.penalty import Array


class Closing(NamedTuple):
    """What an audit sums besides a `Reading`."""

    sums: dict[str, float]
    """The operators' `final_sums`."""
    outward: float
    """See `Trail.outward`."""

    def merge(self, other: "Closing") -> "Closing":
        return Closing(added(self.sums, other.sums), self.outward + other.outward)


class Summed(NamedTuple):
    """Some steps, which `probes` holds, with all that the network has summed of them."""

    probes: Probes
    reading: Reading
    closing: Closing
    costs: Array


class Verdict(NamedTuple):
    """Why a run ended. The numbers are known only if the agents ended together."""

    status: str
    message: str
    solution: Array | None = None
    """The mean over the network of each coordinate that the block holds."""
    objective: float | None = None
    violation: float | None = None
    sums: Mapping[str, float] = MappingProxyType({})
    """Of the operators' `final_sums`."""
    costs: Sequence[float] = ()
    """Of the block's agents."""
    bad_input: bool = False
    precedent: Precedent = Precedent()


class ColdStart:
    """The rounds should begin again from nothing."""


class Termination:
    """A check that looks final only calls for an audit: the rounds pause, and the iterates that the agents then hold
    are tested. So a status always describes the answer returned."""

    def __init__(self, settings: Settings, epoch: Epoch, sums: Sums, log: LogBuffer) -> None:
        self._settings, self._agents, self._sums = settings, epoch.agents, sums
        self._first_penalty, self._labels, self._expected = epoch.penalties.step, epoch.space.labels, epoch.expected
        self._checks, self._inheritance = Checks(settings, epoch, sums, log), Inheritance(settings, epoch, sums)
        self._restarts, self.rest = Restarts(settings.tolerance), certificates.Rest()
        self.due = 0
        """The next round after which to call `watch`."""
        self._next_audit = self._refused = 0
        self._refusals = self._misses = 0
        """The audits after which the rounds went on, and those of them that were not called on a suspicion alone."""

    def watch(self, number: int, steps: Steps) -> list[str] | None:
        """If an audit is due, returns the statuses besides `converged` to look into."""
        back = self._checks.follow(number, steps)
        if back and not self._restarts.first_cost:
            self._restarts.first_cost = back.cost
        last = int(min(self._settings.max_rounds, self._inheritance.due))
        self.due = min(self._checks.due, self._expected if self._expected > number else last, last)
        if back and (back.suspects or (back.passed and number >= self._next_audit)):
            return back.suspects
        return [] if number >= last or number == self._expected else None

    def measured(self, number: int, steps: Steps, status: str, message: str) -> Exchanges[Verdict]:
        """For a run that ends whatever its iterates are: how far off they are."""
        now = yield from self._summed(steps)
        self._record(number, now)
        return self._verdict(status, message, now)

    def audit(
        self, number: int, steps: Steps, iteration: Round, suspects: list[str]
    ) -> Exchanges[Verdict | Restart | ColdStart | None]:
        """Test the present iterates. Returns the network's verdict, or how the rounds go on."""
        settings, tolerance, curved = self._settings, self._settings.tolerance, None
        if tolerance and settings.metric != "none":
            curved = self._sums.by_coordinate(self._agents.least_curvature()[None], shared=1)
        now = yield from self._summed(steps)
        errors, (probes, reading, closing, _) = self._record(number, now), now
        sound, may_go_on = errors.meet(tolerance), number < settings.max_rounds
        if (yield from self._inheritance.outdated(number, self._misses, reading if sound else None)):
            if may_go_on:
                return ColdStart()
            sound = False
        self._misses += sound or not suspects
        right = (yield from self._confirmed(now, curved.rows[0] if curved else 0.0)) if sound else None
        if sound and (restart := (yield from self._restarts.needed(probes, reading, right.reading if right else None))):
            if may_go_on:
                self._checks.forget()
                return restart
            right = None
        if right and 0 < thresholds.RUN_OFF * self._restarts.first_cost < reading.cost:
            right = right if (yield from confirmation.above_rounding(probes, reading, tolerance)) else None
        if right:  # A slope that fades passes the test in the end, while z is still on its way.
            suspects = [UNATTAINED] if closing.outward > thresholds.TRAVELLED * reading.sizes.work[0] else []
        elif VANISHING in suspects:
            at_origin = yield from confirmation.at_origin(probes, tolerance)
            right, suspects = (yield from self._in_place(now, at_origin)), []
        ending = yield from self._judge(probes, reading, right is not None, iteration, suspects)
        if ending and ending[0] == "converged" and right:
            steps.adopt(right.probes.steps)
            precedent = Precedent(self._checks.first_passed(self._refused, number), float(reading.sizes.work.sum()))
            return self._verdict(*ending, right)._replace(precedent=precedent)
        if ending and ending[0] == "unbounded" and self._inheritance.warm:
            if may_go_on:
                return ColdStart()  # A proof reaches only so many times as far as the iterates, whose scale may be off.
            ending = None
        if ending is None and may_go_on:
            self._refuse(number, reading, suspects)
            return None
        fixed = settings.alpha != "auto" or not settings.accelerate
        return self._verdict(*(ending or ("max_rounds", criteria.shortfall(errors, tolerance, fixed))), now)

    def _summed(self, steps: Steps) -> Exchanges[Summed]:
        sums, agents, checks = self._sums, self._agents, self._checks
        judged: NetworkSum[Reading, Reading] = NetworkSum(sums, Reading, lambda total: total, Reading.merge)
        costs, rows = checks.measure(steps, judged, shared=None if self._settings.tolerance else 1)
        own = Closing(agents.final_sums(steps), checks.trail.outward(steps))
        closing = sums.total(own, Closing, lambda total: total, Closing.merge)
        yield from sums.pause(coordinates=True)
        totals = checks.tally.totals(rows, steps.penalty)
        probes = Probes(agents, sums, checks.tally, steps, totals, self._first_penalty)
        return Summed(probes, judged.decision, closing.decision, costs)

    def _record(self, number: int, now: Summed) -> criteria.Errors:
        errors = criteria.errors(now.reading, self._settings.tolerance)
        self._checks.record(number, now.reading, errors, now.probes.steps.penalty.alpha)
        return errors

    def _confirmed(self, now: Summed, curvature: Array | float) -> Exchanges[Summed | None]:
        """The steps to return, if the iterates pass the probes."""
        tolerance = self._settings.tolerance
        softest = self._inheritance.softest if self._misses > thresholds.STRICT_AUDITS else np.inf
        steps = yield from confirmation.confirmed(now.probes, now.reading, tolerance, curvature, softest)
        return (yield from self._in_place(now, steps))

    def _in_place(self, now: Summed, steps: Steps | None) -> Exchanges[Summed | None]:
        """A probe's steps, if they may stand in for the iterates."""
        if steps is None or steps is now.probes.steps:
            return None if steps is None else now
        after = yield from self._summed(steps)
        return after if confirmation.same_cost(now.reading, after.reading, self._settings.tolerance) else None

    def _refuse(self, number: int, reading: Reading, suspects: list[str]) -> None:
        self._refusals, self._refused = self._refusals + 1, number
        if any(status in certificates.VALUES_RUN for status in suspects):
            self.rest.doubt(number, reading, self._checks.comparison_wait(number))
        self._next_audit = number + min(self._misses**2, number // thresholds.BACK_OFF_SHARE)

    def _verdict(self, status: str, message: str, final: Summed) -> Verdict:
        probes, reading, closing, costs = final
        known = np.isfinite(reading.objective) and status not in certificates.VALUES_RUN
        objective, violation = reading.objective if known else None, reading.violation(self._sums.layout.total)
        return Verdict(status, message, probes.totals.mean, objective, violation, closing.sums, costs.tolist())

    def _judge(
        self, probes: Probes, reading: Reading, passed: bool, iteration: Round, suspects: list[str]
    ) -> Exchanges[tuple[str, str] | None]:
        """The status that probes bear out, with its message."""
        tolerance = self._settings.tolerance
        for status in certificates.VALUES_RUN:
            if status in suspects:
                drift = probes.steps.penalty.force(iteration.dual_drift())
                if proof := (yield from certificates.disproof(probes, reading, drift, status, self._refusals)):
                    return status, (yield from diagnosis.of_proof(probes, self._labels, status, proof))
        earlier = self._checks.trail.earlier if UNATTAINED in suspects else None
        if earlier is not None and not reading.curved:
            passed = passed and (yield from fading.ends_here(probes, earlier))
        elif earlier is not None:
            slope, way = yield from fading.ahead(probes, earlier, converging=passed)
            if slope is Slope.NEVER_ENDS:
                return "unbounded", (yield from diagnosis.of_fading(probes, self._labels, way))
            passed = passed and slope is Slope.ENDS_HERE
        return ("converged", f"met the tolerance of {tolerance:g}") if passed else None

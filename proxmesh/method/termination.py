"""Decides, with all the other blocks, when a run ends and with what status."""

from collections import deque
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from proxmesh.method import certificates, confirmation, diagnosis, fading, stopping, thresholds
from proxmesh.method.agents import Steps, added
from proxmesh.method.epoch import Epoch, Precedent
from proxmesh.method.fading import Slope, Trail
from proxmesh.method.inheritance import Inheritance
from proxmesh.method.log_buffer import LogBuffer
from proxmesh.method.probes import Probes
from proxmesh.method.reports import CHECK_COLUMNS
from proxmesh.method.restart import Restart, Restarts
from proxmesh.method.round import Round
from proxmesh.method.settings import Settings
from proxmesh.method.stopping import Errors, Reading
from proxmesh.method.sums import Exchanges, NetworkSum, Sums
from proxmesh.method.totals import MAXIMA, Tally
from proxmesh.operators.penalty import Array

UNATTAINED = "unattained"
"""A suspicion besides the statuses: the cost has an infimum, or falls ever more slowly, but has no minimiser."""
VANISHING = "vanishing"
"""Another: z and all the v_i tend to zero, as after a warm start towards data that are all zero. Or z is zero, and the
v_i are the operators' rounding."""


class Check(NamedTuple):
    passed: bool
    suspects: list[str]
    """The statuses besides `converged` that are worth a probe."""
    row: list[float]
    """Of CHECK_COLUMNS."""


class Closing(NamedTuple):
    """What an audit sums besides a `Reading`."""

    sums: dict[str, float]
    """The operators' `final_sums`."""
    outward: float
    """See `Trail.outward`."""

    def merge(self, other: "Closing") -> "Closing":
        return Closing(added(self.sums, other.sums), self.outward + other.outward)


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
    bad_input: bool = False
    precedent: Precedent = Precedent()
    costs: Sequence[float] = ()
    """Of the block's agents."""


class ColdStart:
    """The rounds should begin again from nothing."""


class Termination:
    """Checks ride along with the rounds and come back late. One that looks final only calls for an audit: the rounds
    pause, and the iterates that the agents then hold are tested. So a status always describes the answer returned."""

    def __init__(self, settings: Settings, epoch: Epoch, sums: Sums, log: LogBuffer) -> None:
        space, agents, self._first_penalty = epoch.space, epoch.agents, epoch.penalties.step
        self._settings, self._agents, self._sums, self._log = settings, agents, sums, log
        self._tally, self._delay = Tally(space, agents.holdings), sums.layout.delay
        self._least_interval = thresholds.CHECK_INTERVAL
        if not settings.tolerance:
            self._least_interval = thresholds.IDLE_FACTOR * thresholds.LONG_INTERVAL
        elif agents.holdings.width > thresholds.LONG_VECTOR:
            self._least_interval = thresholds.LONG_INTERVAL
        self._next_check = self.due = 0
        """`due` is the next round after which to call `watch`."""
        self._checks: deque[tuple[int, NetworkSum[Reading, Check]]] = deque()
        self._passed: list[int] = []
        """The rounds of the checks that have come back and passed."""
        self._expected, self._curved = epoch.expected, not agents.piecewise_affine()
        self._restarts = Restarts(settings.tolerance)
        self._next_audit = self._refused = self._next_comparison = self._comparisons = 0
        self._refusals = self._misses = 0
        """The audits after which the rounds went on, and those of them that were not called on a suspicion alone."""
        self._residuals = dict.fromkeys(certificates.VALUES_RUN, np.inf)
        self._work, self._first_energy = 0.0, -1.0
        self.rest = certificates.Rest()
        self._inheritance = Inheritance(settings, epoch, sums)
        self._labels, self._trail = space.labels, Trail(~agents.holdings.copies(self._tally.multiplier))

    def watch(self, number: int, steps: Steps) -> list[str] | None:
        """If an audit is due, returns the statuses besides `converged` to look into."""
        if number == self._expected:  # The audit takes the place of a check.
            self._trail.extend(steps.z)
        elif number >= self._next_check:
            self._next_check = self._check_after(number)
            alpha, compare = steps.penalty.alpha, bool(self._settings.tolerance) and number >= self._next_comparison
            if compare:
                self._next_comparison = number + self._comparison_wait(number)
                self._trail.extend(steps.z)
            check = NetworkSum(
                self._sums, Check, lambda total: self._check(number, total, alpha, compare), Reading.merge
            )
            self._measure(steps, check, shared=0)
            self._checks.append((number + self._delay, check))
        back = self._take_check() if self._checks and number >= self._checks[0][0] else None
        if back and not self._restarts.first_cost:
            self._restarts.first_cost = abs(back.row[CHECK_COLUMNS.index("objective")])
        last = int(min(self._settings.max_rounds, self._inheritance.due))
        expected = self._expected if self._expected > number else last
        self.due = min(self._next_check, self._checks[0][0] if self._checks else last, expected, last)
        if back:
            self._log.note_check(back.row)
        if back and (back.suspects or (back.passed and number >= self._next_audit)):
            return back.suspects
        return [] if number >= last or number == self._expected else None

    def _check_after(self, number: int) -> int:
        """Checks are half as many until one interval before the expected round. That one may show an earlier end."""
        interval = max(self._least_interval, min(number // thresholds.CHECK_SHARE, thresholds.LONGEST_INTERVAL))
        return max(number + interval, min(number + 2 * interval, self._expected - interval))

    def _take_check(self) -> Check:
        check = self._checks.popleft()[1].decision
        if check.passed:
            self._passed.append(int(check.row[0]))
        return check

    def _comparison_wait(self, number: int) -> int:
        return max(thresholds.FIRST_COMPARISON, self._delay, number // thresholds.BACK_OFF_SHARE)

    def _measure(
        self, steps: Steps, reading: NetworkSum[Reading, Check] | NetworkSum[Reading, Reading], shared: int | None
    ) -> Array:
        """Returns the rows in which the first `shared` totals will arrive; None asks for all."""
        costs, coupling = self._agents.terms(steps)
        self._costs = costs
        penalty, rows, tolerance = steps.penalty, self._tally.rows(steps, coupling), self._settings.tolerance

        def summed(led: Array) -> None:
            totals = self._tally.totals(led, penalty, self._sums.led)
            reading.contribute(stopping.read(totals, costs, self._trail.creeping, self._curved, tolerance))

        return self._sums.by_coordinate(rows, MAXIMA, len(rows) if shared is None else shared, summed).rows

    def _record(self, number: int, reading: Reading, errors: Errors, alpha: float) -> list[float]:
        violation = reading.violation(self._sums.layout.total)
        row = [float(each) for each in (number, errors.spread, errors.imbalance, reading.objective, violation, alpha)]
        self._log.add_check(row)
        return row

    def _check(self, number: int, reading: Reading, alpha: float, compare: bool) -> Check:
        """At the root."""
        tolerance, suspects = self._settings.tolerance, []
        if compare:
            suspects += [UNATTAINED] if reading.creeping and reading.curved else []
            work = float(reading.sizes.work.sum())
            growing, self._work = work > thresholds.GROWTH * self._work, work
            for status, before in self._residuals.items():
                now = self._residuals[status] = certificates.residual(reading, status)
                if abs(now - before) < thresholds.STUCK * now or (growing and now > thresholds.STUCK * before):
                    suspects.append(status)
            self._comparisons += 1
        suspects = suspects if self._comparisons > thresholds.TRUSTED_COMPARISONS else []
        energy = float((reading.sizes.z + reading.sizes.v).sum())
        stuck_at_zero = compare and self._first_energy > 0 and not reading.sizes.z.any()
        if stuck_at_zero or energy < tolerance * tolerance * self._first_energy:
            suspects, self._first_energy = [*suspects, VANISHING], 0.0  # One look settles it.
        elif self._first_energy < 0:
            self._first_energy = energy
        errors = stopping.errors(reading, tolerance)
        return Check(errors.meet(tolerance), suspects, self._record(number, reading, errors, alpha))

    def _summed(self, steps: Steps) -> Exchanges[tuple[Probes, Reading, Errors, Closing]]:
        sums, agents, tolerance = self._sums, self._agents, self._settings.tolerance
        judged: NetworkSum[Reading, Reading] = NetworkSum(sums, Reading, lambda total: total, Reading.merge)
        rows = self._measure(steps, judged, shared=None if tolerance else 1)
        own = Closing(agents.final_sums(steps), self._trail.outward(steps))
        closing = sums.total(own, Closing, lambda total: total, Closing.merge)
        yield from sums.pause(coordinates=True)
        probes = Probes(agents, sums, self._tally, steps, self._tally.totals(rows, steps.penalty), self._first_penalty)
        return probes, judged.decision, stopping.errors(judged.decision, tolerance), closing.decision

    def measured(self, number: int, steps: Steps, status: str, message: str) -> Exchanges[Verdict]:
        """For a run that ends whatever its iterates are: how far off they are."""
        probes, reading, errors, closing = yield from self._summed(steps)
        self._record(number, reading, errors, steps.penalty.alpha)
        return self._verdict(status, message, probes, reading, closing)

    def _verdict(self, status: str, message: str, probes: Probes, reading: Reading, closing: Closing) -> Verdict:
        known = np.isfinite(reading.objective) and status not in certificates.VALUES_RUN
        objective, violation = reading.objective if known else None, reading.violation(self._sums.layout.total)
        costs = self._costs.tolist()
        return Verdict(status, message, probes.totals.mean, objective, violation, closing.sums, costs=costs)

    def audit(
        self, number: int, steps: Steps, iteration: Round, suspects: list[str]
    ) -> Exchanges[Verdict | Restart | ColdStart | None]:
        """Test the present iterates. Returns the network's verdict, or None if the rounds go on."""
        settings, tolerance, inheritance = self._settings, self._settings.tolerance, self._inheritance
        curved = None
        if tolerance and settings.metric != "none":
            curved = self._sums.by_coordinate(self._agents.least_curvature()[None], shared=1)
        probes, reading, errors, closing = yield from self._summed(steps)
        self._record(number, reading, errors, steps.penalty.alpha)
        sound, least = errors.meet(tolerance), curved.rows[0] if curved else 0.0
        work = float(reading.sizes.work.sum())
        if inheritance.in_doubt(number, self._misses, work if sound else None) and (yield from inheritance.outdated()):
            if number < settings.max_rounds:
                return ColdStart()
            sound = False
        self._misses += sound or not suspects
        right = None
        if sound:
            right = yield from confirmation.confirmed(probes, reading, tolerance, least, inheritance.softest)
        if sound and (restart := (yield from self._restarts.needed(probes, reading, right))):
            if number < settings.max_rounds:
                self._checks.clear()
                self._passed.clear()
                return restart
            right = None
        if right is not None and 0 < thresholds.RUN_OFF * self._restarts.first_cost < reading.cost:
            right = right if (yield from confirmation.above_rounding(probes, reading, tolerance)) else None
        if right is None and VANISHING in suspects:
            right, suspects = (yield from confirmation.at_origin(probes, tolerance)), []
        elif right is not None:  # A slope that fades passes the test in the end, while z is still on its way.
            moving = closing.outward > thresholds.TRAVELLED * reading.sizes.work[0]
            suspects = [UNATTAINED] if moving else []
        ending = yield from self._judge(probes, reading, right is not None, iteration, suspects)
        if ending and ending[0] == "converged" and right is not None and right is not steps:
            pinned, after, _, pinned_closing = yield from self._summed(right)
            if confirmation.same_cost(reading, after, tolerance):
                probes, reading, closing = pinned, after, pinned_closing
                steps.adopt(right)
            else:
                ending = None
        if ending is None and number >= settings.max_rounds:
            fixed = settings.alpha != "auto" or not settings.accelerate
            ending = "max_rounds", stopping.shortfall(errors, tolerance, fixed)
        if ending is None:
            self._refusals, self._refused = self._refusals + 1, number
            if any(status in certificates.VALUES_RUN for status in suspects):
                self.rest.doubt(number, reading, self._comparison_wait(number))
            self._next_audit = number + min(self._misses**2, number // thresholds.BACK_OFF_SHARE)
            return None
        verdict = self._verdict(*ending, probes, reading, closing)
        return verdict._replace(precedent=Precedent(self._first_met(number), work))

    def _first_met(self, number: int) -> int:
        """An audit's pause brings back every check that was under way."""
        while self._checks:
            self._take_check()
        return next((passed for passed in self._passed if passed > self._refused), number)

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
        earlier = self._trail.earlier if UNATTAINED in suspects else None
        if earlier is not None and not reading.curved:
            passed = passed and (yield from fading.ends_here(probes, earlier))
        elif earlier is not None:
            slope, way = yield from fading.ahead(probes, earlier, converging=passed)
            if slope is Slope.NEVER_ENDS:
                return "unbounded", (yield from diagnosis.of_fading(probes, self._labels, way))
            passed = passed and slope is Slope.ENDS_HERE
        return ("converged", f"met the tolerance of {tolerance:g}") if passed else None

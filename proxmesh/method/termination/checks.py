"""The stopping test as it rides along with the rounds. It comes back late, and so only says when an audit is due."""

from collections import deque
from typing import NamedTuple

import numpy as np

from proxmesh.method.log_buffer import LogBuffer
from proxmesh.method.opening.epoch import Epoch
from proxmesh.method.reports import CHECK_COLUMNS
from proxmesh.method.rounds.agents import Steps
from proxmesh.method.rounds.sums import NetworkSum, Sums
from proxmesh.method.settings import Settings
from proxmesh.method.termination import certificates, criteria, thresholds
from proxmesh.method.termination.criteria import Errors, Reading
from proxmesh.method.termination.fading import Trail
from proxmesh.method.termination.totals import MAXIMA, Tally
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

    @property
    def cost(self) -> float:
        return abs(self.row[CHECK_COLUMNS.index("objective")])


class Checks:
    def __init__(self, settings: Settings, epoch: Epoch, sums: Sums, log: LogBuffer) -> None:
        agents = epoch.agents
        self._tolerance, self._agents, self._sums, self._log = settings.tolerance, agents, sums, log
        self._expected, self._curved, self._delay = epoch.expected, not agents.piecewise_affine(), sums.layout.delay
        self.tally = Tally(epoch.space, agents.holdings)
        self.trail = Trail(~agents.holdings.copies(self.tally.multiplier))
        self._least_interval = thresholds.CHECK_INTERVAL
        if not settings.tolerance:
            self._least_interval = thresholds.IDLE_FACTOR * thresholds.LONG_INTERVAL
        elif agents.holdings.width > thresholds.LONG_VECTOR:
            self._least_interval = thresholds.LONG_INTERVAL
        self._next = self._next_comparison = self._comparisons = 0
        self._flying: deque[tuple[int, NetworkSum[Reading, Check]]] = deque()
        self._passed: list[int] = []
        """The rounds of the checks that have come back and passed."""
        self._residuals = dict.fromkeys(certificates.VALUES_RUN, np.inf)
        self._work, self._first_energy = 0.0, -1.0

    @property
    def due(self) -> int:
        """The next round after which to call `follow`."""
        return min(self._next, self._flying[0][0]) if self._flying else self._next

    def follow(self, number: int, steps: Steps) -> Check | None:
        """Launch a check if it is time. Returns an earlier one if that is back."""
        if number == self._expected:  # The audit takes the place of a check.
            self.trail.extend(steps.z)
        elif number >= self._next:
            self._next = self._after(number)
            alpha, compare = steps.penalty.alpha, bool(self._tolerance) and number >= self._next_comparison
            if compare:
                self._next_comparison = number + self.comparison_wait(number)
                self.trail.extend(steps.z)
            check = NetworkSum(
                self._sums, Check, lambda total: self._judge(number, total, alpha, compare), Reading.merge
            )
            self.measure(steps, check, shared=0)
            self._flying.append((number + self._delay, check))
        if not (self._flying and number >= self._flying[0][0]):
            return None
        back = self._take()
        self._log.note_check(back.row)
        return back

    def forget(self) -> None:
        """For iterates that start again."""
        self._flying.clear()
        self._passed.clear()

    def first_passed(self, after: int, otherwise: int) -> int:
        """Call in an audit, whose pause brings back every check that was under way."""
        while self._flying:
            self._take()
        return next((number for number in self._passed if number > after), otherwise)

    def comparison_wait(self, number: int) -> int:
        return max(thresholds.FIRST_COMPARISON, self._delay, number // thresholds.BACK_OFF_SHARE)

    def measure(
        self, steps: Steps, reading: NetworkSum[Reading, Check] | NetworkSum[Reading, Reading], shared: int | None
    ) -> tuple[Array, Array]:
        """Returns the agents' costs, and the rows in which the first `shared` totals will arrive; None asks for all."""
        costs, coupling = self._agents.terms(steps)
        penalty, rows = steps.penalty, self.tally.rows(steps, coupling)

        def summed(led: Array) -> None:
            totals = self.tally.totals(led, penalty, self._sums.led)
            reading.contribute(criteria.read(totals, costs, self.trail.creeping, self._curved, self._tolerance))

        return costs, self._sums.by_coordinate(rows, MAXIMA, len(rows) if shared is None else shared, summed).rows

    def record(self, number: int, reading: Reading, errors: Errors, alpha: float) -> list[float]:
        violation = reading.violation(self._sums.layout.total)
        row = [float(each) for each in (number, errors.spread, errors.imbalance, reading.objective, violation, alpha)]
        self._log.add_check(row)
        return row

    def _after(self, number: int) -> int:
        """Checks are half as many until one interval before the expected round. That one may show an earlier end."""
        interval = max(self._least_interval, min(number // thresholds.CHECK_SHARE, thresholds.LONGEST_INTERVAL))
        return max(number + interval, min(number + 2 * interval, self._expected - interval))

    def _take(self) -> Check:
        check = self._flying.popleft()[1].decision
        if check.passed:
            self._passed.append(int(check.row[0]))
        return check

    def _judge(self, number: int, reading: Reading, alpha: float, compare: bool) -> Check:
        """At the root."""
        tolerance, suspects = self._tolerance, []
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
        errors = criteria.errors(reading, tolerance)
        return Check(errors.meet(tolerance), suspects, self.record(number, reading, errors, alpha))

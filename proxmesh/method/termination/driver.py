"""Decides, with all the other blocks, when a solve ends and with what status.

`checks` ride along with the rounds. One that looks final calls for an *audit*, which tests the steps that are then
returned. So a status always describes the answer.
"""

from math import inf, isfinite

from proxmesh.method.log_buffer import LogBuffer
from proxmesh.method.opening.epoch import Epoch
from proxmesh.method.rounds.agents import Steps
from proxmesh.method.rounds.sums import Exchanges, Sums
from proxmesh.method.settings import Settings
from proxmesh.method.status import HOPELESS, Status
from proxmesh.method.termination import conditioning, confirmation, criteria, diagnosis, fading, local_minimum, plateau
from proxmesh.method.termination.checks import Audit, Checks
from proxmesh.method.termination.criteria import Statistics
from proxmesh.method.termination.no_solution import Search
from proxmesh.method.termination.progress import RUNNING_OFF, Suspicion
from proxmesh.method.termination.restarts import COLD, Restart, Restarts
from proxmesh.method.termination.verdict import Forecast, Verdict
from proxmesh.operators.penalty import Array

Finding = Verdict | Restart | None
"""With None the rounds go on."""
_DOUBTFUL = Status.UNBOUNDED, Status.LOCALLY_INFEASIBLE, Status.INACCURATE


class Termination:
    def __init__(self, settings: Settings, epoch: Epoch, sums: Sums, log: LogBuffer, restarts: Restarts) -> None:
        self._settings, self._tolerance, self._epoch, self._restarts = settings, settings.tolerance, epoch, restarts
        self._checks, self._alone = Checks(settings, epoch, sums, log), not sums.layout.peers
        self._search = Search(epoch, self._checks.trail)
        self._refusals = self._last_refusal = 0
        """How often iterates that met the criteria were not confirmed, and in which round last."""
        self.due = 0
        """The next round after which to call `watch`."""
        self._monotone, self._agents = epoch.space.monotone, sums.layout.total
        self._trusted_from = 0 if self._monotone else inf
        """The first round whose iterates may be called converged. See `local_minimum`."""
        self.shaking = 0.0
        """Unless this is zero, the next round's steps are to go through `shake`."""

    def shake(self, z: Array) -> Array:
        size, self.shaking = self.shaking, 0.0
        return local_minimum.shaken(z, size, self._epoch, self._agents)

    def resting(self, number: int) -> bool:
        """Whether the penalties are to be left alone in this round."""
        until = self._search.next_round
        return self._search.resting and number < until + self._checks.comparison_wait(until)

    def watch(self, number: int, steps: Steps) -> Exchanges[Finding]:
        """Follow the checks, and take an audit if one is due. Every block gets the same finding."""
        back, expected, last = self._checks.follow(number, steps), self._epoch.expected, self._settings.max_rounds
        self.due = min(self._checks.due, expected if expected > number else last, last)
        if self._epoch.rounds:
            return None
        if back and back.shake and self._trusted_from == inf:
            self.shaking, self._trusted_from = back.shake, number + 2
        suspicion = back.suspicion if back else Suspicion.NONE
        if number < self._search.next_round:
            suspicion &= ~RUNNING_OFF
        if not self._restarts.may_help:
            suspicion &= ~Suspicion.SLOW
        kept = back.audit if back and not suspicion and number < last else None
        tested = back.round if back and kept else number
        passed = back and back.passed and back.round >= self._trusted_from
        passed = passed and tested >= self._last_refusal + min(self._refusals**2, number // 5)
        if passed and kept:
            number, now = tested, (yield from kept.result())
        elif suspicion or passed or number >= last or number == expected:
            now = yield from self._checks.audit(number, steps, hopeful=not suspicion)
        else:
            return None
        finding = COLD if Suspicion.BAD_START in suspicion else (yield from self._judge(number, now, suspicion))
        doubtful = isinstance(finding, Verdict) and finding.status in _DOUBTFUL
        if doubtful and self._epoch.start.carried_over:
            finding = COLD  # The warm start may be to blame.
        if isinstance(finding, Verdict):
            steps.adopt(now.probes.steps)
        elif number >= last:
            return self._unfinished(Status.MAX_ROUNDS, now)
        return finding

    def measure(self, verdict: Verdict, number: int, steps: Steps) -> Exchanges[Verdict]:
        """`verdict` with the figures of these steps, which are not judged."""
        return self._measured(verdict, (yield from self._checks.audit(number, steps, judged=False)))

    def _judge(self, number: int, now: Audit, suspicion: Suspicion) -> Exchanges[Finding]:
        sums, totals = now.probes.statistics, now.probes.totals
        if criteria.errors(sums, self._tolerance).meet(self._tolerance) and number >= self._trusted_from:
            if self._monotone and (
                restart := self._restarts.before_verdict(sums, totals, self._epoch.start.carried_over)
            ):
                return restart
            if verdict := (yield from self._confirm(number, now)):
                return verdict
            self._refusals, self._last_refusal = self._refusals + 1, number
        if Suspicion.INFEASIBLE in suspicion and not self._monotone:
            message = yield from diagnosis.of_local_conflict(now.probes, self._epoch.space.labels)
            return self._measured(Verdict(Status.LOCALLY_INFEASIBLE, message), now)
        suspected = self._monotone and suspicion & (RUNNING_OFF | Suspicion.STUCK)
        if suspected and (verdict := (yield from self._search.disprove(number, now.probes, suspicion))):
            return self._measured(verdict, now)
        if Suspicion.SLOW in suspicion and (restart := self._restarts.when_slow(sums, totals)):
            return restart
        return self._unfinished(Status.INACCURATE, now) if Suspicion.STUCK in suspicion else None

    def _confirm(self, number: int, now: Audit) -> Exchanges[Verdict | None]:
        """For iterates that meet the criteria."""
        probes, tolerance = now.probes, self._tolerance
        if (yield from conditioning.hidden_slope(probes, self._epoch)):
            return None
        if self._monotone and (way := (yield from plateau.way_on(probes))) is not None:
            message = yield from diagnosis.of_plateau(probes, self._epoch.space.labels, way)
            return self._measured(Verdict(Status.INACCURATE, message), now)
        found = yield from confirmation.confirmed(probes, tolerance, now.least_curvature, self._refusals, now.early)
        if not found:
            return None
        if fading.on_its_way(probes.statistics):
            ends, unbounded = yield from self._search.ahead(probes, converging=True)
            if not ends:
                return self._measured(unbounded, now) if unbounded and self._monotone else None
        if found.steps is not probes.steps:
            now = yield from self._checks.audit(number, found.steps)
            rise = now.probes.statistics.objective - probes.statistics.objective
            if rise > criteria.SLACK * found.allowance + probes.statistics.open_primal_gap:
                return None  # Convexity rules that out, so the probe's step was wrong.
        written = self._as_written(now)
        if not criteria.holds_as_written(now.probes.statistics, written, found.allowance, tolerance):
            return None
        probes.steps.adopt(found.steps)
        forecast = Forecast(self._checks.first_passed(self._last_refusal, number), found.allowance)
        message = f"met the tolerance of {tolerance:g}" + ("" if self._monotone else " at a local minimum")
        return self._measured(Verdict(Status.CONVERGED, message, forecast=forecast), now, written)

    def _as_written(self, now: Audit) -> Statistics:
        """With the user's own cost and constraints at the values returned, where this block can evaluate them."""
        found = now.probes.agents.whole_model(now.probes.steps) if self._alone else None
        known = {key: each for key, each in found._asdict().items() if isfinite(each)} if found else {}
        return now.probes.statistics._replace(**known)

    def _unfinished(self, status: Status, now: Audit) -> Verdict:
        errors = criteria.errors(now.probes.statistics, self._tolerance)
        return self._measured(
            Verdict(status, diagnosis.of_shortfall(status, errors, self._settings, self._monotone)), now
        )

    def _measured(self, verdict: Verdict, now: Audit, written: Statistics | None = None) -> Verdict:
        sums = written or self._as_written(now)
        return verdict._replace(
            solution=now.probes.totals.mean,
            objective=sums.objective if isfinite(sums.objective) and verdict.status not in HOPELESS else None,
            violation=sums.violation,
            sums=now.final_sums,
            costs=now.costs.tolist(),
        )

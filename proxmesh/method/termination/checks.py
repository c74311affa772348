"""Sums the `Statistics` over the network.

A *check* rides along with the rounds. It comes back late, and so only says when an *audit* is due, for which the rounds
pause during one pass over the tree. A warm solve pauses in the round that the last solve suggests. If that was too
early, it does not pause again: each later check then gathers all that an audit needs, and keeps its steps.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from proxmesh.method.log_buffer import LogBuffer
from proxmesh.method.opening.epoch import Epoch
from proxmesh.method.rounds.agents import Steps, added
from proxmesh.method.rounds.sums import Exchanges, NetworkSum, Ride, Sums
from proxmesh.method.settings import Settings
from proxmesh.method.termination import criteria, local_minimum
from proxmesh.method.termination.confirmation import EarlyProbe
from proxmesh.method.termination.criteria import Statistics
from proxmesh.method.termination.fading import Trail
from proxmesh.method.termination.local_minimum import LocalProgress
from proxmesh.method.termination.probes import Probes
from proxmesh.method.termination.progress import Progress, Suspicion
from proxmesh.method.termination.totals import Tally
from proxmesh.operators.penalty import Array

INTERVAL = 4
"""The fewest rounds between two checks. One costs about as much as a cheap round."""
LONG_VECTOR = 5000
LONG_INTERVAL = 20
"""The same where all hold more than LONG_VECTOR coordinates, so that a check is dear in traffic."""
IDLE_INTERVAL = 40
"""The same with no tolerance, where checks only feed the log."""
LONGEST_INTERVAL = 100
"""Later they come every 4% of the rounds so far, up to this."""
COMPARISON_INTERVAL = 20
"""The fewest rounds between two comparisons (see `Progress`). Later it is a fifth of the rounds so far."""
ORDINARY = Statistics(dual_size=1.0)
"""What an early probe assumes of the sums: the forces have not vanished."""


class Reading(NamedTuple):
    """What the root sends down."""

    statistics: Statistics
    suspicion: int = 0
    """A `Suspicion`."""


class FinalSums(NamedTuple):
    values: dict[str, float]

    def merge(self, other: "FinalSums") -> "FinalSums":
        return FinalSums(added(self.values, other.values))


class Audit(NamedTuple):
    """Some steps, which `probes` holds, with all that the network has summed of them."""

    probes: Probes
    final_sums: dict[str, float]
    least_curvature: Array | float
    costs: Array
    """Of the block's agents."""
    early: EarlyProbe | None


class Check(NamedTuple):
    """One that has come back."""

    round: int
    passed: bool
    suspicion: Suspicion
    shake: float
    """See `local_minimum`."""
    audit: Ride[Audit] | None


class _Flying(NamedTuple):
    round: int
    alpha: float
    total: NetworkSum[Statistics, Reading]
    audit: Ride[Audit] | None


class Checks:
    def __init__(self, settings: Settings, epoch: Epoch, sums: Sums, log: LogBuffer) -> None:
        agents, tolerance, monotone = epoch.agents, settings.tolerance, epoch.space.monotone
        self._shares_curvature = bool(tolerance) and settings.metric != "none" and monotone
        self._monotone, self._warm = monotone, epoch.start.carried_over
        self._tolerance, self._agents, self._sums, self._log = tolerance, agents, sums, log
        self._expected, self._curved, self._delay = epoch.expected, not agents.piecewise_affine(), sums.layout.delay
        self._tally = Tally(epoch.space, agents, named=sums.layout.declarations is not None)
        self.trail = Trail(~agents.holdings.copies(self._tally.multiplier))
        self._progress = Progress(tolerance, epoch.start.carried_over) if monotone else LocalProgress(tolerance)
        self._least_interval = LONG_INTERVAL if agents.holdings.width > LONG_VECTOR else INTERVAL
        if not tolerance:
            self._least_interval = IDLE_INTERVAL
        # A solve with no verdict has checks only for its log, and a short one would not see them come back.
        self._next, self._next_comparison = max(self._delay, self._least_interval) if epoch.rounds else 0, 0
        self._flying: deque[_Flying] = deque()
        self._allowance = epoch.forecast.allowance
        """By the latest check, or else the last solve."""
        self._passed: list[int] = []
        """The rounds of the checks that have come back and passed."""

    @property
    def due(self) -> int:
        """The next round after which to call `follow`."""
        return min(self._next, self._flying[0].round + self._delay) if self._flying else self._next

    def follow(self, number: int, steps: Steps) -> Check | None:
        """Launch a check if it is time. Returns an earlier one if that is back."""
        if number == self._expected:  # The audit takes the place of a check.
            self.trail.extend(steps.z)
        elif number >= self._next:
            self._launch(number, steps)
        return self._take() if self._flying and number >= self._flying[0].round + self._delay else None

    def audit(self, number: int, steps: Steps, hopeful: bool = False, judged: bool = True) -> Exchanges[Audit]:
        """`hopeful` says that the steps may well meet the criteria. Unless they are `judged`, it is only a measure."""
        total = NetworkSum(self._sums, Reading, Reading, Statistics.merge)
        found = yield from self._gather(steps, total, hopeful, judged)
        self._log.add_check(_row(number, total.decision.statistics, float(steps.penalty.alpha)))
        return found

    def first_passed(self, after: int, otherwise: int) -> int:
        """Call in an audit. Either its own check has passed, or its pause has brought back all that were under way."""
        while self._flying and max(self._passed, default=0) <= after:
            self._take()
        return next((number for number in self._passed if number > after), otherwise)

    def comparison_wait(self, number: int) -> int:
        return max(COMPARISON_INTERVAL, self._delay, number // 5)

    def _gather(
        self, steps: Steps, total: NetworkSum[Statistics, Reading], hopeful: bool, judged: bool
    ) -> Exchanges[Audit]:
        sums, agents, curvature, foreseen = self._sums, self._agents, None, self._allowance
        if self._shares_curvature and judged:
            curvature = sums.by_coordinate(agents.least_curvature()[None], shared=1)
        costs, rows = self._measure(steps, total, None if self._tolerance else 1, self._tolerance * judged)
        final = sums.total(FinalSums(agents.final_sums(steps)), FinalSums, lambda total: total, FinalSums.merge)
        due, sharing, early = sums.due(coordinates=True), sums.layout.sharing, None
        yield from sums.wait_until(sums.clock + 2 * sharing.height if sharing else due)
        totals, least = self._tally.totals(rows, steps.penalty), curvature.rows[0] if curvature else 0.0
        if hopeful and sharing and 0 < foreseen < np.inf:
            probes = Probes(agents, sums, self._tally, steps, totals, ORDINARY)
            early = EarlyProbe(probes, self._tolerance, least, foreseen)
        yield from sums.wait_until(due)
        probes = Probes(agents, sums, self._tally, steps, totals, total.decision.statistics)
        return Audit(probes, final.decision.values, least, costs, early)

    def _measure(
        self, steps: Steps, total: NetworkSum[Statistics, Reading], shared: int | None, tolerance: float
    ) -> tuple[Array, Array]:
        """Returns the agents' costs, and the rows in which the first `shared` totals will arrive; None asks for all."""
        terms, forces, tally = self._agents.terms(steps), steps.forces(), self._tally
        costs = terms.costs
        own = {
            "objective": float(costs.sum()),
            "costs": float(np.abs(costs).sum()),
            "curved": float(self._curved),
            "creeping": float(self.trail.creeping),
            "travel": self.trail.travel(steps.z, forces) if self._curved else 0.0,
        }
        rows, penalty = tally.rows(steps.z, forces, steps.penalty, terms), steps.penalty

        def summed(led: Array) -> None:
            totals = tally.totals(led, penalty, self._sums.led)
            total.contribute(criteria.summarise(totals, tolerance)._replace(**own))

        return costs, self._sums.by_coordinate(rows, tally.maxima, len(rows) if shared is None else shared, summed).rows

    def _launch(self, number: int, steps: Steps) -> None:
        # Checks are half as many until one interval before the expected round. That one may show an earlier end.
        interval = max(self._least_interval, min(number // 25, LONGEST_INTERVAL))
        self._next = max(number + interval, min(number + 2 * interval, self._expected - interval))
        alpha, compare = float(steps.penalty.alpha), bool(self._tolerance) and number >= self._next_comparison
        if compare:
            self._next_comparison = number + self.comparison_wait(number)
            self.trail.extend(steps.z)

        def judge(sums: Statistics) -> Reading:
            self._log.add_check(_row(number, sums, alpha))
            return Reading(sums, int(self._progress.follow(number, sums, compare)) if self._tolerance else 0)

        total, audit = NetworkSum(self._sums, Reading, judge, Statistics.merge), None
        if self._monotone and self._tolerance and 0 < self._expected < number:
            audit = self._sums.ride(self._gather(steps, total, hopeful=True, judged=True))
        else:
            self._measure(steps, total, 0, self._tolerance)
        self._flying.append(_Flying(number, alpha, total, audit))

    def _take(self) -> Check:
        (number, alpha, total, audit), tolerance = self._flying.popleft(), self._tolerance
        sums, suspicion = total.decision
        self._log.note_check(_row(number, sums, alpha))
        self._allowance = criteria.allowed_gap(sums, tolerance)
        if passed := criteria.errors(sums, tolerance).meet(tolerance):
            self._passed.append(number)
        shake = 0.0 if self._monotone else local_minimum.shake_size(sums, tolerance, self._warm)
        return Check(number, passed, Suspicion(suspicion), shake, audit)


def _row(number: int, sums: Statistics, alpha: float) -> list[float]:
    """Of CHECK_COLUMNS."""
    return [float(number), *criteria.spread_and_imbalance(sums), sums.objective, sums.violation, alpha]

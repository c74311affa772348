"""The search for a proof that there is no solution. It assumes monotone operators, and its probes are on a budget."""

from math import inf

from proxmesh.method.opening.epoch import Epoch
from proxmesh.method.rounds.sums import Exchanges
from proxmesh.method.status import NO_SOLUTION, Status
from proxmesh.method.termination import certificates, conditioning, diagnosis, fading
from proxmesh.method.termination.fading import Slope, Trail
from proxmesh.method.termination.probes import Probes
from proxmesh.method.termination.progress import Suspicion
from proxmesh.method.termination.verdict import Verdict

BACK_OFF = 1.5
"""After a search has failed, the next waits until the rounds have grown by this factor."""
RUNNING_OFF = 3.0
"""If the duality gap has grown by this factor since the search before, the penalties rest until the next."""


class Search:
    def __init__(self, epoch: Epoch, trail: Trail) -> None:
        self._epoch, self._trail, self._count, self._gap = epoch, trail, 0, inf
        self.next_round = 0
        """The first in which another search is allowed."""
        self.resting = False
        """The penalties are to be left alone, since each change bends the way that the iterates drift."""

    def disprove(self, number: int, probes: Probes, suspicion: Suspicion) -> Exchanges[Verdict | None]:
        drift = probes.steps.penalty.force(self._epoch.penalties.round.dual_drift())
        for status in NO_SOLUTION:
            suspected = suspicion & (Suspicion[status.name] | Suspicion.STUCK)
            if suspected and (proof := (yield from certificates.disproof(probes, drift, status, self._count))):
                return Verdict(status, (yield from diagnosis.of_proof(probes, self._epoch.space.labels, status, proof)))
        self._count, self.next_round = self._count + 1, int(BACK_OFF * number)
        before, self._gap = self._gap, max(probes.statistics.gaps)
        self.resting = self._gap > RUNNING_OFF * before and not certificates.drift_is_steady(probes.statistics)
        return (yield from self.ahead(probes, converging=False))[1] if Suspicion.FADING in suspicion else None

    def ahead(self, probes: Probes, converging: bool) -> Exchanges[tuple[bool, Verdict | None]]:
        """Whether the cost stops falling just ahead of the iterates, and the verdict if it never does."""
        if self._trail.earlier is None:
            return True, None
        slope, way = yield from fading.ahead(probes, self._trail.earlier, converging)
        if slope not in fading.ENDLESS or (yield from conditioning.hidden_slope(probes, self._epoch)):
            return slope is Slope.ENDS_HERE, None
        message = yield from diagnosis.of_fading(probes, self._epoch.space.labels, way)
        return False, Verdict(Status.UNBOUNDED, message, unattained=slope is Slope.LEVELS_OFF)

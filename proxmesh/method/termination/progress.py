"""What the course of the checks suggests. The root follows it, and a suspicion only calls for a closer look."""

from enum import IntFlag, auto
from math import inf, sqrt

from proxmesh.method.termination import criteria
from proxmesh.method.termination.criteria import Statistics

QUIET_COMPARISONS = 3
"""The first few raise no suspicion, so that a short and healthy solve pays for no probes."""
NOT_FALLEN = 0.95
"""Without a solution, one side runs off. Its part of the duality gap then keeps this share at each comparison,"""
STAYED = 0.5
"""and the relative residual of the other side keeps this share of itself."""
SLOW_ROUNDS = 40
"""A solve is slow if its residuals have not halved in this many rounds."""
PATIENCE = 300
"""It is stuck if they have not in this many, nor in the later half of all its rounds."""
SHRUNK = 1e-6
"""A warm start is of no use once the iterates have shrunk to this share of it."""


class Suspicion(IntFlag):
    NONE = 0
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    FADING = auto()
    """The cost falls for ever, more and more slowly."""
    SLOW = auto()
    """The residuals are small beside the iterates, and have stopped falling. Yet the solve has not ended."""
    STUCK = auto()
    """The same, for long."""
    BAD_START = auto()
    """The warm start came from data of a far larger scale."""


RUNNING_OFF = Suspicion.INFEASIBLE | Suspicion.UNBOUNDED | Suspicion.FADING


class Progress:
    def __init__(self, tolerance: float, warm: bool) -> None:
        self._tolerance, self._warm = tolerance, warm
        self._first_norm: float | None = None
        self._least_error, self._improved = inf, 0
        self._comparisons, self._compared = 0, Statistics()
        self._rose, self._suspect = Suspicion.NONE, False
        """The sides that seemed to run off at the last comparison, and whether one has ever done so twice in a row."""

    def follow(self, number: int, sums: Statistics, compare: bool) -> Suspicion:
        """Call at each check. Now and then, it is to `compare` the sums with those of the last such time."""
        found, norm = self._running_off(sums) if compare else Suspicion.NONE, criteria.whole_norm(sums)
        if self._first_norm is None:
            self._first_norm = norm
        if self._warm and norm < SHRUNK * self._first_norm:
            found |= Suspicion.BAD_START
        error = criteria.ratio(sqrt(abs(sums.primal_residual + sums.dual_residual)), norm)
        if error > self._tolerance or error < self._least_error / 2:
            self._least_error, self._improved = error, number
        if number - self._improved >= SLOW_ROUNDS and compare:
            found |= Suspicion.SLOW
        if number - self._improved >= max(PATIENCE, self._improved):
            found |= Suspicion.STUCK
        return found

    def _running_off(self, now: Statistics) -> Suspicion:
        before, self._compared = self._compared, now
        self._comparisons += 1
        kinds, rising = (Suspicion.INFEASIBLE, Suspicion.UNBOUNDED), Suspicion.NONE
        for kind, gap, earlier in zip(kinds, now.gaps, before.gaps, strict=True):
            if gap > NOT_FALLEN * earlier and gap * before.products > STAYED * earlier * now.products:
                rising |= kind
        confirmed, self._rose = rising & self._rose, rising
        if self._comparisons <= QUIET_COMPARISONS:
            return Suspicion.NONE
        self._suspect |= bool(confirmed)
        fading = Suspicion.FADING if now.creeping and now.curved else Suspicion.NONE
        return (rising if self._suspect else Suspicion.NONE) | fading

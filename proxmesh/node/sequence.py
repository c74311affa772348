"""Which solve a call belongs to, and what a node knows of the solves that others have ended. No I/O."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from proxmesh.method.layout import Layout
from proxmesh.method.reports import Outcome
from proxmesh.method.status import Status
from proxmesh.operators.base import Operator
from proxmesh.protocol.endings import by_own_rounds, ending

OVERTAKEN = ending(Status.TIME_LIMIT, "another agent had already ended this solve")
_FEWER_ROUNDS = ending(Status.MAX_ROUNDS, "another agent had taken all its rounds")
_MISSED = ending(
    Status.STOPPED, "a node was restarted in the last instant of this solve, which others had already ended"
)
_PATIENCE = 2
"""A node that has come no closer to the network in this many calls gives up counting, and joins it where it is."""


@dataclass(eq=False)
class Call:
    """A node's data for one solve."""

    operators: Sequence[Operator] = ()
    declared: str = ""
    """A digest of their declarations."""
    changed: bool = True
    shift: int = 0
    joins: bool = False
    """It is meant for the network's present solve, whatever its number."""
    insists: bool = False
    """If that solve ends without it, it goes on to the next."""
    sequence: int = 0
    """0 until it has been given to a solve."""
    numbered: bool = False
    """The caller has said which solve that is."""
    rounds: int | None = None


class Sequencer:
    """A node's k-th call belongs to solve k, even if that is over, so that calls which are late stay paired."""

    def __init__(self, joining_at: int = 0) -> None:
        self.last = self.last_ended = max(joining_at - 1, 0)
        """The solves of this node's latest call, and of its latest that has ended."""
        self.current = self.last + 1
        """The first solve that is not known to be over."""
        self.joining = bool(joining_at)
        """This process has replaced another, and has yet to learn where the network is."""
        self.fresh_from = math.inf if joining_at else 0
        """The first solve in which that other process is known to have had no part."""
        self._begun = self._lag = self._stuck = 0
        self._foretold = OVERTAKEN

    @property
    def wanted(self) -> bool:
        """Another node waits in a solve that this one has not called for."""
        return self._begun > self.last and self._begun >= self.current

    def hear(self, sequence: int, over: bool) -> None:
        """Another node is in this solve, or has ended it."""
        self.current, self._begun = max(self.current, sequence + over), max(self._begun, sequence)

    def meet(self, sequence: int, over: bool) -> None:
        """The same from a neighbour that is speaking to this very process."""
        self.hear(sequence, over)
        self.fresh_from = min(self.fresh_from, sequence + 1)

    def foretell(self, outcome: Outcome, final: bool) -> None:
        """A neighbour has ended a solve so. Only a `final` solve's goodbye carries the answer."""
        if outcome.solution is None:
            told = _FEWER_ROUNDS if outcome.status == Status.MAX_ROUNDS else outcome
        else:
            told = outcome if final else _MISSED
        self._foretold = replace(told, sequence=outcome.sequence)

    def ending_of(self, sequence: int) -> Outcome:
        """For a node that cannot finish this solve by its own rounds."""
        return self._foretold if self._foretold.sequence == sequence else OVERTAKEN

    def vouched(self, outcome: Outcome, sequence: int, layout: Layout) -> Outcome:
        """The process before this one may have lent a part of its share in this very solve. Borrowers give that
        back when they take part in this process's rounds, so it counts only if they all have."""
        returned = by_own_rounds(outcome) and not layout.absent
        if outcome.unsafe is None or returned or sequence >= self.fresh_from:
            return outcome
        return replace(outcome, unsafe=list(layout.agents))

    def number(self, call: Call) -> int:
        """The solve that the call belongs to."""
        if call.sequence:
            self.last = call.sequence
            return self.last
        lag = self.current - self.last - 1
        self._stuck, self._lag = self._stuck + 1 if 0 < self._lag <= lag else 0, lag
        self.last += 1
        if lag > 0 and (call.joins or self.joining or self._stuck >= _PATIENCE):
            self.last, self._lag, self._stuck = self.current, 0, 0
        return self.last

    def end(self, sequence: int, informed: bool) -> None:
        """`informed` says that a neighbour has been heard, so that the number is the network's."""
        self.last_ended = sequence
        self.joining &= not informed
        self.hear(sequence, over=True)

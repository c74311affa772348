"""Which solve of a standing network a call belongs to. No I/O."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from proxmesh.method.faults import AgentFault
from proxmesh.method.reports import Outcome
from proxmesh.method.safety.allowances import Allowances
from proxmesh.method.status import HOPELESS
from proxmesh.method.termination.verdict import UNCHECKED
from proxmesh.method.warm_starts.fallback import cold_outcome
from proxmesh.operators.base import Operator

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

    @property
    def wanted(self) -> bool:
        """Another node waits in a solve that this one has not called for."""
        return self._begun > self.last and self._begun >= self.current

    def hear(self, sequence: int, over: bool) -> None:
        """Another node is in this solve, or has ended it."""
        self.current, self._begun = max(self.current, sequence + over), max(self._begun, sequence)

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


def unplanned_outcome(bare: Outcome, call: Call, safe: bool) -> Outcome:
    """How a call ends that no plan was made for. It runs the operators, within their shares if it is to be `safe`."""
    if bare.status in HOPELESS:
        return bare
    try:
        return cold_outcome(
            replace(bare, message=f"{bare.message}; {UNCHECKED}"), call.operators, Allowances() if safe else None
        )
    except AgentFault as fault:
        if fault.bug:
            raise fault.bug from None
        for operator in call.operators:
            operator.withdraw_answer({str(fault.status): 1.0})
        failed = replace(bare, status=fault.status, message=str(fault), bad_input=fault.bad_input)
        return replace(failed, unsafe=list(bare.agents) if safe else None)

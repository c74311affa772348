"""The work that a solve asks of a node's block. It is all that runs on the worker's thread without the lock."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from proxmesh.errors import InputError
from proxmesh.method.block import Block
from proxmesh.method.faults import AgentFault
from proxmesh.method.reports import Outcome
from proxmesh.method.safety.allowances import Allowances
from proxmesh.method.status import HOPELESS, Status
from proxmesh.method.termination.verdict import UNCHECKED
from proxmesh.method.warm_starts.fallback import cold_outcome
from proxmesh.node.sequence import Call
from proxmesh.protocol.endings import adopt, ending
from proxmesh.protocol.messages import Plan
from proxmesh.records.text import name_agents


class Jobs:
    """Each job returns the block's outcome, if it has one. `keep` is given an answer before any neighbour is told."""

    def __init__(self, plan: Plan, build: Callable[[], Block], keep: Callable[[Outcome], None]) -> None:
        self._plan, self._build, self._keep = plan, build, keep
        self.block: Block | None = None
        self.bug: Exception | None = None
        """An error of proxmesh's own, which has ended the run."""
        self._turned: Call | None = None
        """The call whose data the block has."""
        self.working = False
        """From `take` until `finish`."""
        self._made: Outcome | None = None

    def take(self, job: Callable[..., Outcome | None], *arguments: Any) -> None:
        self._job, self._arguments, self.working = job, arguments, True

    def work(self) -> None:
        """Run the job that was taken."""
        try:
            self._made = self._job(*self._arguments)
        except BaseException as error:
            self._made = self._explain(error)

    def finish(self) -> Outcome | None:
        """What it has given."""
        self.working = False
        return self._made

    def begin(self, call: Call, sequence: int) -> Outcome | None:
        (block := self._turned_to(call, sequence)).begin()
        return block.outcome

    def advance(self, block: Block, inbox: dict[int, Any]) -> Outcome | None:
        block.advance(inbox)
        if block.outcome and block.outcome.solution is not None:
            self._keep(block.outcome)
        return block.outcome

    def conclude(self, call: Call, sequence: int, common: Outcome, suspended: bool) -> Outcome:
        """This node's share of an ending, with decisions for the call's data. A `suspended` opening stays so."""
        if call.declared != self._plan.declared:
            return unplanned_outcome(self.bare(common), call, self._plan.settings.safe)
        if suspended and self.block:
            return self.block.stand_in(common.status, common.message, call.operators, self._shift(call))
        outcome = self._turned_to(call, sequence).end_alone(common.status, common.message)
        return replace(outcome, bad_input=True) if common.bad_input and outcome.status == Status.FAILED else outcome

    def share_of(self, common: Outcome) -> Outcome:
        """This node's share of an ending that took no job, with the block's values so far."""
        if not self.block:
            return self.bare(common)
        own = self.block.outcome
        if not (own and own.solution is None):
            own = self.block.interrupted(common.status, common.message, at_rest=not self.working)
        return adopt(common, own)

    def bare(self, common: Outcome) -> Outcome:
        """This node's share of an ending, with no values."""
        return adopt(common, ending(common.status, common.message, self._plan.layout.agents))

    def _explain(self, error: BaseException) -> Outcome:
        """The block turns what a user's code raises into a status, except for an exit or a lack of memory."""
        agents = self._plan.layout.agents
        who, bad_input = name_agents(agents), isinstance(error, InputError)
        if bad_input:
            message = f"{who}: {error}"
        elif isinstance(error, MemoryError) or not isinstance(error, Exception):
            message = f"{who} raised {error!r:.300}"
        else:
            self.bug = error
            message = f"a bug in proxmesh ended the node of {who}, which has the traceback: {error!r:.300}"
        return ending(Status.FAILED, message, agents, bad_input)

    def _turned_to(self, call: Call, sequence: int) -> Block:
        block = self.block or self._build()
        if call.operators and (call is not self._turned or block.sequence != sequence):
            block.next_solve(call.operators, call.changed, self._shift(call), sequence, call.rounds)
            self._turned = call
        self.block = block
        return block

    @staticmethod
    def _shift(call: Call) -> int:
        """It is made once, however often the call begins."""
        shift, call.shift = call.shift, 0
        return shift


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

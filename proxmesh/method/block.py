"""Runs the method for a block of agents, one lock-step exchange at a time. A node is a block; so is `simulate`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from proxmesh.method.encoding import PayloadError, pack, unpack
from proxmesh.method.faults import AgentFault
from proxmesh.method.layout import Layout
from proxmesh.method.log_buffer import LogBuffer
from proxmesh.method.outcomes import conclude
from proxmesh.method.reports import Outcome
from proxmesh.method.rounds.agents import Steps
from proxmesh.method.rounds.sums import Outgoing
from proxmesh.method.safety.plans import Plans
from proxmesh.method.settings import Settings
from proxmesh.method.solve import Solve
from proxmesh.method.status import HOPELESS, Status
from proxmesh.method.termination.verdict import Verdict
from proxmesh.method.warm_starts.checkpoint import Checkpoint
from proxmesh.method.warm_starts.fallback import cold_outcome, step_alone
from proxmesh.method.warm_starts.memory import Memory
from proxmesh.operators.base import Operator

Payload = Sequence[Any]
"""[rows of float64 as bytes, the mail of the sums]."""


class Block:
    """No I/O: the caller carries `outbox` to the peers and hands their payloads of the same exchange to `advance`."""

    def __init__(
        self, layout: Layout, operators: Sequence[Operator], settings: Settings, saved: dict[str, Any] | None = None
    ) -> None:
        self._settings, self._rounds = settings, settings.rounds
        self._memory = Memory(unpack(Checkpoint, saved["state"]) if saved else Checkpoint())
        self.outbox: dict[int, Payload] = {}
        self.outcome: Outcome | None = None
        self._take_up(layout, operators)

    @property
    def round(self) -> int:
        return self._memory.round

    @property
    def sequence(self) -> int:
        return self._memory.sequence

    @property
    def steps(self) -> Steps | None:
        """The latest proximal steps of this solve."""
        return self._memory.steps if self._memory.shift is None else None

    @property
    def opening_in_full(self) -> bool:
        """The epoch in hand waits for passes over the whole network before its first round."""
        return self._solve.opening_in_full

    @property
    def latest_check(self) -> tuple[float, ...]:
        """The newest row of CHECK_COLUMNS that has come back."""
        return self.log.latest_check

    @property
    def state_bytes(self) -> int:
        """The size of z and the duals, which are most of `state`."""
        epoch = self._memory.epoch
        return epoch.penalties.round.own.nbytes + epoch.penalties.round.duals.nbytes if epoch else 0

    def state(self) -> dict[str, Any]:
        return {"state": pack(self._memory.checkpoint())}

    def next_solve(
        self,
        operators: Sequence[Operator] | None = None,
        changed: bool = True,
        shift: int = 0,
        sequence: int = 0,
        rounds: int | None = None,
    ) -> None:
        """Turn to the next solve, from the last one's state; then call `begin`. New `operators` keep the layout's
        names. `changed` is False if the caller knows of no change in the operators' data. `sequence` numbers the
        solve, if not by counting on, and `rounds` takes the place of that setting."""
        operators = self._operators if operators is None else operators
        changed |= operators is not self._operators or bool(shift)
        status = self.outcome.status if self.outcome else Status.STOPPED
        self._memory.next_solve(status, self._spoilt, changed, shift, sequence or self.sequence + 1)
        self._rounds = rounds or self._settings.rounds
        self._take_up(self._layout, operators)

    def replan(self, layout: Layout, operators: Sequence[Operator]) -> None:
        """Go on from the present state under another layout of the same agents; then call `begin`."""
        self._memory.replan(self._layout, layout, self._spoilt)
        self._take_up(layout, operators)

    def begin(self) -> None:
        """Start an epoch, from the state so far."""
        self.outcome, self._solve = None, Solve(self._layout, self._settings, self._operators, self._memory, self.log)
        self._proceed(self._solve.begin, self._rounds)

    def accepts(self, peer: int, payload: object) -> bool:
        if not (isinstance(payload, (list, tuple)) and len(payload) == 2 and peer in self._peers):
            return False
        rows, mail = payload
        return isinstance(rows, (bytes, memoryview)) and len(rows) % 8 == 0 and isinstance(mail, (list, tuple))

    def advance(self, inbox: dict[int, Payload]) -> None:
        self._proceed(self._deliver, inbox)

    def end_early(self, status: Status, message: str) -> None:
        """For a block without peers: end once the round in hand is over, with a measure of how far off that is."""
        self._solve.early = self._solve.early or (status, message)

    def interrupted(self, status: Status, message: str, at_rest: bool = False) -> Outcome:
        """The partial result of a run that ends for a reason found elsewhere. Only `at_rest` may it take a step."""
        return self._outcome(Verdict(status, message), restrain=at_rest)

    def end_alone(self, status: Status, message: str) -> Outcome:
        """End without the peers, with decisions for this solve's data even if it had no round."""
        if not self.outcome:
            self.outcome = self.stand_in(status, message, self._operators)
        return self.outcome

    def stand_in(self, status: Status, message: str, operators: Sequence[Operator], shift: int = 0) -> Outcome:
        """The same for these operators and this further shift, while the epoch in hand goes on."""
        if status in HOPELESS:
            return self.interrupted(status, message)
        self._memory.lag.next_solve()  # Each call counts, though the block has not turned to it.
        verdict = Verdict(status, message).unmeasured(self.latest_check)
        try:
            current = self.steps and not self.opening_in_full
            if current or step_alone(self._memory, self._layout, operators, self._settings, shift):
                return self._outcome(verdict, restrain=True)
            return cold_outcome(
                self._outcome(verdict), operators, self._memory.allowances if self._settings.safe else None
            )
        except AgentFault as fault:
            return self._faulty(fault)

    @property
    def _spoilt(self) -> bool:
        return bool(self.outcome and self.outcome.status in HOPELESS and not self.outcome.bad_input)

    def _take_up(self, layout: Layout, operators: Sequence[Operator]) -> None:
        self._layout, self._operators = layout, operators
        self._peers = sorted(peer.start for peer in layout.peers)
        self.log = LogBuffer(layout, self._settings.trace)
        self._solve = Solve(layout, self._settings, operators, self._memory, self.log)
        self.outcome = None

    def _deliver(self, inbox: dict[int, Payload]) -> Outgoing:
        rows = {}
        for peer in self._peers:
            rows[peer], mail = inbox[peer]
            if mail:
                self._solve.sums.receive(peer, mail)
        return self._solve.advance(rows)

    def _proceed(self, step: Callable[[Any], Outgoing], argument: object) -> None:
        try:
            self._post(step(argument))
        except StopIteration as end:
            self.outcome = self._outcome(end.value)
        except AgentFault as fault:
            self.outcome = self._faulty(fault)
        except PayloadError as error:
            message = f"agent {self._layout.agents.start} could not use a neighbour's numbers: {error}"
            self.outcome = self.interrupted(Status.FAILED, message)

    def _post(self, rows: Outgoing) -> None:
        mail = self._solve.sums.mail
        if type(rows) is dict:
            self.outbox = {peer: (rows[peer], mail.pop(peer, ())) for peer in self._peers}
            return
        self.outbox = dict.fromkeys(self._peers, (rows, ()))
        while mail:
            peer, letters = mail.popitem()
            self.outbox[peer] = rows, letters

    def _faulty(self, fault: AgentFault) -> Outcome:
        if fault.bug:
            raise fault.bug from None
        return replace(self._outcome(Verdict(fault.status, str(fault))), bad_input=fault.bad_input)

    def _outcome(self, verdict: Verdict, restrain: bool = False) -> Outcome:
        """With `restrain`, agents whose steps are not safe yet take another."""
        layout, memory, steps = self._layout, self._memory, self.steps
        unsafe = list(layout.agents) if self._settings.safe else None
        try:
            lagging = memory.lagging(verdict.status, verdict.costs)
            if unsafe and memory.epoch and steps and verdict.status not in HOPELESS:
                plans = self._solve.plans or Plans(memory.epoch.agents, steps, memory.allowances)
                if restrain:
                    plans.restrain()
                steps, unsafe = plans.steps, plans.unsafe()
        except AgentFault as fault:
            return self._faulty(fault)
        if memory.epoch and steps:
            outcome = conclude(layout, memory.epoch, steps, self.round, self.sequence, verdict)
            if unsafe and verdict.status in HOPELESS:
                outcome = replace(outcome, decisions={}, tables={})
            return replace(outcome, lagging=lagging, unsafe=unsafe)
        if verdict.status in HOPELESS:
            for operator in self._operators:
                operator.withdraw_answer({str(verdict.status): 1.0})
        stored = memory.checkpoint().z if layout.declarations is None else None
        z = np.zeros((len(layout.agents), 0)) if stored is None else stored
        bare = Outcome(verdict.status, verdict.message, self.round, layout.agents, z, [])
        bare = replace(bare, sequence=self.sequence, absent=layout.absent, excuses=layout.excuses)
        return replace(bare, lagging=lagging, unsafe=unsafe, local=not all(one.monotone for one in self._operators))

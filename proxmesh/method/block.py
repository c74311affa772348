"""Runs the method for a block of agents, one lock-step exchange at a time. A node is a block; so is `simulate`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from proxmesh.method.encoding import PayloadError, pack, unpack
from proxmesh.method.faults import AgentFault
from proxmesh.method.layout import Layout
from proxmesh.method.log_buffer import LogBuffer
from proxmesh.method.opening.epoch import Epoch, Start, set_up
from proxmesh.method.outcomes import conclude
from proxmesh.method.reports import Log, Outcome
from proxmesh.method.rounds import inexact
from proxmesh.method.rounds.agents import Steps
from proxmesh.method.rounds.sums import Exchanges, Outgoing, Sums
from proxmesh.method.settings import Settings
from proxmesh.method.status import HOPELESS, Status
from proxmesh.method.termination.driver import Termination
from proxmesh.method.termination.restarts import COLD, Restart, Restarts
from proxmesh.method.termination.verdict import Verdict
from proxmesh.method.warm_starts import inheritance
from proxmesh.method.warm_starts.carry_over import carried_over
from proxmesh.method.warm_starts.checkpoint import Checkpoint
from proxmesh.method.warm_starts.fallback import UNCHECKED, Standby, cold_outcome, warm_steps
from proxmesh.method.warm_starts.last_answer import Answer
from proxmesh.method.warm_starts.shift import Windup, shifted
from proxmesh.operators.base import Operator

Payload = Sequence[Any]
"""[rows of float64 as bytes, the mail of the sums]."""


class Block:
    """No I/O: the caller carries `outbox` to the peers and hands their payloads of the same exchange to `advance`."""

    def __init__(
        self, layout: Layout, operators: Sequence[Operator], settings: Settings, saved: dict[str, Any] | None = None
    ) -> None:
        self._layout, self._operators, self._settings = layout, operators, settings
        self._peers = sorted(peer.start for peer in layout.peers)
        self._log = LogBuffer(layout, settings.trace)
        self._epoch: Epoch | None = None
        self._built: Epoch | None = None
        """The latest epoch, whose objects the next may keep."""
        self._answer: Answer | None = None
        self._start, self._windup = Start(), Windup()
        self._first_met = 0
        """The round from which the last solve of changed data met the tolerance."""
        self._early: tuple[Status, str] | None = None
        self._last: tuple[Epoch, Steps] | None = None
        self._standby: Standby | None = None
        self._saved = unpack(Checkpoint, saved["state"]) if saved else Checkpoint()
        self.round, self._completed, self.sequence = self._saved.round, self._saved.completed, self._saved.sequence
        self.outbox: dict[int, Payload] = {}
        self.outcome: Outcome | None = None

    @property
    def steps(self) -> Steps | None:
        """The latest proximal steps."""
        return self._last and self._last[1]

    def begin(self) -> None:
        """Start an epoch, from the `Checkpoint` so far."""
        self._saved, self._epoch, self.outcome = self._checkpoint(), None, None
        self._sums = Sums(self._layout)
        self._run = self._solve()
        self._post(next(self._run))

    def next_solve(
        self, operators: Sequence[Operator] | None = None, changed: bool = True, shift: int = 0, sequence: int = 0
    ) -> None:
        """Turn to the next solve, from the last one's state; then call `begin`. New `operators` keep the layout's
        names. `changed` is False if the caller knows of no change in the operators' data. `sequence` numbers the
        solve, if not by counting on."""
        operators = None if operators is self._operators else operators
        saved, built, status = self._checkpoint(), self._built, self.outcome.status if self.outcome else Status.STOPPED
        spoilt = self._start.spoilt or (self._epoch is not None and status in HOPELESS)
        doubtful = self._windup.seen(saved, status == Status.CONVERGED)
        self._start = Start(changed or operators is not None or bool(shift), doubtful, spoilt, self._first_met)
        self._answer = None if self._start.changed else self._answer
        if built:
            saved = shifted(saved, built.agents.holdings, built.space.shapes, shift)
        standby = Standby(*self._last) if self._last else self._standby
        self._standby = standby._replace(shift=standby.shift + shift) if standby and not spoilt else None
        self._operators = self._operators if operators is None else operators
        self.round, self._completed, self.sequence = 0, 0, sequence or self.sequence + 1
        self._saved = saved._replace(
            round=0, completed=0, windows=min(saved.windows, 1), sequence=self.sequence, carried_over=saved.warm
        )
        self._epoch = self._last = self._early = self.outcome = None
        self._log = LogBuffer(self._layout, self._settings.trace)

    def replan(self, layout: Layout, operators: Sequence[Operator]) -> None:
        """Go on from the present state under another layout of the same agents; then call `begin`."""
        if self._epoch and self.outcome and self.outcome.status in HOPELESS:
            self._start = Start(spoilt=True)
        self._saved = carried_over(self._checkpoint(), self._layout, layout)
        self._layout, self._operators = layout, operators
        self._peers = sorted(peer.start for peer in layout.peers)
        self._epoch = self._built = self._last = self._standby = self._answer = self.outcome = None
        self._log = LogBuffer(layout, self._settings.trace)

    def accepts(self, peer: int, payload: object) -> bool:
        if not (isinstance(payload, (list, tuple)) and len(payload) == 2 and peer in self._peers):
            return False
        rows, mail = payload
        return isinstance(rows, (bytes, memoryview)) and len(rows) % 8 == 0 and isinstance(mail, (list, tuple))

    def advance(self, inbox: dict[int, Payload]) -> None:
        try:
            rows = {}
            for peer in self._peers:
                rows[peer], mail = inbox[peer]
                if mail:
                    self._sums.receive(peer, mail)
            self._post(self._run.send(rows))
        except StopIteration as end:
            self.outcome = self._outcome(end.value)
        except AgentFault as fault:
            self.outcome = self._faulty(fault)
        except PayloadError as error:
            message = f"agent {self._layout.agents.start} could not use a neighbour's numbers: {error}"
            self.outcome = self.interrupted(Status.FAILED, message)

    def end_early(self, status: Status, message: str) -> None:
        """For a block without peers: end once the round in hand is over, with a measure of how far off that is."""
        self._early = self._early or (status, message)

    @property
    def latest_check(self) -> tuple[float, ...]:
        """The newest row of CHECK_COLUMNS that has come back."""
        return self._log.latest_check

    def interrupted(self, status: Status, message: str) -> Outcome:
        """The partial result of a run that ends for a reason found elsewhere."""
        return self._outcome(Verdict(status, message))

    def end_alone(self, status: Status, message: str) -> Outcome:
        """End without the peers, with decisions for this solve's data even if it had no round."""
        if self.outcome:
            return self.outcome
        number, spread, imbalance, objective, violation, _ = self.latest_check
        verdict = Verdict(status, f"{message}; {UNCHECKED}")
        if status in HOPELESS:
            verdict = Verdict(status, message)
        elif number:
            figures = f"in round {number:.0f} the spread was {spread:.1e} and the imbalance {imbalance:.1e}"
            verdict = Verdict(status, f"{message}; {figures}", objective=objective, violation=violation)
        try:
            self.outcome = self._outcome(verdict) if self._last or status in HOPELESS else self._fall_back(verdict)
        except AgentFault as fault:
            self.outcome = self._faulty(fault)
        return self.outcome

    def state(self) -> dict[str, Any]:
        return {"state": pack(self._checkpoint())}

    @property
    def state_bytes(self) -> int:
        """The size of z and the duals, which are most of `state`."""
        return self._epoch.penalties.round.own.nbytes + self._epoch.penalties.round.duals.nbytes if self._epoch else 0

    def drain_log(self) -> Log:
        return self._log.drain()

    def _post(self, rows: Outgoing) -> None:
        mail = self._sums.mail
        if type(rows) is dict:
            self.outbox = {peer: (rows[peer], mail.pop(peer, ())) for peer in self._peers}
            return
        self.outbox = dict.fromkeys(self._peers, (rows, ()))
        while mail:
            peer, letters = mail.popitem()
            self.outbox[peer] = rows, letters

    def _checkpoint(self) -> Checkpoint:
        if self._epoch is None:
            return self._saved
        epoch, penalties = self._epoch, self._epoch.penalties
        present = epoch.start._replace(
            round=self.round,
            completed=self._completed,
            windows=epoch.tuner.windows,
            z=penalties.round.own.copy(),
            duals=penalties.common.force(penalties.round.duals),
            size=0 if self._layout.sharing else epoch.space.size,
        )
        return penalties.remembered(present)

    def _solve(self) -> Exchanges[Verdict]:
        yield b""  # So that `begin` calls no operator.
        answer, self._answer = self._answer, None
        start = self._start._replace(answered=answer is not None and not self._start.changed and answer.stands())
        epoch = yield from set_up(self._sums, self._settings, self._operators, self._saved, start, self._built)
        self._start, self.sequence, self._completed = Start(), epoch.start.sequence, epoch.start.completed
        self._enter(epoch)
        if answer and epoch.answered:
            return (yield from self._answer_again(answer))
        restarts = Restarts()
        while isinstance(verdict := (yield from self._rounds(epoch, restarts)), Restart):
            saved = self._restarted(epoch, verdict)
            self._enter(epoch := (yield from set_up(self._sums, self._settings, self._operators, saved, Start(), None)))
        if verdict.status == Status.CONVERGED and self.steps:
            self._answer = Answer(epoch, self.steps, verdict, self._log.latest_check)
            if verdict.first_met > 1:  # A solve that began at its answer says nothing of the next one's rounds.
                self._first_met = verdict.first_met
        return verdict

    def _enter(self, epoch: Epoch) -> None:
        self._epoch = self._built = epoch
        self.round = min(self._completed, self._settings.max_rounds - 1)
        self._log.follow(epoch.agents.holdings, epoch.penalties.round.own, epoch.space.labels, self.round + 1)

    def _restarted(self, epoch: Epoch, restart: Restart) -> Checkpoint:
        """What is kept of the state. The rounds count on."""
        if restart.values is None:
            return Checkpoint(sequence=self.sequence)
        epoch.penalties.round.drop_side(restart.values)
        kept = self._checkpoint()._replace(windows=0, carried_over=False)
        if restart.factors is None:
            return kept._replace(alpha=None, metric=None, links=None)
        return epoch.penalties.remembered(kept, restart.factors)

    def _rounds(self, epoch: Epoch, restarts: Restarts) -> Exchanges[Verdict | Restart]:
        settings, log, number = self._settings, self._log, self.round
        agents, penalties, iteration, tuner = epoch.agents, epoch.penalties, epoch.penalties.round, epoch.tuner
        termination, z = Termination(settings, epoch, self._sums, log, restarts), iteration.own.copy()
        trial = inheritance.TRIAL_ROUNDS if epoch.start.carried_over else 0
        yield b""  # So that no call of `advance` holds both set-up and a round, and the first round can be timed.
        for accuracy in inexact.schedule(settings, number):
            steps = agents.step(iteration.points(), penalties.step, accuracy, z)
            self._last, z = (epoch, steps), steps.z
            number = self.round = number + 1
            known = iteration.gather(z, (yield iteration.outgoing(z)))
            iteration.update(known)
            log.record(known, steps.details)
            self._completed = number
            if number >= tuner.due:
                tuner.follow(number, termination.resting(number))
            suspicion = termination.watch(number, steps) if number >= termination.due else None
            if suspicion is not None and (finding := (yield from termination.audit(number, steps, suspicion))):
                return finding
            if self._early:
                return (yield from termination.end(number, steps, *self._early))
            if number == trial and (yield from inheritance.outdated(settings, epoch, self._sums)):
                return COLD
        raise AssertionError("the schedule of accuracies has no end")

    def _answer_again(self, answer: Answer) -> Exchanges[Verdict]:
        """The step that tested it counts as the solve's one round."""
        epoch, steps, verdict, (_, *check) = answer
        iteration, self._last, self.round = epoch.penalties.round, (epoch, steps), 1
        self._log.record(iteration.gather(steps.z, (yield iteration.outgoing(steps.z))), steps.details)
        self._log.add_check((self.round, *check))
        self._answer = answer
        return verdict

    def _fall_back(self, verdict: Verdict) -> Outcome:
        self._last = self._standby and warm_steps(self._standby, self._layout, self._operators, self._settings.metric)
        return self._outcome(verdict) if self._last else cold_outcome(self._outcome(verdict), self._operators)

    def _faulty(self, fault: AgentFault) -> Outcome:
        if fault.bug:
            raise fault.bug from None
        return replace(self._outcome(Verdict(fault.status, str(fault))), bad_input=fault.bad_input)

    def _outcome(self, verdict: Verdict) -> Outcome:
        if self._last is None:
            if verdict.status in HOPELESS:
                for operator in self._operators:
                    operator.withdraw_answer({str(verdict.status): 1.0})
            stored = self._saved.z if self._layout.declarations is None else None
            z = np.zeros((len(self._layout.agents), 0)) if stored is None else stored
            bare = Outcome(verdict.status, verdict.message, self.round, self._layout.agents, z, [])
            return replace(bare, sequence=self.sequence, absent=self._layout.absent)
        epoch, steps = self._last
        return conclude(self._layout, epoch, steps, self.round, self.sequence, verdict)

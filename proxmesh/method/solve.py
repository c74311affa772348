"""One epoch of one solve at a block: its opening, its rounds and its verdict."""

from collections.abc import Sequence
from functools import partial

from proxmesh.method.encoding import pack, unpack
from proxmesh.method.layout import Layout
from proxmesh.method.log_buffer import LogBuffer
from proxmesh.method.opening.agreement import require_agreement
from proxmesh.method.opening.epoch import Epoch, Greeting, Opening, Start
from proxmesh.method.rounds import inexact
from proxmesh.method.rounds.sums import Exchanges, Outgoing, Rows, Sums
from proxmesh.method.safety.plans import Plans
from proxmesh.method.settings import Settings
from proxmesh.method.status import HOPELESS, Status
from proxmesh.method.termination.driver import Termination
from proxmesh.method.termination.restarts import COLD, Restart, Restarts
from proxmesh.method.termination.verdict import Verdict
from proxmesh.method.warm_starts import inheritance
from proxmesh.method.warm_starts.checkpoint import Checkpoint
from proxmesh.method.warm_starts.last_answer import Answer
from proxmesh.method.warm_starts.memory import Memory
from proxmesh.operators.base import Operator
from proxmesh.operators.penalty import EXACT


class Solve:
    """Call `begin`, and then `advance` for each exchange. Both give the rows for the peers, and the last raises
    StopIteration with the verdict."""

    def __init__(
        self, layout: Layout, settings: Settings, operators: Sequence[Operator], memory: Memory, log: LogBuffer
    ) -> None:
        self._settings, self._operators, self._memory, self._log = settings, operators, memory, log
        self.sums = Sums(layout)
        self.opening_in_full = False
        self.early: tuple[Status, str] | None = None
        """For a block without peers: how to end once the round in hand is over."""
        self.plans: Plans | None = None
        """Under `safe`, once the rounds are over."""
        self._riding: Opening | None = None
        """While the block has resumed, and the opening sum is still under way."""

    def begin(self, rounds: int | None) -> Outgoing:
        memory, sums = self._memory, self.sums
        memory.rest_at(saved := memory.checkpoint())
        memory.allowances.begin_epoch()
        answer, epoch, steps = memory.answer, memory.epoch, memory.steps
        stands = answer and epoch and steps and not rounds and answer.stands(epoch, steps)
        start = memory.start._replace(rounds=rounds, answered=bool(stands))
        opening = Opening(sums, self._settings, self._operators, saved, start, memory.epoch)
        if not opening.greeting.mark:
            return self._halt(opening)
        for peer in sums.layout.peers:
            backlog = memory.lag.letter(peer.start, sums.layout)
            sums.announce(peer.start, pack(opening.greeting._replace(backlog=backlog)))
        self._riding, self._run = opening, self._solve(opening.resume())
        return next(self._run)

    def advance(self, rows: Rows) -> Outgoing:
        self.sums.tick()
        if opening := self._riding:
            heard, back = self.sums.take_announcements(), self.sums.clock >= opening.total.due
            allowed = all(
                other and self._greeted(opening, peer, unpack(Greeting, other)) for peer, other in heard.items()
            )
            if not allowed or (back and not opening.total.decision.mark):
                return self._halt(opening)
            if back:
                self._riding = None
                require_agreement(opening.total.decision.introduction.common)
        return self._run.send(rows)

    def _greeted(self, opening: Opening, peer: int, greeting: Greeting) -> bool:
        self._memory.lag.hear(peer, greeting.backlog)
        return opening.hear(peer, greeting)

    def _halt(self, opening: Opening) -> Outgoing:
        """Any rounds since resuming are given up."""
        memory = self._memory
        memory.rest_at(opening.saved)
        memory.start = memory.start._replace(resumable=False)
        self.sums.halt(but=opening.total)
        self._riding, self.opening_in_full, self._run = None, True, self._solve(opening.in_full())
        return next(self._run)

    def _solve(self, opening: Exchanges[Epoch]) -> Exchanges[Verdict]:
        memory, restarts = self._memory, Restarts()
        epoch = yield from opening
        self.opening_in_full = False
        memory.sequence, memory.completed = epoch.start.sequence, epoch.start.completed
        if memory.answer and epoch.answered:
            termination = Termination(self._settings, epoch, self.sums, self._log, restarts)
            return (yield from self._finish(epoch, termination, (yield from self._answer_again(epoch, memory.answer))))
        while True:
            termination = Termination(self._settings, epoch, self.sums, self._log, restarts)
            found = yield from self._rounds(epoch, termination)
            self.sums.rides.clear()
            if isinstance(found, Verdict):
                break
            saved, start = self._restarted(epoch, found), Start(rounds=epoch.rounds)
            epoch = yield from Opening(self.sums, self._settings, self._operators, saved, start, None).in_full()
        if found.status == Status.CONVERGED:
            memory.answer = Answer(found, self._log.latest_check)
            if found.forecast.round > 1:  # A solve that began at its answer says nothing of the next one's rounds.
                memory.start = memory.start._replace(forecast=found.forecast)
        return (yield from self._finish(epoch, termination, found))

    def _finish(self, epoch: Epoch, termination: Termination, verdict: Verdict) -> Exchanges[Verdict]:
        """Make the plans safe if that is asked. Without a verdict, only a block that is alone can measure them."""
        memory, steps, judged = self._memory, self._memory.steps, verdict.solution is not None
        assert steps
        measure = partial(termination.measure, verdict, memory.round)
        if self._settings.safe and verdict.status not in HOPELESS:
            self.plans = plans = Plans(epoch.agents, steps, memory.allowances)
            if judged:
                return (yield from plans.settle(self.sums, verdict, measure))
            yield from plans.lend_once(self.sums)
            steps = plans.steps
        if judged:
            return verdict
        return verdict.unmeasured(self._log.latest_check) if self.sums.layout.peers else (yield from measure(steps))

    def _restarted(self, epoch: Epoch, restart: Restart) -> Checkpoint:
        """What is kept of the state. The rounds count on."""
        if restart.values is None:
            return Checkpoint(sequence=self._memory.sequence)
        epoch.penalties.round.drop_side(restart.values)
        kept = self._memory.checkpoint()._replace(windows=0, carried_over=False)
        if restart.factors is None:
            return kept._replace(alpha=None, metric=None, links=None)
        return epoch.penalties.remembered(kept, restart.factors)

    def _rounds(self, epoch: Epoch, termination: Termination) -> Exchanges[Verdict | Restart]:
        settings, memory, log, sums = self._settings, self._memory, self._log, self.sums
        agents, penalties, iteration, tuner = epoch.agents, epoch.penalties, epoch.penalties.round, epoch.tuner
        last = min(epoch.rounds or settings.max_rounds, settings.max_rounds)
        number = first = min(memory.completed, last - 1)
        log.follow(agents.holdings, iteration.own, epoch.space.labels, number + 1)
        z = iteration.own.copy()
        trial = inheritance.Trial(settings, epoch, sums)
        if not sums.layout.peers:
            yield b""  # So that no call of `advance` holds both set-up and a round, and the first round can be timed.
        for accuracy in inexact.schedule(settings, number):
            # The last of a few rounds is applied as it is, so it must meet the agents' own constraints.
            steps = agents.step(
                iteration.points(), penalties.step, EXACT if number + 1 == epoch.rounds else accuracy, z
            )
            if number == first:
                memory.enter(epoch, steps)
            memory.steps, z = steps, steps.z
            number = memory.round = number + 1
            if (sent := termination.shake(z) if termination.shaking else z) is not z:
                tuner.begin()
            known = iteration.gather(sent, (yield iteration.outgoing(sent)))
            iteration.update(known)
            log.record(known, steps.details)
            memory.completed = number
            if number >= last and epoch.rounds:
                return Verdict(Status.MAX_ROUNDS, "took the rounds that it was given, with no stopping test")
            if epoch.concavity:
                epoch.concavity.follow(steps)
            if number >= tuner.due:
                tuner.follow(number, termination.resting(number))
            if number >= termination.due and (finding := (yield from termination.watch(number, steps))):
                return finding
            if self.early:
                return Verdict(*self.early)
            if number == trial.due and (yield from trial.failed()):
                return COLD
        raise AssertionError("the schedule of accuracies has no end")

    def _answer_again(self, epoch: Epoch, answer: Answer) -> Exchanges[Verdict]:
        """The step that tested it counts as the solve's one round."""
        memory, log, iteration = self._memory, self._log, epoch.penalties.round
        steps = memory.steps
        assert steps
        memory.enter(epoch, steps)
        memory.round, memory.answer = 1, answer
        log.follow(epoch.agents.holdings, iteration.own, epoch.space.labels, 1)
        log.record(iteration.gather(steps.z, (yield iteration.outgoing(steps.z))), steps.details)
        log.add_check((1, *answer.check[1:]))
        return answer.verdict

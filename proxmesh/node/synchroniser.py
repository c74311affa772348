"""The state of a node's solve: which call it is in, what its block is to do next, and how it ends.

There is no I/O and no clock here. Bytes and ticks go in; bytes, redials and jobs come out.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from proxmesh.method.block import Block
from proxmesh.method.reports import Outcome
from proxmesh.method.status import HOPELESS, Status
from proxmesh.node import patience
from proxmesh.node.fitness import Fitness
from proxmesh.node.jobs import Jobs
from proxmesh.node.links import Links, Stance
from proxmesh.node.neighbour import Neighbour
from proxmesh.node.sequence import OVERTAKEN, Call, Sequencer
from proxmesh.node.solve_states import TRANSITIONS, Event, State
from proxmesh.protocol.endings import (
    RESUMABLE,
    adopt,
    by_own_rounds,
    ending,
    loss_seconds,
    public,
)
from proxmesh.protocol.machine import Machine
from proxmesh.protocol.messages import Goodbye, Header, Heartbeat, Plan
from proxmesh.wire.address import Address


class Synchroniser(Machine[State, Event]):
    """When `take` says so, the caller calls `jobs.work` and then `complete`. The other methods may be called meanwhile.

    Each `call` begins a solve, and gives a `result`. Unless the plan is standing, there is one, which is made at once
    and is *final*: nobody will stay whom a node could ask for its answer. So `keep` stores that before any neighbour
    is told, and `held` is one that an earlier process with the same data kept.
    """

    def __init__(
        self,
        plan: Plan,
        incarnation: int,
        address: Address,
        now: float,
        build: Callable[[], Block],
        keep: Callable[["Synchroniser", Outcome], None],
        held: Outcome | None = None,
        sequencer: Sequencer | None = None,
        fitness: Fitness | None = None,
    ) -> None:
        super().__init__(TRANSITIONS, State.IDLE)
        self.plan, self.final = plan, not plan.standing
        self._sequencer = sequencer or Sequencer()
        self.fitness = fitness or Fitness(plan.layout.agents)
        self._withheld_until: float | None = None
        """The goodbye after this node's own fault waits until then, since the others may go on without the node."""
        self._call = Call(declared=plan.declared, sequence=self._sequencer.last_ended)
        self.sequence, self.round, self._closings = self._call.sequence, 0, 0
        self._since = now
        """When the call was made, or the node began to part."""
        self.ending: Outcome | None = OVERTAKEN
        """How the solve ended for everyone. None in the states of SOLVING."""
        self.result: Outcome | None = None
        """This node's share of that, where it took a job."""
        self.last = self.news = False
        """No call will follow. There is a result, or a neighbour has begun another solve; for the caller to clear."""
        self.links = Links(plan, incarnation, address, now, self._stance, replace(OVERTAKEN, sequence=self.sequence))
        self.jobs = Jobs(plan, build, partial(keep, self) if self.final else lambda answer: None)
        self._job_state, self._job_sequence = State.IDLE, 0
        """In which the job in hand was taken."""
        self._exchanged = self._told = self._opening = False
        """The call has had an exchange. Its ending came from elsewhere. The stream is in a full opening."""
        if self.final:
            self.call(Call(declared=plan.declared))
            self.last = True
        self.held = held
        for first in self.links.neighbours:
            self.links.heartbeat(first)

    @property
    def block(self) -> Block | None:
        return self.jobs.block

    @property
    def done(self) -> bool:
        """The neighbours need this node no longer."""
        return self.state is State.DONE

    @property
    def busy(self) -> bool:
        return self.jobs.working or self.state is State.BEGINNING

    @property
    def withdrawn(self) -> bool:
        """The solve has failed here, and the neighbours have not been told."""
        return self._withheld_until is not None

    @property
    def misplanned(self) -> bool:
        """The call in hand has other names than the plan, and so waits for a new one."""
        return self._call.declared != self.plan.declared

    @property
    def foreign_ending(self) -> bool:
        """The run has ended, but for all that this process can tell, with the data of the one that it replaced."""
        if not (self.ending and self._told and self.final and self.plan.late):
            return False
        if self.ending.solution is None:
            return not self._exchanged
        return not (self.held and self.held.rounds == self.ending.rounds)

    def call(self, call: Call) -> None:
        resumes = bool(self.links.sequence) and call.declared == self.plan.declared
        self.on(Event.RESUME if resumes else Event.CALL)
        self.fitness.moving()
        self._take_up(call)
        for first in self.links.neighbours if resumes else ():  # No update will tell them of this call.
            self.links.heartbeat(first)

    def leave(self) -> None:
        """Make no further call, and be done once no neighbour can lack an update."""
        self.last = True
        self._settle()

    def end(self, outcome: Outcome, own_fault: bool = False) -> None:
        """End the solve for everyone. After the node's `own_fault`, the others first get the chance to leave it out."""
        if self.ending:
            return
        links, late = self.links, outcome.status == Status.TIME_LIMIT
        decided = self.held and outcome.status in RESUMABLE and self.round <= self.held.rounds
        self.ending = public(self.held if decided and self.held else outcome)
        self._sequencer.end(self.sequence, informed=any(peer.met for peer in links.neighbours.values()))
        if late and self.busy and links.now - links.waiting_since > (links.now - self._since) / 2:
            self.fitness.missed(links.now, calling=True)
        elif self._exchanged:
            self.fitness.kept_up()
        # Begun anew at each call, an opening that is longer than the time limit would never be finished.
        if self.last or not (late and self._opening and self.state is State.EXCHANGING and links.exchange):
            links.close()
        self.on(Event.END)
        if own_fault and links.neighbours and self.plan.settings.on_loss == "continue":
            self.fitness.fault, self._withheld_until = outcome.message, links.now + loss_seconds(self.plan.settings)
        else:
            links.say_goodbye(self._farewell(self.ending))
        if self.final and not late:  # It needs no decisions, and must not wait for a step that hangs.
            self.on(Event.DELIVER)
        self._settle()

    def hear(self, outcome: Outcome) -> None:
        """A neighbour or the coordinator says that the solve has ended."""
        if self.ending:
            return
        call, unseen = self._call, not self._exchanged or outcome.status == Status.STOPPED
        if unseen and (call.insists or self._sequencer.joining) and not call.numbered:
            self._sequencer.hear(self.sequence, over=True)
            call.sequence, call.joins = 0, True
            self.on(Event.RESTART)
            self._take_up(call)
        else:
            self._told = True
            self.end(outcome)

    def outcome(self, common: Outcome) -> Outcome:
        """This node's share of an ending."""
        if self.result:
            return self.result
        if self.held and common.solution is not None:
            return adopt(common, self.held)
        return self._sequencer.vouched(self.jobs.share_of(common), self.sequence, self.plan.layout)

    def receive(self, key: str, data: bytes | memoryview) -> None:
        """A message, with the public key of the connection that carried it."""
        links = self.links
        if not (news := links.receive(key, data)):
            return
        peer, message = news
        if isinstance(message, Goodbye):
            self._receive_goodbye(peer, message)
        elif self._follow(peer, message):
            epoch, admitted = links.epoch, links.admit(peer, message)
            if links.epoch != epoch:
                self._restart()
            if admitted and isinstance(message, Header):
                links.receive(key, data)
        self._settle()

    def tick(self, now: float) -> None:
        self.links.now = now
        if not self.ending and (stalled := patience.stall(self.links, self.plan, self._since)):
            self.end(stalled)
        if self.ending and self._withheld_until is not None and now >= self._withheld_until:
            self._withheld_until = None
            self.links.say_goodbye(self._farewell(self.ending))
        self.links.tick(now)
        self._settle()

    def take(self) -> bool:
        """Whether there is a next job, with all its inputs here."""
        state, jobs = self.state, self.jobs
        if jobs.working:
            return False
        if state is State.EXCHANGING and (block := jobs.block):
            if (inbox := self.links.collect(block.accepts)) is None:
                return False
            self._exchanged = True
            jobs.take(jobs.advance, block, inbox)
        elif state is State.CLOSING:
            if self.links.collect(lambda first, payload: payload is None) is None:
                return False
            jobs.take(lambda: self.held)
        elif state is State.BEGINNING and not self.misplanned:
            self.on(Event.BEGIN)
            jobs.take(jobs.begin, self._call, self.sequence)
        elif state is State.CONCLUDING and self.ending:
            jobs.take(jobs.conclude, self._call, self.sequence, self.ending, bool(self.links.sequence))
        else:
            return False
        self._job_state, self._job_sequence = state, self.sequence
        return True

    def complete(self) -> None:
        """The job has run."""
        links, made, block = self.links, self.jobs.finish(), self.jobs.block
        links.waiting_since = links.now
        if self.fitness.stuck:
            self.fitness.moving()
        if block and self._job_state is not State.CONCLUDING:
            self.round, self._opening = block.round, block.opening_in_full
        if made:
            self._take_outcome(made)
        elif block and self.state is not State.BEGINNING and links.sequence:
            if not self._opening and (self.ending or links.sequence < self.sequence):
                self._drop_stream()  # An earlier solve's opening is finished, and has left its work in the block.
            elif reason := links.send(block.outbox):
                self.end(ending(Status.FAILED, f"{reason}; use fewer unknowns or smaller blocks", bad_input=True))
        if self.ending or links.closing:
            self._settle()

    def _take_outcome(self, made: Outcome) -> None:
        if self._job_state is State.CONCLUDING:
            made = replace(made, sequence=self.sequence, absent=self.plan.layout.absent)
            self.result = self._sequencer.vouched(made, self.sequence, self.plan.layout)
            self.news = True
            self.on(Event.DELIVER)
        elif self._job_sequence != self.sequence:
            return
        elif self.final and made.solution is not None:
            self.held = made
            self._close(made)
        elif self.ending:
            self._drop_stream()
        elif self.state is State.EXCHANGING or not by_own_rounds(made):
            self.end(made, own_fault=made.status in HOPELESS and not (by_own_rounds(made) or made.bad_input))

    def _close(self, answer: Outcome) -> None:
        if self.state is State.EXCHANGING:
            self.on(Event.ANSWER)
            self._closings = 2 * self.plan.layout.height
        if self.state is State.CLOSING and self._closings:
            self._closings -= 1
            self.links.send(None)
        elif self.state is State.CLOSING:
            self.end(answer)

    def _take_up(self, call: Call) -> None:
        links = self.links
        call.sequence = self._sequencer.number(call)
        self._call, self.sequence, self.round, self._since = call, call.sequence, 0, links.now
        self.ending = self.result = self.held = self._withheld_until = None
        self._exchanged, links.waiting_since = False, links.now
        if links.farewell.sequence != self.sequence - 1:
            links.farewell = replace(OVERTAKEN, sequence=self.sequence - 1)
        for peer in links.neighbours.values():
            peer.gone = False
        ahead = links.open(self.sequence) if self.state is State.BEGINNING else []
        if self._sequencer.current > self.sequence:
            self.hear(self._sequencer.ending_of(self.sequence))
        for key, data in ahead:
            self.receive(key, data)

    def _restart(self) -> None:
        """The stream has gone on to another epoch."""
        if self.ending or self.links.sequence < self.sequence:
            self._drop_stream()
        else:
            self.on(Event.RESTART)

    def _drop_stream(self) -> None:
        """Close the stream of an earlier solve, and open that of the call in hand."""
        links = self.links
        if not links.sequence:
            return
        links.close()
        links.say_goodbye(links.farewell)
        if not self.ending:
            self.on(Event.RESTART)
            for key, data in links.open(self.sequence):
                self.receive(key, data)

    def _follow(self, peer: Neighbour, message: Header | Heartbeat) -> bool:
        """Learn which solve a neighbour is in, and tell it if that is over. Returns whether it has this stream."""
        links, sequencer, idle, stream = self.links, self._sequencer, False, message.sequence
        if isinstance(message, Heartbeat):
            links.note_heartbeat(peer, message)
            idle, stream = message.idle, message.stream
        sequencer.meet(message.sequence, over=idle)
        self.news |= sequencer.wanted and not self.final
        if not self._exchanged and sequencer.current > self.sequence:
            self.hear(OVERTAKEN)
        if (stream or message.sequence + idle) <= links.farewell.sequence and not (idle and stream):
            links.say_goodbye(links.farewell, [message.sender])
        peer.gone |= message.sequence + idle > self.sequence
        return stream == links.sequence > 0

    def _receive_goodbye(self, peer: Neighbour, goodbye: Goodbye) -> None:
        outcome = goodbye.outcome
        self._sequencer.hear(outcome.sequence, over=True)
        self.links.note_goodbye(peer, goodbye)
        if outcome.sequence < self.sequence:
            return
        peer.gone = True
        if self.ending and outcome.sequence > self.sequence and outcome.status == Status.TIME_LIMIT:
            self.fitness.missed(self.links.now, calling=self.state is not State.IDLE)
        self._sequencer.foretell(outcome, self.final)
        if outcome.sequence > self.sequence:
            self.hear(OVERTAKEN)
        elif not by_own_rounds(outcome) or (self.final and outcome.solution is not None):
            self.hear(outcome)

    def _settle(self) -> None:
        """Make the transitions that need no job."""
        links = self.links
        if links.closing and not self.jobs.working and links.exhausted:
            if self.ending or links.sequence < self.sequence:
                self._drop_stream()
            else:
                self.hear(self._sequencer.ending_of(self.sequence))
        if self.last and self.state is State.IDLE:
            self._drop_stream()
            self.on(Event.LEAVE)
            self._since = links.now
        if self.state is State.PARTING and self.ending and self._released(self.ending):
            self.on(Event.RELEASE)

    def _released(self, common: Outcome) -> bool:
        if self.withdrawn:
            return self.fitness.left_out or not self.final
        if not by_own_rounds(common) and (common.status == Status.TIME_LIMIT or not self.final):
            return True  # No neighbour needs anything of this node's to come to the same end.
        return patience.parted(self.links, self.plan, common, self._since)

    def _farewell(self, common: Outcome) -> Outcome:
        if common.solution is not None and not self.final:  # A neighbour gets the answer from its own rounds.
            common = replace(common, solution=np.empty(0), names=[])
        return replace(common, sequence=self.sequence)

    def _stance(self) -> Stance:
        over = self.ending is not None and not self.withdrawn
        return Stance(self.sequence, over, self.busy, over and self.last)

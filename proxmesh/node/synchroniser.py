"""Lock-step exchanges between neighbours over links that lose, repeat and reorder, among nodes that crash.

There is no I/O and no clock here. Bytes and ticks go in; bytes, redials and jobs come out. docs/protocol.md
explains the rules.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from proxmesh.errors import InputError
from proxmesh.files.packing import to_bytes
from proxmesh.method.block import Block
from proxmesh.method.reports import Outcome
from proxmesh.method.status import Status
from proxmesh.node import stragglers
from proxmesh.node.neighbour import Neighbour
from proxmesh.node.sequence import Call, Sequencer, unplanned_outcome
from proxmesh.protocol.endings import (
    GRACE_SECONDS,
    RESUMABLE,
    SILENT_SECONDS,
    STARTUP_SECONDS,
    adopt,
    ending,
    loss_seconds,
    public,
)
from proxmesh.protocol.messages import (
    VERSION,
    Goodbye,
    Header,
    Heartbeat,
    Plan,
    Straggler,
    Update,
    decode,
    encode,
)
from proxmesh.records.text import name_agents
from proxmesh.wire.address import Address
from proxmesh.wire.codec import MOST_BYTES, MalformedError, VersionError, unpack_record

_OVERTAKEN = ending(Status.TIME_LIMIT, "another agent had already ended this solve")
_MISSED = ending(
    Status.STOPPED, "a node was restarted in the last instant of this solve, which others had already ended"
)


class Synchroniser:
    """Runs one block. The caller sends `outgoing` and `redials` on, and when `take` says so, calls `work` and then
    `complete`.

    Only `work` touches the block, and the other methods may be called while it runs. `keep` is given an outcome that
    the agents reached together, before any neighbour is told; `held` is one that an earlier process with the same data
    kept.

    A run is one solve, which begins at once. Under a standing plan each `call` begins another, and gives a `result`.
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
    ) -> None:
        self.plan, self.incarnation, self.address, self.now = plan, incarnation, address, now
        self._build, self._keep, self.held = build, keep, held
        self._token, self._first = plan.token, plan.layout.agents.start
        contacts = {contact.first: contact for contact in plan.contacts}
        self.neighbours = {
            peer.start: Neighbour(peer, contacts[peer.start].address, contacts[peer.start].key, now, now)
            for peer in plan.layout.peers
        }
        self.outgoing: list[tuple[int, bytes]] = []
        self.redials = set(self.neighbours)
        self.block: Block | None = None
        self.round = self.epoch = self.dropped = 0
        self.working = False
        self.waiting_since = now
        self.stragglers: list[Straggler] = []
        self.ending: Outcome | None = None
        """How the solve ended for everyone, once that is known."""
        self.result: Outcome | None = None
        """This node's share of it, where that took a job or the network stands."""
        self.last = not plan.standing
        """No solve will follow."""
        self.news = False
        """There is a result, or a neighbour has begun another solve. For the caller to clear."""
        self.done = False
        """The neighbours need this node no longer."""
        self.bug: Exception | None = None
        """An error of proxmesh's own, which has ended the run."""
        self.version_clash = ""
        """Says that a neighbour runs another release, if one does."""
        self._inputs: dict[int, Any] | None = None
        """For the job in hand: the neighbours' payloads, or None to begin an epoch."""
        self._inbox: dict[int, Any] = {}
        self._early: dict[int, Any] = {}
        """The neighbours' payloads for the exchange in hand, and for the next."""
        self._headers: dict[bytes, tuple[int, Neighbour]] = {}
        """Those that have been admitted in this epoch, with their senders."""
        self._troubled = False
        """A heartbeat has come in this exchange."""
        self._failure: Outcome | None = None
        self._exchanged = self._told = False
        self._ended = now
        self._patience = max(plan.settings.stall_timeout, 1.0)
        self._heartbeat_seconds = min(self._patience / 4, loss_seconds(plan.settings) / 4, 1.0)
        self._budget = stragglers.NewsBudget(self._heartbeat_seconds, now)
        self._exchange, self._must_begin = 0, True
        self._closings: int | None = None
        """How many closing exchanges are done; None before the block has an outcome."""
        self._sequencer, self.sequence, self._opened = sequencer or Sequencer(), 1, now
        self._call: Call | None = None
        self._turned: Call | None = None
        """The call in hand, and the one whose data the block has."""
        self._job_sequence = 1
        self._concluding = self._answered = False
        """The result needs a job; a neighbour has the answer of this epoch."""
        self._job_ending: Outcome | None = None
        self._job_result: Outcome | None = None
        self._foretold = _OVERTAKEN
        """The ending of a solve that this node has not begun."""
        if plan.standing:
            self.sequence, self.ending, self._must_begin = self._sequencer.last_ended, _OVERTAKEN, False
        self._goodbye = self._farewell(_OVERTAKEN, self.sequence)
        for first in self.neighbours:
            self._heartbeat(first)

    def call(self, call: Call) -> None:
        """Begin a solve. The one before must have its result."""
        call.sequence = call.sequence or self._sequencer.next(call.joins)
        self._call, self.sequence, self._opened, self.waiting_since = call, call.sequence, self.now, self.now
        self.ending = self.result = self.held = self._failure = None
        self._exchanged = self._answered = False
        self.round = 0
        if self._goodbye.outcome.sequence != self.sequence - 1:
            self._goodbye = self._farewell(_OVERTAKEN, self.sequence - 1)
        self._enter(0)
        for peer in self.neighbours.values():
            peer.gone = False
        if self._sequencer.current > self.sequence:
            self.hear(self._foretold if self._foretold.sequence == self.sequence else _OVERTAKEN)
        for peer in self.neighbours.values():
            if data := peer.ahead:
                peer.ahead = b""
                self.receive(peer.key, data)

    def leave(self) -> None:
        """Make no further call, and be done once no neighbour can lack an update."""
        self.last, self._ended = True, self.now
        self._check_done()

    def receive(self, key: str, data: bytes | memoryview) -> None:
        """A message, with the public key of the connection that carried it."""
        try:
            message = decode(data)
            if type(message) is Update:
                header, exchange, payload = message
                if sender := self._headers.get(header) or self._admit(key, header, data):
                    first, peer = sender
                    if peer.key != key:
                        self.dropped += 1
                    elif exchange == self._exchange:
                        self._inbox[first], peer.heard, peer.reached = payload, self.now, self.now
                    elif exchange == self._exchange + 1:
                        self._early[first], peer.heard, peer.reached = payload, self.now, self.now
            elif not isinstance(message, Heartbeat | Goodbye):
                self.dropped += 1
            elif neighbour := self._heard_from(key, message):
                if isinstance(message, Heartbeat):
                    self._receive_heartbeat(neighbour, message)
                else:
                    self._receive_goodbye(neighbour, message)
        except MalformedError as error:
            self.dropped += 1
            if isinstance(error, VersionError):
                self.version_clash = (
                    f"a neighbour speaks protocol version {error.version}, and this proxmesh version {VERSION}; "
                    "install the same release on every machine"
                )

    @property
    def awaited(self) -> Iterable[int]:
        """The neighbours whose updates the next job lacks."""
        return self.neighbours.keys() - self._inbox if self._inbox else self.neighbours

    def take(self) -> bool:
        """Whether there is a next job, with all its inputs here."""
        if self.working:
            return False
        if self.ending:
            self.working, self._job_ending, self._job_sequence = self._concluding, self.ending, self.sequence
            return self.working
        block, inbox = self.block, self._inbox
        if self._must_begin or not block:
            if self.misplanned:
                return False
            self._must_begin, self._inputs, self.working = False, None, True
            self._job_ending, self._job_sequence = None, self.sequence
            return True
        if len(inbox) < len(self.neighbours):
            return False
        for first, payload in inbox.items():
            if not (block.accepts(first, payload) if self._closings is None else payload is None):
                del inbox[first]
                self.dropped += 1
                return False
        if self._troubled:
            self._troubled = False
            for peer in self.neighbours.values():
                peer.lost_since, peer.stragglers = None, []
        self._inputs, self._inbox, self._early = inbox, self._early, {}
        self._exchange += 1
        self.working = self._exchanged = True
        return True

    def work(self) -> None:
        """Run the job that was taken. Of the synchroniser's state it changes only what `complete` reads."""
        try:
            block = self.block
            if self._job_ending:
                self._job_result = self._conclude(self._job_ending)
                return
            if self._inputs is None or block is None:
                (block := self._prepared_block()).begin()
                self.block = block
            elif block.outcome:  # A closing exchange.
                return
            else:
                block.advance(self._inputs)
            if block.outcome and block.outcome.solution is not None:
                self._keep(self, block.outcome)
        except BaseException as error:
            self._failure = self._explain(error)

    def complete(self) -> None:
        """The job has run."""
        self.working, self.waiting_since, block = False, self.now, self.block
        if self._job_ending:
            self._deliver(self._job_result or self._own(self._failure or self._job_ending))
            return
        if self._failure or block is None:
            assert self._failure
            self.end(self._failure)
            return
        self.round, outcome = block.round, block.outcome
        if outcome and self._job_sequence == self.sequence:
            if outcome.solution is None or (self.plan.standing and not self._must_begin):
                self.end(outcome)  # A node that stays can send its last update again, and needs no closing exchanges.
            elif not self.plan.standing:
                self.held = outcome
        if self.ending or self._must_begin:
            return
        if outcome:
            # After d closing exchanges, every node within d hops is known to have kept its outcome.
            self._closings = 0 if self._closings is None else self._closings + 1
            if self._closings == 2 * self.plan.layout.height:
                self.end(outcome)
                return
        exchange = self._exchange
        for first, peer in self.neighbours.items():
            if not peer.header:
                peer.header = to_bytes(self._header(peer))
            data = encode(Update(peer.header, exchange, None if outcome else block.outbox[first]))
            if len(data) > peer.size:
                if len(data) > MOST_BYTES:
                    self.end(_too_large(first, len(data)))
                    return
                peer.size = len(data)
            peer.previous, peer.latest, peer.sent, peer.spoke = peer.latest, data, exchange + 1, self.now
            self.outgoing.append((first, data))

    @property
    def foreign_ending(self) -> bool:
        """The run has ended, but for all that this process can tell, with the data of the one that it replaced."""
        if not (self.ending and self._told and self.plan.late):
            return False
        if self.ending.solution is None:
            return not self._exchanged
        return not (self.held and self.held.rounds == self.ending.rounds)

    def tick(self, now: float) -> None:
        self.now = now
        if not self.ending:
            self._check_stall()
            self._find_stragglers()
        for first, peer in self.neighbours.items():
            if peer.gone and not self.plan.standing:
                continue
            if peer.redials.due(now, min(peer.heard, peer.reached), peer.size):
                self.redials.add(first)
            if first in self.redials or now - peer.spoke >= self._heartbeat_seconds:
                self._heartbeat(first)
        self._check_done()

    def end(self, outcome: Outcome) -> None:
        """End the solve for everyone."""
        if not self.ending:
            decided = self.held and outcome.status in RESUMABLE and self.round <= self.held.rounds
            self.ending, self._ended = public(self.held if decided and self.held else outcome), self.now
            self._concluding, self.stragglers = self.plan.standing or self.ending.status == Status.TIME_LIMIT, []
            self._goodbye = self._farewell(self.ending, self.sequence)
            self._sequencer.end(self.sequence, informed=any(peer.met for peer in self.neighbours.values()))
            data = encode(self._goodbye)
            for first, peer in self.neighbours.items():
                peer.spoke, peer.behind = self.now, peer.latest
                self.outgoing.append((first, data))
        self._check_done()

    def hear(self, outcome: Outcome) -> None:
        """A neighbour or the coordinator says that the solve has ended."""
        call, unseen = self._call, not self._exchanged or outcome.status == Status.STOPPED
        if call and not self.ending and unseen and (call.insists or self._sequencer.joining):
            self._sequencer.hear(self.sequence, over=True)
            call.sequence = self._sequencer.next(joins=True)
            self.call(call)
            return
        self._told |= not self.ending
        self.end(outcome)

    def unreached(self) -> list[Neighbour]:
        """The neighbours that this node hears, but that do not hear it."""
        peers = self.neighbours.values()
        return [peer for peer in peers if self.now - peer.heard < SILENT_SECONDS < peer.heard - peer.reached]

    def unheard(self, transfers: bool = False) -> tuple[int, ...]:
        """The neighbours that have been silent for `loss_timeout`; with `transfers`, plus what a message may take."""
        timeout = loss_seconds(self.plan.settings)
        return tuple(
            first
            for first, peer in self.neighbours.items()
            if (self.plan.standing or not self.ending)
            and self.now - self._last_heard(peer) >= timeout + transfers * peer.transfer_seconds
        )

    def succeed(self, before: "Synchroniser") -> None:
        """Take over from the last plan's, so that a link which was already failing gets no second timeout."""
        for first, peer in self.neighbours.items():
            if (known := before.neighbours.get(first)) and (known.key, known.address) == (peer.key, peer.address):
                peer.heard, peer.size = known.heard, known.size

    def redirect(self, first: int, address: Address) -> None:
        peer = self.neighbours[first]
        if peer.address != address:
            peer.address = address
            self.redials.add(first)
            self._heartbeat(first)

    def outcome(self, common: Outcome) -> Outcome:
        """This node's share of an ending."""
        if self.result:
            return self.result
        if self.held and common.solution is not None:
            return adopt(common, self.held)
        if not self.block:
            return self._own(common)
        return adopt(common, self.block.interrupted(common.status, common.message))

    @property
    def misplanned(self) -> bool:
        """The call in hand has other names than the plan, and so waits for a new one."""
        return self._call is not None and self._call.declared != self.plan.declared

    def _own(self, common: Outcome) -> Outcome:
        return adopt(common, ending(common.status, common.message, self.plan.layout.agents))

    def _prepared_block(self) -> Block:
        block, call = self.block or self._build(), self._call
        if call and (call is not self._turned or block.sequence != self._job_sequence):
            block.next_solve(call.operators, call.changed, call.shift * (call is not self._turned), self._job_sequence)
            self._turned = call
        return block

    def _conclude(self, common: Outcome) -> Outcome:
        self._job_result = None
        if self._call and self.misplanned:
            return unplanned_outcome(self._own(common), self._call)
        self.block = self._prepared_block()
        outcome = self.block.end_alone(common.status, common.message)
        return replace(outcome, bad_input=True) if common.bad_input and outcome.status == Status.FAILED else outcome

    def _deliver(self, outcome: Outcome) -> None:
        self.result, self.news = replace(outcome, sequence=self.sequence, absent=self.plan.layout.absent), True
        self._concluding = self._must_begin = False
        self._check_done()

    def _farewell(self, common: Outcome, sequence: int) -> Goodbye:
        if self.plan.standing and common.solution is not None:  # A neighbour gets the answer from its own rounds.
            common = replace(common, solution=np.empty(0), names=[])
        return Goodbye(self._token, self._first, replace(common, sequence=sequence), self.epoch)

    def _explain(self, error: BaseException) -> Outcome:
        """The block turns what a user's code raises into a status, except for an exit or a lack of memory."""
        who = name_agents(self.plan.layout.agents)
        if isinstance(error, InputError):
            return ending(Status.FAILED, f"{who}: {error}", bad_input=True)
        if isinstance(error, MemoryError) or not isinstance(error, Exception):
            return ending(Status.FAILED, f"{who} raised {error!r:.300}")
        self.bug = error
        return ending(
            Status.FAILED, f"a bug in proxmesh ended the node of {who}, which has the traceback: {error!r:.300}"
        )

    def _header(self, peer: Neighbour) -> Header:
        return Header(self._token, self._first, self.incarnation, self.epoch, peer.incarnation, self.sequence)

    def _heard_from(self, key: str, message: Header | Heartbeat | Goodbye) -> Neighbour | None:
        """The sender, if it is a neighbour in this run and has used its own key."""
        peer = self.neighbours.get(message.sender)
        if peer is None or peer.key != key or message.token != self._token:
            self.dropped += not self.plan.revision  # Otherwise it is most likely from an earlier plan.
            return None
        if not peer.met and peer.latest and self.plan.revision:  # It got the plan later, and has dropped this.
            self.outgoing.append((message.sender, peer.latest))
        peer.heard, peer.met = self.now, True
        return peer

    def _admit(self, key: str, packed: bytes, data: bytes | memoryview) -> tuple[int, Neighbour] | None:
        """Judge a header that is new in this epoch."""
        header = unpack_record(Header, packed)
        if not (peer := self._heard_from(key, header)):
            return None
        if header.sequence > self.sequence:
            peer.ahead = bytes(data)
        if not (self._in_solve(peer, header.sequence, idle=False) and self._in_epoch(peer, header)):
            return None
        self._headers[to_bytes(header)] = header.sender, peer
        return header.sender, peer

    def _enter(self, epoch: int) -> None:
        self.epoch, self._exchange, self._must_begin, self._closings = epoch, 0, True, None
        self._inbox, self._early, self._headers = {}, {}, {}
        for peer in self.neighbours.values():
            peer.forget_epoch()
        if self._answered:
            self.hear(_MISSED)

    def _in_solve(self, peer: Neighbour, sequence: int, idle: bool) -> bool:
        """Whether the neighbour and this node are in the same solve. One that is behind is told so."""
        if not self.plan.standing:
            return True
        sequencer = self._sequencer
        sequencer.hear(sequence, over=idle)
        self.news |= sequencer.wanted
        if not (self.ending or self._exchanged) and sequencer.current > self.sequence:
            self.hear(_OVERTAKEN)
        if sequence + idle <= self._goodbye.outcome.sequence:
            self.outgoing.append((peer.agents.start, encode(self._goodbye)))
        peer.gone |= sequence + idle > self.sequence
        return sequence == self.sequence and not (idle or self.ending)

    def _receive_goodbye(self, peer: Neighbour, goodbye: Goodbye) -> None:
        outcome = goodbye.outcome
        if not self.plan.standing:
            peer.gone = True
            self.hear(outcome)
            return
        self._sequencer.hear(outcome.sequence, over=True)
        if outcome.sequence < self.sequence:
            return
        peer.gone = True
        if outcome.sequence > self.sequence:
            self._foretold = outcome if outcome.solution is None else self._foretold
            self.hear(_OVERTAKEN)
        elif outcome.solution is None:
            self.hear(outcome)
        elif goodbye.epoch == self.epoch and self._exchanged:
            self._answered = True
        else:
            self.hear(_MISSED)

    def _in_epoch(self, peer: Neighbour, message: Header | Heartbeat) -> bool:
        """Whether the message belongs to the present epoch, after any change of epoch that it calls for."""
        if message.epoch != self.epoch:
            if message.epoch < self.epoch:
                return False
            self._enter(message.epoch)
        if peer.incarnation in (message.incarnation, 0) and message.pinned in (self.incarnation, 0):
            peer.incarnation, peer.header = message.incarnation, b""
            return True
        self._enter(self.epoch + 1)  # One end of this link has lost its memory since the epoch began.
        return False

    def _receive_heartbeat(self, peer: Neighbour, heartbeat: Heartbeat) -> None:
        self._troubled = True
        peer.reached = max(peer.reached, self.now - heartbeat.unheard)
        self.redirect(heartbeat.sender, heartbeat.address)
        parted = self._goodbye.outcome.sequence, self._goodbye.epoch
        if (
            self.plan.standing
            and peer.behind
            and not heartbeat.idle
            and (heartbeat.sequence, heartbeat.epoch) == parted
        ):
            self.outgoing.append((heartbeat.sender, peer.behind))
        if not self._in_solve(peer, heartbeat.sequence, heartbeat.idle):
            return
        if self.ending or not self._in_epoch(peer, heartbeat):
            if heartbeat.epoch < self.epoch:
                self._heartbeat(heartbeat.sender)
            return
        if heartbeat.lost and peer.latest and self.now >= peer.resent:
            peer.resent = self.now + self._heartbeat_seconds / 2
            self.outgoing += [(heartbeat.sender, data) for data in (peer.previous, peer.latest) if data]
        if heartbeat.sent > self._exchange and peer.agents.start not in self._inbox:
            if peer.lost_since is None:
                peer.lost_since = self.now
                self._heartbeat(heartbeat.sender)
            peer.stragglers = []
        else:
            peer.stragglers = stragglers.named_by(peer, heartbeat, self.plan.layout)
        self._find_stragglers()

    def _heartbeat(self, first: int) -> None:
        peer = self.neighbours[first]
        peer.spoke = self.now
        if self.ending and not self.plan.standing:
            self.outgoing.append((first, encode(self._goodbye)))
            return
        state = (self._lost(peer), self.now - peer.heard, self.address, self.busy, self.stragglers)
        heartbeat = Heartbeat(*self._header(peer)[:-1], peer.sent, *state, self.sequence, self.ending is not None)
        self.outgoing.append((first, encode(heartbeat)))

    @property
    def busy(self) -> bool:
        return self.working or self._must_begin

    def _lost(self, peer: Neighbour) -> bool:
        return peer.lost_since is not None and peer.agents.start not in self._inbox

    def _find_stragglers(self) -> None:
        """A change travels on at once, to those who are ahead: only they can be waiting for this node."""
        overdue = not self.busy and self.now - self.waiting_since >= self._heartbeat_seconds
        found = stragglers.behind((self.neighbours[first] for first in self.awaited), self.now) if overdue else []
        if found != self.stragglers:
            self.stragglers = found
            ahead = [first for first in self.neighbours if found and first in self._inbox]
            for first in self._budget.grant(ahead, self.now):
                self._heartbeat(first)

    def _last_heard(self, peer: Neighbour) -> float:
        """A link that carries heartbeats but loses every update counts as silent."""
        lost = peer.lost_since if self._lost(peer) and not self.ending else None
        return peer.heard if lost is None else min(lost, peer.heard)

    def _silence(self, peer: Neighbour) -> float:
        return self.now - max(self._opened, self._last_heard(peer))

    def _given_up(self, peer: Neighbour) -> bool:
        return self._silence(peer) > (self._patience if peer.met else max(self._patience, STARTUP_SECONDS))

    def _check_stall(self) -> None:
        missing = [peer for peer in self.neighbours.values() if self._given_up(peer)]
        if missing:
            agents = [agent for peer in missing for agent in peer.agents]
            own = name_agents(self.plan.layout.agents)
            message = (
                f"nothing came from {name_agents(agents)} (at {missing[0].address}) to {own} (at {self.address}) for "
                f"{self._silence(missing[0]):.0f} s, which is past stall_timeout; mend the process or the link, and "
                "start every process again with the same --out to resume"
            )
            self.end(ending(Status.STALLED, "; ".join(filter(None, (message, self.version_clash)))))

    def _check_done(self) -> None:
        if self.ending and self.last and not self._concluding:
            if self.ending.solution is None and (self.plan.standing or self.ending.status == Status.TIME_LIMIT):
                self.done = True  # No neighbour needs anything of this node's to come to the same end.
                return
            # An answer is worth the whole grace: a neighbour that has just crashed may come back for it.
            unheard = self._patience if self.ending.solution is not None else SILENT_SECONDS
            parted = all(peer.gone or self.now - peer.heard > unheard for peer in self.neighbours.values())
            self.done = parted or self.now - self._ended > GRACE_SECONDS


def _too_large(first: int, size: int) -> Outcome:
    reason = f"a message to agent {first} would have {size:,} bytes, and the limit is {MOST_BYTES:,}"
    return ending(Status.FAILED, f"{reason}; use fewer unknowns or smaller blocks", bad_input=True)

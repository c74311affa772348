"""The coordinator's state for one run, and the nodes' reports that move it on.

There is no I/O: messages and ticks go in; replies, logs and lines come out. docs/architecture.md draws the states.
"""

from collections import deque
from collections.abc import Sequence
from enum import Enum, auto
from functools import partial

from proxmesh.coordinator.combining import combined
from proxmesh.coordinator.dispatcher import Dispatcher
from proxmesh.coordinator.hosts import Hosts
from proxmesh.coordinator.ledger import MOST_LOGS, Ledger
from proxmesh.coordinator.planner import Planner
from proxmesh.coordinator.post import Post
from proxmesh.coordinator.reception import Reception
from proxmesh.coordinator.registration import Registration
from proxmesh.coordinator.run_file import KnownRuns, OpenPlan
from proxmesh.method.reports import Log, Outcome
from proxmesh.method.status import Status
from proxmesh.protocol.endings import (
    GRACE_SECONDS,
    SILENT_SECONDS,
    STARTUP_SECONDS,
    by_own_rounds,
    ending,
    loss_seconds,
    public,
)
from proxmesh.protocol.machine import Machine
from proxmesh.protocol.messages import (
    Ack,
    Echo,
    Finished,
    Hello,
    Logged,
    Message,
    NodeState,
    Solved,
    Stop,
    Unregistered,
)
from proxmesh.records.result import Result
from proxmesh.records.roster import STATES
from proxmesh.records.text import name_agents

_LONGEST_FAREWELL = 60.0
_TICK_SECONDS = 0.1
_REPEAT_STOP_SECONDS = 1.0
_LEFT_OUT_SECONDS = 1.0
"""A node that was left out is told of the end only if it has been heard this recently."""

Report = NodeState | Logged | Solved | Finished | Echo


class State(Enum):
    GATHERING = auto()
    """There is no plan yet."""
    RUNNING = auto()
    ENDING = auto()
    """The nodes are told how the run has ended, and their last reports are awaited."""
    DONE = auto()


class Event(Enum):
    START = auto()
    END = auto()
    RELEASE = auto()


TRANSITIONS = {
    Event.START: ([State.GATHERING], State.RUNNING),
    Event.END: ([State.GATHERING, State.RUNNING], State.ENDING),
    Event.RELEASE: ([State.ENDING], State.DONE),
}


class Registry(Machine[State, Event]):
    """`members` is each agent's public key and seal, or empty without keys. `fresh` names the run if it is a new one.

    `unfinished` and `finished` name a run that the coordinator's folder remembers, and `solved` the last solve of
    the former. With `patient`, a standing network is waited for however long its nodes are away.
    """

    def __init__(
        self,
        planner: Planner,
        members: list[list[str]],
        fresh: str,
        now: float,
        unfinished: str = "",
        finished: str = "",
        open_plans: Sequence[OpenPlan] = (),
        solved: int = 0,
        patient: bool = False,
    ) -> None:
        super().__init__(TRANSITIONS, State.GATHERING)
        self._planner, self._total, self._patient = planner, planner.positional.agents, patient
        self.now = self._ticked = self._ended_at = self._stopped_at = now
        self._hosts, self.post, self.ledger = Hosts(self._total, members), Post(), Ledger()
        self.nodes, known = self._hosts.nodes, KnownRuns(unfinished, finished, tuple(open_plans))
        self.dispatcher = Dispatcher(
            planner, self.nodes, self.post, self.ledger, fresh, known, solved, self._start, self.end
        )
        self.reception = Reception(self._hosts, self.dispatcher, self.post, now, patient)
        self.logs: deque[Log] = deque(maxlen=MOST_LOGS)
        self.dropped = 0
        self.ending: Outcome | None = None
        """In ENDING and DONE."""
        self.inviting = False
        """Some agent has no key yet. Getting it one takes a person's time, so the start has no time limit."""

    @property
    def run(self) -> str:
        return self.dispatcher.run

    @property
    def done(self) -> bool:
        return self.state is State.DONE

    @property
    def taking_part(self) -> list[Registration]:
        return list(filter(self.dispatcher.counts, self.nodes.values()))

    @property
    def all_queued(self) -> bool:
        """Every agent has a process that waits for the next run; under `continue`, any that had a part in this one."""
        queued = {agent for agents in self.reception.queued for agent in agents}
        if self._planner.settings.on_loss == "continue":
            return bool(queued.difference(self._planner.absent))
        return len(queued) == self._total

    def absent(self) -> list[int]:
        return [agent for agent, node in enumerate(self._hosts.by_agent) if node is None]

    def result(self, common: Outcome) -> Result:
        """What the nodes have reported, under this verdict."""
        return combined(common, self.nodes, self._total, self._planner.absent)

    def receive(self, route: bytes, key: str, message: Message) -> None:
        node = self._hosts.by_route.get(route)
        if isinstance(message, Hello):
            self.reception.greet(route, key, message, self.ending, self.now)
        elif not isinstance(message, Report):
            self.dropped += 1
        elif node is None or node.key != key:
            self.post.send(route, Unregistered())
        elif not self._fits(node, message):
            self.dropped += 1
        else:
            node.hear(self.now, loss_seconds(self._planner.settings))
            self._note(node, message)
            lost = isinstance(message, NodeState) and message.sent > node.number
            self.post.send(route, Ack(node.number, lost, left_out=not self.dispatcher.counts(node)))
            if isinstance(message, NodeState) and not self.ending:
                self.dispatcher.advise(node)

    def disconnected(self, route: bytes) -> None:
        if node := self._hosts.by_route.get(route):
            node.connected = False

    def end(self, outcome: Outcome) -> None:
        """The run is over; every node that does not know it yet is told. Only a failure replaces an ending."""
        if not self.ending:
            self.on(Event.END)
        elif outcome.status != Status.FAILED or self.ending.status == Status.FAILED:
            return
        self.ending, self._ended_at = public(outcome), self.now
        # Nodes that end by their own rounds tell each other, and only a straggler needs to hear it from here.
        self._stopped_at = self.now if by_own_rounds(outcome) else float("-inf")

    def tick(self, now: float) -> None:
        self.now = now
        if now - self._ticked < _TICK_SECONDS and not self.ending:  # With many nodes, ticks come as often as messages.
            return
        self._ticked = now
        self._hosts.forget_old_claims(now)
        if not self.ending:
            self.dispatcher.review(now)
            self.dispatcher.stop_conflicting_solve(now)
        if self.state is State.GATHERING:
            self._check_arrivals()
        elif self.state is State.RUNNING:
            self._check_silence()
        if self.ending:
            self._see_off(self.ending)

    def _start(self) -> None:
        if not self.ending:  # Nodes that are under way may be planned for later still, to collect their reports.
            self.on(Event.START)

    def _see_off(self, common: Outcome) -> None:
        now, together = self.now, common.solution is not None
        pending = [node for node in self.nodes.values() if not node.finished or (node.left and together)]
        if now - self._stopped_at >= _REPEAT_STOP_SECONDS:
            self._stopped_at = now
            self.post.outgoing += [(node.route, Stop(common, self.run, node.late)) for node in pending]
        # An answer is worth a wait: for a node that is busy writing a large one, and for one that has just crashed.
        patience, counts = STARTUP_SECONDS if together else SILENT_SECONDS, self.dispatcher.counts
        busy = any(not node.silent(now, patience if counts(node) else _LEFT_OUT_SECONDS) for node in pending)
        lacking = {*self.absent(), *(node.agents.start for node in pending)}.difference(common.absent)
        missed = together and lacking and now - self._ended_at < GRACE_SECONDS
        if self.state is State.ENDING and (not (busy or missed) or now - self._ended_at > _LONGEST_FAREWELL):
            self.on(Event.RELEASE)

    def _fits(self, node: Registration, message: Report) -> bool:
        """A node speaks only for its own agents."""
        if isinstance(message, NodeState):
            return message.state in STATES and all(agents.stop <= self._total for agents in message.waiting_for)
        if isinstance(message, Echo):
            return message.number <= self._hosts.echoes
        if isinstance(message, Logged) and not all(0 <= agent < self._total for agent in message.log.absent):
            return False
        return (message.log if isinstance(message, Logged) else message.outcome).agents == node.agents

    def _note(self, node: Registration, message: Report) -> None:
        if isinstance(message, NodeState):
            node.status, node.number = message, max(node.number, message.discarded)
        elif isinstance(message, Echo):
            node.echoed = max(node.echoed, message.number)
        elif message.number == node.number + 1:
            node.number, speaks = message.number, node.trusted and self.dispatcher.counts(node)
            if isinstance(message, Finished):
                self._note_last_word(node, message, speaks)
            elif isinstance(message, Logged) and not (self._planner.standing or node.hello.standing):
                self.logs.extend([message.log] * speaks)
            # What a node has made of a solve while it was left out is no part of the network's answer.
            elif isinstance(message, Logged) or message.revision >= node.since:
                node.solved = message.outcome.sequence if isinstance(message, Solved) else node.solved
                if speaks:
                    self.ledger.add(message, self.now)

    def _note_last_word(self, node: Registration, word: Finished, speaks: bool) -> None:
        if node.finished and node.finished.final:
            return
        if not self._planner.layouts and self._planner.settings.on_loss == "continue":
            speaks &= word.outcome.status != Status.STALLED  # It may have been left out.
        node.finished = word._replace(final=word.final and (speaks or bool(self.ending)))
        if node.finished.final and self.dispatcher.counts(node):
            self.end(word.outcome)
        self.reception.recount()

    def _check_arrivals(self) -> None:
        if self._patient:
            return
        now, reception, hosts = self.now, self.reception, self._hosts.by_agent
        missing = [agent for agent, node in enumerate(hosts) if not node or (not node.ready and node.silent(now))]
        if self.inviting or not missing:
            reception.arrived = now  # A model may take any time to load.
        # Once the nodes are under way, it is for them to give up on each other.
        going = [node.heard for node in self.nodes.values() if node.hello.bound]
        silence = now - max(going, default=reception.arrived)
        if silence > max(self._planner.settings.stall_timeout, STARTUP_SECONDS):
            obstacle = f", and {self.dispatcher.obstacle}" if self.dispatcher.obstacle else ""
            late = ending(Status.STALLED, f"{name_agents(missing)} did not join within {silence:.0f} s{obstacle}")
            self.end(_unheard(silence) if going else late)

    def _check_silence(self) -> None:
        standing, nodes = self._planner.standing, self.nodes.values()
        if standing and self._patient:
            return
        silence = self.now - max((node.heard for node in nodes), default=self.reception.arrived)
        gone = partial(Registration.silent, now=self.now, seconds=STARTUP_SECONDS)
        if silence > self._planner.settings.stall_timeout + SILENT_SECONDS:
            self.end(_unheard(silence))
        elif standing and any(node.left for node in self.taking_part) and all(map(gone, nodes)):
            self.end(ending(Status.STOPPED, "every node has left"))


def _unheard(seconds: float) -> Outcome:
    return ending(Status.STALLED, f"no node has been heard for {seconds:.0f} s, which is past stall_timeout")

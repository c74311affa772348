"""The coordinator's state machine for one run. No I/O: messages and ticks in; replies, logs and lines out."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

from proxmesh.coordinator.attendance import Attendance
from proxmesh.coordinator.combining import combined
from proxmesh.coordinator.hosts import Hosts
from proxmesh.coordinator.ledger import MOST_LOGS, Ledger
from proxmesh.coordinator.planner import Lineup, Planner
from proxmesh.coordinator.registration import Registration
from proxmesh.coordinator.run_file import OpenPlan
from proxmesh.errors import InputError
from proxmesh.method.reports import Log, Outcome
from proxmesh.method.status import Status
from proxmesh.protocol.endings import (
    GRACE_SECONDS,
    RESUMABLE,
    SILENT_SECONDS,
    STARTUP_SECONDS,
    ending,
    loss_seconds,
    public,
)
from proxmesh.protocol.messages import (
    Ack,
    Echo,
    Finished,
    Hello,
    Logged,
    Message,
    NodeState,
    Probe,
    Proposal,
    Refusal,
    Solved,
    Stop,
    Unregistered,
    Wait,
)
from proxmesh.records.result import Result
from proxmesh.records.roster import STATES
from proxmesh.records.text import name_agents
from proxmesh.wire.key_files import NOBODY

_LONGEST_FAREWELL = 60.0
_TICK_SECONDS = 0.1
_REPEAT_STOP_SECONDS = 1.0
_LEFT_OUT_SECONDS = 1.0
"""A node that was left out is told of the end only if it has been heard this recently."""
_MOST_REFUSALS = 100
"""No more different reasons than this are printed."""

_LEFT_OUT = "the run goes on, and has not taken this node in yet"

Report = NodeState | Logged | Solved | Finished | Echo


class Registry:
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
        self._planner, self._total = planner, planner.positional.agents
        self._fresh, self._unfinished, self._finished = fresh, unfinished, finished
        self.now = self._arrived = self._ended = self._stopped = self._ticked = now
        self.run = ""
        self._hosts = Hosts(self._total, members)
        self.nodes = self._hosts.nodes
        self.queued: dict[range, bytes] = {}
        """The agents and connections of the processes that came too late for this run, and wait for the next."""
        self.outgoing: list[tuple[bytes, Message]] = []
        self.logs: deque[Log] = deque(maxlen=MOST_LOGS)
        self.ledger = Ledger()
        self.attendance = Attendance(planner, open_plans)
        self.obstacle = ""
        """Why the network waits although it has lost something that it might do without."""
        self._proposal: tuple[Lineup, Proposal] | None = None
        """The lineup that waits for its nodes to build their operators."""
        self._loss_seconds = loss_seconds(planner.settings)
        self._solved, self._patient = solved, patient
        self._conflict: Outcome | None = None
        """Why the names that the nodes have from its solve on make no plan."""
        self._tried: Lineup | None = None
        """The lineup that was last planned or had a conflict, while no node's names have changed."""
        self.lines: list[str] = []
        self.dropped = 0
        self.ending: Outcome | None = None
        self.done = False
        self.inviting = False
        """Some agent has no key yet. Getting it one takes a person's time, so the start has no time limit."""
        self._said: set[str] = set()
        self._awaited = self._hosts.whom_to_await()

    def receive(self, route: bytes, key: str, message: Message) -> None:
        if isinstance(message, Hello):
            self._greet(route, key, message)
            return
        node = self._hosts.by_route.get(route)
        if not isinstance(message, Report):
            self.dropped += 1
        elif node is None or node.key != key:
            self.outgoing.append((route, Unregistered()))
        elif not self._fits(node, message):
            self.dropped += 1
        else:
            node.hear(self.now, self._loss_seconds)
            self._note(node, message)
            lost = isinstance(message, NodeState) and message.sent > node.number
            self.outgoing.append((route, Ack(node.number, lost)))
            if isinstance(message, NodeState) and not self.ending:
                self._advise(node)

    def disconnected(self, route: bytes) -> None:
        if node := self._hosts.by_route.get(route):
            node.connected = False

    def evict(self, reason: str) -> list[str]:
        """Turn out the nodes whose keys `members` no longer has. Returns the keys by which neighbours knew them."""
        evicted = [
            node for node in self.nodes.values() if node.key != NOBODY and self._hosts.objection(node.key, node.hello)
        ]
        keys = [node.key for node in evicted]
        for node in evicted:
            self.outgoing.append((node.route, Refusal(reason, True)))
            self._hosts.by_route.pop(node.route, None)
            node.key, node.connected = NOBODY, False
            if not self._planner.layouts:
                self._hosts.remove(node)
                self._awaited = self._hosts.whom_to_await()
        return keys

    def end(self, outcome: Outcome) -> None:
        """The run is over; every node that does not know it yet is told."""
        if not self.ending or (outcome.status == Status.FAILED and self.ending.status != Status.FAILED):
            self.ending, self._ended = public(outcome), self.now
            # Nodes that reach an answer tell each other, and only a straggler needs to hear it from here.
            self._stopped = self.now if outcome.solution is not None else float("-inf")

    def tick(self, now: float) -> None:
        self.now = now
        if now - self._ticked < _TICK_SECONDS and not self.ending:  # With many nodes, ticks come as often as messages.
            return
        self._ticked = now
        self._hosts.forget_old_claims(now)
        if not self.ending:
            self._review()
            self._check_stall()
            self._check_standing()
        if not self.ending:
            return
        together = self.ending.solution is not None
        pending = [node for node in self.nodes.values() if not node.finished or (node.left and together)]
        if now - self._stopped >= _REPEAT_STOP_SECONDS:
            self._stopped = now
            self.outgoing += [(node.route, Stop(self.ending, self.run, node.late)) for node in pending]
        # An answer is worth a wait: for a node that is busy writing a large one, and for one that has just crashed.
        patience = STARTUP_SECONDS if together else SILENT_SECONDS
        busy = any(not node.silent(now, patience if self._counts(node) else _LEFT_OUT_SECONDS) for node in pending)
        lacking = {*self.absent(), *(node.agents.start for node in pending)}.difference(self.ending.absent)
        missed = together and lacking and now - self._ended < GRACE_SECONDS
        self.done = not (busy or missed) or now - self._ended > _LONGEST_FAREWELL

    def absent(self) -> list[int]:
        return [agent for agent, node in enumerate(self._hosts.by_agent) if node is None]

    @property
    def taking_part(self) -> list[Registration]:
        return [node for node in self.nodes.values() if self._counts(node)]

    @property
    def all_queued(self) -> bool:
        """Every agent has a process that waits for the next run; under `continue`, any that had a part in this one."""
        queued = {agent for agents in self.queued for agent in agents}
        if self._planner.settings.on_loss == "continue":
            return bool(queued.difference(self._planner.absent))
        return len(queued) == self._total

    def result(self, common: Outcome) -> Result:
        """What the nodes have reported, under this verdict."""
        return combined(common, self.nodes, self._total, self._planner.absent)

    def _greet(self, route: bytes, key: str, hello: Hello) -> None:
        if refusal := self._hosts.objection(key, hello):
            self.refuse(route, refusal, fatal=True)
            return
        trusted = hello.signature == self._planner.signature and self.run in ("", hello.run)
        # The report of a run that ended before this coordinator knew of it would be taken for the next run's.
        trusted &= hello.run != self._finished and (not hello.over or hello.run in (self.run, self._unfinished))
        if hello.bound and not trusted:
            reason = (
                f"the node of {name_agents(hello.agents)} is in another run; stop it, or start the coordinator with "
                "that run's problem file and flags"
            )
            self.refuse(route, reason, fatal=False)
            return
        node = self.nodes.get(hello.agents.start)
        known = node is not None and (node.hello.incarnation, node.key) == (hello.incarnation, key)
        rekeyed = node is not None and node.key != key
        if self.ending and not self._may_hear_ending(hello, node if known else None):
            if node and known:
                self._hosts.remove(node)
            self.queued[hello.agents] = route
            self.outgoing.append((route, Wait(False, "the last run is over; a new one starts when all have joined")))
            return
        if self.ending and node and not known and node.finished and node.finished.final:
            self.outgoing += [(route, Wait(False, "the run is over")), (route, Stop(self.ending, self.run, True))]
            return
        if misfit := self._misfit(hello):
            self.refuse(route, misfit, fatal=True)
            return
        if not known:
            node = self._claim(route, key, hello)
        if not node:
            return
        self._hosts.by_route.pop(node.route, None)
        self._hosts.by_route[route] = node
        changed = not known or _model(node.hello) != _model(hello)
        node.hello, node.route, node.connected = hello, route, True
        node.hear(self.now, self._loss_seconds)
        if hello.bound:
            self.run = hello.run
        node.trusted |= trusted
        if changed and not self._planner.layouts:
            self._awaited = self._hosts.whom_to_await()
            if hello.declarations is not None:
                self._planner.foresee(hello.declarations)
        if changed:
            self._tried = None
            may_plan = not self.ending or (hello.bound and not self._planner.layouts)
            if may_plan and self._review(hello.sequence) and self._counts(node):
                return
        if self.ending:
            self.outgoing += [(route, Wait(True, "the run is ending")), (route, Stop(self.ending, self.run, node.late))]
        elif self._planner.includes(node.agents):
            self._send_plan(node)
            for peer in self._planner.layouts[hello.agents.start].peers if rekeyed else ():
                if self.nodes[peer.start].trusted:
                    self._send_plan(self.nodes[peer.start])
        else:
            reason = _LEFT_OUT if self._planner.layouts else self._awaited
            reason = "; ".join(filter(None, (reason, self.obstacle)))
            self.outgoing.append((route, Wait(True, reason, self._planner.settings.time_limit)))

    def _may_hear_ending(self, hello: Hello, node: Registration | None) -> bool:
        """An ending belongs to the data of the processes that were in the run. Any other process may have new data.

        One that has a snapshot of the run is told too, and judges by that snapshot whether the ending is its own.
        """
        assert self.ending
        if hello.bound or (node and not node.late):
            return True
        return hello.run == self.run != "" and self.ending.status not in RESUMABLE

    def _misfit(self, hello: Hello) -> str:
        agents = hello.agents
        host = next((node for node in self._hosts.of(agents) if self._planner.includes(node.agents)), None)
        if self._planner.layouts and hello.standing and not self._planner.standing:
            return "this run is a single solve, and a node that stays cannot join it; start every process again"
        if host and host.agents != agents:
            return (
                f"id taken: in this run one node hosts {name_agents(host.agents)}; start it with "
                f"--id {host.agents[0]}-{host.agents[-1]}, or restart the coordinator to divide the agents anew"
            )
        return ""

    def _claim(self, route: bytes, key: str, hello: Hello) -> Registration | None:
        """Register a new process, unless one that hosts some of its agents is still alive."""
        rivals, echo = self._hosts.rivals(hello, self.now)
        if alive := next((node for node in rivals if node.echoed >= echo), None):
            reason = f"id taken: the node at {alive.hello.address} is {name_agents(alive.agents)}, and is alive"
            self.refuse(route, f"{reason}; give this node another --id, or stop that one", fatal=True)
            return None
        if rivals:
            self.outgoing += [(node.route, Echo(echo)) for node in rivals]
            self.outgoing.append((route, Wait(False, f"asking whether the node at {rivals[0].hello.address} lives")))
            return None
        node = self._hosts.enter(Registration(hello, route, key, self.now))
        node.late, node.in_touch_since = bool(self.run) and not hello.bound, self.now
        self._arrived = self.now
        return node

    def _counts(self, node: Registration) -> bool:
        """Whether it is in the plan, or there is none yet."""
        return not self._planner.layouts or self._planner.includes(node.agents)

    def _review(self, sequence: int = 0) -> bool:
        """Plan, or plan anew, if that is called for. `sequence` is the solve for which a node has changed its names.

        Returns whether plans have gone out.
        """
        planner, before = self._planner, self._planner.lineup
        lineup = self.attendance.wanted(self.nodes, self.now)
        nodes = [self.nodes[block.start] for block in lineup.blocks] if lineup else []
        built = lineup is not None and self._propose(lineup, nodes)
        self._explain_wait(nodes)
        if lineup is None or not built or lineup == self._tried:
            return False
        self._tried, self._conflict = lineup, None
        if lineup == before and not (planner.standing and planner.outdated(nodes)):
            return False
        try:
            planner.divide(nodes, lineup, self.attendance.revision(lineup, self.nodes))
        except InputError as conflict:
            failure = ending(Status.FAILED, str(conflict), bad_input=True)
            if planner.standing:
                self._conflict = replace(failure, sequence=sequence)
            else:
                self.end(failure)
            return False
        if lineup != before:
            self.lines += self.attendance.follow(before, self.nodes, self.now)
        if before is None:
            self._start(nodes)
        self._proposal = None
        for node in nodes:
            node.solved = max(node.solved, self.ledger.ended * (node.since == planner.revision > 0))
            self._send_plan(node, sequence if lineup == before else 0)
        return True

    def _propose(self, lineup: Lineup, nodes: list[Registration]) -> bool:
        """Whether the lineup's nodes have all built their operators for it. If not, they are asked to."""
        absent = self._planner.left_out(lineup)
        built = all((node.hello.absent, node.hello.objection) == (absent, "") for node in nodes)
        before, self._proposal = self._proposal, None if built else (lineup, Proposal(absent))
        if self._proposal and self._proposal != before:
            self.outgoing += [(node.route, self._proposal[1]) for node in nodes]
        return built and all(node.hello.declarations is not None for node in nodes)

    def _explain_wait(self, nodes: list[Registration]) -> None:
        obstacle, absent = self.attendance.obstacle, self._proposal[1].absent if self._proposal else ()
        objections = [node.hello.objection for node in nodes if node.hello.objection and node.hello.absent == absent]
        if objections:
            obstacle = (
                f"the model cannot do without {name_agents(absent)}: {objections[0]}" if absent else objections[0]
            )
        if obstacle and obstacle != self.obstacle:
            self.lines.append(f"waiting, since {obstacle}")
        self.obstacle = obstacle

    def _advise(self, node: Registration) -> None:
        """Repeat whatever the node needs to know about the agents and links that come and go."""
        if self._planner.includes(node.agents) and node.status.revision < self._planner.revision:
            self._send_plan(node)
        if self._proposal and node.agents in self._proposal[0].blocks:
            self.outgoing.append((node.route, self._proposal[1]))
        if contacts := self.attendance.links.to_probe(node.agents.start, self.nodes):
            self.outgoing.append((node.route, Probe(contacts)))

    def _start(self, nodes: list[Registration]) -> None:
        self.lines += [f"warning: {warning}" for warning in self._planner.warnings]
        runs = [run for run in self._planner.resumable(nodes) if run != self._finished]
        self.run = self.run or (self._unfinished if self._unfinished in runs else runs[0] if runs else self._fresh)
        if self._planner.standing:
            for node in nodes:
                node.late = self.run != self._fresh and not node.hello.bound
            reached = [node.hello.sequence - 1 for node in nodes if node.hello.run == self.run]
            self.ledger.ended = max([self.ledger.ended, self._solved * (self.run == self._unfinished), *reached])
        local = [node.agents.start for node in nodes if node.hello.address.loopback]
        if 0 < len(local) < len(nodes):
            self.lines.append(
                f"warning: {name_agents(local)} gave a loopback address, which other machines lack; use --advertise"
            )

    def _send_plan(self, node: Registration, sequence: int = 0) -> None:
        node.trusted = True
        sequence = max(sequence, self.ledger.ended + 1)
        self.outgoing.append((node.route, self._planner.plan(self.run, node.agents.start, self.nodes, sequence)))

    def refuse(self, route: bytes, reason: str, fatal: bool) -> None:
        self.outgoing.append((route, Refusal(reason, fatal)))
        if reason not in self._said and len(self._said) < _MOST_REFUSALS:
            self._said.add(reason)
            self.lines.append(f"refused a node: {reason}")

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
            node.number = message.number
            if isinstance(message, Solved) or (
                isinstance(message, Logged) and (self._planner.standing or node.hello.standing)
            ):
                # What a node has made of a solve while it was left out is no part of the network's answer.
                if isinstance(message, Solved) and message.revision < node.since:
                    return
                node.solved = message.outcome.sequence if isinstance(message, Solved) else node.solved
                if node.trusted and self._counts(node):
                    self.ledger.add(message, self.now)
            elif isinstance(message, Logged):
                self.logs.extend([message.log] if node.trusted and self._counts(node) else [])
            elif not (node.finished and node.finished.final):
                speaks = node.trusted and self._counts(node)
                if not self._planner.layouts and self._planner.settings.on_loss == "continue":
                    speaks &= message.outcome.status != Status.STALLED  # It may have been left out.
                node.finished = message._replace(final=message.final and (speaks or bool(self.ending)))
                if node.finished.final and self._counts(node):
                    self.end(message.outcome)
                elif not self._planner.layouts:
                    self._awaited = self._hosts.whom_to_await()

    def _check_standing(self) -> None:
        nodes = self.taking_part
        # Names may conflict only because some agents have yet to make the call that changes theirs.
        if self._conflict and (called := min(node.status.sequence for node in nodes)) >= self._conflict.sequence:
            stop = Stop(replace(self._conflict, sequence=called), self.run, late=False, stay=True)
            self.outgoing += [
                (node.route, stop) for node in nodes if node.solved < called and not node.silent(self.now)
            ]
        leaving = self._planner.standing and not self._patient and any(node.left for node in nodes)
        if leaving and all(node.silent(self.now, STARTUP_SECONDS) for node in self.nodes.values()):
            self.end(ending(Status.STOPPED, "every node has left"))

    def _check_stall(self) -> None:
        if self._patient and (self._planner.standing or not self._planner.layouts):
            return
        patience, nodes = self._planner.settings.stall_timeout, self.nodes.values()
        if not self._planner.layouts and (
            self.inviting or all(node and (node.ready or not node.silent(self.now)) for node in self._hosts.by_agent)
        ):
            self._arrived = self.now  # A model may take any time to load.
        # Once the nodes are under way, it is for them to give up on each other.
        going = [node for node in nodes if self._planner.layouts or node.hello.bound]
        silence = self.now - max((node.heard for node in going), default=self._arrived)
        if silence <= (patience + SILENT_SECONDS if self._planner.layouts else max(patience, STARTUP_SECONDS)):
            return
        if going:
            self.end(ending(Status.STALLED, f"no node has been heard for {silence:.0f} s, which is past stall_timeout"))
        else:
            missing = [
                i
                for i, node in enumerate(self._hosts.by_agent)
                if not node or (not node.ready and node.silent(self.now))
            ]
            self.end(
                ending(
                    Status.STALLED,
                    f"{name_agents(missing)} did not join within {silence:.0f} s"
                    + (f", and {self.obstacle}" if self.obstacle else ""),
                )
            )


def _model(hello: Hello) -> tuple[object, tuple[int, ...], str]:
    """What a hello says of the node's operators."""
    return hello.declarations, hello.absent, hello.objection

"""Answers a node's hello: refuses it, makes it wait, or registers it and has it sent its plan. No I/O."""

from proxmesh.coordinator.dispatcher import Dispatcher
from proxmesh.coordinator.hosts import Hosts
from proxmesh.coordinator.post import Post
from proxmesh.coordinator.registration import Registration
from proxmesh.method.reports import Outcome
from proxmesh.protocol.endings import RESUMABLE, loss_seconds
from proxmesh.protocol.messages import Echo, Hello, Refusal, StartOver, Stop, Wait
from proxmesh.records.text import name_agents
from proxmesh.wire.key_files import NOBODY

_LEFT_OUT = "the run goes on, and has not taken this node in yet"


class Reception:
    def __init__(self, hosts: Hosts, dispatcher: Dispatcher, post: Post, now: float, patient: bool) -> None:
        """A `patient` coordinator brings the nodes under `--watch` over from whatever run they are in."""
        self._patient = patient
        self._hosts, self._dispatcher, self._planner, self._post = hosts, dispatcher, dispatcher.planner, post
        self.arrived = now
        """When the last new process came."""
        self.queued: dict[range, bytes] = {}
        """The agents and connections of the processes that came too late for this run, and wait for the next."""
        self._awaited = hosts.whom_to_await()

    def recount(self) -> None:
        """Call when a node has come, loaded or left."""
        if not self._planner.layouts:
            self._awaited = self._hosts.whom_to_await()

    def greet(self, route: bytes, key: str, hello: Hello, ended: Outcome | None, now: float) -> None:
        """`ended` is how the run has ended, if it has."""
        hosts, dispatcher, post = self._hosts, self._dispatcher, self._post
        trusted, total = self._trusts(hello), len(hosts.by_agent)
        elsewhere = hello.total != total or (hello.bound and not trusted)
        if self._patient and hello.live and elsewhere and not hosts.objection(key, hello._replace(total=total)):
            post.send(route, StartOver(total))
            return
        if refusal := hosts.objection(key, hello):
            post.refuse(route, refusal, fatal=True)
            return
        if hello.bound and not trusted:
            reason = (
                f"the node of {name_agents(hello.agents)} is in another run; stop it, or start the coordinator with "
                "that run's problem file and flags"
            )
            post.refuse(route, reason, fatal=False)
            return
        before = hosts.nodes.get(hello.agents.start)
        known = before if before and (before.hello.incarnation, before.key) == (hello.incarnation, key) else None
        if ended and not self._may_hear_ending(hello, known, ended):
            if known:
                hosts.remove(known)
            self.queued[hello.agents] = route
            post.send(route, Wait(False, "the last run is over; a new one starts when all have joined"))
        elif ended and before and not known and before.finished and before.finished.final:
            post.send(route, Wait(False, "the run is over"), Stop(ended, dispatcher.run, True))
        elif misfit := self._misfit(hello):
            post.refuse(route, misfit, fatal=True)
        elif node := known or self._claim(route, key, hello, now):
            changed = not known or _model(node.hello) != _model(hello)
            moved = before is not None and (before.key != key or (known and known.hello.address != hello.address))
            hosts.by_route.pop(node.route, None)
            hosts.by_route[route] = node
            node.hello, node.route, node.connected, node.trusted = hello, route, True, node.trusted or trusted
            node.hear(now, loss_seconds(self._planner.settings))
            dispatcher.run = hello.run if hello.bound else dispatcher.run
            if not (changed and self._planned_for(node, ended, now)):
                self._answer(node, ended, bool(moved))

    def evict(self, reason: str) -> list[str]:
        """Turn out the nodes whose keys are no longer admitted. Returns the keys by which neighbours knew them."""
        hosts = self._hosts
        evicted = [
            node for node in hosts.nodes.values() if node.key != NOBODY and hosts.objection(node.key, node.hello)
        ]
        keys = [node.key for node in evicted]
        for node in evicted:
            self._post.send(node.route, Refusal(reason, True))
            hosts.by_route.pop(node.route, None)
            node.key, node.connected = NOBODY, False
            if not self._planner.layouts:
                hosts.remove(node)
        self.recount()
        return keys

    def _trusts(self, hello: Hello) -> bool:
        """Whether what the node has done so far may belong to this run."""
        run, (unfinished, finished, _) = self._dispatcher.run, self._dispatcher.known
        if hello.signature != self._planner.signature or run not in ("", hello.run) or hello.run == finished:
            return False
        # The report of a run that ended before this coordinator knew of it would be taken for the next run's.
        return not hello.over or hello.run in (run, unfinished)

    def _may_hear_ending(self, hello: Hello, node: Registration | None, ended: Outcome) -> bool:
        """An ending belongs to the data of the processes that were in the run. Any other process may have new data.

        One that has a snapshot of the run is told too, and judges by that snapshot whether the ending is its own.
        """
        if hello.bound or (node and not node.late):
            return True
        return hello.run == self._dispatcher.run != "" and ended.status not in RESUMABLE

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

    def _claim(self, route: bytes, key: str, hello: Hello, now: float) -> Registration | None:
        """Register a new process, unless one that hosts some of its agents is still alive."""
        post, (rivals, echo) = self._post, self._hosts.rivals(hello, now)
        if alive := next((node for node in rivals if node.echoed >= echo), None):
            reason = f"id taken: the node at {alive.hello.address} is {name_agents(alive.agents)}, and is alive"
            post.refuse(route, f"{reason}; give this node another --id, or stop that one", fatal=True)
            return None
        if rivals:
            post.outgoing += [(node.route, Echo(echo)) for node in rivals]
            post.send(route, Wait(False, f"asking whether the node at {rivals[0].hello.address} lives"))
            return None
        node = self._hosts.enter(Registration(hello, route, key, now))
        node.late, node.in_touch_since = bool(self._dispatcher.run) and not hello.bound, now
        self.arrived = now
        return node

    def _planned_for(self, node: Registration, ended: Outcome | None, now: float) -> bool:
        """For a node that is new or has other operators: whether it has got a new plan along with the rest."""
        hello, dispatcher, first = node.hello, self._dispatcher, not self._planner.layouts
        self.recount()
        if first and hello.declarations is not None:
            self._planner.foresee(hello.declarations)
        dispatcher.reconsider()
        may_plan = not ended or (hello.bound and first)
        return may_plan and dispatcher.review(now, hello.sequence) and dispatcher.counts(node)

    def _answer(self, node: Registration, ended: Outcome | None, moved: bool) -> None:
        """`moved` says that it has another key or address, which its neighbours must be told."""
        dispatcher, planner = self._dispatcher, self._planner
        if ended:
            wait = Wait(True, "the run is ending", safe=planner.settings.safe)
            self._post.send(node.route, wait, Stop(ended, dispatcher.run, node.late))
        elif planner.includes(node.agents):
            peers = (self._hosts.nodes[peer.start] for peer in planner.layouts[node.agents.start].peers)
            for each in (node, *(peer for peer in peers if moved and peer.trusted)):
                dispatcher.send_plan(each)
        else:
            reason = "; ".join(filter(None, (_LEFT_OUT if planner.layouts else self._awaited, dispatcher.obstacle)))
            self._post.send(node.route, Wait(True, reason, planner.settings.time_limit, planner.settings.safe))


def _model(hello: Hello) -> tuple[object, tuple[int, ...], str]:
    """What a hello says of the node's operators."""
    return hello.declarations, hello.absent, hello.objection

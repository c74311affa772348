"""A node's dealings with the coordinator: its connection, and what it reports there."""

from collections.abc import Callable

from proxmesh.errors import InputError
from proxmesh.method.reports import Outcome
from proxmesh.node.link_probes import LinkProbes
from proxmesh.node.notices import NOTICE_SECONDS
from proxmesh.node.presence import Presence, Readiness
from proxmesh.node.setup import Setup
from proxmesh.node.synchroniser import Synchroniser
from proxmesh.node.uplink import Uplink
from proxmesh.node.worker import Worker
from proxmesh.protocol.endings import GRACE_SECONDS, STARTUP_SECONDS, loss_seconds, without_decisions
from proxmesh.protocol.messages import Hello, Message, NodeState, Probe, Proposal, Refusal
from proxmesh.wire.client import Client
from proxmesh.wire.sockets import Access
from proxmesh.wire.waking import Waker


class Liaison:
    """Hold the worker's lock. `hello` gives the node's, and `called` the solve of its latest call.

    `obey` gets the messages that are for the node to act on, and `refused` an error and whether it is fatal.
    """

    def __init__(
        self,
        setup: Setup,
        client: Client,
        worker: Worker,
        presence: Presence,
        waker: Waker,
        hello: Callable[[], Hello],
        called: Callable[[], int],
        obey: Callable[[Message], None],
        refused: Callable[[InputError, bool], None],
    ) -> None:
        self._setup, self.client, self._worker, self._presence, self._waker = setup, client, worker, presence, waker
        self._hello, self._called, self._obey, self._refused = hello, called, obey, refused
        self.uplink, self._probes = Uplink(hello, self.status, waker.now()), LinkProbes(waker)
        self._told: tuple[tuple[bool, Readiness], tuple[object, ...]] = (False, Readiness()), ()
        """What the coordinator must hear of at once when it changes: in a hello, and in a status."""

    @property
    def coordinator_gone(self) -> bool:
        return self.uplink.now - self.uplink.heard > (GRACE_SECONDS if self.client.hung_up else STARTUP_SECONDS)

    def talk(self) -> None:
        """Serve the connection."""
        client, uplink = self.client, self.uplink
        self._note_news()
        uplink.tick(self._waker.now(), client.hung_up)
        if uplink.redial:
            uplink.redial = False
            client.dial(client.address)
        self._converse()

    def pass_on_news(self) -> None:
        """Call after anything that may have changed the node."""
        if self._note_news():
            self.uplink.tick(self.uplink.now, self.client.hung_up)
        if self.uplink.outgoing:
            self._converse()

    def drain_log(self) -> None:
        """The block must be at rest."""
        sync = self._worker.synchroniser
        if sync and sync.block and (len((log := sync.block.log.drain()).rounds) or len(log.checks)):
            self.uplink.log(log, sync.block.sequence)

    def report_solve(self, outcome: Outcome, seconds: float) -> None:
        self.drain_log()
        sync = self._worker.synchroniser
        self.uplink.solved(self._shared(outcome), seconds, sync.plan.revision if sync else 0)

    def report_last(self, outcome: Outcome, seconds: float, final: bool) -> None:
        self.uplink.finish(self._shared(outcome), seconds, final)

    def status(self) -> NodeState:
        worker, sync = self._worker, self._worker.synchroniser
        traffic = worker.bytes_sent, worker.dropped + self.client.dropped
        health = self._setup.owner.health() if self._setup.owner else None
        status = NodeState("starting", 0, [], 0.0, 0.0, *traffic, reachable=self._probes.reachable, health=health)
        if not sync:
            return status
        links = sync.links
        status = status._replace(
            sequence=self._called(),
            revision=sync.plan.revision,
            unheard=links.unheard(),
            dead_links=links.unheard(transfers=True),
            excuse=_excuse(sync),
        )
        if not sync.block:
            return status
        overdue = links.now - links.waiting_since - sync.plan.settings.pace >= NOTICE_SECONDS
        awaited = [straggler.agents for straggler in links.stragglers if overdue]
        return status._replace(
            state="waiting" if awaited else "done" if sync.ending and not sync.final else "running",
            round=sync.round,
            waiting_for=awaited,
            solving_seconds=worker.solving_seconds,
            waiting_seconds=max(worker.seconds - worker.solving_seconds, 0.0),
        )

    def _shared(self, outcome: Outcome) -> Outcome:
        return outcome if self._setup.share_decisions else without_decisions(outcome)

    def _note_news(self) -> bool:
        worker, sync, before = self._worker, self._worker.synchroniser, self._told
        model = worker.declarations is not None, self._presence.readiness
        self._told = model, (sync.plan.revision, sync.links.unheard(), _excuse(sync)) if sync else ()
        if model != before[0]:
            self.uplink.greet()
        if self._told != before:
            self.uplink.hurry()
        return self._told != before

    def _converse(self) -> None:
        client, uplink = self.client, self.uplink
        while True:
            outgoing, uplink.outgoing = uplink.outgoing, []
            for data in outgoing:
                client.send(data)
            for message in client.answers():
                uplink.receive(message)
                if isinstance(message, Proposal):
                    self._presence.propose(message.absent, message.safe)
                elif isinstance(message, Probe):
                    self._probes.ask(message.contacts)
                elif isinstance(message, Refusal):
                    self._refused(InputError(message.reason), message.fatal)
                else:
                    self._obey(message)
            if not uplink.outgoing:
                break
        if sync := self._worker.synchroniser:
            sync.fitness.left_out = uplink.left_out
        if client.fault:
            self._refused(client.fault, client.access == Access.RETIRED or not self._hello().bound)


def _excuse(sync: Synchroniser) -> str:
    settings = sync.plan.settings
    return sync.fitness.excuse(sync.links.now, loss_seconds(settings)) if settings.on_loss == "continue" else ""

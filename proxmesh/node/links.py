"""Delivers a node's exchanges in lock-step, over links that lose, repeat and reorder, among nodes that crash.

A *stream* is the exchanges of one epoch of one solve. There is no I/O and no clock here, and nothing is known of what
the exchanges are for. docs/protocol.md explains the rules.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from proxmesh.files.packing import to_bytes
from proxmesh.method.reports import Outcome
from proxmesh.node import stragglers
from proxmesh.node.neighbour import Neighbour
from proxmesh.protocol.endings import SILENT_SECONDS, loss_seconds, stall_seconds
from proxmesh.protocol.messages import VERSION, Goodbye, Header, Heartbeat, Plan, Straggler, Update, decode, encode
from proxmesh.wire.address import Address
from proxmesh.wire.codec import MOST_BYTES, MalformedError, VersionError, unpack_record

News = tuple[Neighbour, Header | Heartbeat | Goodbye]


class Stance(NamedTuple):
    """What a node's heartbeats say of its solve."""

    sequence: int
    idle: bool
    busy: bool
    leaving: bool
    """It sends its goodbye in their place."""


class Links:
    """The caller sends `outgoing` and `redials` on. `farewell` is how the latest solve that is over has ended."""

    def __init__(
        self,
        plan: Plan,
        incarnation: int,
        address: Address,
        now: float,
        stance: Callable[[], Stance],
        farewell: Outcome,
    ) -> None:
        self._plan, self.incarnation, self.address, self._stance = plan, incarnation, address, stance
        self.farewell = farewell
        self.now = self.waiting_since = now
        contacts = {contact.first: contact for contact in plan.contacts}
        self.neighbours = {
            peer.start: Neighbour(peer, contacts[peer.start].address, contacts[peer.start].key, now, now)
            for peer in plan.layout.peers
        }
        self.outgoing: list[tuple[int, bytes]] = []
        self.redials = set(self.neighbours)
        self.dropped = 0
        self.version_clash = ""
        """Says that a neighbour runs another release, if one does."""
        self.stragglers: list[Straggler] = []
        self._period = min(stall_seconds(plan.settings) / 4, loss_seconds(plan.settings) / 4, 1.0)
        self._budget = stragglers.NewsBudget(self._period, now)
        self.sequence = self.epoch = 0
        """Of the stream. While there is none, the first is 0."""
        self.closing = False
        """A neighbour has said goodbye to it."""
        self._closed = 0, 0, 0
        """The last stream that was closed, and how many updates it had."""
        self.exchange = self._sent = 0
        self._inbox: dict[int, Any] = {}
        self._early: dict[int, Any] = {}
        """The neighbours' payloads for the exchange in hand, and for the next."""
        self._headers: dict[bytes, tuple[int, Neighbour]] = {}
        """Those that have been admitted, with their senders."""
        self._troubled = False
        """A heartbeat has come in this exchange."""

    def open(self, sequence: int) -> list[tuple[str, bytes]]:
        """Begin a solve's first stream. Returns what neighbours have sent ahead, to be received again."""
        self.sequence, self.epoch, self.closing = sequence, 0, False
        self._rewind()
        ahead = [(peer.key, peer.ahead) for peer in self.neighbours.values() if peer.ahead]
        for peer in self.neighbours.values():
            peer.ahead, peer.closed_at = b"", None
        return ahead

    def close(self) -> None:
        """A neighbour may still get the last update."""
        self._closed, self.sequence, self.stragglers = (self.sequence, self.epoch, self._sent), 0, []
        for peer in self.neighbours.values():
            peer.behind = peer.latest

    def say_goodbye(self, farewell: Outcome, to: Iterable[int] | None = None) -> None:
        """If the stream of that solve is still open, the neighbours may keep it open too."""
        self.farewell = farewell
        stream = (self.sequence, self.epoch, None) if 0 < self.sequence <= farewell.sequence else self._closed
        data = encode(Goodbye(self._plan.token, self._plan.layout.agents.start, farewell, *stream))
        for first in self.neighbours if to is None else to:
            self.neighbours[first].spoke = self.now
            self.outgoing.append((first, data))

    def send(self, payloads: dict[int, Any] | None) -> str:
        """This node's part of the next exchange. Returns why it cannot be sent, if so."""
        self._sent = self.exchange + 1
        for first, peer in self.neighbours.items():
            if not peer.header:
                peer.header = to_bytes(self._header(peer))
            data = encode(Update(peer.header, self.exchange, payloads and payloads[first]))
            if len(data) > peer.size:
                if len(data) > MOST_BYTES:
                    return f"a message to agent {first} would have {len(data):,} bytes, and the limit is {MOST_BYTES:,}"
                peer.size = len(data)
            peer.previous, peer.latest, peer.spoke = peer.latest, data, self.now
            self.outgoing.append((first, data))
        return ""

    def collect(self, accepts: Callable[[int, object], bool]) -> dict[int, Any] | None:
        """Every neighbour's payload of the exchange in hand, once all are here."""
        inbox = self._inbox
        if len(inbox) < len(self.neighbours):
            return None
        for first, payload in inbox.items():
            if not accepts(first, payload):
                del inbox[first]
                self.dropped += 1
                return None
        if self._troubled:
            self._troubled = False
            for peer in self.neighbours.values():
                peer.lost_since, peer.stragglers = None, []
        self._inbox, self._early = self._early, {}
        self.exchange += 1
        return inbox

    def receive(self, key: str, data: bytes | memoryview) -> News | None:
        """A message, with the public key of the connection that carried it. An update with a header that is new in
        this stream is news: `admit` that header, and then receive it again."""
        try:
            message = decode(data)
            if type(message) is not Update:
                if isinstance(message, Heartbeat | Goodbye):
                    return self._news(key, message)
                self.dropped += 1
            elif not (sender := self._headers.get(message.header)):
                news = self._news(key, header := unpack_record(Header, message.header))
                if news and header.sequence > self.sequence:
                    news[0].ahead = bytes(data)
                return news
            elif sender[1].key != key:
                self.dropped += 1
            elif 0 <= (lead := message.exchange - self.exchange) <= 1:
                first, peer = sender
                (self._early if lead else self._inbox)[first] = message.payload
                peer.heard = peer.reached = self.now
        except MalformedError as error:
            self.dropped += 1
            if isinstance(error, VersionError):
                self.version_clash = (
                    f"a neighbour speaks protocol version {error.version}, and this proxmesh version {VERSION}; "
                    "install the same release on every machine"
                )
        return None

    def admit(self, peer: Neighbour, message: Header | Heartbeat) -> bool:
        """Whether a message of the stream's solve belongs to the stream, after any change of epoch that it causes."""
        if message.epoch < self.epoch:
            if isinstance(message, Heartbeat):
                self.heartbeat(message.sender)
            return False
        if message.epoch > self.epoch:
            self._enter(message.epoch)
        if not (peer.incarnation in (message.incarnation, 0) and message.pinned in (self.incarnation, 0)):
            self._enter(self.epoch + 1)  # One end of this link has lost its memory since the epoch began.
            if isinstance(message, Heartbeat):
                self.heartbeat(message.sender)
            return False
        peer.incarnation, peer.header = message.incarnation, b""
        if isinstance(message, Header):
            self._headers[to_bytes(message)] = message.sender, peer
        else:
            self._mend(peer, message)
        return True

    def note_heartbeat(self, peer: Neighbour, heartbeat: Heartbeat) -> None:
        """Of any stream."""
        self._troubled = True
        peer.reached = max(peer.reached, self.now - heartbeat.unheard)
        self.redirect(heartbeat.sender, heartbeat.address)
        if peer.behind and heartbeat.stream and (heartbeat.stream, heartbeat.epoch) == self._closed[:2]:
            self.outgoing.append((heartbeat.sender, peer.behind))

    def note_goodbye(self, peer: Neighbour, goodbye: Goodbye) -> None:
        if goodbye.outcome.sequence >= self.sequence > 0:
            same = (goodbye.stream, goodbye.epoch) == (self.sequence, self.epoch) and self.exchange
            peer.closed_at, self.closing = goodbye.sent if same else 0, True

    @property
    def exhausted(self) -> bool:
        """A neighbour has closed the stream before the exchange in hand."""
        limits = (peer.closed_at for peer in self.neighbours.values())
        return bool(self.sequence) and any(limit is not None and limit <= self.exchange for limit in limits)

    @property
    def awaited(self) -> Iterable[int]:
        """The neighbours whose updates the exchange in hand lacks."""
        return self.neighbours.keys() - self._inbox if self._inbox else self.neighbours

    def tick(self, now: float) -> None:
        self.now, leaving = now, self._stance().leaving
        self._find_stragglers()
        for first, peer in self.neighbours.items():
            if peer.gone and leaving:
                continue
            if peer.redials.due(now, min(peer.heard, peer.reached), peer.size):
                self.redials.add(first)
            if first in self.redials or now - peer.spoke >= self._period:
                self.heartbeat(first)

    def heartbeat(self, first: int) -> None:
        peer, (sequence, idle, busy, leaving) = self.neighbours[first], self._stance()
        if leaving:
            self.say_goodbye(self.farewell, [first])
            return
        peer.spoke = self.now
        token, first_agent, incarnation, epoch, pinned, stream = self._header(peer)
        link = token, first_agent, incarnation, epoch, pinned, self._sent, self._lost(peer), self.now - peer.heard
        heartbeat = Heartbeat(*link, self.address, busy, self.stragglers, sequence, idle, stream)
        self.outgoing.append((first, encode(heartbeat)))

    def last_heard(self, peer: Neighbour) -> float:
        """A link that carries heartbeats but loses every update counts as silent."""
        lost = peer.lost_since if self.sequence and self._lost(peer) else None
        return peer.heard if lost is None else min(lost, peer.heard)

    def unheard(self, transfers: bool = False) -> tuple[int, ...]:
        """The neighbours that have been silent for `loss_timeout`; with `transfers`, plus what a message may take."""
        timeout = loss_seconds(self._plan.settings)
        return tuple(
            first
            for first, peer in self.neighbours.items()
            if self.now - self.last_heard(peer) >= timeout + transfers * peer.transfer_seconds
            and not self._stance().leaving
        )

    def unreached(self) -> list[Neighbour]:
        """The neighbours that this node hears, but that do not hear it."""
        peers = self.neighbours.values()
        return [peer for peer in peers if self.now - peer.heard < SILENT_SECONDS < peer.heard - peer.reached]

    def succeed(self, before: "Links") -> None:
        """Take over from the last plan's, so that a link which was already failing gets no second timeout."""
        for first, peer in self.neighbours.items():
            if (known := before.neighbours.get(first)) and (known.key, known.address) == (peer.key, peer.address):
                peer.heard, peer.size = known.heard, known.size

    def redirect(self, first: int, address: Address) -> None:
        peer = self.neighbours[first]
        if peer.address != address:
            peer.address = address
            self.redials.add(first)
            self.heartbeat(first)

    def _rewind(self) -> None:
        self.exchange, self._sent, self._inbox, self._early, self._headers = 0, 0, {}, {}, {}
        for peer in self.neighbours.values():
            peer.forget_stream()

    def _enter(self, epoch: int) -> None:
        self.epoch = epoch
        self._rewind()

    def _header(self, peer: Neighbour) -> Header:
        own = self._plan.token, self._plan.layout.agents.start, self.incarnation
        return Header(*own, self.epoch, peer.incarnation, self.sequence)

    def _news(self, key: str, message: Header | Heartbeat | Goodbye) -> News | None:
        """If the sender is a neighbour in this run, and has used its own key."""
        peer = self.neighbours.get(message.sender)
        if peer is None or peer.key != key or message.token != self._plan.token:
            self.dropped += not self._plan.revision  # Otherwise it is most likely from an earlier plan.
            return None
        if not peer.met and peer.latest and self._plan.revision:  # It got the plan later, and has dropped this.
            self.outgoing.append((message.sender, peer.latest))
        peer.heard, peer.met = self.now, True
        return peer, message

    def _mend(self, peer: Neighbour, heartbeat: Heartbeat) -> None:
        """Send again what the neighbour has lost, and ask for what this node has."""
        if heartbeat.lost and peer.latest and self.now >= peer.resent:
            peer.resent = self.now + self._period / 2
            self.outgoing += [(heartbeat.sender, data) for data in (peer.previous, peer.latest) if data]
        if heartbeat.sent > self.exchange and heartbeat.sender not in self._inbox:
            if peer.lost_since is None:
                peer.lost_since = self.now
                self.heartbeat(heartbeat.sender)
            peer.stragglers = []
        else:
            peer.stragglers = stragglers.named_by(peer, heartbeat, self._plan.layout)
        self._find_stragglers()

    def _lost(self, peer: Neighbour) -> bool:
        return peer.lost_since is not None and peer.agents.start not in self._inbox

    def _find_stragglers(self) -> None:
        """A change travels on at once, to those who are ahead: only they can be waiting for this node."""
        stance = self._stance()
        overdue = not (stance.idle or stance.busy) and self.now - self.waiting_since >= self._period
        found = stragglers.behind((self.neighbours[first] for first in self.awaited), self.now) if overdue else []
        if found != self.stragglers:
            self.stragglers = found
            ahead = [first for first in self.neighbours if found and first in self._inbox]
            for first in self._budget.grant(ahead, self.now):
                self.heartbeat(first)

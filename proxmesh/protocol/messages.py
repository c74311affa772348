"""Every message of the protocol. A node goes by the number of the first agent it hosts."""

import hashlib
import sys
from typing import Annotated, Any, Literal, NamedTuple, get_args

import msgspec

from proxmesh.files.packing import Count
from proxmesh.method.layout import Layout
from proxmesh.method.reports import Log, Outcome
from proxmesh.method.settings import Settings
from proxmesh.operators.base import Declaration
from proxmesh.protocol.validation import check_layout, check_log, check_outcome
from proxmesh.wire.address import Address
from proxmesh.wire.codec import Codec
from proxmesh.wire.key_files import checked_key

VERSION = 6

Seconds = Annotated[float, msgspec.Meta(ge=0, le=sys.float_info.max)]

Declarations = list[list[Declaration] | None]
"""For each of some agents, the named parts of its z, or None if it is matched by position."""


class Header(NamedTuple):
    """What all the updates in one direction of a link have in common, within an epoch."""

    token: Count
    sender: Count
    incarnation: Count
    epoch: Count
    pinned: Count
    """The receiver's incarnation as the sender knows it in this epoch; 0 before it has heard from it."""
    sequence: Count = 1
    """The solve. Epochs count from 0 in each."""


class Update(NamedTuple):
    """A node's part of one exchange. It acknowledges the exchange before."""

    header: bytes
    """A `Header`, packed on its own, so that each end handles it once in an epoch and not once in a round."""
    exchange: int
    payload: Any
    """The method's data, or None in the closing exchanges."""


class Straggler(NamedTuple):
    """A node that holds up the run."""

    agents: range
    solving: bool


class Heartbeat(NamedTuple):
    """A sign of life, sent when there is no update to send."""

    token: Count
    sender: Count
    incarnation: Count
    epoch: Count
    pinned: Count
    sent: Count
    """How many updates the sender has sent in this epoch. A link keeps order, so any that did not arrive are lost."""
    lost: bool
    """Asks for the receiver's last two updates again."""
    unheard: Seconds
    """Seconds since the sender last heard the receiver."""
    address: Address
    solving: bool
    stragglers: list[Straggler]
    sequence: Count = 1
    idle: bool = False
    """That solve is over for the sender, whose program has not called for the next."""
    stream: Count = 1
    """The solve whose exchanges the sender has open, and which `epoch` and `sent` are of. 0 if it has none."""

    def validate(self) -> None:
        self.address.validate()


class Goodbye(NamedTuple):
    """The solve that the outcome names is over. The outcome has no agent's own values."""

    token: Count
    sender: Count
    outcome: Outcome
    stream: Count = 1
    epoch: Count = 0
    sent: Count | None = 0
    """How many updates the sender had in the exchanges of that solve and epoch. None if it has only suspended them."""

    def validate(self) -> None:
        check_outcome(self.outcome)


class Hello(NamedTuple):
    """A node asks the coordinator to register it and give it a plan."""

    agents: range
    total: Count
    """The size of the network in the node's problem file; 0 if it has none."""
    incarnation: Count
    address: Address
    proofs: list[bytes]
    """Shows that the node holds the key of each of its agents."""
    run: str
    """The run that the node is in or has a snapshot of, else empty."""
    fit: str
    signature: str
    """Both from that run's plan."""
    bound: bool
    """A coordinator has given this process that plan, so it will not move to another run."""
    over: bool
    """That run has ended, and the node only has its report to deliver."""
    declarations: Declarations | None
    """None while the node is loading its model."""
    standing: bool = False
    """It stays for further solves."""
    sequence: Count = 1
    """The solve that it is in, or else its next."""
    revision: Count = 0
    """Of the plan that `run` is from."""
    absent: tuple[int, ...] = ()
    """Its operators, and so `declarations`, are built for a network without these agents."""
    objection: str = ""
    """Or else, why its model cannot do without them."""
    version: str = ""
    """Of proxmesh."""
    live: bool = False
    """It runs under `--watch`, and so takes `Readings` and `StartOver`."""

    def validate(self) -> None:
        self.address.validate()
        if self.declarations is None:
            return
        shapes = (part.shape for parts in self.declarations for part in parts or ())
        if len(self.declarations) != len(self.agents) or any(min(shape, default=0) < 0 for shape in shapes):
            raise ValueError("inconsistent declarations")


class Health(NamedTuple):
    """Of a node under `--watch`."""

    model: str
    data_age: Seconds | None
    """Since its latest input arrived."""
    stale: tuple[str, ...]
    plan: Literal["none", "usable", "unusable", "expired"]
    tried: Count = 0
    objection: str = ""
    """The latest trial of `Readings`, and why it would refuse them."""


class NodeState(NamedTuple):
    state: str
    round: Count
    waiting_for: list[range]
    solving_seconds: Seconds
    waiting_seconds: Seconds
    bytes_sent: Count
    dropped: Count
    discarded: Count = 0
    """The node no longer has its logs up to this number."""
    sent: Count = 0
    """It has sent those up to this number."""
    sequence: Count = 0
    """The solve of its latest call."""
    revision: Count = 0
    """Of the plan that it follows."""
    unheard: tuple[int, ...] = ()
    """The neighbours that have been silent for `loss_timeout`."""
    dead_links: tuple[int, ...] = ()
    """Those of them whose silence no large message on its way would explain."""
    reachable: tuple[int, ...] = ()
    """The nodes of the last `Probe` whose ports answer."""
    excuse: str = ""
    """Why the others should go on without it."""
    health: Health | None = None


class Logged(NamedTuple):
    number: Count
    log: Log
    sequence: Count = 1

    def validate(self) -> None:
        check_log(self.log)


class Finished(NamedTuple):
    """A node's last word. It shares its numbering with `Logged`."""

    number: Count
    outcome: Outcome
    seconds: Seconds
    final: bool
    """False if only this node is leaving, and the run waits for it."""

    def validate(self) -> None:
        check_outcome(self.outcome)


class Solved(NamedTuple):
    """How a solve of a standing network ended at this node. It shares its numbering with `Logged`."""

    number: Count
    outcome: Outcome
    seconds: Seconds
    revision: Count = 0

    def validate(self) -> None:
        check_outcome(self.outcome)


class Wait(NamedTuple):
    """The coordinator has no plan for the node yet."""

    registered: bool
    reason: str
    time_limit: Seconds | None = None
    safe: bool = False
    """Those settings, for a call that is made before there is a plan."""


class Contact(NamedTuple):
    """How to reach a neighbour. The key is empty in a run without keys."""

    first: Count
    address: Address
    key: str


class Plan(NamedTuple):
    """All that a node needs of the coordinator."""

    run: str
    signature: str
    """A digest of the network and all the settings."""
    fit: str
    """A digest of what a saved state depends on: this layout and the settings that shape the iteration."""
    token: Count
    """A digest of the run, the signature and the division into blocks. It marks the messages between neighbours."""
    layout: Layout
    settings: Settings
    contacts: list[Contact]
    declared: str = ""
    """A digest of the declarations that this node's agents were planned with; empty if they have none."""
    late: bool = False
    """The run began with another process for these agents, whose data may have differed."""
    standing: bool = False
    """The network stays for further solves."""
    sequence: Count = 1
    """The solve that it has reached, as far as the coordinator knows."""
    revision: Count = 0
    """Rises with each change in the agents or the links that take part."""
    since: Count = 0
    """The revision that took this node in, if the run had begun without it."""

    def validate(self) -> None:
        for contact in self.contacts:
            contact.address.validate()
        check_layout(self.layout, {contact.first for contact in self.contacts})


class Ack(NamedTuple):
    """The coordinator needs no log up to this number."""

    number: Count
    lost: bool
    """Later ones were sent but did not arrive."""
    left_out: bool = False
    """The others go on without this node."""


class Unregistered(NamedTuple):
    """The coordinator does not know this connection, so the node must say hello again."""


class Echo(NamedTuple):
    """The coordinator asks a node whether it is alive, and the node sends the same back."""

    number: Count


class Refusal(NamedTuple):
    reason: str
    fatal: bool
    """False if the node belongs to another run, which it may finish without this coordinator."""


class Stop(NamedTuple):
    outcome: Outcome
    run: str
    late: bool
    """As in `Plan`."""
    stay: bool = False
    """Only the solve that the outcome names is to end."""

    def validate(self) -> None:
        check_outcome(self.outcome)


class Query(NamedTuple):
    """`proxmesh status` asks for an overview."""


class Overview(NamedTuple):
    json: str


class Join(NamedTuple):
    """Asks for the problem file. Under a token's key, it first registers a public key and a seal for each agent."""

    members: list[tuple[str, str]]

    def validate(self) -> None:
        for key, seal in self.members:
            checked_key(key)
            if len(bytes.fromhex(seal)) != hashlib.sha256().digest_size:
                raise ValueError("not a seal")


class ProblemFile(NamedTuple):
    text: str
    edited: bool = False
    """It has changed while this coordinator watched it."""


class Revoked(NamedTuple):
    """A neighbour with one of these keys is no longer to be heard or spoken to."""

    keys: list[str]


class Proposal(NamedTuple):
    """Asks a node to build its operators for a network without these agents, and to say hello again."""

    absent: tuple[int, ...]
    safe: bool = False
    """The setting, under which their shares stay reserved."""


class Probe(NamedTuple):
    """Asks a node to try its dropped links."""

    contacts: list[Contact]

    def validate(self) -> None:
        for contact in self.contacts:
            contact.address.validate()


class Readings(NamedTuple):
    """Values of common inputs, which count from one instant."""

    json: bytes
    stamp: float
    """Tells them from earlier ones."""
    age: Seconds
    trial: Count = 0
    """If not 0, the node only says under this number whether it would take them."""


class StartOver(NamedTuple):
    """A node is to leave its run, and ask for a place in the coordinator's, which has this many agents."""

    total: Count


Between = Update | Heartbeat | Goodbye
Upward = Hello | NodeState | Logged | Finished | Query | Echo | Solved
Downward = Wait | Plan | Ack | Unregistered | Echo | Refusal | Stop | Overview
Admission = Join | ProblemFile | Revoked
Membership = Proposal | Probe
Live = Readings | StartOver
Message = Between | Upward | Downward | Admission | Membership | Live

KINDS: tuple[type[Message], ...] = get_args(Message)
"""A message's place here is its number on the wire."""

CODEC: Codec[Message] = Codec(VERSION, KINDS)
encode, decode = CODEC.encode, CODEC.decode

"""What a node knows of one neighbour."""

from dataclasses import dataclass, field

from proxmesh.protocol.endings import SILENT_SECONDS
from proxmesh.protocol.messages import Straggler
from proxmesh.wire.address import Address

_SLOWEST_BYTES_PER_SECOND = 20_000


@dataclass(slots=True)
class Backoff:
    """Spaces the attempts to mend something, and leaves a slow link the time to carry a large message."""

    first: float
    longest: float
    attempts: int = 0
    last: float = float("-inf")

    def due(self, now: float, since: float, size: int = 0) -> bool:
        """Whether to try again. The trouble began at `since`; `size` bytes may be on their way."""
        if since > self.last:
            self.attempts = 0
        wait = min(self.first * 2 ** min(self.attempts, 10), self.longest) + size / _SLOWEST_BYTES_PER_SECOND
        if now - max(since, self.last) < wait:
            return False
        self.attempts += 1
        self.last = now
        return True


@dataclass(slots=True)
class Neighbour:
    agents: range
    address: Address
    key: str
    heard: float
    """When anything last came from it."""
    reached: float
    """When it last heard this node, as far as this node knows."""
    met: bool = False
    spoke: float = float("-inf")
    """When anything was last sent to it."""
    size: int = 0
    """The bytes of the largest message sent to it."""
    gone: bool = False
    """It has ended the solve."""
    redials: Backoff = field(default_factory=lambda: Backoff(SILENT_SECONDS, 2 * SILENT_SECONDS))
    resent: float = float("-inf")
    ahead: bytes = b""
    """Its first update of a solve that this node has not begun."""
    behind: bytes = b""
    """This node's last update of the solve that it ended last, which the neighbour may still lack."""
    closed_at: int | None = None
    """If it has closed the present stream: the first exchange in which it has no part."""

    # The rest belongs to one stream.
    incarnation: int = 0
    header: bytes = b""
    """Of the updates to it; empty until it is needed."""
    previous: bytes = b""
    latest: bytes = b""
    lost_since: float | None = None
    """Since when the update that this node needs is known to have been sent and not to have arrived."""
    stragglers: list[Straggler] = field(default_factory=list)
    """Who, by its last heartbeat, holds it up."""

    @property
    def transfer_seconds(self) -> float:
        """How long one of its messages may take over a slow link."""
        return self.size / _SLOWEST_BYTES_PER_SECOND

    def forget_stream(self) -> None:
        self.incarnation, self.header, self.stragglers = 0, b"", []
        self.previous, self.latest, self.lost_since = b"", b"", None
        self.closed_at = None if self.closed_at is None else 0

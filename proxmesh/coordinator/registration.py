"""What the coordinator knows of one node."""

from dataclasses import dataclass, field

from proxmesh.coordinator.probation import Probation
from proxmesh.protocol.endings import SILENT_SECONDS
from proxmesh.protocol.messages import Declarations, Finished, Hello, NodeState
from proxmesh.records.recorder import NodeStatus
from proxmesh.wire.key_files import NOBODY


@dataclass(eq=False)
class Registration:
    hello: Hello
    route: bytes
    key: str
    heard: float
    restarts: int = 0
    late: bool = False
    """The run began with another process for these agents."""
    connected: bool = True
    trusted: bool = False
    """Its logs belong to this run."""
    status: NodeState = field(default_factory=lambda: NodeState("starting", 0, [], 0.0, 0.0, 0, 0))
    number: int = 0
    """Of the last log."""
    finished: Finished | None = None
    echoed: int = 0
    solved: int = 0
    """The latest solve whose end it has reported."""
    in_touch_since: float = 0.0
    """It has been heard without a gap of `loss_timeout` since then."""
    since: int = 0
    """As in `Plan`."""
    probation: Probation = field(default_factory=Probation)

    def hear(self, now: float, timeout: float) -> None:
        self.in_touch_since, self.heard = now if now - self.heard >= timeout else self.in_touch_since, now

    @property
    def agents(self) -> range:
        return self.hello.agents

    @property
    def declarations(self) -> Declarations:
        return self.hello.declarations or []

    @property
    def ready(self) -> bool:
        """It can be planned for."""
        return self.hello.declarations is not None and not self.gone

    @property
    def left(self) -> bool:
        """It went while the run goes on."""
        return self.finished is not None and not self.finished.final

    @property
    def gone(self) -> bool:
        """It has left or asks to be left out, or its key has been revoked."""
        return self.left or bool(self.status.excuse) or self.key == NOBODY

    def silent(self, now: float, seconds: float = SILENT_SECONDS) -> bool:
        return self.left or not self.connected or now - self.heard > seconds

    def news(self, now: float) -> NodeStatus:
        status = self.status
        state = "done" if self.finished and self.finished.final else "silent" if self.silent(now) else status.state
        awaited = tuple(agent for agents in status.waiting_for for agent in agents) if state == "waiting" else ()
        figures = (status.solving_seconds, status.waiting_seconds, status.bytes_sent, status.dropped, self.restarts)
        return NodeStatus(self.agents, state, status.round, awaited, *figures)

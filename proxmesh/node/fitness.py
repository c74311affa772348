"""Whether a node should ask to be left out under `on_loss = "continue"`, and why. No I/O.

Its heartbeats go on while a step hangs or its program stops calling, so only the node itself can tell.
"""

from proxmesh.records.text import name_agents


class Fitness:
    def __init__(self, agents: range) -> None:
        self._name = name_agents(agents)
        self.fault = ""
        """Why its own operators have failed, until they can take a step again."""
        self.left_out = False
        """The coordinator has said that the others go on without it."""
        self.stuck = ""
        """How it holds up the others at present."""
        self._since: float | None = None
        """When it first made them miss a time limit, with no good solve after that."""
        self._excused = False

    def missed(self, now: float, calling: bool) -> None:
        """The others have reached a time limit while they waited for this node."""
        self._since = now if self._since is None else self._since
        self.stuck = f"{self._name}: " + ("its step takes too long" if calling else "its program does not call")

    def moving(self) -> None:
        """A step has ended, or a call has come. A node that has asked to be left out now asks to come back."""
        self.stuck, self._since, self._excused = "", None if self._excused else self._since, False

    def kept_up(self) -> None:
        self.stuck, self._since, self._excused = "", None, False

    def excuse(self, now: float, timeout: float) -> str:
        """Empty if the node is fit."""
        self._excused = bool(self.stuck) and self._since is not None and now - self._since >= timeout
        return self.fault or (self.stuck if self._excused else "")

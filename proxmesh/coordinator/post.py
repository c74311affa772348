"""What the coordinator has to send and to say."""

from proxmesh.protocol.messages import Message, Refusal

_MOST_REFUSALS = 100
"""No more different reasons than this are printed."""


class Post:
    def __init__(self) -> None:
        self.outgoing: list[tuple[bytes, Message]] = []
        """Each with its connection."""
        self.lines: list[str] = []
        self._said: set[str] = set()

    def send(self, route: bytes, *messages: Message) -> None:
        self.outgoing += [(route, message) for message in messages]

    def refuse(self, route: bytes, reason: str, fatal: bool) -> None:
        self.send(route, Refusal(reason, fatal))
        if reason not in self._said and len(self._said) < _MOST_REFUSALS:
            self._said.add(reason)
            self.lines.append(f"refused a node: {reason}")

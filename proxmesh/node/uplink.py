"""A node's side of the talk with the coordinator. No I/O, and nothing here can hold up a round."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from proxmesh.method.reports import Log, Outcome
from proxmesh.node.neighbour import Backoff
from proxmesh.protocol.endings import SILENT_SECONDS, loss_seconds, without_decisions
from proxmesh.protocol.messages import (
    Ack,
    Echo,
    Finished,
    Hello,
    Logged,
    Message,
    NodeState,
    Plan,
    Refusal,
    Solved,
    StartOver,
    Unregistered,
    Wait,
    encode,
)
from proxmesh.wire.codec import MOST_BYTES

REPORT_SECONDS = 0.5
BUFFER_BYTES = 4 * 2**20
"""Beyond this much unacknowledged log, the oldest is dropped."""
_WINDOW = 8
"""The most logs that are sent ahead of an acknowledgement."""
_FIRST_REDIAL_SECONDS = 0.7


class Uplink:
    """Says hello until there is a plan, then reports. Logs are kept until they are acknowledged."""

    def __init__(self, hello: Callable[[], Hello], status: Callable[[], NodeState], now: float) -> None:
        self._hello, self._status = hello, status
        self.now = self.heard = now
        self.outgoing: list[bytes] = []
        self.redial = False
        self.answered = False
        """Whether a coordinator has ever answered."""
        self.reason = ""
        """Why the coordinator keeps this node waiting."""
        self.time_limit: float | None = None
        self.safe = True
        """The coordinator's settings. Until it is heard, a plan had better be safe."""
        self.left_out = False
        """The others go on without this node."""
        self.unwanted = False
        """The coordinator has not taken this node into its run, and so needs no report from it."""
        self.capacity = BUFFER_BYTES
        self._registered = self._planned = False
        self._spoke, self._period = float("-inf"), REPORT_SECONDS
        self._redials = Backoff(_FIRST_REDIAL_SECONDS, 2 * SILENT_SECONDS)
        self._entries: deque[tuple[int, bytes]] = deque()
        self._bytes = self._numbered = self._sent = 0

    @property
    def delivered(self) -> bool:
        return not self._entries

    def greet(self) -> None:
        """Say hello at the next tick, as what it says has changed."""
        self._planned, self._spoke = False, float("-inf")

    def hurry(self) -> None:
        """Report at the next tick."""
        self._spoke = float("-inf")

    def log(self, log: Log, sequence: int = 1) -> None:
        self._queue(Logged(self._numbered + 1, log, sequence))

    def solved(self, outcome: Outcome, seconds: float, revision: int) -> None:
        self._queue(Solved(self._numbered + 1, outcome, seconds, revision))

    def finish(self, outcome: Outcome, seconds: float, final: bool) -> None:
        if self._registered:
            self._report()  # The last figures go ahead of the last word.
        self._queue(Finished(self._numbered + 1, outcome, seconds, final))

    def receive(self, message: Message) -> None:
        self.heard, self.answered, registered = self.now, True, self._registered
        if isinstance(message, Ack):
            self.left_out = message.left_out
            while self._entries and self._entries[0][0] <= message.number:
                self._bytes -= len(self._entries.popleft()[1])
            if message.lost:
                self._sent = message.number
        elif isinstance(message, Echo):
            self.outgoing.append(encode(message))
        elif isinstance(message, Plan):
            self._registered, self._planned, self.unwanted = True, True, False
            self.time_limit, self.safe = message.settings.time_limit, message.settings.safe
            self._period = min(REPORT_SECONDS, loss_seconds(message.settings) / 4)
        elif isinstance(message, Wait):
            self._registered, self.unwanted, self.reason = message.registered, not message.registered, message.reason
            self.time_limit = message.time_limit or self.time_limit
            self.safe = message.safe if message.registered else self.safe
        elif isinstance(message, Unregistered):
            self._unregister()
            self.greet()
        elif isinstance(message, Refusal | StartOver):
            self._unregister()
            self.unwanted = True
        if self._registered and not registered:
            self._report()
        self._send_entries()

    def tick(self, now: float, hung_up: bool = False) -> None:
        self.now = now
        # On a connection that stands, the coordinator may only be busy. Without one, a quick redial costs nothing.
        standing = self.answered and not hung_up
        since = self.heard + (SILENT_SECONDS if standing else 0)
        if self._redials.due(now, since, self._bytes if standing and self._registered else 0):
            self.redial = True
            self._unregister()
            self._spoke = float("-inf")
        if now - self._spoke >= self._period:
            self._spoke = now
            if not self._planned:
                self.outgoing.append(encode(self._hello()))
            if self._registered:
                self._report()

    def _report(self) -> None:
        discarded = self._entries[0][0] - 1 if self._entries else self._numbered
        self.outgoing.append(encode(self._status()._replace(discarded=discarded, sent=self._sent)))

    def _unregister(self) -> None:
        if self._registered:
            self._spoke = float("-inf")
        self._registered = self._planned = False
        self._sent = 0

    def _queue(self, entry: Logged | Solved | Finished) -> None:
        data = encode(entry)
        if len(data) > MOST_BYTES:  # It would be refused, again and again.
            if isinstance(entry, Logged):
                return
            bare = replace(without_decisions(entry.outcome), z=np.empty((len(entry.outcome.agents), 0)), held=None)
            data = encode(entry._replace(outcome=bare))
        self._numbered = entry.number
        while self._entries and self._bytes > self.capacity:
            self._bytes -= len(self._entries.popleft()[1])
        self._entries.append((entry.number, data))
        self._bytes += len(data)
        self._send_entries()

    def _send_entries(self) -> None:
        for place in range(min(_WINDOW, len(self._entries)) if self._registered else 0):
            number, data = self._entries[place]
            if number > self._sent:
                self._sent = number
                self.outgoing.append(data)

"""A node's sockets to its neighbours.

Two neighbours dial each other, and each sends back along the connection that the other opened. So a node receives from
each neighbour on a socket of its own and can sleep on the one that it lacks, where the listener would wake it for
every message. Where such a connection is missing, the sender's own stands in.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from types import MethodType
from typing import Any

import zmq
import zmq.backend
from zmq import COPY_THRESHOLD

from proxmesh.wire.address import Address
from proxmesh.wire.keys import Keys
from proxmesh.wire.messages import MOST_BYTES, Plan
from proxmesh.wire.sockets import NO_WAIT, Link, Listener
from proxmesh.wire.waking import TICK, Alarm

Received = list[tuple[str, bytes | memoryview]]
"""Messages, each with the key that carried it."""

_NONCE_BYTES = 12
_MORE = NO_WAIT | int(zmq.SNDMORE)


class TooLargeError(Exception):
    """No neighbour would accept the message."""


def _caller(token: int, first: int) -> bytes:
    """How the routing ids of a node's connections begin."""
    return b"%d %d " % (token, first)


class Channel(Link):
    """The two connections with one neighbour."""

    def __init__(
        self, context: zmq.Context, keys: Keys | None, key: str, alarm: Alarm, listener: Listener, caller: bytes
    ) -> None:
        super().__init__(context, keys, key, alarm)
        self.key, self._caller = key, caller
        # pyzmq's wrapper around this method costs as much as the method.
        self._answer: Callable[..., Any] = MethodType(zmq.backend.Socket.send, listener.socket)
        self.route = b""
        """The neighbour's connection, if it has one and reads from it."""
        self.answering = False
        """The neighbour's last message came along this node's connection."""
        self.bytes_sent = self.largest = 0

    def dial(self, address: Address) -> None:
        """Either connection may be the broken one, so the new one carries both directions at first."""
        self.route, self.answering = b"", False
        super().dial(address)

    def send(self, data: bytes) -> None:
        size = len(data)
        if size > self.largest:
            if size > MOST_BYTES:
                raise TooLargeError(f"would have {size:,} bytes, and the limit is {MOST_BYTES:,}")
            self.largest = size
        self.bytes_sent += size
        if self.route:
            try:
                self._answer(self.route, _MORE)
                self._answer(data, NO_WAIT, size < COPY_THRESHOLD)
                return
            except zmq.ZMQError as error:
                if error.errno == zmq.EAGAIN:
                    return
                if error.errno != zmq.EHOSTUNREACH:
                    raise
        super().send(data)

    def remind(self) -> None:
        """Show the neighbour this node's connection."""
        if self.socket:
            super().send(b"")

    def _open(self) -> zmq.Socket:
        dealer = super()._open()
        dealer.routing_id, dealer.rcvtimeo = self._caller + os.urandom(_NONCE_BYTES), int(1000 * TICK)
        return dealer


class Mesh:
    """For one thread at a time, except `ring`."""

    def __init__(self, context: zmq.Context, listener: Listener, keys: Keys | None, alarm: Alarm) -> None:
        self._context, self._listener, self._keys, self._alarm = context, listener, keys, alarm
        listener.socket.router_handover = True  # A connection that is made again has its old routing id.
        self.plan: Plan | None = None
        self.channels: dict[int, Channel] = {}
        self.held = False
        """The node's thread has the sockets, and uses them without the lock."""
        self._callers: dict[bytes, Channel] = {}
        self._bell, self._rope = os.pipe()
        os.set_blocking(self._rope, False)

    def follow(self, plan: Plan) -> None:
        """Make the channels of this plan, in place of any others."""
        for channel in self.channels.values():
            channel.close(0)
        own = _caller(plan.token, plan.layout.agents.start)
        self.plan, self.channels = plan, {}
        for first, _, key in plan.contacts:
            self.channels[first] = Channel(self._context, self._keys, key, self._alarm, self._listener, own)
        self._callers = {_caller(plan.token, first): channel for first, channel in self.channels.items()}

    def ring(self) -> None:
        """End a wait in `receive`."""
        with suppress(BlockingIOError):
            os.write(self._rope, b"\0")

    def receive(self, wait: bool) -> Received:
        """A message from each socket that has one."""
        channels = {channel.socket: channel for channel in self.channels.values() if channel.socket}
        poller = zmq.Poller()
        for source in (self._bell, self._listener.socket, *channels):
            poller.register(source, zmq.POLLIN)
        received: Received = []
        for source, _ in poller.poll(None if wait else 0):
            if channel := channels.get(source):
                channel.answering = True
                received.append((channel.key, source.recv(NO_WAIT, copy=False).buffer))
            elif source == self._bell:
                os.read(self._bell, 4096)
            elif call := self._listener.receive():
                received += self._take_call(*call)
        return received

    def close(self) -> None:
        for channel in self.channels.values():
            channel.close()
        self._listener.close()
        os.close(self._bell)
        os.close(self._rope)

    def _take_call(self, route: bytes, key: str, data: memoryview) -> Received:
        channel = self._callers.get(route[:-_NONCE_BYTES])
        if channel and channel.key == key:
            channel.route = route
            if not data:
                return []
            channel.answering = False
            channel.remind()
        return [(key, data)]

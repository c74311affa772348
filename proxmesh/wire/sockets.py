"""The two kinds of socket: a process's one bound ROUTER, and a DEALER for each process that it calls."""

import socket
from collections import deque
from collections.abc import Callable, Container
from contextlib import suppress
from enum import IntEnum

import zmq
from zmq.utils import z85

from proxmesh.errors import InputError
from proxmesh.wire.address import Address
from proxmesh.wire.codec import MOST_BYTES
from proxmesh.wire.key_files import Keys
from proxmesh.wire.waking import BackgroundCall, Waker, require_posix

QUEUE = 64
"""The most messages that wait in each direction of a connection."""
LINGER_MS = 500
_CURVE_BYTES = 33
"""What encryption adds to a message. libzmq counts it against the limit on size."""
NO_WAIT = int(zmq.DONTWAIT)  # Arithmetic on the enum would cost more than the call.


class Access(IntEnum):
    """The answer to a handshake, as a status code of ZAP (ZeroMQ RFC 27). It is all that a refused caller learns."""

    GRANTED = 200
    DEFERRED = 300
    """The caller hears nothing, and may try again."""
    UNKNOWN = 400
    RETIRED = 500
    """A token that has been used, or a key that has been revoked."""


Screen = Callable[[str, str], Access]
"""Judges a caller by its public key and its IP address."""


def new_context() -> zmq.Context:
    """End it with `destroy`, which waits a moment for messages that are still queued."""
    context: zmq.Context = zmq.Context()
    context.set(zmq.MAX_SOCKETS, 8192)
    context.linger = LINGER_MS
    context.maxmsgsize = MOST_BYTES + _CURVE_BYTES
    context.sndhwm = context.rcvhwm = QUEUE
    return context


def reserve_files(wanted: int, purpose: str) -> None:
    """Raise the limit on open files if need be. Past it ZeroMQ would only fall silent."""
    require_posix()
    import resource

    wanted += 100
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < wanted:
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
        except (ValueError, OSError):
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
            raise InputError(
                f"{purpose} needs {wanted} open files, but the limit is {hard}; raise it (ulimit -n), "
                "or host several agents in each node"
            ) from None


class Listener:
    """Receives from everyone who is admitted. One to a context, which has one authenticator."""

    def __init__(self, context: zmq.Context, listening: socket.socket, keys: Keys | None, waker: Waker) -> None:
        self.socket = context.socket(zmq.ROUTER)
        self.socket.router_mandatory = True
        self._waker = waker
        self._zap = context.socket(zmq.REP) if keys else None
        self._admitted: Container[str] | None = None
        self._screen: Screen | None = None
        self.refused = 0
        if keys and self._zap:
            self._zap.bind("inproc://zeromq.zap.01")
            self.socket.curve_server = True
            self.socket.curve_secretkey = keys.secret.encode()
            self.socket.zap_domain = b"proxmesh"
        port = listening.getsockname()[1]
        self.socket.setsockopt(zmq.USE_FD, listening.detach())
        self.socket.bind(f"tcp://*:{port}")  # With a descriptor given, this address is only a label.

    def admit(self, public_keys: Container[str], others: Screen | None = None) -> None:
        """Until this is called, callers are kept waiting: one that is refused does not try again."""
        if self._zap and self._admitted is None:
            self._waker.watch(self._zap)
        self._admitted, self._screen = public_keys, others

    def authenticate(self) -> None:
        """Decide on the callers who wait."""
        if not self._zap or self._admitted is None:
            return
        for _ in range(QUEUE):
            try:
                version, request, _, address, _, mechanism, key = self._zap.recv_multipart(NO_WAIT)
            except zmq.Again:
                return
            caller = z85.encode(key) if mechanism == b"CURVE" else b""
            if caller.decode() in self._admitted:
                access = Access.GRANTED
            else:
                access = self._screen(caller.decode(), address.decode()) if self._screen else Access.UNKNOWN
            self.refused += access != Access.GRANTED
            self._zap.send_multipart([version, request, b"%d" % access, b"", caller, b""])
        self._waker.wake()

    def receive(self) -> tuple[bytes, str, memoryview] | None:
        """The next message's connection, the sender's key and the bytes, which are empty if it had several frames."""
        try:
            route = self.socket.recv(NO_WAIT)
        except zmq.Again:
            return None
        frame = self.socket.recv(copy=False)
        key = str(frame.get("User-Id")) if self._zap else ""
        if not frame.more:
            return route, key, frame.buffer
        while self.socket.recv(copy=False).more:
            pass
        return route, key, memoryview(b"")

    def reply(self, route: bytes, data: bytes) -> bool:
        """False if the connection is gone. A full queue drops the message."""
        try:
            self.socket.send_multipart([route, data], NO_WAIT)
        except zmq.ZMQError as error:
            if error.errno not in (zmq.EAGAIN, zmq.EHOSTUNREACH):
                raise
            return error.errno == zmq.EAGAIN
        return True

    def close(self) -> None:
        if self._zap:
            self._waker.forget(self._zap)
            self._zap.close(0)
        self.socket.close()


class Dialer:
    """Sends to one listener and never blocks. What cannot be queued is dropped, like anything else that is lost."""

    def __init__(self, context: zmq.Context, keys: Keys | None, server_key: str, waker: Waker) -> None:
        self._context, self._keys, self._server_key, self._waker = context, keys, server_key, waker
        self.socket: zmq.Socket | None = None
        self.target: Address | None = None
        """The numeric address that the socket calls."""
        self._lookup: BackgroundCall[Address | None] | None = None
        self._early: deque[bytes] = deque(maxlen=4)

    def dial(self, address: Address) -> None:
        """Start over with a new socket; a black-holed or refused one never recovers by itself."""
        if address.literal:
            self._lookup = None
            self._connect(address)
        elif not self._lookup:
            self.close(0)
            self._lookup = BackgroundCall(address.choose, self._waker)

    def maintain(self) -> None:
        """Connect once a look-up is done."""
        if self._lookup and self._lookup.done:
            found, self._lookup = self._lookup.result(), None
            if found:
                self._connect(found)

    def send(self, data: bytes) -> None:
        if self.socket is None:
            self._early.append(data)
            return
        with suppress(zmq.Again):
            self.socket.send(data, NO_WAIT, len(data) < zmq.COPY_THRESHOLD)

    def close(self, linger: int = LINGER_MS) -> None:
        if self.socket:
            self.socket.close(linger)
            self.socket = None

    def _connect(self, target: Address) -> None:
        self.close(0)
        self.target = target
        self.socket = self._open()
        self.socket.ipv6 = ":" in self.target.host
        with suppress(zmq.ZMQError):  # An address that cannot be called is a peer that stays silent.
            self.socket.connect(f"tcp://{self.target}")
        while self._early:
            self.send(self._early.popleft())

    def _open(self) -> zmq.Socket:
        dealer = self._context.socket(zmq.DEALER)
        dealer.reconnect_ivl, dealer.reconnect_ivl_max = 50, 500
        if self._keys:
            dealer.curve_secretkey = self._keys.secret.encode()
            dealer.curve_publickey = self._keys.public.encode()
            dealer.curve_serverkey = self._server_key.encode()
        return dealer

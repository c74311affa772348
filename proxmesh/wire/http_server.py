"""A small HTTP server on the process's event loop: one request for each connection."""

import asyncio
import errno
import ipaddress
import re
import socket
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from http import HTTPStatus
from typing import NamedTuple

import h11

from proxmesh.errors import InputError
from proxmesh.wire.address import Address

MOST_CONNECTIONS = 128
MOST_HEAD_BYTES = 32_768
CONNECTION_SECONDS = 10.0
"""For the client to send its request, and again to take the answer."""

_ABSOLUTE_FORM = re.compile(r"https?://(?P<host>[^/?]*)/?(?P<rest>.*)", re.IGNORECASE)
_HEADERS = {
    "Cache-Control": "no-store",
    "Connection": "close",
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class Request(NamedTuple):
    method: str
    """GET for a HEAD request too."""
    path: str
    query: str
    headers: Mapping[str, str]
    """By their names in lower case."""
    loopback: bool
    """The connection comes from a loopback address."""
    body: Callable[[int], Awaitable[bytes]]
    """Reads the body, of at most so many bytes."""


class Response(NamedTuple):
    media_type: str
    body: bytes
    status: HTTPStatus = HTTPStatus.OK
    headers: tuple[tuple[str, str], ...] = ()


class HttpError(Exception):
    """Raised while a request is served, to answer it with a line of text."""

    def __init__(self, status: HTTPStatus, reason: str, *headers: tuple[str, str]) -> None:
        super().__init__(reason)
        self.response = Response("text/plain", f"{reason}\n".encode(errors="replace"), status, headers)


Handler = Callable[[Request], Awaitable[Response]]


def require_method(request: Request, method: str) -> None:
    if request.method != method:
        allowed = "GET, HEAD" if method == "GET" else method
        raise HttpError(HTTPStatus.METHOD_NOT_ALLOWED, f"this path takes only {allowed}", ("Allow", allowed))


def server_url(server: asyncio.Server) -> str:
    """Where a program on this machine finds it."""
    address = Address(*server.sockets[0].getsockname()[:2])
    return f"http://{address._replace(host='localhost') if address.wildcard else address}/"


async def serve_http(handler: Handler, address: Address, option: str) -> asyncio.Server:
    """Closing the returned server ends it. `option` names the place of the address, for the error."""
    connections: dict[asyncio.StreamWriter, None] = {}

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        connections[writer] = None
        if len(connections) > MOST_CONNECTIONS:  # The oldest goes, so that idle connections cannot lock anyone out.
            del connections[oldest := next(iter(connections))]
            oldest.transport.abort()
        try:
            with suppress(OSError, asyncio.CancelledError):  # OSError includes the timeouts.
                await _Exchange(reader, writer, address.host if local else None).serve(handler)
        finally:
            connections.pop(writer, None)
            writer.transport.abort()

    try:
        # With one address, port 0 gives one port, and "localhost" works where IPv6 is listed but switched off.
        found = await asyncio.get_running_loop().getaddrinfo(*address, type=socket.SOCK_STREAM)
        family, *_, (host, *_) = min(found, key=lambda entry: entry[0])
        local = ipaddress.ip_address(host).is_loopback
        return await asyncio.start_server(serve, str(host), address.port, family=family)
    except (OSError, UnicodeError) as error:
        causes = {errno.EADDRINUSE: "the port is in use", errno.EACCES: "this user may not open that port"}
        cause = causes.get(getattr(error, "errno", 0), "the host is not an address of this machine")
        raise InputError(f"cannot serve on {address}: {cause}; give another {option}") from None


class _Exchange:
    """A request and its answer. `local_name` is the server's host as it was given, if that is on loopback."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, local_name: str | None) -> None:
        self._reader, self._writer, self._local_name = reader, writer, local_name
        self._parser = h11.Connection(h11.SERVER, max_incomplete_event_size=MOST_HEAD_BYTES)
        self._deadline = asyncio.get_running_loop().time() + CONNECTION_SECONDS
        self._head_only, self._declared_bytes = False, 0

    async def serve(self, handler: Handler) -> None:
        try:
            response = await handler(await self._request())
        except HttpError as error:
            response = error.response
        headers = {**_HEADERS, **dict(response.headers), "Content-Length": str(len(response.body))}
        headers["Content-Type"] = f"{response.media_type}; charset=utf-8"
        status = response.status
        head = h11.Response(status_code=status.value, reason=status.phrase, headers=list(headers.items()))
        self._writer.write((self._parser.send(head) or b"") + (b"" if self._head_only else response.body))
        self._writer.write_eof()
        # Closing on a request that is still arriving would reset the connection, and take the answer with it.
        async with asyncio.timeout(CONNECTION_SECONDS):
            while await self._reader.read(2**16):
                pass
            self._writer.close()
            await self._writer.wait_closed()

    async def _request(self) -> Request:
        head = await self._event()
        if not isinstance(head, h11.Request):
            raise ConnectionResetError
        if len(head.target) + sum(len(name) + len(value) for name, value in head.headers) > MOST_HEAD_BYTES:
            raise HttpError(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, "the request is too long")
        headers = {name.decode(): value.decode("latin-1") for name, value in head.headers}
        host, target = headers.get("host"), head.target.decode("latin-1")
        if absolute := _ABSOLUTE_FORM.fullmatch(target):  # Its host counts in place of the header's (RFC 9112).
            host, target = absolute["host"], "/" + absolute["rest"]
        self._head_only, self._declared_bytes = head.method == b"HEAD", int(headers.get("content-length", 0))
        if host is not None and not self._expected(re.sub(r":[0-9]*$", "", host)):
            raise HttpError(HTTPStatus.FORBIDDEN, "this is served on loopback; open it as localhost or 127.0.0.1")
        path, _, query = target.partition("?")
        peer = self._writer.get_extra_info("peername")
        method = "GET" if self._head_only else head.method.decode()
        return Request(method, path, query, headers, bool(peer) and Address(*peer[:2]).loopback, self._body)

    async def _body(self, limit: int) -> bytes:
        body = bytearray()
        if self._parser.they_are_waiting_for_100_continue and self._declared_bytes <= limit:
            self._writer.write(self._parser.send(h11.InformationalResponse(status_code=100, headers=[])) or b"")
        while max(len(body), self._declared_bytes) <= limit:
            if not isinstance(event := await self._event(), h11.Data):
                return bytes(body)
            body += event.data
        raise HttpError(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"the body is too long; the limit is {limit:,} bytes")

    async def _event(self) -> object:
        try:
            while (event := self._parser.next_event()) is h11.NEED_DATA:
                async with asyncio.timeout_at(self._deadline):
                    self._parser.receive_data(await self._reader.read(MOST_HEAD_BYTES + 1))
        except h11.RemoteProtocolError as error:
            reason = f"this is no HTTP request that proxmesh takes: {error}"
            raise HttpError(HTTPStatus(error.error_status_hint), reason) from None
        return event

    def _expected(self, host: str) -> bool:
        """A foreign site can point its own name at 127.0.0.1 and read the answers, so on loopback names are checked."""
        name = host.strip("[]").rstrip(".").lower()
        if self._local_name is None or name in (self._local_name.lower(), "localhost") or name.endswith(".localhost"):
            return True
        return Address(name, 0).literal

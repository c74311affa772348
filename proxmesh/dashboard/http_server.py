"""A small read-only HTTP server on the coordinator's event loop: one GET for each connection."""

import asyncio
import errno
import ipaddress
import re
import socket
from collections.abc import Callable
from functools import lru_cache
from http import HTTPStatus
from typing import cast

import h11

from proxmesh.dashboard.routes import Routes
from proxmesh.errors import InputError
from proxmesh.records.recorder import Recorder

MOST_CONNECTIONS = 128
MOST_REQUEST_BYTES = 32_768
CONNECTION_SECONDS = 10.0

_ABSOLUTE_FORM = re.compile(rb"https?://(?P<host>[^/?]*)/?(?P<rest>.*)", re.IGNORECASE)
_HEADERS = {
    "Cache-Control": "no-store",
    "Connection": "close",
    "Allow": "GET, HEAD",
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


def parse_address(text: str) -> tuple[str, int]:
    """`[HOST:]PORT`, on loopback unless a host is named. Port 0 takes any free one."""
    match = re.fullmatch(r"(?:(\[[\w:.%]+\]|[\w.*-]*):)?([0-9]{1,5})", text.strip())
    if not match or int(match[2]) > 65535:
        raise InputError(f"--dashboard takes [HOST:]PORT, such as 8080, 0.0.0.0:8080 or [::1]:8080, not {text!r}")
    host = (match[1] or "127.0.0.1").strip("[]")
    return "0.0.0.0" if host == "*" else host, int(match[2])


def dashboard_url(server: asyncio.Server) -> str:
    """Where a browser on this machine finds the page."""
    host, port = server.sockets[0].getsockname()[:2]
    host = "localhost" if ipaddress.ip_address(host).is_unspecified else host
    return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"


async def serve_dashboard(recorder: Callable[[], Recorder], host: str, port: int) -> asyncio.Server:
    """Start serving whatever `recorder` gives at the time. Closing the returned server ends it."""
    routes, loop = lru_cache(maxsize=1)(Routes), asyncio.get_running_loop()
    connections: dict[_Connection, None] = {}
    try:
        # With one address, port 0 gives one port, and "localhost" works where IPv6 is listed but switched off.
        family, *_, address = min(await loop.getaddrinfo(host, port, type=socket.SOCK_STREAM), key=lambda a: a[0])
        local = ipaddress.ip_address(address[0]).is_loopback
        return await loop.create_server(
            lambda: _Connection(routes(recorder()), connections, host if local else None),
            str(address[0]),
            port,
            family=family,
        )
    except (OSError, UnicodeError) as error:
        causes = {errno.EADDRINUSE: "the port is in use", errno.EACCES: "this user may not open that port"}
        cause = causes.get(getattr(error, "errno", 0), "the host is not an address of this machine")
        raise InputError(f"cannot serve the live page on {host}:{port}: {cause}; give another --dashboard") from None


class _Connection(asyncio.Protocol):
    """Nothing here waits for the browser, so a slow one costs a bounded buffer for a bounded time."""

    def __init__(self, routes: Routes, connections: dict["_Connection", None], local_name: str | None) -> None:
        self._routes = routes
        self._connections = connections
        self._local_name = local_name
        self._parser = h11.Connection(h11.SERVER, max_incomplete_event_size=MOST_REQUEST_BYTES)
        self._received = 0
        self._head_only = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._deadline = asyncio.get_running_loop().call_later(CONNECTION_SECONDS, self._drop)
        self._connections[self] = None
        if len(self._connections) > MOST_CONNECTIONS:
            # The oldest goes, so that idle connections cannot lock viewers out.
            next(iter(self._connections))._drop()

    def connection_lost(self, error: Exception | None) -> None:
        self._deadline.cancel()
        self._connections.pop(self, None)

    def data_received(self, data: bytes) -> None:
        self._received += len(data)
        self._parser.receive_data(data)
        try:
            request = self._parser.next_event()
        except h11.RemoteProtocolError:
            request = None
        self._head_only = isinstance(request, h11.Request) and request.method == b"HEAD"
        if self._received > MOST_REQUEST_BYTES:
            self._refuse(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, "the request is too long")
        elif isinstance(request, h11.Request):
            self._answer(request)
        elif request is not h11.NEED_DATA:
            self._refuse(HTTPStatus.BAD_REQUEST, "this is the live page of proxmesh; open it in a browser")

    def _answer(self, request: h11.Request) -> None:
        host, target = dict(request.headers).get(b"host"), request.target
        if absolute := _ABSOLUTE_FORM.fullmatch(target):  # Its host counts in place of the header's (RFC 9112).
            host, target = absolute["host"], b"/" + absolute["rest"]
        if request.method not in (b"GET", b"HEAD"):
            self._refuse(HTTPStatus.METHOD_NOT_ALLOWED, "the page is read-only")
        elif host is not None and not self._expected(re.sub(r":[0-9]*$", "", host.decode("latin-1"))):
            self._refuse(HTTPStatus.FORBIDDEN, "this page is served on loopback; open it as localhost or 127.0.0.1")
        elif found := self._routes.get(target.decode("latin-1")):
            self._send(HTTPStatus.OK, *found)
        else:
            self._refuse(HTTPStatus.NOT_FOUND, "there is no such page; the live page is at /")

    def _expected(self, host: str) -> bool:
        """A foreign site can point its own name at 127.0.0.1 and read the page, so on loopback names are checked."""
        name = host.strip("[]").rstrip(".").lower()
        if self._local_name is None or name in (self._local_name.lower(), "localhost") or name.endswith(".localhost"):
            return True
        try:
            ipaddress.ip_address(name)
        except ValueError:
            return False
        return True

    def _refuse(self, status: HTTPStatus, reason: str) -> None:
        self._send(status, "text/plain", f"{reason}\n".encode())

    def _send(self, status: HTTPStatus, kind: str, body: bytes) -> None:
        headers = {**_HEADERS, "Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
        response = h11.Response(status_code=status.value, reason=status.phrase, headers=list(headers.items()))
        self._transport.write(
            self._parser.send(response) + (b"" if self._head_only else self._parser.send(h11.Data(body)))
        )
        self._transport.close()

    def _drop(self) -> None:
        self._connections.pop(self, None)
        self._transport.abort()

"""The routes of `--http`, and who may use them."""

import hmac
import json
import time
from collections.abc import Callable, Sequence
from http import HTTPStatus
from urllib.parse import unquote

from proxmesh.errors import InputError
from proxmesh.feeds.inbox import MOST_BYTES, Delivery, Inbox, OverloadError, UnknownInputError, parse_readings
from proxmesh.feeds.metrics import MEDIA_TYPE, Metric, exposition
from proxmesh.wire.http_server import HttpError, Request, Response, require_method

MOST_PER_SECOND = 1000
"""Requests that bring readings."""
MONITORING = ("/healthz", "/metrics")
_JSON = "application/json"
_BY_BROWSERS = {"origin", "sec-fetch-site"}
_BY_PROXIES = {"forwarded", "x-forwarded-for", "x-real-ip"}


def monitoring(request: Request, metrics: Callable[[], Sequence[Metric]]) -> Response:
    """For the paths in MONITORING. The loop that answers is the one that serves the network, so it is alive."""
    require_method(request, "GET")
    if request.path == "/healthz":
        return Response(_JSON, b'{"status": "ok"}\n')
    try:
        return Response(MEDIA_TYPE, exposition(metrics()))
    except InputError as error:
        raise HttpError(HTTPStatus.NOT_IMPLEMENTED, str(error)) from None


class Routes:
    def __init__(self, inbox: Inbox, metrics: Callable[[], Sequence[Metric]], token: str, plans: bool) -> None:
        self._inbox, self._metrics, self._token, self._plans = inbox, metrics, token, plans
        self.plan: bytes | None = None
        self._second = self._count = 0

    async def answer(self, request: Request) -> Response:
        """Refusals are JSON too."""
        try:
            return await self._route(request)
        except HttpError as error:
            return error.response._replace(media_type=_JSON, body=_encoded({"error": str(error)}))

    async def _route(self, request: Request) -> Response:
        if request.path in MONITORING:
            return monitoring(request, self._metrics)
        if request.path == "/plan" and self._plans:
            require_method(request, "GET")
            self._require_access(request)
            if self.plan is None:
                raise HttpError(HTTPStatus.SERVICE_UNAVAILABLE, "no solve has ended yet", ("Retry-After", "1"))
            return Response(_JSON, self.plan)
        if request.path == "/inputs" or request.path.startswith("/inputs/"):
            require_method(request, "PUT")
            if _BY_BROWSERS & request.headers.keys():
                raise HttpError(HTTPStatus.FORBIDDEN, "a web page may not send readings")
            self._require_access(request)
            return await self._take(unquote(request.path.removeprefix("/inputs")[1:]) or None, request)
        paths = ", ".join(["/inputs", "/inputs/NAME", *["/plan"] * self._plans, *MONITORING])
        raise HttpError(HTTPStatus.NOT_FOUND, f"there is no such path; the paths are {paths}")

    async def _take(self, name: str | None, request: Request) -> Response:
        body, refusal = await request.body(MOST_BYTES), None
        try:
            self._count_request()
            delivery = Delivery(parse_readings(name, body), "http")
        except InputError as error:
            refusal = self._inbox.refuse("http", error)
        refusal = refusal or await self._inbox.submit(delivery, awaited=True)
        if isinstance(refusal, OverloadError):
            raise HttpError(HTTPStatus.TOO_MANY_REQUESTS, str(refusal), ("Retry-After", "1"))
        if refusal:
            missing = name is not None and isinstance(refusal, UnknownInputError)
            raise HttpError(HTTPStatus.NOT_FOUND if missing else HTTPStatus.BAD_REQUEST, str(refusal))
        return Response(_JSON, _encoded({"accepted": list(delivery.values), "time": delivery.time}))

    def _count_request(self) -> None:
        second = int(time.monotonic())
        self._second, self._count = second, 1 + self._count * (second == self._second)
        if self._count > MOST_PER_SECOND:
            raise OverloadError(f"the limit is {MOST_PER_SECOND:,} requests a second; send several inputs in one")

    def _require_access(self, request: Request) -> None:
        if not self._token and (not request.loopback or _BY_PROXIES & request.headers.keys()):
            reason = "from beyond loopback this needs a token; start this process with --http-token-file"
            raise HttpError(HTTPStatus.FORBIDDEN, reason)
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        right = scheme.lower() == "bearer" and hmac.compare_digest(given.strip().encode(), self._token.encode())
        if self._token and not right:
            reason = "this needs the token, in the header Authorization: Bearer TOKEN"
            raise HttpError(HTTPStatus.UNAUTHORIZED, reason, ("WWW-Authenticate", "Bearer"))


def _encoded(content: object) -> bytes:
    return json.dumps(content).encode() + b"\n"

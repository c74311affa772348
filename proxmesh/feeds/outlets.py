"""Opens the HTTP server and the broker connection that a process was asked for."""

import logging
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from proxmesh.feeds.broker import Broker
from proxmesh.feeds.inbox import Inbox
from proxmesh.feeds.metrics import Metric
from proxmesh.wire.address import Address

if TYPE_CHECKING:
    from proxmesh.feeds.http import Routes
    from proxmesh.feeds.mqtt import MqttLink

_log = logging.getLogger("proxmesh")
TOKEN_VARIABLE = "PROXMESH_HTTP_TOKEN"


@dataclass(frozen=True)
class Feeds:
    """These come from the command line alone. Nothing in a problem file makes a process listen or connect."""

    http: Address | None = None
    token: str = field(default="", repr=False)
    mqtt: Broker | None = None

    def __bool__(self) -> bool:
        return bool(self.http or self.mqtt)


class Outlets:
    """`metrics` gives the process's own, to which these add theirs."""

    def __init__(self, feeds: Feeds, inbox: Inbox, metrics: Callable[[], list[Metric]]) -> None:
        self._feeds, self._inbox, self._own_metrics = feeds, inbox, metrics
        self._routes: Routes | None = None
        self._link: MqttLink | None = None

    async def open(self, stack: AsyncExitStack, owner: str, plans: bool) -> None:
        """Raises InputError for what cannot work. Readings wait in the inbox until that is served."""
        feeds = self._feeds
        if feeds.mqtt:
            from proxmesh.feeds.mqtt import MqttLink

            self._link = MqttLink(feeds.mqtt, self._inbox, owner)
            stack.push_async_callback(self._link.close)
        if feeds.http:
            from proxmesh.feeds.http import Routes
            from proxmesh.wire.http_server import serve_http, server_url

            self._routes = Routes(self._inbox, self.metrics, feeds.token, plans)
            server = await serve_http(self._routes.answer, feeds.http, "--http")
            stack.callback(server.close)
            _log.info("%s: serving HTTP on %s", owner, server_url(server))

    def connect(self) -> None:
        """Call once the stored readings are known, by which retained messages are told from new ones."""
        if self._link:
            self._link.open()

    def publish_plan(self, plan: bytes) -> None:
        if self._routes:
            self._routes.plan = plan
        if self._link:
            self._link.publish_plan(plan)

    def metrics(self) -> list[Metric]:
        return self._own_metrics() + self._inbox.metrics() + (self._link.metrics() if self._link else [])

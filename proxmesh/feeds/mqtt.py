"""A connection to an MQTT broker: readings come in, and the plan goes out. paho keeps it up, on a thread of its own."""

import asyncio
import hashlib
import json
import logging
import ssl
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from proxmesh.errors import InputError
from proxmesh.feeds.broker import Broker
from proxmesh.feeds.inbox import Delivery, Inbox, parse_readings
from proxmesh.feeds.metrics import Metric
from proxmesh.records.text import printable
from proxmesh.wire.waking import in_background

_log = logging.getLogger("proxmesh")
_KEEPALIVE_SECONDS = 10
"""The broker publishes the last will after one and a half times this much silence."""
_LONGEST_REDIAL_SECONDS = 4
_FAREWELL_SECONDS = 1.0


class MqttLink:
    """`owner` tells this process from others under the same topic. Use it on the event loop."""

    def __init__(self, broker: Broker, inbox: Inbox, owner: str) -> None:
        try:
            from paho.mqtt.client import Client
            from paho.mqtt.enums import CallbackAPIVersion
        except ImportError:
            raise InputError("--mqtt needs paho-mqtt 2, which is an extra: pip install 'proxmesh[live]'") from None
        self._broker, self._inbox, self._loop = broker, inbox, asyncio.get_running_loop()
        self._plan: bytes | None = None
        self._connected = self._closing = False
        self._said = ""
        # Under the same name, a new connection ends the one before it, whose last will could otherwise come later.
        name = "proxmesh" + hashlib.sha256(f"{broker.topic} {owner}".encode()).hexdigest()[:15]
        self._client = client = Client(CallbackAPIVersion.VERSION2, name)
        client.will_set(self._topic("online"), b"false", qos=1, retain=True)
        client.reconnect_delay_set(1, _LONGEST_REDIAL_SECONDS)
        if broker.user:
            client.username_pw_set(broker.user, broker.password or None)
        if broker.tls:
            try:
                client.tls_set_context(ssl.create_default_context(cafile=broker.authority))
            except OSError as error:
                raise InputError(
                    f"--mqtt-ca {broker.authority} holds no certificates that can be read: {error}"
                ) from None
        client.on_connect = lambda _client, _data, _flags, reason, _more: self._answered(reason)
        client.on_subscribe = lambda _client, _data, _id, reasons, _more: self._on_loop(self._subscribed, reasons)
        client.on_message = lambda _client, _data, message: self._on_loop(self._heard, message, time.time())
        client.on_disconnect = lambda *_: self._on_loop(self._lost, "the connection has ended")
        # paho calls this while it handles the error.
        client.on_connect_fail = lambda *_: self._on_loop(self._lost, str(sys.exception()))

    def open(self) -> None:
        """It does not wait for the broker."""
        self._client.connect_async(*self._broker.address, keepalive=_KEEPALIVE_SECONDS)
        self._client.loop_start()

    async def close(self) -> None:
        self._closing = True
        with suppress(RuntimeError):  # It is not connected.
            farewell = self._client.publish(self._topic("online"), b"false", qos=1, retain=True)
            await in_background(lambda: farewell.wait_for_publish(_FAREWELL_SECONDS))
        self._client.disconnect()

    def publish_plan(self, plan: bytes) -> None:
        """Each new connection gets the latest. At a higher quality of service, paho would send old ones after it."""
        self._plan = plan
        if self._connected:
            self._client.publish(self._topic("plan"), plan, retain=True)

    def metrics(self) -> list[Metric]:
        return [Metric("mqtt_connected", "Whether the process is connected to its broker.", self._connected)]

    def _topic(self, name: str) -> str:
        return f"{self._broker.topic}/{name}"

    def _on_loop(self, call: Callable[..., None], *arguments: object) -> None:
        if not self._closing:
            with suppress(RuntimeError):  # The loop has closed.
                self._loop.call_soon_threadsafe(call, *arguments)

    def _answered(self, reason: Any) -> None:
        if self._closing:  # paho forgets a `disconnect` that came while it dialled.
            self._client.disconnect()
        self._on_loop(self._greeted, reason)

    def _greeted(self, reason: Any) -> None:
        if reason.is_failure:
            self._warn(f"it refuses this process ({reason}); check the user and the password")
        else:
            self._client.subscribe(self._topic("inputs/#"), qos=1)

    def _subscribed(self, reasons: list[Any]) -> None:
        """`online` turns true only now, so that a reading which is sent on that signal is heard."""
        self._connected, self._said = True, ""
        _log.info("connected to the broker at %s, under %s", self._broker.address, self._broker.topic)
        if reasons[0].is_failure:
            self._warn(f"it does not let this process subscribe to {self._topic('inputs/#')}")
        if self._plan:
            self.publish_plan(self._plan)
        self._client.publish(self._topic("online"), b"true", retain=True)

    def _lost(self, cause: str) -> None:
        if self._connected or not self._said:
            self._warn(f"{cause}; trying again")
        self._connected = False

    def _warn(self, trouble: str) -> None:
        if trouble != self._said:
            _log.warning("warning: the broker at %s: %s", self._broker.address, printable(trouble))
        self._said = trouble

    def _heard(self, message: Any, arrived: float) -> None:
        topic, digest = message.topic, hashlib.sha256(message.payload).hexdigest()
        # The broker repeats its retained message at each connection, and passes on the empty one that clears it.
        if not message.payload or (message.retain and self._inbox.receiver.receipts.get(topic) == digest):
            return
        try:
            values = parse_readings(topic.removeprefix(self._topic("inputs"))[1:] or None, message.payload)
        except InputError as error:
            self._answer(topic, self._inbox.refuse("mqtt", InputError(f"{topic}: {error}")))
        else:
            answer = self._inbox.submit(Delivery(values, "mqtt", arrived, (topic, digest)))
            answer.add_done_callback(lambda done: self._answer(topic, done.result()))

    def _answer(self, topic: str, refusal: InputError | None) -> None:
        if refusal:
            content = {"topic": topic, "time": time.time(), "error": str(refusal)}
            self._client.publish(self._topic("refused"), json.dumps(content))

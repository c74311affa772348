"""The one source of the inputs that `common_inputs` lists. The coordinator has no model, so the nodes check them."""

import json
import secrets
import threading
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from proxmesh.coordinator.registry import Registry
from proxmesh.errors import InputError
from proxmesh.feeds.inbox import NO_SUCH_INPUT, Delivery, UnknownInputError
from proxmesh.feeds.metrics import Metric
from proxmesh.feeds.stored import Reading, ReadingsFile
from proxmesh.files.wording import suggest
from proxmesh.protocol.messages import Hello, Message, NodeState, Readings

_TRIAL_SECONDS = 3.0
"""Readings that no node has judged by then are taken. A node that refuses them later shows the input as stale."""


@dataclass
class _Trial:
    message: Readings
    asked: set[bytes] | None = None
    """The connections of the nodes that have yet to answer."""
    objections: list[str] = field(default_factory=list)
    over: threading.Event = field(default_factory=threading.Event)


class CommonInputs:
    """An inbox's receiver. `take` and `store` run on its thread, and `wake` has the loop call `serve`."""

    def __init__(self, out: Path | None, names: Callable[[], Collection[str]], wake: Callable[[], None]) -> None:
        self._file, self._names, self._wake = ReadingsFile(out), names, wake
        stored = self._file.read()
        self._readings: dict[str, Reading] = stored.readings if stored else {}
        self.receipts: dict[str, str] = stored.receipts if stored else {}
        self._trial: _Trial | None = None
        self._handed_out = self._stored = self._readings
        self._informed: set[bytes] = set()
        """The connections that have been sent `_handed_out`."""

    def take(self, delivery: Delivery) -> None:
        """One node's consent is enough, since another's objection may come from its own data."""
        names = self._names()
        for name in (name for name in delivery.values if name not in names):
            hint = suggest(name, names, "common inputs") if names else "list it as common_inputs in [solver]"
            raise UnknownInputError(f"{name[:80]!r} is no common input; {hint}")
        self._trial = trial = _Trial(_message(delivery.values, delivery.time)._replace(trial=1 + secrets.randbits(61)))
        self._wake()
        trial.over.wait(_TRIAL_SECONDS)
        self._trial = None
        if trial.objections and all(trial.objections):
            raise InputError(min(trial.objections, key=lambda text: text.startswith(NO_SUCH_INPUT)))
        self._readings = self._readings | {name: Reading(each, delivery.time) for name, each in delivery.values.items()}

    def store(self) -> None:
        self._file.write(self._readings, dict(self.receipts))
        self._stored = self._readings

    def serve(self, registry: Registry) -> None:
        nodes = [node for node in registry.nodes.values() if node.hello.live and not node.silent(registry.now)]
        if (trial := self._trial) and trial.asked is None:
            trial.asked = {node.route for node in nodes if node.ready}
            registry.post.outgoing += [(route, trial.message) for route in trial.asked]
            if not trial.asked:
                trial.over.set()
        if self._stored is not self._handed_out:
            self._handed_out, self._informed = self._stored, set()
            for node in nodes:
                self._inform(registry, node.route)

    def hear(self, registry: Registry, route: bytes, message: Message) -> None:
        """Call it before the registry gets the message, so that a node has the readings ahead of its plan."""
        health, trial = message.health if isinstance(message, NodeState) else None, self._trial
        if health or (isinstance(message, Hello) and message.live):
            self._inform(registry, route)
        if health and trial and trial.asked and route in trial.asked and health.tried == trial.message.trial:
            trial.asked.remove(route)
            trial.objections.append(health.objection)
            if not (trial.asked and health.objection):
                trial.over.set()

    def disconnected(self, route: bytes) -> None:
        self._informed.discard(route)

    def metrics(self) -> list[Metric]:
        ages = [({"input": name}, time.time() - reading.time) for name, reading in self._in_force().items()]
        return [Metric("input_age_seconds", "Since it arrived.", ages)]

    def _in_force(self) -> dict[str, Reading]:
        return {name: self._handed_out[name] for name in self._names() if name in self._handed_out}

    def _inform(self, registry: Registry, route: bytes) -> None:
        if route in self._informed or not (readings := self._in_force()):
            return
        self._informed.add(route)
        for arrived in sorted({reading.time for reading in readings.values()}):
            values = {name: reading.value for name, reading in readings.items() if reading.time == arrived}
            registry.post.send(route, _message(values, arrived))


def _message(values: dict[str, Any], arrived: float) -> Readings:
    return Readings(json.dumps(values, separators=(",", ":")).encode(), arrived, max(time.time() - arrived, 0.0))

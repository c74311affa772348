"""The one queue in which readings from every source wait to be checked and stored."""

import asyncio
import json
import logging
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NoReturn, Protocol

from proxmesh.errors import InputError
from proxmesh.feeds.metrics import Metric
from proxmesh.records.text import printable
from proxmesh.wire.waking import in_background

_log = logging.getLogger("proxmesh")

COORDINATOR = "coordinator"
NO_SUCH_INPUT = "the model has no input"
MOST_BYTES = 4 * 2**20
"""Of one body, message or file of readings."""
MOST_WAITING = 200
_MOST_OF_A_KIND = 10
"""Of the waiting deliveries that have the same names and whose sender awaits no answer, only so many stay."""
_QUIET_SECONDS = 10.0
"""A refusal is not logged again within this time."""
_MOST_LOGGED = 20
"""Nor are more different ones than this."""


class UnknownInputError(InputError):
    """The model has no input of that name."""


class OverloadError(InputError):
    """Readings come faster than they can be checked."""


@dataclass(frozen=True, eq=False)
class Delivery:
    """Readings that count from one instant, all or none."""

    values: dict[str, Any]
    source: str
    """COORDINATOR, "http" or "mqtt"."""
    time: float = field(default_factory=time.time)
    receipt: tuple[str, str] | None = None
    """A place that may deliver this again after a restart, and a digest by which it is then known."""
    trial: bool = False
    """It is only to be checked."""


class Receiver(Protocol):
    """Its methods may block."""

    receipts: dict[str, str]
    """By place, the digest of the latest delivery."""

    def take(self, delivery: Delivery) -> None:
        """Raises InputError if it refuses the readings, which then change nothing."""

    def store(self) -> None:
        """Make what has been taken outlive a restart."""


def parse_readings(name: str | None, body: bytes) -> dict[str, Any]:
    """The body is one input's value, or without a `name` an object of several."""
    if len(body) > MOST_BYTES:
        raise InputError(f"it has {len(body):,} bytes, and the limit is {MOST_BYTES:,}")
    try:
        content = json.loads(body, parse_constant=_refuse_constant)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{body[:40].decode(errors='replace')!r} is not JSON ({error})") from None
    if name is not None:
        return {name: content}
    if not isinstance(content, dict) or not content:
        raise InputError('several inputs must be a JSON object with their names, such as {"wish": 4.5}')
    return content


def _refuse_constant(word: str) -> NoReturn:
    raise ValueError(f"{word} is no number")


class Inbox:
    """`changed` is called when readings have been taken and stored."""

    def __init__(self, receiver: Receiver, changed: Callable[[], None]) -> None:
        self.receiver, self._changed = receiver, changed
        self._waiting: dict[Delivery, asyncio.Future[InputError | None]] = {}
        self._checking: list[asyncio.Future[InputError | None]] = []
        self._filled = asyncio.Event()
        self._counts: Counter[tuple[str, str]] = Counter()
        self._logged: dict[str, float] = {}

    def submit(self, delivery: Delivery, awaited: bool = False) -> asyncio.Future[InputError | None]:
        """Gives the refusal, or None. Unless that is `awaited`, newer readings may take the place of these."""
        kind = delivery.source, delivery.values.keys(), False
        alike = [
            each for each in self._waiting if not awaited and (each.source, each.values.keys(), each.trial) == kind
        ]
        if len(alike) >= _MOST_OF_A_KIND:
            self.count(delivery.source, "merged")
            self._waiting.pop(alike[0]).set_result(None)
        answer: asyncio.Future[InputError | None] = asyncio.Future()
        if len(self._waiting) < MOST_WAITING:
            self._waiting[delivery] = answer
            self._filled.set()
        else:
            overload = OverloadError(f"{MOST_WAITING} readings are waiting to be checked; send fewer, or send again")
            answer.set_result(self.refuse(delivery.source, overload))
        return answer

    def mark(self) -> Callable[[], bool]:
        """Gives a test of whether all that has come by now has been dealt with."""
        answers = [*self._checking, *self._waiting.values()]
        return lambda: all(answer.done() for answer in answers)

    def count(self, source: str, outcome: str) -> None:
        self._counts[source, outcome] += 1

    def refuse(self, source: str, error: InputError) -> InputError:
        """Count and log a refusal."""
        self.count(source, "refused")
        now, text = time.monotonic(), printable(str(error))
        self._logged = {said: when for said, when in self._logged.items() if now - when < _QUIET_SECONDS}
        if text not in self._logged and len(self._logged) < _MOST_LOGGED:
            self._logged[text] = now
            _log.warning("warning: refused a reading (%s): %s", source, text)
        return error

    async def serve(self) -> None:
        """Readings that have come together are stored together, before any is answered."""
        while True:
            await self._filled.wait()
            self._filled.clear()
            batch, self._waiting = self._waiting, {}
            self._checking = list(batch.values())
            refusals = await in_background(partial(self._take, list(batch)))
            for (delivery, answer), refusal in zip(batch.items(), refusals, strict=True):
                if refusal and not delivery.trial:
                    self.refuse(delivery.source, refusal)
                elif not delivery.trial:
                    self.count(delivery.source, "accepted")
                if not answer.done():
                    answer.set_result(refusal)
            self._changed()

    def metrics(self) -> list[Metric]:
        counts = [
            ({"source": source, "outcome": outcome}, count) for (source, outcome), count in [*self._counts.items()]
        ]
        return [Metric("readings_total", "Deliveries of readings, by source and by what became of them.", counts)]

    def _take(self, batch: list[Delivery]) -> list[InputError | None]:
        refusals: list[InputError | None] = []
        for delivery in batch:
            try:
                self.receiver.take(delivery)
            except InputError as error:
                refusals.append(error)
            else:
                refusals.append(None)
                self.receiver.receipts.update([delivery.receipt] if delivery.receipt else [])
        if None in refusals:
            self.receiver.store()
        return refusals

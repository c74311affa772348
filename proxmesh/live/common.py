"""The coordinator as a source of inputs: those that `common_inputs` lists."""

import time
from collections.abc import Callable

from proxmesh.errors import InputError
from proxmesh.feeds.inbox import COORDINATOR, Delivery, Inbox, parse_readings
from proxmesh.protocol.messages import Readings


class CommonFeed:
    """`answered` is called when `tried` and `objection` have the verdict on a trial."""

    def __init__(self, inbox: Inbox, answered: Callable[[], None]) -> None:
        self._inbox, self._answered = inbox, answered
        self._stamps: dict[str, float] = {}
        self.tried, self.objection = 0, ""

    def take(self, message: Readings) -> None:
        """Each new connection brings the latest readings again, and those are passed over."""
        try:
            values = parse_readings(None, message.json)
        except InputError as error:
            self._inbox.refuse(COORDINATOR, error)
            return
        delivery = Delivery(values, COORDINATOR, time.time() - message.age, trial=bool(message.trial))
        if message.trial:
            answer = self._inbox.submit(delivery, awaited=True)
            answer.add_done_callback(lambda _: self._answer(message.trial, answer.result()))
        elif any(self._stamps.get(name) != message.stamp for name in values):
            self._stamps |= dict.fromkeys(values, message.stamp)
            self._inbox.submit(delivery)

    def _answer(self, trial: int, refusal: InputError | None) -> None:
        self.tried, self.objection = trial, str(refusal or "")
        self._answered()

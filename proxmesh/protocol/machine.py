"""A state machine that is one table, for the nodes and the coordinator."""

from collections.abc import Iterable, Mapping
from enum import Enum
from typing import Generic, TypeVar

State = TypeVar("State", bound=Enum)
Event = TypeVar("Event", bound=Enum)


class Machine(Generic[State, Event]):
    """For each event, `table` has the states in which it may come, and the state that follows."""

    def __init__(self, table: Mapping[Event, tuple[Iterable[State], State]], state: State) -> None:
        self._table, self.state = table, state

    def on(self, event: Event) -> None:
        """An event that the table does not allow is a bug."""
        allowed, following = self._table[event]
        if self.state not in allowed:
            raise AssertionError(f"{event} is not allowed in {self.state}")
        self.state = following

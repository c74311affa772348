"""The states of a node's solve, and the events that lead from one to another. docs/architecture.md draws them."""

from enum import Enum, auto


class State(Enum):
    IDLE = auto()
    """No call is in hand. An opening that ran out of time may be suspended, for the next call to go on with."""
    BEGINNING = auto()
    """The block is to begin an epoch."""
    EXCHANGING = auto()
    CLOSING = auto()
    """It has the answer of a network's final solve. After d more exchanges, so has every node within d hops."""
    CONCLUDING = auto()
    """The solve has ended for everyone, and the block is to work out this node's share."""
    PARTING = auto()
    """No call will follow. A neighbour may still need the last update or the goodbye."""
    DONE = auto()


class Event(Enum):
    CALL = auto()
    RESUME = auto()
    BEGIN = auto()
    RESTART = auto()
    ANSWER = auto()
    END = auto()
    DELIVER = auto()
    LEAVE = auto()
    RELEASE = auto()


SOLVING = State.BEGINNING, State.EXCHANGING, State.CLOSING
TRANSITIONS = {
    Event.CALL: ([State.IDLE], State.BEGINNING),
    Event.RESUME: ([State.IDLE], State.EXCHANGING),
    Event.BEGIN: ([State.BEGINNING], State.EXCHANGING),
    Event.RESTART: (SOLVING, State.BEGINNING),
    Event.ANSWER: ([State.EXCHANGING], State.CLOSING),
    Event.END: (SOLVING, State.CONCLUDING),
    Event.DELIVER: ([State.CONCLUDING], State.IDLE),
    Event.LEAVE: ([State.IDLE], State.PARTING),
    Event.RELEASE: ([State.PARTING], State.DONE),
}

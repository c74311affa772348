"""Sums over agents, carried along spanning trees inside the round messages.

Every block launches the same sums in the same order, so a sum goes by its number. A few numbers are summed over the
tree of all blocks. A coordinate is summed over the tree of the blocks that hold it, so no block sees another's names.
"""

from collections import deque
from collections.abc import Callable, Generator
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from proxmesh.method.encoding import Buffer, PayloadError, fields_of, from_wire, pack, to_wire, unpack
from proxmesh.method.layout import Layout, Route
from proxmesh.method.rounds.holdings import Holdings, Indices
from proxmesh.operators.penalty import Array

Rows = dict[int, Buffer]
"""By peer, in ascending order."""
Outgoing = Rows | Buffer
"""One buffer goes to every peer."""
T = TypeVar("T")
Exchanges = Generator[Outgoing, Rows, T]
"""A part of a run. It yields the rows for the peers, and is resumed with the rows that they sent."""

Part = TypeVar("Part")
Decision = TypeVar("Decision")
Selection = Indices | slice

_ANNOUNCEMENT = 0
"""The number of a letter that is for the neighbours alone. The sums count from 1."""


class Numbers(NamedTuple):
    values: Array


def add(first: Part, second: Part) -> Part:
    own, other = fields_of(first), fields_of(second)
    return type(first)(**{name: value if value is None else value + other[name] for name, value in own.items()})


class NetworkSum(Generic[Part, Decision]):
    """Parts go up the blocks' tree. Only the root turns the total into a decision, and sends that down.

    So all agents act on the same bits even where their linear algebra libraries round differently.
    """

    decision: Decision

    def __init__(
        self,
        sums: "Sums",
        kind: type[Decision],
        decide: Callable[[Part], Decision],
        merge: Callable[[Part, Part], Part],
    ) -> None:
        self._sums, self._kind, self._decide, self._merge = sums, kind, decide, merge
        self._number = sums.enter(self)
        self.due = sums.due()
        """When it is back at every block, if all contribute at its launch."""
        self._part: Part | None = None
        self._below: dict[int, Any] = {}

    def contribute(self, part: Part) -> None:
        self._part = part
        self._climb()

    def receive(self, peer: int, letter: Any) -> None:
        if peer == self._sums.layout.parent:
            self._descend(unpack(self._kind, letter))
        else:
            self._below[peer] = letter
            self._climb()

    def _climb(self) -> None:
        layout, total = self._sums.layout, self._part
        if total is None or len(self._below) < len(layout.children):
            return
        for child in layout.children:
            total = self._merge(total, unpack(type(total), self._below.pop(child, None)))
        self._part = None
        if layout.parent is None:
            with np.errstate(all="ignore"):  # Decisions are written to be safe for NaN and infinity.
                self._descend(self._decide(total))
        else:
            self._sums.post(layout.parent, self._number, pack(total))

    def _descend(self, decision: Decision) -> None:
        self.decision = decision
        self._sums.leave(self._number)
        if children := self._sums.layout.children:
            letter = pack(decision)
            for child in children:
                self._sums.post(child, self._number, letter)


class Stage(NamedTuple):
    """The coordinates for which a block is equally deep in their trees, by the peer above and the peers below."""

    above: dict[int, Selection]
    below: dict[int, Selection]


class CoordinateSum:
    """`rows` has a column for each of the block's coordinates. They are added up, or for the last rows maximised.

    The columns that this block leads then hold the network's totals, and `summed` is called. The first `shared` rows
    of the totals are sent back to all who hold the coordinate.
    """

    def __init__(self, sums: "Sums", rows: Array, maxima: int, shared: int, summed: Callable[[Array], None]) -> None:
        self._sums, self.rows = sums, rows
        self._number = sums.enter(self)
        self._letters: dict[int, deque[Any]] = {}
        self._course = self._travel(len(rows) - maxima, shared, summed)
        next(self._course, None)

    def receive(self, peer: int, letter: Any) -> None:
        self._letters.setdefault(peer, deque()).append(letter)
        next(self._course, None)

    def _travel(self, added: int, shared: int, summed: Callable[[Array], None]) -> Generator[None, None, None]:
        rows, sums = self.rows, self._sums
        for stage in reversed(sums.stages):
            for child, chosen in stage.below.items():
                theirs = yield from self._awaited(child, rows[:, chosen].shape)
                rows[:added, chosen] += theirs[:added]
                rows[added:, chosen] = np.maximum(rows[added:, chosen], theirs[added:])
            for parent, chosen in stage.above.items():
                sums.post(parent, self._number, to_wire(rows[:, chosen].copy() if shared else rows[:, chosen]))
        with np.errstate(all="ignore"):
            summed(rows[:, sums.led])
        for stage in sums.stages if shared else ():
            for parent, chosen in stage.above.items():
                rows[:shared, chosen] = yield from self._awaited(parent, rows[:shared, chosen].shape)
            for child, chosen in stage.below.items():
                sums.post(child, self._number, to_wire(rows[:shared, chosen]))
        sums.leave(self._number)

    def _awaited(self, peer: int, shape: tuple[int, ...]) -> Generator[None, None, Array]:
        while not self._letters.get(peer):
            yield
        return from_wire(self._letters[peer].popleft(), shape)


class Ride(Generic[T]):
    """A part of a run that only waits for sums, and goes on beside the rounds in place of pausing them."""

    def __init__(self, course: Exchanges[T]) -> None:
        self._course, self._found = course, list[T]()

    def advance(self) -> bool:
        """Whether it needs another exchange."""
        try:
            next(self._course)
        except StopIteration as end:
            self._found.append(end.value)
        return not self._found

    def result(self) -> Exchanges[T]:
        """The rounds pause for whatever is left."""
        while not self._found:
            yield b""
        return self._found[0]


class Sums:
    """A block's sums in flight, for one epoch. All are back `Layout.delay` exchanges after their launch."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.mail: dict[int, list[Any]] = {}
        """What to send with the next exchange, by peer."""
        self.stages: list[Stage] = []
        self.led: Selection = slice(0)
        """The coordinates whose totals form at this block."""
        self.clock = 0
        """The exchanges so far."""
        self.rides: list[Ride[Any]] = []
        self._launched, self._halted = 0, False
        self._announcements: dict[int, Any] = {}
        self._flying: dict[int, NetworkSum[Any, Any] | CoordinateSum] = {}

    def route(self, holdings: Holdings) -> None:
        """Call once the coordinates are known."""
        layout = self.layout
        if layout.sharing is None:
            whole, above = slice(None), () if layout.parent is None else (layout.parent,)
            self.stages = [Stage(dict.fromkeys(above, whole), dict.fromkeys(layout.children, whole))]
            self.led = slice(0) if above else whole
            return
        routes = layout.sharing.routes
        self.led = holdings.of_names([name for name, route in enumerate(routes) if route.parent is None])
        self.stages = [_stage(routes, depth, holdings) for depth in sorted({route.depth for route in routes})]

    def total(
        self,
        part: Part,
        kind: type[Decision],
        decide: Callable[[Part], Decision],
        merge: Callable[[Part, Part], Part] = add,
    ) -> NetworkSum[Part, Decision]:
        launched = NetworkSum(self, kind, decide, merge)
        launched.contribute(part)
        return launched

    def adding(self, *numbers: float | np.generic) -> NetworkSum[Numbers, Numbers]:
        return self.total(Numbers(np.array(numbers, dtype=float)), Numbers, lambda total: total)

    def added(self, *numbers: float | np.generic) -> Exchanges[list[float]]:
        """The network's sum of each, for which the rounds pause."""
        total = self.adding(*numbers)
        yield from self.pause()
        return total.decision.values.tolist()

    def by_coordinate(
        self, rows: Array, maxima: int = 0, shared: int = 0, summed: Callable[[Array], None] = lambda totals: None
    ) -> CoordinateSum:
        return CoordinateSum(self, rows, maxima, shared, summed)

    def due(self, coordinates: bool = False) -> int:
        """The `clock` at which every sum that was just launched is back, sums by coordinate too if there are any."""
        layout = self.layout
        height = layout.sharing.height if coordinates and layout.sharing else 0
        return self.clock + height + max(height, 2 * layout.height)

    def wait_until(self, clock: int) -> Exchanges[None]:
        while self.clock < clock:
            yield b""

    def pause(self, coordinates: bool = False) -> Exchanges[None]:
        """Hold the rounds until then."""
        return self.wait_until(self.due(coordinates))

    def ride(self, course: Exchanges[T]) -> Ride[T]:
        if (ride := Ride(course)).advance():
            self.rides.append(ride)
        return ride

    def tick(self) -> None:
        """Call once for each exchange, when its mail is in."""
        self.clock += 1
        if self.rides:
            self.rides = [ride for ride in self.rides if ride.advance()]

    def announce(self, peer: int, letter: Any) -> None:
        self.post(peer, _ANNOUNCEMENT, letter)

    def take_announcements(self) -> dict[int, Any]:
        heard, self._announcements = self._announcements, {}
        return heard

    def halt(self, but: NetworkSum[Any, Any]) -> None:
        """Give up all other sums, and announce that with None. Neighbours that have yet to hear may launch more."""
        self._flying, self._halted = {number: one for number, one in self._flying.items() if one is but}, True
        self.rides.clear()
        for peer in self.layout.peers:
            self.announce(peer.start, None)

    def start_over(self) -> None:
        """Count the sums anew. For all blocks to call in the same exchange, with none in flight that they need."""
        self._flying, self._launched, self._halted, self.mail = {}, 0, False, {}

    def receive(self, peer: int, mail: list[Any]) -> None:
        for entry in mail:
            try:
                number, letter = entry
                flying = self._flying.get(number)
            except (TypeError, ValueError):
                raise PayloadError("it is no letter") from None
            if flying:
                flying.receive(peer, letter)
            elif number == _ANNOUNCEMENT:
                self._announcements[peer] = letter
            elif not self._halted:
                raise PayloadError("it belongs to no sum under way")

    def enter(self, launched: NetworkSum[Any, Any] | CoordinateSum) -> int:
        self._launched += 1
        self._flying[self._launched] = launched
        return self._launched

    def leave(self, number: int) -> None:
        del self._flying[number]

    def post(self, peer: int, number: int, letter: Any) -> None:
        self.mail.setdefault(peer, []).append([number, letter])


def _stage(routes: list[Route], depth: int, holdings: Holdings) -> Stage:
    above: dict[int, list[int]] = {}
    below: dict[int, list[int]] = {}
    for name, route in enumerate(routes):
        if route.depth == depth:
            if route.parent is not None:
                above.setdefault(route.parent, []).append(name)
            for child in route.children:
                below.setdefault(child, []).append(name)
    return Stage(_coordinates(above, holdings), _coordinates(below, holdings))


def _coordinates(names: dict[int, list[int]], holdings: Holdings) -> dict[int, Selection]:
    return {peer: holdings.of_names(names[peer]) for peer in sorted(names)}

"""Sums over all agents, carried up and down the blocks' spanning tree inside the round messages."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from proxmesh.method.layout import Layout
from proxmesh.method.plain import Buffer, Record, pack, unpack

Rows = dict[int, Buffer]
"""By peer, in ascending order."""
Outgoing = Rows | Buffer
"""One buffer goes to every peer."""
Exchanges = Generator[Outgoing, Rows, Any]
"""A part of a run. It yields the rows for the peers, and is resumed with the rows that they sent."""


def add(first: Record, second: Record) -> Record:
    return {name: value + second[name] for name, value in first.items()}


@dataclass
class Sum:
    """One sum in flight. `decision` is set at most twice the tree's height exchanges after the launch."""

    part: Record
    decide: Callable[[Record], Record]
    merge: Callable[[Record, Record], Record]
    below: dict[int, Record] = field(default_factory=dict)
    decision: Record = field(default_factory=dict)


class Tree:
    """Every block launches the same sums in the same order.

    Only the root turns a total into a decision, and sends that down. So all agents act on the same bits even where
    their linear algebra libraries round differently, and the total itself goes no further than the root.
    """

    def __init__(self, layout: Layout) -> None:
        self._parent, self._children = layout.parent, layout.children
        self._launched = 0
        self._flying: dict[int, Sum] = {}
        self.mail: dict[int, list[Any]] = {}
        """What to send with the next exchange, by peer."""

    def launch(
        self, part: Record, decide: Callable[[Record], Record], merge: Callable[[Record, Record], Record] = add
    ) -> Sum:
        self._launched += 1
        launched = self._flying[self._launched] = Sum(part, decide, merge)
        self._climb(self._launched)
        return launched

    def receive(self, peer: int, mail: list[Any]) -> None:
        for number, plain in mail:
            if peer == self._parent:
                self._descend(number, unpack(plain))
            else:
                self._flying[number].below[peer] = unpack(plain)
                self._climb(number)

    def _climb(self, number: int) -> None:
        flying = self._flying[number]
        if len(flying.below) < len(self._children):
            return
        total = flying.part
        for child in self._children:
            total = flying.merge(total, flying.below[child])
        flying.part, flying.below = {}, {}
        if self._parent is None:
            with np.errstate(all="ignore"):  # Decisions are written to be safe for NaN and infinity.
                self._descend(number, flying.decide(total))
        else:
            self.mail.setdefault(self._parent, []).append([number, pack(total)])

    def _descend(self, number: int, decision: Record) -> None:
        self._flying.pop(number).decision = decision
        if self._children:
            letter = [number, pack(decision)]
            for child in self._children:
                self.mail.setdefault(child, []).append(letter)

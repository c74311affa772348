"""Who holds a node up. A neighbour that is waiting itself says for whom, so the news spreads from the slow node."""

from collections.abc import Iterable

from proxmesh.method.layout import Layout
from proxmesh.node.neighbour import Neighbour
from proxmesh.protocol.endings import SILENT_SECONDS
from proxmesh.protocol.messages import Heartbeat, Straggler

_MOST_NAMED = 12
_MOST_NEWS = 12
"""Heartbeats that may pass on a change between two regular ones. In a dense graph on a busy machine each would set off
many more, and hold up the very nodes that are awaited."""


def named_by(peer: Neighbour, heartbeat: Heartbeat, layout: Layout) -> list[Straggler]:
    """Those behind a neighbour's delay."""
    if heartbeat.solving:
        return [Straggler(peer.agents, True)]
    listed = heartbeat.stragglers[:_MOST_NAMED]
    return [each for each in listed if each.agents.stop <= layout.places and each.agents != layout.agents]


def behind(awaited: Iterable[Neighbour], now: float) -> list[Straggler]:
    """Those behind the delay of all these."""
    found: set[Straggler] = set()
    for peer in awaited:
        lively = now - peer.heard < SILENT_SECONDS
        found.update(peer.stragglers if lively and peer.stragglers else [Straggler(peer.agents, False)])
    return sorted(found, key=lambda straggler: (straggler.agents.start, straggler.solving))[:_MOST_NAMED]


class NewsBudget:
    def __init__(self, heartbeat_seconds: float, now: float) -> None:
        self._seconds, self._since, self._spent = heartbeat_seconds, now, 0

    def grant(self, peers: list[int], now: float) -> list[int]:
        """As many of them as may still be told of a change."""
        if now - self._since >= self._seconds:
            self._since, self._spent = now, 0
        told = peers[: _MOST_NEWS - self._spent]
        self._spent += len(told)
        return told

"""What a node tells the person who watches it."""

import logging

from proxmesh.node.synchroniser import Synchroniser
from proxmesh.records.text import name_agents, printable

_log = logging.getLogger("proxmesh")
NOTICE_SECONDS = 2.0
"""A shorter wait is not worth a word."""
_SHORTEST_PAUSE, _LONGEST_PAUSE = 5.0, 60.0
"""Between two notices of the same wait."""


class Notices:
    """Says at once when the reason for a wait changes, and otherwise ever more rarely."""

    def __init__(self, agents: range, muted: bool) -> None:
        self._name, self._muted = name_agents(agents), muted
        self._reason = self._told = ""
        self._said_at = 0.0

    def tell(self, text: str) -> None:
        if not self._muted:
            _log.info("%s: %s", self._name, printable(text))

    def tell_once(self, text: str) -> None:
        if text != self._told:
            self._told = text
            self.tell(text)

    def waiting(self, now: float, since: float, reason: str) -> None:
        if not self._muted and now - since >= NOTICE_SECONDS and self._due(now, since, reason):
            _log.warning("%s: %s (%.0f s)", self._name, printable(reason), now - since)

    def follow(self, now: float, sync: Synchroniser) -> None:
        if sync.ending:
            return
        since = sync.links.waiting_since + sync.plan.settings.pace
        if sync.links.version_clash and sync.links.stragglers:
            self.waiting(now, since, sync.links.version_clash)
        elif sync.links.stragglers and (unreached := sync.links.unreached()):
            whom, where = name_agents(unreached[0].agents), unreached[0].address
            advice = "check --advertise there, and the firewall"
            self.waiting(now, since, f"waiting for {whom}, which is alive but cannot be reached at {where}; {advice}")
        elif sync.links.stragglers:
            self.waiting(now, since, f"round {sync.round:,}, waiting for {_stragglers(sync)}")
        elif sync.busy and now - since >= NOTICE_SECONDS:
            doing = f"round {sync.round:,}, solving" if sync.block else "loading the model"
            if self._due(now, since, doing):
                self.tell(f"{doing} ({now - since:.0f} s)")
        elif sync.round and now >= NOTICE_SECONDS and self._due(now, 0.0, ""):
            self.tell(f"round {sync.round:,}")

    def _due(self, now: float, since: float, reason: str) -> bool:
        pause = min(max(_SHORTEST_PAUSE, (now - since) / 2), _LONGEST_PAUSE) if reason == self._reason else 1.0
        if now - self._said_at < pause:
            return False
        self._reason, self._said_at = reason, now
        return True


def _stragglers(sync: Synchroniser) -> str:
    parts = []
    for solving, note in ((False, ""), (True, " (still solving)")):
        agents = {
            agent for straggler in sync.links.stragglers if straggler.solving == solving for agent in straggler.agents
        }
        if agents:
            parts.append(name_agents(sorted(agents)) + note)
    return " and ".join(parts)

"""Who takes part in a run: each agent's state and round, each node's statistics, and who came and went."""

import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Literal, cast

import numpy as np

from proxmesh.files.wording import listing
from proxmesh.method.reports import Log
from proxmesh.records.schemas import Event, NodeRecord, RosterRecord, RosterView
from proxmesh.records.text import name_agents, printable

STATES = ("done", "running", "starting", "waiting", "absent", "silent")
"""From the least worrying to the most."""

MOST_EVENTS = 100
MOST_CELLS = 2500
_MOST_STALE = 10
_SAME_RETURN_SECONDS = 5.0
_DONE, _RUNNING, _STARTING, _WAITING, _ABSENT, _SILENT = range(len(STATES))


@dataclass(frozen=True)
class NodeStatus:
    """The coordinator's latest knowledge of the node that hosts `agents`."""

    agents: range
    state: str
    """One of STATES. "absent" has never registered, and "silent" has stopped answering."""
    round: int = 0
    waiting_for: tuple[int, ...] = ()
    solving_seconds: float = 0
    waiting_seconds: float = 0
    bytes_sent: int = 0
    dropped: int = 0
    restarts: int = 0

    def to_dict(self) -> NodeRecord:
        lists = {"agents": [self.agents.start, self.agents.stop], "waiting_for": list(self.waiting_for)}
        return cast(NodeRecord, vars(self) | lists)

    @classmethod
    def from_dict(cls, stored: NodeRecord, agents: int) -> "NodeStatus":
        first, stop = stored["agents"]
        if not 0 <= first < stop <= agents:
            raise ValueError("its nodes do not fit its agents")
        return cls(
            agents=range(first, stop),
            state=str(stored["state"]),
            round=int(stored["round"]),
            solving_seconds=float(stored["solving_seconds"]),
            waiting_seconds=float(stored["waiting_seconds"]),
            bytes_sent=int(stored["bytes_sent"]),
            dropped=int(stored["dropped"]),
            restarts=int(stored["restarts"]),
        )


class Roster:
    def __init__(self, agents: int, labels: Sequence[str] | None) -> None:
        self._labels = labels
        self._nodes: dict[int, NodeStatus] = {}
        self._hosts = np.full(agents, -1)
        self._states = np.full(agents, _ABSENT)
        self._lost = np.zeros(agents, dtype=bool)
        self._rounds = np.zeros(agents, dtype=np.int64)
        self._inner = np.zeros(agents)
        self._inner_before_restart = np.zeros(agents)
        self._events: deque[Event] = deque(maxlen=MOST_EVENTS)
        self.absent: Sequence[int] = ()
        """The agents that the run goes on without."""
        self.dropped_links: list[tuple[int, int]] = []
        self._obstacle = ""
        self.stale: dict[range, Sequence[str]] = {}
        """The inputs that are, by node."""

    @property
    def round(self) -> int:
        """The highest round that any agent has reached."""
        return int(self._rounds.max())

    def add(self, log: Log) -> None:
        block = slice(log.agents.start, log.agents.stop)
        if self._states[block.start] == _ABSENT:
            self._states[block] = _RUNNING
        if len(log.rounds):
            self._rounds[block] = log.rounds[-1, 0]
        if len(log.inner_iterations) == len(log.agents):
            if log.inner_iterations.sum() < self._inner[block].sum():
                self._inner_before_restart[block] += self._inner[block]
            self._inner[block] = log.inner_iterations

    def note(self, status: NodeStatus) -> None:
        block, state = slice(status.agents.start, status.agents.stop), STATES.index(status.state)
        earlier = self._nodes.get(block.start)
        was_silent = bool(self._lost[block].any())
        if state == _SILENT and not was_silent:
            self._happened("lost", status.agents, "dropped out")
        elif state < _ABSENT and was_silent:
            self._happened("back", status.agents, "came back")
        elif state < _ABSENT and earlier and status.restarts > earlier.restarts and not self._just_back(status.agents):
            self._happened("back", status.agents, "restarted")
        self._states[block] = state
        if state == _ABSENT:
            return
        self._lost[block] = state == _SILENT
        if earlier is None or earlier.agents != status.agents:
            for host in set(self._hosts[block].tolist()):
                self._nodes.pop(host, None)
            self._hosts[block] = block.start
        self._nodes[block.start] = status
        self._rounds[block] = np.maximum(self._rounds[block], status.round)

    def leave_out(self, absent: Sequence[int], links: list[tuple[int, int]], obstacle: str) -> None:
        """`obstacle` says why the run cannot go on without whoever else is missing."""
        self.absent, self.dropped_links, self._obstacle = absent, links, obstacle

    def losses(self) -> str:
        """What the run goes on without, or an empty string."""
        parts = [name_agents(self.absent, self._labels)] if self.absent else []
        if links := [f"{one}-{other}" for one, other in self.dropped_links]:
            parts.append(f"the link{'s' * (len(links) > 1)} {listing(links, 6)}")
        return f"going on without {' and '.join(parts)}" if parts else ""

    def begin_solve(self) -> None:
        self._rounds[:] = self._inner[:] = self._inner_before_restart[:] = 0

    def finish(self, reported: Sequence[int], last_round: int | None) -> None:
        """The run is over. `last_round` is given when the agents all ended in that round."""
        self._states[self._states < _ABSENT] = _DONE
        if last_round is not None:
            self._states[reported], self._rounds[reported] = _DONE, last_round

    def missing(self) -> str:
        """Who holds the run up, or an empty string."""
        parts = []
        for state, how in ((_SILENT, "no word from {}"), (_ABSENT, "waiting for {} to join")):
            if len(agents := np.setdiff1d(np.flatnonzero(self._states == state), self.absent).astype(int)):
                parts.append(how.format(name_agents(agents, self._labels)))
        if not parts and (self._states == _WAITING).any():
            waiting = (
                node for first, node in self._nodes.items() if node.state == "waiting" and first not in self.absent
            )
            awaited = {agent for node in waiting for agent in node.waiting_for}
            awaited &= set(range(len(self._states)))
            # Waiting spreads through the graph; the cause is whoever is awaited and does not wait itself.
            if causes := [agent for agent in awaited if self._states[agent] != _WAITING] or list(awaited):
                parts.append(f"waiting for {name_agents(sorted(causes), self._labels)}")
        return "; ".join([*parts, self._obstacle] if parts and self._obstacle else parts)

    def view(self) -> RosterView:
        """In a large network one cell stands for several agents, and shows the worst off of them."""
        group = -(-len(self._states) // MOST_CELLS)
        starts = np.arange(0, len(self._states), group)
        return {
            "counts": dict(zip(STATES, np.bincount(self._states, minlength=len(STATES)).tolist(), strict=True)),
            "agents_per_cell": group,
            "states": [STATES[state] for state in np.maximum.reduceat(self._states, starts).tolist()],
            "rounds": np.minimum.reduceat(self._rounds, starts).tolist(),
            "events": list(self._events),
            "absent": list(self.absent),
            "dropped_links": self.dropped_links,
            "stale": [
                printable(f"{name_agents(agents, self._labels)}: {listing(names)}", 200)
                for agents, names in islice(self.stale.items(), _MOST_STALE)
            ],
        }

    def to_dict(self) -> RosterRecord:
        """The part of run.json that `restore` takes back."""
        nodes = [replace(node, state=STATES[self._states[first]]) for first, node in sorted(self._nodes.items())]
        return {
            "nodes": [node.to_dict() for node in nodes],
            "inner_iterations": (self._inner + self._inner_before_restart).tolist(),
            "inner_iterations_before_restart": self._inner_before_restart.tolist(),
            "events": list(self._events),
        }

    def restore(self, stored: RosterRecord) -> None:
        """Keep what an earlier coordinator knew of the past. Who is here now is for the nodes to say."""
        self._inner_before_restart[:] = stored["inner_iterations_before_restart"]
        self._inner[:] = np.array(stored["inner_iterations"]) - self._inner_before_restart
        for node in stored["nodes"]:
            self.note(replace(NodeStatus.from_dict(node, len(self._states)), state="done"))
        self._states[:] = _ABSENT
        self._events.extend(stored["events"])

    def _happened(self, kind: Literal["lost", "back"], agents: range, what: str) -> None:
        text = f"{name_agents(agents, self._labels)} {what}"
        self._events.append({"time": time.time(), "round": self.round, "kind": kind, "agent": agents[0], "text": text})

    def _just_back(self, agents: range) -> bool:
        """A restart is often counted a moment after the return, and is then no second event."""
        last = next((event for event in reversed(self._events) if event["agent"] == agents[0]), None)
        return (
            last is not None
            and last["text"].endswith("came back")
            and time.time() - last["time"] < _SAME_RETURN_SECONDS
        )

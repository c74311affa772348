"""Decides which nodes are in, and over which links. No I/O. docs/protocol.md gives the rules."""

from collections.abc import Mapping, Sequence, Set

from proxmesh.coordinator.dead_links import DeadLinks
from proxmesh.coordinator.planner import Lineup, NodePair, Planner
from proxmesh.coordinator.registration import Registration
from proxmesh.coordinator.run_file import OpenPlan
from proxmesh.protocol.endings import SILENT_SECONDS, loss_seconds
from proxmesh.records.text import name_agents

Nodes = Mapping[int, Registration]

_EXCUSED_LOSSES = 2
"""A process that falls silent more often than this is taken back ever later."""
_REDIAL_SECONDS = 2 * SILENT_SECONDS
"""Nodes that are under way may take this long to find a coordinator that has been started again."""


class Attendance:
    """`earlier` are the plans of an earlier coordinator that nodes may still be following."""

    def __init__(self, planner: Planner, earlier: Sequence[OpenPlan] = ()) -> None:
        self._planner, self._timeout = planner, loss_seconds(planner.settings)
        self._continues = planner.settings.on_loss == "continue"
        self.links = DeadLinks(self._timeout)
        self._plans = list(earlier)
        self.open_plans = list(earlier)
        """Those without some agents that may still reach an answer. Every new plan shares an agent with each."""
        self.obstacle = ""
        """Why the network cannot go on without what it has lost."""
        self._dead: Set[NodePair] = frozenset()
        self._arrivals: dict[int, float] = {}

    def wanted(self, nodes: Nodes, now: float) -> Lineup | None:
        """What the plan should be. None if there cannot be a first one yet."""
        self.obstacle, current = "", self._planner.lineup
        self.open_plans = [plan for plan in self._plans if _still_open(plan, nodes)]
        # The present one is kept in mind, as a new process would take up the part of a node that has left.
        self._plans = [
            each for each in self._plans if each in self.open_plans or each.revision == self._planner.revision
        ]
        if current is None:
            return self._first(nodes, now)
        lineup = self._next(current, nodes, now)
        if lineup == current:
            self.links.drop(self._dead, now)
        return lineup or current

    def revision(self, lineup: Lineup, nodes: Nodes) -> int:
        """The number of a plan for this lineup. It is 0 only for a run that has lost nothing yet."""
        planner = self._planner
        if planner.lineup:
            return planner.revision + (lineup != planner.lineup)
        known = max([*(node.hello.revision for node in nodes.values()), *(plan.revision for plan in self._plans)])
        return known + bool(known or planner.left_out(lineup))

    def follow(self, before: Lineup | None, nodes: Nodes, now: float) -> list[str]:
        """The wanted lineup has been planned. Returns what has changed, in words."""
        planner, old = self._planner, set(before.blocks if before else ())
        assert planner.lineup
        new = set(planner.lineup.blocks)
        for block in old - new:
            nodes[block.start].probation.fail(now, self._timeout, _EXCUSED_LOSSES)
        for node in (nodes[block.start] for block in new - old):
            if before or (node.hello.bound and node.hello.revision < planner.revision - 1):
                node.since, node.probation.taken_back = planner.revision, now
                node.late |= not node.hello.bound
        if planner.absent:
            for plans in (self._plans, self.open_plans):
                plans.append(OpenPlan(planner.revision, list(planner.absent)))
        lines = [f"dropped the link {_between(pair)}" for pair in sorted(self._dead - self.links.dropped)]
        lines += [f"took back the link {_between(pair)}" for pair in sorted(self.links.dropped - self._dead)]
        self.links.drop(self._dead, now)
        lines += [f"took in {_named(new - old)}"] if before and new - old else []
        why = "".join(f"; {excuse}" for excuse in planner.excuses)
        return lines + (
            [f"going on without {name_agents(planner.absent)}{why}"] if planner.absent and new != old else []
        )

    def _first(self, nodes: Nodes, now: float) -> Lineup | None:
        for first in nodes.keys() - self._arrivals:
            self._arrivals[first] = now
        ready = [node for node in nodes.values() if node.ready]
        if sum(len(node.agents) for node in ready) == self._planner.positional.agents:
            return self._connected(ready, frozenset(), set())
        come = [node for node in nodes.values() if not (node.silent(now) or node.status.excuse)]
        patience = self._timeout + _REDIAL_SECONDS * any(node.hello.bound for node in come)
        if self._continues and come and all(node.ready for node in come):
            return self._connected(come, frozenset(), set()) if now - max(self._arrivals.values()) >= patience else None
        return None

    def _next(self, current: Lineup, nodes: Nodes, now: float) -> Lineup | None:
        timeout, revision = self._timeout, self._planner.revision
        members = {block.start: nodes[block.start] for block in current.blocks}
        silent = {first for first, node in members.items() if node.gone or now - node.heard >= timeout}
        witnesses = {
            first: node
            for first, node in members.items()
            if first not in silent and node.status.revision == revision and now - node.in_touch_since >= timeout
        }
        failing = self.links.failing(witnesses, now)
        if not self._continues:
            return None if silent else self._linked(list(members.values()), failing, nodes, now)
        # Silence towards the coordinator alone is no loss, and it may be the coordinator that was cut off.
        missed = {first for node in witnesses.values() for first in node.status.unheard}
        missed |= {agents.start for node in witnesses.values() for agents in node.status.waiting_for}
        missed |= {first for first in silent if members[first].status.revision != revision}
        left = {first for first in silent if members[first].gone}
        come = [
            node
            for first, node in nodes.items()
            if first not in members and node.ready and now - node.heard < timeout and now >= node.probation.until
        ]
        if not (left or silent & missed):
            lineup = self._linked([*members.values(), *come], failing, nodes, now)
            if not silent or lineup in (None, current):
                return lineup
        if silent != left and all(
            now - node.in_touch_since < timeout for node in nodes.values() if not node.silent(now, timeout)
        ):
            return None
        # A node that the coordinator cannot reach could not be given the new plan.
        return self._linked(
            [node for first, node in members.items() if first not in silent] + come, failing, nodes, now
        )

    def _linked(self, wanted: list[Registration], failing: set[NodePair], nodes: Nodes, now: float) -> Lineup | None:
        """A link that has returned serves its probation first, unless it is needed to hold the members together."""
        links, planner = self.links, self._planner
        if not wanted or not all(node.ready for node in wanted):
            return None
        mended, staying = links.mended(nodes, now), {node.agents for node in wanted if planner.includes(node.agents)}
        dead = (links.dropped | failing) - {pair for pair in mended if links.due(pair, now)}
        lineup = self._connected(wanted, dead, staying)
        if dead & mended and not (lineup and staying <= set(lineup.blocks)):
            return self._connected(wanted, dead - mended, staying)
        return lineup

    def _connected(self, wanted: list[Registration], dead: frozenset[NodePair], staying: set[range]) -> Lineup | None:
        """All of these nodes, or under `continue` the largest part of them that may go on."""
        self._dead, self.obstacle = dead, ""
        wanted = sorted(wanted, key=lambda node: node.agents.start)
        while True:
            firsts = {node.agents.start for node in wanted}
            lineup = Lineup(tuple(node.agents for node in wanted), frozenset(p for p in dead if firsts.issuperset(p)))
            if rival := self._rival(lineup.blocks):
                others = sorted(set(range(self._planner.positional.agents)).difference(rival.absent))
                self.obstacle = f"{name_agents(others)} may still be solving out of reach, and one of them must return"
                return None
            parts, severed = self._planner.parts(wanted, lineup)
            if tuple(parts[0]) == lineup.blocks:
                return lineup
            # Of a given graph that lacks an agent, no side is the network, unless it is the one that runs already.
            allowed = [part for part in parts if part and not self._rival(part)] if self._continues else []
            allowed = [part for part in allowed if not severed or (staying and staying <= set(part))]
            if not allowed:
                cause = "without the missing agents, the given graph has no way" if severed else "no working link leads"
                self.obstacle = f"{cause} to {_named(set(lineup.blocks) - set(parts[0]))}"
                return None
            kept = set(allowed[0])
            wanted = [node for node in wanted if node.agents in kept]

    def _rival(self, blocks: Sequence[range]) -> OpenPlan | None:
        """An open plan that could reach an answer at the same time as these nodes."""
        firsts = {block.start for block in blocks}
        return next((plan for plan in self.open_plans if firsts.issubset(plan.absent)), None)


def _still_open(plan: OpenPlan, nodes: Nodes) -> bool:
    """A plan needs every one of its nodes, so it is over once one has moved on or has left."""
    absent = set(plan.absent)
    return not any(
        node.left or node.status.revision > plan.revision for first, node in nodes.items() if first not in absent
    )


def _named(blocks: Set[range]) -> str:
    return name_agents(sorted(agent for block in blocks for agent in block))


def _between(pair: NodePair) -> str:
    return f"between the nodes of agents {pair[0]} and {pair[1]}"

"""Which process hosts which agents, and whether a new one may take them over."""

from proxmesh.coordinator.registration import Registration
from proxmesh.protocol.endings import SILENT_SECONDS, STARTUP_SECONDS
from proxmesh.protocol.messages import Hello
from proxmesh.records.text import name_agents
from proxmesh.wire.key_files import seal


class Hosts:
    """`members` is each agent's public key and seal, or empty without keys."""

    def __init__(self, total: int, members: list[list[str]]) -> None:
        self._members = members
        self.nodes: dict[int, Registration] = {}
        """By their first agents."""
        self.by_agent: list[Registration | None] = [None] * total
        self.by_route: dict[bytes, Registration] = {}
        self.echoes = 0
        """The number of the last echo that any node was asked for."""
        self._claims: dict[int, tuple[int, float]] = {}
        """By a claimant's incarnation: the number of the echo that the holders were asked for, and when."""

    def of(self, agents: range) -> list[Registration]:
        return list(dict.fromkeys(filter(None, self.by_agent[agents.start : agents.stop])))

    def objection(self, key: str, hello: Hello) -> str:
        """Why this node can be in no run of this coordinator's, or an empty string."""
        agents, total = hello.agents, len(self.by_agent)
        if not agents or agents.stop > total:
            return f"id {agents.stop - 1} is out of range: the coordinator's agents are numbered 0 to {total - 1}"
        if hello.total not in (0, total):
            return (
                f"the problem file of {name_agents(agents)} has agents = {hello.total}, but the coordinator's has "
                f"{total}; give every machine the same file"
            )
        seals = [member[1] for member in self._members[agents.start : agents.stop]]
        if self._members and (key != self._members[agents.start][0] or list(map(seal, hello.proofs)) != seals):
            return f"wrong key folder: a node claims to be {name_agents(agents)}, but holds other keys"
        return ""

    def rivals(self, hello: Hello, now: float) -> tuple[list[Registration], int]:
        """The nodes that host some of a new process's agents and may be alive, and the echo that would show it."""
        present = [node for node in self.of(hello.agents) if node.connected and not node.finished]
        if not present:
            return [], 0
        if hello.incarnation not in self._claims:
            self.echoes += 1
            self._claims[hello.incarnation] = self.echoes, now
        echo, asked = self._claims[hello.incarnation]
        return [node for node in present if node.echoed >= echo or now - asked < SILENT_SECONDS], echo

    def forget_old_claims(self, now: float) -> None:
        self._claims = {who: claim for who, claim in self._claims.items() if now - claim[1] < STARTUP_SECONDS}

    def enter(self, node: Registration) -> Registration:
        """In place of whoever hosts its agents."""
        self._claims.pop(node.hello.incarnation, None)
        for old in self.of(node.agents):
            node.restarts = max(node.restarts, old.restarts + 1)
            self.remove(old)
        self.nodes[node.agents.start] = node
        self._place(node.agents, node)
        return node

    def remove(self, node: Registration) -> None:
        self.by_route.pop(node.route, None)
        self._place(self.nodes.pop(node.agents.start).agents, None)

    def whom_to_await(self) -> str:
        """Empty once every agent has a node that has loaded its model."""
        absent = [agent for agent, node in enumerate(self.by_agent) if node is None or node.left]
        if absent:
            return f"waiting for {name_agents(absent)} to join"
        loading = [agent for agent, node in enumerate(self.by_agent) if node and not node.ready]
        return f"waiting for {name_agents(loading)} to load the model" if loading else ""

    def _place(self, agents: range, node: Registration | None) -> None:
        self.by_agent[agents.start : agents.stop] = [node] * len(agents)

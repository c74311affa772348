"""Who may talk to the coordinator. It redeems tokens, enforces revocations and hands out the problem file."""

import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

from proxmesh.coordinator.registry import Registry
from proxmesh.errors import InputError
from proxmesh.files.reading import stamp
from proxmesh.problem import Problem
from proxmesh.problem.document import read_source
from proxmesh.protocol.messages import Hello, Join, Message, ProblemFile, Refusal, Revoked
from proxmesh.records.text import name_agents
from proxmesh.wire.admissions import NAME, Admissions, Invitation, changing_admissions, read_admissions
from proxmesh.wire.client import REVOKED
from proxmesh.wire.key_files import NOBODY, Keys
from proxmesh.wire.sockets import Access

TRIES_PER_SECOND = 20
"""From one IP address, with keys that belong to no agent."""
_JOIN_BYTES = 128
"""For each agent of a token, and once more for the envelope."""
_MOST_CONNECTIONS = 200_000
"""Beyond this many, the gate forgets whom it has informed, and informs them again."""
_SPENT = "this token has been used, has expired or has been withdrawn; ask for a new one from `proxmesh invite`"


class Gate:
    """Without a `folder` the keys are fixed."""

    def __init__(self, keys: Keys, folder: Path | None, problem: Problem) -> None:
        self._keys, self._folder, self._problem = keys, folder, problem
        self.members: list[list[str]] = []
        """Each agent's key and seal, which are empty where it has none. The registry shares this list."""
        self.admitted: set[str] = set()
        self.vacant: list[int] = []
        """The agents without a key."""
        self._informed: set[bytes] = set()
        self._tries: Counter[str] = Counter()
        self._second = 0
        self._stamp = stamp(folder / NAME) if folder else None
        self._trouble = ""
        self._text = read_source(problem.path) if folder else ""
        self._adopt(read_admissions(folder) if folder else Admissions())
        self._note_places()

    def follow(self, registry: Registry, problem: Problem) -> None:
        """The problem file has been edited. It goes to the invited nodes, and any further agents can be invited."""
        if problem.agents > self._problem.agents:
            self._problem = problem
            self._adopt(self._admissions)
            self._note_places()
        if self._folder and (text := read_source(problem.path)) != self._text:
            self._text, news = text, ProblemFile(text, edited=True)
            registry.post.outgoing += [
                (node.route, news) for node in registry.nodes.values() if node.key in self._invited
            ]

    def _note_places(self) -> None:
        """This only lets `invite` check an id, so a folder that cannot be written to is no error."""
        if self._folder and (self.vacant or self._stamp):
            with suppress(InputError), changing_admissions(self._folder) as admissions:
                admissions.places = self._problem.agents

    def screen(self, key: str, address: str) -> Access:
        """Judge the handshake of a key that is not admitted. Only an open invitation gets past it."""
        if (second := int(time.monotonic())) != self._second:
            self._second, self._tries = second, Counter()
        self._tries[address] += 1
        if self._tries[address] > TRIES_PER_SECOND:
            return Access.DEFERRED
        if key in self._revoked or key in self._used:
            return Access.RETIRED
        return Access.GRANTED if self._invitation(key) else Access.UNKNOWN

    def oversized(self, key: str, size: int) -> bool:
        """Whether a message is to be dropped unread. One from a revoked key is read, so that its sender can be told."""
        if key in self.admitted or key in self._revoked:
            return False
        invitation = self._invitations.get(key)
        return size > _JOIN_BYTES * (1 + len(invitation.agents if invitation else ()))

    def receive(self, registry: Registry, route: bytes, key: str, message: Message) -> bool:
        """Whether the message has been dealt with. Any other comes from an admitted key."""
        if key in self._revoked:
            registry.post.send(route, Refusal(REVOKED, True))
        elif key not in self.admitted:
            try:
                self._redeem(registry, key, message)
                registry.post.send(route, ProblemFile(self._text))
            except InputError as error:
                registry.post.refuse(route, str(error), fatal=True)
        elif isinstance(message, Join):
            registry.post.send(route, ProblemFile(self._text))
        else:
            if isinstance(message, Hello) and route not in self._informed:
                self._inform(registry, route, key)
            return False
        return True

    def refresh(self, registry: Registry) -> None:
        """Take note of what `invite` and `revoke` have done."""
        if self._folder and (latest := stamp(self._folder / NAME)) != self._stamp:
            try:
                if not latest:
                    raise InputError(f"{self._folder / NAME} is gone")
                self._enforce(registry, read_admissions(self._folder))
                self._stamp, self._trouble = latest, ""
            except InputError as error:
                if self._trouble != str(error):
                    registry.post.lines.append(f"warning: {error}; the admissions stay as they were")
                self._trouble = str(error)
        registry.inviting = bool(self.vacant)

    def _invitation(self, key: str) -> Invitation | None:
        invitation = self._invitations.get(key)
        return invitation if invitation and time.time() < invitation.expires else None

    def _redeem(self, registry: Registry, key: str, message: Message) -> None:
        if not (self._folder and (invitation := self._invitation(key))):
            raise InputError(_SPENT)
        agents, total = invitation.agents, self._problem.agents
        if not isinstance(message, Join) or len(message.members) != len(agents):
            raise InputError(f"a token can do nothing but bring a key for each of its agents, {name_agents(agents)}")
        if agents.stop > total:
            raise InputError(
                f"the token is for {name_agents(agents)}, but the coordinator's agents are numbered 0 to {total - 1}"
            )
        offered = {member[0] for member in message.members}
        known = (self.admitted, self._revoked, self._used, self._invitations, (NOBODY,))
        if len(offered) < len(agents) or any(each in keys for each in offered for keys in known):
            raise InputError("the keys that came with a token are not new")
        with changing_admissions(self._folder) as admissions:
            if invitation not in admissions.invitations:
                raise InputError(_SPENT)
            admissions.redeem(invitation, message.members, self._keys)
        self._enforce(registry, admissions)
        registry.post.lines.append(f"admitted {name_agents(agents)} by invitation")

    def _adopt(self, admissions: Admissions) -> None:
        self._admissions = admissions
        members, places = admissions.members(self._keys), range(self._problem.agents)
        self.members[:] = [
            [member.key, member.seal] if (member := members.get(agent)) else ["", ""] for agent in places
        ]
        self.vacant = [agent for agent in places if agent not in members]
        self.admitted.clear()
        self.admitted.update((self._keys.public,), (member.key for member in members.values()))
        self._invitations = {invitation.key: invitation for invitation in admissions.invitations}
        self._invited = {member.key for member in admissions.joined}
        self._revoked, self._used = set(admissions.revoked), set(admissions.used)

    def _enforce(self, registry: Registry, admissions: Admissions) -> None:
        before, revoked = list(self.members), self._revoked
        self._adopt(admissions)
        if lost := [agent for agent, (key, _) in enumerate(before) if key in self._revoked]:
            registry.post.lines.append(f"revoked the key of {name_agents(lost)}")
        if self._revoked != revoked:
            # A node goes by its first agent's key, which its neighbours must drop even if only another's is revoked.
            news = Revoked(sorted(self._revoked.union(registry.reception.evict(REVOKED))))
            registry.post.outgoing += [(route, news) for route in self._informed]

    def _inform(self, registry: Registry, route: bytes, key: str) -> None:
        """What a node may have missed. It goes ahead of the node's plan."""
        if len(self._informed) > _MOST_CONNECTIONS:
            self._informed = {node.route for node in registry.nodes.values()}
        self._informed.add(route)
        if self._revoked:
            registry.post.send(route, Revoked(sorted(self._revoked)))
        if key in self._invited:
            registry.post.send(route, ProblemFile(self._text))

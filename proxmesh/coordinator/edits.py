"""Under `--watch`: follows the coordinator's problem file, and says when an edit calls for a new run."""

from collections.abc import Callable
from time import monotonic
from typing import TYPE_CHECKING

from proxmesh.coordinator.registry import Registry
from proxmesh.errors import InputError
from proxmesh.feeds.watcher import LOOK_SECONDS, Watcher
from proxmesh.problem import Problem
from proxmesh.protocol.digests import signature
from proxmesh.protocol.messages import Hello, Message, Wait
from proxmesh.records.text import name_agents

if TYPE_CHECKING:
    from proxmesh.topology.network import Network


class Edits:
    """`share` gets each good version of the file. A `launched` coordinator has started its nodes itself."""

    def __init__(self, problem: Problem, network: "Network", launched: bool, share: Callable[[Problem], None]) -> None:
        self._read, self._launched, self._share = problem, launched, share
        self._total, self._signature = problem.agents, signature("", network, problem.settings)
        self._next: tuple[Problem, Network] | None = None
        self._awaited: set[int] = set()
        """The new agents of the next run that have no node yet."""
        self._watcher, self._looked_at = Watcher(), monotonic()
        self._watcher.begin([problem.path, *problem.network_files()])

    def look(self, registry: Registry) -> "tuple[Problem, Network] | None":
        """The problem and network of a run that is to begin now."""
        if monotonic() - self._looked_at >= LOOK_SECONDS:
            self._looked_at = monotonic()
            try:
                if self._watcher.look([self._read.path, *self._read.network_files()]):
                    self._take(self._read.reread(), registry)
            except InputError as error:
                registry.post.lines.append(f"warning: {error}; the last good problem file stays in force")
        if not self._next or (self._awaited and registry.run) or registry.ending:
            return None
        (problem, network), self._next = self._next, None
        self._total, self._signature = problem.agents, signature("", network, problem.settings)
        return problem, network

    def receive(self, registry: Registry, route: bytes, message: Message) -> bool:
        """Whether this is the hello of a node that the next run has a place for, and this one has not."""
        if not (
            self._next and isinstance(message, Hello) and self._total < message.agents.stop <= self._next[0].agents
        ):
            return False
        if message.declarations is not None:
            self._awaited = set() if self._next[0].settings.on_loss == "continue" else self._awaited - {*message.agents}
        others = sorted(self._awaited.difference(message.agents))
        reason = f"the network grows once {name_agents(others)} has come too" if others else "the network is growing"
        registry.post.send(route, Wait(False, reason))
        return True

    def _take(self, problem: Problem, registry: Registry) -> None:
        self._read, network, lines = problem, problem.network(), registry.post.lines
        self._next = None
        if signature("", network, problem.settings) != self._signature:
            if obstacle := self._obstacle(problem, registry):
                what = f"the edit of [network] or [solver] in {problem.path}"
                lines.append(f"warning: {what} is not applied, since {obstacle}; start every process again")
            else:
                self._next, self._awaited = (problem, network), set(range(self._total, problem.agents))
        if self._next and self._awaited and registry.run:
            new = name_agents(sorted(self._awaited))
            lines.append(
                f"coordinator: {problem.path} adds {new}; the network goes on as it is until a node comes for that"
            )
        self._share(problem)

    def _obstacle(self, problem: Problem, registry: Registry) -> str:
        if self._launched and problem.agents != self._total:
            return "`run` cannot change its number of agents"
        fixed = [agent for _, node in sorted(registry.nodes.items()) if not node.hello.live for agent in node.agents]
        return f"the node of {name_agents(fixed)} is not under --watch" if fixed else ""

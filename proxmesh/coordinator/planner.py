"""Turns the agents' declarations into a network, and that and the nodes' blocks into a plan for each node."""

from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from proxmesh.coordinator.registration import Registration
from proxmesh.errors import InputError
from proxmesh.method.layout import Layout
from proxmesh.method.opening.time_axes import require_known
from proxmesh.method.settings import Settings
from proxmesh.protocol.digests import declared, digest, fit, signature, state_fits
from proxmesh.protocol.messages import Contact, Declarations, Plan
from proxmesh.records.text import printable

if TYPE_CHECKING:
    from proxmesh.topology.network import Network
    from proxmesh.topology.remainder import Remainder

NodePair = tuple[int, int]
Parts = tuple[list[list[range]], bool]
_REMEMBERED_LINEUPS = 8
_MOST_EXCUSES, _LONGEST_EXCUSE = 5, 300


class Lineup(NamedTuple):
    """The nodes that take part, in order, and the links between them that may not be used."""

    blocks: tuple[range, ...]
    dead: frozenset[NodePair] = frozenset()


class Planner:
    """For one run. `positional` is the network of agents that declare no names, and `named` makes that of others."""

    def __init__(
        self, positional: "Network", named: Callable[[Declarations], "Network"], settings: Settings, subject: str
    ) -> None:
        """`subject` tells two problems on the same network apart."""
        self.positional, self._named, self.settings = positional, named, settings
        self.signature = signature(subject, positional, settings)
        self.network: Network | None = None
        """None until the declarations have settled it."""
        self.layouts: dict[int, Layout] = {}
        self.standing = False
        """The nodes stay for further solves."""
        self.lineup: Lineup | None = None
        self.absent: tuple[int, ...] = ()
        self.excuses: tuple[str, ...] = ()
        """Why some are absent, as their nodes have said."""
        self.revision = 0
        self._parts: deque[tuple[tuple[Lineup, Declarations], Parts]] = deque(maxlen=_REMEMBERED_LINEUPS)
        self._names = self._division = ""
        self._fits: dict[int, str] = {}
        self._declared: dict[int, str] = {}

    @property
    def warnings(self) -> Sequence[str]:
        return self.network.warnings if self.network else ()

    def foresee(self, declarations: Declarations) -> None:
        """One node without names settles the network, so a log can be kept although another node is missing."""
        if self.network is None and not declared(declarations):
            self.network = self.positional

    def includes(self, agents: range) -> bool:
        """Whether the plan has a node for just these agents."""
        return agents.start in self.layouts and self.layouts[agents.start].agents == agents

    def left_out(self, lineup: Lineup) -> tuple[int, ...]:
        return (
            self.absent
            if lineup == self.lineup
            else tuple(sorted(set(range(self.positional.agents)).difference(*lineup.blocks)))
        )

    def parts(self, nodes: Sequence[Registration], lineup: Lineup) -> Parts:
        """`Remainder.parts` and `severed`. The same question comes at every tick for as long as a loss lasts."""
        whole = [list(lineup.blocks)], False
        if lineup == self.lineup or not self._reduced(lineup):
            return whole
        key = lineup, [each for node in nodes for each in node.declarations]
        if not (found := next((parts for known, parts in self._parts if known == key), None)):
            try:
                remainder = self._remainder(*key)
                found = remainder.parts(), remainder.severed
            except InputError:  # `divide` reports a conflict of names, once they are all built for this lineup.
                found = whole
            self._parts.append((key, found))
        return found

    def divide(self, nodes: Sequence[Registration], lineup: Lineup, revision: int, excuses: Sequence[str] = ()) -> None:
        """Plan for the lineup's nodes, which hang together. Raises InputError if their names conflict."""
        declarations = [each for node in nodes for each in node.declarations]
        names, reduced = declared(declarations), self._reduced(lineup)
        if reduced:
            network = self._remainder(lineup, declarations).network()
        else:
            network = self._named(declarations) if names else self.positional
        if not (self.lineup or reduced):
            require_known(self.settings.shift_axis, (part for own in declarations for part in own or ()))
        # What is shown and logged stays the same while agents come and go, unless one is new to it.
        if not names:
            self.network = self.positional
        elif (
            lineup == self.lineup
            or not self.lineup
            or not self.network
            or set(self.network.absent) - set(network.absent)
        ):
            self.network = network
        self.lineup, self.absent, self.revision, self._names = lineup, network.absent, revision, names
        self.standing |= any(node.hello.standing for node in nodes)
        self.excuses = tuple(printable(excuse, _LONGEST_EXCUSE) for excuse in excuses[:_MOST_EXCUSES])
        self.layouts = {
            each.agents.start: replace(each, excuses=self.excuses) for each in network.layouts(lineup.blocks)
        }
        self._fits = {first: "" if reduced else fit(each, self.settings, names) for first, each in self.layouts.items()}
        self._declared = {node.agents.start: declared(node.declarations, self.absent) for node in nodes}
        self._division = digest(lineup.blocks, *([revision, sorted(lineup.dead)] if revision else []))

    def outdated(self, nodes: Sequence[Registration]) -> bool:
        """Whether any of these has other declarations than it was planned with."""
        return any(declared(node.declarations, self.absent) != self._declared[node.agents.start] for node in nodes)

    def resumable(self, nodes: Sequence[Registration]) -> list[str]:
        """The runs of which a node holds a state that fits, the most common first."""
        fitting = (node for node in nodes if state_fits(node.hello, self._fits[node.agents.start], self.signature))
        return [run for run, _ in Counter(node.hello.run for node in fitting).most_common()]

    def plan(self, run: str, first: int, nodes: Mapping[int, Registration], sequence: int) -> Plan:
        layout = self.layouts[first]
        peers = (nodes[peer.start] for peer in layout.peers)
        contacts = [Contact(peer.agents.start, peer.hello.address, peer.key) for peer in peers]
        token = int(digest(run, self.signature, self._division, *filter(None, (self._names, self.standing)))[:15], 16)
        own = self._declared[first], nodes[first].late, self.standing, sequence, self.revision, nodes[first].since
        return Plan(run, self.signature, self._fits[first], token, layout, self.settings, contacts, *own)

    def _reduced(self, lineup: Lineup) -> bool:
        return bool(lineup.dead) or sum(map(len, lineup.blocks)) < self.positional.agents

    def _remainder(self, lineup: Lineup, declarations: Declarations) -> "Remainder":
        from proxmesh.topology.remainder import Remainder  # The nodes that `run` forks need no SciPy.

        give_up = self.settings.on_loss == "continue"
        return Remainder(self.positional, lineup.blocks, declarations, lineup.dead, give_up)

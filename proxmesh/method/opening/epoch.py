"""How the blocks start an epoch: they agree on the coordinates, the state to go on from, and the penalties.

In a control loop none of that changes from one solve to the next. So a block that can *resumes* at once, after one
exchange with its neighbours, while the opening sum rides on the first rounds. A block that cannot, or whose neighbour
would go on differently, *halts*, and so in turn do all. They then wait for the sum and open in full.
"""

import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from proxmesh.files.packing import to_bytes
from proxmesh.method.faults import AgentFault
from proxmesh.method.layout import Layout
from proxmesh.method.opening.agreement import merge_summaries, require_agreement
from proxmesh.method.opening.space import Introduction, Space, agree, introduce
from proxmesh.method.rounds.agents import Agents
from proxmesh.method.rounds.holdings import Holdings
from proxmesh.method.rounds.sums import Exchanges, Sums
from proxmesh.method.settings import Settings
from proxmesh.method.termination.lag import Backlog
from proxmesh.method.termination.verdict import Forecast
from proxmesh.method.tuning.between_solves import Letter, Retuner
from proxmesh.method.tuning.concavity import Concavity
from proxmesh.method.tuning.metric import mean_curvature
from proxmesh.method.tuning.penalties import CommonPenalty, LinkPenalties, Penalties
from proxmesh.method.tuning.tuner import Tuner
from proxmesh.method.warm_starts import recovery
from proxmesh.method.warm_starts.checkpoint import Checkpoint
from proxmesh.method.warm_starts.rerouting import rerouted
from proxmesh.method.warm_starts.shift import shifted
from proxmesh.operators.base import Operator
from proxmesh.operators.penalty import Array, Penalty


class Start(NamedTuple):
    """What a block knows of the solve and of the state that it starts from, and then what holds for the network."""

    changed: bool = True
    doubtful: bool = False
    """The last solve ran off, so that its state is of no use for other data."""
    spoilt: bool = False
    """It is of no use at all."""
    forecast: Forecast = Forecast()
    rounds: int | None = None
    """If the solve is to take this many, and have no verdict."""
    resumable: bool = False
    """No opening has been left unfinished since the last epoch."""
    built: bool = False
    """The last epoch's objects are still there."""
    answered: bool = False
    """The last solve's answer stands."""
    rerouting: bool = False
    """Links that carried a force have gone."""

    def merge(self, other: "Start") -> "Start":
        return Start(
            self.changed or other.changed,
            self.doubtful or other.doubtful,
            self.spoilt or other.spoilt,
            max(self.forecast, other.forecast),
            min(filter(None, (self.rounds, other.rounds)), default=None),
            self.resumable and other.resumable,
            self.built and other.built,
            self.answered and other.answered,
            self.rerouting or other.rerouting,
        )


class Terms(NamedTuple):
    """A block's part of the opening sum."""

    introduction: Introduction
    common: Checkpoint
    start: Start
    mark: bytes = b""
    """A digest of all that must be the same for the blocks to resume. Empty if one cannot, or if they differ."""

    def merge(self, other: "Terms") -> "Terms":
        furthest = max(self.common, other.common, key=Checkpoint.reached)
        mark = self.mark if self.mark == other.mark else b""
        return Terms(self.introduction.merge(other.introduction), furthest, self.start.merge(other.start), mark)


class Greeting(NamedTuple):
    """What a block that resumes tells a neighbour: what they can compare of their `Terms`, and news of past solves."""

    mark: bytes
    common: Any
    """An `agreement.Summary`. A solve of a few rounds is over before the opening sum is back."""
    tuning: Letter = Letter()
    backlog: Backlog | None = None


class Epoch(NamedTuple):
    given: Sequence[Operator]
    own: Introduction
    introduction: Introduction
    """The block's, and the network's."""
    space: Space
    agents: Agents
    penalties: Penalties
    tuner: Tuner
    retuner: Retuner | None
    """None if the penalties do not adapt."""
    concavity: Concavity | None
    """None then too, or if all operators are monotone."""
    first: Array
    """The round's state at the start."""
    start: Checkpoint
    """The common part of the state from which it goes on."""
    forecast: Forecast
    expected: int
    """The round in which it may well have the answer, so that an audit need not wait for a check. 0 if unknown."""
    rounds: int | None
    answered: bool
    """As in `Start`."""


class Opening:
    """Making one launches the opening sum. Where all blocks have their `last` epoch, they keep its objects, and with
    them every factorisation."""

    def __init__(
        self,
        sums: Sums,
        settings: Settings,
        given: Sequence[Operator],
        saved: Checkpoint,
        start: Start,
        last: Epoch | None,
    ) -> None:
        self._sums, self._settings, self._given, self.saved, self._last = sums, settings, given, saved, last
        self._agreement: tuple[Introduction, tuple[Space, Sequence[Operator]]] | None = None
        start = start._replace(built=last is not None, rerouting=saved.unrouted is not None)
        own = Terms(introduce(sums.layout.agents, given), saved.common(), start)
        self._own = own._replace(mark=self._mark(own))
        self.greeting = Greeting(
            self._own.mark, own.introduction.common, last.retuner.letter if last and last.retuner else Letter()
        )
        self.total = sums.total(self._own, Terms, lambda total: total, Terms.merge)

    def hear(self, peer: int, other: Greeting) -> bool:
        """Whether the block may go on beside a neighbour with this greeting."""
        if self._last and self._last.retuner:
            self._last.retuner.hear(peer, other.tuning)
        stated = merge_summaries(self.greeting.common, other.common).versions.values()
        return self.greeting.mark == other.mark and all(len(versions) == 1 for versions in stated)

    def resume(self) -> Exchanges[Epoch]:
        """For a block that has a mark."""
        assert self._last
        return self._set_up(self._own._replace(introduction=self._last.introduction))

    def in_full(self) -> Exchanges[Epoch]:
        yield from self._sums.wait_until(self.total.due)
        self._sums.start_over()
        if self._last and self._last.retuner:
            self._last.retuner.forget()
        return (yield from self._set_up(self.total.decision))

    def _mark(self, own: Terms) -> bytes:
        (introduction, common, start, _), last = own, self._last
        fresh = common.carried_over and not common.completed and (start.changed or start.rounds)
        if not (last and fresh and start.resumable and introduction.alike(last.own)) or start.doubtful:
            return b""
        try:
            if self._agreed(last.introduction)[0] != last.space:
                return b""
        except AgentFault:  # The full opening says what is wrong.
            return b""
        # Blocks may stop after different numbers of rounds, unless a pass for safe plans is to follow.
        rounds = start.rounds if self._settings.safe else bool(start.rounds)
        marked = common.sequence, common.alpha, common.metric, start.forecast, rounds
        return hashlib.blake2b(to_bytes(marked), digest_size=8).digest()

    def _agreed(self, total: Introduction) -> tuple[Space, Sequence[Operator]]:
        """Resuming asks twice, and other operators may be slow to align."""
        if self._agreement is None or self._agreement[0] is not total:
            last = self._last
            if last and self._given is last.given and (total is last.introduction or total.alike(last.introduction)):
                self._agreement = total, (last.space, last.agents.operators)
            else:
                self._agreement = total, agree(self._sums.layout, self._given, total, self._settings)
        return self._agreement[1]

    def _set_up(self, terms: Terms) -> Exchanges[Epoch]:
        (total, common, start, _), sums, settings = terms, self._sums, self._settings
        layout, saved, last = sums.layout, self.saved, self._last
        require_agreement(total.common)
        space, operators = self._agreed(total)
        if start.spoilt or (start.doubtful and start.changed) or not common.fits(space.size):
            saved = common = Checkpoint(sequence=common.sequence)
        if Penalty(1.0, common.metric).shape > space.shape:  # A new operator cannot take the last metric.
            common = common._replace(alpha=None, metric=None)

        if last and start.built and common.warm and space == last.space:
            agents, penalties, retuner, concavity = last.agents, last.penalties, last.retuner, last.concavity
            if operators is not agents.operators:
                agents.replace(operators)
            sums.route(agents.holdings)
            penalties.recall(common)
            z = (saved := shifted(saved, agents.holdings, space)).z
        else:
            agents = Agents(layout.agents, operators, Holdings(layout, space.size), space.shape)
            sums.route(agents.holdings)
            fits = saved.z is not None and saved.z.shape == agents.holdings.shape
            saved = shifted(saved, agents.holdings, space) if fits else Checkpoint()
            z = np.zeros(agents.holdings.shape)
            if common.warm:
                z = yield from recovery.completed_z(agents.holdings, sums, saved.z if saved.warm else None)
                saved = (yield from rerouted(agents.holdings, sums, saved)) if start.rerouting else saved
            elif not space.monotone:
                z = yield from recovery.completed_z(agents.holdings, sums, agents.initial_guesses())
            penalties = yield from _first_penalties(sums, settings, space, agents, z, common)
            retuner = Retuner(layout, space, penalties) if settings.alpha == "auto" else None
            concavity = Concavity(space, penalties) if retuner and not space.monotone else None
        if concavity:
            concavity.begin(sums)
        if common.warm or not space.monotone:
            penalties.round.own[:] = z
            yield from recovery.restore_links(penalties, saved, layout.agents.start)
        expected = start.forecast.round if start.changed else min(common.completed + 1, settings.max_rounds)
        return Epoch(
            *(self._given, self._own.introduction, total, space, agents, penalties),
            *(Tuner(settings, penalties, sums, common, space.monotone), retuner, concavity, penalties.round.begin()),
            *(common, start.forecast, expected * (common.warm and not start.rounds)),
            *(start.rounds, start.answered),
        )


def _first_penalties(
    sums: Sums, settings: Settings, space: Space, agents: Agents, z: Array, common: Checkpoint
) -> Exchanges[Penalties]:
    layout, basis = sums.layout, None
    if common.alpha is None and uses_curvature(settings, layout):
        basis = yield from mean_curvature(agents, z, space, sums)
    curvature = np.ones(1) if basis is None else basis
    penalties: Penalties
    if layout.sharing and settings.alpha == "auto":
        penalties = LinkPenalties(layout, settings, space, agents, curvature)
    else:
        penalties = CommonPenalty(layout, settings, space, agents, curvature, common)
    penalties.basis = basis
    return penalties


def uses_curvature(settings: Settings, layout: Layout) -> bool:
    """Where nothing would use their curvature, the agents need not reveal it."""
    return not (settings.plain or (layout.sharing and settings.alpha != "auto"))

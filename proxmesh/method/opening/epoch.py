"""How the blocks start an epoch: they agree on the coordinates, the state to go on from, and the penalties."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from proxmesh.method.layout import Layout
from proxmesh.method.opening.space import Introduction, Space, agree, agree_by_name, introduce
from proxmesh.method.rounds.agents import Agents
from proxmesh.method.rounds.holdings import Holdings
from proxmesh.method.rounds.sums import Exchanges, Sums
from proxmesh.method.settings import Settings
from proxmesh.method.tuning.metric import mean_curvature
from proxmesh.method.tuning.penalties import CommonPenalty, LinkPenalties, Penalties
from proxmesh.method.tuning.tuner import Tuner
from proxmesh.method.warm_starts import recovery
from proxmesh.method.warm_starts.checkpoint import Checkpoint
from proxmesh.operators.base import Operator
from proxmesh.operators.penalty import Array, Penalty


class Epoch(NamedTuple):
    given: Sequence[Operator]
    introduction: Introduction
    space: Space
    agents: Agents
    penalties: Penalties
    tuner: Tuner
    start: Checkpoint
    """The common part of the state from which it goes on."""
    expected: int
    """The round in which it may well have the answer, so that an audit need not wait for a check. 0 if unknown."""
    answered: bool
    """The last solve's answer stands at every block."""


class Start(NamedTuple):
    """What a block knows of the state that it starts from, and then what holds for the network."""

    changed: bool = True
    doubtful: bool = False
    """The last solve ran off, so that its state is of no use for other data."""
    spoilt: bool = False
    """It is of no use at all."""
    first_met: int = 0
    """The round from which the last solve of changed data met the tolerance, or 0."""
    alpha: float | None = None
    """That of the last epoch, if every block still has that epoch's objects and they agree."""
    answered: bool = False
    """The last solve's answer stands."""

    def merge(self, other: "Start") -> "Start":
        return Start(
            self.changed or other.changed,
            self.doubtful or other.doubtful,
            self.spoilt or other.spoilt,
            max(self.first_met, other.first_met),
            self.alpha if self.alpha == other.alpha else None,
            self.answered and other.answered,
        )


def set_up(
    sums: Sums, settings: Settings, given: Sequence[Operator], saved: Checkpoint, start: Start, last: Epoch | None
) -> Exchanges[Epoch]:
    """Where all blocks have their `last` epoch, they keep its objects, and with them every factorisation."""
    layout = sums.layout
    opening = sums.total(introduce(layout.agents, given), Introduction, _same, Introduction.merge)
    furthest = sums.total(saved.common(), Checkpoint, _same, lambda *both: max(both, key=Checkpoint.reached))
    starting = sums.total(
        start._replace(alpha=last.penalties.common.alpha if last else None), Start, _same, Start.merge
    )
    yield from sums.pause()
    total, common, start = opening.decision, furthest.decision, starting.decision
    if layout.declarations is None:
        space, operators = agree(layout.agents, given, total, settings.metric)
    else:
        space, operators = agree_by_name(layout, given, total, settings.metric)
    if start.spoilt or (start.doubtful and start.changed) or not common.fits(space.size):
        saved = common = Checkpoint(sequence=common.sequence)
    if Penalty(1.0, common.metric).shape > space.shape:  # A new operator cannot take the last metric.
        common = common._replace(alpha=None, metric=None)

    if last and start.alpha is not None and common.warm and space == last.space:
        agents, penalties = last.agents, last.penalties
        if given is not last.given or total.labels != last.introduction.labels:
            agents.replace(operators)
        sums.route(agents.holdings)
        z = saved.z
    else:
        agents = Agents(layout.agents, operators, Holdings(layout, space.size), space.shape)
        sums.route(agents.holdings)
        saved = saved if saved.z is not None and saved.z.shape == agents.holdings.shape else Checkpoint()
        z = np.zeros(agents.holdings.shape)
        if common.warm:
            z = yield from recovery.restored_z(agents.holdings, sums, saved)
        penalties = yield from _first_penalties(sums, settings, space, agents, z, common)
    if common.warm:
        penalties.round.own[:] = z
        yield from recovery.restore_links(penalties, saved, layout.agents.start)
    tuner = Tuner(settings, penalties, sums, common)
    expected = common.warm * (start.first_met if start.changed else min(common.completed + 1, settings.max_rounds))
    return Epoch(given, total, space, agents, penalties, tuner, common, expected, start.answered)


def _first_penalties(
    sums: Sums, settings: Settings, space: Space, agents: Agents, z: Array, common: Checkpoint
) -> Exchanges[Penalties]:
    layout, basis = sums.layout, None
    if common.alpha is None and uses_curvature(settings, layout):
        basis = yield from mean_curvature(agents, z, space, sums)
    curvature = np.ones(1) if basis is None else basis
    penalties: Penalties
    if layout.sharing and settings.alpha == "auto":
        penalties = LinkPenalties(layout, settings, agents, curvature)
    else:
        penalties = CommonPenalty(layout, settings, space, agents, curvature, common)
    penalties.basis = basis
    return penalties


def uses_curvature(settings: Settings, layout: Layout) -> bool:
    """Where nothing would use their curvature, the agents need not reveal it."""
    return not (settings.plain or (layout.sharing and settings.alpha != "auto"))


def _same(total: Any) -> Any:
    return total

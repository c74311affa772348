"""Decisions for a solve that ends before its first round: one proximal step of each agent, with no neighbour's help."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from proxmesh.method.faults import blaming
from proxmesh.method.layout import Layout
from proxmesh.method.opening.epoch import Epoch
from proxmesh.method.opening.space import agree, agree_by_name
from proxmesh.method.outcomes import reported
from proxmesh.method.reports import Outcome
from proxmesh.method.rounds.agents import Agents, Steps
from proxmesh.method.warm_starts.shift import shifted_copies
from proxmesh.operators.base import Operator
from proxmesh.operators.penalty import EXACT, Penalty

UNCHECKED = "no check of this solve came back, so it is not known how far the agents are apart"


class Standby(NamedTuple):
    """An earlier solve's last steps, and how far the horizon has moved since."""

    epoch: Epoch
    steps: Steps
    shift: int = 0


def warm_steps(standby: Standby, layout: Layout, given: Sequence[Operator], metric: str) -> tuple[Epoch, Steps] | None:
    """The same steps with the present data, as if no neighbour had changed its plan. None if they no longer fit."""
    epoch, steps, shift = standby
    agents, holdings = epoch.agents, epoch.agents.holdings
    if given is not epoch.given:
        if layout.declarations is not None:
            space, operators = agree_by_name(layout, given, epoch.introduction, metric)
        elif [one.size for one in given] == [one.size for one in epoch.given]:
            space, operators = agree(layout.agents, given, epoch.introduction, metric)
        else:
            return None
        if space != epoch.space or any(one.shape < epoch.introduction.shape for one in given):
            return None
        agents = Agents(layout.agents, operators, holdings, space.shape)
    points, z = (shifted_copies(each, holdings, epoch.space.shapes, shift) for each in (steps.points, steps.z))
    return epoch._replace(given=given, agents=agents), agents.step(points, steps.penalty, EXACT, z)


def cold_outcome(bare: Outcome, given: Sequence[Operator]) -> Outcome:
    """`bare` with a step from zero, which needs no plan. It stays as it is if the size of z is not known here."""
    operators, steps = [], []
    size = next((one.size for one in given if one.size is not None), None)
    if size is None:
        return bare
    for agent, one in zip(bare.agents, given, strict=True):
        with blaming(agent):
            operators.append(operator := one.aligned(None, one.labels))
            zero = np.zeros(size if operator.size is None else operator.size)
            steps.append(operator.prox(zero, Penalty(1.0), EXACT, zero))
    if all(one.declarations is not None for one in operators):
        parts = [list(one.declarations or ()) for one in operators]
        declarations = {part.name: part for own in parts for part in own}
        place = {name: at for at, name in enumerate(declarations)}
        z, held = np.concatenate([step.z for step in steps])[None], [[place[one.name] for one in own] for own in parts]
        bare = replace(bare, z=z, declarations=tuple(declarations.values()), held=held)
    elif len({len(step.z) for step in steps}) == 1:
        bare = replace(bare, z=np.array([step.z for step in steps]), names=list(operators[0].names or ()))
    return reported(bare, operators, steps, {})

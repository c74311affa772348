"""Joins the blocks' outcomes into one solution, by position or by name."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple, get_args, get_type_hints

import numpy as np

from proxmesh.method.reports import Outcome
from proxmesh.operators.base import Declaration
from proxmesh.operators.penalty import Array
from proxmesh.records.text import coordinate_names

_KINDS = get_args(get_type_hints(Declaration)["kind"])


class Agent(NamedTuple):
    """One agent's last iterate."""

    id: int
    z: Array


class Solution(NamedTuple):
    values: Array | None
    names: list[str]
    agents: list[Agent]
    shapes: dict[str, tuple[int, ...]]
    """Of the named parts of `values`, in their order."""
    holdings: dict[int, list[str]]
    """The named parts of each agent's z."""


def join(outcomes: Sequence[Outcome], telling: Outcome) -> Solution:
    """`outcomes` are in the agents' order. Blocks that did not end together give the mean of the z that they have."""
    if any(outcome.held is not None for outcome in outcomes):
        return _by_name([outcome for outcome in outcomes if outcome.held is not None])
    together = all(outcome.solution is not None for outcome in outcomes)
    values = telling.solution if together and len(outcomes) > 1 else _mean(outcomes)
    names = next((outcome.names for outcome in outcomes if outcome.names), [])
    agents = [Agent(*pair) for outcome in outcomes for pair in zip(outcome.agents, outcome.z, strict=False)]
    if listed := _outputs(outcomes):
        return Solution(np.array(list(listed.values())), list(listed), agents, {}, {})
    return Solution(values, [] if values is None else coordinate_names(names, len(values)), agents, {}, {})


def _outputs(outcomes: Sequence[Outcome]) -> dict[str, float]:
    outputs = sorted({output for outcome in outcomes for output in outcome.outputs or ()})
    return {output.name: output.value for output in outputs}


def _mean(outcomes: Sequence[Outcome]) -> Array | None:
    known = [outcome.z for outcome in outcomes if outcome.z.size]
    if len({z.shape[1] for z in known}) != 1:
        return None
    with np.errstate(all="ignore"):
        return np.concatenate(known).mean(axis=0)


def _by_name(outcomes: Sequence[Outcome]) -> Solution:
    together = all(outcome.solution is not None for outcome in outcomes)
    declared: dict[str, Declaration] = {}
    copies: dict[str, list[Array]] = {}
    means: dict[str, Array] = {}
    agents, holdings = [], {}
    for outcome in outcomes:
        declarations, at = outcome.declarations or (), 0
        for agent, held in zip(outcome.agents, outcome.held or (), strict=True):
            start, holdings[agent] = at, [declarations[name].name for name in held]
            for one in (declarations[name] for name in held):
                declared.setdefault(one.name, one)
                copies.setdefault(one.name, []).append(outcome.z[0, at : (at := at + one.size)])
            agents.append(Agent(agent, outcome.z[0, start:at]))
        if together and outcome.solution is not None:
            ends = pairwise(accumulate((one.size for one in declarations), initial=0))
            means |= {
                one.name: outcome.solution[start:end] for one, (start, end) in zip(declarations, ends, strict=True)
            }
    if any(outcome.outputs is not None for outcome in outcomes):
        listed = _outputs(outcomes)
        return Solution(np.array(list(listed.values())), list(listed), agents, dict.fromkeys(listed, ()), holdings)
    ordered = sorted(declared.values(), key=lambda one: _KINDS.index(one.kind))
    with np.errstate(all="ignore"):
        parts = [means[one.name] if together else np.mean(copies[one.name], axis=0) for one in ordered]
    names = [label for one in ordered for label in one.labels]
    shapes = {one.name: tuple(one.shape) for one in ordered}
    return Solution(np.concatenate([np.zeros(0), *parts]), names, agents, shapes, holdings)

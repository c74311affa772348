"""Makes a run's result of its nodes' last reports."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from proxmesh.coordinator.registration import Registration
from proxmesh.method.reports import Outcome
from proxmesh.protocol.endings import adopt
from proxmesh.records.result import Result, explain
from proxmesh.records.text import name_agents


def combined(common: Outcome, nodes: Mapping[int, Registration], total: int, left_out: Iterable[int]) -> Result:
    """Under the verdict `common`. `left_out` are the agents that the present plan lacks."""
    absent = set(left_out if common.solution is None else common.absent)
    common = replace(common, absent=sorted(absent))
    words = [node.finished for first, node in nodes.items() if node.finished and first not in absent]
    outcomes = [adopt(common, word.outcome) for word in words]
    named = common.declarations is not None
    if named and common.solution is not None:  # No other node can stand in for one that missed the answer.
        outcomes = [outcome for outcome in outcomes if outcome.solution is not None]
    result = Result.from_outcomes(outcomes or [common], max((word.seconds for word in words), default=0.0))
    result.rounds = result.rounds or max((node.status.round for node in nodes.values()), default=0)
    if common.solution is not None:
        result.solution = result.solution if named else common.solution
        exact = {agent for word in words if word.outcome.solution is not None for agent in word.outcome.agents}
        unseen = [agent for agent in range(total) if agent not in exact and agent not in absent]
        result.message, result.absent = explain(common), sorted(absent)
        if unseen:
            result.message += f"; no last report came from {name_agents(unseen)}"
            result.message += ", so any names held only there are missing" if named else ""
    return result

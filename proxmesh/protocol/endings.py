"""When a process gives up on another, and how a run's end is told to those who did not see it."""

from dataclasses import replace

import numpy as np

from proxmesh.method.reports import Outcome
from proxmesh.method.settings import Settings
from proxmesh.method.status import Status
from proxmesh.operators.display import Exhibits
from proxmesh.records.text import name_agents

RESUMABLE = (Status.STALLED, Status.STOPPED)
"""After these a run keeps its state, and the same commands take it up again."""

SILENT_SECONDS = 3.0
"""A process that has not been heard for this long is called silent, and its connection is made anew."""

GRACE_SECONDS = 5.0
"""How long a process that is leaving waits for the last words of those who are silent."""

STARTUP_SECONDS = 15.0
"""However short `stall_timeout` is, a process that has never been heard gets this long to appear."""


_SHORTEST_LOSS_SECONDS = 0.5
"""Processes look at their clocks too rarely to keep to a shorter `loss_timeout`."""


def loss_seconds(settings: Settings) -> float:
    return max(settings.loss_timeout, _SHORTEST_LOSS_SECONDS)


def stall_seconds(settings: Settings) -> float:
    return max(settings.stall_timeout, 2 * _SHORTEST_LOSS_SECONDS)


def ending(status: Status, message: str, agents: range = range(0), bad_input: bool = False) -> Outcome:
    """An outcome without values."""
    return Outcome(status, message, 0, agents, np.empty((len(agents), 0)), [], bad_input=bad_input)


def by_own_rounds(outcome: Outcome) -> bool:
    """Whether each node comes to this ending by itself, so that none should be interrupted with it."""
    return outcome.solution is not None or outcome.status == Status.MAX_ROUNDS


def out_of_time(agents: range, seconds: float) -> Outcome:
    return ending(Status.TIME_LIMIT, f"{name_agents(agents)} reached the time limit of {seconds:g} s")


def without_decisions(outcome: Outcome) -> Outcome:
    """What a node tells the coordinator, unless it shares its decisions."""
    return replace(outcome, decisions={}, tables={}, exhibits=outcome.exhibits.public())


def public(outcome: Outcome) -> Outcome:
    """The part of an outcome that is the same for every agent.

    Where agents are matched by name, each has its own part of the solution. An empty one then says that there is one.
    """
    common = replace(without_decisions(outcome), agents=range(0), z=np.empty((0, 0)), held=None, outputs=None)
    common = replace(common, exhibits=Exhibits(), unsafe=None)
    if outcome.declarations is None:
        return common
    return replace(common, names=[], declarations=(), solution=None if outcome.solution is None else np.empty(0))


def adopt(common: Outcome, own: Outcome) -> Outcome:
    """`own` under the verdict that the run ended with."""
    if own.agents and own.agents.start in common.absent:
        bare = ending(Status.STOPPED, f"the others ended as {common.status}", own.agents)
        return replace(bare, rounds=own.rounds, absent=common.absent)
    if common.solution is None:
        return replace(own, status=common.status, message=common.message, bad_input=common.bad_input)
    if own.solution is not None and (own.status, own.rounds) == (common.status, common.rounds):
        return own
    if common.declarations is not None:
        message = f"{name_agents(own.agents)} missed the round in which the others ended as {common.status}"
        return replace(own, status=Status.STOPPED, message=message, solution=None, objective=None)
    # These agents' own values are from before a crash, so only the common solution deserves the status.
    message = f"{common.message}; {name_agents(own.agents)} missed the last round, so any private decisions are lost"
    return replace(common, message=message, agents=own.agents, z=np.tile(common.solution, (len(own.agents), 1)))

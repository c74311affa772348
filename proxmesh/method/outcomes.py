"""Makes a block's `Outcome` from the verdict and its agents' last steps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from proxmesh.errors import InputError
from proxmesh.method.faults import AgentFault, blaming
from proxmesh.method.layout import Layout
from proxmesh.method.opening.epoch import Epoch
from proxmesh.method.reports import Outcome
from proxmesh.method.rounds.agents import Agents, Steps
from proxmesh.method.status import HOPELESS, Status
from proxmesh.method.termination.verdict import Verdict
from proxmesh.operators.base import Decisions, Operator, Output, Prox
from proxmesh.operators.display import Exhibit, Exhibits


def conclude(layout: Layout, epoch: Epoch, steps: Steps, rounds: int, sequence: int, verdict: Verdict) -> Outcome:
    agents = epoch.agents
    objective = None if verdict.objective is None else epoch.introduction.objective_sign * verdict.objective
    outcome = Outcome(
        verdict.status,
        verdict.message,
        rounds,
        layout.agents,
        steps.z,
        epoch.space.labels,
        solution=verdict.solution,
        objective=objective,
        constraint_violation=verdict.violation,
        sequence=sequence,
        absent=layout.absent,
        excuses=layout.excuses,
        local=not epoch.space.monotone,
    )
    if layout.declarations is not None:
        outcome = _named(outcome, layout, agents)
    else:
        z = np.array([operator.as_reported(own) for operator, own in zip(agents.operators, steps.z, strict=True)])
        solution = None if verdict.solution is None else agents.operators[0].as_reported(verdict.solution)
        outcome = replace(outcome, z=z, solution=solution)
    sums = dict(verdict.sums)
    if verdict.solution is not None:
        sums |= {"converged": float(verdict.status == Status.CONVERGED)} | (
            {} if objective is None else {"objective": objective}
        )
    if verdict.status in (*HOPELESS, Status.INACCURATE):
        sums[str(verdict.status)] = 1.0
    if verdict.unattained:
        sums["unattained"] = 1.0
    try:
        outcome = reported(outcome, agents.operators, steps.each(), sums)
    except AgentFault as fault:
        return replace(outcome, message=f"{outcome.message}; no private decisions from {fault}")
    try:
        return replace(outcome, exhibits=_exhibits(agents, steps, sums, layout.total))
    except AgentFault as fault:
        return replace(outcome, message=f"{outcome.message}; nothing to display from {fault}")


def _named(outcome: Outcome, layout: Layout, agents: Agents) -> Outcome:
    """With the names of the agents' own operators, and none that they only relay."""
    declarations, holdings = layout.declarations or (), agents.holdings
    if layout.sharing is None:
        held = [list(range(len(declarations)))] * len(layout.agents)
        return replace(outcome, z=outcome.z.reshape(1, -1), declarations=declarations, held=held)
    names = sorted({name for own in layout.sharing.own for name in own})
    place, coordinates = {name: at for at, name in enumerate(names)}, holdings.of_names(names)
    return replace(
        outcome,
        z=np.concatenate([outcome.z[own] for own in holdings.places])[None],
        names=[outcome.names[at] for at in coordinates.tolist()],
        solution=None if outcome.solution is None else outcome.solution[coordinates],
        declarations=tuple(declarations[name] for name in names),
        held=[[place[name] for name in own] for own in layout.sharing.own],
    )


def reported(outcome: Outcome, operators: Sequence[Operator], steps: Sequence[Prox], sums: dict[str, float]) -> Outcome:
    """With the agents' private decisions and tables. This is also where a model stores its answer."""
    decisions: dict[int, Decisions] = {}
    tables: dict[str, dict[int, Decisions]] = {}
    outputs: list[Output] | None = None
    for agent, operator, step in zip(outcome.agents, operators, steps, strict=True):
        with blaming(agent):
            if (table := operator.decisions(step)) is not None:
                decisions[agent] = _plain(table)
            report = operator.final_report(step, sums)
            for name, table in report.tables.items():
                tables.setdefault(name, {})[agent] = _plain(table)
        if report.outputs is not None:
            outputs = outputs or []
            outputs += report.outputs
    return replace(outcome, decisions=decisions, tables=tables, outputs=outputs)


def _plain(table: Decisions) -> dict[str, Any]:
    """A model's table in the form that can be sent and stored: columns of one length, holding numbers and text."""
    length = max(map(len, table.values()), default=0)
    return {str(name): _column(cells) + [None] * (length - len(cells)) for name, cells in table.items()}


def _column(cells: Sequence[object]) -> list[Any]:
    return list(cells if set(map(type, cells)) <= {float, int, str} else map(_cell, cells))


def _cell(value: object) -> Any:
    if isinstance(value, np.number | np.bool_ | np.ndarray):
        value = value.tolist()
    return value if isinstance(value, float | int | None) else str(value)


def _exhibits(agents: Agents, steps: Steps, sums: dict[str, float], total: int) -> Exhibits:
    items: list[tuple[int, Exhibit]] = []
    for agent, operator, step in zip(agents.numbers, agents.operators, steps.each(), strict=True):
        with blaming(agent):
            shown = operator.display(step, sums)
            if not isinstance(shown, list | tuple) or not all(isinstance(item, Exhibit) for item in shown):
                raise InputError(f"display must return a list of pm.Chart and pm.Quantity, not {shown!r:.60}")
        items += ((agent, item) for item in shown)
    return Exhibits(items, total)

"""What a message's contents must meet beyond their types, so that its receiver can use them without further checks."""

import numpy as np

from proxmesh.files.packing import COUNT_LIMIT, MOST_AGENTS
from proxmesh.method.layout import Layout
from proxmesh.method.reports import CHECK_COLUMNS, ROUND_COLUMNS, Log, Outcome


def _require(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(f"inconsistent {what}")


def check_outcome(outcome: Outcome) -> None:
    _require(0 <= outcome.rounds < COUNT_LIMIT, "outcome")
    if outcome.held is None:
        _require(outcome.z.ndim == 2 and len(outcome.z) == len(outcome.agents), "outcome")
    else:
        sizes = [part.size for part in outcome.declarations or ()]
        width = sum(sizes[name] for names in outcome.held for name in names)
        _require(len(outcome.held) == len(outcome.agents) and outcome.z.shape == (1, width), "outcome")
        _require(outcome.solution is None or outcome.solution.shape == (sum(sizes),), "outcome")
    _require(outcome.solution is None or outcome.solution.ndim == 1, "outcome")
    for agent, table in (item for each in (outcome.decisions, *outcome.tables.values()) for item in each.items()):
        _require(agent in outcome.agents and len({len(cells) for cells in table.values()}) <= 1, "decisions")
    _require(all(agent in outcome.agents for agent, _ in outcome.exhibits.items), "exhibits")


def check_log(log: Log) -> None:
    _require(log.rounds.ndim == log.checks.ndim == log.values.ndim == 2, "log")
    _require(log.inner_iterations.shape == (len(log.agents),), "log")
    _require(not len(log.rounds) or log.rounds.shape[1] == len(ROUND_COLUMNS), "log")
    _require(not len(log.checks) or log.checks.shape[1] == len(CHECK_COLUMNS), "log")
    _require(not len(log.values) or log.values.shape[1] >= 2, "log")
    for counts in (log.rounds[:, :1], log.checks[:, :1], log.values[:, :2]):
        _require(np.all((counts >= 0) & (counts < COUNT_LIMIT)), "log")
    _require(np.all((log.values[:, 1:2] >= log.agents.start) & (log.values[:, 1:2] < log.agents.stop)), "log")


def check_layout(layout: Layout, contacts: set[int]) -> None:
    """`contacts` has the numbers of the nodes that the plan has an address for."""
    counts = (layout.total, *layout.absent, layout.height, layout.radius, *layout.children)
    _require(all(0 <= count <= MOST_AGENTS for count in counts), "layout")
    _require(all(block.start < block.stop <= layout.places for block in (layout.agents, *layout.peers)), "layout")
    _require(layout.edges.dtype.kind == "i" and layout.edges.shape[1:] == (2,), "layout")
    _require(layout.mixing.shape == layout.correction.shape == (len(layout.edges),), "layout")
    _require({peer.start for peer in layout.peers} == contacts, "contacts")

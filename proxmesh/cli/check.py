"""`proxmesh check`."""

import sys
from collections.abc import Iterator
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from proxmesh.cli.options import solver_options
from proxmesh.errors import InputError
from proxmesh.files.wording import listing
from proxmesh.method.faults import AgentFault, blaming
from proxmesh.method.opening.agreement import require_agreement
from proxmesh.method.opening.space import by_position, introduce
from proxmesh.method.safety.coverage import uncovered
from proxmesh.method.settings import Settings
from proxmesh.node.setup import parse_agents
from proxmesh.operators.base import Operator
from proxmesh.problem import Problem, load_problem

if TYPE_CHECKING:
    from proxmesh.topology.network import Network

MOST_LINES = 40
"""On agents, and on links."""


@click.command("check")
@click.argument("source", metavar="PROBLEM")
@click.option(
    "--id", "hosted", metavar="I|FIRST-LAST", help="Check only these agents' own files, as their node reads them."
)
@click.option("--network", "network_only", is_flag=True, help="Check only what the coordinator reads.")
@solver_options
def command(source: str, hosted: str | None, network_only: bool, solver: dict[str, Any]) -> None:
    """Validate a problem without running it."""
    if hosted is not None and network_only:
        raise InputError("give --id or --network, not both; with neither, everything is checked")
    with redirect_stdout(sys.stderr):
        problem = load_problem(source, solver)
        lines = [("problem", f"{problem.title} ({problem.path})")]
        # The graph is read first, since a fault in it should not wait for all the data.
        network = problem.network() if hosted is None else None
        numbers = range(problem.agents) if hosted is None else parse_agents(hosted, problem.agents)
        operators = [] if network_only else problem.operators(numbers)
        named = any(operator.declarations is not None for operator in operators)
        if network is not None:
            network = problem.network([operator.declarations for operator in operators]) if named else network
            lines += _network(network)
        if network_only and "graph" not in problem.topology:
            lines.append(("", "if the agents name their variables, the links will follow the names instead"))
        if operators:
            lines.append(("model", f"{problem.model}, files read: {len(problem.files(numbers)):,}"))
            try:
                lines += _by_name(numbers, operators, network) if named else _by_position(problem, numbers, operators)
            except AgentFault as fault:
                raise InputError(str(fault)) from None
    changed = [f"{key} = {value}" for key, value in vars(problem.settings).items() if value != getattr(Settings, key)]
    not_kept = uncovered(operators, problem.settings, everyone=bool(operators) and (hosted is None or not named))
    for warning in (*problem.settings.warnings(), *(network.warnings if network else ()), *not_kept):
        click.echo(f"warning: {warning}", err=True)
    for heading, text in [*lines, ("solver", ", ".join(changed) or "defaults")]:
        click.echo(f"{heading:<9} " + "".join(sign if sign.isprintable() else "?" for sign in text))
    click.echo("No faults found.")


def _network(network: "Network") -> Iterator[tuple[str, str]]:
    degrees = np.bincount(network.edges.ravel(), minlength=network.agents)
    yield (
        "network",
        f"agents {network.agents:,}, edges {len(network.edges):,}, degree {degrees.min()} to {degrees.max()}",
    )
    yield "", f"radius {network.radius:,}, spectral gap {network.spectral_gap:.3g}"
    if network.labels:
        yield "nodes", listing([f"agent {agent} = {label}" for agent, label in enumerate(network.labels)])


def _by_position(problem: Problem, hosted: range, operators: list[Operator]) -> Iterator[tuple[str, str]]:
    introduction = introduce(hosted, operators)
    # A site may hold only one class, some levels, or a term of any size; only all the agents together settle those.
    partial = len(introduction.labels) == 1 or any(operator.levels for operator in operators)
    if len(hosted) < problem.agents and (partial or introduction.reference is None):
        yield "z", "settled with the other agents"
    else:
        require_agreement(introduction.common)
        space = by_position(hosted, operators, introduction, problem.settings.metric)[0]
        yield "z", f"dimension {space.size:,}: {listing(space.labels, 30)}"
    if introduction.labels:
        yield "labels", listing(introduction.labels)


def _by_name(hosted: range, operators: list[Operator], network: "Network | None") -> Iterator[tuple[str, str]]:
    from proxmesh.splitting.description import describe_links, describe_names, shortened

    for agent, operator in zip(hosted, operators, strict=True):
        with blaming(agent):
            operator.aligned(None, operator.labels)
    require_agreement(introduce(hosted, operators).common)
    declarations = [operator.declarations or () for operator in operators]
    names = {one.name: one.size for own in declarations for one in own}
    yield "z", f"dimension {sum(names.values()):,}: {listing(list(names), 30)}"
    held = (
        f"agent {agent}: {operator.summary or describe_names(own)}"
        for agent, operator, own in zip(hosted, operators, declarations, strict=True)
    )
    sections = {"agents": shortened(held, len(operators), MOST_LINES)}
    if network is not None:
        sections["links"] = shortened(describe_links(network), len(network.edges), MOST_LINES)
    for heading, texts in sections.items():
        yield from ((heading if at == 0 else "", text) for at, text in enumerate(texts))

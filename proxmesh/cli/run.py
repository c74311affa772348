"""`proxmesh run`."""

import sys
from pathlib import Path
from typing import Any

import click

from proxmesh.cli.feeding import record_option, watch_options
from proxmesh.cli.options import output_options, solver_options
from proxmesh.cli.serving import Announcer, page_options
from proxmesh.errors import InputError
from proxmesh.feeds.outlets import Feeds
from proxmesh.launcher.process_count import choose_processes
from proxmesh.launcher.supervisor import launch
from proxmesh.problem import load_problem
from proxmesh.records.logs import log_to_stderr


@click.command("run")
@click.argument("source", metavar="PROBLEM")
@click.option("--processes", type=click.IntRange(1, 4096), metavar="COUNT", help="Pack the agents into this many.")
@solver_options
@output_options
@page_options
@watch_options
@record_option
def command(
    source: str,
    processes: int | None,
    solver: dict[str, Any],
    out: Path | None,
    as_json: bool,
    dashboard: str | None,
    linger: bool,
    watch: bool,
    feeds: Feeds,
    record: int,
) -> None:
    """Solve on this machine, with a process for each agent."""
    problem = load_problem(source, solver)
    if watch:
        log_to_stderr()
    if feeds:
        if processes not in (None, 1):
            raise InputError("with --http or --mqtt, `run` has all agents in one process; leave out --processes")
        processes = 1
    elif processes is None:
        processes, notice = choose_processes(problem.agents)
        if notice:
            click.echo(notice, err=True)
    result = launch(
        problem, processes, out, dashboard, linger, Announcer(as_json, numbered=watch), watch, feeds, record
    )
    sys.exit(result.exit_status)

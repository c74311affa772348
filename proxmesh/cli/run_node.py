"""`proxmesh node`."""

import asyncio
import signal
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path

import click

from proxmesh.cli.feeding import record_option, watch_options
from proxmesh.cli.options import Command, output_options
from proxmesh.cli.serving import Announcer, exit_status, key_options, retry_option
from proxmesh.feeds.outlets import Feeds
from proxmesh.live.node import LiveNode
from proxmesh.node.from_files import FileNode
from proxmesh.node.setup import Setup, parse_agents, scheduled_agent
from proxmesh.problem import Problem, load_problem
from proxmesh.records.logs import log_to_stderr
from proxmesh.records.result import Result
from proxmesh.wire.waking import on_signals

_OPTIONS: list[Callable[[Command], Command]] = [
    click.option("--bind", metavar="HOST:PORT", help="Where to listen for the neighbours. Default: a free port."),
    click.option("--advertise", metavar="HOST[:PORT]", help="Where the neighbours reach it, if that is elsewhere."),
    click.option("--share-decisions", is_flag=True, help="Send the private decisions to the coordinator too."),
    retry_option,
    watch_options,
    record_option,
]


def node_options(command: Command) -> Command:
    """Those that `proxmesh join` has too."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


@click.command("node")
@click.argument("source", metavar="PROBLEM")
@click.option(
    "--id", "ids", metavar="I|FIRST-LAST", help="Its agent or agents. Default: from Kubernetes, Slurm or MPI."
)
@click.option("--coordinator", required=True, metavar="HOST:PORT", help="Where the coordinator listens.")
@key_options
@node_options
@output_options
def command(
    source: str,
    ids: str | None,
    coordinator: str,
    bind: str | None,
    advertise: str | None,
    keys: Path | None,
    insecure: bool,
    share_decisions: bool,
    retry_status: int,
    out: Path | None,
    as_json: bool,
    watch: bool,
    feeds: Feeds,
    record: int,
) -> None:
    """Be one agent, or a range of agents, of a coordinator's run."""
    problem = load_problem(source)
    agents = scheduled_agent(problem.agents) if ids is None else parse_agents(ids, problem.agents)
    # Under a scheduler every process gets the same command line.
    keys, out = (path and Path(str(path).replace("{agent}", str(agents.start))) for path in (keys, out))
    setup = replace(
        Setup.checked(agents, coordinator, bind, advertise, keys, insecure, out),
        share_decisions=share_decisions,
        standing=watch,
    )
    log_to_stderr()
    sys.exit(serve(problem, setup, feeds, record, as_json, retry_status))


def serve(problem: Problem, setup: Setup, feeds: Feeds, record: int, as_json: bool, retry_status: int) -> int:
    """Run the node to its end and print its results. Returns the exit status."""
    setup = replace(setup, total=problem.agents, stall_timeout=problem.settings.stall_timeout)
    announce = Announcer(as_json, numbered=setup.standing)

    async def run() -> Result:
        node = LiveNode(problem, setup, feeds, record, announce) if setup.standing else FileNode(problem, setup)
        on_signals([signal.SIGINT, signal.SIGTERM], node.stop)
        return await node.run()

    with redirect_stdout(sys.stderr):
        result = asyncio.run(run())
    announce(result)
    return exit_status(result, retry_status)

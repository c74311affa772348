"""`proxmesh coordinator`."""

import asyncio
import signal
import sys
from pathlib import Path
from typing import Any

import click

from proxmesh.cli.feeding import watch_options
from proxmesh.cli.options import output_options, solver_options
from proxmesh.cli.serving import Announcer, exit_status, key_options, page_options, retry_option
from proxmesh.coordinator.service import Coordinator
from proxmesh.feeds.outlets import Feeds
from proxmesh.problem import load_problem
from proxmesh.records.logs import dated, log_to_stderr
from proxmesh.records.text import counted
from proxmesh.wire.address import Address, everywhere, require_protection
from proxmesh.wire.key_files import coordinator_keys, key_folder, make_coordinator_keys
from proxmesh.wire.waking import on_signals

_PORT = 7000


@click.command("coordinator")
@click.argument("source", metavar="PROBLEM")
@click.option(
    "--bind", metavar="HOST:PORT", help=f"Where to listen. Default: port {_PORT}, on loopback without --keys."
)
@key_options
@solver_options
@retry_option
@output_options
@page_options
@watch_options
def command(
    source: str,
    bind: str | None,
    keys: Path | None,
    insecure: bool,
    solver: dict[str, Any],
    retry_status: int,
    out: Path | None,
    as_json: bool,
    dashboard: str | None,
    linger: bool,
    watch: bool,
    feeds: Feeds,
) -> None:
    """Introduce the nodes to each other, and collect their logs."""
    problem = load_problem(source, solver)
    address = Address.parse(bind, "--bind") if bind else Address(everywhere() if keys else "127.0.0.1", _PORT)
    require_protection(bool(keys) or insecure, {"--bind": address})
    if keys and make_coordinator_keys(keys):
        click.echo(dated(f"coordinator: made new keys in {keys}"), err=True)
    held, folder = (coordinator_keys(keys), key_folder(keys).absolute()) if keys else (None, None)
    listening = address.listen()
    address = address._replace(port=listening.getsockname()[1])
    log_to_stderr()
    announce = Announcer(as_json, numbered=watch)

    async def serve() -> int:
        async with Coordinator(
            problem, listening, held, out, dashboard, False, announce if watch else None, folder, feeds
        ) as coordinator:
            on_signals([signal.SIGINT, signal.SIGTERM], coordinator.leave)
            coordinator.say(f"coordinator: listening on {address} for {counted(problem.agents, 'agent')}")
            while True:
                result = await coordinator.collect()
                announce(result)
                if not ((linger or watch) and await coordinator.linger()):
                    await coordinator.let_page_catch_up()
                    return exit_status(result, retry_status)

    with listening:
        sys.exit(asyncio.run(serve()))

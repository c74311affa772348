"""`proxmesh keys`."""

from pathlib import Path

import click

from proxmesh.topology.names import MAX_AGENTS
from proxmesh.wire.key_files import write_keys


@click.command("keys")
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option("--agents", required=True, type=click.IntRange(1, MAX_AGENTS), metavar="COUNT", help="How many agents.")
@click.option("--if-missing", is_flag=True, help="Keep a set that is there, and add the agents that it lacks.")
def command(folder: Path, agents: int, if_missing: bool) -> None:
    """Make a key folder for the coordinator and for each agent."""
    if added := write_keys(folder, agents, keep=if_missing):
        click.echo(f"wrote {folder / 'coordinator'} and {folder / 'agent-I'} for I = {added[0]} to {added[-1]}")
        click.echo("copy each folder to its own machine only, and pass it there as --keys")
    else:
        click.echo(f"kept the keys in {folder}")

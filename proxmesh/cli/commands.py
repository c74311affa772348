"""The list of subcommands, and what an error in the user's input looks like."""

import sys
from importlib import import_module

import click

from proxmesh import __version__
from proxmesh.errors import InputError

COMMANDS = {
    "run": "run",
    "simulate": "simulate",
    "coordinator": "coordinator",
    "node": "run_node",
    "invite": "invite",
    "join": "join",
    "revoke": "revoke",
    "keys": "make_keys",
    "init": "init",
    "check": "check",
    "status": "status",
    "report": "report",
    "replay": "replay",
    "compare": "compare",
    "deploy": "deploy",
}
"""By subcommand, the module of this package that has it as `command`."""


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        return import_module(f"proxmesh.cli.{COMMANDS[name]}").command if name in COMMANDS else None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="proxmesh")
def _proxmesh() -> None:
    """Solve one convex problem across machines that keep their data to themselves."""


def dispatch() -> None:
    try:
        _proxmesh(prog_name="proxmesh")
    except InputError as error:
        click.echo(f"error: {error}", err=True)
        sys.exit(2)

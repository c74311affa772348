"""Options and habits of the commands that use the network."""

import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path

import click

from proxmesh.cli.options import Command, print_result
from proxmesh.protocol.endings import RESUMABLE
from proxmesh.records.logs import dated
from proxmesh.records.result import Result
from proxmesh.records.summary import brief


def key_options(command: Command) -> Command:
    insecure = click.option(
        "--insecure", is_flag=True, help="Go without keys beyond loopback: no secrecy, no admission."
    )
    folder = click.Path(path_type=Path)
    return click.option("--keys", type=folder, metavar="DIR", help="This machine's key folder.")(insecure(command))


def retry_option(command: Command) -> Command:
    text = "Exit with this status, not 1, after `stalled` or `stopped`, so that a service manager can start it again."
    return click.option("--retry-status", type=click.IntRange(1, 255), default=1, metavar="NUMBER", help=text)(command)


def exit_status(result: Result, retry_status: int) -> int:
    return retry_status if result.status in RESUMABLE and not result.bad_input else result.exit_status


def page_options(command: Command) -> Command:
    command = click.option("--linger", is_flag=True, help="After the run, stay up until Ctrl-C or SIGTERM.")(command)
    return click.option("--dashboard", metavar="[HOST:]PORT", help="Serve a live page.")(command)


class Announcer:
    """Prints each result once."""

    def __init__(self, as_json: bool, numbered: bool) -> None:
        self._as_json, self._numbered, self._stdout = as_json, numbered and not as_json, sys.stdout
        self._stamp: Callable[[str], str] = dated if numbered else str
        self._last: Result | None = None

    def __call__(self, result: Result) -> None:
        if result is not self._last:
            with redirect_stdout(self._stdout):  # A node sends what its model prints elsewhere.
                self._print(result)
        self._last = result

    def _print(self, result: Result) -> None:
        if self._numbered and self._last and (line := brief(result)):
            click.echo(f"solve {result.sequence:,}: {line}")
            return
        if self._numbered:
            click.echo("\n" * bool(self._last) + f"solve {result.sequence:,}")
        print_result(result, self._as_json, self._stamp)

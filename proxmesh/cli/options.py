"""Flags and endings that several commands share."""

import functools
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from proxmesh.method.settings import METRICS, ON_LOSS, Settings
from proxmesh.records.result import Result
from proxmesh.records.summary import summary

Command = Callable[..., Any]

_SOLVER = [
    click.option("--alpha", metavar="auto|NUMBER", help="The step; a number is held constant."),
    click.option("--accelerate/--no-accelerate", default=None, help="Off, with a numeric alpha: the paper's method."),
    click.option("--inexact", metavar="RULE", help="auto, exact, absolute:P or relative:P."),
    click.option("--tolerance", metavar="NUMBER", help="Relative accuracy; 0 never stops early."),
    click.option("--max-rounds", metavar="COUNT", help="Give up after this many rounds."),
    click.option("--rounds", metavar="COUNT", help="Take this many rounds in each solve, with no stopping test."),
    click.option("--time-limit", metavar="SECONDS", help="End a solve after this long, with what it has."),
    click.option("--safe/--no-safe", default=None, help="Keep every plan within the coupled inequalities."),
    click.option("--pace", metavar="SECONDS", help="Least time per round, for demos."),
    click.option("--stall-timeout", metavar="SECONDS", help="How long to wait for a silent neighbour."),
    click.option("--on-loss", metavar="|".join(ON_LOSS), help="Wait for a missing agent, or go on without it."),
    click.option("--loss-timeout", metavar="SECONDS", help="The silence after which a link or an agent is given up."),
    click.option("--period", metavar="SECONDS", help="With --watch, solve on a clock and not for each reading."),
    click.option("--plan-lifetime", metavar="SECONDS", help="For how long a plan is valid."),
    click.option("--input-timeout", metavar="SECONDS", help="The age at which an input is stale."),
    click.option("--shift-axis", metavar="AXIS", help="The axis of time, along which programs shift their warm start."),
    click.option("--metric", metavar="|".join(METRICS), help="How much curvature the agents share."),
    click.option("--trace/--no-trace", default=None, help="Log every agent's whole z in every round."),
]


def solver_options(command: Command) -> Command:
    """Flags for the [solver] keys. The command gets those that were set as the dictionary `solver`."""

    @functools.wraps(command)
    def gathered(**given: Any) -> Any:
        flags = {field.name: given.pop(field.name, None) for field in fields(Settings)}
        return command(solver={key: value for key, value in flags.items() if value is not None}, **given)

    for option in reversed(_SOLVER):
        gathered = option(gathered)
    return gathered


def output_options(command: Command) -> Command:
    command = click.option("--json", "as_json", is_flag=True, help="Print the result alone, as JSON.")(command)
    folder = click.Path(path_type=Path)
    return click.option("--out", type=folder, metavar="DIR", help="Where results, logs and state go.")(command)


def print_result(result: Result, as_json: bool, stamp: Callable[[str], str] = str) -> None:
    """`stamp` dates the errors, where they are lines of a log."""
    if result.bad_input:
        click.echo(stamp(f"error: {result.message}"), err=True)
    if as_json:
        click.echo(result.to_json())
    elif not result.bad_input:
        click.echo(summary(result))
    if result.save_error:
        click.echo(stamp(f"error: {result.save_error}"), err=True)

"""`proxmesh join`."""

import asyncio
import os
import sys
from dataclasses import replace
from pathlib import Path

import click

from proxmesh.cli.run_node import node_options, serve
from proxmesh.feeds.outlets import Feeds
from proxmesh.method.settings import Settings
from proxmesh.node.enrolment import Enrolment, JoinedFolder, NoAnswerError
from proxmesh.node.setup import Setup, parse_own_addresses
from proxmesh.problem.received import ReceivedProblem
from proxmesh.protocol.messages import ProblemFile
from proxmesh.records.logs import dated, log_to_stderr
from proxmesh.records.text import name_agents
from proxmesh.wire.address import Address
from proxmesh.wire.token import Token


class _ProblemChangedError(Exception):
    """The node has loaded another problem file than the coordinator now has."""


@click.command("join")
@click.argument("text", metavar="[TOKEN]", required=False, envvar="PROXMESH_TOKEN")
@click.option(
    "--out",
    default="state",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="For its keys and results. Default: state.",
)
@click.option("--coordinator", metavar="HOST:PORT", help="Where the coordinator listens, if not where the token says.")
@click.option("--keys-only", is_flag=True, help="Get the keys and stop, for `proxmesh node` or a Python program.")
@click.option("--json", "as_json", is_flag=True, help="Print the result alone, as JSON.")
@node_options
def command(
    text: str | None,
    out: Path,
    coordinator: str | None,
    keys_only: bool,
    as_json: bool,
    bind: str | None,
    advertise: str | None,
    share_decisions: bool,
    retry_status: int,
    watch: bool,
    feeds: Feeds,
    record: int,
) -> None:
    """Join with a token from `proxmesh invite`, in the folder with this machine's data.

    After a restart the token may be left out. That also keeps the folder and the addresses of the last time.
    """
    token = None if text is None else Token.parse(text)
    out = Path(os.path.realpath(out))
    joined = JoinedFolder(out)
    if token:
        data = os.path.relpath(Path.cwd(), out)
        enrolment = Enrolment(token.keys.public, token.agents, token.coordinator, str(token.address), data)
    else:
        enrolment = joined.recall()
    address = Address.parse_remote(coordinator, "--coordinator") if coordinator else enrolment.remote
    bind, advertise, agents = bind or enrolment.bind, advertise or enrolment.advertise, enrolment.agents
    parse_own_addresses(bind, advertise)
    enrolment = replace(enrolment, address=str(address), bind=bind, advertise=advertise)

    log_to_stderr()
    try:
        asyncio.run(joined.join(enrolment, token, Settings.stall_timeout))
    except NoAnswerError as error:
        click.echo(f"error: {error}", err=True)
        sys.exit(retry_status)
    if keys_only:
        click.echo(f"the keys of {name_agents(agents)} are in {joined.path}")
        return

    def take_problem(news: ProblemFile) -> None:
        if joined.store_problem(news.text) and not (watch and news.edited):
            raise _ProblemChangedError

    setup = Setup.checked(agents, str(address), bind, advertise, joined.path, False, out)
    setup = replace(setup, share_decisions=share_decisions, standing=watch, take_problem=take_problem)
    folder = Path(os.path.normpath(out / enrolment.data))
    while True:
        problem = ReceivedProblem(joined.problem, folder)
        problem.check(agents)
        try:
            sys.exit(serve(problem, setup, feeds, record, as_json, retry_status))
        except _ProblemChangedError:
            click.echo(
                dated(f"{name_agents(agents)}: the coordinator's problem file has changed; starting over"), err=True
            )

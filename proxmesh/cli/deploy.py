"""`proxmesh deploy`."""

import re
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from proxmesh.cli.options import Command, solver_options
from proxmesh.deploy import compose, image, kubernetes, systemd
from proxmesh.deploy.flags import Flags
from proxmesh.deploy.mounts import Mounts
from proxmesh.deploy.output import Files, write_files
from proxmesh.errors import InputError
from proxmesh.files.wording import listing
from proxmesh.problem import load_problem


@click.group("deploy")
def command() -> None:
    """Write the files that run a problem in containers or as a service. Nothing is overwritten."""


def _deploy_options(function: Command) -> Command:
    options: list[Callable[[Command], Command]] = [
        click.argument("source", metavar="PROBLEM"),
        click.option(
            "--out", type=click.Path(path_type=Path), metavar="DIR", help="[default: ./compose or ./kubernetes]"
        ),
        click.option(
            "--include",
            multiple=True,
            metavar="PATH",
            help="Another file or folder for the nodes, relative to the problem file; {agent} is replaced.",
        ),
        click.option("--pip", multiple=True, metavar="REQUIREMENT", help="Another package for the nodes' image."),
        click.option("--share-decisions", is_flag=True, help="Let the nodes send their decisions to the coordinator."),
        click.option("--watch", is_flag=True, help="Stay up, and solve again when any node's inputs change."),
    ]
    for option in reversed(options):
        function = option(function)
    return function


@command.command("compose")
@_deploy_options
@click.option(
    "--dashboard",
    type=click.IntRange(1, 65535),
    metavar="PORT",
    help="Publish the live page on localhost, and keep it up after the run.",
)
@solver_options
def _compose(out: Path | None, dashboard: int | None, **given: Any) -> None:
    """A docker-compose.yml with a container for each agent."""
    job = _Deployment(out or Path("compose"), compose.MOST_AGENTS, **given)
    project, notes = compose.project_files(job.out, job.name)
    notes += compose.host_notes(job.mounts, job.flags.watch)
    job.write(compose.compose_files(job.mounts, job.out, job.flags, dashboard) | project, notes)
    click.echo("  docker compose up --build --remove-orphans")


@command.command("kubernetes")
@_deploy_options
@click.option("--name", help="Of the Service; the other objects' names start with it.  [default: from the title]")
@click.option("--registry", default="", metavar="PREFIX", help="Where you will push the images.")
@click.option("--claim", metavar="NAME", help="A ReadWriteMany PersistentVolumeClaim, for large data and the results.")
@solver_options
def _kubernetes(out: Path | None, name: str | None, registry: str, claim: str | None, **given: Any) -> None:
    """Indexed Jobs, or with --watch StatefulSets, a headless Service, and Secrets with new keys."""
    _insist("--name", name, r"[a-z]([-a-z0-9]{0,38}[a-z0-9])?", "up to 40 small letters, digits and hyphens")
    _insist("--claim", claim, r"[a-z0-9]([-.a-z0-9]{0,251}[a-z0-9])?", "the name of a PersistentVolumeClaim")
    _insist("--registry", registry, r"([a-z0-9][-.\w]*(:[0-9]+)?(/[a-z0-9][-._a-z0-9]*)*/?)?", "HOST[:PORT][/PATH]")
    if given["watch"] and not claim:
        raise InputError("--watch needs --claim: without a volume the data is in Secrets, which pods never see change")
    job = _Deployment(out or Path("kubernetes"), kubernetes.MOST_AGENTS, **given)
    name = name or job.name
    manifests = kubernetes.Manifests(job.mounts, job.flags, name, registry, image.tag(job.context), claim)
    job.write(manifests.files())
    for role in ("coordinator", "node"):
        tag = manifests.image(role)
        push = f" && docker push {tag}" if registry else "  # and load it into the cluster"
        click.echo(f"  docker build --file {image.CONTEXT}/{role}/Dockerfile --tag {tag} {image.CONTEXT}{push}")
    if claim:
        click.echo(f"  # copy volume/{name} to the top of the volume {claim}, keeping empty folders and modes (cp -a)")
    click.echo(f"  kubectl create --filename secrets.yaml --filename {manifests.workloads_file}")
    click.echo(f"  kubectl logs --follow {'statefulset' if job.flags.watch else 'job'}/{name}-coordinator")


@command.command("systemd")
@click.option("--out", type=click.Path(path_type=Path), default="systemd", metavar="DIR", help="[default: ./systemd]")
@click.option("--watch", is_flag=True, help="Stay up, and solve again when any node's inputs change.")
def _systemd(out: Path, watch: bool) -> None:
    """Units for a coordinator and for nodes, whose problem is /etc/proxmesh/problem.toml."""
    click.echo(f"Wrote {listing(write_files(out, systemd.unit_files(watch)))} to {out}")


def _insist(option: str, given: str | None, pattern: str, wanted: str) -> None:
    if given is not None and not re.fullmatch(pattern, given, re.ASCII):
        raise InputError(f"{option} must be {wanted}, not {given!r}")


class _Deployment:
    """What both kinds do with the options that they share."""

    def __init__(
        self,
        out: Path,
        most: int,
        source: str,
        include: Sequence[str],
        pip: Sequence[str],
        solver: dict[str, Any],
        watch: bool,
        share_decisions: bool,
    ) -> None:
        problem = load_problem(source, solver)
        if problem.agents > most:
            raise InputError(
                f"{problem.path} has {problem.agents:,} agents, and the limit here is {most:,} containers; "
                "let each node host a range of agents, with `proxmesh node --id 0-99` or `proxmesh run --processes`"
            )
        self.out, self.mounts = out, Mounts(problem, include)
        words = "-".join(re.findall("[a-z0-9]+", problem.title.lower()))
        self.name = f"proxmesh-{words}"[:40].rstrip("-")
        self._requirements, self._unknown = image.model_requirements(problem.model, self.mounts.agents[0], pip)
        self.context = image.context(self._requirements, self.mounts.coordinator)
        self.flags = Flags(solver, watch, share_decisions)

    def write(self, files: Files, more_notes: Sequence[str] = ()) -> None:
        written = write_files(self.out, files | self.context)
        notes = [*self.mounts.notes(), *more_notes]
        if self._requirements:
            notes.append(f"the nodes' image installs {listing(self._requirements)}")
        if self._unknown:
            notes.append(f"the model imports {listing(self._unknown)}; nodes lack that without --pip or --include")
        for note in notes:
            click.echo(f"note: {note}", err=True)
        click.echo(f"Wrote {listing(written)} to {self.out}\nNext:\n  cd {shlex.quote(str(self.out))}")

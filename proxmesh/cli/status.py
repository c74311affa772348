"""`proxmesh status`."""

import asyncio
import json
import sys
import time
from pathlib import Path

import click

from proxmesh.cli.serving import key_options
from proxmesh.coordinator.monitoring import block_name, troubles
from proxmesh.coordinator.overview import RunOverview, ask
from proxmesh.files.wording import listing
from proxmesh.records.solves import SolveRow
from proxmesh.records.text import duration, name_agents, number, printable
from proxmesh.wire.address import Address, require_protection
from proxmesh.wire.key_files import any_keys

_WAIT_SECONDS = 5.0
_MOST_ROWS = 64
_MOST_SOLVES = 10


@click.command("status")
@click.option("--coordinator", required=True, metavar="HOST:PORT", help="Where the coordinator listens.")
@key_options
@click.option("--json", "as_json", is_flag=True, help="Print the answer as JSON.")
@click.option("--check", is_flag=True, help="Exit with 1 if an agent is missing, data are stale or a plan is unfit.")
def command(coordinator: str, keys: Path | None, insecure: bool, as_json: bool, check: bool) -> None:
    """Ask a live run how far it is, and who is missing."""
    address = Address.parse_remote(coordinator, "--coordinator")
    require_protection(bool(keys) or insecure, {"--coordinator": address})
    overview = asyncio.run(ask(address, any_keys(keys) if keys else None, _WAIT_SECONDS))
    if overview is None:
        click.echo(f"error: no coordinator answered at {address} within {_WAIT_SECONDS:.0f} s", err=True)
        sys.exit(1)
    click.echo(json.dumps(overview) if as_json else "\n".join(map(printable, _lines(overview))))
    if check and (found := troubles(overview)):
        click.echo("\n".join(f"trouble: {printable(line)}" for line in found[:_MOST_ROWS]), err=True)
        sys.exit(1)


def _lines(overview: RunOverview) -> list[str]:
    lines = [f"{overview['title']}: {overview['status']}, round {overview['round']:,}"]
    lines += [overview["message"]] if overview["message"] else []
    lines += [f"missing: {name_agents(overview['missing'])}"] if overview["missing"] else []
    rows = [["agents", "state", "round", "restarts", "dropped", "address", "version", "model", "data age", "plan", ""]]
    nodes = sorted(overview["nodes"], key=lambda node: node["state"] != "silent")
    for node in nodes[:_MOST_ROWS]:
        note = f"waits for {name_agents(node['waiting_for'])}" if node["waiting_for"] else ""
        note = f"last heard {node['silent_seconds']:.0f} s ago" if node["state"] == "silent" else note
        note = "; ".join(filter(None, (note, f"stale: {listing(node['stale'])}" if node["stale"] else "")))
        age = "-" if node["data_age_seconds"] is None else duration(node["data_age_seconds"])
        cells = [node["state"], node["round"], node["restarts"], node["dropped"], node["address"], node["version"]]
        rows.append([block_name(node), *map(str, cells), node["model"] or "-", age, node["plan"] or "-", note])
    lines += _aligned(rows) if nodes else []
    lines += [f"and {len(nodes) - _MOST_ROWS} more; --json lists them"] if len(nodes) > _MOST_ROWS else []
    return lines + (["", *_solves(overview["solves"][-_MOST_SOLVES:])] if overview["solves"] else [])


def _solves(solves: list[SolveRow]) -> list[str]:
    rows = [["solve", "ended", "status", "rounds", "took", "objective", "absent"]]
    for row in solves:
        ended = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(row["time"]))
        objective = "" if row["objective"] is None else number(row["objective"])
        figures = [str(row["rounds"]), duration(row["seconds"]), objective]
        absent = str(row["absent"] or "")
        rows.append([str(row["sequence"]), ended, row["status"], *figures, absent])
    return _aligned(rows)


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]

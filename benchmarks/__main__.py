"""`python -m benchmarks [NAME ...]`."""

import os
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"  # For every program alike, and before NumPy loads.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # The peers are installed with their bytecode.

import click

from benchmarks import (
    chain,
    control,
    endurance,
    grids,
    growth,
    losses,
    memory,
    peers,
    rivals,
    rounds,
    speed,
    splitting,
    steps,
    traffic,
)
from benchmarks.bench import Bench, BenchError
from benchmarks.rows import Row
from benchmarks.tables import CONDITIONS, RESULTS, ROOT, Cells, commit, load, machine, markdown
from proxmesh.errors import InputError

MEASURES: dict[str, Callable[[Bench], Iterator[Row | Cells]]] = {
    "ring": speed.ring,
    "solve": peers.solve,
    "charging": peers.charging,
    "simulate": peers.simulate,
    "memory": memory.node,
    "vectors": speed.vectors,
    "agents": growth.agents,
    "chain": chain.node,
    "linear": chain.simulated,
    "table": growth.table,
    "traffic": traffic.per_node,
    "logs": traffic.logs,
    "dashboard": speed.dashboard,
    "link": traffic.link,
    "twins": steps.twins,
    "scalars": steps.scalars,
    "qp": steps.program,
    "central": splitting.central,
    "sizes": splitting.sizes,
    "split": splitting.growth,
    "mpc": control.in_one_process,
    "loop": control.on_processes,
    "agentlib": control.beside_agentlib,
    "nonlinear": control.nonlinear,
    "recovery": losses.recovery,
    "endurance": endurance.standing,
    "grids": grids.power_flow,
    "ac": grids.alternating,
    "pglib": grids.sweep,
    "rounds": rounds.against_constant,
    "rivals": rivals.nearest,
}
OWN_TABLES = {"grids": grids.TABLE, "ac": grids.AC_TABLE, "rounds": rounds.TABLE, "rivals": rivals.TABLE}
"""The other measures give rows of `RESULTS`."""
_LISTING = "\n".join(f"{name:10} {(measure.__doc__ or '').splitlines()[0]}" for name, measure in MEASURES.items())


@click.command(epilog=f"\b\n{_LISTING}")
@click.argument("names", nargs=-1, type=click.Choice(list(MEASURES)), metavar="[NAME]...")
@click.option("--repeats", type=click.IntRange(1), default=3, show_default=True, help="Runs behind each median.")
@click.option("--quick", is_flag=True, help="Tiny sizes, once each: shows that it works, and measures nothing.")
@click.option(
    "--peers",
    "environment",
    type=click.Path(path_type=Path),
    default=ROOT / "build" / "peers",
    help="The peers' virtual environment, made when first needed. Default: build/peers.",
)
@click.option("--case", "cases", multiple=True, help=f"For {', '.join(OWN_TABLES)}: in place of their own cases.")
@click.option("--write", is_flag=True, help="Put each measure's rows into the manual, with the machine and its load.")
def main(
    names: tuple[str, ...], repeats: int, quick: bool, environment: Path, cases: tuple[str, ...], write: bool
) -> None:
    """Print Markdown tables of the named measures, or of all. Exit status 1 if one could not be taken."""
    if write and (quick or cases):
        raise click.UsageError("--write is for the manual's own cases at their full size, without --quick or --case")
    if cases and (len(names) != 1 or names[0] not in OWN_TABLES):
        raise click.UsageError(f"--case needs one of the names {', '.join(OWN_TABLES)}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the programs in hand are ended too.
    click.echo(machine())
    failed, shown = False, None
    for name in names or MEASURES:
        table = OWN_TABLES.get(name, RESULTS)
        if table is not shown:
            click.echo(f"\n{table.header}", nl=False)
        shown, others, started = table, f"{load():.1f}", time.perf_counter()
        with tempfile.TemporaryDirectory(prefix="proxmesh-bench-") as folder:
            try:
                rows = _measured(name, Bench(Path(folder), environment.absolute(), repeats, quick, cases))
            except (BenchError, InputError) as error:
                failed = True
                click.echo(f"{name} could not be measured: {error}", err=True)
                continue
        seconds = f"{time.perf_counter() - started:,.0f}"
        click.echo(f"({name} took {seconds} s, from a load of {others})", err=True)
        if write:
            table.write(ROOT / "docs", rows, name if table is RESULTS else None)
            usual = f"taken on {machine()}," in (ROOT / "docs" / CONDITIONS.page).read_text(encoding="utf-8")
            conditions = name, commit(), others, str(repeats), seconds, "" if usual else machine()
            CONDITIONS.write(ROOT / "docs", [conditions], name)
    sys.exit(failed)


def _measured(name: str, bench: Bench) -> list[Cells]:
    """The rows, each printed as it comes."""
    rows = []
    for row in MEASURES[name](bench):
        rows.append(row.cells(name) if isinstance(row, Row) else row)
        click.echo(markdown(rows[-1]))
    return rows


if __name__ == "__main__":
    main()

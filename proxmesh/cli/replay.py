"""`proxmesh replay`."""

import sys
from contextlib import closing, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from proxmesh.cli.options import output_options, print_result, solver_options
from proxmesh.live.replay import Replay
from proxmesh.records.progress import Progress
from proxmesh.records.recorder import Recorder
from proxmesh.records.text import number
from proxmesh.simulation import Simulation


@click.command("replay")
@click.argument("folders", nargs=-1, required=True, type=click.Path(path_type=Path), metavar="FOLDER...")
@click.option("--sequence", type=click.IntRange(1), metavar="NUMBER", help="The solve. Default: the latest they share.")
@solver_options
@output_options
def command(
    folders: tuple[Path, ...], sequence: int | None, solver: dict[str, Any], out: Path | None, as_json: bool
) -> None:
    """Solve a recorded solve again in one process, from every node's --out folder. This runs the models in them."""
    with redirect_stdout(sys.stderr):
        replay = Replay(folders, sequence)
        settings, (operators, network) = replay.settings(solver), replay.build()
        recorder = Recorder(out, network, settings, f"Replay of solve {replay.solve.sequence}")
        with closing(Progress(recorder)) as progress:
            solve = replay.solve
            objective = "" if solve.objective is None else f", objective {number(solve.objective, 10)}"
            progress.say(f"solve {solve.sequence:,} as recorded: {solve.status}{objective}")
            for remark in replay.remarks():
                progress.say(remark)
            simulation = Simulation(operators, network, settings)
            result = simulation.run(recorder, progress.show, time_limit=settings.time_limit)
    print_result(replace(result, sequence=solve.sequence), as_json)
    sys.exit(result.exit_status)

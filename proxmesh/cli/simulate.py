"""`proxmesh simulate`."""

import sys
from contextlib import closing, redirect_stdout
from pathlib import Path
from typing import Any

import click

from proxmesh.cli.options import output_options, print_result, solver_options
from proxmesh.method.safety.coverage import uncovered
from proxmesh.problem import load_problem
from proxmesh.records.progress import Progress
from proxmesh.records.recorder import Recorder
from proxmesh.simulation import Simulation


@click.command("simulate")
@click.argument("source", metavar="PROBLEM")
@solver_options
@output_options
def command(source: str, solver: dict[str, Any], out: Path | None, as_json: bool) -> None:
    """Run the same iteration in one process, without sockets."""
    # Whatever a user's model prints must not end up in the result on stdout.
    with redirect_stdout(sys.stderr):
        problem = load_problem(source, solver)
        operators = problem.operators(range(problem.agents))
        network = problem.network([operator.declarations for operator in operators])
        recorder = Recorder(out, network, problem.settings, problem.title)
        with closing(Progress(recorder)) as progress:
            for warning in (*problem.settings.warnings(), *network.warnings, *uncovered(operators, problem.settings)):
                progress.say(f"warning: {warning}")
            simulation = Simulation(operators, network, problem.settings)
            result = simulation.run(recorder, progress.show, time_limit=problem.settings.time_limit)
    print_result(result, as_json)
    sys.exit(result.exit_status)

"""Masses or pendulums under predictive control: in one process, on real processes, and beside AgentLib-MPC."""

import json
import math
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import product
from pathlib import Path
from statistics import median

import numpy as np

import proxmesh as pm
from benchmarks.bench import PROGRAMS, PROXMESH, Bench, BenchError, Figures, Program, execute, free_ports
from benchmarks.peers import peer_python
from benchmarks.plants import MASSES, PENDULUMS, Plant, measure
from benchmarks.programs.spring_chain import Trajectory, drive
from benchmarks.relay import relay
from benchmarks.rows import Row, number

_TOLERANCE = 1e-3
_EXCESS = 0.005
"""How much more than the central controller a closed loop may cost, if it has verdicts or is timed against another."""
_DELAY = 0.01
_WAYS = {3: "at `rounds=3`", None: "with a verdict"}
_PEER_PENALTIES = 3, 10, 1, 30
_PEER_ITERATIONS = 1, 2, 3, 4, 6, 8, 11, 15, 20, 30, 45, 70

Step = Callable[[np.ndarray, int | None], tuple[str, int, np.ndarray]]
"""From the states and the `rounds` to ask for, to the status, the rounds that were taken, and the forces."""


def in_one_process(bench: Bench, plant: Plant = MASSES) -> Iterator[Row]:
    """A control step of a chain of masses in `pm.Solver`, against a central solver."""
    masses, steps = bench.size((8, 120), (3, 3))
    for few, way in _WAYS.items():

        def trial(few: int | None = few) -> Figures:
            central = _central(plant, masses, steps)
            ours, rounds = _closed_loop(plant, _solver(plant, masses), masses, steps, few)
            times = {"ours": median(ours.seconds), "central": median(central.seconds)}
            return times | {"rounds": rounds, "excess": _excess(ours, central)}

        got = bench.medians(trial)
        yield Row(
            f"A control step of {masses} {plant.name} in one process, {way}",
            f"{_ms(got['ours'])}, {got['rounds']:.0f} rounds, closed-loop cost {got['excess']:+.3%}",
            f"{plant.central_name}: {_ms(got['central'])}",
            got["ours"] / got["central"],
        )


def on_processes(bench: Bench) -> Iterator[Row]:
    """The same loop with a process for each mass and keys, on loopback and over delayed links."""
    masses, steps = bench.size((8, 200), (3, 3))
    central = _central(MASSES, masses, steps + 1)
    for delay, (few, way) in product((0.0, _DELAY), _WAYS.items()):
        with _network(bench, masses, delay) as step:
            ours, rounds = _closed_loop(MASSES, step, masses, steps + 1, few)
        where = f"with {1000 * delay:g} ms on each link" if delay else "on loopback"
        taken = ours.seconds[1:]  # The first step waits for the processes to start.
        yield Row(
            f"A control step on {masses} processes with keys, {where}, {way}",
            f"median {_ms(median(taken))}, 99th percentile {_ms(np.percentile(taken, 99))}, {rounds:.0f} rounds, "
            f"closed-loop cost {ours.cost / central.cost - 1 if few else _excess(ours, central):+.3%}",
            f"a link's delay: {_ms(delay)}" if delay else "",
            median(taken) / delay if delay else None,
        )


def beside_agentlib(bench: Bench, plant: Plant = MASSES) -> Iterator[Row]:
    """The same loop against the ADMM of AgentLib-MPC, which is as quick as it can be at the same closed-loop cost."""
    masses, steps = bench.size((8, 120), (3, 4))
    central = _central(plant, masses, steps)

    def theirs(solver: str, penalty: float, iterations: int, steps: int = steps) -> Trajectory:
        program = peer_python(bench), PROGRAMS / "agentlib_chain.py"
        printed = execute(*program, plant.name, masses, steps, solver, penalty, iterations)
        return Trajectory(printed["cost"], printed["seconds"])

    def good(trajectory: Trajectory) -> bool:
        return trajectory.cost <= (1 + _EXCESS) * central.cost

    solvers, penalties = (bench.size(each, each[:1]) for each in (plant.peer_solvers, _PEER_PENALTIES))
    solver = min(solvers, key=lambda solver: median(theirs(solver, penalties[0], 5, steps=4).seconds))
    choices = ((solver, penalty, iterations) for iterations in _PEER_ITERATIONS for penalty in penalties)
    tuned = next((choice for choice in choices if good(theirs(*choice))), None)
    if tuned is None:
        raise BenchError(f"AgentLib-MPC came no nearer than {_EXCESS:.1%} to the central cost")

    def trial() -> Figures:
        runs = {way: _closed_loop(plant, _solver(plant, masses), masses, steps, few)[0] for few, way in _WAYS.items()}
        runs["theirs"] = theirs(*tuned)
        times = {key: median(run.seconds) for key, run in runs.items()}
        return times | {f"{key} excess": _excess(run, central) for key, run in runs.items()}

    got = bench.medians(trial)
    for way in _WAYS.values():
        yield Row(
            f"A control step of {masses} {plant.name} in one process, {way}, and AgentLib-MPC's ADMM",
            f"{_ms(got[way])}, closed-loop cost {got[f'{way} excess']:+.3%}",
            f"{solver}, penalty {tuned[1]}, {tuned[2]} iterations: {_ms(got['theirs'])}, {got['theirs excess']:+.3%}",
            got["theirs"] / got[way],
        )


def nonlinear(bench: Bench) -> Iterator[Row]:
    """A chain of pendulums from CasADi, against central Ipopt and against AgentLib-MPC."""
    yield from in_one_process(bench, PENDULUMS)
    yield from beside_agentlib(bench, PENDULUMS)


def _ms(seconds: float) -> str:
    return f"{number(1000 * seconds)} ms"


def _excess(trajectory: Trajectory, central: Trajectory) -> float:
    excess = trajectory.cost / central.cost - 1
    if excess > _EXCESS:
        raise BenchError(f"the closed loop cost {excess:.2%} more than the central controller's")
    return excess


def _central(plant: Plant, masses: int, steps: int) -> Trajectory:
    return drive(plant.name, plant.central(masses), masses, steps)


def _closed_loop(plant: Plant, step: Step, masses: int, steps: int, few: int | None) -> tuple[Trajectory, float]:
    """With the median of the rounds. The first step goes to the tolerance, and the others take a `few`."""
    rounds: list[int] = []

    def controller(states: np.ndarray) -> np.ndarray:
        asked = few if rounds else None
        status, taken, forces = step(states, asked)
        if status != ("max_rounds" if asked else "converged"):
            raise BenchError(f"a control step ended as {status}")
        rounds.append(taken)
        return forces

    return drive(plant.name, controller, masses, steps), median(rounds)


def _solver(plant: Plant, masses: int) -> Step:
    plans = [plant.plan(number, masses) for number in range(masses)]
    solver = pm.Solver([plan.operator() for plan in plans], tolerance=_TOLERANCE)

    def step(states: np.ndarray, rounds: int | None) -> tuple[str, int, np.ndarray]:
        measure(plans, states)
        result = solver.solve(shift=1, rounds=rounds)
        return result.status, result.rounds, np.array([plan.first_force() for plan in plans])

    return step


@contextmanager
def _network(bench: Bench, masses: int, delay: float) -> Iterator[Step]:
    """This process is the plant. A step lasts from the first state sent until the last force has come."""
    folder, (port, *ports) = bench.out(), free_ports(1 + 2 * masses)
    problem, keys, address = folder / "problem.toml", folder / "keys", f"127.0.0.1:{port}"
    problem.write_text(f"[network]\nagents = {masses}\n[solver]\ntolerance = {_TOLERANCE}\n")
    subprocess.run([*PROXMESH, "keys", keys, "--agents", str(masses)], check=True, capture_output=True)
    with ExitStack() as stack:
        flags = "--bind", address, "--keys", keys / "coordinator", "--out", folder / "results"
        stack.enter_context(Program(*PROXMESH, "coordinator", problem, *flags))
        nodes = []
        for agent, (inner, outer) in enumerate(zip(ports[::2], ports[1::2], strict=True)):
            if delay:
                stack.enter_context(relay(outer, inner, delay, math.inf))
            places = address, keys / f"agent-{agent}", f"127.0.0.1:{inner}", f"127.0.0.1:{outer if delay else inner}"
            command = [sys.executable, "-m", "benchmarks.programs.mass_node", *map(str, (agent, masses, *places))]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
            nodes.append(stack.enter_context(subprocess.Popen(command, cwd=Path(__file__).parents[1], **pipes)))
            stack.callback(nodes[-1].terminate)

        def step(states: np.ndarray, rounds: int | None) -> tuple[str, int, np.ndarray]:
            for node, state in zip(nodes, states.tolist(), strict=True):
                node.stdin.write(json.dumps([state, rounds]) + "\n")
            answers = [json.loads(node.stdout.readline() or '["a crash", 0, 0]') for node in nodes]
            statuses, taken, forces = zip(*answers, strict=True)
            return " and ".join(sorted(set(statuses))), max(taken), np.array(forces)

        yield step

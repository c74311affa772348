"""What the report says, as plain text and tables."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from proxmesh.dashboard.answer_view import view_answer
from proxmesh.method.status import NO_SOLUTION, Status
from proxmesh.records.folder import DECISIONS, RESULT, RUN, TABLES
from proxmesh.records.roster import NodeStatus
from proxmesh.records.solves import SolveRow
from proxmesh.records.text import coordinate_names, counted, duration, name_agents, number
from proxmesh.report import figures
from proxmesh.report.answer_figure import draw_answer
from proxmesh.report.saved_run import SavedLogs, SavedRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_ROWS = 1000
STRAGGLER_FACTOR = 1.5


@dataclass(frozen=True)
class Section:
    name: str
    """Its anchor, and the name of its figure's file."""
    title: str
    sentences: list[str]
    figure: "Figure | None" = None
    table: list[Sequence[str]] = field(default_factory=list)
    """A header, then rows."""
    quantities: Sequence[tuple[str, str, str]] = ()
    """Name, value and unit."""


def sections(run: SavedRun) -> list[Section]:
    parts: list[Callable[[SavedLogs], Section]] = [_convergence, _values, _topology, _inner, _time, _traffic, _settings]
    return [
        _answer(run),
        *([_solves(run.solves)] if run.solves else []),
        *(part(run.logs) for part in parts if run.logs),
    ]


def _answer(run: SavedRun) -> Section:
    result = run.result
    if result.status in NO_SOLUTION:
        return Section("answer", "Answer", [f"The problem is {result.status}, so it has no answer and no objective."])
    view = view_answer(result, run.logs.labels if run.logs else None)
    if result.solution is None or view is None:
        return Section("answer", "Answer", ["The run left no answer."])
    shown = result.solution[:MOST_ROWS]
    table: list[Sequence[str]] = [("name", "value")]
    table += zip(coordinate_names(result.names, len(shown)), (number(value, 9) for value in shown), strict=True)
    sentences = [] if result.status == Status.CONVERGED else ["This is the last iterate. The run did not converge."]
    if result.agents and (run.logs is None or len(result.agents) + len(result.absent) < run.logs.agents):
        sentences.append(f"It comes from {name_agents(sorted(agent.id for agent in result.agents))}.")
    if len(shown) < len(result.solution):
        sentences.append(f"The table has the first {len(shown):,} of the {len(result.solution):,} entries in {RESULT}.")
    if private := [f"{name}/" for name in (DECISIONS, TABLES) if (run.out / name).is_dir()]:
        sentences.append(f"The private decisions in full are in {' and '.join(private)}.")
    sentences += filter(None, (view["note"], *(chart["caption"] for chart in view["charts"])))
    return Section("answer", "Answer", sentences, draw_answer(view["charts"]), table, view["quantities"])


def _solves(solves: list[SolveRow]) -> Section:
    counts = Counter(row["status"] for row in solves)
    statuses = ", ".join(f"{count:,} ended {name}" for name, count in counts.most_common())
    usual, slow = np.percentile([row["seconds"] for row in solves], [50, 99])
    sentences = [
        f"Of the last {counted(len(solves), 'solve')}, {statuses}.",
        f"A solve took {_seconds(usual)} s at the median, and {_seconds(slow)} s at the 99th percentile.",
        "The sections below are of the one solve that the answer is from.",
    ]
    header = ("solve", "ended (UTC)", "status", "rounds", "time (s)", "objective", "agents absent")
    rows = [
        (
            f"{row['sequence']:,}",
            time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(row["time"])),
            row["status"],
            f"{row['rounds']:,}",
            _seconds(row["seconds"]),
            number(row["objective"]),
            str(row["absent"]),
        )
        for row in solves[: -MOST_ROWS - 1 : -1]
    ]
    return Section("solves", "Solves", sentences, figures.solves(solves), [header, *rows])


def _convergence(logs: SavedLogs) -> Section:
    figure = figures.convergence(logs)
    if figure is None:
        return Section("convergence", "Convergence", ["No round was logged."])
    sentences = [
        "Disagreement is the distance between neighbours, and step the distance moved in a round. "
        "Spread and imbalance are relative, and are what the agents compare with the tolerance."
    ]
    if lost := int(np.nansum(logs.history["gap"])):
        sentences.append(f"The log of {counted(lost, 'round')} is lost or incomplete.")
    return Section("convergence", "Convergence", sentences, figure)


def _values(logs: SavedLogs) -> Section:
    figure = figures.values(logs)
    text = "The largest of the logged coordinates, with a line for each agent in the sample that holds it."
    return Section("values", "Agents' values", [text if figure else "No values were logged."], figure)


def _topology(logs: SavedLogs) -> Section:
    if logs.agents > 1 and not len(logs.edges):
        return Section("topology", "Topology", ["The run ended before the agents' names had settled the links."])
    degrees = np.bincount(logs.edges.ravel(), minlength=logs.agents)
    each = " to ".join(map(str, sorted({degrees.min(), degrees.max()})))
    sentences = [
        f"{counted(logs.agents, 'agent')} and {counted(len(logs.edges), 'link')}; degree {each}, radius {logs.radius}.",
        f"The spectral gap of W is {number(logs.spectral_gap, 3)}; the nearer to 1, the faster agents can agree.",
    ]
    if lost := [agent for node in logs.nodes if node.state == "silent" for agent in node.agents]:
        sentences.append(f"At the end there was no word from {name_agents(lost, logs.labels)}.")
    table: list[Sequence[str]] = [(text, f"{at:,}") for at, text in logs.events]
    return Section("topology", "Topology", sentences, figures.topology(logs), table and [("event", "round"), *table])


def _inner(logs: SavedLogs) -> Section:
    figure, total = figures.inner_iterations(logs), int(logs.inner_iterations.sum())
    text = "No local solver reported any iterations, as is the case for steps in closed form."
    if total:
        busiest = int(logs.inner_iterations.argmax())
        most = f"{name_agents([busiest], logs.labels)} took the most, {int(logs.inner_iterations[busiest]):,}"
        text = f"The local solvers took {counted(total, 'iteration')} in all; {most}."
    return Section("inner-iterations", "Inner iterations", [text], figure)


def _time(logs: SavedLogs) -> Section:
    figure, title = figures.time_spent(logs), "Solving against waiting"
    if figure is None:
        return Section("time", title, ["No node reported its time."])
    slowest, *others = ranked = sorted(logs.nodes, key=lambda node: -node.solving_seconds)
    usual = float(np.median([node.solving_seconds for node in others or ranked]))
    figures_of = (
        f"solved for {_seconds(slowest.solving_seconds)} s and waited for {_seconds(slowest.waiting_seconds)} s"
    )
    who = name_agents(slowest.agents, logs.labels)
    if not others:
        return Section("time", title, [f"One process hosted {who}; it {figures_of}."])
    if slowest.solving_seconds > STRAGGLER_FACTOR * usual:
        sentences = [f"The straggler is the node of {who}: it {figures_of}."]
    else:
        sentences = [f"No node stands out. The busiest, that of {who}, {figures_of}."]
    next_most = _seconds(others[0].solving_seconds)
    sentences.append(f"The others solved for {next_most} s at most, and {_seconds(usual)} s at the median.")
    if len(ranked) > MOST_ROWS:
        sentences.append(f"The table has the {MOST_ROWS:,} busiest nodes, and {RUN} has them all.")
    header = ("node", "state", "round", "solving (s)", "waiting (s)", "bytes sent", "dropped", "restarts")
    return Section("time", title, sentences, figure, [header, *(_row(node, logs) for node in ranked[:MOST_ROWS])])


def _row(node: NodeStatus, logs: SavedLogs) -> Sequence[str]:
    times = map(_seconds, (node.solving_seconds, node.waiting_seconds))
    counts = (f"{count:,}" for count in (node.bytes_sent, node.dropped, node.restarts))
    return (name_agents(node.agents, logs.labels), node.state, f"{node.round:,}", *times, *counts)


def _seconds(seconds: float) -> str:
    return f"{seconds:,.0f}" if seconds >= 100 else f"{seconds:.3g}"


def _traffic(logs: SavedLogs) -> Section:
    figure = figures.bytes_sent(logs)
    if figure is None:
        return Section("bytes", "Bytes sent", ["No node reported sending anything. A simulation uses no sockets."])
    total, rounds = sum(node.bytes_sent for node in logs.nodes), sum(node.round for node in logs.nodes)
    each = f", or {_bytes(total / rounds)} for each node and round" if rounds else ""
    sentences = [f"The nodes sent {_bytes(total)} in all{each}."]
    if dropped := sum(node.dropped for node in logs.nodes):
        sentences.append(f"They dropped {counted(dropped, 'malformed message')}.")
    return Section("bytes", "Bytes sent", sentences, figure)


def _bytes(count: float) -> str:
    scale, unit = figures.byte_unit(count)
    return f"{round(count / scale, 1):g} {unit}"


def _settings(logs: SavedLogs) -> Section:
    rows = [(key, str(value).lower()) for key, value in logs.settings.items()]
    return Section("settings", "Settings", [], table=[("setting", "value"), *rows])


def headline(run: SavedRun) -> dict[str, str]:
    """The figures at the top of the page."""
    result = run.result
    facts = {"solve": f"{result.sequence:,}"} if run.solves else {}
    facts |= {"rounds": f"{result.rounds:,}", "time": duration(result.seconds)}
    if run.logs:
        facts["agents"] = f"{run.logs.agents:,}"
    if result.objective is not None:
        facts["objective"] = number(result.objective, 10)
    if result.constraint_violation is not None:
        facts["constraint violation"] = number(result.constraint_violation, 2)
    return facts

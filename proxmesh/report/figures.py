"""The report's figures. Each function gives None where the logs hold nothing to draw."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from proxmesh.method.status import Status
from proxmesh.operators.penalty import Array
from proxmesh.records.roster import NodeStatus
from proxmesh.records.solves import SolveRow
from proxmesh.report.network_figure import draw_graph
from proxmesh.report.saved_run import SavedLogs
from proxmesh.report.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PALE,
    PURPLE,
    RED,
    TEAL,
    is_narrow,
    legend_above,
    literal,
    new_figure,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BARS = 64
_MOST_PANELS = 4
_LARGEST = 1e150
"""A run that diverged logs numbers whose axis limits would overflow."""


def solves(rows: Sequence[SolveRow]) -> "Figure":
    figure, panels = new_figure(1, 3, height=2.8)
    numbers = np.array([row["sequence"] for row in rows])
    unsettled = np.array([row["status"] != Status.CONVERGED for row in rows])
    short = np.array([bool(row["absent"]) for row in rows]) & ~unsettled
    columns = {
        "Time (s)": [row["seconds"] for row in rows],
        "Rounds": [row["rounds"] for row in rows],
        "Objective": [row["objective"] for row in rows],
    }
    for axes, (title, column) in zip(panels, columns.items(), strict=True):
        heights = np.clip(np.array(column, dtype=float), -_LARGEST, _LARGEST)
        _line(axes, np.column_stack([numbers, heights]), color=BLUE, linewidth=1)
        for marked, colour, label in ((short, ORANGE, "agents absent"), (unsettled, RED, "not converged")):
            if marked.any():
                axes.plot(numbers[marked], heights[marked], "o", color=colour, markersize=4, label=label)
        axes.set(title=title, xlabel="solve")
        axes.locator_params("x", integer=True, nbins=5, min_n_ticks=1)
    if short.any() or unsettled.any():
        panels[0].legend()
    return figure


def convergence(logs: SavedLogs) -> "Figure | None":
    if not len(logs.history["round"]):
        return None
    titles = {"objective": "Objective", "constraint_violation": "Constraint violation", "alpha": "Step size α"}
    others = [name for name in titles if len(_curve(logs, name, positive=name != "objective"))]
    # The other curves stand side by side below the residuals, or one below the other on a narrow page.
    rows, columns = (len(others), 1) if is_narrow() or not others else (1, len(others))
    figure, (first,) = new_figure(height=3.6 + 2 * rows)
    grid = figure.add_gridspec(1 + rows, columns, height_ratios=[3] + [2] * rows)
    first.set_subplotspec(grid[0, :])
    for name, colour in (("step", GREY), ("disagreement", BLUE), ("spread", PURPLE), ("imbalance", TEAL)):
        if len(points := _curve(logs, name, positive=True)):
            _line(first, points, color=colour, label=name)
    if logs.tolerance:
        first.axhline(logs.tolerance, color=GREEN, linestyle="--", linewidth=1, label="tolerance")
    for index, (start, stop) in enumerate(logs.gaps):
        first.axvspan(start - 1, stop, color=GREY, alpha=0.25, linewidth=0, label=None if index else "log lost")
    _by_round(first, logs, "Residuals")
    if first.lines:
        first.set_yscale("log")
        legend_above(first)
    for place, name in enumerate(others, columns):
        axes = figure.add_subplot(grid[place])
        points = _curve(logs, name, positive=name != "objective")
        _line(axes, points, color=INK)
        if name != "objective" and np.nanmax(points[:, 1]) > 10 * np.nanmin(points[:, 1]):
            axes.set_yscale("log")
        _by_round(axes, logs, titles[name], ticks=4)
    return figure


def values(logs: SavedLogs) -> "Figure | None":
    from matplotlib import colormaps

    shown = sorted(logs.values.by_size()[:_MOST_PANELS])
    if not shown:
        return None
    figure, panels = new_figure(2, 2, height=5.2) if len(shown) == 4 else new_figure(1, len(shown), height=3.2)
    for axes, coordinate in zip(panels, shown, strict=True):
        curves = logs.values.curves(coordinate)
        for points, shade in zip(curves.values(), np.linspace(0.05, 0.95, len(curves)), strict=True):
            points = np.clip(points, -_LARGEST, _LARGEST)
            _line(axes, points, color=colormaps["turbo"](shade), linewidth=1.2 if len(curves) <= 12 else 0.7)
        axes.set(
            title=literal(logs.names[coordinate], 36 if is_narrow() else 100 // len(shown)),
            xlabel="round",
            xscale="log" if curves else "linear",
        )
        axes.minorticks_off()
    return figure


def topology(logs: SavedLogs) -> "Figure":
    figure, (axes,) = new_figure(height=3.4 if logs.agents <= 12 else 4.2 if is_narrow() else 6)
    lost = [agent for node in logs.nodes if node.state == "silent" for agent in node.agents]
    draw_graph(axes, logs.agents, logs.edges, logs.labels, lost)
    return figure


def inner_iterations(logs: SavedLogs) -> "Figure | None":
    points = _curve(logs, "inner_iterations")
    if not ((points[:, 1] > 0).any() or logs.inner_iterations.any()):
        return None
    figure, (by_round, by_agent) = new_figure(1, 2, height=3)
    _line(by_round, points, color=BLUE, linewidth=1)
    _by_round(by_round, logs, "In each round, over all agents")
    by_round.set_ylim(bottom=0)
    _bars(by_agent, [range(agent, agent + 1) for agent in range(logs.agents)], logs.inner_iterations, color=BLUE)
    by_agent.set_title("By agent, over all rounds")
    return figure


def time_spent(logs: SavedLogs) -> "Figure | None":
    solving, waiting = _of(logs, lambda node: node.solving_seconds), _of(logs, lambda node: node.waiting_seconds)
    if not (solving + waiting).any():
        return None
    figure, (both, alone) = new_figure(1, 2, height=3)
    blocks = [node.agents for node in logs.nodes]
    _bars(both, blocks, solving + waiting, color=PALE, label="waiting")
    _bars(both, blocks, solving, color=ORANGE, label="solving")
    both.set(title="Time", ylabel="seconds")
    legend_above(both)
    _bars(alone, blocks, solving, color=ORANGE)
    alone.set(title="Solving only", ylabel="seconds")
    return figure


def bytes_sent(logs: SavedLogs) -> "Figure | None":
    sent = _of(logs, lambda node: node.bytes_sent)
    if not sent.any():
        return None
    figure, (axes,) = new_figure(height=2.6)
    scale, unit = byte_unit(sent.max())
    _bars(axes, [node.agents for node in logs.nodes], sent / scale, color=TEAL)
    axes.set(title="Sent by each node", ylabel=unit)
    return figure


def byte_unit(count: float) -> tuple[int, str]:
    power = min(int(np.log10(max(count, 1)) // 3), 4)
    return 1000**power, ("bytes", "kB", "MB", "GB", "TB")[power]


def _of(logs: SavedLogs, figure: Callable[[NodeStatus], float]) -> Array:
    return np.array([figure(node) for node in logs.nodes], dtype=float)


def _curve(logs: SavedLogs, name: str, positive: bool = False) -> Array:
    rounds, column = logs.history["round"], logs.history[name]
    known = np.isfinite(column) & (column > 0 if positive else True)
    points = np.column_stack([rounds, np.clip(column, 1 / _LARGEST if positive else -_LARGEST, _LARGEST)])
    # A NaN breaks the line where the log is lost, and other rounds without a value are bridged.
    points[~known, 1] = np.nan
    return points[known | (logs.history["gap"] == 1)] if known.any() else points[:0]


def _line(axes: Any, points: Array, **look: Any) -> None:
    axes.plot(*points.T, marker="." if len(points) <= 20 else None, **look)


def _by_round(axes: Any, logs: SavedLogs, title: str, ticks: int = 8) -> None:
    axes.set(title=title, xlabel="round", xlim=(0, logs.history["round"].max(initial=1) * 1.02))
    axes.locator_params("x", integer=True, nbins=4 if is_narrow() else ticks)
    axes.minorticks_off()


def _bars(axes: Any, blocks: Sequence[range], heights: Array, **look: Any) -> None:
    """A bar over each block's agents."""
    starts, stops = np.array([(block.start, block.stop) for block in blocks]).T - 0.5
    if len(blocks) <= _MOST_BARS:
        axes.bar((starts + stops) / 2, heights, 0.8 * (stops - starts), **look)
    else:
        # One outline draws thousands of bars at once, and its edge keeps a lone tall one visible.
        axes.stairs(heights, [*starts, stops[-1]], fill=True, linewidth=0.6, rasterized=True, **look)
    axes.set(xlabel="agent", xlim=(-0.6, stops[-1] + 0.1))
    axes.locator_params("x", integer=True, nbins=12 if stops[-1] < 100 else 6, min_n_ticks=1)
    axes.grid(False, axis="x")

"""A picture of the network."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from proxmesh.dashboard.graph_points import drawable, place
from proxmesh.report.style import BLUE, GREY, RED, is_narrow, literal

_MOST_NUMBERED = 64
_MOST_LABELLED = 20


def draw_graph(
    axes: Any, agents: int, edges: NDArray[np.int64], labels: Sequence[str] | None = None, marked: Sequence[int] = ()
) -> None:
    """Points and lines as on the live page, with `marked` agents in red; for a large graph, its adjacency pattern."""
    from matplotlib.collections import LineCollection

    if not drawable(agents, len(edges)):
        _draw_pattern(axes, agents, edges)
        return
    points, numbered = place(agents, edges), agents <= _MOST_NUMBERED // (2 if is_narrow() else 1)
    axes.add_collection(LineCollection(list(points[edges]), colors=GREY, linewidths=1 if len(edges) < 100 else 0.45))
    colours = [RED if agent in marked else BLUE for agent in range(agents)]
    area = min(420, 10_000 / agents) if numbered else (1500 if is_narrow() else 4000) / agents
    axes.scatter(*points.T, s=area, c=colours, edgecolors="white", linewidths=0.6, zorder=2, clip_on=False)
    for agent, point in enumerate(points if numbered else []):
        axes.text(*point, str(agent), color="white", size=0.5 * area**0.5, ha="center", va="center_baseline")
        if labels and agents <= _MOST_LABELLED:
            offset = (0, 18 if point[1] > 0.1 else -18)
            name = literal(labels[agent], 18)
            axes.annotate(name, point, offset, textcoords="offset points", ha="center", va="center", size=8)
    axes.margins(0.1)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()


def _draw_pattern(axes: Any, agents: int, edges: NDArray[np.int64]) -> None:
    cells = min(agents, 250)
    pattern = np.zeros((cells, cells), dtype=bool)
    pattern[tuple((edges * cells // agents).T)] = True
    axes.imshow(pattern | pattern.T, cmap="Blues", vmin=0, vmax=1.2, extent=(0, agents, agents, 0))
    axes.set(title="Who is linked to whom", xlabel="agent", ylabel="agent")
    axes.grid(False)

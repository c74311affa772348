"""The figure of the answer: the charts that the live page draws, one below the other."""

from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np

from proxmesh.dashboard.answer_view import ChartView, MapView, SeriesView
from proxmesh.report.style import GREY, INK, RED, fitting, is_narrow, legend_above, literal, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LETTERS_ACROSS = 100
_MOST_IN_WORDS = 40
"""Points of a map that have room for their label and value."""


def draw_answer(charts: list[ChartView]) -> "Figure | None":
    if not charts:
        return None
    heights = [_inches(chart, first=chart is charts[0]) + _legend_inches(chart) for chart in charts]
    figure, panels = new_figure(len(charts), height=sum(heights))
    panels[0].get_gridspec().set_height_ratios(heights)
    for axes, chart in zip(panels, charts, strict=True):
        if chart["form"] == "plane":
            _draw_plane(axes, chart)
        elif chart["map"] is None:
            _draw_series(axes, chart)
        else:
            _draw_map(axes, chart, chart["map"])
        axes.set_title(literal(chart["title"], fitting(60 if is_narrow() and chart["form"] == "rows" else 80)))
        handles, _ = axes.get_legend_handles_labels()
        if len(handles) < 2 and all(one["style"] == "bars" for one in chart["series"]):
            continue
        if is_narrow():
            legend_above(axes)
        else:
            axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0)
    return figure


def _inches(chart: ChartView, first: bool) -> float:
    if chart["form"] == "rows":
        return 1.1 + 0.26 * len(chart["labels"])
    return 6.0 if chart["form"] in ("map", "plane") else 3.9 if first else 2.3


def _legend_inches(chart: ChartView) -> float:
    """Only on a narrow page does the legend take height from the plot."""
    return 0.1 * len(chart["series"]) if is_narrow() else 0.0


def _name(series: SeriesView) -> str:
    """Matplotlib leaves a label out of the legend if it starts with an underscore."""
    return " " * series["name"].startswith("_") + literal(series["name"], 28 if is_narrow() else 40)


def _draw_series(axes: Any, chart: ChartView) -> None:
    rows, labels = chart["form"] == "rows", [literal(label, 20 if is_narrow() else 32) for label in chart["labels"]]
    places, edges = np.arange(len(labels)), np.arange(len(labels) + 1) - 0.5
    above, below = np.zeros((2, len(labels)))
    has_bars = any(one["style"] == "bars" for one in chart["series"])
    stairs = {"baseline": None, "orientation": "horizontal" if rows else "vertical"}
    for series in chart["series"]:
        values = np.array(series["values"], dtype=float)
        look: dict[str, Any] = {"color": series["colour"] or INK, "label": _name(series)}
        if series["style"] == "bars":
            known = ~np.isnan(values)
            base = np.where(values < 0, below, above)[known]
            (axes.barh if rows else axes.bar)(places[known], values[known], 0.8, base, zorder=2, **look)
            above, below = above + np.fmax(values, 0), below + np.fmin(values, 0)
        elif series["style"] == "limits" and rows:
            axes.vlines(values, places - 0.45, places + 0.45, linewidth=2, zorder=4, **look)
        elif series["style"] == "limits":
            axes.stairs(values, edges, linestyle="--", linewidth=1.8, zorder=4, **stairs, **look)
        elif has_bars:
            axes.stairs(values, edges, fill=True, color=look["color"], alpha=0.07, linewidth=0)
            axes.stairs(values, edges, linewidth=1.2, zorder=3, **stairs, **look)
        else:
            axes.plot(places, values, marker="." if len(places) <= 20 else None, **look)
    along, across = (axes.yaxis, axes.xaxis) if rows else (axes.xaxis, axes.yaxis)
    step = 1 if rows else ceil(len(labels) * (max(map(len, labels)) + 2) / fitting(_LETTERS_ACROSS))
    along.set_ticks(places[::step], labels[::step])
    along.grid(False)
    along.set_label_text(literal(chart["axis"], 32 if is_narrow() else 60))
    across.set_label_text(literal(chart["unit"], 32 if is_narrow() else 60))
    axes.set(**{"ylim": (edges[-1], edges[0])} if rows else {"xlim": (edges[0], edges[-1])})


def _draw_plane(axes: Any, chart: ChartView) -> None:
    """A small dot for each moment, and a large one for the first."""
    for series in chart["series"]:
        x, y = np.array(series["values"], dtype=float).reshape(-1, 2).T
        axes.plot(x, y, marker=".", color=series["colour"], label=_name(series))
        axes.plot(x[:1], y[:1], marker="o", markersize=11, color=series["colour"])
    axes.set(xlabel=literal(chart["unit"], 32), ylabel=literal(chart["unit"], 32))
    axes.set_aspect("equal", adjustable="datalim")


def _draw_map(axes: Any, chart: ChartView, drawn: MapView) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import LineCollection
    from matplotlib.colors import LinearSegmentedColormap, to_rgb

    points, regions = np.array(drawn["points"]), drawn["regions"]
    ends = np.array([link[:2] for link in drawn["links"]])
    width = min(19.0, (50 if is_narrow() else 90) / len(points) ** 0.5)
    for index, series in enumerate(chart["series"]):
        own = np.array([region == index for region in regions])
        if own.any():
            pale = 1 - 0.25 * (1 - np.array(to_rgb(series["colour"] or GREY)))
            inner = list(points[ends[own[ends].all(axis=1)]])
            axes.add_collection(LineCollection(inner, colors=[pale], linewidths=2 * width, capstyle="round", zorder=0))
            axes.scatter(*points[own].T, s=(2 * width) ** 2, color=pale, linewidths=0, zorder=0, clip_on=False)
            axes.scatter([], [], s=90, color=pale, label=_name(series))
    axes.add_collection(LineCollection(list(points[ends]), colors=GREY, linewidths=1, zorder=1))
    if drawn["congested"]:
        full = list(points[ends[drawn["congested"]]])
        axes.add_collection(LineCollection(full, colors=RED, linewidths=3.5, zorder=2, label="at the limit"))
    shades = [shade or "white" for shade in drawn["shades"]]
    axes.scatter(*points.T, s=width**2, c=shades, edgecolors=INK, linewidths=0.5, zorder=3, clip_on=False)
    if len(points) <= _MOST_IN_WORDS:
        for point, label, text in zip(points, chart["labels"], drawn["texts"], strict=True):
            words = {"textcoords": "offset points", "ha": "center", "va": "center", "size": 8}
            axes.annotate(literal(label, 12), point, (0, 0.5 * width + 6), **words)
            axes.annotate(text, point, (0, -0.5 * width - 7), weight="bold", **words)
    scale = ScalarMappable(cmap=LinearSegmentedColormap.from_list("", list(drawn["scale"])))
    bar = axes.figure.colorbar(
        scale, ax=axes, location="bottom", shrink=0.7 if is_narrow() else 0.35, aspect=25, pad=0.01
    )
    bar.set_ticks([0, 1], labels=drawn["ends"])
    bar.set_label(literal(chart["unit"], 60), labelpad=-8)
    axes.margins(0.09)
    axes.set_axis_off()

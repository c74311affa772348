"""An answer made ready to draw: of bounded size, with its colours and captions. The page and the report both use it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from math import ceil
from typing import Literal, TypedDict

import numpy as np

from proxmesh.dashboard.graph_points import drawable, place
from proxmesh.dashboard.named_arrays import named_arrays
from proxmesh.operators.display import AT_LIMIT
from proxmesh.records.charts import JoinedChart, Series, Style
from proxmesh.records.result import Result
from proxmesh.records.summary import worth_showing
from proxmesh.records.text import amount, name_agents, printable

MOST_CHARTS = 12
MOST_QUANTITIES = 12
MOST_PLACES = 500
_MOST_ROWS = 30
_MOST_NAMED_LINKS = 8
_SHORT_LABEL = 5
_LARGEST = 1e150
"""Beyond this an axis would overflow."""

# Each reads on a light and on a dark ground. Red is kept for limits.
_PALETTE = (
    *("#3987e5", "#f0a020", "#22b07d", "#a273e8", "#2cc0d8", "#e578b8"),
    *("#94b82e", "#b9814f", "#6a6fe0", "#1d8f96", "#d8c24a", "#8494b0"),
)
_BESIDE_AGENTS = ("#8494b0", "#f07850", *_PALETTE[-2::-1])
_LIMITS = ("#f0384e", "#8494b0")
_LOW_TO_HIGH = ("#2b4fc4", "#3fb5c9", "#f3e06a", "#f08a24")


class SeriesView(TypedDict):
    name: str
    style: Style
    values: list[float | None]
    colour: str | None
    """None is the colour of text."""


class MapView(TypedDict):
    points: list[list[float]]
    links: list[tuple[int, int, float | None]]
    congested: list[int]
    """Places in `links`."""
    regions: list[int | None]
    """For each point, the place in the chart's series of the one that it belongs to."""
    texts: list[str]
    shades: list[str | None]
    scale: Sequence[str]
    ends: list[str]
    """The values at the two ends of `scale`."""


class ChartView(TypedDict):
    title: str
    unit: str
    axis: str
    caption: str
    form: Literal["columns", "rows", "map", "plane"]
    labels: list[str]
    series: list[SeriesView]
    map: MapView | None


class DisplayView(TypedDict):
    status: str
    sequence: int
    quantities: list[tuple[str, str, str]]
    charts: list[ChartView]
    note: str


def view_answer(result: Result, agent_labels: Sequence[str] | None) -> DisplayView | None:
    """None if the result has nothing that could be taken for an answer."""
    if result.solution is None or not worth_showing(result):
        return None
    display = result.display
    charts = display.charts or list(islice(named_arrays(result), MOST_CHARTS + 1))
    by_agent = any(one.agent is not None for chart in charts for one in chart.series)
    more = f"Only the first {MOST_CHARTS} charts are drawn." * (len(charts) > MOST_CHARTS)
    without = f"This answer leaves out {name_agents(result.absent, agent_labels)}." if result.absent else ""
    return {
        "status": result.status,
        "sequence": result.sequence,
        "quantities": [
            (printable(name, 60), amount(value), printable(unit, 30))
            for name, value, unit in display.quantities[:MOST_QUANTITIES]
        ],
        "charts": [_chart(chart, agent_labels, by_agent) for chart in charts[:MOST_CHARTS]],
        "note": " ".join(filter(None, (without, printable(display.note), more))),
    }


def _chart(chart: JoinedChart, agent_labels: Sequence[str] | None, by_agent: bool) -> ChartView:
    mapped = bool(chart.links) and drawable(len(chart.labels), len(chart.links))
    captions, step = [_congestion(chart)] if chart.links else [], ceil(len(chart.labels) / MOST_PLACES)
    if step > 1:
        captions.append(f"One in {step:,} of the {len(chart.labels):,} places is drawn.")
        thinned = [replace(one, values=_thinned(one.values, len(chart.labels), step)) for one in chart.series]
        chart = replace(chart, labels=chart.labels[::step], series=thinned)
    in_rows = len(chart.labels) <= _MOST_ROWS and max(map(len, chart.labels), default=0) > _SHORT_LABEL
    in_rows &= not any(one.style == "lines" for one in chart.series) and not chart.labels[0][:1].isdigit()
    planar = any(one.style == "paths" for one in chart.series)
    if planar:
        chart, mapped = replace(chart, series=[one for one in chart.series if one.style == "paths"]), False
    return {
        "title": printable(chart.title, 80),
        "unit": printable(chart.unit, 60),
        "axis": printable(chart.axis, 60),
        "caption": " ".join(captions),
        "form": "plane" if planar else "map" if mapped else "rows" if in_rows else "columns",
        "labels": [printable(label, 32) for label in chart.labels],
        "series": [
            {
                "name": printable(_series_name(one, agent_labels), 40),
                "style": one.style,
                "values": [value if value is None or abs(value) < _LARGEST else None for value in one.values],
                "colour": _colour(chart, one, by_agent),
            }
            for one in chart.series
        ],
        "map": _map(chart) if mapped else None,
    }


def _thinned(values: list[float | None], labels: int, step: int) -> list[float | None]:
    return np.array(values, dtype=object).reshape(labels, -1)[::step].ravel().tolist()


def _series_name(series: Series, agent_labels: Sequence[str] | None) -> str:
    if series.agent is None:
        return series.name
    return agent_labels[series.agent] if agent_labels and series.agent < len(agent_labels) else f"agent {series.agent}"


def _colour(chart: JoinedChart, series: Series, by_agent: bool) -> str | None:
    """An agent keeps its colour from chart to chart, and whoever else is missing."""
    place = [one.name for one in chart.series if one.style == series.style and one.agent is None]
    if series.agent is not None:
        return _PALETTE[series.agent % len(_PALETTE)]
    index = place.index(series.name)
    if series.style == "lines" and index == 0 and any(one.style == "bars" for one in chart.series):
        return None
    colours = _LIMITS if series.style == "limits" else _BESIDE_AGENTS if by_agent else _PALETTE
    return colours[index % len(colours)]


def _congested(chart: JoinedChart) -> list[int]:
    return [at for at, (_, _, loading) in enumerate(chart.links) if loading is not None and loading >= AT_LIMIT]


def _congestion(chart: JoinedChart) -> str:
    full = _congested(chart)
    named = ["–".join(printable(chart.labels[end], 32) for end in chart.links[at][:2]) for at in full]
    rest = f" and {len(full) - _MOST_NAMED_LINKS:,} more" * (len(full) > _MOST_NAMED_LINKS)
    return f"At the limit: {', '.join(named[:_MOST_NAMED_LINKS])}{rest}." if full else "No link is at its limit."


def _map(chart: JoinedChart) -> MapView:
    values = chart.stacked() or [None] * len(chart.labels)
    known = [value for value in values if value is not None] or [0.0]
    low, high = min(known), max(known)
    size = max(abs(low), abs(high))
    # Differences that the texts do not show would be the solver's noise.
    span = max(high - low, size / 100) or 1.0
    regions = {one.agent: at for at, one in enumerate(chart.series) if one.agent is not None}
    pairs = frozenset((min(start, end), max(start, end)) for start, end, _ in chart.links if start != end)
    return {
        "points": _points(len(chart.labels), pairs),
        "links": chart.links,
        "congested": _congested(chart),
        "regions": [None if owner is None else regions.get(owner) for owner in chart.owners],
        "texts": ["" if value is None else amount(value, size) for value in values],
        "shades": [None if value is None else _shade((value - low) / span) for value in values],
        "scale": _LOW_TO_HIGH,
        "ends": [amount(low, size), amount(low + span, size)],
    }


@lru_cache(maxsize=MOST_CHARTS)
def _points(count: int, pairs: frozenset[tuple[int, int]]) -> list[list[float]]:
    """A standing network draws the same map after every solve."""
    return place(count, np.array(sorted(pairs), dtype=np.int64).reshape(-1, 2)).round(4).tolist()


def _shade(fraction: float) -> str:
    stops = np.array([list(bytes.fromhex(colour[1:])) for colour in _LOW_TO_HIGH])
    channels = (np.interp(np.nan_to_num(fraction), np.linspace(0, 1, len(stops)), channel) for channel in stops.T)
    return "#" + bytes(round(channel) for channel in channels).hex()

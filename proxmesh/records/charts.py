"""Joins the agents' charts and quantities into the one picture of an answer, as charts.json holds it."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from proxmesh.method.reports import Outcome
from proxmesh.operators.display import Chart, Quantity
from proxmesh.records.folder import FORMAT
from proxmesh.records.text import json_numbers, name_agents

Style = Literal["bars", "lines", "limits", "paths"]
STYLES: tuple[Style, ...] = ("bars", "lines", "limits", "paths")
MOST_SERIES = 12
"""Of one style in a chart. Further bars are added into one, and further lines left out."""


@dataclass
class Series:
    name: str
    style: Style
    values: list[float | None]
    """One for each label. A path has two: x and then y."""
    agent: int | None = None
    """Whose it is, if it goes by its agent's name."""


@dataclass
class JoinedChart:
    title: str
    labels: list[str]
    unit: str = ""
    axis: str = ""
    series: list[Series] = field(default_factory=list)
    links: list[tuple[int, int, float | None]] = field(default_factory=list)
    """Two places in `labels`, and the loading."""
    owners: list[int | None] = field(default_factory=list)
    """With links: for each place, the agent that has shown it."""

    def stacked(self) -> list[float | None]:
        """The sum of the bars at each place that has any."""
        columns = zip(*(one.values for one in self.series if one.style == "bars"), strict=True)
        known = ([value for value in column if value is not None] for column in columns)
        return [sum(values) if values else None for values in known]


@dataclass
class Display:
    quantities: list[tuple[str, float | None, str]] = field(default_factory=list)
    """Name, value and unit."""
    charts: list[JoinedChart] = field(default_factory=list)
    note: str = ""
    """Whose private parts these are, unless they are everybody's."""

    def to_json(self) -> str:
        return json.dumps({"format": FORMAT, **vars(self)}, default=vars) + "\n"

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Display":
        """Raises LookupError, TypeError or ValueError if it is damaged."""
        quantities = [(str(name), json_numbers(value), str(unit)) for name, value, unit in stored["quantities"]]
        return cls(quantities, list(map(_read_chart, stored["charts"])), str(stored["note"]))


def join_exhibits(outcomes: Sequence[Outcome]) -> Display:
    """`outcomes` are in the agents' order."""
    items = [pair for outcome in outcomes for pair in outcome.exhibits.items]
    showing = (outcome for outcome in outcomes if outcome.exhibits.total and not outcome.exhibits.withheld)
    open_agents = [agent for outcome in showing for agent in outcome.agents]
    partial = len(open_agents) < max(outcome.exhibits.total for outcome in outcomes)
    note = whose = ""
    if partial and any(item.private for _, item in items):
        whose = f" ({name_agents(open_agents)})"
        note = f"Private decisions are shown for {name_agents(open_agents)} only."
    elif any(outcome.exhibits.withheld for outcome in outcomes):
        note = "Private decisions are not shown. A node that is started with --share-decisions shows its own."
    sums: dict[tuple[str, str], float] = {}
    parts: dict[str, list[tuple[int, Chart]]] = {}
    for agent, item in items:
        if not isinstance(item, Quantity):
            parts.setdefault(item.title, []).append((agent, item))
        elif item.private:
            key = item.name + whose, item.unit
            sums[key] = sums.get(key, 0.0) + item.value
        else:
            sums.setdefault((item.name, item.unit), item.value)
    quantities = [(name, json_numbers(value), unit) for (name, unit), value in sums.items()]
    return Display(quantities, [chart for chart in map(join_parts, parts.values()) if chart.labels], note)


def join_parts(parts: Sequence[tuple[int, Chart]]) -> JoinedChart:
    """Each with its agent's number."""
    places: dict[tuple[str, int], int] = {}
    where = [[places.setdefault(key, len(places)) for key in _keys(part.labels)] for _, part in parts]
    links = [
        (places.setdefault((start, 0), len(places)), places.setdefault((end, 0), len(places)), json_numbers(loading))
        for _, part in parts
        for start, end, loading in part.links
    ]
    owners: list[int | None] = [None] * len(places)
    for (agent, _), own in zip(parts[::-1], where[::-1], strict=True) if links else ():
        for place in own:
            owners[place] = agent
    return JoinedChart(
        title=parts[0][1].title,
        labels=[label for label, _ in places],
        unit=next((part.unit for _, part in parts if part.unit), ""),
        axis=next((part.axis for _, part in parts if part.axis), ""),
        series=[one for style in STYLES for one in _series(style, parts, where, len(places))],
        links=links,
        owners=owners if links else [],
    )


def _keys(labels: Sequence[str]) -> Iterator[tuple[str, int]]:
    """The second 18:00 of a two-day plan is another place than the first."""
    seen: Counter[str] = Counter()
    for label in labels:
        yield label, seen[label]
        seen[label] += 1


def _series(style: Style, parts: Sequence[tuple[int, Chart]], where: list[list[int]], size: int) -> list[Series]:
    width = _width(style)
    stated = [
        ((name, None if name else agent), own, np.reshape(values, (-1, width)), part.private)
        for (agent, part), own in zip(parts, where, strict=True)
        for name, values in getattr(part, style).items()
    ]
    keys = list(dict.fromkeys(key for key, *_ in stated))
    crowded = style == "bars" and len(keys) > MOST_SERIES
    shown = keys[: MOST_SERIES - crowded]
    rest = (f"{len(keys) - len(shown):,} others", None)
    rows = {key: np.full((size, width), np.nan) for key in shown + [rest] * crowded}
    for key, own, values, private in stated:
        if key in rows or crowded:
            row = rows[key if key in rows else rest]
            known, adds = row[own], private or key not in rows
            with np.errstate(all="ignore"):
                row[own] = np.where(np.isnan(known), values, known + np.where(adds & ~np.isnan(values), values, 0))
    return [Series(name, style, json_numbers(row.ravel()), agent) for (name, agent), row in rows.items()]


def _width(style: str) -> int:
    return 2 if style == "paths" else 1


def _read_chart(stored: dict[str, Any]) -> JoinedChart:
    labels = list(map(str, stored["labels"]))
    places = range(len(labels))
    series = [
        Series(
            str(one["name"]),
            STYLES[STYLES.index(one["style"])],
            json_numbers(np.reshape(one["values"], len(labels) * _width(one["style"]))),
            _agent(one["agent"]),
        )
        for one in stored["series"]
    ]
    links = [(places[start], places[end], json_numbers(loading)) for start, end, loading in stored["links"]]
    owners = [_agent(stored["owners"][place]) for place in places] if links else []
    return JoinedChart(str(stored["title"]), labels, str(stored["unit"]), str(stored["axis"]), series, links, owners)


def _agent(stored: Any) -> int | None:
    return None if stored is None else int(stored)

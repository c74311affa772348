"""What a model shows of its answer. The summary, the report and the live page all draw from these descriptions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from proxmesh.errors import InputError
from proxmesh.operators.penalty import Array

MOST_NUMBERS = 1_000_000
"""In one agent's part of a chart."""
AT_LIMIT = 0.999
"""The loading from which a link counts as congested."""

Numbers = Mapping[str, Sequence[float] | Array]
"""By the name in the legend, a number for each label."""


@dataclass
class Quantity:
    """A headline figure for the summary, the report and the live page. An operator's `display` returns it.

    Args:
        name: What it is called.
        value: This agent's part of it.
        unit: Its unit.
        private: If true, the agents' parts add up, and leave a node only with its decisions. If false, the first
            agent's value counts.

    Examples:
        >>> import proxmesh as pm
        >>> pump = pm.LeastSquares([[1]], [2])
        >>> pump.display = lambda step, sums: [pm.Quantity("flow", step.z[0], "l/s")]
        >>> [(name, round(value, 3), unit) for name, value, unit in pm.solve([pump]).display.quantities]
        [('flow', 2.0, 'l/s')]
    """

    name: str
    value: float
    unit: str = ""
    private: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        self.name, self.unit, self.private = str(self.name), str(self.unit), bool(self.private)
        (self.value,) = _numbers(self.value, 1, f"Quantity {self.name!r}")


@dataclass
class Chart:
    """An agent's part of a chart for the report and the live page. An operator's `display` returns it.

    The agents' parts of one title are joined by their labels and the names of their series.

    Args:
        title: The chart's title.
        labels: The places along the chart, such as hours, generators or buses.
        unit: The unit of the numbers.
        bars: By the name in the legend, a number for each label, or one for all. NaN leaves a gap. Bars are
            stacked, and the name "" stands for this agent.
        lines: Likewise, drawn as lines.
        limits: Likewise, drawn as limits.
        links: Triples (label, label, loading), which make the chart a map that is coloured by its bars. From a
            loading of 0.999 a link is at its limit.
        axis: What the labels are, such as "hour".
        private: If true, the agents' parts add up, and leave a node only with its decisions. If false, the first
            agent's part counts.
        paths: By the name in the legend, a point (x, y) for each label. They make the chart a view from above, on
            which the labels are moments in time.

    Examples:
        >>> import proxmesh as pm
        >>> pump = pm.LeastSquares([[1, 0], [0, 1]], [2, 3])
        >>> pump.display = lambda step, sums: [pm.Chart("Flow", ["06:00", "07:00"], "l/s", bars={"": step.z})]
        >>> [chart.title for chart in pm.solve([pump]).display.charts]
        ['Flow']
    """

    title: str
    labels: Sequence[str]
    unit: str = ""
    bars: Numbers = field(default_factory=dict)
    lines: Numbers = field(default_factory=dict)
    limits: Numbers = field(default_factory=dict)
    links: Sequence[tuple[str, str, float]] = ()
    axis: str = ""
    private: bool = field(default=True, kw_only=True)
    paths: Numbers = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        self.title, self.unit, self.axis = str(self.title), str(self.unit), str(self.axis)
        where, self.private = f"Chart {self.title!r}", bool(self.private)
        if isinstance(self.labels, str) or not hasattr(self.labels, "__len__"):
            raise InputError(f"{where}: labels must be a list or a range, not {self.labels!r:.60}")
        kinds = {"bars": self.bars, "lines": self.lines, "limits": self.limits, "paths": self.paths}
        for kind, named in kinds.items():
            if not isinstance(named, Mapping):
                raise InputError(f"{where}: {kind} must be a dictionary, such as {{'name': values}}")
        if len(self.labels) * sum(map(len, kinds.values())) > MOST_NUMBERS:
            raise InputError(f"{where} has over {MOST_NUMBERS:,} numbers; show a part of them")
        self.labels = list(map(str, self.labels))
        if self.paths and (self.bars or self.lines or self.limits or len(self.links)):
            raise InputError(f"{where}: paths need a chart of their own, with no bars, lines, limits or links")
        for name, path in self.paths.items():
            if np.ndim(np.asarray(path, dtype=object)) > 1 and np.shape(path)[1:] != (2,):
                raise InputError(f"{where}, {name!r} needs a row (x, y) for each label, not the shape {np.shape(path)}")
        for kind, named in kinds.items():
            count = len(self.labels) * (2 if kind == "paths" else 1)
            setattr(self, kind, {str(name): _numbers(named[name], count, f"{where}, {name!r}") for name in named})
        try:
            self.links = [(str(start), str(end), float(loading)) for start, end, loading in self.links]
        except (TypeError, ValueError):
            raise InputError(f"{where}: each of links must be (label, label, loading)") from None


Exhibit = Chart | Quantity


@dataclass(frozen=True)
class Exhibits:
    """What the agents of one block show, each with its agent's number."""

    items: list[tuple[int, Exhibit]] = field(default_factory=list)
    total: int = 0
    """How many agents took part in the whole network; 0 if the block got no chance to show anything."""
    withheld: bool = False
    """There were private items too."""

    def public(self) -> "Exhibits":
        kept = [(agent, item) for agent, item in self.items if not item.private]
        return replace(self, items=kept, withheld=self.withheld or len(kept) < len(self.items))


def _numbers(given: Any, count: int, where: str) -> list[float]:
    """One number stands for all."""
    try:
        values = np.asarray(given, dtype=float).ravel()
    except (TypeError, ValueError):
        raise InputError(f"{where} takes numbers, not {given!r:.60}") from None
    if len(values) not in (1, count):
        raise InputError(f"{where} has {len(values):,} numbers, and needs {count:,}")
    return values.tolist() * (1 if len(values) == count else count)

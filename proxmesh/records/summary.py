"""A result in a few lines for a person."""

from collections.abc import Sequence
from itertools import islice
from math import prod

from proxmesh.method.status import HOPELESS, Status
from proxmesh.operators.penalty import Array
from proxmesh.records.charts import Display
from proxmesh.records.folder import DECISIONS, RESULT, TABLES, UNFINISHED
from proxmesh.records.result import Result
from proxmesh.records.text import amount, coordinate_names, counted, duration, name_agents, number, printable

_MOST_ENTRIES = 32
_MOST_OF_AN_ARRAY = 6


def worth_showing(result: Result) -> bool:
    """Where a problem has no answer the iterates run away, and could only be mistaken for one."""
    return result.status not in HOPELESS


def summary(result: Result) -> str:
    lines = [_ending(result)]
    lines += [f"  {printable(line)}" for line in result.message.splitlines()]
    totals = [("objective", result.objective, 10), ("constraint violation", result.constraint_violation, 2)]
    lines += [f"{name}: {number(value, digits)}" for name, value, digits in totals if value is not None]
    if result.display.quantities and worth_showing(result):
        lines.append("answer:" if result.status == Status.CONVERGED else "last iterate (not converged):")
        lines += _displayed(result.display)
    elif result.solution is not None and len(result.solution) and worth_showing(result):
        lines.append("solution:" if result.status == Status.CONVERGED else "last iterate (not converged):")
        lines += _entries(result, result.solution)
    return "\n".join(lines + _locations(result))


def brief(result: Result) -> str | None:
    """One line, for a solve among many that went well and whose model has figures of its own."""
    if result.status != Status.CONVERGED or not result.display.quantities or result.save_error:
        return None
    without = f" without {name_agents(result.absent)}" if result.absent else ""
    figures = (f"{name} {amount(value)} {unit}".rstrip() for name, value, unit in result.display.quantities)
    return printable(f"{_ending(result)}{without}; {', '.join(figures)}")


def _ending(result: Result) -> str:
    return f"{result.status} after {counted(result.rounds, 'round')} in {duration(result.seconds)}"


def _displayed(display: Display) -> list[str]:
    """The model's own figures, and the range of each chart."""
    rows = [(name, f"{amount(value)} {unit}") for name, value, unit in display.quantities]
    for chart in display.charts:
        curves = [(one.name, one.values) for one in chart.series if one.style in ("lines", "limits")]
        named = [("", chart.stacked()), *curves]
        ranges = [f"{name} {_range(values)} {chart.unit}".strip() for name, values in named if _range(values)]
        rows += [(chart.title.lower(), "; ".join(ranges))] if ranges else []
    rows = [(printable(name, 48), printable(text, 200)) for name, text in rows[:_MOST_ENTRIES]]
    width = max(len(name) for name, _ in rows)
    return [f"  {name:<{width}}  {text}".rstrip() for name, text in rows]


def _range(values: Sequence[float | None]) -> str:
    known = [value for value in values if value is not None]
    scale = max(map(abs, known), default=0.0)
    return " to ".join(dict.fromkeys(amount(end(known), scale) for end in (min, max))) if known else ""


def _entries(result: Result, solution: Array) -> list[str]:
    """Entry by entry or, where a long array would crowd the other names out, a line for each name."""
    parts = list(islice(result.shapes.items(), _MOST_ENTRIES))
    if len(solution) <= _MOST_ENTRIES or not parts:
        parts = [(name, ()) for name in coordinate_names(result.names, min(len(solution), _MOST_ENTRIES))]
    rows, start, shown = [], 0, 0
    for name, shape in parts:
        values = solution[start : start + min(prod(shape), _MOST_OF_AN_ARRAY)]
        cells = " ".join(f"{value + 0.0: .7g}" for value in values) + (" ..." if prod(shape) > len(values) else "")
        rows.append((printable(name, 48) + (f" ({' x '.join(map(str, shape))})" if shape else ""), cells))
        start, shown = start + prod(shape), shown + len(values)
    width = max(len(name) for name, _ in rows)
    lines = [f"  {name:<{width}}  {cells}" for name, cells in rows]
    if len(solution) > shown:
        where = "--json prints them all" if result.folder is None else f"all are in {RESULT}"
        lines.append(f"  ... and {len(solution) - shown:,} more; {where}")
    return lines


def _locations(result: Result) -> list[str]:
    lines, home = [], result.folder
    if home is not None:
        lines.append(f"result: {home / RESULT}")
        if home.name == UNFINISHED and (home.parent / RESULT).exists():
            lines.append(f"  an earlier run's finished result is kept: {home.parent / RESULT}")
    unsaved = "not saved" if result.save_error else "not saved; --out DIR keeps them"
    if result.decisions:
        lines.append(f"decisions of {counted(len(result.decisions), 'agent')}: {home / DECISIONS if home else unsaved}")
    if result.tables:
        lines.append(f"tables ({printable(', '.join(result.tables), 200)}): {home / TABLES if home else unsaved}")
    return lines

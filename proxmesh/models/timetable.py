"""The slots of a plan, from their times: in order, of one length and without gaps, also where the clocks change."""

import math
from collections import Counter
from datetime import UTC, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from proxmesh.errors import InputError
from proxmesh.files import times
from proxmesh.files.table import Table
from proxmesh.files.times import DAY, HOUR, Moment
from proxmesh.files.wording import quoted, warn
from proxmesh.models.calendars import EITHER_ORDER, Calendar
from proxmesh.operators.penalty import Array

_CLOCK_CHANGES = ("Europe/Brussels", "Europe/London", "Europe/Helsinki", "America/New_York", "Australia/Sydney")
"""A zone for each common rule of daylight saving, to explain a skipped or repeated hour in times without a zone."""
_SAME_LENGTH = 0.01
"""`slot_hours` may differ by this share from the times, as 0.083 does from five minutes."""


class Times(NamedTuple):
    starts: Array
    """In seconds since 1970 UTC if `absolute`, and otherwise on a scale of the table's own."""
    offsets: Array
    """What the local clock is ahead of each start."""
    step: float
    dated: bool
    zone: tzinfo | None
    """As stated for the first slot."""

    @property
    def absolute(self) -> bool:
        return self.dated and self.zone is not None


class Timetable(NamedTuple):
    rows: list[int]
    """Each slot's row in the table."""
    hours: float
    labels: list[str] | None
    readings: tuple[Times, ...] = ()
    """Empty if the slots have no times, and two if day and month could be either."""

    def starts(self) -> list[str] | None:
        """In ISO 8601, with as much as the table tells: the time of day, the date, the offset from UTC."""
        if not self.readings:
            return None
        found = self.readings[0]
        local = [times.as_datetime(clock) for clock in (found.starts + found.offsets).tolist()]
        if len(self.readings) > 1 or not found.dated:
            return [each.time().isoformat() for each in local]
        zones = [timezone(timedelta(seconds=by)) if found.absolute else None for by in found.offsets.tolist()]
        return [each.replace(tzinfo=zone).isoformat() for each, zone in zip(local, zones, strict=True)]


class TimeColumn(NamedTuple):
    """The slots' times as they were written, for messages."""

    table: Table
    header: str
    cells: list[str]
    unpriced: set[int]
    holds_ends: bool = False

    def fault(self, row: int, cause: str) -> InputError:
        return self.table.fault(self.header, row, f"{quoted(self.cells[row])} {cause}")


def arranged(column: TimeColumn, calendar: Calendar, choices: list[tuple[list[Moment], list[Moment]]]) -> Timetable:
    """From the rows' starts and ends under each order of day and month. Those that give no even slots drop out."""
    readings, errors = [], []
    for starts, ends in choices:
        zones = _CLOCK_CHANGES if starts[0].dated and starts[0].zone is None else ()
        for zone in (UTC, *map(ZoneInfo, zones)):
            try:
                readings.append(_even_slots(column, starts, ends, zone, calendar.slot_hours))
                if zone is not UTC:
                    warn(
                        f"{column.table.path}: the times skip or repeat an hour just as clocks do in {zone}, so that "
                        "is taken for daylight saving; set timezone in [model] to say where they apply"
                    )
                break
            except InputError as error:
                errors.append(error)
    if not readings:
        raise errors[0]
    (rows, first), (other_rows, other) = readings[0], readings[-1]
    if (rows, first.step) != (other_rows, other.step):
        raise column.fault(0, EITHER_ORDER)
    hours = first.step / HOUR
    if calendar.slot_hours and not math.isclose(calendar.slot_hours, hours, rel_tol=_SAME_LENGTH):
        raise InputError(
            f"{column.table.path}: the times in column {quoted(column.header)} give slots of {hours:g} h, but "
            f"slot_hours is {calendar.slot_hours:g}; remove slot_hours, or correct the times"
        )
    if rows != sorted(rows):
        warn(f"{column.table.path} is not in order of time; its rows are sorted, and slot 0 is the earliest")
    as_written = not column.holds_ends and (not first.dated or len(readings) > 1)
    labels = [column.cells[row] for row in rows] if as_written else _labels(first)
    return Timetable(rows, calendar.slot_hours or hours, labels, tuple(found for _, found in readings))


def _even_slots(
    column: TimeColumn, starts: list[Moment], ends: list[Moment], assumed: tzinfo, slot_hours: float | None
) -> tuple[list[int], Times]:
    """The rows in order of time, and their times. Those without a zone are taken to be in the `assumed` one."""
    for row, start in enumerate(starts):
        if (start.dated, start.zone is None) != (starts[0].dated, starts[0].zone is None):
            raise column.fault(row, "and the first row differ in having a date or a zone; write them alike")
    instants = _dated_instants(column, starts, assumed) if starts[0].dated else _daily_instants(starts)
    if not instants:
        raise column.fault(0, "is a time that the clocks skip, and there is no other slot")
    rows = sorted(instants, key=instants.__getitem__)
    at = np.array([instants[row] for row in rows])
    offsets = np.array([starts[row].clock for row in rows]) - at if starts[0].dated else np.zeros(len(rows))
    lengths = [_length(starts[row], ends[row]) for row in rows] if ends else []
    counts = Counter(gap for gap in lengths or np.diff(at).tolist() if gap > 0)
    step = min(counts, key=lambda gap: (-counts[gap], gap), default=(slot_hours or 1.0) * HOUR)
    for slot in np.flatnonzero(np.diff(at) != step)[:1].tolist():
        raise column.fault(rows[slot + 1], _gap(at[slot + 1] - at[slot], step, at[slot] + offsets[slot]))
    for row, length in zip(rows, lengths, strict=False):
        if length != step and not ((length - step) % DAY in (HOUR, DAY - HOUR) and np.ptp(offsets)):
            raise column.fault(row, f"lasts {length / HOUR:g} h, but the others {step / HOUR:g} h; make them equal")
    return rows, Times(at - step * column.holds_ends, offsets, step, starts[0].dated, starts[rows[0]].zone)


def _dated_instants(column: TimeColumn, starts: list[Moment], assumed: tzinfo) -> dict[int, float]:
    """By row. Of two rows in the hour that clocks repeat, the earlier in the table's direction is in summer time."""
    instants, seen = {}, Counter[float]()
    for row in range(len(starts))[:: -1 if starts[0].clock > starts[-1].clock else 1]:
        start = starts[row]
        if found := start.instants(start.zone or assumed):
            instants[row] = found[min(seen[start.clock], len(found) - 1)]
            seen[start.clock] += 1
        elif row not in column.unpriced:
            raise column.fault(row, f"does not exist in {start.zone}, where the clocks skip that hour; delete the row")
    return instants


def _daily_instants(starts: list[Moment]) -> dict[int, float]:
    """By row. Each time of day is the one nearest to the row before, which may lie across midnight."""
    clocks = np.array([start.clock for start in starts], dtype=float)
    return dict(enumerate((clocks[0] + np.append(0, times.nearest_moves(clocks).cumsum())).tolist()))


def _length(start: Moment, end: Moment) -> float:
    """By the clock, so an hour more or less where the clocks change."""
    length = end.clock - start.clock if start.dated and end.dated else (end.clock - start.clock) % DAY
    # An end such as 18:59 or 18:14:59 is the slot's last minute or second.
    return length + (1 if length % 60 == 59 else 60 if length % 300 == 240 else 0)


def _gap(gap: float, step: float, clock_before: float) -> str:
    if not gap:
        return "repeats the time of another row; delete one, or set timezone in [model] if the clocks change then"
    if gap % step:
        return f"comes {gap / HOUR:g} h after the slot before, but slots last {step / HOUR:g} h; make them all equal"
    missing = times.as_datetime(clock_before + step)
    return f"follows a gap: the slot at {missing:%H:%M} is missing; add a row for each slot, in order of time"


def _labels(found: Times) -> list[str]:
    """As short as tells the slots apart."""
    local = [times.as_datetime(clock) for clock in (found.starts + found.offsets).tolist()]
    for form in ("%H:%M", "%d %b %H:%M"):
        if len(set(labels := [format(each, form) for each in local])) == len(labels):
            return labels
    return [f"{each:%d %b %H:%M:%S}{offset / HOUR:+g}" for each, offset in zip(local, found.offsets, strict=True)]

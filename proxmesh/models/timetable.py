"""The slots of a plan: their order, their length and their times, from a table with a row for each."""

import math
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from proxmesh.errors import InputError
from proxmesh.files import times
from proxmesh.files.header import letters
from proxmesh.files.numerals import is_number
from proxmesh.files.table import Table
from proxmesh.files.times import DAY, HOUR, Moment
from proxmesh.files.wording import quoted, warn
from proxmesh.models.columns import Columns, Field
from proxmesh.models.inputs import choice, insist, number
from proxmesh.operators.penalty import Array

START = Field(
    "start",
    r"(delivery|interval|period|slot)?(start|from|begin)(time|sat)?|(date)?time(stamp)?(utc)?|mtu|hours?|slot|(delivery)?period",
)
END = Field("end", r"(delivery|interval|period|slot|hour)?(end|ending|to|until)(time|sat|date)?|bis")
DATE = Field("date", r"(delivery|start)?(date|day)|datum")
EITHER_ORDER = 'could have the day or the month first; set dates = "day-first" or "month-first" in [model]'

_CLOCK_CHANGES = ("Europe/Brussels", "Europe/London", "Europe/Helsinki", "America/New_York", "Australia/Sydney")
"""A zone for each common rule of daylight saving, to explain a skipped or repeated hour in times without a zone."""
_SAME_LENGTH = 0.01
"""`slot_hours` may differ by this share from the times, as 0.083 does from five minutes."""


class Calendar(NamedTuple):
    """What [model] says about times."""

    slot_hours: float | None
    zone: tzinfo | None
    day_first: bool | None

    @classmethod
    def checked(cls, slot_hours: object, timezone: object, dates: object) -> "Calendar":
        return cls(
            None if slot_hours is None else number("slot_hours", slot_hours, positive=True),
            None if timezone is None else times.checked_zone(timezone),
            None if dates is None else choice("dates", dates, ("day-first", "month-first")) == "day-first",
        )

    def day_first_choices(self, cells: Sequence[str]) -> list[bool]:
        """The key `dates` settles only what the cells leave open, so that one key serves tables that differ."""
        choices = times.day_first_choices(cells)
        return choices if len(choices) == 1 or self.day_first is None else [self.day_first]

    def read(self, table: Table, header: str, cells: Sequence[str], day_first: bool) -> list[Moment]:
        """A column's cells, each in its own zone, or else in that of the column's name, or else in `timezone`."""
        zone, moments = times.zone_in(header) or self.zone, {}
        for row, cell in enumerate(cells):
            try:
                if cell not in moments:
                    moment = times.parse_time(cell, day_first)
                    moments[cell] = moment._replace(zone=moment.zone or zone)
            except ValueError as error:
                raise table.fault(header, row, f"{quoted(cell)} {error}") from None
        return [moments[cell] for cell in cells]

    def with_dates(self, table: Table, header: str | None, moments: list[Moment], day_first: bool) -> list[Moment]:
        """Times of day, joined to the dates in another column if there is one."""
        if header is None or all(moment.dated for moment in moments):
            return moments
        days = self.read(table, header, table.words(header), day_first)
        return [own if own.dated else own.on_day_of(day) for own, day in zip(moments, days, strict=True)]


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


def read_timetable(columns: Columns, calendar: Calendar, price: str) -> Timetable:
    """`price` names a column that is empty in a row that only stands in for the hour that clocks skip."""
    table = columns.table
    if not len(table):
        raise InputError(f"{table.path} has no rows; it needs one for each slot")
    header, end = _time_columns(columns)
    timetable = _timed(columns, calendar, header, end, price) if header else _untimed(columns, calendar)
    _check_numbering(table, timetable.rows)
    return timetable


def _time_columns(columns: Columns) -> tuple[str | None, str | None]:
    """Those of the slots' starts and ends. They are the same if the table has only ends."""
    table = columns.table
    ends = [columns.find(END)] if END.name in columns.mapped else columns.named(END.synonyms)
    end = next((name for name in ends if name and _holds_times(table, name, named=True)), None)
    if START.name in columns.mapped:
        return columns.find(START), end
    named = [name for name in columns.named(START.synonyms) if _holds_times(table, name, named=True)]
    named.sort(key=lambda name: (letters(name) != START.name, is_number(table.cell(name, 0))))
    others = [name for name in table.all_names if name not in ends and _holds_times(table, name, named=False)]
    others.sort(key=lambda name: -len(table.distinct(name)))
    days = [name for name in columns.named(DATE.synonyms) if _holds_times(table, name, named=True)]
    return next(iter(named + others + [name for name in days if len(table.distinct(name)) == len(table)]), end), end


def _holds_times(table: Table, header: str, named: bool) -> bool:
    """A column whose name does not say so must show it plainly: by times of day that change from row to row."""
    if table.all_names.count(header) > 1:
        return False
    cells = table.distinct(header)
    if not named:
        timed = [cell for cell in cells[:3] if times.is_written_time(cell) and ":" in cell]
        return len(cells) > 1 and not all(cell.endswith(" 00:00:00") for cell in timed)  # A workbook's plain dates.
    if any(times.is_written_time(cell) or times.is_hour_range(cell) for cell in cells[:2]):
        return True
    counted = [moment.clock for moment in map(times.counted_time, cells[:2]) if moment]
    return len(counted) == len(cells[:2]) and abs(counted[-1] - counted[0]) <= DAY


def _untimed(columns: Columns, calendar: Calendar) -> Timetable:
    table, rows = columns.table, list(range(len(columns.table)))
    found = [] if START.name in columns.mapped else columns.named(START.synonyms)
    if not found:
        return Timetable(rows, calendar.slot_hours or 1.0, None)
    header = min(found, key=lambda name: not letters(name).startswith(("start", "time", "hour")))
    labels = table.words(header, optional=True)
    if len(labels) > 1 and all(map(is_number, labels)):
        values = table.numbers(header)
        # Whole hours may label shorter slots, as 18, 18, 19, 19 do.
        if letters(header).startswith("hour") and ((calendar.slot_hours or 1) >= 1 or (values % 1).any()):
            return _by_hours(columns, calendar, header, values)
        if calendar.slot_hours is None and (np.diff(values) != 1).any() and letters(header) != "slot":
            warn(
                f"{table.path}: column {quoted(header)} holds no times, so the rows count as hours in their order; "
                "write times such as 18:00, or set slot_hours"
            )
    return Timetable(rows, calendar.slot_hours or 1.0, labels)


def _by_hours(columns: Columns, calendar: Calendar, header: str, hours: Array) -> Timetable:
    """Without an hour 0, hour 1 may start at midnight or at 01:00. The hours then only give the order and length."""
    table, clock_hours = columns.table, hours.min() == 0 and hours.max() < 24
    moments = [Moment(round(hour * 60) * 60, False, times.zone_in(header) or calendar.zone) for hour in hours.tolist()]
    date = _date_column(columns, header) if clock_hours else None
    orders = calendar.day_first_choices(table.distinct(date) if date else [])
    choices = [calendar.with_dates(table, date, moments, day_first) for day_first in orders]
    timetable = _arranged(
        _Column(table, header, table.words(header), set()), calendar, [(each, []) for each in choices]
    )
    return timetable if clock_hours else timetable._replace(readings=())


def _date_column(columns: Columns, header: str) -> str | None:
    if DATE.name in columns.mapped:
        return columns.find(DATE)
    dated = (name for name in columns.named(DATE.synonyms) if name != header)
    return next((name for name in dated if _holds_times(columns.table, name, named=True)), None)


class _Column(NamedTuple):
    """The slots' times as they were written, for messages."""

    table: Table
    header: str
    cells: list[str]
    unpriced: set[int]
    holds_ends: bool = False

    def fault(self, row: int, cause: str) -> InputError:
        return self.table.fault(self.header, row, f"{quoted(self.cells[row])} {cause}")


def _timed(columns: Columns, calendar: Calendar, header: str, end: str | None, price: str) -> Timetable:
    table, date = columns.table, _date_column(columns, header)
    cells = table.words(header)
    intervals = [list(map(times.without_partial_date, parts)) for parts in times.split_intervals(cells)]
    starts, ends = [parts[0] for parts in intervals], []
    if all(len(parts) == 2 for parts in intervals):
        end, ends = header, [parts[1] for parts in intervals]
    elif end and end != header:
        ends = list(map(times.without_partial_date, table.words(end)))
    orders = calendar.day_first_choices([*starts, *ends, *(table.distinct(date) if date else ())])
    if letters(header).startswith("mtu"):  # ENTSO-E's market time units always have the day first.
        orders = orders[:1]
    choices = [
        (
            calendar.with_dates(table, date, calendar.read(table, header, starts, day_first), day_first),
            calendar.read(table, end or header, ends, day_first),
        )
        for day_first in orders
    ]
    unpriced = set(np.flatnonzero(table.missing(price) | table.is_text(price)).tolist())
    return _arranged(_Column(table, header, cells, unpriced, end == header and not ends), calendar, choices)


def _arranged(column: _Column, calendar: Calendar, choices: list[tuple[list[Moment], list[Moment]]]) -> Timetable:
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
    labels = _labels(first) if first.dated and len(readings) == 1 else [column.cells[row] for row in rows]
    return Timetable(rows, calendar.slot_hours or hours, labels, tuple(found for _, found in readings))


def _even_slots(
    column: _Column, starts: list[Moment], ends: list[Moment], assumed: tzinfo, slot_hours: float | None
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


def _dated_instants(column: _Column, starts: list[Moment], assumed: tzinfo) -> dict[int, float]:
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
    moves = DAY / 2 - (DAY / 2 - np.diff(clocks)) % DAY
    return dict(enumerate((clocks[0] + np.append(0, moves.cumsum())).tolist()))


def _length(start: Moment, end: Moment) -> float:
    """By the clock, so an hour more or less where the clocks change."""
    return end.clock - start.clock if start.dated and end.dated else (end.clock - start.clock) % DAY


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


def _check_numbering(table: Table, rows: list[int]) -> None:
    """Slots count by position, so a column that numbers them otherwise would shift every window unnoticed."""
    try:
        numbers = table.numbers("slot", rows)
    except InputError:
        return  # No such column, or one of labels such as 18:00.
    insist(
        numbers == np.arange(len(numbers)),
        lambda slot: table.place(rows[slot]),
        lambda slot: f"this is slot {slot}, not {numbers[slot]:g}; list the slots in order, numbered from 0",
    )

"""Finds the times in a table with a row for each slot."""

import re

import numpy as np

from proxmesh.errors import InputError
from proxmesh.files import times
from proxmesh.files.header import letters
from proxmesh.files.numerals import is_number
from proxmesh.files.table import INDEX, Table
from proxmesh.files.times import DAY, Moment
from proxmesh.files.wording import quoted, warn
from proxmesh.models.calendars import Calendar
from proxmesh.models.columns import Columns, Field
from proxmesh.models.inputs import insist
from proxmesh.models.timetable import TimeColumn, Timetable, arranged
from proxmesh.operators.penalty import Array

_OF_A_SLOT = r"(delivery|interval|period|slot|valid|time|hour|datum)?"
_WHEN = r"((date)?time(stamp)?|s?at|date|zeit)?(utc|gmt|local)?"
START = Field(
    "start",
    rf"{_OF_A_SLOT}(start|from|beginn?|von|anfang){_WHEN}|"
    r"((date)?time(stamp)?|hours?)(utc|gmt|local)?|mtu|slot|(delivery)?period|(uhr)?zeit(punkt|stempel)?|stunde|heure",
)
END = Field("end", rf"{_OF_A_SLOT}(ende?|ending|to|until|bis){_WHEN}")
DATE = Field("date", r"(delivery|start)?(date|day)|datum")
_OF_THE_EXPORT = re.compile(r"fetch|retriev|download|export|creat|updat|modif|publi|issued")
_HOURS = re.compile(r"hour|stunde|heure")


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
    timed_ends = [name for name in ends if name and _holds_times(table, name)]
    end = min(timed_ends, key=lambda name: _holds_only_dates(table, name), default=None)
    if START.name in columns.mapped:
        return columns.find(START), end
    candidates = [name for name in columns.named(f"{START.synonyms}|{DATE.synonyms}") if _holds_times(table, name)]
    days = [name for name in candidates if _holds_only_dates(table, name)]
    named = [name for name in columns.named(START.synonyms) if name in candidates and name not in days]
    named.sort(key=lambda name: (letters(name) != START.name, is_number(table.cell(name, 0))))
    if named or (end and END.name in columns.mapped):
        return next(iter(named), end), end
    others = [name for name in table.all_names if name not in ends and _shows_times(table, name)]
    if not others:
        daily = [name for name in candidates if len(table.distinct(name)) == len(table)]
        ends_tell_more = end and not _holds_only_dates(table, end)
        return daily[0] if daily and not ends_tell_more else end, end
    header = max(others, key=lambda name: len(table.distinct(name)))
    if not (end or header in (INDEX, *candidates)):
        warn(
            f"{table.path}: the times in column {quoted(header)} are taken for the starts of the slots; say what they "
            f'are in [model] with columns = {{ start = "{header}" }}, or end = "{header}", or else start = ""'
        )
    return header, end


def _holds_times(table: Table, header: str) -> bool:
    """Of a column whose name suggests so, but which may also number or label the slots."""
    cells = table.distinct(header)[:2] if table.all_names.count(header) == 1 else []
    if any(times.is_written_time(cell) or times.is_hour_range(cell) for cell in cells):
        return True
    counted = [moment.clock for moment in map(times.counted_time, cells) if moment]
    return len(counted) == len(cells) > 0 and abs(counted[-1] - counted[0]) <= DAY


def _shows_times(table: Table, header: str) -> bool:
    """Of a column with any other name: it needs times of day that change from row to row."""
    if table.all_names.count(header) > 1 or _OF_THE_EXPORT.search(letters(header)):
        return False
    starts = [parts[0] for parts in times.split_intervals(table.distinct(header)[:3])]
    timed = all(map(times.is_readable_time, starts)) and any(map(times.time_of_day_in, starts))
    return len(starts) > 1 and timed and not _holds_only_dates(table, header)


def _holds_only_dates(table: Table, header: str) -> bool:
    """A workbook gives them with the time of midnight."""
    return all(times.is_plain_date(cell.removesuffix(" 00:00:00")) for cell in table.distinct(header)[:3])


def _untimed(columns: Columns, calendar: Calendar) -> Timetable:
    table, rows = columns.table, list(range(len(columns.table)))
    found = [] if START.name in columns.mapped else columns.named(f"{START.synonyms}|hourending")
    if not found:
        return Timetable(rows, calendar.slot_hours or 1.0, None)
    header = min(found, key=lambda name: not letters(name).startswith(("start", "time", "hour")))
    labels = table.words(header, optional=True)
    if len(labels) > 1 and all(map(is_number, labels)):
        values = table.numbers(header)
        # Whole hours may label shorter slots, as 18, 18, 19, 19 do.
        if _HOURS.match(letters(header)) and ((calendar.slot_hours or 1) >= 1 or (values % 1).any()):
            return _by_hours(columns, calendar, header, values)
        if calendar.slot_hours is None and (np.diff(values) != 1).any() and letters(header) != "slot":
            warn(
                f"{table.path}: column {quoted(header)} holds no times, so the rows count as hours in their order; "
                "write times such as 18:00, or set slot_hours"
            )
    return Timetable(rows, calendar.slot_hours or 1.0, labels)


def _by_hours(columns: Columns, calendar: Calendar, header: str, hours: Array) -> Timetable:
    """Hours count from 0 if they start the slots, and from 1 to 24 if they end them.

    Where neither shows, hour 1 may start at midnight or at 01:00, so the hours only give the order and the length.
    """
    table, ending = columns.table, letters(header) == "hourending" or set(hours.tolist()) == set(range(1, 25))
    clock_hours = ending or (hours.min() == 0 and hours.max() < 24)
    hours = hours - ending
    moments = [Moment(round(hour * 60) * 60, False, times.zone_in(header) or calendar.zone) for hour in hours.tolist()]
    date = _date_column(columns, header) if clock_hours else None
    orders = calendar.day_first_choices(table.distinct(date) if date else [])
    choices = [calendar.with_dates(table, date, moments, day_first) for day_first in orders]
    timetable = arranged(
        TimeColumn(table, header, table.words(header), set()), calendar, [(each, []) for each in choices]
    )
    return timetable if clock_hours else timetable._replace(readings=())


def _date_column(columns: Columns, header: str) -> str | None:
    if DATE.name in columns.mapped:
        return columns.find(DATE)
    dated = (name for name in columns.named(DATE.synonyms) if name != header)
    filled = (name for name in dated if _holds_times(columns.table, name) and not columns.table.missing(name).any())
    return next(filled, None)


def _timed(columns: Columns, calendar: Calendar, header: str, end: str | None, price: str) -> Timetable:
    table = columns.table
    cells = table.words(header, optional=True)
    try:
        choices = _starts_and_ends(columns, calendar, header, end)
    except InputError:
        if not (clocks := _even_times_of_day(cells)):
            raise
        if re.search(r"\d{4}", cells[0]):
            warn(str(table.fault(header, 0, f"the date in {quoted(cells[0])} is not read, only the time of day")))
        choices = [([Moment(clock, False, times.zone_in(header) or calendar.zone) for clock in clocks], [])]
    unpriced = set(np.flatnonzero(table.missing(price) | table.is_text(price)).tolist())
    return arranged(TimeColumn(table, header, cells, unpriced, end == header and not choices[0][1]), calendar, choices)


def _starts_and_ends(
    columns: Columns, calendar: Calendar, header: str, end: str | None
) -> list[tuple[list[Moment], list[Moment]]]:
    """For each order of day and month that the cells allow."""
    table, date = columns.table, _date_column(columns, header)
    intervals = times.split_intervals(table.words(header))
    starts, ends = [parts[0] for parts in intervals], []
    if all(len(parts) == 2 for parts in intervals):
        end, ends = header, [parts[1] for parts in intervals]
    elif end and end != header:
        ends = table.words(end)
    orders = calendar.day_first_choices([*starts, *ends, *(table.distinct(date) if date else ())])
    if letters(header).startswith("mtu"):  # ENTSO-E's market time units always have the day first.
        orders = orders[:1]
    return [
        (
            calendar.with_dates(table, date, calendar.read(table, header, starts, day_first), day_first),
            calendar.read(table, end or header, ends, day_first),
        )
        for day_first in orders
    ]


def _even_times_of_day(labels: list[str]) -> list[float] | None:
    """For labels that are only partly times: Mon 18:00, 3. Juni 2024 18:00, or a time in every fourth row.

    None unless the times of day in them are evenly spaced. Dates that can be read are never given up for this.
    """
    found = {row: clock for row, label in enumerate(labels) if (clock := times.time_of_day_in(label))}
    if len(found) < 2 or any(labels[max(found) + 1 :]) or not all(map(times.is_readable_time, found.values())):
        return None
    if any(times.is_readable_time(label) and not times.is_time_of_day(label) for label in labels):
        return None
    rows, clocks = np.array(list(found)), np.array([times.parse_time(cell, True).clock for cell in found.values()])
    steps = np.unique(times.nearest_moves(clocks) / np.diff(rows))
    if len(steps) > 1 or not steps[0]:
        return None
    return ((clocks[0] + (np.arange(len(labels)) - rows[0]) * steps[0]) % DAY).tolist()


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

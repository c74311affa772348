"""When each vehicle arrives and departs, counted in slots from the start of the first one."""

from zoneinfo import ZoneInfo

import numpy as np

from proxmesh.errors import InputError
from proxmesh.files import times
from proxmesh.files.times import DAY, Moment
from proxmesh.files.units import split_unit
from proxmesh.files.wording import quoted, warn
from proxmesh.models.calendars import EITHER_ORDER, Calendar
from proxmesh.models.columns import Columns, Field
from proxmesh.models.inputs import insist
from proxmesh.models.timetable import Times, Timetable
from proxmesh.operators.penalty import Array

_OF_A_STAY = r"(utc)?(session|charging|transaction)?"
_ARRIVING = _OF_A_STAY + r"(arriv(e|ed|al)|start(ed)?|plug(ged)?in|connect(ed|ion)?|ankunft|beginn)"
_DEPARTING = (
    _OF_A_STAY + r"(depart(ed|ure)?|end(ed)?|stop(ped)?|plug(ged)?out|unplug(ged)?|disconnect(ed|ion)?|abfahrt|ende)"
)
_WHEN = r"((date)?time(stamp)?|at|zeit)?(utc)?"
ARRIVE, DEPART = Field("arrive", _ARRIVING + _WHEN), Field("depart", _DEPARTING + _WHEN)
ARRIVE_DATE, DEPART_DATE = (
    Field("arrive_date", _ARRIVING + "date|date|datum"),
    Field("depart_date", _DEPARTING + "date"),
)
_SET_ZONE = 'name the zone of the times that have none in [model], as in timezone = "Europe/Berlin"'


def read_stays(columns: Columns, timetable: Timetable, calendar: Calendar) -> tuple[Array, Array]:
    """Given as times, they may lie within a slot, before the first or after the last."""
    table = columns.table
    headers = [_header(columns, ARRIVE, ARRIVE_DATE), _header(columns, DEPART, DEPART_DATE)]
    first = [table.cell(header, 0) for header in headers] if len(table) else []
    if not any(times.is_written_time(cell) or (timetable.readings and times.counted_time(cell)) for cell in first):
        return _numbered(columns, headers, len(timetable.rows))
    if not timetable.readings:
        raise table.fault(
            headers[0], 0, "the stays are times, but the slots have none; give the slots a column start, such as 18:00"
        )
    fields = zip(first, (ARRIVE_DATE, DEPART_DATE), strict=True)
    dates = [columns.find(field) if times.is_time_of_day(cell) else None for cell, field in fields]
    cells = [cell for header in (*headers, *dates) if header for cell in table.distinct(header)]
    if timetable.hours < 24 and all(map(times.is_plain_date, cells)):
        raise table.fault(headers[0], 0, f"{quoted(first[0])} has no time of day; write it as 2024-06-03 18:00")
    orders = calendar.day_first_choices(cells)
    # Where day and month could be either, the reading counts that puts the most stays within the slots.
    readings, errors = [], []
    for day_first in orders:
        arrivals, departures = (
            calendar.with_dates(table, date, calendar.read(table, header, table.words(header), day_first), day_first)
            for header, date in zip(headers, dates, strict=True)
        )
        for slots in timetable.readings:
            try:
                readings.append(_Placing(columns, headers, slots, calendar).stays(arrivals, departures))
            except InputError as error:
                errors.append(error)
    if not readings:
        raise errors[0]
    within = [int(((arrive < len(timetable.rows)) & (depart > 0)).sum()) for arrive, depart in readings]
    best, *others = (stays for stays, count in zip(readings, within, strict=True) if count == max(within))
    for other in others:
        for row in np.flatnonzero((best != other).any(axis=0))[:1].tolist():
            stay = " to ".join(quoted(table.cell(header, row)) for header in headers)
            raise InputError(f"{table.place(row)}: the stay from {stay}, or the slots' dates, {EITHER_ORDER}")
    if others:
        warn(f"{table.path}: the dates {EITHER_ORDER}. The plan is the same either way")
    return best[0], best[1]


def _header(columns: Columns, time: Field, date: Field) -> str:
    """Some lists have the date and the time of day together, under a name such as Start Date."""
    return columns.find(time) or columns.find(date) or columns.require(time)


def _numbered(columns: Columns, headers: list[str], slots: int) -> tuple[Array, Array]:
    table = columns.table
    for header in headers:
        if (unit := split_unit(header)[1]) and "slot" not in unit.lower():
            raise InputError(
                f"{table.path}, column {quoted(header)}: plain numbers count slots, not {quoted(unit)}; write times "
                "such as 18:00, or remove the unit"
            )
    arrive, depart = map(table.numbers, headers)
    insist(
        (arrive % 1 == 0) & (depart % 1 == 0) & (arrive >= 0) & (arrive <= depart) & (depart <= slots),
        table.place,
        lambda row: (
            f"arrive = {arrive[row]:g} and depart = {depart[row]:g} must be whole slot numbers "
            f"with 0 <= arrive <= depart <= {slots}, the number of slots, or else times such as 18:00"
        ),
    )
    return arrive, depart


class _Placing:
    """Puts stays on the slots' scale of time."""

    def __init__(self, columns: Columns, headers: list[str], slots: Times, calendar: Calendar) -> None:
        self._table, self._headers, self._slots, self._zone = columns.table, headers, slots, calendar.zone
        self._begin, self._end = slots.starts[0], slots.starts[-1] + slots.step
        self._offsets = np.unique(slots.offsets).tolist()

    def stays(self, arrivals: list[Moment], departures: list[Moment]) -> Array:
        """A row of arrivals and a row of departures."""
        found = []
        for row, (arrive, depart) in enumerate(zip(arrivals, departures, strict=True)):
            self._check(row, 0, arrive)
            self._check(row, 1, depart)
            arrive, depart = self._on_their_days(row, arrive, depart)
            found.append([self._instant(row, 0, arrive), self._instant(row, 1, depart)])
            if found[-1][1] < found[-1][0]:
                raise self._fault(row, 1, "is before the arrival")
        return (np.array(found).T - self._begin) / self._slots.step

    def _check(self, row: int, side: int, moment: Moment) -> None:
        slots = self._slots
        if moment.dated and not slots.dated:
            raise self._fault(row, side, "has a date, but the slots have none; give dates in both tables or in neither")
        if not slots.absolute and moment.zone not in (None, self._zone, slots.zone):
            raise self._fault(row, side, f"has a time zone, but the slots have none; {_SET_ZONE}")
        if slots.absolute and moment.zone is None and self._offsets == [0] and not isinstance(slots.zone, ZoneInfo):
            raise self._fault(row, side, f"has no time zone, and the slots are in UTC; {_SET_ZONE}")

    def _on_their_days(self, row: int, arrive: Moment, depart: Moment) -> tuple[Moment, Moment]:
        """A departure that has only a time of day is the next such time after the arrival."""
        length = (depart.clock - arrive.clock) % DAY or DAY
        if not depart.dated:
            length = max(length, depart.clock - arrive.clock % DAY)  # As from 06:00 to 31:00.
        if arrive.dated:
            return arrive, depart if depart.dated else depart._replace(clock=arrive.clock + length)
        if depart.dated:
            return arrive._replace(clock=depart.clock - length), depart
        begin, end = (instant + self._offset(instant, arrive) for instant in (self._begin, self._end))
        daily = np.arange(begin // DAY - 1, end // DAY + 1) * DAY + arrive.clock % DAY
        inside = daily[(daily >= begin) & (daily + length <= end)]
        fitting = inside if len(inside) else daily[(daily < end) & (daily + length > begin)]
        if len(fitting) > 1:
            raise self._fault(row, 0, "starts a stay that meets the slots on more than one day; add the dates")
        clock = float(fitting[0] if len(fitting) else daily[daily < begin][-1])
        return arrive._replace(clock=clock), depart._replace(clock=clock + length)

    def _offset(self, instant: float, moment: Moment) -> float:
        """That of the moment's zone, or else that of the slots' own clock."""
        if moment.zone and self._slots.absolute:
            return times.offset_at(instant, moment.zone)
        return self._slots.offsets[max(int(np.searchsorted(self._slots.starts, instant, "right")) - 1, 0)]

    def _instant(self, row: int, side: int, moment: Moment) -> float:
        if moment.zone and self._slots.absolute:
            found = moment.instants(moment.zone)
        else:
            found = [moment.clock - by for by in self._offsets if self._offset(moment.clock - by, moment) == by]
        if not found:
            raise self._fault(row, side, "lies in the hour that the clocks skip; correct it")
        if len(found) > 1:
            raise self._fault(row, side, "lies in the hour that the clocks repeat; add its offset, such as +02:00")
        return found[0]

    def _fault(self, row: int, side: int, cause: str) -> InputError:
        header = self._headers[side]
        return self._table.fault(header, row, f"{quoted(self._table.cell(header, row))} {cause}")

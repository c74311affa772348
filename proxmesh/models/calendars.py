"""Reads a column of times, with what the other columns and [model] say about their zone and their dates."""

import re
from collections.abc import Sequence
from datetime import tzinfo
from typing import NamedTuple

from proxmesh.files import times
from proxmesh.files.header import letters
from proxmesh.files.table import Table
from proxmesh.files.times import Moment
from proxmesh.files.wording import quoted, warn
from proxmesh.models.inputs import choice, number

EITHER_ORDER = 'could have the day or the month first; set dates = "day-first" or "month-first" in [model]'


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
        """A time's zone is the first to be found: in its cell, its column's name, a column of zones, or `timezone`."""
        named, beside = times.zone_in(header), _zones_beside(table, header)
        parsed: dict[str, Moment] = {}
        moments = []
        for row, cell in enumerate(cells):
            try:
                moment = parsed[cell] = parsed.get(cell) or times.parse_time(cell, day_first)
            except ValueError as error:
                raise table.fault(header, row, f"{quoted(cell)} {error}") from None
            moments.append(moment._replace(zone=moment.zone or named or beside[row] or self.zone))
        return moments

    def with_dates(self, table: Table, header: str | None, moments: list[Moment], day_first: bool) -> list[Moment]:
        """Times of day, joined to the dates in another column if there is one."""
        if header is None or all(moment.dated for moment in moments):
            return moments
        days = self.read(table, header, table.words(header), day_first)
        return [own if own.dated else own.on_day_of(day) for own, day in zip(moments, days, strict=True)]


def _zones_beside(table: Table, header: str) -> list[tzinfo | None]:
    """By row, from the next column of zones to the right, or else from the last one to the left."""
    place = table.all_names.index(header)
    nearest = [*table.all_names[place + 1 :], *table.all_names[:place][::-1]]
    column = next((name for name in nearest if re.search("timezone|zeitzone|^tz$", letters(name))), None)
    if column is None:
        return [None] * len(table)
    zones = {cell: times.zone_in(cell) for cell in table.distinct(column)}
    for cell in [cell for cell, zone in zones.items() if cell and zone is None][:1]:
        warn(f"{table.path}, column {quoted(column)}: the zone {quoted(cell)} is unknown, and is not applied")
    return [zones[cell] for cell in table.words(column, optional=True)]

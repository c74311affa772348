"""Dates and times as people and programs write them. dateutil parses them; nothing here guesses at what is missing."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from dateutil import parser
from numpy.typing import NDArray

from proxmesh.errors import InputError
from proxmesh.files.header import spaced
from proxmesh.files.numerals import to_number

HOUR, DAY = 3600, 86400
_EPOCH = datetime(1970, 1, 1)
_NO_DATE = datetime(4, 1, 1)
_SPREADSHEET_DAYS_TO_1970 = 25569

_HOURS_FROM_UTC = {"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_HOURS_FROM_UTC |= {"EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_MARKET_ZONES = {"WET": "Europe/Lisbon", "CET": "Europe/Brussels", "EET": "Europe/Helsinki"}
"""Above a column, power exchanges mean by these the local time, in summer too."""
_AMERICAN_ZONES = {"Pacific": "Los_Angeles", "Mountain": "Denver", "Central": "Chicago", "Eastern": "New_York"}
_BOTH_SEASONS = re.compile(r"\(?\b([WCE]ET)/[WCE]EST\b\)?")

_CLOCK = r"\d\d?(?::\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]\.?m\.?)?| ?[ap]\.?m\.?|h\d\d)"
_DAY_AND_MONTH = re.compile(r"(?<![\d./:+-])(\d\d?)([./-]) ?(\d\d?)\2 ?(?:\d\d){1,2}(?![\d:])")
_HOUR_RANGE = re.compile(r"(\d\d?) ?[-–] ?(\d\d?)")
_TIME = re.compile(rf"(?i){_CLOCK}(?![a-z]{{2}})|\d{{4}}[./-]\d\d?[./-]\d|\d{{8}}T\d|\b\d\d?[ -][a-z]{{3,}}[ -]\d{{4}}")


class Moment(NamedTuple):
    clock: float
    """The seconds that the writer's clock had counted since 1970, or since midnight if there is no date."""
    dated: bool
    zone: tzinfo | None = None

    def on_day_of(self, other: "Moment") -> "Moment":
        return Moment(other.clock // DAY * DAY + self.clock, True, self.zone or other.zone)

    def instants(self, zone: tzinfo) -> list[float]:
        """In seconds since 1970 UTC: none in the hour that clocks skip, and two in the hour that they repeat."""
        local = as_datetime(self.clock).replace(tzinfo=zone)
        first, second = local.timestamp(), local.replace(fold=1).timestamp()
        return sorted({first, second}) if first <= second else []


def as_datetime(clock: float) -> datetime:
    return _EPOCH + timedelta(seconds=clock)


def nearest_moves(clocks: NDArray[np.float64]) -> NDArray[np.float64]:
    """From each time of day to the next by the shorter way, which may lead back, or across midnight."""
    return DAY / 2 - (DAY / 2 - np.diff(clocks)) % DAY


def offset_at(instant: float, zone: tzinfo) -> float:
    return (datetime.fromtimestamp(instant, zone).utcoffset() or timedelta()).total_seconds()


def checked_zone(given: object) -> tzinfo:
    try:
        return ZoneInfo(str(given).strip())
    except (LookupError, ValueError, OSError):
        raise InputError(f'timezone must name a zone, such as "Europe/Berlin" or "UTC", not {given!r}') from None


def zone_in(text: str) -> tzinfo | None:
    """The zone that a text states, as in MTU (CET/CEST), time_utc, Start (UTC+1), Europe/Oslo or Pacific Time."""
    if fixed := re.search(r"(?:UTC|GMT|^) ?([-+])(\d\d?)(?::?(\d\d))?", text):
        return timezone(int(fixed[1] + "1") * timedelta(hours=int(fixed[2]) % 24, minutes=int(fixed[3] or 0) % 60))
    if place := re.search(r"[A-Z][a-z]+(/[A-Z][\w-]+)+", text):
        with suppress(InputError):
            return checked_zone(place[0])
    if american := re.search(rf"({'|'.join(_AMERICAN_ZONES)}) Time", text):
        return ZoneInfo(f"America/{_AMERICAN_ZONES[american[1]]}")
    for word in re.findall(r"[A-Z]{3,}|(?<![a-z])(?i:utc|gmt|cet)(?![a-z])", spaced(text)):
        if (name := word.upper()) in _MARKET_ZONES:
            return ZoneInfo(_MARKET_ZONES[name])
        if name in _HOURS_FROM_UTC:
            return timezone(timedelta(hours=_HOURS_FROM_UTC[name]))
    return None


def time_of_day_in(cell: str) -> str | None:
    found = re.search(rf"(?i){_CLOCK}", cell)
    return found[0] if found else None


def is_readable_time(cell: str) -> bool:
    for day_first in (True, False):
        with suppress(ValueError):
            parse_time(cell, day_first)
            return True
    return False


def is_written_time(cell: str) -> bool:
    return bool(_TIME.search(cell) or _DAY_AND_MONTH.search(cell))


def is_time_of_day(cell: str) -> bool:
    """With no date, but perhaps with a zone."""
    return bool(re.fullmatch(rf"(?i){_CLOCK} ?(?:[a-z]{{1,4}}|[-+][\d:]+)?", cell))


def is_plain_date(cell: str) -> bool:
    return bool(re.fullmatch(r"\d{1,4}([./-]) ?\w+\1 ?\d{1,4}", cell))


def is_hour_range(cell: str) -> bool:
    return bool(_HOUR_RANGE.fullmatch(cell))


def counted_time(cell: str) -> Moment | None:
    """A spreadsheet's count of days, to the minute, or Unix time in seconds or milliseconds."""
    count = to_number(cell, None)
    if 30_000 <= count < 80_000:
        return Moment(round((count - _SPREADSHEET_DAYS_TO_1970) * DAY / 60) * 60, True)
    seconds = count / 1000 if count >= 1e12 else count
    return Moment(round(seconds), True, UTC) if 1e9 <= seconds < 4e9 else None


def day_first_choices(cells: Iterable[str]) -> list[bool]:
    """Whether dates such as 03/06/2024 have the day first: both answers if no cell tells, and else the one."""
    could_be_either = False
    for date in filter(None, map(_DAY_AND_MONTH.search, cells)):
        if int(date[3]) > 12 or int(date[1]) > 12 or date[2] == ".":
            return [int(date[3]) <= 12]
        could_be_either |= int(date[1]) != int(date[3])
    return [True, False] if could_be_either else [True]


def split_intervals(cells: Sequence[str]) -> list[list[str]]:
    """Each cell's start, and its end if it has one."""
    # After a date, -01:00 is an offset from UTC, unless it changes from row to row.
    endings = {found[1] for cell in cells if (found := re.search(r"(?<![T:\d])\d\d?:\d\d-(\d\d?:\d\d)$", cell))}
    tight = len(endings) > min(2, len(cells) - 1) or not any(re.search(r"\d{4}", cell) for cell in cells)
    between = r" (?:-|to|bis) | ?[–—] ?|(?<=:\d\d)/|(?<=Z)/" + r"|(?<=:\d\d)-(?=\d\d?:\d\d$)" * tight
    return [
        [f"{hour}:00" for hour in hours.groups()]
        if (hours := _HOUR_RANGE.fullmatch(cell))
        else _joined_date(re.split(between, cell))
        for cell in cells
    ]


def parse_time(cell: str, day_first: bool) -> Moment:
    """Raises a ValueError that says what is wrong with the cell."""
    if counted := counted_time(cell):
        return counted
    if not is_written_time(cell):
        raise ValueError("is not a time; write it as 2024-06-03 18:00, or as 18:00")
    seasons, date = _BOTH_SEASONS.search(cell), _DAY_AND_MONTH.search(cell)
    if date and int(date[3 if day_first else 1]) > 12:
        raise ValueError(f"is no date with the {'day' if day_first else 'month'} first; write all dates the same way")
    if re.search(r"[\d(] ?\+\d\)?$", cell):
        raise ValueError("could end in a day or an offset from UTC; write the date, or the offset as +01:00")
    text, extra_days = _for_dateutil(cell)
    try:
        found = parser.parse(text, default=_NO_DATE, dayfirst=day_first and bool(date), tzinfos=_zone)
        found.utcoffset()  # Raises for an offset of a day or more.
    except (ValueError, ArithmeticError):
        raise ValueError("cannot be read as a time; write it as 2024-06-03T18:00+02:00") from None
    dated = not is_time_of_day(text)
    if dated and not 1971 <= found.year < 2200:
        raise ValueError("has no year, or one far from today; write it as 2024-06-03 18:00")
    seconds = (found.replace(tzinfo=None) - (_EPOCH if dated else _NO_DATE)).total_seconds()
    zone = ZoneInfo(_MARKET_ZONES[seasons[1]]) if seasons else found.tzinfo
    return Moment(round(seconds) + extra_days * DAY, dated, zone)


def _joined_date(parts: list[str]) -> list[str]:
    """In 03.06.2024 - 18:00 the dash separates no interval."""
    return [" ".join(parts)] if len(parts) == 2 and not time_of_day_in(parts[0]) else parts


def _for_dateutil(cell: str) -> tuple[str, int]:
    """The cell without what dateutil refuses or misreads, and the days that an hour such as 24:00 stands for."""
    text = re.sub(r"(?<=[-+]\d\d:\d\d)\[.*\]$|(?<=[-+]\d{4}) \(.*\)$", "", cell)  # Java and JavaScript name the zone.
    text = re.sub(r"[()]|\bUhr\b", "", _BOTH_SEASONS.sub("", text)).strip()
    text = re.sub(r"(?:UTC|GMT) ?(?=[-+]\d)", "", text)  # It would read UTC+2 as two hours behind.
    text = re.sub(r"(?<=\d{4} )\d\d?(\.\d\d){1,2}$", lambda clock: clock[0].replace(".", ":"), text)
    text = re.sub(r"(?<=\d\.) (?=\d+\.|\d{4})", "", text)
    if not (hour := re.search(r"(?<![\d:+-])[0-4]\d(?=:\d\d)", text)):
        return text, 0
    days, rest = divmod(int(hour[0]), 24)
    return f"{text[: hour.start()]}{rest:02}{text[hour.end() :]}", days


def _zone(name: str | None, offset: int | None) -> tzinfo | None:
    if offset is None and name is not None:
        if name not in _HOURS_FROM_UTC:
            raise ValueError(name)
        offset = _HOURS_FROM_UTC[name] * HOUR
    return None if offset is None else timezone(timedelta(seconds=offset))

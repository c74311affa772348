"""Which rows of a table are in service."""

import re

import numpy as np
from numpy.typing import NDArray

from proxmesh.files.header import letters
from proxmesh.files.numerals import is_number, to_number
from proxmesh.files.wording import quoted, warn
from proxmesh.models.columns import Columns, Field

STATUS = Field("status", r"(gen|generator|unit)?status|(is)?(inservice|online|available|active|enabled)|inbetrieb")
_NEGATED = r"(is|on)?(outofservice|notinservice|outage|offline|unavailable|inactive|disabled|retired)"
_MAY_BE_A_STATUS = re.compile(r"status|service|outage|avail|maint|commit|retired|mothball|cancel|o(n|ff)line")
_REMARK = re.compile(r"(?i)(out of|not in) service|outage|offline|maintenance|retired|mothballed|decommissioned")

_YES = re.compile(r"1|true|t|yes|y|x|wahr|ja|vrai|oui")
_NO = re.compile(r"0|false|f|no|n|falsch|nein|faux|non")
_RUNNING = re.compile(r"on|in|up|ok|inservice|online|available|active|enabled|running|operating|operational|an|ein")
_STOPPED = re.compile(
    r"off|out|down|oos|outofservice|notinservice|offline|unavailable|inactive|disabled|(forced|planned)?outage|"
    r"maintenance|retired|mothballed|decommissioned|aus"
)


def in_service(columns: Columns) -> NDArray[np.bool_]:
    """A row is in service unless some column says that it is not."""
    table = columns.table
    running = np.ones(len(table), dtype=bool)
    if STATUS.name in columns.mapped:
        headers = list(filter(None, [columns.find(STATUS)]))
    else:
        headers = columns.named(rf"({STATUS.synonyms}|{_NEGATED})\??")
    for header in headers:
        certain = STATUS.name in columns.mapped or letters(header) == STATUS.name
        negated = bool(re.fullmatch(_NEGATED, letters(header).rstrip("?")))
        any_number = certain or letters(header).endswith(STATUS.name)
        meanings = {cell: _is_running(cell, negated, any_number) for cell in table.distinct(header)}
        # Under such a name there may also be the year of commissioning, or the MW that are available.
        is_measure = any(is_number(cell) and meaning is None for cell, meaning in meanings.items())
        if not certain and len(table) and (is_measure or all(meanings[cell] is None for cell in meanings)):
            continue
        columns.used.add(header)
        for row, cell in enumerate(table.words(header, optional=negated)):
            if meanings[cell] is None:
                raise table.fault(header, row, f"{quoted(cell)} is no status; write 1 or 0, or yes or no")
            running[row] &= bool(meanings[cell])
    return running


def warn_of_unused_status(columns: Columns, advice: str) -> None:
    table = columns.table
    for header in columns.unused():
        if not len(table) or table.names.count(header) > 1:
            continue
        meanings = {_is_running(cell, False, False) for cell in table.distinct(header) if cell}
        named = _MAY_BE_A_STATUS.search(letters(header)) or any(map(_REMARK.search, table.distinct(header)))
        if named or (meanings and None not in meanings and (False in meanings or "" in table.distinct(header))):
            warn(f"{table.path}: column {quoted(header)} looks like a status, but is not read; {advice}")


def _is_running(cell: str, negated: bool, any_number: bool) -> bool | None:
    """None if the cell does not say. With `any_number`, all above 0 are in service, as in MATPOWER."""
    word = letters(cell)
    if is_number(cell):
        value = to_number(cell, ".")
        word = str(int(value > 0)) if any_number or value in (0, 1) else cell
    if _YES.fullmatch(word) or _NO.fullmatch(word) or (negated and not word):
        return bool(_YES.fullmatch(word)) != negated
    return False if _STOPPED.fullmatch(word) else True if _RUNNING.fullmatch(word) and not negated else None

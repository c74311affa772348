"""Checks of the parameters and tables that the models share."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from proxmesh.errors import InputError
from proxmesh.files.decoding import checked_encoding
from proxmesh.files.source import Source
from proxmesh.files.table import RowSelection, Table, read_table
from proxmesh.files.units import may_be_same_currency

OWN_FILES = "a file for each agent"


def number(key: str, given: object, least: float = -math.inf, *, positive: bool = False) -> float:
    """A parameter as a finite number."""
    try:
        value = float(given) if isinstance(given, int | float | str) and not isinstance(given, bool) else math.nan
    except (ValueError, OverflowError):
        value = math.nan
    if not math.isfinite(value) or value < least or (positive and value <= 0):
        wanted = "a positive number" if positive else "a number" + (f", {least:g} or more" if least > -math.inf else "")
        raise InputError(f"{key} must be {wanted}, not {given!r}")
    return value


def choice(key: str, given: object, options: Sequence[str]) -> str:
    """A parameter as one of a few words."""
    word = given.strip().lower() if isinstance(given, str) else None
    if word is None or word not in options:
        raise InputError(f"{key} must be one of {', '.join(options)}, not {given!r}")
    return word


class Currency(NamedTuple):
    """The units of a model's costs and prices."""

    symbol: str

    @classmethod
    def checked(cls, given: object, in_table: str = "") -> "Currency":
        """The key `currency`, or else the one that a table's column names."""
        if not isinstance(given, str):
            raise InputError(f'currency must be text, such as "EUR", not {given!r}')
        if not may_be_same_currency(given.strip(), in_table):
            raise InputError(f"currency is {given!r}, but the table's column is in {in_table}; money is not converted")
        return cls(given.strip() or in_table)

    def per(self, unit: str) -> str:
        return f"{self.symbol}/{unit}" if self.symbol else f"per {unit}"


def open_table(source: Source, encoding: str | None) -> Table:
    return read_table(source.path, None if encoding is None else checked_encoding(encoding))


def sharers(agents: int, present: Sequence[int] | None) -> int:
    """Among how many a demand, a limit or a penalty is shared out, so that the shares always make the whole."""
    return agents if present is None else len(present)


def own_rows(table: Table, source: Source, agent: int, agents: int) -> slice:
    """All of an agent's own table, or its block of a common one. The first blocks get the rows left over."""
    if source.own:
        return slice(0, len(table))
    each, extra = divmod(len(table), agents)
    start = agent * each + min(agent, extra)
    return slice(start, start + each + (agent < extra))


def common_rows(table: Table, source: Source, columns: Iterable[str]) -> object:
    """For `common_data`. Sites that split one table need the same rows, or some count twice and some not at all."""
    return OWN_FILES if source.own else _contents(table, tuple(columns))


_contents = lru_cache(maxsize=1)(Table.contents)


def insist(fine: NDArray[np.bool_], place: Callable[[int], str], fault: Callable[[int], str]) -> None:
    """Refuse the first entry that is not fine."""
    if not fine.all():
        index = int(np.argmin(fine))
        raise InputError(f"{place(index)}: {fault(index)}")


def places(table: Table, rows: RowSelection) -> Callable[[int], str]:
    """Where each of the chosen rows stands in its file."""
    return lambda index: table.place(np.arange(len(table))[rows][index])


def data_columns(table: Table, *others: str) -> list[str]:
    """The table's columns, less `others`."""
    skipped = {table.find(name) for name in others}
    return [name for index, name in enumerate(table.names) if index not in skipped]

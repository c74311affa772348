"""A table with named columns, as spreadsheets and scripts save it."""

import re
from array import array
from collections.abc import Callable, Iterable, Iterator
from functools import cache, cached_property
from itertools import chain, compress, islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from proxmesh.errors import InputError
from proxmesh.files.column import MISSING, Column
from proxmesh.files.decoding import NAME_THE_ENCODING, SAVE_AS_UTF8, UNREADABLE
from proxmesh.files.header import clean, find_header, fold, letters
from proxmesh.files.numerals import is_number, readings
from proxmesh.files.reading import cached, read_text
from proxmesh.files.rows import SAMPLE, Row, is_comment, split_rows, trimmed
from proxmesh.files.summaries import is_summary
from proxmesh.files.wording import listing, quoted, warn
from proxmesh.files.workbook import UNCALCULATED, is_workbook, read_workbook, refuse_uncalculated, uncalculated

MAX_COLUMNS = 200_000
INDEX = "(index)"
"""The name of the nameless first column in which pandas and R label the rows."""
_NUMBERED_NAME = re.compile(r"# \d+[A-Za-z]?")
_UNREADABLE = f"{SAVE_AS_UTF8}, or {NAME_THE_ENCODING}"
_ROW_OF_UNITS = "if this row holds units or a second header, delete it, and put units in the names, as in Pmax (kW)"

RowSelection = slice | NDArray[np.int64] | list[int]


class Table:
    """Cells are checked when they are asked for, so a column that nobody uses may hold anything."""

    def __init__(
        self, path: Path, separator: str, columns: list[tuple[str, Column]], row_numbers: "array[int]", title: str
    ) -> None:
        self.path = path
        self.title = title
        """All that stands above the header."""
        self.names = [name for name, _ in columns if name != INDEX]
        self.all_names = [name for name, _ in columns]
        """With INDEX last, if the table has one."""
        self._separator = separator
        self._columns = [column for _, column in columns]
        self._row_numbers = row_numbers
        self._values: dict[int, NDArray[np.float64]] = {}
        self._indices: dict[str, int] = {}
        self._places: dict[str, list[int]] = {}
        for index, name in enumerate(self.names):
            self._places.setdefault(letters(name), []).append(index)
        if INDEX in self.all_names:
            self._indices[INDEX] = len(self.names)

    def __len__(self) -> int:
        return len(self._row_numbers)

    def place(self, row: int) -> str:
        """For a message about the data row with this index."""
        return f"{self.path}, row {self._row_numbers[row]}"

    def find(self, name: str) -> int | None:
        """The column of that name, in any spelling that `fold` allows or with its words run together."""
        found = self._places.get(letters(name), [])
        if UNREADABLE in name or (not found and not name.isascii() and UNREADABLE in "".join(self.names)):
            raise InputError(f"{self.path}: a column's name {_UNREADABLE}")
        for spelling in (fold, clean):
            if len(found) > 1:
                found = [index for index in found if spelling(self.names[index]) == spelling(name)] or found
        if len(found) > 1:
            raise InputError(
                f"{self.path} has {len(found)} columns called {quoted(name)}; rename or delete all but one"
            )
        if not found and (row := self._lower_names.get(fold(name))) is not None:
            raise InputError(
                f"{self.place(row)} holds the column name {quoted(name)}, but a row above it looks like a header too; "
                "delete the rows above the column names"
            )
        return found[0] if found else None

    def numbers(self, name: str, rows: RowSelection = slice(None)) -> NDArray[np.float64]:
        """Finite numbers, or an InputError for the first of those cells that is not one."""
        index = self._index(name)
        values = self._parsed(index)[rows].copy()
        if not (finite := np.isfinite(values)).all():
            raise self._bad_cell(index, rows, int(finite.argmin()))
        return values

    def words(self, name: str, rows: RowSelection = slice(None), optional: bool = False) -> list[str]:
        """The cells as text, or an InputError for the first that is unreadable, or empty and not `optional`."""
        index = self._index(name)
        distinct, codes = self._columns[index].categories
        words = [distinct[code] for code in codes[rows].tolist()]
        for position, word in enumerate(words):
            if not (word or optional) or UNREADABLE in word or word.startswith(UNCALCULATED):
                raise self._bad_cell(index, rows, position)
        return words

    def distinct(self, name: str) -> list[str]:
        """The column's different cells, unchecked, for a look at a column that may not be used."""
        return self._columns[self._index(name)].categories[0]

    def fault(self, name: str, row: int, cause: str) -> InputError:
        return InputError(f"{self.place(row)}, column {quoted(name)}: {cause}")

    def cell(self, name: str, row: int) -> str:
        return clean(self._columns[self._index(name)].cell(row))

    def contents(self, names: Iterable[str]) -> list[NDArray[np.float64] | str]:
        """What these columns mean, however they were saved and ordered: each one's numbers, then its words."""
        found: list[NDArray[np.float64] | str] = []
        for name in sorted(names, key=letters):
            text = np.flatnonzero(self.is_text(name))
            found.append(self._parsed(self._index(name)))
            if len(text):
                distinct, codes = self._columns[self._index(name)].categories
                found.append("|".join(fold(distinct[code]) for code in codes[text].tolist()))
        return found

    def missing(self, name: str) -> NDArray[np.bool_]:
        """Which rows have an empty cell in this column, or one such as NA."""
        return self._non_numbers(self._index(name), lambda cell: clean(cell).lower() in MISSING)

    def is_text(self, name: str) -> NDArray[np.bool_]:
        """Which rows have a cell in this column that is neither missing nor written like a number."""
        return self._non_numbers(self._index(name), lambda cell: not is_number(cell)) & ~self.missing(name)

    def _non_numbers(self, index: int, test: Callable[[str], bool]) -> NDArray[np.bool_]:
        found = ~np.isfinite(self._parsed(index))
        if found.any():
            found[found.copy()] = list(map(cache(test), compress(self._columns[index], found.tolist())))
        return found

    def _parsed(self, index: int) -> NDArray[np.float64]:
        if index not in self._values:
            self._values[index] = self._columns[index].numbers(self._mark(self._columns[index]))
        return self._values[index]

    def _index(self, name: str) -> int:
        if name not in self._indices:  # Every agent that shares the table asks for every column.
            if (index := self.find(name)) is None:
                raise InputError(f"{self.path} has no column {quoted(name)}; its columns are {listing(self.names, 40)}")
            self._indices[name] = index
        return self._indices[name]

    @cached_property
    def _lower_names(self) -> dict[str, int]:
        """The cells of the first rows that hold no number, which may be the real header."""
        top = zip(*(islice(column, 10) for column in self._columns), strict=True)
        wordy = [(row, cells) for row, cells in enumerate(top) if not any(map(is_number, cells))]
        return {fold(cell): row for row, cells in wordy for cell in cells} if len(wordy) < len(self) else {}

    @cached_property
    def _marks(self) -> set[str]:
        return set().union(*(column.marks for column in self._columns))

    def _mark(self, column: Column) -> str | None:
        """What decides cells like 1.234: the column's other cells, else the other columns, else the separator."""
        if len(column.marks) == 1:
            return min(column.marks)
        if column.marks or not (column.holds(".") or column.holds(",")):
            return None
        if self._separator == "," and not column.holds(","):
            return None if self._marks == {","} else "."
        if self._marks:
            return min(self._marks) if len(self._marks) == 1 else None
        return None if self._separator == ";" or column.holds(",") else "."

    def _bad_cell(self, index: int, rows: RowSelection, position: int) -> InputError:
        row = int(np.arange(len(self))[rows][position])
        cell = self._columns[index].cell(row)
        values = sorted(set(readings(cell).values()), key=abs)
        may_hold_units = row == 0 and not any(is_number(column.cell(0)) for column in self._columns)
        if not clean(cell):
            cause = f"the cell is empty; {_ROW_OF_UNITS if may_hold_units else 'fill it in or delete the row'}"
        elif UNREADABLE in cell:
            cause = f"the cell {_UNREADABLE}"
        elif cell.startswith(UNCALCULATED):
            cause = uncalculated(cell)
        elif len(values) == 2:
            cause = (
                f"{quoted(cell)} could be {values[0]:g} or {values[1]:g}; write numbers without thousands separators, "
                f"and if it is {values[0]:g}, write it as {cell}0"
            )
        elif fold(cell) == fold(self.all_names[index]):
            cause = f"{quoted(cell)} repeats the header; delete the row"
        elif may_hold_units:
            cause = f"{quoted(cell)} is not a number; {_ROW_OF_UNITS}"
        elif not any(sign.isdigit() for other in islice(self._columns[index], SAMPLE) for sign in other):
            cause = f"{quoted(cell)} is not a finite number, and the column holds none; code it as numbers"
        else:
            cause = f"{quoted(cell)} is not a finite number; write a plain number, with no unit, or delete the row"
        return self.fault(self.all_names[index], row, cause)


@cached
def read_table(path: Path, encoding: str | None = None) -> Table:
    if is_workbook(path):
        return table_of_rows(path, "\t", read_workbook(path, mark_uncalculated=True))
    return table_of_rows(path, *split_rows(path, read_text(path, encoding=encoding)))


def table_of_rows(path: Path, separator: str, rows: Iterator[tuple[int, list[str]]]) -> Table:
    """From each row's number and cells. The separator only helps to tell the decimal mark."""
    filled = (Row(number, cells) for number, cells in rows if "".join(cells).strip())
    sample = list(islice(filled, SAMPLE))
    header = find_header(path, sample)
    refuse_uncalculated(path, header.cells)
    below = [row for row in sample if row.number > header.number]
    # Rows may be longer than the header only if the header itself ends in separators.
    written = next(row.cells for row in sample if row.number == header.number)
    names = [clean(name) for name in header.cells]
    if not is_comment(written):
        names += [""] * (len(written) - len(names))
    if names[-1].startswith("BZN|"):  # ENTSO-E ends its header with the bidding zone, and most rows before that.
        names[-1] = ""
    if _has_row_names(names, below):
        names.insert(0, "")
    if len(names) > MAX_COLUMNS:
        raise InputError(f"{path} has {len(names):,} columns and the limit is {MAX_COLUMNS:,}; is it the right file?")
    columns, row_numbers = [Column() for _ in names], array("i")
    named_rows = not any(is_number(cells[0]) for _, cells in below)
    body = _body(path, names, chain(below, rows), row_numbers, named_rows)
    last: list[str] = []
    while chunk := list(islice(body, max(64, 50_000 // len(names)))):
        last = chunk[-1]
        for column, cells in zip(columns, zip(*chunk, strict=True), strict=True):
            column.extend(cells)
    title = " ".join(cell for row in sample if row.number < header.number for cell in row.cells)
    table = Table(path, separator, _named(names, columns), row_numbers, title)
    label = next((cell for cell in last if cell.strip()), "")
    if is_summary(label) and sum(cell == label for cell in columns[last.index(label)]) == 1:
        raise InputError(f"{table.place(-1)}: {quoted(label)} marks a summary of the rows above; delete that row")
    return table


def _has_row_names(names: list[str], below: list[Row]) -> bool:
    """R's write.table numbers the rows from 1, and leaves that column out of the header."""
    counted = (len(cells) == len(names) + 1 and cells[0] == str(place) for place, (_, cells) in enumerate(below, 1))
    return len(below) > 2 and all(counted) and any(cells[-1].strip() for _, cells in below)


def _body(
    path: Path, names: list[str], rows: Iterator[tuple[int, list[str]]], row_numbers: "array[int]", named_rows: bool
) -> Iterator[list[str]]:
    """The rows of data, all as long as the header; their numbers go to `row_numbers`.

    With `named_rows` the first column holds no numbers, so that "# 2" is a name there and not a 2 commented out.
    """
    width, named, warned = len(names), len(trimmed(names)), False
    for number, cells in rows:
        # Nearly every row passes this first test, which is what keeps a long table fast.
        if len(cells) != width or not (first := cells[0].strip()) or first[0] == "#":
            if not "".join(cells).strip() or (len(cells) == 1 < width and cells[0][0] == "#"):
                continue
            if is_comment(cells):
                like_data = named <= len(cells) and len(trimmed(cells)) <= width and any(map(is_number, cells[1:]))
                if not (like_data and named_rows and _NUMBERED_NAME.fullmatch(clean(cells[0]))):
                    if like_data and not warned:
                        warned = True
                        warn(
                            f"{path}, row {number} starts with {quoted(cells[0])}, so it is skipped as a comment, as "
                            "is any other such row; if it is data, remove the # or the space after it"
                        )
                    continue
            if len(cells) < named:
                raise InputError(
                    f"{path}, row {number}, column {quoted(names[len(cells)])}: the row ends after {len(cells)} of "
                    f"{named} cells; complete it, or delete it if it is not data"
                )
            if len(trimmed(cells)) > width:
                raise InputError(
                    f"{path}, row {number} has {len(trimmed(cells))} cells, but the header has {named} names; "
                    "name every column, and put quotes around a cell that holds the separator, such as a decimal comma"
                )
            cells = (cells + [""] * width)[:width]
        row_numbers.append(number)
        yield cells


def _named(names: list[str], columns: list[Column]) -> list[tuple[str, Column]]:
    """Without empty nameless columns, and with the row index that pandas and R write first moved to the end."""
    kept, labels = [], []
    for index, (name, column) in enumerate(zip(names, columns, strict=True)):
        if not name or re.fullmatch(r"Unnamed: \d+", name):
            if column.is_blank():
                continue
            if (index == 0 or name == "Unnamed: 0") and not column.marks:
                labels = [(INDEX, column)]
                continue
            name = name or f"column {index + 1}"
        kept.append(("index" if name == INDEX else name, column))
    return kept + labels

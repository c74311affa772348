"""Finds the columns that a model needs in a user's table, and gives their numbers in the model's units."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from proxmesh.errors import InputError
from proxmesh.files.header import letters
from proxmesh.files.summaries import is_summary, mentions_total, names_nothing
from proxmesh.files.table import INDEX, RowSelection, Table
from proxmesh.files.units import Conversion, Unit, convert, may_be_same_currency, split_unit, units_in
from proxmesh.files.wording import listing, quoted, suggest, warn
from proxmesh.operators.penalty import Array

_FEWEST_ADDED = 3
"""A last row that equals the sum of fewer rows than this may well do so by chance."""


class Field(NamedTuple):
    """A column as the model knows it."""

    name: str
    synonyms: str
    """A pattern for the other names that it may have: without the unit, in lower case, with the words run together."""
    unit: Unit | None = None
    known_by_unit: bool = False
    """No other column of such a table has this unit, so the column may have any name."""


NAME = Field("name", "name")


class Naming(NamedTuple):
    """The keys `columns` and `units` of [model], as pairs of a field's name and the user's text."""

    columns: tuple[tuple[str, str], ...] = ()
    units: tuple[tuple[str, str], ...] = ()

    @classmethod
    def checked(cls, fields: Sequence[Field], columns: object, units: object) -> "Naming":
        measured = [field for field in fields if field.unit]
        return cls(_pairs("columns", columns, fields), _pairs("units", units, measured))


def _pairs(key: str, given: object, fields: Sequence[Field]) -> tuple[tuple[str, str], ...]:
    known = [field.name for field in fields]
    if given is None:
        return ()
    if not isinstance(given, Mapping) or not all(isinstance(text, str) for text in given.values()):
        raise InputError(f'{key} must be a table of texts, as in {key} = {{ {known[0]} = "..." }}, not {given!r}')
    for name in given:
        if name not in known:
            raise InputError(f"{key} has the unknown key {name!r}; {suggest(name, known, 'keys')}")
    return tuple(given.items())


class Columns:
    """A table as one model reads it. It remembers which columns were found, and which currency they named."""

    def __init__(self, table: Table, naming: Naming) -> None:
        self.table, self.mapped, self._units = table, dict(naming.columns), dict(naming.units)
        self.currency = ""
        self.used: set[str] = set()

    def find(self, field: Field) -> str | None:
        """The column's name in the table. Its own name comes before any synonym."""
        table, mapped = self.table, self.mapped.get(field.name)
        if mapped == "":
            return None
        if (index := table.find(mapped or field.name)) is not None:
            found = [table.names[index]]
        else:
            own = re.escape(letters(mapped or field.name))
            found = self.named(own) or ([] if mapped else self.named(field.synonyms))
            found = found or (self._measured_like(field) if field.known_by_unit and not mapped else [])
        if len(found) > 1 or (mapped and not found):
            raise self._choose(field, found)
        self.used.update(found)
        return found[0] if found else None

    def named(self, pattern: str) -> list[str]:
        """The columns whose names, without their units, match. Those that the user gave a meaning are left out."""
        taken = set(map(letters, self.mapped.values()))
        free = [name for name in self.table.names if letters(name) not in taken]
        return [name for name in free if re.fullmatch(pattern, letters(split_unit(name)[0] or name))]

    def require(self, field: Field) -> str:
        if (header := self.find(field)) is None:
            raise self.absence(field)
        return header

    def absence(self, field: Field) -> InputError:
        return self._choose(field, [])

    def numbers(self, field: Field, rows: RowSelection = slice(None)) -> Array:
        header = self.require(field)
        factor, currency = self._conversion(field, header)
        if not may_be_same_currency(currency, self.currency):
            raise InputError(
                f"{self.table.path}: column {quoted(header)} is in {currency}, but another is in {self.currency}; "
                "give all in one currency"
            )
        self.currency = max(self.currency, currency, key=len)
        values = self.table.numbers(header, rows)
        return values * factor if factor >= 1 else values / round(1 / factor)

    def names(self, *headers: str) -> list[str]:
        """Each row's cell in the column mapped to `name`, or in the first of `headers` where it has one.

        A name only labels the output, so a row without one goes by its number from 1.
        """
        if "name" in self.mapped:
            found = list(filter(None, [self.find(NAME)]))
        else:
            found = [name for header in headers for name in self.table.names if letters(name) == header]
        self.used.update(found)
        cells = [self.table.words(name, optional=True) for name in found if self.table.names.count(name) == 1]
        return [next((column[row] for column in cells if column[row]), str(row + 1)) for row in range(len(self.table))]

    def unused(self) -> list[str]:
        return [name for name in self.table.names if name not in self.used]

    def refuse_summaries(self, names: Sequence[str], sizes: Array, rows: Sequence[int]) -> None:
        """Of `rows`, those that add up others. `sizes` is what such a row would add, and `names` has all the rows."""
        table = self.table
        first = INDEX if INDEX in table.all_names else table.names[0]
        marked = {label for label in table.distinct(first) if mentions_total(label)}
        labels = table.words(first, optional=True) if marked else names
        for position, row in enumerate(rows):
            label = labels[row] if labels[row] in marked else names[row]
            nameless = names_nothing(label) or (label == str(row + 1) and names[0] != "1")
            unmarked_last = position == len(rows) - 1 >= (2 if nameless else _FEWEST_ADDED)
            if not (mentions_total(label) or unmarked_last):
                continue
            sums = [*np.cumsum(sizes[:position][::-1])[1:], sizes[:position].sum(), sizes.sum() - sizes[position]]
            matches = np.isclose(sums, sizes[position], rtol=1e-4) & (sizes[position] > 0)
            if is_summary(label) or (mentions_total(label) and matches.any()):
                raise InputError(
                    f"{table.place(row)}: {quoted(label)} looks like a total of other rows; delete that row, or "
                    "rename it if it is none"
                )
            if mentions_total(label):
                warn(f"{table.place(row)}: {quoted(label)} is read as data; delete the row if it is a total")
            elif matches[-1]:
                warn(f"{table.place(row)} is as large as all other rows together; delete it if it is their total")

    def _conversion(self, field: Field, header: str) -> Conversion:
        """All that state the column's unit must agree: its name, a column of units, and the key `units`."""
        assert field.unit is not None
        name, written = split_unit(header)
        stated = [written, split_unit(name)[1] if letters(name) == letters(field.name) else ""]  # limit_kw (MW)
        if given := [self._units[field.name]] if field.name in self._units else self._in_unit_column(field):
            # These complete a name such as Price (EUR), and overrule a remark in brackets.
            whole = [unit for unit in stated if "w" in unit.lower() or not field.unit.exponent]
            stated = [*given, *(unit for unit in whole if convert(unit, field.unit))]
        conversions = {unit: convert(unit, field.unit) for unit in stated if unit}
        where = f"{self.table.path}, column {quoted(header)}"
        for unit, conversion in conversions.items():
            if conversion is None:
                raise InputError(
                    f"{where}: the unit {quoted(unit)} cannot be converted to {field.unit.name}; convert the column "
                    f'and rename it, or state its full unit in [model]: units = {{ {field.name} = "..." }}'
                )
        known = list(filter(None, conversions.values()))
        if len({conversion.factor for conversion in known}) > 1:
            raise InputError(f"{where} is said to be in {' and in '.join(map(quoted, conversions))}; keep one unit")
        for unit in () if known else units_in(self.table.title):
            if _is_complete(unit, field.unit) and (other := convert(unit, field.unit)) and other.factor != 1:
                warn(
                    f"{where} is read as {field.unit.name}; if it is in {unit}, as the title says, set "
                    f'units = {{ {field.name} = "{unit}" }} in [model]'
                )
        return known[0] if known else Conversion(1.0, "")

    def _in_unit_column(self, field: Field) -> list[str]:
        """The cells of a column such as `unit` or `energy_unit`, if they are all units of this field."""
        assert field.unit is not None
        for name in self.named(rf"({letters(field.name)}|{field.synonyms})?(units?|einheit|currency)"):
            cells = self.table.distinct(name) if self.table.names.count(name) == 1 else []
            if cells and all(_is_complete(cell, field.unit) for cell in cells):
                self.used.add(name)
                return cells
        return []

    def _measured_like(self, field: Field) -> list[str]:
        return [name for name in self.named(".*") if field.unit and _is_complete(split_unit(name)[1], field.unit)]

    def _choose(self, field: Field, found: list[str]) -> InputError:
        table, wanted = self.table, self.mapped.get(field.name) or field.name
        if found:
            cause = f"has several columns that could be {quoted(wanted)}: {listing(found)}"
        else:
            cause = f"has no column {quoted(wanted)}; its columns are {listing(table.names, 40)}"
        example = found[0] if found else "..."
        return InputError(f'{table.path} {cause}. Name one in [model]: columns = {{ {field.name} = "{example}" }}')


def _is_complete(written: str, unit: Unit) -> bool:
    """Whether it says by itself what is measured. For a price, neither EUR nor MWh does."""
    has_money = not re.fullmatch(r"(?i)[kmg]?wh?", written)
    return "w" in written.lower() and has_money == (unit.exponent < 0) and convert(written, unit) is not None

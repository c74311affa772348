"""Numbers as people write them: with either decimal mark, and with or without groups of thousands."""

import math
import re

_PLAIN = str.maketrans("\u2212\u2013\uff0d\uff0b\uff0e\uff0c\u00a0\u202f\u2009\u2019dD", "---+.,   'ee")
_ROOM = re.compile(r"\s*\d+[dD]\d+\s*")
"""Fortran writes 1.0D2 or 1D+02. With neither a point nor a sign it is a name."""
_EXPONENT = r"(?:[eE][-+]?\d+)?"


def _grammar(mark: str, other: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+(?:[{mark}]\d*)?"
    return rf"[-+]?(?:{grouped}|(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT})"


_GRAMMARS = {".": re.compile(_grammar(".", ",")), ",": re.compile(_grammar(",", "."))}
# Cells with this sign that are neither words nor of the form 1.234, which reads both ways.
_TELLING = {
    sign: re.compile(rf"\0(?![-+]?[1-9]\d{{0,2}}[.,]\d{{3}}\0)([^\0a-zA-Z{sign}]*[{sign}][^\0]*)") for sign in ".,"
}


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that gives it one: none for a word, and two that differ for 1,234."""
    if _ROOM.fullmatch(cell):
        return {}
    plain = cell.translate(_PLAIN).strip()
    return {
        mark: float(re.sub(r"[ '.,]", lambda sign: "." * (sign[0] == mark), plain))  # noqa: B023
        for mark, grammar in _GRAMMARS.items()
        if grammar.fullmatch(plain)
    }


def is_number(cell: str) -> bool:
    return bool(readings(cell))


def to_number(cell: str, mark: str | None) -> float:
    """NaN unless the cell has one value, or `mark` chooses among its two."""
    values = readings(cell)
    if len(distinct := set(values.values())) == 1:
        return distinct.pop()
    return values.get(mark or "", math.nan)


def shown_mark(cells: str) -> set[str]:
    """The decimal marks that some of these cells, each between NULs, can only be read with."""
    marks: set[str] = set()
    for sign, telling in _TELLING.items():
        if sign in cells:
            found = (readings(cell[1]) for cell in telling.finditer(cells))
            marks.update(next((values for values in found if len(values) == 1), ()))
    return marks

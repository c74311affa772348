"""Finding a table's header below titles, export details and comments."""

import re
import unicodedata
from collections import Counter
from pathlib import Path

from proxmesh.errors import InputError
from proxmesh.files.numerals import is_number
from proxmesh.files.rows import Row, is_comment, trimmed

_LOOKED_AT = 50  # columns
_INVISIBLE = str.maketrans("", "", "\u200b\u200e\u200f\u2060\xad")


def clean(text: str) -> str:
    """Without the differences that nobody can see."""
    return " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())


def fold(name: str) -> str:
    """The form in which names are compared: "Energy (kWh)", "energy-kwh" and "ENERGY_KWH" are one name."""
    if name.isascii() and name.isalnum():
        return name.lower()
    plain = unicodedata.normalize("NFKC", clean(name)).casefold().strip("'")
    return re.sub(r"(?:[ _()\[\]]|(?<=\w)-(?=\w))+", "_", plain).strip("_") or plain


def letters(name: str) -> str:
    """The loosest form of a name, with its words run together."""
    return fold(name).replace("_", "")


def spaced(name: str) -> str:
    """With a space between the words of kWhDelivered or UTCStart."""
    return re.sub(r"(?<=[a-z])(?!(?<=[km])W)(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", name)


def find_header(path: Path, sample: list[Row]) -> Row:
    """The fullest row of words above the first row of data; of equals, the one after the last empty row."""
    rows = [Row(number, cells) for number, raw in sample if (cells := trimmed(raw))]
    plain = [row for row in rows if not is_comment(row.cells)]
    if not plain:
        raise InputError(f"{path} is empty; it needs a row of column names and rows of data")
    body = [row.cells for row in plain[len(plain) // 2 :]]
    usual = Counter(map(_filled, body)).most_common(1)[0][0]
    counts = Counter(column for cells in body for column in _numeric(cells))
    numeric = {column for column, count in counts.items() if count > len(body) / 2}
    best, above = None, 0
    for row in plain:
        found = _numeric(row.cells)
        # pandas writes a lone series under the header ",price".
        is_title = best is None or (_filled(best.cells) == 1 < usual and not (len(best.cells) == usual == 2 and found))
        if len(found & numeric) > len(numeric) / 2 and _filled(row.cells) > usual / 2:
            return _above_data(path, row, rows) if best is None or is_title else best
        fuller = _filled(row.cells) - (_filled(best.cells) if best else 0)
        after_gap = bool(numeric) and row.number > above + 1
        if is_title or (not found and (fuller > 0 or (fuller == 0 and after_gap))):
            best = row
        above = row.number
    return best or plain[0]


def _above_data(path: Path, first: Row, rows: list[Row]) -> Row:
    """The header where no row of words came first: a comment, as numpy.savetxt writes, or names like 0, 1, y."""
    before = rows[: rows.index(first)]
    if before and is_comment(before[-1].cells):
        number, (start, *rest) = before[-1]
        for names in ([start.lstrip("# "), *rest], rest):
            if len(names) == len(first.cells):
                return Row(number, names)
    if all(is_number(cell) for cell in first.cells if cell):
        raise InputError(
            f"{path}, row {first.number}: the table starts with numbers; add a row of column names above it"
        )
    return first


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _numeric(cells: list[str]) -> set[int]:
    return {column for column, cell in enumerate(cells[:_LOOKED_AT]) if is_number(cell)}

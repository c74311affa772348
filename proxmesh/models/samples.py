"""A regression's table as samples: which rows count, and which columns hold text."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from proxmesh.errors import InputError
from proxmesh.files.column import MISSING
from proxmesh.files.table import Table
from proxmesh.files.wording import listing, quoted, warn
from proxmesh.models.inputs import data_columns, insist

MAX_LEVELS = 1000
LEAVE_OUT = "to leave the column out, list the others in features = [...]"
_NEARLY_ALL = 0.8
"""A text column with this many levels for each row names the rows instead of grouping them."""
_LEVELS_SENT_UNCHECKED = 50
"""A small site's levels may recur at the others, so up to this many are judged only with all the sites' rows."""
_QUANTITY = re.compile(r"[-+]?([$€£¥]?) ?\d[\d.,' ]*?(?: ?([%$€£¥]|[^\W\d][^\d]{0,7}|°[CF]?))?")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")
_INFINITY = re.compile(r"[-+]?inf(inity)?")
_SHORT_WORDS = {"no", "ok", "y", "n", "m", "f"}
"""Other levels of one or two letters are codes, whose case may matter."""
_ROOM_OR_NUMBER = re.compile(r"\d+E\d+")
_LEVELS_WITH_A_UNIT = 5
"""A few sizes, such as 36 and 60 months, make good levels. More are measurements."""


class ColumnRoles(NamedTuple):
    """What the problem file says of the columns."""

    target: str
    features: tuple[str, ...] | None
    weights: str | None
    drop_missing: bool
    match_case: bool | None
    """Whether letter case tells levels apart. None if the user has not said."""

    @property
    def special(self) -> list[str]:
        """The columns in use that are no features."""
        return [self.target] if self.weights is None else [self.target, self.weights]


class Samples(NamedTuple):
    features: list[str]
    text: frozenset[str]
    """The features that become indicators."""
    kept: NDArray[np.bool_]
    """The rows that are complete and have a positive weight."""
    dropped: str
    """What to tell the user, if rows were left out for missing cells."""


@lru_cache(maxsize=1)
def select_samples(table: Table, roles: ColumnRoles) -> Samples:
    """From the whole table, so that the agents that split one reach the same result, and only one does the work."""
    special = roles.special
    features = data_columns(table, *special) if roles.features is None else list(roles.features)
    found = [index for name in [*features, *special] if (index := table.find(name)) is not None]
    if len(set(found)) < len(found):
        raise InputError(
            f"features must name each column once and leave out the target and the weights, which must differ too; "
            f"they are {features}, {' and '.join(map(repr, special))}"
        )
    kept, dropped = _complete_rows(table, [*special, *features], roles.drop_missing)
    if roles.weights is not None:
        rows = np.flatnonzero(kept)
        weights = table.numbers(roles.weights, rows)
        insist(
            weights >= 0,
            lambda row: f"{table.place(int(rows[row]))}, column {quoted(roles.weights or '')}",
            lambda row: f"the weight is {weights[row]:g}; it cannot be negative",
        )
        kept[rows] = weights > 0
    try:
        text = frozenset(name for name in features if _holds_text(table, name, kept))
    except InputError as error:
        raise InputError(f"{error}; {LEAVE_OUT}" if roles.features is None else str(error)) from None
    if roles.match_case is None:
        for name in sorted(text):
            check_letter_case(table, name)
    return Samples(features, text, kept, dropped)


def level(word: str, match_case: bool | None = False) -> str:
    """The form in which levels and class labels are compared."""
    plain = unicodedata.normalize("NFKC", word)
    return (plain if match_case else plain.casefold()).rstrip(".") or word


def merged_by_case(words: Iterable[str]) -> list[list[str]]:
    """The groups of words that differ only in letter case."""
    groups: dict[str, set[str]] = {}
    for word in words:
        groups.setdefault(level(word), set()).add(level(word, match_case=True))
    return [sorted(group) for group in groups.values() if len(group) > 1]


def case_advice(group: Sequence[str]) -> str:
    return (
        f"{listing(list(map(quoted, group)))} differ only in letter case; set match_case = true in [model] if they "
        "are different levels, or false if they are one"
    )


def check_letter_case(table: Table, name: str) -> None:
    """North and north are taken for one level, but codes such as AA and Aa may well be two."""
    for group in merged_by_case(word for word in table.distinct(name) if word.lower() not in MISSING):
        is_short = len(group[0]) <= 2 and group[0].lower() not in _SHORT_WORDS
        is_mixed = any(word not in (word.lower(), word.upper(), word.title(), word.capitalize()) for word in group)
        where = f"{table.path}, column {quoted(name)}"
        if is_short or is_mixed:
            raise InputError(f"{where}: {case_advice(group)}")


def check_levels(where: str, levels: Sequence[str], rows: int) -> None:
    if len(levels) > MAX_LEVELS or len(levels) > max(2, _NEARLY_ALL * rows):
        cause = f"the limit is {MAX_LEVELS:,}" if len(levels) <= _NEARLY_ALL * rows else "looks like a name or a date"
        raise InputError(f"{where} has {len(levels):,} different texts in {rows:,} rows, and {cause}")


def _complete_rows(table: Table, columns: list[str], drop: bool) -> tuple[NDArray[np.bool_], str]:
    complete, counts = np.ones(len(table), dtype=bool), {}
    for name in columns:
        missing = table.missing(name)
        if not missing.any():
            continue
        if not drop:
            row = int(missing.argmax())
            cell = table.cell(name, row)
            cause = f"{quoted(cell)} marks a missing value" if cell else "the cell is empty"
            units = row == 0 and all(table.missing(other)[0] or table.is_text(other)[0] for other in columns)
            cause += " (if this row holds units, delete it)" * bool(units)
            raise InputError(
                f'{table.place(row)}, column {quoted(name)}: {cause}; fill it in, or set missing = "drop" in [model] '
                "to leave out such rows"
            )
        if missing.all() and len(table) > 1:
            raise InputError(f"{table.path}: column {quoted(name)} has no values, so every row would be dropped")
        complete &= ~missing
        counts[name] = int(missing.sum())
    where = listing([f"{count:,} in {name}" for name, count in counts.items()])
    note = f"dropped {len(table) - complete.sum():,} of {len(table):,} rows for missing cells ({where})"
    return complete, note if counts else ""


def _holds_text(table: Table, name: str, kept: NDArray[np.bool_]) -> bool:
    """Raises for a column that is more likely a mistake."""
    rows, text = np.flatnonzero(kept), table.is_text(name)[kept]
    if not text.any():
        if len(rows) and all(_ROOM_OR_NUMBER.fullmatch(table.cell(name, row)) for row in rows[:20].tolist()):
            warn(
                f"{table.path}, column {quoted(name)}: cells such as {quoted(table.cell(name, int(rows[0])))} are "
                "read as numbers with an exponent; if they are names, put a letter before each"
            )
        return False
    words = table.words(name, rows[text])
    if error := next(filter(_SPREADSHEET_ERROR.fullmatch, dict.fromkeys(words)), None):
        raise InputError(
            f"{table.place(rows[text][words.index(error)])}, column {quoted(name)}: {quoted(error)} is a "
            "spreadsheet's error; correct the formula or delete the row"
        )
    counts = Counter(map(level, words))
    if text.mean() <= 0.5 or all(map(_INFINITY.fullmatch, counts)) or _are_quantities(counts):
        table.numbers(name, rows)  # Names the first cell that is no plain number.
    if len(counts) > _LEVELS_SENT_UNCHECKED:
        check_levels(f"{table.path}: column {quoted(name)}", list(counts), len(rows))
    return True


def _are_quantities(counts: Counter[str]) -> bool:
    """Whether most cells are numbers with one unit, such as 12 kW or 5%."""
    units: Counter[str] = Counter()
    for word, count in counts.items():
        if found := _QUANTITY.fullmatch(word):
            units[found[1] or found[2] or ""] += count
    return any(
        count > counts.total() / 2 and (unit in "%$€£¥" or len(counts) > _LEVELS_WITH_A_UNIT)
        for unit, count in units.items()
        if unit
    )

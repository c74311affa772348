"""The two layouts of a graph's or a matrix's file: a square table, or a list of pairs."""

import math
import re
import sys
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from proxmesh.errors import InputError
from proxmesh.files.decoding import SAVE_AS_UTF8, UNREADABLE
from proxmesh.files.header import clean, fold
from proxmesh.files.numerals import is_number, readings
from proxmesh.files.rows import Row, is_comment, split_rows, trimmed
from proxmesh.files.wording import listing, quoted
from proxmesh.files.workbook import read_workbook

Node = int | str

# Comments, which a spreadsheet's #REF! is not, and the attributes that networkx writes after an edge.
_EXTRAS = re.compile(
    r"(?m)^[ \t]*(?!#N/A|#[A-Z/0]+[!?])(?:[#%]|//).*|[ \t]#[ \t].*|(?<=\d)[ \t]*#.*|[ \t,;]\"?\{.*\}\"?[ \t]*$"
)
_ARROWS = re.compile(r"[ \t]*(?:<?->|--)[ \t]*")
_ENDS = [
    *(pair.split() for pair in ("source target", "from to", "src dst", "start end", "head tail", "row col")),
    *(pair.split() for pair in ("node1 node2", "agent1 agent2", "nodea nodeb", "fbus tbus", "row column")),
]


class CellFile(NamedTuple):
    path: Path
    rows: list[Row]
    """Without comments, empty rows and titles."""


class SquareTable(NamedTuple):
    file: CellFile
    names: list[str] | None
    """From the header."""
    labelled: bool
    """Each row starts with its name."""


def read_cells(path: Path, text: str | None) -> CellFile:
    """`text` is None for a workbook."""
    split: Iterable[tuple[int, list[str]]]
    if text is None:
        filled = [row for row in read_workbook(path) if not is_comment(row.cells)]
        margin = min((next(at for at, cell in enumerate(cells) if cell) for _, cells in filled), default=0)
        split = ((number, cells[margin:]) for number, cells in filled)
    else:
        split = split_rows(path, _ARROWS.sub(" ", _EXTRAS.sub("", text)), pairs=True)[1]
    # Cells repeat, and interning them keeps a large matrix at a pointer for each.
    rows = [Row(number, list(map(sys.intern, cells))) for number, raw in split if (cells := trimmed(raw))]
    if not rows:
        return CellFile(path, rows)
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    for index, row in enumerate(rows[:20]):
        if _named_ends(row.cells) or (width > 3 and len(row.cells) >= width - 1):
            return CellFile(path, rows[index:])
        if is_number(row.cells[0]):
            return CellFile(path, rows[index if index > 1 and len(rows[index - 1].cells) != width else 0 :])
    return CellFile(path, rows)


def value(cell: str) -> float:
    """NaN for what is no number. Weights are small, so 1,000 is 1; 1/3 is a third."""
    top, slash, bottom = cell.partition("/")
    if slash:
        return value(top) / (value(bottom) or math.nan) if "/" not in bottom else math.nan
    return min(readings(cell).values(), key=abs, default={"true": 1.0, "false": 0.0}.get(cell.lower(), math.nan))


def node(cell: str) -> Node:
    """A whole number however it is written, or else a name."""
    if cell.isdecimal() and len(cell) < 19:
        return int(cell)
    number = math.nan if "/" in cell or not is_number(cell) else value(cell)
    return int(number) if number.is_integer() else clean(cell)


def as_square(file: CellFile, agents: int) -> SquareTable | None:
    """None if the file is a list of pairs. With up to three columns only the content can tell."""
    if not file.rows or _named_ends(file.rows[0].cells):
        return None
    top, *below = rows = _by_names(file.rows, agents)
    count = len(below)
    last = top.cells[-count:] if below else []
    counting = count > 1 and [node(cell) for cell in last] in (list(range(count)), list(range(1, count + 1)))
    numbered = (counting or not top.cells[0]) and len(rows) != agents
    has_header = bool(below) and (numbered or all(math.isnan(value(cell)) for cell in last))
    body = below if has_header else rows
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    square = SquareTable(CellFile(file.path, body), last if has_header else None, width == len(body) + 1)
    if width > 3:
        cut = width in (agents, agents + 1)
        return square if cut or width - len(body) in (0, 1) else None
    if len(body) != agents or width - agents not in (0, 1) or any(len(row.cells) != width for row in body):
        return None
    values = np.array([[value(cell) for cell in row.cells[square.labelled :]] for row in body])
    like_edges = width > 1 and all(isinstance(node(cell), int) for row in body for cell in row.cells[:2])
    plausible = (values == values.T).all() or np.isin(values, (0, 1)).all() or not like_edges
    return square if plausible and np.isfinite(values[:, :2]).sum() > agents * (agents > 1) else None


def _by_names(rows: list[Row], agents: int) -> list[Row]:
    """Where one column repeats the header's words, only it and the columns that it names, in its order."""
    places = {fold(cell): column for column, cell in enumerate(rows[0].cells) if cell and not is_number(cell)}
    if agents < 3 or len(rows) != agents + 1 or len(places) < agents:
        return rows
    for label, cell in enumerate(rows[1].cells):
        if fold(cell) in places:
            names = [fold(_cell(row, label)) for row in rows[1:]]
            if len(places.keys() & names) == agents:
                columns = [label, *(places[name] for name in names)]
                return [Row(row.number, [_cell(row, column) for column in columns]) for row in rows]
    return rows


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def read_square(square: SquareTable, agents: int) -> tuple[sparse.csr_array, list[str] | None]:
    """The matrix and its rows' names. Columns follow the rows' order where both have names."""
    path, body = square.file
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0] - square.labelled
    if (len(body), width) != (agents, agents):
        raise InputError(
            f"{path} holds a table of {len(body):,} rows and {width:,} columns, but {agents:,} agents need "
            f"{agents:,} of each"
        )
    columns, entries = [], []
    for number, cells in body:
        own = cells[square.labelled :]
        if len(own) != agents:
            raise InputError(
                f"{path}, row {number} has {len(own)} values, but needs {agents}; write 0 in an empty cell"
            )
        known = {cell: value(cell) for cell in set(own)}
        values = np.array([known[cell] for cell in own])
        for column in np.flatnonzero(~np.isfinite(values))[:1]:
            cause = (
                f"{quoted(own[column])} is not a number" if own[column] else "the cell is empty; write 0 for no link"
            )
            name = quoted(square.names[column]) if square.names else column + 1 + square.labelled
            raise InputError(f"{path}, row {number}, column {name}: {cause}")
        columns.append(np.flatnonzero(values))
        entries.append(values[columns[-1]])
    starts = np.cumsum([0, *map(len, columns)])
    matrix = sparse.csr_array((np.concatenate(entries), np.concatenate(columns), starts), (agents, agents))
    across = [str(node(name)) for name in square.names] if square.names else None
    down = [str(node(row.cells[0])) for row in body] if square.labelled else None
    if UNREADABLE in "".join([*(across or ()), *(down or ())]):
        raise InputError(f"{path}: a node's name {SAVE_AS_UTF8}")
    if down and across:
        if (order := matching(down, across)) is not None:
            matrix = matrix[:, order]
        # R and pandas number the rows of a table whose columns have names.
        elif not is_counting(down) and not is_counting(across):
            raise InputError(
                f"{path} names its rows {listing(down)} but its columns {listing(across)}; make them agree"
            )
        else:
            down = across if is_counting(down) else down
    return matrix, down or across


def is_counting(names: list[str]) -> bool:
    """Whether the names only number their places, as 0, 1, 2 or V1, V2, V3 do."""
    numbers = [re.sub(r"^\D*", "", name) for name in names]
    return any(numbers == [str(place) for place in range(first, first + len(names))] for first in (0, 1))


def matching(wanted: list[str], given: list[str]) -> list[int] | None:
    """Where each wanted name stands among the given ones, if they are the same distinct names."""
    places = {fold(name): index for index, name in enumerate(given)}
    return [places[fold(name)] for name in wanted] if sorted(places) == sorted(map(fold, wanted)) else None


def read_pairs(file: CellFile, agents: int) -> list[Row]:
    """The rows without their header, each with its two ends first."""
    path, rows = file
    if rows and (ends := _named_ends(rows[0].cells)):
        rest = [column for column, name in enumerate(rows[0].cells) if name and column not in ends]
        rest = [column for column in rest if fold(rows[0].cells[column]) == "weight"] or rest
        rows = [Row(row.number, [_cell(row, column) for column in ends + rest]) for row in rows[1:]]
    elif len(rows) > 1 and not any(map(is_number, rows[0].cells[:2])):
        later = {cell for row in rows[1:] for cell in row.cells[:2]}
        if not later.intersection(rows[0].cells[:2]) and (len(later) == agents or all(map(is_number, later))):
            indexed = not rows[0].cells[0]
            rows = [Row(number, cells[indexed:]) for number, cells in rows[1:]]
    for number, cells in rows:
        if "" in cells[:2] or (len(cells) < 2 and agents > 1):
            raise InputError(
                f"{path}, row {number}: {quoted(' '.join(cells))} is not an edge; write its two ends, as in 0 1"
            )
        if UNREADABLE in cells[0] + cells[:2][-1]:
            raise InputError(f"{path}, row {number}: a node's name {SAVE_AS_UTF8}")
    return rows


def _named_ends(cells: list[str]) -> list[int] | None:
    """The columns of an edge's two ends, if these cells are a header that names them."""
    if len(cells) > 50:
        return None
    names = [re.sub(r"_|(?<=\w)_(node|agent|bus|id)$", "", fold(cell)) for cell in cells]
    # Without a weight beside them, i and j could be two of a square table's nodes.
    pairs = [*_ENDS, ["i", "j"], ["u", "v"]] if "weight" in names else _ENDS
    return next(([names.index(end) for end in pair] for pair in pairs if set(pair) <= set(names)), None)

"""A reading's JSON as a model takes it: an array for a parameter, or the text of a CSV file for a table."""

import csv
import io
import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from proxmesh.errors import InputError
from proxmesh.operators.penalty import Array

_MOST_COLUMNS = 1000
_MOST_CELLS = 2_000_000
"""Rows that share few columns make a table that is far larger than their JSON."""


def as_array(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Nothing is converted or broadcast, as text or a single number in place of a list is most likely a slip."""
    entries = [value]
    for length in shape:
        if not all(type(entry) is list and len(entry) == length for entry in entries):
            raise _misfit(name, value, shape)
        entries = [inner for entry in entries for inner in entry]
    if not all(type(entry) in (int, float) for entry in entries):
        raise _misfit(name, value, shape)
    if not all(abs(entry) <= np.finfo(float).max.item() for entry in entries):
        raise InputError(f"{name} must be finite, not {_shown(value)}")
    return np.array(entries, dtype=float).reshape(shape)


def as_table(name: str, rows: Any, usual_columns: Callable[[], Sequence[str]]) -> bytes:
    """No rows name no columns, so such a table gets the `usual_columns`."""
    if type(rows) is not list or not all(type(row) is dict and row for row in rows):
        raise InputError(f'{name} must be a list of rows, such as [{{"column": 1.5}}], not {_shown(rows)}')
    columns = list(dict.fromkeys(column for row in rows for column in row)) if rows else usual_columns()
    if len(columns) > _MOST_COLUMNS or len(columns) * len(rows) > _MOST_CELLS:
        raise InputError(f"{name} is too large; the limits are {_MOST_COLUMNS:,} columns and {_MOST_CELLS:,} cells")
    for number, row in enumerate(rows, 1):
        for column, cell in row.items():
            if isinstance(cell, list | dict):
                raise InputError(f"{name}, row {number}, column {column!r}: {_shown(cell)} is not a number or text")
    stream = io.StringIO()
    writer = csv.DictWriter(stream, columns, quoting=csv.QUOTE_NONNUMERIC)
    writer.writeheader()
    writer.writerows(rows)
    try:
        return stream.getvalue().encode("utf-8-sig")  # The mark overrules the `encoding` that the files may have.
    except UnicodeEncodeError:
        raise InputError(f"{name} holds text that is not Unicode") from None


def _misfit(name: str, value: Any, shape: tuple[int, ...]) -> InputError:
    wanted = "a list of " + " lists of ".join(map(str, shape)) + " numbers" if shape else "a number"
    return InputError(f"{name} must be {wanted}, not {_shown(value)}")


def _shown(value: Any) -> str:
    text = json.dumps(value)
    return text if len(text) <= 60 else f"{text[:57]}..."

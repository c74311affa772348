"""An Excel workbook's table as rows of text, so that it is read like any other table."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from datetime import datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from proxmesh.errors import InputError
from proxmesh.files.numerals import is_number
from proxmesh.files.reading import read_bytes, starts_with
from proxmesh.files.rows import SAMPLE, Row, trimmed
from proxmesh.files.wording import listing, quoted, warn

MAX_BYTES = 64 * 2**20
MAX_UNPACKED_BYTES = 256 * 2**20
MAX_CELLS = 20_000_000
"""In the rectangle from A1 to a sheet's last row and column."""
UNCALCULATED = "#UNCALCULATED:"
"""Followed by a cell's address, this stands for a formula whose value the workbook does not hold."""
_EXCEL_ROWS = 2**20


class _Sheet(NamedTuple):
    values: Any
    formulas: Any
    """The same sheet with formulas in place of their values, or None if the workbook has no formula."""
    zero_is_placeholder: bool
    """The workbook asks to be calculated when it is opened. XlsxWriter then stores 0 for each formula."""


def is_workbook(path: Path) -> bool:
    """Any zip archive: `read_workbook` says if it is something else."""
    return starts_with(path, b"PK\x03\x04")


def uncalculated(cell: str) -> str:
    """What to tell the user of a cell that starts with UNCALCULATED."""
    return (
        f"the formula in cell {cell.removeprefix(UNCALCULATED)} was never calculated; open the workbook in a "
        "spreadsheet program, recalculate and save it, or write values in place of formulas"
    )


def read_workbook(path: Path, mark_uncalculated: bool = False) -> Iterator[Row]:
    """The filled rows of the first visible sheet that holds numbers, all of one length.

    A formula without a value is refused, unless the caller would rather have it marked, to refuse it if it is used.
    """
    data = io.BytesIO(read_bytes(path, MAX_BYTES))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which hold no data.
            rows = _chosen_rows(path, _visible_sheets(path, data))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        cause = quoted(f"{type(error).__name__}: {error}", 100)
        raise InputError(f"{path} is a damaged workbook ({cause}); save it again, or save the sheet as CSV") from None
    for row in () if mark_uncalculated else rows:
        refuse_uncalculated(path, row.cells)
    width = max((len(row.cells) for row in rows), default=0)
    return (Row(number, cells + [""] * (width - len(cells))) for number, cells in rows)


def refuse_uncalculated(path: Path, cells: list[str]) -> None:
    for cell in cells:
        if cell.startswith(UNCALCULATED):
            raise InputError(f"{path}: {uncalculated(cell)}")


def _visible_sheets(path: Path, data: io.BytesIO) -> list[_Sheet]:
    import zipfile

    with zipfile.ZipFile(data) as archive:
        _check_parts(path, archive.infolist())
        names = archive.namelist()
        settings = archive.read(next(name for name in names if name.endswith("workbook.xml")))
        has_formulas = any(re.search(rb"<(\w+:)?f[ >]", archive.read(name)) for name in names if "sheets/" in name)
    # openpyxl reports this setting as true where the file does not have it.
    recalculates = bool(re.search(rb"fullCalcOnLoad=.(1|true)", settings))
    values, formulas = _open(path, data, True), _open(path, data, False) if has_formulas else None
    visible = [sheet for sheet in values.worksheets if sheet.sheet_state == "visible"]
    return [_Sheet(sheet, formulas and formulas[sheet.title], recalculates) for sheet in visible]


def _check_parts(path: Path, parts: list[Any]) -> None:
    """zipfile unpacks no more than a part declares, so the declared sizes are binding."""
    if not any(part.filename.endswith("workbook.xml") for part in parts):
        raise InputError(f"{path} is a zip archive but no .xlsx workbook; unpack it, or save the sheet as CSV or .xlsx")
    if (size := sum(part.file_size for part in parts)) > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{path} unpacks to {size / 2**20:,.0f} MiB, and the limit for a workbook is "
            f"{MAX_UNPACKED_BYTES // 2**20} MiB; save the sheet as CSV"
        )


def _open(path: Path, data: io.BytesIO, data_only: bool) -> Any:
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f"{path} is a workbook, which needs an extra: pip install 'proxmesh[xlsx]', or save the sheet as CSV"
        ) from None
    return openpyxl.load_workbook(data, read_only=True, data_only=data_only, keep_links=False)


def _chosen_rows(path: Path, visible: list[_Sheet]) -> list[Row]:
    numeric = [sheet for sheet in visible if _holds_numbers(path, sheet)] if len(visible) > 1 else []
    if len(numeric) > 1:
        titles = listing([quoted(sheet.values.title) for sheet in numeric])
        warn(f"{path} has numbers on the sheets {titles}; only the first is read")
    return next(filter(None, (list(_rows(path, sheet)) for sheet in numeric or visible)), [])


def _holds_numbers(path: Path, sheet: _Sheet) -> bool:
    cells = [cell for row in islice(_rows(path, sheet), SAMPLE) for cell in row.cells]
    return any(is_number(cell) or cell.startswith(UNCALCULATED) for cell in cells)


def _values(sheet: _Sheet) -> Iterator[Sequence[object]]:
    sheet.values.reset_dimensions()  # Some programs state them wrongly.
    if sheet.formulas is None:
        yield from sheet.values.iter_rows(values_only=True)
        return
    sheet.formulas.reset_dimensions()
    for stored, written in zip(sheet.values.iter_rows(), sheet.formulas.iter_rows(), strict=True):
        yield [
            UNCALCULATED + source.coordinate if source.data_type == "f" and _lacks_value(cell, sheet) else cell.value
            for cell, source in zip(stored, written, strict=True)
        ]


def _lacks_value(cell: Any, sheet: _Sheet) -> bool:
    if cell.value is None:
        return cell.data_type != "str"  # That type shows a formula that gave an empty text.
    return sheet.zero_is_placeholder and cell.value in (0, time(), timedelta())


def _rows(path: Path, sheet: _Sheet) -> Iterator[Row]:
    width = visited = 0
    for number, values in enumerate(_values(sheet), 1):
        cells = trimmed([_text(value) for value in values])
        width, visited = max(width, len(cells)), visited + len(values)
        if number > _EXCEL_ROWS or visited > MAX_CELLS or (cells and number * width > MAX_CELLS):
            raise InputError(
                f"{path}, row {number}: the sheet {quoted(sheet.values.title)} spans more than the limit of "
                f"{MAX_CELLS:,} cells or {_EXCEL_ROWS:,} rows; delete stray cells, or save it as CSV"
            )
        if cells:
            yield Row(number, cells)


def _text(value: object) -> str:
    # A time of day that has run past midnight comes as a duration, or with the first date of the calendar.
    if isinstance(value, timedelta) and value >= timedelta():
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime) and value < datetime(1900, 1, 8):
        value = value.time()
    text = "" if value is None else str(value)
    # As text, 1.234 could have a thousands separator.
    return text + "0" if isinstance(value, float) and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text

"""MATPOWER cases of versions 1 and 2, as MATLAB code or as binary MAT-files."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from proxmesh.errors import InputError
from proxmesh.files.arithmetic import Matrix, NotArithmetic, Workspace
from proxmesh.files.case_columns import COLUMNS, DC_LINE_COLUMNS
from proxmesh.files.mat_file import is_mat_file, read_mat_file
from proxmesh.files.matlab import STRING, Code, NotData, constant, count_lines, matrix_rows, statements
from proxmesh.files.reading import cached, read_text
from proxmesh.files.wording import quoted

MAX_BYTES = 256 * 2**20
_LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "gencost": 4, "dcline": 17, "dclinecost": 4}
_NEEDED_COLUMNS = {
    "bus": [0, 1, 2, 4],
    "gen": [0, 7, 8, 9],
    "branch": [0, 1, 2, 3, 5, 8, 9, 10],
    "dcline": [0, 1, 2, 9, 10, 15, 16],
}
_CORE = {"baseMVA", *_LEAST_COLUMNS}
_VERSION_1 = {*_CORE, "areas"}
_ASSIGNMENT = re.compile(r"([A-Za-z][\w.]*)\s*([({][^=]*)?=(?!=)\s*(.*)", re.DOTALL)
_HARMLESS = re.compile(r"(clc|clear|close|format|disp|fprintf|warning)\b")
_COLUMN_NAMES = re.compile(r"(?:\[([^=]*)\]|(\w+))\s*=\s*(idx_\w+)(?:\(\))?")
_VERSION_1_BRANCH, _VERSION_2_BRANCH, _VERSION_2_GEN = 11, 13, 21
"""The columns of data, without results."""
_OPENS_BLOCK = re.compile(r"(if|for|while|switch|try)\b")
_CLOSES_BLOCK = re.compile(r"end(if|for|while|switch|function)?$")
_RESAVE = "Load the case in MATPOWER and write it out with savecase, which leaves only numbers"
_OTHER_FORMATS = {
    r"\A\s*\{[\s\S]*pandapower": (
        "a pandapower network in JSON. Convert it to a MATPOWER case with pandapower.converter.matpower.to_mpc("
        "pandapower.from_json('grid.json'), 'grid.mat', init='flat', mode='opf'), and name the .mat file"
    ),
    # A RAW file opens with a change code, the base power, and a revision or a comment.
    r"(?i)\A\s*(@!.*\n\s*)*[01][ ,]+\d[\d.]*[ ,]*(/|[23]\d\b)|PSS(/|\(R\)|\(tm\)|®)E|END OF BUS DATA": (
        "a PSS/E RAW file. Convert it in MATPOWER with psse2mpc('grid.raw', 'grid.m'), and add mpc.gencost, since RAW "
        "files hold no costs"
    ),
}
_RECOGNISED_BY = 4096  # characters


@dataclass(frozen=True, eq=False)
class Case:
    """The arrays are read-only, since one case serves all the agents of a process."""

    path: Path
    base_mva: float
    bus: Matrix
    gen: Matrix
    branch: Matrix
    """That of a version-1 case ends before its results, which stand where version 2 has the angle limits."""
    gencost: Matrix
    """No rows if the file has no costs. Short rows are padded with zeros."""
    dcline: Matrix
    dclinecost: Matrix
    fields: dict[str, Any]
    """The other fields: a number, a string, a matrix, a dict for a struct, or the source text of anything else."""


@cached
def read_case(path: Path) -> Case:
    fields = _binary_fields(path) if is_mat_file(path) else _written_fields(path)
    for name in ("gencost", "dcline", "dclinecost"):
        fields.setdefault(name, np.zeros((0, _LEAST_COLUMNS[name])))
    if missing := sorted(_CORE - set(fields)):
        raise InputError(f"{path} does not set mpc.{', mpc.'.join(missing)}; is the file cut short?")
    version = str(fields.get("version", _likely_version(fields["gen"], fields["branch"]))).removesuffix(".0")
    if version not in ("1", "2"):
        raise InputError(f"{path} has case format version {fields['version']}; only versions 1 and 2 can be read")
    if not 0 < (base := fields.pop("baseMVA")) < np.inf:
        raise InputError(f"{path}: baseMVA must be a positive number, not {base:g}")
    if not len(fields["bus"]):
        raise InputError(f"{path}: mpc.bus has no rows")
    if version == "1":
        fields["branch"] = fields["branch"][:, :_VERSION_1_BRANCH]
    for name in _LEAST_COLUMNS:
        fields[name].flags.writeable = False
    bus, gen, branch, gencost, dcline, dclinecost = (fields.pop(name) for name in _LEAST_COLUMNS)
    return Case(path, base, bus, gen, branch, gencost, dcline, dclinecost, fields)


def _binary_fields(path: Path) -> dict[str, Any]:
    fields = read_mat_file(path, MAX_BYTES)
    if not isinstance(fields.get("baseMVA", 1.0), float):
        raise InputError(f"{path}: baseMVA must be one number")
    for name in [name for name in _LEAST_COLUMNS if name in fields]:
        matrix = np.atleast_2d(fields[name])
        if matrix.dtype != float or matrix.ndim != 2:
            raise InputError(f"{path}: mpc.{name} must be a full matrix of real numbers")
        rows = matrix.tolist() if matrix.size else []
        try:
            fields[name] = _matrix(name, [(None, row) for row in rows])
        except NotData as error:
            raise InputError(f"{path}: {error}") from None
    return fields


def _written_fields(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_BYTES)
    if not re.search(r"\bbus\s*=", text):
        for pattern, advice in _OTHER_FORMATS.items():
            if re.search(pattern, text[:_RECOGNISED_BY]):
                raise InputError(f"{path} is {advice}")
        raise InputError(
            f"{path} is not a MATPOWER case: it does not set mpc.bus. Name a .m or .mat file as savecase writes it"
        )
    try:
        return _fields(statements(text))
    except NotData as error:
        raise InputError(f"{path}, {error}") from None


def _likely_version(gen: Matrix, branch: Matrix) -> int:
    """MATPOWER goes by the generators' columns. But a struct with 13 for its branches was typed as version 2."""
    return 1 if gen.shape[1] < _VERSION_2_GEN and branch.shape[1] != _VERSION_2_BRANCH else 2


def _fields(code: Iterator[Code]) -> dict[str, Any]:
    struct, in_function = "mpc", False
    fields: dict[str, Any] = {}
    workspace = Workspace()
    for line, text in code:
        if text == "return" or (in_function and re.match(r"function\b", text)):
            break
        if re.match(r"function\b", text):
            in_function = True
            struct = output[1] if (output := re.match(r"function[\s\[]+(\w+)[\s\]]*=", text)) else struct
        elif (columns := _column_names(text)) is not None:
            workspace.variables |= {
                name: None if at is None else np.array([[at]], float) for name, at in columns.items()
            }
        elif assignment := _ASSIGNMENT.fullmatch(text):
            _assign(assignment, line, struct, fields, workspace)
        elif re.match(r"if\b", text) and str(_other(Code(line, text[2:]), workspace)) == "0.0":
            _skip_block(code)
        elif not _HARMLESS.match(text) and not _CLOSES_BLOCK.match(text):
            raise NotData(line, f"{quoted(text)} is MATLAB code that may change the case, and is not run. {_RESAVE}")
    return fields


def _column_names(text: str) -> dict[str, int | None] | None:
    """What a call of define_constants or of an idx_ function sets. None for any other statement."""
    if re.fullmatch(r"define_constants(\(\))?", text):
        return {name: at for outputs in COLUMNS.values() for name, at in outputs.items()}
    if not (call := _COLUMN_NAMES.fullmatch(text)):
        return None
    names = (call[1] or call[2] or "").replace(",", " ").split()
    if call[3] == "idx_dcline" and names:
        return {f"{names[0]}.{name}": at for name, at in DC_LINE_COLUMNS.items()}
    # The outputs go by position, whatever the file calls them.
    return dict.fromkeys(names) | dict(zip(names, COLUMNS.get(call[3], {}).values(), strict=False))


def _assign(assignment: re.Match[str], line: int, struct: str, fields: dict[str, Any], workspace: Workspace) -> None:
    text, target, index = assignment[0], assignment[1], assignment[2]
    value = Code(line + count_lines(text[: assignment.start(3)]), assignment[3])
    if target == struct and re.fullmatch(r"struct(\(\s*\))?|\[\]", value.text) and not fields:
        return
    plain = target in _VERSION_1 and f"{struct}.baseMVA" not in workspace.variables
    name = target.removeprefix(f"{struct}.") if plain or target.startswith(f"{struct}.") else None
    if name in _LEAST_COLUMNS and index:
        try:
            written = workspace.assign(target, index, value.text)
        except NotArithmetic as error:
            raise NotData(line, f"{quoted(text)} changes the case, but is not run: {error}. {_RESAVE}") from None
        if np.isnan(written).any():
            _refuse_nan(name, fields[name], lambda _: line)
        return
    if target == struct or (name and ((index and index[0] == "(") or name.rpartition(".")[0] in _CORE)):
        raise NotData(line, f"{quoted(text)} changes the case with MATLAB code, which is not run. {_RESAVE}")
    parsed = _core(name, value, workspace) if name in _CORE else _other(value, workspace)
    # A matrix of the case is the same array in the workspace, so that later arithmetic changes it.
    workspace.variables[target] = None if index or isinstance(parsed, str) else np.atleast_2d(parsed)
    if name:
        _store(fields, name.split("."), parsed)
    if plain and name == "gen" and parsed.shape[1] < _VERSION_2_GEN:
        fields.setdefault("version", 1)


def _skip_block(code: Iterator[Code]) -> None:
    """Some published cases keep an optional change behind a switch that is off."""
    depth = 1
    for line, text in code:
        if depth == 1 and re.match(r"else(if)?\b", text):
            raise NotData(line, f"'else' is MATLAB code that may change the case, and is not run. {_RESAVE}")
        depth += bool(_OPENS_BLOCK.match(text)) - bool(_CLOSES_BLOCK.match(text))
        if not depth:
            return


def _store(fields: dict[str, Any], names: list[str], value: Any) -> None:
    for name in names[:-1]:
        if not isinstance(fields.get(name), dict):
            fields[name] = {}
        fields = fields[name]
    fields[names[-1]] = value


def _rows(value: Code, workspace: Workspace) -> list[tuple[int, list[float]]]:
    if re.fullmatch(r"zeros\(\s*0\s*,\s*\d+\s*\)", value.text):
        return []
    if not (value.text.startswith("[") and value.text.endswith("]")):
        shown = value.text[value.text.rfind("]") :] if value.text.startswith("[") else value.text
        line = value.line + count_lines(value.text) - count_lines(shown)
        raise NotData(line, f"{quoted(shown)} computes a matrix with MATLAB code, which is not run. {_RESAVE}")
    return list(matrix_rows(Code(value.line, value.text[1:-1]), workspace))


def _core(name: str, value: Code, workspace: Workspace) -> Any:
    if name == "baseMVA":
        return constant(Code(value.line, value.text.strip("[]")), workspace)
    return _matrix(name, _rows(value, workspace))


def _matrix(name: str, rows: Sequence[tuple[int | None, list[float]]]) -> Matrix:
    """From each row's line, if it has one, and its values."""
    least = _LEAST_COLUMNS[name]
    usual = Counter(len(row) for _, row in rows).most_common(1)[0][0] if rows else least
    matrix = np.zeros((len(rows), max([least, *(len(row) for _, row in rows)])))
    for index, (line, row) in enumerate(rows):
        where = f"row {index + 1} of mpc.{name} has {len(row)} values"
        if not name.endswith("cost") and len(row) != usual:
            raise NotData(line, f"{where}, but the others have {usual}; look for a missing value or a decimal comma")
        needed = least + row[3] * (2 if row[0] == 1 else 1) if name.endswith("cost") and len(row) >= least else least
        if len(row) < needed:
            raise NotData(line, f"{where}, but needs at least {needed:g}; add the missing ones")
        matrix[index, : len(row)] = row
    _refuse_nan(name, matrix, lambda row: rows[row][0])
    return matrix


def _refuse_nan(name: str, matrix: Matrix, line: Callable[[int], int | None]) -> None:
    columns = _NEEDED_COLUMNS.get(name, range(matrix.shape[1]))
    for row, column in np.argwhere(np.isnan(matrix[:, columns]))[:1].tolist():
        raise NotData(line(row), f"column {columns[column] + 1} of mpc.{name} is NaN in row {row + 1}; write a number")


def _other(value: Code, workspace: Workspace) -> Any:
    if re.fullmatch(STRING, value.text):
        return value.text[1:-1].replace(value.text[0] * 2, value.text[0])
    with suppress(NotData, ValueError):
        rows = [row for _, row in _rows(value, workspace)]
        return np.array(rows) if rows else np.zeros((0, 0))
    try:
        found = workspace.evaluate(value.text)
    except NotArithmetic:
        return value.text
    return found.item() if found.size == 1 else found

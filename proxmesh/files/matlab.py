"""The little of MATLAB that data files use: statements and matrices. Nothing is executed."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from proxmesh.files.arithmetic import NotArithmetic, Workspace, cells
from proxmesh.files.wording import quoted

# A quote straight after a value is a transpose, not the start of a string.
STRING = r"""(?<![\w\])}.'])'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*\""""
CONTINUED = "\v"
"""Stands for a line end after `...`, which is white space but still counts as a line."""
_NOISE = re.compile(rf"(?=['\"%#.])(?:({STRING})|[%#][^\n]*|(\.\.\.[^\n]*\n))")
_OUTSIDE = re.compile(rf"{STRING}|[\[\](){{}};,\n]")
_INSIDE = re.compile(rf"(?=['\"\[\](){{}}])(?:{STRING}|[\[\](){{}}])")


class NotData(Exception):
    def __init__(self, line: int | None, cause: str) -> None:
        super().__init__(cause if line is None else f"line {line}: {cause}")


class Code(NamedTuple):
    line: int
    text: str


def count_lines(text: str) -> int:
    return text.count("\n") + text.count(CONTINUED)


def statements(text: str) -> Iterator[Code]:
    """Without their comments."""
    code = _without_block_comments(text.replace(CONTINUED, " ").replace("\u2212", "-")) + "\n"
    code = _NOISE.sub(lambda found: found[1] or (CONTINUED if found[2] else ""), code) + "\n"
    line, start, position, depth = 1, 0, 0, 0
    while found := (_INSIDE if depth else _OUTSIDE).search(code, position):
        position = found.end()
        depth += (found[0] in "[({") - (found[0] in "])}")
        if depth < 0:
            raise NotData(line + count_lines(code[start:position]), f"{found[0]!r} closes nothing")
        if found[0] in ";,\n":
            if statement := code[start : found.start()].strip():
                yield Code(line, statement)
            line, start = line + count_lines(code[start:position]), position
    if depth:
        opening = quoted(code[start : start + 200].strip().partition("\n")[0])
        raise NotData(line, f"the bracket in {opening} is never closed; is the file cut short?")


def _without_block_comments(text: str) -> str:
    if "%{" not in text:
        return text
    lines, depth = text.split("\n"), 0
    for index, line in enumerate(lines):
        depth += line.strip() == "%{"
        if depth:
            lines[index] = ""
            depth -= line.strip() == "%}"
    return "\n".join(lines)


def matrix_rows(inside: Code, workspace: Workspace) -> Iterator[tuple[int, list[float]]]:
    """The line and the values of each row between a matrix's brackets."""
    line = inside.line
    for text in inside.text.split("\n"):
        for row in text.split(";"):
            if re.search(r",\s*,", row):
                raise NotData(line, "a value is missing between two commas")
            try:
                values = [float(cell) for cell in row.replace(",", " ").split()]
            except ValueError:
                values = [constant(Code(line, cell), workspace) for cell in cells(row)]
            if values:
                yield line, values
        line += 1 + text.count(CONTINUED)


def constant(code: Code, workspace: Workspace) -> float:
    try:
        return workspace.number(code.text)
    except NotArithmetic:
        raise NotData(code.line, f"{quoted(' '.join(code.text.split()))} is not a number; write its value") from None

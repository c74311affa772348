"""The problem file's TOML, with the slips of Windows and word processors mended or explained."""

import re
import tomllib
from pathlib import Path
from typing import Any

from proxmesh.errors import InputError
from proxmesh.files.decoding import SAVE_AS_UTF8, UNREADABLE
from proxmesh.files.reading import read_text
from proxmesh.files.wording import quoted

MAX_BYTES = 2**20
_PIECES = re.compile(
    r"""(?P<kept>"{3}[\s\S]*?"{3}|'{3}[\s\S]*?'{3}|'[^'\n]*')|(?P<comment>#.*)|(?P<string>"(?:[^"\\\n]|\\.)*")"""
    r"|[\u201c-\u201e\u2018\u2019](?P<curly>[^\n\"\u201c-\u201e\u2018\u2019]*)[\u201c-\u201e\u2018\u2019\"']"
    r"|(?P<space>[\xa0\u2000-\u200b\u202f\u3000])"
)
_HINTS = {
    r"=\s*(True|False|TRUE|FALSE|yes|no)\s*(#|$)": "write true or false",
    r"=\s*[-+]?\d+,\d": "write numbers with a decimal point and no thousands separator",
    r"=\s*[-+]?(\.\d|\d+\.(\D|$))": "a decimal point needs a digit on each side",
    r"=\s*(#|$)": "give the key a value, or delete the line",
    r"=\s*[A-Za-z./][^\"']*$": 'text needs quotes, as in graph = "ring"',
    r"\\": "write paths with forward slashes",
    r"^[\w -]+:": "write key = value",
}


def read_source(path: Path) -> str:
    return read_text(path, MAX_BYTES)


def read_document(path: Path) -> dict[str, Any]:
    original = read_source(path)
    text = _PIECES.sub(_mended, original)
    if UNREADABLE in text:
        line = text.count("\n", 0, text.index(UNREADABLE)) + 1
        raise InputError(f"{path}, line {line}: the text {SAVE_AS_UTF8}")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        lines = original.rstrip().split("\n")
        cause, _, place = str(error).partition(" (at ")
        number = min(int(found[1]), len(lines)) if (found := re.match(r"line (\d+)", place)) else len(lines)
        source = lines[number - 1].strip()
        hints = (hint for pattern, hint in _HINTS.items() if re.search(pattern, source))
        twice = "twice" in cause or "overwrite" in cause
        hint = "it is given twice, so keep one" if twice else next(hints, "correct the line")
        place = f"{path}, line {number}" if place else str(path)
        raise InputError(f"{place}: {quoted(source)} is not valid TOML ({cause}); {hint}") from None


def _mended(piece: re.Match[str]) -> str:
    if piece["curly"] is not None:
        return _windows_path(f'"{piece["curly"]}"')
    if piece["string"]:
        return _windows_path(piece[0])
    return piece["kept"] or " "


def _windows_path(string: str) -> str:
    r"""In "data\new.csv" the backslash separates folders; TOML would read a line break, or refuse it."""
    lone = re.sub(r"\\([\\\"]|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})", "", string)
    if "\\" in lone and re.search(r'\.[A-Za-z]\w{0,7}(:\w+)?"$', string):
        return string.replace("\\", "/")
    return string

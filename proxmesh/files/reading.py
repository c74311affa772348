"""The one place where a user's file becomes text."""

import difflib
import hashlib
import os
import re
import stat
import time
from collections.abc import Callable, Hashable
from functools import lru_cache, wraps
from pathlib import Path
from typing import TypeVar

from proxmesh.errors import InputError
from proxmesh.files.decoding import decode

MAX_BYTES = 2**30
_HEAD_BYTES = 64
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive, but plain text is needed here",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save the sheet as CSV, or as .xlsx with no password",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"PAR1\x15": "a Parquet file; save it as CSV",
    b"\x93NUMPY": "a NumPy binary file; write it with numpy.savetxt",
    b"MATLAB 5.0 MAT": "a binary MAT-file; write a table with writetable, or a matrix with writematrix",
    b"MATLAB 7.3 MAT": "a binary MAT-file; write a table with writetable, or a matrix with writematrix",
    b"{\\rtf": "rich text; save it as plain text",
    b"%PDF-": "a PDF document; export the data as plain text",
    b"version https://git-lfs": "a Git LFS pointer; fetch its content with `git lfs pull`",
}

Parsed = TypeVar("Parsed")


def checked_file(path: Path, limit: int | None = None) -> os.stat_result:
    """The status of an ordinary file of at most `limit` bytes, without opening it."""
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path} does not exist{_near_file(path)}") from None
    except (OSError, ValueError) as error:
        raise _unreadable(path, error) from None
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a device, pipe or socket"
        raise InputError(f"{path} is {kind}; name an ordinary file")
    if limit is not None and status.st_size > limit:
        raise InputError(
            f"{path} holds {status.st_size / 2**20:,.1f} MiB, and the limit for such a file is {limit // 2**20:,} MiB; "
            "check that it is the right file, or split it"
        )
    return status


def read_bytes(path: Path, limit: int = MAX_BYTES, count: int = -1) -> bytes:
    """The first `count` bytes, or all, of a file of at most `limit`."""
    checked_file(path, limit)
    try:
        with open(path, "rb") as stream:
            return stream.read(count)
    except OSError as error:
        raise _unreadable(path, error) from None


def starts_with(path: Path, magic: bytes) -> bool:
    return read_bytes(path, count=len(magic)) == magic


def read_text(path: Path, limit: int = MAX_BYTES, encoding: str | None = None) -> str:
    """The file's text, whatever its encoding. Every line ends in \\n, and keeps its number."""
    head = read_bytes(path, limit, _HEAD_BYTES)
    for magic, kind in _NOT_TEXT.items():
        if head.startswith(magic):
            raise InputError(f"{path} is {kind}")
    data = read_bytes(path, limit)
    if data.endswith((b"\n\x1a", b"\0\0\0\0")):  # Padding, as DOS programs and data loggers leave it.
        data = data.rstrip(b"\0\x1a")
    text = decode(path, data, encoding)
    # A doubled carriage return comes from Python's csv module on Windows.
    for old, new in (("\r\r\n", "\n"), ("\r\n", "\n"), ("\r", "\n"), ("\ufeff", ""), ("\0", ""), ("\x1a", "")):
        text = text.replace(old, new)
    if "```" in text[:100] and text.lstrip().startswith("```"):
        text = re.sub(r"(?m)^[ \t]*```[\w-]*[ \t]*$", "", text)
    return text


def digest(path: Path) -> str:
    """A hash of the file's bytes."""
    checked_file(path)
    try:
        with open(path, "rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise _unreadable(path, error) from None


def stamp(path: Path) -> tuple[int, ...] | None:
    """Changes when the file does; None if there is no file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def cached(parse: Callable[..., Parsed]) -> Callable[..., Parsed]:
    """Parse a file once while it is unchanged, so that the agents of one process share the work."""
    remembered = lru_cache(maxsize=4)(lambda path, _stamp, *options: parse(path, *options))

    @wraps(parse)
    def read(path: Path, *options: Hashable) -> Parsed:
        status = checked_file(path := Path(path))
        # File times tick coarsely, so a file written just now could change again unnoticed.
        if abs(time.time() - status.st_mtime) < 0.05:
            return parse(path, *options)
        stamp = status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        return remembered(path, stamp, *options)

    return read


def _near_file(path: Path) -> str:
    try:
        names = {name.lower(): name for name in sorted(os.listdir(path.parent))}
    except OSError:
        return f", and neither does the folder {path.parent}; check the path"
    # A name that differs only in its digits is another agent's file, and no help.
    others = [name for name in names if re.sub(r"\d+", "0", name) != re.sub(r"\d+", "0", path.name.lower())]
    near = [path.name.lower()] if path.name.lower() in names else difflib.get_close_matches(path.name, others, 1, 0.8)
    if near and names[near[0]] != path.name:
        return f"; did you mean {names[near[0]]!r}?"
    return "; check the name, or put the file there"


def _unreadable(path: Path, error: Exception) -> InputError:
    return InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}")

"""The `--out` folder: the names of our files, and the care not to touch anybody else's."""

import errno
import json
import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from proxmesh.errors import InputError
from proxmesh.files.atomic import Content, replace_together
from proxmesh.method.status import Status

FORMAT = 1
"""The version of every file named here. result.json and run.json state it, and the CSV files go by theirs."""

RESULT = "result.json"
RUN = "run.json"
HISTORY = "history.csv"
VALUES = "values.csv"
REPORT = "report.html"
CHARTS = "charts.json"
DECISIONS = "decisions"
TABLES = "tables"
UNFINISHED = "unfinished"
"""Where a run keeps its files while the folder itself holds an earlier run's finished result."""
PLAN = "plan.json"
LOGS = (RUN, HISTORY, VALUES)
MARKER = ".proxmesh"
_SIGNED = "proxmesh report, format"
SIGNATURE = f"{_SIGNED} {FORMAT}"
"""In the metadata of the report and its figures."""

_CUT_SHORT = (Status.STOPPED, Status.STALLED, Status.FAILED)
"""A run that ends with any other status is finished."""

_BEGINNINGS = {
    RESULT: rb'\{\s*"format":\s*\d+,\s*"status":',
    RUN: rb'\{\s*"format":\s*\d+,\s*"program":\s*"proxmesh"',
    CHARTS: rb'\{\s*"format":\s*\d+,\s*"quantities":',
    HISTORY: rb"round,disagreement,step,",
    VALUES: rb"round,agent,",
}


class NewerFormatError(InputError):
    """The file is sound, but a later version of proxmesh wrote it."""


def decisions_file(agent: int) -> str:
    return f"{DECISIONS}/agent-{agent}.csv"


def table_file(table: str, agent: int) -> str:
    """A model names its tables, so what could lead out of the folder is written as in a URL."""
    safe = re.sub(r"[^\w -]", lambda found: f"%{ord(found[0]):02X}", table) or "%"
    return f"{TABLES}/{safe}/agent-{agent}.csv"


def figure_file(name: str, kind: str) -> str:
    return f"report-{name}.{kind}"


@contextmanager
def writing(out: Path) -> Iterator[None]:
    """Turn the system's refusal into a message."""
    try:
        yield
    except OSError as error:
        taken = isinstance(error, FileExistsError | NotADirectoryError)
        cause = "it is a file, or lies inside one" if taken else error.strerror or error
        advice = "make room, or choose" if error.errno in (errno.ENOSPC, errno.EDQUOT) else "choose"
        raise InputError(f"cannot write to the folder {out}: {cause}; {advice} another folder") from None


def check_folder(out: Path) -> None:
    """Make the folder, and refuse one where a run's files cannot be written. An earlier run's files stay."""
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
        places = (out, out / UNFINISHED)
        named = {place / name: start for place in places for name, start in _BEGINNINGS.items()}
        foreign = [path for path, start in named.items() if not _absent_or_begins(path, start)]
        foreign = [path for path in foreign if not _wiped(out, path)]
        if not ((out / MARKER).exists() or (out / RESULT).exists()):
            foreign += [path for place in places for path in _private_files(place)]
        foreign += filter(Path.is_file, (out / DECISIONS, working_folder(out)))
        if foreign:
            raise _in_the_way(foreign[0])
        if not os.access(out, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        if not (out / MARKER).exists():
            (out / MARKER).touch()


def require_own_plan(out: Path) -> None:
    with writing(out):
        if not (_absent_or_begins(out / PLAN, rb'\{\s*"format":\s*\d+,\s*"sequence":') or _wiped(out, out / PLAN)):
            raise _in_the_way(out / PLAN)


def lock_folder(out: Path) -> int:
    """Keep other processes' runs out of a checked folder, until the returned descriptor is closed."""
    with writing(out):
        descriptor = os.open(out / MARKER, os.O_WRONLY)
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            # Any other error means a file system without locks, which is no reason to refuse a run.
            if error.errno in (errno.EACCES, errno.EAGAIN):
                os.close(descriptor)
                raise InputError(f"another run is writing to {out}; stop it, or choose another --out folder") from None
    return descriptor


def working_folder(out: Path) -> Path:
    """Where a run keeps its logs and a result that was cut short: `out`, unless a finished result is there."""
    try:
        status = re.search(rb'"status":\s*"(\w+)"', _head(out / RESULT))
    except OSError:
        return out
    return out / UNFINISHED if status and status[1].decode() not in _CUT_SHORT else out


def clear_unfinished(out: Path, keep_logs: bool = False) -> None:
    """Remove what an unfinished run left in a checked folder, so that nobody takes it for this run's."""
    work = working_folder(out)
    with writing(out):
        _clear(work, keep_logs)
        if work == out:
            _clear(out / UNFINISHED, keep_logs=False)


def store_result(out: Path, status: str, files: Mapping[str, Content], description: str | None = None) -> Path:
    """Put a result's files in place of an earlier result's, all at once, and return the folder that they are in.

    `description`, the text of run.json, says that the logs in the working folder are this result's and go with it.
    """
    check_folder(out)
    work = working_folder(out)
    home = work if status in _CUT_SHORT else out
    with writing(out):
        changes: dict[str, Content] = dict.fromkeys(path.relative_to(home).as_posix() for path in _derived(home))
        if description is not None:
            if home != work:
                changes |= {name: work / name if (work / name).exists() else None for name in LOGS}
            changes[RUN] = description
        home.mkdir(exist_ok=True)
        try:
            replace_together(home, {**changes, **files})
        finally:
            with suppress(OSError):
                (out / UNFINISHED).rmdir()
    if home == out:
        with suppress(OSError):
            _clear(out / UNFINISHED, keep_logs=description is None)
    return home


def is_report(path: Path) -> bool:
    """Whether this page or figure carries the signature that `proxmesh report` gives to all of its files."""
    try:
        return _SIGNED.encode() in path.read_bytes()
    except OSError:
        return False


def read_json(path: Path) -> dict[str, Any]:
    """result.json or run.json, if it has a format that this version understands."""
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({error}); restore it, or run the problem again") from None
    if not isinstance(content, dict) or not isinstance(content.get("format"), int):
        raise InputError(f"{path} was not written by proxmesh; name the folder that a run was given as --out")
    if content["format"] > FORMAT:
        raise NewerFormatError(f"{path} has format {content['format']}, but this proxmesh reads {FORMAT}; upgrade it")
    return content


def _absent_or_begins(path: Path, beginning: bytes) -> bool:
    return re.match(beginning, _head(path)) is not None if path.is_file() else not path.exists()


def _wiped(out: Path, path: Path) -> bool:
    """A power cut or a failing card can leave a file of ours empty, or all zeros."""
    return (out / MARKER).exists() and path.is_file() and not _head(path).strip(b"\0")


def _in_the_way(path: Path) -> InputError:
    return InputError(f"{path} was not written by proxmesh and is in the way; choose another --out folder")


def _head(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(200).removeprefix(b"\xef\xbb\xbf")


def _private_files(place: Path) -> list[Path]:
    found = (*place.glob(f"{DECISIONS}/agent-*.csv"), *place.glob(f"{TABLES}/*/agent-*.csv"))
    return [path for path in found if re.fullmatch(r"agent-\d+", path.stem)]


def _derived(place: Path) -> list[Path]:
    """The files that belong to the result.json in this folder."""
    drawn = [place / REPORT, *place.glob("report-*.png"), *place.glob("report-*.pdf")]
    return [*filter(is_report, drawn), *place.glob(CHARTS), *_private_files(place)]


def _clear(place: Path, keep_logs: bool) -> None:
    if not place.is_dir():
        return
    paths = [place / RESULT, *(() if keep_logs else (place / name for name in LOGS)), *_derived(place)]
    for path in paths:
        path.unlink(missing_ok=True)
    # The folders that this has emptied, innermost first.
    for parent in sorted({parent for path in paths for parent in path.parents if parent.is_relative_to(place)})[::-1]:
        with suppress(OSError):
            parent.rmdir()

"""Private copies of a node's files. The last good version of one is then still at hand when another changes."""

import re
import shutil
import tempfile
import weakref
from collections.abc import Iterable
from contextlib import suppress
from itertools import count
from pathlib import Path

from proxmesh.errors import InputError
from proxmesh.files.reading import MAX_BYTES, checked_file

_FOLDER = ".copies"


class Copy:
    """The file at `path` stands for the one at `origin`, and lasts as long as this object."""

    def __init__(self, origin: Path, path: Path, reading: str = "") -> None:
        self.origin, self.path = origin, path
        self.reading = reading
        """The name of the input, if the rows came as JSON and not from `origin`."""
        if path != origin:
            weakref.finalize(self, shutil.rmtree, path.parent, ignore_errors=True)

    def duplicate(self, target: Path) -> None:
        """A copy never changes, so a hard link will do."""
        if self.path != self.origin:
            with suppress(OSError):
                target.hardlink_to(self.path)
                return
        shutil.copyfile(self.path, target)


class Copies:
    """They lie in the node's folder, which it must hold, or else in a temporary one."""

    def __init__(self, out: Path | None) -> None:
        self._folder = out / _FOLDER if out else Path(tempfile.mkdtemp(prefix="proxmesh-"))
        self._numbers = count()
        if out:
            self.close()

    def close(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def of_file(self, origin: Path) -> Copy:
        """Where it cannot be copied, it stands for itself. Whoever reads it then says what is wrong with it."""
        with suppress(InputError, OSError):
            checked_file(origin, MAX_BYTES)
            copy = Copy(origin, self._new_path(origin.name))
            shutil.copyfile(origin, copy.path)
            return copy
        return Copy(origin, origin)

    def of_rows(self, origin: Path, name: str, table: bytes) -> Copy:
        try:
            copy = Copy(origin, self._new_path(f"{name}.csv"), name)
            copy.path.write_bytes(table)
        except OSError as error:
            raise InputError(f"cannot keep the rows of {name} in {self._folder}: {error.strerror}") from None
        return copy

    def _new_path(self, name: str) -> Path:
        (folder := self._folder / str(next(self._numbers))).mkdir(parents=True)
        return folder / name


def in_own_terms(error: InputError, copies: Iterable[Copy]) -> InputError:
    """The error as if the originals had been read. Rows that came as JSON have no header above them."""
    text = str(error)
    for copy in copies:
        if copy.reading:
            text = re.sub(rf"(?<={re.escape(str(copy.path))}, row )\d+", lambda row: str(int(row[0]) - 1), text)
        text = text.replace(str(copy.path), copy.reading or str(copy.origin))
    return InputError(text)

"""Notices when files change, and says when they are whole. It polls, which works on network folders too."""

import hashlib
import os
import stat
import time
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

LOOK_SECONDS = 0.2
"""Between two looks at the files."""
_REST_SECONDS = LOOK_SECONDS / 2
"""Files are read once they have stayed the same for this long."""
_RESTLESS_SECONDS = 1.0
"""Files that keep changing for this long are read as soon as no writer seems to be in the middle of one."""
PATIENCE_SECONDS = 5.0
"""For a table that has lost its last line break, which is taken for half written until then."""
_COARSEST_CLOCK_SECONDS = 2.5
"""FAT dates a file to 2 s, so a second write within that time may leave no trace but in the content."""
_MOST_HASHED_BYTES = 16 * 2**20
_TABLES = (".csv", ".tsv", ".txt")


class Version(NamedTuple):
    inode: int
    size: int
    modified: int
    content: object
    """A digest; for a large file the time of its last change, and None for what is no ordinary file."""
    ends_line: bool = False
    """It is a text table whose last line is complete."""


class Watcher:
    """Its methods may block. It never opens a pipe or a device."""

    def __init__(self) -> None:
        self._read: dict[Path, Version | None] = {}
        self._seen: dict[Path, Version | None] = {}
        """As they were when last handed out, and at the last look."""
        self._hashed: dict[Path, tuple[tuple[int, ...], Version]] = {}
        self._moved_at = self._differs_since = 0.0
        self.held_back: dict[Path, str] = {}
        """The changed files that cannot be read yet, each with the reason, once that is worth telling."""

    @property
    def changing(self) -> bool:
        """A change has been seen, and will soon be read."""
        return bool(self._differs_since) and not self.held_back

    def begin(self, paths: Iterable[Path]) -> None:
        """These are about to be read as they are."""
        self._seen = {path: self._version(path) for path in paths}
        self._read, self._differs_since, self.held_back = dict(self._seen), 0.0, {}

    def look(self, paths: Iterable[Path]) -> set[Path]:
        """Those that have changed since they were last handed out, once all of them are whole."""
        before, self._seen, now = self._seen, {path: self._version(path) for path in paths}, time.monotonic()
        self._hashed = {path: known for path, known in self._hashed.items() if path in self._seen}
        changed = {path for path, version in self._seen.items() if version != self._read.get(path)}
        if any(self._seen[path] != before.get(path) for path in changed):
            self._moved_at = now
        self._differs_since = (self._differs_since or now) if changed else 0.0
        rest, waited = now - self._moved_at, now - self._differs_since
        cut = [path for path in changed if self._cut(path)] if rest < PATIENCE_SECONDS else []
        growing = [path for path in changed if _being_written(before.get(path), self._seen[path])]
        held = dict.fromkeys(growing if waited > PATIENCE_SECONDS else (), "keeps being written to")
        if rest >= _REST_SECONDS:
            held |= dict.fromkeys(cut, "ends in the middle of a line, as if half written")
        self.held_back = held
        restless = waited >= _RESTLESS_SECONDS and self._moved_at == now and not growing
        if cut or not (rest >= _REST_SECONDS or restless):
            return set()
        self._read, self._differs_since, self.held_back = dict(self._seen), 0.0, {}
        return changed

    def disturbed(self, paths: Iterable[Path]) -> bool:
        """Whether a writer has been at one of these since the last look, so that a reader may have got a part."""
        pairs = ((self._read.get(path), self._version(path)) for path in paths)
        return any(before != after and _being_written(before, after) for before, after in pairs)

    def _cut(self, path: Path) -> bool:
        old, new = self._read.get(path), self._seen[path]
        return bool(old and new and old.ends_line and new.content is not None and not new.ends_line)

    def _version(self, path: Path) -> Version | None:
        try:
            status = path.stat()
            stamp = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
            if not stat.S_ISREG(status.st_mode):
                return Version(*stamp[:3], None)
            if (known := self._hashed.get(path)) and known[0] == stamp:
                return known[1]
            with path.open("rb") as stream:
                small = status.st_size <= _MOST_HASHED_BYTES
                content = hashlib.file_digest(stream, "sha256").digest() if small else status.st_ctime_ns
                stream.seek(-min(status.st_size, 2), os.SEEK_END)
                ended = path.suffix.lower() in _TABLES and stream.read().rstrip(b"\0").endswith((b"\n", b"\r"))
        except (OSError, ValueError):
            return None
        version = Version(*stamp[:3], content, ended)
        if abs(time.time() - status.st_ctime) > _COARSEST_CLOCK_SECONDS:
            self._hashed[path] = stamp, version
        return version


def _being_written(before: Version | None, after: Version | None) -> bool:
    """A file that is renamed into place is whole at every instant. One that is written in place changes its size."""
    return bool(before and after and before.inode == after.inode and (before.size != after.size or not after.size))

"""The latest reading of each input on disk, so that it outlives a restart."""

import logging
from pathlib import Path
from typing import Any

import msgspec

from proxmesh.errors import InputError
from proxmesh.files.atomic import write_atomic

_log = logging.getLogger("proxmesh")
NAME = ".readings.json"
FORMAT = 1


class Reading(msgspec.Struct, frozen=True):
    value: Any
    time: float
    """When it arrived, in seconds since 1970."""


class _Version(msgspec.Struct):
    format: int


class StoredReadings(_Version):
    readings: dict[str, Reading] = {}
    receipts: dict[str, str] = {}


class ReadingsFile:
    """Without a folder, nothing is stored."""

    def __init__(self, out: Path | None) -> None:
        self._path, self._warned = out and out / NAME, False

    def read(self) -> StoredReadings | None:
        """None if the file is damaged."""
        try:
            if not (self._path and self._path.exists()):
                return StoredReadings(FORMAT)
            content = self._path.read_bytes()
            if (version := msgspec.json.decode(content, type=_Version).format) <= FORMAT:
                return msgspec.json.decode(content, type=StoredReadings)
        except (OSError, msgspec.DecodeError, UnicodeError) as error:
            _log.warning("warning: the readings in %s are lost (%s); send them again", self._path, error)
            return None
        raise InputError(f"{self._path} has format {version}, from a newer proxmesh; upgrade this one")

    def write(self, readings: dict[str, Reading], receipts: dict[str, str]) -> None:
        try:
            if self._path:
                write_atomic(self._path, msgspec.json.encode(StoredReadings(FORMAT, readings, receipts)), 0o600)
            self._warned = False
        except OSError as error:
            if not self._warned:
                _log.warning("warning: cannot write %s: %s; a restart would lose readings", self._path, error.strerror)
            self._warned = True

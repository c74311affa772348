"""The method's records as data that a message or a file can hold."""

import sys
from dataclasses import fields
from math import prod
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from proxmesh.files.packing import READ_ERRORS, from_plain, to_plain
from proxmesh.operators.base import Decisions
from proxmesh.operators.display import Chart, Exhibits, Quantity
from proxmesh.operators.penalty import Array

R = TypeVar("R")
"""A record: a NamedTuple or dataclass of arrays, plain data, enums and other records."""

Buffer = bytes | memoryview

_FLOAT = np.dtype("<f8")
_LONG_BYTES = 2**16
_LITTLE_ENDIAN = sys.byteorder == "little"


# Two types of an `Outcome` hold unions that msgspec cannot tell apart, so it reads them by looser annotations.
if TYPE_CHECKING:
    SentDecisions = Decisions
    SentExhibits = Exhibits
else:
    SentDecisions = dict[str, list[bool | int | float | str | None]]
    SentExhibits = Any


class PayloadError(Exception):
    """A neighbour's payload is not what this exchange calls for."""


def to_wire(rows: Array) -> Buffer:
    """Little-endian float64. A long array is not copied, so it must not change until it has been sent."""
    if rows.nbytes < _LONG_BYTES and _LITTLE_ENDIAN:
        return rows.tobytes()
    return np.ascontiguousarray(rows, _FLOAT).ravel().view(np.uint8).data


def from_wire(data: object, shape: tuple[int, ...]) -> Array:
    if not isinstance(data, (bytes, memoryview)) or len(data) != 8 * prod(shape):
        raise PayloadError(f"it is no array of shape {shape}")
    return np.ndarray(shape, _FLOAT, data)


def fields_of(record: Any) -> dict[str, Any]:
    if hasattr(record, "_asdict"):
        return record._asdict()
    return {field.name: getattr(record, field.name) for field in fields(record)}


def pack(record: object) -> dict[str, Any]:
    """By the names of its fields, so that a stored record still opens when they are reordered."""
    return to_plain(fields_of(record))


def unpack(kind: type[R], plain: Any) -> R:
    """Each field must be what its annotation says. One that is left out takes its default."""
    try:
        return from_plain(kind, list(fields_of(kind(**plain)).values()) if issubclass(kind, tuple) else plain)
    except READ_ERRORS as error:
        raise PayloadError(f"it is no {kind.__name__}: {error}") from None


def read_exhibits(plain: Any) -> Exhibits:
    """A chart or a quantity checks its own fields."""
    items = from_plain(list[tuple[int, dict[str, Any]]], plain["items"])
    shown = [(agent, Chart(**item) if "title" in item else Quantity(**item)) for agent, item in items]
    return Exhibits(shown, from_plain(int, plain["total"]), from_plain(bool, plain["withheld"]))

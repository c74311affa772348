"""Arrays as data that a message or a file can hold."""

import sys
from typing import Any

import numpy as np

from proxmesh.operators.penalty import Array

Record = dict[str, Any]
"""Float arrays and plain data by name."""

Buffer = bytes | memoryview

_LONG_BYTES = 2**16
_LITTLE_ENDIAN = sys.byteorder == "little"


def to_wire(rows: Array) -> Buffer:
    """Little-endian float64. A long array is not copied, so it must not change until it has been sent."""
    if rows.nbytes < _LONG_BYTES and _LITTLE_ENDIAN:
        return rows.tobytes()
    return np.ascontiguousarray(rows, "<f8").ravel().view(np.uint8).data


def pack_array(array: Array) -> list[Any]:
    return [list(array.shape), to_wire(array.astype(float, copy=False))]


def pack(record: Record) -> list[Any]:
    """Its arrays as shape and bytes, then the rest."""
    arrays, rest = {}, {}
    for name, value in record.items():
        if isinstance(value, np.ndarray):
            arrays[name] = pack_array(value)
        else:
            rest[name] = value
    return [arrays, rest]


def unpack(plain: list[Any]) -> Record:
    arrays, rest = plain
    return rest | {name: np.frombuffer(data, "<f8").reshape(shape) for name, (shape, data) in arrays.items()}

"""Typed records as plain data and as MessagePack, by msgspec, which checks each field against its annotation.

A NamedTuple is an array and a dataclass a map. Either may gain fields that have defaults, which older data then lacks.
This module adds the two types that msgspec does not know: NumPy arrays, and ranges of agents.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Annotated, Any, TypeVar

import msgpack
import msgspec
import numpy as np

T = TypeVar("T")

MOST_AGENTS = 10**7
COUNT_LIMIT = 2**62
Count = Annotated[int, msgspec.Meta(ge=0, lt=COUNT_LIMIT)]

READ_ERRORS = (msgspec.DecodeError, ValueError, TypeError, LookupError, OverflowError, AttributeError, RecursionError)
"""What reading data of the wrong shape can raise."""

_FLOAT = "<f8"
_OTHER_DTYPES = {"i": "<i8", "u": "<i8", "b": "|b1"}
_BINARY = (bytes, memoryview)
_EXACT_TYPES: dict[type, type] = {str: str, float: float, Mapping: dict, Sequence: list}
"""msgspec writes only the second of each pair, and no other class of the first kind."""


def _write(value: object) -> object:
    if isinstance(value, np.ndarray) and value.ndim and value.dtype.kind in "fiub":
        dtype = _OTHER_DTYPES.get(value.dtype.kind, _FLOAT)
        data = np.ascontiguousarray(value, dtype).ravel().view(np.uint8).data
        return [value.shape, data] if dtype == _FLOAT else [value.shape, data, dtype]
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, range):
        return [value.start, value.stop]
    for general, exact in _EXACT_TYPES.items():
        if isinstance(value, general):
            return exact(value)
    raise TypeError(f"cannot encode {type(value).__name__}")


def _read(kind: type, plain: Any) -> object:
    """Whatever is no range is read as an array, and msgspec then checks that an array was wanted."""
    if kind is range:
        start, stop = plain
        if not (type(start) is type(stop) is int and 0 <= start <= stop <= MOST_AGENTS):
            raise ValueError("not a range of agents")
        return range(start, stop)
    shape, data, *named = plain
    [dtype] = named or [_FLOAT]
    if min(shape) < 0 or dtype not in (_FLOAT, *_OTHER_DTYPES.values()):
        raise ValueError("not an array")
    return np.frombuffer(data, dtype).reshape(shape)


_encode = msgspec.msgpack.Encoder(enc_hook=_write).encode
from_bytes = msgspec.msgpack.Decoder().decode
"""MessagePack as plain data, for `from_plain`."""


@cache
def reader(kind: type[T]) -> Callable[[Any], T]:
    """From MessagePack straight to this type. Data of another shape raises one of READ_ERRORS."""
    return msgspec.msgpack.Decoder(kind, dec_hook=_read).decode


def to_plain(value: object) -> Any:
    """Arrays are not copied, so they must not change until the result has been sent or stored."""
    return msgspec.to_builtins(value, builtin_types=_BINARY, enc_hook=_write)


def from_plain(kind: type[T], plain: object) -> T:
    """Data of another shape raises one of READ_ERRORS."""
    return msgspec.convert(plain, kind, builtin_types=_BINARY, dec_hook=_read)


def to_bytes(value: object) -> bytes:
    try:
        return _encode(value)
    except UnicodeEncodeError:  # A message may quote a file name that is not UTF-8, which only msgpack can escape.
        return msgpack.packb(to_plain(value), unicode_errors="backslashreplace")

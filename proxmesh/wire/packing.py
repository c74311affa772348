"""Plain data to msgpack."""

import threading
from collections.abc import Callable

import msgpack
import numpy as np

UNPACKING_ERRORS = (ValueError, TypeError, LookupError, OverflowError, AttributeError, msgpack.UnpackException)
"""What reading bytes of the wrong shape can raise."""


def _from_numpy(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"cannot encode {type(value).__name__}")


class _Packers(threading.local):
    """Making a packer costs as much as using it, and one cannot be shared between threads."""

    def __init__(self) -> None:
        self.pack: Callable[[object], bytes] = msgpack.Packer(
            default=_from_numpy, unicode_errors="backslashreplace"
        ).pack


_packers = _Packers()


def packer() -> Callable[[object], bytes]:
    """For the calling thread only."""
    return _packers.pack

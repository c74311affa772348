"""The envelope of every message: one MessagePack array of the protocol's version, the message's kind and its fields."""

from collections.abc import Sequence
from typing import Any, Generic, TypeVar

from msgspec import Raw, Struct

from proxmesh.files.packing import READ_ERRORS, reader, to_bytes

M = TypeVar("M", bound=tuple[Any, ...])

MOST_BYTES = 256 * 2**20
"""The largest message that is sent or accepted."""


class _Envelope(Struct, array_like=True):
    """Another version may have more items, of any kind."""

    version: int
    number: Any = None
    fields: Raw = Raw()


class MalformedError(ValueError):
    """The bytes are no message of this protocol."""


class VersionError(MalformedError):
    """The sender speaks another version of the protocol."""

    def __init__(self, version: int) -> None:
        super().__init__(f"protocol version {version}")
        self.version = version


def unpack_record(kind: type[M], data: bytes) -> M:
    """A record that `to_bytes` packed on its own, to be a field of messages."""
    try:
        return reader(kind)(data)
    except READ_ERRORS as error:
        raise MalformedError(str(error)) from None


class Codec(Generic[M]):
    """For messages that are NamedTuples. A message's place in `kinds` is its number on the wire.

    One that has a method `validate` gets it called on arrival, to raise ValueError for what its types cannot rule out.
    """

    def __init__(self, version: int, kinds: Sequence[type[M]]) -> None:
        self.version, self._open = version, reader(_Envelope)
        self._numbers = {kind: number for number, kind in enumerate(kinds)}
        self._kinds = {number: (kind, getattr(kind, "validate", None)) for number, kind in enumerate(kinds)}

    def encode(self, message: M) -> bytes:
        return to_bytes((self.version, self._numbers[type(message)], message))

    def decode(self, data: bytes | memoryview) -> M:
        """Raises MalformedError and nothing else."""
        try:
            envelope = self._open(data)
            if envelope.version == self.version:
                kind, validate = self._kinds[envelope.number]
                message = reader(kind)(envelope.fields)
                if validate:
                    validate(message)
                return message
        except READ_ERRORS as error:
            raise MalformedError(str(error)) from None
        raise VersionError(envelope.version)

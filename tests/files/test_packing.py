"""Records keep their types and values through MessagePack, however their annotations are spelt."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal, NamedTuple

import numpy as np
import pytest
from numpy.typing import NDArray

from proxmesh.files.packing import READ_ERRORS, from_bytes, from_plain, to_bytes
from proxmesh.method.encoding import PayloadError, pack, unpack
from proxmesh.method.rounds.sums import add


class Colour(StrEnum):
    RED = "red"


@dataclass(frozen=True)
class Inner:
    rows: NDArray[np.float64]
    count: int = 0


class Outer(NamedTuple):
    inner: Inner
    colour: Colour = Colour.RED
    mask: NDArray[np.bool_] | None = None
    places: np.ndarray | None = None
    words: Mapping[int, tuple[str, ...]] | None = None
    which: Literal["this", "that"] = "this"


def sent(record):
    return unpack(type(record), from_bytes(to_bytes(pack(record))))


def test_arrays_enums_and_nested_records_arrive_as_they_left():
    rows = np.arange(6.0).reshape(2, 3).T
    arrived = sent(Outer(Inner(rows, np.int64(2)), Colour.RED, np.array([True, False]), np.arange(2), {3: ("a",)}))
    assert (arrived.inner.rows.tolist(), arrived.inner.count, arrived.words) == (rows.tolist(), 2, {3: ("a",)})
    assert arrived.colour is Colour.RED
    assert (arrived.mask.dtype, arrived.mask.tolist(), arrived.places.dtype) == (bool, [True, False], np.int64)
    assert sent(Inner(np.empty((0, 3)))).rows.shape == (0, 3)
    assert sent(add(Inner(np.ones(1), 1), Inner(np.ones(1), 2))).count == 3


def test_a_record_may_gain_fields_that_have_defaults():
    inner = {"rows": [[1], bytes(8)]}
    for old in (from_plain(Outer, [inner]), unpack(Outer, {"inner": inner})):
        assert (old.inner.rows.tolist(), old.inner.count, old.mask, old.which) == ([0.0], 0, None, "this")


@pytest.mark.parametrize(
    "rows", [[[2], bytes(8)], [[-1], bytes(8)], [[1], bytes(8), "O"], [[1], "12345678"], 1.0, None]
)
def test_what_is_no_array_is_refused(rows):
    with pytest.raises(READ_ERRORS):
        from_plain(Inner, {"rows": rows})


def test_a_field_of_the_wrong_type_is_named():
    with pytest.raises(PayloadError, match="no Inner.*count"):
        sent(Inner(np.ones(1), "many"))

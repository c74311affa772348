"""What the agents compare before the first round: the data that must be common, and the levels of text columns.

The data itself does not travel. Each value is reduced to a digest of fixed size, so that a long table costs no more
than one number.
"""

import hashlib
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from math import sqrt
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from proxmesh.errors import InputError
from proxmesh.files.wording import listing
from proxmesh.method.faults import blaming
from proxmesh.operators.base import Levels, Operator
from proxmesh.operators.penalty import Array

TOLERANCE = 1e-9
"""Numbers that differ by this share are the same, which allows for a file saved with ten digits."""
_NEAR_ZERO = 1e-3
"""Entries below this share of the largest one, or of 1, are compared by their difference instead of their ratio."""
_PROJECTIONS = 4
_BLOCK = 2**16
"""How many entries are worked on at once, which bounds the memory."""
_MOST_VERSIONS = 4
_MOST_NAMED = 5
_LONGEST_SHOWN = 40


class Digest(NamedTuple):
    """A value, reduced to what tells it from another.

    A hash of rounded numbers would part two neighbours that round apart, so numbers are projected instead.
    """

    exact: str
    """A hash of the shape, the text and the entries that are not finite."""
    entries: int
    projections: Sequence[float]
    shown: str
    """The value itself, if it is one number or a short text."""

    def matches(self, other: "Digest") -> bool:
        gaps = (abs(own - theirs) for own, theirs in zip(self.projections, other.projections, strict=True))
        return self.exact == other.exact and max(gaps, default=0.0) <= TOLERANCE * sqrt(self.entries)


class Version(NamedTuple):
    """One value of a key, and who states it."""

    digest: Digest
    agents: Sequence[int]
    """The first few."""
    holders: int


class Summary(NamedTuple):
    """What some agents state. It arrives from a peer as nested lists, which every function here takes too."""

    versions: Mapping[str, Sequence[Version]]
    levels: Mapping[str, Levels]


def summarise(numbers: Iterable[int], operators: Iterable[Operator]) -> Summary:
    """These agents' part of the opening sum."""
    parts = []
    # The agents of one process mostly state the very same objects. Holding them keeps their ids distinct.
    known: dict[object, tuple[object, Digest]] = {}

    def digest(key: object, value: object) -> Digest:
        identity = (type(value), value) if isinstance(value, str | int | float) else id(value)
        if identity not in known:
            known[identity] = value, digest_of(key, value)
        return known[identity][1]

    for agent, operator in zip(numbers, operators, strict=True):
        if operator.common_data or operator.levels:
            with blaming(agent):
                if not isinstance(operator.common_data, Mapping):
                    raise InputError('common_data must be a dictionary, such as {"demand": 900}')
                stated = {str(key): digest(key, value) for key, value in operator.common_data.items()}
            parts.append(Summary({key: [Version(own, [agent], 1)] for key, own in stated.items()}, operator.levels))
    return merge_summaries(*parts)


def merge_summaries(*parts: Sequence[Any]) -> Summary:
    versions: dict[str, list[Version]] = {}
    levels: dict[str, Levels] = {}
    for stated, columns in parts:
        for key, found in stated.items():
            for digest, agents, holders in found:
                _enter(versions.setdefault(key, []), Version(Digest(*digest), agents, holders))
        for column, (words, rows) in columns.items():
            known = levels.get(column, Levels([], 0))
            levels[column] = Levels(sorted({*known.words, *words}), known.rows + rows)
    return Summary(versions, levels)


def require_agreement(total: Sequence[Any]) -> None:
    """Raises AgentFault for the first key that has two values."""
    for key, versions in merge_summaries(total).versions.items():
        if len(versions) > 1:
            usual, *others = sorted(versions, key=lambda version: (-version.holders, version.agents[0]))
            with blaming(others[0].agents[0]):
                raise InputError(_describe(key, usual, others))


def _enter(versions: list[Version], new: Version) -> None:
    for index, known in enumerate(versions):
        if known.digest.matches(new.digest):
            agents = sorted([*known.agents, *new.agents])[:_MOST_NAMED]
            versions[index] = Version(known.digest, agents, known.holders + new.holders)
            return
    if len(versions) < _MOST_VERSIONS:
        versions.append(new)


def _describe(key: str, usual: Version, others: list[Version]) -> str:
    def holding(version: Version, otherwise: str) -> str:
        more = version.holders - len(version.agents)
        who = listing(version.agents) + (f" and {more:,} more" if more else "")
        value = version.digest.shown or otherwise
        return f"agents {who} have {value}" if version.holders > 1 else f"agent {who} has {value}"

    found = [holding(others[0], "one version"), *(holding(version, "another") for version in [*others[1:], usual])]
    return f"the sites disagree on {key}: {'; '.join(found)}. It must be the same at every site"


def digest_of(key: object, value: object) -> Digest:
    if isinstance(value, Digest):
        return value
    pieces = list(_pieces(key, value))
    arrays = [piece for piece in pieces if not isinstance(piece, str)]
    blocks = [array[start : start + _BLOCK] for array in arrays for start in range(0, len(array), _BLOCK)]
    entries = sum(map(len, arrays))
    exact = hashlib.sha256(repr([piece if isinstance(piece, str) else len(piece) for piece in pieces]).encode())
    for block in blocks:
        exact.update(np.packbits([np.isnan(block), block == np.inf, block == -np.inf]).tobytes())
    shown = ""
    if isinstance(value, bool | np.bool_):
        shown = str(value).lower()
    elif isinstance(value, str) and len(value) <= _LONGEST_SHOWN:
        shown = repr(str(value))
    elif len(pieces) == entries == 1:
        shown = f"{arrays[0][0] + 0.0:.12g}"
    return Digest(exact.hexdigest()[:32], entries, _project(blocks), shown)


def _pieces(key: object, value: Any) -> Iterator[str | Array]:
    """The value as text and flat arrays, in one form for all the ways to write it."""
    if value is None or isinstance(value, str):
        yield repr(value and " ".join(unicodedata.normalize("NFC", value).split()))
    elif isinstance(value, Mapping | Set):
        for name in sorted(value, key=str):
            yield from _pieces(key, name)
            if isinstance(value, Mapping):
                yield from _pieces(key, value[name])
    elif (array := _as_array(value)) is not None:
        if sum(length > 1 for length in array.shape) > 1:
            yield repr(array.shape)
        yield array.ravel()
    elif isinstance(value, list | tuple) or np.ndim(value):
        for item in value if isinstance(value, list | tuple) else np.asarray(value).tolist():
            yield from _pieces(key, item)
    else:
        raise InputError(f"common_data[{key!r}] must hold numbers, arrays or text, not a {type(value).__name__}")


def _as_array(value: Any) -> Array | None:
    """None unless it is all numbers, in rows of equal length."""
    if isinstance(value, list | tuple) and any(isinstance(item, str) for item in value):
        return None
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        numeric = array.dtype.kind in "biuf" or all(isinstance(entry, Real) for entry in array.flat)
        return array.astype(float, copy=False) if numeric else None
    except (ValueError, OverflowError):
        return None


def _project(blocks: list[Array]) -> list[float]:
    """Weighted sums of the finite entries, on a logarithmic scale so that a huge "no limit" hides no other entry."""
    largest = max((np.abs(block).max(initial=0.0, where=np.isfinite(block)) for block in blocks), default=0.0)
    floor = max(_NEAR_ZERO * min(largest, 1.0), np.finfo(float).tiny)
    sums = np.full(_PROJECTIONS, np.log(floor))
    for index, block in enumerate(blocks):
        finite = np.where(np.isfinite(block), block, 0.0)
        scaled = np.sign(finite) * (np.log(np.abs(finite) + floor) - np.log(floor))
        # A hash gives the same weights on every machine, which NumPy's generators do not promise.
        stream = hashlib.shake_128(str(index).encode()).digest(2 * _PROJECTIONS * len(block))
        sums += np.frombuffer(stream, "<i2").reshape(_PROJECTIONS, -1) @ scaled / 2**15
    return sums.tolist()

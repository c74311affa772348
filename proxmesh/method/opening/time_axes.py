"""Which axis of each shared array is time, by the setting `shift_axis`."""

import re
from collections.abc import Iterable, Mapping

from proxmesh.errors import InputError
from proxmesh.files.wording import suggest
from proxmesh.method.settings import NO_AXIS, ShiftAxis
from proxmesh.operators.base import Declaration

_SUBSCRIPT = re.compile(r"(?P<array>.+?)\[(?P<indices>[-\d:,. \[\]]+|\d+ entries from .*)\]")
"""How `pm.split` names a part of an array, such as x[3, 1:]."""


def time_axis(part: Declaration, setting: ShiftAxis) -> int | None:
    """None if the part has no such axis. One number for all arrays stands for the nearest axis that each has."""
    array, kept = _whole(part)
    given = setting.get(part.name, setting.get(array, -1)) if isinstance(setting, Mapping) else setting
    if isinstance(setting, Mapping) and part.name in setting:
        kept = [True] * len(part.shape)
    if given == NO_AXIS or not part.shape:
        return None
    assert isinstance(given, int)
    if given == -1 and not (isinstance(setting, Mapping) and array in setting):
        return -1  # The default, which is the part's own last axis.
    if isinstance(setting, Mapping) and not -len(kept) <= given < len(kept):
        raise InputError(f"shift_axis gives {array} the axis {given}, but it has only {len(kept)}")
    axis = min(max(given, -len(kept)), len(kept) - 1) % len(kept)
    return sum(kept[:axis]) if kept[axis] else None


def require_known(setting: ShiftAxis, parts: Iterable[Declaration]) -> None:
    """`parts` are those of the whole network."""
    if isinstance(setting, Mapping):
        known = sorted({name for part in parts for name in (part.name, _whole(part)[0])})
        for name in (name for name in setting if name not in known):
            advice = suggest(name, known, "names") if known else "nothing is shared by name, so give one number"
            raise InputError(f"shift_axis names {name!r}, which no agent shares; {advice}")


def _whole(part: Declaration) -> tuple[str, list[bool]]:
    """The array that it is a part of, and for each axis of that array whether the part has it too."""
    found = _SUBSCRIPT.fullmatch(part.name)
    indices = re.sub(r"\[.*?\]", ":", found["indices"]).split(",") if found else []
    kept = [not index.strip().isdigit() for index in indices]
    return found["array"] if found else part.name, kept if sum(kept) == len(part.shape) else [True] * len(part.shape)

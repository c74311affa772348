"""plan.json: what a site is to do, and until when."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec

FORMAT = 1


class DatedPlan(msgspec.Struct, frozen=True, kw_only=True):
    """Times are in seconds since 1970. On a node with several agents, each own name has its agent in front."""

    format: int = FORMAT
    sequence: int
    status: str
    usable: bool
    time: float
    valid_until: float
    values: dict[str, Any]
    prices: dict[str, Any]
    inputs: dict[str, float]
    """When each input that it rests on arrived."""
    stale: list[str]
    absent: list[int]
    message: str

    def to_json(self) -> bytes:
        return msgspec.json.format(msgspec.json.encode(self), indent=0) + b"\n"

    def withdrawn(self, reason: str) -> "DatedPlan":
        message = f"{self.message}; the plan is not usable, since {reason}"
        return msgspec.structs.replace(self, usable=False, values={}, prices={}, message=message)


def read_plan(path: Path) -> DatedPlan | None:
    """None if it is missing, damaged or of another format."""
    try:
        plan = msgspec.json.decode(path.read_bytes(), type=DatedPlan)
    except (OSError, msgspec.DecodeError, UnicodeError):
        return None
    return plan if plan.format == FORMAT else None


def combined(parts: Sequence[tuple[range, DatedPlan | None]]) -> DatedPlan | None:
    """One plan from those of all the nodes, each given with its agents. None while some have yet to catch up."""
    newest = max((plan for _, plan in parts if plan), key=lambda plan: plan.sequence, default=None)
    if newest is None:
        return None
    present = [(agents, plan) for agents, plan in parts if agents.start not in newest.absent]
    ready = [(agents, plan) for agents, plan in present if plan and plan.sequence == newest.sequence]
    telling = min((plan for _, plan in ready), key=lambda plan: plan.usable, default=newest)
    if len(ready) < len(present) and telling.usable:
        return None
    values, prices, inputs, stale = dict[str, Any](), dict[str, Any](), dict[str, float](), list[str]()
    for agents, plan in ready:
        owner = f"{agents.start}/" if len(agents) == 1 < len(parts) else ""
        values |= {owner + name: value for name, value in plan.values.items() if telling.usable}
        prices |= plan.prices if telling.usable else {}
        inputs |= {owner + name: time for name, time in plan.inputs.items()}
        stale += [owner + name for name in plan.stale]
    until = min((plan.valid_until for _, plan in ready), default=telling.valid_until)
    return msgspec.structs.replace(telling, valid_until=until, values=values, prices=prices, inputs=inputs, stale=stale)

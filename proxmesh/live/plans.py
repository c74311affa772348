"""Makes a dated plan of a solve's result, and keeps it true while the inputs age."""

import asyncio
import logging
import time
from collections.abc import Callable, Set
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from proxmesh.files.atomic import write_atomic
from proxmesh.files.wording import listing
from proxmesh.live.inputs import Built
from proxmesh.method.status import HOPELESS, Status
from proxmesh.operators.base import Operator
from proxmesh.records import folder
from proxmesh.records.plan import DatedPlan
from proxmesh.records.result import Result
from proxmesh.records.text import json_numbers, printable
from proxmesh.wire.waking import in_background

_log = logging.getLogger("proxmesh")
_ITERATED = (Status.MAX_ROUNDS, Status.TIME_LIMIT, Status.INACCURATE)


def plan_of(result: Result, built: Built, lifetime: float) -> DatedPlan:
    """Call it before the operators are used again."""
    inputs, now = built.inputs, round(time.time(), 3)
    objection = _objection(result, built)
    values: dict[str, Any] = {}
    prices: dict[str, Any] = {}
    for agent, operator in () if objection else zip(inputs.agents, built, strict=True):
        shared, multipliers = _shared(result, operator)
        own = {name: json_numbers(value) for name, value in operator.named_variables().items()}
        shared = {name: value for name, value in shared.items() if name.partition("[")[0] not in own}
        own = {**shared, **(own or result.decisions.get(agent, {}))}
        values |= {inputs.label((agent, name)): value for name, value in own.items()}
        prices |= multipliers
    plan = DatedPlan(
        sequence=result.sequence,
        status=result.status,
        usable=True,
        time=now,
        valid_until=round(now + lifetime, 3),
        values=values,
        prices=prices,
        inputs={inputs.label(key): arrived for key, arrived in inputs.times.items()},
        stale=[],
        absent=result.absent,
        message=printable(result.message),
    )
    return plan.withdrawn(objection) if objection else plan


def _objection(result: Result, operators: Built) -> str:
    """Why the plans must not be applied, or an empty string."""
    if result.status in HOPELESS or result.solution is None:
        return "the solve has no answer"
    if result.safe is False:
        return "it may exceed this site's allowance"
    if result.status == Status.CONVERGED:
        return ""
    if any(each.equalities or each.limits_on_copies for each in operators):
        return "a coupled equality, or a limit on copies of variables, holds only when a solve converges"
    if any(each.inequalities for each in operators):
        return "" if result.safe else "without safe = true, the coupled limits hold only when a solve converges"
    return "" if result.status in _ITERATED and result.rounds else "the agents have not agreed on anything"


def _shared(result: Result, operator: Operator) -> tuple[dict[str, Any], dict[str, Any]]:
    """The variables that the agent shares, and the multipliers of its couplings."""
    if result.shapes:
        kinds = {part.name: part.kind for part in operator.declarations or ()}
        names = [name for name in result.shapes if name in kinds] or list(result.shapes)
        priced = {name for name in names if kinds.get(name, "variable") != "variable"}
    else:
        names, count = result.names, operator.inequalities + operator.equalities
        priced = set(names[len(names) - count :] if len(names) == operator.size else ())
    found = {name: json_numbers(result[name]) for name in names}
    return {name: found[name] for name in names if name not in priced}, {n: found[n] for n in names if n in priced}


class PlanFile:
    """A failing disk costs a warning. Without a folder, nothing is written."""

    def __init__(self, out: Path | None) -> None:
        self._path, self._warned = out and out / folder.PLAN, False
        if out:
            folder.require_own_plan(out)

    def write(self, plan: DatedPlan) -> None:
        try:
            if self._path:
                write_atomic(self._path, plan.to_json())
            self._warned = False
        except OSError as error:
            if not self._warned:
                _log.warning("warning: cannot write %s: %s; it holds an older plan", self._path, error.strerror)
            self._warned = True


class Publisher:
    """Writes each plan to the folder, and then hands it to `send`."""

    def __init__(self, out: Path | None, send: Callable[[bytes], None]) -> None:
        self._file, self._send = PlanFile(out), send
        self.plan: DatedPlan | None = None
        self._turn = asyncio.Lock()

    async def publish(self, stale: Set[str], too_old: Set[str], new: DatedPlan | None = None) -> None:
        """The `new` plan, or else the last one if more of its inputs have gone stale. A plan never recovers."""
        async with self._turn:
            if not (plan := new or self.plan):
                return
            if too_old and plan.usable:
                plan = plan.withdrawn(f"the input_timeout of {listing(sorted(too_old))} has passed")
            plan = msgspec.structs.replace(plan, stale=sorted({*plan.stale, *stale, *too_old}))
            if plan != self.plan:
                await in_background(partial(self._file.write, plan))
                self.plan = plan
                self._send(plan.to_json())

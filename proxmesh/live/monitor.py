"""What a node says of its own state: in the plan, to the coordinator, in its log and as metrics."""

import logging
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import fields

from proxmesh import __version__
from proxmesh.feeds.metrics import Metric, solve_metrics
from proxmesh.files.wording import listing
from proxmesh.live.files import FileFeed
from proxmesh.live.inputs import Inputs
from proxmesh.live.site import Site
from proxmesh.method.settings import Settings
from proxmesh.problem.received import ReceivedProblem
from proxmesh.protocol.messages import Health
from proxmesh.records.plan import DatedPlan
from proxmesh.records.result import Result
from proxmesh.records.text import name_agents, printable

_log = logging.getLogger("proxmesh")
_MOST_REPORTED = 100
"""Names of stale inputs, in a report to the coordinator."""
_EDIT_SECONDS = 5.0
"""The coordinator gets this long to apply an edit that it may have seen too."""


class Monitor:
    def __init__(
        self, site: Site, files: FileFeed, plan: Callable[[], DatedPlan | None], in_touch: Callable[[], bool]
    ) -> None:
        self._site, self._files, self._plan, self._in_touch = site, files, plan, in_touch
        self.solving_since: float | None = None
        self._solves: Counter[str] = Counter()
        self.latest: Result | None = None
        self._too_old: set[str] = set()
        self._read, self._edited_at = site.inputs.problem, 0.0
        """The problem file as it was when last compared with the coordinator's, and since when it has differed."""

    def count(self, result: Result) -> None:
        self._solves[result.status] += 1
        self.latest = result

    def staleness(self, inputs: Inputs) -> tuple[set[str], set[str]]:
        """The inputs whose newer data are not in force, and those of these `inputs` that are past `input_timeout`."""
        unused, plan, latest = self._site.refused | self._files.stale(), self._plan(), self._site.inputs
        if plan and self.solving_since and time.monotonic() - self.solving_since > self._site.settings.loss_timeout:
            arrivals = {latest.label(key): arrived for key, arrived in latest.times.items()}
            unused |= {name for name, arrived in arrivals.items() if plan.inputs.get(name) != arrived}
        return set(unused), self._site.too_old(inputs)

    def health(self) -> Health:
        inputs, plan, now = self._site.inputs, self._plan(), time.time()
        age = max(now - max(inputs.times.values()), 0.0) if inputs.times else None
        health = Health(inputs.model, age, tuple(sorted(self._stale())[:_MOST_REPORTED]), "none")
        if not plan:
            return health
        return health._replace(
            plan="unusable" if not plan.usable else "expired" if now > plan.valid_until else "usable"
        )

    def warn(self) -> None:
        """Call it regularly."""
        inputs = self._site.inputs
        too_old = self._site.too_old(inputs)
        if new := too_old - self._too_old:
            names = printable(listing(sorted(new)))
            _log.warning("warning: %s: no reading of %s within input_timeout", name_agents(inputs.agents), names)
        self._too_old = too_old
        if inputs.problem is not self._read and not isinstance(inputs.problem, ReceivedProblem):
            self._edited_at = self._edited_at or time.monotonic()
        if self._edited_at and time.monotonic() - self._edited_at > _EDIT_SECONDS:
            self._warn_of_edit()
            self._read, self._edited_at = inputs.problem, 0.0

    def metrics(self) -> list[Metric]:
        inputs, plan, now, stale = self._site.inputs, self._plan(), time.time(), self._stale()
        ages = {inputs.label(key): now - arrived for key, arrived in inputs.times.items()}
        info = {"version": __version__, "model": inputs.model}
        found = [
            Metric("build_info", "The version and the model, as labels.", [(info, 1)]),
            Metric("coordinator_connected", "Whether the coordinator answers.", self._in_touch()),
            Metric("plan_usable", "Whether the plan is usable and not expired.", self.health().plan == "usable"),
            Metric("stale_inputs", "How many inputs are stale.", len(stale)),
            Metric(
                "input_stale", "Whether it is stale.", [({"input": name}, name in stale) for name in {*ages, *stale}]
            ),
            Metric("input_age_seconds", "Since it arrived.", [({"input": name}, age) for name, age in ages.items()]),
        ]
        if plan:
            found.append(Metric("plan_age_seconds", "Since the plan was made.", now - plan.time))
            found.append(Metric("plan_valid_until_timestamp_seconds", "When it expires.", plan.valid_until))
        return found + solve_metrics(self._solves, self.latest)

    def _stale(self) -> set[str]:
        return set().union(*self.staleness(self._site.inputs))

    def _warn_of_edit(self) -> None:
        before, now, in_force = self._read, self._site.inputs.problem, self._site.settings
        keys = [
            f"[solver] {key}"
            for key in (field.name for field in fields(Settings))
            if getattr(now.settings, key) not in (getattr(before.settings, key), getattr(in_force, key))
        ]
        if now.topology.get("agents") not in (before.topology.get("agents"), now.agents):
            keys.append("[network] agents")
        if keys:
            text = "warning: the edit of %s in %s is not in force; a node goes by what the coordinator runs"
            _log.warning(text, listing(keys), now.path)

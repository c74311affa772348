"""The plan.json of `proxmesh run --watch`, which is made of those in its nodes' folders."""

import asyncio
from collections.abc import Sequence
from pathlib import Path

from proxmesh.files.reading import stamp
from proxmesh.live.plans import PlanFile
from proxmesh.node.setup import Setup
from proxmesh.records.folder import PLAN
from proxmesh.records.plan import DatedPlan, combined, read_plan
from proxmesh.wire.waking import in_background

_LOOK_SECONDS = 0.05


class JointPlan:
    def __init__(self, out: Path, nodes: Sequence[Setup]) -> None:
        self._file, self._paths = PlanFile(out), {node.agents: node.out / PLAN for node in nodes if node.out}
        self._stamps = {agents: stamp(path) for agents, path in self._paths.items()}
        self._plans: dict[range, DatedPlan | None] = dict.fromkeys(self._paths)
        """Those that the nodes have written since the start."""

    async def serve(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            if any(stamp(path) != self._stamps[agents] for agents, path in self._paths.items()):
                await in_background(self.update)

    def update(self) -> None:
        for agents, path in self._paths.items():
            if (latest := stamp(path)) != self._stamps[agents]:
                self._stamps[agents], self._plans[agents] = latest, read_plan(path)
        if plan := combined(list(self._plans.items())):
            self._file.write(plan)

"""The node of `proxmesh node` and `proxmesh run`, whose agents come from a problem file."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from time import monotonic

from proxmesh.method.status import Status
from proxmesh.models import BUILT_IN
from proxmesh.node.lifecycle import Node
from proxmesh.node.presence import Absent
from proxmesh.node.sequence import Call
from proxmesh.node.setup import Setup
from proxmesh.node.standing import StandingNode
from proxmesh.node.store import CHANGING, Fingerprint
from proxmesh.node.watch import LOOK_SECONDS, WatchedFiles
from proxmesh.operators.base import Operator
from proxmesh.problem import Problem
from proxmesh.records.result import Result

_log = logging.getLogger("proxmesh")

_LONGEST_DELAY_SECONDS = 2.0
"""How long a solve that another node has begun waits for files that are being written here."""


class FileNode(Node):
    """If its setup is standing, it solves again when its files change, agents come or go, or another node does."""

    def __init__(self, problem: Problem, setup: Setup) -> None:
        agents = setup.agents
        self._files = WatchedFiles(problem, agents) if setup.standing else None

        def rebuild(absent: Absent, safe: bool) -> Sequence[Operator] | None:
            latest = self._files.problem if self._files else problem
            if not latest.takes_present:
                return None
            # An absent device may still be drawing its share, so the others do not divide that among them.
            own_model = latest.model not in BUILT_IN
            reserved = safe and (own_model or any(each.inequalities for each in self._worker.operators))
            if reserved and own_model and absent:
                _log.warning("warning: under safe = true, absent agents keep their shares, so `present` lists them too")
            return None if reserved else latest.operators(agents, absent)

        if self._files:
            super().__init__(setup, self._files.load, lambda: CHANGING, rebuild)
        else:
            load = partial(problem.operators, agents)
            super().__init__(setup, load, lambda: Fingerprint(problem.fingerprint(agents)), rebuild)

    async def serve(self, announce: Callable[[Result], None] = lambda result: None) -> Result:
        """Returns the last result. `announce` gets those of a standing node as they come."""
        return await (_watch(self, self._files, announce) if self._files else self.run())


async def _watch(node: Node, files: WatchedFiles, announce: Callable[[Result], None]) -> Result:
    standing = StandingNode(node)
    try:
        await standing.until(lambda: node.loaded and node.planned)
        operators, news = None, True
        while not standing.over:
            result = await standing.solve(operators, Call(changed=news, joins=True, insists=news))
            if node.leaving or standing.over:
                break
            announce(result)
            # A solve that a restart has cut short is owed again.
            owed = news and result.status == Status.STOPPED
            operators = None if owed else await _next_data(standing, files, tuple(result.absent))
            news = owed or operators is not None or node.absent != tuple(result.absent)
    finally:
        last = await standing.close()
    assert last
    return last


async def _next_data(standing: StandingNode, files: WatchedFiles, absent: Absent) -> Sequence[Operator] | None:
    """Wait for new operators, for a solve of another node's, or until others than these are `absent`.

    That solve is joined only after a look at the files: one that all nodes read must be new to all in the same solve.
    """
    calls, wanted_at = standing.node.calls, None

    def wanted() -> bool:
        return calls.sequencer.wanted or standing.node.absent != absent

    while not standing.over:
        await standing.until(lambda: wanted() and not files.changing, LOOK_SECONDS)
        wanted_at = (wanted_at or monotonic()) if wanted() else None
        reading = standing.node.in_background(files.reload)
        await standing.until(lambda: reading.done)  # noqa: B023
        if reading.done and (operators := reading.result()):
            return operators
        if wanted_at and wanted() and (not files.changing or monotonic() - wanted_at > _LONGEST_DELAY_SECONDS):
            break
    return None

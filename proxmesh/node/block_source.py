"""Where a node's block comes from under each plan: from nothing, from a snapshot, or from the plan before."""

import logging
from collections.abc import Callable, Sequence

from proxmesh.method.block import Block
from proxmesh.method.safety.coverage import uncovered
from proxmesh.node.notices import Notices
from proxmesh.node.snapshot import Snapshot
from proxmesh.node.store import NodeStore
from proxmesh.operators.base import Operator
from proxmesh.protocol.messages import Plan

_log = logging.getLogger("proxmesh")


class BlockSource:
    def __init__(self, past: Snapshot | None, store: NodeStore, notices: Notices) -> None:
        self._past, self._store, self._notices = past, store, notices
        self.held = past.held[0] if past and past.held else None
        """The outcome that the process before this one had reached."""
        self._block: Block | None = None

    def block_for(self, plan: Plan, operators: Callable[[], Sequence[Operator]]) -> Block:
        """On the worker's thread, and so after the last job of any earlier plan."""
        if self._block:
            self._block.replan(plan.layout, operators())
            return self._block
        past, self._past = self._past, None
        if past is None or (past.plan.fit == plan.fit != ""):
            self._block = Block(plan.layout, operators(), plan.settings, past.state if past else None)
        else:
            self._block = Block(past.plan.layout, operators(), plan.settings, past.state)
            self._block.replan(plan.layout, operators())
        for warning in uncovered(operators(), plan.settings, everyone=plan.layout.sharing is None):
            _log.warning("warning: %s", warning)
        if not self.held:
            self._store.clear_result()
        if past:
            self._notices.tell(f"resuming from the snapshot of round {self._block.round:,}")
        return self._block

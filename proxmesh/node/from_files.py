"""The node of `proxmesh node` and `proxmesh run` for a single solve, whose agents come from a problem file."""

from collections.abc import Sequence
from functools import partial

from proxmesh.node.lifecycle import Node
from proxmesh.node.presence import Absent
from proxmesh.node.setup import Setup
from proxmesh.node.store import Fingerprint
from proxmesh.operators.base import Operator
from proxmesh.problem import Problem


class FileNode(Node):
    def __init__(self, problem: Problem, setup: Setup) -> None:
        agents = setup.agents

        def rebuild(absent: Absent, safe: bool) -> Sequence[Operator] | None:
            return problem.node_operators(agents, absent) if problem.built_anew(self.operators, absent, safe) else None

        load = partial(problem.node_operators, agents)
        super().__init__(setup, load, lambda: Fingerprint(problem.fingerprint(agents)), rebuild)

"""Puts one solve together again from the records of its nodes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from proxmesh import __version__
from proxmesh.errors import InputError
from proxmesh.files.wording import listing
from proxmesh.live.recording import read_solve, recorded_operators, recorded_solves
from proxmesh.method.settings import Settings
from proxmesh.operators.base import Operator
from proxmesh.records.text import name_agents
from proxmesh.topology.network import Network, make_network

_CUTTING_SHORT = ("rounds", "time_limit", "pace")
"""These settings are dropped. A replay starts cold, so the same few rounds would mean nothing."""


class Replay:
    """A folder is a node's, or that of `proxmesh run`. With no `sequence`, it is the latest solve that is complete."""

    def __init__(self, folders: Sequence[Path], sequence: int | None) -> None:
        held: dict[Path, set[int]] = {}
        for given in folders:
            inner = sorted((given / "nodes").glob("*/")) or [given]
            if not (found := {out.resolve(): set(solves) for out in inner if (solves := recorded_solves(out))}):
                raise InputError(f"{given} has no recorded solves; name the --out folders of nodes that had --record")
            held |= found
        known = sorted(set().union(*held.values()), reverse=True)
        if sequence and sequence not in known:
            raise InputError(f"solve {sequence} is not recorded; these folders have solves {known[-1]} to {known[0]}")
        gaps = []
        for number in [sequence] if sequence else known:
            parts = [(read_solve(out, number), out) for out, solves in held.items() if number in solves]
            self.solve = max((solve for solve, _ in parts), key=lambda each: (each.objective is not None, each.absent))
            parts = [(solve, out) for solve, out in parts if solve.agents[0] not in self.solve.absent]
            self._parts = sorted(parts, key=lambda part: part[0].agents)
            if not (gap := self._gap()):
                return
            gaps.append(gap)
        raise InputError(gaps[0])

    def settings(self, flags: Mapping[str, Any]) -> Settings:
        kept = {key: value for key, value in self.solve.settings.items() if key not in _CUTTING_SHORT}
        return Settings.from_mapping({**kept, **flags})

    def build(self) -> tuple[list[Operator], Network]:
        """The links are not recorded, since the answer does not depend on them."""
        operators = [operator for solve, out in self._parts for operator in recorded_operators(out, solve)]
        return operators, make_network(None, len(operators), declarations=[each.declarations for each in operators])

    def remarks(self) -> list[str]:
        found = []
        if self.solve.absent:
            found.append(f"it went on without {name_agents(self.solve.absent)}; the others are numbered from 0 here")
        if versions := sorted({solve.version for solve, _ in self._parts} - {__version__}):
            found.append(f"warning: it was recorded by proxmesh {listing(versions)}, and this is {__version__}")
        return found

    def _gap(self) -> str:
        """Why the parts do not make the whole solve, or an empty string."""
        solve, hosted = self.solve, [agent for each, _ in self._parts for agent in range(*each.agents)]
        if len(set(hosted)) < len(hosted) or any(each.total != solve.total for each, _ in self._parts):
            return f"the records of solve {solve.sequence} are from different networks; name one network's folders"
        lacking = sorted(set(range(solve.total)).difference(hosted, solve.absent))
        return (
            f"no folder has solve {solve.sequence} of {name_agents(lacking)}; add its --out folder" if lacking else ""
        )

"""What the user asks of the deployed commands."""

from collections.abc import Mapping
from typing import NamedTuple

from proxmesh.deploy.image import HTTP_PORT


class Flags(NamedTuple):
    solver: Mapping[str, object]
    watch: bool
    share_decisions: bool

    def of(self, role: str) -> list[str]:
        """For the "coordinator", which hands the solver's settings on, or a "node"."""
        standing = ["--watch", "--http", f"0.0.0.0:{HTTP_PORT}"] * self.watch
        if role == "node":
            return standing + ["--share-decisions"] * self.share_decisions
        return standing + [_flag(key.replace("_", "-"), value) for key, value in self.solver.items()]


def _flag(name: str, value: object) -> str:
    return f"--{name}" if value is True else f"--no-{name}" if value is False else f"--{name}={value}"

"""What a node is told at its start: its agents, its addresses and its keys."""

import os
import re
import socket
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from proxmesh.errors import InputError
from proxmesh.files.packing import MOST_AGENTS
from proxmesh.method.settings import Settings
from proxmesh.protocol.messages import Health, ProblemFile, Readings, StartOver
from proxmesh.wire.address import Address, everywhere, require_protection
from proxmesh.wire.key_files import Keys, agent_keys

RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK", "SLURM_PROCID", "JOB_COMPLETION_INDEX")
"""The innermost launcher first: `mpirun` inside a Slurm job inherits the job's one rank."""
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS", "SLURM_NTASKS")


def parse_agents(text: str, total: int, place: str = "--id") -> range:
    """Such as "3" or "0-99". `total` is 0 where it is not known."""
    form = re.fullmatch(r"\s*([0-9]{1,9})\s*(?:-\s*([0-9]{1,9})\s*)?", text)
    agents = range(int(form[1]), int(form[2] or form[1]) + 1) if form else range(0)
    if not agents:
        raise InputError(f"{place} must be an agent's number, counted from 0, or a range such as 0-99, not {text!r}")
    if agents.stop > (total or MOST_AGENTS):
        raise InputError(f"{place} {text} is out of range: the agents are numbered 0 to {(total or MOST_AGENTS) - 1}")
    return agents


def scheduled_agent(total: int, environment: Mapping[str, str] = os.environ) -> range:
    """The agent that a scheduler meant this process to be."""
    found = [name for name in RANK_VARIABLES if environment.get(name)]
    if environment.get("SLURM_ARRAY_TASK_ID") and (not found or _is_only_task(found[0], environment)):
        found = ["SLURM_ARRAY_TASK_ID"]
    if not found:
        raise InputError("--id is missing, and neither Kubernetes, Slurm nor mpirun has numbered this process")
    return parse_agents(environment[found[0]], total, found[0])


def _is_only_task(rank: str, environment: Mapping[str, str]) -> bool:
    """Every task of a Slurm job array is rank 0 of a job of its own, also in the variables that srun sets for MPI."""
    sizes = (environment[name] for name in _SIZE_VARIABLES if environment.get(name))
    return environment[rank] == "0" and next(sizes, "1") == "1"


def parse_own_addresses(bind: str | None, advertise: str | None) -> tuple[Address | None, Address | None]:
    local = Address.parse(bind, "--bind", needs_port=False) if bind else None
    public = Address.parse(advertise, "--advertise", needs_port=False) if advertise else None
    if public and public.wildcard:
        raise InputError(f"--advertise {advertise!r} needs the name or address by which the neighbours reach this node")
    return local, public


class Owner(Protocol):
    """What runs a node under `--watch`."""

    sequence: int
    """The latest solve that it has had a part in, in any run."""

    def health(self) -> Health: ...

    def obey(self, message: Readings | StartOver) -> None: ...


@dataclass(frozen=True)
class Setup:
    agents: range
    coordinator: Address
    keys: list[Keys]
    """One for each agent, or none at all."""
    bind: Address | None = None
    advertise: Address | None = None
    out: Path | None = None
    share_decisions: bool = False
    total: int = 0
    """The size of the network, or 0 if only the coordinator knows."""
    stall_timeout: float = Settings.stall_timeout
    """Until the coordinator's settings come."""
    supervised: bool = False
    """A launcher runs the coordinator too. The node then waits for its plan, and leaves it to say who is missing."""
    standing: bool = False
    """The node stays for further solves."""
    take_problem: Callable[[ProblemFile], None] | None = None
    """Gets the coordinator's problem file, if the node was invited. An exception ends the node."""
    owner: Owner | None = None

    @classmethod
    def checked(
        cls,
        agents: range,
        coordinator: str,
        bind: str | None,
        advertise: str | None,
        keys: str | Path | None,
        insecure: bool,
        out: str | Path | None,
    ) -> "Setup":
        """From the options as a user gives them."""
        remote = Address.parse_remote(coordinator, "--coordinator")
        local, public = parse_own_addresses(bind, advertise)
        require_protection(bool(keys) or insecure, {"--coordinator": remote, "--bind": local, "--advertise": public})
        held = agent_keys(Path(keys), agents) if keys else []
        # A user's model changes the working directory while it loads.
        return cls(agents, remote, held, local, public, Path(out).absolute() if out else None)

    def listen(self, former_port: int = 0) -> tuple[socket.socket, Address]:
        """Given no port, a node takes the one it had before if it can: its neighbours' snapshots know that one."""
        bind = self.bind
        if bind is None:
            remote = self.advertise or self.coordinator
            loopback = "::1" if ":" in remote.host else "127.0.0.1"
            host = loopback if remote.loopback else everywhere()
            bind = Address(host, self.advertise.port if self.advertise else 0)
        listening = None
        if former_port and not bind.port:
            with suppress(InputError):
                listening = bind._replace(port=former_port).listen()
        listening = listening or bind.listen()
        return listening, Address(*listening.getsockname()[:2])

    def own_address(self, bound: Address, others: list[Address]) -> Address | None:
        """Where neighbours find this node. None while no route to the coordinator or `others` is known. May block."""
        if self.advertise:
            return Address(self.advertise.host, self.advertise.port or bound.port)
        if not bound.wildcard:
            return bound
        sources = (target.source(ipv6=":" in bound.host) for target in (self.coordinator, *others))
        found = next((Address(host, bound.port) for host in sources if host), None)
        # Debian maps a machine's own name to a loopback address. The others know this machine by the name.
        if found and found.loopback and not self.coordinator.loopback:
            return Address(self.coordinator.host, bound.port)
        return found

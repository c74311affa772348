"""admissions.json, beside the coordinator's keys: who is invited, who has joined, and which keys no longer count.

`proxmesh invite` and `revoke` change it while a coordinator reads it. It holds public keys and digests, and no secret.
"""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from proxmesh.errors import InputError
from proxmesh.files.atomic import exclusive
from proxmesh.wire.key_files import Keys, read_record, write_record

NAME = "admissions.json"
FORMAT = 1


class Invitation(NamedTuple):
    key: str
    """The public key that the token's secret stands for."""
    agents: range
    expires: int


class Member(NamedTuple):
    agent: int
    key: str
    seal: str


@dataclass
class Admissions:
    places: int = 0
    """The number of agents in the problem that a coordinator last served; 0 if unknown."""
    invitations: list[Invitation] = field(default_factory=list)
    joined: list[Member] = field(default_factory=list)
    used: list[str] = field(default_factory=list)
    """The keys of tokens that have admitted someone."""
    revoked: list[str] = field(default_factory=list)

    def members(self, coordinator: Keys) -> dict[int, Member]:
        """The agents that have a key, whether it came from `proxmesh keys` or by invitation."""
        return {member.agent: member for member in self._valid_keys(coordinator)}

    def _valid_keys(self, coordinator: Keys) -> list[Member]:
        """An agent has two if `proxmesh keys` added one after it had joined. Then the last counts."""
        by_hand = (Member(agent, *member) for agent, member in enumerate(coordinator.members))
        revoked = set(self.revoked)
        return [member for member in (*by_hand, *self.joined) if member.key not in revoked]

    def revoke(self, agents: range, coordinator: Keys) -> list[int]:
        """Withdraw these agents' keys, and every token for any of them. Returns those that had either."""
        keyed = [member for member in self._valid_keys(coordinator) if member.agent in agents]
        shared = {each: _overlap(each.agents, agents) for each in self.invitations}
        self.revoked += [member.key for member in keyed]
        self.joined = [member for member in self.joined if member.agent not in agents]
        self.invitations = [each for each in self.invitations if not shared[each]]
        return sorted({member.agent for member in keyed}.union(*shared.values()))

    def redeem(self, invitation: Invitation, members: Sequence[Sequence[str]], coordinator: Keys) -> None:
        """These keys and seals take the place of any that the invited agents had."""
        self.revoke(invitation.agents, coordinator)
        self.used.append(invitation.key)
        self.joined += [Member(agent, *member) for agent, member in zip(invitation.agents, members, strict=True)]


def read_admissions(folder: Path) -> Admissions:
    return read_record(folder / NAME, Admissions, FORMAT) or Admissions()


@contextmanager
def changing_admissions(folder: Path) -> Iterator[Admissions]:
    """One process at a time. Expired invitations are left out, and nothing is stored after an exception."""
    try:
        with exclusive(folder):
            admissions = read_admissions(folder)
            admissions.invitations = [each for each in admissions.invitations if each.expires > time.time()]
            yield admissions
            write_record(folder / NAME, admissions, FORMAT)
            if os.geteuid() == 0:  # After `sudo proxmesh invite`, the service's own user must still be able to read it.
                owner = folder.stat()
                os.chown(folder / NAME, owner.st_uid, owner.st_gid)
    except OSError as error:
        raise InputError(f"cannot write {folder / NAME}: {error.strerror}") from None


def _overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))

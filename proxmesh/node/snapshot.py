"""A node's state on disk: the format's number and a checksum, then MessagePack."""

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

from proxmesh.errors import InputError
from proxmesh.files.atomic import write_atomic
from proxmesh.files.packing import READ_ERRORS, from_bytes, from_plain, to_bytes
from proxmesh.method.reports import Outcome
from proxmesh.protocol.messages import Plan
from proxmesh.wire.address import Address

NAME = "snapshot.bin"
FORMAT = 3
_MAGIC = b"proxmesh snapshot "


class UnusableError(Exception):
    """The snapshot is damaged or belongs to something else."""


class Snapshot(NamedTuple):
    fingerprint: str
    """Of the model and the agents' data."""
    key: str
    """The node's public key: the plan's contacts are of no use with another."""
    port: int
    plan: Plan
    seconds: float
    held: list[Outcome]
    """The outcome, if the agents had reached one."""
    state: Any
    """What `Block.state` gave."""


def pack_snapshot(snapshot: Snapshot) -> bytes:
    return to_bytes(snapshot)


def write_snapshot(folder: Path, body: bytes) -> None:
    write_atomic(folder / NAME, b"%s%d\n%s%s" % (_MAGIC, FORMAT, hashlib.sha256(body).digest(), body), 0o600)


def remove_snapshot(folder: Path) -> None:
    (folder / NAME).unlink(missing_ok=True)


def read_snapshot(folder: Path, agents: range) -> Snapshot | None:
    """None if there is none."""
    path = folder / NAME
    try:
        head, _, rest = path.read_bytes().partition(b"\n")
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; remove it to start afresh") from None
    version = head.removeprefix(_MAGIC)
    if not head.startswith(_MAGIC) or not version.isdigit() or len(version) > 6:
        raise UnusableError("it is damaged")
    if int(version) > FORMAT:
        raise InputError(
            f"{path} has format {int(version)}, from a newer proxmesh; upgrade this one, or remove the file"
        )
    if hashlib.sha256(rest[32:]).digest() != rest[:32]:
        raise UnusableError("it is torn or damaged (its checksum is wrong)")
    try:
        plain = from_bytes(rest[32:])
        if int(version) < 3:
            _upgrade(plain)
        snapshot = from_plain(Snapshot, plain)
        snapshot.plan.validate()
    except READ_ERRORS:
        raise UnusableError("another release of proxmesh wrote it") from None
    if snapshot.plan.layout.agents != agents:
        raise UnusableError("it is another node's")
    return snapshot


def _upgrade(plain: list[Any]) -> None:
    """Rewrite format 2 as format 3. Format 1 differs from 2 only in lacking fields that have defaults."""
    _, _, _, plan, _, held, block = plain
    layout, _, contacts = plan[4:7]
    edges = len(layout["mixing"]) // 8
    layout["edges"] = [[edges, 2], layout["edges"], "<i8"]
    for weights in ("mixing", "correction"):
        layout[weights] = [[edges], layout[weights]]
    for contact in contacts:
        contact[1] = list(Address.parse_remote(contact[1], "an address"))
    for outcome in held:  # Maps by agent were lists of pairs.
        outcome["decisions"] = dict(outcome["decisions"])
        outcome["tables"] = {name: dict(table) for name, table in outcome.get("tables", {}).items()}
    arrays, rest = block["state"]
    block["state"] = arrays | rest

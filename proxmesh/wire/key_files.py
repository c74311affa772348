"""CURVE keys and their folders: secret.key, which never leaves its machine, and public.json."""

import hashlib
import json
import os
import struct
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import zmq
from zmq.utils import z85

from proxmesh.errors import InputError
from proxmesh.files.atomic import write_atomic
from proxmesh.files.packing import READ_ERRORS, from_plain, to_plain

T = TypeVar("T")

FORMAT = 1
COORDINATOR = "coordinator"
_FILES = ("secret.key", "public.json")
NOBODY = z85.encode(hashlib.sha256(b"proxmesh nobody").digest()).decode()
"""A public key whose secret no one has. It stands in for a revoked one."""


class Keys(NamedTuple):
    """What one machine holds. Keys are in Z85, ZeroMQ's text form."""

    owner: str
    """The name of the folder that `proxmesh keys` gave it."""
    secret: str
    public: str
    coordinator: str
    members: list[list[str]]
    """For the coordinator: each agent's public key, and the digest of its proof."""

    @property
    def proof(self) -> bytes:
        """A node connects with its first agent's key, and shows the coordinator this for each agent it hosts."""
        return hashlib.sha256(b"proxmesh proof " + self.secret.encode()).digest()


def seal(proof: bytes) -> str:
    return hashlib.sha256(proof).hexdigest()


def new_secret() -> str:
    return zmq.curve_keypair()[1].decode()


def keys_from_secret(owner: str, secret: str, coordinator: str) -> Keys:
    return Keys(owner, secret, zmq.curve_public(secret.encode()).decode(), coordinator, [])


def make_keys(agents: int) -> tuple[Keys, list[Keys]]:
    """A new set: the coordinator's keys, and each agent's."""
    (public, secret), *pairs = ([key.decode() for key in zmq.curve_keypair()] for _ in range(agents + 1))
    members = [Keys(f"agent-{agent}", pair[1], pair[0], public, []) for agent, pair in enumerate(pairs)]
    return Keys(COORDINATOR, secret, public, public, [[keys.public, seal(keys.proof)] for keys in members]), members


def write_keys(root: Path, agents: int, keep: bool) -> range:
    """Write a new set under `root`, never over another. With `keep`, a set that is there stays, and gains the agents
    that it lacks. Returns the agents that were added."""
    owners = [COORDINATOR, *(f"agent-{agent}" for agent in range(agents))]
    try:
        present = [path for name in _FILES for path in (*root.glob(f"agent-*/{name}"), root / COORDINATOR / name)]
        present = sorted(path for path in present if path.exists())
        if present and keep:
            return _extend(root, agents)
        if present:
            raise InputError(
                f"{present[0]} exists, and keys are never overwritten; choose another folder, or remove it"
            )
        for owner in owners:
            (root / owner).mkdir(parents=True, exist_ok=True)
        coordinator, members = make_keys(agents)
        for keys in (*members, coordinator):
            store_keys(root / keys.owner, keys)
    except OSError as error:
        raise InputError(f"cannot write keys to {error.filename or root}: {error.strerror}") from None
    return range(agents)


def store_keys(folder: Path, keys: Keys) -> None:
    """Into a folder that exists. A failure raises OSError."""
    head = {"format": FORMAT, "owner": keys.owner}
    public = {**head, "public": keys.public, "coordinator": keys.coordinator, "members": keys.members}
    write_atomic(folder / "secret.key", json.dumps({**head, "secret": keys.secret}) + "\n", 0o600)
    write_atomic(folder / "public.json", json.dumps(public) + "\n")


def make_coordinator_keys(root: Path) -> bool:
    """Give a coordinator its keys, and no agent any. False, with nothing done, if the folder holds anything."""
    folder = root if root.name == COORDINATOR else root / COORDINATOR
    try:
        if root.exists() and any(not path.name.startswith(".") for path in root.iterdir()):
            return False
        folder.parent.mkdir(parents=True, exist_ok=True)
        # Both files appear at once, for the sake of a crash and of an `invite` that waits for them.
        with tempfile.TemporaryDirectory(prefix=".keys-", dir=folder.parent) as scratch:
            (made := Path(scratch, COORDINATOR)).mkdir(0o700)
            store_keys(made, make_keys(0)[0])
            os.rename(made, folder)
    except OSError as error:
        raise InputError(f"cannot make the coordinator's keys in {root}: {error.strerror}") from None
    return True


def _extend(root: Path, agents: int) -> range:
    try:
        coordinator = coordinator_keys(root / COORDINATOR)
        kept = agent_keys(root, range(min(agents, len(coordinator.members))))
        if kept and kept[0].coordinator != coordinator.public:
            raise InputError("the agents' keys and the coordinator's are from different sets")
        added = range(len(kept), agents)
        new = [_added_keys(root / f"agent-{agent}", coordinator.public) for agent in added]
    except InputError as error:
        raise InputError(f"{root} holds keys, but no complete set for {agents} agents, so remove it: {error}") from None
    if new:
        members = coordinator.members + [[keys.public, seal(keys.proof)] for keys in new]
        store_keys(root / COORDINATOR, coordinator._replace(members=members))
    return added


def _added_keys(folder: Path, coordinator: str) -> Keys:
    """Those that an interrupted call left in the folder are used."""
    if not (folder / "secret.key").exists():
        folder.mkdir(exist_ok=True)
        store_keys(folder, keys_from_secret(folder.name, new_secret(), coordinator))
    keys = _read(folder)
    if (keys.owner, keys.coordinator) != (folder.name, coordinator):
        raise InputError(f"{folder} is from another set")
    return keys


def coordinator_keys(folder: Path) -> Keys:
    keys = any_keys(folder)
    if keys.owner != COORDINATOR:
        raise InputError(f"wrong key folder: {folder} holds the keys of {keys.owner}; use the folder named coordinator")
    return keys


def agent_keys(folder: Path, agents: range) -> list[Keys]:
    """From one agent's folder, or from a folder with an agent-I folder inside for each."""
    held = []
    for agent in agents:
        owner = f"agent-{agent}"
        inside = not (folder / "secret.key").exists() and (len(agents) > 1 or (folder / owner).is_dir())
        keys = _read(folder / owner if inside else folder)
        if keys.owner != owner:
            wanted = f"the folder named {owner}" if len(agents) == 1 else "a folder with their agent-I folders inside"
            hosted = f"agent {agent}" if len(agents) == 1 else f"agents {agents[0]}-{agents[-1]}"
            raise InputError(
                f"wrong key folder: {folder} holds the keys of {keys.owner.replace(COORDINATOR, 'the coordinator')}, "
                f"but this node is {hosted}; use {wanted}"
            )
        held.append(keys)
    if len({keys.coordinator for keys in held}) > 1:
        raise InputError(f"wrong key folder: the agents' folders in {folder} are from different key sets")
    return held


def any_keys(folder: Path) -> Keys:
    return _read(key_folder(folder))


def key_folder(folder: Path) -> Path:
    """This folder if it holds keys, or else the first of the key folders inside it."""
    inside = (path for path in (folder / COORDINATOR, *sorted(folder.glob("agent-*"))) if path.is_dir())
    return folder if os.path.exists(folder / "secret.key") else next(inside, folder)


def read_record(path: Path, kind: type[T], version: int) -> T | None:
    """A dataclass that `write_record` stored; None if there is no such file."""
    try:
        content = json.loads(path.read_bytes())
        if (found := content.pop("format")) <= version:
            return from_plain(kind, content)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except READ_ERRORS:
        raise InputError(f"{path} is damaged; restore it, or remove its folder and invite the agents again") from None
    raise InputError(f"{path} has format {found}, from a newer proxmesh; upgrade this one")


def write_record(path: Path, record: object, version: int) -> None:
    """Readable by its owner alone. A failure raises OSError."""
    write_atomic(path, json.dumps({"format": version, **to_plain(record)}) + "\n", 0o600)


def _read(folder: Path) -> Keys:
    try:
        secret, public = (_load(folder / name) for name in _FILES)
        members = [[checked_key(key), str(digest)] for key, digest in public["members"]]
        keys = Keys(
            str(secret["owner"]),
            checked_key(secret["secret"]),
            public["public"],
            checked_key(public["coordinator"]),
            members,
        )
        if zmq.curve_public(keys.secret.encode()).decode() != keys.public:
            raise ValueError("the two files do not belong together")
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, zmq.ZMQError):
        raise InputError(f"the keys in {folder} are damaged; copy that folder again from `proxmesh keys`") from None
    return keys


def _load(path: Path) -> Any:
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(
            f"wrong key folder: cannot read {path} ({error.strerror}); --keys takes a folder made by `proxmesh keys`"
        ) from None
    if content["format"] > FORMAT:
        raise InputError(f"{path} has format {content['format']}, from a newer proxmesh; upgrade this one")
    return content


def checked_key(text: str) -> str:
    with suppress(KeyError, struct.error):
        if len(text) == 40 and len(z85.decode(text)) == 32:
            return text
    raise ValueError("not a key")

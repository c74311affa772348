"""How an invited node gets its keys and the problem file, and what it keeps of that in `joined/` of its folder."""

import hashlib
import os
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from proxmesh.errors import InputError
from proxmesh.files.atomic import exclusive, write_atomic
from proxmesh.node.notices import Notices
from proxmesh.protocol.messages import CODEC, Join, ProblemFile, Refusal, encode
from proxmesh.records import folder
from proxmesh.records.text import name_agents, printable
from proxmesh.wire.address import Address
from proxmesh.wire.client import REVOKED, Client
from proxmesh.wire.key_files import (
    Keys,
    agent_keys,
    keys_from_secret,
    new_secret,
    read_record,
    seal,
    store_keys,
    write_record,
)
from proxmesh.wire.sockets import Access, new_context
from proxmesh.wire.token import Token
from proxmesh.wire.waking import Waker

FORMAT = 1
FOLDER = "joined"
_MARKER, _RECORD, _PENDING, _PROBLEM = ".joined", "join.json", "pending-{}.json", "problem.toml"
_BRIEF_SECONDS = 3.0
"""The wait for a coordinator by a node that has a copy of the problem file, or a token that has expired."""
_FIRST_REDIAL_SECONDS, _LONGEST_REDIAL_SECONDS = 0.7, 6.0
_NEW_TOKEN = "ask for a new one from `proxmesh invite`"


class NoAnswerError(Exception):
    """The coordinator could not be reached. A later try may work."""


class _RefusedError(InputError):
    """The coordinator has refused the request."""


class _DeniedError(InputError):
    """The coordinator has refused the handshake."""

    def __init__(self, retired: bool, address: Address) -> None:
        unknown = (
            f"the coordinator at {address} does not know this node's key; join with a token from `proxmesh invite`"
        )
        super().__init__(REVOKED if retired else unknown)
        self.retired = retired


@dataclass(frozen=True)
class Enrolment:
    """What `proxmesh join` needs to do without its token."""

    token: str
    """The public key that the token stands for, by which it is known again."""
    agents: range
    coordinator: str
    """Its public key."""
    address: str
    """The coordinator's HOST:PORT."""
    data: str
    """The folder with the node's data, relative to `--out`, so that the two can move together."""
    bind: str | None = None
    advertise: str | None = None
    secrets: list[str] = field(default_factory=list)
    """Each agent's secret key, until the coordinator is known to have the public ones."""

    @property
    def remote(self) -> Address:
        return Address.parse_remote(self.address, f"the address in {_RECORD}")

    @property
    def pending(self) -> str:
        """The name of the file that has the secrets."""
        return _PENDING.format(hashlib.sha256(self.token.encode()).hexdigest()[:16])

    def new_keys(self) -> list[Keys]:
        pairs = zip(self.agents, self.secrets, strict=True)
        return [keys_from_secret(f"agent-{agent}", secret, self.coordinator) for agent, secret in pairs]


class JoinedFolder:
    """It is a key folder too. New keys wait in a file of their own, so that no crash or bad token loses any."""

    def __init__(self, out: Path) -> None:
        self._out, self.path = out, out / FOLDER
        self.problem = self.path / _PROBLEM

    def recall(self) -> Enrolment:
        pending = max(self.path.glob(_PENDING.format("*")), key=os.path.getmtime, default=None)
        if enrolment := self._read(_RECORD) or (self._read(pending.name) if pending else None):
            return enrolment
        raise InputError(f"no node has joined with --out {self._out}; give the token that `proxmesh invite` printed")

    async def join(self, wanted: Enrolment, token: Token | None, patience: float) -> None:
        """Afterwards the folder has admitted keys and the problem file. Raises InputError or NoAnswerError."""
        self._make()
        record = self._read(_RECORD)
        if record and record.token == wanted.token:
            await self._fetch(wanted, patience)
        else:
            with self._held():
                await self._enrol(wanted, token, patience)
        if record != (settled := replace(wanted, secrets=[])):
            with folder.writing(self.path):
                write_record(self.path / _RECORD, settled, FORMAT)
        with folder.writing(self.path):
            (self.path / wanted.pending).unlink(missing_ok=True)

    def store_problem(self, text: str) -> bool:
        """Whether it differs from the copy that was there."""
        with folder.writing(self.path):
            if self.problem.is_file() and self.problem.read_bytes() == text.encode():
                return False
            write_atomic(self.problem, text, 0o600)
        return True

    async def _fetch(self, enrolment: Enrolment, patience: float) -> None:
        keys, kept = agent_keys(self.path, enrolment.agents[:1])[0], self.problem.is_file()
        try:
            self.store_problem(await _ask(enrolment, keys, Join([]), _BRIEF_SECONDS if kept else patience))
        except NoAnswerError:
            if not kept:
                raise

    async def _enrol(self, wanted: Enrolment, token: Token | None, patience: float) -> None:
        earlier = self._read(wanted.pending)
        enrolment = replace(wanted, secrets=earlier.secrets if earlier else [new_secret() for _ in wanted.agents])
        with folder.writing(self.path):
            write_record(self.path / wanted.pending, enrolment, FORMAT)
        held = enrolment.new_keys()
        text = await (_redeem(enrolment, token, held, patience) if token else _resume(enrolment, held, patience))
        with folder.writing(self.path):
            (self.path / _RECORD).unlink(missing_ok=True)
            for keys in held:
                (self.path / keys.owner).mkdir(0o700, exist_ok=True)
                store_keys(self.path / keys.owner, keys)
        self.store_problem(text)

    def _read(self, name: str) -> Enrolment | None:
        return read_record(self.path / name, Enrolment, FORMAT)

    def _make(self) -> None:
        folder.check_folder(self._out)
        with folder.writing(self._out), exclusive(self._out):
            if (self.path / _MARKER).exists():
                return
            if os.path.lexists(self.path) and (not self.path.is_dir() or any(self.path.iterdir())):
                raise InputError(f"{self.path} was not written by proxmesh and is in the way; choose another --out")
            self.path.mkdir(0o700, exist_ok=True)
            (self.path / _MARKER).touch(0o600)

    @contextmanager
    def _held(self) -> Iterator[None]:
        """No node may be running on the keys that are about to be replaced."""
        descriptor = folder.lock_folder(self._out)
        try:
            yield
        finally:
            os.close(descriptor)


async def _redeem(enrolment: Enrolment, token: Token, held: list[Keys], patience: float) -> str:
    expired = token.expires <= time.time()
    when = time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(min(token.expires, time.time())))
    too_late = InputError(f"this token expired at {when}; {_NEW_TOKEN}")
    request = Join([(keys.public, seal(keys.proof)) for keys in held])
    try:
        return await _ask(enrolment, token.keys, request, _BRIEF_SECONDS if expired else patience)
    except NoAnswerError:
        if expired:
            raise too_late from None
        raise
    except _RefusedError as error:
        refusal: InputError = error
    except _DeniedError as denial:
        if not denial.retired:
            raise (too_late if token.expires <= time.time() else _unknown(enrolment.remote)) from None
        refusal = InputError(
            f"this token has been used already, to admit {name_agents(token.agents)}; rejoin with the --out folder "
            f"of that node, or {_NEW_TOKEN}"
        )
    # It may be this node that has used the token, and then crashed or missed the answer.
    try:
        return await _ask(enrolment, held[0], Join([]), patience)
    except _DeniedError as denial:
        raise (denial if denial.retired else refusal) from None


async def _resume(enrolment: Enrolment, held: list[Keys], patience: float) -> str:
    try:
        return await _ask(enrolment, held[0], Join([]), patience)
    except _DeniedError:
        raise InputError("this node has not finished joining; give the command again with its token") from None


def _unknown(address: Address) -> InputError:
    return InputError(
        f"the coordinator at {address} does not know this token: it has been revoked, another token for the same "
        f"agent has been used, or it has expired by the coordinator's clock; {_NEW_TOKEN}"
    )


async def _ask(enrolment: Enrolment, keys: Keys, request: Join, patience: float) -> str:
    """The problem file, which is the coordinator's answer to a request that it grants."""
    address, notices = enrolment.remote, Notices(enrolment.agents, muted=False)
    waker, context = Waker(), new_context()
    with context, closing(Client(context, keys, address, waker, CODEC)) as client:
        asked, pause = 0.0, _FIRST_REDIAL_SECONDS
        client.send(encode(request))
        while (now := waker.now()) < patience:
            for message in client.answers():
                if isinstance(message, ProblemFile):
                    return message.text
                if isinstance(message, Refusal):
                    raise _RefusedError(printable(message.reason))
            if client.access:
                raise _DeniedError(client.access == Access.RETIRED, address)
            if client.fault and client.mechanism:
                raise InputError(
                    f"what answers at {address} is not the coordinator that made the token: it has other keys, or "
                    "none; start it with the --keys that `proxmesh invite` was given, and check the address"
                )
            if client.fault:
                raise client.fault
            if now - asked >= pause:
                asked, pause = now, min(2 * pause, _LONGEST_REDIAL_SECONDS)
                client.dial(address)
                client.send(encode(request))
            notices.waiting(now, 0.0, f"waiting for the coordinator at {address}")
            await waker.sleep()
    raise NoAnswerError(f"for {patience:.0f} s no answer came from the coordinator at {address}")

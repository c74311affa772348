"""A node inside a user's own program."""

import asyncio
import hashlib
import pickle
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from numbers import Integral
from pathlib import Path
from time import perf_counter
from types import SimpleNamespace, TracebackType
from typing import Self

from proxmesh.errors import InputError
from proxmesh.files.packing import COUNT_LIMIT
from proxmesh.method.encoding import unpack
from proxmesh.method.settings import Request
from proxmesh.method.warm_starts.checkpoint import Checkpoint
from proxmesh.node.lifecycle import Node
from proxmesh.node.loop_thread import LoopThread
from proxmesh.node.sequence import Call
from proxmesh.node.setup import Setup, parse_agents
from proxmesh.node.snapshot import Snapshot
from proxmesh.node.standing import StandingNode
from proxmesh.node.store import CHANGING, Fingerprint
from proxmesh.operators.base import Operator
from proxmesh.records.result import Result

_MARK = "pickle "
_GREETING_SECONDS = 1.0
"""How long `connect` waits to hear from the coordinator whether it joins a network that is under way."""


async def run_node(
    operator: Operator | Sequence[Operator],
    *,
    id: int,
    coordinator: str,
    bind: str | None = None,
    advertise: str | None = None,
    keys: str | Path | None = None,
    insecure: bool = False,
    out: str | Path | None = None,
    share_decisions: bool = False,
) -> Result:
    """Take part in a coordinator's run as agent `id`; a list of operators stands for the agents from `id` on.

    The keywords are the options of `proxmesh node`. The operator is called on a thread of the node's own, so the
    event loop stays free. Cancelling the task stops this node as SIGTERM would. Waits are logged to the logger
    "proxmesh", and no signal handler is installed.
    """
    operators = _listed(operator, "run_node")
    setup = Setup.checked(_agents(id, operators), coordinator, bind, advertise, keys, insecure, out)
    node = Node(replace(setup, share_decisions=share_decisions), lambda: operators, lambda: _fingerprint(operators))
    return _unless_bad_input(await node.run())


def connect(
    operator: Operator | Sequence[Operator],
    *,
    id: int,
    coordinator: str,
    bind: str | None = None,
    advertise: str | None = None,
    keys: str | Path | None = None,
    insecure: bool = False,
    out: str | Path | None = None,
    share_decisions: bool = False,
) -> "Connection":
    """A node that stays for one solve after another: `async with pm.connect(...) as node`, then `await node.solve()`.

    A program without an event loop writes `with` and leaves out `await`. It takes the arguments of `run_node`.
    """
    operators = _listed(operator, "connect")
    setup = Setup.checked(_agents(id, operators), coordinator, bind, advertise, keys, insecure, out)
    return Connection(replace(setup, share_decisions=share_decisions, standing=True), operators)


class Connection:
    """What `connect` gives. Entering it does not wait for the other agents.

    The node has a thread and an event loop of its own, so it stays in touch while the program blocks.
    """

    def __init__(self, setup: Setup, operators: list[Operator]) -> None:
        self._setup, self._operators = setup, operators
        self._standing: StandingNode | None = None
        self._changed, self._solving, self._sequence = True, False, 0
        self._unanswered = False
        """The last call was cancelled, and may still be in hand."""

    async def __aenter__(self) -> Self:
        loop = self._new_loop()
        try:
            await loop.wait(self._open())
        except BaseException:
            await asyncio.to_thread(loop.close)
            raise
        return self

    async def __aexit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        try:
            await self._loop.wait(self._close(self._connected(), resumable=error is not None))
        finally:
            await asyncio.to_thread(self._loop.close)

    def __enter__(self) -> "BlockingConnection":
        loop = self._new_loop()
        try:
            loop.call(self._open())
        except BaseException:
            loop.close()
            raise
        return BlockingConnection(self, loop)

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        with closing(self._loop):
            self._loop.call(self._close(self._connected(), resumable=error is not None))

    async def ready(self) -> None:
        """Wait until every agent has connected, so that the first solves do not spend their time limits on that."""
        standing = self._connected()
        await self._loop.wait(standing.until(lambda: standing.node.planned))
        standing.require_running()

    async def solve(
        self,
        operator: Operator | Sequence[Operator] | None = None,
        *,
        shift: int = 0,
        rounds: int | None = None,
        time_limit: float | None = None,
        sequence: int | None = None,
    ) -> Result:
        """With the present values of the agent's parameters, or with another `operator` from now on.

        `shift` moves the warm start that many places along the axis of time. With `rounds` the solve takes that many
        and has no stopping test; `result.lagging` then says whether they are too few. `time_limit` is in seconds from
        this call. `sequence` says which of the network's solves the call belongs to, such as the tick of a common
        clock. It must rise from call to call.
        """
        began, standing = perf_counter(), self._connected()
        if self._solving:
            raise InputError("a node takes one solve at a time; await the last call first")
        request = Request.checked(shift, rounds, time_limit)
        if sequence is not None and not (
            isinstance(sequence, Integral) and self._sequence < sequence < COUNT_LIMIT // 2
        ):
            last = ", which was this node's last" if self._sequence else ""
            raise InputError(f"sequence must be a whole number above {self._sequence}{last}, not {sequence!r}")
        operators = self._operators if operator is None else _listed(operator, "solve")
        if len(operators) != len(self._operators):
            raise InputError(f"this node hosts {len(self._operators)} agents, and solve got {len(operators)} operators")
        self._solving = True
        try:
            if self._unanswered or standing.over:
                await self._loop.wait(standing.come_to_rest())
            self._read_parameters(operators)
            call = Call(changed=self._changed, shift=request.shift, rounds=request.rounds)
            call.sequence, call.numbered = int(sequence or 0), sequence is not None
            self._operators, self._changed, given = operators, False, None if operator is None else operators
            self._unanswered = True
            try:
                result = await self._loop.wait(standing.solve(given, call, request.time_limit, began))
            finally:
                self._sequence = max(self._sequence, call.sequence)
            self._unanswered = False
            return _unless_bad_input(result)
        finally:
            self._solving = False

    def _new_loop(self) -> LoopThread:
        if self._standing:
            raise InputError("this node is connected already")
        self._loop = LoopThread()
        return self._loop

    async def _open(self) -> None:
        node = Node(self._setup, lambda: self._operators, lambda: CHANGING)
        standing = StandingNode(node)
        try:
            await standing.until(lambda: node.loaded)
            await standing.until(lambda: node.answered, _GREETING_SECONDS)
            standing.require_running()
        except BaseException:
            await standing.close()
            raise
        self._standing = standing

    async def _close(self, standing: StandingNode, resumable: bool) -> None:
        self._standing = None
        if not resumable:
            standing.node.forget_state()
        await standing.close()

    def _connected(self) -> StandingNode:
        if self._standing is None:
            raise InputError("this node is not connected; use it inside `async with pm.connect(...) as node`")
        return self._standing

    def _read_parameters(self, operators: list[Operator]) -> None:
        for agent, operator in zip(self._setup.agents, operators, strict=True):
            try:
                self._changed |= operator.read_parameters()
            except InputError as error:
                raise InputError(f"agent {agent}: {error}") from None


class BlockingConnection:
    """What `with pm.connect(...)` gives: the calls of a `Connection`, each of which waits for its result."""

    def __init__(self, connection: Connection, loop: LoopThread) -> None:
        self._connection, self._loop = connection, loop

    def ready(self) -> None:
        self._loop.call(self._connection.ready())

    def solve(
        self,
        operator: Operator | Sequence[Operator] | None = None,
        *,
        shift: int = 0,
        rounds: int | None = None,
        time_limit: float | None = None,
        sequence: int | None = None,
    ) -> Result:
        solve = self._connection.solve
        return self._loop.call(solve(operator, shift=shift, rounds=rounds, time_limit=time_limit, sequence=sequence))


def _listed(operator: Operator | Sequence[Operator], taker: str) -> list[Operator]:
    operators = list(operator) if isinstance(operator, Sequence) else [operator]
    if not operators or not all(isinstance(each, Operator) for each in operators):
        raise InputError(f"{taker} takes an operator such as pm.LeastSquares, or a list of them, not {operator!r:.80}")
    return operators


def _agents(id: int, operators: list[Operator]) -> range:
    first = parse_agents(str(id), 0, "id").start
    return range(first, first + len(operators))


def _unless_bad_input(result: Result) -> Result:
    if result.bad_input:
        raise InputError(result.message)
    return result


def _fingerprint(operators: list[Operator]) -> Fingerprint:
    """The pickle is only hashed. It proves nothing, as a function inside it counts by its name, whatever it reads."""
    digest = hashlib.sha256()
    pickler = _Describer(SimpleNamespace(write=digest.update), pickle.HIGHEST_PROTOCOL)
    for operator in operators:
        try:
            pickler.dump(operator)
        except Exception:  # A solver's handle, say. Then only the kind and size can be compared.
            digest.update(f"{type(operator).__qualname__} {operator.size}".encode())
    return Fingerprint(_MARK + digest.hexdigest(), conclusive=False, recognises=partial(_of_first_release, operators))


def _of_first_release(operators: list[Operator], past: Snapshot) -> bool:
    """The first release pickled other classes, so its snapshots are told by the length of z alone."""
    if past.fingerprint.startswith(_MARK):
        return False
    z = unpack(Checkpoint, past.state["state"]).z
    return z is not None and all(each.size in (None, z.shape[1]) for each in operators)


class _Describer(pickle.Pickler):
    def persistent_id(self, obj: object) -> str | None:
        return getattr(obj, "__qualname__", None) if callable(obj) and not isinstance(obj, type) else None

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
    """Take part in one solve over the network, as one agent.

    The operator is called on a thread of the node's own, so your event loop stays free. Cancelling the task stops the
    node as SIGTERM would. Waits are reported to the logger "proxmesh", and no signal handler is installed. To solve
    more than once, use `connect`.

    Args:
        operator: This agent's operator. A list stands for the agents from `id` on.
        id: This agent's number, from 0.
        coordinator: The coordinator's address, as "HOST:PORT".
        bind: Where to listen for neighbours. By default it is a free port.
        advertise: Where the neighbours reach this node, if that is not where it listens.
        keys: This agent's key folder. It is needed for any address but loopback.
        insecure: Allow other addresses without keys, and so without encryption.
        out: A folder for the result, and for the snapshot from which the node resumes after a restart.
        share_decisions: Whether the coordinator gets this agent's private decisions too.

    Returns:
        The outcome, with this node's part of the solution and its own decisions.

    Raises:
        InputError: If an argument or the keys are invalid, or the agents do not fit together.

    Examples:
        With `proxmesh coordinator` running for two agents, and another program that does the same with `id=1`:

        >>> import asyncio, proxmesh as pm
        >>> sensor = pm.LeastSquares([[1.0]], [2.0])
        >>> result = asyncio.run(pm.run_node(sensor, id=0, coordinator="127.0.0.1:7000"))
        >>> result.status, result.solution.round(3)
        ('converged', array([2.]))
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
    """Join a network as one agent, and stay for one solve after another.

    Write `with pm.connect(...) as node` and call `node.solve()`. In an asyncio program, write `async with` and
    `await node.solve()`. The node has threads of its own, so your program may block between solves.

    Args:
        operator: This agent's operator. A list stands for the agents from `id` on.
        id: This agent's number, from 0.
        coordinator: The coordinator's address, as "HOST:PORT".
        bind: Where to listen for neighbours. By default it is a free port.
        advertise: Where the neighbours reach this node, if that is not where it listens.
        keys: This agent's key folder. It is needed for any address but loopback.
        insecure: Allow other addresses without keys, and so without encryption.
        out: A folder for the result, and for the snapshot from which the node resumes after a restart.
        share_decisions: Whether the coordinator gets this agent's private decisions too.

    Returns:
        A context manager for the node, which has the methods `ready` and `solve`.

    Raises:
        InputError: If an argument or the keys are invalid.

    Examples:
        With `proxmesh coordinator` running for two agents, and another program that does the same with `id=1`:

        >>> import cvxpy as cp, proxmesh as pm
        >>> load, wish = cp.Variable(), cp.Parameter(value=0.0)
        >>> problem = cp.Problem(cp.Minimize((load - wish) ** 2))
        >>> agent = pm.from_cvxpy(problem, coupling={"feeder": load <= 3})
        >>> with pm.connect(agent, id=0, coordinator="127.0.0.1:7000") as node:
        ...     node.ready()
        ...     for measured in (2.0, 5.0):
        ...         wish.value = measured
        ...         print(node.solve().status, load.value.round(3))
        converged 2.0
        converged 3.0
    """
    operators = _listed(operator, "connect")
    setup = Setup.checked(_agents(id, operators), coordinator, bind, advertise, keys, insecure, out)
    return Connection(replace(setup, share_decisions=share_decisions, standing=True), operators)


class Connection:
    """The node that `connect` gives. Entering it does not wait for the other agents.

    Under a plain `with`, its methods take the same arguments and block in place of being awaited.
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
        """Solve together with the other agents, with the present values of this agent's parameters.

        Args:
            operator: Another operator, to use from now on.
            shift: How many time steps to move the warm start. Use 1 for a horizon that recedes by one step.
            rounds: Take this many rounds, with no stopping test. The status is then "max_rounds", and `lagging` in
                the result says whether the rounds are too few.
            time_limit: The seconds from this call after which the solve ends with what it has.
            sequence: Which of the network's solves this call belongs to, such as the tick of a common clock. It must
                rise from call to call. By default the k-th calls of all agents belong together.

        Returns:
            The outcome, with this node's part of the solution and its own decisions.

        Raises:
            InputError: If an argument or a parameter's value is invalid, or the agents do not fit together.

        Examples:
            With a coordinator for two agents, and another program that does the same with `id=1`:

            >>> import asyncio, proxmesh as pm
            >>> async def control(sensor):
            ...     async with pm.connect(sensor, id=0, coordinator="127.0.0.1:7000") as node:
            ...         await node.ready()
            ...         return await node.solve(rounds=5, sequence=10)
            >>> result = asyncio.run(control(pm.LeastSquares([[1.0]], [2.0])))
            >>> result.status, result.sequence
            ('max_rounds', 10)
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
        """Wait until every agent has connected, so that the first solves do not spend their time limits on that."""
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
        """Solve together with the other agents, and wait for the result. Ctrl-C cancels the call.

        The arguments and the result are those of `Connection.solve`: see `help(proxmesh.node.embedded.Connection)`.
        """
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

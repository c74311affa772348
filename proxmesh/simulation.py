"""Runs all the agents as one block, in the calling thread."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from traceback import walk_stack
from types import FrameType
from typing import NamedTuple

import numpy as np

from proxmesh.method.block import Block
from proxmesh.method.opening.time_axes import require_known
from proxmesh.method.rounds.agents import Agents
from proxmesh.method.settings import Settings
from proxmesh.method.status import Status
from proxmesh.operators.base import Operator
from proxmesh.records.recorder import NodeStatus, Recorder
from proxmesh.records.result import Result
from proxmesh.topology.network import Network

_REPORT_SECONDS = 0.2


class RoundInfo(NamedTuple):
    """What a callback hears after a round. The rest is from the latest stopping check, and NaN before the first."""

    round: int
    seconds: float
    spread: float
    imbalance: float
    objective: float
    constraint_violation: float


class Turn(NamedTuple):
    """How a solve differs from the one before, as `Block.next_solve` takes it."""

    operators: Sequence[Operator] | None = None
    changed: bool = True
    shift: int = 0
    rounds: int | None = None


class Simulation:
    def __init__(self, operators: Sequence[Operator], network: Network, settings: Settings) -> None:
        self.settings = settings
        self.replan(network)
        require_known(settings.shift_axis, self._layout.declarations or ())
        self._block, self._planned, self._solves = Block(self._layout, operators, settings), self._layout, 0
        self.interrupted = False
        """Whether Ctrl-C came during the last run."""

    def replan(self, network: Network) -> None:
        """For the next run, whose operators have other names."""
        (layout,) = network.layouts([range(network.agents)])
        self.network, self._layout = network, layout

    def run(
        self,
        recorder: Recorder,
        on_progress: Callable[[], None] | None = None,
        callback: Callable[[RoundInfo], object] | None = None,
        time_limit: float | None = None,
        began: float | None = None,
        turn: Turn | None = None,
    ) -> Result:
        """One solve. Ctrl-C ends it as `stopped`, with the partial result. `time_limit` counts from `began`."""
        pace, everyone = self.settings.pace, self._layout.agents
        started = reported = time.perf_counter()
        deadline = math.inf if time_limit is None else (began or started) + time_limit
        paced = 0.0

        def report(state: str) -> None:
            if state == "done" and on_progress is None:
                recorder.add_last(block.log.drain)
            else:
                recorder.add(block.log.drain())
            busy = time.perf_counter() - started - paced
            recorder.note(NodeStatus(everyone, state, block.round, solving_seconds=busy, waiting_seconds=paced))

        with _deferring_interrupts() as interrupts:
            block = self._turned(turn or Turn())
            try:
                block.begin()
                while block.outcome is None and not interrupts:
                    before, number = time.perf_counter(), block.round
                    if not number:
                        started, paced = before, 0.0
                    block.advance({})
                    now = time.perf_counter()
                    if callback and block.round > number and _stops(callback, block, now - started):
                        block.end_early(Status.STOPPED, f"the callback stopped it in round {block.round}")
                    elif now + max(now - before, pace) * (block.round > 0) >= deadline:
                        block.end_early(Status.TIME_LIMIT, f"reached the time limit of {time_limit:g} s")
                    elif (rest := pace - (now - before)) > 0:
                        _rest(min(rest, deadline - now))
                        paced += rest
                    if now - reported >= _REPORT_SECONDS:
                        reported = now
                        report("running")
                        if on_progress is not None:
                            on_progress()
            except KeyboardInterrupt:
                interrupts.append(signal.SIGINT)
            outcome = block.outcome or block.interrupted(Status.STOPPED, f"interrupted in round {block.round}")
            seconds = time.perf_counter() - started
            report("done")
            result = recorder.finish(Result.from_outcomes([outcome], seconds))
        self.interrupted = bool(interrupts)
        return result

    def _turned(self, turn: Turn) -> Block:
        operators, changed, shift, rounds = turn
        before, self._planned, self._solves = self._planned, self._layout, self._solves + 1
        if operators and before.agents != self._layout.agents:  # They cannot be told from the last ones.
            self._block, before = Block(self._layout, operators, self.settings), self._layout
        self._block.next_solve(operators, changed, shift, self._solves, rounds)
        if operators and before is not self._layout:
            self._block.replan(self._layout, operators)
        return self._block


def _stops(callback: Callable[[RoundInfo], object], block: Block, seconds: float) -> bool:
    try:
        answer = callback(RoundInfo(block.round, seconds, *block.latest_check[1:5]))
    except StopIteration:
        return True
    return answer is True or answer is np.True_


def _rest(seconds: float) -> None:
    time.sleep(seconds)


_BREAKABLE = Agents.step.__code__, _rest.__code__, _stops.__code__


@contextmanager
def _deferring_interrupts() -> Iterator[list[int]]:
    """Lists the signals that came. One breaks at once only into a step, a pause or a callback, which may take
    long and leave nothing half done. Elsewhere it would tear the state or the logs, so the caller must look."""
    came: list[int] = []

    def handle(number: int, frame: FrameType | None) -> None:
        came.append(number)
        if any(caller.f_code in _BREAKABLE for caller, _ in walk_stack(frame)):
            raise KeyboardInterrupt

    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    main = threading.current_thread() is threading.main_thread()
    taken = {number: handler for number, handler in before.items() if main and _interrupts(handler)}
    for number in taken:
        signal.signal(number, handle)
    try:
        yield came
    finally:
        for number, handler in taken.items():
            signal.signal(number, handler)


def _interrupts(handler: object) -> bool:
    """Whether it is Python's or the command's, which raise KeyboardInterrupt. A program's own handler is left alone."""
    return handler is signal.default_int_handler or getattr(handler, "__module__", "").startswith("proxmesh.")

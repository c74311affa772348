"""What lets one asyncio task serve ZeroMQ sockets and blocking calls without ever cancelling a receive."""

import asyncio
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Generic, TypeVar

import zmq

from proxmesh.errors import InputError

T = TypeVar("T")

TICK = 0.2
"""The longest that a task sleeps before it looks at its clock."""
_LONGEST_GAP = 3 * TICK
"""A longer gap between two looks at the clock is a pause of this process."""


def require_posix() -> None:
    if os.name != "posix":
        raise InputError("nodes and coordinators need Linux or macOS; on Windows use WSL, or `proxmesh simulate`")


class Waker:
    """Wakes its task when a watched socket has news, on request, or after a tick.

    A socket's descriptor signals edges only, so the task must read each socket dry after its last send to it.
    """

    def __init__(self) -> None:
        require_posix()
        self._loop = asyncio.get_running_loop()
        self._woken = asyncio.Event()
        self._clock = 0.0
        self._read = time.monotonic()

    def watch(self, socket: zmq.Socket) -> None:
        self._loop.add_reader(socket.FD, self._woken.set)

    def forget(self, socket: zmq.Socket) -> None:
        self._loop.remove_reader(socket.FD)

    def wake(self) -> None:
        """May be called from any thread."""
        with suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self._woken.set)

    async def sleep(self, seconds: float = TICK) -> None:
        timer = self._loop.call_later(min(seconds, TICK), self._woken.set)
        try:
            await self._woken.wait()
        finally:
            timer.cancel()
            self._woken.clear()

    def now(self) -> float:
        """Seconds since the start, less the time that this process was paused: that is nobody else's silence."""
        before, self._read = self._read, time.monotonic()
        self._clock += min(self._read - before, _LONGEST_GAP)
        return self._clock


def on_signals(numbers: Iterable[int], callback: Callable[[], None]) -> None:
    """Have the running loop call back. These handlers outlast it, so a late signal cuts nothing short."""
    loop = asyncio.get_running_loop()

    def handle(number: int, frame: object) -> None:
        if not loop.is_closed():
            loop.call_soon_threadsafe(callback)

    for number in numbers:
        signal.signal(number, handle)


class BackgroundCall(Generic[T]):
    """A blocking call on a thread of its own. Unlike an executor's, the thread does not hold up the exit."""

    def __init__(self, call: Callable[[], T], waker: Waker) -> None:
        self.done = False
        self._error: Exception | None = None
        threading.Thread(target=self._run, args=(call, waker), daemon=True).start()

    def _run(self, call: Callable[[], T], waker: Waker) -> None:
        try:
            self._result = call()
        except Exception as error:
            self._error = error
        self.done = True
        waker.wake()

    def result(self) -> T:
        if self._error:
            raise self._error
        return self._result


async def in_background(call: Callable[[], T]) -> T:
    """Await a `BackgroundCall`."""
    running = BackgroundCall(call, waker := Waker())
    while not running.done:
        await waker.sleep()
    return running.result()

"""An event loop on a thread of its own."""

import asyncio
import threading
from collections.abc import Coroutine
from typing import Any, TypeVar

from proxmesh.errors import InputError

T = TypeVar("T")


class LoopThread:
    """The loop runs between calls too, so a node answers its neighbours while its program sleeps or computes."""

    def __init__(self) -> None:
        self._runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
        self._loop = self._runner.get_loop()
        self._thread = threading.Thread(target=self._serve, name="proxmesh-loop", daemon=True)
        self._thread.start()

    def call(self, coroutine: Coroutine[Any, Any, T]) -> T:
        """Wait for its result. An interrupt of the wait, as by Ctrl-C, cancels it."""
        if self._loop.is_closed():
            coroutine.close()
            raise InputError("this node is not connected; use it inside `with pm.connect(...) as node`")
        future = asyncio.run_coroutine_threadsafe(coroutine, self._loop)
        try:
            return future.result()
        finally:
            future.cancel()

    async def wait(self, coroutine: Coroutine[Any, Any, T]) -> T:
        """The same from any event loop, this one too."""
        if asyncio.get_running_loop() is self._loop:
            return await coroutine
        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(coroutine, self._loop))

    def close(self) -> None:
        """Cancel what still runs, and wait for it."""
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()

    def _serve(self) -> None:
        with self._runner:
            self._loop.run_forever()

"""One node process of a local run."""

import asyncio
import multiprocessing
import os
import signal
import socket
import sys
from contextlib import suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection

from proxmesh.errors import InputError
from proxmesh.feeds.outlets import Feeds
from proxmesh.live.node import LiveNode
from proxmesh.node.from_files import FileNode
from proxmesh.node.setup import Setup
from proxmesh.problem import Problem, load_problem
from proxmesh.records.logs import log_to_stderr
from proxmesh.wire.waking import on_signals

STOP_SIGNALS = [number for number in signal.Signals if number.name in ("SIGINT", "SIGTERM", "SIGHUP")]


class Child:
    """A node that can be started again."""

    def __init__(self, problem: Problem, setup: Setup, feeds: Feeds, record: int, listening: socket.socket) -> None:
        self._problem, self.setup, self._live = problem, setup, (feeds, record)
        self.starts = 0
        # A fork shares this process's imports, which is most of the start-up. It is safe only on Linux, and only
        # now, before there are threads.
        forked = sys.platform == "linux"
        self._start("fork" if forked else "spawn", listening if forked else None)

    def restart(self) -> None:
        self.close()
        self._start("spawn", None)

    def input_error(self) -> str:
        """Why the node, which has exited, refused its input; empty if it did not."""
        try:
            return self._errors.recv_bytes().decode() if self._errors.poll() else ""
        except EOFError:
            return ""

    def close(self) -> None:
        self.process.kill()
        self.process.join()
        self._errors.close()

    def _start(self, method: str, inherited: socket.socket | None) -> None:
        context = multiprocessing.get_context("fork") if method == "fork" else multiprocessing.get_context("spawn")
        self._errors, theirs = context.Pipe(duplex=False)
        problem = self._problem if inherited else str(self._problem.path)
        self.process = context.Process(
            target=_main, args=(problem, self.setup, self._live, theirs, inherited, os.getpid())
        )
        if method == "spawn":
            resource_tracker.ensure_running()  # Starting it unblocks the signals, so that must not happen below.
        # The child inherits the mask, so a Ctrl-C cannot reach it before it has decided to ignore that.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        try:
            self.process.start()
        except OSError as error:
            raise InputError(
                f"cannot start another process ({error.strerror}); ask for fewer with --processes"
            ) from None
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            theirs.close()
        self.starts += 1


def _main(
    problem: Problem | str,
    setup: Setup,
    live: tuple[Feeds, int],
    errors: Connection,
    inherited: socket.socket | None,
    parent: int,
) -> None:
    # The terminal signals the whole group, but it is for the launcher to end the run.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    os.dup2(2, 1)  # What a model prints must stay out of the result.
    if setup.standing:
        log_to_stderr()
    if inherited:
        inherited.close()
    if sys.platform == "linux":
        # Nodes outnumber the cores here. A batch thread that wakes lets the running one finish its round first.
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    try:
        status = asyncio.run(
            _serve(load_problem(problem) if isinstance(problem, str) else problem, setup, live, parent)
        )
    except InputError as error:
        errors.send_bytes(str(error).encode(errors="replace")[:4000].decode(errors="ignore").encode())
        status = 2
    sys.stdout.flush()
    os._exit(status)


async def _serve(problem: Problem, setup: Setup, live: tuple[Feeds, int], parent: int) -> int:
    """0 if the run is over for good, 1 if the node may be wanted again."""
    node = LiveNode(problem, setup, *live) if setup.standing else FileNode(problem, setup)
    loop = asyncio.get_running_loop()
    on_signals([signal.SIGTERM], node.stop)

    def watch_parent() -> None:
        if os.getppid() == parent:
            loop.call_later(0.5, watch_parent)
        else:
            node.stop()

    watch_parent()
    await node.run()
    return int(node.left)

"""Starts the nodes of a local run, looks after them, and leaves none behind."""

import asyncio
import gc
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from importlib import import_module
from pathlib import Path

from proxmesh.coordinator.service import Coordinator
from proxmesh.errors import InputError
from proxmesh.feeds.outlets import Feeds
from proxmesh.launcher.child import STOP_SIGNALS, Child
from proxmesh.launcher.joint_plan import JointPlan
from proxmesh.launcher.process_count import divide
from proxmesh.method.status import Status
from proxmesh.models import BUILT_IN
from proxmesh.node.setup import Setup
from proxmesh.problem import Problem
from proxmesh.protocol.endings import ending
from proxmesh.records.result import Result
from proxmesh.records.text import name_agents
from proxmesh.wire.address import Address
from proxmesh.wire.key_files import make_keys
from proxmesh.wire.sockets import reserve_files
from proxmesh.wire.waking import on_signals

MOST_STARTS = 4
_EXIT_SECONDS = 3.0


def launch(
    problem: Problem,
    processes: int,
    out: Path | None,
    dashboard: str | None,
    linger: bool,
    announce: Callable[[Result], None],
    watch: bool,
    feeds: Feeds,
    record: int,
) -> Result:
    """Run the problem. `announce` gets the result as soon as it is known, which with `linger` is before the return.

    With `watch` the nodes stay, and it gets every solve's. `feeds` need a single process.
    """
    blocks = divide(problem.agents, processes)
    reserve_files(5 * len(blocks), f"a run with {len(blocks)} processes")
    keys, members = make_keys(problem.agents)
    for module in (BUILT_IN.get(problem.model, "proxmesh.operators.terms.losses"), "numpy.random"):
        import_module(module)  # Once here, rather than in each child, where NumPy would load its parts mid-run.
    gc.freeze()  # Or each child's first collection would copy every page that it shares.
    with ExitStack() as stack:
        listening = stack.enter_context(Address("127.0.0.1", 0).listen())
        address = Address(*listening.getsockname())
        children = []
        for block in blocks:
            name = f"agent-{block[0]}" if len(block) == 1 else f"agents-{block[0]}-{block[-1]}"
            setup = Setup(
                block,
                address,
                members[block.start : block.stop],
                out=out and out.absolute() / "nodes" / name,
                share_decisions=True,
                total=problem.agents,
                supervised=True,
                standing=watch,
            )
            with _signals_held():
                children.append(stack.enter_context(closing(Child(problem, setup, feeds, record, listening))))

        async def serve() -> Result:
            watcher = announce if watch else None
            async with Coordinator(problem, listening, keys, out, dashboard, True, watcher) as coordinator:
                with ExitStack() as following:
                    if watch and out:
                        plan = JointPlan(out.absolute(), [child.setup for child in children])
                        following.callback(plan.update)
                        following.callback(asyncio.create_task(plan.serve()).cancel)
                    return await _Supervisor(coordinator, children).run(linger, announce)

        return asyncio.run(serve())


@contextmanager
def _signals_held() -> Iterator[None]:
    """A signal's exception between a child's start and its registration would leave that child behind."""
    caught: list[int] = []
    handlers = {number: signal.signal(number, lambda number, _: caught.append(number)) for number in STOP_SIGNALS}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for received in caught:
            signal.raise_signal(received)


class _Supervisor:
    def __init__(self, coordinator: Coordinator, children: list[Child]) -> None:
        self._coordinator, self._children = coordinator, children
        self._loop = asyncio.get_running_loop()
        self._running: set[Child] = set()
        self._all_gone = asyncio.Event()
        self._refusal: asyncio.Future[Result] = self._loop.create_future()
        self._interrupted = False

    async def run(self, linger: bool, announce: Callable[[Result], None]) -> Result:
        nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        on_signals((number for number in STOP_SIGNALS if number != signal.SIGHUP or not nohup), self._interrupt)
        for child in self._children:
            self._watch(child)
        collecting = asyncio.ensure_future(self._coordinator.collect())
        try:
            await asyncio.wait([collecting, self._refusal], return_when=asyncio.FIRST_COMPLETED)
            result = self._refusal.result() if self._refusal.done() else collecting.result()
        finally:
            collecting.cancel()
            await self._stop_children()
        announce(result)
        if not self._interrupted:
            await (self._coordinator.linger() if linger else self._coordinator.let_page_catch_up())
        return result

    def _interrupt(self) -> None:
        if self._coordinator.over:
            self._coordinator.leave()
        self._interrupted = True
        self._coordinator.order(ending(Status.STOPPED, "the run was interrupted"))

    def _watch(self, child: Child) -> None:
        self._running.add(child)
        self._loop.add_reader(child.process.sentinel, self._exited, child)

    def _exited(self, child: Child) -> None:
        self._loop.remove_reader(child.process.sentinel)
        child.process.join()
        self._running.remove(child)
        if not self._running:
            self._all_gone.set()
        if input_error := child.input_error():
            if not self._refusal.done() and not self._coordinator.over:
                self._refusal.set_exception(InputError(input_error))
        elif child.process.exitcode:
            # A signal to the whole group may reach a child first.
            self._loop.call_later(0.1, self._restart, child)

    def _restart(self, child: Child) -> None:
        if self._coordinator.over or self._refusal.done():
            return
        code = child.process.exitcode or 0
        how = f"was killed by signal {-code}" if code < 0 else f"ended with status {code}"
        event = f"the process of {name_agents(child.setup.agents)} {how}"
        if child.starts < MOST_STARTS:
            self._coordinator.say(f"{event}; starting it again")
            child.restart()
            self._all_gone.clear()
            self._watch(child)
        else:
            self._coordinator.order(ending(Status.FAILED, f"{event}, after {MOST_STARTS - 1} restarts"))

    async def _stop_children(self) -> None:
        """Nodes that have reported are on their way out; the others are asked, and at last killed by the caller."""
        for child in self._running:
            child.process.terminate()
        try:
            await asyncio.wait_for(self._all_gone.wait(), _EXIT_SECONDS)
        except TimeoutError:
            for child in self._running:
                child.process.kill()

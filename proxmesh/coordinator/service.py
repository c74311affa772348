"""The coordinator on a socket: it feeds the registry, and hands what it learns to the recorder."""

import asyncio
import json
import os
import secrets
import socket
import time
from collections import Counter
from collections.abc import Callable
from contextlib import AsyncExitStack, closing
from dataclasses import replace
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING

from proxmesh.coordinator.common_inputs import CommonInputs
from proxmesh.coordinator.edits import Edits
from proxmesh.coordinator.gate import Gate
from proxmesh.coordinator.ledger import SolveReports
from proxmesh.coordinator.monitoring import fleet_metrics
from proxmesh.coordinator.overview import RunOverview, describe
from proxmesh.coordinator.planner import Planner
from proxmesh.coordinator.registry import Registry
from proxmesh.coordinator.run_file import KnownRuns, read_runs, write_runs
from proxmesh.errors import InputError
from proxmesh.feeds.inbox import Inbox
from proxmesh.feeds.metrics import Metric, solve_metrics
from proxmesh.feeds.outlets import Feeds, Outlets
from proxmesh.method.reports import Outcome
from proxmesh.method.status import Status
from proxmesh.problem import Problem
from proxmesh.protocol.endings import RESUMABLE, ending
from proxmesh.protocol.messages import VERSION, Overview, Query, Unregistered, decode, encode
from proxmesh.records import folder
from proxmesh.records.progress import Progress
from proxmesh.records.recorder import NodeStatus, Recorder
from proxmesh.records.result import Result
from proxmesh.records.solves import SolveHistory, read_solves
from proxmesh.records.text import counted, name_agents
from proxmesh.wire.address import Address
from proxmesh.wire.codec import MalformedError, VersionError
from proxmesh.wire.key_files import Keys
from proxmesh.wire.sockets import Listener, new_context, reserve_files
from proxmesh.wire.waking import TICK, Waker

if TYPE_CHECKING:
    from proxmesh.topology.network import Network

_BATCH = 256
_FIRST_REMINDER_SECONDS = 4.0
_PAGE_SECONDS = 1.5
_STORING_SHARE = 0.1
"""The most of the time that goes into storing results, where solves follow each other quickly."""
_LONGEST_STORING_PAUSE = 2.0
"""A pause of the process or the disk looks like a slow write, and must not hold results back for ten times as long."""


class Coordinator:
    """Use as an async context manager. `launched` says that this process has started the nodes itself.

    With `watcher` it stays for nodes that have left, follows edits of its problem file, and calls that with each
    result of a standing network. With the `key_folder` of its keys, it follows the invitations and revocations there.
    `feeds` bring the common inputs.
    """

    def __init__(
        self,
        problem: Problem,
        listening: socket.socket,
        keys: Keys | None,
        out: Path | None,
        dashboard: str | None,
        launched: bool = False,
        watcher: Callable[[Result], None] | None = None,
        key_folder: Path | None = None,
        feeds: Feeds | None = None,
    ) -> None:
        self._gate = Gate(keys, key_folder, problem) if keys else None
        self._watcher, self._feeds = watcher, feeds
        self._edits: Edits | None = None
        self._ended: Counter[str] = Counter()
        """The solves, by status."""
        self._problem, self._listening, self._keys = problem, listening, keys
        self._out, self._launched = out, launched
        self._dashboard = Address.parse_served(dashboard, "--dashboard") if dashboard else None
        self._waker = Waker()
        self._stack, self._display = AsyncExitStack(), AsyncExitStack()
        self._leaving = False
        self._malformed = 0
        self._recorder: Recorder
        self._recorded: Network | None
        self._noted: dict[int, NodeStatus] = {}
        self._looked_at, self._remind_at = float("-inf"), _FIRST_REMINDER_SECONDS

    async def __aenter__(self) -> "Coordinator":
        async with AsyncExitStack() as stack:
            self._positional = self._problem.network()
            stack.push_async_callback(self._display.aclose)
            self._runs = read_runs(self._out)
            await self._begin_run()
            self._common = CommonInputs(self._out, lambda: self._problem.settings.common_inputs, self._waker.wake)
            if self._watcher:
                self._edits = Edits(self._problem, self._positional, self._launched, self._share)
            self._metrics = self._own_metrics
            if self._feeds:
                await self._open_feeds(stack, self._feeds)
            if self._dashboard:
                stack.callback((await self._serve_page(self._dashboard)).close)
            for warning in self._problem.settings.warnings():
                self.say(f"warning: {warning}")
            try:
                reserve_files(0 if self._launched else self._problem.agents, "a coordinator with a node for each agent")
            except InputError as error:
                self.say(f"warning: {error}")
            context = new_context()
            stack.callback(context.destroy)
            self._listener = stack.enter_context(closing(Listener(context, self._listening, self._keys, self._waker)))
            self._waker.watch(self._listener.socket)
            stack.callback(self._waker.forget, self._listener.socket)
            if self._gate:
                self._listener.admit(self._gate.admitted, self._gate.screen)
                if vacant := self._gate.vacant:
                    self.say(f"coordinator: no key yet for {name_agents(vacant)}; `proxmesh invite` prints a token")
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        await self._stack.aclose()

    def say(self, line: str) -> None:
        self._progress.say(line)

    def order(self, outcome: Outcome) -> None:
        """End the run at every node."""
        self._registry.end(outcome)
        self._waker.wake()

    def leave(self) -> None:
        """Stop collecting. The nodes go on."""
        self._leaving = True
        self._waker.wake()

    @property
    def over(self) -> bool:
        return self._registry.ending is not None

    async def collect(self) -> Result:
        """Serve one run to its end."""
        while True:
            if self._edits and (edited := self._edits.look(self._registry)):
                await self._succeed(*edited)
            registry = self._registry
            self._serve()
            await self._follow_run(ended=registry.done or self._leaving)
            self._record(at_once=registry.done or self._leaving)
            if registry.done or self._leaving:
                break
            await self._waker.sleep()
        if self._latest and (registry.ending is None or registry.ending.status == Status.STOPPED):
            self._progress.close()
            return self._latest
        if self._latest:
            self._recorder.begin_solve(registry.ledger.ended + 1)
        unseen = ending(Status.STOPPED, "the coordinator was told to stop; nodes that have begun go on without it")
        result = registry.result(registry.ending or unseen)
        if registry.run and result.status not in RESUMABLE:
            self._runs = KnownRuns(finished=registry.run)
            write_runs(self._out, self._runs)
        if self._dropped:
            self.say(f"coordinator: malformed or foreign messages dropped: {self._dropped:,}")
        self._progress.close()
        return self._recorder.finish(result)

    async def let_page_catch_up(self) -> None:
        """An open page asks about once a second, and should get to see the answer."""
        if self._dashboard and not self._leaving:
            await asyncio.sleep(_PAGE_SECONDS)

    async def linger(self) -> bool:
        """Keep the page up and answer `status`. True if new nodes have come for every agent, false if told to leave."""
        while not self._leaving:
            self._serve()
            if self._registry.all_queued:
                routes = self._registry.reception.queued.values()
                await self._begin_run()
                self._registry.post.outgoing += [(route, Unregistered()) for route in routes]  # They say hello at once.
                return True
            await self._waker.sleep()
        return False

    @property
    def _dropped(self) -> int:
        return self._malformed + self._registry.dropped + self._listener.refused

    async def _begin_run(self, solves: SolveHistory | None = None, latest: Result | None = None) -> None:
        problem = self._problem
        subject = repr((problem.model, sorted(problem.parameters.items())))
        self._planner = Planner(self._positional, problem.network, problem.settings, subject)
        members = self._gate.members if self._gate else []
        solved = max((row["sequence"] for row in read_solves(self._out)), default=0) if self._out else 0
        self._registry = Registry(
            self._planner, members, secrets.token_hex(16), self._waker.now(), *self._runs, solved, bool(self._watcher)
        )
        self._solves, self._store_at = solves or SolveHistory(self._out), 0.0
        self._latest = latest
        self._unstored: tuple[SolveReports, Result] | None = None
        self._resume = bool(self._runs.unfinished)
        await self._open_display(None)

    async def _succeed(self, problem: Problem, network: "Network") -> None:
        """Begin a run of the edited problem. The nodes come over as they learn of it, and the solves count on."""
        self._serve()
        self._record(at_once=True)
        kept, self._problem, self._positional = (self._solves, self._latest), problem, network
        await self._begin_run(*kept)
        self.say(f"coordinator: applied the edit of {problem.path}; it has {counted(problem.agents, 'agent')}")
        for warning in problem.settings.warnings():
            self.say(f"warning: {warning}")

    def _share(self, problem: Problem) -> None:
        if self._gate:
            self._gate.follow(self._registry, problem)

    async def _follow_run(self, ended: bool) -> None:
        """Begin the folder's log once the network is known, and anew if the run is not the one that it was of."""
        run, network = self._registry.run, self._planner.network or self._recorded
        if network is None and ended:
            network = self._recorder.network
        other_run = bool(run) and run != self._runs.unfinished
        stale = other_run and self._resume
        self._resume &= not other_run
        if network and self._recorded and not stale and network.absent != self._recorded.absent:
            self._recorded = network
            self._recorder.widen(network)
        if network and (stale or network is not self._recorded):
            await self._open_display(network)
        if run and (runs := KnownRuns(run, "", tuple(self._registry.dispatcher.attendance.open_plans))) != self._runs:
            self._runs = runs
            write_runs(self._out, self._runs)

    async def _open_display(self, network: "Network | None") -> None:
        """While the network is unknown the folder is only held, and the page shows no links that may yet change."""
        await self._display.aclose()
        problem, self._recorded = self._problem, network
        if network:
            self._recorder = Recorder(self._out, network, problem.settings, problem.title, self._resume, self._solves)
        else:
            if self._out:
                folder.check_folder(self._out)
                self._display.callback(os.close, folder.lock_folder(self._out))
            shown = self._positional
            shown = shown if "graph" in problem.topology else replace(shown, edges=shown.edges[:0])
            self._recorder = Recorder(None, shown, problem.settings, problem.title)
        self._display.callback(self._recorder.close)
        logged = bool(self._watcher) or not self._launched
        self._progress = self._display.enter_context(closing(Progress(self._recorder, logged)))
        self._noted.clear()

    async def _serve_page(self, address: Address) -> asyncio.Server:
        """One server for all runs, so that a browser which is loading the page is never cut off."""
        # Not at the top, where the nodes that `run` forks would inherit its weight.
        from proxmesh.dashboard.routes import serve_dashboard
        from proxmesh.wire.http_server import server_url

        server = await serve_dashboard(lambda: self._recorder, self._metrics, address)
        self.say(f"live page: {server_url(server)}")
        return server

    async def _open_feeds(self, stack: AsyncExitStack, feeds: Feeds) -> None:
        inbox = Inbox(self._common, self._waker.wake)
        outlets = Outlets(feeds, inbox, self._own_metrics)
        await outlets.open(stack, "coordinator", plans=False)
        outlets.connect()
        stack.callback(asyncio.create_task(inbox.serve()).cancel)
        self._metrics = outlets.metrics

    def _overview(self) -> RunOverview:
        self._note()
        return describe(self._registry, self._recorder, self._dropped)

    def _own_metrics(self) -> list[Metric]:
        latest = self._latest or self._recorder.result
        return [*fleet_metrics(self._overview()), *solve_metrics(self._ended, latest), *self._common.metrics()]

    def _serve(self) -> None:
        registry, listener = self._registry, self._listener
        registry.now = self._waker.now()
        if self._gate:
            self._gate.refresh(registry)
        self._common.serve(registry)
        listener.authenticate()
        for _ in range(_BATCH):
            if not (received := listener.receive()):
                registry.tick(registry.now)
                if not registry.post.outgoing:
                    return
            else:
                self._take(*received)
            outgoing, registry.post.outgoing = registry.post.outgoing, []
            for route, message in outgoing:
                if not listener.reply(route, encode(message)):
                    registry.disconnected(route)
                    self._common.disconnected(route)
        registry.tick(registry.now)
        self._waker.wake()

    def _take(self, route: bytes, key: str, data: memoryview) -> None:
        registry, gate = self._registry, self._gate
        if gate and gate.oversized(key, len(data)):
            self._malformed += 1
            return
        try:
            message = decode(data)
        except MalformedError as error:
            self._malformed += 1
            if isinstance(error, VersionError):
                # Whatever that version makes of the rest, it reads this one's number.
                registry.post.refuse(
                    route, f"it speaks protocol version {error.version}, and the coordinator {VERSION}", True
                )
            return
        if gate and gate.receive(registry, route, key, message):
            return
        if isinstance(message, Query):
            registry.post.send(route, Overview(json.dumps(self._overview())))
        elif not (self._edits and self._edits.receive(registry, route, message)):
            self._common.hear(registry, route, message)
            registry.receive(route, key, message)

    def _record(self, at_once: bool) -> None:
        registry, recorder = self._registry, self._recorder
        while registry.post.lines:
            self.say(registry.post.lines.pop(0))
        while registry.logs and self._recorded:
            recorder.add(registry.logs.popleft())
        if self._planner.standing:
            self._record_solves(at_once)
        if registry.now - self._looked_at < TICK and not at_once:
            return
        self._looked_at = registry.now
        self._note()
        # Progress clears an earlier run out of the folder, which must not happen while a model may yet be refused.
        if registry.ending or self._latest:
            recorder.tick()
        elif not self._launched or recorder.roster.round:
            self._progress.show()
        elif registry.now >= self._remind_at:
            self._remind_at *= 2
            loading = [node.agents for node in registry.nodes.values() if node.status.state == "starting"]
            late = sorted([*registry.absent(), *(agent for agents in loading for agent in agents)])
            what = f"waiting for {name_agents(late)} to load" if late else recorder.roster.missing() or "starting"
            self.say(f"{what} ({registry.now:.0f} s)")

    def _record_solves(self, at_once: bool) -> None:
        """Every solve gets a row. The result files are those of the latest, and may pass over some."""
        registry, recorder = self._registry, self._recorder
        for reports in registry.ledger.close(registry.taking_part, registry.now, at_once):
            self._unstored = reports, reports.result(self._problem.agents)
            self._solves.add(self._unstored[1])
            self._ended[self._unstored[1].status] += 1
        if self._unstored and (at_once or registry.now >= self._store_at):
            began, (reports, result), self._unstored = time.monotonic(), self._unstored, None
            self._show(reports)
            self._latest = recorder.store(result)
            self._store_at = registry.now + min(
                max(TICK, (time.monotonic() - began) / _STORING_SHARE), _LONGEST_STORING_PAUSE
            )
            if self._watcher:
                self._progress.erase()
                self._watcher(self._latest)
        elif not self._unstored and (running := registry.ledger.running) and not running.endings:
            self._show(running)

    def _show(self, reports: SolveReports) -> None:
        if self._recorder.sequence != reports.sequence:
            self._recorder.begin_solve(reports.sequence)
        while reports.logs:
            self._recorder.add(reports.logs.popleft())

    def _note(self) -> None:
        registry, recorder = self._registry, self._recorder
        if recorder.finished:
            return
        dropped = sorted(registry.dispatcher.attendance.links.dropped)
        recorder.roster.leave_out(self._planner.absent, dropped, registry.dispatcher.obstacle)
        reports = ((node.agents, node.status.health) for _, node in sorted(registry.nodes.items()))
        recorder.roster.stale = {agents: health.stale for agents, health in reports if health and health.stale}
        noted, self._noted = self._noted, {first: node.news(registry.now) for first, node in registry.nodes.items()}
        for first, before in noted.items():
            if first not in self._noted or self._noted[first].agents != before.agents:
                recorder.roster.note(NodeStatus(before.agents, "absent"))
        for first, news in self._noted.items():
            if news != noted.get(first):
                recorder.roster.note(news)

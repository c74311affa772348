"""The loop of a node under `--watch`: wait until a solve is due, solve on the latest inputs, and publish the plan."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack
from dataclasses import replace
from functools import partial
from time import monotonic
from typing import Any

from proxmesh.feeds.inbox import Inbox
from proxmesh.feeds.outlets import Feeds, Outlets
from proxmesh.live.common import CommonFeed
from proxmesh.live.files import FileFeed
from proxmesh.live.inputs import Built
from proxmesh.live.monitor import Monitor
from proxmesh.live.plans import Publisher, plan_of
from proxmesh.live.recording import Recording
from proxmesh.live.schedule import Schedule
from proxmesh.live.site import Site
from proxmesh.method.settings import Settings
from proxmesh.method.status import Status
from proxmesh.node.lifecycle import Node
from proxmesh.node.sequence import Call
from proxmesh.node.setup import Setup
from proxmesh.node.standing import StandingNode
from proxmesh.node.store import CHANGING
from proxmesh.problem import Problem
from proxmesh.problem.received import ReceivedProblem
from proxmesh.protocol.messages import Health, Readings, StartOver
from proxmesh.records.folder import PLAN
from proxmesh.records.plan import read_plan
from proxmesh.records.result import Result
from proxmesh.records.text import counted, name_agents
from proxmesh.wire.waking import TICK, in_background

_log = logging.getLogger("proxmesh")

_LONGEST_DELAY_SECONDS = 2.0
"""How long a solve waits for files that are being written here, and for readings that are being checked."""


class LiveNode:
    """It stays until `stop`, and follows the coordinator from one run to the next. `record` is as `--record`."""

    def __init__(
        self,
        problem: Problem,
        setup: Setup,
        feeds: Feeds,
        record: int,
        announce: Callable[[Result], None] | None = None,
    ) -> None:
        """`announce` gets each result as it comes."""
        self._announce = announce
        self._setup, self._total = replace(setup, owner=self), setup.total
        self._site = site = Site(problem, setup.agents, setup.out, keeps_files=bool(record))
        self._inbox = Inbox(site, self._wake)
        self._files, self._common = FileFeed(site, self._inbox, self._wake), CommonFeed(self._inbox, self._report)
        self._monitor = Monitor(site, self._files, lambda: self._publisher.plan, lambda: self._node.in_touch)
        self._outlets = Outlets(feeds, self._inbox, self._monitor.metrics)
        self._publisher: Publisher = Publisher(setup.out, self._outlets.publish_plan)
        self._recording = Recording(setup.out, record) if record and setup.out else None
        self._node: Node = self._new_node()
        self._tasks: list[asyncio.Task[None]] = []
        self._stopping = self._starting_over = False
        earlier = read_plan(setup.out / PLAN) if setup.out else None
        self.sequence = earlier.sequence if earlier else 0
        """Of its latest solve, from which any later run counts on."""

    @property
    def left(self) -> bool:
        return self._node.left

    def stop(self) -> None:
        self._stopping = True
        self._node.stop()

    async def run(self) -> Result:
        """Returns the last result."""
        async with AsyncExitStack() as stack:
            stack.callback(self._site.close)
            await self._outlets.open(stack, name_agents(self._setup.agents), plans=True)
            stack.callback(self._end_tasks)
            while True:
                result = await self._take_part(StandingNode(self._node))
                if self._stopping or not self._starting_over:
                    return self._monitor.latest if self._monitor.latest and result.status == Status.STOPPED else result
                self._starting_over, self._node = False, self._new_node()

    def health(self) -> Health:
        return self._monitor.health()._replace(tried=self._common.tried, objection=self._common.objection)

    def obey(self, message: Readings | StartOver) -> None:
        if isinstance(message, Readings):
            self._common.take(message)
        elif not self._starting_over:
            problem, who = self._site.inputs.problem, name_agents(self._setup.agents)
            _log.info("%s: going over to the coordinator's run of %s", who, counted(message.total, "agent"))
            if (own := problem.topology["agents"]) != message.total and not isinstance(problem, ReceivedProblem):
                _log.warning("warning: %s has agents = %s, but the coordinator's number counts", problem.path, own)
            self._starting_over, self._total = True, message.total
            self._node.stop()

    def _new_node(self) -> Node:
        return Node(replace(self._setup, total=self._total), self._load, lambda: CHANGING, self._site.rebuild)

    def _load(self) -> Built:
        if not self._tasks:
            self._files.begin()
        return self._site.load(self._total)

    async def _take_part(self, standing: StandingNode) -> Result:
        node, schedule = standing.node, Schedule()
        try:
            await standing.until(lambda: node.loaded)
            if node.loaded and not self._tasks:
                self._outlets.connect()
                self._tasks = [self._spawn(job()) for job in (self._inbox.serve, self._files.serve, self._keep_true)]
            await standing.until(lambda: node.planned)
            while await self._await_solve(standing, schedule):
                result, built = await self._solve(standing, schedule)
                if node.leaving or standing.over:
                    break
                await self._publish(result, built, node.settings)
        finally:
            last = await standing.close()
        assert last
        return last

    async def _await_solve(self, standing: StandingNode, schedule: Schedule) -> bool:
        """False if the node ends first. Data that reach all the nodes at once should be new to all in one solve."""
        node = standing.node

        def delay() -> float:
            if node.calls.sequencer.wanted:
                return 0.0
            return schedule.next_at(self._site.inputs, node.absent, node.settings.period) - monotonic()

        while not (standing.over or node.leaving):
            if (seconds := delay()) > 0:
                await standing.until(lambda: delay() <= 0, min(seconds, TICK))
                continue
            await self._await_inputs(standing)
            if delay() <= 0:
                break
        return not (standing.over or node.leaving)

    async def _await_inputs(self, standing: StandingNode) -> None:
        read, checked = self._files.look_now(), self._inbox.mark()
        await standing.until(lambda: read() and checked(), _LONGEST_DELAY_SECONDS)

    async def _solve(self, standing: StandingNode, schedule: Schedule) -> tuple[Result, Built]:
        node = standing.node
        self._site.settings = node.settings
        assert isinstance(node.operators, Built)
        operators, changed = await in_background(partial(self._site.for_solve, node.operators))
        owed = schedule.begin(node.absent, node.settings.period)
        call = Call(changed=changed or owed, joins=True, insists=changed or owed)
        self._monitor.solving_since = monotonic()
        result = await standing.solve(None if operators is node.operators else operators, call)
        self._monitor.solving_since = None
        built = call.operators if isinstance(call.operators, Built) else operators
        schedule.end(built.inputs, result)
        return result, built

    async def _publish(self, result: Result, built: Built, settings: Settings) -> None:
        plan, self.sequence = plan_of(result, built, settings.lifetime), result.sequence
        await self._publisher.publish(*self._monitor.staleness(built.inputs), plan)
        self._monitor.count(result)
        if self._recording:
            await in_background(partial(self._recording.add, built, settings, result))
        if self._announce:
            self._announce(result)

    async def _keep_true(self) -> None:
        while True:
            await asyncio.sleep(TICK)
            if self._node.planned:
                self._site.settings = self._node.settings
            self._monitor.warn()
            await self._publisher.publish(*self._monitor.staleness(self._site.inputs))

    def _spawn(self, job: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """A job ends only by a bug, and then the node does."""
        task = asyncio.create_task(job)
        task.add_done_callback(lambda _: None if task.cancelled() else self.stop())
        return task

    def _end_tasks(self) -> None:
        for task in [task for task in self._tasks if not task.cancel()]:
            task.result()

    def _wake(self) -> None:
        self._node.turned.set()

    def _report(self) -> None:
        self._node.report()

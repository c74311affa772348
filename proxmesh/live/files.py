"""Files as a source of inputs: the problem file, a user's model, and the data that they name."""

import asyncio
import logging
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from pathlib import Path

from proxmesh.errors import InputError
from proxmesh.feeds.inbox import Inbox
from proxmesh.feeds.watcher import LOOK_SECONDS, PATIENCE_SECONDS, Watcher
from proxmesh.live.site import Site
from proxmesh.problem import Problem
from proxmesh.records.text import name_agents, printable
from proxmesh.wire.waking import in_background

_log = logging.getLogger("proxmesh")


class FileFeed:
    """`looked` is called after each look."""

    def __init__(self, site: Site, inbox: Inbox, looked: Callable[[], None]) -> None:
        self._site, self._inbox, self._looked = site, inbox, looked
        self._watcher, self._hurry = Watcher(), asyncio.Event()
        self._named = site.inputs.problem
        """The problem file as it was last read. It may have been refused for naming a file that is yet to come."""
        self._unread: dict[Path, float] = {}
        """The changed files that have been refused or are being read, each with when that began."""
        self._refused: set[Path] = set()
        self._held: dict[Path, str] = {}
        self._look_began = 0.0

    def begin(self) -> None:
        """The files are about to be read for the first time. May block."""
        self._watcher.begin(self._paths())

    async def serve(self) -> None:
        while True:
            self._hurry.clear()
            began = time.monotonic()
            await in_background(self._look)
            self._look_began = began
            self._looked()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._hurry.wait(), LOOK_SECONDS)

    def look_now(self) -> Callable[[], bool]:
        """Gives a test of whether all that had changed by now has been read."""
        asked = time.monotonic()
        self._hurry.set()
        return lambda: self._look_began >= asked and not self._watcher.changing

    def stale(self) -> set[str]:
        """The inputs whose files hold other data than are in force. A file that is no input goes by its own name."""
        inputs, now = self._site.inputs, time.time()
        unread = {
            path: when for path, when in self._unread.items() if path in self._refused or now - when > PATIENCE_SECONDS
        }
        unread |= dict.fromkeys(self._held, now)
        return {name for path, when in unread.items() for name in inputs.older_than(path, when)}

    def _paths(self) -> list[Path]:
        inputs = self._site.inputs
        paths = [inputs.problem.path, *(path for paths in inputs.origins.values() for path in paths), *self._unread]
        for problem in {inputs.problem, self._named}:
            with suppress(InputError):
                paths += problem.files(inputs.agents)
        return list(dict.fromkeys(paths))

    def _look(self) -> None:
        changed, inputs = self._watcher.look(self._paths()), self._site.inputs
        for path, reason in self._watcher.held_back.items() - self._held.items():
            self._complain(f"{path} {reason}")
        self._held = self._watcher.held_back
        if not changed:
            return
        earlier = {path: when for path, when in self._unread.items() if inputs.older_than(path, when)}
        self._unread = earlier | dict.fromkeys(changed, time.time())
        # Files may fit only together. If they do not, one that is bad must not hold up the others.
        everything = set(self._unread)
        if (error := self._take(everything)) is None:
            return
        for path in sorted(changed) if inputs.tables and len(everything) > 1 else ():
            error = self._take({path}) or error
        self._refused = set(self._unread)
        if changed & self._refused:
            self._inbox.count("file", "refused")
            self._complain(str(error))

    def _take(self, paths: Collection[Path]) -> InputError | None:
        inputs = self._site.inputs
        try:
            problem = inputs.problem
            if problem.path in paths or not inputs.tables:
                problem = self._reread(problem)
            if self._site.take_files(problem, paths, partial(self._watcher.disturbed, paths)):
                self._unread = {path: when for path, when in self._unread.items() if path not in paths}
                self._refused = self._refused.difference(paths)
                self._inbox.count("file", "accepted")
        except InputError as error:
            return None if self._watcher.disturbed(paths) else error
        return None

    def _reread(self, problem: Problem) -> Problem:
        problem.forget_code()
        self._named = problem.reread().among(problem.agents)
        return self._named

    def _complain(self, trouble: str) -> None:
        whose = name_agents(self._site.inputs.agents)
        _log.warning("warning: %s; the last good data of %s stay in force", printable(trouble), whose)

"""What a node has to show for its work: its result, and with `--out` its snapshot."""

import logging
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from proxmesh.errors import InputError
from proxmesh.method.reports import Outcome
from proxmesh.node import snapshot
from proxmesh.node.snapshot import Snapshot
from proxmesh.node.synchroniser import Synchroniser
from proxmesh.protocol.digests import state_fits
from proxmesh.protocol.endings import RESUMABLE, adopt, ending
from proxmesh.protocol.messages import Plan
from proxmesh.records import folder
from proxmesh.records.result import Result

_log = logging.getLogger("proxmesh")
_BYTES_PER_SECOND = 250_000
_SHORTEST_PAUSE, _LONGEST_PAUSE = 1.0, 60.0
_PAUSE_SHARE = 1 / 20
"""Of the running time, between two snapshots."""
Write = Callable[[], None]
"""Does the slow part, on any thread."""


class Fingerprint(NamedTuple):
    """Tells a node's model and data from others."""

    digest: str
    conclusive: bool = True
    """Equal digests prove equal data. Otherwise a snapshot is only a point to start from, and brings no answer."""
    recognises: Callable[[Snapshot], bool] | None = None
    """Whether a snapshot with another digest will do as that start."""


CHANGING = Fingerprint("changing data", conclusive=False)
"""Of a standing node, for which any earlier state of the run is a start."""


class NodeStore:
    """One process at a time holds a folder. Once the run has begun, a failing disk costs a warning and not the run."""

    def __init__(self, key: str) -> None:
        self._key = key
        self.seconds_here: Callable[[], float] = float
        """For how long this process has been running rounds."""
        self._out: Path | None = None
        self._descriptor: int | None = None
        self._fingerprint = Fingerprint("")
        self.port = 0
        self.past: Snapshot | None = None
        self._kept: tuple[Outcome, Result] | None = None
        self._saved_at, self._saved_round = 0.0, (1, 0)
        """The solve and the round."""
        self._lock = threading.Lock()
        self._prepared = self._written = 0
        self._warned = False

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)

    def open(self, out: Path, agents: range, fingerprint: Callable[[], Fingerprint]) -> None:
        """Take the folder, and look in it for a snapshot of these agents and this data. May block."""
        folder.check_folder(out)
        self._fingerprint = fingerprint()
        self._descriptor = _lock_when_free(out)
        try:
            self.past = self._usable(snapshot.read_snapshot(out, agents))
        except snapshot.UnusableError as reason:
            _reject(out, str(reason))
        self._out = out  # Last: a node that is stopped sooner must not write over what it has not read.

    @property
    def has_folder(self) -> bool:
        return self._out is not None

    @property
    def own_plan(self) -> Plan | None:
        """The plan by which the node can go on without a coordinator. Who is left out is for one to say anew."""
        past = self.past
        return past.plan if past and past.key == self._key and not past.plan.layout.absent else None

    def vouches_for(self, run: str) -> bool:
        """Whether this node is known to have been in that run with the data that it has now."""
        return bool(self.past and self.past.plan.run == run and self._fingerprint.conclusive)

    def discard(self, reason: str) -> None:
        if self.past:
            self.past = None
            _reject(self._out, reason)

    def resume(self, plan: Plan, now: float) -> Snapshot | None:
        """The snapshot, as far as it holds under this plan."""
        self._saved_at, past = now, self.past
        fits = past is not None and state_fits(past.plan, plan.fit, plan.signature)
        if plan.standing:  # By the time of a later plan, it would be stale.
            self.past = None
            return past._replace(held=[]) if past and fits and past.plan.run == plan.run else None
        if past and not (fits and past.plan.run == plan.run):
            self.discard("it is from another run" if fits else "the network or settings differ")
            return None
        return past._replace(held=[]) if past and past.plan.signature != plan.signature else past

    def replanned(self) -> None:
        """The next snapshot is due at once, as nodes cannot come back by plans that differ."""
        self._saved_at = float("-inf")

    def clear_result(self) -> None:
        """Remove the result of a run that was cut short. A finished one stays until the next replaces it."""
        self._attempt(partial(folder.clear_unfinished, keep_logs=True))

    def checkpoint(self, sync: Synchroniser) -> Write | None:
        """A snapshot, if one is due. They get rarer as the run gets longer or the state larger, sparing an SD card."""
        reached = sync.sequence, sync.round
        if not (self._out and sync.block) or reached == self._saved_round or self._written < self._prepared:
            return None
        pause = max(_SHORTEST_PAUSE, sync.links.now * _PAUSE_SHARE, sync.block.state_bytes / _BYTES_PER_SECOND)
        if sync.links.now - self._saved_at < min(pause, _LONGEST_PAUSE):
            return None
        self._saved_at, self._saved_round = sync.links.now, reached
        return self._prepare(sync, sync.held)

    def keep(self, sync: Synchroniser, outcome: Outcome) -> None:
        """Store an outcome that the agents reached together. The snapshot stays until all are known to have theirs."""
        self._kept = outcome, self.result(outcome)
        self.save(self._kept[1])
        self._prepare(sync, outcome)()

    def unstarted(self, common: Outcome, agents: range) -> Outcome:
        """These agents' share of an ending that came before this process had begun."""
        held = self.past.held if self.past and common.solution is not None else []
        return adopt(common, held[0] if held else ending(common.status, common.message, agents))

    def result(self, outcome: Outcome) -> Result:
        if self._kept and self._kept[0] is outcome:
            return self._kept[1]
        return Result.from_outcomes([outcome], self._seconds)

    def conclude(self, result: Result, sync: Synchroniser | None) -> None:
        """`sync` is given if its block is at rest. May block."""
        if result.status in RESUMABLE and sync and sync.round:
            self._prepare(sync, sync.held)()
        if not result.folder:
            self.save(result)
        # The snapshot goes last, so that an answer which could not be saved can still be had from it.
        if result.status not in RESUMABLE and not result.save_error:
            self._prepare(None, None)()

    def save(self, result: Result) -> None:
        """May block."""
        if self._out:
            result.try_save(self._out)
            if result.save_error:
                self._warn(result.save_error)

    def leave(self, sync: Synchroniser | None, resumable: bool) -> None:
        """At the end of a standing node: keep its state, or no snapshot. `sync` is as for `conclude`. May block."""
        if not resumable or (sync and sync.block):
            self._prepare(sync if resumable else None, None)()

    @property
    def _seconds(self) -> float:
        return (self.past.seconds if self.past else 0.0) + self.seconds_here()

    def _usable(self, past: Snapshot | None) -> Snapshot | None:
        digest, conclusive, recognises = self._fingerprint
        if past and past.fingerprint != digest and not (recognises and recognises(past)):
            raise snapshot.UnusableError("it is from another problem: the model or its data differ")
        return past._replace(held=[]) if past and not conclusive else past

    def _prepare(self, sync: Synchroniser | None, held: Outcome | None) -> Write:
        """Take the state now, and store it later. Without a sync, remove the snapshot."""
        body = None
        if self._out and sync and sync.block:
            contacts = [each._replace(address=sync.links.neighbours[each.first].address) for each in sync.plan.contacts]
            head = (
                self._fingerprint.digest,
                self._key,
                self.port,
                sync.plan._replace(contacts=contacts, sequence=sync.sequence + bool(sync.result and not sync.final)),
                self._seconds,
            )
            body = snapshot.pack_snapshot(Snapshot(*head, [held] if held else [], sync.block.state()))
        self._prepared += 1
        return partial(self._write, self._prepared, body)

    def _write(self, number: int, body: bytes | None) -> None:
        with self._lock:
            if number > self._written:  # A slow write must not undo a later one.
                self._attempt(partial(snapshot.write_snapshot, body=body) if body else snapshot.remove_snapshot)
                self._written = number

    def _attempt(self, write: Callable[[Path], None]) -> None:
        if not self._out:
            return
        try:
            with folder.writing(self._out):
                write(self._out)
        except InputError as error:
            self._warn(str(error))

    def _warn(self, text: str) -> None:
        if not self._warned:
            self._warned = True
            _log.warning("warning: %s", text)


def _reject(out: Path | None, reason: str) -> None:
    _log.warning("the snapshot in %s is not used: %s", out, reason)


def _lock_when_free(out: Path) -> int:
    """The process before this one may still be on its way out."""
    for _ in range(30):
        with suppress(InputError):
            return folder.lock_folder(out)
        time.sleep(0.1)
    return folder.lock_folder(out)

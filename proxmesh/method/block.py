"""Runs the method for a block of agents, one lock-step exchange at a time. A node is a block; so is `simulate`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from proxmesh.method import inexact, recovery
from proxmesh.method.agents import AgentFault, Agents, Steps
from proxmesh.method.iterate import Iterate
from proxmesh.method.layout import Layout
from proxmesh.method.logbook import Logbook
from proxmesh.method.long_iterate import LONG, LongIterate
from proxmesh.method.measures import Gauge
from proxmesh.method.metric import common_metric, curvature
from proxmesh.method.plain import Record, pack, unpack
from proxmesh.method.referee import Referee
from proxmesh.method.reports import Log, Outcome
from proxmesh.method.settings import Settings
from proxmesh.method.space import Space, agree, introduce, merge_introductions
from proxmesh.method.sums import Exchanges, Outgoing, Sum, Tree
from proxmesh.method.tuner import Tuner
from proxmesh.operators.base import Operator

Payload = Sequence[Any]
"""[rows of float64 as bytes, the spanning tree's mail]."""


class Block:
    """No I/O: the caller carries `outbox` to the peers and hands their payloads of the same exchange to `advance`."""

    def __init__(
        self, layout: Layout, operators: Sequence[Operator], settings: Settings, saved: dict[str, Any] | None = None
    ) -> None:
        self._layout, self._operators, self._settings = layout, operators, settings
        self._peers = sorted(peer.start for peer in layout.peers)
        self._log = Logbook(layout, settings.trace)
        self._space: Space | None = None
        self._live: tuple[Agents, Iterate, Tuner] | None = None
        self.steps: Steps | None = None
        """The latest proximal steps."""
        self._saved: Record = unpack(saved["state"]) if saved else {"round": 0, "completed": 0}
        self._completed: int = self._saved["completed"]
        self.round: int = self._saved["round"]
        self.outbox: dict[int, Payload] = {}
        self.outcome: Outcome | None = None

    def begin(self) -> None:
        """Start an epoch. Any z with any duals is a valid start, so only those and alpha carry over."""
        self._saved, self._live, self.outcome = self._progress(), None, None
        self._tree = Tree(self._layout)
        self._run = self._rounds()
        self._post(next(self._run))

    def accepts(self, peer: int, payload: object) -> bool:
        if not (isinstance(payload, list | tuple) and len(payload) == 2 and peer in self._peers):
            return False
        rows, mail = payload
        width = 8 * (self._space.size if self._space else 1)
        return isinstance(rows, bytes | memoryview) and len(rows) % width == 0 and isinstance(mail, list | tuple)

    def advance(self, inbox: dict[int, Payload]) -> None:
        try:
            rows = {}
            for peer in self._peers:
                rows[peer], mail = inbox[peer]
                if mail:
                    self._tree.receive(peer, mail)
            self._post(self._run.send(rows))
        except StopIteration as end:
            self.outcome = end.value
        except AgentFault as fault:
            self.outcome = self._outcome(fault.status, str(fault), bad_input=fault.bad_input)
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:
            first = self._layout.agents.start
            self.outcome = self.interrupted("failed", f"agent {first} could not use a round's numbers: {error!r}")

    def interrupted(self, status: str, message: str) -> Outcome:
        """The partial result of a run that ends for a reason found elsewhere."""
        return self._outcome(status, message)

    def state(self) -> dict[str, Any]:
        return {"state": pack(self._progress())}

    @property
    def state_bytes(self) -> int:
        """The size of z and the duals, which are most of `state`."""
        return 8 * (self._space.size if self._space else 0) * (len(self._layout.agents) + len(self._layout.edges))

    def drain_log(self) -> Log:
        return self._log.drain()

    def _post(self, rows: Outgoing) -> None:
        mail = self._tree.mail
        if type(rows) is dict:
            self.outbox = {peer: (rows[peer], mail.pop(peer, ())) for peer in self._peers}
            return
        self.outbox = dict.fromkeys(self._peers, (rows, ()))
        while mail:
            peer, letters = mail.popitem()
            self.outbox[peer] = rows, letters

    def _progress(self) -> Record:
        """What outlives an epoch. Duals are kept as forces, S y, which do not depend on alpha or the metric."""
        if self._live is None:
            return self._saved
        _, iterate, tuner = self._live
        return {
            "round": self.round,
            "completed": self._completed,
            "z": iterate.state[: iterate.count].copy(),
            "duals": tuner.penalty.force(iterate.state[iterate.known :]),
        } | tuner.memory

    def _pause(self, launched: Sum) -> Exchanges:
        for _ in range(2 * self._layout.height):
            yield b""
        return launched.decision

    def _rounds(self) -> Exchanges:
        layout, settings = self._layout, self._settings
        agents, iterate, tuner, gauge = yield from self._set_up()
        referee = Referee(layout, settings, agents, gauge, self._tree, self._log)
        log, number = self._log, self.round
        previous = iterate.state[: iterate.count].copy()
        yield b""  # So that no call of `advance` holds both set-up and a round, and the first round can be timed.
        for accuracy in inexact.schedule(settings, number):
            steps = self.steps = agents.step(iterate.points(), tuner.penalty, accuracy, previous)
            number = self.round = number + 1
            previous = steps.z
            log.record(iterate.absorb(previous, (yield iterate.outgoing(previous))), steps.details)
            self._completed = number
            if number >= tuner.due:
                tuner.follow(number)
            if number < referee.due or (suspects := referee.watch(number, steps)) is None:
                continue
            verdict = yield from referee.audit(number, steps, iterate, suspects, self._pause)
            if verdict is not None:
                return self._outcome(
                    verdict["status"],
                    verdict["message"],
                    solution=verdict["solution"].copy(),
                    objective=verdict["objective"] if np.isfinite(verdict["objective"]) else None,
                    constraint_violation=verdict["violation"],
                )

    def _set_up(self) -> Exchanges:
        """Agree on the coordinates, the state to go on from, and the metric."""
        layout, settings, tree, saved = self._layout, self._settings, self._tree, self._saved
        yield b""
        opening = tree.launch(introduce(layout.agents, self._operators), dict, merge_introductions)
        furthest = tree.launch(
            {name: value for name, value in saved.items() if name not in ("z", "duals")},
            dict,
            lambda *parts: max(parts, key=lambda part: part["completed"]),
        )
        yield from self._pause(opening)
        space, agents = agree(layout.agents, self._operators, opening.decision, settings.metric)
        self._space = space

        iterate = (LongIterate if space.size >= LONG else Iterate)(layout, space.size, settings.accelerate)
        resumed = furthest.decision["completed"] > 0
        leaders = (yield from recovery.restore_z(iterate, saved, layout.agents.start)) if resumed else set()
        gauge = Gauge(space, (yield from self._sum_curvature(agents, iterate, space)))
        tuner = Tuner(layout, settings, gauge, iterate, tree, furthest.decision)
        if resumed:
            yield from recovery.restore_duals(iterate, saved, tuner.penalty, leaders)
        self._completed = furthest.decision["completed"]
        self.round = min(self._completed, settings.max_rounds - 1)
        self._live = agents, iterate, tuner
        self._log.follow(iterate, space.labels, self.round + 1)
        return agents, iterate, tuner, gauge

    def _sum_curvature(self, agents: Agents, iterate: Iterate, space: Space) -> Exchanges:
        if self._settings.plain and not self._settings.tolerance:
            return np.ones(space.size)  # Nothing would use it, so the agents need not reveal it.

        def decide(total: Record) -> Record:
            summed = total["curvature"]
            return {"known": bool(summed.any()), "metric": common_metric(summed, space, self._layout.total)}

        for insist in (False, True):
            part = curvature(agents, iterate.state[: iterate.count], space, insist)
            decision = yield from self._pause(self._tree.launch(part, decide))
            if decision["known"]:
                break
        return decision["metric"]

    def _outcome(self, status: str, message: str, **verdict: Any) -> Outcome:
        layout, steps = self._layout, self.steps
        z = steps.z if steps else self._saved.get("z", np.zeros((len(layout.agents), 0)))
        names = self._space.labels if self._space and z.size else []
        if steps and self._live:
            try:
                verdict["decisions"] = self._live[0].decisions(steps)
            except AgentFault as fault:
                message += f"; no private decisions from {fault}"
        return Outcome(status, message, self.round, layout.agents, z, names, **verdict)

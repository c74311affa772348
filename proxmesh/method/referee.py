"""Decides, with all the other blocks, when a run ends and with what status."""

from collections import deque
from collections.abc import Callable

import numpy as np

from proxmesh.method import probes, stopping
from proxmesh.method.agents import AgentFault, Agents, Steps
from proxmesh.method.iterate import Iterate
from proxmesh.method.layout import Layout
from proxmesh.method.logbook import Logbook
from proxmesh.method.measures import Gauge, Sizes
from proxmesh.method.plain import Record, pack, unpack
from proxmesh.method.settings import Settings
from proxmesh.method.sums import Exchanges, Sum, Tree
from proxmesh.operators.penalty import EXACT, Array, Penalty

Pause = Callable[[Sum], Exchanges]
"""Holds the rounds until a sum has come back, and returns its decision."""

_MESSAGES = {
    "infeasible": "no point meets all the agents' constraints together; check the coupled limits and their bounds",
    "unbounded": "the cost falls without limit along a direction that every agent allows; bound it or add a penalty",
}


class Referee:
    """Checks ride along with the rounds and come back late. One that looks final only calls for an audit: the rounds
    pause, and the iterates that the agents then hold are tested. So a status always describes the answer returned."""

    def __init__(self, layout: Layout, settings: Settings, agents: Agents, gauge: Gauge, tree: Tree, log: Logbook):
        self._settings, self._agents, self._gauge, self._tree, self._log = settings, agents, gauge, tree, log
        self._delay = layout.delay
        # A check costs about as much as a cheap round, and moves two more vectors over a tree edge.
        self._least_interval = 4 if settings.tolerance and gauge.space.size <= 5000 else 20
        self._next_check = self.due = 0
        """`due` is the next round after which to call `watch`."""
        self._checks: deque[tuple[int, Sum]] = deque()
        self._next_audit, self._refusals = 0, 0
        self._next_comparison = 0
        self._residuals = dict.fromkeys(_MESSAGES, np.inf)

    def watch(self, number: int, steps: Steps) -> list[str] | None:
        """If an audit is due, returns the statuses besides `converged` to look into."""
        if number >= self._next_check:
            self._next_check = number + max(self._least_interval, min(number // 25, 100))
            check = self._tree.launch(
                self._measure(steps), lambda total: self._check(number, total, steps.penalty), self._gauge.merge
            )
            self._checks.append((number + self._delay, check))
        decision = self._checks.popleft()[1].decision if self._checks and number >= self._checks[0][0] else {}
        last = self._settings.max_rounds
        self.due = min(self._next_check, self._checks[0][0] if self._checks else last, last)
        if decision and (decision["suspects"] or (decision["passed"] and number >= self._next_audit)):
            return decision["suspects"]
        return [] if number >= last else None

    def _measure(self, steps: Steps) -> Record:
        objective, coupling = self._agents.totals(steps)
        return self._gauge.measure(steps) | {"objective": objective, "coupling": coupling}

    def _read(self, number: int, total: Record, penalty: Penalty) -> tuple[Sizes, stopping.Reading]:
        sizes = self._gauge.sizes(total)
        reading = stopping.read(self._gauge, total, sizes, self._settings.tolerance)
        violation = stopping.violation(self._gauge, total)
        self._log.checks.append(
            (number, reading.spread, reading.imbalance, total["objective"], violation, penalty.alpha)
        )
        return sizes, reading

    def _check(self, number: int, total: Record, penalty: Penalty) -> Record:
        sizes, reading = self._read(number, total, penalty)
        tolerance, suspects = self._settings.tolerance, []
        if tolerance and number >= self._next_comparison:
            self._next_comparison = number + max(20, self._delay, number // 5)
            for status, before in self._residuals.items():
                now, running, bounded = probes.symptoms(self._gauge, sizes, status)
                self._residuals[status] = now
                stuck = abs(now - before) < 0.1 * now
                if stuck or (running > probes.RUNNING_OFF * bounded and now > 0.1 * before):
                    suspects.append(status)
        return {"passed": reading.meets(tolerance), "suspects": suspects}

    def audit(self, number: int, steps: Steps, iterate: Iterate, suspects: list[str], pause: Pause) -> Exchanges:
        """Test the present iterates. Returns the network's verdict, or None if the rounds go on."""
        gauge = self._gauge
        drift = steps.penalty.force(iterate.dual_drift())
        part = self._measure(steps) | {"drift": gauge.forces(drift)}
        verdict = yield from pause(
            self._tree.launch(part, lambda total: self._judge(number, total, steps.penalty, suspects), gauge.merge)
        )
        passed = verdict["passed"]
        if passed and verdict["zero_probe"]:
            passed = yield from self._confirm_zero(unpack(verdict["zero_probe"]), steps, pause)
        if passed:
            return verdict | {"status": "converged", "message": f"met the tolerance of {self._settings.tolerance:g}"}
        for order in map(unpack, verdict["far_probes"]):
            if (yield from self._confirm_empty(order, steps, drift, pause)):
                return verdict | {"status": order["status"], "message": _MESSAGES[order["status"]]}
        if number >= self._settings.max_rounds:
            return verdict | {"status": "max_rounds", "message": verdict["shortfall"]}
        self._refusals += 1
        self._next_audit = number + min(self._refusals**2, number // 5)
        return None

    def _judge(self, number: int, total: Record, penalty: Penalty, suspects: list[str]) -> Record:
        settings, gauge = self._settings, self._gauge
        sizes, reading = self._read(number, total, penalty)
        verdict = {
            "passed": reading.meets(settings.tolerance),
            "solution": total["mean"],
            "objective": float(total["objective"]),
            "violation": stopping.violation(gauge, total),
            "shortfall": stopping.shortfall(
                reading, settings.tolerance, fixed=settings.alpha != "auto" or not settings.accelerate
            ),
            "zero_probe": None,
            "far_probes": [
                pack(order)
                for status in suspects
                for order in probes.order_far_probes(gauge, total, sizes, penalty, status, self._refusals)
            ],
        }
        if verdict["passed"] and (reading.zero_z.any() or reading.zero_v.any()):
            verdict["zero_probe"] = pack(probes.order_zero_probe(gauge, reading, sizes, penalty, settings.tolerance))
        return verdict

    def _probe(self, points: Array, penalty: Penalty, steps: Steps) -> tuple[Steps, int]:
        """The probe's steps, and 1 if an operator could not take so extreme a step, which proves nothing."""
        try:
            return self._agents.step(points, penalty, EXACT, steps.z), 0
        except AgentFault:
            return steps, 1

    def _confirm_zero(self, order: Record, steps: Steps, pause: Pause) -> Exchanges:
        gauge = self._gauge
        penalty = gauge.penalty(order["steps"])
        expected, points = probes.zero_probe(gauge, order, steps, penalty)
        probed, failed = self._probe(points, penalty, steps)
        part = {"count": len(points), "failed": failed, "moved": gauge.positions(probed.z - expected)}

        def decide(total: Record) -> Record:
            still = np.sqrt(total["moved"] / total["count"]) <= order["allowed"]
            return {"confirmed": bool(still.all() and not total["failed"])}

        return bool((yield from pause(self._tree.launch(part, decide)))["confirmed"])

    def _confirm_empty(self, order: Record, steps: Steps, drift: Array, pause: Pause) -> Exchanges:
        def probe(share: float) -> Exchanges:
            def decide(total: Record) -> Record:
                if total["failed"]:
                    return {"proved": False, "slope": 0.0}
                return probes.far_verdict(order, self._gauge.sizes(total), share)

            probed, failed = self._probe(*probes.far_probe(self._gauge, order, steps, drift, share), steps)
            return pause(self._tree.launch(self._gauge.measure(probed) | {"failed": failed}, decide, self._gauge.merge))

        far = yield from probe(1.0)
        # So far out, an operator's own rounding can look like a slope. A real one is the same much nearer.
        return far["proved"] and abs((yield from probe(0.01))["slope"] / far["slope"] - 1) < 0.1

"""What the default method adds to the paper's round: extrapolation and an adaptive penalty.

Time is cut into windows. A window's sums reach every agent 2 * radius rounds after it ends, and all act on them in
that round. docs/solver.md says why convergence is kept.
"""

import math
from collections.abc import Generator, Iterator

import numpy as np

from proxmesh.method import balance, extrapolation
from proxmesh.method.iterate import Iterate
from proxmesh.method.layout import Layout
from proxmesh.method.measures import Gauge
from proxmesh.method.metric import normalised
from proxmesh.method.plain import Record
from proxmesh.method.settings import Settings
from proxmesh.method.sums import Sum, Tree
from proxmesh.operators.penalty import Array, Penalty

_SAMPLES = 20
_WINDOW_ENTRIES = 500_000
"""Long vectors get fewer samples, down to 4, further apart, so that samples times dimension stays within this."""
_LAG = 8
"""Samples are spaced so that about this many are taken while a sum travels."""
_WIDENING, _WIDEST = 8, 8
"""After this many windows the first spacing is added once more, up to this many times it."""
_SETTLING = 50
"""The number of windows after which changes have shrunk to a quarter."""
_REACH = 1e9
"""How far a jump may go at first, in steps. It never binds in practice; it makes the jumps summable."""


class Tuner:
    def __init__(
        self, layout: Layout, settings: Settings, gauge: Gauge, iterate: Iterate, tree: Tree, memory: Record
    ) -> None:
        self._gauge, self._iterate, self._tree = gauge, iterate, tree
        self._accelerate, self._adapt = settings.accelerate, settings.alpha == "auto"
        self._windows: int = memory.get("windows", 0)
        if "alpha" in memory:
            self.penalty = Penalty(memory["alpha"], memory["metric"])
        elif settings.alpha == "auto":
            # For equal quadratic costs this is the fastest constant: a slow graph wants a stiffer penalty.
            self.penalty = normalised(gauge.metric * np.sqrt(layout.top / layout.gap))
        else:
            self.penalty = Penalty(settings.alpha, normalised(gauge.metric).metric if settings.accelerate else None)

        self._delay = layout.delay
        self._length = min(max(_WINDOW_ENTRIES // gauge.space.size, 4), _SAMPLES)
        self._first_stride = max(round(self._delay / _LAG), _SAMPLES // self._length, 1)
        self._largest_step = 0.0
        self._cycles = self._cycle()
        self.due = math.inf if settings.plain else 0
        """The next round after which to call `follow`."""

    @property
    def memory(self) -> Record:
        """What a new epoch starts from."""
        return {"windows": self._windows, "alpha": self.penalty.alpha, "metric": self.penalty.metric}

    def follow(self, number: int) -> None:
        """It may move the iterate and change the penalty."""
        self.due = number + next(self._cycles)

    def _cycle(self) -> Iterator[int]:
        """Yields the rounds to wait. It begins after a round, as a new epoch restores the duals after making it."""
        iterate, length = self._iterate, self._length
        samples = np.empty((length + 1, *iterate.state.shape))
        trial: tuple[Sum, Array] | None = None
        while True:
            # What is left late in a run decays slowly, and shows better in samples that are further apart.
            self._stride = self._first_stride * min(1 + self._windows // _WIDENING, _WIDEST)
            lag = math.ceil(self._delay / self._stride)
            samples[0] = iterate.state
            for index in range(1, length + 1 + lag):
                if trial and index > lag:
                    (verdict, retreat), trial = trial, None
                    if not verdict.decision["fell"]:
                        iterate.move_to(retreat)
                        break
                yield self._stride
                samples[index % len(samples)] = iterate.state  # While the sum travels, the oldest make room.
                if index == length:
                    window = self._tree.launch(self._summarise(samples), self._decide)
            else:
                latest = [samples[(lag + 1 + index) % len(samples)] for index in range(length)]
                trial = yield from self._act(window.decision, latest)

    def _summarise(self, samples: Array) -> Record:
        iterate, penalty = self._iterate, self.penalty
        part: Record = {"size": iterate.square(samples[-1], None, penalty)}
        part["travel"] = iterate.square(samples[-1], samples[0], penalty)
        if self._accelerate:
            part["gram"] = iterate.products(samples[1:], samples[:-1], penalty)
        if self._adapt:
            part |= balance.moments(samples[-1], samples[0], iterate, self._gauge.space)
        return part

    def _decide(self, total: Record) -> Record:
        """The root's orders for a window. Both kinds of change are summable over the windows."""
        orders: Record = {}
        if not total["travel"] > 1e-26 * total["size"]:
            return orders  # Only rounding is left, and following it would wreck a good penalty.
        damping = (1 + self._windows / _SETTLING) ** -2
        if self._accelerate:
            weights = extrapolation.weights(total["gram"])
            step = float(np.sqrt(np.diag(total["gram"]).max()))
            if self._windows < _SETTLING or not self._largest_step:
                self._largest_step = max(self._largest_step, step)
            reach = np.abs(weights[:-1]).sum() * len(weights) * step
            if 0 < reach < np.inf:
                orders["weights"] = weights * min(1.0, _REACH * damping * self._largest_step / reach)
        if self._adapt:
            space = self._gauge.space
            if penalty := balance.rebalanced(total, self.penalty, self._gauge.metric, space, damping):
                transfer = balance.transfer(self.penalty, penalty, space.size)
                orders |= {"alpha": penalty.alpha, "metric": penalty.metric, "transfer": transfer}
        return orders

    def _act(self, orders: Record, samples: list[Array]) -> Generator[int, None, tuple[Sum, Array] | None]:
        """Jump and change the penalty. Returns the test of the jump, with the state to go back to if it fails."""
        iterate, trial = self._iterate, None
        self._windows += 1
        if "weights" in orders:
            # The weights come late, so they are applied to the window as it is now: sound where the map is affine.
            retreat = iterate.state
            landing = extrapolation.combine(samples, orders["weights"], iterate.strips)
            before = iterate.square(samples[-1], samples[-2], self.penalty)
            samples[0][:] = landing  # The window has served, so it can hold the copy.
            iterate.move_to(landing)
            yield self._stride
            steps = {"before": before, "after": iterate.square(iterate.state, samples[0], self.penalty)}
            trial = self._tree.launch(steps, lambda total: {"fell": total["after"] <= total["before"]}), retreat
        if "alpha" in orders:
            self.penalty = Penalty(orders["alpha"], orders["metric"])
            for state in [iterate.state, *(trial[1:] if trial else ())]:
                balance.convert(state[iterate.known :], orders["transfer"])
            iterate.move_to(iterate.state)
        return trial

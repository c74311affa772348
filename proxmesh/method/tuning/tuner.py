"""What the default method adds to the paper's round: extrapolation and adaptive penalties.

Time is cut into windows. A window's sums reach every agent `Layout.delay` rounds after it ends, and all act on them
in that round. docs/method.md says why convergence is kept.
"""

import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from proxmesh.method import constants
from proxmesh.method.rounds.sums import NetworkSum, Sums
from proxmesh.method.settings import Settings
from proxmesh.method.tuning import extrapolation
from proxmesh.method.tuning.penalties import Change, Penalties
from proxmesh.method.warm_starts.checkpoint import Checkpoint
from proxmesh.operators.penalty import Array


class Window(NamedTuple):
    """A block's part of what the root needs to know of a window."""

    size: float
    travel: float
    gram: Array | None = None
    z_moments: Array | None = None
    dual_moments: Array | None = None


class Orders(NamedTuple):
    """The weights of a jump, and the fields of a `Change`."""

    weights: Array | None = None
    alpha: float | None = None
    metric: Array | None = None
    transfer: Array | None = None


class Residuals(NamedTuple):
    """Squared, on either side of a jump."""

    before: float
    after: float


Trial = tuple[NetworkSum[Residuals, Residuals], Array]
"""The test of a jump, with the state to go back to if it fails."""


class Tuner:
    def __init__(self, settings: Settings, penalties: Penalties, sums: Sums, start: Checkpoint, monotone: bool) -> None:
        self._monotone = monotone
        self._penalties, self._round, self._sums = penalties, penalties.round, sums
        self._accelerate, self._delay, self.windows = settings.accelerate, sums.layout.delay, start.windows
        self._warm = start.carried_over and start.windows > 0
        """Until the first window of a solve that starts near its answer is over. That window is short, and keeps the
        penalties that served the last solve: changed at every solve, they would wander."""
        fitting = constants.WINDOW_ENTRIES // penalties.round.holdings.width
        self._length = min(max(fitting, constants.FEWEST_SAMPLES), constants.SAMPLES)
        self._first_stride = max(round(self._delay / constants.LAG), constants.SAMPLES // self._length, 1)
        self.adapted = False
        """Whether the penalties have had a chance to change."""
        self._largest_step, self._resting = 0.0, False
        self._plain = settings.plain
        self.begin()

    def begin(self) -> None:
        """With a new window. A jump from one in which the state was moved from outside would undo that move."""
        self._cycles = self._cycle()
        self.due = math.inf if self._plain else 0
        """The next round after which to call `follow`."""

    def follow(self, number: int, resting: bool) -> None:
        """It may move the state and, unless they are `resting`, change the penalties."""
        self._resting = resting
        self.due = number + next(self._cycles)

    @property
    def _damping(self) -> float:
        """Caps both kinds of change, and is summable over the windows."""
        slowing = 1 + self.windows / constants.SETTLING
        return 1 / (slowing * slowing)

    def _cycle(self) -> Iterator[int]:
        """Yields the rounds to wait. It begins after a round, as a new epoch restores the duals after making it."""
        iteration = self._round
        if self._penalties.warm_up and not self.windows:
            for _ in range(self._penalties.warm_up):
                start = iteration.state.copy()
                yield constants.WARM_UP_WINDOW
                self._penalties.observe(iteration.state, start, constants.WARM_UP_WINDOW)
                self._penalties.adapt(None, 1.0, [iteration.state])
                self.adapted = True
            self.windows = 1  # So that later solves do not warm up again, even if this one ends soon.
        room = np.empty((self._length + 1, *iteration.state.shape))
        trial: Trial | None = None
        while True:
            # What is left late in a run decays slowly, and shows better in samples that are further apart.
            self._stride = self._first_stride * min(1 + self.windows // constants.WIDENING, constants.WIDEST)
            lag = math.ceil(self._delay / self._stride)
            length = min(self._length, constants.WARM_SAMPLES) if self._warm else self._length
            samples = room[: length + 1]
            samples[0] = iteration.state
            for index in range(1, length + 1 + lag):
                if trial and index > lag:
                    (residuals, retreat), trial = trial, None
                    if not residuals.decision.after <= residuals.decision.before:
                        iteration.move_to(retreat)
                        break
                yield self._stride
                samples[index % len(samples)] = iteration.state  # While the sum travels, the oldest make room.
                if index == length:
                    window = self._sums.total(self._summarise(samples), Orders, self._decide)
            else:
                latest = [samples[(lag + 1 + index) % len(samples)] for index in range(length)]
                trial = yield from self._act(window.decision, latest)

    def _summarise(self, samples: Array) -> Window:
        iteration, common = self._round, self._penalties.common
        gram = iteration.products(samples[1:], samples[:-1], common) if self._accelerate else None
        return Window(
            iteration.square(samples[-1], None, common),
            iteration.square(samples[-1], samples[0], common) if gram is None else float(gram.sum()),
            gram,
            *self._penalties.moments(samples[-1], samples[0], self._length * self._stride),
        )

    def _decide(self, total: Window) -> Orders:
        """At the root."""
        weights = change = None
        settled = not total.travel > constants.ROUNDING_TRAVEL * total.size
        if total.gram is not None and not settled:
            found, step = extrapolation.weights(total.gram), float(np.sqrt(np.diag(total.gram).max()))
            if self.windows < constants.SETTLING or not self._largest_step:
                self._largest_step = max(self._largest_step, step)
            reach = np.abs(found[:-1]).sum() * len(found) * step
            if 0 < reach < np.inf and (self._monotone or not extrapolation.undoes_growth(found)):
                weights = found * min(1.0, constants.REACH * self._damping * self._largest_step / reach)
        if total.z_moments is not None and total.dual_moments is not None and not self._resting:
            change = self._penalties.propose(total.z_moments, total.dual_moments, self._damping, settled)
        return Orders(weights, *(change or ()))

    def _act(self, orders: Orders, samples: list[Array]) -> Generator[int, None, Trial | None]:
        """Jump, and change the penalties."""
        iteration, common, trial = self._round, self._penalties.common, None
        self._penalties.observe(samples[-1], samples[0], self._length * self._stride)
        damping = self._damping
        self.windows += 1
        if orders.weights is not None:
            # The weights come late, so they are applied to the window as it is now: sound where the map is affine.
            retreat = iteration.state
            landing = extrapolation.combine(samples, orders.weights, iteration.strips)
            before = iteration.square(samples[-1], samples[-2], common)
            samples[0][:] = landing  # The window has served, so it can hold the copy.
            iteration.move_to(landing)
            yield self._stride
            residuals = Residuals(before, iteration.square(iteration.state, samples[0], common))
            trial = self._sums.total(residuals, Residuals, lambda total: total), retreat
        change = None
        if orders.alpha is not None and orders.transfer is not None:
            change = Change(orders.alpha, orders.metric, orders.transfer)
        if not (self._resting or self._warm):
            self._penalties.adapt(change, damping, [iteration.state, *(trial[1:] if trial else ())])
            self.adapted = True
        self._warm = False
        return trial

"""Tunes the penalties from one solve to the next, where solves are cut short before the `Tuner` can act.

The rule is the tuner's: z and the duals should travel equally far. A few rounds say too little of a single entry, so a
whole series changes by one factor. The plant pays for each solve until then, so it goes the whole way at once.

A link's two ends change its penalties by themselves. A common penalty must change everywhere in the same solve, and
a solve may be over before a sum is back. So reports climb the tree one level in each solve, in the blocks' greetings,
and the root's advice comes down the same way.
"""

from typing import NamedTuple

import numpy as np

from proxmesh.method import constants
from proxmesh.method.layout import Layout
from proxmesh.method.opening.space import Space
from proxmesh.method.tuning import balance
from proxmesh.method.tuning.penalties import Penalties
from proxmesh.method.tuning.series import Series
from proxmesh.method.warm_starts.checkpoint import Checkpoint
from proxmesh.operators.penalty import Array, Shape


class Advice(NamedTuple):
    """The root's order for a common penalty."""

    sequence: int
    """The solve from which it holds."""
    factors: Array


class Letter(NamedTuple):
    """What a block's greeting says of a common penalty."""

    moments: Array | None = None
    """For its parent: of its own travel and that of all below it, under the present penalty."""
    advice: Advice | None = None
    """For its children."""


class Retuner:
    """Belongs to one `Penalties`, which must adapt."""

    def __init__(self, layout: Layout, space: Space, penalties: Penalties) -> None:
        self._layout, self._space, self._penalties = layout, space, penalties
        holdings, labels = penalties.round.holdings, space.series()
        self._by_link = holdings.coordinates is not None
        if self._by_link:
            labels = holdings.edge_of * space.size + labels[holdings.carried]
        elif space.shared is Shape.SCALAR:
            labels = 1 * (np.arange(space.size) >= space.groups[0].stop)
        self._series = Series(labels)
        coordinates = holdings.carried if self._by_link else np.arange(space.size)
        self._variable = self._series.total(coordinates < space.variables) > 0
        """For each series. The others are multipliers."""
        self._ratios: list[Array] = []
        """Of the solves since the penalties could last change."""
        self._anchor(constants.MOST_DRIFT_UNTUNED)
        self.forget()

    def forget(self) -> None:
        """What was measured and ordered for a common penalty."""
        self._moments: dict[int | None, Array | None] = dict.fromkeys((None, *self._layout.children))
        """This block's, and each child's."""
        self._advice: Advice | None = None

    @property
    def letter(self) -> Letter:
        known = [each for each in self._moments.values() if each is not None]
        return Letter(sum(known[1:], known[0]) if len(known) == len(self._moments) else None, self._advice)

    def hear(self, peer: int, letter: Letter) -> None:
        if peer == self._layout.parent:
            fits = letter.advice and letter.advice.factors.shape == self._drift.shape
            self._advice = letter.advice if fits else None
        elif peer in self._moments and (letter.moments is None or letter.moments.shape == (2, *self._drift.shape)):
            self._moments[peer] = letter.moments

    def after_tuned_solve(self, saved: Checkpoint, shift: int) -> Checkpoint:
        """The solve has found what each entry needs, and that moves with its time slot."""
        self._anchor(constants.MOST_DRIFT)
        self._moments = dict.fromkeys(self._moments)
        weights = self._weights(saved)
        if not shift or weights.ndim == 2 or self._space.shared is Shape.SCALAR:
            return saved
        ahead = self._space.ahead(shift)
        ahead = ahead[self._penalties.round.holdings.carried] if self._by_link else ahead
        return self._with(saved, self._series.shifted(weights, ahead, constants.SMALLEST_CHANGE))

    def after_short_solve(self, saved: Checkpoint, start: Array, shift: int, lagging: bool) -> Checkpoint:
        """`start` is the round's state before that solve.

        A penalty that suits one place in the horizon is wrong once another time has moved there, and a few rounds
        cannot make up for that. So under a shift, each series is given one penalty.
        """
        iteration, weights = self._penalties.round, self._weights(saved)
        if shift:
            weights = self._series.levelled(weights if weights.ndim == 1 else weights.diagonal())
        travel = self._penalties.squared_travel(iteration.travel(iteration.state, start, saved.completed))
        moments = np.array([self._series.total(each) for each in travel])
        if self._by_link:
            return self._with(saved, weights * self._factors(moments, lagging)[self._series.of])
        self._moments[None] = moments
        return self._with(saved, weights)

    def advised(self, saved: Checkpoint, lagging: bool) -> Checkpoint:
        """For the start of a solve."""
        if self._layout.parent is None and not self._advice and (moments := self.letter.moments) is not None:
            self._moments[None] = None
            if ((factors := self._factors(moments, lagging)) != 1).any():
                self._advice = Advice(saved.sequence + self._layout.height, factors)
        if not self._advice or saved.sequence < self._advice.sequence:
            return saved
        weights, factors = self._weights(saved), self._advice.factors[self._series.of]
        self.forget()
        if self._space.shape is Shape.SCALAR:
            return saved._replace(alpha=(saved.alpha or 1.0) / float(factors[0]))
        return self._with(saved, weights * (factors if weights.ndim == 1 else np.sqrt(np.outer(factors, factors))))

    def _factors(self, moments: Array, lagging: bool) -> Array:
        """For each series. One solve's ratio is noisy, and a change costs the agents their factorisations. So once the
        first solves are over, a loop that keeps up goes by the median of several."""
        z, duals = moments + np.array(balance.priors(*moments))
        self._ratios.append(np.divide(duals, constants.RETUNING_SOFTNESS * z, out=np.ones(len(z)), where=z > 0))
        self._solves += 1
        eager = lagging or self._solves <= constants.RETUNING_SOLVES
        if not eager and len(self._ratios) < constants.RETUNING_SOLVES:
            return np.ones(len(z))
        ratios, self._ratios = np.sort(self._ratios[-1:] if eager else self._ratios, axis=0), []
        factors = np.clip(np.sqrt(ratios[len(ratios) // 2]), 1 / constants.LARGEST_CHANGE, constants.LARGEST_CHANGE)
        # While a limit is far off or a link idle, one side does all the travel at any penalty.
        factors = np.clip(factors, 1 / (self._most_drift * self._drift), self._most_drift / self._drift)
        if not self._space.monotone:  # A short solve cannot tell how far it may soften before the rounds oscillate.
            factors = np.where(self._variable, *(limit(factors, 1 / self._drift) for limit in (np.maximum, np.minimum)))
        factors[np.maximum(factors, 1 / factors) <= constants.SMALLEST_RETUNING] = 1
        self._drift *= factors
        return factors

    def _anchor(self, most_drift: float) -> None:
        """The present penalties are those from which the drift counts."""
        self._drift, self._most_drift, self._solves = np.ones(self._series.count), most_drift, 0
        self._ratios = []

    def _weights(self, saved: Checkpoint) -> Array:
        weights = saved.links if self._by_link else saved.metric
        return np.ones(self._space.size) if weights is None else weights

    def _with(self, saved: Checkpoint, weights: Array) -> Checkpoint:
        if self._by_link:
            return saved._replace(links=weights)
        return saved if saved.metric is None and (weights == 1).all() else saved._replace(metric=weights)

"""An agent's proximal steps, each of which is a local minimum of a nonlinear program near the step before."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from proxmesh.errors import NoFeasiblePointError, ProxError
from proxmesh.operators.base import Prox
from proxmesh.operators.penalty import Array, Penalty
from proxmesh.operators.solvers.nlp.ipopt import Ending, Ipopt
from proxmesh.operators.solvers.nlp.newton import Newton
from proxmesh.operators.solvers.nlp.program import Iterate, Program, Rows
from proxmesh.operators.solvers.nlp.scaling import Units, natural_units

_NUDGES = 1e-4, 1e-2, 0.0, 0.3
"""Ipopt stays at a stationary point that it starts on. So each try starts this share of the variables' ranges off.
The try with none is in the user's own units, so that a model which Ipopt solves as it is written is solved here."""
_SOFT_START = 10
"""A coupled constraint starts this much softer than its natural units suggest. The agents then choose by its price
before its limit holds them, which takes fewer rounds and more often leads to the cheaper local minima."""
_RUN_OFF = 1e12
"""A variable that is this many times its range from the first guess has no limit."""
_FOLLOWING = 0.25
"""In each round the point of the tangents goes this share of the way to the last step."""
_FIRMER = 10.0, 1e4
_MET = 1e-9
"""A constraint that is missed by less than this, in natural units, is met."""
_STIFF = 1e-3
"""A compliance below this, in natural units, is a stiff penalty."""


class _RunOff(ProxError):
    """The step has no minimum."""


class Start(NamedTuple):
    """A step from which another may start."""

    z: Array
    iterate: Iterate
    units: Units
    anchor: Array | None = None
    """Where its keep-out constraints were replaced by their tangents."""


class LocalSteps:
    """After the agent's own rows come those of z: `shared` variables, `inequalities`, and then equalities.

    `describe` says what one of the agent's own rows is called.
    """

    def __init__(
        self, program: Program, guess: Array, shared: int, inequalities: int, describe: Callable[[int], str]
    ) -> None:
        self._program, self._guess, self._describe, self._newton = program, guess, describe, Newton(program)
        places = np.arange(program.rows - program.own)
        self._is_shared, self._is_inequality = places < shared, (places >= shared) & (places < shared + inequalities)
        self._starts: list[Start] = []
        """The last step, which may have been a probe, and the one that it started from."""

    def set_parameters(self, values: Array, lower: Array, upper: Array) -> None:
        """With the limits of the agent's own rows."""
        self._program.parameters, self._limits = values, (lower, upper)
        self._newton.forget()
        self._starts = [each._replace(anchor=None) for each in self._starts]

    def curvature(self) -> Array:
        """For each coordinate of z, at the first guess."""
        units, first = self._units(self._guess), self._program.variables + self._program.own
        squares = units.factors[first:] ** 2
        return np.where(self._is_shared, squares, _SOFT_START / squares) * units.known[first:]

    def prox(self, point: Array, penalty: Penalty, previous: Array) -> Prox:
        """Under a penalty that is softer than the cost is concave, there may be no such step. It is then held back
        near `previous`, and says so in its residual. The rounds see the concavity in that, and raise the penalty."""
        weights, spent = penalty.diagonal(len(point)), self._iterations
        start = min(self._starts, key=lambda each: penalty.length(each.z - previous), default=None)
        for firmer in self._ever_firmer(weights):
            near = point if firmer is weights else previous + weights / firmer * (point - previous)
            with suppress(_RunOff):
                self._starts = [
                    step := self._along_tangents(near, firmer, start, previous),
                    *([start] if start else []),
                ]
                residual = None if firmer is weights else (firmer - weights) * (previous - step.z)
                private = np.concatenate([step.iterate.x, step.iterate.multipliers[: self._program.own]])
                return Prox(step.z, residual, self._iterations - spent, private)
        raise ProxError("its variables run off, so the cost seems to fall without limit; add a bound or a penalty")

    def _ever_firmer(self, weights: Array) -> Iterator[Array]:
        """A multiplier's penalty holds the step more firmly as it gets smaller."""
        yield weights
        natural = np.where((stated := self.curvature()) > 0, stated, weights)
        for factor in _FIRMER:
            yield np.where(
                self._is_shared, np.maximum(weights, natural) * factor, np.minimum(weights, natural) / factor
            )

    def _along_tangents(self, point: Array, weights: Array, start: Start | None, previous: Array) -> Start:
        """The step is on the keep-out rows themselves if their tangents leave no room, or are not the stricter."""
        program = self._program
        if len(program.keep_out):
            anchor = self._anchor(start, previous)
            self._newton.forget()
            with suppress(ProxError):
                with self._tangents_at(anchor):
                    step = self._step(point, weights, start)
                if self._misses(step.iterate.x, step.units)[program.keep_out].max() <= _MET:
                    return step._replace(anchor=anchor)
        return self._step(point, weights, start)

    def _anchor(self, start: Start | None, previous: Array) -> Array:
        program, x = self._program, (start.iterate.x if start else self._guess).copy()
        if start and start.anchor is not None:
            return start.anchor + _FOLLOWING * (x - start.anchor)
        # A solve begins. If its plan was shifted in time, only `previous` shows that.
        (rows, columns), slopes = program.jacobian_places, program.derivatives(x, np.zeros(program.rows))[1]
        shared = np.concatenate([np.zeros(program.own, bool), self._is_shared])
        plain = shared[rows] & (np.bincount(rows)[rows] == 1) & (slopes == 1)
        x[columns[plain]] += (previous - program.values(x)[1][program.own :])[rows[plain] - program.own]
        return x

    @contextmanager
    def _tangents_at(self, anchor: Array) -> Iterator[None]:
        self._program.anchor = anchor
        try:
            yield
        finally:
            self._program.anchor = None
            self._newton.forget()

    def _misses(self, x: Array, units: Units) -> Array:
        """Of the agent's own rows, in natural units."""
        values = self._program.values(x)[1][: self._program.own]
        return (
            np.abs(values - values.clip(*self._limits)) * units.factors[len(x) :][: len(values)] / np.sqrt(units.cost)
        )

    def _step(self, point: Array, weights: Array, start: Start | None) -> Start:
        own, level = self._program.own, np.where(self._is_shared, point, -weights * point)
        rows = self._rows(level, compliance := np.where(self._is_shared, 1 / weights, weights))
        if not np.isfinite(level + compliance).all():
            raise ProxError("the penalty is beyond what floating point can hold")
        if start and (found := self._newton.solve(start.iterate, rows, start.units.factors)):
            units = start.units
        else:
            found, units = self._search(rows, start)
        if (np.abs(found.x - self._guess) > _RUN_OFF * self._ranges).any():
            raise _RunOff
        prices = np.where(self._is_inequality, found.multipliers[own:].clip(0), found.multipliers[own:])
        # A stiff penalty would magnify the rounding of x into a force, and a soft one that of the force into z.
        stiff = compliance * units.factors[-len(point) :] ** 2 < _STIFF
        values = np.where(stiff, point + compliance * prices, self._program.values(found.x)[1][own:])
        return Start(np.where(self._is_shared, values, prices), found, units)

    @cached_property
    def _ranges(self) -> Array:
        units = self._units(self._guess)
        return np.maximum(units.factors[: len(self._guess)] * np.sqrt(units.cost), np.maximum(abs(self._guess), 1))

    @cached_property
    def _ipopt(self) -> Ipopt:
        return Ipopt(self._program)

    @property
    def _iterations(self) -> int:
        return self._newton.iterations + self._ipopt.iterations

    def _rows(self, level: Array, compliance: Array) -> Rows:
        """With these for the rows of z."""
        lower, upper = self._limits
        return Rows(
            np.concatenate([lower, np.where(self._is_inequality, -np.inf, level)]),
            np.concatenate([upper, level]),
            np.concatenate([np.zeros(len(lower)), compliance]),
        )

    def _units(self, x: Array, compliance: Array | float = 0.0) -> Units:
        """With the `compliance` of the rows of z, which gives a scale to an agent that has no cost."""
        zero = np.zeros(len(self._is_shared))
        return natural_units(self._program, x, self._guess, self._rows(zero, zero + compliance))

    def _search(self, rows: Rows, start: Start | None) -> tuple[Iterate, Units]:
        """By Ipopt, whose answer Newton's method then makes exact."""
        x, solved = start.iterate.x if start else self._guess, None
        chance = np.random.default_rng(0)
        for nudge in _NUDGES:
            units = self._units(x, rows.compliance[self._program.own :])
            offset = nudge * chance.uniform(-1, 1, len(x))
            ending, found = self._ipopt.solve(x, offset, rows, units if nudge else units.as_written())
            if ending is Ending.DIVERGED:
                raise _RunOff
            if ending is not Ending.SOLVED:
                x = self._guess
                continue
            x, solved = found.x, found
            if exact := self._newton.solve(found, rows, units.factors):
                return exact, units
            if not self._newton.met_saddle:
                break
        if solved:
            return solved, units
        raise self._failure(ending, found, units)

    def _failure(self, ending: Ending, found: Iterate, units: Units) -> ProxError:
        misses = self._misses(found.x, units)
        if ending is Ending.FAILED or not misses.max(initial=0.0) > _MET:
            return ProxError(
                f"Ipopt could not take its step ({self._ipopt.status}). Its functions must be smooth and defined "
                "wherever its bounds allow; tighter bounds or a better first guess may help"
            )
        return NoFeasiblePointError(
            f"no point was found that meets its own constraints; the worst miss is in "
            f"{self._describe(int(misses.argmax()))}. Loosen that, or give another first guess"
        )

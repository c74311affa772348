"""An agent's proximal steps, each of which is a local minimum of a nonlinear program near the step before."""

from collections.abc import Callable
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

_NUDGES = 1e-4, 1e-2, 0.3
"""Ipopt stays at a stationary point that it starts on. So each try starts this share of the variables' ranges off."""
_RUN_OFF = 1e12
"""A variable that is this many times its range from the first guess has no limit."""


class Start(NamedTuple):
    """A step from which another may start."""

    z: Array
    iterate: Iterate
    units: Units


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

    def curvature(self) -> Array:
        """For each coordinate of z, at the first guess."""
        units, first = self._units(self._first), self._program.variables + self._program.own
        return (units.factors**2)[first:] ** np.where(self._is_shared, 1, -1) * units.known[first:]

    def prox(self, point: Array, penalty: Penalty, previous: Array) -> Prox:
        weights, own, spent = penalty.diagonal(len(point)), self._program.own, self._iterations
        level = np.where(self._is_shared, point, -weights * point)
        rows = self._rows(level, np.where(self._is_shared, 1 / weights, weights))
        if not np.isfinite(level + rows.compliance[own:]).all():
            raise ProxError("the penalty is beyond what floating point can hold")
        start = min(self._starts, key=lambda each: penalty.length(each.z - previous), default=None)
        if start and (found := self._newton.solve(start.iterate, rows, start.units.factors)):
            units = start.units
        else:
            found, units = self._search(rows, start)
        if (np.abs(found.x - self._guess) > _RUN_OFF * self._ranges).any():
            raise ProxError(_RUNS_OFF)
        prices = np.where(self._is_inequality, found.multipliers[own:].clip(0), found.multipliers[own:])
        z = np.where(self._is_shared, self._program.values(found.x)[1][own:], prices)
        self._starts = [Start(z, found, units), *([start] if start else [])]
        return Prox(z, None, self._iterations - spent, np.concatenate([found.x, found.multipliers[:own]]))

    @cached_property
    def _first(self) -> Iterate:
        return Iterate(self._guess, np.zeros(self._program.rows), np.zeros(self._program.rows, np.int8))

    @cached_property
    def _ranges(self) -> Array:
        units = self._units(self._first)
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

    def _units(self, point: Iterate) -> Units:
        zero = np.zeros(len(self._is_shared))
        return natural_units(self._program, point.x, point.multipliers, *self._rows(zero, zero)[:2])

    def _search(self, rows: Rows, start: Start | None) -> tuple[Iterate, Units]:
        """By Ipopt, whose answer Newton's method then makes exact. After a failure it starts from the first guess."""
        x, units = (start.iterate.x, start.units) if start else (self._guess, self._units(self._first))
        chance, solved = np.random.default_rng(0), None
        for nudge in _NUDGES:
            ending, found = self._ipopt.solve(x, nudge * chance.uniform(-1, 1, len(x)), rows, units)
            if ending is not Ending.SOLVED:
                x, units = self._guess, self._units(self._first)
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
        if ending is Ending.DIVERGED:
            return ProxError(_RUNS_OFF)
        if ending is Ending.FAILED or not self._program.own:
            return ProxError(
                f"Ipopt could not take its step ({self._ipopt.status}). Its functions must be smooth and defined "
                "wherever its bounds allow; tighter bounds or a better first guess may help"
            )
        values = self._program.values(found.x)[1][: self._program.own]
        misses = np.abs(values - values.clip(*self._limits)) * units.factors[len(found.x) :][: len(values)]
        return NoFeasiblePointError(
            f"no point was found that meets its own constraints; the worst miss is in "
            f"{self._describe(int(misses.argmax()))}. Loosen that, or give another first guess"
        )


_RUNS_OFF = "its variables run off, so the cost seems to fall without limit; add a bound or a penalty"

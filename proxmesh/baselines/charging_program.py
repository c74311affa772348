"""The charging model for all its vehicles at once. A general QP solver would take a hundred times as long."""

from collections.abc import Callable, Sequence

import numpy as np

from proxmesh.baselines.coupled_program import CoupledProgram
from proxmesh.models.ev_charging import ChargingStation
from proxmesh.operators.base import Operator
from proxmesh.operators.penalty import Array


class ChargingProgram(CoupledProgram):
    """x is the energy of each vehicle in each slot."""

    def __init__(self, stations: Sequence[ChargingStation]) -> None:
        self._energy = np.concatenate([station.energy for station in stations])
        self._most = np.vstack([station.most for station in stations])
        self._price = np.array([station.price for station in stations])
        self._allowance = np.array([station.allowance for station in stations])
        self._owners = np.repeat(np.arange(len(stations)), [len(station.energy) for station in stations])
        self.variables, self.shared = self._most.size, np.zeros((len(stations), 0), dtype=np.intp)

    @classmethod
    def of(cls, operators: Sequence[Operator]) -> "ChargingProgram | None":
        stations = [operator for operator in operators if type(operator) is ChargingStation and not operator.shortfall]
        return cls(stations) if len(stations) == len(operators) else None

    def costs(self, x: Array) -> Array:
        return (self._price * self._loads(x)).sum(axis=1)

    def coupling(self, x: Array) -> Array:
        return self._loads(x) - self._allowance

    def gradient(self, x: Array, multipliers: Array) -> Array:
        return (self._price + multipliers)[self._owners].ravel()

    def project(self, x: Array, step: float) -> Array:
        """Raise or lower each vehicle's schedule, within its limits, until it holds the right energy.

        The energy is piecewise linear in the lift, with a corner wherever a slot starts to fill or gets full.
        """
        wanted, vehicles = x.reshape(self._most.shape), np.arange(len(self._most))
        corners = np.hstack([-wanted, self._most - wanted])
        order = corners.argsort(axis=1, kind="stable")
        corners = np.take_along_axis(corners, order, axis=1)
        filling = np.where(order < self._most.shape[1], 1, -1).cumsum(axis=1)[:, :-1]
        held = (filling * np.diff(corners)).cumsum(axis=1)
        piece = (held[:, :-1] < self._energy[:, None]).sum(axis=1)
        surplus = held[vehicles, piece] - self._energy
        lift = corners[vehicles, piece + 1] - surplus / np.maximum(filling[vehicles, piece], 1)
        return np.clip(wanted + lift[:, None], 0.0, self._most).ravel()

    def minimiser(self, weights: Array, rho: float) -> Callable[[Array, Array], Array]:
        # With nothing shared, the weights are all alike.
        return lambda center, multipliers: self.project(center - self.gradient(center, multipliers) / weights, 0.0)

    def _loads(self, x: Array) -> Array:
        loads = np.zeros_like(self._price)
        np.add.at(loads, self._owners, x.reshape(self._most.shape))
        return loads

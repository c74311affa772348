"""Vehicles charge at least cost under a shared limit, and only the congestion prices travel (Example 2.3)."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from proxmesh.errors import InputError
from proxmesh.files.header import fold
from proxmesh.files.source import Source
from proxmesh.files.table import Table
from proxmesh.models.charging import Scheduler, Tariff
from proxmesh.models.inputs import (
    Currency,
    common_rows,
    insist,
    number,
    open_table,
    own_rows,
    places,
    row_name,
    sharers,
)
from proxmesh.operators.base import Decisions, Operator, Prox, Report
from proxmesh.operators.display import Chart, Exhibit, Quantity
from proxmesh.operators.penalty import Accuracy, Array, Penalty, Shape

PATHS = ("vehicles", "slots")
_NEEDS = ("energy_kwh", "max_kw", "arrive", "depart")
_MOST_CELLS = 10_000_000
_FAIRNESS = 0.1
"""A vehicle's shortfall price rises by this share on the way from full to empty. So those that compete for the same
slots lack the same share of their energy."""
_NOT_SHORT = 1e-4
"""A vehicle that lacks no more than this share of its energy is not named."""


def build(
    agent: int,
    agents: int,
    *,
    vehicles: Source,
    slots: Source,
    slot_hours: float = 1.0,
    currency: str = "",
    shortfall: float | None = None,
    encoding: str | None = None,
    present: Sequence[int] | None = None,
) -> Operator:
    hours = number("slot_hours", slot_hours, positive=True)
    shortfall = None if shortfall is None else number("shortfall", shortfall, positive=True)
    timetable = open_table(slots, encoding)
    price, limit = timetable.numbers("price"), timetable.numbers("limit_kw")
    if not len(timetable):
        raise InputError(f"{slots.path} has no rows; it needs one for each slot")
    insist(limit >= 0, timetable.place, lambda slot: f"limit_kw is {limit[slot]:g}; it cannot be negative")
    _check_numbering(timetable)
    table = open_table(vehicles, encoding)
    rows = own_rows(table, vehicles, agent, agents)
    energy, most = _needs(table, rows, len(price), hours, may_fall_short=shortfall is not None)
    names = [row_name(table, row, "name", "vehicle", "id") for row in range(len(table))[rows]]
    feeder = Feeder(_starts(timetable), limit, hours, Currency.checked(currency))
    station = ChargingStation(names, energy, most, price, limit * hours / sharers(agents, present), feeder, shortfall)
    station.common_data = {
        "the number of rows in slots": len(price),
        "limit_kw in slots": limit,
        "price in slots": price,
        "slot_hours": hours,
        "shortfall": shortfall,
        "the rows of vehicles": common_rows(table, vehicles, _NEEDS),
    }
    return station


def _starts(timetable: Table) -> list[str] | None:
    """What the table calls its slots, if it does."""
    column = next((name for name in ("start", "time", "hour", "slot") if name in map(fold, timetable.names)), None)
    return None if column is None else [timetable.cell(column, row) for row in range(len(timetable))]


def _check_numbering(timetable: Table) -> None:
    """Slots count by position, so a column that numbers them otherwise would shift every window unnoticed."""
    try:
        numbers = timetable.numbers("slot")
    except InputError:
        return  # No such column, or one of labels such as 18:00.
    insist(
        numbers == np.arange(len(numbers)),
        timetable.place,
        lambda row: f"this is slot {row}, not {numbers[row]:g}; list the slots in order, numbered from 0",
    )


def _needs(table: Table, rows: slice, slots: int, hours: float, may_fall_short: bool) -> tuple[Array, Array]:
    """Each vehicle's energy, and the most that it can take in each slot."""
    energy, power, arrive, depart = (table.numbers(name, rows) for name in _NEEDS)
    if len(energy) * (slots + may_fall_short * len(energy)) > _MOST_CELLS:
        raise InputError(
            f"{table.path}: {len(energy):,} vehicles in {slots:,} slots are too many for one agent; "
            f"the limit is {_MOST_CELLS:,} pairs, so use more agents or longer slots"
            + " (with shortfall, each vehicle counts as a slot too)"
            * may_fall_short
        )
    place = places(table, rows)
    insist((energy >= 0) & (power >= 0), place, lambda _: "energy_kwh and max_kw cannot be negative")
    insist(
        (arrive % 1 == 0) & (depart % 1 == 0) & (arrive >= 0) & (arrive <= depart) & (depart <= slots),
        place,
        lambda row: (
            f"arrive = {arrive[row]:g} and depart = {depart[row]:g} must be whole slot numbers "
            f"with 0 <= arrive <= depart <= {slots}, the number of slots"
        ),
    )
    reach = power * hours * (depart - arrive)
    insist(
        (energy <= reach * (1 + 1e-9)) | may_fall_short,
        place,
        lambda row: (
            f"the vehicle needs {energy[row]:.10g} kWh, but {power[row]:g} kW for {depart[row] - arrive[row]:g} slots "
            f"of {hours:g} h give only {reach[row]:.10g}; lower its energy_kwh or lengthen its stay, "
            "or set a shortfall price"
        ),
    )
    present = (arrive[:, None] <= np.arange(slots)) & (np.arange(slots) < depart[:, None])
    return energy, present * (power * hours)[:, None]


class Feeder(NamedTuple):
    """What the plan is shown against."""

    starts: list[str] | None
    limit_kw: Array
    slot_hours: float
    currency: Currency


class ChargingStation(Operator):
    """This agent's `allowance` of each slot's energy, less what its vehicles take at the congestion prices.

    Energies are in kWh, so the congestion prices have the unit of `price`.
    """

    shape = Shape.DIAGONAL
    status_advice = {
        "infeasible": "the vehicles need more energy than limit_kw allows while they are present (congestion_price_N "
        "stands for slot N); raise limit_kw in those slots, lower energy_kwh or lengthen the stays, and check "
        "slot_hours. With a shortfall price, each gets as much as fits"
    }

    def __init__(
        self,
        vehicles: list[str],
        asked: Array,
        most: Array,
        price: Array,
        allowance: Array,
        feeder: Feeder,
        shortfall: float | None = None,
    ) -> None:
        self.size = self.inequalities = len(price)
        self.names = [f"congestion_price_{slot}" for slot in range(len(price))]
        self._vehicles, self.price, self.allowance, self._feeder = vehicles, price, allowance, feeder
        self._asked, self.most, self.shortfall = asked, most, shortfall
        self.energy = np.minimum(asked, most.sum(axis=1))
        self._present = most > 0
        self._reach = np.minimum(most, self.energy[:, None]).sum(axis=0)
        # Falling short is charging in a slot of the vehicle's own, which has that price and no limit.
        self._lacking = np.flatnonzero(self.energy > 0) if shortfall else np.zeros(0, dtype=np.intp)
        own = self.energy[:, None] * (np.arange(len(asked))[:, None] == self._lacking)
        self._scheduler, zeros = Scheduler(self.energy, np.hstack([most, own])), np.zeros(len(self._lacking))
        rate = shortfall or 1.0
        self._own_slots = Tariff(zeros + rate, zeros, zeros, self.energy[self._lacking] / (_FAIRNESS * rate))

    def prox(self, point: Array, penalty: Penalty, accuracy: Accuracy, previous: Array) -> Prox:
        slots = Tariff(self.price, self.allowance, point, penalty.diagonal(len(point)))
        schedule, congestion = self._scheduler.solve(Tariff(*map(np.append, slots, self._own_slots)))
        return Prox(congestion[: len(point)], private=schedule[:, : len(point)].ravel())

    def _schedule(self, step: Prox) -> Array:
        return np.asarray(step.private).reshape(self._present.shape)

    def _loads(self, step: Prox) -> Array:
        return self._schedule(step).sum(axis=0)

    def objective(self, step: Prox) -> float:
        cost = float(self.price @ self._loads(step))
        if not self.shortfall:
            return cost
        got = self._schedule(step).sum(axis=1)
        lack = (self.energy - got)[self._lacking]
        return (
            cost + self.shortfall * float((self._asked - got).sum()) + float(lack @ (lack / self._own_slots.weight)) / 2
        )

    def coupling(self, step: Prox) -> Array:
        return self._loads(step) - self.allowance

    def decisions(self, step: Prox) -> Decisions:
        vehicles, slots = np.nonzero(self._present)
        power = np.maximum(np.asarray(step.private)[self._present.ravel()], 0.0) / self._feeder.slot_hours
        return {"vehicle": [self._vehicles[row] for row in vehicles], "slot": slots.tolist(), "kw": power.tolist()}

    def _short(self, step: Prox) -> dict[int, float]:
        """The kWh that vehicles lack, by their rows."""
        lack = self._asked - self._schedule(step).sum(axis=1)
        return {row: float(lack[row]) for row in np.flatnonzero(lack > _NOT_SHORT * self._asked).tolist()}

    def final_report(self, step: Prox, sums: Mapping[str, float]) -> Report:
        if not self.shortfall:
            return Report()
        short = self._short(step)
        table: Decisions = {
            "vehicle": [self._vehicles[row] for row in short],
            "energy_kwh": self._asked[list(short)].tolist(),
            "short_kwh": list(short.values()),
        }
        return Report(tables={"shortfall": table})

    def display(self, step: Prox, sums: Mapping[str, float]) -> Sequence[Exhibit]:
        starts, limit, hours, currency = self._feeder
        slots, axis = starts or list(map(str, range(len(limit)))), f"slot of {hours:g} h"
        # Left to itself, a vehicle takes all that it can from its arrival on.
        greedy = np.clip(self.energy[:, None] - (self.most.cumsum(axis=1) - self.most), 0.0, self.most).sum(axis=0)
        planned, uncoordinated = np.maximum(self._loads(step), 0.0) / hours, greedy / hours
        prices = {"energy": self.price, "congestion": step.z}
        shown: list[Exhibit] = [
            Quantity("vehicles", len(self.energy)),
            Quantity("energy", self._loads(step).sum(), "kWh"),
            Quantity("cost", float(self.price @ self._loads(step)), currency.symbol),
            Quantity("cost if uncoordinated", float(self.price @ greedy), currency.symbol),
            Chart("Load", slots, "kW", limits={"limit": limit}, axis=axis, private=False),
            Chart("Load", slots, bars={"": planned}, lines={"uncoordinated": uncoordinated}),
            Chart("Price", slots, currency.per("kWh"), bars=prices, axis=axis, private=False),
        ]
        if self.shortfall:
            short = self._short(step)
            names, lack = [self._vehicles[row] for row in short], list(short.values())
            shown += [
                Quantity("vehicles short", len(short)),
                Chart("Shortfall", names, "kWh", bars={"": lack}, axis="vehicle"),
            ]
        return shown

    def piecewise_affine(self) -> bool:
        return True

    def curvature(self, z: Array) -> Array:
        # A congestion price as large as the spread of the prices drives all the load that can move out of a slot.
        spread = float(np.ptp(self.price) or abs(self.price[0]))
        return np.full(len(self.price), self._reach.max() / spread if spread else 0.0)

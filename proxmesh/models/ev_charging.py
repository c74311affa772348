"""Vehicles charge at least cost under a shared limit, and only the congestion prices travel (Example 2.3)."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from proxmesh.errors import InputError
from proxmesh.files.source import Source
from proxmesh.files.table import Table
from proxmesh.files.times import as_datetime
from proxmesh.files.wording import warn
from proxmesh.models.calendars import Calendar
from proxmesh.models.charging import Scheduler, Tariff
from proxmesh.models.charging_tables import FIELDS, Vehicles, read_tables
from proxmesh.models.columns import Naming
from proxmesh.models.inputs import OWN_FILES, Currency, insist, number, open_table, own_rows, places, sharers
from proxmesh.operators.base import Decisions, Operator, Prox, Report
from proxmesh.operators.display import Chart, Exhibit, Quantity
from proxmesh.operators.penalty import Accuracy, Array, Penalty, Shape

PATHS = ("vehicles", "slots")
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
    slot_hours: float | None = None,
    limit_kw: float | None = None,
    max_kw: float | None = None,
    currency: str = "",
    shortfall: float | None = None,
    timezone: str | None = None,
    dates: str | None = None,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    encoding: str | None = None,
    present: Sequence[int] | None = None,
) -> Operator:
    calendar, naming = Calendar.checked(slot_hours, timezone, dates), Naming.checked(FIELDS, columns, units)
    shortfall = None if shortfall is None else number("shortfall", shortfall, positive=True)
    limit_kw = None if limit_kw is None else number("limit_kw", limit_kw, 0)
    max_kw = None if max_kw is None else number("max_kw", max_kw, 0)
    prices, table = open_table(slots, encoding), open_table(vehicles, encoding)
    (timetable, price, limit, money), fleet = read_tables(prices, table, naming, calendar, limit_kw, max_kw)
    rows, hours = own_rows(table, vehicles, agent, agents), timetable.hours
    energy, most = _needs(table, fleet, rows, len(price), hours, may_fall_short=shortfall is not None)
    feeder = Feeder(timetable.labels, timetable.starts(), limit, hours, Currency.checked(currency, money))
    allowance = limit * hours / sharers(agents, present)
    station = ChargingStation(fleet.names[rows], energy, most, price, allowance, feeder, shortfall)
    common = {
        "the number of rows in slots": len(price),
        "limit_kw in slots": limit,
        "price in slots": price,
        "slot_hours": hours,
        "shortfall": shortfall,
        "the rows of vehicles": OWN_FILES if vehicles.own else [fleet.arrive, fleet.depart, fleet.energy, fleet.power],
    }
    if len(timetable.readings) == 1 and timetable.readings[0].absolute:
        common["the start of the first slot"] = f"{as_datetime(timetable.readings[0].starts[0])} UTC"
    station.common_data = common
    return station


def _needs(
    table: Table, fleet: Vehicles, rows: slice, slots: int, hours: float, may_fall_short: bool
) -> tuple[Array, Array]:
    """The energy that each vehicle is to get within the slots, and the most that it can take in each of them."""
    energy, power, arrive, depart = (column[rows] for column in (fleet.energy, fleet.power, fleet.arrive, fleet.depart))
    if len(energy) * (slots + may_fall_short * len(energy)) > _MOST_CELLS:
        raise InputError(
            f"{table.path}: {len(energy):,} vehicles in {slots:,} slots are too many for one agent; "
            f"the limit is {_MOST_CELLS:,} pairs, so use more agents or longer slots"
            + " (with shortfall, each vehicle counts as a slot too)"
            * may_fall_short
        )
    place, stay = places(table, rows), np.maximum(depart, 0) - np.maximum(arrive, 0)
    reach = power * hours * stay
    insist(
        (energy <= reach * (1 + 1e-9)) | may_fall_short,
        place,
        lambda row: (
            f"the vehicle needs {energy[row]:.10g} kWh, but departs before the first slot; check its date, or delete it"
            if depart[row] < 0
            else f"the vehicle needs {energy[row]:.10g} kWh, but {power[row]:g} kW for {stay[row]:g} slots "
            f"of {hours:g} h give only {reach[row]:.10g}; lower its energy_kwh or lengthen its stay, "
            "or set a shortfall price"
        ),
    )
    present_until: Array = np.clip(np.arange(slots + 1.0), arrive[:, None], depart[:, None])
    most = (present_until[:, 1:] - present_until[:, :-1]) * (power * hours)[:, None]
    after_the_slots = power * hours * (np.maximum(depart, slots) - np.maximum(arrive, slots))
    later = np.clip(energy - most.sum(axis=1), 0.0, after_the_slots)
    for row in np.flatnonzero(later > 1e-9 * energy)[:1].tolist():
        warn(
            f"{place(row)}: the vehicle stays beyond the last slot, and cannot get all its energy before then; "
            "for each such vehicle the plan leaves the rest for later"
        )
    return energy - later, most


class Feeder(NamedTuple):
    """What the plan is shown against."""

    labels: list[str] | None
    starts: list[str] | None
    """In ISO 8601, if the slots have times."""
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
        plan = {"vehicle": [self._vehicles[row] for row in vehicles], "slot": slots.tolist(), "kw": power.tolist()}
        starts = self._feeder.starts
        return {**plan, "start": [starts[slot] for slot in slots]} if starts else plan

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
        labels, _, limit, hours, currency = self._feeder
        slots, axis = labels or list(map(str, range(len(limit)))), f"slot of {hours:g} h"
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

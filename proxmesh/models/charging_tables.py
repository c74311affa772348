"""The two tables of the charging model, in its units and in order of time."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from proxmesh.errors import InputError
from proxmesh.files.table import Table
from proxmesh.files.units import EXCHANGE_PRICE, KILOWATT_HOURS, KILOWATTS, PER_KWH
from proxmesh.files.wording import quoted
from proxmesh.models.calendars import Calendar
from proxmesh.models.columns import NAME, Columns, Field, Naming
from proxmesh.models.inputs import insist
from proxmesh.models.service import warn_of_unused_status
from proxmesh.models.slot_columns import DATE, END, START, read_timetable
from proxmesh.models.stays import ARRIVE, ARRIVE_DATE, DEPART, DEPART_DATE, read_stays
from proxmesh.models.timetable import Timetable
from proxmesh.operators.penalty import Array

_PRICE = Field("price", r"(dayahead|spot|market|energy|electricity)?price|preis", PER_KWH, known_by_unit=True)
_AREA_PRICE = Field("price", r".*price", EXCHANGE_PRICE)
"""Nord Pool's exports, which have a column Delivery Start, call it NO1 Price (EUR)."""
_LIMIT = Field("limit_kw", r"(power|grid|feeder|site)?limit", KILOWATTS)
_ENERGY = Field(
    "energy_kwh",
    r"(charged|required|requested|total)?(energ(y|ie)|kwh)(needed|required|requested|delivered)?",
    KILOWATT_HOURS,
)
_POWER = Field("max_kw", r"p?max|(max|maximum|rated)?(charging)?power|(lade)?leistung", KILOWATTS)
FIELDS = (_PRICE, _LIMIT, START, END, DATE, NAME, _ENERGY, _POWER, ARRIVE, DEPART, ARRIVE_DATE, DEPART_DATE)


class Slots(NamedTuple):
    timetable: Timetable
    price: Array
    limit: Array
    currency: str


class Vehicles(NamedTuple):
    names: list[str]
    energy: Array
    power: Array
    arrive: Array
    """With `depart`, in slots from the start of the first."""
    depart: Array


@lru_cache(maxsize=1)
def read_tables(
    slots: Table, vehicles: Table, naming: Naming, calendar: Calendar, limit_kw: float | None, max_kw: float | None
) -> tuple[Slots, Vehicles]:
    """The agents that split one table of vehicles share the work."""
    found = _read_slots(slots, naming, calendar, limit_kw)
    columns = Columns(vehicles, naming)
    rows = list(range(len(vehicles)))
    names, energy = columns.names("name", "vehicle", "id"), columns.numbers(_ENERGY)
    columns.refuse_summaries(names, energy, rows)
    power = _column_or_key(columns, _POWER, rows, max_kw)
    insist((energy >= 0) & (power >= 0), vehicles.place, lambda _: "energy_kwh and max_kw cannot be negative")
    arrive, depart = read_stays(columns, found.timetable, calendar)
    warn_of_unused_status(columns, "every row is a vehicle to charge, so delete those that are not")
    return found, Vehicles(names, energy, power, arrive, depart)


@lru_cache(maxsize=1)
def _read_slots(table: Table, naming: Naming, calendar: Calendar, limit_kw: float | None) -> Slots:
    columns = Columns(table, naming)
    field = _AREA_PRICE if columns.named("deliverystart") else _PRICE
    timetable = read_timetable(columns, calendar, columns.require(field))
    rows = timetable.rows
    price, limit = columns.numbers(field, rows), _column_or_key(columns, _LIMIT, rows, limit_kw)
    insist(
        limit >= 0,
        lambda slot: table.place(rows[slot]),
        lambda slot: f"limit_kw is {limit[slot]:g}; it cannot be negative",
    )
    return Slots(timetable, price, limit, columns.currency)


def _column_or_key(columns: Columns, field: Field, rows: list[int], given: float | None) -> Array:
    header, path = columns.find(field), columns.table.path
    if header is None and given is None:
        raise InputError(f"{columns.absence(field)}, or give one number for all rows, as in {field.name} = 22")
    if header is not None and given is not None:
        raise InputError(
            f"{path} has the column {quoted(header)}, and [model] sets {field.name} too; remove one, or ignore the "
            f'column with columns = {{ {field.name} = "" }}'
        )
    return columns.numbers(field, rows) if given is None else np.full(len(rows), given)

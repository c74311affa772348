"""Stands in for a charging site's bookings, meter and tariff: each step, it rewrites the files for the next 24 hours.

The data is synthetic. Its vehicles charge evenly over their stay, whatever was planned. When the grid asks for
less, the limit may leave some of them short.
"""

import argparse
import csv
import itertools
import random
import time
from pathlib import Path
from typing import NamedTuple

CAR_PARKS = 6
HOURS = 24
FIRST_HOUR = 15
# The hour of the day around which vehicles arrive, how long they stay, and how many come to each car park.
WAVES = ((8, 9, 2), (18, 13, 3))
TARIFF = (15, 12, 10, 11, 13, 17, 23, 29, 31, 27, 21, 16, 13, 12, 15, 20, 26, 32, 35, 36, 31, 26, 22, 18)
"""In cents a kWh, from midnight on."""
FEEDER_KW = 105
BUILDINGS_KW_PER_CENT = 1.5
"""The buildings on the feeder draw most when power is dear."""
CURTAILED_SHARE, CURTAILMENT_CHANCE, NOTICE_HOURS = 0.6, 0.2, 8


class Vehicle(NamedTuple):
    name: str
    mean_kw: float
    max_kw: float
    arrive: int
    depart: int


def vehicles(car_park: int, now: int) -> list[Vehicle]:
    """Those that are here, or are booked to come and go within the plan's hours."""
    found = []
    for day in range(now // 24 - 1, now // 24 + 2):
        chance = random.Random(f"{car_park} {day}")
        for hour, usual_stay, count in WAVES:
            for number in range(count + chance.randint(-1, 1)):
                arrive, stay = 24 * day + hour + chance.randint(-1, 2), usual_stay + chance.randint(-2, 1)
                mean_kw, max_kw = chance.uniform(1.8, 4.4), chance.choice((7.4, 11))
                found.append(Vehicle(f"{car_park}-{day}-{hour}-{number}", mean_kw, max_kw, arrive, arrive + stay))
    return [each for each in found if now < each.depart <= now + HOURS]


def slot(hour: int, now: int) -> tuple[str, float, int]:
    """Forecasts of the price move until their hour comes, and the grid sometimes asks for two hours of less."""
    cents = TARIFF[hour % 24]
    price = cents * random.Random(hour).uniform(0.85, 1.15) + random.Random(f"{hour} {now}").gauss(0, 0.4)
    limit = FEEDER_KW - BUILDINGS_KW_PER_CENT * cents
    if hour - now < NOTICE_HOURS and random.Random(f"grid {hour // 2}").random() < CURTAILMENT_CHANCE:
        limit *= CURTAILED_SHARE
    return f"{hour % 24:02}:00", round(price / 100, 4), round(limit)


def write_step(folder: Path, now: int) -> None:
    parks = [vehicles(car_park, now) for car_park in range(CAR_PARKS)]
    tables: dict[str, list[tuple[object, ...]]] = {"feeder/slots.csv": [("start", "price", "limit_kw")]}
    for hour in range(now, now + HOURS):
        tables["feeder/slots.csv"].append(slot(hour, now))
    for car_park, park in enumerate(parks):
        rows = tables[f"agent-{car_park}/vehicles.csv"] = [("name", "energy_kwh", "max_kw", "arrive", "depart")]
        for each in park:
            arrive, depart = max(each.arrive - now, 0), each.depart - now
            rows.append((each.name, round(each.mean_kw * (depart - arrive), 1), each.max_kw, arrive, depart))
    # A node never sees half a file, and all of them change at nearly one instant.
    for name, rows in tables.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with (folder / f"{name}.new").open("w", newline="") as stream:
            csv.writer(stream).writerows(rows)
    for name in tables:
        (folder / f"{name}.new").replace(folder / name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=6.0, help="How long an hour at the site takes.")
    seconds = parser.parse_args().seconds
    for now in itertools.count(FIRST_HOUR):
        write_step(Path(__file__).parent / "data", now)
        time.sleep(seconds)


if __name__ == "__main__":
    main()

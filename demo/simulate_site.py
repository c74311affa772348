"""Stands in for a charging site's bookings, meter and tariff: each step, it sends the next 24 hours by HTTP.

The data is synthetic. Its vehicles charge evenly over their stay, whatever was planned. When the grid asks for
less, the limit may leave some of them short.
"""

import argparse
import itertools
import json
import random
import time
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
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
PORT = 8081
Rows = list[dict[str, object]]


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


def slot(hour: int, now: int) -> dict[str, object]:
    """Forecasts of the price move until their hour comes, and the grid sometimes asks for two hours of less."""
    cents = TARIFF[hour % 24]
    price = cents * random.Random(hour).uniform(0.85, 1.15) + random.Random(f"{hour} {now}").gauss(0, 0.4)
    limit = FEEDER_KW - BUILDINGS_KW_PER_CENT * cents
    if hour - now < NOTICE_HOURS and random.Random(f"grid {hour // 2}").random() < CURTAILMENT_CHANCE:
        limit *= CURTAILED_SHARE
    return {"start": f"{hour % 24:02}:00", "price": round(price / 100, 4), "limit_kw": round(limit)}


def row(vehicle: Vehicle, now: int) -> dict[str, object]:
    arrive, depart = max(vehicle.arrive - now, 0), vehicle.depart - now
    energy = round(vehicle.mean_kw * (depart - arrive), 1)
    return {"name": vehicle.name, "energy_kwh": energy, "max_kw": vehicle.max_kw, "arrive": arrive, "depart": depart}


def readings(now: int) -> tuple[Rows, list[Rows]]:
    """The slots, and each car park's vehicles."""
    slots = [slot(hour, now) for hour in range(now, now + HOURS)]
    return slots, [[row(each, now) for each in vehicles(car_park, now)] for car_park in range(CAR_PARKS)]


def send(address: str, inputs: dict[str, Rows], token: str) -> None:
    """A car park that is down misses this step, and gets the next."""
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    request = urllib.request.Request(f"http://{address}/inputs", json.dumps(inputs).encode(), headers, method="PUT")
    try:
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=5).close()
    except OSError as error:
        print(f"{address}: {error.read().decode() if isinstance(error, urllib.error.HTTPError) else error}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=6.0, help="How long an hour at the site takes.")
    parser.add_argument("--run", metavar="HOST:PORT", help="Send all to one `proxmesh run`, not to the containers.")
    parser.add_argument("--token-file", type=Path)
    options = parser.parse_args()
    token = options.token_file.read_text().strip() if options.token_file else ""
    with ThreadPoolExecutor(CAR_PARKS) as pool:
        for now in itertools.count(FIRST_HOUR):
            slots, parks = readings(now)
            if options.run:
                send(options.run, {"slots": slots} | {f"{i}/vehicles": park for i, park in enumerate(parks)}, token)
            else:
                # The slots go first. A solve that the vehicles had begun would find old slots at some car parks.
                send(f"coordinator:{PORT}", {"slots": slots}, token)
                addresses = (f"agent-{i}:{PORT}" for i in range(CAR_PARKS))
                list(pool.map(send, addresses, ({"vehicles": park} for park in parks), itertools.repeat(token)))
            time.sleep(options.seconds)


if __name__ == "__main__":
    main()

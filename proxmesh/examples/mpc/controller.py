"""One house's controller: at each step it measures, plans with the other houses, and applies the plan's first hour."""

import argparse
import asyncio
import logging
import time

from house import SHARE_KW, House

import proxmesh as pm

MARGIN_KW = 0.05  # By how much the feeder may be overloaded.


def safe_power(house: House, result: pm.Result) -> float:
    """The feeder holds if all houses follow an agreed plan, or if none takes more than its share."""
    if result.status not in ("converged", "inaccurate", "time_limit", "max_rounds"):
        return SHARE_KW if house.temperature < 20 else 0.0  # No plan: a plain thermostat.
    planned, off = float(house.power.value[0]), result.constraint_violation
    agreed = result.status == "converged" or (off is not None and off <= MARGIN_KW)
    return planned if agreed else min(planned, SHARE_KW)


async def control(options: argparse.Namespace) -> None:
    house = House(options.id)
    async with pm.connect(house.operator(), id=options.id, coordinator=options.coordinator, keys=options.keys) as node:
        await node.ready()
        hour = 0
        while hour < options.hours:
            began = time.monotonic()
            house.look_ahead(hour)
            result = await node.solve(shift=1, time_limit=options.time_limit)
            if result.sequence == hour + 1:
                power = safe_power(house, result)
            else:  # This program was restarted or fell behind, and has planned for the wrong hour.
                hour, power = result.sequence - 1, min(safe_power(house, result), SHARE_KW)
            print(f"hour {hour:2}: {house.temperature:.2f} C, {abs(power):.3f} kW, {result.status}", flush=True)
            house.heat(hour, power)
            hour += 1
            await asyncio.sleep(began + options.period - time.monotonic())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("id", type=int, help="the house's number, from 0")
    parser.add_argument("--coordinator", default="127.0.0.1:7000", metavar="HOST:PORT")
    parser.add_argument("--keys", metavar="DIR", help="this house's key folder, needed beyond loopback")
    parser.add_argument("--hours", type=int, default=24, help="how many steps to take")
    parser.add_argument("--period", type=float, default=1.0, help="the seconds that stand for an hour")
    parser.add_argument("--time-limit", type=float, default=0.8, help="the seconds that a solve may take")
    logging.basicConfig(format="%(message)s")
    try:
        asyncio.run(control(parser.parse_args()))
    except pm.InputError as error:
        parser.exit(2, f"error: {error}\n")
    except KeyboardInterrupt:
        parser.exit(130)

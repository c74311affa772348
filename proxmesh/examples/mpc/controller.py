"""One house's controller: at each step it measures, plans with the other houses, and applies the plan's first hour."""

import argparse
import asyncio
import logging
import time

from house import SHARE_KW, House

import proxmesh as pm


async def control(options: argparse.Namespace) -> None:
    house = House(options.id)
    async with pm.connect(house.operator(), id=options.id, coordinator=options.coordinator, keys=options.keys) as node:
        await node.ready()
        hour, rounds, limit = 0, None, None  # The first solve goes to the tolerance, which tunes the solver.
        while hour < options.hours:
            began = time.monotonic()
            house.look_ahead(hour)
            result = await node.solve(shift=1, rounds=rounds, time_limit=limit)
            hour = result.sequence - 1  # Another, if this program was restarted or has fallen behind.
            thermostat = SHARE_KW if house.temperature < 20 else 0.0  # For when there is no plan.
            power = float(house.power.value[0]) if result.safe else thermostat
            remark = ", falling behind: raise --rounds" if result.lagging else ""
            print(f"hour {hour:2}: {house.temperature:.2f} C, {abs(power):.3f} kW, {result.status}{remark}", flush=True)
            house.heat(hour, power)
            hour, rounds, limit = hour + 1, options.rounds, options.time_limit
            await asyncio.sleep(began + options.period - time.monotonic())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("id", type=int, help="the house's number, from 0")
    parser.add_argument("--coordinator", default="127.0.0.1:7000", metavar="HOST:PORT")
    parser.add_argument("--keys", metavar="DIR", help="this house's key folder, needed beyond loopback")
    parser.add_argument("--hours", type=int, default=24, help="how many steps to take")
    parser.add_argument("--period", type=float, default=1.0, help="the seconds that stand for an hour")
    parser.add_argument("--rounds", type=int, default=10, help="the rounds of each solve after the first")
    parser.add_argument("--time-limit", type=float, default=0.8, help="the seconds that a solve may take")
    logging.basicConfig(format="%(message)s")
    try:
        asyncio.run(control(parser.parse_args()))
    except pm.InputError as error:
        parser.exit(2, f"error: {error}\n")
    except KeyboardInterrupt:
        parser.exit(130)

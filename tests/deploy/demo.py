"""The demo's optimum, as one linear program."""

import numpy as np
import pandas as pd
from scipy.optimize import linprog

SHORTFALL = 2.0


def cheapest_charging(data, absent=()):
    """The cost of the energy in the best plan for the files in `data`. The shares of the `absent` stay unused."""
    vehicles = pd.concat(pd.read_csv(data / f"agent-{agent}/vehicles.csv") for agent in range(6) if agent not in absent)
    slots = pd.read_csv(data / "feeder/slots.csv")
    each, hours = np.eye(len(vehicles)), np.eye(len(slots))
    bounds = [
        (0, car.max_kw * (car.arrive <= hour < car.depart)) for car in vehicles.itertuples() for hour in slots.index
    ]
    load, energy = np.tile(hours, len(vehicles)), np.repeat(each, len(slots), axis=1)
    price, limit = slots.price @ load, slots.limit_kw * (1 - len(absent) / 6)
    # A kWh that a vehicle gets saves the price of a shortfall.
    best = linprog(price - SHORTFALL, np.vstack([load, energy]), np.r_[limit, vehicles.energy_kwh], bounds=bounds)
    return price @ best.x

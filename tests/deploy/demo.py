"""The demo's optimum, as one linear program."""

import numpy as np
import pandas as pd
from scipy.optimize import linprog

SHORTFALL = 2.0


def cheapest_charging(slots, parks, absent=()):
    """The cost of the energy in the best plan for these rows. The shares of the `absent` stay unused."""
    vehicles = pd.DataFrame([row for agent, rows in enumerate(parks) if agent not in absent for row in rows])
    slots = pd.DataFrame(slots)
    each, hours = np.eye(len(vehicles)), np.eye(len(slots))
    bounds = [
        (0, car.max_kw * (car.arrive <= hour < car.depart)) for car in vehicles.itertuples() for hour in slots.index
    ]
    load, energy = np.tile(hours, len(vehicles)), np.repeat(each, len(slots), axis=1)
    price, limit = slots.price @ load, slots.limit_kw * (1 - len(absent) / 6)
    # A kWh that a vehicle gets saves the price of a shortfall.
    best = linprog(price - SHORTFALL, np.vstack([load, energy]), np.r_[limit, vehicles.energy_kwh], bounds=bounds)
    return price @ best.x

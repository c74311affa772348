"""A house with a heat pump: how it warms, what it knows of the day ahead, and the plan that it makes."""

import cvxpy as cp
import numpy as np

import proxmesh as pm

HORIZON = 12  # hours
PUMP_KW = 4.0
SHARE_KW = 2.5  # The feeder carries this much for each house.
COMFORT_C = 21.0
DISCOMFORT = 0.1  # The price of falling short by one degree for an hour. So a house can always keep to its share.
WEAR = 0.005  # The cost of an hour at 1 kW besides the energy. It grows with the square.


def outside_c(hours: np.ndarray) -> np.ndarray:
    return 2 - 5 * np.cos(2 * np.pi * (hours - 3) / 24)


def price(hours: np.ndarray) -> np.ndarray:
    return np.where((hours % 24 >= 6) & (hours % 24 < 21), 0.35, 0.15)


class House:
    def __init__(self, number: int) -> None:
        self.leak, self.gain = 0.04 + 0.01 * (number % 4), 0.5  # per hour, and degrees per kWh
        self.temperature = 19.0 + number % 3
        # What changes from one step to the next is a Parameter, so the problem is compiled once.
        self.measured, self.outside, self.price = cp.Parameter(), cp.Parameter(HORIZON), cp.Parameter(HORIZON)
        self.power, inside = cp.Variable(HORIZON, name="kw"), cp.Variable(HORIZON + 1, name="celsius")
        self.cost = self.price @ self.power + WEAR * cp.sum_squares(self.power)
        self.cost += DISCOMFORT * cp.sum_squares(inside[1:] - COMFORT_C)
        self.constraints = [
            inside[0] == self.measured,
            inside[1:] == self.an_hour_later(inside[:-1], self.outside, self.power),
            self.power >= 0,
            self.power <= PUMP_KW,
        ]
        self.look_ahead(0)

    def an_hour_later(self, inside, outside, power):  # type: ignore[no-untyped-def]
        """For numbers and for CVXPY expressions."""
        return inside + self.leak * (outside - inside) + self.gain * power

    def look_ahead(self, hour: int) -> None:
        hours = hour + np.arange(HORIZON)
        self.measured.value, self.outside.value, self.price.value = self.temperature, outside_c(hours), price(hours)

    def heat(self, hour: int, power: float) -> None:
        """Stands in for the real house."""
        self.temperature = float(self.an_hour_later(self.temperature, outside_c(np.array(hour)), power))

    def operator(self) -> pm.Operator:
        """A coupling is summed over the houses, so one may take more than its share while another takes less."""
        problem = cp.Problem(cp.Minimize(self.cost), self.constraints)
        return pm.from_cvxpy(problem, coupling={"feeder": self.power <= SHARE_KW})


def build(agent: int, agents: int) -> pm.Operator:
    return House(agent).operator()

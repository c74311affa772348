"""The plants of the control benchmarks: bodies in a row between two walls, joined by springs. They need only NumPy."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

HORIZON = 21
"""The states that a plan has, the measured one included."""
PERIOD, STIFFNESS, FRICTION, MOST_FORCE = 0.2, 3.0, 0.3, 1.0
WEIGHTS = 5.0, 0.5, 0.05
"""Of the squares of position, velocity and force."""
PLANTS = {
    "masses": lambda position, force, sin: force,
    "pendulums": lambda angle, torque, sin: 4 * torque + 4.9 * sin(angle),
}
"""What accelerates a body, beside springs and friction. A pendulum is upright at zero, and too heavy to hold level."""
_NOISE = 0.02
_KICK_STEPS = 40


class Trajectory(NamedTuple):
    cost: float
    seconds: list[float]
    """That the controller took at each step."""


def advance(plant: str, position, velocity, neighbours, force, sin=np.sin):
    """One period of semi-implicit Euler, for numbers or symbols. `neighbours` is the sum of their positions."""
    pull = PLANTS[plant](position, force, sin) + STIFFNESS * (neighbours - 2 * position)
    later = (1 - PERIOD * FRICTION) * velocity + PERIOD * pull
    return position + PERIOD * later, later


def drive(plant: str, controller: Callable[[np.ndarray], np.ndarray], masses: int, steps: int) -> Trajectory:
    """`controller` turns a row (position, velocity) for each mass into forces. Now and then the chain gets a kick."""
    chance, cost, seconds = np.random.default_rng(8), 0.0, []
    states = np.zeros((masses, 2))
    for step in range(steps):
        if step % _KICK_STEPS == 0:
            states += chance.uniform(-1, 1, states.shape)
        began = time.perf_counter()
        forces = np.clip(controller(states), -MOST_FORCE, MOST_FORCE)
        seconds.append(time.perf_counter() - began)
        cost += float((np.column_stack([states, forces]) ** 2 @ WEIGHTS).sum())
        walled = np.pad(states[:, 0], 1)
        states = np.column_stack(
            advance(plant, *states.T, walled[:-2] + walled[2:], forces + chance.normal(0, _NOISE, masses))
        )
    return Trajectory(cost, seconds)

"""What all the hunt's problems share: a network, units, who holds which variable, and how a result is judged.

A problem is drawn in natural units, in which its numbers are about one, and handed to the solver in other units.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import proxmesh as pm

WIDEST_UNIT = 8
"""Units range from ten to the minus to ten to the plus this."""
ALLOWED = {"objective": 1e-4, "violation": 1e-4, "solution": 1e-3}
"""Errors in natural units, relative to the right value or to one if that is larger."""
NO_VERDICT = ("inaccurate", "max_rounds", "failed")


class Case(NamedTuple):
    agents: list
    status: str = "converged"
    errors: Callable[[pm.Result], dict[str, float]] | None = None
    """The errors of a converged result, by the keys of ALLOWED."""
    spoil: Callable[[bool], None] | None = None
    """Sets a parameter to a wild value, or back. Other cases get a wild operator."""


def relative(found, right):
    return float(np.max(np.abs(found - right)) / max(np.max(np.abs(right)), 1.0))


class Draw:
    """The random choices of one problem. `cost` is its unit of cost."""

    def __init__(self, seed, named, change):
        self.chance, self.named, self.change, self.shared = np.random.default_rng(seed), named, change, None
        self.count = self.pick(2, 2, 3, 3, 3, 4, 5)
        self.graph = self.pick("path", "ring", "star", "complete")
        if self.pick(True, False) and named:
            self.graph = None
        self._reach = self.pick(0, 3, WIDEST_UNIT, WIDEST_UNIT)
        self._alike = self.pick(True, False, False)
        self.cost = float(self.units(1)[0])

    def pick(self, *options):
        return options[self.chance.integers(len(options))]

    def normal(self, *shape):
        return self.chance.normal(size=shape)

    def positive(self, *shape):
        return self.chance.uniform(0.5, 2, shape)

    def some(self, share, *shape):
        return self.chance.random(shape) < share

    def power(self, least, most):
        return 10.0 ** self.chance.uniform(least, most)

    def units(self, size, alike=False):
        return np.resize(10.0 ** (self._reach * self.chance.uniform(-1, 1, 1 if alike or self._alike else size)), size)

    def far(self):
        """A bound that stands for no limit."""
        return self.pick(np.inf, self.power(3, 12), self.power(12, 30))

    def variables(self, size, alike=False, everywhere=False):
        self.shared = Variables(self, size, alike, everywhere or not self.named)
        return self.shared


class Variables:
    """Shared variables. With names, each agent holds only some, so there are local ones and relays."""

    def __init__(self, draw, size, alike, everywhere):
        self._draw, self.size, self.units = draw, size, draw.units(size, alike)
        self.holds = draw.some(1.0 if everywhere else 0.5, draw.count, size)
        self.holds[draw.chance.integers(draw.count, size=size), np.arange(size)] = True
        for agent in range(1, draw.count):  # Names link each agent to an earlier one.
            self.holds[[agent, draw.chance.integers(agent)], draw.chance.integers(size)] = True
        self.held = [np.flatnonzero(row) for row in self.holds]

    def dealt(self, total):
        """Parts for the holders that add up to `total`: equal, random, or all with the first holder."""
        way = self._draw.pick("equal", "random", "first")
        if way == "first":
            return (self.holds.cumsum(axis=0) == 1) * self.holds * total
        parts = self._draw.normal(*self.holds.shape) * self.holds * (way == "random")
        return parts + self.holds * (total - parts.sum(axis=0)) / self.holds.sum(axis=0)

    def linked(self, operators, multipliers=0):
        if not self._draw.named:
            return operators
        prices = [f"price{row}" for row in range(multipliers)]
        pairs = zip(operators, self.held, strict=True)
        return [pm.Named(operator, [*(f"x{at}" for at in held), *prices]) for operator, held in pairs]

    def read(self, result):
        """The solution in natural units."""
        if self._draw.named:
            return np.array([float(result[f"x{at}"]) for at in range(self.size)]) / self.units
        return result.solution[: self.size] / self.units

    def errors(self, objective=None, solution=None, violation=None):
        """A `Case.errors` from the right objective, the solution if it is unique, and a function of x."""

        def measure(result):
            x, found = self.read(result), {}
            if objective is not None:
                found["objective"] = relative(result.objective / self._draw.cost, objective)
            if solution is not None:
                found["solution"] = relative(x, solution)
            if violation is not None:
                found["violation"] = float(violation(x))
            return found

        return measure


def private_values(result):
    return [np.array(result.decisions[agent]["value"]) for agent in sorted(result.decisions)]


def mistake(case, result):
    """What is false about a result's verdict, or None. Some statuses claim nothing."""
    if result.status in NO_VERDICT:
        return None
    if result.status != case.status:
        return f"{result.status}, not {case.status}"
    if result.status != "converged":
        return None if result.objective is None else f"{result.status} with an objective"
    wrong = [f"{what} off by {error:.1e}" for what, error in case.errors(result).items() if not error <= ALLOWED[what]]
    return " and ".join(wrong) or None

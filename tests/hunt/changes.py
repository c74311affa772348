"""Changes to a problem that must change neither its status nor its cost. They draw on chance of their own, so a seed
gives the same problem with and without them."""

from dataclasses import replace

import numpy as np

from proxmesh.operators.forms.wrapper import Wrapper

KINDS = ("origin", "noise", "repeated row", "slight term", "wild solve")
WILD = 9.9e37
"""What a sensor reports when it overflows."""


class Change:
    """Families build on these methods, which do nothing unless the change is of their kind."""

    def __init__(self, seed, kind=None):
        self.kind, self.chance = kind, np.random.default_rng([seed, 1])

    def origin(self, *shape):
        """In natural units, so up to 1e9 times a variable's range."""
        reach = 10.0 ** self.chance.uniform(2, 9) * (self.kind == "origin")
        return reach * (np.ones(shape) if self.chance.integers(2) else self.chance.uniform(-1, 1, shape))

    def noisy(self, numbers):
        """With rounding noise in place of the zeros."""
        noise = 1e-16 * self.chance.normal(size=np.shape(numbers)) * (self.kind == "noise")
        return np.where(numbers == 0, noise, numbers)

    def rows(self, count):
        """Which rows to state."""
        extra = self.chance.integers(count, size=int(self.kind == "repeated row"))
        return np.r_[np.arange(count), extra]

    def weight(self):
        """Of a term that should not be there, or None."""
        return self.chance.choice([0, 1e-12]) if self.kind == "slight term" else None


class Moved(Wrapper):
    """An operator whose first coordinates are measured from another origin."""

    def __init__(self, operator, origin):
        self._inner, self._origin = operator, np.pad(origin, (0, (operator.size or len(origin)) - len(origin)))
        self.size, self.shape, self.declarations = len(self._origin), operator.shape, operator.declarations
        self.inequalities, self.equalities = operator.inequalities, operator.equalities

    @property
    def operator(self):
        return self._inner

    def _own(self, step):
        return step._replace(z=step.z - self._origin)

    def prox(self, point, penalty, accuracy, previous):
        step = self._inner.prox(point - self._origin, penalty, accuracy, previous - self._origin)
        # The cost is that of the step before it was rounded, which may have left the cost's domain.
        self._last = step.z + self._origin, step
        return step._replace(z=step.z + self._origin)

    def objective(self, step):
        return self._inner.objective(self._last[1] if np.array_equal(step.z, self._last[0]) else self._own(step))

    def coupling(self, step):
        return self._inner.coupling(self._own(step))

    def curvature(self, z):
        return self._inner.curvature(z - self._origin)

    def piecewise_affine(self):
        return self._inner.piecewise_affine()


def moved(case, variables, origin):
    """The case with its shared variables measured from `origin`."""
    origin = origin * variables.units
    agents = [Moved(agent, origin[held]) for agent, held in zip(case.agents, variables.held, strict=True)]

    def errors(result):
        places = [result.names.index(f"x{at}") for at in range(variables.size)] if result.shapes else range(len(origin))
        solution = result.solution.copy()
        solution[list(places)] -= origin
        return case.errors(replace(result, solution=solution))

    return case._replace(agents=agents, errors=errors)


def with_a_wild_reading(agents):
    """For the first agent's first coordinate."""
    size = next(agent.size for agent in agents if agent.size)
    return [Moved(agents[0], np.r_[WILD, np.zeros((agents[0].size or size) - 1)]), *agents[1:]]

"""Loads behind one limit, whose steps have a closed form."""

import numpy as np

import proxmesh as pm
from proxmesh.errors import LocallyInfeasibleError
from proxmesh.operators.base import Declaration, Prox

SHARE = 3.0


class Heater(pm.Operator):
    """It wants `wish`, and can do with `least`. Each of its `limits` allows SHARE for every agent that has it."""

    def __init__(self, wish, limits=None, least=0.0):
        self.wish, self.least, self.limits = wish, least, limits or ["feeder"]
        self.size = self.inequalities = len(self.limits)
        self.declarations = limits and [Declaration(name, (), "inequality") for name in limits]

    def prox(self, point, penalty, accuracy, previous):
        if self.least > self.wish:
            raise LocallyInfeasibleError("it needs more than it can take")
        # The cost's slope rises with the load, in one more piece for each limit that has a price.
        order = np.sort(point)[::-1]
        counts = np.arange(len(point) + 1)
        loads = (self.wish - np.append(0, order.cumsum()) + penalty.alpha * counts * SHARE) / (
            1 + penalty.alpha * counts
        )
        load = max(loads.min(), self.least)
        return Prox(np.maximum(point + penalty.alpha * (load - SHARE), 0), private=np.array([load]))

    def objective(self, step):
        return float(step.private[0] - self.wish) ** 2 / 2

    def coupling(self, step):
        return np.full(self.size, step.private[0] - SHARE)

    def curvature(self, z):
        return np.ones(self.size)

    def decisions(self, step):
        return {"load": step.private.tolist()}


class Plans:
    """The most that any plan of an agent has drawn in each solve, of those that were called safe."""

    def __init__(self, limits):
        """`limits` gives each agent's."""
        self._limits, self._loads, self.borrowed, self.flagged = limits, {}, 0, set()

    def replace(self, sequence, agents):
        for agent in agents:
            self._loads.get(sequence, {}).pop(agent, None)

    def hold(self, outcome):
        """The promise, checked as each plan is given out."""
        if outcome.unsafe:
            self.flagged.update(outcome.unsafe)
            return
        loads = self._loads.setdefault(outcome.sequence, {})
        for agent, table in outcome.decisions.items():
            loads[agent] = max(loads.get(agent, 0.0), *table["load"])
            self.borrowed += table["load"][0] > SHARE + 0.1
            assert outcome.rounds or table["load"][0] <= SHARE + 1e-8, "what was borrowed lapses with its plan"
        for name in {name for own in self._limits for name in own}:
            behind = [agent for agent, own in enumerate(self._limits) if name in own]
            drawn = (loads.get(agent, SHARE * (agent in outcome.absent)) for agent in behind)
            reserved = sum(min(load, SHARE) if agent in outcome.absent else load for agent, load in zip(behind, drawn))  # noqa: B905
            assert max(reserved, sum(loads.get(agent, 0.0) for agent in behind)) <= SHARE * len(behind) + 1e-7

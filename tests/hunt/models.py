"""Central CVXPY models for `pm.split`, with every change written into them as a user would. Clarabel solves them
without it, and the judge is the model's own cost and constraints at the values returned."""

import cvxpy as cp
import numpy as np

import proxmesh as pm
from tests.hunt.changes import WILD, Change
from tests.hunt.draws import Case, relative


class Model:
    """`x` has a row for each agent, in natural units. `reading` is a parameter of agent 0, whose clean value is 0."""

    def __init__(self, change, shape, unit):
        self.change, self.own, self.reading = change, cp.Variable(shape, name="x"), cp.Parameter(value=0.0)
        self.x, self.rules = (self.own - change.origin(*shape) * unit) / unit, []

    def below(self, A, b, equal=False):
        """Rows on all of x, each a constraint of its own."""
        A, b = self.change.noisy(A), self.change.noisy(b)
        for row in self.change.rows(len(b)):
            left = cp.sum(cp.multiply(A[row], self.x))
            self.rules.append(left == b[row] if equal else left <= b[row])

    def problem(self, cost, unit):
        if (weight := self.change.weight()) is not None:
            term = [cp.sum_squares(self.x), cp.norm(cp.sum(self.x, axis=0)), cp.norm1(self.x)]
            cost += weight * term[self.change.chance.integers(3)]
        return cp.Problem(cp.Minimize(unit * cost), self.rules)


def _split(draw, columns, write):
    """`write` states the rules of a `Model`, and returns its cost."""
    shape, unit, cost = (draw.count, columns), draw.pick(1, 1, draw.power(-4, 5)), draw.pick(1, draw.power(-4, 6))
    plain, model = Model(Change(0), shape, 1.0), Model(draw.change, shape, unit)
    reference, problem = plain.problem(write(plain), 1.0), model.problem(write(model), cost)
    best, draw.graph = reference.solve(solver="CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9), None

    def errors(result):
        objective = max(relative(value / cost, best) for value in (result.objective, problem.objective.value))
        return {"objective": objective, "violation": max((np.max(rule.violation()) for rule in model.rules), default=0)}

    def spoil(wild):
        model.reading.value = WILD * wild

    status = {"optimal": "converged"}.get(word := reference.status.removesuffix("_inaccurate"), word)
    return Case(pm.split(problem, list(model.own)), status, errors, spoil)


def _differences(count, columns):
    """Rows that take each agent's entries from the next agent's."""
    return np.kron(np.diff(np.eye(count), axis=0), np.eye(columns)).reshape(-1, count, columns)


def survey(draw):
    """Positions from baselines, exact or not, and a fix or two."""
    truth, noise = draw.normal(draw.count, 2), draw.pick(0, 1e-3, 0.1, 1) * draw.normal(2, draw.count, 2)
    loss = draw.pick(cp.sum_squares, cp.sum_squares, cp.norm1, cp.norm2)

    def write(model):
        x, ahead = model.x, np.roll(np.arange(draw.count), -1)
        baselines = [loss(x[i] - x[j] - (truth[i] - truth[j] + noise[0, i])) for i, j in enumerate(ahead)]
        return sum(baselines) + cp.sum_squares(x[0] - truth[0] - model.reading) + loss(x[-1] - truth[-1] - noise[1, 0])

    return _split(draw, 2, write)


def schedule(draw):
    """Jobs in a row, with time to spare or too little."""
    lasts, room, wishes = draw.positive(draw.count), draw.pick(0.7, 0.99, 1.01, 2), draw.positive(draw.count, 1)
    kind = draw.pick("early", "span", "wishes", "none")

    def write(model):
        x = model.x
        model.below(-_differences(draw.count, 1), -lasts[:-1])
        model.rules += [x >= 0, x[-1] + lasts[-1] <= room * lasts.sum()]
        costs = {"early": cp.sum(x), "span": x[-1, 0], "wishes": cp.sum_squares(x - wishes), "none": 0 * x[0, 0]}
        return costs[kind] + model.reading * x[0, 0]

    return _split(draw, 1, write)


def feeder(draw):
    """Loads under a limit in each slot, with needs of which some are zero."""
    slots, curved = draw.pick(2, 4), draw.pick(0, 0.01, 1)
    needs, prices = draw.positive(draw.count) * draw.some(0.8, draw.count), draw.positive(slots)
    limit = np.full(slots, (needs.sum() or 1) / slots * draw.pick(0.8, 1.05, 1.5, 9))

    def write(model):
        x = model.x
        model.below(np.eye(draw.count)[:, :, None] * np.ones(slots), needs, equal=True)
        model.below(np.eye(slots)[:, None] * np.ones((draw.count, 1)), limit)
        model.rules += [x >= 0, x <= 3 * (needs > 0)[:, None]]
        return cp.sum(x @ prices) + curved * cp.sum_squares(x) + model.reading * x[0, 0]

    return _split(draw, slots, write)


def balances(draw):
    """Wishes under balances and limits, of which one may say nothing at all."""
    A = np.round(draw.normal(3, draw.count, 2)) * draw.some(0.7, 3, 1, 1)
    inside, wishes = draw.normal(draw.count, 2) * draw.pick(0, 1), draw.normal(draw.count, 2)
    loss = draw.pick(cp.sum_squares, cp.sum_squares, cp.norm1, lambda x: cp.sum(cp.huber(x)))

    def write(model):
        b = (A * inside).sum(axis=(1, 2))
        model.below(A[:2], b[:2], equal=True)
        model.below(A[2:], b[2:])
        return loss(model.x[1:] - wishes[1:]) + loss(model.x[0] - wishes[0] - model.reading)

    return _split(draw, 2, write)

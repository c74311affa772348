"""Seeded random problems of every class, each with its answer from a closed form or a central solver.

Every maker takes a random generator, the number of agents and a factor on all costs.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

import proxmesh as pm
from tests.models.central import minimum

SIZE = 4


class Case(NamedTuple):
    agents: list
    objective: float | None = None
    """At a cost factor of one."""
    solution: np.ndarray | None = None
    """The leading coordinates of z, where they are unique."""
    holds: object = None
    """A test of z, where the solution is a set."""
    status: str = "converged"


def _shards(chance, agents, rows=8, columns=1.0):
    return [(chance.normal(size=(rows, SIZE)) * columns, chance.normal(size=rows) + 1) for _ in range(agents)]


def _joined(shards):
    return np.vstack([a for a, _ in shards]), np.concatenate([b for _, b in shards])


def _squares(shards, cost):
    return [pm.LeastSquares(a * cost**0.5, b * cost**0.5) for a, b in shards]


def _fit(shards):
    a, b = _joined(shards)
    x = np.linalg.lstsq(a, b, rcond=None)[0]
    return float(np.sum((a @ x - b) ** 2) / 2), x


def raw_columns(chance, agents, cost):
    shards = _shards(chance, agents, columns=np.logspace(-2, 3, SIZE))
    return Case(_squares(shards, cost), *_fit(shards))


def lasso(chance, agents, cost):
    shards, x = _shards(chance, agents), cp.Variable(SIZE)
    a, b = _joined(shards)
    weight = 0.3 * np.abs(a.T @ b).max()
    objective = minimum(cp.sum_squares(a @ x - b) / 2 + weight * cp.norm1(x))
    return Case([term + pm.L1(cost * weight / agents) for term in _squares(shards, cost)], objective, x.value)


def zero_by_penalty(chance, agents, cost):
    shards = _shards(chance, agents)
    a, b = _joined(shards)
    weight = 1.2 * np.abs(a.T @ b).max() / agents
    return Case([term + pm.L1(cost * weight) for term in _squares(shards, cost)], b @ b / 2, np.zeros(SIZE))


def zero_by_balance(chance, agents, cost):
    centres = chance.integers(-9, 9, (agents, SIZE)) * 1.0
    centres[-1] = -centres[:-1].sum(axis=0)
    shards = [(np.eye(SIZE), centre) for centre in centres]
    return Case(_squares(shards, cost), np.sum(centres**2) / 2, np.zeros(SIZE))


def perfect_fit(chance, agents, cost):
    """Every v_i is zero at the solution, which no agent could find alone."""
    x = chance.normal(size=SIZE)
    shards = [(a, a @ x) for a, _ in _shards(chance, agents, rows=-(-2 * SIZE // agents))]
    return Case(_squares(shards, cost), solution=x)


def repeated_column(chance, agents, cost):
    shards = [(a[:, [0, 1, 2, 2]], b) for a, b in _shards(chance, agents)]
    return Case(_squares(shards, cost), _fit(shards)[0])


def logistic(chance, agents, cost):
    shards, x = [(a + 1, np.sign(b - 0.7)) for a, b in _shards(chance, agents, 15)], cp.Variable(SIZE)
    a, b = _joined(shards)
    objective = minimum(cp.sum(cp.logistic(-cp.multiply(b, a @ x))) + 0.05 * agents * cp.sum_squares(x))
    return Case([cost * (pm.Logistic(a, b) + pm.SquaredL2(0.1)) for a, b in shards], objective, x.value)


def linear_program(chance, agents, cost):
    prices, x = chance.normal(size=(agents, SIZE)), cp.Variable(SIZE)
    cuts = [(a, np.abs(b) + 0.5) for a, b in _shards(chance, agents, 2)]
    objective = minimum(prices.sum(axis=0) @ x, [cp.abs(x) <= 3, *(a @ x <= b for a, b in cuts)])
    parts = zip(prices, cuts, strict=True)
    return Case([pm.Quadratic(None, cost * q) + pm.Box(-3, 3) + pm.Polyhedron(*cut) for q, cut in parts], objective)


def pinched(chance, agents, cost):
    """Opposite bounds pin x0, so the duals are not unique and a bad alpha can leave them huge."""
    shards = _shards(chance, agents)
    free = np.full(SIZE - 1, np.inf)
    bounds = [pm.Box(np.r_[5, -free], None), pm.Box(None, np.r_[5, free])] if agents > 1 else []
    bounds = bounds or [pm.Box(np.r_[5, -free], np.r_[5, free])]
    objective, rest = _fit([(a[:, 1:], b - 5 * a[:, 0]) for a, b in shards])
    terms = _squares(shards, cost)
    return Case([term + bounds[k % len(bounds)] for k, term in enumerate(terms)], objective, np.r_[5, rest])


def overlapping_balls(chance, agents, cost):
    common = chance.normal(size=SIZE) + 5
    centres = common + chance.normal(size=(agents, SIZE))
    radii = 1.1 * np.linalg.norm(centres - common, axis=1)
    balls = [pm.Ball(centre, radius) for centre, radius in zip(centres, radii, strict=True)]
    return Case(balls, holds=lambda z: (np.linalg.norm(z - centres, axis=1) <= radii + 1e-4).all())


def thin_wedge(chance, agents, cost):
    """Two half-planes that look disjoint near the origin and meet 300 times further out."""
    a, b = np.array([[0.0, -1.0], [-1 / 300, 1.0]]), np.array([-1.0, 0.0])
    rows = [[k % 2] for k in range(agents)] if agents > 1 else [[0, 1]]
    return Case([pm.Polyhedron(a[row], b[row]) for row in rows], holds=lambda z: (a @ z <= b + 1e-3).all())


def coupled(chance, agents, cost):
    """Section 4's QP, with a coupled equality as well."""
    shards, x = _shards(chance, agents), cp.Variable(SIZE)
    inside = chance.uniform(-1, 1, SIZE)
    terms = [(a, a @ inside + [0.1, 50, 0]) for a, _ in _shards(chance, agents, 3)]
    (a, b), c, d = _joined(shards), sum(c for c, _ in terms), sum(d for _, d in terms)
    constraints = [cp.abs(x) <= 2, c[:2] @ x <= d[:2], c[2] @ x == d[2]]
    objective = minimum(cp.sum_squares(a @ x - b) / 2, constraints)
    operators = [
        pm.Coupled(local + pm.Box(-2, 2), inequalities=(c[:2], d[:2]), equalities=(c[2:], d[2:]))
        for local, (c, d) in zip(_squares(shards, cost), terms, strict=True)
    ]
    return Case(operators, objective, x.value)


def slack_coupling(chance, agents, cost):
    """The coupled constraint holds for each agent alone, so its multiplier and its v_i are both zero."""
    shards = _shards(chance, agents)
    limit = (np.ones((1, SIZE)), [100.0])
    return Case([pm.Coupled(local, inequalities=limit) for local in _squares(shards, cost)], *_fit(shards))


def _sharing(chance, agents, cost, share):
    """Private amounts with linear or quadratic costs that must add up to a share of their capacity."""
    operators, total, amounts, limits = [], 0, [], []
    for agent in range(agents):
        size = 1 + agent % 3
        square, price, most = chance.uniform(0, 1, size) * (agent % 2), chance.uniform(1, 9, size), chance.uniform(1, 9)
        local = pm.Quadratic(cost * square, cost * price) + pm.Box(0, most)
        operators.append(pm.Private(local, equalities=(np.ones((1, size)), [share * most * size])))
        x = cp.Variable(size, nonneg=True)
        total += square @ cp.square(x) / 2 + price @ x
        amounts.append(cp.sum(x) - share * most * size)
        limits.append(x <= most)
    return operators, total, [sum(amounts) == 0, *limits]


def private(chance, agents, cost):
    operators, total, constraints = _sharing(chance, agents, cost, 0.7)
    return Case(operators, minimum(total, constraints))


def skew_game(chance, agents, cost):
    """A variational inequality built around its solution, which is partly on the boundary."""
    x = np.r_[0, 0, chance.uniform(1, 2, SIZE - 2)]
    matrices = [m - m.T + 0.05 * np.eye(SIZE) for m in chance.normal(size=(agents, SIZE, SIZE))]
    pulls = chance.normal(size=(agents, SIZE))
    pulls += np.r_[1, 1, np.zeros(SIZE - 2)] - pulls.mean(axis=0)
    maps = [pm.Affine(cost * m, cost * (pull - m @ x)) for m, pull in zip(matrices, pulls, strict=True)]
    return Case([each + pm.Box(0, None) for each in maps], solution=x)


def resolvents(chance, agents, cost):
    return scalar_only(_shards(chance, agents, columns=np.linspace(1, 5, SIZE)), cost)


def scalar_only(shards, cost):
    """Least squares by operators that take only a scalar alpha and say nothing of their scale."""
    size = shards[0][0].shape[1]

    def resolvent(a, b):
        return lambda point, alpha: np.linalg.solve(
            np.eye(size) + alpha * cost * a.T @ a, point + alpha * cost * a.T @ b
        )

    return Case([pm.Resolvent(resolvent(a, b), size) for a, b in shards], solution=_fit(shards)[1])


def median(chance, agents, cost):
    points = chance.normal(size=(agents, SIZE)) + 3

    def resolvent(centre):
        return lambda point, alpha: point - np.clip(point - centre, -alpha * cost, alpha * cost)

    least, most = np.sort(points, axis=0)[[(agents - 1) // 2, agents // 2]]
    operators = [pm.Resolvent(resolvent(centre), SIZE) for centre in points]
    return Case(operators, holds=lambda z: ((least - 1e-4 <= z) & (z <= most + 1e-4)).all())


def cvxpy_model(chance, agents, cost):
    """A cone constraint, private variables and a coupled limit."""
    shards, x = _shards(chance, agents), cp.Variable(SIZE)
    operators, total, constraints, uses = [], 0, [], []
    for a, b in shards:
        relief = cp.Variable(len(b), nonneg=True)
        own, ball = cp.sum_squares(a @ x + relief - b), [cp.norm(x) <= 0.3]
        use = cp.sum(relief) - 1
        operators.append(pm.from_cvxpy(cp.Problem(cp.Minimize(cost * own), ball), shared=x, coupling=[use <= 0]))
        total, constraints, uses = total + own, constraints + ball, [*uses, use]
    return Case(operators, minimum(total, [*constraints, sum(uses) <= 0]), x.value)


SOLVABLE = [
    raw_columns,
    lasso,
    zero_by_penalty,
    zero_by_balance,
    perfect_fit,
    repeated_column,
    logistic,
    linear_program,
    pinched,
    overlapping_balls,
    thin_wedge,
    coupled,
    slack_coupling,
    private,
    skew_game,
    resolvents,
    median,
    cvxpy_model,
]


def disjoint_boxes(chance, agents, cost):
    boxes = [pm.Box(0, 1), *[pm.Box(-5, 5)] * (agents - 2), pm.Box(np.r_[1.1, np.zeros(SIZE - 1)], 2)]
    terms = _squares(_shards(chance, agents), cost)
    return Case([term + box for term, box in zip(terms, boxes, strict=True)], status="infeasible")


def disjoint_balls(chance, agents, cost):
    free = _squares(_shards(chance, agents - 2), cost)
    return Case([pm.Ball(np.ones(SIZE), 1), *free, pm.Ball(-np.arange(SIZE), 1)], status="infeasible")


def opposite_half_spaces(chance, agents, cost):
    normal = chance.normal(size=(1, SIZE))
    sides = [pm.Polyhedron(normal * (-1) ** k, [-1.0]) for k in range(agents)]
    terms = _squares(_shards(chance, agents), cost)
    return Case([term + side for term, side in zip(terms, sides, strict=True)], status="infeasible")


def over_capacity(chance, agents, cost):
    return Case(_sharing(chance, agents, cost, 1.01)[0], status="infeasible")


def unreachable_coupling(chance, agents, cost):
    """Each agent could do its part alone, but not at a common x."""
    terms = _squares(_shards(chance, agents), cost)
    boxes = [pm.Box(-1, 1), *[pm.Box(-9, 9)] * (agents - 1)]
    floor = (-np.ones((1, SIZE)), [-1.5 * SIZE])
    operators = [pm.Coupled(term + box, inequalities=floor) for term, box in zip(terms, boxes, strict=True)]
    return Case(operators, status="infeasible")


def endless_slope(chance, agents, cost):
    prices = chance.normal(size=(agents, SIZE))
    prices[:, 0] = -0.1 - np.abs(prices[:, 0])
    square = np.r_[0, np.ones(SIZE - 1)]
    return Case([pm.Quadratic(cost * square, cost * q) + pm.Box(0, None) for q in prices], status="unbounded")


def arbitrage(chance, agents, cost):
    """One agent buys without limit for more than another sells for."""
    trades = [pm.Quadratic(None, [cost * (1 + k)]) for k in range(agents)]
    return Case([pm.Private(trade, equalities=(np.ones((1, 1)), [1.0])) for trade in trades], status="unbounded")


UNSOLVABLE = [
    disjoint_boxes,
    disjoint_balls,
    opposite_half_spaces,
    over_capacity,
    unreachable_coupling,
    endless_slope,
    arbitrage,
]


def mistakes(case, result, cost=1.0):
    """What is wrong with a result that claims a status. One that gave up claims nothing."""
    if result.status in ("max_rounds", "inaccurate"):
        return []
    if result.status != case.status:
        return [f"{result.status} ({result.message}), not {case.status}"]
    found = []
    if case.objective is not None and abs(result.objective / cost - case.objective) > 1e-5 * abs(case.objective):
        found.append(f"objective {result.objective / cost}, not {case.objective}")
    if case.solution is not None:
        error = np.abs(result.solution[: len(case.solution)] - case.solution).max()
        if error > (1e-4 * np.abs(case.solution).max() or 1e-5):
            found.append(f"solution {result.solution}, not {case.solution}")
    if case.holds is not None and not case.holds(result.solution):
        found.append(f"solution {result.solution} is outside the solution set")
    return found

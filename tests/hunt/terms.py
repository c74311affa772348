"""Costs, sets, maps and resolvents on shared variables."""

import numpy as np
from scipy.optimize import linprog, minimize
from scipy.special import expit

import proxmesh as pm
from tests.hunt.draws import Case


def _optimum(draw, size):
    """Often at or next to zero, in all coordinates or in some."""
    return draw.normal(size) * draw.pick(1, 1, 1, draw.some(0.5, size), 0, draw.power(-14, -4))


def _far_box(draw, units):
    bound = draw.far()
    return pm.Box(-bound * units, bound * units)


def least_squares(draw):
    """Noisy or exact, and sometimes with a repeated column."""
    v = draw.variables(draw.pick(1, 2, 3, 4))
    best, rows = _optimum(draw, v.size), v.size + 3
    A = draw.normal(draw.count, rows, v.size) * v.holds[:, None]
    repeated = v.size > 1 and v.holds.all() and draw.some(0.2)
    if repeated:
        A[..., 0] = A[..., 1]
    whole, noise = A.reshape(-1, v.size), draw.normal(draw.count * rows) * draw.pick(1, 1, 1e-3, 0)
    noise -= whole @ np.linalg.lstsq(whole, noise, rcond=None)[0]
    b, root = A @ best + noise.reshape(-1, rows), np.sqrt(draw.cost)
    agents = [
        pm.LeastSquares(root * (a / v.units)[:, held], root * targets)
        for a, targets, held in zip(A, b, v.held, strict=True)
    ]
    if draw.some(0.3):
        agents = [term + _far_box(draw, v.units[held]) for term, held in zip(agents, v.held, strict=True)]
    return Case(v.linked(agents), errors=v.errors(noise @ noise / 2, None if repeated else best))


# Each of these returns a term in the given units, with its value and one of its subgradients at x in natural ones.


def _huber(draw, x, units):
    A, b = draw.normal(4, len(x)), draw.normal(4)
    slopes = np.clip(A @ x - b, -1, 1)
    return pm.Huber(A / units, b), slopes @ (A @ x - b - slopes / 2), slopes @ A


def _logistic(draw, x, units):
    A = draw.normal(4, len(x))
    return pm.Logistic(A / units, np.ones(4)), np.logaddexp(0, -A @ x).sum(), -expit(-A @ x) @ A


def _hinge(draw, x, units):
    A = draw.normal(3, len(x))
    return pm.Hinge(A / units, np.ones(3)), np.maximum(1 - A @ x, 0).sum(), -1.0 * (A @ x < 1) @ A


def _l1(draw, x, units):
    weights = draw.positive(len(x))
    signs = np.where(x == 0, draw.chance.uniform(-1, 1, len(x)), np.sign(x))
    return pm.L1(weights / units), weights @ np.abs(x), weights * signs


def _box(draw, x, units):
    gaps = np.array([[draw.pick(0, 0, 1, draw.far()) for _ in x] for _ in range(2)])
    normal = draw.positive(len(x)) * draw.some(0.8, len(x)) * (1.0 * (gaps[1] == 0) - (gaps[0] == 0))
    return pm.Box((x - gaps[0]) * units, (x + gaps[1]) * units), 0.0, normal


def _l2(draw, x, units):
    length = np.linalg.norm(x)
    return pm.L2(1 / units[0]), length, x / (length or 1)


def _group(draw, x, units):
    length = np.linalg.norm(x[:2])
    slopes = np.r_[x[:2] / (length or 1), np.zeros(len(x[2:]))]
    return pm.GroupNorm(1 / units[0], [list(range(len(x[:2])))]), length, slopes


def _ball(draw, x, units):
    normal, slack = draw.normal(len(x)), draw.pick(0, 0, 1, draw.power(3, 20))
    return pm.Ball((x - normal) * units, (np.linalg.norm(normal) + slack) * units[0]), 0.0, normal * (slack == 0)


def _planted(draw, v, best, makers):
    """Each agent has one of the terms and a square, tilted so that `best` is the solution."""
    terms, values, slopes = zip(*(draw.pick(*makers)(draw, best[h], v.units[h]) for h in v.held), strict=True)
    squares = v.holds * draw.positive(draw.count, 1) * (draw.some(0.5, draw.count, 1) | (v.holds.cumsum(axis=0) == 1))
    total = squares.sum(axis=0) * best
    for held, slope in zip(v.held, slopes, strict=True):
        total[held] += slope
    tilts = v.dealt(-total)
    agents = [
        draw.cost * (term + pm.Quadratic((square / v.units**2)[held], (tilt / v.units)[held]))
        for term, square, tilt, held in zip(terms, squares, tilts, v.held, strict=True)
    ]
    objective = sum(values) + squares.sum(axis=0) @ best**2 / 2 - total @ best
    return Case(v.linked(agents), errors=v.errors(objective, best))


def losses_and_bounds(draw):
    v = draw.variables(draw.pick(1, 2, 3, 4))
    return _planted(draw, v, _optimum(draw, v.size), [_huber, _logistic, _hinge, _l1, _l1, _box, _box, _box])


def norms_and_balls(draw):
    v = draw.variables(draw.pick(2, 3), alike=True)
    return _planted(draw, v, _optimum(draw, v.size), [_l2, _group, _ball, _ball, _box])


def simplex(draw):
    v = draw.variables(draw.pick(2, 3, 4), alike=True, everywhere=True)
    best = draw.positive(v.size) * np.r_[1, draw.some(0.6, v.size - 1)]

    def shares(draw, x, units):
        return pm.Simplex(x @ units), 0.0, draw.normal() - draw.positive(len(x)) * (x == 0)

    return _planted(draw, v, best, [shares, shares, _l1])


STEEP = [
    (lambda x: -np.log(x), lambda x: -1 / x, lambda x: x**-2.0),
    (lambda x: 1 / x, lambda x: -(x**-2.0), lambda x: 2 * x**-3.0),
    (lambda x: x * np.log(x), lambda x: 1 + np.log(x), lambda x: 1 / x),
    (lambda x: -np.sqrt(x), lambda x: -0.5 / np.sqrt(x), lambda x: 0.25 * x**-1.5),
]
"""Costs that are steep near zero, with their first and second derivatives."""


def smooth(draw, functions, weights, units):
    """The sum of weights times a function of each natural coordinate, in the given units."""
    value, slope, bend = functions
    return pm.Smooth(
        lambda x: weights @ value(x / units),
        lambda x: weights * slope(x / units) / units,
        len(units),
        draw.pick(None, lambda x: np.diag(weights * bend(x / units) / units**2)),
    )


def steep_floors(draw):
    v = draw.variables(draw.pick(1, 2, 3))
    best, functions, floor = draw.positive(v.size) ** 2, draw.pick(*STEEP), draw.power(-15, -3)
    weights = draw.positive(draw.count, v.size) * v.holds
    total = weights.sum(axis=0) * functions[1](best)
    agents = [
        draw.cost * (smooth(draw, functions, own[held], v.units[held]) + pm.Quadratic(None, (tilt / v.units)[held]))
        + pm.Box(floor * v.units[held], draw.far() * v.units[held])
        for own, tilt, held in zip(weights, v.dealt(-total), v.held, strict=True)
    ]
    return Case(v.linked(agents), errors=v.errors(weights.sum(axis=0) @ functions[0](best) - total @ best, best))


def monotone_maps(draw):
    """A variational inequality, affine or not, whose solution is partly on the boundary."""
    v = draw.variables(draw.pick(2, 3))
    best, agents = draw.positive(v.size) * draw.some(0.6, v.size), []
    for pull, held in zip(v.dealt(draw.positive(v.size) * (best == 0)), v.held, strict=True):
        M, units = draw.normal(len(held), len(held)), v.units[held]
        M = M - M.T + draw.pick(0.1, 1) * np.eye(len(held))
        term = pm.Affine(draw.cost * M / np.outer(units, units), draw.cost * (pull[held] - M @ best[held]) / units)
        if draw.some(0.15):
            term += pm.MonotoneMap(lambda x, u=units, at=best[held]: draw.cost * np.arctan(x / u - at) / u, len(held))
        agents.append(term + pm.Box(0, draw.far() * units))
    return Case(v.linked(agents), errors=v.errors(solution=best))


def resolvents(draw):
    """Squares or distances, known only by their steps. They take one alpha, so their units seldom differ."""
    v = draw.variables(draw.pick(1, 2, 3), alike=draw.some(0.95))
    sites, squared = draw.normal(draw.count, v.size) + draw.pick(0, 3), draw.some(0.5)

    def resolvent(site, units):
        if squared:
            return lambda z, alpha: (z + alpha * draw.cost * site / units) / (1 + alpha * draw.cost / units**2)
        return lambda z, alpha: np.clip(site * units, z - alpha * draw.cost / units, z + alpha * draw.cost / units)

    agents = [pm.Resolvent(resolvent(site[h], v.units[h]), len(h)) for site, h in zip(sites, v.held, strict=True)]
    columns = [np.sort(column[holders]) for column, holders in zip(sites.T, v.holds.T, strict=True)]
    if squared:
        return Case(v.linked(agents), errors=v.errors(solution=np.array([column.mean() for column in columns])))
    least, most = np.array([column[[(len(column) - 1) // 2, len(column) // 2]] for column in columns]).T
    return Case(v.linked(agents), errors=v.errors(violation=lambda x: np.maximum(least - x, x - most).max()))


def _classes(draw, v, ties=0):
    """Rows times their labels, which a plane separates but for `ties` rows of each agent that lie in it."""
    normal = draw.normal(v.size)
    if ties and draw.some(0.5):
        normal = np.eye(v.size)[0]  # A category that occurs in one class only.
    normal /= np.linalg.norm(normal)
    rows = draw.normal(draw.count, 6 + ties, v.size)
    heights = (np.abs(rows @ normal) + draw.pick(0.02, 0.5)) * (np.arange(6 + ties) >= ties)
    return rows + (heights - rows @ normal)[..., None] * normal


def _labelled(draw, v, kind, rows):
    labels = np.sign(draw.normal(*rows.shape[:2]))
    return [draw.cost * kind(own * y[:, None] / v.units, y) for own, y in zip(rows, labels, strict=True)]


def separable_classes(draw):
    """Logistic regression has no minimiser under complete or quasi-complete separation."""
    v = draw.variables(draw.pick(2, 3), everywhere=True)
    return Case(v.linked(_labelled(draw, v, pm.Logistic, _classes(draw, v, draw.pick(0, 0, 4)))), "unbounded")


def solvable_classes(draw):
    """Separable classes with a penalty, a bound or a few rows on the wrong side."""
    v = draw.variables(draw.pick(2, 3), everywhere=True)
    rows, way = _classes(draw, v), draw.pick("penalty", "bound", "overlap")
    ridge, bound = draw.power(-6, 0) * (way == "penalty"), draw.positive() * 2 if way == "bound" else np.inf
    if way == "overlap":
        rows[0, : v.size] = -rows[1, : v.size] * draw.positive(v.size, 1)
    whole = rows.reshape(-1, v.size)

    def logarithm(x):
        cost = np.logaddexp(0, -whole @ x).sum() + ridge * x @ x / 2
        return np.log(cost), (ridge * x - expit(-whole @ x) @ whole) / cost

    limits, options = [(-bound, bound)] * v.size, {"ftol": 1e-15, "gtol": 1e-10}
    start = np.zeros(v.size)
    for _ in range(2):  # The first run may stall on a bound.
        central = minimize(logarithm, start, jac=True, bounds=limits, method="L-BFGS-B", options=options)
        start = central.x
    agents = _labelled(draw, v, pm.Logistic, rows)
    agents[-1] += pm.SquaredL2(draw.cost * ridge / v.units**2) + pm.Box(-bound * v.units, bound * v.units)
    return Case(v.linked(agents), errors=v.errors(np.exp(central.fun), central.x))


def hinge_classes(draw):
    """The hinge loss has minimisers even where the classes are separable."""
    v = draw.variables(draw.pick(2, 3), everywhere=True)
    rows = _classes(draw, v, draw.pick(0, 0, 2))
    whole = rows.reshape(-1, v.size)
    count = len(whole)
    limits = [(None, None)] * v.size + [(0, None)] * count
    best = linprog(
        np.r_[np.zeros(v.size), np.ones(count)], -np.c_[whole, np.eye(count)], -np.ones(count), bounds=limits
    )

    def excess(x):
        return np.maximum(1 - whole @ x, 0).sum() / max(best.fun, 1) - min(best.fun, 1)

    return Case(v.linked(_labelled(draw, v, pm.Hinge, rows)), errors=v.errors(best.fun, violation=excess))


FADING = [*STEEP[:2], STEEP[3], (lambda x: np.exp(-x), lambda x: -np.exp(-x), lambda x: np.exp(-x))]
"""Costs that fall for ever, more and more slowly."""


def fading_slopes(draw):
    """One coordinate gains without end, beside others that have a best value."""
    v = draw.variables(draw.pick(1, 2), everywhere=True)
    functions, first, agents = draw.pick(*FADING), np.arange(v.size) == 0, []
    for _ in range(draw.count):
        rest = pm.Quadratic(~first / v.units**2, -draw.positive(v.size) * ~first / v.units)
        term = smooth(draw, functions, draw.positive() * first, v.units) + rest
        agents.append(draw.cost * term + pm.Box(draw.power(-9, -1) * v.units, None))
    return Case(v.linked(agents), "unbounded")


def long_slopes(draw):
    """The cost falls for a long way, to one agent's bound or to where a slight square takes over."""
    v = draw.variables(draw.pick(1, 2), everywhere=True)
    end, first, bounded = draw.power(2, 12), np.arange(v.size) == 0, draw.some(0.6)
    tilts = v.dealt(-np.ones(v.size))
    agents = [pm.Quadratic(~first / v.units**2 / draw.count, tilt / v.units) for tilt in tilts]
    agents[-1] += pm.Box(None, end * v.units) if bounded else pm.SquaredL2(first / v.units**2 / end)
    objective = -end * (1 if bounded else 0.5) - (v.size - 1) / 2
    return Case(v.linked([draw.cost * term for term in agents]), errors=v.errors(objective, np.where(first, end, 1)))


def disjoint_sets(draw):
    """Two agents' boxes or balls miss each other, sometimes narrowly."""
    balls = draw.some(0.3)
    v = draw.variables(draw.pick(1, 2, 3), alike=balls, everywhere=True)
    middle, gap, squares = draw.normal(v.size), draw.power(-3, 0.5), draw.pick(0, 1)
    if balls:
        normal = draw.normal(v.size)
        normal /= np.linalg.norm(normal)
        sets = [pm.Ball((middle + side * (1 + gap) * normal) * v.units, v.units[0]) for side in (-1, 1)]
    else:
        apart, far = np.where(np.arange(v.size) == 0, gap, -1), draw.pick(9, draw.far()) * v.units
        sets = [pm.Box(-far, (middle - apart) * v.units), pm.Box((middle + apart) * v.units, far)]
    agents = [pm.Quadratic(draw.cost * squares / v.units**2, draw.cost * q / v.units) for q in v.dealt(0 * middle)]
    agents[0], agents[-1] = agents[0] + sets[0], agents[-1] + sets[1]
    return Case(v.linked(agents), "infeasible")

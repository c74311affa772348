"""Linear and quadratic programs like Netlib's and Maros and Meszaros's, built around an optimum or a certificate.

They are degenerate, with badly scaled rows, free variables, redundant equalities and far bounds.
"""

from typing import NamedTuple

import numpy as np

import proxmesh as pm
from tests.hunt.draws import Case, private_values, relative


class Rows(NamedTuple):
    """A x <= b, with equality where `equal`. `prices` are multipliers at the planted point.

    `noise` is added to A and b only where they are handed to the solver, so costs and the judge are those without it.
    """

    A: np.ndarray
    b: np.ndarray
    equal: np.ndarray
    prices: np.ndarray
    noise: tuple = (0.0, 0.0)

    def violation(self, x):
        excess = self.A @ x - self.b
        return np.where(self.equal, np.abs(excess), excess).max(initial=0.0)

    def noisy(self):
        return Rows(self.A + self.noise[0], self.b + self.noise[1], self.equal, self.prices)

    def pairs(self, units, scales):
        """The inequalities and the equalities, in other units for the columns and the rows."""
        A, b = scales[:, None] * self.A / units, scales * self.b
        return (A[~self.equal], b[~self.equal]), (A[self.equal], b[self.equal])

    def polyhedron(self, draw, units, held):
        stated = self.noisy()
        below, equal = stated._replace(A=stated.A[:, held]).pairs(units[held], draw.units(len(self.b)))
        return pm.Polyhedron(*(below if len(below[1]) else (None, None)), *(equal if len(equal[1]) else ()))


def _entries(draw, count, allowed):
    """Sparse rows of small whole numbers or of any, none of them empty."""
    A = draw.pick(draw.normal(count, len(allowed)), np.round(1.5 * draw.normal(count, len(allowed))))
    A = A * draw.some(0.7, *A.shape) * allowed
    A[~A.any(axis=1), draw.chance.choice(np.flatnonzero(allowed))] = 1
    return A


def _rows(draw, count, allowed, x):
    A, equal = _entries(draw, count, allowed), draw.some(0.25, count)
    if count > 1 and equal[0] and draw.some(0.4):
        A[1], equal[1] = -2 * A[0], True
    slack = np.array([draw.pick(0, 0, 0, 1, min(draw.far(), 1e30)) for _ in A]) * ~equal
    prices = np.where(equal, draw.normal(count), draw.positive(count) * (slack == 0)) * draw.some(0.85, count)
    stated, b = draw.change.rows(count), A @ x + slack
    noise = ((draw.change.noisy(A) - A) * allowed)[stated], (draw.change.noisy(b) - b)[stated]
    prices = np.pad(prices, (0, len(stated) - count))
    return Rows(A[stated], b[stated], equal[stated], prices, noise)


def _bounds(draw, x):
    """Lower and upper bounds, and their multipliers at x. Most variables at zero are held there."""
    far = draw.far()
    lower = np.where(draw.some(0.75, len(x)), 0.0, -far)
    upper = np.array([draw.pick(far, far, at + 1, at) for at in x])
    return lower, upper, draw.positive(len(x)) * draw.some(0.85, len(x)) * (1.0 * (upper == x) - (lower == x))


def _point(draw, size):
    return draw.positive(size) * draw.some(0.7, size)


def _hessian(draw, allowed, curved):
    factor = draw.normal(draw.pick(1, len(allowed)), len(allowed)) * allowed * curved
    return factor.T @ factor


def _cost(draw, P, q, units):
    P = P + (draw.change.weight() or 0) * np.eye(len(P))
    return pm.Quadratic(draw.cost * P / np.outer(units, units), draw.cost * q / units)


def _dealt(draw, v, hessians, costs, bounds, rows):
    """Each agent has its rows. All know the bounds, or only each variable's first holder."""
    knows = v.holds & (draw.some(0.5) | (v.holds.cumsum(axis=0) == 1))
    lower, upper = np.where(knows, bounds[0], -np.inf) * v.units, np.where(knows, bounds[1], np.inf) * v.units
    return [
        _cost(draw, hessians[agent][np.ix_(held, held)], costs[agent, held], v.units[held])
        + pm.Box(lower[agent, held], upper[agent, held])
        + rows[agent].polyhedron(draw, v.units, held)
        for agent, held in enumerate(v.held)
    ]


def _violation(x, lower, upper, rows):
    return max(np.maximum(lower - x, x - upper).max(), *(own.violation(x) for own in rows))


def _by_rows(draw, curved):
    v = draw.variables(draw.pick(2, 3, 4, 5))
    best = _point(draw, v.size)
    rows = [_rows(draw, draw.pick(1, 2, 3), holds, best) for holds in v.holds]
    hessians, (lower, upper, normal) = [_hessian(draw, holds, curved) for holds in v.holds], _bounds(draw, best)
    P = sum(hessians)
    q = -P @ best - normal - sum(own.prices @ own.A for own in rows)
    agents = _dealt(draw, v, hessians, v.dealt(q), (lower, upper), rows)
    unique = best if np.linalg.eigvalsh(P)[0] > 0.1 else None
    errors = v.errors(best @ (P @ best / 2 + q), unique, lambda x: _violation(x, lower, upper, rows))
    return Case(v.linked(agents), errors=errors)


def lp_by_rows(draw):
    return _by_rows(draw, curved=False)


def qp_by_rows(draw):
    return _by_rows(draw, curved=True)


def infeasible_rows(draw):
    """Farkas's certificate: one row of each agent, which add up to 0 <= -gap."""
    v = draw.variables(draw.pick(2, 3, 4))
    near, gap, curved = _point(draw, v.size), draw.power(-3, 0.5), draw.some(0.5)
    normals = draw.normal(draw.count, v.size) * v.holds
    normals = (normals - normals.sum(axis=0) / v.holds.sum(axis=0)) * v.holds
    rows = [Rows(a[None], a[None] @ near - gap, np.array([draw.some(0.2)]), np.ones(1)) for a in normals]
    lower, upper = (draw.pick(-9, -draw.far()), draw.pick(9, draw.far()))
    hessians = [_hessian(draw, holds, curved) for holds in v.holds]
    costs = v.dealt(-draw.positive(draw.count) @ normals)  # Bounded below, so that `unbounded` would be false.
    return Case(v.linked(_dealt(draw, v, hessians, costs, (lower, upper), rows)), "infeasible")


def unbounded_rows(draw):
    """A ray that every row allows, along which the cost is linear and falls."""
    v = draw.variables(draw.pick(2, 3, 4))
    start, ray = _point(draw, v.size), np.r_[1.0, _point(draw, v.size - 1)]
    rows = []
    for holds in v.holds:
        A = _entries(draw, draw.pick(1, 2), holds)
        A *= np.where(A @ ray > 0, -1, 1)[:, None]
        rows.append(Rows(A, A @ start + draw.some(0.5, len(A)), np.zeros(len(A), dtype=bool), np.zeros(len(A))))
    hessians = []
    for holds in v.holds:
        factor, own = draw.normal(v.size) * holds * draw.some(0.5), ray * holds
        factor -= own * (factor @ own) / (own @ own or 1)
        factor[np.abs(factor) < 1e-12] = 0
        hessians.append(np.outer(factor, factor))
    q = draw.normal(v.size)
    q -= (q @ ray + draw.power(-2, 0.5)) * ray / (ray @ ray)
    return Case(v.linked(_dealt(draw, v, hessians, v.dealt(q), (0, np.inf), rows)), "unbounded")


def thin_wedges(draw):
    """Two half-planes that look disjoint near the origin and meet far out, or that leave a narrow strip."""
    v = draw.variables(2, everywhere=True)
    slope, wedge = draw.power(-4, -1), draw.some(0.6)
    turn = np.linalg.qr(draw.normal(2, 2))[0] if draw.some(0.5) else np.eye(2)
    A, b = np.array([[0, -1], [-slope * wedge, 1]]) @ turn, np.array([-1, 0 if wedge else 1 + slope**2])
    rows = [Rows(A[[k % 2]], b[[k % 2]], np.zeros(1, dtype=bool), np.zeros(1)) for k in range(draw.count)]
    best = np.array([wedge / slope, 1]) @ turn
    hessians = [np.eye(2) / draw.count] * draw.count
    agents = _dealt(draw, v, hessians, np.zeros((draw.count, 2)), (-np.inf, np.inf), rows)
    return Case(v.linked(agents), errors=v.errors(best @ best / 2, best))


def _terms(draw, rows, parts, offsets, units, scales):
    """An agent's keywords for its terms of the coupled `rows`."""
    below, equal = rows._replace(A=parts, b=offsets).pairs(units, scales)
    return {"inequalities": below if len(below[1]) else None, "equalities": equal if len(equal[1]) else None}


def _offsets(draw, b):
    shares = draw.pick(np.full(draw.count, 1 / draw.count), np.eye(draw.count)[0])
    return np.outer(shares, b)


def coupled_rows(draw):
    """Shared variables under rows that are sums over the agents."""
    v = draw.variables(draw.pick(2, 3))
    best, curved = _point(draw, v.size), draw.some(0.7)
    rows = _rows(draw, draw.pick(1, 2), np.ones(v.size, dtype=bool), best)
    hessians, (lower, upper, normal) = [_hessian(draw, holds, curved) for holds in v.holds], _bounds(draw, best)
    P, scales = sum(hessians), draw.units(len(rows.b))
    q = -P @ best - normal - rows.prices @ rows.A
    stated = rows.noisy()
    parts, agents = np.stack([v.dealt(row) for row in stated.A], axis=1), []
    for own, cost, A, b, held in zip(hessians, v.dealt(q), parts, _offsets(draw, stated.b), v.held, strict=True):
        units = v.units[held]
        local = _cost(draw, own[np.ix_(held, held)], cost[held], units) + pm.Box(
            lower[held] * units, upper[held] * units
        )
        agents.append(pm.Coupled(local, **_terms(draw, rows, A[:, held], b, units, scales)))
    unique = best if np.linalg.eigvalsh(P)[0] > 0.1 else None
    errors = v.errors(best @ (P @ best / 2 + q), unique, lambda x: _violation(x, lower, upper, [rows]))
    return Case(v.linked(agents, len(rows.b)), errors=errors)


def _priced(draw, agents, count):
    return [pm.Named(agent, [f"price{row}" for row in range(count)]) for agent in agents] if draw.named else agents


def by_columns(draw):
    """Each agent has its own variables, and all the rows are coupled."""
    owners = np.repeat(np.arange(draw.count), draw.chance.integers(1, 3, draw.count))
    best, units, curved = _point(draw, len(owners)), draw.units(len(owners)), draw.some(0.5)
    rows, (lower, upper, normal) = _rows(draw, draw.pick(1, 2, 3), owners >= 0, best), _bounds(draw, best)
    P, scales = draw.positive(len(owners)) * draw.some(0.7, len(owners)) * curved, draw.units(len(rows.b))
    q, stated, agents = -P * best - normal - rows.prices @ rows.A, rows.noisy(), []
    for agent, b in enumerate(_offsets(draw, stated.b)):
        own = owners == agent
        local = _cost(draw, np.diag(P[own]), q[own], units[own]) + pm.Box((lower * units)[own], (upper * units)[own])
        agents.append(pm.Private(local, **_terms(draw, rows, stated.A[:, own], b, units[own], scales)))

    def errors(result):
        x = np.concatenate(private_values(result)) / units
        objective = relative(result.objective / draw.cost, best @ (P * best / 2 + q))
        given = lower * units / units, upper * units / units  # A far bound is rounded on its way there and back.
        return {"objective": objective, "violation": _violation(x, *given, [rows])}

    return Case(_priced(draw, agents, len(rows.b)), errors=errors)


def two_stages(draw):
    """Shared variables, and private ones that each agent's rows tie to them."""
    v = draw.variables(draw.pick(1, 2))
    best, curved, parts, total = _point(draw, v.size), draw.some(0.5), [], np.zeros(v.size)
    for held in v.held:
        x = np.r_[best[held], _point(draw, 2)]
        rows, (lower, upper, normal) = _rows(draw, 2, x >= 0, x), _bounds(draw, x)
        P = _hessian(draw, x >= 0, curved)
        q = -P @ x - normal - rows.prices @ rows.A
        total[held] += q[:-2]
        parts.append((x, P, q, lower, upper, rows))
    objective, agents = sum(x @ (P @ x / 2 + q) for x, P, q, *_ in parts), []
    for (_, P, q, lower, upper, rows), tilt, held in zip(parts, v.dealt(total), v.held, strict=True):
        units = np.r_[v.units[held], draw.units(2)]
        pairs = rows.noisy().pairs(units, draw.units(len(rows.b)))
        below, equal = (pair if len(pair[1]) else (None, None) for pair in pairs)
        cost = draw.cost * P / np.outer(units, units), draw.cost * np.r_[tilt[held], q[-2:]] / units
        agents.append(pm.QuadraticProgram(*cost, 0, lower * units, upper * units, *below, *equal, range(len(held))))
    return Case(v.linked(agents), errors=v.errors(objective))


def _plants(draw, prices, squares, lower, upper, demand):
    units, scale, agents = draw.units(draw.count), draw.units(1), []
    for agent, (unit, b) in enumerate(zip(units, _offsets(draw, demand), strict=True)):
        local = _cost(draw, squares[[agent]], prices[[agent]], units[[agent]])
        local += pm.Box(lower[agent] * unit, upper[agent] * unit)
        agents.append(pm.Private(local, equalities=(scale[None] / unit, scale * b)))
    return _priced(draw, agents, 1)


def short_supply(draw):
    """The demand is above all the plants' limits together, or below their least outputs."""
    limits, far, gap = draw.positive(draw.count), np.full(draw.count, draw.far()), draw.power(-3, 0)
    lower, upper, demand = draw.pick((0 * limits, limits, 1 + gap), (limits, far, 1 - gap))
    squares = draw.positive(draw.count) * draw.pick(0, 1)
    return Case(_plants(draw, draw.positive(draw.count), squares, lower, upper, demand * limits.sum()), "infeasible")


def arbitrage(draw):
    """One agent buys without limit for more than another sells for."""
    prices, endless = 1 + draw.power(-2, 0) * np.arange(draw.count), np.full(draw.count, np.inf)
    lower = np.where(prices == prices.max(), -endless, 0)
    return Case(_plants(draw, prices, 0 * prices, lower, endless, draw.positive()), "unbounded")

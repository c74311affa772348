"""Each model's optimum from a central solver. Nothing here uses proxmesh."""

import copy
import sys
from typing import NamedTuple
from unittest import mock

import cvxpy as cp
import numpy as np


def minimum(cost, constraints=()):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE), problem.status
    return problem.value


def wireless(agents, b):
    """The objective and x. The gains add up to N/2, so the constraint is a lower bound on x."""
    x = max(1.0, np.expm1(2 * b / agents))
    return (agents + 1) / 2 * x, x


def regression(features, targets, loss="squared", l1=0.0, l2=0.0, intercept=True, delta=1.0):
    """The objective and the coefficients, intercept last."""
    # The solver is more accurate on columns of equal size.
    scale = np.abs(features).max(axis=0) + (np.abs(features).max(axis=0) == 0)
    scaled, offset = cp.Variable(features.shape[1]), cp.Variable()
    weights = scaled / scale
    score = (features / scale) @ scaled + (offset if intercept else 0)
    if loss == "squared":
        cost = cp.sum_squares(score - targets) / 2
    elif loss == "huber":
        cost = cp.sum(cp.huber(score - targets, delta)) / 2
    else:
        margin = cp.multiply(np.where(np.asarray(targets) == max(targets), 1.0, -1.0), score)
        cost = cp.sum(cp.logistic(-margin) if loss == "logistic" else cp.pos(1 - margin))
    objective = minimum(cost + l1 * cp.norm1(weights) + l2 / 2 * cp.sum_squares(weights))
    return objective, np.append(weights.value, [offset.value] if intercept else [])


def _generation(case):
    """The running generators' rows, outputs, total cost and limits."""
    isolated = case["bus"][case["bus"][:, 1] == 4, 0]
    rows = np.flatnonzero((case["gen"][:, 7] > 0) & ~np.isin(case["gen"][:, 0], isolated))
    output = cp.Variable(len(rows))
    polynomials, cost = np.zeros((len(rows), 3)), 0
    for index, (model, _, _, count, *values) in enumerate(case["gencost"][rows]):
        if model == 2:
            polynomials[index] = [0, 0, 0, *values[: int(count)]][-3:]
        else:
            x, y = np.reshape(values[: 2 * int(count)], (-1, 2)).T
            cost += cp.max(y[:-1] + cp.multiply(np.diff(y) / np.diff(x), output[index] - x[:-1]))
    cost += polynomials[:, 0] @ cp.square(output) + polynomials[:, 1] @ output + polynomials[:, 2].sum()
    most, least = case["gen"][rows][:, [8, 9]].T
    return rows, output, cost, [output <= np.minimum(most, 1e5), output >= np.maximum(least, -1e5)]


def dispatch(case, demand=None):
    """The objective and the price of a PYPOWER case."""
    _, output, cost, limits = _generation(case)
    balance = cp.sum(output) == (case["bus"][case["bus"][:, 1] != 4, 2].sum() if demand is None else demand)
    return minimum(cost, [balance, *limits]), -float(balance.dual_value)


class PowerFlow(NamedTuple):
    """Angles and prices go by bus number, and flows by row of the branch table, from 1."""

    objective: float
    angles: dict
    prices: dict
    flows: dict


def dc_opf(case, convention="matpower"):
    """Of a PYPOWER case. The costs of DC lines must be quadratic."""
    rows, output, cost, constraints = _generation(case)
    bus = case["bus"][case["bus"][:, 1] != 4]
    used = (case["branch"][:, 10] != 0) & np.isin(case["branch"][:, :2], bus[:, 0]).all(axis=1)
    start, end, r, x, _, rating, _, _, tap, shift, _, least, most = case["branch"][used, :13].T
    incidence = (start[:, None] == bus[:, 0]) * 1.0 - (end[:, None] == bus[:, 0])
    angle = cp.Variable(len(bus))
    difference = incidence @ angle
    if convention == "matpower":
        flow = cp.multiply(np.radians(case["baseMVA"]) / x / np.where(tap, tap, 1), difference - shift)
    else:
        flow = cp.multiply(np.radians(case["baseMVA"]) * x / (r**2 + x**2), difference)
    injection = (bus[:, :1] == case["gen"][rows, 0]) * 1.0 @ output
    for row, line in enumerate(case.get("dcline", [])):
        if line[2]:
            taken = cp.Variable(bounds=[line[9], line[10]])
            injection += (bus[:, 0] == line[1]) * (taken - line[15] - line[16] * taken) - (bus[:, 0] == line[0]) * taken
            c2, c1, c0 = case["dclinecost"][row, 4:] if "dclinecost" in case else (0, 0, 0)
            cost += c2 * taken**2 + c1 * taken + c0
    constraints.append(balance := injection - incidence.T @ flow == bus[:, 2] + bus[:, 4])
    limited = (least != 0) | (most != 0)
    for applies, slack in [
        (rating > 0, rating - flow),
        (rating > 0, rating + flow),
        (limited & (least > -360), difference - least),
        (limited & (most < 360), most - difference),
    ]:
        constraints += [slack[applies] >= 0] if applies.any() else []
    constraints += [
        angle[index] == bus[index, 8] * (convention == "matpower") for index in np.flatnonzero(bus[:, 1] == 3)
    ]
    objective, numbers = minimum(cost, constraints), bus[:, 0].astype(int).tolist()
    angles, prices = (dict(zip(numbers, values, strict=True)) for values in (angle.value, -balance.dual_value))
    return PowerFlow(objective, angles, prices, dict(zip((np.flatnonzero(used) + 1).tolist(), flow.value, strict=True)))


def rundcopf(case):
    """The solved case according to PYPOWER."""
    from pypower.api import ppoption
    from pypower.api import rundcopf as run

    case = copy.deepcopy(case)
    # PYPOWER takes a case with fewer generator columns for version 1, and drops its angle limits.
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, max(21 - case["gen"].shape[1], 0))))
    result = run(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert result["success"]
    return result


def charging(vehicles, slots, hours):
    """The objective, from the two tables as mappings of columns."""
    price, limit = np.asarray(slots["price"]), np.asarray(slots["limit_kw"])
    energy, most, arrive, depart = (np.asarray(vehicles[key]) for key in ("energy_kwh", "max_kw", "arrive", "depart"))
    present = (arrive[:, None] <= np.arange(len(price))) & (np.arange(len(price)) < depart[:, None])
    power = cp.Variable(present.shape, nonneg=True)
    load = cp.sum(power, axis=0)
    constraints = [power <= present * most[:, None], hours * cp.sum(power, axis=1) == energy, load <= limit]
    return minimum(hours * price @ load, constraints)


def market(response, base):
    """The prices. A monotone complementarity problem is a convex QP whose minimum is zero."""
    price = cp.Variable(len(base), nonneg=True)
    gap = minimum(cp.quad_form(price, (response + response.T) / 2) + base @ price, [response @ price + base >= 0])
    assert abs(gap) < 1e-5
    return price.value


def ac_opf(case):
    """PYPOWER's solved case, by its own interior-point method."""
    from pypower.api import ppoption, runopf

    case = case | {"gen": np.pad(case["gen"], ((0, 0), (0, 21 - case["gen"].shape[1])))}
    tolerances = {f"PDIPM_{kind}TOL": 1e-9 for kind in ("FEAS", "GRAD", "COMP", "COST")}
    with mock.patch.object(sys.modules["pypower.opf_hessfcn"], "any", np.any, create=True):  # For reactive costs.
        solved = runopf(copy.deepcopy(case), ppoption(VERBOSE=0, OUT_ALL=0, **tolerances))
    assert solved["success"]
    return solved

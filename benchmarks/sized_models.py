"""Central CVXPY models of everyday size, each as (problem, owners), whose local steps are the hard part."""

from functools import partial

import cvxpy as cp
import networkx as nx
import numpy as np


def _batteries(chance, count, slots, most_kw):
    """Their charging and discharging in kW, their rules over one day, and what each owns."""
    kwh = chance.uniform(6, 15, count)
    into, out = cp.Variable((count, slots), bounds=[0, most_kw]), cp.Variable((count, slots), bounds=[0, most_kw])
    level = cp.Variable((count, slots + 1), nonneg=True)
    rules = [cp.diff(level, axis=1) == (0.94 * into - out / 0.94) * 24 / slots, level <= kwh[:, None]]
    rules += [level[:, 0] == 0.4 * kwh, level[:, slots] >= 0.4 * kwh]
    return into, out, rules, list(zip(into, out, level, strict=True))


def homes(chance, count, slots):
    """Homes with roof panels and batteries share a meter, which has a fuse and a charge on its peak."""
    clock = np.linspace(0, 24, slots, endpoint=False)
    evening, daylight = np.exp(-(((clock - 18.5) / 2.5) ** 2)), np.clip(np.cos((clock - 12) * np.pi / 12), 0, 1)
    fixed = chance.uniform(0.3, 0.9, (count, slots)).sum(axis=0) + count * (1.8 * evening - 3 * daylight)
    into, out, rules, owners = _batteries(chance, count, slots, 4.6)
    meter = fixed + cp.sum(into - out, axis=0)
    tariff = np.select([clock < 7, (clock >= 17) & (clock < 21)], [0.11, 0.34], 0.21)
    bill = tariff @ cp.pos(meter) + 0.06 * cp.sum(meter) + 0.012 * cp.sum(into + out)
    return cp.Problem(
        cp.Minimize(bill * 24 / slots + 0.25 * cp.max(meter)), [*rules, cp.abs(meter) <= 1.7 * count]
    ), owners


def free_hours(chance):
    """Energy is free around noon, so that many plans are equally good."""
    into, out, rules, owners = _batteries(chance, 2, 12, 5.0)
    imports, exports = cp.Variable(12, bounds=[0, 14]), cp.Variable(12, bounds=[0, 5])
    demand, tariff = (
        chance.uniform(1, 4, 12) - 6 * (abs(np.arange(12) - 6) < 2),
        np.repeat([0.3, 0.3, 0, 0, 0.4, 0.3], 2),
    )
    rules += [imports - exports == demand + cp.sum(into - out, axis=0)]
    return cp.Problem(cp.Minimize(2 * tariff @ imports - 0.1 * cp.sum(exports[8:10])), rules), [
        *owners,
        (imports, exports),
    ]


def backbone(chance, routers=6, demands=3, periods=2):
    """Traffic in Gbit/s is routed so that the fullest link is as empty as can be, with few changes of route."""
    links = nx.incidence_matrix(nx.wheel_graph(routers).to_directed(), oriented=True).toarray()
    speeds, rules = chance.choice([10.0, 25.0, 100.0], (links.shape[1], 1)), []
    routes = [cp.Variable((links.shape[1], periods), nonneg=True) for _ in range(demands)]
    for route in routes:
        source, sink = np.eye(routers)[chance.permutation(routers)[:2], :, None]
        rules.append(links @ route == (sink - source) * chance.uniform(3, 9, periods))
    changes = sum(cp.norm1(route[:, 1:] - route[:, :-1]) for route in routes)
    return cp.Problem(cp.Minimize(cp.max(sum(routes) / speeds) + changes / 500), rules), routes


def radial_feeder(chance, buses=14):
    """The least losses in the cone relaxation of the branch flow equations, per unit."""
    ohms, loads = chance.uniform(0.015, 0.035, (2, buses))
    sent, amps_squared, volts_squared = cp.Variable(buses), cp.Variable(buses), cp.Variable(buses, bounds=[0.64, 1.21])
    rules = []
    for bus in range(buses):
        upstream, passed = volts_squared[bus - 1] if bus else 1.0, sent[bus + 1] if bus + 1 < buses else 0.0
        lost = ohms[bus] * amps_squared[bus]
        rules += [
            sent[bus] == loads[bus] + lost + passed,
            upstream - volts_squared[bus] == ohms[bus] * (2 * sent[bus] - lost),
        ]
        rules += [cp.norm(cp.hstack([2 * sent[bus], amps_squared[bus] - upstream])) <= amps_squared[bus] + upstream]
    return cp.Problem(cp.Minimize(ohms @ amps_squared), rules), list(
        zip(sent, amps_squared, volts_squared, strict=True)
    )


def worst_scenario(chance, desks=4, scenarios=12):
    """Desks choose positions whose losses add up, and the smoothed worst scenario counts."""
    positions = cp.Variable(desks, bounds=[-3, 3])
    losses = chance.standard_t(5, (scenarios, desks)) @ positions + chance.uniform(0, 2, scenarios)
    return cp.Problem(cp.Minimize(cp.log_sum_exp(losses))), list(positions)


def trips(chance, zones=5):
    """The gravity model of trips between zones, which is transport with an entropy."""
    places, table = chance.uniform(0, 20, (zones, 2)), cp.Variable((zones, zones))
    km, (leaving, arriving) = np.linalg.norm(places[:, None] - places, axis=2), 1000 * chance.dirichlet([4] * zones, 2)
    cost = cp.sum(cp.multiply(km, table) - 0.8 * cp.entr(table))
    return cp.Problem(cp.Minimize(cost), [table.sum(axis=1) == leaving, table.sum(axis=0) == arriving]), list(table)


def depot(chance, vans=6, hours=8):
    """A charge on the peak, and a square of 1e-12 that only breaks ties."""
    kw, parked = cp.Variable((vans, hours), nonneg=True), chance.random((vans, hours)) < 0.8
    cost = cp.sum(kw @ chance.uniform(0.1, 0.4, hours)) + 12 * cp.max(kw.sum(axis=0)) + 1e-12 * cp.sum_squares(kw)
    return cp.Problem(cp.Minimize(cost), [kw <= 11 * parked, kw.sum(axis=1) == chance.uniform(8, 25, vans)]), list(kw)


MODELS = {
    "2 batteries with hours at a price of zero": free_hours,
    "10 homes, 24 slots": partial(homes, count=10, slots=24),
    "20 homes, 96 slots": partial(homes, count=20, slots=96),
    "50 homes, 96 slots": partial(homes, count=50, slots=96),
    "routing with the least peak load": backbone,
    "a feeder of 14 buses, with second-order cones": radial_feeder,
    "`log_sum_exp` of 12 sums": worst_scenario,
    "entropic transport, 5 by 5": trips,
    "6 vans with a tie-breaking square": depot,
}

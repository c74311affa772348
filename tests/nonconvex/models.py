"""Problems that are not convex, in the units that engineers use.

Each is a list of functions, one for each agent. A function states that agent's part on a `Sheet`, so the agents and
the central problem have the same equations.
"""

from functools import partial
from itertools import combinations

import casadi as ca
import numpy as np

import proxmesh as pm


class Sheet:
    """An Opti with some agents' parts on it."""

    def __init__(self, parts):
        self.opti, self.shared, self.below, self.equal, self.names = ca.Opti(), {}, {}, {}, {}
        self.require = self.opti.subject_to
        self.opti.minimize(sum(part(self) for part in parts))

    def __getitem__(self, name):
        return self.names[name] if name in self.names else self.shared[name]

    def private(self, name, guess, lower=-np.inf, upper=np.inf):
        self.names[name] = x = self._variable(guess)
        if np.isfinite([lower, upper]).any():
            self.opti.subject_to(self.opti.bounded(lower, x, upper))
        return x

    def common(self, name, guess):
        if name not in self.shared:
            self.shared[name] = self._variable(guess)
        return self.shared[name]

    def reading(self, name, value):
        self.names[name] = parameter = self.opti.parameter(*np.shape(value))
        self.opti.set_value(parameter, value)
        return parameter

    def add(self, sums, name, term):
        sums[name] = sums.get(name, 0) + term

    def _variable(self, guess):
        self.opti.set_initial(x := self.opti.variable(*np.shape(guess)), guess)
        return x

    def agent(self):
        coupling = {name: term <= 0 for name, term in self.below.items()}
        coupling |= {name: term == 0 for name, term in self.equal.items()}
        return pm.from_casadi(self.opti, self.shared, coupling, names=self.names)

    def whole(self, **options):
        """With the coupled constraints, and Ipopt as its solver."""
        for term in self.below.values():
            self.opti.subject_to(term <= 0)
        for term in self.equal.values():
            self.opti.subject_to(term == 0)
        options = {"print_level": 0, "sb": "yes", "tol": 1e-9, "acceptable_tol": 1e-5, "acceptable_iter": 3, **options}
        self.opti.solver("ipopt", {"print_time": False, "expand": True, "detect_simple_bounds": True}, options)
        return self


def agents_of(parts):
    sheets = [Sheet([part]) for part in parts]
    return sheets, [sheet.agent() for sheet in sheets]


def central_cost(parts, sheets=(), agents=()):
    """Ipopt's on the whole problem: from the first guess, or from just beside these agents' answer."""
    near = {"mu_init": 1e-7} | {f"{kind}bound_{way}": 1e-7 for kind in ("", "slack_") for way in ("push", "frac")}
    whole, chance = Sheet(parts).whole(**near if agents else {}), np.random.default_rng(0)
    for sheet, agent in zip(sheets, agents, strict=True):
        for name in (*sheet.shared, *agent.named_variables()):
            value = np.reshape(agent.value(sheet[name]), sheet[name].shape)
            whole.opti.set_initial(
                whole[name], value + 1e-6 * (np.ptp(value) or 1e-3) * chance.normal(size=value.shape)
            )
    try:
        whole.opti.solve()
    except RuntimeError:  # Rows in squared pascals cannot meet an absolute tolerance.
        assert whole.opti.stats()["return_status"] == "Search_Direction_Becomes_Too_Small"
    return whole.opti.value(whole.opti.f)


def swing(angle, speed, others, torque, seconds=0.1):
    """A pendulum, upright at zero, with a spring to each neighbour."""
    speed = speed + seconds * (4.9 * ca.sin(angle) - 0.2 * speed + 2.5 * torque + sum(one - angle for one in others))
    return angle + seconds * speed, speed


def pendulums(count=4, seed=0, horizon=15):
    start = np.random.default_rng(seed).uniform(-1.5, 1.5, (count, 2))

    def pendulum(i, sheet):
        near = [j for j in (i - 1, i + 1) if 0 <= j < count]
        angle, *others = (sheet.common(f"angle {j}", np.full(horizon + 1, start[j, 0])) for j in (i, *near))
        speed = sheet.private(f"speed {i}", np.zeros(horizon + 1))
        torque = sheet.private(f"torque {i}", np.zeros(horizon), -2, 2)
        later = swing(angle[:-1], speed[:-1], [one[:-1] for one in others], torque)
        sheet.require(ca.vertcat(angle[0], speed[0]) == sheet.reading(f"state {i}", start[i]))
        sheet.require([angle[1:] == later[0], speed[1:] == later[1]])
        return 5 * ca.sumsqr(angle) + ca.sumsqr(speed) + 0.2 * ca.sumsqr(torque)

    return [partial(pendulum, i) for i in range(count)]


def rooms(count=3, seed=0, horizon=12):
    """Kelvin, watts and kg/s. Their chiller's load, air flow times a difference of temperature, has one limit."""
    chance = np.random.default_rng(seed)
    start, gains = chance.uniform(297, 300, count), chance.uniform(300, 900, count)

    def room(i, sheet):
        heat, air = (
            sheet.private(f"heat {i}", np.full(horizon + 1, 298.0)),
            sheet.private(f"air {i}", np.full(horizon, 0.05), 0, 0.2),
        )
        cooling = 1005 * air * (heat[:-1] - 286)
        sheet.require(heat[0] == sheet.reading(f"now {i}", start[i]))
        sheet.require(heat[1:] == heat[:-1] + 600 / 5e5 * (gains[i] - cooling))
        sheet.add(sheet.below, "chiller", cooling - 850)
        return ca.sumsqr(heat - 295) + 2e3 * ca.sum1(air**3)

    return [partial(room, i) for i in range(count)]


def pipeline(count=4, seed=0):
    """Gas in pascals and kg/s. Each section has a compressor, a pipe with Weymouth's loss, and a customer."""
    demands = np.random.default_rng(seed).uniform(10, 30, count)

    def section(i, sheet):
        inlet, outlet = (sheet.common(f"pressure {j}", 5e6) for j in (i, i + 1))
        flow, onward = (sheet.common(f"flow {j}", 50.0) for j in (i, i + 1))
        ratio = sheet.private(f"ratio {i}", 1.1, 1, 1.6)
        sheet.require([(ratio * inlet) ** 2 - outlet**2 == 2.5e9 * flow**2, flow == onward + demands[i]])
        sheet.require([ratio * inlet <= 7e6, outlet >= 4.5e6])
        if i in (0, count - 1):
            sheet.require(onward == 0 if i else inlet == 5e6)
        return (1 + 0.3 * i) * 4e5 * flow * (ratio**0.23 - 1)

    return [partial(section, i) for i in range(count)]


def reactors(count=3, seed=0):
    """Stirred tanks in series, in mol/m3, kelvin and J/mol. Heat speeds the wanted reaction, and more so a second."""
    volumes = np.random.default_rng(seed).uniform(1, 3, count)

    def tank(i, sheet):
        fed, left = (sheet.common(f"stream {j}", np.array([800.0, 100.0])) for j in (i, i + 1))
        heat = sheet.private(f"heat {i}", 340.0, 300, 420)
        first, second = (
            600 * volumes[i] * k * ca.exp(-energy / (8.314 * heat)) for k, energy in ((2e4, 5e4), (3e7, 7.5e4))
        )
        sheet.require(left * ca.vertcat(1 + first, 1 + second) == fed + ca.vertcat(0, first * left[0]))
        if not i:
            sheet.require(fed == np.array([1000, 0]))
        return 0.02 * (heat - 300) ** 2 - 3 * left[1] * (i == count - 1)

    return [partial(tank, i) for i in range(count)]


def beacons(count=6, seed=0):
    """Positions in UTM from noisy ranges to each other, and for some to two masts."""
    chance, origin = np.random.default_rng(seed), np.array([4.5e5, 5.4e6])
    truth = origin + chance.uniform(0, 200, (count, 2))
    guesses, masts = truth + chance.normal(0, 10, truth.shape), origin + np.array([[-50, 0], [250, 30], [90, 260]])
    noise = chance.normal(0, 0.5, (count, 4))

    def beacon(i, sheet):
        near = [(i + step) % count for step in (1, 2)]
        own, *others = (sheet.common(f"position {j}", guesses[j]) for j in (i, *near))
        seen = [*zip(others, truth[near], strict=True), *((mast, mast) for mast in np.roll(masts, i, 0)[:2])]
        ranges = [np.linalg.norm(truth[i] - true) + error for (_, true), error in zip(seen, noise[i], strict=True)]
        return sum((ca.norm_2(own - other) - range_) ** 2 for (other, _), range_ in zip(seen, ranges, strict=True))

    return [partial(beacon, i) for i in range(count)]


def decay(count=4, seed=0):
    """All fit the same three numbers of a cooling curve: kelvin, kelvin and 1/s."""
    chance = np.random.default_rng(seed)
    times = chance.uniform(0, 7200, (count, 12))
    readings = 293 + 60 * np.exp(-4e-4 * times) + chance.normal(0, 0.3, times.shape)

    def logger(i, sheet):
        fit = sheet.common("fit", np.array([280, 30, 1e-3]))
        return ca.sumsqr(fit[0] + fit[1] * ca.exp(-fit[2] * ca.DM(times[i])) - readings[i])

    return [partial(logger, i) for i in range(count)]


def turbines(count=5, seed=0):
    """Dispatch in MW, with costs that ripple, and a balance with losses."""
    slopes = np.random.default_rng(seed).uniform(18, 24, count)

    def unit(i, sheet):
        power = sheet.private(f"power {i}", 150.0, 50, 300)
        sheet.add(sheet.equal, "balance", power - 1e-4 * power**2 - 170)
        return slopes[i] * power + 0.01 * power**2 + 40 * ca.sin(0.04 * power + i)

    return [partial(unit, i) for i in range(count)]


def robots(count=3, seed=0, horizon=12):
    """Unicycles that cross a circle and keep a metre apart. With seed 0 they start exactly symmetric."""
    turns = 2 * np.pi * np.arange(count) / count + bool(seed) * np.random.default_rng(seed).normal(0, 0.2, count)
    starts = 3 * np.column_stack([np.cos(turns), np.sin(turns)])

    def robot(i, sheet):
        paths = [sheet.common(f"path {j}", np.tile(starts[j], (horizon + 1, 1)).T) for j in range(count)]
        heading = sheet.private(f"heading {i}", np.full((1, horizon + 1), turns[i] + np.pi))
        speed = sheet.private(f"speed {i}", np.full((1, horizon), 0.1), 0, 1.5)
        turn, own = sheet.private(f"turn {i}", np.zeros((1, horizon)), -1.5, 1.5), paths[i]
        ahead = ca.vertcat(speed * ca.cos(heading[:-1]), speed * ca.sin(heading[:-1]))
        sheet.require([own[:, 0] == starts[i], heading[0] == turns[i] + np.pi])
        sheet.require([own[:, 1:] == own[:, :-1] + 0.5 * ahead, heading[1:] == heading[:-1] + 0.5 * turn])
        for _, j in filter(lambda pair: pair[0] == i, combinations(range(count), 2)):
            sheet.require(ca.sum1((own - paths[j])[:, 1:] ** 2) >= 1)
        return ca.sumsqr(own + ca.repmat(starts[i], 1, horizon + 1)) + ca.sumsqr(speed) + ca.sumsqr(turn)

    return [partial(robot, i) for i in range(count)]


MODELS = pendulums, rooms, pipeline, reactors, beacons, decay, turbines, robots

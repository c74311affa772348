"""The steps of many regions of one bus each, as array operations.

Once it is known which of a bus's lines are at their limits, its angle and its flows are linear in its price, and the
price is where that demand meets its generators' supply. The guess of the limits starts from the last step, and is
corrected until the answer bears it out. A region for which that fails, or that is more than a plain bus, takes its
own general step.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from proxmesh.models.bus_supplies import BusSupplies, same_bus
from proxmesh.models.grid import Indices
from proxmesh.models.region_program import RegionProgram
from proxmesh.operators.base import Duals, NamedStack, Operator, Prox
from proxmesh.operators.penalty import EXACT, Array, Penalty

_GUESSES = 8
_ROUNDING = 1e-11
"""The relative error of a balance or a limit that is put down to rounding."""
_LARGEST_OUTPUT = 1e6
"""In MW. Beside a larger limit, a generator's output would lose too many digits."""
_FEWEST_BUSES = 4
"""Fewer take their general steps as quickly."""


class _Ties(NamedTuple):
    """One end of each tie corridor. Its mid-angle is `unit` times the bus's angle, less `drop` (flow - `offset`)."""

    bus: Indices
    flow_at: Indices
    middle_at: Indices
    """With `flow_at`, its places among the agents' coordinates."""
    outward: Array
    unit: Array
    drop: Array
    offset: Array
    least: Array
    most: Array


class _Found(NamedTuple):
    """The steps of one round."""

    z: Array
    pulls: Array
    """Of the penalty on z."""
    sides: Array
    """For each tie. The rest are for each bus."""
    angles: Array
    prices: Array
    supplied: Array


class BusStack(NamedStack):
    def __init__(
        self, regions: Sequence[Operator], programs: Sequence[RegionProgram], plain: NDArray[np.bool_]
    ) -> None:
        self._regions, self._plain = regions, np.flatnonzero(plain)
        self._places = [slice(*ends) for ends in pairwise([0, *accumulate(region.size or 0 for region in regions)])]
        self._programs = programs = [programs[agent] for agent in self._plain.tolist()]
        each = [_ties(bus, program, self._places[self._plain[bus]].start) for bus, program in enumerate(programs)]
        self._first_ties = [0, *accumulate(len(program.ties) for program in programs)]
        self._ties = _Ties(*map(np.concatenate, zip(*each, strict=True)))
        self._load = np.concatenate([program.load for program in programs])
        self._held = np.concatenate([program.lower[program.angles] for program in programs])
        """A reference bus's angle, and minus infinity at the others."""
        self._supply = BusSupplies([program.fleet.pieces for program in programs], self._ties.bus)
        self._siblings = same_bus(self._ties.bus, self._ties.bus)
        self._sides = np.zeros(len(self._ties.bus))
        """-1 or 1 for a flow at its least or its most."""
        self._penalties: dict[int, Penalty] = {}

    @classmethod
    def of(cls, regions: Sequence[Operator], programs: Sequence[RegionProgram]) -> "BusStack | None":
        plain = np.array([_is_plain(program) for program in programs])
        return cls(regions, programs, plain) if plain.sum() >= _FEWEST_BUSES else None

    def prox(self, points: Array, weights: Array) -> tuple[Array, Callable[[], list[Prox]]]:
        ties = self._ties
        with np.errstate(all="ignore"):
            flows, angles, prices, supplied, settled = self._solve(points, weights)
            z = np.empty(len(points))
            z[ties.flow_at], z[ties.middle_at] = flows, ties.unit * angles[ties.bus] - ties.drop * (flows - ties.offset)
        others = np.ones(len(self._regions), dtype=bool)
        others[self._plain[settled]] = False
        steps = {agent: self._general_step(points, weights, agent) for agent in np.flatnonzero(others).tolist()}
        for agent, step in steps.items():
            z[self._places[agent]] = step.z
        flows = z[ties.flow_at]
        reached = (flows >= ties.most) - 1.0 * (flows <= ties.least)
        self._sides = np.where(settled[ties.bus], self._sides, reached)
        found = _Found(z, weights * (points - z), self._sides, angles, prices, supplied)
        return z, partial(self._each, found, steps)

    def _general_step(self, point: Array, weights: Array, agent: int) -> Prox:
        own = self._places[agent]
        # A region keeps its factorisations for as long as it is given the same penalty.
        if agent not in self._penalties or np.any(self._penalties[agent].metric != weights[own]):
            self._penalties[agent] = Penalty(1.0, weights[own])
        return self._regions[agent].prox(point[own], self._penalties[agent], EXACT, point[own])

    def _each(self, found: _Found, steps: dict[int, Prox]) -> list[Prox]:
        with np.errstate(all="ignore"):
            outputs, steps = self._supply.outputs(found.prices, found.supplied), dict(steps)
        for bus, agent in enumerate(self._plain.tolist()):
            if agent not in steps:
                own = self._places[agent]
                x = np.concatenate([found.z[own], found.angles[bus : bus + 1], outputs[bus]])
                steps[agent] = Prox(found.z[own], None, 0, x, partial(self._duals, found, bus, x))
        return [steps[agent] for agent in range(len(self._regions))]

    def _duals(self, found: _Found, bus: int, x: Array) -> Duals:
        """The pull on a mid-angle gives its tie's multiplier. What is then left of the forces, the limits bear."""
        program, pulls = self._programs[bus], found.pulls[self._places[self._plain[bus]]]
        force, ties = -2 * program.quadratic * x - program.linear, slice(*self._first_ties[bus : bus + 2])
        force[: len(pulls)] += pulls
        balances = np.append(found.prices[bus], force[program.middles] * self._ties.unit[ties])
        force -= program.balance_rows.T @ balances
        tension = force[program.flows] * program.split.flow_per_degree[program.ties] * (found.sides[ties] != 0)
        limits = np.maximum(np.append(tension, -tension), 0.0)[program.limited]
        bounds = force * ((x <= program.lower) | (x >= program.upper))
        return Duals(bounds, [limits, balances] if len(limits) else [balances], np.zeros(0))

    def _solve(self, point: Array, weights: Array) -> tuple[Array, Array, Array, Array, NDArray[np.bool_]]:
        """The flows; and each bus's angle, price and supply, and whether they are its exact step."""
        ties, held = self._ties, np.isfinite(self._held)

        def total(values: Array | NDArray[np.bool_]) -> Array:
            return np.asarray(np.bincount(ties.bus, values, len(held)), float)

        on_flow, on_middle = weights[ties.flow_at], weights[ties.middle_at]
        aim = point[ties.middle_at] - ties.drop * ties.offset
        stiffness, pull = on_flow + on_middle * ties.drop**2, on_middle * ties.unit
        # A flow within its limits is base + by_angle * angle + by_price * price.
        base = (on_flow * point[ties.flow_at] - on_middle * ties.drop * aim) / stiffness
        by_angle, by_price = pull * ties.drop / stiffness, -ties.outward / stiffness
        for _ in range(_GUESSES):
            free, limit = self._sides == 0, np.where(self._sides > 0, ties.most, ties.least)
            fixed = np.where(free, base, limit)
            grip = total(pull * ties.unit * np.where(free, on_flow / stiffness, 1.0))
            angle = np.where(held, self._held, total(pull * (ties.drop * fixed + aim)) / grip)
            lever = total(free * ties.outward * by_angle)
            turn = np.where(held, 0.0, -lever / grip)
            demand = self._load + total(ties.outward * fixed) + lever * angle
            prices, supplied = self._supply.clear(demand, total(free / stiffness) - lever * turn)
            angles = angle + turn * prices
            wanted = base + by_angle * angles[ties.bus] + by_price * prices[ties.bus]
            flows = np.clip(wanted, ties.least, ties.most)
            wrong = ~(np.abs(flows - np.where(free, wanted, limit)) <= _ROUNDING * np.abs(flows))
            if not wrong.any():
                break
            unpriced = base + by_angle * np.where(np.isfinite(angles), angles, angle)[ties.bus]
            self._sides = np.where(total(wrong)[ties.bus], self._sides_at(unpriced, by_price), self._sides)
        # From a far point, the flows are small differences of large terms. The free ones take up that rounding.
        short, slack = self._load + total(ties.outward * flows) - supplied, free / stiffness
        terms = np.abs(base) + np.abs(wanted - base) + np.abs(by_price * prices[ties.bus])
        size = np.abs(self._load) + np.abs(supplied) + total(np.abs(flows) + free * terms)
        flows = flows - np.where(free, ties.outward * slack * (short / total(slack))[ties.bus], 0.0)
        return flows, angles, prices, supplied, (total(wrong) == 0) & (np.abs(short) <= _ROUNDING * size)

    def _sides_at(self, unpriced: Array, by_price: Array) -> Array:
        """The right guess if the angles are right: a flow is at a limit if its bus wants more when it gets there."""
        ties, (tie, other), beyond = self._ties, self._siblings, []
        for limit, sign in ((ties.most, 1), (ties.least, -1)):
            prices = (limit - unpriced) / by_price
            flows = np.clip(unpriced[other] + by_price[other] * prices[tie], ties.least[other], ties.most[other])
            demand = self._load[ties.bus] + np.bincount(tie, ties.outward[other] * flows)
            beyond.append(sign * ties.outward * (self._supply.at_ties(prices) - demand) > 0)
        return beyond[0] - 1.0 * beyond[1]


def _is_plain(program: RegionProgram) -> bool:
    split, own, ties = program.split, program.own, program.ties
    return bool(
        len(own.buses) == 1
        and 0 < len(ties) == len(own.corridors)
        and not len(own.dc_lines)
        and (split.flow_per_degree[ties] == split.corridors.susceptance[ties]).all()
        and (split.corridors.least[ties] <= split.corridors.most[ties]).all()
        and (np.abs(program.fleet.pieces[:2]) <= _LARGEST_OUTPUT).all()
    )


def _ties(bus: int, program: RegionProgram, first: int) -> _Ties:
    start, _, susceptance, offset, least, most = program.split.corridors.only(program.ties)
    outward, unit = np.where(program.holds(start), 1.0, -1.0), program.split.angle_unit[program.ties]
    limits = np.sort([susceptance * least + offset, susceptance * most + offset], axis=0)
    places = np.full(len(start), bus), first + program.flows, first + program.middles
    return _Ties(*places, outward, unit, outward * unit / (2 * susceptance), offset, *limits)

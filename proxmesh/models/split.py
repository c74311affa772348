"""A grid dealt out to the agents, once for all those of a process. The buses and lines alone decide who gets what."""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from proxmesh.errors import InputError
from proxmesh.files.source import Source
from proxmesh.models.corridors import merge_lines
from proxmesh.models.fleet import Fleet
from proxmesh.models.grid import CONVENTIONS, Grid, Indices, read_grid
from proxmesh.models.inputs import choice, sharers
from proxmesh.models.partition import components, partition
from proxmesh.operators.base import Output
from proxmesh.operators.penalty import Array

_NEGLIGIBLE = 1e-6
"""A susceptance below this share of the typical one carries too little for its flow to stand for its angles."""


class Equipment(NamedTuple):
    """One agent's part of the grid, as rising indices. Corridors and lines count at both of their ends."""

    buses: Indices
    generators: Indices
    corridors: Indices
    lines: Indices
    dc_lines: Indices


class GridSplit:
    """Each bus's owner, the angles that are fixed, and the units in which tie lines are shared."""

    def __init__(self, grid: Grid, agents: int, convention: str, regions: str, alternating: bool) -> None:
        self.grid, self.lines, self.dc_lines = grid, grid.lines(convention, alternating), grid.dc_lines()
        self.corridors, self.corridor_of = merge_lines(self.lines)
        self.convention, self._regions, self._alternating = convention, regions, alternating
        pairs = list(zip(self.lines.start.tolist(), self.lines.end.tolist(), strict=True))
        self.owners = owners = _owners(grid, pairs, agents, regions)
        self.islands = np.array(components(len(owners), pairs))
        """For each bus, the first bus of its island."""
        self.references = grid.references(convention)
        self.references |= dict.fromkeys(np.setdiff1d(self.islands, self.islands[list(self.references)]).tolist(), 0.0)

        start, end = self.corridors.start, self.corridors.end
        self.ties = owners[start] != owners[end]
        self.boundary = np.zeros(len(owners), dtype=bool)
        """The buses whose angles are the solution."""
        self.boundary[np.union1d(start[self.ties], end[self.ties]) if self.ties.any() else min(self.references)] = True
        single = np.bincount(self.islands[list(self.references)], minlength=len(owners)) == 1
        self.floating = (single & np.isin(np.arange(len(owners)), self.islands[start[self.ties]]))[self.islands]
        """The buses of the islands that span regions and have one reference, which says only where angles count from.
        Holding it would make the whole island wait for one bus, so their angles are shifted at the end instead."""

        sizes = np.abs(self.corridors.susceptance)
        typical = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
        self.flow_per_degree = np.where(sizes > _NEGLIGIBLE * typical, self.corridors.susceptance, typical)
        self.angle_unit = 2 / (1 / np.abs(self.flow_per_degree) + 1 / typical)
        """MW for each degree of a corridor's mid-angle, so that it weighs about as much as its flow."""

        self._members = [
            _Members(agents, *(owners[buses] for buses in ends))
            for ends in (
                [np.arange(len(owners))],
                [grid.generator_buses],
                [start, end],
                [self.lines.start, self.lines.end],
                [self.dc_lines.start, self.dc_lines.end],
            )
        ]

    def equipment(self, agent: int) -> Equipment:
        return Equipment(*(members.of(agent) for members in self._members))

    def bus_numbers(self, buses: Indices) -> list[int]:
        return [self.grid.numbers[bus] for bus in buses.tolist()]

    def tie_names(self, ties: Indices) -> list[str]:
        ends = (self.bus_numbers(buses[ties]) for buses in self.corridors[:2])
        return [f"{start}_{end}" for start, end in zip(*ends, strict=True)]

    def angle_shifts(self, buses: Indices, angles: Array) -> dict[str, float]:
        """For `final_sums`: how far each floating island's angles have to move, if its reference is among these."""
        return {
            self._shift_key(bus): self.references[bus] - angle
            for bus, angle in zip(buses.tolist(), angles.tolist(), strict=True)
            if bus in self.references and self.floating[bus]
        }

    def shifted(self, buses: Indices, angles: Array, sums: Mapping[str, float]) -> list[float]:
        """The angles as they count from the references."""
        return (angles + [sums.get(self._shift_key(bus), 0.0) for bus in buses]).tolist()

    def boundary_outputs(self, buses: Indices, **quantities: Sequence[float]) -> list[Output]:
        """For the solution: each of these, at those of the buses that end a tie line."""
        return [
            Output(kind * len(self.owners) + bus, f"{name}_{self.grid.numbers[bus]}", value)
            for kind, (name, values) in enumerate(quantities.items())
            for bus, value in zip(buses.tolist(), values, strict=True)
            if self.boundary[bus]
        ]

    def _shift_key(self, bus: int) -> str:
        return f"angle shift of the island of bus {self.grid.numbers[self.islands[bus]]}"

    @cached_property
    def common_data(self) -> dict[str, str]:
        """What every copy of the case must agree on. Loads, generators and costs are not part of it."""
        admittances = self.grid.admittances(self.lines.rows) if self._alternating else np.zeros(0)
        return {
            "convention": self.convention,
            "regions": self._regions,
            "the buses of the case": _digest(
                np.array(self.grid.numbers), *map(np.array, sorted(self.references.items()))
            ),
            "the lines of the case": _digest(*self.corridors, admittances.real, admittances.imag),
            "the DC lines of the case": _digest(*self.dc_lines),
            "the regions of the case": _digest(self.owners),
        }

    @cached_property
    def price_slope(self) -> float:
        """A typical price over a typical flow, from what this copy of the case holds. 0 if it has no costs.

        A flow is a sum of the injections on one side of a line, so it grows about as the root of the number of buses.
        """
        units = []
        for index in range(len(self.grid.generator_buses)):
            # A generator's faults are for its own region to report.
            with suppress(InputError):
                units.append(self.grid.generator(index))
        loads = np.abs(self.grid.demand + self.grid.shunt)
        span, price = Fleet(units).scales(float(loads.sum()))
        power = float(loads[loads > 0].mean()) if loads.any() else span / max(len(units), 1)
        return price / (power * len(loads) ** 0.5) if power else 0.0


_cached_split = lru_cache(maxsize=2)(GridSplit)


def split_case(
    agents: int, case: Source, convention: str, regions: str, present: Sequence[int] | None, alternating: bool
) -> GridSplit:
    """From the keys of `dc-opf` and `ac-opf`."""
    if case.own:
        raise InputError(
            f"{'ac' if alternating else 'dc'}-opf needs one case for the whole grid; remove {{agent}} from case"
        )
    if sharers(agents, present) < agents:
        raise InputError("power flows through every region, so a grid without one has no meaningful optimum")
    convention, regions = choice("convention", convention, CONVENTIONS), choice("regions", regions, ("auto", "areas"))
    return _cached_split(read_grid(case.path), agents, convention, regions, alternating)


class _Members:
    """The items of each agent, found without a search. Item k belongs to `owners[0][k]`, `owners[1][k]` and so on."""

    def __init__(self, agents: int, *owners: Indices) -> None:
        count = max(len(owners[0]), 1)
        keys = np.unique([owner * count + np.arange(len(owner)) for owner in owners])
        self._items, self._starts = keys % count, np.searchsorted(keys, np.arange(agents + 1) * count)

    def of(self, agent: int) -> Indices:
        return self._items[self._starts[agent] : self._starts[agent + 1]]


def _owners(grid: Grid, pairs: list[tuple[int, int]], agents: int, regions: str) -> Indices:
    buses = len(grid.numbers)
    if regions == "areas":
        areas, owners = np.unique(grid.areas, return_inverse=True)
        if len(areas) != agents:
            raise InputError(
                f'regions = "areas" needs one agent for each area, but there are {agents} agents and '
                f'{grid.path} has {len(areas)}; set agents = {len(areas)} or regions = "auto"'
            )
        return owners
    if agents > buses:
        raise InputError(f"{grid.path} has {buses} buses in service, too few for {agents} agents; use fewer agents")
    return np.array(partition(buses, pairs, agents))


def _digest(*columns: Array | Indices) -> str:
    """Reals count in single precision, so that another machine's rounding does not show. Adding 0 turns -0 into 0."""
    with np.errstate(over="ignore"):
        plain = [(column + 0).astype("<f4" if column.dtype.kind == "f" else "<i8") for column in columns]
    return hashlib.sha256(b"".join(column.tobytes() for column in plain)).hexdigest()[:16]

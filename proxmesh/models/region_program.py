"""One region of a DC power flow as the matrices of a quadratic program."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from proxmesh.models.fleet import Fleet
from proxmesh.models.grid import Indices
from proxmesh.models.split import GridSplit
from proxmesh.operators.penalty import Array

Entries = tuple[Indices, Indices, Array | float]
"""Rows, columns and values of a sparse matrix."""


class RegionProgram:
    """The region balances its own buses, and keeps every line that touches them within its limits.

    A tie corridor is cut in the middle. Its flow and the angle there are variables of both regions, and each gets
    the angle at its own end from them. The attributes `flows` to `outputs` say where each kind of variable is in x.
    """

    def __init__(self, split: GridSplit, agent: int) -> None:
        self.split, self.agent, self.own = split, agent, split.equipment(agent)
        own, grid, dc = self.own, split.grid, split.dc_lines
        self.ties = own.corridors[split.ties[own.corridors]]
        self.sent = self.holds(dc.start[own.dc_lines])
        """For each DC line, whether it starts here. That end bears its cost."""
        self.fleet = Fleet([grid.generator(unit) for unit in own.generators.tolist()])
        self._carriers = Fleet([grid.transfer(row) for row in dc.rows[own.dc_lines[self.sent]].tolist()])
        self.load = grid.demand[own.buses] + grid.shunt[own.buses]
        self.feeds = self.place(grid.generator_buses[own.generators])[self.fleet.owners]
        """The bus of each of the generators' pieces."""

        counts = [*[len(self.ties)] * 2, len(own.dc_lines), len(own.buses), len(self.feeds), len(self._carriers.owners)]
        self.size = sum(counts)
        self.flows, self.middles, self.transfers, self.angles, self.outputs, self._carried = np.split(
            np.arange(self.size), np.cumsum(counts[:-1])
        )
        self.lower, self.upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        self.quadratic, self.linear = np.zeros(self.size), np.zeros(self.size)
        for columns, fleet in ((self.outputs, self.fleet), (self._carried, self._carriers)):
            self.lower[columns], self.upper[columns], self.quadratic[columns], self.linear[columns] = fleet.pieces
        self.constant = self.fleet.constant + self._carriers.constant
        for column, bus in zip(self.angles, own.buses.tolist(), strict=True):
            if bus in split.references and not split.floating[bus]:
                self.lower[column] = self.upper[column] = split.references[bus]

        self._difference, self._at_zero = self._differences()
        self.limit_rows, self.limits, self.limited = self._limits()
        self.balance_rows, self.balances = self._equalities()

    def holds(self, buses: Indices) -> NDArray[np.bool_]:
        return self.split.owners[buses] == self.agent

    def place(self, buses: Indices) -> Indices:
        """Of own buses, among the region's."""
        return np.searchsorted(self.own.buses, buses)

    def differences(self, x: Array) -> Array:
        """The difference of angles along each corridor."""
        return self._difference @ x + self._at_zero

    def _matrix(self, height: int, *entries: Entries) -> sparse.csr_array:
        rows, columns, values = map(np.concatenate, zip(*(np.broadcast_arrays(*each) for each in entries), strict=True))
        return sparse.coo_array((values, (rows, columns)), shape=(height, self.size)).tocsr()

    def _differences(self) -> tuple[sparse.csr_array, Array]:
        split, own = self.split, self.own.corridors
        tie, inner = np.flatnonzero(split.ties[own]), np.flatnonzero(~split.ties[own])
        degrees = 1 / split.flow_per_degree[self.ties]
        at_zero = np.zeros(len(own))
        at_zero[tie] = -split.corridors.offset[self.ties] * degrees
        starts, ends = (self.angles[self.place(buses[own[inner]])] for buses in split.corridors[:2])
        return self._matrix(len(own), (tie, self.flows, degrees), (inner, starts, 1.0), (inner, ends, -1.0)), at_zero

    def _limits(self) -> tuple[sparse.csr_array, Array, Indices]:
        """Rows, limits, and the place of each among the upper limits of corridors and DC lines, then the lower."""
        corridors, dc, own = self.split.corridors, self.split.dc_lines, self.own
        taken = self._matrix(len(own.dc_lines), (np.arange(len(own.dc_lines)), self.transfers, 1.0))
        limits = np.concatenate(
            [
                corridors.most[own.corridors] - self._at_zero,
                dc.most[own.dc_lines],
                self._at_zero - corridors.least[own.corridors],
                -dc.least[own.dc_lines],
            ]
        )
        limited = np.flatnonzero(np.isfinite(limits))
        rows = sparse.vstack([self._difference, taken, -self._difference, -taken], "csr")
        return rows[limited], limits[limited], limited

    def _equalities(self) -> tuple[sparse.csr_array, Array]:
        """Each bus's balance, whose multiplier is its price; each tie's own end; and what each DC line takes."""
        split, own, dc = self.split, self.own, self.split.dc_lines
        start, end, susceptance, offset, _, _ = split.corridors.only(own.corridors)
        leaving, arriving = np.flatnonzero(self.holds(start)), np.flatnonzero(self.holds(end))
        tie, received = np.flatnonzero(split.ties[own.corridors]), self.holds(dc.end[own.dc_lines])
        outward, inward = own.dc_lines[self.sent], own.dc_lines[received]
        forward = self.holds(start[tie])
        ends = len(own.buses) + np.arange(len(tie))
        takes = len(own.buses) + len(tie) + np.arange(len(outward))
        height = len(own.buses) + len(tie) + len(outward)

        def by_corridor(rows: Indices, corridors: Indices, values: Array) -> sparse.csr_array:
            return sparse.csr_array((values, (rows, corridors)), shape=(height, len(start)))

        corridors = np.concatenate([leaving, arriving])
        buses = self.place(np.concatenate([start[leaving], end[arriving]]))
        signs = np.repeat([1.0, -1.0], [len(leaving), len(arriving)])
        on_differences = by_corridor(
            np.concatenate([buses, ends]),
            np.concatenate([corridors, tie]),
            np.concatenate([signs * susceptance[corridors], np.where(forward, 0.5, -0.5)]),
        )
        direct = self._matrix(
            height,
            (self.feeds, self.outputs, -1.0),
            (self.place(dc.start[outward]), self.transfers[self.sent], 1.0),
            (self.place(dc.end[inward]), self.transfers[received], dc.loss_rate[inward] - 1),
            (ends, self.middles, 1 / split.angle_unit[self.ties]),
            (ends, self.angles[self.place(np.where(forward, start[tie], end[tie]))], -1.0),
            (takes, self.transfers[self.sent], 1.0),
            (takes[self._carriers.owners], self._carried, -1.0),
        )
        drawn = on_differences @ self._at_zero
        drawn[: len(own.buses)] += self.load
        np.add.at(drawn, buses, signs * offset[corridors])
        np.add.at(drawn, self.place(dc.end[inward]), dc.fixed_loss[inward])
        return on_differences @ self._difference + direct, -drawn

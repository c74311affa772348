"""One region of an AC power flow as a nonlinear program, with voltages in polar form and powers in MW and MVAr."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from proxmesh.models.fleet import Fleet
from proxmesh.models.grid import Indices, Lines
from proxmesh.models.split import GridSplit
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.qp.libraries import library

ca = library("casadi", "casadi")

Names = Sequence[str] | NDArray[np.object_]


class AcProgram:
    """The region balances its own buses, and keeps its own ends of the lines within their limits.

    It has a copy of the voltage at the far end of each tie line. `shared` fixes the voltages at both ends of a tie
    corridor by four numbers: the P and Q at its middle, and the mean angle and magnitude. All four are in MW or MVAr.
    """

    def __init__(self, split: GridSplit, agent: int) -> None:
        self.split, self._agent, self.own, self.opti = split, agent, split.equipment(agent), ca.Opti()
        own, grid = self.own, split.grid
        self.rows: list[str] = []
        """What each row of the constraints is called."""
        self.lines = lines = Lines._make(column[own.lines] for column in split.lines)
        self._buses = np.concatenate([own.buses, np.setdiff1d([lines.start, lines.end], own.buses)])
        """The own, and then the far ends."""
        self._cost: Any = 0
        self._voltages()
        self._flows()
        self._generators()
        drawn = self._dc_lines()

        reactive, square = grid.ac_buses(), self.voltage**2
        self.load = ca.DM(grid.demand[own.buses]) + ca.DM(grid.shunt[own.buses]) * square
        self.reactive_load = (
            ca.DM(reactive.reactive_demand[own.buses]) - ca.DM(reactive.reactive_shunt[own.buses]) * square
        )
        self.prices = self._balance("MW", self.load - self.generation + drawn[0], self.active)
        """Where the balances are among the rows. Their multipliers are the prices."""
        reactive_need = self.reactive_load - self.reactive_generation + drawn[1]
        self.reactive_prices = self._balance("MVAr", reactive_need, self.reactive)
        self.opti.minimize(self._cost)
        self.shared = self._ties()

    def holds(self, buses: Indices) -> Any:
        return self.split.owners[buses] == self._agent

    def _balance(self, unit: str, need: Any, flows: Sequence[Any]) -> slice:
        """What each own bus needs comes in through its lines."""
        sent = self._at_buses(self.lines.start, flows[0]) + self._at_buses(self.lines.end, flows[1])
        names = [f"the balance of {unit} at bus {number}" for number in self.split.bus_numbers(self.own.buses)]
        return self._require(need + sent, zero := np.zeros(len(names)), zero, names)

    def _voltages(self) -> None:
        split, buses, count = self.split, self._buses, len(self.own.buses)
        limits, numbers = split.grid.ac_buses(), split.bus_numbers(buses)
        least, most = limits.least[buses].clip(0), limits.most[buses]
        self._magnitudes = self._variable(
            np.clip(1.0, least, most), least, most, [f"the voltage limits of bus {at}" for at in numbers]
        )
        islands = {split.islands[bus]: angle for bus, angle in split.references.items()}
        start = np.array([split.references.get(bus, islands[split.islands[bus]]) for bus in buses.tolist()])
        held = np.isin(buses, list(split.references)) & ~split.floating[buses] & self.holds(buses)
        free = np.where(held, 0, np.inf)
        self._angles = self._variable(start, start - free, start + free, [f"the angle of bus {at}" for at in numbers])
        self.voltage, self.angle = self._magnitudes[:count], self._angles[:count]

    def _flows(self) -> None:
        """`active` and `reactive` have the powers into the lines at their starts, and at their ends."""
        split, lines = self.split, self.lines
        admittances = split.grid.base_mva * split.grid.admittances(lines.rows)
        voltages = [self._of_buses(self._magnitudes, ends) for ends in (lines.start, lines.end)]
        self.difference = self._of_buses(self._angles, lines.start) - self._of_buses(self._angles, lines.end)
        ends = zip(lines.rows.tolist(), split.bus_numbers(lines.start), split.bus_numbers(lines.end), strict=True)
        names = np.array([f"line {row + 1} (bus {start} to {end})" for row, start, end in ends], dtype=object)
        self.active, self.reactive = [], []
        for near, buses in enumerate((lines.start, lines.end)):
            own, other = admittances[near, near], admittances[near, 1 - near]
            square, product = voltages[near] ** 2, voltages[0] * voltages[1] * ca.DM(abs(other))
            phase = (-1) ** near * np.radians(1) * self.difference - ca.DM(np.angle(other))
            self.active.append(active := ca.DM(own.real) * square + product * ca.cos(phase))
            self.reactive.append(reactive := product * ca.sin(phase) - ca.DM(own.imag) * square)
            # Over twice the rating, a small excess of the square is one in MVA.
            rating = np.where(self.holds(buses), lines.rating, np.inf)
            rated = [f"RATE_A = {limit:g} MVA of {name}" for limit, name in zip(rating, names, strict=True)]
            self._require((active**2 + reactive**2) * ca.DM(0.5 / rating), -np.inf * rating, rating / 2, rated)
        self._require(self.difference, lines.least, lines.most, "the angle limits of " + names)

    def _generators(self) -> None:
        grid, units = self.split.grid, self.own.generators.tolist()
        buses, self.fleet = grid.generator_buses[units], Fleet([grid.generator(unit) for unit in units])
        pairs = zip(self.fleet.names, self.split.bus_numbers(buses), strict=True)
        names = np.array([f"generator {name} at bus {bus}" for name, bus in pairs], dtype=object)
        self.output = self._dispatched(self.fleet, "PMIN or PMAX of " + names)
        reactive = Fleet([grid.reactive_generator(unit) for unit in units])
        self.reactive_output = self._dispatched(reactive, "QMIN or QMAX of " + names)
        self.generation = self._at_buses(buses, self.output)
        self.reactive_generation = self._at_buses(buses, self.reactive_output)
        for at, unit in enumerate(units if self.split.convention == "matpower" else ()):
            for a, b, least, most in grid.capability(unit):
                mix = a * self.output[at] + b * self.reactive_output[at]
                self._require(mix, np.array([least]), np.array([most]), [f"the capability of {names[at]}"])

    def _dc_lines(self) -> tuple[Any, Any]:
        """The MW and the MVAr that they draw at each bus. The end where a line starts bears its cost."""
        grid, dc = (
            self.split.grid,
            type(self.split.dc_lines)._make(each[self.own.dc_lines] for each in self.split.dc_lines),
        )
        names = np.array([f"the limits of DC line {row + 1}" for row in dc.rows.tolist()], dtype=object)
        self.transfers = self._variable(np.clip(0.0, dc.least, dc.most), dc.least, dc.most, names)
        self.sent = np.flatnonzero(self.holds(dc.start))
        carried = self._dispatched(Fleet([grid.transfer(row) for row in dc.rows[self.sent].tolist()]), names[self.sent])
        zero = np.zeros(len(self.sent))
        self._require(_chosen(self.transfers, self.sent) - carried, zero, zero, names[self.sent])
        delivered = ca.DM(1 - dc.loss_rate) * self.transfers - ca.DM(dc.fixed_loss)
        injected, limits = 0, grid.converter_limits(dc.rows)
        for buses, least, most in ((dc.start, *limits[:2]), (dc.end, *limits[2:])):
            here = self.holds(buses)
            converters = self._variable(np.clip(0.0, least, most)[here], least[here], most[here], names[here])
            injected += self._at_buses(buses[here], converters)
        crossing = np.flatnonzero(self.holds(dc.start) != self.holds(dc.end)).tolist()
        self._dc_shared = {f"dc_flow_{dc.rows[at] + 1}": self.transfers[at] for at in crossing}
        return self._at_buses(dc.start, self.transfers) - self._at_buses(dc.end, delivered), -injected

    def _ties(self) -> dict[str, Any]:
        split, lines = self.split, self.lines
        ties = self.own.corridors[split.ties[self.own.corridors]]
        along = (split.corridor_of[self.own.lines] == ties[:, None]) * np.where(lines.start <= lines.end, 0.5, -0.5)
        ends, unit = [buses[ties] for buses in split.corridors[:2]], ca.DM(split.angle_unit[ties] / 2)
        quantities = {
            "flow": _times(along, self.active[0] - self.active[1]),
            "reactive_flow": _times(along, self.reactive[0] - self.reactive[1]),
            "mid_angle": unit * sum(self._of_buses(self._angles, buses) for buses in ends),
            "mid_voltage": np.degrees(1) * unit * sum(self._of_buses(self._magnitudes, buses) - 1 for buses in ends),
        }
        names = split.tie_names(ties)
        shared = {f"{kind}_{name}": each[at] for kind, each in quantities.items() for at, name in enumerate(names)}
        # With no tie line there is nothing to agree on, but z cannot be empty.
        return shared | self._dc_shared or {f"angle_deg_{split.grid.numbers[self._buses[0]]}": self.angle[0]}

    def _dispatched(self, fleet: Fleet, names: Any) -> Any:
        """Each unit's output, whose cost is added to the region's."""
        lower, upper, quadratic, linear = fleet.pieces
        idle = np.clip(0.0, lower, upper)
        middle = np.add(lower, upper, out=2 * idle, where=np.isfinite(lower) & np.isfinite(upper)) / 2
        amounts = self._variable(middle, lower, upper, names[fleet.owners])
        self._cost += ca.sum1((ca.DM(quadratic) * amounts + ca.DM(linear)) * amounts) + fleet.constant
        return _times(fleet.owners == np.arange(len(fleet.names))[:, None], amounts)

    def _variable(self, guess: Array, least: Array, most: Array, names: Names) -> Any:
        if not len(guess):
            return ca.MX(0, 1)
        self.opti.set_initial(variable := self.opti.variable(len(guess)), guess)
        self._require(variable, least, most, names)
        return variable

    def _require(self, values: Any, least: Array, most: Array, names: Names) -> slice:
        """Returns the rows that it adds, which are those with a finite limit."""
        first, limited = len(self.rows), np.flatnonzero(np.isfinite(least) | np.isfinite(most))
        if len(limited):
            self.opti.subject_to(self.opti.bounded(least[limited], _chosen(values, limited), most[limited]))
            self.rows += [names[at] for at in limited.tolist()]
        return slice(first, len(self.rows))

    def _of_buses(self, values: Any, buses: Indices) -> Any:
        order = np.argsort(self._buses)
        return _chosen(values, order[np.searchsorted(self._buses[order], buses)])

    def _at_buses(self, buses: Indices, values: Any) -> Any:
        """For each own bus, the sum of the values there."""
        here = np.flatnonzero(self.holds(buses))
        entries = np.ones(len(here)), (np.searchsorted(self.own.buses, buses[here]), here)
        return _times(sparse.coo_array(entries, (len(self.own.buses), len(buses))), values)


def _chosen(column: Any, places: Indices) -> Any:
    return column[places.tolist(), 0] if len(places) else ca.MX(0, 1)


def _times(matrix: Any, column: Any) -> Any:
    entries = sparse.coo_array(matrix, dtype=float)
    given = ca.DM.triplet(entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), *entries.shape)
    return ca.densify(ca.mtimes(given, column))

"""One region of an AC power flow as an agent: its answer in a power engineer's terms."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from proxmesh.models.ac_program import AcProgram
from proxmesh.models.grid_results import dc_line_table, exhibits
from proxmesh.models.split import GridSplit
from proxmesh.operators.base import Decisions, Declaration, Prox, Report
from proxmesh.operators.display import Chart, Exhibit, Quantity
from proxmesh.operators.forms.opti.operator import OptiOperator
from proxmesh.operators.penalty import Array


class AcRegion(OptiOperator):
    """z is four numbers for each tie corridor, and the flow of each DC line to another region."""

    status_advice = MappingProxyType(
        {"locally_infeasible": "the generators, lines and voltages cannot serve the load; widen one of these limits"}
    )

    def __init__(self, split: GridSplit, agent: int) -> None:
        self._split, self._region = split, AcProgram(split, agent)
        self.names = list(self._region.shared)
        self.declarations = [Declaration(name) for name in self.names]
        super().__init__(self._region.opti, list(zip(self.declarations, self._region.shared.values(), strict=True)), {})
        self.common_data = split.common_data

    def describe(self, row: int) -> str:
        return self._region.rows[row]

    def curvature(self, z: Array) -> Array:
        return np.full(len(z), self._split.price_slope)

    def decisions(self, step: Prox) -> Decisions:
        region = self._region
        return {
            "generator": region.fleet.names,
            "bus": self._split.bus_numbers(self._split.grid.generator_buses[region.own.generators]),
            "output_mw": self._at(step, region.output).tolist(),
            "output_mvar": self._at(step, region.reactive_output).tolist(),
        }

    def final_sums(self, step: Prox) -> Mapping[str, float]:
        return self._split.angle_shifts(self._region.own.buses, self._at(step, self._region.angle))

    def final_report(self, step: Prox, sums: Mapping[str, float]) -> Report:
        split, region, buses = self._split, self._region, self._region.own.buses
        angles, voltages = (
            split.shifted(buses, self._at(step, region.angle), sums),
            self._at(step, region.voltage).tolist(),
        )
        tables: dict[str, Decisions] = {
            "buses": {
                "bus": split.bus_numbers(buses),
                "price": self.multipliers(step)[region.prices].tolist(),
                "reactive_price": self.multipliers(step)[region.reactive_prices].tolist(),
                "voltage_pu": voltages,
                "angle_deg": angles,
                "load_mw": self._at(step, region.load).tolist(),
                "load_mvar": self._at(step, region.reactive_load).tolist(),
                "generation_mw": self._at(step, region.generation).tolist(),
                "generation_mvar": self._at(step, region.reactive_generation).tolist(),
            },
            "lines": self._lines(step),
        }
        if len(split.dc_lines.rows):
            flows = self._at(step, region.transfers)[region.sent]
            tables["dc_lines"] = dc_line_table(split, region.own.dc_lines[region.sent], flows)
        return Report(split.boundary_outputs(buses, angle_deg=angles, voltage_pu=voltages), tables)

    def display(self, step: Prox, sums: Mapping[str, float]) -> Sequence[Exhibit]:
        region, lines, limits = self._region, self._lines(step), self._split.grid.ac_buses()
        buses, prices = self._split.bus_numbers(region.own.buses), self.multipliers(step)[region.prices]
        bounds = {"VMIN": limits.least[region.own.buses], "VMAX": limits.most[region.own.buses]}
        voltages = {"voltage": self._at(step, region.voltage)}
        return [
            *exhibits(buses, self._at(step, region.load), prices, self.objective(step), lines),
            Quantity("losses", sum(map(float, lines["loss_mw"])), "MW"),
            Chart("Bus voltage", list(map(str, buses)), "per unit", lines=voltages, limits=bounds, axis="bus"),
        ]

    def _lines(self, step: Prox) -> Decisions:
        region, lines = self._region, self._region.lines
        own = region.holds(lines.start)
        active, reactive = (
            np.array([self._at(step, end)[own] for end in each]) for each in (region.active, region.reactive)
        )
        return {
            "line": (lines.rows[own] + 1).tolist(),
            "from_bus": self._split.bus_numbers(lines.start[own]),
            "to_bus": self._split.bus_numbers(lines.end[own]),
            "flow_mw": active[0].tolist(),
            "flow_mvar": reactive[0].tolist(),
            "loss_mw": active.sum(axis=0).tolist(),
            "limit_mva": lines.rating[own].tolist(),
            "loading_percent": (100 * np.hypot(active, reactive).max(axis=0) / lines.rating[own]).tolist(),
            "angle_difference_deg": self._at(step, region.difference)[own].tolist(),
        }

    def _at(self, step: Prox, expression: Any) -> Array:
        return np.ravel(self.evaluate(expression, step))

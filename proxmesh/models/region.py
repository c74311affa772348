"""One region of a DC power flow as an agent: what it shares, and its answer in a power engineer's terms."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType

import numpy as np

from proxmesh.errors import LocallyInfeasibleError
from proxmesh.models.bus_stack import BusStack
from proxmesh.models.conflicts import binding_limits, local_conflict
from proxmesh.models.grid_results import dc_line_table, exhibits
from proxmesh.models.region_program import RegionProgram
from proxmesh.models.split import GridSplit
from proxmesh.operators.base import Decisions, Declaration, NamedStack, Operator, Prox, Report
from proxmesh.operators.display import Exhibit
from proxmesh.operators.forms.program import QuadraticProgram
from proxmesh.operators.penalty import Accuracy, Array, Penalty

_MOST_NAMED = 8


class Region(QuadraticProgram):
    """z is the flow and the mid-angle of each tie corridor, and the flow of each DC line to another region, in MW."""

    status_advice = MappingProxyType(
        {"infeasible": "the generators and lines cannot serve the load; raise one of these limits, or lower the load"}
    )

    def __init__(self, split: GridSplit, agent: int) -> None:
        self._split = split
        self._program = program = RegionProgram(split, agent)
        dc, own = split.dc_lines, program.own
        crossing = program.sent != program.holds(dc.end[own.dc_lines])
        ties = split.tie_names(program.ties)
        names = [f"{kind}_{tie}" for kind in ("flow", "mid_angle") for tie in ties]
        names += [f"dc_flow_{row + 1}" for row in dc.rows[own.dc_lines[crossing]]]
        shared = np.concatenate([program.flows, program.middles, program.transfers[crossing]])
        if not names:
            # With no tie line there is nothing to agree on, but z cannot be empty.
            bus = next(bus for bus in own.buses.tolist() if bus in split.references)
            names, shared = [f"angle_deg_{split.grid.numbers[bus]}"], program.angles[program.place(np.array([bus]))]
        super().__init__(
            2 * program.quadratic,
            program.linear,
            constant=program.constant,
            lower=program.lower,
            upper=program.upper,
            A=program.limit_rows,
            b=program.limits,
            A_eq=program.balance_rows,
            b_eq=program.balances,
            shared=shared,
        )
        self.names, self.declarations = names, [Declaration(name) for name in names]
        self.common_data = split.common_data

    def prox(self, point: Array, penalty: Penalty, accuracy: Accuracy, previous: Array) -> Prox:
        try:
            return super().prox(point, penalty, accuracy, previous)
        except LocallyInfeasibleError as error:
            named = "; ".join(local_conflict(self._program)[:_MOST_NAMED])
            raise LocallyInfeasibleError(f"{error}: {named}" if named else str(error)) from None

    @classmethod
    def stack_named(cls, operators: Sequence[Operator]) -> NamedStack | None:
        regions = [operator for operator in operators if isinstance(operator, Region)]
        return BusStack.of(regions, [region._program for region in regions])

    def objective(self, step: Prox) -> float:
        """As the sum of the terms gives it, but quickly enough to ask thousands of regions at each check."""
        program, x = self._program, self._x(step)
        return float((program.quadratic * x + program.linear) @ x) + program.constant

    def piecewise_affine(self) -> bool:
        return True

    def curvature(self, z: Array) -> Array:
        return np.full(len(z), self._split.price_slope)

    def decisions(self, step: Prox) -> Decisions:
        program = self._program
        return {
            "generator": program.fleet.names,
            "bus": self._split.bus_numbers(self._split.grid.generator_buses[program.own.generators]),
            "output_mw": program.fleet.outputs(self._x(step)[program.outputs]),
        }

    def binding_constraints(self, step: Prox) -> list[str]:
        program = self._program
        return binding_limits(program, program.linear + 2 * program.quadratic * self._x(step), *self._multipliers(step))

    def final_sums(self, step: Prox) -> Mapping[str, float]:
        return self._split.angle_shifts(self._program.own.buses, self._x(step)[self._program.angles])

    def final_report(self, step: Prox, sums: Mapping[str, float]) -> Report:
        split, program, x = self._split, self._program, self._x(step)
        buses = program.own.buses
        angles = split.shifted(buses, x[program.angles], sums)
        tables: dict[str, Decisions] = {
            "buses": {
                "bus": self._split.bus_numbers(buses),
                "price": self._multipliers(step)[1][: len(buses)].tolist(),
                "angle_deg": angles,
                "load_mw": program.load.tolist(),
                "generation_mw": np.bincount(program.feeds, x[program.outputs], len(buses)).astype(float).tolist(),
            },
            "lines": self._lines(x),
        }
        if len(split.dc_lines.rows):
            tables["dc_lines"] = dc_line_table(
                split, program.own.dc_lines[program.sent], x[program.transfers[program.sent]]
            )
        return Report(split.boundary_outputs(buses, angle_deg=angles), tables)

    def display(self, step: Prox, sums: Mapping[str, float]) -> Sequence[Exhibit]:
        program = self._program
        buses, prices = program.own.buses, self._multipliers(step)[1]
        return exhibits(
            self._split.bus_numbers(buses),
            program.load,
            prices[: len(buses)],
            self.objective(step),
            self._lines(self._x(step)),
        )

    def _multipliers(self, step: Prox) -> tuple[Array, Array]:
        """Of the limits, and of the balances and other equalities."""
        assert step.duals is not None
        *limits, balances = step.duals().rows
        return np.concatenate([np.zeros(0), *limits]), balances

    def _lines(self, x: Array) -> Decisions:
        program, lines = self._program, self._split.lines
        own = program.own.lines[program.holds(lines.start[program.own.lines])]
        start, end = lines.start[own], lines.end[own]
        along = program.differences(x)[np.searchsorted(program.own.corridors, self._split.corridor_of[own])]
        difference = np.where(start <= end, along, -along)
        flow = lines.susceptance[own] * (difference - lines.shift[own])
        return {
            "line": (lines.rows[own] + 1).tolist(),
            "from_bus": self._split.bus_numbers(start),
            "to_bus": self._split.bus_numbers(end),
            "flow_mw": flow.tolist(),
            "limit_mw": lines.rating[own].tolist(),
            "loading_percent": (100 * np.abs(flow) / lines.rating[own]).tolist(),
            "angle_difference_deg": difference.tolist(),
        }

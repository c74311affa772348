"""Economic dispatch: generators meet the total demand at least cost, and only the price travels (Example 2.3)."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from proxmesh.errors import InputError, LocallyUnboundedError
from proxmesh.files.source import Source
from proxmesh.files.table import Table
from proxmesh.models.fleet import Fleet, Generator, from_table
from proxmesh.models.grid import Grid, read_grid
from proxmesh.models.inputs import OWN_FILES, Currency, number, open_table, sharers
from proxmesh.models.supply import Supply
from proxmesh.operators.base import Decisions, Operator, Prox
from proxmesh.operators.display import Chart, Exhibit, Quantity
from proxmesh.operators.penalty import Accuracy, Array, Penalty, Shape

PATHS = ("case", "generators")


def build(
    agent: int,
    agents: int,
    *,
    case: Source | None = None,
    generators: Source | None = None,
    demand: float | None = None,
    currency: str | None = None,
    encoding: str | None = None,
    present: Sequence[int] | None = None,
) -> Operator:
    source = case or generators
    if source is None or (case and generators) or (generators and demand is None):
        raise InputError("dispatch needs either case (a MATPOWER file), or generators (a table) and demand (in MW)")
    if case:
        grid = read_grid(case.path)
        units, costs = _generators(grid)
        total = float(grid.demand.sum())
    else:
        units, costs = _generators(open_table(source, encoding))
    own_demand = source.own and demand is None
    if demand is not None:
        total = number("demand", demand)
    if own_demand and sharers(agents, present) < agents:
        raise InputError("each agent's case has its own loads, so the whole demand is unknown; state it as demand")
    load = total if own_demand else total / sharers(agents, present)
    producer = Producer(Fleet(units if source.own else units[agent::agents]), load)
    producer.currency = Currency.checked(("$" if case else "") if currency is None else currency)
    producer.prefix = f"{agent}/" if source.own else ""
    producer.common_data = {
        "demand (or the loads in case)": "that of its own case" if own_demand else total,
        "the generators (in case or generators)": OWN_FILES if source.own else costs,
    }
    return producer


@lru_cache(maxsize=1)
def _generators(source: Grid | Table) -> tuple[list[Generator], list[Array]]:
    """Those in service, and their limits and costs as arrays. The agents that split one file share the work."""
    if isinstance(source, Table):
        units = from_table(source)
    else:
        units = [source.generator(index) for index in range(len(source.generator_buses))]
    return units, [*Fleet(units).pieces, np.array([unit.constant for unit in units])]


class Producer(Operator):
    """What a fleet supplies at the price, less this agent's share of the demand."""

    size = 1
    equalities = 1
    names = ("price",)
    shape = Shape.DIAGONAL
    currency = Currency("")
    prefix = ""
    """Tells its generators from another agent's in a chart, where they go by their row in each agent's own file."""
    status_advice = {
        "infeasible": "the generators in service cannot meet the demand; it must lie between the sums of their pmin "
        "and of their pmax, all in MW",
        "unbounded": "a generator with no upper limit sells below what one with no lower limit pays; give them limits",
    }

    def __init__(self, fleet: Fleet, load: float) -> None:
        self.fleet, self.load = fleet, load
        self._supply = Supply(fleet.pieces)
        lower, upper, quadratic, linear = fleet.pieces
        sells = linear[(quadratic == 0) & (upper == np.inf)].min(initial=np.inf)
        buys = linear[(quadratic == 0) & (lower == -np.inf)].max(initial=-np.inf)
        self._arbitrage = bool(sells < buys)

    def prox(self, point: Array, penalty: Penalty, accuracy: Accuracy, previous: Array) -> Prox:
        if self._arbitrage:
            raise LocallyUnboundedError("a generator with no upper limit sells below what one with no lower limit pays")
        price, amounts = self._supply.clear(self.load, float(penalty.diagonal(1)[0]), float(point[0]))
        return Prox(np.array([price]), private=amounts)

    def objective(self, step: Prox) -> float:
        return self.fleet.pieces.cost(np.asarray(step.private)) + self.fleet.constant

    def coupling(self, step: Prox) -> Array:
        return np.array([self.load - np.asarray(step.private).sum()])

    def decisions(self, step: Prox) -> Decisions:
        return {"generator": self.fleet.names, "output_mw": self.fleet.outputs(np.asarray(step.private))}

    def display(self, step: Prox, sums: Mapping[str, float]) -> Sequence[Exhibit]:
        fleet = self.fleet
        names = [self.prefix * name.isdigit() + name for name in fleet.names]
        outputs = fleet.outputs(np.asarray(step.private))
        limits = {"pmax": fleet.outputs(fleet.pieces.upper), "pmin": fleet.outputs(fleet.pieces.lower)}
        return [
            Quantity("price", step.z[0], self.currency.per("MWh"), private=False),
            Quantity("total output", sum(outputs), "MW"),
            Quantity("cost", self.objective(step), self.currency.per("h")),
            Chart("Output", names, "MW", bars={"": outputs}, limits=limits, axis="generator"),
        ]

    def piecewise_affine(self) -> bool:
        return True

    def curvature(self, z: Array) -> Array:
        span, marginal = self.fleet.scales(self.load)
        price = max(marginal, abs(float(z[0])))
        return np.array([span / price if price else 0.0])

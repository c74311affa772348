"""Economic dispatch: generators meet the total demand at least cost, and only the price travels (Example 2.3)."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from proxmesh.errors import InputError, LocallyUnboundedError
from proxmesh.files.source import Source
from proxmesh.files.table import Table
from proxmesh.models.columns import Columns, Naming
from proxmesh.models.fleet import FIELDS, Fleet, Generator, from_table
from proxmesh.models.grid import Grid, read_grid
from proxmesh.models.inputs import OWN_FILES, Currency, number, open_table, sharers
from proxmesh.models.supply import Supply
from proxmesh.operators.base import MINIMUM, Decisions, Operator, Output, Prox, Report
from proxmesh.operators.display import Chart, Exhibit, Quantity
from proxmesh.operators.penalty import Accuracy, Array, Penalty, Shape

PATHS = ("case", "generators")
_SPARE = "spare capacity of the running generators"
_SIZE = "size of the outputs"
_NEXT_COST = MINIMUM + "the marginal cost at which an idle generator starts"
_ROUNDING = 1e-9


def build(
    agent: int,
    agents: int,
    *,
    case: Source | None = None,
    generators: Source | None = None,
    demand: float | None = None,
    currency: str | None = None,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    encoding: str | None = None,
    present: Sequence[int] | None = None,
) -> Operator:
    source = case or generators
    if source is None or (case and generators) or (generators and demand is None):
        raise InputError("dispatch needs either case (a MATPOWER file), or generators (a table) and demand (in MW)")
    if case and (columns or units):
        raise InputError("columns and units describe a table of generators, and mean nothing for a case; remove them")
    naming = Naming.checked(FIELDS, columns, units)
    if case:
        grid = read_grid(case.path)
        fleet, costs, money = _generators(grid, naming)
        total = float(grid.demand.sum())
    else:
        fleet, costs, money = _generators(open_table(source, encoding), naming)
    own_demand = source.own and demand is None
    if demand is not None:
        total = number("demand", demand)
    if own_demand and sharers(agents, present) < agents:
        raise InputError("each agent's case has its own loads, so the whole demand is unknown; state it as demand")
    load = total if own_demand else total / sharers(agents, present)
    producer = Producer(Fleet(fleet if source.own else fleet[agent::agents]), load)
    producer.currency = Currency.checked(("$" if case else "") if currency is None else currency, money)
    producer.prefix = f"{agent}/" if source.own else ""
    producer.common_data = {
        "demand (or the loads in case)": "that of its own case" if own_demand else total,
        "the generators (in case or generators)": OWN_FILES if source.own else costs,
        # A symbol such as $ may be any of several currencies, so only codes are compared.
        **({"the currency of the costs": money} if money.isupper() else {}),
    }
    return producer


@lru_cache(maxsize=1)
def _generators(source: Grid | Table, naming: Naming) -> tuple[list[Generator], list[Array], str]:
    """Those in service, their limits and costs as arrays, and the currency that a table names.

    The agents that split one file share the work.
    """
    if isinstance(source, Table):
        columns = Columns(source, naming)
        units, currency = from_table(columns), columns.currency
    else:
        units, currency = [source.generator(index) for index in range(len(source.generator_buses))], ""
    return units, [*Fleet(units).pieces, np.array([unit.constant for unit in units])], currency


def _price_at_a_step(sums: Mapping[str, float]) -> float | None:
    """The cost of one more MW, if the demand exactly fills the running generators and another one can start.

    Every price between the last MW's cost and the next one's then balances the market, and the rounds end at any.
    """
    if sums.get("converged") and _SPARE in sums and abs(sums[_SPARE]) <= _ROUNDING * sums[_SIZE]:
        return sums[_NEXT_COST] if sums[_NEXT_COST] < np.inf else None
    return None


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

    def final_sums(self, step: Prox) -> Mapping[str, float]:
        """A piece of a cost curve counts as running once it is above its lower limit."""
        lower, upper, quadratic, linear = self.fleet.pieces
        amounts = np.asarray(step.private)
        idle = amounts <= lower
        starts = idle & (lower < upper)
        return {
            _SPARE: float(np.where(idle, lower, upper).sum()) - self.load,
            _SIZE: float(np.abs(amounts).sum()),
            _NEXT_COST: float((linear[starts] + 2 * quadratic[starts] * lower[starts]).min(initial=np.inf)),
        }

    def final_report(self, step: Prox, sums: Mapping[str, float]) -> Report:
        price = _price_at_a_step(sums)
        return Report() if price is None else Report([Output(0, "price", price)])

    def display(self, step: Prox, sums: Mapping[str, float]) -> Sequence[Exhibit]:
        fleet = self.fleet
        names = [self.prefix * name.isdigit() + name for name in fleet.names]
        outputs = fleet.outputs(np.asarray(step.private))
        limits = {"pmax": fleet.outputs(fleet.pieces.upper), "pmin": fleet.outputs(fleet.pieces.lower)}
        price = _price_at_a_step(sums)
        return [
            Quantity("price", step.z[0] if price is None else price, self.currency.per("MWh"), private=False),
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

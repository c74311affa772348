"""What DC and AC power flow report alike."""

from collections.abc import Sequence

import numpy as np

from proxmesh.models.grid import Indices
from proxmesh.models.split import GridSplit
from proxmesh.operators.base import Decisions
from proxmesh.operators.display import AT_LIMIT, Chart, Exhibit, Quantity
from proxmesh.operators.penalty import Array


def exhibits(buses: Sequence[int], load: Array, prices: Array, cost: float, lines: Decisions) -> list[Exhibit]:
    """For a region's buses, and its table of lines."""
    loading = np.array(lines["loading_percent"]) / 100
    links = list(zip(map(str, lines["from_bus"]), map(str, lines["to_bus"]), loading, strict=True))
    return [
        Quantity("load", load.sum(), "MW"),
        Quantity("cost", cost, "$/h"),
        Quantity("congested lines", int(np.count_nonzero(loading >= AT_LIMIT))),
        Chart("Bus price", list(map(str, buses)), "$/MWh", bars={"": prices}, links=links, axis="bus"),
    ]


def dc_line_table(split: GridSplit, lines: Indices, flow: Array) -> Decisions:
    dc = split.dc_lines
    return {
        "dc_line": (dc.rows[lines] + 1).tolist(),
        "from_bus": split.bus_numbers(dc.start[lines]),
        "to_bus": split.bus_numbers(dc.end[lines]),
        "flow_mw": flow.tolist(),
        "loss_mw": (dc.fixed_loss[lines] + dc.loss_rate[lines] * flow).tolist(),
        "min_mw": dc.least[lines].tolist(),
        "max_mw": dc.most[lines].tolist(),
    }

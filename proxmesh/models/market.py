"""Prices that clear the markets for several goods (Example 2.4).

Each trader's net supply is affine in the prices. The effect of one good's price on another need not be mutual, so no
cost function has these prices as its minimum.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from proxmesh.errors import InputError
from proxmesh.files.header import fold
from proxmesh.files.source import Source
from proxmesh.files.table import Table
from proxmesh.models.column_operator import ColumnOperator
from proxmesh.models.inputs import common_rows, data_columns, insist, open_table, own_rows, places
from proxmesh.operators.base import Operator
from proxmesh.operators.penalty import Array
from proxmesh.operators.terms.maps import Affine
from proxmesh.operators.terms.sets import Box

PATHS = ("traders",)


def build(agent: int, agents: int, *, traders: Source, encoding: str | None = None) -> Operator:
    table = open_table(traders, encoding)
    rows = own_rows(table, traders, agent, agents)
    sold, base = table.words("good", rows), table.numbers("base", rows)
    named = set(map(fold, sold))
    columns = data_columns(table, "good", "base", "trader")
    goods = [name for name in columns if fold(name) in named or not _holds_remarks(table, name)]
    if not goods:
        raise InputError(f"{traders.path} needs a column for each good, besides good and base")
    # The exact spelling comes first, since CO and Co may both be goods.
    position = {spelling(good): index for spelling in (fold, str) for index, good in enumerate(goods)}
    lines = np.array([position.get(good, position.get(fold(good), -1)) for good in sold], dtype=np.intp)
    insist(lines >= 0, places(table, rows), lambda row: f"the good {sold[row]!r} is none of the columns {goods}")
    response = np.zeros((len(goods), len(goods)))
    np.add.at(response, lines, np.column_stack([table.numbers(good, rows) for good in goods]))
    if np.linalg.eigvalsh(response + response.T)[0] < -1e-12 * np.abs(response).max():
        raise InputError(
            f"{table.place(rows.start)} and the rest of agent {agent}'s rows: net supply is not monotone in the "
            "prices; the matrix of responses plus its transpose must be positive semidefinite"
        )
    trader = Trader(traders.path, goods, response, np.bincount(lines, base, len(goods)).astype(float))
    trader.common_data = {"the rows of traders": common_rows(table, traders, ["good", "base", *goods])}
    return trader


def _holds_remarks(table: Table, column: str) -> bool:
    """Words and no number. A cell such as "2 kW" is a slip, and must be refused."""
    text = table.is_text(column)
    if not text.any() or not (text | table.missing(column)).all():
        return False
    return table.cell(column, int(text.argmax()))[:1].isalpha()


class Trader(ColumnOperator):
    """The net supply `base` + `response` prices, plus the normal cone of the nonnegative prices."""

    status_advice = dict.fromkeys(
        ("infeasible", "unbounded"),
        "some good is short at every price; check the signs of base, and that a trader supplies more of each good, "
        "or buys less, as its own price rises",
    )

    def __init__(self, path: Path, goods: list[str], response: Array, base: Array) -> None:
        super().__init__(path, goods)
        self._response, self._base = response, base

    def _arranged(self, order: list[int], names: list[str], labels: Sequence[str]) -> Operator:
        supply = Affine(self._response[np.ix_(order, order)], self._base[order]) + Box(0.0, np.inf)
        supply.names = names
        return supply

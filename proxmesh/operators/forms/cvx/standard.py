"""A convex problem as rows that are affine in the variables, with coefficients that are affine in the parameters."""

from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from proxmesh.operators.arrays import Indices
from proxmesh.operators.penalty import Array

OFFSET = -1
"""In place of a column: the entry is the row's constant."""
WEIGHT = -2
"""In place of a column: the entry multiplies the row's square or loss."""
UNIT = 0
"""The slot of the parameter vector that always holds 1."""


class Kind:
    """What the value r of a row stands for. Plain integers, since NumPy compares with an enum's members slowly."""

    COST = 0
    """r is added to the cost."""
    SQUARE = 1
    """The weight times r squared is added to the cost."""
    LOSS = 2
    """The weight times the row's function of r is added to the cost."""
    EQUAL = 3
    """r = 0."""
    BELOW = 4
    """r <= 0."""
    CONE = 5
    """r and the following rows lie in the row's cone."""
    SHARED = 6
    """The agents agree on r."""
    SUM_BELOW = 7
    """The sum of r over the agents is at most 0."""
    SUM_EQUAL = 8
    """The sum of r over the agents is 0."""
    HINT = 9
    """r is no part of the problem. It shows which parameters the user wrote beside which variables."""


class Entries(NamedTuple):
    """Each entry adds value * parameters[slot] to the coefficient of a column in a row."""

    row: Indices
    column: Indices
    slot: Indices
    value: Array


class Outputs(NamedTuple):
    """Each adds factor * (the number at `origin`) to the flat entry `place` of one of the user's variables or duals."""

    target: Indices
    place: Indices
    origin: Indices
    """A column for a variable, or -1 if the entry is always zero. A row for a dual."""
    factor: Array


@dataclass(frozen=True)
class StandardForm:
    width: int
    kinds: Indices
    details: NDArray[Any]
    """The function of each LOSS row, and the Cone of each CONE row."""
    entries: Entries

    def cones(self) -> tuple[list[Any], Indices]:
        """The cones in their order, and for each row the first row of its cone, or else the row itself."""
        rows, heads = np.flatnonzero(self.kinds == Kind.CONE), np.arange(len(self.kinds))
        cones = [cone for cone, run in groupby(self.details[rows]) for _ in range(len(list(run)) // cone.rows)]
        heights = np.array([cone.rows for cone in cones], dtype=np.intp)
        heads[rows] = np.repeat(rows[np.cumsum(heights) - heights], heights)
        return cones, heads

    def unfit_infinities(self, values: Array) -> Indices:
        """The entries whose `values` are infinite, other than a limit on a row or on a norm that stands for none."""
        if not len(found := np.flatnonzero(np.isinf(values))):
            return found
        rows, constant, heads = self.entries.row[found], self.entries.column[found] == OFFSET, self.cones()[1]
        kinds, positive = self.kinds[rows], values[found] > 0
        open_cones = rows[constant & positive & (kinds == Kind.CONE) & (heads[rows] == rows)]
        no_limit = np.isin(heads[rows], open_cones) | (~positive & np.isin(kinds, (Kind.BELOW, Kind.SUM_BELOW)))
        return found[~(constant & no_limit) & (kinds != Kind.HINT)]


Table = TypeVar("Table", Entries, Outputs)


def chosen(table: Table, which: Any) -> Table:
    return type(table)(*(column[which] for column in table))


def joined(kind: type[Table], tables: list[Table]) -> Table:
    none = np.zeros(0, dtype=np.intp)
    return kind(*map(np.concatenate, zip((none, none, none, np.zeros(0)), *tables, strict=True)))

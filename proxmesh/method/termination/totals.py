"""What the stopping test and the certificates read: for each coordinate, sums over the agents that hold it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from proxmesh.method.opening.space import Space
from proxmesh.method.rounds.agents import Steps
from proxmesh.method.rounds.holdings import Holdings
from proxmesh.method.rounds.sums import Selection
from proxmesh.method.termination.thresholds import EPSILON
from proxmesh.operators.penalty import Array, Penalty

MAXIMA = 2
"""The last rows of `Tally.rows` that are maximised instead of added."""


@dataclass(frozen=True, eq=False)
class Totals:
    """Each array has an entry for each coordinate, in that coordinate's own units."""

    holders: Array
    multiplier: NDArray[np.bool_]
    inequality: NDArray[np.bool_]
    mean: Array
    """Of the z_i."""
    z: Array
    """The largest |z_i|."""
    spread: Array
    """Half the range of the z_i."""
    force: Array
    """The mean of the v_i."""
    v: Array
    """The mean of the |v_i|."""
    work: Array
    """The sum of the v_i z_i."""
    coupling: Array
    """The coupled constraint that belongs to a multiplier."""
    penalty: Penalty
    """That of the steps, or its mean over the holders."""

    @cached_property
    def weight(self) -> Array:
        return self.penalty.diagonal(len(self.z))

    @cached_property
    def imbalance(self) -> Array:
        """The mean of the v_i with its rounding error, which grows as the step shrinks."""
        return np.abs(self.force) + EPSILON * self.weight * self.z

    def by_kind(self, values: Array, chosen: Selection = slice(None)) -> Array:
        """The sum over all copies of the variables, and that over the multipliers. `values` may be several rows, and
        holds the `chosen` coordinates alone."""
        holders, multiplier = self.holders[chosen], self.multiplier[chosen]
        return values @ np.array([holders * ~multiplier, holders * multiplier]).T


class Tally:
    """Turns a block's steps into rows for a sum by coordinate, and the summed rows into `Totals`."""

    def __init__(self, space: Space, holdings: Holdings) -> None:
        self._holdings, self._coupled = holdings, space.variables < space.size
        places = np.arange(space.size)
        self.multiplier = places >= space.variables
        self._inequality = self.multiplier & (places < space.variables + space.inequalities)

    def rows(self, steps: Steps, coupling: Array) -> Array:
        """The first is the sum of the z_i."""
        holdings, z, forces = self._holdings, steps.z, steps.forces()
        added = [z, forces, np.abs(forces), forces * z]
        if self._coupled or holdings.coordinates is not None:
            added.append(coupling)
        if holdings.coordinates is not None:
            added.append(steps.penalty.diagonal(z.size)[None])
        return np.array([*map(holdings.total, added), holdings.largest(z), holdings.largest(-z)])

    def totals(self, rows: Array, penalty: Penalty, chosen: Selection = slice(None)) -> Totals:
        """`rows` holds the `chosen` coordinates alone."""
        holders, (highest, minus_lowest) = self._holdings.holders[chosen], rows[-MAXIMA:]
        if self._holdings.coordinates is not None:
            penalty = Penalty(1.0, rows[5] / holders)
        elif not len(holders):
            penalty = Penalty(1.0)
        return Totals(
            holders,
            self.multiplier[chosen],
            self._inequality[chosen],
            mean=rows[0] / holders,
            z=np.maximum(highest, minus_lowest),
            spread=(highest + minus_lowest) / 2,
            force=rows[1] / holders,
            v=rows[2] / holders,
            work=rows[3],
            coupling=rows[4] if self._coupled else np.zeros(len(holders)),
            penalty=penalty,
        )

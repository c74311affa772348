"""For each coordinate, the sums over its holders from which the residuals are read.

Each step gives a z_i and a *force* v_i in T_i(z_i). They solve the problem when the z_i agree and the v_i cancel.

                 a shared variable                the multiplier of a coupled constraint
    primal side  its values z_i                   the agents' terms of the constraint, -v_i
    dual side    the costs' slopes v_i            its prices z_i
"""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from proxmesh.method.opening.space import Space
from proxmesh.method.rounds.agents import Agents, Terms
from proxmesh.method.rounds.holdings import Indices
from proxmesh.method.rounds.sums import Selection
from proxmesh.operators.arrays import Mask
from proxmesh.operators.penalty import Array, Penalty

EPSILON = 2.0**-52


class Side(NamedTuple):
    """The primal or the dual side of each coordinate, in that coordinate's own units."""

    residual: Array
    size: Array
    weight: Array
    """Turns a square of these into units of cost, by the present penalty."""
    rounding: Array
    """The error that a step's arithmetic leaves in the residual."""

    @property
    def error(self) -> Array:
        return self.residual + self.rounding


@dataclass(frozen=True, eq=False)
class Totals:
    """Each array has an entry for each coordinate."""

    holders: Array
    multiplier: Mask
    arrays: Indices
    """The number of the named array that each is an entry of, rising."""
    mean: Array
    """Of the z_i."""
    magnitude: Array
    """The largest |z_i|."""
    spread: Array
    """Half the range of the z_i."""
    imbalance: Array
    """The mean of the v_i."""
    force: Array
    """The mean of the |v_i|, or of the numbers that cancel in them if those are larger."""
    violation: Array
    """The most by which a constraint on it is missed, in the units that the user wrote that constraint in."""
    penalty: Penalty
    """That of the steps, or its mean over the holders."""

    @cached_property
    def weight(self) -> Array:
        return self.penalty.diagonal(len(self.mean))

    @cached_property
    def sides(self) -> tuple[Side, Side]:
        weight, rounding = self.weight, EPSILON * self.magnitude
        values = np.array([self.spread, self.magnitude, weight, rounding])
        forces = np.array([np.abs(self.imbalance), self.force, 1 / weight, weight * rounding])
        return Side(*np.where(self.multiplier, forces, values)), Side(*np.where(self.multiplier, values, forces))

    @property
    def primal(self) -> Side:
        return self.sides[0]

    @property
    def dual(self) -> Side:
        return self.sides[1]

    def largest_in_array(self, sizes: Array) -> Array:
        starts, numbers = self._array_starts
        return sizes if len(starts) == len(sizes) else np.maximum.reduceat(sizes, starts)[numbers]

    @cached_property
    def _array_starts(self) -> tuple[Indices, Indices]:
        """Where each array begins, and which of them each coordinate is in."""
        first = np.ones(len(self.arrays), bool)
        first[1:] = self.arrays[1:] > self.arrays[:-1]
        return first.nonzero()[0], first.cumsum() - 1


class Tally:
    """Turns a block's steps into rows for a sum by coordinate, and the summed rows into `Totals`."""

    def __init__(self, space: Space, agents: Agents, named: bool) -> None:
        self._holdings, self._coupled = agents.holdings, space.variables < space.size
        places, sizes = np.arange(space.size), [prod(shape) for shape in space.parts]
        self.multiplier = places >= space.variables
        self._inequality = self.multiplier & (places < space.variables + space.inequalities)
        self._joint = agents.holdings.copies(agents.holdings.holders > 1)
        self._arrays = np.repeat(np.arange(len(sizes)), sizes) if sizes else places
        self._gains = [agents.constraint_gains()] if named else []
        self.maxima = 2 + named
        """How many of the last rows are maximised, and not added."""

    def rows(self, z: Array, forces: Array, penalty: Penalty, terms: Terms | None = None) -> Array:
        """The first is the sum of the z_i."""
        holdings, sizes = self._holdings, np.abs(forces)
        if terms and self._coupled:  # A constraint that one agent holds alone has a token penalty, and no residual.
            sizes = np.maximum(sizes, terms.sizes * self._joint)
        added = [z, forces, sizes]
        if holdings.coordinates is not None:
            added.append(penalty.diagonal(z.size)[None])
        if self._coupled or holdings.coordinates is not None:
            added.append(terms.coupling if terms else np.zeros_like(z))
        return np.array([*map(holdings.total, added), *self._gains, holdings.largest(z), holdings.largest(-z)])

    def totals(self, rows: Array, penalty: Penalty, chosen: Selection = slice(None)) -> Totals:
        """`rows` holds the `chosen` coordinates alone."""
        holders, multiplier = self._holdings.holders[chosen], self.multiplier[chosen]
        if self._holdings.coordinates is not None:
            penalty = Penalty(1.0, rows[3] / holders)
        elif not len(holders):
            penalty = Penalty(1.0)
        highest, minus_lowest = rows[-2:]
        width = highest + minus_lowest
        violation = width * rows[-3] if self._gains else width
        if self._coupled:
            coupling = rows[-self.maxima - 1]
            violation = np.where(multiplier, np.where(self._inequality[chosen], coupling, np.abs(coupling)), violation)
        return Totals(
            holders,
            multiplier,
            self._arrays[chosen],
            mean=rows[0] / holders,
            magnitude=np.maximum(highest, minus_lowest),
            spread=width / 2,
            imbalance=rows[1] / holders,
            force=rows[2] / holders,
            violation=violation,
            penalty=penalty,
        )

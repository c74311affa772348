"""The sums that the stopping test and the certificates read, and their sizes in the common metric."""

from dataclasses import dataclass

import numpy as np

from proxmesh.method.agents import Steps
from proxmesh.method.metric import normalised
from proxmesh.method.plain import Record
from proxmesh.method.space import Space
from proxmesh.operators.penalty import Array, Penalty, Shape

EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Sizes:
    """Root mean squares over the agents, with an entry for each group of coordinates.

    Positions are measured in the metric H and forces in its inverse, so that all of them share one unit.
    """

    z: Array
    spread: Array
    """Of z_i about its mean."""
    v: Array
    imbalance: Array
    """The mean of the v_i."""
    noise: Array
    """The rounding error in the v_i, which grows as alpha shrinks."""
    work: Array
    """The mean of <v_i, z_i>."""


def _total(rows: Array) -> Array:
    return rows[0] if len(rows) == 1 else rows.sum(axis=0)


class Gauge:
    def __init__(self, space: Space, metric: Array) -> None:
        self.space, self.metric = space, metric
        self._norm = Penalty(1.0, metric)
        self._starts = np.array([group.start for group in space.groups])

    def by_group(self, rows: Array) -> Array:
        """The sum of a vector's entries, or of all rows' entries, in each group."""
        return np.add.reduceat(rows if rows.ndim == 1 else _total(rows), self._starts)

    def by_coordinate(self, values: Array) -> Array:
        """Each group's value repeated for its coordinates."""
        return np.repeat(values, [group.stop - group.start for group in self.space.groups])

    def penalty(self, steps: Array) -> Penalty:
        """The metric over each group's step."""
        return normalised(self.metric / self.by_coordinate(steps))

    def positions(self, rows: Array) -> Array:
        """Squared H-norms by group."""
        return np.maximum(self.by_group(rows * self._norm.force(rows)), 0.0)

    def forces(self, rows: Array) -> Array:
        """Squared H^-1-norms by group."""
        return np.maximum(self.by_group(rows * self._norm.move(rows)), 0.0)

    def measure(self, steps: Steps) -> Record:
        """A block's part of the sums."""
        z, forces = steps.z, steps.forces()
        mean = _total(z) / len(z)
        sums = np.zeros((5, len(self._starts)))
        if len(z) > 1:
            deviations = z - mean
            sums[:2] = self.positions(deviations), self.by_group(deviations * deviations)
        sums[2:] = self.forces(forces), self.forces(steps.penalty.force(mean)) * len(z), self.by_group(forces * z)
        stepped = int((steps.points != z).any())
        part = {"count": len(z), "mean": mean, "force": _total(forces), "sums": sums, "stepped": stepped}
        if self.space.shared is Shape.SCALAR:
            part["force_squares"] = _total(forces * forces)
        return part

    def merge(self, first: Record, second: Record) -> Record:
        """Adds two parts. Spreads are merged about the means, since a difference of squares would lose the digits."""
        total = {name: value + second[name] for name, value in first.items() if name != "mean"}
        apart, share = second["mean"] - first["mean"], second["count"] / total["count"]
        total["mean"] = first["mean"] + share * apart
        total["sums"][0] += first["count"] * share * self.positions(apart)
        total["sums"][1] += first["count"] * share * self.by_group(apart * apart)
        return total

    def sizes(self, total: Record) -> Sizes:
        spread, _, v, stiffness, work = total["sums"] / total["count"]
        return Sizes(
            z=np.sqrt(self.positions(total["mean"]) + spread),
            spread=np.sqrt(spread),
            v=np.sqrt(v),
            imbalance=np.sqrt(self.forces(total["force"] / total["count"])),
            noise=EPSILON * np.sqrt(stiffness),
            work=work,
        )

    def plain_spread(self, total: Record) -> tuple[Array, Array]:
        """The spread of z and its size, by group, in the user's own coordinates."""
        spread = total["sums"][1] / total["count"]
        return np.sqrt(spread), np.sqrt(self.by_group(total["mean"] ** 2) + spread)

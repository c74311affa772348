"""Generators with convex costs, from a MATPOWER case or a table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from proxmesh.errors import InputError
from proxmesh.files.units import MEGAWATTS, PER_HOUR, PER_MW2H, PER_MWH
from proxmesh.models.columns import NAME, Columns, Field
from proxmesh.models.service import STATUS, in_service, warn_of_unused_status
from proxmesh.models.supply import Pieces
from proxmesh.operators.penalty import Array

_LEAST = Field("pmin", r"min(imum)?(p|power|output)?", MEGAWATTS)
_MOST = Field("pmax", r"max(imum)?(p|power|output)?|capacity", MEGAWATTS)
_QUADRATIC = Field("c2", "quadraticcost", PER_MW2H)
_LINEAR = Field("c1", "(linear|marginal|variable)cost", PER_MWH)
_CONSTANT = Field("c0", "noloadcost", PER_HOUR)
FIELDS = (_MOST, _LEAST, _QUADRATIC, _LINEAR, _CONSTANT, STATUS, NAME)
_ROUNDING = 1e-5
"""How far, relative to the steepest one, a slope may fall because a file's points were rounded."""


@dataclass(frozen=True)
class Generator:
    """Its output is the sum of its pieces' amounts, and its cost the sum of their costs plus `constant`."""

    name: str
    pieces: list[tuple[float, float, float, float]]
    constant: float


def polynomial(name: str, place: str, least: float, most: float, coefficients: Sequence[float]) -> Generator:
    """`coefficients` run from the highest power down."""
    _check_limits(place, least, most)
    *higher, quadratic, linear, constant = [0.0, 0.0, 0.0, *coefficients]
    if any(higher):
        raise InputError(f"{place}: cubic and higher costs are not supported; give a quadratic or piecewise-linear one")
    if quadratic < 0 and least < most:
        raise InputError(f"{place}: the cost is concave (quadratic coefficient {quadratic:g}); it must be convex")
    if least == most:
        return Generator(name, [(least, most, 0.0, linear)], constant + quadratic * least**2)
    return Generator(name, [(least, most, quadratic, linear)], constant)


def piecewise(name: str, place: str, least: float, most: float, outputs: Array, costs: Array) -> Generator:
    """The cost through the given points, with its first and last segments extended to the limits."""
    _check_limits(place, least, most)
    if len(outputs) < 2 or not (np.diff(outputs) > 0).all():
        raise InputError(f"{place}: a piecewise-linear cost needs two or more points in rising order of output")
    slopes = np.diff(costs) / np.diff(outputs)
    first = int(np.searchsorted(outputs[1:-1], least, side="right"))
    last = max(first, int(np.searchsorted(outputs[1:-1], most, side="left")))
    slopes = slopes[first : last + 1]
    if (np.maximum.accumulate(slopes) - slopes).max() > _ROUNDING * np.abs(slopes).max():
        listed = ", ".join(f"{slope:g}" for slope in slopes)
        raise InputError(f"{place}: the piecewise-linear cost is not convex; its slopes ({listed}) must not fall")
    ends = [*outputs[first + 1 : last + 1], most]
    pieces = [(least, ends[0], 0.0, slopes[0])]
    pieces += [(0.0, width, 0.0, slope) for width, slope in zip(np.diff(ends), slopes[1:], strict=True)]
    return Generator(name, pieces, float(costs[first] - slopes[0] * outputs[first]))


def _check_limits(place: str, least: float, most: float) -> None:
    if not least <= most or least == np.inf or most == -np.inf:
        raise InputError(f"{place}: no output lies between pmin = {least:g} and pmax = {most:g}")


def from_table(columns: Columns) -> list[Generator]:
    """The generators in service."""
    table, names = columns.table, columns.names("name", "generator", "id")
    rows = np.flatnonzero(in_service(columns)).tolist()
    absent = [field for field in (_LEAST, _QUADRATIC, _CONSTANT) if columns.find(field) is None]
    most = columns.numbers(_MOST, rows)
    columns.refuse_summaries(names, most, rows)
    least, *costs = (
        np.zeros(len(rows)) if field in absent else columns.numbers(field, rows)
        for field in (_LEAST, _QUADRATIC, _LINEAR, _CONSTANT)
    )
    # A misspelt optional column would otherwise count as zero.
    if (unknown := columns.unused()) and (missing := [each.name for each in absent if each.name not in columns.mapped]):
        raise InputError(
            f"{table.path} has the unknown columns {unknown} and lacks {missing}; rename or remove the first, or add "
            f'the second. columns = {{ {missing[0]} = "..." }} in [model] names a column, and "" says there is none'
        )
    if STATUS.name not in columns.mapped:
        warn_of_unused_status(columns, 'if it is one, name it in [model]: columns = { status = "..." }')
    values = np.column_stack([least, most, *costs]).tolist()
    return [
        polynomial(names[row], table.place(row), lower, upper, coefficients)
        for row, (lower, upper, *coefficients) in zip(rows, values, strict=True)
    ]


class Fleet:
    """One agent's generators, as arrays over their pieces."""

    def __init__(self, generators: Sequence[Generator]) -> None:
        self.names = [generator.name for generator in generators]
        self.constant = sum(generator.constant for generator in generators)
        self.owners = np.repeat(np.arange(len(generators)), [len(generator.pieces) for generator in generators])
        rows = [piece for generator in generators for piece in generator.pieces]
        self.pieces = Pieces(*np.array(rows, dtype=float).reshape(-1, 4).T.copy())

    def outputs(self, amounts: Array) -> list[float]:
        return np.bincount(self.owners, amounts, len(self.names)).tolist()

    def scales(self, load: float) -> tuple[float, float]:
        """The range of output and the typical marginal cost over it. Limits far beyond `load` count as less."""
        lower, upper, quadratic, linear = self.pieces
        idle = np.clip(0.0, lower, upper)
        reach = 10 * abs(load) or np.inf
        lower, upper = np.maximum(lower, idle - reach), np.minimum(upper, idle + reach)
        bounded = np.isfinite(upper - lower)
        lower, upper = np.where(bounded, lower, idle), np.where(bounded, upper, idle)
        span = float((upper - lower).sum())
        return span, float((upper - lower) @ np.abs(linear + quadratic * (lower + upper))) / span if span else 0.0

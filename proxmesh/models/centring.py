"""Columns with a large offset, such as timestamps. Beside the intercept, their slope would be lost in rounding.

So all the sites measure such a column from one origin, and the intercept is moved back for the result.
"""

from collections.abc import Mapping

import numpy as np

from proxmesh.operators.base import Levels
from proxmesh.operators.penalty import Array

LEAST_OFFSET = 1e3
"""A column is centred if its values at some site are this many times their range, or else above this squared."""


def proposals(columns: Mapping[str, Array]) -> dict[str, Levels]:
    """Origins for a site's columns. They travel with the levels of the text columns, of which all learn the union."""
    found = {}
    for key, values in columns.items():
        if len(values) and np.abs(values).min() > LEAST_OFFSET * ((width := np.ptp(values)) or LEAST_OFFSET):
            unit = 2.0 ** np.ceil(np.log2(width or 1.0))  # The others learn no single row's value.
            found[_key(key)] = Levels([repr(float(np.round(values.mean() / unit) * unit))], 0)
    return found


def origin(levels: Mapping[str, Levels], key: str) -> float:
    """The same at every site: the least that was proposed, or zero."""
    return min(map(float, levels[_key(key)].words)) if _key(key) in levels else 0.0


def uncentred(origins: Array, z: Array) -> Array:
    """The coefficients, of which the last is the intercept, for the columns as they were."""
    return np.append(z[:-1], z[-1] - origins @ z[:-1])


def _key(column: str) -> str:
    return f"the origin of {column}"

"""The constants that every site's copy of a central model must have alike.

Each agent takes an equal share of a sum's constant, and of a term that has no owner. If the sites' copies differed, the
shares would add up to their mean. A limit between a few agents would be that of whichever site hosts it.
"""

from collections import defaultdict

import numpy as np

from proxmesh.method.opening.agreement import Digest, digest_of
from proxmesh.operators.arrays import Indices
from proxmesh.operators.forms.cvx.canonical import NOBODY, Canonical
from proxmesh.operators.forms.cvx.standard import OFFSET, UNIT, Kind, StandardForm, chosen
from proxmesh.operators.penalty import Array
from proxmesh.splitting.hosting import Placement
from proxmesh.splitting.ragged import Ragged, extremes

MOST_NAMED = 20
"""Further constraints are compared as one, since each name travels to all the agents at each solve."""


def common_constants(
    placement: Placement, form: StandardForm, canonical: Canonical, bearers: Ragged, count: int
) -> list[dict[str, Digest]]:
    """For each agent, by what a message should call them. `bearers` has the agents that take each column's cost."""
    height, hosts = len(form.kinds), placement.hosts(len(form.kinds))
    terms, fixed = chosen(form.entries, form.entries.column >= 0), chosen(form.entries, form.entries.slot == UNIT)
    offsets = np.bincount(fixed.row, np.where(fixed.column == OFFSET, fixed.value, 0.0), height)
    owned = placement.home[terms.column] != NOBODY
    least, greatest = extremes(terms.row[owned], placement.home[terms.column[owned]], height)
    joint = np.union1d(placement.summed(), np.flatnonzero((least != greatest) & (form.kinds == Kind.BELOW)))
    shared = chosen(fixed, hosts.lengths[fixed.row] > 1)
    priced = chosen(fixed, (form.kinds[fixed.row] == Kind.COST) & (fixed.column >= 0))
    priced = chosen(priced, bearers.lengths[priced.column] > 1)

    starts, sources = np.array([(batch.rows.start, batch.source) for batch in canonical.batches]).T
    source = sources[np.searchsorted(starts, placement.rewriting.origins, side="right") - 1]
    numbers, users = np.append(offsets[joint], shared.value), Ragged.of(terms.row, terms.column, height)
    rows = np.append(joint, shared.row)
    stated: dict[str, list[tuple[Array, Indices]]] = defaultdict(list)
    named = np.unique(source[rows])[:MOST_NAMED]
    for number in [*named.tolist(), None]:
        own = ~np.isin(source[rows], named) if number is None else source[rows] == number
        if own.any():
            columns = np.unique(users.expand(np.unique(rows[own]))[1])
            agents = np.append(bearers.expand(columns)[1], hosts.expand(np.unique(rows[own]))[1])
            stated["further constraints" if number is None else canonical.sources[number].name].append(
                (numbers[own].astype(float), agents)
            )
    if len(priced.column):
        stated["the cost"].append((priced.value, bearers.expand(priced.column)[1]))

    found: list[dict[str, Digest]] = [{} for _ in range(count)]
    for name, parts in stated.items():
        values, agents = map(np.concatenate, zip(*parts, strict=True))
        digest = digest_of(name, values[:1] if (values == values[0]).all() else values)
        for agent in np.unique(agents).tolist():
            found[agent][f"the constants of {name}"] = digest
    return found

"""The placed model's coefficients, dealt out so that each agent gets its own and no others."""

from collections.abc import Iterator
from dataclasses import replace
from hashlib import blake2b
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from cvxpy import Constraint

from proxmesh.method.opening.agreement import Digest
from proxmesh.operators.arrays import Indices
from proxmesh.operators.base import Declaration
from proxmesh.operators.forms.cvx.canonical import NOBODY, Canonical, is_equality
from proxmesh.operators.forms.cvx.extraction import Compiled, constraint_name, distinct, is_unnamed
from proxmesh.operators.forms.cvx.leaves import JointTarget, by_target
from proxmesh.operators.forms.cvx.operator import LocalModel
from proxmesh.operators.forms.cvx.standard import (
    OFFSET,
    UNIT,
    WEIGHT,
    Entries,
    Kind,
    Outputs,
    StandardForm,
    Table,
    chosen,
    joined,
)
from proxmesh.splitting.constants import common_constants
from proxmesh.splitting.hosting import Placement
from proxmesh.splitting.naming import NamedBlock, Provenance, grouped
from proxmesh.splitting.owners import Owners
from proxmesh.splitting.ragged import Ragged, pairs, sole


class Part(NamedTuple):
    """One agent's part of the central model."""

    model: LocalModel
    declarations: list[Declaration]
    common: dict[str, Indices]
    """The slots of parameters in terms that several agents each take a share of, by what to call them."""
    constants: dict[str, Digest]
    """Of the constants that all sites must have alike."""
    limits_on_copies: list[str]


def compile_central(problem: Any, owners: Owners, lower: bool) -> Compiled:
    variables = problem.variables()
    unowned = {one.id for one in variables if one.id not in owners.entries or (owners.entries[one.id] == NOBODY).any()}
    canonical = Canonical(lower, dict(owners.terms), unowned)
    canonical.add_objective(problem.objective)
    owners.check_terms(canonical.met)
    for at, constraint in enumerate(problem.constraints):
        canonical.add_constraint(constraint, constraint_name(constraint, at))
    names = [f"variable_{at}" if is_unnamed(one) else one.name() for at, one in enumerate(variables)]
    return Compiled(canonical, variables, distinct(names), JointTarget)


class Cut:
    def __init__(self, problem: Any, compiled: Compiled, owners: Owners) -> None:
        self._compiled, self._owners, self.canonical, self.count = compiled, owners, compiled.canonical, owners.count
        home, form = self._resolved(problem.variables())
        self._placement = placement = Placement(compiled, form, home, owners)
        self._form, duals = placement.rewriting.finished(compiled.duals)
        self._height, self._holders = len(self._form.kinds), placement.holders()
        self._hosts, self._summed = placement.hosts(self._height), placement.summed()
        self._entries, self._stating, self._common = self._dealt()
        groups = self._shared_groups() + sorted(self._summed_groups(), key=lambda group: group.kind == "equality")
        names = distinct([group.name for group in groups])
        self.groups = [group._replace(name=name) for group, name in zip(groups, names, strict=True)]
        self.digest = blake2b(
            repr([(one.name, one.agents.tolist()) for one in self.groups]).encode(), digest_size=8
        ).hexdigest()
        """Of the names and their holders, on which nodes that each split the model must agree."""
        self._constants = common_constants(placement, self._form, compiled.canonical, self._bearers(), self.count)
        values = compiled.values
        which, agents = self._bearers().expand(
            np.where(values.origin >= 0, values.origin, values.origin.max(initial=0))
        )
        self._values = self._by_agent(chosen(values, which), agents)
        duals = chosen(duals, np.argsort(duals.target, kind="stable"))
        (which, agents), (more, others) = self._hosts.expand(duals.origin), self._stating.expand(duals.origin)
        which, agents = np.append(which, more), np.append(agents, others)
        order = np.argsort(which, kind="stable")
        self._duals = self._by_agent(chosen(duals, which[order]), agents[order])

    def _resolved(self, variables: list[Any]) -> tuple[Indices, StandardForm]:
        """Each column's owner, and the form in which only columns that stay unowned have aliases."""
        compiled, form = self._compiled, self._compiled.form
        home, meaning, entries = compiled.claimant.copy(), compiled.meaning, form.entries
        for variable in variables:
            if (agents := self._owners.entries.get(variable.id)) is not None:
                columns = compiled.columns[variable.id].ravel()
                given = np.flatnonzero((agents != NOBODY) & (columns >= 0))
                home[columns[given]] = agents[given]
                for at in given[home[columns[given]] != agents[given]][:1]:  # A symmetric matrix has each entry twice.
                    raise self._owners.twice(variable, int(at), int(agents[at]), int(home[columns[at]]))
        # What only one agent's terms use is as good as owned by it.
        used = entries.column[(entries.column >= compiled.stated) & (form.kinds[entries.row] != Kind.HINT)]
        user = sole(meaning[used], compiled.claimant[used], form.width)
        home = np.where(home == NOBODY, user, home)
        renamed = np.append(np.where(home[meaning] == NOBODY, np.arange(form.width), meaning), [WEIGHT, OFFSET])
        # A limit of infinity joins nobody.
        vacuous = np.zeros(len(form.kinds), dtype=bool)
        vacuous[entries.row[(entries.value == -np.inf) & (entries.slot == UNIT)]] = True
        kept = ~((vacuous & (form.kinds == Kind.BELOW))[entries.row] & (entries.column >= 0))
        return home, replace(form, entries=chosen(entries._replace(column=renamed[entries.column]), kept))

    def _bearers(self) -> Ragged:
        """The agents that take a column's terms in the cost and in sums: its owner, or else all its holders."""
        home, holders = self._placement.home, self._holders
        columns, owned = np.repeat(np.arange(len(home)), holders.lengths), np.flatnonzero(home != NOBODY)
        free = home[columns] == NOBODY
        return Ragged.of(np.append(owned, columns[free]), np.append(home[owned], holders.members[free]), len(home))

    def _dealt(self) -> tuple[list[Entries], Ragged, Indices]:
        """Each agent's entries, the agents that state each sum, and the slots that several agents have a share of."""
        entries, kinds = self._form.entries, self._form.kinds
        spread = kinds == Kind.COST
        spread[self._summed] = True
        hosted, hosts = _shared_out(entries, entries.row, self._hosts, entries.column == WEIGHT)
        terms = chosen(entries, spread[entries.row] & (entries.column >= 0))
        bearing = self._bearers()
        split_up = [terms.slot[bearing.lengths[terms.column] > 1], entries.slot[self._hosts.lengths[entries.row] > 1]]
        terms, bearers = _shared_out(terms, terms.column, bearing, True)
        in_sums = kinds[terms.row] != Kind.COST
        stating = Ragged.of(terms.row[in_sums], bearers[in_sums], self._height)
        constants = chosen(entries, spread[entries.row] & (entries.column == OFFSET))
        knower = self._knowers(np.append(hosted.slot, terms.slot), np.append(hosts, bearers))[constants.slot]
        in_cost = kinds[constants.row] == Kind.COST
        which, members = stating.expand(constants.row)
        whole = in_cost | (np.bincount(which[members == knower[which]], minlength=len(knower)) > 0)
        rest = chosen(constants, ~whole)
        shares, sharers = _shared_out(rest, rest.row, stating, True)
        table = joined(Entries, [hosted, terms, chosen(constants, whole), shares])
        agents = np.concatenate([hosts, bearers, np.maximum(knower[whole], 0), sharers])
        table = table._replace(column=np.append(self._placement.meaning, [WEIGHT, OFFSET])[table.column])
        return self._by_agent(table, agents), stating, np.setdiff1d(np.concatenate([*split_up, rest.slot]), UNIT)

    def _knowers(self, slots: Indices, users: Indices) -> Indices:
        """The agent, if any, whose data each slot is: as `owners` says, as the model is written, or by its use."""
        compiled, entries = self._compiled, self._form.entries
        count = int(compiled.first_slots[-1])
        hints = chosen(entries, self._form.kinds[entries.row] == Kind.HINT)
        variables, constants = chosen(hints, hints.column >= 0), chosen(hints, hints.column == OFFSET)
        beside = sole(variables.row, self._placement.home[variables.column], self._height)
        written = sole(constants.slot, beside[constants.row], count)
        knowers = np.where(written == NOBODY, sole(slots, users, count), written)
        for key, first in compiled.first_slot.items():
            if (agents := self._owners.entries.get(key)) is not None:
                knowers[first + np.flatnonzero(agents != NOBODY)] = agents[agents != NOBODY]
            elif (formula := compiled.canonical.formulas.get(key)) is not None:
                given = [self._owners.entries.get(leaf.id, ()) for leaf in formula.expression.parameters()]
                if len(named := {int(agent) for one in given for agent in one}) == 1:
                    knowers[first : first + formula.expression.size] = named.pop()
        knowers[UNIT] = NOBODY
        return knowers

    def _by_agent(self, table: Table, agents: Indices) -> list[Table]:
        table = chosen(table, np.argsort(agents, kind="stable"))
        ends = np.cumsum(np.bincount(agents + 1, minlength=self._owners.count + 1))
        return [chosen(table, slice(*pair)) for pair in pairwise(ends)]

    def _shared_groups(self) -> list[NamedBlock]:
        compiled, placement, sources = self._compiled, self._placement, self._compiled.canonical.sources
        columns = np.flatnonzero((self._holders.lengths > 1) & ~placement.replicated)
        values, count = (
            chosen(compiled.values, np.flatnonzero(compiled.values.origin >= 0)[::-1]),
            len(compiled.targets),
        )
        origins, places = np.zeros(self._form.width, dtype=np.intp), np.zeros(self._form.width, dtype=np.intp)
        origins[values.origin], places[values.origin] = values.target, values.place
        helpers = columns[columns >= compiled.stated]
        source = {batch.step: batch.source for batch in compiled.canonical.batches}
        sizes = [0] * len(sources)
        for column, step in zip(helpers.tolist(), placement.born[helpers].tolist(), strict=True):
            at = source.get(step, 0)
            origins[column], places[column] = count + at, sizes[at]
            sizes[at] += 1

        def find(at: int) -> Provenance:
            if at < count:
                return Provenance(compiled.targets[at].name, compiled.targets[at].shape, "variable")
            size = sizes[at - count]
            return Provenance(f"{_word(sources[at - count].name)}_helper", (size,) if size > 1 else (), "variable")

        groups = grouped(columns, origins[columns], places[columns], self._holders, find)
        return [group._replace(origin=max(group.origin - count, NOBODY)) for group in groups]

    def _summed_groups(self) -> list[NamedBlock]:
        canonical, rewriting, rows = self._compiled.canonical, self._placement.rewriting, self._summed
        starts, made_for = np.array([batch.rows.start for batch in canonical.batches]), rewriting.origins[rows]
        batches = np.searchsorted(starts, made_for, side="right") - 1

        def find(number: int) -> Provenance:
            batch = canonical.batches[number // 2]
            shape = batch.shape if batch.height == 1 else (len(batch.rows),)
            return Provenance(
                _word(canonical.sources[batch.source].name), shape, "equality" if number % 2 else "inequality"
            )

        origins = 2 * batches + (self._form.kinds[rows] == Kind.EQUAL)
        groups = grouped(rows, origins, made_for - starts[batches], self._stating, find)
        return [group._replace(origin=canonical.batches[group.origin // 2].source) for group in groups]

    def parts(self) -> Iterator[Part]:
        count = self._owners.count
        names = pairs([(group.agents, np.full(len(group.agents), at)) for at, group in enumerate(self.groups)])
        held = Ragged.of(*names, count)
        rows = Ragged.of(self._hosts.members, np.repeat(np.arange(self._height), self._hosts.lengths), count)
        columns = Ragged.of(self._holders.members, np.repeat(np.arange(self._form.width), self._holders.lengths), count)
        numbers, costs = np.zeros(self._height, dtype=np.intp), np.flatnonzero(self._form.kinds == Kind.COST)
        for agent in range(count):
            groups = [self.groups[at] for at in held.at(agent).tolist()]
            sums = [group.keys for group in groups if group.kind != "variable"]
            own = np.concatenate([costs, rows.at(agent), *sums])
            numbers[own] = np.arange(len(own))
            yield self._part(agent, groups, own, numbers, columns.at(agent))

    def _part(self, agent: int, groups: list[NamedBlock], rows: Indices, numbers: Indices, columns: Indices) -> Part:
        """`numbers` has the place of each of `rows` among them."""
        compiled, entries, values, duals = self._compiled, self._entries[agent], self._values[agent], self._duals[agent]

        def renumbered(given: Indices) -> Indices:
            return np.where(given >= 0, np.searchsorted(columns, given), given)

        shared = np.concatenate([columns[:0], *(group.keys for group in groups if group.kind == "variable")])
        summed = np.arange(len(rows)) >= len(rows) - sum(len(one.keys) for one in groups if one.kind != "variable")
        kinds = self._form.kinds[rows]
        kinds[summed] = np.where(kinds[summed] == Kind.EQUAL, Kind.SUM_EQUAL, Kind.SUM_BELOW)
        slots = np.unique(np.append(entries.slot, UNIT))
        parameters, places = compiled.reader(slots)
        own = Entries(
            numbers[entries.row],
            renumbered(entries.column),
            places[np.searchsorted(slots, entries.slot)],
            entries.value,
        )
        picks = Entries(len(rows) + np.arange(len(shared)), renumbered(shared), 0 * shared + UNIT, np.ones(len(shared)))
        form = StandardForm(
            len(columns),
            np.append(kinds, np.full(len(shared), Kind.SHARED)),
            np.append(self._form.details[rows], np.full(len(shared), None)),
            joined(Entries, [own, picks]),
        )
        written = by_target(_copied(values, renumbered(values.origin)), compiled.targets)
        model = LocalModel(
            form,
            parameters,
            written,
            by_target(_copied(duals, numbers[duals.origin]), compiled.dual_targets),
            [(target.name, target.shape, outputs) for target, outputs in written],
            np.append(np.where(summed, rows, NOBODY), np.full(len(shared), NOBODY)),
        )
        declarations = [Declaration(group.name, group.shape, group.kind) for group in groups]
        hosted = (self.canonical.sources[source] for source in sorted(self._placement.on_copies[agent]))
        limits = [name for name, part in hosted if isinstance(part, Constraint) and not is_equality(part)]
        return Part(model, declarations, self._common_slots(slots, places), self._constants[agent], limits)

    def _common_slots(self, slots: Indices, places: Indices) -> dict[str, Indices]:
        if not len(self._common):
            return {}
        compiled, found = self._compiled, {}
        common = self._common[np.minimum(np.searchsorted(self._common, slots), len(self._common) - 1)] == slots
        which = np.searchsorted(compiled.first_slots, slots, side="right") - 1
        for at in np.unique(which[common]).tolist():
            own = common & (which == at)
            first, last = (slots[own][[0, -1]] - compiled.first_slots[at]).tolist()
            name = compiled.parameter_name(at)
            whole = own.sum() == compiled.first_slots[at + 1] - compiled.first_slots[at]
            mark = blake2b(slots[own].tobytes(), digest_size=4).hexdigest()
            found[f"parameter {name}" + ("" if whole else f" (entries {first} to {last}, {mark})")] = places[own]
        return found


def _word(name: str) -> str:
    return name.removeprefix("the ").replace(" ", "_")


def _copied(outputs: Outputs, origins: Indices) -> Outputs:
    """A slice would keep the other agents' entries alive."""
    return Outputs(outputs.target.copy(), outputs.place.copy(), origins, outputs.factor.copy())


def _shared_out(entries: Entries, keys: Indices, takers: Ragged, divided: Any) -> tuple[Entries, Indices]:
    """Each entry once for each taker of its key, and the takers. Those that are `divided` add up to what they were."""
    which, agents = takers.expand(keys)
    values = entries.value / np.where(divided, np.maximum(takers.lengths[keys], 1), 1)
    return chosen(entries._replace(value=values), which), agents

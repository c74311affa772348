"""Which agent takes each row of the central model.

A row on one agent's columns stays with it. A row that joins a few agents goes to one of them, which then keeps copies
of the others' columns. A limit on a sum, or a linear row over more, becomes a sum over the agents, and a square, loss
or cone of such a sum gets a variable for the sum. What is left has only columns that nobody owns, and goes to the
agents that use those.
"""

from collections import defaultdict
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from proxmesh.errors import InputError
from proxmesh.operators.arrays import Indices
from proxmesh.operators.forms.cvx.canonical import NOBODY, Batch
from proxmesh.operators.forms.cvx.extraction import Compiled
from proxmesh.operators.forms.cvx.standard import Kind, StandardForm, chosen
from proxmesh.splitting.owners import Owners
from proxmesh.splitting.ragged import Ragged, extremes, pairs
from proxmesh.splitting.rewriting import Rewriting

FEW = 5
"""The most agents that a row may join by copies: a cell of a grid and its four neighbours."""
MOST_COPIES = 2
"""For each row. Beyond that, a multiplier for each row is less to send, and gives less away."""
MOST_HOSTED = 8
"""An agent that hosts rows for this many sets of neighbours leaves further ones to them."""
NEARLY_ALL = 0.8
"""One term may not bring this share of the other agents' variables to one agent."""


class Items(NamedTuple):
    """Rows of one batch. Each line of `rows` is one row or one cone, and is placed as a whole."""

    batch: Batch
    rows: Indices


class Placement:
    """`home` is the owner of each column of `form`."""

    def __init__(self, compiled: Compiled, form: StandardForm, home: Indices, owners: Owners) -> None:
        self._compiled, self._owners, self.rewriting = compiled, owners, Rewriting(form)
        self._entries, width = form.entries, self.rewriting.width
        self.on_copies: dict[int, set[int]] = defaultdict(set)
        """For each agent, the parts of the model that it hosts with copies of others' columns."""
        self.home = np.append(home, np.full(width - len(home), NOBODY))
        """Also for the helper columns that one agent's rows define."""
        self.meaning = np.append(compiled.meaning, np.arange(len(home), width))
        self.born = np.full(width, NOBODY)
        """The batch's step in which each helper column first turned up."""
        self.replicated = np.zeros(width, dtype=bool)
        """The columns of which each holder has a copy that need not agree with the others'."""
        self._first, self._several = np.full(width, NOBODY), np.zeros(width, dtype=bool)
        self._held: list[tuple[Indices, Indices]] = []
        self._hosted: list[tuple[Indices, Indices]] = []
        self._summed: list[Indices] = []
        self._sums_of: dict[int, list[frozenset[int]]] = defaultdict(list)
        self._hosts: dict[tuple[int, ...], int] = {}
        self._load = np.zeros(owners.count, dtype=np.intp)
        self._copied: dict[tuple[int, int], set[int]] = defaultdict(set)
        owned = np.flatnonzero(home[: compiled.stated] != NOBODY)
        self._owned = np.bincount(home[owned], minlength=owners.count)
        priced = form.entries.column[(form.kinds[form.entries.row] == Kind.COST) & (form.entries.column >= 0)]
        for columns in (owned, priced[home[priced] != NOBODY]):
            self._hold(columns, home[columns])
        waiting = [
            Items(batch, np.arange(batch.rows.start, batch.rows.stop).reshape(-1, batch.height))
            for batch in compiled.canonical.batches
            if batch.kind not in (Kind.COST, Kind.HINT)
        ]
        waiting = self._place_all(waiting, by_holders=False)
        while waiting := self._place_unowned(waiting):
            waiting = self._place_all(waiting, by_holders=True)
        for column, sums in self._sums_of.items():
            if self._first[column] == NOBODY:
                self._settle([], np.array([column]), frozenset.intersection(*sums) or frozenset([min(sums[0])]))
        idle = np.flatnonzero((self._first[: len(home)] == NOBODY) & (compiled.claimant == NOBODY))
        self._hold(idle, np.zeros(len(idle), dtype=np.intp))

    def holders(self) -> Ragged:
        return Ragged.of(*pairs(self._held), self.rewriting.width)

    def hosts(self, rows: int) -> Ragged:
        return Ragged.of(*pairs(self._hosted), rows)

    def summed(self) -> Indices:
        return np.concatenate([np.zeros(0, dtype=np.intp), *self._summed])

    def _hold(self, columns: Indices, agents: Indices) -> None:
        columns = self.meaning[columns]
        self._held.append((columns, agents))
        new = self._first[columns] == NOBODY
        self._first[columns[new]] = agents[new]
        self._several[columns[self._first[columns] != agents]] = True

    def _host(self, rows: Indices, agents: Indices | int) -> None:
        agents = np.repeat(agents, rows.shape[1]) if np.ndim(agents) else np.full(rows.size, agents)
        self._hosted.append((rows.ravel(), agents))
        which, columns = self.rewriting.columns(rows.ravel())
        self._hold(columns, agents[which])

    def _votes(self, columns: Indices, step: int, by_holders: bool) -> Indices:
        """The agent that each column draws its rows to. A helper has none in the rows that define it."""
        if (free := columns[self.home[columns] == NOBODY]).size:
            helpers = free[free >= self._compiled.stated]
            self.born[helpers[self.born[helpers] == NOBODY]] = step
            settled = helpers[(self.born[helpers] != step) & ~self._several[helpers]]
            self.home[settled] = self._first[settled]
        votes = self.home[columns]
        return np.where(votes == NOBODY, self._first[columns], votes) if by_holders else votes

    def _place_all(self, waiting: list[Items], by_holders: bool) -> list[Items]:
        return [left for items in waiting for left in self._place(items, by_holders) if len(left.rows)]

    def _place(self, items: Items, by_holders: bool) -> list[Items]:
        """Gives back those that have no agent's columns."""
        batch, rows = items
        which, columns = self.rewriting.columns(rows.ravel())
        item, votes = which // batch.height, self._votes(columns, batch.step, by_holders)
        if batch.owner != NOBODY:
            item, votes = np.append(item, np.arange(len(rows))), np.append(votes, np.full(len(rows), batch.owner))
        least, greatest = extremes(item, votes, len(rows))
        alone = (least == greatest) & (least != NOBODY)
        if alone.all():
            self._host(rows, least)
            return []
        empty = (greatest == NOBODY) & (np.bincount(item, minlength=len(rows)) == 0)
        if empty.any():  # A row that is only a constant stays beside the row before it.
            before = np.maximum.accumulate(np.where(greatest != NOBODY, np.arange(len(rows)), 0))
            least[empty] = greatest[empty] = np.maximum(least[before], 0)[empty]
            alone |= empty
        self._host(rows[alone], least[alone])
        left, groups = [Items(batch, rows[greatest == NOBODY])], defaultdict(list)
        if len(joint := np.flatnonzero(least != greatest)):
            voters = Ragged.of(item[votes != NOBODY], votes[votes != NOBODY], len(rows))
            for at in joint.tolist():
                groups[tuple(voters.at(at).tolist())].append(at)
        for agents, members in groups.items():
            left += self._place_joint(Items(batch, rows[members]), agents, by_holders)
        return left

    def _place_joint(self, items: Items, agents: tuple[int, ...], by_holders: bool) -> list[Items]:
        batch, rows = items
        linear = batch.kind in (Kind.EQUAL, Kind.BELOW)
        if len(agents) == 2 or len(agents) <= min(FEW, self._owners.count - 1):
            columns = np.unique(self.rewriting.columns(rows.ravel())[1])
            votes = self._votes(columns, batch.step, by_holders)
            counts = np.array([np.count_nonzero(votes == agent) for agent in agents])
            # A limit on a sum has no natural host, nor has a balance among three or more. A neighbour's dynamics has.
            led = batch.kind == Kind.EQUAL and np.count_nonzero(counts == counts.max()) == 1
            defining = (self.born[columns] == batch.step).any()
            paired = len(agents) == 2 and (batch.kind == Kind.EQUAL or self._is_spacing(items, by_holders))
            natural = paired or not linear or led or defining
            host = self._choose(batch, agents, counts)
            if natural and counts[np.array(agents) != host].max() <= MOST_COPIES * rows.size:
                self._load[host] += agents not in self._hosts
                self._hosts.setdefault(agents, host)
                self._host_copying(items, host, checked=batch.owner != NOBODY)
                return []
        if linear:
            self._sum(rows.ravel(), rows.ravel(), frozenset(agents))
            return []
        if batch.kind == Kind.CONE:
            return [left for cone in rows for left in self._place_cone(batch, cone, by_holders)]
        self._lift(rows.ravel(), batch, frozenset(agents))
        return self._place(items, by_holders)

    def _is_spacing(self, items: Items, by_holders: bool) -> bool:
        """Whether each of two agents' rows takes the one's columns from the other's."""
        rows = self._coefficients[items.rows.ravel()].tocoo()
        votes = self._votes(rows.col.astype(np.intp), items.batch.step, by_holders)
        sides = np.sign(rows.data) * np.where(votes == votes.max(initial=NOBODY), 1, -1) * (votes != NOBODY)
        return bool((np.abs(np.bincount(rows.row, sides)) == np.bincount(rows.row, np.abs(sides))).all())

    @cached_property
    def _coefficients(self) -> sparse.csr_array:
        """With every parameter at one."""
        row, column, _, value = chosen(self._entries, self._entries.column >= 0)
        return sparse.csr_array((value, (row, column)), shape=(self.rewriting.height, self.rewriting.width))

    def _choose(self, batch: Batch, agents: tuple[int, ...], counts: Indices) -> int:
        """The agent with the most columns in the rows. Among equals the last choice, whose copies are there already."""
        if batch.owner != NOBODY:
            return batch.owner
        last = self._hosts.get(agents)
        ranks = [
            (agent != last and self._load[agent] >= MOST_HOSTED, -count, agent != last, self._load[agent], agent)
            for agent, count in zip(agents, counts.tolist(), strict=True)
        ]
        return min(ranks)[-1]

    def _place_cone(self, batch: Batch, rows: Indices, by_holders: bool) -> list[Items]:
        which, columns = self.rewriting.columns(rows)
        votes = self._votes(columns, batch.step, by_holders)
        least, greatest = extremes(which, votes, len(rows))
        wide = least != greatest
        self._lift(rows[wide], batch, frozenset(votes[wide[which] & (votes != NOBODY)].tolist()))
        least[wide] = NOBODY
        agents, counts = np.unique(least[least != NOBODY], return_counts=True)
        items, head = Items(batch, rows[None]), 1 + batch.rotated
        if not len(agents):
            return self._place(items, by_holders)
        if batch.owner != NOBODY or len(agents) <= 2 or batch.detail[0] != "second-order":
            self._host_copying(items, self._choose(batch, tuple(agents.tolist()), counts), checked=True)
            return []
        members = Ragged.of(np.where(least == NOBODY, agents[0], least)[head:], rows[head:], self._owners.count)
        agents = np.flatnonzero(members.lengths)
        groups = [members.at(agent) for agent in agents.tolist()]
        cones, total = self.rewriting.divide(rows[:head], groups)
        for agent, group, (added, share) in zip(agents.tolist(), groups, cones, strict=True):
            columns = np.append(self.rewriting.columns(np.append(rows[:head], group))[1], share)
            if batch.rotated:  # The helper that bounds the squares cancels in the sum of the two rows.
                columns = columns[self.born[columns] != batch.step]
            self._hosted.append((added, np.full(len(added), agent)))
            self._hold(columns, np.full(len(columns), agent))
        self._sum(np.array([total]), rows[:head], frozenset(agents.tolist()))
        return []

    def _host_copying(self, items: Items, host: int, checked: bool) -> None:
        self._host(items.rows, host)
        self.on_copies[host].add(items.batch.source)
        if not checked:
            return
        columns = self.rewriting.columns(items.rows.ravel())[1]
        copied = self._copied[items.batch.source, host]
        copied.update(
            columns[(columns < self._compiled.stated) & ~np.isin(self.home[columns], (host, NOBODY))].tolist()
        )
        others = self._owned.sum() - self._owned[host]
        if len(copied) >= max(NEARLY_ALL * others, FEW) and len(set(self.home[list(copied)].tolist())) > 1:
            name, part = self._compiled.canonical.sources[items.batch.source]
            raise InputError(
                f"{name}, {part!s:.120}, would put nearly the whole problem on {self._owners.who(host)}: it needs "
                f"{len(copied):,} of the others' {others:,} variables in one place; write it as a function of sums "
                "over the agents, or as terms that each join a few"
            )

    def _lift(self, rows: Indices, batch: Batch, agents: frozenset[int]) -> None:
        self._sum(self.rewriting.height + rows, rows, agents)
        for column in (columns := self.rewriting.lift(rows)[1]).tolist():
            self._sums_of[column].append(agents)
        self.born[columns] = batch.step

    def _sum(self, rows: Indices, like: Indices, agents: frozenset[int]) -> None:
        """`rows` have the columns of `like`."""
        self._summed.append(rows)
        columns = self.rewriting.columns(like)[1]
        aliases = columns[self.meaning[columns] != columns]
        self._hold(aliases, self.home[aliases])
        for column in set(columns[self.home[columns] == NOBODY].tolist()):
            self._sums_of[column].append(agents)

    def _place_unowned(self, waiting: list[Items]) -> list[Items]:
        """Rows that hang together by columns that nobody holds go to the agents that all their other columns have."""
        if not waiting:
            return []
        lines = [line for items in waiting for line in items.rows]
        which, columns = self.rewriting.columns(np.concatenate(lines))
        item = np.repeat(np.arange(len(lines)), [len(line) for line in lines])[which]
        free = self._first[columns] == NOBODY
        loose, numbers = np.unique(columns[free], return_inverse=True)
        size = len(lines) + len(loose)
        ties = sparse.coo_array((np.ones(len(numbers)), (item[free], len(lines) + numbers)), shape=(size, size))
        count, labels = connected_components(ties, directed=False)
        members = Ragged.of(labels[: len(lines)].astype(np.intp), np.arange(len(lines)), count)
        touched, holders = Ragged.of(labels[item].astype(np.intp), columns, count), self.holders()
        holding = cache(lambda column: frozenset(holders.at(column).tolist()))
        placed = np.zeros(len(lines), dtype=bool)
        for part in range(count):
            columns = touched.at(part)
            own = columns[self._first[columns] == NOBODY]
            held = [holding(column) for column in columns[self._first[columns] != NOBODY].tolist()]
            users = {*held, *(agents for column in own.tolist() for agents in self._sums_of.get(column, ()))}
            common = frozenset.intersection(*users) if users else frozenset([0])
            if common or not held:
                self._settle([lines[at] for at in members.at(part)], own, common or frozenset([min(map(min, users))]))
                placed[members.at(part)] = True
        masks = np.split(~placed, np.cumsum([len(items.rows) for items in waiting])[:-1])
        return [Items(items.batch, items.rows[mask]) for items, mask in zip(waiting, masks, strict=True) if mask.any()]

    def _settle(self, lines: list[Indices], columns: Indices, users: frozenset[int]) -> None:
        """Each user takes an equal share of the rows, with its own copy of `columns`. By convexity the copies' mean
        does as well, so the optimum stays. A user's variable needs one value, and so one host."""
        agents = np.array([min(users)] if (columns < self._compiled.stated).any() else sorted(users))
        rows = np.concatenate([np.zeros(0, dtype=np.intp), *lines])
        self._hosted.append((np.repeat(rows, len(agents)), np.tile(agents, len(rows))))
        self._hold(np.repeat(columns, len(agents)), np.tile(agents, len(columns)))
        self.replicated[columns] = True

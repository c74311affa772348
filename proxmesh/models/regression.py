"""A linear model fitted to rows that stay at their sites (Example 2.1)."""

import logging
import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from proxmesh.errors import InputError
from proxmesh.files.header import fold, letters
from proxmesh.files.source import Source
from proxmesh.files.table import RowSelection, Table
from proxmesh.files.wording import listing, quoted, warn
from proxmesh.models import centring
from proxmesh.models.column_operator import ColumnOperator
from proxmesh.models.inputs import choice, common_rows, insist, number, open_table, own_rows, places, sharers
from proxmesh.models.samples import (
    LEAVE_OUT,
    ColumnRoles,
    case_advice,
    check_letter_case,
    check_levels,
    level,
    merged_by_case,
    select_samples,
)
from proxmesh.operators.base import Levels, Operator, Prox
from proxmesh.operators.display import Chart, Exhibit
from proxmesh.operators.penalty import Array
from proxmesh.operators.terms.losses import Hinge, Huber, LeastSquares, Logistic
from proxmesh.operators.terms.norms import L1, SquaredL2

PATHS = ("data",)
MAX_INDICATOR_CELLS = 100_000_000
_NO_LABEL = {"null", "?"}
_CLASSIFIERS = {"logistic": Logistic, "hinge": Hinge}


def build(
    agent: int,
    agents: int,
    *,
    data: Source,
    target: str,
    loss: str = "squared",
    l1: float = 0.0,
    l2: float = 0.0,
    intercept: bool = True,
    delta: float | None = None,
    features: Sequence[str] | None = None,
    weights: str | None = None,
    missing: str = "refuse",
    match_case: bool | None = None,
    encoding: str | None = None,
    present: Sequence[int] | None = None,
) -> Operator:
    loss = choice("loss", loss, ("squared", "logistic", "huber", "hinge"))
    if not isinstance(intercept, bool):
        raise InputError(f"intercept must be true or false, not {intercept!r}")
    if delta is not None and loss != "huber":
        raise InputError(f'delta is the threshold of loss = "huber" and means nothing for {loss!r}; remove it')
    threshold = 1.0 if delta is None else number("delta", delta, positive=True)
    l1, l2 = number("l1", l1, 0), number("l2", l2, 0)
    roles = _roles(target, features, weights, missing, match_case)
    table = open_table(data, encoding)
    samples = select_samples(table, roles)
    count = sharers(agents, present)
    if samples.dropped and count == agents and (data.own or agent == 0):
        logging.getLogger("proxmesh").warning("warning: %s: %s", data.path, samples.dropped)
    if not data.own and not samples.kept.any():
        raise InputError(f"{data.path} has no rows to fit")
    if not samples.features and not intercept:
        raise InputError(f"{data.path} has no column besides the target, and intercept is false: nothing to fit")
    block = own_rows(table, data, agent, agents)
    rows = block.start + np.flatnonzero(samples.kept[block])
    own = SiteData(
        {name: (table.words if name in samples.text else table.numbers)(name, rows) for name in samples.features},
        _labels(table, target, rows, match_case) if loss in _CLASSIFIERS else table.numbers(target, rows),
        np.ones(len(rows)) if weights is None else table.numbers(weights, rows),
    )
    site = Site(data.path, Fit(loss, l1 / count, l2 / count, intercept, threshold, target, match_case), own)
    site.common_data = {
        "loss": loss,
        "l1": l1,
        "l2": l2,
        "intercept": intercept,
        "delta": threshold,
        "match_case": bool(match_case),
        "target": letters(target),
        "the rows of data": common_rows(table, data, [*roles.special, *samples.features]),
    }
    return site


def _roles(
    target: str, features: Sequence[str] | None, weights: str | None, missing: str, match_case: bool | None
) -> ColumnRoles:
    if not isinstance(match_case, bool | None):
        raise InputError(f"match_case must be true or false, not {match_case!r}")
    for key, given in (("target", target), ("weights", "" if weights is None else weights)):
        if not isinstance(given, str):
            raise InputError(f"{key} must be a column's name in quotes, not {given!r}")
    if features is not None and not (isinstance(features, list | tuple) and all(isinstance(n, str) for n in features)):
        raise InputError(f'features must be a list of column names, such as ["age", "weight"], not {features!r}')
    drop = choice("missing", missing, ("refuse", "drop")) == "drop"
    return ColumnRoles(target, None if features is None else tuple(features), weights, drop, match_case)


def _labels(table: Table, target: str, rows: RowSelection, match_case: bool | None) -> list[str]:
    """Each row's class, spelt the same at every site."""
    try:
        labels = [repr(value + 0.0).removesuffix(".0") for value in table.numbers(target, rows).tolist()]
    except InputError:
        labels = [level(word, match_case) for word in table.words(target, rows)]
        if any(map(_is_number, set(labels))):
            raise  # The table has named the stray word among the numbers.
        if match_case is None:
            check_letter_case(table, target)
    place = places(table, rows)
    insist(
        np.array([label.lower() not in _NO_LABEL for label in labels], dtype=bool),
        lambda row: f"{place(row)}, column {target!r}",
        lambda row: f"{labels[row]!r} marks a missing label; fill it in or delete the row",
    )
    classes = list(dict.fromkeys(labels))
    if len(classes) > 2:
        raise InputError(
            f"{place(labels.index(classes[2]))}, column {target!r}: {classes[2]!r} is a third label "
            f"after {classes[0]!r} and {classes[1]!r}; this loss takes two classes"
        )
    return labels


def _is_number(label: str) -> bool:
    try:
        return math.isfinite(float(label))
    except ValueError:
        return False


def _positive_class(labels: Sequence[str], path: Path) -> str:
    classes = sorted(set(labels))
    numeric = [_is_number(label) for label in classes]
    if len(classes) != 2 or numeric[0] != numeric[1]:
        raise InputError(
            f"the labels in {path} and at the other sites are {classes}; this loss takes exactly two classes, "
            "both numbers or both words"
        )
    return max(classes, key=float) if all(numeric) else classes[-1]


@dataclass(frozen=True)
class Fit:
    """The loss, with one agent's share of the penalties."""

    loss: str
    l1: float
    l2: float
    intercept: bool
    delta: float
    target: str
    match_case: bool | None

    def operator(self, matrix: Array, targets: Array, weights: Array) -> Operator:
        total: Operator
        if self.loss == "huber":
            total = Huber(matrix, targets, self.delta, weights=weights)
        else:
            total = _CLASSIFIERS.get(self.loss, LeastSquares)(matrix, targets, weights=weights)
        penalised = np.ones(matrix.shape[1])
        penalised[-1] = not self.intercept
        if self.l2:
            total += SquaredL2(self.l2 * penalised)
        if self.l1:
            total += L1(self.l1 * penalised)
        return total


def _coefficients(fit: Fit, names: list[str], step: Prox, sums: Mapping[str, float]) -> Sequence[Exhibit]:
    scale = {"logistic": "log-odds", "hinge": "score"}.get(fit.loss, fit.target)
    # The intercept has another unit, and would dwarf the rest.
    count = len(names) - (fit.intercept and len(names) > 1)
    shown = {"coefficient": step.z[:count]}
    return [Chart("Coefficients", names[:count], f"{scale} per unit of the column", bars=shown, private=False)]


class SiteData(NamedTuple):
    columns: dict[str, Array | list[str]]
    targets: Array | list[str]
    weights: Array


class Site(ColumnOperator):
    """A site's rows, which wait for agent 0's column order and for the other sites' labels and levels."""

    status_advice = {
        "unbounded": "a hyperplane separates the classes, or some of their rows, so larger coefficients always fit "
        "better; add a penalty to [model], such as l2 = 1"
    }

    def __init__(self, path: Path, fit: Fit, data: SiteData) -> None:
        names = list(data.columns)
        constant = "(intercept)" if "intercept" in map(fold, names) else "intercept"
        super().__init__(path, names + [constant] * fit.intercept)
        self._fit, self._data = fit, data
        self.labels = sorted(set(data.targets)) if isinstance(data.targets, list) else ()
        # Sites know a column by its letters, unless those do not tell it from another.
        distinct = len(set(map(letters, names))) == len(names)
        self._keys = {name: letters(name) if distinct else name for name in names}
        columns = {self._keys[name]: cells for name, cells in data.columns.items()}
        text = {
            key: Levels(sorted(set(cells)), len(cells)) for key, cells in columns.items() if isinstance(cells, list)
        }
        numbers = {key: cells for key, cells in columns.items() if fit.intercept and not isinstance(cells, list)}
        self.levels = self._all_levels = text | centring.proposals(numbers)

    def with_levels(self, levels: Mapping[str, Levels]) -> Operator:
        told = copy(self)
        told._all_levels = {**self.levels, **levels}
        return told

    def _arranged(self, order: list[int], names: list[str], labels: Sequence[str]) -> Operator:
        data, intercept = self._data, self._fit.intercept
        if intercept and order[-1] != len(order) - 1:
            raise InputError(f"intercept is true for {self._path}, but not for agent 0")
        blocks, coefficients, origins, has_constant = [], [], {}, intercept
        for index, name in zip(order, names[: len(data.columns)], strict=False):
            column = self._columns[index]
            if self._keys[column] not in self._all_levels:
                origins[name] = centring.origin(self._all_levels, self._keys[column])
                blocks.append(np.asarray(data.columns[column]) - origins[name])
                coefficients.append(name)
                continue
            # A column's indicators add up to a constant, so beside another constant its first level is the baseline.
            words, indicators = self._indicators(column)
            blocks.append(indicators[:, int(has_constant) :])
            coefficients += [f"{name}={word}" for word in words[int(has_constant) :]]
            has_constant = True
        matrix = np.column_stack([*blocks, np.ones((len(data.weights), int(intercept)))])
        targets = data.targets
        if isinstance(targets, list):
            positive = _positive_class([*labels, *self.labels], self._path)
            targets = np.array([1.0 if label == positive else -1.0 for label in targets])
        operator = self._fit.operator(matrix, targets, data.weights)
        operator.names = coefficients + names[len(data.columns) :]
        operator.display = partial(_coefficients, self._fit, operator.names)  # type: ignore[method-assign]
        if any(origins.values()):
            moved = np.array([origins.get(name, 0.0) for name in coefficients])
            operator.as_reported = partial(centring.uncentred, moved)  # type: ignore[method-assign]
        return operator

    def _indicators(self, column: str) -> tuple[list[str], Array]:
        """The levels of all the sites in alphabetical order, and a column of 0 and 1 for each."""
        cells, (words, rows) = self._data.columns[column], self._all_levels[self._keys[column]]
        where = f"column {quoted(column)}"
        if len(cells) and not isinstance(cells, list):
            raise InputError(
                f"{self._path}: {where} holds numbers, but at another site it holds text ({listing(words, 3)}); "
                "write it the same way at every site"
            )
        match_case = self._fit.match_case
        spelling = dict(sorted({level(word, match_case): word for word in sorted(words, reverse=True)}.items()))
        for group in merged_by_case(words)[:1] if match_case is None else ():
            warn(f"{self._path} and the other sites, {where}: {case_advice(group)}. They count as one")
        try:
            check_levels(f"over all sites, {where}", list(spelling), rows)
        except InputError as error:
            raise InputError(f"{self._path}: {error}; {LEAVE_OUT}") from None
        if len(cells) * len(spelling) > MAX_INDICATOR_CELLS:
            raise InputError(
                f"{self._path}: {len(cells):,} rows times the {len(spelling):,} levels of {where} exceed the limit of "
                f"{MAX_INDICATOR_CELLS:,} for one agent; merge levels, or use more agents"
            )
        position = {word: index for index, word in enumerate(spelling)}
        return list(spelling.values()), np.eye(len(spelling))[[position[level(cell, match_case)] for cell in cells]]

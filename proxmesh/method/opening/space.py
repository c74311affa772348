"""The coordinates that the agents agree on before the first round."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from math import prod
from typing import Any, NamedTuple

import numpy as np

from proxmesh.errors import InputError
from proxmesh.method.constants import FULL_METRIC_LIMIT
from proxmesh.method.faults import blaming
from proxmesh.method.layout import Layout
from proxmesh.method.opening.agreement import merge_summaries, summarise
from proxmesh.method.opening.reordered import Reordered
from proxmesh.method.opening.time_axes import time_axis
from proxmesh.method.settings import Settings
from proxmesh.operators.arrays import Indices
from proxmesh.operators.base import Declaration, Operator
from proxmesh.operators.penalty import Shape

_ALLOWED = {"auto": Shape.FULL, "diagonal": Shape.DIAGONAL, "none": Shape.SCALAR}


@dataclass(frozen=True)
class Space:
    """The coordinates that a block holds: variables, then multipliers of inequalities, then those of equalities."""

    size: int
    inequalities: int
    equalities: int
    shape: Shape
    """The richest metric that every operator takes."""
    shared: Shape
    """How rich the sums behind the metric may be. SCALAR is one number for each group."""
    names: list[str] | None
    parts: Sequence[tuple[int, ...]] = ()
    """The shapes of the arrays that make up z, where they are known."""
    time_axes: Sequence[int | None] = ()
    """For each of `shapes`, the axis along which a warm start is shifted."""
    monotone: bool = True
    """Whether all the network's operators are."""

    @property
    def shapes(self) -> Sequence[tuple[int, ...]]:
        return self.parts or [(self.variables,), (self.inequalities,), (self.equalities,)]

    @property
    def variables(self) -> int:
        return self.size - self.inequalities - self.equalities

    @cached_property
    def groups(self) -> list[slice]:
        """The parts of z that have units of their own: the shared variables and the multipliers."""
        if self.shape is Shape.SCALAR or self.variables in (0, self.size):
            return [slice(0, self.size)]
        return [slice(0, self.variables), slice(self.variables, self.size)]

    @property
    def labels(self) -> Sequence[str]:
        """A name for every coordinate."""
        return _Numbered(self.variables, self.size) if self.names is None else self.names

    def ahead(self, places: int) -> Indices:
        """For each coordinate, how far behind it lies that of `places` times later, or of the horizon's last."""
        each = (_ahead(shape, axis, places) for shape, axis in zip(self.shapes, self.time_axes, strict=True))
        return np.concatenate([np.zeros(0, np.int64), *each])

    def series(self) -> Indices:
        """For each coordinate, that of the same quantity at the horizon's first time."""
        return np.arange(self.size) + self.ahead(-self.size)


@lru_cache(maxsize=64)
def _ahead(shape: tuple[int, ...], axis: int | None, places: int) -> Indices:
    entries = np.arange(prod(shape)).reshape(shape)
    if axis is None or not entries.size:
        return np.zeros(entries.size, np.int64)
    return (entries.take(np.arange(shape[axis]) + places, axis, mode="clip") - entries).ravel()


class _Numbered(Sequence[str]):
    """The default names, made when they are read: making them all takes as long as several rounds."""

    def __init__(self, variables: int, size: int) -> None:
        self._variables, self._places = variables, range(size)

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, slice):
            place = self._places[index]
            return self[place : place + 1][0]
        split = self._variables
        return [f"x{k}" if k < split else f"multiplier{k - split}" for k in self._places[index]]

    def __iter__(self) -> Iterator[str]:
        return iter(self[:])


class Introduction(NamedTuple):
    """A block's part of the opening sum."""

    labels: list[Any]
    shape: int
    common: Any
    """An `agreement.Summary`."""
    objective_sign: int
    reference: list[Any] | None = None
    """Where agents are matched by position, the lowest that knows its size speaks for all: its number, its size, its
    inequalities and equalities, and its names."""
    monotone: bool = True

    def merge(self, other: "Introduction") -> "Introduction":
        references = [part.reference for part in (self, other) if part.reference]
        return Introduction(
            sorted({*self.labels, *other.labels}),
            min(self.shape, other.shape),
            merge_summaries(self.common, other.common),
            min(self.objective_sign, other.objective_sign),
            min(references, key=lambda reference: reference[0], default=None),
            self.monotone and other.monotone,
        )

    def alike(self, other: "Introduction") -> bool:
        """In all but the values of the common data, so that both lead to the same coordinates."""
        levels = [merge_summaries(({}, each.common[1])).levels for each in (self, other)]
        return self._replace(common=levels[0]) == other._replace(common=levels[1])


def introduce(numbers: range, operators: Sequence[Operator]) -> Introduction:
    reference = None
    for agent, operator in zip(numbers, operators, strict=True):
        if operator.size is not None and operator.declarations is None:
            names = None if operator.names is None else [str(name) for name in operator.names]
            reference = [agent, int(operator.size), int(operator.inequalities), int(operator.equalities), names]
            break
    monotone = all(operator.monotone for operator in operators)
    richest = Shape.FULL if monotone else Shape.DIAGONAL  # Concavity is met coordinate by coordinate.
    return Introduction(
        sorted({label for operator in operators for label in operator.labels}),
        int(min(richest, *(operator.shape for operator in operators))),
        summarise(numbers, operators),
        int(min(operator.objective_sign for operator in operators)),
        reference,
        monotone,
    )


def agree(
    layout: Layout, operators: Sequence[Operator], total: Introduction, settings: Settings
) -> tuple[Space, list[Operator]]:
    """Put the operators on the same coordinates, or raise AgentFault with what differs."""
    if layout.declarations is None:
        space, aligned = by_position(layout.agents, operators, total, settings.metric)
    else:
        space, aligned = _by_name(layout, operators, total, settings.metric)
    with blaming(layout.agents[0]):
        parts = layout.declarations or [Declaration("", shape) for shape in space.shapes]
        axes = [time_axis(part, settings.shift_axis) for part in parts]
    return replace(space, time_axes=axes, monotone=total.monotone), aligned


def by_position(
    numbers: range, operators: Sequence[Operator], total: Introduction, metric: str
) -> tuple[Space, list[Operator]]:
    """`agree` for operators that declare no names, which needs no layout."""
    levels = merge_summaries(total.common).levels
    if total.reference is None:
        with blaming(numbers[0]):
            raise InputError("no agent's operator has a size; give one of them data or bounds of the right length")
    speaker, size, inequalities, equalities, names = total.reference
    aligned = []
    for agent, given in zip(numbers, operators, strict=True):
        with blaming(agent):
            operator = given.with_levels(levels).aligned(names, total.labels)
            if not levels and operator.size not in (None, size):
                raise InputError(f"its z has dimension {operator.size}, but agent {speaker}'s has dimension {size}")
            if (operator.inequalities, operator.equalities) != (inequalities, equalities):
                raise InputError(
                    f"it has {operator.inequalities} coupled inequalities and {operator.equalities} coupled "
                    f"equalities, but agent {speaker} has {inequalities} and {equalities}"
                )
            if agent == speaker and names is not None and len(names) != size:
                raise InputError(f"it has {len(names)} names for {size} coordinates")
        aligned.append(operator)
    if levels:  # Each text column has become its indicators, alike at every agent.
        names = list(aligned[0].names or ())
        size = len(names)
    space = _space(size, inequalities, equalities, names, Shape(total.shape), metric)
    return replace(space, parts=next((one.array_shapes for one in aligned if one.array_shapes), ())), aligned


def _by_name(
    layout: Layout, operators: Sequence[Operator], total: Introduction, metric: str
) -> tuple[Space, list[Operator]]:
    declarations, aligned = layout.declarations or (), []
    for index, (agent, given) in enumerate(zip(layout.agents, operators, strict=True)):
        planned = [declarations[name] for name in layout.sharing.own[index]] if layout.sharing else declarations
        with blaming(agent):
            operator = given.aligned(None, total.labels)
            if sorted(map(_essence, operator.declarations or ())) != sorted(map(_essence, planned)):
                raise InputError("its names are not those that the network was planned for; start all nodes again")
            aligned.append(Reordered.onto(operator, planned))
    counts = [sum(one.size for one in declarations if one.kind == kind) for kind in ("inequality", "equality")]
    names = [label for declared in declarations for label in declared.labels]
    shape = Shape.DIAGONAL if layout.sharing else Shape(total.shape)
    space = _space(len(names), counts[0], counts[1], names, shape, metric)
    return replace(space, parts=[tuple(declared.shape) for declared in declarations]), aligned


def _essence(declared: Declaration) -> tuple[str, tuple[int, ...], str]:
    return declared.name, tuple(declared.shape), declared.kind


def _space(size: int, inequalities: int, equalities: int, names: list[str] | None, shape: Shape, metric: str) -> Space:
    useful = Shape.FULL if size - inequalities - equalities > 1 and size <= FULL_METRIC_LIMIT else Shape.DIAGONAL
    return Space(size, inequalities, equalities, shape, min(shape, useful, _ALLOWED[metric]), names)

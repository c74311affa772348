"""The user's CVXPY parameters, variables and duals, as an operator reads and writes them.

They are held weakly, so that an agent's operator keeps neither the central model nor other agents' data alive.
Only a parameter with a name is kept, since a node may be sent a value for it.
"""

import re
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from proxmesh.errors import InputError
from proxmesh.operators.arrays import Indices, is_sparse
from proxmesh.operators.forms.cvx.standard import Outputs, chosen
from proxmesh.operators.penalty import Array


def is_automatic(name: str) -> bool:
    """CVXPY's automatic names count up through the process, so they would differ between agents and runs."""
    return re.fullmatch(r"(var|param)\d+", name) is not None


class Handle:
    """A reference that copies of an operator share, and that a pickle leaves behind."""

    def __init__(self, held: Any = None, weak: bool = True) -> None:
        self._held = weakref.ref(held) if weak and held is not None else held

    def get(self) -> Any:
        return self._held() if isinstance(self._held, weakref.ref) else self._held

    def __deepcopy__(self, memo: object) -> "Handle":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Handle, ()


class Target:
    """A variable or a constraint's dual that one operator answers for."""

    def __init__(self, leaf: Any, name: str) -> None:
        self.name, self.shape, self._size, self._leaf = name, leaf.shape, leaf.size, Handle(leaf)

    def set_values(self, writer: int, outputs: Outputs, values: Array) -> None:
        """An entry with the factor 0 is one that the model does not use. Another agent's model may, so it is kept."""
        if (leaf := self._leaf.get()) is not None:
            unused = np.count_nonzero(outputs.factor) < len(values)
            if unused and leaf.sparse_idx is None and isinstance(leaf.value, np.ndarray):
                values = np.where(outputs.factor, values, leaf.value.ravel())
            leaf.save_value(values.reshape(self.shape))

    def add_values(self, writer: int, places: Indices, values: Array, sums: Indices) -> None:
        """Each number in `sums` that is not negative marks a value that other writers have too. It counts once."""
        if (leaf := self._leaf.get()) is not None:
            leaf.save_value(_as_dual(np.bincount(places, values, self._size).reshape(self.shape)))

    def clear(self) -> None:
        if (leaf := self._leaf.get()) is not None:
            leaf.save_value(None)


class JointTarget(Target):
    """One whose entries several agents fill in. Those of agents in other processes stay NaN."""

    def __init__(self, leaf: Any, name: str) -> None:
        super().__init__(leaf, name)
        self._array, self._stored = Handle(), Handle()
        self._writers: set[int] = set()
        self._counted: set[int] = set()

    def set_values(self, writer: int, outputs: Outputs, values: Array) -> None:
        with self._entries(writer, np.asarray) as flat:
            flat[outputs.place] = values

    def add_values(self, writer: int, places: Indices, values: Array, sums: Indices) -> None:
        with self._entries(writer, _as_dual) as flat:
            keys = sums.tolist()
            flat[places[np.isnan(flat[places])]] = 0.0
            np.add.at(flat, places, values * [key < 0 or key not in self._counted for key in keys])
            self._counted.update(keys)

    @contextmanager
    def _entries(self, writer: int, form: Callable[[Array], Any]) -> Iterator[Array]:
        if (leaf := self._leaf.get()) is None:
            yield np.empty(self._size)
            return
        array, stored = self._array.get(), self._stored.get()
        weak = leaf.sparse_idx is None and self.shape != ()  # Otherwise the leaf may not keep the array itself.
        # Each solve gets a new array, since the user may have kept the last one.
        if array is None or stored is None or stored is not leaf._value or writer in self._writers:
            array = np.full(self.shape, np.nan)
            self._array, self._writers, self._counted = Handle(array, weak=weak), set(), set()
        self._writers.add(writer)
        yield array.reshape(-1)
        leaf.save_value(form(array))
        self._stored = Handle(leaf._value, weak)


def _as_dual(array: Any) -> Array | float:
    """CVXPY gives a single constraint's multiplier as a plain number."""
    return array if array.ndim else float(array)


def by_target(outputs: Outputs, targets: Sequence[Target]) -> list[tuple[Target, Outputs]]:
    """`outputs` must be sorted by target."""
    starts = [0, *(np.flatnonzero(np.diff(outputs.target)) + 1).tolist(), len(outputs.target)]
    return [
        (targets[outputs.target[start]], chosen(outputs, slice(start, stop)))
        for start, stop in zip(starts, starts[1:], strict=False)
        if stop > start
    ]


class Formula(NamedTuple):
    """A parameter of our own, for an expression that is not affine in the user's, such as 1 / capacity."""

    expression: Any
    function: Callable[[Any], Any] | None = None


class ParameterUse(NamedTuple):
    """The entries that one agent uses of a parameter, or of a formula."""

    source: Handle
    identity: int
    name: str
    size: int
    places: Indices

    @classmethod
    def of(cls, parameter: Any, name: str, places: Indices | None = None) -> "ParameterUse":
        places = np.arange(parameter.size) if places is None else places
        return cls(Handle(parameter, weak=is_automatic(name)), parameter.id, name, parameter.size, places)


class Values(NamedTuple):
    """What was read at one time: one array for each reading, or None where the user has given no value."""

    plain: list[Array | None]
    derived: list[Array | None]


class Parameters:
    """An agent's parameter vector: 1, then the first `slotted` of `plain`, then `derived`.

    The rest of `plain` are the parameters inside the formulas, and then the `fixed` ones, whose values CVXPY has built
    into the rows.
    """

    def __init__(self, plain: list[ParameterUse], slotted: int, fixed: int, derived: list[ParameterUse]) -> None:
        self._plain, self._slotted, self._fixed, self._derived = plain, slotted, len(plain) - fixed, derived
        self.values = Values([None] * len(plain), [None] * len(derived))
        """Those in force."""
        self.values = self.read() or self.values

    def read(self) -> Values | None:
        """The present values, or None if they are those in force."""
        found, changed = [], False
        for reading, held in zip(self._plain, self.values.plain, strict=True):
            parameter = reading.source.get()
            value = held if parameter is None else _entries(_value(parameter), reading.places)
            changed = changed or not _same(value, held)
            found.append(value)
        if not changed:
            return None
        return Values(found, [_evaluated(*pair) for pair in zip(self._derived, self.values.derived, strict=True)])

    def complete(self) -> None:
        """Take the values that have been given since, for the parameters that had none."""
        if any(value is None for value in self.values.plain) and (fresh := self.read()) is not None:
            self.values = Values(
                *(
                    [new if old is None else old for old, new in zip(held, found, strict=True)]
                    for held, found in zip(self.values, fresh, strict=True)
                )
            )

    def vector(self, values: Values) -> Array:
        for reading, value in zip(self._plain, values.plain, strict=True):
            if value is None:
                raise InputError(f"parameter {reading.name} has no value; set it first")
        for reading, value in zip(self._derived, values.derived, strict=True):
            if value is None or not np.isfinite(value).all():
                raise InputError(f"{reading.name} is not finite at the parameters' values")
        known = [value for value in (*values.plain[: self._slotted], *values.derived) if value is not None]
        vector = np.concatenate([np.array([1.0]), *known])
        if np.count_nonzero(np.isnan(vector)):
            pairs = zip(self._plain, values.plain, strict=True)
            bad = next(one for one, value in pairs if value is not None and np.isnan(value).any())
            raise InputError(f"parameter {bad.name} holds NaN; give a number")
        return vector

    def name_of(self, slot: int) -> str:
        """That of the parameter whose entry is at this place of the vector."""
        ends = 1 + np.cumsum([len(reading.places) for reading in self._plain[: self._slotted]])
        return self._plain[int(np.searchsorted(ends, slot, side="right"))].name

    def outdated(self) -> set[tuple[int, str]]:
        """The identities and names of those whose present values are not the ones in force."""
        present = self.read() or self.values
        each = zip(self._plain, present.plain, self.values.plain, strict=True)
        return {(one.identity, one.name) for one, new, old in each if old is not None and not _same(new, old)}

    def outdate_rows(self, values: Values) -> bool:
        return not all(map(_same, values.plain[self._fixed :], self.values.plain[self._fixed :]))

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(reading.name for reading in self._plain))

    def named(self) -> dict[str, Array]:
        """The present values of those that the user has named. NaN where none has been given."""
        return {
            one.name(): np.full(one.shape, np.nan) if one.value is None else np.array(one.value, dtype=float)
            for one in self._named()
        }

    @contextmanager
    def setting(self, values: Mapping[str, Array]) -> Iterator[Values]:
        """Set the named parameters, and give what `read` would. After an InputError they have their old values."""
        before = [(one, one.value) for one in self._named() if one.name() in values]
        try:
            for parameter, _ in before:
                try:
                    parameter.value = values[parameter.name()]
                except ValueError as error:
                    raise InputError(f"parameter {parameter.name()} cannot take this value: {error}") from None
            yield self.read() or self.values
        except InputError:
            for parameter, value in before:
                parameter.value = value
            raise

    def _named(self) -> list[Any]:
        """Those that an array of real numbers can be given to."""
        found = {one.identity: one.source.get() for one in self._plain if not is_automatic(one.name)}
        return [one for one in found.values() if one is not None and one.sparse_idx is None and not one.is_complex()]

    def in_force(self) -> Mapping[tuple[int, str], Array]:
        found: dict[tuple[int, str], Array] = {}
        for reading, value in zip(self._plain, self.values.plain, strict=True):
            if value is not None:
                found.setdefault((reading.identity, reading.name), np.full(reading.size, np.nan))[reading.places] = (
                    value.real
                )
        return found


def _value(parameter: Any) -> Any:
    return parameter.value if parameter.sparse_idx is None else parameter.value_sparse


def _entries(value: Any, places: Indices) -> Array | None:
    if value is None:
        return None
    return np.asarray(value.toarray() if is_sparse(value) else value).take(places) * 1.0


def _same(first: Array | None, second: Array | None) -> bool:
    return first is second if first is None or second is None else first.tobytes() == second.tobytes()


def _evaluated(reading: ParameterUse, held: Array | None) -> Array | None:
    if (formula := reading.source.get()) is None:
        return held
    if any(_value(parameter) is None for parameter in formula.expression.parameters()):
        return None
    with np.errstate(all="ignore"):
        value = formula.expression.value
        return _entries(value if formula.function is None else formula.function(value), reading.places)

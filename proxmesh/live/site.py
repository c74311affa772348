"""A node's inputs as they are now. Every change, from whatever source, is tried on the model before it counts."""

import logging
import os
import threading
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from proxmesh.errors import InputError
from proxmesh.feeds.inbox import COORDINATOR, NO_SUCH_INPUT, Delivery, UnknownInputError
from proxmesh.feeds.stored import Reading, ReadingsFile
from proxmesh.files.reading import checked_file
from proxmesh.files.table import read_table
from proxmesh.files.wording import listing, suggest
from proxmesh.live.copies import Copies, Copy
from proxmesh.live.inputs import Built, Inputs
from proxmesh.live.values import as_array, as_table
from proxmesh.method.settings import Settings
from proxmesh.operators.base import Operator
from proxmesh.operators.penalty import Array
from proxmesh.problem import Problem
from proxmesh.problem.parameters import InputKey
from proxmesh.records.text import printable

_log = logging.getLogger("proxmesh")
_LOST = "stored readings"
"""Listed as stale if they were damaged, until the next reading comes."""


class Site:
    """`load`, `take`, `take_files`, `store`, `for_solve` and `rebuild` may block, and may run on any thread."""

    def __init__(self, problem: Problem, agents: range, out: Path | None, keeps_files: bool) -> None:
        self.inputs = Inputs(problem, agents)
        self.settings: Settings = problem.settings
        """The coordinator's, once they are known."""
        self.refused: frozenset[str] = frozenset()
        """The inputs that have had a reading which did not fit, and whose sender does not know."""
        self.receipts: dict[str, str] = {}
        self._out, self._keeps_files, self._file = out, keeps_files, ReadingsFile(out)
        self._copies: Copies | None = None
        self._built = Built((), self.inputs, ())
        self._handed: Built | None = None
        """The latest operators for all agents, and those that a solve was last given."""
        self._shapes: dict[InputKey, tuple[int, ...]] = {}
        """Of the named parameters."""
        self._started = time.time()
        self._building, self._setting, self._storing = threading.RLock(), threading.RLock(), threading.Lock()
        """A model may take long to build, and its parameters take readings meanwhile."""

    def close(self) -> None:
        if self._copies:
            self._copies.close()

    def load(self, total: int) -> Built:
        """The operators with which a node starts a run, for which a bad file is an error. It must hold its folder."""
        with self._building:
            problem = self.inputs.problem.among(total)
            if not self._copies:
                self._copies = Copies(self._out)
                self._restore(problem)
            if not self._built or self._built.inputs.problem.agents != total:
                self._take_problem(problem, (), lambda: False)
            self._handed = self._built
            return self._built

    def too_old(self, inputs: Inputs) -> set[str]:
        return inputs.too_old(self.settings, time.time(), self._shapes, self._started)

    def take(self, delivery: Delivery) -> None:
        readings: dict[InputKey, Reading] = {}
        try:
            for name, value in delivery.values.items():
                readings |= dict.fromkeys(self._keys(name, delivery.source), Reading(value, delivery.time))
            if readings:
                (self._take_rows if self.inputs.tables else self._take_parameters)(readings, delivery.trial)
        except InputError:
            if delivery.source == COORDINATOR and not delivery.trial:
                self._mark(refused=readings)
            raise
        if delivery.trial and not readings:
            raise UnknownInputError(f"{NO_SUCH_INPUT} {listing(list(delivery.values))}")
        if not delivery.trial:
            self._mark(mended=readings)

    def take_files(self, problem: Problem, changed: Collection[Path], disturbed: Callable[[], bool]) -> bool:
        """Build the operators anew. False if the files were `disturbed` meanwhile; InputError if they are bad."""
        with self._building:
            before = self.inputs.readings
            if not self._take_problem(problem.among(self.inputs.problem.agents), changed, disturbed):
                return False
        self._mark(mended=[key for key, copy in self.inputs.tables.items() if copy.origin in changed])
        if before.keys() - self.inputs.readings.keys():
            self.store()
        return True

    def store(self) -> None:
        with self._storing:
            readings = {f"{agent}/{name}": reading for (agent, name), reading in self.inputs.readings.items()}
            self._file.write(readings, dict(self.receipts))

    def for_solve(self, current: Built) -> tuple[Built, bool]:
        """The operators for the next solve, which may be the `current` ones, and whether the data have changed."""
        with self._setting:
            built = current if self._built is self._handed else self._built
            self._handed = self._built
            try:
                return built, built.take_up(self.inputs) or built is not current
            except InputError as error:  # A model that is compiled again for its parameters can refuse them only now.
                new = {key for key, time in self.inputs.times.items() if built.inputs.times.get(key) != time}
                self._give_up(new, error)
                self.inputs = built.inputs
                return built, True

    def rebuild(self, absent: tuple[int, ...], safe: bool) -> Sequence[Operator] | None:
        """For `Presence`."""
        with self._building:
            if not self.inputs.problem.built_anew(self._built, absent, safe):
                return None
            self._require_ordinary_files()
            built = self.inputs.build(absent)
            with self._setting:
                built.take_up(self.inputs)
        return built

    def _keys(self, name: str, source: str) -> list[InputKey]:
        """A name with no agent in front is for every agent of the node that has it."""
        inputs = self.inputs
        known = [*inputs.tables, *self._shapes]
        keys = [key for key in known if name in (key[1], f"{key[0]}/{key[1]}")]
        if source == COORDINATOR:  # Some agents may have no use for a common input.
            return keys
        if not keys:
            names = list(dict.fromkeys(key[1] for key in known))
            hint = suggest(name, names, "inputs") if names else 'it has none; name a cp.Parameter with name="wish"'
            raise UnknownInputError(f"{NO_SUCH_INPUT} {name[:80]!r}; {hint}")
        common = keys[0][1] in self.settings.common_inputs
        if common and len(inputs.agents) < inputs.problem.agents:
            raise InputError(f"{name} is in common_inputs, so it has one source: send it to the coordinator")
        if len(keys) > 1 and inputs.tables and not common and inputs.problem.tables(inputs.agents[:1])[keys[0]].own:
            raise InputError(f"each of this node's agents has its own {name}; say whose, as in {keys[0][0]}/{name}")
        return keys

    def _take_parameters(self, readings: Mapping[InputKey, Reading], trial: bool) -> None:
        with self._setting:
            inputs = self.inputs
            arrays = _set_parameters(self._built, inputs, readings, trial)
            if not trial:
                self.inputs = replace(_with_readings(inputs, readings), parameters={**inputs.parameters, **arrays})

    def _take_rows(self, readings: Mapping[InputKey, Reading], trial: bool) -> None:
        with self._building:
            inputs = _with_readings(self.inputs, readings)
            tables = self._copied_rows(readings, {key: copy.origin for key, copy in inputs.tables.items()})
            built = replace(inputs, tables={**inputs.tables, **tables}).build()
            if not trial:
                with self._setting:
                    self.inputs, self._built = built.inputs, built

    def _require_ordinary_files(self) -> None:
        """A user's model opens its files itself, and would wait for ever on a pipe."""
        for paths in () if self.inputs.tables else self.inputs.origins.values():
            for path in filter(os.path.exists, paths):
                checked_file(path)

    def _copied_rows(
        self, readings: Mapping[InputKey, Reading], origins: Mapping[InputKey, Path]
    ) -> dict[InputKey, Copy]:
        """Agents that get the same rows share one file, which is then read once."""
        assert self._copies
        made: dict[int, Copy] = {}
        found = {}
        for key, reading in readings.items():
            if id(reading) not in made or made[id(reading)].origin != origins[key]:
                table = as_table(key[1], reading.value, partial(self._columns, key, origins[key]))
                made[id(reading)] = self._copies.of_rows(origins[key], key[1], table)
            found[key] = made[id(reading)]
        return found

    def _columns(self, key: InputKey, origin: Path) -> list[str]:
        in_force = self.inputs.tables.get(key)
        return read_table(in_force.path if in_force else origin, self.inputs.problem.parameters.get("encoding")).names

    def _restore(self, problem: Problem) -> None:
        """Enter the stored readings, for the first build to check. A table's file counts if it is the newer."""
        stored, agents = self._file.read(), self.inputs.agents
        self.refused = frozenset([] if stored else [_LOST])
        self.receipts, readings = stored.receipts if stored else {}, {}
        origins = {key: source.path for key, source in problem.tables(agents).items()}
        for label, reading in stored.readings.items() if stored else ():
            agent, _, name = label.partition("/")
            key = int(agent) if agent.isdecimal() else -1, name
            newer = key in origins and (self._is_common(key) or _modified(origins[key]) <= reading.time)
            if key[0] in agents and (newer or not origins):
                readings[key] = reading
        self.inputs = _with_readings(self.inputs, readings)
        if origins and readings:
            try:
                self.inputs = replace(self.inputs, tables=self._copied_rows(readings, origins))
                self._take_problem(problem, (), lambda: False)
            except InputError as error:
                self.inputs = Inputs(problem, agents)
                self._give_up(readings, error)

    def _take_problem(self, problem: Problem, changed: Collection[Path], disturbed: Callable[[], bool]) -> bool:
        """Files that have not `changed` keep their copies and their dates."""
        assert self._copies
        agents, before, copies = self.inputs.agents, self.inputs, dict[Path, Copy]()

        def copy_of(path: Path) -> Copy:
            assert self._copies
            return copies.get(path) or copies.setdefault(path, self._copies.of_file(path))

        tables = {}
        for key, source in problem.tables(agents).items():
            kept = before.tables.get(key)
            overruled = source.path in changed and not (kept and kept.reading and self._is_common(key))
            tables[key] = kept if kept and kept.origin == source.path and not overruled else copy_of(source.path)
        self._require_ordinary_files()
        files = {path: copy_of(path) for path in problem.files(agents)} if self._keeps_files and not tables else {}
        origins, now = problem.data_files(agents), time.time()
        built = Inputs(problem, agents, problem.model_version(), origins, tables, files).build()
        times = {
            key: now if any(path in changed for path in paths) else before.times.get(key) or max(map(_modified, paths))
            for key, paths in origins.items()
        }
        if disturbed():
            return False
        with self._setting:
            readings = self.inputs.readings
            rows = {key: readings[key] for key, copy in tables.items() if copy.reading}
            times |= {key: reading.time for key, reading in rows.items()}
            self._adopt(built, replace(built.inputs, readings=rows, times=times), {} if tables else readings)
        return True

    def _is_common(self, key: InputKey) -> bool:
        """Once such an input has had a reading, its file no longer counts."""
        return key[1] in self.settings.common_inputs

    def _adopt(self, built: Built, inputs: Inputs, readings: Mapping[InputKey, Reading]) -> None:
        """New operators get the parameters' latest `readings`, as far as those still fit the model."""
        hosted = zip(inputs.agents, built, strict=True)
        self._shapes = {
            (agent, name): value.shape for agent, one in hosted for name, value in one.named_parameters().items()
        }
        arrays: dict[InputKey, Array] = {}
        for agent in {key[0] for key in readings}:
            own = {key: reading for key, reading in readings.items() if key[0] == agent and key in self._shapes}
            try:
                arrays |= _set_parameters(built, inputs, own)
            except InputError:
                for key, reading in own.items():
                    try:
                        arrays |= _set_parameters(built, inputs, {key: reading})
                    except InputError as error:
                        self._give_up([key], error)
        inputs = replace(_with_readings(inputs, {key: readings[key] for key in arrays}), parameters=arrays)
        built.take_up(inputs)
        self.inputs, self._built = inputs, built

    def _give_up(self, keys: Collection[InputKey], error: InputError) -> None:
        _log.warning("warning: a reading does not fit the model, and is dropped: %s", printable(str(error)))
        self._mark(refused=keys)

    def _mark(self, refused: Iterable[InputKey] = (), mended: Collection[InputKey] = ()) -> None:
        with self._setting:
            cleared = {*map(self.inputs.label, mended), *[_LOST] * bool(mended)}
            self.refused = (self.refused - cleared).union(map(self.inputs.label, refused))


def _with_readings(inputs: Inputs, readings: Mapping[InputKey, Reading]) -> Inputs:
    times = {key: reading.time for key, reading in readings.items()}
    return replace(inputs, readings={**inputs.readings, **readings}, times={**inputs.times, **times})


def _set_parameters(
    built: Built, inputs: Inputs, readings: Mapping[InputKey, Reading], trial: bool = False
) -> dict[InputKey, Array]:
    """All of them, or none. Returns their arrays. After a `trial` the operators have their old values."""
    arrays: dict[InputKey, Array] = {}
    with ExitStack() as undo:
        for agent in sorted({key[0] for key in readings}):
            operator = built[agent - inputs.agents.start]
            present = operator.named_parameters()
            values = {
                name: as_array(inputs.label((agent, name)), reading.value, present[name].shape)
                for (owner, name), reading in readings.items()
                if owner == agent
            }
            operator.set_parameters(values)
            had = {name: present[name] for name in values if not np.isnan(present[name]).any()}
            undo.callback(operator.set_parameters, had)
            arrays |= {(agent, name): value for name, value in values.items()}
        if not trial:
            undo.pop_all()
    return arrays


def _modified(path: Path) -> float:
    with suppress(OSError):
        return min(path.stat().st_mtime, time.time())
    return 0.0

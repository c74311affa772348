"""`--record`: a folder for each of a node's latest solves, with all that its operators were built from."""

import logging
import os
import shutil
from collections import deque
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import tomli_w

from proxmesh import __version__
from proxmesh.errors import InputError
from proxmesh.live.inputs import Built
from proxmesh.method.settings import Settings
from proxmesh.operators.base import Operator
from proxmesh.problem import Problem
from proxmesh.problem.document import read_document
from proxmesh.records import folder
from proxmesh.records.result import Result
from proxmesh.records.text import json_numbers

_log = logging.getLogger("proxmesh")
NAME = "record"
_SOLVE, _PROBLEM, _FILES, _TABLES, _SCRATCH = "solve.json", "problem.toml", "files", "tables", ".new"


class RecordedSolve(msgspec.Struct, kw_only=True):
    """solve.json. Beside it are the problem file, `files` with a user's model and data, and `tables`."""

    format: int = folder.FORMAT
    version: str = __version__
    sequence: int
    agents: tuple[int, int]
    """The first, and the last plus one."""
    total: int
    absent: list[int]
    built_without: list[int]
    """Under `safe` that may be nobody, whoever is absent."""
    settings: dict[str, Any]
    folder: str
    """Where the paths in the problem file started from. `files` stands for the root of that machine."""
    parameters: dict[int, dict[str, Any]]
    tables: dict[int, dict[str, str]]
    status: str
    objective: float | None


class Recording:
    """Keeps the latest `count` solves. A file that stays the same is stored once, where the disk has hard links."""

    def __init__(self, out: Path, count: int) -> None:
        self._folder, self._count, self._warned = out / NAME, count, False
        self._kept = deque(sorted(recorded_solves(out), key=lambda each: (self._folder / str(each)).stat().st_mtime))

    def add(self, built: Built, settings: Settings, result: Result) -> None:
        """May block. A failing disk costs a warning."""
        scratch, home = self._folder / _SCRATCH, self._folder / str(result.sequence)
        try:
            if result.sequence in self._kept:
                self._kept.remove(result.sequence)
                shutil.rmtree(home, ignore_errors=True)
            while len(self._kept) >= self._count:
                shutil.rmtree(self._folder / str(self._kept.popleft()), ignore_errors=True)
            shutil.rmtree(scratch, ignore_errors=True)
            _write(scratch, built, settings, result)
            scratch.rename(home)
            self._kept.append(result.sequence)
            self._warned = False
        except OSError as error:
            if not self._warned:
                _log.warning("warning: cannot record solves in %s: %s", self._folder, error.strerror)
            self._warned = True


def _write(home: Path, built: Built, settings: Settings, result: Result) -> None:
    inputs, tables = built.inputs, dict[int, dict[str, str]]()
    places = {copy: f"{_FILES}{os.path.normpath(path)}" for path, copy in inputs.files.items()}
    for (agent, name), copy in inputs.tables.items():
        place = places.setdefault(copy, f"{_TABLES}/{len(places)}/{copy.path.name}")
        tables.setdefault(agent, {})[name] = place
    home.mkdir(parents=True)
    for copy, place in places.items():
        (home / place).parent.mkdir(parents=True, exist_ok=True)
        copy.duplicate(home / place)
    solve = RecordedSolve(
        sequence=result.sequence,
        agents=(inputs.agents.start, inputs.agents.stop),
        total=inputs.problem.agents,
        absent=result.absent,
        built_without=built.absent,
        settings=vars(settings),
        folder=os.path.normpath(inputs.problem.folder),
        parameters={
            agent: {name: json_numbers(value) for name, value in inputs.parameters_of(agent).items()}
            for agent in inputs.agents
        },
        tables=tables,
        status=result.status,
        objective=result.objective,
    )
    (home / _FILES / solve.folder[1:]).mkdir(parents=True, exist_ok=True)
    (home / _PROBLEM).write_text(tomli_w.dumps(inputs.problem.document), encoding="utf-8")
    (home / _SOLVE).write_bytes(msgspec.json.encode(solve))


def recorded_solves(out: Path) -> list[int]:
    return sorted(int(path.parent.name) for path in (out / NAME).glob(f"*/{_SOLVE}") if path.parent.name.isdecimal())


def read_solve(out: Path, sequence: int) -> RecordedSolve:
    path = out / NAME / str(sequence) / _SOLVE
    try:
        return msgspec.convert(folder.read_json(path), RecordedSolve, str_keys=True)
    except msgspec.ValidationError as error:
        raise InputError(f"{path} is damaged ({error}); replay another solve") from None


def recorded_operators(out: Path, solve: RecordedSolve) -> list[Operator]:
    """As the node had them. This runs a user's model."""
    home, agents = (out / NAME / str(solve.sequence)).absolute(), range(*solve.agents)
    document = read_document(home / _PROBLEM)
    if not solve.tables:
        document["model"] = _rooted(document.get("model", {}), home / _FILES)
    problem = Problem(home / _PROBLEM, document, {}, home / _FILES / solve.folder[1:]).among(solve.total)
    tables = {(agent, name): home / place for agent, own in solve.tables.items() for name, place in own.items()}
    try:
        operators = problem.node_operators(agents, solve.built_without, tables)
    finally:
        problem.forget_code()  # The next node's may differ.
    for agent, operator in zip(agents, operators, strict=True):
        if values := solve.parameters.get(agent):
            operator.set_parameters({name: np.array(value, dtype=float) for name, value in values.items()})
            operator.read_parameters()
    return operators


def _rooted(value: Any, root: Path) -> Any:
    """With every absolute path that leads into a recorded folder turned to the copy."""
    if isinstance(value, dict):
        return {key: _rooted(item, root) for key, item in value.items()}
    if isinstance(value, list):
        return [_rooted(item, root) for item in value]
    recorded = isinstance(value, str) and value.startswith("/") and (root / value.split("/")[1]).exists()
    return f"{root}{value}" if recorded and len(value) > 1 else value

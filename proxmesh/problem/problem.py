"""A problem file, checked as far as it can be without opening any other file."""

import copy
import hashlib
import json
import os
import re
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict

from proxmesh import examples
from proxmesh.errors import InputError
from proxmesh.files.reading import digest
from proxmesh.files.source import Source
from proxmesh.files.wording import suggest
from proxmesh.method.settings import Settings
from proxmesh.models import BUILT_IN
from proxmesh.operators.base import Declaration, Operator
from proxmesh.problem.built_in import BuiltInModel
from proxmesh.problem.document import read_document
from proxmesh.problem.parameters import SECTION_KEYS, InputKey, check_keys, locate
from proxmesh.problem.user_model import UserModel
from proxmesh.topology.names import GRAPHS, RULES, checked_agents, checked_seed, keyword

if TYPE_CHECKING:
    from proxmesh.topology.network import Network

FORMAT = 1
_WORDS = {"graph": GRAPHS, "weights": RULES, "mixing": ()}


class NetworkSection(TypedDict, total=False):
    agents: int
    graph: str | list[list[int | str]]
    seed: int
    weights: str | list[list[float]]
    mixing: str | list[list[float]]


class Problem:
    """The coordinator uses only `network` and a node only `operators`, so each needs only its own files."""

    def __init__(
        self, path: Path, document: dict[str, Any], solver: Mapping[str, Any], folder: Path | None = None
    ) -> None:
        self.path, self.document, self._flags = path, document, solver
        self.folder = folder or path.parent
        """Where the paths in the file start from."""
        _check_outline(path, document)
        self.title = str(document.get("title") or (path.parent.name if path.stem == "problem" else path.stem))
        self.topology: NetworkSection = document.get("network", {})
        """[network] as it is written."""
        with self._section("network"):
            if "agents" not in self.topology:
                raise InputError("agents is missing; add the number of agents, as in agents = 10")
            self.agents = checked_agents(self.topology["agents"])
            self._seed = checked_seed(self.topology.get("seed", 0))
            for key, words in _WORDS.items():
                if not isinstance(given := self.topology.get(key, []), str | list) or not str(given).strip():
                    choices = f" or one of {', '.join(words)}" if words else ""
                    raise InputError(f"{key} must be a file's path{choices}, in quotes, not {given!r}")
        with self._section("solver"):
            Settings.from_mapping(
                {key: value for key, value in document.get("solver", {}).items() if key not in solver}
            )
        self.settings = Settings.from_mapping({**document.get("solver", {}), **solver})
        self.parameters: dict[str, Any] = dict(document.get("model", {}))
        self.model = ""
        """Empty in a coordinator's copy that has no [model]."""
        self._model = self._bind(self.parameters.pop("name", None)) if "model" in document else None

    def reread(self) -> "Problem":
        """As the file is now, under the same flags."""
        return Problem(self.path, read_document(self.path), self._flags)

    def among(self, agents: int) -> "Problem":
        """For a node whose coordinator runs this many agents, whatever the file says."""
        if agents == self.agents:
            return self
        other = copy.copy(self)
        other.agents = agents
        return other

    def forget_code(self) -> None:
        """Have the modules beside a user's model read anew when they are next imported."""
        code = set(map(str, self._model.code_files() if self._model else ()))
        for name, module in list(sys.modules.items()) if code else ():
            if getattr(module, "__dict__", {}).get("__file__") in code:
                del sys.modules[name]

    def model_version(self) -> str:
        """The model's name and a short digest of [model] and of its code, by which a site that is behind shows."""
        code = [digest(path) for path in (self._model.code_files() if self._model else ())]
        described = json.dumps([self.parameters, code], sort_keys=True, default=str)
        return f"{self.model} {hashlib.sha256(described.encode()).hexdigest()[:6]}"

    def network(self, declarations: Sequence[Sequence[Declaration] | None] = ()) -> "Network":
        """Opens no agent's data and runs no user's model. `declarations` has the names of each agent's operator."""
        from proxmesh.topology.network import make_network

        given = {key: self._network_value(key) for key in _WORDS if key in self.topology}
        graph = given.get("graph")
        files = [str(value) for value in given.values() if isinstance(value, Path)]
        try:
            return make_network(
                graph, self.agents, self._seed, given.get("weights", "metropolis"), given.get("mixing"), declarations
            )
        except InputError as error:
            if any(file in str(error) for file in files):
                raise
            raise InputError(f"{self.path}, [network]: {error}") from None

    def network_files(self) -> list[Path]:
        """The files that `network` reads."""
        given = [self._network_value(key) for key in _WORDS if key in self.topology]
        return list(dict.fromkeys(value for value in given if isinstance(value, Path)))

    def operators(self, agents: range, absent: Collection[int] = ()) -> list[Operator]:
        """Opens only those agents' files. With agents `absent`, an InputError may say that the model needs them."""
        return self._hosting(agents).operators(agents, self.agents, self._present(absent))

    def node_operators(
        self, agents: range, absent: Collection[int] = (), tables: Mapping[InputKey, Path] | None = None
    ) -> list[Operator]:
        """The same on a node. One that stays gives the files to read in place of those that `tables` lists."""
        if not isinstance(model := self._hosting(agents), BuiltInModel):
            return self.operators(agents, absent)
        return model.on_a_node(model.operators(agents, self.agents, self._present(absent), tables or {}), bool(tables))

    @property
    def takes_present(self) -> bool:
        """Whether the operators depend on who is absent. This runs a user's model file."""
        return bool(self._model and self._model.takes_present)

    def built_anew(self, operators: Sequence[Operator], absent: Collection[int], safe: bool) -> bool:
        """Whether these operators are built again when agents come or go.

        An absent device may still be drawing its share, so under `safe` the others do not divide that among them.
        """
        if not (self._model and self.takes_present):
            return False
        return not (safe and self._model.reserves_shares(operators, absent))

    def tables(self, agents: range) -> dict[InputKey, Source]:
        """The files of a built-in model, which can be read from elsewhere. A user's model opens its own."""
        model = self._hosting(agents)
        return model.sources(agents) if isinstance(model, BuiltInModel) else {}

    def data_files(self, agents: range) -> dict[InputKey, list[Path]]:
        """The files that each key of [model] names."""
        return self._hosting(agents).data_files(agents)

    def files(self, agents: range) -> list[Path]:
        """The files that those agents read, a user's model included."""
        model = self._hosting(agents)
        return list(dict.fromkeys(chain(model.code_files(), *model.data_files(agents).values())))

    def fingerprint(self, agents: range) -> str:
        """Changes with [model] and with those agents' files, but not when the folder moves."""
        contents = [digest(path) for path in self.files(agents)]
        described = json.dumps([self.model, self.parameters, self.agents, contents], sort_keys=True, default=str)
        return hashlib.sha256(described.encode()).hexdigest()

    @contextmanager
    def _section(self, name: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}, [{name}]: {error}") from None

    def _present(self, absent: Collection[int]) -> list[int]:
        return sorted(set(range(self.agents)).difference(absent))

    def _bind(self, name: object) -> BuiltInModel | UserModel:
        where, choices = f"{self.path}, [model]", f'one of {", ".join(BUILT_IN)}, or "my_model.py:build"'
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"{where} needs a name in quotes: {choices}")
        self.model = keyword(name, tuple(BUILT_IN)) or name.strip()
        if self.model in BUILT_IN:
            return BuiltInModel(self.path, self.folder, self.model, self.parameters)
        if own := re.fullmatch(r"(.+\.py)(?:\s*:\s*(\w+))?", self.model, re.IGNORECASE):
            return UserModel(self.path, self.folder, own[1], own[2] or "build", self.parameters)
        hint = suggest(name, BUILT_IN, "built-in models")
        raise InputError(f'{where}: {name!r} is neither a built-in model nor a file like "my_model.py:build"; {hint}')

    def _hosting(self, agents: range) -> BuiltInModel | UserModel:
        if self._model is None:
            raise InputError(f'{self.path} has no [model] section; add one with a name, such as name = "regression"')
        for agent in (agents.start, agents.stop - 1):
            if not 0 <= agent < self.agents:
                raise InputError(f"id {agent} is out of range: {self.path} has agents 0 to {self.agents - 1}")
        return self._model

    def _network_value(self, key: str) -> Any:
        written = self.topology.get(key)
        if not isinstance(written, str) or keyword(written, _WORDS[key]):
            return written
        path = locate(self.folder, written)
        if _WORDS[key] and re.fullmatch(r"[\w -]+", written) and not os.path.exists(path):
            hint = suggest(written, _WORDS[key], "choices")
            raise InputError(f"{self.path}, [network]: {key} = {written!r} is neither a known name nor a file; {hint}")
        return path


def load_problem(source: str | Path, solver: Mapping[str, Any] | None = None) -> Problem:
    """From a file, a folder that holds a problem.toml, or a packaged example's name. `solver` overrides [solver]."""
    path = Path(source)
    if os.path.isfile(path / "problem.toml"):
        path /= "problem.toml"
    elif not os.path.isfile(path) and re.fullmatch(r"[\w-]+", name := str(source)):
        if name in examples.names():
            path = examples.folder(name) / "problem.toml"
        elif not os.path.exists(path):
            near = [*examples.names(), *(file.name for file in Path().glob(f"{name}.toml"))]
            hint = suggest(name, near, "examples")
            raise InputError(f"{name!r} is neither a problem file nor a packaged example; {hint}")
    path = path.absolute()
    return Problem(path, read_document(path), solver or {})


def _check_outline(path: Path, document: dict[str, Any]) -> None:
    if (version := document.get("format", FORMAT)) != FORMAT:
        raise InputError(
            f"{path} has format = {version!r}, but this proxmesh reads format {FORMAT}; upgrade proxmesh to read a "
            "newer one"
        )
    if not document:
        raise InputError(f"{path} is empty; `proxmesh init EXAMPLE DIR` writes a problem file to start from")
    for key, value in document.items():
        if key in SECTION_KEYS and not isinstance(value, dict):
            raise InputError(f"{path}: {key} must be a section that starts with the line [{key}]")
        if key not in SECTION_KEYS and isinstance(value, dict):
            raise InputError(f"{path}: unknown section [{key}]; {suggest(key, SECTION_KEYS, 'sections')}")
    check_keys(document, [*SECTION_KEYS, "title", "format"], str(path))
    for section in ("network", "solver"):
        check_keys(document.get(section, {}), SECTION_KEYS[section], f"{path}, [{section}]")

"""A model that ships with proxmesh, bound to a problem file's parameters."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from types import MappingProxyType
from typing import Any

from proxmesh.errors import InputError
from proxmesh.files.source import Source
from proxmesh.models import BUILT_IN
from proxmesh.operators.base import Operator
from proxmesh.problem.parameters import AGENT, InputKey, check_call, for_agent, locate, takes_present


class BuiltInModel:
    def __init__(self, problem: Path, folder: Path, name: str, parameters: dict[str, Any]) -> None:
        self._name, self._module = name, import_module(BUILT_IN[name])
        self._folder, self._parameters, self._where = folder, parameters, f"{problem}, [model]"
        self.paths = {key: parameters[key] for key in self._module.PATHS if key in parameters}
        self.takes_present = takes_present(self._module.build)
        # The coordinator's copy of the file may leave out keys that only nodes need.
        check_call(self._module.build, parameters, self._where, complete=False, supplied=self.takes_present)
        for key, written in self.paths.items():
            if not isinstance(written, str) or not written.strip():
                raise InputError(f"{self._where}: {key} must be a file's path in quotes, not {written!r}")

    def operators(
        self, hosted: range, agents: int, present: list[int], tables: Mapping[InputKey, Path] = MappingProxyType({})
    ) -> list[Operator]:
        """`tables` are read in place of the files that the problem names."""
        build, operators = self._module.build, []
        check_call(build, self._parameters, self._where, supplied=self.takes_present)
        build = partial(build, present=present) if self.takes_present else build
        for agent in hosted:
            named = self.sources(range(agent, agent + 1)).items()
            sources = {key[1]: source._replace(path=tables.get(key, source.path)) for key, source in named}
            operator = self._call(build, (agent, agents), sources, f"agent {agent}: ")
            operator.common_data = {"the model's name": self._name, **operator.common_data}
            operators.append(operator)
        return operators

    def on_a_node(self, operators: list[Operator], standing: bool) -> list[Operator]:
        if self._name != "ev-charging":
            return operators
        from proxmesh.models.lowest_limit import LowestLimitStation

        return [LowestLimitStation(operator, standing) for operator in operators]

    def reserves_shares(self, operators: Sequence[Operator], absent: Collection[int]) -> bool:
        """A limit stays divided among all the agents. A demand is divided among those present."""
        return any(operator.inequalities for operator in operators)

    def sources(self, hosted: range) -> dict[InputKey, Source]:
        return {
            (agent, key): Source(locate(self._folder, for_agent(written, agent)), bool(AGENT.search(written)))
            for agent in hosted
            for key, written in self.paths.items()
        }

    def data_files(self, hosted: range) -> dict[InputKey, list[Path]]:
        return {key: [source.path] for key, source in self.sources(hosted).items()}

    def code_files(self) -> list[Path]:
        return []

    def _call(self, function: Any, arguments: tuple[int, ...], sources: dict[str, Source], who: str) -> Any:
        try:
            return function(*arguments, **{**self._parameters, **sources})
        except Exception as error:
            cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            if named := [source.path for source in sources.values() if str(source.path) in cause]:
                braces = "{" in named[0].name and not named[0].exists()
                raise InputError(f"{who}{cause}" + " (only {agent} is replaced in a path)" * braces) from error
            raise InputError(f"{who}{self._where}: {cause}") from error

"""A user's `model.py:build`. Its code runs only when operators are asked for."""

import ast
import logging
import os
import sys
import threading
import traceback
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import chdir, contextmanager, redirect_stdout
from functools import cached_property
from itertools import product
from pathlib import Path
from types import ModuleType
from typing import Any

from proxmesh.errors import InputError
from proxmesh.files.reading import read_text
from proxmesh.files.wording import suggest
from proxmesh.operators.base import Operator
from proxmesh.operators.solvers.qp.libraries import SOLVERS
from proxmesh.problem.parameters import AGENT, InputKey, check_call, for_agent, locate, takes_present

_log = logging.getLogger("proxmesh")
MAX_BYTES = 16 * 2**20
_EXTRAS = {"casadi": "casadi", "cvxpy": "cvxpy", "matplotlib": "plots", "openpyxl": "xlsx"}
_EXTRAS |= dict.fromkeys(SOLVERS, "qp")
"""By module, the extra that installs it."""
# The working directory and sys.path belong to the whole process, which may build several nodes in threads.
_ONE_AT_A_TIME = threading.RLock()


class UserModel:
    def __init__(self, problem: Path, folder: Path, file: str, function: str, parameters: dict[str, Any]) -> None:
        self._problem, self._folder, self._parameters = problem, folder, parameters
        self.file, self.function = file, function
        self.path = locate(folder, file)

    @property
    def takes_present(self) -> bool:
        return self._supplies_present(self._build)

    def operators(self, hosted: range, agents: int, present: list[int]) -> list[Operator]:
        build, operators = self._build, []
        supplied = {"present": present} if self.takes_present else {}
        for agent in hosted:
            with self._running(f"agent {agent}: "):
                operator = build(agent, agents, **for_agent(self._parameters, agent), **supplied)
            if not isinstance(operator, Operator):
                returned = "nothing" if operator is None else f"a value of type {type(operator).__name__}"
                wrap = "; wrap it in pm.from_cvxpy" if type(operator).__module__.startswith("cvxpy") else ""
                if isinstance(operator, list) and operator and isinstance(operator[0], Operator):
                    wrap = "; return only this agent's, as in pm.split(problem, owners)[agent]"
                line = f", line {build.__code__.co_firstlineno}" if hasattr(build, "__code__") else ""
                raise InputError(
                    f"agent {agent}: {self.path}{line}: {self.function} returned {returned}, not an operator such as "
                    f"pm.LeastSquares(A, b){wrap}"
                )
            operators.append(operator)
        return operators

    def reserves_shares(self, operators: Sequence[Operator], absent: Collection[int]) -> bool:
        """There is no telling what the model divides by `present`, so any of it may be a limit."""
        if absent:
            _log.warning("warning: under safe = true, absent agents keep their shares, so `present` lists them too")
        return True

    def data_files(self, hosted: range) -> dict[InputKey, list[Path]]:
        found: dict[InputKey, list[Path]] = {}
        for key, value in self._parameters.items():
            for written, agent in product(strings(value), hosted):
                path = locate(self._folder, for_agent(written, agent))
                if os.path.isfile(path):
                    found.setdefault((agent, key), []).append(path)
                # A folder that all agents name may hold all their data, so it is not given to any one of them.
                elif AGENT.search(written) and os.path.isdir(path):
                    found.setdefault((agent, key), []).extend(sorted(filter(Path.is_file, path.rglob("*"))))
        return found

    def code_files(self) -> list[Path]:
        """The model, and the modules beside it that it imports."""
        found = [self.path]
        for path in found:
            for name in imports(path):
                beside = self.path.parent / name
                package = sorted(beside.rglob("*.py")) if os.path.isdir(beside) else []
                found += [
                    file for file in (beside.with_suffix(".py"), *package) if file.is_file() and file not in found
                ]
        return found

    @cached_property
    def _build(self) -> Callable[..., Any]:
        source = read_text(self.path, MAX_BYTES)
        # Registered, because dataclasses and pickle look a class's module up by name.
        module = ModuleType(f"_proxmesh_model_{id(self)}")
        module.__file__, sys.modules[module.__name__] = str(self.path), module
        with self._running(""):
            exec(compile(source, str(self.path), "exec"), vars(module))
        if not callable(build := vars(module).get(self.function)):
            own = [name for name, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__]
            hint = suggest(self.function, own, "functions in it")
            raise InputError(f"{self.path} has no function {self.function}(agent, agents); {hint}")
        where = f"{self._problem}, [model] for {self.path.name}:{self.function}"
        check_call(build, self._parameters, where, supplied=self._supplies_present(build))
        return build

    def _supplies_present(self, build: Callable[..., Any]) -> bool:
        """A key of that name in [model] is the user's own."""
        return "present" not in self._parameters and takes_present(build)

    @contextmanager
    def _running(self, who: str) -> Iterator[None]:
        """What the model prints goes to stderr, since stdout may be the result as JSON."""
        folder = str(self.path.parent)
        with _ONE_AT_A_TIME, chdir(self._folder), redirect_stdout(sys.stderr):
            sys.path.insert(0, folder)
            try:
                yield
            except (Exception, SystemExit) as error:
                raise InputError(who + self._explained(error)) from error
            finally:
                if folder in sys.path:
                    sys.path.remove(folder)

    def _explained(self, error: BaseException) -> str:
        if isinstance(error, SyntaxError) and error.filename and os.path.isfile(error.filename):
            return f"{error.filename}, line {error.lineno}: {type(error).__name__}: {error.msg}"
        own = {str(path) for path in self.code_files()}
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in own]
        place = f"{frames[-1].filename}, line {frames[-1].lineno}" if frames else str(self.path)
        if isinstance(error, ModuleNotFoundError) and (extra := _EXTRAS.get(error.name or "")):
            return f"{place}: the model needs {error.name}, which is an extra: pip install 'proxmesh[{extra}]'"
        return f"{place}: {error}" if isinstance(error, InputError) else f"{place}: {type(error).__name__}: {error}"


def imports(path: Path) -> Iterator[str]:
    """The top-level names that a file imports."""
    try:
        tree = ast.parse(read_text(path, MAX_BYTES))
    except SyntaxError:
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]


def strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from strings(item)

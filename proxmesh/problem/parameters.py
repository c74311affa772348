"""The values of [model]: checked against a function's signature, and made specific to an agent."""

import inspect
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from proxmesh.errors import InputError
from proxmesh.files.wording import suggest
from proxmesh.method.settings import Settings

SECTION_KEYS = {
    "network": ("agents", "graph", "seed", "weights", "mixing"),
    "solver": tuple(field.name for field in fields(Settings)),
    "model": ("name",),
}
InputKey = tuple[int, str]
"""An agent, and the name of one of its inputs."""
AGENT = re.compile(r"\{agent(?::(0\d)d?)?\}")
_GUESSES = {
    r"w\w*(tilde|~)|tilde\w*": "mixing",
    r"w": "weights",
    r"n|nodes|size": "agents",
    r"topology|edges": "graph",
}


def check_keys(given: Iterable[str], known: Iterable[str], where: str) -> None:
    """Refuse the first unknown key, and say what may have been meant."""
    known = list(known)
    for key in given:
        if key in known:
            continue
        hints = [f"it belongs in [{section}]" for section, keys in SECTION_KEYS.items() if key in keys]
        guesses = [meant for guess, meant in _GUESSES.items() if re.fullmatch(guess, key.lower().replace("-", "_"))]
        hints += [f"did you mean {meant!r}?" for meant in guesses if meant in known]
        raise InputError(f"{where}: unknown key {key!r}; {hints[0] if hints else suggest(key, known, 'keys')}")


def takes_present(build: Callable[..., Any]) -> bool:
    """Whether it asks for the agents that take part. A `present` that defaults to a number or a word is another."""
    parameter = inspect.signature(build).parameters.get("present")
    return parameter is not None and not isinstance(parameter.default, int | float | str)


def check_call(
    build: Callable[..., Any], given: Mapping[str, Any], where: str, complete: bool = True, supplied: bool = False
) -> None:
    """Check the keys against `build(agent, agents, ...)`; only a `complete` set must have all that it requires.

    With `supplied`, proxmesh gives it `present`.
    """
    signature = inspect.signature(build)
    try:
        taken = {*signature.bind_partial(0, 1).arguments, *["present"] * supplied}
    except TypeError:
        raise InputError(f"{where}: the model's function must start with the parameters (agent, agents)") from None
    rest = [parameter for name, parameter in signature.parameters.items() if name not in taken]
    named = [parameter for parameter in rest if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)]
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in rest)
    check_keys([key for key in given if not takes_any or key in taken], [each.name for each in named], where)
    missing = [each.name for each in named if each.default is each.empty and each.name not in given]
    if complete and missing:
        raise InputError(f"{where} lacks {' and '.join(map(repr, missing))}, which this model needs")


def for_agent(value: Any, agent: int) -> Any:
    """A copy with the agent's number for `{agent}` in every string."""
    if isinstance(value, str):
        return AGENT.sub(lambda field: format(agent, field[1] or ""), value)
    if isinstance(value, list):
        return [for_agent(item, agent) for item in value]
    if isinstance(value, dict):
        return {key: for_agent(item, agent) for key, item in value.items()}
    return value


def locate(folder: Path, written: str) -> Path:
    """A path from the problem file, which may have been written on another system."""
    return folder / os.path.expanduser(written.strip().replace("\\", "/"))

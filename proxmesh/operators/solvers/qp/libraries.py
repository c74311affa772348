"""The packages that come with extras."""

import sys
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from proxmesh.errors import InputError

SOLVERS = "daqp", "clarabel", "piqp", "qdldl"


def library(name: str, extra: str = "qp") -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(f"this problem needs the {name} package: pip install 'proxmesh[{extra}]'") from None


def missing_solvers() -> list[str]:
    """It imports nothing, since most steps do without."""
    return [name for name in SOLVERS if not sys.modules.get(name, _installed(name))]


def require_solvers() -> None:
    """Refuses if the `qp` extra is missing."""
    for name in missing_solvers():
        library(name)


@cache
def _installed(name: str) -> bool:
    return name in sys.modules or find_spec(name) is not None

"""The variables and parameters of a user's `casadi.Opti`: what they are called, and their values."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from proxmesh.errors import InputError
from proxmesh.files.wording import listing
from proxmesh.operators.penalty import Array
from proxmesh.operators.solvers.qp.libraries import library

ca = library("casadi", "casadi")

_AUTOMATIC = re.compile(r"^opti\d+_")


def shape_of(expression: Any) -> tuple[int, ...]:
    """As `OptiSol.value` has it: a row or a column has one axis."""
    return tuple(length for length in expression.shape if length != 1)


def by_rows(expressions: Iterable[Any]) -> Any:
    """One column of all their entries, each expression's row by row."""
    return ca.vertcat(ca.MX(0, 1), *(ca.vec(ca.densify(ca.MX(each)).T) for each in expressions))


def _place(meta: Any) -> str:
    """Where the user's program made a symbol or a constraint."""
    frames = meta.extra.get("stacktrace") or []
    frame = frames[0] if isinstance(frames, list) and frames else frames
    return f" ({Path(frame['file']).name}, line {frame['line']})" if frame else ""


class Symbols:
    """Those that occur in `expressions`, and those that have `names`."""

    def __init__(self, opti: Any, expressions: list[Any], names: Mapping[str, Any]) -> None:
        self._opti, self._advanced = opti, opti.advanced
        self._names = {hash(symbol): name for name, symbol in names.items()}
        whole = by_rows([*expressions, *names.values()])
        known = {hash(symbol) for symbol in self._advanced.symvar()}
        if foreign := [symbol.name() for symbol in ca.symvar(whole) if hash(symbol) not in known]:
            raise InputError(f"{listing(foreign)} was not made by this Opti's variable() or parameter()")
        self.variables = self._advanced.symvar(whole, ca.OPTI_VAR)
        self.parameters = self._advanced.symvar(whole, ca.OPTI_PAR)
        self.x, self.p = (ca.veccat(ca.MX(0, 1), *each) for each in (self.variables, self.parameters))
        for variable in self.variables:
            if self._advanced.get_meta(variable).domain != ca.OPTI_DOMAIN_REAL:
                raise InputError(
                    f"the variable {self.described(variable)} is an integer, and only continuous variables can be "
                    "solved for; relax it to an interval, or make it a parameter"
                )

    def name(self, symbol: Any) -> str:
        """The user's, or else CasADi's without the Opti's number, which depends on what else the process has made."""
        return self._names.get(hash(symbol)) or _AUTOMATIC.sub("", symbol.name())

    def named(self, symbols: Iterable[Any]) -> dict[str, Any]:
        """Those to which the user has given a name."""
        return {self.name(one): one for one in symbols if hash(one) in self._names or not _AUTOMATIC.match(one.name())}

    def described(self, symbol: Any) -> str:
        return self.name(symbol) + _place(self._advanced.get_meta(symbol))

    def constraint(self, row: int) -> str:
        """The one that has this row of `opti.g`."""
        found = self._advanced.g_lookup(int(row))
        number = list(map(hash, self._advanced.constraints())).index(hash(found))
        return f"constraint {number}{_place(self._advanced.get_meta_con(found))}"

    def owners(self, entries: Iterable[int]) -> list[str]:
        """The variables that have these entries of x."""
        ends = np.cumsum([variable.nnz() for variable in self.variables])
        return [self.described(self.variables[at]) for at in sorted(set(ends.searchsorted(list(entries), "right")))]

    def others(self, expression: Any, duals: Any) -> Any:
        """A column of the parameters in `expression` that the problem does not have."""
        known = {hash(symbol) for symbol in (*self.variables, *self.parameters, *ca.symvar(duals))}
        found = [symbol for symbol in ca.symvar(expression) if hash(symbol) not in known]
        parameters = {hash(one) for one in self._opti.advanced.symvar() if found and self._is_parameter(one)}
        if strangers := [self.name(symbol) for symbol in found if hash(symbol) not in parameters]:
            raise InputError(f"{listing(strangers)} is not in this agent's problem, so it has no value here")
        return ca.veccat(ca.MX(0, 1), *found)

    def _is_parameter(self, symbol: Any) -> bool:
        return bool(self._opti.advanced.get_meta(symbol).type == ca.OPTI_PAR)

    def guess(self) -> Array:
        return np.array(self._opti.value(self.x, self._opti.initial()), dtype=float).reshape(-1)

    def read(self, parameters: Any = None) -> Array:
        """The present values of a column of parameters, by default all of them."""
        parameters = self.p if parameters is None else parameters
        try:
            return np.array(self._opti.value(parameters) if parameters.numel() else [], dtype=float).reshape(-1)
        except RuntimeError:
            unset = next(symbol for symbol in ca.symvar(parameters) if not self._has_value(symbol))
            raise InputError(f"parameter {self.described(unset)} has no value; give it one with set_value") from None

    def write(self, parameter: Any, value: Array) -> None:
        self._opti.set_value(parameter, np.reshape(value, parameter.shape))

    def _has_value(self, parameter: Any) -> bool:
        try:
            self._opti.value(parameter)
        except RuntimeError:
            return False
        return True

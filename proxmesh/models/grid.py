"""What a MATPOWER case means: the equipment in service, its costs and its lines."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from proxmesh.errors import InputError
from proxmesh.files.matpower import read_case
from proxmesh.files.reading import cached
from proxmesh.models.fleet import Generator, piecewise, polynomial
from proxmesh.models.inputs import insist
from proxmesh.operators.penalty import Array

CONVENTIONS = ("matpower", "powermodels")
Indices = NDArray[np.intp]

_BUS, _TYPE, _DEMAND, _SHUNT, _AREA, _ANGLE = 0, 1, 2, 4, 6, 8
_REACTIVE_DEMAND, _REACTIVE_SHUNT, _VOLTAGE_MAX, _VOLTAGE_MIN = 3, 5, 11, 12
_REACTIVE_MOST, _REACTIVE_LEAST, _STATUS, _MOST, _LEAST, _CURVE = 3, 4, 7, 8, 9, slice(10, 16)
_FROM, _TO, _R, _X, _CHARGING, _RATING = range(6)
_TAP, _SHIFT, _CLOSED, _ANGLE_MIN, _ANGLE_MAX = range(8, 13)
_DC_STATUS, _DC_LEAST, _DC_MOST, _DC_REACTIVE, _FIXED_LOSS, _LOSS_RATE = 2, 9, 10, slice(11, 15), 15, 16
_REFERENCE, _ISOLATED = 3, 4
_UNSUPPORTED = {
    "reserves": "reserve requirements",
    "if": "interface flow limits",
    "softlims": "soft limits",
    "storage": "storage units",
    "switch": "switches",
    "bus3p": "three-phase buses",
    **dict.fromkeys(("bus_dc", "branch_dc", "vsc"), "pandapower's DC grids"),
    **dict.fromkeys(("tcsc", "svc", "ssc"), "pandapower's FACTS devices"),
    "A": "user constraints",
    "N": "user costs",
    "Cw": "user costs",
    "zl": "user variables",
    "zu": "user variables",
    "userfcn": "user callbacks",
}


class Lines(NamedTuple):
    """The flow in MW from `start` to `end` is `susceptance` (difference of angles - `shift`), angles in degrees."""

    rows: Indices
    """In mpc.branch, from 0."""
    start: Indices
    end: Indices
    susceptance: Array
    shift: Array
    rating: Array
    """Infinite where there is none."""
    least: Array
    """With `most`, the angle limits."""
    most: Array

    def ranges(self) -> tuple[Array, Array]:
        """The least and the most difference of angles that the rating and the angle limits leave."""
        with np.errstate(divide="ignore"):
            swing = self.rating / np.abs(self.susceptance)
        return np.maximum(self.least, self.shift - swing), np.minimum(self.most, self.shift + swing)


class DcLines(NamedTuple):
    """Each takes P MW at `start`, from `least` to `most`, and delivers P - `fixed_loss` - `loss_rate` P at `end`."""

    rows: Indices
    """In mpc.dcline, from 0."""
    start: Indices
    end: Indices
    least: Array
    most: Array
    fixed_loss: Array
    loss_rate: Array


class AcBuses(NamedTuple):
    """What AC power flow needs of each bus besides its demand and shunt in MW."""

    reactive_demand: Array
    reactive_shunt: Array
    """The MVAr that it injects at 1 per unit."""
    least: Array
    """With `most`, the voltage limits."""
    most: Array


class Grid:
    """The part of a case that is in service. Buses are indexed from 0 in the file's order."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._case = case = read_case(path)
        self.base_mva = case.base_mva
        self._refuse_extensions()
        listed = case.bus[:, _BUS]
        self._check("bus", listed == np.round(listed), "its number must be a whole number")
        self._check(
            "bus", np.isin(np.arange(len(listed)), np.unique(listed, return_index=True)[1]), "its number is taken"
        )
        alive = case.bus[:, _TYPE] != _ISOLATED
        self._check("bus", ~alive | np.isfinite(case.bus[:, [_DEMAND, _SHUNT]]).all(axis=1), "PD and GS must be finite")
        if not alive.any():
            raise InputError(f"{path} has no bus in service")
        self._index = dict(zip(listed.tolist(), np.where(alive, np.cumsum(alive) - 1, -1).tolist(), strict=True))
        self._bus = case.bus[alive]
        self.numbers: list[int] = [int(number) for number in self._bus[:, _BUS]]
        self.demand, self.shunt, self.areas = self._bus[:, [_DEMAND, _SHUNT, _AREA]].T
        at = self._buses("gen", _BUS)
        self._running = np.flatnonzero((case.gen[:, _STATUS] > 0) & (at >= 0))
        self.generator_buses = at[self._running]
        if len(case.gencost) not in (len(case.gen), 2 * len(case.gen)):
            raise InputError(
                f"{path}: mpc.gencost has {len(case.gencost)} rows, but it needs one for each of the "
                f"{len(case.gen)} generators (or two, with reactive costs)"
            )

    def _refuse_extensions(self) -> None:
        for name, value in self._case.fields.items():
            if name not in _UNSUPPORTED or (isinstance(value, np.ndarray) and not value.size):
                continue
            raise InputError(
                f"{self.path}: {_UNSUPPORTED[name]} (mpc.{name}) are not supported and would change the answer; "
                "remove the field to solve the case without them"
            )

    def _check(self, matrix: str, fine: NDArray[np.bool_], fault: str) -> None:
        insist(fine, lambda row: f"{self.path}, mpc.{matrix} row {row + 1}", lambda _: fault)

    def _buses(self, matrix: str, column: int) -> Indices:
        """The index of the bus in each row, or -1 for an isolated one."""
        numbers = getattr(self._case, matrix)[:, column].tolist()
        found = np.array([self._index.get(number, -2) for number in numbers], dtype=np.intp)
        insist(
            found > -2,
            lambda row: f"{self.path}, mpc.{matrix} row {row + 1}",
            lambda row: f"bus {numbers[row]:.10g} is not in mpc.bus",
        )
        return found

    def generator(self, index: int) -> Generator:
        """The `index`th generator in service, named by its row in mpc.gen."""
        row = int(self._running[index])
        least, most = self._case.gen[row, [_LEAST, _MOST]].tolist()
        return _priced(row, f"{self.path}, generator {row + 1}", least, most, "gencost", self._case.gencost)

    def reactive_generator(self, index: int) -> Generator:
        """The same for its MVAr, which are free of cost unless mpc.gencost has a second row for each generator."""
        row, costs = int(self._running[index]), self._case.gencost[len(self._case.gen) :]
        least, most = self._case.gen[row, [_REACTIVE_LEAST, _REACTIVE_MOST]].tolist()
        place = f"{self.path}, generator {row + 1}"
        if not least <= most:
            raise InputError(f"{place}: no reactive output lies between QMIN = {least:g} and QMAX = {most:g}")
        return _priced(row, f"{place} (reactive)", least, most, "gencost", costs)

    def capability(self, index: int) -> list[tuple[float, float, float, float]]:
        """MATPOWER's further limits on that generator, each as (a, b, least, most) for least <= a P + b Q <= most."""
        row = np.pad(self._case.gen[self._running[index]], (0, _CURVE.stop))
        low, high, *reactive = row[_CURVE].tolist()
        found = []
        if low != high:  # The sides of a capability curve, each through two points.
            for first, second, below in ((*reactive[0::2], False), (*reactive[1::2], True)):
                slope = (second - first) / (high - low)
                level = first - slope * low
                found.append((-slope, 1.0, -np.inf if below else level, level if below else np.inf))
        if row[_LEAST] < 0 == row[_MOST] and 0 in row[[_REACTIVE_LEAST, _REACTIVE_MOST]]:
            # A load that can be dispatched keeps its power factor.
            found.append((-row[[_REACTIVE_LEAST, _REACTIVE_MOST]].sum() / row[_LEAST], 1.0, 0.0, 0.0))
        return found

    def ac_buses(self) -> AcBuses:
        columns = [_REACTIVE_DEMAND, _REACTIVE_SHUNT, _VOLTAGE_MIN, _VOLTAGE_MAX]
        every, isolated = AcBuses(*self._case.bus[:, columns].T), self._case.bus[:, _TYPE] == _ISOLATED
        self._check("bus", isolated | np.isfinite(np.array(every[:2])).all(axis=0), "QD and BS must be finite")
        self._check(
            "bus",
            isolated | (every.least <= every.most) & (every.most > 0),
            "VMAX must be positive, and not below VMIN",
        )
        return AcBuses(*self._bus[:, columns].T)

    def admittances(self, rows: Indices) -> NDArray[np.complex128]:
        """For these rows of mpc.branch: the matrix that turns the voltages at both ends into the currents there.

        A branch is a series impedance with half its charging at each end, behind an ideal transformer at its start.
        """
        self._check("branch", np.isfinite(self._case.branch[:, _CHARGING]), "b must be finite")
        resistance, reactance, charging, tap, shift = self._case.branch[rows][:, [_R, _X, _CHARGING, _TAP, _SHIFT]].T
        series, ratio = 1 / (resistance + 1j * reactance), np.where(tap == 0, 1.0, tap) * np.exp(1j * np.radians(shift))
        own = series + 0.5j * charging
        return np.array([[own / abs(ratio) ** 2, -series / ratio.conj()], [-series / ratio, own]])

    def converter_limits(self, rows: Indices) -> Array:
        """For these rows of mpc.dcline: the least and the most MVAr that each injects at its start, and at its end."""
        limits = self._case.dcline[:, _DC_REACTIVE]
        unused = ~np.isin(np.arange(len(limits)), rows)
        self._check("dcline", unused | (limits[:, ::2] <= limits[:, 1::2]).all(axis=1), "QMIN is above QMAX")
        return limits[rows].T

    def transfer(self, row: int) -> Generator:
        """What the DC line in `row` of mpc.dcline takes, with its cost but without its limits."""
        return _priced(row, f"{self.path}, DC line {row + 1}", -np.inf, np.inf, "dclinecost", self._case.dclinecost)

    def references(self, convention: str) -> dict[int, float]:
        """The fixed angle of each reference bus."""
        self._check("bus", np.isfinite(self._case.bus[:, _ANGLE]), "VA must be finite")
        buses = np.flatnonzero(self._bus[:, _TYPE] == _REFERENCE).tolist()
        return {bus: float(self._bus[bus, _ANGLE]) if convention == "matpower" else 0.0 for bus in buses}

    def lines(self, convention: str, alternating: bool = False) -> Lines:
        """The branches in service under a convention's DC approximation. For `alternating` current, which needs that
        only as a scale, the susceptance is the size of the series admittance."""
        start, end = self._buses("branch", _FROM), self._buses("branch", _TO)
        branch = np.pad(self._case.branch, ((0, 0), (0, _ANGLE_MAX + 1)))
        used = (branch[:, _CLOSED] != 0) & (start >= 0) & (end >= 0)
        finite = np.isfinite(branch[:, [_R, _X, _TAP, _SHIFT]]).all(axis=1)
        self._check("branch", ~used | finite, "r, x, the tap and the shift must be finite")
        self._check("branch", ~used | (branch[:, _RATING] >= 0), "the rating must be positive, or 0 for no limit")
        divisor = (
            branch[:, _X] if convention == "matpower" and not alternating else np.hypot(branch[:, _R], branch[:, _X])
        )
        self._check(
            "branch", ~used | (divisor != 0), "zero reactance is not supported; merge its buses or give a small x"
        )
        least, most = branch[:, _ANGLE_MIN], branch[:, _ANGLE_MAX]
        # MATPOWER's rule in makeAang. On a branch that has limits, 0 is one.
        limited = ((least != 0) & (least > -360)) | ((most != 0) & (most < 360)) | ((least == 0) != (most == 0))
        least, most = (
            np.where(limited & (least >= -360), least, -np.inf),
            np.where(limited & (most <= 360), most, np.inf),
        )
        fine = (least <= most) & (least < np.inf) & (most > -np.inf)
        self._check("branch", ~used | fine, "ANGMIN must not be above ANGMAX")

        resistance, reactance, rating, tap, shift = branch[used][:, [_R, _X, _RATING, _TAP, _SHIFT]].T
        if alternating:
            susceptance = 1 / np.hypot(resistance, reactance)
        elif convention == "matpower":
            susceptance = 1 / (reactance * np.where(tap == 0, 1.0, tap))
        else:
            susceptance, shift = reactance / (resistance**2 + reactance**2), np.zeros_like(shift)
        susceptance, rating = susceptance * self._case.base_mva * np.pi / 180, np.where(rating > 0, rating, np.inf)
        return Lines(np.flatnonzero(used), start[used], end[used], susceptance, shift, rating, least[used], most[used])

    def dc_lines(self) -> DcLines:
        """Those in service."""
        table, costs = self._case.dcline, self._case.dclinecost
        start, end = self._buses("dcline", _FROM), self._buses("dcline", _TO)
        used = (table[:, _DC_STATUS] > 0) & (start >= 0) & (end >= 0)
        least, most, fixed_loss, loss_rate = table[:, [_DC_LEAST, _DC_MOST, _FIXED_LOSS, _LOSS_RATE]].T
        self._check("dcline", ~used | (least <= most) & (least < np.inf) & (most > -np.inf), "PMIN is above PMAX")
        self._check("dcline", ~used | np.isfinite(fixed_loss), "LOSS0 must be finite")
        self._check("dcline", ~used | (np.abs(loss_rate) < 1), "LOSS1 must be a fraction, such as 0.02 for 2%")
        if used.any() and len(costs) not in (0, len(table)):
            raise InputError(
                f"{self.path}: mpc.dclinecost has {len(costs)} rows, but it needs one for each of the "
                f"{len(table)} DC lines"
            )
        return DcLines(
            np.flatnonzero(used), start[used], end[used], least[used], most[used], fixed_loss[used], loss_rate[used]
        )


def _priced(row: int, place: str, least: float, most: float, matrix: str, costs: Array) -> Generator:
    if not len(costs):
        return polynomial(str(row + 1), place, least, most, [])
    model, _, _, count, *values = costs[row].tolist()
    if model not in (1, 2):
        raise InputError(f"{place}: cost model {model:g} is neither 1 (piecewise linear) nor 2 (polynomial)")
    needed = count * (2 if model == 1 else 1)
    if not (count.is_integer() and 0 <= needed <= len(values) and np.isfinite(values[: int(needed)]).all()):
        raise InputError(f"{place}: its row of mpc.{matrix} has n = {count:g}, but not {needed:g} finite numbers")
    values = values[: int(needed)]
    if model == 1:
        return piecewise(str(row + 1), place, least, most, np.array(values[::2]), np.array(values[1::2]))
    return polynomial(str(row + 1), place, least, most, values)


read_grid = cached(Grid)

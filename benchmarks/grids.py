"""Optimal power flow on PGLib's grids, with the default settings."""

import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from statistics import median
from typing import NamedTuple

import proxmesh as pm
from benchmarks.bench import Bench, BenchError
from benchmarks.cases import grid_file
from benchmarks.rows import Row, number
from benchmarks.tables import Cells, Table
from proxmesh.files.source import Source
from proxmesh.models import ac_opf, dc_opf
from proxmesh.models.ac_program import AcProgram
from proxmesh.models.split import split_case

TABLE = Table("power-flow.md", ("Grid", "Agents", "Rounds", "Cost", "Seconds"))
AC_TABLE = Table("power-flow.md", (*TABLE.columns, "Central Ipopt", "Ratio"))
_GRIDS = (
    *("14_ieee:14", "30_ieee:30", "118_ieee:16", "118_ieee:118", "588_sdet:8", "1354_pegase:64"),
    *("2000_goc:100", "2000_goc:2000"),
)
_AC_GRIDS = "14_ieee:2", "30_ieee:3", "30_ieee:30", "118_ieee:4", "300_ieee:4", "1354_pegase:8", "2000_goc:8"
_MOST_ROUNDS = 20_000
_AC_ERROR = 1e-4
_SWEEP_BUSES, _SWEEP_AGENTS, _SWEEP_SECONDS = 600, 4, 120


class _Published(NamedTuple):
    buses: int
    dc: str
    ac: float


def power_flow(bench: Bench) -> Iterator[Cells]:
    """Rounds and CPU time to PGLib's published DC optima. A case is a grid and its agents, as in 118_ieee:16."""
    for grid, agents in _cases(bench, _GRIDS):
        result, seconds = _solve(dc_opf.build, grid, agents)
        if result.status != "converged" or f"{result.objective:.4e}" != _published()[grid].dc:
            raise _missed(grid, result, _published()[grid].dc)
        yield _cells(grid, agents, result, seconds)


def alternating(bench: Bench) -> Iterator[Cells]:
    """The same for AC, beside Ipopt on the whole grid."""
    for grid, agents in _cases(bench, _AC_GRIDS):
        (result, seconds), central = _solve(ac_opf.build, grid, agents), _central_seconds(grid)
        if not _reaches_ac_optimum(grid, result):
            raise _missed(grid, result, _published()[grid].ac)
        yield *_cells(grid, agents, result, seconds), number(central), number(seconds / central)


def sweep(bench: Bench) -> Iterator[Row]:
    """How many of PGLib's smaller grids reach their AC optimum, with their congested and small-angle variants."""
    most = bench.size(_SWEEP_BUSES, 3)
    grids, rounds, missed = {grid: row for grid, row in _published().items() if row.buses <= most}, [], []
    for grid, row in grids.items():
        result, seconds = _solve(ac_opf.build, grid, min(_SWEEP_AGENTS, row.buses), time_limit=_SWEEP_SECONDS)
        print(f"{grid}: {result.status}, {result.rounds} rounds, {seconds:.1f} s", file=sys.stderr)
        if _reaches_ac_optimum(grid, result):
            rounds.append(result.rounds)
        else:
            missed.append(f"`{grid}` ends `{result.status}`")
    yield Row(
        f"AC grids of up to {most} buses, in {_SWEEP_AGENTS} regions",
        f"{len(rounds)} of {len(grids)}, in {min(rounds)} to {max(rounds):,} rounds, median {median(rounds):.0f}",
        "; ".join(missed),
    )


def _cases(bench: Bench, own: Sequence[str]) -> Iterator[tuple[str, int]]:
    for case in bench.cases or bench.size(own, ("5_pjm:5",)):
        if not (parts := re.fullmatch(r"(\w+):([1-9]\d*)", case)):
            raise BenchError(f"{case!r} is not GRID:AGENTS, as in 118_ieee:16")
        if parts[1] not in _published():
            raise BenchError(f"PGLib-OPF has no case {parts[1]}")
        yield parts[1], int(parts[2])


def _solve(build: Callable[..., pm.Operator], grid: str, agents: int, **limits: float) -> tuple[pm.Result, float]:
    source, started = Source(grid_file(grid), False), time.process_time()
    regions = [build(agent, agents, case=source, convention="powermodels") for agent in range(agents)]
    return pm.solve(regions, max_rounds=_MOST_ROUNDS, **limits), time.process_time() - started


def _central_seconds(grid: str) -> float:
    source, started = Source(grid_file(grid), False), time.process_time()
    opti = AcProgram(split_case(1, source, "powermodels", "auto", None, alternating=True), 0).opti
    options = {"print_time": False, "expand": True, "detect_simple_bounds": True}
    opti.solver("ipopt", options, {"print_level": 0, "sb": "yes", "tol": 1e-6})
    if not _is_ac_optimum(grid, cost := opti.solve().value(opti.f)):
        raise BenchError(f"Ipopt ended at {cost} on {grid}, and PGLib has {_published()[grid].ac}")
    return time.process_time() - started


def _reaches_ac_optimum(grid: str, result: pm.Result) -> bool:
    return result.status == "converged" and _is_ac_optimum(grid, result.objective)


def _is_ac_optimum(grid: str, cost: float) -> bool:
    return abs(cost / _published()[grid].ac - 1) <= _AC_ERROR


def _missed(grid: str, result: pm.Result, optimum: object) -> BenchError:
    return BenchError(f"{grid} ended as {result.status} at {result.objective}, and PGLib has {optimum}")


def _cells(grid: str, agents: int, result: pm.Result, seconds: float) -> Cells:
    cost = f"{result.objective:,.{int(result.objective < 1e4)}f}"
    return f"`{grid}`", f"{agents:,}", f"{result.rounds:,}", cost, number(seconds)


@cache
def _published() -> dict[str, _Published]:
    baseline = grid_file("5_pjm").with_name("BASELINE.md").read_text()
    rows = re.findall(r"\| pglib_opf_case(\w+) \| (\d+) \| \d+ \| (\S+) \| (\S+)", baseline)
    return {grid: _Published(int(buses), dc, float(ac)) for grid, buses, dc, ac in rows}

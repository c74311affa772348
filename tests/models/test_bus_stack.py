"""The vectorised steps of one-bus regions are their general steps."""

import numpy as np
import pytest

from proxmesh.models.region import Region
from proxmesh.operators.penalty import EXACT, Penalty
from tests.models import cases
from tests.models.test_dc_opf import edited, odd_parallels, wild_case

CASES = {
    "wild": wild_case(),
    "parallel lines": odd_parallels(),
    "piecewise costs": cases.pypower_case("case30pwl"),
    "several generators at a bus, and two references": edited("case24_ieee_rts", bus=(0, 1, 3)),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_against_the_general_step(tmp_path, monkeypatch, case):
    agents = int((case["bus"][:, 1] != 4).sum())
    regions = cases.operators("dc-opf", agents, case=cases.write_case(tmp_path / "grid.m", case))
    stack, chance, general, fallen_back = Region.stack_named(regions), np.random.default_rng(0), Region.prox, []
    monkeypatch.setattr(Region, "prox", lambda *given: fallen_back.append(1) or general(*given))
    ends = np.cumsum([region.size for region in regions])
    for reach, weight in ((30, 0.1), (30, 1e-4), (300, 1), (1e7, 1e-3)):
        points, weights = chance.normal(0, reach, ends[-1]), weight * chance.lognormal(size=ends[-1])
        fallen_back.clear()
        z, in_full = stack.prox(points, weights)
        each = zip(regions, in_full(), *(np.split(row, ends[:-1]) for row in (z, points, weights)), strict=True)
        for region, step, own, point, diagonal in each:
            expected = general(region, point, Penalty(1.0, diagonal), EXACT, point)
            assert own == pytest.approx(expected.z, abs=1e-9 * reach)
            assert region.objective(step) == pytest.approx(region.objective(expected), rel=1e-7, abs=1e-6)
            # Multipliers need not be unique, so they are held to the optimality conditions.
            program, x, duals = region._program, step.private, step.duals()
            *limits, balances = duals.rows
            force = 2 * program.quadratic * x + program.linear + duals.bounds + program.balance_rows.T @ balances
            force[: len(own)] += diagonal * (own - point)
            for on_limits in limits:
                force += program.limit_rows.T @ on_limits
                assert on_limits.min() >= 0
                assert (program.limits - program.limit_rows @ x)[on_limits > 0] == pytest.approx(0, abs=1e-9 * reach)
            assert force == pytest.approx(0, abs=1e-7 * np.abs(np.append(balances, 1)).max())
        assert len(fallen_back) < agents / 2

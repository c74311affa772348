"""A built-in model's tables as readings, and a limit that the sites know differently."""

import json
import re

import pytest

from tests.runtime.cluster import until
from tests.support import proxmesh

MODEL = 'name = "ev-charging"\nvehicles = "vehicles-{agent}.csv"\nslots = "slots-{agent}.csv"\n'
CAR = {"name": 'a, "b"', "energy_kwh": 10, "max_kw": 11, "arrive": 0, "depart": 2}


@pytest.fixture
def car_parks(fleet):
    """Two vehicles want 20 kWh, and the first of two slots is the cheaper."""
    run = fleet(MODEL)
    for agent in range(2):
        run.write(f"vehicles-{agent}.csv", "name,energy_kwh,max_kw,arrive,depart\ncar,10,11,0,2\n")
        run.write(f"slots-{agent}.csv", "price,limit_kw\n0.1,18\n0.3,18\n")
    return run


def slots(limit):
    return [{"price": 0.1, "limit_kw": limit}, {"price": 0.3, "limit_kw": 18}]


def drawn(run, total):
    """Wait until the usable plans of one solve draw this much in the first slot."""

    def found():
        plans = [run.plan(agent) for agent in range(2)]
        if not all(plan["usable"] and plan["sequence"] == plans[0]["sequence"] for plan in plans):
            return False
        return sum((plan["values"]["kw"] or [0])[0] for plan in plans) == pytest.approx(total, abs=1e-3)

    until(found, f"{total} kW")


def test_all_keep_to_the_lowest_limit_that_any_site_has(car_parks):
    run = car_parks.up()
    drawn(run, 18)
    run.put(0, slots=slots(12))
    drawn(run, 12)
    assert "another site has a lower limit_kw" in run.said(1)
    run.write("slots-1.csv", "price,limit_kw\n0.1,19\n0.3,18\n")
    run.put(0, slots=slots(25))
    drawn(run, 19)
    assert {row["status"] for row in run.table("coordinator", "solves.csv")} == {"converged"}

    run.kill(1)
    run.write("slots-1.csv", "price,limit_kw\n0.1,5\n0.3,18\n")
    run.node(1)  # For one solve.
    assert run.exit(1) == 0 and run.result(1)["objective"] == pytest.approx(0.1 * 5 + 0.3 * 15, abs=1e-4)
    run.site(1)
    run.put(0, slots=[{"price": 0.2, "limit_kw": 18}] * 2)
    for agent in range(2):
        assert not run.planned(agent, lambda plan: "disagree on price" in plan["message"])["usable"]
    until(lambda: re.search(r"^\d{4}-\S+ error: .* disagree on price", run.said(0), re.MULTILINE))


def test_rows_are_checked_kept_and_replayed(car_parks):
    run = car_parks.up("--record", 3)
    for rows, words in [
        ([{**CAR, "max_kw": "fast"}], "vehicles, row 1"),
        ([CAR, {**CAR, "name": "c", "energy_kwh": 99}], "vehicles, row 2"),
        ({"name": "a"}, "a list of rows"),
    ]:
        code, text = run.ask(0, "/inputs/vehicles", json.dumps(rows))
        assert code == 400 and words in text and ".copies" not in text, text
    run.put(0, vehicles=[])
    drawn(run, 10)
    run.write("slots-0.csv", "price,limit_kw\n0.1,oops\n0.3,18\n")
    run.planned(0, lambda plan: plan["stale"] == ["slots"])
    run.put(0, vehicles=[{**CAR, "energy_kwh": 4}], slots=slots(18))
    drawn(run, 14)
    recorded = run.planned(0, lambda plan: not plan["stale"])
    assert recorded["values"]["vehicle"] == [CAR["name"]] * 2

    run.kill(0)
    run.write("slots-0.csv", "price,limit_kw\n0.1,13\n0.3,18\n")
    run.site(0, "--record", 3)
    drawn(run, 13)
    assert len(list(run.out(1).glob("record/*"))) == 3
    done = proxmesh("replay", run.out(0), run.out(1), "--sequence", recorded["sequence"], "--json")
    assert json.loads(done.stdout)["objective"] == pytest.approx(1.4, abs=1e-5) and "as recorded" in done.stderr
    done = proxmesh("replay", run.out(0))
    assert done.returncode == 2 and "of agent 1; add its --out folder" in done.stderr

import numpy as np
import pytest

import proxmesh as pm
from proxmesh.errors import InputError
from tests.models import cases, central

VEHICLES = {"energy_kwh": [3, 4], "max_kw": [6, 8], "arrive": [0, 1], "depart": [2, 3]}
SLOTS = {"price": [0.3, 0.1, 0.2], "limit_kw": [10, 10, 10]}


def solve(folder, agents, vehicles, slots, hours=0.5):
    tables = {"vehicles": vehicles, "slots": slots}
    paths = {key: cases.write_table(folder / f"{key}.csv", table) for key, table in tables.items()}
    return pm.solve(cases.operators("ev-charging", agents, slot_hours=hours, **paths), "ring", max_rounds=5000)


@pytest.mark.parametrize(("count", "agents", "offset"), [(4, 4, 0), (3, 5, 0), (9, 3, 0), (12, 1, 0), (5, 2, -0.2)])
def test_schedules_are_feasible_and_cheapest(tmp_path, count, agents, offset):
    vehicles, slots = cases.charging_data(count, count, 8)
    slots["price"] += offset
    result = solve(tmp_path, agents, vehicles, slots)
    assert result.status == "converged"
    assert result.objective == pytest.approx(central.charging(vehicles, slots, 0.5), rel=1e-5)
    assert result.solution.max() > 1e-3
    power = np.zeros((count, 8))
    for table in result.decisions.values():
        for vehicle, slot, kw in zip(table["vehicle"], table["slot"], table["kw"], strict=True):
            row = int(vehicle) - 1
            assert vehicles["arrive"][row] <= slot < vehicles["depart"][row]
            assert 0 <= kw <= vehicles["max_kw"][row] + 1e-9
            power[row, slot] = kw
    assert power.sum(axis=1) * 0.5 == pytest.approx(vehicles["energy_kwh"], abs=1e-9)
    assert (power.sum(axis=0) <= slots["limit_kw"] + 1e-3).all()


def test_the_congestion_price_is_per_kwh(tmp_path):
    # Slot 1 takes 5 of the 7 kWh, and the last one in would otherwise pay 0.1 more in slot 2.
    result = solve(tmp_path, 2, VEHICLES, SLOTS)
    assert result.objective == pytest.approx(0.9, rel=1e-5)
    assert result.solution == pytest.approx([0, 0.1, 0], abs=1e-5)


def test_a_vehicle_may_need_nothing_or_all_that_it_can_take(tmp_path):
    vehicles = {"energy_kwh": [0, 3 * 0.37, 0], "max_kw": [6, 3.7, 0], "arrive": [1, 0, 0], "depart": [1, 3, 3]}
    assert solve(tmp_path, 2, vehicles, SLOTS, hours=0.1).objective == pytest.approx(0.37 * 0.6)


def test_each_agent_reads_its_own_vehicles_named_or_not(tmp_path):
    cases.write_table(tmp_path / "0.csv", VEHICLES | {"name": ["van", ""]})
    cases.write_table(tmp_path / "1.csv", dict.fromkeys(VEHICLES, ()))
    slots = cases.write_table(tmp_path / "slots.csv", {"slot": ["18:00", "18:30", "19:00"]} | SLOTS)
    depots = cases.operators("ev-charging", 2, vehicles=tmp_path / "{agent}.csv", slots=slots, slot_hours=0.5)
    result = pm.solve(depots, "ring")
    assert result.objective == pytest.approx(0.9, rel=1e-5)
    assert [result.decisions[agent]["vehicle"] for agent in (0, 1)] == [["van", "van", "2", "2"], []]


def test_too_low_a_limit_is_infeasible(tmp_path):
    assert solve(tmp_path, 2, VEHICLES, SLOTS | {"limit_kw": [4, 4, 4]}).status == "infeasible"


@pytest.mark.parametrize(
    ("vehicles", "slots", "hours", "message"),
    [
        ({"energy_kwh": [3, 8.5]}, {}, 0.5, "vehicles.csv, row 3: the vehicle needs 8.5 kWh, .* only 8;"),
        ({"depart": [2, 4]}, {}, 0.5, "vehicles.csv, row 3: .* depart <= 3"),
        ({"arrive": [0.5, 1]}, {}, 0.5, "vehicles.csv, row 2: .* whole slot numbers"),
        ({"arrive": [2, 1], "depart": [1, 3]}, {}, 0.5, "vehicles.csv, row 2: arrive = 2 and depart = 1"),
        ({"max_kw": [6, -8]}, {}, 0.5, "vehicles.csv, row 3: .* negative"),
        ({}, {"limit_kw": [1, 1, -1]}, 0.5, "slots.csv, row 4: limit_kw is -1"),
        ({}, {"price": [], "limit_kw": []}, 0.5, "slots.csv has .*no rows"),
        ({}, {"slot": [1, 2, 3]}, 0.5, "slots.csv, row 2: this is slot 0, not 1"),
        ({}, {}, 0, "slot_hours must be a positive number"),
    ],
)
def test_bad_input_names_its_place(tmp_path, vehicles, slots, hours, message):
    with pytest.raises(InputError, match=message):
        solve(tmp_path, 2, VEHICLES | vehicles, SLOTS | slots, hours)


def with_shortfall(folder, vehicles, slots, agents=3, **solver):
    tables = {"vehicles": vehicles, "slots": slots}
    paths = {key: cases.write_table(folder / f"{key}.csv", table) for key, table in tables.items()}
    result = pm.solve(cases.operators("ev-charging", agents, shortfall=2.0, **paths), "ring", **solver)
    short = {}
    for table in result.tables["shortfall"].values():
        short |= zip(table["vehicle"], table["short_kwh"], strict=True)
    loads = sum(np.bincount(own["slot"], own["kw"], len(slots["price"])) for own in result.decisions.values())
    return result, short, loads


def test_vehicles_that_cannot_all_be_filled_lack_the_same_share_and_are_named(tmp_path):
    # The first three get 20 of their 40 kWh. The fourth has the last slot to itself, and asks for too much.
    vehicles = {"name": list("abcde"), "energy_kwh": [8, 12, 20, 50, 1], "max_kw": [11, 11, 11, 7, 11]}
    vehicles |= {"arrive": [0, 0, 0, 2, 2], "depart": [2, 2, 2, 3, 3]}
    result, short, loads = with_shortfall(tmp_path, vehicles, SLOTS)
    assert result.status == "converged"
    assert short == pytest.approx({"a": 4, "b": 6, "c": 10, "d": 43}, abs=1e-2)
    assert loads == pytest.approx([10, 10, 8], abs=1e-3)
    assert ("vehicles short", 4, "") in result.display.quantities


def test_a_shortfall_price_changes_nothing_while_all_can_be_filled(tmp_path):
    vehicles, slots = cases.charging_data(9, 9, 8)
    result, short, _ = with_shortfall(tmp_path, vehicles | {"energy_kwh": vehicles["energy_kwh"] * 2}, slots, safe=True)
    assert (result.status, short) == ("converged", {})
    assert result.objective == pytest.approx(2 * central.charging(vehicles, slots, 0.5), rel=1e-5)


@pytest.mark.parametrize("rounds", [1, 3, 10, None])
def test_a_safe_plan_keeps_a_limit_that_is_too_low_for_all(tmp_path, rounds):
    vehicles, slots = cases.charging_data(9, 9, 8)
    slots["limit_kw"] = slots["limit_kw"] / 4
    result, short, loads = with_shortfall(tmp_path, vehicles, slots, safe=True, rounds=rounds)
    assert result.safe and short and (loads <= slots["limit_kw"] + 1e-8).all()
    assert result.status == ("max_rounds" if rounds else "converged")

import numpy as np
import pytest

import proxmesh as pm
from proxmesh.errors import InputError
from tests.models import cases, central

UNITS = {"name": ["a", "b", "c"], "pmin": [10, 0, -40], "pmax": [100, 80, 0], "c2": [0.05, 0.1, 0], "c1": [10, 12, 30]}


def solve(agents, **parameters):
    return pm.solve(cases.operators("dispatch", agents, **parameters), "ring", max_rounds=5000)


def outputs(result):
    tables = result.decisions.values()
    return {name: mw for table in tables for name, mw in zip(table["generator"], table["output_mw"], strict=True)}


def awkward_case():
    """Outages, an isolated bus, a shunt, a dispatchable load, no limit, a negative cost and reactive costs."""
    case = cases.pypower_case("case30")
    case["gen"][1, 7] = 0
    case["bus"][case["bus"][:, 0] == 13, 1:3] = 4, 50
    case["bus"][3, 4] = 7
    case["gen"][2, 8:10] = 0, -30
    case["gencost"][2, 3:7] = 2, 4.5, 0, 0
    case["gen"][0, 8] = np.inf
    case["gencost"][4, 5] = -2
    case["gencost"] = np.vstack([case["gencost"], np.tile([2, 0, 0, 3, -1, 99, 99], (6, 1))])
    return case


@pytest.mark.parametrize(
    ("case", "agents"),
    [
        (cases.pypower_case("case9"), 5),
        (cases.pypower_case("case24_ieee_rts"), 4),
        (cases.pypower_case("case30pwl"), 3),
        (cases.pypower_case("case300"), 1),
        (awkward_case(), 2),
    ],
    ids=["agents without generators", "linear and constant costs", "piecewise", "one agent", "awkward"],
)
def test_cases_reach_the_central_optimum(tmp_path, case, agents):
    result = solve(agents, case=cases.write_case(tmp_path / "grid.m", case))
    objective, price = central.dispatch(case)
    assert result.status == "converged"
    assert result.objective == pytest.approx(objective, rel=1e-5)
    assert result.solution == pytest.approx([price], rel=1e-4)
    assert sum(outputs(result).values()) == pytest.approx(case["bus"][case["bus"][:, 1] != 4, 2].sum(), rel=1e-5)


def test_generators_in_service_are_dealt_in_turn(tmp_path):
    result = solve(2, case=cases.write_case(tmp_path / "grid.m", awkward_case()))
    assert [result.decisions[agent]["generator"] for agent in (0, 1)] == [["1", "4"], ["3", "5"]]


@pytest.mark.parametrize(("least", "most"), [(0, 80), (15, 30), (-10, 12), (40, 200), (36, 36)])
def test_a_piecewise_cost_is_cut_or_extended_to_the_limits(tmp_path, least, most):
    case = cases.pypower_case("case30pwl")
    case["gen"][0, 8:10] = most, least
    result = solve(1, case=cases.write_case(tmp_path / "grid.m", case), demand=230)
    assert result.objective == pytest.approx(central.dispatch(case, 230)[0], rel=1e-5)


@pytest.mark.parametrize("own", [False, True])
def test_a_table_of_generators_gives_the_answer_worked_by_hand(tmp_path, own):
    cases.write_table(tmp_path / "all.csv", UNITS)
    for agent, rows in enumerate([slice(0, 2), slice(0), slice(2, 3)]):
        cases.write_table(tmp_path / f"{agent}.csv", {name: cells[rows] for name, cells in UNITS.items()})
    result = solve(3, generators=tmp_path / ("{agent}.csv" if own else "all.csv"), demand=60)
    # The load c buys its 40 MW, and 10 (price - 10) + 5 (price - 12) = 100.
    assert result.solution == pytest.approx([52 / 3], rel=1e-4)
    assert outputs(result) == pytest.approx({"a": 220 / 3, "b": 80 / 3, "c": -40}, rel=1e-4)


def test_a_case_of_its_own_brings_an_agent_its_generators_and_its_demand(tmp_path):
    parts = [cases.pypower_case(name) for name in ("case9", "case14")]
    for agent, part in enumerate(parts):
        cases.write_case(tmp_path / f"{agent}.m", part)
    whole = {matrix: np.vstack([part[matrix] for part in parts]) for matrix in ("bus", "gen", "gencost")}
    assert solve(2, case=tmp_path / "{agent}.m").objective == pytest.approx(central.dispatch(whole)[0], rel=1e-5)


def test_a_surplus_of_subsidised_power_makes_the_price_negative(tmp_path):
    table = {"pmax": [100, 100, 100], "c1": [-8, -3, -20], "status": [1, 1, 0]}
    result = solve(2, generators=cases.write_table(tmp_path / "units.csv", table), demand=150)
    assert [*result.solution, result.objective] == pytest.approx([-3, -950], rel=1e-4)


@pytest.mark.parametrize("agents", [1, 2, 4])
@pytest.mark.parametrize(("demand", "price"), [(50, 21), (199, 23.98), (200, 35), (201, 35.04), (350, 90)])
def test_the_price_is_the_cost_of_one_more_mw_even_at_a_step(tmp_path, agents, demand, price):
    table = {"pmin": [50, 0, 0], "pmax": [200, 150, 100], "c2": [0.01, 0.02, 0], "c1": [20, 35, 90]}
    result = solve(agents, generators=cases.write_table(tmp_path / "units.csv", table), demand=demand)
    assert (result.names, result.solution) == (["price"], pytest.approx([price], rel=1e-4))
    assert result.display.quantities[0][:2] == ("price", pytest.approx(price, rel=1e-4))


def fleet(folder, text, **keys):
    (folder / "units.csv").write_text(text, encoding="utf-8")
    return cases.operators("dispatch", 1, generators=folder / "units.csv", demand=10, **keys)[0]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("Pmin (MW),Pmax [MW],c2 ($/MW^2h),c1 ($/MWh),c0 ($/h)\n2,50,0.1,30,7", {}),
        ("pmin_kw;PmaxkW;c2 [€/kW²h];c1 [ct/kWh];c0 [EUR/h]\n2000;50000;0,0000001;3;7", {}),
        ("Min MW,Capacity in GW,c2,Marginal cost (EUR per MWh),c0\n2,0.05,0.1,30,7", {"currency": "€"}),
        (
            "pmin,Leistung (kW),c2,b,c0\n2,5e4,0.1,3,7",
            {"columns": {"pmax": "Leistung", "c1": "b"}, "units": {"c1": "c/kWh"}},
        ),
    ],
)
def test_units_are_converted(tmp_path, text, keys):
    found = fleet(tmp_path, text, **keys).fleet
    assert [*np.ravel(found.pieces), found.constant] == pytest.approx([2, 50, 0.1, 30, 7])


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("Pmax (MVA),c1\n5,1", {}, "column 'Pmax .MVA.': the unit 'MVA' cannot be converted to MW"),
        ("pmax_pu,c1\n5,1", {}, "the unit 'pu'"),
        ("pmax,c1 ($/MMBtu)\n5,1", {}, "MMBtu' cannot be converted"),
        ("Pmax (MW),c1\n5,1", {"units": {"pmax": "kW"}}, "in 'kW' and in 'MW'"),
        ("pmax,c1 (EUR/MWh),c0 (USD/h)\n5,1,1", {}, "is in USD, but another is in EUR"),
        ("pmax,c1 (EUR/MWh)\n5,1", {"currency": "NOK"}, "money is not converted"),
        ("Pmax (MW),Pmax (kW),c1\n5,5000,1", {}, "several columns that could be 'pmax'"),
        ("pmax,c1\n5,1", {"columns": {"pmin": "low"}}, "no column 'low'"),
        ("pmax,c1\n5,1", {"columns": {"p_max": "a"}}, "did you mean 'pmax'"),
        ("pmax,c1,in_service\n5,1,yes\n5,1,soon", {}, "row 3, column 'in_service': 'soon' is no status"),
        ("name,pmax,c1\nTotal,9,0\na,4,1\nb,5,2", {}, "row 2: 'Total' looks like a total"),
        ("name,pmax,c1\na,4,1\nb,5,2\nTotal thermal,9,0\nc,3,0", {}, "row 4: 'Total thermal' looks like a total"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, text, keys, message):
    with pytest.raises(InputError, match=message):
        fleet(tmp_path, text, **keys)


@pytest.mark.parametrize(
    ("header", "running", "stopped"),
    [
        ("in_service", "True", "False"),
        ("In Service", "yes", "no"),
        ("Status", "Online", "out of service"),
        ("available", "1.0", "0.0"),
        ("outage", "", "x"),
        ("Available?", "Y", "N"),
        ("On outage?", "no", "yes"),
        ("Status", "ein", "aus"),
        ("Out of service", "FALSE", "TRUE"),
    ],
)
def test_a_generator_out_of_service_is_left_out(tmp_path, header, running, stopped):
    assert fleet(tmp_path, f"name,pmax,c1,{header}\na,50,1,{running}\nb,,,{stopped}\n").fleet.names == ["a"]


def test_what_may_be_a_status_or_a_total_gets_a_warning(tmp_path, caplog):
    text = "name,pmin,pmax,c2,c1,c0,läuft,in_service\na,0,50,0,1,0,ja,1998\nTotal Energies Nord,0,70,0,2,0,nein,2004\n"
    assert len(fleet(tmp_path, text).fleet.names) == 2
    for part in ("'läuft' looks like a status", "'in_service' looks like a status", "Nord' is read as data"):
        assert part in caplog.text
    assert fleet(tmp_path, text, columns={"status": "läuft"}).fleet.names == ["a"]


@pytest.mark.parametrize(
    ("rows", "warned"),
    [
        ("a,50,1 b,70,2 c,10,3 d,130,0", True),
        ("a,50,1 b,70,2 ,120,0", True),
        ("a,50,1 b,70,2 c,120,3", False),
        ("1,50,1 2,70,2 3,120,3", False),
    ],
)
def test_a_last_row_that_equals_the_others_gets_a_warning_unless_chance_explains_it(tmp_path, caplog, rows, warned):
    fleet(tmp_path, "\n".join(["name,pmax,c1", *rows.split()]))
    assert ("is as large as all other rows together" in caplog.text) == warned


def test_demand_above_capacity_is_infeasible(tmp_path):
    assert solve(3, generators=cases.write_table(tmp_path / "units.csv", UNITS), demand=181).status == "infeasible"


def test_unlimited_trade_at_a_profit_is_unbounded(tmp_path):
    case = cases.pypower_case("case9")
    case["gen"][:2, 8:10] = [np.inf, 0], [0, -np.inf]
    case["gencost"][:2, 4:6] = [0, 10], [0, 20]
    assert solve(1, case=cases.write_case(tmp_path / "grid.m", case)).status == "unbounded"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pmin": [10, 90, 0]}, r"row 3: no output lies between pmin = 90 and pmax = 80"),
        ({"c2": [0, 0, -1]}, r"row 4: the cost is concave"),
        ({"co": [1, 2, 3]}, r"unknown columns \['co'\] and lacks \['c0'\]"),
        ({"c1": [1, "", 3]}, r"row 3, column .c1."),
    ],
)
def test_a_bad_table_is_refused_with_its_place(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        solve(2, generators=cases.write_table(tmp_path / "units.csv", UNITS | change), demand=60)


@pytest.mark.parametrize("keys", [[], ["generators"], ["demand"], ["case", "generators", "demand"]])
def test_the_keys_must_name_one_source(tmp_path, keys):
    with pytest.raises(InputError, match="either case"):
        solve(2, **{key: 1 if key == "demand" else tmp_path for key in keys})

"""What the models show of their answers, against their data and their decisions, and who gets to see it."""

import json
import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import proxmesh as pm
from proxmesh.dashboard.answer_view import MOST_PLACES, view_answer
from proxmesh.problem import load_problem
from proxmesh.records.solution import Agent
from proxmesh.records.summary import summary
from proxmesh.report import style
from proxmesh.report.answer_figure import draw_answer
from proxmesh.report.page import write_report
from proxmesh.report.saved_run import read_run
from tests.models import cases
from tests.runtime.cluster import Cluster
from tests.support import ROOT

EXAMPLES = ROOT / "proxmesh/examples"


def solved(name):
    problem = load_problem(name)
    return pm.solve(problem.operators(range(problem.agents)))


def series(chart):
    return {one["name"]: np.array(one["values"], dtype=float) for one in chart["series"]}


def quantities(result):
    return {name: (value, unit) for name, value, unit in result.display.quantities}


def showing(*displays):
    """An agent for each list of charts and quantities."""
    agents = [pm.LeastSquares([[1.0]], [1.0]) for _ in displays]
    for agent, shown in zip(agents, displays, strict=True):
        agent.display = lambda step, sums, shown=shown: shown() if callable(shown) else shown
    return pm.solve(agents, nx.star_graph(len(agents) - 1))


def test_charging_shows_each_agents_load_and_what_plugging_in_would_draw(tmp_path):
    fleet, slots = cases.charging_data(3, vehicles=7, slots=8, hours=0.5)
    files = {name: cases.write_table(tmp_path / name, table) for name, table in (("vehicles", fleet), ("slots", slots))}
    result = pm.solve(cases.operators("ev-charging", 3, slot_hours=0.5, currency="CHF", **files))
    load, price = view_answer(result, ["a", "b", "c"])["charts"]
    drawn = series(load)
    for agent, label in enumerate("abc"):
        plan = result.decisions[agent]
        assert drawn[label] == pytest.approx(np.bincount(plan["slot"], plan["kw"], 8), abs=1e-9)
    greedy = np.zeros(8)
    for left, power, arrive, depart in zip(*fleet.values(), strict=True):
        for slot in range(arrive, depart):
            greedy[slot] += (now := min(power, left / 0.5))
            left -= now * 0.5
    assert drawn["uncoordinated"] == pytest.approx(greedy) and drawn["limit"] == pytest.approx(slots["limit_kw"])
    assert (load["unit"], price["unit"]) == ("kW", "CHF/kWh")
    assert series(price)["energy"] == pytest.approx(slots["price"])
    assert series(price)["congestion"] == pytest.approx(result.solution, abs=1e-5)
    assert quantities(result) == {
        "vehicles": (7, ""),
        "energy": (pytest.approx(fleet["energy_kwh"].sum()), "kWh"),
        "cost": (pytest.approx(result.objective), "CHF"),
        "cost if uncoordinated": (pytest.approx(0.5 * greedy @ slots["price"]), "CHF"),
    }
    assert " kWh\n" in summary(result) and "congestion_price" not in summary(result)
    with style.styled():
        bars = draw_answer([load, price]).axes[0].containers
    tops = [bar.get_y() + bar.get_height() for bar in bars[-1]]
    assert tops == pytest.approx(drawn["a"] + drawn["b"] + drawn["c"])


def test_dispatch_keeps_apart_generators_that_go_by_their_row(tmp_path):
    for agent in range(2):
        cases.write_table(tmp_path / f"{agent}.csv", {"pmax": [10 + agent, 50], "c1": [1 + agent, 5 + agent]})
    result = pm.solve(cases.operators("dispatch", 2, generators=tmp_path / "{agent}.csv", demand=30))
    [chart] = view_answer(result, None)["charts"]
    assert chart["labels"] == ["0/1", "0/2", "1/1", "1/2"] and list(series(chart)["pmax"]) == [10, 50, 11, 50]
    assert result.display.charts[0].stacked() == pytest.approx([10, 9, 11, 0], abs=1e-3)
    assert quantities(result)["price"] == (pytest.approx(5, abs=1e-3), "per MWh")


def test_power_flow_is_a_map_of_the_tables(tmp_path):
    result = solved("dc-opf")
    [chart] = view_answer(result, None)["charts"]
    buses, lines = (pd.concat(map(pd.DataFrame, result.tables[name].values())) for name in ("buses", "lines"))
    drawn = chart["map"]
    assert chart["labels"] == list(map(str, buses.bus)) and len(drawn["links"]) == len(lines)
    assert list(map(float, drawn["texts"])) == pytest.approx(list(buses.price), abs=0.005)
    assert drawn["regions"] == [bus // 100 - 1 for bus in buses.bus]
    [full] = lines[lines.loading_percent > 99.99].itertuples()
    assert chart["caption"] == f"At the limit: {full.from_bus}–{full.to_bus}."
    result.save(tmp_path)
    assert read_run(tmp_path).result.display == result.display
    assert (tmp_path / "report-answer.png") in write_report(tmp_path, ["png"])


def test_regression_shows_its_coefficients():
    result = solved("regression")
    [chart] = view_answer(result, None)["charts"]
    assert chart["labels"] == result.names[:-1] and chart["unit"].startswith("log-odds")
    assert series(chart)["coefficient"] == pytest.approx(result.solution[:-1], rel=1e-4)


def test_any_other_model_shows_its_named_arrays():
    shapes = {"gain": (), "plan": (2, 3), "column": (2, 1), "bias": ()}
    result = pm.Result("converged", "", 1, 1.0, solution=np.arange(10.0), shapes=shapes)
    single, plan, column = view_answer(result, None)["charts"]
    assert (single["labels"], list(series(single)["value"])) == (["gain", "bias"], [0, 9])
    assert {name: list(row) for name, row in series(plan).items()} == {"plan[0]": [1, 2, 3], "plan[1]": [4, 5, 6]}
    assert list(series(column)["column"]) == [7, 8]
    [long] = view_answer(pm.Result("converged", "", 1, 1.0, solution=np.ones(100_000)), None)["charts"]
    assert len(long["labels"]) == MOST_PLACES and "One in 200 of the 100,000" in long["caption"]
    assert view_answer(pm.Result("infeasible", "", 1, 1.0, solution=np.ones(2)), None) is None


def test_private_variables_are_shown_by_name_and_never_added_up(tmp_path):
    tables = {
        agent: {
            "variable": ["own[0]", "own[1]", f"X[{agent}, 0]", f"part[{agent}]", "gain"],
            "value": [1, agent, 3, 4, 5],
        }
        for agent in range(2)
    }
    result = pm.Result("converged", "", 1, 1.0, solution=np.ones(1), decisions=tables)
    result.agents = [Agent(agent, np.ones(1)) for agent in tables]
    result.save(tmp_path)
    view = view_answer(read_run(tmp_path).result, None)
    assert view == view_answer(result, None)
    assert {chart["title"]: [(one["name"], one["values"]) for one in chart["series"]] for chart in view["charts"]} == {
        "Solution": [("value", [1])],
        "own": [("agent 0", [1, 0]), ("agent 1", [1, 1])],
        "X": [("X[0]", [3]), ("X[1]", [3])],
        "part": [("agent 0", [4, None]), ("agent 1", [None, 4])],
        "Decisions": [("agent 0", [5, None]), ("agent 1", [None, 5])],
    }
    assert [chart["series"][0]["style"] for chart in view["charts"][1:]] == ["lines", "lines", "bars", "bars"]


def test_each_agents_path_is_drawn_from_above_and_survives_saving(tmp_path):
    ways = np.random.default_rng(0).normal(size=(2, 2 * MOST_PLACES, 2))
    result = showing(*([pm.Chart("Floor", range(len(way)), "m", paths={"": way})] for way in ways))
    result.save(tmp_path)
    (chart,) = view_answer(read_run(tmp_path).result, ["a", "b"])["charts"]
    (axes,) = draw_answer([chart]).axes
    drawn = {line.get_label(): line.get_xydata() for line in axes.lines}
    assert np.array([drawn["a"], drawn["b"]]) == pytest.approx(ways[:, ::2]) and axes.get_aspect() == 1


def test_parts_join_by_label_and_many_agents_still_add_up():
    def part(agent):
        own = pm.Chart("Use", ["a", "a", f"only {agent}"], bars={"": [1, 2, agent]}, lines={"need": [3, np.nan, 1]})
        return [own, pm.Chart("Use", ["a"], "t", limits={"cap": 50}, private=False), pm.Quantity("sites", 1)]

    result = showing(*map(part, range(20)))
    [chart] = result.display.charts
    assert chart.stacked() == [20, 40, *range(20)] and chart.unit == "t" and quantities(result) == {"sites": (20, "")}
    *_, rest, need, cap = chart.series
    assert (rest.name, need.values[:3], cap.values[:2]) == ("9 others", [60, None, 1], [50, None])


@pytest.mark.parametrize(
    ("display", "message"),
    [
        (lambda: [pm.Chart("Use", ["a", "b"], bars={"x": [1, 2, 3]})], "Chart 'Use', 'x' has 3 numbers, and needs 2"),
        (lambda: [pm.Chart("Use", ["a"], bars=[1])], "bars must be a dictionary"),
        (lambda: [pm.Chart("Use", "ab")], "labels must be a list"),
        (lambda: [pm.Chart("Use", ["a"], links=[("a", "b")])], "must be (label, label, loading)"),
        (lambda: [pm.Chart("Use", range(3), paths={"": np.ones((2, 3))})], "needs a row (x, y) for each label"),
        (lambda: [pm.Chart("Use", ["a"], bars={"": 1}, paths={"": [1, 2]})], "paths need a chart of their own"),
        (lambda: [pm.Quantity("cost", "dear")], "Quantity 'cost' takes numbers"),
        (lambda: pm.Quantity("cost", 1), "display must return a list"),
        (lambda: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_faulty_display_is_named_and_costs_no_answer(display, message):
    result = showing([], display)
    assert result.status == "converged" and result.solution == pytest.approx([1], abs=1e-4)
    assert "nothing to display from agent 1" in result.message and message in result.message


@pytest.mark.filterwarnings("error")
def test_odd_words_and_numbers_are_drawn_as_text(tmp_path):
    odd = r"_<script>$\nonsense{$"
    charts = [
        pm.Chart(odd, [odd, ""], odd, bars={odd: [np.inf, -1e308]}, limits={odd: np.nan}, axis=odd),
        pm.Chart("Map", [odd], odd, links=[(odd, "far", np.nan), (odd, odd, 2.0), ("an", "island", 0)]),
        pm.Chart("Bare", ["a"]),
        pm.Chart("Empty", []),
        pm.Chart("Floor", range(2), odd, paths={odd: [[np.nan, 1], [1e308, 2]]}),
    ]
    result = showing([*charts, pm.Quantity(odd, np.nan, odd)], [])
    json.dumps(view_answer(result, [odd, odd]), allow_nan=False)
    result.save(tmp_path)
    page = write_report(tmp_path)[0].read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page
    (tmp_path / "charts.json").write_text((tmp_path / "charts.json").read_text().replace('"bars"', '"pies"'))
    with pytest.raises(pm.InputError, match="charts.json is damaged"):
        write_report(tmp_path)
    showing([], []).save(tmp_path)
    assert not (tmp_path / "charts.json").exists()


def test_the_manuals_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    manual = (ROOT / "docs/results.md").read_text(encoding="utf-8").partition("## Showing the answer")[2]
    exec(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], found := {})
    assert found["result"].display.charts[0].stacked() == pytest.approx([4, 6, 6], abs=1e-3)


def test_private_decisions_appear_only_where_they_are_shared_or_owned(tmp_path):
    cluster = Cluster(tmp_path, agents=4, slow=False)
    cluster.problem = EXAMPLES / "dispatch/problem.toml"
    try:
        cluster.coordinator()
        cluster.node("0-1", "--share-decisions")
        cluster.node("2-3")
        assert [cluster.exit(name) for name in ("coordinator", "0-1", "2-3")] == [0, 0, 0]
    finally:
        cluster.close()
    for name, agents in (("coordinator", (0, 1)), ("0-1", (0, 1)), ("2-3", (2, 3))):
        run = read_run(cluster.out(name))
        own = [unit for agent in agents for unit in pd.read_csv(EXAMPLES / f"dispatch/producer-{agent}.csv").name]
        assert run.result.display.charts[0].labels == own
        assert run.result.display.note == f"Private decisions are shown for agents {agents[0]}, {agents[1]} only."
        assert {"price", f"cost (agents {agents[0]}, {agents[1]})"} < set(quantities(run.result))
        stored = b"".join(path.read_bytes() for path in cluster.out(name).rglob("*.*") if path.is_file())
        assert (b"upper dam" in stored) == (2 in agents) and (b"ridge wind" in stored) == (0 in agents)

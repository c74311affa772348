"""Readings by HTTP, and the plans that come of them."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from proxmesh.feeds.inbox import MOST_BYTES
from tests.live.fleet import samples
from tests.runtime.cluster import until

CASADI = """
import casadi
import proxmesh as pm

def build(agent, agents):
    opti = casadi.Opti()
    load, wish = opti.variable(), opti.parameter()
    opti.set_value(wish, 1)
    opti.minimize((load - wish) ** 2)
    return pm.from_casadi(opti, coupling={"feeder": load <= 3}, names={"load": load, "wish": wish})
"""
BAD = [
    ("/inputs/wish", "oops", 400, "not JSON"),
    ("/inputs/wish", "NaN", 400, "not JSON"),
    ("/inputs/wish", "1e999", 400, "finite"),
    ("/inputs/wish", '"4"', 400, "must be a number"),
    ("/inputs/wish", "true", 400, "must be a number"),
    ("/inputs/wish", "[1, 2]", 400, "must be a number"),
    ("/inputs/wish", "-1", 400, "nonnegative"),
    ("/inputs/wish", "[" * 100_000, 400, "not JSON"),
    ("/inputs/wsih", "4", 404, "did you mean 'wish'"),
    ("/inputs", "4", 400, "JSON object"),
    ("/inputs", '{"limit": 1, "wish": -1}', 400, "nonnegative"),
    ("/inputs", '{"limit": 1, "other": 1}', 400, "no input 'other'"),
    ("/inputs", " " * (MOST_BYTES + 1), 413, "the limit is"),
    ("/plan", "{}", 405, "only GET"),
]


def test_readings_make_dated_plans_and_outlive_a_restart(fleet):
    run = fleet(solver="plan_lifetime = 40").up()
    before = time.time()
    assert run.ask(0, "/inputs/wish", "5")[0] == 200
    run.put(1, wish=3)
    plan = run.planned(0, load=4)
    assert list(plan) == [
        *("format", "sequence", "status", "usable", "time", "valid_until"),
        *("values", "prices", "inputs", "stale", "absent", "message"),
    ]
    assert (plan["status"], plan["usable"], plan["stale"], plan["absent"]) == ("converged", True, [], [])
    assert plan["prices"] == {"feeder": pytest.approx(2, abs=1e-3)}
    assert before <= plan["inputs"]["wish"] <= plan["time"] + 1e-3 <= time.time() + 2e-3
    assert plan["valid_until"] - plan["time"] == pytest.approx(40, abs=1e-2)
    until(lambda: json.loads(run.ask(0, "/plan")[1]) == run.plan(0))

    for path, body, code, words in BAD:
        answer = run.ask(0, path, body)
        assert answer[0] == code and words in json.loads(answer[1])["error"], (path, body[:40], answer)
    assert run.ask(0, "/inputs/wish", "9", {"Origin": "http://localhost"})[0] == 403
    assert run.ask(0, "/inputs/wish", "9", {"X-Forwarded-For": "192.0.2.1"})[0] == 403
    assert run.ask(0, "/inputs/wish", "9", {"Host": "other.test"})[0] == 403
    run.put(1, wish=5)
    assert run.planned(0, load=3)["inputs"] == plan["inputs"]

    run.kill(0)
    (run.out(0) / "result.json").write_bytes(b"")
    run.site(0)
    run.put(1, wish=7)
    again = run.planned(0, load=2)
    assert again["inputs"] == plan["inputs"] and again["sequence"] > plan["sequence"]

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda step: run.put(step % 2, wish=step / 10), range(300)))
    run.put(0, wish=2.5)
    run.put(1, wish=1.5)
    run.planned(1, load=1.5)
    assert run.planned(0, load=2.5)["sequence"] < again["sequence"] + 250
    metrics = samples(run.ask(0, "/metrics")[1])
    assert metrics['readings_total{outcome="accepted",source="http"}'] == 151 and metrics["plan_usable"] == 1
    assert run.ask(0, "/healthz")[0] == 200


def test_a_plan_without_an_answer_or_on_old_readings_is_not_usable(fleet):
    run = fleet(solver="input_timeout = { wish = 1000, limit = 4 }").up()
    for agent in (0, 1):
        run.put(agent, least=5)
    for agent in (0, 1):
        plan = run.planned(agent, lambda plan: plan["status"] == "infeasible")
        assert (plan["usable"], plan["values"], plan["prices"]) == (False, {}, {})
        assert not list(run.out(agent).glob("decisions/*"))
    until(lambda: "the latest solve ended infeasible" in run.check().output)

    run.put(1, least=0, limit=6)
    run.put(0, least=0, limit=6)
    fresh = run.planned(0, lambda plan: plan["usable"], load=1)
    old = run.planned(0, lambda plan: plan["stale"] == ["limit"] and plan["sequence"] >= fresh["sequence"])
    assert not old["usable"] and old["values"] == {} and time.time() > fresh["inputs"]["limit"] + 4
    until(lambda: "agent 0: stale limit" in run.check().output)
    assert run.check().exit_code == 1 and "no reading of limit" in run.said(0)
    assert "agent 0: limit" in json.loads(run.page("/state.json"))["stale"]
    assert samples(run.page("/metrics"))['node_stale_inputs{node="0"}'] == 1
    assert samples(run.ask(0, "/metrics")[1])['input_stale{input="limit"}'] == 1


def test_with_a_period_readings_wait_for_the_clock_and_rounds_need_safe(fleet):
    run = fleet(solver="period = 0.5\nrounds = 5").up()
    first = run.plan(0)
    assert first["status"] == "max_rounds" and not first["usable"] and "safe = true" in first["message"]
    run.edit(2, "period = 0.5\nrounds = 5\nsafe = true")
    first, began = run.planned(0, lambda plan: plan["usable"]), time.time()
    assert first["valid_until"] - first["time"] == pytest.approx(1.5, abs=1e-2)
    for step in range(100):
        run.put(step % 2, wish=5 + step / 100)
    last = run.planned(0, lambda plan: plan["sequence"] >= first["sequence"] + 6)
    assert last["sequence"] - first["sequence"] <= 2 + (time.time() - began) / 0.5
    assert last["usable"] and "applied the edit" in run.said("coordinator")


def test_a_token_is_needed_once_there_is_one(fleet):
    run = fleet(agents=1)
    run.write("token", "0123456789abcdef\r\n")
    run.run("--watch", "--http", 0, "--http-token-file", run.folder / "token")
    for given in ({}, {"Authorization": "Bearer 0123456789abcdeF"}):
        assert [run.ask("run", *asked, given)[0] for asked in (("/inputs/wish", "2"), ("/plan", None))] == [401] * 2
    assert run.ask("run", "/inputs/wish", "3", {"Authorization": "Bearer 0123456789abcdef"})[0] == 200
    run.planned("run", load=3)
    assert run.ask("run", "/healthz")[0] == 200 and "0123456789abcdef" not in run.said("run")


def test_run_takes_each_agents_readings_for_a_casadi_model(fleet):
    run = fleet(CASADI)
    process = run.run("--watch", "--http", 0)
    run.put("run", **{"0/wish": 5, "1/wish": 3})
    plan = run.planned("run", **{"0/load": 4, "1/load": 2})
    assert plan["usable"] and plan["prices"] == {"feeder": pytest.approx(2, abs=1e-3)}
    assert run.ask("run", "/inputs/wish", "2")[0] == 200
    run.planned("run", **{"0/load": 2, "1/load": 2})
    process.terminate()
    assert run.exit("run") == 0


def test_common_inputs_have_one_source(fleet):
    run = fleet(solver='common_inputs = ["limit"]').up(hub=("--http", 0))
    for agent in (0, 1):
        run.put(agent, wish=9)
    run.planned(0, load=3)
    assert "send it to the coordinator" in run.ask(0, "/inputs/limit", "2")[1]
    code, text = run.ask("coordinator", "/inputs/limit", "[1, 2]")
    assert code == 400 and "limit must be a number" in text
    assert run.ask("coordinator", "/inputs/wish", "1")[0] == 404
    run.put("coordinator", limit=4)
    assert run.planned(0, load=2)["stale"] == run.planned(1, load=2)["stale"] == []

    run.kill(1)
    run.put("coordinator", limit=2)
    run.kill("coordinator")
    run.coordinator("--watch")
    run.site(1)
    run.planned(1, load=1)
    run.planned(0, load=1)

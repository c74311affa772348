import csv
import json
import pickle
import subprocess
import sys

import numpy as np
import pytest

from proxmesh.records.result import Result
from proxmesh.records.summary import summary
from tests.records.made import each, outcome


def strict(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def test_json_has_the_documented_shape():
    result = Result.from_outcomes([outcome(range(1, 2)), outcome(range(1))], 0.8)
    assert strict(result.to_json()) == {
        "format": 1,
        "status": "converged",
        "message": "it ended converged",
        "sequence": 1,
        "absent": [],
        "lagging": False,
        "safe": None,
        "local": False,
        "rounds": 10,
        "seconds": 0.8,
        "objective": 10.5,
        "constraint_violation": 1e-9,
        "solution": [1.25, -5.0],
        "names": ["x", "price"],
        "agents": [{"id": 0, "z": [1.0, -5.0]}, {"id": 1, "z": [1.1, -5 + 1 / 30]}],
    }


def test_a_node_reports_its_own_z():
    result = Result.from_outcomes([outcome(range(3, 4))], 1)
    assert result.solution.tolist() == [1.3, -4.9]
    assert [agent.id for agent in result.agents] == [3]


def test_numbers_that_json_lacks_become_null():
    broken = outcome(range(2), "failed", z=np.array([[np.nan, 1], [np.inf, 3]]), objective=np.nan)
    content = strict(Result.from_outcomes([broken], 1).to_json())
    assert (content["solution"], content["objective"]) == ([None, 2], None)
    assert [agent["z"] for agent in content["agents"]] == [[None, 1], [None, 3]]


@pytest.mark.parametrize(
    ("statuses", "expected", "exit_status"),
    [
        (["converged", "converged"], "converged", 0),
        (["stopped", "failed", "stalled"], "failed", 1),
        (["stopped", "stalled"], "stalled", 1),
        (["stalled", "infeasible"], "infeasible", 1),
        (["converged", "stopped"], "stopped", 1),
        (["max_rounds", "max_rounds"], "max_rounds", 1),
    ],
)
def test_the_most_telling_status_wins(statuses, expected, exit_status):
    result = Result.from_outcomes(list(map(outcome, each(len(statuses)), statuses)), 1)
    assert (result.status, result.message, result.exit_status) == (expected, f"it ended {expected}", exit_status)


def test_converged_needs_a_joint_decision():
    result = Result.from_outcomes([outcome(range(1)), outcome(range(1, 2), solution=None)], 1)
    assert result.status == "stopped"
    assert "did not confirm" in result.message


def test_a_partial_solution_is_the_mean_of_what_is_known():
    unknown = outcome(range(1), "stopped", z=np.zeros((1, 0)), names=[])
    known = [outcome(range(1, 3), "stopped", z=np.array([[1.0, 0], [2, 0]])), outcome(range(3, 4), "stopped", rounds=3)]
    result = Result.from_outcomes([unknown, *known], 1)
    assert result.solution[0] == pytest.approx(5 / 3)
    assert (result.names, result.rounds) == (["x", "price"], 10)
    assert Result.from_outcomes([unknown], 1).solution is None
    assert strict(Result.from_outcomes([], 0).to_json())["status"] == "stopped"


def test_agents_of_different_sizes_leave_no_solution():
    odd = outcome(range(1, 2), "failed", z=np.ones((1, 3)), bad_input=True, message="sizes differ")
    result = Result.from_outcomes([outcome(range(1), "failed"), odd], 1)
    assert (result.solution, result.message, result.exit_status) == (None, "sizes differ", 2)


def test_decisions_keep_text_as_text(tmp_path):
    table = {"=name": ["=1+1", "@x", 'Zoë, "a"\nb', "-2+3"], "kw": [-1.5, 0.1 + 0.2, 3, 4]}
    Result.from_outcomes([outcome(range(4, 5), decisions={4: table})], 1).save(tmp_path / "new" / "out")
    with open(tmp_path / "new/out/decisions/agent-4.csv", newline="", encoding="utf-8") as stream:
        assert list(csv.reader(stream)) == [
            ["'=name", "kw"],
            ["'=1+1", "-1.5"],
            ["'@x", "0.30000000000000004"],
            ['Zoë, "a"\nb', "3"],
            ["'-2+3", "4"],
        ]


def test_repr_is_short_and_a_result_can_be_pickled():
    result = pickle.loads(pickle.dumps(Result.from_outcomes([outcome(range(1), z=np.arange(1000.0)[None])], 1)))
    assert repr(result) == "Result(status='converged', rounds=10, objective=10.5, solution=[0, 1, 2, 3, 4, 5, ...])"
    assert "it ended stalled" in repr(Result.from_outcomes([outcome(range(1), "stalled")], 1))


def test_summary_names_the_answer_and_the_files(tmp_path):
    result = Result.from_outcomes([outcome(range(1), decisions={0: {"kw": [1.0]}})], 0.8)
    assert "--out DIR keeps them" in summary(result)
    result.save(tmp_path)
    assert summary(result).splitlines() == [
        "converged after 10 rounds in 0.80 s",
        "  it ended converged",
        "objective: 10.5",
        "constraint violation: 1e-09",
        "solution:",
        "  x       1",
        "  price  -5",
        f"result: {tmp_path / 'result.json'}",
        f"decisions of 1 agent: {tmp_path / 'decisions'}",
    ]


def test_summary_is_short_honest_and_harmless():
    long = outcome(range(1), "stalled", z=np.ones((1, 5000)), names=["\x1b[2Jwipe"] * 5000)
    text = summary(Result.from_outcomes([long], 4000))
    assert len(text.splitlines()) < 40
    assert all(part in text for part in ("1 h 6 min", "not converged", "4,968 more"))
    assert "\x1b" not in text


def test_a_node_pays_for_no_heavy_import():
    script = "import sys, proxmesh.records.summary; print({'scipy', 'networkx', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"

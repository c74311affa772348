"""`pm.Solver`, time limits, progress, callbacks and Ctrl-C, all in one process."""

import gc
import signal
import sys
import time

import cvxpy as cp
import numpy as np
import pytest

import proxmesh as pm
from proxmesh import api
from proxmesh.method.constants import WARM_UP_WINDOWS
from proxmesh.method.encoding import unpack
from proxmesh.method.termination import checks
from proxmesh.method.tuning.penalties import LinkPenalties
from proxmesh.method.warm_starts.checkpoint import Checkpoint
from proxmesh.method.warm_starts.last_answer import Answer
from proxmesh.topology.network import make_network
from tests.method.blocks import Blocks
from tests.models.central import minimum

SLOTS = 12


class Fleet:
    """Chargers that follow a wish under one limit. With `named`, neighbours also share a smoothed plan."""

    def __init__(self, named, count=3):
        self.wishes = [cp.Parameter(SLOTS, value=np.ones(SLOTS)) for _ in range(count)]
        self.limit = cp.Parameter(value=3.0, name="limit")
        self.powers = [cp.Variable(SLOTS) for _ in range(count)]
        self.agents = []
        for index, (wish, power) in enumerate(zip(self.wishes, self.powers, strict=True)):
            problem = cp.Problem(cp.Minimize(cp.sum_squares(power - wish)), [power >= 0.5, power <= 4])
            share = power <= self.limit / count
            own = {"feeder": share, f"fuse{index}": power <= 3.5}
            self.agents.append(pm.from_cvxpy(problem, coupling=own if named else [share]))
        self.most = 3.5 if named else 4

    def at(self, time):
        for index, wish in enumerate(self.wishes):
            wish.value = 1.5 + index + np.sin(np.arange(time, time + SLOTS) * 1.3 + index)

    def best(self):
        x, wishes = cp.Variable((len(self.wishes), SLOTS)), np.array([wish.value for wish in self.wishes])
        objective = minimum(
            cp.sum_squares(x - wishes), [x >= 0.5, x <= self.most, cp.sum(x, axis=0) <= self.limit.value]
        )
        return objective, x.value

    def assert_solved(self, result):
        objective, plan = self.best()
        assert (result.status, result.objective) == ("converged", pytest.approx(objective, rel=1e-5))
        assert np.array([power.value for power in self.powers]) == pytest.approx(plan, abs=1e-4)


@pytest.fixture(params=[False, True], ids=["by position", "by name"])
def fleet(request):
    fleet = Fleet(request.param)
    fleet.at(0)
    return fleet


def test_each_solve_reads_the_parameters_and_compiles_nothing(fleet, monkeypatch):
    solver = pm.Solver(fleet.agents)
    for number in (1, 2, 3):
        fleet.at(number)
        fleet.limit.value = 2.0 + number
        with monkeypatch.context() as patch:
            patch.setattr(cp.Problem, "get_problem_data", None)
            result = solver.solve()
        fleet.assert_solved(result)
        assert result.sequence == number
        assert result.history["round"].tolist() == list(range(1, result.rounds + 1))


def test_unchanged_data_gets_the_last_answer_whatever_was_done_to_its_copy(fleet):
    solver = pm.Solver(fleet.agents)
    first = solver.solve()
    solution = first.solution.copy()
    for number in (2, 3):
        first.solution[:], fleet.powers[0].value = 0, np.zeros(SLOTS)
        first = again = solver.solve()
        fleet.assert_solved(again)
        assert (again.rounds, again.sequence, again.solution.tolist()) == (1, number, solution.tolist())
        assert again.history["objective"].tolist() == [again.objective]


def test_on_a_network_unchanged_data_costs_fewer_exchanges_than_an_audit(fleet, monkeypatch):
    network = make_network("path", 3, declarations=[agent.declarations for agent in fleet.agents])
    blocks = Blocks(network, fleet.agents, [1, 2])

    def exchanges():
        for block in blocks.blocks:
            block.next_solve(changed=False)
        blocks.begin()
        count = 0
        while not blocks.blocks[0].outcome:
            blocks.exchange()
            count += 1
        assert {(block.outcome.status, block.outcome.rounds) for block in blocks.blocks} == {("converged", 1)}
        return count

    blocks.run()
    assert exchanges() == exchanges() == 2 * blocks.layouts[0].height + 2
    stands = Answer.stands
    monkeypatch.setattr(Answer, "stands", lambda *given: stands(*given) and given[1].agents.numbers.start != 2)
    assert exchanges() >= 4 * blocks.layouts[0].height + 2  # One agent's doubt brings the audit for all.


def test_a_solve_is_tested_in_the_round_that_sufficed_for_the_last_and_goes_on_if_it_must():
    names = [(f"x{index}", f"x{index + 1}") for index in range(8)]
    centres = np.random.default_rng(0).normal(5, size=(8, 2))
    ends = centres.ravel()
    answer = np.concatenate([ends[:1], (ends[1:-1:2] + ends[2::2]) / 2, ends[-1:]])
    solver, rounds = pm.Solver(squares(centres, names)), []
    for move in (0, 0.001, 0.002, 0.003, 0.004, 0.005, 100):
        result = solver.solve(squares(centres + move, names))
        assert (result.status, result.solution) == ("converged", pytest.approx(answer + move, rel=1e-5))
        rounds.append(result.rounds)
    *_, before, steady, after = rounds
    assert before == steady < after
    assert steady % checks.INTERVAL == 1  # The round of a check, and not that in which it comes back.


def test_link_penalties_warm_up_in_the_first_solve_alone(monkeypatch):
    names, centres = [(f"x{index}", f"x{index + 1}") for index in range(8)], np.arange(16.0).reshape(8, 2) ** 2
    solver, warm_ups = pm.Solver(squares(centres, names), max_rounds=35, tolerance=1e-12), []
    monkeypatch.setattr(LinkPenalties, "adapt", lambda *_: warm_ups.append(sequence))
    for sequence in range(3):
        solver.solve(squares(centres + sequence, names))
    assert warm_ups == [0] * WARM_UP_WINDOWS


@pytest.mark.parametrize("change", [6, 1e-4])
def test_a_change_that_no_parameter_shows_is_still_followed(change):
    centre = np.array([1.0])
    agents = [pm.Resolvent(lambda point, alpha: (point + alpha * centre) / (1 + alpha), 1), pm.Quadratic(1.0, [-5.0])]
    solver = pm.Solver(agents)
    assert solver.solve().solution == pytest.approx([3], rel=1e-5)
    centre[0] += change
    assert solver.solve().solution == pytest.approx([3 + change / 2], rel=3e-6)


def test_so_is_a_change_of_the_cost_alone():
    fixed = [1.0]
    agents = [pm.Smooth(lambda x: x @ x / 2 + fixed[0], lambda x: x, 1), pm.Quadratic(1.0, [-4.0])]
    solver = pm.Solver(agents)
    assert solver.solve().objective == pytest.approx(-3, rel=1e-5)
    fixed[0] = 11.0
    assert solver.solve().objective == pytest.approx(7, rel=1e-5)


def test_a_new_operator_that_takes_no_metric_gets_none():
    weights, centres = np.array([1e-4, 1e4]), np.array([[1.0, 2], [3, 8]])
    solver = pm.Solver([pm.Quadratic(weights, -weights * centre) for centre in centres])
    assert solver.solve().solution == pytest.approx([2, 5], rel=1e-5)
    plain = pm.Resolvent(lambda point, alpha: (point + alpha * centres[0]) / (1 + alpha), 2)
    result = solver.solve([plain, pm.Quadratic([1, 1], -centres[1])])
    assert (result.status, result.solution) == ("converged", pytest.approx([2, 5], rel=1e-5))


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
@pytest.mark.parametrize("factor", [1e-12, 1e-6, 1e6, 1e12])
def test_data_of_another_scale_get_their_own_answer(factor, tolerance):
    def sites(unit):
        return [pm.Quadratic([weight / unit**2], [-weight * best / unit]) for weight, best in ((1, -3), (2, 1), (4, 2))]

    solver = pm.Solver(sites(1.0), tolerance=tolerance, max_rounds=300)
    for unit in (1.0, factor, 1.0):
        result = solver.solve(sites(unit))
        assert (result.status, result.solution / unit) == ("converged", pytest.approx([1], rel=30 * tolerance))
        assert result.history["round"].tolist() == list(range(1, result.rounds + 1))


def test_the_nodes_of_a_network_start_cold_together():
    def sites(unit):
        return squares(unit * np.array([[1.0, 2], [4, 5], [7, 9]]), [("a", "b"), ("b", "c"), ("c", "d")])

    first, later = sites(1.0), sites(1e-9)
    later = [pm.Named(1e18 * one.operator, one.names) for one in later]
    blocks = Blocks(make_network("path", 3, declarations=[one.declarations for one in first]), first, [1, 2])
    blocks.run()
    for block, operator in zip(blocks.blocks, later, strict=True):
        block.next_solve([operator])
    blocks.begin()
    outcomes = blocks.run(until=300)
    assert len({(outcome.status, outcome.rounds) for outcome in outcomes}) == 1
    assert not any(unpack(Checkpoint, block.state()["state"]).carried_over for block in blocks.blocks)
    assert (outcomes[1].status, outcomes[1].solution) == ("converged", pytest.approx([3e-9, 6e-9], rel=1e-4))


def test_a_shifted_start_is_right_but_for_the_end_of_the_horizon(fleet):
    errors = []
    for shift in (0, 1):
        fleet.at(0)
        solver = pm.Solver(fleet.agents)
        solver.solve()
        fleet.at(1)
        solver.solve(shift=shift, callback=lambda info: True)
        errors.append(np.abs(np.array([power.value for power in fleet.powers]) - fleet.best()[1])[:, :-1].max())
    assert errors[1] < 1e-4 < 1e-2 < errors[0]


def squares(centres, names=None):
    agents = [pm.Quadratic(1.0, -np.array(centre, float)) for centre in centres]
    return agents if names is None else [pm.Named(*pair) for pair in zip(agents, map(list, names), strict=True)]


@pytest.mark.parametrize("names", [None, ["ab", "bc", "cd"]])
def test_new_operators_keep_the_warm_start_if_they_keep_the_names(names):
    solver = pm.Solver(squares([[1, 2], [3, 4], [8, 9]], names))
    first = solver.solve()
    same = solver.solve(squares([[1, 2], [3, 4], [8, 9]], names))
    assert same.rounds < first.rounds / 2
    assert same.solution == pytest.approx(first.solution, rel=1e-5)
    for number, (centres, others, expected) in enumerate(
        [([[1, 2, 3], [3, 4, 5], [2, 0, 1]], None, [2, 2, 3]), ([[1], [3, 4]], ["p", "pq"], [2, 4])], 3
    ):
        result = solver.solve(squares(centres, others))
        assert (result.status, result.sequence) == ("converged", number)
        assert result.solution == pytest.approx(expected, rel=1e-5)


def test_agents_built_from_one_parameter_with_different_values_are_refused():
    centre, agents = cp.Parameter(name="centre"), []
    for centre.value in (1.0, 3.0):
        x = cp.Variable()
        agents.append(pm.from_cvxpy(cp.Problem(cp.Minimize((x - centre) ** 2)), shared=x))
    assert pm.solve(agents).solution == pytest.approx([2], rel=1e-5)
    with pytest.raises(pm.InputError, match="agents 0 and 1 were built from the parameter centre"):
        pm.Solver(agents)


def test_a_solve_that_runs_out_of_time_gives_usable_decisions_and_the_next_goes_on(fleet):
    solver = pm.Solver(fleet.agents)
    first = solver.solve(time_limit=1e-6)
    powers = np.array([power.value for power in fleet.powers])
    assert (first.status, first.rounds) == ("time_limit", 1)
    assert powers.min() >= 0.5 - 1e-9
    assert first.constraint_violation == pytest.approx((powers.sum(axis=0) - 3).max())
    later = (solver.solve(time_limit=1e-6) for _ in range(500))
    fleet.assert_solved(next(result for result in later if result.status != "time_limit"))


def test_the_time_limit_is_a_setting_too():
    result = pm.solve(squares([[1], [2]]), tolerance=0, max_rounds=10**9, time_limit=0.05)
    assert (result.status, result.exit_status) == ("time_limit", 1)
    with pytest.raises(pm.InputError, match="time_limit must be a positive number"):
        pm.solve(squares([[1], [2]]), time_limit=0)


@pytest.mark.parametrize("cut_short", [False, True])
def test_an_infeasible_solve_does_not_poison_the_next(fleet, cut_short):
    solver = pm.Solver(fleet.agents)
    cold = solver.solve()
    fleet.limit.value = 1.0
    if cut_short:
        assert {solver.solve(callback=lambda info: info.round > 8).status for _ in range(60)} == {"stopped"}
    else:
        assert solver.solve().status == "infeasible"
    fleet.limit.value = 3.0
    result = solver.solve()
    fleet.assert_solved(result)
    assert result.rounds <= 2 * cold.rounds


def test_a_failed_solve_does_not_poison_the_next():
    factor = [1.0]
    solver = pm.Solver([pm.Resolvent(lambda point, alpha: factor[0] * point / (1 + alpha), 1), *squares([[4]])])
    assert solver.solve().status == "converged"
    factor[0] = np.nan
    assert solver.solve().status == "failed"
    factor[0] = 1.0
    assert solver.solve().solution == pytest.approx([2], rel=1e-5)


def test_solves_leave_nothing_behind():
    solver = pm.Solver(squares([[1, 2], [3, 4]], ["ab", "bc"]))
    counts = []
    for _ in range(2):
        for number in range(60):
            solver.solve(squares([[number, 2], [3, 4]], ["ab", "bc"]), callback=lambda info: info.round > 5)
        gc.collect()
        counts.append(len(gc.get_objects()))
    assert counts[1] - counts[0] < 30


def test_a_callback_hears_every_round_and_may_stop_the_solve():
    heard = []
    result = pm.solve(squares([[1], [5]]), callback=heard.append)
    assert [info.round for info in heard] == list(range(1, result.rounds + 1))
    assert heard[-1].objective == pytest.approx(result.objective, rel=1e-4)
    stopped = pm.solve(squares([[1], [5]]), callback=lambda info: info.round == 3)
    assert (stopped.status, stopped.rounds) == ("stopped", 3)
    assert repr(stopped).startswith("Result(status='stopped', rounds=3")


def test_progress_is_shown_only_on_request(capsys, monkeypatch):
    pm.solve(squares([[1], [5]]))
    assert capsys.readouterr() == ("", "")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    pm.solve(squares([[1], [5]]), progress=True, pace=0.1, max_rounds=5)
    shown = capsys.readouterr().err
    assert "\rround " in shown
    assert "max_rounds after 5 rounds" in shown


def interrupting(calls):
    """Agents at whose step number `calls` a Ctrl-C comes."""
    left = iter(range(calls, -(10**6), -1))

    def step(point, alpha):
        if not next(left):
            signal.raise_signal(signal.SIGINT)
        return point / (1 + alpha)

    return [pm.Resolvent(step, 1), *squares([[4]])]


def test_one_interrupt_stops_a_solve_and_a_second_stops_the_loop(monkeypatch):
    monkeypatch.setattr(api, "_interrupted_at", -np.inf)
    endless = {"tolerance": 0, "alpha": 1, "accelerate": False}
    with pytest.warns(UserWarning, match="press Ctrl-C again"):
        first = pm.solve(interrupting(9), **endless)
    assert (first.status, first.rounds) == ("stopped", 9)
    with pytest.raises(KeyboardInterrupt):
        pm.solve(interrupting(9), **endless)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.filterwarnings("ignore:Ctrl-C")
def test_an_interrupt_at_any_line_of_the_method_leaves_a_whole_result(monkeypatch):
    def tracer(frame, event, argument):
        inside = "method" in frame.f_code.co_filename and "settings" not in frame.f_code.co_filename
        if inside and event == "line" and not next(countdown):
            signal.raise_signal(signal.SIGINT)
        return tracer

    before = sys.gettrace()
    for line in np.random.default_rng(0).integers(0, 2500, 15).tolist():
        monkeypatch.setattr(api, "_interrupted_at", time.monotonic() - 60)
        simulation = pm.Solver(squares([[1], [5]]), tolerance=0)
        countdown = iter(range(line, -(10**7), -1))
        sys.settrace(tracer)
        try:
            result = simulation.solve()
        finally:
            sys.settrace(before)
        assert result.status == "stopped"
        assert result.rounds - 1 <= len(result.history["round"]) <= result.rounds

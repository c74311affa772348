"""Solving in one process, without sockets."""

import math
import time
import warnings
from collections.abc import Callable, Container, Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from proxmesh.errors import InputError
from proxmesh.files.wording import listing
from proxmesh.method.safety.coverage import uncovered
from proxmesh.method.settings import Request, Settings
from proxmesh.operators.base import Operator
from proxmesh.operators.penalty import Array
from proxmesh.records.progress import Progress
from proxmesh.records.recorder import Recorder
from proxmesh.records.result import Result
from proxmesh.simulation import RoundInfo, Simulation, Turn
from proxmesh.topology.network import Network, make_network

if TYPE_CHECKING:
    import networkx as nx

Callback = Callable[[RoundInfo], object]

_INSISTENT_SECONDS = 5.0
"""A second Ctrl-C within this time is meant for the program, not for one solve."""
_interrupted_at = -math.inf


def solve(
    agents: Iterable[Operator],
    graph: "nx.Graph | str | Path | None" = None,
    *,
    weights: Any = "metropolis",
    mixing: Any = None,
    seed: int = 0,
    progress: bool = False,
    callback: Callback | None = None,
    **solver: Any,
) -> Result:
    """Solve a problem that several agents share, in this process.

    The agents run the same iteration as on separate machines, without sockets. No event loop is used, so this works
    in a notebook. Ctrl-C ends the solve with the status "stopped".

    Args:
        agents: One operator for each agent, from `split`, `from_cvxpy`, `from_casadi` or terms such as
            `LeastSquares`. Their costs are summed.
        graph: Who talks to whom: a networkx graph, a name such as "ring", a list of edges, or a graph file. By
            default agents that share a name are linked, and agents without names form a small-world graph.
        weights: The mixing matrix W: "metropolis", "laplacian", a matrix or a file.
        mixing: The second mixing matrix W~. By default it is (I + W) / 2.
        seed: The seed for a random graph.
        progress: Whether to show a live line of progress.
        callback: A function that is called after each round. Its argument has `round`, `seconds`, `spread`,
            `imbalance`, `objective` and `constraint_violation`. Returning True stops the solve.
        **solver: Any key of a problem file's `[solver]` section, such as `tolerance` (1e-6), `max_rounds`,
            `time_limit` (in seconds), `rounds` or `safe`.

    Returns:
        The outcome. Check its `status` first. CVXPY variables get their `.value`, as after `problem.solve()`.

    Raises:
        InputError: If an argument is invalid or the agents do not fit together. An infeasible problem or a failing
            agent raises nothing, and shows in the status.

    Examples:
        >>> import proxmesh as pm
        >>> sensors = [pm.LeastSquares([[1.0]], [reading]) for reading in (1.0, 2.0, 6.0)]
        >>> result = pm.solve(sensors, "ring")
        >>> result.status, result.solution.round(3)
        ('converged', array([3.]))
    """
    began, operators, settings = time.perf_counter(), _operators(agents), Settings.from_mapping(solver)
    _warn_of_outdated_parameters(operators)
    simulation = Simulation(operators, _network(operators, (graph, seed, weights, mixing), settings), settings)
    return _run(simulation, Turn(), settings.time_limit, began, progress, callback)


class Solver:
    """Solve a problem again and again in this process, as in a control loop.

    Each solve reads the parameters' present values and starts from the last answer, so it needs fewer rounds.

    Args:
        agents: One operator for each agent.
        graph: Who talks to whom, as for `solve`.
        weights: The mixing matrix W, as for `solve`.
        mixing: The mixing matrix W~, as for `solve`.
        seed: The seed for a random graph.
        progress: Whether solves show a live line of progress.
        callback: A function to call after each round, as for `solve`.
        **solver: Any `[solver]` key, such as `tolerance`, `safe` or `shift_axis`.

    Raises:
        InputError: If an argument is invalid, or two agents were made with different values of one parameter.

    Examples:
        >>> import cvxpy as cp, proxmesh as pm
        >>> wishes, loads = cp.Parameter(2, value=[4.0, 4.0]), cp.Variable(2)
        >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(loads - wishes)), [cp.sum(loads) <= 6])
        >>> solver = pm.Solver(pm.split(problem, list(loads)))
        >>> solver.solve().status, loads.value.round(3)
        ('converged', array([3., 3.]))
        >>> wishes.value = [4.0, 6.0]
        >>> solver.solve().status, loads.value.round(3)
        ('converged', array([2., 4.]))
    """

    def __init__(
        self,
        agents: Iterable[Operator],
        graph: "nx.Graph | str | Path | None" = None,
        *,
        weights: Any = "metropolis",
        mixing: Any = None,
        seed: int = 0,
        progress: bool = False,
        callback: Callback | None = None,
        **solver: Any,
    ) -> None:
        self._operators, self._settings = _operators(agents), Settings.from_mapping(solver)
        _require_one_value_each(self._operators)
        self._topology, self._progress, self._callback = (graph, seed, weights, mixing), progress, callback
        self._simulation = Simulation(
            self._operators, _network(self._operators, self._topology, self._settings), self._settings
        )
        self._changed = True

    def solve(
        self,
        agents: Iterable[Operator] | None = None,
        *,
        shift: int = 0,
        rounds: int | None = None,
        time_limit: float | None = None,
        progress: bool | None = None,
        callback: Callback | None = None,
    ) -> Result:
        """Solve with the parameters' present values, starting from the last answer.

        Args:
            agents: Other operators, to use from now on.
            shift: How many time steps to move the warm start. Use 1 for a horizon that recedes by one step.
            rounds: Take this many rounds, with no stopping test. The status is then "max_rounds", and `lagging` in
                the result says whether the rounds are too few.
            time_limit: The seconds from this call after which the solve ends with what it has.
            progress: Replaces the solver's own for this call.
            callback: Replaces the solver's own for this call.

        Returns:
            The outcome. Its `sequence` counts the solves from 1.

        Raises:
            InputError: If an argument or a parameter's value is invalid.

        Examples:
            >>> import cvxpy as cp, proxmesh as pm
            >>> wishes, loads = cp.Parameter(2, value=[4.0, 4.0]), cp.Variable(2)
            >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(loads - wishes)), [cp.sum(loads) <= 6])
            >>> solver = pm.Solver(pm.split(problem, list(loads)), safe=True)
            >>> first = solver.solve()
            >>> wishes.value = [4.0, 4.5]
            >>> result = solver.solve(rounds=3)
            >>> result.sequence, result.safe, bool(loads.value.sum() <= 6 + 1e-6)
            (2, True, True)
        """
        began, request = time.perf_counter(), Request.checked(shift, rounds, time_limit)
        operators = self._operators if agents is None else _operators(agents)
        if agents is not None:
            _require_one_value_each(operators, but={id(operator) for operator in self._operators})
        for agent, operator in enumerate(operators):
            try:
                self._changed |= operator.read_parameters()
            except InputError as error:
                raise InputError(f"agent {agent}: {error}") from None
        if agents is not None and _outline(operators) != _outline(self._operators):
            self._simulation.replan(_network(operators, self._topology, self._settings))
        turn = Turn(None if agents is None else operators, self._changed, request.shift, request.rounds)
        self._operators, self._changed = operators, False
        limit, shown = request.time_limit or self._settings.time_limit, self._progress if progress is None else progress
        return _run(self._simulation, turn, limit, began, shown, callback or self._callback)


def _operators(agents: Iterable[Operator]) -> list[Operator]:
    if not isinstance(agents, Iterable):
        raise InputError(f"agents must be a list with one operator for each agent, not {type(agents).__name__}")
    operators = list(agents)
    if not operators:
        raise InputError("agents is empty; give one operator for each agent")
    for agent, operator in enumerate(operators):
        if not isinstance(operator, Operator):
            raise InputError(f"agent {agent} is a {type(operator).__name__}, not an operator such as pm.LeastSquares")
    return operators


def _outline(operators: Sequence[Operator]) -> list[object]:
    """What the network's plan depends on."""
    return [operator.declarations and list(operator.declarations) for operator in operators]


def _differing_values(operators: Sequence[Operator], but: Container[int] = ()) -> dict[tuple[int, str], str]:
    """The parameters of which agents hold different values, each with two such agents. `but` has the identities of
    operators to leave out."""
    known: dict[tuple[int, str], tuple[int, Array]] = {}
    differing: dict[tuple[int, str], str] = {}
    for agent, operator in enumerate(operators):
        for key, values in () if id(operator) in but else operator.parameter_values().items():
            first, held = known.get(key, (agent, values))
            if ((held < values) | (held > values)).any():  # NaN marks what an agent does not use.
                differing.setdefault(key, f"agents {first} and {agent}")
            known[key] = first, np.where(np.isnan(held), values, held)
    return differing


def _require_one_value_each(operators: Sequence[Operator], but: Container[int] = ()) -> None:
    for (_, name), agents in _differing_values(operators, but).items():
        raise InputError(
            f"{agents} were built from the parameter {name} with different values, and a Solver would read one value "
            "for both; give each agent a cp.Parameter of its own"
        )


def _warn_of_outdated_parameters(operators: Sequence[Operator]) -> None:
    """Not where a loop has set one parameter for each agent in turn, so that the old values are meant."""
    outdated = {key for operator in operators for key in operator.outdated_parameters()}
    if outdated and (names := sorted(name for _, name in outdated - _differing_values(operators).keys())):
        warnings.warn(
            f"the value of {listing(names)} has changed since the agents were made, and pm.solve keeps the old one; "
            "use pm.Solver(agents).solve(), which reads the present values",
            stacklevel=3,
        )


def _network(operators: Sequence[Operator], topology: tuple[Any, int, Any, Any], settings: Settings) -> Network:
    graph, seed, weights, mixing = topology
    network = make_network(graph, len(operators), seed, weights, mixing, [one.declarations for one in operators])
    for warning in (*settings.warnings(), *network.warnings, *uncovered(operators, settings)):
        warnings.warn(warning, stacklevel=3)
    return network


def _run(
    simulation: Simulation,
    turn: Turn,
    time_limit: float | None,
    began: float,
    progress: bool,
    callback: Callback | None,
) -> Result:
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one argument, not {callback!r:.60}")
    recorder = Recorder(None, simulation.network, simulation.settings, "solve")
    with closing(Progress(recorder)) as line:
        result = simulation.run(recorder, line.show if progress else None, callback, time_limit, began, turn)
        if progress:
            line.conclude(result)
    if result.bad_input:
        raise InputError(result.message)
    if simulation.interrupted:
        _note_interrupt(result)
    return result


def _note_interrupt(result: Result) -> None:
    """One Ctrl-C stops a solve. A second soon after stops the loop around it."""
    global _interrupted_at
    before, _interrupted_at = _interrupted_at, time.monotonic()
    if _interrupted_at - before < _INSISTENT_SECONDS:
        _interrupted_at = -math.inf
        raise KeyboardInterrupt
    again = f"press Ctrl-C again within {_INSISTENT_SECONDS:g} s to stop the program"
    warnings.warn(f"Ctrl-C came during a solve, which ended as {result.status}; {again}", stacklevel=4)

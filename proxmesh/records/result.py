"""How a run ended. Every node imports this, so it needs nothing heavier than NumPy."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, zip_longest
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from proxmesh.errors import InputError
from proxmesh.files.wording import suggest
from proxmesh.method.reports import Outcome
from proxmesh.method.status import HOPELESS, Status
from proxmesh.operators.base import Decisions
from proxmesh.operators.penalty import Array
from proxmesh.records import folder
from proxmesh.records.charts import Display, join_exhibits
from proxmesh.records.log_table import HISTORY_COLUMNS, LogTable
from proxmesh.records.solution import Agent, join
from proxmesh.records.text import csv_text, json_numbers, name_agents, number


def _no_logs() -> tuple[LogTable, LogTable]:
    return LogTable(), LogTable()


@dataclass(eq=False, repr=False)
class Result:
    """The outcome of a solve, as `solve`, `Solver.solve`, `run_node` and `connect` return it.

    `result[name]` gives a shared variable or a coupled constraint's multiplier, in its own shape.

    Attributes:
        status: "converged" if the answer meets the tolerance. The others are "inaccurate", "max_rounds",
            "time_limit", "infeasible", "locally_infeasible", "unbounded", "stalled", "stopped" and "failed".
        message: Why the solve ended.
        rounds: How many rounds it took.
        seconds: The time from its first round to its last.
        objective: The agents' total cost, or None if there is none or it is not known.
        constraint_violation: The most by which a constraint or the agents' agreement is missed, or None likewise.
        solution: The shared variables and the multipliers, averaged over the agents. None if there are no values.
        names: What each entry of `solution` is called.
        agents: Each agent's own copy, as named tuples `(id, z)`.
        decisions: By agent, its private variables as a table from column name to cells.
        sequence: Which of its network's or solver's solves this is, counted from 1.
        lagging: Whether solves that are cut short are falling behind the data, and need more rounds.
        safe: Under `safe=True`, whether these agents' plans keep to their part of the coupled inequalities.
        local: Whether the problem is not known to be convex, so that "converged" means a local minimum.
        absent: The agents that the answer leaves out, under `on_loss="continue"`.

    Examples:
        >>> import proxmesh as pm
        >>> sensors = [pm.Named(pm.LeastSquares([[1.0]], [reading]), ["level"]) for reading in (1.0, 5.0)]
        >>> result = pm.solve(sensors)
        >>> print(result.status, round(result.objective, 3), result["level"].round(3))
        converged 4.0 3.0
    """

    status: str
    message: str
    rounds: int
    seconds: float
    objective: float | None = None
    constraint_violation: float | None = None
    solution: Array | None = None
    names: list[str] = field(default_factory=list)
    agents: list[Agent] = field(default_factory=list)
    decisions: dict[int, Decisions] = field(default_factory=dict)
    bad_input: bool = False
    """The run failed because the agents' inputs do not fit together."""
    folder: Path | None = None
    """Where the result was last saved."""
    tables: dict[str, dict[int, Decisions]] = field(default_factory=dict)
    """The model's further tables, by name and then by agent. They are as private as the decisions."""
    save_error: str = ""
    """Why the run's `out` folder lacks this result or the end of its logs."""
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    """Where agents are matched by name: the parts of `solution` in their order, each with its shape."""
    holdings: dict[int, list[str]] = field(default_factory=dict)
    """There also, by agent, the names that make up its z."""
    sequence: int = 1
    display: Display = field(default_factory=Display)
    """What the model shows of the answer, as in charts.json. It is as private as the decisions."""
    absent: list[int] = field(default_factory=list)
    _logs: Callable[[], tuple[LogTable, LogTable]] = field(default=_no_logs)
    """Gives the history and the values."""
    lagging: bool = False
    safe: bool | None = None
    local: bool = False

    @classmethod
    def from_outcomes(cls, outcomes: Sequence[Outcome], seconds: float) -> "Result":
        """Join the outcomes of distinct blocks. A lone block's solution is the mean of its own z."""
        if not outcomes:
            return cls(Status.STOPPED.value, "the run ended before any agent reported", 0, seconds)
        ordered = sorted(outcomes, key=lambda outcome: outcome.agents.start)
        statuses = [_status(outcome) for outcome in ordered]
        status = min(statuses, key=list(Status).index)
        telling = max(
            (outcome for outcome, own in zip(ordered, statuses, strict=True) if own == status),
            key=lambda outcome: (outcome.bad_input, outcome.solution is not None),
        )
        deciding = [] if status in HOPELESS else ordered  # Those iterates could only be mistaken for a plan.
        joined, tables = join(ordered, telling), {name for outcome in deciding for name in outcome.tables}
        message = explain(telling) if status == telling.status else "the agents did not confirm convergence together"
        lagging = any(outcome.lagging for outcome in ordered)
        message += "; the solves are falling behind the data, so give them more rounds or time" * lagging
        unsafe = [agent for outcome in ordered for agent in outcome.unsafe or ()]
        if unsafe and status not in HOPELESS:
            message += f"; no plan within the allowance is known for {name_agents(unsafe)}, so the limits may be broken"
        return cls(
            status=str(status),
            message=message,
            rounds=int(max(outcome.rounds for outcome in ordered)),
            seconds=seconds,
            objective=json_numbers(telling.objective),
            constraint_violation=json_numbers(telling.constraint_violation),
            solution=joined.values,
            names=joined.names,
            agents=joined.agents,
            decisions={agent: table for outcome in deciding for agent, table in sorted(outcome.decisions.items())},
            bad_input=telling.bad_input,
            tables={
                name: {agent: table for each in deciding for agent, table in each.tables.get(name, {}).items()}
                for name in sorted(tables)
            },
            shapes=joined.shapes,
            holdings=joined.holdings,
            display=join_exhibits(ordered),
            sequence=telling.sequence,
            absent=list(telling.absent),
            lagging=lagging,
            safe=None if any(outcome.unsafe is None for outcome in ordered) else not unsafe,
            local=any(outcome.local for outcome in ordered),
        )

    def __getitem__(self, name: str) -> Any:
        """A named variable in its own shape, a named constraint's multiplier, or the entry with one of `names`."""
        if self.solution is None:
            raise KeyError(f"the run ended with no solution: {self.message}")
        if name not in self._places:
            known = list(self.shapes) or self.names
            raise KeyError(f"the result has no {name!r}; {suggest(str(name), known[:1000], 'names')}")
        start, shape = self._places[name]
        return self.solution[start : start + prod(shape)].reshape(shape)[()]

    def __contains__(self, name: object) -> bool:
        return name in self._places

    @cached_property
    def _places(self) -> dict[str, tuple[int, tuple[int, ...]]]:
        starts = accumulate(map(prod, self.shapes.values()), initial=0)
        wholes = {name: (start, shape) for (name, shape), start in zip(self.shapes.items(), starts, strict=False)}
        return {name: (at, ()) for at, name in enumerate(self.names)} | wholes

    @property
    def exit_status(self) -> int:
        """The status with which a command would exit.

        Returns:
            0 after "converged", 2 for bad input or a result that could not be saved, and otherwise 1.

        Examples:
            >>> import proxmesh as pm
            >>> pm.solve([pm.LeastSquares([[1.0]], [2.0])]).exit_status
            0
        """
        return 2 if self.bad_input or self.save_error else 0 if self.status == Status.CONVERGED else 1

    @cached_property
    def history(self) -> dict[str, NDArray[Any]]:
        """How the solve converged, round by round.

        Returns:
            The columns of history.csv by name. `pandas.DataFrame` takes this as it is.

        Examples:
            >>> import proxmesh as pm
            >>> result = pm.solve([pm.LeastSquares([[1.0]], [reading]) for reading in (1.0, 5.0)])
            >>> len(result.history["disagreement"]) == result.rounds
            True
        """
        columns = dict(zip(HISTORY_COLUMNS, self._logs()[0].rows(len(HISTORY_COLUMNS)).T, strict=True))
        return {**columns, "round": columns["round"].astype(np.int64), "gap": columns["gap"].astype(np.int64)}

    @cached_property
    def values(self) -> Array:
        """The agents' iterates: a sample, or all of them under `trace=True`.

        Returns:
            An array with rows (round, agent, z...), sorted by round and agent.

        Examples:
            >>> import proxmesh as pm
            >>> result = pm.solve([pm.LeastSquares([[1.0]], [reading]) for reading in (1.0, 5.0)], trace=True)
            >>> result.values[-1, 1:].round(3)
            array([1., 3.])
        """
        rows = self._logs()[1].rows(2)
        return rows[np.lexsort((rows[:, 1], rows[:, 0]))]

    def to_json(self) -> str:
        """Give the status and the answer as JSON, without the private decisions.

        Returns:
            The text of result.json.

        Examples:
            >>> import json, proxmesh as pm
            >>> result = pm.solve([pm.LeastSquares([[1.0]], [reading]) for reading in (1.0, 5.0)])
            >>> json.loads(result.to_json())["status"]
            'converged'
        """
        content = {
            "format": folder.FORMAT,
            "status": self.status,
            "message": self.message,
            "sequence": self.sequence,
            "absent": self.absent,
            "lagging": self.lagging,
            "safe": self.safe,
            "local": self.local,
            "rounds": self.rounds,
            "seconds": json_numbers(self.seconds),
            "objective": json_numbers(self.objective),
            "constraint_violation": json_numbers(self.constraint_violation),
            "solution": json_numbers(self.solution),
            "names": self.names,
            "agents": [{"id": agent.id, "z": json_numbers(agent.z)} for agent in self.agents],
        }
        if self.holdings:
            content |= {"shapes": self.shapes, "holdings": [self.holdings.get(agent.id, []) for agent in self.agents]}
        return json.dumps(content, allow_nan=False)

    def save(self, out: Path | str) -> None:
        """Write result.json, the decisions and the tables, in place of an earlier result's and all at one instant.

        A result that is "stopped", "stalled" or "failed" leaves a finished one alone, and goes to `out`/unfinished.
        `folder` then says where it went.

        Args:
            out: The folder, which is made if need be. `proxmesh report` can read it.

        Raises:
            InputError: If the folder cannot be written. The earlier result then stays whole.

        Examples:
            >>> import proxmesh as pm
            >>> result = pm.solve([pm.LeastSquares([[1.0]], [reading]) for reading in (1.0, 5.0)])
            >>> result.save("results")
            >>> (result.folder / "result.json").exists()
            True
        """
        self.folder, self.save_error = folder.store_result(Path(out), self.status, self._files()), ""

    def try_save(self, out: Path, description: str | None = None) -> None:
        """For a run's end, when a failing disk must not cost the answer in memory."""
        try:
            self.folder, self.save_error = folder.store_result(out, self.status, self._files(), description), ""
        except InputError as error:
            kept = "" if folder.working_folder(out) == out else " (the earlier one is kept)"
            self.save_error = f"the result is not saved{kept}: {error}"

    def _files(self) -> dict[str, str]:
        tables = {folder.decisions_file(agent): table for agent, table in self.decisions.items()}
        for name, by_agent in self.tables.items():
            tables |= {folder.table_file(name, agent): table for agent, table in by_agent.items()}
        texts = {path: csv_text([list(table), *zip_longest(*table.values())]) for path, table in tables.items()}
        if self.display != Display():
            texts[folder.CHARTS] = self.display.to_json()
        return {**texts, folder.RESULT: self.to_json() + "\n"}

    def __repr__(self) -> str:
        shown = "None"
        if self.solution is not None:
            shown = f"[{', '.join(map(number, self.solution[:6]))}{', ...' if len(self.solution) > 6 else ''}]"
        objective = "" if self.objective is None else f"objective={number(self.objective)}, "
        reason = "" if self.status == Status.CONVERGED else f", message={self.message!r}"
        reason += f", absent={self.absent}" if self.absent else ""
        reason += ", lagging=True" * self.lagging + ", safe=False" * (self.safe is False) + ", local=True" * self.local
        return f"Result(status={self.status!r}, rounds={self.rounds}, {objective}solution={shown}{reason})"


def explain(outcome: Outcome) -> str:
    """Its message, with whom it leaves out."""
    why = f" ({'; '.join(outcome.excuses)})" if outcome.excuses else ""
    return outcome.message + (f"; without {name_agents(outcome.absent)}{why}" if outcome.absent else "")


def _status(outcome: Outcome) -> Status:
    return Status.STOPPED if outcome.status == Status.CONVERGED and outcome.solution is None else outcome.status

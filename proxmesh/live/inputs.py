"""All that a node's operators rest on at one instant, and what each input is called."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from proxmesh.errors import InputError
from proxmesh.feeds.stored import Reading
from proxmesh.live.copies import Copy, in_own_terms
from proxmesh.method.settings import Settings
from proxmesh.operators.base import Operator
from proxmesh.operators.penalty import Array
from proxmesh.problem import Problem
from proxmesh.problem.parameters import InputKey


@dataclass(frozen=True, eq=False)
class Inputs:
    """It never changes: each reading makes another."""

    problem: Problem
    agents: range
    model: str = ""
    """Its name, and a digest of [model] and of its code."""
    origins: Mapping[InputKey, Sequence[Path]] = field(default_factory=dict)
    """The files that each key of [model] names."""
    tables: Mapping[InputKey, Copy] = field(default_factory=dict)
    """Of a built-in model."""
    files: Mapping[Path, Copy] = field(default_factory=dict)
    """What a user's model has read, if solves are recorded."""
    parameters: Mapping[InputKey, Array] = field(default_factory=dict)
    """Those that have had a reading."""
    readings: Mapping[InputKey, Reading] = field(default_factory=dict)
    """The readings behind the parameters, and behind the tables that are from no file."""
    times: Mapping[InputKey, float] = field(default_factory=dict)
    """When each input arrived, in seconds since 1970."""

    def label(self, key: InputKey) -> str:
        """On a node with several agents, each name has its agent in front."""
        return key[1] if len(self.agents) == 1 else f"{key[0]}/{key[1]}"

    def parameters_of(self, agent: int) -> dict[str, Array]:
        return {name: value for (owner, name), value in self.parameters.items() if owner == agent}

    def older_than(self, path: Path, time: float) -> list[str]:
        """The inputs that this file stands for, if they are from before that time. Code goes by its file's name."""
        keys = [key for key, paths in self.origins.items() if path in paths]
        return [self.label(key) for key in keys if self.times[key] < time] if keys else [path.name]

    def build(self, absent: Collection[int] = ()) -> "Built":
        """Its parameters still have the model's own values."""
        paths = {key: copy.path for key, copy in self.tables.items()}
        try:
            return Built(self.problem.node_operators(self.agents, absent, paths), self, absent)
        except InputError as error:
            raise in_own_terms(error, self.tables.values()) from None

    def too_old(self, settings: Settings, now: float, unsent: Iterable[InputKey], started: float) -> set[str]:
        """The inputs that are past `input_timeout`.

        A parameter that is `unsent` may be a constant of the model. It counts, from when the node `started`, only if
        the setting names it or its agent has had no input at all.
        """
        served, by_name = {agent for agent, _ in self.times}, isinstance(settings.input_timeout, dict)
        times = {key: started for key in unsent if by_name or key[0] not in served} | dict(self.times)
        return {self.label(key) for key, time in times.items() if now - time > settings.timeout_of(key[1])}


class Built(list[Operator]):
    """A node's operators, with the inputs that they have and the agents that they were built without."""

    def __init__(self, operators: Iterable[Operator], inputs: Inputs, absent: Collection[int]) -> None:
        super().__init__(operators)
        self.inputs, self.absent = inputs, sorted(absent)

    def take_up(self, inputs: Inputs) -> bool:
        """Give them the parameters of these inputs, between two solves. Returns whether any value has changed."""
        changed = False
        for agent, operator in zip(inputs.agents, self, strict=True):
            if values := inputs.parameters_of(agent):
                operator.set_parameters(values)
                changed |= operator.read_parameters()
        self.inputs = inputs
        return changed

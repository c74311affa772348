"""What a block tells the outside: its log while it runs, and its outcome."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from proxmesh.method.encoding import SentDecisions, SentExhibits, read_exhibits
from proxmesh.method.status import Status
from proxmesh.operators.base import Declaration, Output
from proxmesh.operators.display import Exhibits
from proxmesh.operators.penalty import Array

ROUND_COLUMNS = ("round", "disagreement_squared", "step_squared", "inner_iterations")
"""One block's share of a round; after the first, the columns add up over the blocks. Disagreement is the sum over
edges of |z_i - z_j|^2, and step the sum over agents of |z_i^k - z_i^(k-1)|^2."""

CHECK_COLUMNS = ("round", "spread", "imbalance", "objective", "constraint_violation", "alpha")
"""The network's totals at a round where the stopping test ran. Spread (how far agents are from their mean) and
imbalance (the sum of the v_i) are relative, and compare with `tolerance`. NaN where there is no objective."""


@dataclass(frozen=True, eq=False)
class Log:
    """What a block did since its last log. After a recovery, rounds may repeat or be skipped."""

    agents: range
    rounds: Array
    """A row of ROUND_COLUMNS for each round."""
    checks: Array
    """Rows of CHECK_COLUMNS, from the root block alone. They trail `rounds` by the delay of a sum."""
    values: Array
    """Rows (round, agent, z...): a sample of rounds, agents and leading coordinates, or everything under `trace`."""
    inner_iterations: Array
    """For each agent of the block, its total since this process began."""
    names: list[str]
    """The names of the coordinates in `values`; empty until the agents have agreed on them."""
    absent: Sequence[int] = ()
    """From the root block alone: the agents that are left out, and so have no share in these rounds."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """How a run ended for one block."""

    status: Status
    message: str
    rounds: int
    agents: range
    z: Array
    """A row for each agent of the block. It has no columns if the run ended before the size was known. With
    `held`, it is one row with the agents' z one after another."""
    names: Sequence[str]
    solution: Array | None = None
    """The mean of z over the whole network. None, like the two below, if the agents did not end together."""
    objective: float | None = None
    constraint_violation: float | None = None
    """The largest violation of a coupled constraint, or of agreement between agents."""
    bad_input: bool = False
    """With status "failed": the agents' inputs do not fit together (exit status 2)."""
    decisions: dict[int, SentDecisions] = field(default_factory=dict)
    """Private, by agent."""
    tables: dict[str, dict[int, SentDecisions]] = field(default_factory=dict)
    """Private too, by name and then by agent."""
    declarations: tuple[Declaration, ...] | None = None
    """Where agents are matched by name, the parts of `solution`: the names that the block's agents have."""
    held: list[list[int]] | None = None
    """With `declarations`, the parts of each agent's z."""
    outputs: list[Output] | None = None
    """What the model lists in the solution in place of z."""
    exhibits: SentExhibits = Exhibits()
    """What the model shows of the answer. Some of it is private."""
    sequence: int = 1
    """Which of the network's solves this is."""
    absent: Sequence[int] = ()
    """The agents that it leaves out."""
    lagging: bool = False
    """The solves are falling behind the data, as far as the block knows."""
    unsafe: Sequence[int] | None = None
    """Under `safe`, the agents of the block that have no plan within their allowance."""
    excuses: Sequence[str] = ()
    """Why some are absent."""
    local: bool = False
    """Some operator is not monotone, so the status speaks of a neighbourhood of the answer."""

    def __post_init__(self) -> None:
        if not isinstance(self.exhibits, Exhibits):
            object.__setattr__(self, "exhibits", read_exhibits(self.exhibits))

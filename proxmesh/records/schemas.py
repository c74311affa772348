"""The shapes of the JSON that leaves this package: run.json, and the live page's state.json."""

from typing import Literal, NotRequired, TypedDict

from proxmesh.records.solves import SolveRow


class Event(TypedDict):
    time: float
    round: int
    kind: Literal["lost", "back"]
    agent: int
    text: str


class NodeRecord(TypedDict):
    agents: list[int]
    """The first, and the last plus one."""
    state: str
    round: int
    waiting_for: list[int]
    solving_seconds: float
    waiting_seconds: float
    bytes_sent: int
    dropped: int
    restarts: int


class RosterRecord(TypedDict):
    nodes: list[NodeRecord]
    inner_iterations: list[float]
    inner_iterations_before_restart: list[float]
    events: list[Event]


class NetworkRecord(TypedDict):
    agents: int
    labels: list[str] | None
    radius: int
    spectral_gap: float
    edges: list[list[int]]


class RunRecord(RosterRecord):
    format: int
    program: str
    version: str
    title: str
    status: str | None
    rounds: int
    seconds: float
    names: list[str]
    agent_names: NotRequired[dict[str, list[str]]]
    settings: dict[str, float | str | bool]
    network: NetworkRecord


class CurveView(TypedDict):
    round: list[int]
    value: list[float]


class AgentCurveView(CurveView):
    agent: int


class ValuesView(TypedDict):
    names: list[str]
    coordinate: int | None
    curves: list[AgentCurveView]


class AnswerView(TypedDict):
    objective: float | None
    size: int
    names: list[str]
    solution: list[float | None]


class RosterView(TypedDict):
    counts: dict[str, int]
    agents_per_cell: int
    states: list[str]
    rounds: list[int]
    events: list[Event]
    absent: list[int]
    """The agents that the run goes on without."""
    dropped_links: list[tuple[int, int]]
    stale: list[str]
    """For each of the first few nodes that have stale inputs, its agents and their names."""


class RunView(RosterView):
    format: int
    title: str
    agents: int
    status: str
    message: str
    round: int
    seconds: float
    tolerance: float
    latest: dict[str, float]
    residuals: dict[str, CurveView]
    gaps: list[tuple[int, int]]
    values: ValuesView
    result: AnswerView | None
    solves: list[SolveRow]

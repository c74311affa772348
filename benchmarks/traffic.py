"""What travels: between nodes, to the coordinator, and over a slow link."""

import math
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.bench import PROXMESH, Bench, Figures, bytes_sent, execute, fixed, free_ports, rate
from benchmarks.problems import UNKNOWNS, least_squares, long_vectors
from benchmarks.relay import relay
from benchmarks.rows import Row, number, series
from proxmesh.method.log_buffer import SAMPLED_AGENTS
from proxmesh.method.reports import CHECK_COLUMNS, ROUND_COLUMNS, Log
from proxmesh.method.settings import Settings
from proxmesh.node.uplink import REPORT_SECONDS
from proxmesh.protocol.messages import Logged, NodeState, decode, encode
from proxmesh.records.recorder import NodeStatus, Recorder
from proxmesh.topology.network import Network, make_network

_ROUNDS_PER_SECOND = 20
_LATENCY = 0.02
_BITS_PER_SECOND = 20e6


def per_node(bench: Bench) -> Iterator[Row]:
    """The bytes that a node sends in a round, on rings of 4 and 32."""
    counts, few, many = bench.size(([4, 32], 50, 300), ([3, 4], 10, 30))
    problems = {count: least_squares(bench.folder / str(count), count).problem for count in counts}

    def sent(count: int, rounds: int) -> int:
        out = bench.out()
        execute(*PROXMESH, "run", problems[count], "--processes", count, "--out", out, *fixed(rounds))
        return max(bytes_sent(out))

    def trial() -> Figures:
        # The difference leaves out set-up and closing, whose exchanges are no rounds.
        return {str(count): (sent(count, many) - sent(count, few)) / (many - few) for count in counts}

    values = list(bench.medians(trial).values())
    yield Row(
        f"The busiest node's bytes a round, on a ring of {' / '.join(map(str, counts))}",
        series(values, "B"),
        f"z to two neighbours: {2 * 8 * UNKNOWNS} B",
        max(values) / values[0],
    )


def logs(bench: Bench) -> Iterator[Row]:
    """The coordinator's log load at 10,000 agents."""
    agents = bench.size(10_000, 200)
    network = make_network("small-world", agents)
    for hosted in (100, 1):
        blocks = [range(first, first + hosted) for first in range(0, agents, hosted)]
        reports = [[_report(block, agents, turn) for block in blocks] for turn in range(2 if hosted == 1 else 20)]
        seconds = len(reports) * REPORT_SECONDS
        size = sum(len(message) for turn in reports for report in turn for message in report)
        got = bench.medians(lambda b=blocks, r=reports: {"cpu": _replay(bench, network, b, r)})
        yield Row(
            f"Logs of {agents:,} agents on {len(blocks):,} nodes, at {_ROUNDS_PER_SECOND} rounds/s",
            f"{number(100 * got['cpu'] / seconds)}% of a core",
            f"{number(size / seconds / 1000)} kB/s in {2 * len(blocks) / REPORT_SECONDS:,.0f} messages/s",
        )


def _report(block: range, agents: int, turn: int) -> tuple[bytes, bytes]:
    """A node's log and status for one interval early in a run, when the values of every round are sampled."""
    random, count = np.random.default_rng([block.start, turn]), round(_ROUNDS_PER_SECOND * REPORT_SECONDS)
    numbers = turn * count + 1 + np.arange(count)
    sampled = [agent for agent in block if agent % math.ceil(agents / SAMPLED_AGENTS) == 0]
    rounds = np.column_stack([numbers, random.random((count, len(ROUND_COLUMNS) - 2)), np.zeros(count)])
    values = np.array([[k, agent, *random.random(UNKNOWNS)] for k in numbers for agent in sampled])
    names = [f"x{index}" for index in range(UNKNOWNS)]
    checks = np.empty((0, len(CHECK_COLUMNS)))
    log = Log(block, rounds, checks, values.reshape(-1, 2 + UNKNOWNS), np.zeros(len(block)), names)
    return encode(Logged(turn + 1, log)), encode(NodeState("running", int(numbers[-1]), [], 1.0, 1.0, 100_000, 0))


def _replay(bench: Bench, network: Network, blocks: list[range], reports: list[list[tuple[bytes, bytes]]]) -> float:
    """The CPU seconds to decode, merge and write the reports."""
    recorder = Recorder(bench.out(), network, Settings(), "logs")
    for block in blocks:
        recorder.note(NodeStatus(block, "starting"))
    started = time.process_time()
    for turn in reports:
        for block, (logged, status) in zip(blocks, turn, strict=True):
            recorder.add(decode(memoryview(logged)).log)
            told = decode(memoryview(status))
            recorder.note(NodeStatus(block, told.state, told.round, bytes_sent=told.bytes_sent))
    return time.process_time() - started


def link(bench: Bench) -> Iterator[Row]:
    """The model of round time, against two nodes on a delayed link."""
    rounds = bench.size(60, 10)
    for size in (10, 10_000):
        problem = long_vectors(bench.folder / str(size), 2, size)

        def trial(problem: Path = problem) -> Figures:
            local, sent = _over_link(bench, problem, rounds, 0.0, math.inf)
            model = local + _LATENCY + 8 * sent / _BITS_PER_SECOND
            return {
                "local": local,
                "model": model,
                "real": _over_link(bench, problem, rounds, _LATENCY, _BITS_PER_SECOND)[0],
            }

        got = {key: 1000 * seconds for key, seconds in bench.medians(trial).items()}
        yield Row(
            f"A round with {size:,} unknowns over {1000 * _LATENCY:g} ms and {_BITS_PER_SECOND / 1e6:g} Mbit/s",
            f"{number(got['real'])} ms",
            f"the model: {number(got['model'])} ms, of which local work {number(got['local'])}",
            got["real"] / got["model"],
        )


def _over_link(bench: Bench, problem: Path, rounds: int, latency: float, bits_per_second: float) -> tuple[float, float]:
    """The seconds of a round, and the busier node's bytes in it."""
    port, *ports = free_ports(5)
    pairs = ports[:2], ports[2:]
    flags = [("--bind", f"127.0.0.1:{inner}", "--advertise", f"127.0.0.1:{outer}") for outer, inner in pairs]
    with (
        relay(*pairs[0], latency, bits_per_second / 8),
        relay(*pairs[1], latency, bits_per_second / 8),
        bench.cluster(problem, fixed(rounds), flags, port) as (coordinator, _, out),
    ):
        return 1 / rate(coordinator.wait()), max(bytes_sent(out)) / rounds

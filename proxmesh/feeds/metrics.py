"""Metrics in Prometheus's text format."""

from collections.abc import Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple, cast

from proxmesh.errors import InputError
from proxmesh.records.result import Result

MEDIA_TYPE = "text/plain; version=0.0.4"


class Metric(NamedTuple):
    """A counter if its name ends in `_total`, and otherwise a gauge."""

    name: str
    meaning: str
    samples: float | Sequence[tuple[Mapping[str, str], float]]
    """One value, or values with their labels."""


def solve_metrics(counts: Mapping[str, int], latest: Result | None) -> list[Metric]:
    """Those that a node and the coordinator both have."""
    by_status = [({"status": status}, count) for status, count in counts.items()]
    found = [Metric("solves_total", "The solves that have ended, by status.", by_status)]
    if latest:
        found += [
            Metric("solve_sequence", "The number of the latest solve.", latest.sequence),
            Metric("solve_rounds", "Its rounds.", latest.rounds),
            Metric("solve_duration_seconds", "How long it took.", latest.seconds),
            Metric("solve_lagging", "Whether the solves are falling behind the data.", latest.lagging),
            Metric("absent_agents", "How many agents it leaves out.", len(latest.absent)),
        ]
    return found


def exposition(metrics: Sequence[Metric]) -> bytes:
    try:
        from prometheus_client import generate_latest
        from prometheus_client.core import Metric as Family
    except ImportError:
        raise InputError("metrics need prometheus-client, which is an extra: pip install 'proxmesh[live]'") from None

    def families() -> Iterator[Family]:
        for name, meaning, samples in metrics:
            kind = "counter" if name.endswith("_total") else "gauge"
            family = Family(f"proxmesh_{name.removesuffix('_total')}", meaning, kind)
            for labels, value in samples if isinstance(samples, Sequence) else [({}, samples)]:
                family.add_sample(f"proxmesh_{name}", dict(labels), float(value))
            yield family

    return generate_latest(cast(Any, SimpleNamespace(collect=families)))

"""What `proxmesh status` asks for, and gets."""

import json
from contextlib import closing
from typing import TypedDict

from proxmesh.coordinator.registry import Registry
from proxmesh.errors import InputError
from proxmesh.protocol.messages import CODEC, Overview, Query, encode
from proxmesh.records.recorder import Recorder
from proxmesh.records.solves import SolveRow
from proxmesh.wire.address import Address
from proxmesh.wire.client import Client
from proxmesh.wire.key_files import Keys
from proxmesh.wire.sockets import new_context
from proxmesh.wire.waking import Waker

FORMAT = 1
_MOST_SOLVES = 100
_FIRST_RETRY_SECONDS = 1.5


class NodeOverview(TypedDict):
    agents: list[int]
    """The first and the last."""
    state: str
    round: int
    waiting_for: list[int]
    solving_seconds: float
    waiting_seconds: float
    bytes_sent: int
    dropped: int
    restarts: int
    address: str
    silent_seconds: float
    version: str
    model: str | None
    """This and the rest are known of a node under `--watch`."""
    data_age_seconds: float | None
    stale: list[str]
    plan: str | None


class RunOverview(TypedDict):
    """As `proxmesh status --json` prints it."""

    format: int
    title: str
    status: str
    message: str
    round: int
    agents: int
    missing: list[int]
    absent: list[int]
    """The agents that the run goes on without."""
    dropped_links: list[tuple[int, int]]
    """Each by the first agents of its two nodes."""
    dropped: int
    nodes: list[NodeOverview]
    solves: list[SolveRow]
    """A standing network's latest, the oldest first."""


def describe(registry: Registry, recorder: Recorder, dropped: int) -> RunOverview:
    now, result, waiting = registry.now, recorder.result, recorder.roster.missing()
    nodes, missing = [], registry.absent()
    for _, node in sorted(registry.nodes.items()):
        news, health = node.news(now), node.status.health
        age = None if not health or health.data_age is None else round(health.data_age + now - node.heard, 1)
        missing += node.agents if news.state == "silent" else ()
        nodes.append(
            NodeOverview(
                agents=[node.agents[0], node.agents[-1]],
                state=news.state,
                round=news.round,
                waiting_for=list(news.waiting_for),
                solving_seconds=news.solving_seconds,
                waiting_seconds=news.waiting_seconds,
                bytes_sent=news.bytes_sent,
                dropped=news.dropped,
                restarts=news.restarts,
                address=str(node.hello.address),
                silent_seconds=round(now - node.heard, 1),
                version=node.hello.version,
                model=health.model if health else None,
                data_age_seconds=age,
                stale=list(health.stale if health else ()),
                plan=health.plan if health else None,
            )
        )
    return RunOverview(
        format=FORMAT,
        title=recorder.title,
        status=result.status if result else "waiting" if waiting else "running",
        message=result.message if result else waiting or recorder.roster.losses(),
        round=result.rounds if result else recorder.roster.round,
        agents=recorder.network.agents,
        missing=sorted(missing),
        absent=list(recorder.roster.absent),
        dropped_links=recorder.roster.dropped_links,
        dropped=dropped,
        nodes=nodes,
        solves=recorder.solves.latest(_MOST_SOLVES),
    )


async def ask(address: Address, keys: Keys | None, seconds: float) -> RunOverview | None:
    """None if the coordinator does not answer in time."""
    waker, context = Waker(), new_context()
    with context, closing(Client(context, keys, address, waker, CODEC)) as client:
        asked, patience = 0.0, _FIRST_RETRY_SECONDS
        client.send(encode(Query()))
        while (now := waker.now()) < seconds:
            if now - asked >= patience:
                client.dial(address)
                client.send(encode(Query()))
                asked, patience = now, 2 * patience
            for message in client.answers():
                if isinstance(message, Overview):
                    return _read(message)
            if client.fault:
                raise client.fault
            await waker.sleep()
    return None


def _read(overview: Overview) -> RunOverview:
    content: RunOverview = json.loads(overview.json)
    if content["format"] > FORMAT:
        raise InputError("the coordinator runs a newer proxmesh; upgrade this one")
    return content

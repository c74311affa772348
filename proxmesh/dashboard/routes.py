"""What each path of the live page answers."""

import asyncio
import json
import re
import time
from collections.abc import Callable
from functools import lru_cache
from http import HTTPStatus
from importlib.resources import files
from typing import TypedDict
from urllib.parse import parse_qs

from proxmesh.dashboard.answer_view import DisplayView, view_answer
from proxmesh.dashboard.graph_points import drawable, place
from proxmesh.feeds.http import MONITORING, monitoring
from proxmesh.feeds.metrics import Metric
from proxmesh.records.folder import FORMAT
from proxmesh.records.plot_series import MOST_COORDINATES
from proxmesh.records.recorder import Recorder
from proxmesh.records.result import Result
from proxmesh.records.schemas import RunView
from proxmesh.records.text import printable
from proxmesh.wire.address import Address
from proxmesh.wire.http_server import HttpError, Request, Response, require_method, serve_http

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_FRESH_SECONDS = 0.2


class GraphView(TypedDict):
    """graph.json. The last three are None for a graph too large to draw."""

    format: int
    agents: int
    links: int
    spectral_gap: float
    points: list[list[float]] | None
    edges: list[list[int]] | None
    labels: list[str] | None


class StateView(RunView):
    """state.json."""

    answer: DisplayView | None


async def serve_dashboard(
    recorder: Callable[[], Recorder], metrics: Callable[[], list[Metric]], address: Address
) -> asyncio.Server:
    """Start serving whatever `recorder` gives at the time. Closing the returned server ends it."""
    routes = lru_cache(maxsize=1)(Routes)

    async def answer(request: Request) -> Response:
        if request.path in MONITORING:
            return monitoring(request, metrics)
        require_method(request, "GET")
        if found := routes(recorder()).get(request.path, request.query):
            return Response(*found)
        raise HttpError(HTTPStatus.NOT_FOUND, "there is no such page; the live page is at /")

    return await serve_http(answer, address, "--dashboard")


class Routes:
    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._fixed = {
            f"/{file.name}": (_TYPES[kind], file.read_bytes())
            for file in (files("proxmesh.dashboard") / "static").iterdir()
            if (kind := file.name.rpartition(".")[2]) in _TYPES
        }
        self._fixed["/"] = self._fixed["/index.html"]
        self._graph = recorder.network, _encode(_graph(recorder))
        self._states: dict[int | None, tuple[float, bytes]] = {}
        self._shown: Result | None = None
        self._answer: DisplayView | None = None

    def get(self, path: str, query: str) -> tuple[str, bytes] | None:
        """The media type and body, or None for an unknown path."""
        if path == "/graph.json":
            if self._graph[0] is not self._recorder.network:  # An agent that comes late may bring links.
                self._graph = self._recorder.network, _encode(_graph(self._recorder))
            return "application/json", self._graph[1]
        if path != "/state.json":
            return self._fixed.get(path)
        asked = parse_qs(query).get("coordinate", [""])[0]
        known = re.fullmatch("[0-9]{1,4}", asked) and int(asked) < MOST_COORDINATES
        return "application/json", self._state(int(asked) if known else None)

    def _state(self, coordinate: int | None) -> bytes:
        """All viewers share one answer for a while, so that an audience costs little more than one viewer."""
        if (result := self._recorder.answer or self._recorder.result) is not self._shown:
            self._shown, self._answer = (
                result,
                None if result is None else view_answer(result, self._recorder.network.labels),
            )
            self._states.clear()
        started = time.monotonic()
        self._states = {key: state for key, state in self._states.items() if state[0] > started}
        if coordinate not in self._states:
            body = _encode({**self._recorder.view(coordinate), "answer": self._answer})
            cost = (time.monotonic() - started) * (len(self._states) + 1)
            self._states[coordinate] = (started + min(max(_FRESH_SECONDS, 20 * cost), 2.0), body)
        return self._states[coordinate][1]


def _graph(recorder: Recorder) -> GraphView:
    network = recorder.network
    drawn = drawable(network.agents, len(network.edges))
    return {
        "format": FORMAT,
        "agents": network.agents,
        "links": len(network.edges),
        "spectral_gap": network.spectral_gap,
        "points": place(network.agents, network.edges).round(4).tolist() if drawn else None,
        "edges": network.edges.tolist() if drawn else None,
        "labels": [printable(label, 60) for label in network.labels] if drawn and network.labels else None,
    }


def _encode(content: GraphView | StateView) -> bytes:
    return json.dumps(content, separators=(",", ":"), allow_nan=False).encode()

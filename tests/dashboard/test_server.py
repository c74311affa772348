import asyncio
import http.client
import json
import re
import socket
from contextlib import ExitStack, closing

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from proxmesh.dashboard.graph_points import place
from proxmesh.dashboard.routes import serve_dashboard
from proxmesh.errors import InputError
from proxmesh.topology.network import make_network
from proxmesh.wire import http_server
from proxmesh.wire.address import Address
from tests.dashboard.serving import serving
from tests.records import made


@pytest.fixture
def recorder():
    recorder = made.recorder()
    recorder.add(made.log(range(3), 1, 10))
    return recorder


@pytest.fixture
def page(recorder):
    with serving(recorder) as served:
        yield served


def ask(page, path, method="GET", **headers):
    with closing(http.client.HTTPConnection("127.0.0.1", page.port, timeout=60)) as connection:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.headers, response.read()


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("8080", ("127.0.0.1", 8080)),
        (":0", ("127.0.0.1", 0)),
        ("0.0.0.0:80", ("0.0.0.0", 80)),
        ("[::1]:8080", ("::1", 8080)),
        ("my-host.lan:1", ("my-host.lan", 1)),
    ],
)
def test_addresses_default_to_loopback(text, address):
    assert Address.parse_served(text, "--dashboard") == address


@pytest.mark.parametrize("text", ["", "localhost", "65536", "-1", "::1:80", "http://localhost:80"])
def test_a_bad_address_shows_the_form(text):
    with pytest.raises(InputError, match=r"\[HOST:\]PORT"):
        Address.parse_served(text, "--dashboard")


def test_a_port_in_use_is_bad_input(page, recorder):
    with pytest.raises(InputError, match=f"{page.port}: the port is in use"):
        asyncio.run(serve_dashboard(lambda: recorder, list, Address("127.0.0.1", page.port)))


def test_the_page_needs_nothing_from_elsewhere(page):
    waiting, seen = ["/"], set()
    while waiting:
        status, headers, body = ask(page, path := waiting.pop())
        assert status == 200 and "default-src 'none'" in headers["Content-Security-Policy"]
        assert not re.search(rb"https?://(?!www\.w3\.org/2000/svg)", body)
        seen.add(path)
        waiting += {"/" + name for name in re.findall(r'(?:src=|href=|from )"(?:\./)?([^"]+)"', body.decode())} - seen
    assert {"/page.css", "/page.js", "/charts.js"} < seen


@pytest.mark.parametrize(
    ("query", "name"), [("", "price"), ("0", "x"), ("7", "price"), ("x", "price"), ("-1", "price")]
)
def test_the_largest_coordinate_is_shown_unless_another_is_asked_for(page, query, name):
    values = json.loads(ask(page, f"/state.json?coordinate={query}")[2])["values"]
    assert values["names"][values["coordinate"]] == name
    assert values["curves"][2]["value"][-1] == pytest.approx({"x": 1.2, "price": -5 + 2 / 30}[name])


def test_the_answer_is_served_the_moment_the_run_ends(page, recorder):
    assert json.loads(ask(page, "/state.json")[2])["result"] is None
    page.call(made.finish, recorder)
    assert json.loads(ask(page, "/state.json")[2])["result"]["names"] == ["x", "price"]


def test_only_reading_known_paths_is_allowed(page):
    assert [ask(page, "/state.json", method)[0] for method in ("POST", "PUT", "DELETE")] == [405] * 3
    assert [ask(page, path)[0] for path in ("/missing", "/../server.py", "/static/")] == [404] * 3
    assert ask(page, "/", "HEAD")[::2] == (200, b"")
    assert ask(page, "/", Cookie="x" * 33_000)[0] == 431


@pytest.mark.parametrize(
    ("host", "status"),
    [("localhost:9", 200), ("[::1]:9", 200), ("127.0.0.1", 200), ("other.test", 403), ("localhost.other.test:9", 403)],
)
def test_on_loopback_a_foreign_host_name_is_refused(page, host, status):
    assert ask(page, "/state.json", Host=host)[0] == status
    assert ask(page, f"http://{host}/state.json", Host="localhost")[0] == status


@pytest.mark.parametrize("path", ["", "/", "?any", "/graph.json", "/absent"])
def test_a_target_may_be_a_whole_url(page, path):
    whole, usual = ask(page, f"http://127.0.0.1:{page.port}{path}"), ask(page, "/" + path.lstrip("/"))
    assert whole[::2] == usual[::2]


def test_idle_connections_keep_nobody_out(page, monkeypatch):
    monkeypatch.setattr(http_server, "MOST_CONNECTIONS", 4)
    monkeypatch.setattr(http_server, "CONNECTION_SECONDS", 1000)
    with ExitStack() as stack:
        idle = [stack.enter_context(socket.create_connection(("127.0.0.1", page.port), 60)) for _ in range(6)]
        idle[-1].sendall(b"GET / HT")
        assert ask(page, "/state.json")[0] == 200
        assert idle[0].recv(1) == b""
        idle[-1].sendall(b"?\r\n\r\n")
        assert idle[-1].recv(12) == b"HTTP/1.1 400"


def test_a_stuck_browser_is_dropped(page, monkeypatch):
    monkeypatch.setattr(http_server, "CONNECTION_SECONDS", 0.05)
    with socket.create_connection(("127.0.0.1", page.port), 60) as stuck:
        assert stuck.recv(1) == b""


@pytest.mark.parametrize("graph", ["ring", "path", "star", "complete", "grid", "random", "geometric", "small-world"])
@pytest.mark.parametrize("agents", [2, 3, 7, 50])
def test_no_agent_is_drawn_on_top_of_another(graph, agents):
    points = place(agents, make_network(graph, agents).edges)
    assert np.abs(points).max() == pytest.approx(1)
    assert pdist(points).min() > 1 / agents


@pytest.mark.parametrize("agents", [3, 50])
def test_agents_whose_links_are_not_known_yet_stand_in_a_circle(agents):
    points = place(agents, np.empty((0, 2), dtype=np.int64))
    assert np.hypot(*points.T) == pytest.approx(1) and pdist(points).min() > 1 / agents

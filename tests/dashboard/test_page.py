"""The live page in Chromium."""

import json
import signal
import subprocess

import networkx as nx
import numpy as np
import psutil
import pytest
from selenium.webdriver.support.select import Select

import proxmesh as pm
from proxmesh.operators.display import Exhibits
from proxmesh.records.recorder import NodeStatus
from tests.dashboard.browser import chromium, resize, texts, wait_for
from tests.dashboard.serving import serving
from tests.records import made
from tests.runtime.cluster import until
from tests.support import PROXMESH

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def session():
    with chromium() as browser:
        yield browser


@pytest.fixture
def browser(session):
    resize(session, 1280, 720)
    yield session
    session.get("about:blank")
    # Chromium drops a request when any interface comes or goes, as those of the container tests do meanwhile.
    expected = "net::ERR_CONNECTION", "net::ERR_NETWORK_CHANGED"
    assert [entry for entry in session.get_log("browser") if not any(one in entry["message"] for one in expected)] == []


def overflow(browser):
    """How far the page reaches past the window, across and down."""
    return browser.execute_script(
        "const page = document.documentElement;"
        "return [page.scrollWidth - page.clientWidth, page.scrollHeight - page.clientHeight]"
    )


def boxes(browser, selector):
    return browser.execute_script(
        "return [...document.querySelectorAll(arguments[0])].map(e => e.getBoundingClientRect().toJSON())", selector
    )


def test_a_node_drops_out_and_comes_back_and_names_stay_text(browser):
    recorder = made.recorder(agents=4, graph=nx.cycle_graph([MARKUP, "harbour", "mill", "school"]), title=MARKUP)
    names = [MARKUP, "price"]
    with serving(recorder) as page:
        browser.get(page.url)
        wait_for(browser, "#message", "Waiting for agents 0-3 to join")
        page.call(recorder.add, made.log(range(4), 1, 40, [10, 20], names))
        wait_for(browser, '[data-agent="3"][data-state="running"]', "round 40")
        assert len(texts(browser, "#values polyline")) == len(texts(browser, "#residuals polyline")) == 4
        assert {"1e-6", "tolerance"} <= set(texts(browser, "#residuals text"))

        page.call(made.note, recorder, 0, "silent")
        wait_for(browser, "#message", f"No word from agent 0 ({MARKUP})")
        assert len(texts(browser, ".edge.cut")) == 2 and texts(browser, "#present") == ["3/4"]
        page.call(made.note, recorder, 0, "running", round=40)
        wait_for(browser, "#events", "came back")
        assert texts(browser, ".edge.cut") == [] and texts(browser, "#status") == ["running"]

        Select(browser.find_element("id", "coordinate")).select_by_index(0)
        wait_for(browser, "#values text", "4")
        page.call(made.finish, recorder, rounds=40, names=names)
        wait_for(browser, "#status", "converged")
        assert texts(browser, "#answer :is(th, td)") == [MARKUP, "1.0375", "price", "-4.9875"]
        assert texts(browser, "#title") == [MARKUP] and len(texts(browser, "img")) == 1
        resize(browser, 360, 740)
        wait_for(browser, "#answer", "price")
        assert overflow(browser)[0] == 0


def test_a_standing_networks_last_answer_stays_until_there_is_another(browser):
    recorder = made.recorder(agents=3)
    with serving(recorder) as page:
        browser.get(page.url)
        page.call(made.solve, recorder, 1, "failed")
        wait_for(browser, "#outcomes", "failed")
        page.call(made.solve, recorder, 2, z=np.full((3, 2), 7.0))
        page.call(made.solve, recorder, 3, "infeasible")
        wait_for(browser, "#answer-note", "This is from solve 2; solve 3 ended infeasible.")
        assert "value, x: 7 " in texts(browser, ".bar") and texts(browser, "#solve-name") == ["solve 3 ended at"]
        page.call(made.solve, recorder, 4, absent=(2,))
        wait_for(browser, "#answer-note", "This answer leaves out agent 2.")
        assert texts(browser, "#outcomes li") == ["failed", "converged", "infeasible", "with agents absent"]
        assert len(texts(browser, ".solve")) == 4
        page.call(recorder.begin_solve, 5)
        page.call(recorder.note, NodeStatus(range(2), "running"))
        page.call(recorder.roster.leave_out, [2], [(0, 1)], "")
        wait_for(browser, "#message", "Going on without agent 2 and the link 0-1")
        assert texts(browser, '[data-agent="2"] .caption') == ["left out"] and len(texts(browser, ".edge.cut")) == 1
        assert len(texts(browser, "#charts .bar")) == 2
        page.close()
        wait_for(browser, "#status", "disconnected")


def test_a_lost_coordinator_is_shown_and_its_successor_is_followed(browser):
    with serving(made.recorder(title="first")) as page:
        browser.get(page.url)
        wait_for(browser, "#title", "first")
        page.close()
        wait_for(browser, "#status", "disconnected")
    with serving(made.recorder(agents=5, title="second"), page.port):
        wait_for(browser, "#title", "second")
        assert len(texts(browser, ".agent")) == 5 and texts(browser, ".stale") == []


@pytest.mark.parametrize(
    ("agents", "shape", "count"), [(1, ".agent", 1), (200, ".agent", 200), (10_000, ".cell", 2500)]
)
def test_a_long_run_of_any_size_fits_the_screen(browser, agents, shape, count):
    recorder = made.recorder(agents=agents)
    recorder.note(NodeStatus(range(agents), "running"))
    sample = np.unique(np.geomspace(1, 100_000, 8 if agents > 200 else 200).round())
    recorder.add(made.log(range(agents), 1, 100_000, range(100, 100_001, 100), values=sample))
    made.note(recorder, 0, "silent")
    with serving(recorder) as page:
        browser.get(page.url)
        wait_for(browser, "#round", "100,000")
        assert len(texts(browser, shape)) == count and len(texts(browser, f'{shape}[data-state="silent"]')) == 1
        assert len(texts(browser, "#values polyline")) == min(agents, 50)
        assert overflow(browser) == [0, 0]


def check_the_plan(browser, result):
    """The page opens on it, on a projector and on a phone, and no bar stands out above the limit."""
    assert texts(browser, "#quantities dd")[2] == f"{result['objective']:.2f} EUR"
    assert texts(browser, "#charts h2") == ["Load", "Price"]
    assert texts(browser, "figure:first-child .legend li")[-3:] == ["agent 5", "uncoordinated", "limit"]
    for width, height in ((1920, 1080), (1024, 768), (360, 740)):
        resize(browser, width, height)
        browser.refresh()
        wait_for(browser, ".bar", "02:00")
        [limit], [load, _] = boxes(browser, ".curve.limits"), boxes(browser, "#charts svg")
        tops = [bar["top"] for bar in boxes(browser, "figure:first-child .bar")]
        assert min(tops) == pytest.approx(limit["top"], abs=3)
        assert load["bottom"] < height and load["width"] > 0.55 * width and overflow(browser)[0] == 0


def test_a_users_charts_stay_text_and_fit_a_phone(browser):
    long = MARKUP * 9
    shown = [
        pm.Quantity(long, 1234.5, MARKUP),
        pm.Chart(long, [MARKUP, long], MARKUP, bars={long: [-1, 2]}, axis=MARKUP),
        pm.Chart("Map", [MARKUP], MARKUP, bars={"": 3}, links=[(MARKUP, "b", 1), ("b", "c", np.nan)]),
        pm.Chart("Gaps", range(4), lines={"a": [1, np.nan, 2, 3], "b": np.inf}),
        pm.Chart("Bare", ["a"]),
    ]
    recorder = made.recorder(agents=2)
    made.finish(recorder, exhibits=Exhibits([(0, item) for item in shown], total=2))
    resize(browser, 360, 740)
    with serving(recorder) as page:
        browser.get(page.url)
        wait_for(browser, "#quantities", f"1,234 {MARKUP}")
        assert texts(browser, ".congested") == [f"{MARKUP} to b: 100% of its limit"]
        below, above = boxes(browser, ".bar")
        assert below["right"] == pytest.approx(above["left"]) and above["width"] == pytest.approx(2 * below["width"])
        assert len(texts(browser, "img")) == 1 and overflow(browser)[0] == 0


def test_paths_keep_their_shape_and_a_dot_runs_along_each(browser):
    paths = {"wide": [[0, 0], [4, 0], [4, 1]], "gap": [[0, 1], [np.nan, 0], [1, 1]], "none": np.nan}
    recorder = made.recorder(agents=2)
    made.finish(recorder, exhibits=Exhibits([(0, pm.Chart("Floor", range(3), "m", paths=paths))], total=2))
    with serving(recorder) as page:
        browser.get(page.url)
        wait_for(browser, ".curve.paths", "wide")
        wide, gap = boxes(browser, ".curve.paths")
        assert [wide["width"], gap["width"]] == pytest.approx([4 * wide["height"], wide["height"]], rel=0.02)
        first = boxes(browser, ".plane .place")
        until(lambda: boxes(browser, ".plane .place")[0] != first[0], "the dot to move")
        assert len(first) == 2 and overflow(browser)[0] == 0


def test_the_real_command_shows_a_paused_node_and_then_the_answer(browser):
    flags = ["--dashboard", "0", "--pace", "0.08", "--processes", "2", "--linger", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*PROXMESH, "run", "ev-charging", *flags], **pipes) as run:
        try:
            url = next(line for line in run.stderr if line.startswith("live page: ")).split()[-1]
            assert url.startswith("http://127.0.0.1:")
            browser.get(url)
            wait_for(browser, "#values polyline")
            node = psutil.Process(run.pid).children()[-1]
            node.suspend()
            try:
                wait_for(browser, "#message", "No word from agents")
            finally:
                node.resume()
            wait_for(browser, "#status", "converged")
            result = json.loads(run.stdout.readline())
            assert "came back" in texts(browser, "#events")[0]
            assert texts(browser, "#answer th") == result["names"]
            assert list(map(float, texts(browser, "#answer td"))) == pytest.approx(result["solution"], rel=1e-5)
            assert len(texts(browser, "#values polyline")) == len(result["agents"])
            check_the_plan(browser, result)
        finally:
            run.send_signal(signal.SIGTERM)
            run.communicate(timeout=60)
    assert run.returncode == 0

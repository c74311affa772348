import json
import re
import shutil
from base64 import b64decode
from dataclasses import replace
from html.parser import HTMLParser

import networkx as nx
import numpy as np
import pytest

from proxmesh.errors import InputError
from proxmesh.method.settings import Settings
from proxmesh.records.recorder import NodeStatus, Recorder
from proxmesh.records.result import Result
from proxmesh.records.solves import SolveHistory
from proxmesh.report import figures, style
from proxmesh.report.page import write_report
from proxmesh.report.saved_run import read_run
from proxmesh.report.sections import sections
from proxmesh.topology.network import make_network
from tests.dashboard.browser import chromium, resize
from tests.records import made
from tests.support import proxmesh

ODD_NAMES = ["<script>alert(1)</script>", r"cost $\nonsense{ and $ 価格"]

# Matplotlib before 3.10.7 calls pyparsing by names that are deprecated.
pytestmark = pytest.mark.filterwarnings("error", "ignore:.*deprecated.*use '")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "srcset", "href")]

    def handle_data(self, data):
        self.text += data + " "


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Four named agents on a ring, of which the third is slow and once dropped out."""
    out = tmp_path_factory.mktemp("run")
    books = made.recorder(out, 4, nx.cycle_graph(["$a_$", "<b>", "mill", "school"]), title="<i>title")
    for agent, block in enumerate(made.each(4)):
        solving = 9.0 if agent == 2 else 1.0
        made.note(books, agent, "silent" if agent == 2 else "running")
        made.note(books, agent, "running", solving_seconds=solving, waiting_seconds=10 - solving, bytes_sent=5000)
        for first, last in ((1, 30), (41, 100)):
            books.add(made.log(block, first, last, [] if agent else range(first, last, 5), ODD_NAMES))
    made.finish(books, rounds=100, names=ODD_NAMES)
    return out


@pytest.fixture
def out(original, tmp_path):
    return shutil.copytree(original, tmp_path / "out")


def said(out):
    with style.styled():
        return {section.name: " ".join(section.sentences) for section in sections(read_run(out))}


def test_the_page_has_every_part_and_needs_nothing_else(out):
    written = write_report(out)
    page = Page(out / "report.html")
    for part in (
        *ODD_NAMES,
        "<i>title",
        "converged",
        "1.015",
        "spectral gap of W is 0.667",
        "800 iterations",
        "straggler is the node of agent 2 (mill)",
        "20 kB in all",
        "log of 10 rounds is lost",
        "agent 2 (mill) came back",
    ):
        assert part in page.text
    assert not page.tags & {"script", "i", "link"}
    assert len(page.links) == 2 * 7 and all(link.startswith("data:image/svg+xml;base64,") for link in page.links)
    assert all(b"<svg" in b64decode(link.partition(",")[2]) for link in page.links)
    assert written == [out / "report.html"]


def test_the_charts_can_be_read_on_a_phone(out):
    with chromium() as browser:
        resize(browser, 390, 800)
        browser.get(write_report(out)[0].as_uri())
        pictures = browser.execute_script("return [...document.images].map(image => [image.currentSrc, image.width])")
        assert browser.execute_script("return document.documentElement.scrollWidth") == 390
    assert len(pictures) == 7
    for source, pixels in pictures:
        points = float(re.search(rb'width="([\d.]+)pt"', b64decode(source.partition(",")[2]))[1])
        assert 9.5 * pixels / points >= 11  # The height of a label on the screen.


def test_the_figures_show_the_logged_numbers(out):
    logs = read_run(out).logs
    with style.styled():
        residuals = figures.convergence(logs).axes[0]
        waiting, solving = figures.time_spent(logs).axes[0].containers
    rounds, step = next(line for line in residuals.lines if line.get_label() == "step").get_data()
    np.testing.assert_allclose(step, np.where((rounds > 30) & (rounds < 41), np.nan, 4 / rounds))
    assert residuals.get_yscale() == "log"
    assert (list(solving.datavalues), list(waiting.datavalues)) == ([1, 1, 9, 1], [10] * 4)


def test_a_killed_run_with_a_torn_line_still_has_a_report(out):
    (out / "result.json").unlink()
    with open(out / "history.csv", "a") as stream:
        stream.write("101,0.")
    run = read_run(out)
    assert (run.result.status, len(run.logs.history["round"])) == ("unfinished", 100)
    assert said(out)["answer"] == "The run left no answer."


def test_a_run_that_failed_at_once_has_figure_files_which_go_with_the_next_run(tmp_path):
    made.finish(made.recorder(tmp_path, agents=1), "failed", 0, z=np.zeros((1, 0)), message="agent 0's prox raised")
    page, png, pdf = write_report(tmp_path, ["png", "pdf"])
    assert "agent 0's prox raised" in Page(page).text and "No round was logged" in Page(page).text
    assert (png.name, png.read_bytes()[:4], pdf.read_bytes()[:4]) == ("report-topology.png", b"\x89PNG", b"%PDF")
    made.recorder(tmp_path).tick()
    assert list(tmp_path.glob("report*")) == []


def test_a_large_run_that_diverged_and_was_stopped(tmp_path):
    books = made.recorder(tmp_path, agents=1000)
    for first in range(0, 1000, 10):
        books.note(NodeStatus(range(first, first + 10), "silent" if first == 50 else "running", solving_seconds=1))
    log = made.log(range(1000), 1, 4, [1, 2])
    log.rounds[:, 1:3] = [[0, 1e-320], [1e308, 1], [np.inf, 0], [np.nan, np.nan]]
    log.values[-3000:, 2] = np.repeat([-1.7e308, 1.7e308, np.nan], 1000)
    books.add(replace(log, checks=log.checks * [1, 0, np.inf, np.nan, 0, 1]))
    made.finish(books, "stopped")
    json.dumps(books.view(0), allow_nan=False)
    text = Page(write_report(tmp_path)[0]).text
    assert all(part in text for part in ("did not converge", "No node stands out", "no word from agents 50-59"))


def test_a_standing_networks_solves_can_be_written_elsewhere(tmp_path):
    books = Recorder(tmp_path, make_network("ring", 3), Settings(), "site", solves=SolveHistory(tmp_path))
    for sequence, ending in enumerate([{}, {"status": "infeasible"}, {"absent": (2,)}], 1):
        made.solve(books, sequence, **ending)
    written = write_report(tmp_path, ["png"], tmp_path / "kept")
    made.solve(books, 4)
    text = Page(tmp_path / "kept/report.html").text
    assert "Of the last 3 solves, 2 ended converged, 1 ended infeasible. A solve took 0.2 s at the median" in text
    assert "This answer leaves out agent 2." in text and tmp_path / "kept/report-solves.png" in written


def test_a_nodes_own_folder(tmp_path):
    Result.from_outcomes([made.outcome(range(3, 4), decisions={3: {"secret": [7.0]}})], 1).save(tmp_path)
    text = Page(write_report(tmp_path / "result.json")[0]).text
    assert "It comes from agent 3" in text and "-4.9" in text and "secret" not in text


def test_logs_of_another_run_are_left_out(out):
    Result.from_outcomes([made.outcome(range(2))], 7).save(out)
    assert list(said(out)) == ["answer"]


def test_files_saved_again_on_windows_read_the_same(out):
    before = said(out)
    for path in (*out.glob("*.csv"), *out.glob("*.json")):
        text = path.read_text(encoding="utf-8")
        text = json.dumps(json.loads(text), indent=2) if path.suffix == ".json" else text
        path.write_text(text, encoding="utf-8-sig", newline="\r\n")
    assert said(out) == before


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("result.json", '"format": 1', '"format": 2', "result.json has format 2"),
        ("run.json", '"format": 1', '"format": 9', "run.json has format 9"),
        ("result.json", '"format": 1', '"a": 1', "result.json was not written by proxmesh"),
        ("result.json", "{", "", "result.json is damaged"),
        ("result.json", '"rounds"', '"r"', "result.json is damaged ('rounds' is missing)"),
        ("run.json", "[0, 1]", "[0, 99]", "run.json is damaged"),
        ("history.csv", "\n3,", "\n3,oops", "history.csv, row 4"),
        ("history.csv", ",", ";", "history.csv must have the columns"),
        ("values.csv", "\n1,0,", "\n1,77,", "values.csv"),
    ],
)
def test_a_damaged_file_is_named(out, name, old, new, message):
    (out / name).write_text((out / name).read_text(encoding="utf-8").replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=re.escape(message)):
        write_report(out)


def test_a_users_own_page_is_not_overwritten(tmp_path):
    Result.from_outcomes([made.outcome(range(1))], 1).save(tmp_path)
    assert write_report(tmp_path) == write_report(tmp_path)
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(InputError, match="in the way"):
        write_report(tmp_path)
    assert (tmp_path / "report.html").read_text() == "mine"


def test_without_matplotlib_the_extra_is_named(out, monkeypatch):
    monkeypatch.setattr(style, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=re.escape("pip install 'proxmesh[plots]'")):
        write_report(out)


def test_the_command_refuses_a_folder_without_a_run(tmp_path):
    ended = proxmesh("report", tmp_path)
    assert (ended.returncode, ended.stdout) == (2, "")
    assert ended.stderr.startswith(f"error: {tmp_path} holds no result.json") and ended.stderr.count("\n") == 1

import re
import shutil
import subprocess
import sys

import pytest

from proxmesh import examples
from proxmesh.errors import InputError
from proxmesh.problem import load_problem

TEXT = """[network]
agents = 2
graph = "net/two.edges"

[solver]
max_rounds = 50

[model]
name = "regression"
data = "data/site-{agent}.csv"
target = "y"
"""


@pytest.fixture
def saved(tmp_path):
    for name, content in {
        "net/two.edges": "0 1\n",
        "data/site-0.csv": "x,y\n1,2\n",
        "data/site-1.csv": "Y;X\n3;4\n",
    }.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(content)

    def save(text=TEXT, encoding="utf-8"):
        (tmp_path / "p.toml").write_bytes(text.encode(encoding))
        return tmp_path / "p.toml"

    return save


FORMS = {
    "bom": (TEXT, "utf-8-sig"),
    "utf-16": (TEXT.replace("\n", "\r\n"), "utf-16"),
    "comment in a code page": (TEXT + "# сеть\n", "cp1251"),
    "backslash that is an escape": (TEXT.replace("net/two", "net\\two"), "utf-8"),
    "backslash that is none": (TEXT.replace("data/site", "data\\site"), "utf-8"),
    "doubled backslashes": (TEXT.replace("/", "\\\\"), "utf-8"),
    "literal strings": (TEXT.replace("/", "\\").replace('"', "'"), "utf-8"),
    "curly quotes": (re.sub('"(.*)"', "\u201c\\1\u201d", TEXT), "cp1252"),
    "no-break spaces": (TEXT.replace(" ", "\xa0"), "utf-8"),
    "numbers as text": (TEXT.replace("= 2", '= "2"').replace("50", '"50"'), "utf-8"),
    "fenced": (f"```toml\n{TEXT}```\n", "utf-8"),
}


@pytest.mark.parametrize(("text", "encoding"), FORMS.values(), ids=FORMS)
def test_a_problem_reads_the_same_however_it_was_saved(saved, tmp_path, text, encoding):
    problem = load_problem(saved(text, encoding))
    assert (problem.agents, problem.settings.max_rounds, problem.model) == (2, 50, "regression")
    assert problem.network_files() == [tmp_path / "net/two.edges"]
    assert problem.files(range(1, 2)) == [tmp_path / "data/site-1.csv"]


def test_valid_strings_are_left_as_they_are(saved):
    title = 'title = "a\\tb \u201cc\u201d\xa0# \\u00e9"\n'
    assert load_problem(saved(title + TEXT)).title == "a\tb \u201cc\u201d\xa0# é"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[solver]", "[solvers]", "unknown section [solvers]; did you mean 'solver'?"),
        ("[solver]", "[[solver]]", "must be a section"),
        ("graph", "grpah", "[network]: unknown key 'grpah'; did you mean 'graph'?"),
        ("graph", "weights_tilde", "did you mean 'mixing'?"),
        ("max_rounds", "max-rounds", "[solver]: unknown key 'max-rounds'; did you mean 'max_rounds'?"),
        ("target", "traget", "[model]: unknown key 'traget'; did you mean 'target'?"),
        ("target", "tolerance", "it belongs in [solver]"),
        ("[network]\n", "", "unknown key 'agents'; it belongs in [network]"),
        ('"regression"', '"regresion"', "did you mean 'regression'?"),
        ('name = "regression"', "", "[model] needs a name"),
        ('target = "y"', "", "[model] lacks 'target'"),
        ("agents = 2", "", "[network]: agents is missing"),
        ("agents = 2", "agents = true", "agents must be a whole number"),
        ("agents = 2", "agents = 2.5", "agents must be a whole number"),
        ("agents = 2", "agents = 2\nseed = -1", "seed must be a whole number"),
        ("agents = 2", "agents = 2\nagents = 3", "line 3: 'agents = 3' is not valid TOML"),
        ("50", "0", "p.toml, [solver]: max_rounds must be"),
        ("50", "1,000", "line 6: 'max_rounds = 1,000' is not valid TOML"),
        ('"y"', "y", "text needs quotes"),
        ('"y"', '"y"\nintercept = False', "write true or false"),
        ('"y"', '"y"\nl1 = -1', "p.toml, [model]: l1 must be"),
        ('"net/two.edges"', '"rign"', "did you mean 'ring'?"),
        ('"net/two.edges"', "3", "graph must be a file's path or one of ring"),
        ("two.edges", "twoo.edges", "twoo.edges does not exist; did you mean 'two.edges'?"),
        ('"data/site-{agent}.csv"', "1", "data must be a file's path"),
        ("{agent}", "{id}", "only {agent} is replaced"),
        ("[network]", "format = 2\n[network]", "upgrade proxmesh"),
        (TEXT, "", "is empty"),
    ],
)
def test_a_fault_is_named_with_its_remedy(saved, old, new, message):
    with pytest.raises(InputError, match=re.escape(message)):
        problem = load_problem(saved(TEXT.replace(old, new)))
        problem.network()
        problem.operators(range(2))


def test_a_value_in_an_unknown_code_page_is_refused_by_line(saved):
    with pytest.raises(InputError, match="line 11: .*save the file as UTF-8"):
        load_problem(saved(TEXT.replace('"y"', '"価格。"'), "cp932"))


def test_flags_override_the_file(saved):
    settings = load_problem(saved(), {"alpha": "2"}).settings
    assert (settings.alpha, settings.max_rounds) == (2, 50)
    assert load_problem(saved(), {"max_rounds": "7"}).settings.max_rounds == 7


def test_a_node_needs_only_its_own_file(saved, tmp_path):
    (tmp_path / "net/two.edges").unlink()
    (tmp_path / "data/site-0.csv").unlink()
    problem = load_problem(saved())
    assert [operator.names for operator in problem.operators(range(1, 2))] == [["X", "intercept"]]
    with pytest.raises(InputError, match="agent 0: .*site-0.csv does not exist"):
        problem.operators(range(1))
    with pytest.raises(InputError, match="id 2 is out of range"):
        problem.operators(range(2, 3))


@pytest.mark.parametrize("model", [TEXT[TEXT.index("[model]") :], '[model]\nname = "absent.py:build"', ""])
def test_the_coordinator_needs_no_data_and_no_model(saved, tmp_path, model):
    shutil.rmtree(tmp_path / "data")
    assert load_problem(saved(TEXT[: TEXT.index("[model]")] + model)).network().edges.tolist() == [[0, 1]]


def test_a_graph_and_weights_may_stand_in_the_file(saved):
    inline = "[[0, 1]]\nweights = [[0.75, 0.25], [0.25, 0.75]]"
    assert load_problem(saved(TEXT.replace('"net/two.edges"', inline))).network().mixing.tolist() == [0.125]


def test_the_links_of_a_grid_follow_its_names_so_the_coordinator_needs_no_case():
    problem = load_problem("dc-opf")
    assert problem.network_files() == []
    assert len(problem.network([region.declarations for region in problem.operators(range(3))]).edges) == 3


def test_the_fingerprint_follows_the_model_and_own_data_only(saved, tmp_path, tmp_path_factory):
    def fingerprint(text=TEXT):
        return load_problem(saved(text)).fingerprint(range(1))

    first = fingerprint()
    (tmp_path / "data/site-1.csv").write_text("x,y\n5,5\n")
    moved = shutil.copytree(tmp_path, tmp_path_factory.mktemp("moved") / "there")
    assert first == fingerprint(TEXT.replace("50", "60")) == load_problem(moved / "p.toml").fingerprint(range(1))
    assert first != fingerprint(TEXT + "l1 = 1\n")
    (tmp_path / "data/site-0.csv").write_text("x,y\n1,3\n")
    assert first != fingerprint()


def test_sources(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert load_problem("wireless").title == "wireless"
    with pytest.raises(InputError, match="did you mean 'wireless'"):
        load_problem("wireles")
    shutil.copytree(examples.folder("wireless"), "mine")
    assert load_problem("mine").path == tmp_path / "mine/problem.toml"


def test_a_node_imports_neither_scipy_nor_networkx(saved):
    script = (
        "import sys; from proxmesh.problem import load_problem\n"
        "for source in ('wireless', sys.argv[1]):\n"
        "    problem = load_problem(source); problem.operators(range(1)); problem.fingerprint(range(1))\n"
        "print({'scipy', 'networkx'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, saved()], text=True) == "set()\n"

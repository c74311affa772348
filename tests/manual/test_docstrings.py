"""Every public name is in docs/api.md, with a docstring that is complete and whose example holds."""

import doctest
import inspect
import pkgutil
import re
import subprocess
import sys

import pytest

import proxmesh as pm
from tests.runtime.conftest import cluster  # noqa: F401
from tests.support import ROOT

ENTRIES = re.findall(r"^::: (\S+)(?:\n +options:\n +members: \[(.*)\])?", (ROOT / "docs/api.md").read_text(), re.M)
PATHS = [path for path, _ in ENTRIES]
PATHS += [f"{path}.{name}" for path, names in ENTRIES for name in names.split(", ") if name]
DOCUMENTED = {path: pkgutil.resolve_name(path) for path in PATHS}
SHOWN_UNDER_CONNECT = {"proxmesh.node.embedded.Connection", "proxmesh.node.embedded.Connection.ready"}
ADDRESS = "127.0.0.1:7000"
NETWORKED = [path for path, found in DOCUMENTED.items() if ADDRESS in found.__doc__]


def test_the_reference_lists_every_public_name():
    assert [name for name in pm.__all__ if getattr(pm, name) not in DOCUMENTED.values()] == []


@pytest.mark.parametrize("name", [name for name in pm.__all__ if inspect.isclass(getattr(pm, name))])
def test_every_method_says_what_it_does(name):
    methods = inspect.getmembers(getattr(pm, name), lambda each: inspect.isroutine(each) or isinstance(each, property))
    assert [name for name, method in methods if name[0] != "_" and not inspect.getdoc(method)] == []


@pytest.mark.parametrize("path", sorted(DOCUMENTED.keys() - SHOWN_UNDER_CONNECT))
def test_a_docstring_has_the_arguments_the_result_and_an_example(path):
    found = DOCUMENTED[path]
    text = inspect.cleandoc(found.__doc__)
    assert any(example.want for example in doctest.DocTestParser().get_examples(text))
    assert inspect.isclass(found) or "\nReturns:\n" in text or inspect.signature(found).return_annotation is None
    if callable(found) and found not in (pm.Result, pm.InputError):  # Users make no Result.
        described = re.findall(r"^    \**(\w+): ", text.partition("\nArgs:\n")[2].partition("\n\n")[0], re.M)
        assert described == [name for name in inspect.signature(found).parameters if name != "self"]


@pytest.mark.parametrize("path", sorted(DOCUMENTED.keys() - SHOWN_UNDER_CONNECT - set(NETWORKED)))
def test_an_example_holds(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(DOCUMENTED[path].__doc__, {}, path, None, 0)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0


@pytest.mark.parametrize("path", NETWORKED)
def test_an_example_holds_at_both_nodes_of_a_network(path, cluster):  # noqa: F811
    run = cluster(agents=2, keys=False)
    run.coordinator()
    nodes = []
    for agent in range(2):
        file = run.folder / f"example-{agent}.txt"
        file.write_text(DOCUMENTED[path].__doc__.replace(ADDRESS, str(run.address)).replace("id=0", f"id={agent}"))
        nodes.append(subprocess.Popen([sys.executable, "-m", "doctest", file]))
    try:
        assert [node.wait(120) for node in nodes] == [0, 0]
    finally:
        for node in nodes:
            node.kill()

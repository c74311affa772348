import dataclasses
import re

import pytest

from proxmesh.method.settings import Settings
from tests.support import ROOT


@pytest.mark.parametrize(
    "page", ["docs/method.md", "docs/names.md", "docs/nonconvex.md", "docs/solver.md", "README.md"]
)
def test_the_examples_run_and_their_assertions_hold(page):
    examples = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert examples
    defined = {}
    for example in examples:
        assert "assert " in example
        exec(example, defined)


def test_the_manual_lists_every_setting_with_its_default():
    listed = dict(
        re.findall(r"^\| `(\w+)` \| (?:`\"?([^`\"]+)\"?`|none) \|", (ROOT / "docs/solver.md").read_text(), re.MULTILINE)
    )
    assert listed.keys() == {field.name for field in dataclasses.fields(Settings)}
    values = {key: {"true": True, "false": False, "": None}.get(value, value) for key, value in listed.items()}
    assert Settings(**values) == Settings()

"""The examples and the tables of keys in docs/models.md."""

import importlib
import inspect
import re

import numpy as np
import pytest
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.svm import SVC

import proxmesh as pm
from proxmesh.models import BUILT_IN
from tests.models import cases
from tests.support import ROOT

PAGE = (ROOT / "docs/models.md").read_text()
FEATURES = np.random.default_rng(0).normal(size=(40, 3))
TARGETS = FEATURES @ [1, -2, 0] + np.random.default_rng(1).normal(size=40)


def block(language):
    return re.search(f"```{language}\n(.*?)```", PAGE, re.DOTALL)[1]


@pytest.mark.parametrize("model", BUILT_IN)
def test_every_key_is_documented(model):
    pages = PAGE + (ROOT / "docs/power-flow.md").read_text()
    section = pages.split(f"\n## {model}\n")[1].split("\n## ")[0]
    _, _, *keys = inspect.signature(importlib.import_module(BUILT_IN[model]).build).parameters
    assert [key for key in keys if key != "present" and f"`{key}`" not in section] == []


def test_the_table_of_traders(tmp_path):
    (tmp_path / "town.csv").write_text(block("csv"))
    result = pm.solve(cases.operators("market", 1, traders=tmp_path / "town.csv"), "ring")
    assert result.solution == pytest.approx(np.linalg.solve([[2, 0.6], [-0.2, 1.1]], [90, 20]), rel=1e-4)


@pytest.mark.parametrize(
    ("parameters", "twin"),
    [
        ({"l1": 4}, Lasso(alpha=4 / 40, tol=1e-10)),
        ({"l2": 4}, Ridge(alpha=4)),
        ({"l2": 4, "loss": "logistic"}, LogisticRegression(C=1 / 4, tol=1e-10)),
        ({"l2": 4, "loss": "hinge"}, SVC(kernel="linear", C=1 / 4, tol=1e-8)),
    ],
    ids=["lasso", "ridge", "logistic", "hinge"],
)
def test_the_same_fit_in_scikit_learn(tmp_path, parameters, twin):
    targets = TARGETS > 0 if "loss" in parameters else TARGETS
    data = cases.write_samples(tmp_path / "all.csv", FEATURES, targets)
    result = pm.solve(cases.operators("regression", 2, data=data, target="y", **parameters), "ring")
    twin.fit(FEATURES, targets)
    assert result.solution == pytest.approx(np.append(twin.coef_, twin.intercept_), abs=2e-4)

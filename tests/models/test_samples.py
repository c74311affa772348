"""Regression on tables with missing cells, text columns and row weights."""

import numpy as np
import pandas as pd
import pytest

from proxmesh.errors import InputError
from tests.models import cases, central
from tests.models.test_regression import assert_matches, fit

CHANCE = np.random.default_rng(5)
FRAME = pd.DataFrame(
    {
        "x": CHANCE.normal(size=36).round(2),
        "region": np.repeat(["south", "north", "east"], 12),
        "shift": CHANCE.choice(["day", "night"], 36),
    }
)
FRAME["y"] = (FRAME.x + 3 * (FRAME.region == "north") + CHANCE.normal(size=36)).round(2)


def write(path, frame):
    frame.to_csv(path, index=False)
    return path


def dummies(frame):
    return pd.get_dummies(frame.drop(columns="y"), drop_first=True, dtype=float).to_numpy()


@pytest.mark.parametrize("file", ["all.csv", "{agent}.csv"])
def test_text_columns_become_the_same_indicators_though_each_site_has_one_level(tmp_path, file):
    write(tmp_path / "all.csv", FRAME)
    write(tmp_path / "0.csv", FRAME[:12])
    write(tmp_path / "1.csv", FRAME[12:24].rename(columns=str.upper).iloc[:, ::-1])
    write(tmp_path / "2.csv", FRAME[24:].replace({"day": "DAY. ", "night": "ｎｉｇｈｔ"}))
    write(tmp_path / "3.csv", FRAME[:0])
    result = fit(4, tmp_path / file)
    assert_matches(result, central.regression(dummies(FRAME), FRAME.y.to_numpy()))
    assert result.names == ["x", "region=north", "region=south", "shift=night", "intercept"]


def test_without_an_intercept_the_first_text_column_keeps_every_level(tmp_path):
    result = fit(3, write(tmp_path / "all.csv", FRAME), intercept=False)
    assert result.names == ["x", "region=east", "region=north", "region=south", "shift=night"]
    assert result.objective == pytest.approx(central.regression(dummies(FRAME), FRAME.y.to_numpy())[0], rel=1e-5)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([*range(35), "1O"], "row 13, column 'c': '1O' is not a finite number"),
        ([f"{row % 9} kW" for row in range(36)], "with no unit"),
        (["inf", "-Inf", 1] * 12, "'inf' is not a"),
        (["a", "b", "#REF!"] * 12, "row 4, column 'c': '#REF!' is a spreadsheet's error"),
        (["5%", "10%"] * 18, "with no unit"),
        ([f"2024-01-{row:02}" for row in range(36)], "36 different texts in 36 rows"),
        ([f"patient {row % 33}" for row in range(36)], "33 different texts in 36 rows"),
        (["low", "high"] * 6 + [1, 2] * 12, "holds numbers, but at another site it holds text"),
    ],
)
def test_a_likely_mistake_is_refused(tmp_path, cells, message):
    for site in range(3):
        write(tmp_path / f"{site}.csv", FRAME.assign(c=cells)[12 * site : 12 * site + 12])
    with pytest.raises(InputError, match=message):
        fit(3, tmp_path / "{agent}.csv")


def test_codes_that_differ_only_in_case_need_the_key(tmp_path):
    frame = FRAME.replace({"south": "AA", "north": "Aa", "east": "aa"})
    data = write(tmp_path / "all.csv", frame)
    with pytest.raises(InputError, match="column 'region': 'AA', 'Aa', 'aa' differ only in letter case"):
        fit(3, data)
    assert_matches(fit(3, data, match_case=True), central.regression(dummies(frame), frame.y.to_numpy()))
    assert fit(3, data, match_case=False).names == ["x", "shift=night", "intercept"]


def test_words_that_differ_only_in_case_are_merged_with_a_warning(tmp_path, caplog):
    result = fit(3, write(tmp_path / "all.csv", FRAME.replace({"east": "North"})))
    assert result.names == ["x", "region=south", "shift=night", "intercept"]
    assert "'North', 'north' differ only in letter case" in caplog.text


def test_rooms_are_levels(tmp_path):
    frame = FRAME.replace({"south": "1D2", "north": "1D3", "east": "2D1"})
    assert_matches(fit(3, write(tmp_path / "all.csv", frame)), central.regression(dummies(frame), frame.y.to_numpy()))


def test_rows_with_missing_cells_in_use_are_refused_or_dropped_and_counted(tmp_path, caplog):
    holed = FRAME.astype(object).assign(unused="")
    for row, (column, mark) in enumerate([("x", "NA"), ("y", ""), ("region", "N/A"), ("x", "#N/A"), ("y", "NaN")]):
        holed.loc[7 * row, column] = mark
    data, features = write(tmp_path / "all.csv", holed), ["x", "region", "shift"]
    with pytest.raises(InputError, match="row 9, column 'y': the cell is empty.*missing = \"drop\""):
        fit(3, data, features=features)
    rest = FRAME.drop(range(0, 35, 7))
    assert_matches(fit(3, data, features=features, missing="drop"), central.regression(dummies(rest), rest.y.values))
    assert "dropped 5 of 36 rows" in caplog.text


@pytest.mark.parametrize("loss", ["squared", "huber", "logistic", "hinge"])
def test_whole_weights_count_as_repeated_rows(tmp_path, loss):
    frame, counts = FRAME[["x"]].assign(y=(FRAME.y > 1) * 1), np.arange(36) % 4
    counts[:12] = 0
    result = fit(3, write(tmp_path / "all.csv", frame.assign(w=counts)), weights="W", loss=loss, l2=2.0)
    repeated = frame.to_numpy().repeat(counts, axis=0)
    assert result.names == ["x", "intercept"]
    assert result.objective == pytest.approx(
        central.regression(repeated[:, :1], repeated[:, 1], loss, l2=2.0)[0], rel=1e-5
    )


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"weights": "w"}, "row 3, column 'w': the weight is -1"),
        ({"weights": "y"}, "must differ"),
        ({"weights": "w", "features": ["w"]}, "leave out the target and the weights"),
        ({"weights": [1, 2]}, "weights must be a column's name"),
        ({"missing": "mean"}, "missing must be one of refuse, drop"),
    ],
)
def test_bad_keys(tmp_path, parameters, message):
    with pytest.raises(InputError, match=message):
        fit(1, cases.write_table(tmp_path / "t.csv", {"x": [1, 2], "y": [1, 3], "w": [1, -1]}), **parameters)

import csv
import os
import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from proxmesh.errors import InputError
from proxmesh.files.header import fold
from proxmesh.files.table import read_table

SAVED = {
    "plain": "max_kw,cost\n1.5,1200\n-2,3\n",
    "semicolons and commas": "max_kw;cost\n1,5;1.200\n-2;3\n",
    "tabs": "max_kw\tcost\n1,5\t1200\n-2\t3",
    "bars": "max_kw | cost\n1.5 | 1200\n-2 | 3\n",
    "aligned": "  max_kw    cost\n     1.5\t1200\n      -2       3\n",
    "padded": "max_kw,\tcost\n1.5,\t1200\n-2,\t3\n",
    "quoted decimal comma": '"max_kw","cost"\n"1,5","1200"\n"-2","3"\n',
    "thousands": 'max_kw,cost\n1.5,"1,200"\n-2,3\n',
    "swiss and french groups": "max_kw;cost\n1.5;1'200\n\u22122;3\u00a0\n",
    "narrow space": "max_kw;cost\n1,5;1\u202f200\n-2;3\n",
    "exponents": "max_kw,cost\n1.5E+00,1.2D3\n-2e0,+3.\n",
    "words, other order": "Cost , Max (kW)\n1200,1.5\n3,-2\n",
    "run together": "MaxKW,COST\n1.5,1200\n-2,3\n",
    "declared": "sep=;\nmax_kw;cost\n1.5;1200\n-2;3\n",
    "title": "Fleet, north depot\n\nmax_kw;cost\n1,5;1200\n-2;3\n",
    "padded title": "Fleet,\n,\nmax_kw,cost\n1.5,1200\n-2,3\n,\n,\n",
    "export details": "Exported,2024-01-02\nRows,2\n\nmax_kw,cost\n1.5,1200\n-2,3\n",
    "comments": "# made by hand, twice, today\nmax_kw,cost\n1.5,1200\n# 9,9\n\n  \n-2,3\n",
    "numpy header": "# max_kw cost\n1.5 1200\n-2 3\n",
    "numpy csv": "# max_kw,cost\n1.5,1200\n-2,3\n",
    "trailing separator": "max_kw,cost,\n1.5,1200,\n-2,3\n",
    "pandas index": ",max_kw,cost\n0,1.5,1200\n1,-2,3\n",
    "index saved twice": ",Unnamed: 0,max_kw,cost\n0,0,1.5,1200\n1,1,-2,3\n",
    "single quotes": "'max_kw','cost'\n1.5,1200\n-2,3\n",
    "all in single quotes": "'max kw';'cost'\n'1,5';'1200'\n'-2';'3'\n",
    "single quotes and spaces": "'max kw' 'cost'\n1.5 1200\n-2 3\n",
    "fenced": "```csv\nmax_kw,cost\n1.5,1200\n-2,3\n```\n",
}


@pytest.mark.parametrize("text", SAVED.values(), ids=SAVED)
def test_a_table_reads_the_same_however_it_was_saved(table, text):
    read = table(text)
    assert (len(read.names), read.numbers("max_kw").tolist(), read.numbers("cost").tolist()) == (
        2,
        [1.5, -2],
        [1200, 3],
    )


@pytest.mark.parametrize("seed", range(40))
def test_random_tables_written_by_pandas_come_back(tmp_path, seed):
    random = np.random.default_rng(seed)
    rows = int(random.integers(1, 150))
    frame = pd.DataFrame(
        {f"x {k}": random.normal(size=rows) * 10.0 ** random.integers(-6, 9) for k in range(seed % 4 + 1)}
    )
    words = random.choice(["a;b", "c, d", 'say "e"', "f|g", "#7", "Öl 2"], rows).tolist()
    frame.insert(int(random.integers(2)), "site", words)
    frame.to_csv(
        path := tmp_path / "t.csv",
        sep=random.choice(list(",;\t|")),
        decimal=random.choice(list(".,")),
        index=bool(random.integers(2)),
        encoding=random.choice(["utf-8", "utf-16", "cp1252"]),
        quoting=int(random.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    )
    read = read_table(path)
    assert (read.names, read.words("site")) == (list(frame), words)
    for name in frame.drop(columns="site"):
        assert read.numbers(name).tolist() == frame[name].tolist()


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("a\n1,5\n2,25\n", [1.5, 2.25]),
        ("a\n1.234\n2.345\n", [1.234, 2.345]),
        ("a;b\n1,234;1\n0,5;1\n", [1.234, 0.5]),
        ("a;b\n1.234.567;1\n1.234;1\n", [1234567, 1234]),
        ("a,b\nTrue,1\nFALSE,2\n", [1, 0]),
        ("0,1,a\n1,2,3\n4,5,6\n", [3, 6]),
        ('a,note\n1,"two\nlines"\n2,x\n', [1, 2]),
        ("a,b,b\n1,n/a,\n", [1]),
        ("a,b\n", []),
        ('"a" "b"\n"1" 5 6\n"2" 7 8\n"3" 9 1\n', [5, 7, 9]),
    ],
)
def test_values(table, text, values):
    assert table(text).numbers("a").tolist() == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n\n,3\n", "t.csv, row 4, column 'a': the cell is empty"),
        ("a,b\n1,2\nn/a,3\n", "row 3, column 'a': 'n/a' is not a finite number"),
        ("a,b\n1,2\n#N/A,3\n", "row 3, column 'a': '#N/A'"),
        ("a,b\nn/a,n/a\n1,3\n2,4\n", "row 2, column 'a': 'n/a'"),
        ("a,b\nNaN,2\n", "row 2, column 'a': 'NaN'"),
        ("a,b\n1e999,2\n", "'1e999' is not a finite number"),
        ("a,b\n2024_01,2\n", "'2024_01' is not a finite number"),
        ("a,b\n12 kW,2\n", "with no unit"),
        ("a,b\nkW,h\n1,2\n", "holds units"),
        ("a,b\n1,2\na,b\n3,4\n", "row 3, column 'a': 'a' repeats the header"),
        ("power,time\na,b\n1,2\n", "row 2 holds the column name 'a'"),
        ("a;b\n1.234;1\n950;2\n", "row 2, column 'a': '1.234' could be 1.234 or 1234"),
        ('a,b\n"1,234",1\n', "'1,234' could be 1.234 or 1234"),
        ("a;b\n1,5;1\n2.5;1\n1,234;1\n", "row 4, column 'a': '1,234' could be"),
        ("a,b\n1,2\n1,5,2\n3,4\n", "row 3 has 3 cells, but the header has 2"),
        ("a,b,c\n1,2,3\n1,2\n", "row 3, column 'c': the row ends after 2 of 3 cells"),
        ('a,b\n1,"x\n2,y\n', "row 2: a quote"),
        ("name,a\nx,1\ny,2\nTotal,3\n", "row 4: 'Total' marks a summary"),
        ("name,a\nx,1\ny,2\nSum of all units,3\n", "row 4: 'Sum of all units' marks a summary"),
        ("a,b\n1D2,1\n", "'1D2' is not a finite number"),
        ("1,2\n3,4\n", "add a row of column names"),
        ("a,a\n1,2\n", "2 columns called 'a'"),
        ("x,y\n1,2\n", "no column 'a'; its columns are x, y"),
        ("\n\n", "is empty"),
    ],
)
def test_a_fault_names_its_place(table, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        table(text).numbers("a")


def test_a_numbered_name_is_no_comment_and_a_row_commented_out_gets_a_warning(table, caplog):
    assert table("name,a\n# 1,5\n# 2,6\n").words("name") == ["# 1", "# 2"]
    assert not caplog.text
    assert table("name,a\n#1,5\n# van,7\n# 2,6\n").numbers("a").tolist() == [5, 6]
    assert "row 3 starts with '# van', so it is skipped" in caplog.text


def test_single_quotes_hold_separators_and_apostrophes_stay(table):
    read = table("'town','a'\n'Lyon, Est',1\n's-Hertogenbosch,2\n'L\\'Aquila',3\n\"x,'y',z\",4\n")
    assert read.words("town") == ["Lyon, Est", "'s-Hertogenbosch", "L'Aquila", "x,'y',z"]


def test_only_the_rows_asked_for_are_checked(table):
    read = table("a,kind\n1, Yes \nx,\n3,no\n")
    assert read.numbers("a", slice(0, None, 2)).tolist() == [1, 3]
    assert read.words("kind", [0, 2]) == ["Yes", "no"]
    with pytest.raises(InputError, match="row 3, column 'kind': the cell is empty"):
        read.words("kind", slice(1, 3))


def test_an_unknown_code_page_stops_only_where_it_matters(table):
    read = table("a,note,цена\n1,Ђорђе Ќука,2\n", "cp1251")
    assert read.numbers("a").tolist() == [1]
    for use in (lambda: read.words("note"), lambda: read.numbers("note")):
        with pytest.raises(InputError, match="save the file as UTF-8"):
            use()


def test_fold_keeps_signs_and_joins_spellings():
    assert fold("Energy (kWh)") == fold("energy-kwh") == "energy_kwh"
    assert fold("Cafe\u0301") == fold("CAFÉ")
    assert len({fold(name) for name in ("1", "-1", "A-", "A+", "A")}) == 5


def test_a_table_is_parsed_once_until_it_changes(tmp_path):
    (path := tmp_path / "t.csv").write_text("a\n1\n")
    os.utime(path, (1, 1))
    read_table(path).numbers("a")[0] = 7
    assert read_table(path) is read_table(path)
    assert read_table(path).numbers("a").tolist() == [1]
    path.write_text("a\n2\n")
    assert read_table(path).numbers("a").tolist() == [2]


def test_a_long_table_keeps_no_object_for_each_cell(tmp_path):
    values = np.random.default_rng(0).normal(size=(15_000, 4))
    np.savetxt(path := tmp_path / "t.csv", values, delimiter=",", header="a,b,c,d", comments="")
    tracemalloc.start()
    read = read_table(path)
    objects = sum(kind.count for kind in tracemalloc.take_snapshot().statistics("filename"))
    tracemalloc.stop()
    assert objects < len(values) / 5
    assert (read.numbers("d") == values[:, 3]).all()
    assert read.place(14_999).endswith("row 15001")

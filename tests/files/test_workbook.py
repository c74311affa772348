import sys
import zipfile

import openpyxl
import pytest
import xlsxwriter

from proxmesh.errors import InputError
from proxmesh.files import workbook
from proxmesh.files.table import read_table
from proxmesh.topology.network import make_network

TABLE = [["name", "Max (kW)", "note"], ["Süd", 1.234, "x"], [7, 1200]]


def saved(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(path := folder / "book.xlsx")
    return path


@pytest.mark.parametrize(
    "sheets",
    [
        {"a": TABLE},
        {"a": [["Fleet 2024"], [], TABLE[0], [], TABLE[1], [], TABLE[2]]},
        {"a": [["Exported", 2024], [], *([None, *row] for row in TABLE)]},
        {"cover": [["Read me"]], "hidden": [["max_kw"], [9]], "empty": [], "a": TABLE},
    ],
    ids=["plain", "title and blank rows", "margin", "other sheets"],
)
def test_a_workbook_reads_like_text(tmp_path, sheets):
    table = read_table(saved(tmp_path, **sheets))
    assert (table.words("name"), table.numbers("max_kw").tolist()) == (["Süd", "7"], [1.234, 1200])


def test_a_second_sheet_of_numbers_gets_a_warning_and_a_fault_its_row(tmp_path, caplog):
    table = read_table(saved(tmp_path, new=[["Title"], [], ["a", "b"], [1, 2], ["#DIV/0!", 3]], old=TABLE))
    assert "'new', 'old'; only the first is read" in caplog.text
    with pytest.raises(InputError, match="row 5, column 'a': '#DIV/0!'"):
        table.numbers("a")


def test_a_formula_that_was_never_calculated_is_refused_where_it_is_used(tmp_path):
    table = read_table(saved(tmp_path, a=[["a", "b", "c"], [1, 2, "=A2"], [3, 4, 5]]))
    assert table.numbers("a").tolist() == [1, 3]
    for read in (table.numbers, table.words):
        with pytest.raises(InputError, match="row 2, column 'c': the formula in cell C2 was never calculated"):
            read("c")
    with pytest.raises(InputError, match="formula in cell A3"):
        read_table(saved(tmp_path, a=[["a", "b"], [1, 2], ["=A2", "=B2"]])).numbers("a")
    with pytest.raises(InputError, match="formula in cell B2"):
        make_network(saved(tmp_path, a=[[0, 1], [1, "=A2+1"]]), 3)


@pytest.mark.parametrize("calculated", [False, True])
def test_a_stored_zero_counts_only_if_the_workbook_was_calculated(tmp_path, calculated):
    with xlsxwriter.Workbook(path := tmp_path / "book.xlsx") as book:
        book.calc_on_load = not calculated
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["a", "b", "c"])
        sheet.write_row(1, 0, [1, "=A2-1"])
        sheet.write_formula(1, 2, "=A2+1", None, 2)
    table = read_table(path)
    assert table.numbers("c").tolist() == [2]
    if calculated:
        assert table.numbers("b").tolist() == [0]
    else:
        with pytest.raises(InputError, match="formula in cell B2"):
            table.numbers("b")


def test_a_graph_may_be_a_workbook(tmp_path):
    path = saved(tmp_path, a=[[None, "Links"], [], [None, "from", "to"], [None, 0, 2], [None, 2, 1]])
    assert make_network(path, 3).edges.tolist() == [[0, 2], [1, 2]]


def test_what_is_too_large_is_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="row 2001: .* spans more than the limit"):
        read_table(saved(tmp_path, a=[["a"]] * 2000 + [{"XFD": 1}]))
    with zipfile.ZipFile(path := saved(tmp_path, a=TABLE), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(3 * 2**20))
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 2**20)
    with pytest.raises(InputError, match="unpacks to 3 MiB"):
        read_table(path)


def test_what_is_no_workbook_is_named(tmp_path):
    (path := tmp_path / "cut.xlsx").write_bytes(saved(tmp_path, a=TABLE).read_bytes()[:900])
    with pytest.raises(InputError, match="damaged workbook"):
        read_table(path)
    with zipfile.ZipFile(path := tmp_path / "t.zip", "w") as archive:
        archive.writestr("t.csv", "a\n1\n")
    with pytest.raises(InputError, match="zip archive but no .xlsx"):
        read_table(path)


def test_the_extra_is_named(tmp_path, monkeypatch):
    path = saved(tmp_path, a=TABLE)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"proxmesh\[xlsx\]"):
        read_table(path)

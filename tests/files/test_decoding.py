import pytest

from proxmesh.errors import InputError
from proxmesh.problem import load_problem
from tests.models import cases

NAMES = {
    "cp1251": ["Волжская ГЭС", "Котельная-2", "Ветропарк"],
    "koi8-r": ["Волжская ГЭС", "Котельная-2", "Ветропарк"],
    "gbk": ["三峡电站", "华能一号", "海上风电"],
    "shift_jis": ["横浜火力", "ソーラー発電", "川崎ガス"],
    "cp949": ["서울 발전소", "부산", "인천"],
    "cp1253": ["Αθήνα", "Πάτρα", "Λαύριο"],
    "cp1250": ["Počerady", "Temelín", "Dětmarovice"],
    "cp1254": ["Eskişehir", "Muğla", "Soma Işıklar"],
}


def names(folder, written, saved_as, **keys):
    text = "name,pmax,c1\n" + "".join(f"{name},100,5\n" for name in written)
    (folder / "units.csv").write_bytes(text.encode(saved_as))
    problem = cases.write_problem(folder, 1, "dispatch", generators="units.csv", demand=10, **keys)
    return load_problem(problem).operators(range(1))[0].fleet.names


@pytest.mark.parametrize("encoding", NAMES)
def test_a_code_page_is_read_when_named(tmp_path, encoding, caplog):
    assert names(tmp_path, NAMES[encoding], encoding, encoding=encoding) == NAMES[encoding]
    assert not caplog.text


def test_windows_1252_gets_one_warning_with_a_name_and_the_key(tmp_path, caplog):
    for _ in range(2):
        names(tmp_path, ["Nord", "Groß Köris"], "cp1252")
    (warning,) = caplog.messages
    assert "'Groß Köris'" in warning and "encoding = " in warning


@pytest.mark.parametrize(
    "written",
    ["Zürich Genève", "Größe", "Forlì Cantù", "Tromsø Ålesund", "Sète Nîmes Orléans", "Garðabær Þórshöfn", "5°C m³"],
)
def test_western_names_need_no_key(tmp_path, written):
    assert names(tmp_path, written.split(), "cp1252") == written.split()


@pytest.mark.parametrize(
    ("written", "saved_as", "key"),
    [
        ("Zürich", "utf-8", "cp1252"),
        ("三峡电站", "utf-8", "gbk"),
        ("Волга", "utf-16", "cp1251"),
        ("火力①", "cp932", "Shift-JIS"),
    ],
)
def test_the_key_gives_way_only_to_what_is_plainly_unicode(tmp_path, written, saved_as, key):
    assert names(tmp_path, [written], saved_as, encoding=key) == [written]


@pytest.mark.parametrize(
    ("key", "message"),
    [("klingon", "must name a code page"), ("hex", "must name"), (1251, "must name"), ("utf-8", "line 2 is not in")],
)
def test_a_wrong_key_is_refused(tmp_path, key, message):
    with pytest.raises(InputError, match=message):
        names(tmp_path, NAMES["cp1251"], "cp1251", encoding=key)

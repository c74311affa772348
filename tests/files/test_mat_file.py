import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

import proxmesh as pm
from proxmesh.errors import InputError
from proxmesh.files.matpower import read_case
from proxmesh.models.grid import Grid
from tests.models import cases

CASE = cases.pypower_case("case9")
EXTRAS = {"bus_name": np.array(["a", "b"], object), "A": sparse.csc_array((0, 3)), "svc": [], "order": {"state": "e"}}


@pytest.mark.parametrize(
    "variables",
    [
        {"mpc": CASE},
        {"mpc": CASE | {"baseMVA": np.uint8(100)} | EXTRAS, "old": CASE | {"baseMVA": 1}},
        {"results": CASE, "note": "solved"},
        CASE,
    ],
    ids=["struct", "extra fields", "other name", "separate variables"],
)
def test_a_mat_file_holds_the_same_case(tmp_path, variables):
    savemat(path := tmp_path / "grid.mat", variables, do_compression=True)
    read = read_case(path)
    assert read.base_mva == 100 and Grid(path).demand.sum() == 315
    for name in ("bus", "gen", "branch", "gencost"):
        assert np.array_equal(getattr(read, name), CASE[name])


def test_a_matrix_of_one_row_stays_a_matrix(tmp_path):
    single = {"gen": [[1, 0, 0, 0, 0, 1, 100, 1, 400, 0]], "gencost": [[2, 0, 0, 2, 20, 0]]}
    savemat(path := tmp_path / "grid.mat", {"mpc": CASE | single})
    assert pm.solve(cases.operators("dispatch", 1, case=path)).objective == pytest.approx(315 * 20, rel=1e-5)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"x": 1, "y": 2}, "not a MATPOWER case: it holds x, y"),
        ({"a": CASE, "b": CASE}, "holds the cases a, b"),
        ({"mpc": CASE | {"gen": "none"}}, "mpc.gen must be a full matrix"),
        ({"mpc": CASE | {"baseMVA": [1, 2]}}, "baseMVA must be one number"),
        ({"mpc": CASE | {"bus": CASE["bus"][:, :5]}}, "row 1 of mpc.bus has 5 values"),
        ({"mpc": CASE | {"gen": CASE["gen"] * [[1], [np.nan], [1]]}}, "column 1 of mpc.gen is NaN in row 2"),
        ({"mpc": CASE | {"A": sparse.eye_array(3).tocsc()}}, "user constraints"),
    ],
)
def test_a_bad_mat_file_is_refused(tmp_path, variables, message):
    savemat(path := tmp_path / "grid.mat", variables)
    with pytest.raises(InputError, match=message):
        Grid(path)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.mat", "MATLAB 7.3 MAT-file", "version 7.3.*'-v7'"),
        ("a.mat", "MATLAB 5.0 MAT-file", "damaged"),
        ("a.json", '{\n  "_module": "pandapower.auxiliary",\n  "_class": "pandapowerNet"}', "pandapower.*to_mpc"),
        ("a.raw", "0,   100.00, 33, 0, 1, 60.00\n\n\n1,'BUS 1',138.0,3\n", "PSS/E RAW.*psse2mpc"),
        ("a.raw", "@!IC,SBASE,REV\n0,  100.00, 35, 0, 1, 60.00 / Monday\n", "PSS/E RAW"),
        ("a.txt", "0 100.0\ntitle\n\n1 'A' 138.0\n0 / END OF BUS DATA\n", "PSS/E RAW"),
        ("a.csv", "0,1\n1,2\n", "not a MATPOWER case"),
    ],
)
def test_another_format_is_named_with_its_conversion(tmp_path, name, text, message):
    (path := tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_case(path)

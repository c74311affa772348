"""What `from_casadi` refuses, and how it says so."""

import subprocess
import sys

import casadi as ca
import numpy as np
import pytest

import proxmesh as pm


@pytest.fixture
def opti():
    return ca.Opti()


def test_an_integer_variable_is_named_with_its_line(opti):
    x, count = opti.variable(), opti.variable()
    opti.set_domain(count, "integer")
    opti.minimize((x - count) ** 2)
    with pytest.raises(pm.InputError, match=r"pumps \(test_conversion.py, line \d+\) is an integer"):
        pm.from_casadi(opti, {"x": x}, names={"pumps": count})


def test_a_parameter_with_no_value_is_named(opti):
    x, _, missing = opti.variable(), opti.parameter(), opti.parameter()
    opti.minimize((x - missing) ** 2)
    with pytest.raises(pm.InputError, match=r"parameter p_2 \(test_conversion.py, line \d+\) has no value"):
        pm.from_casadi(opti, {"x": x})


@pytest.mark.parametrize("place", ["the cost", "constraint 1", "'load'"])
@pytest.mark.parametrize("function", [ca.log, ca.sqrt, lambda flow: 1 / flow])
def test_a_nan_at_the_first_guess_is_named_with_its_variable(opti, place, function):
    x, flow = opti.variable(), opti.variable()
    term = {name: function(flow) if name == place else flow for name in ("the cost", "constraint 1", "'load'")}
    opti.minimize(x**2 + term["the cost"])
    opti.subject_to([x <= 1, term["constraint 1"] <= 3])
    with pytest.raises(pm.InputError, match=f"{place}.* at the first guess of .*flow .*set_initial"):
        pm.from_casadi(opti, {"x": x}, {"load": term["'load'"] <= 1}, names={"flow": flow})


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (lambda opti, x: {"shared": {"x": 3.0}}, "variables or expressions"),
        (lambda opti, x: {"shared": {"x": ca.Opti().variable()}}, "not made by this Opti"),
        (lambda opti, x: {"coupling": {"cap": x + 1}}, "constraints made with"),
        (lambda opti, x: {"coupling": {"cap": opti.bounded(0, x, 1)}}, "two limits"),
        (lambda opti, x: {"shared": [x], "names": {"twice": 2 * x}}, "whole variable or parameter"),
        (lambda opti, x: {}, "shared"),
    ],
)
def test_wrong_arguments_get_a_message(opti, arguments, words):
    opti.minimize((x := opti.variable()) ** 2)
    with pytest.raises(pm.InputError, match=words):
        pm.from_casadi(opti, **arguments(opti, x))


def test_a_solver_reads_new_parameters_and_solve_warns_of_them(opti):
    x, aim = opti.variable(), opti.parameter()
    opti.minimize((x - aim) ** 2)
    opti.set_value(aim, 1)
    agents = [pm.from_casadi(opti, [x]), pm.Quadratic([2.0], [0.0])]
    opti.set_value(aim, 4)
    with pytest.warns(UserWarning, match="p_1"):
        assert pm.solve(agents).solution == pytest.approx([0.5], abs=1e-5)
    assert pm.Solver(agents).solve().solution == pytest.approx([2], abs=1e-5)


def test_a_matrix_keeps_its_shape_and_its_order(opti):
    aim = np.arange(6.0).reshape(2, 3)
    opti.minimize(ca.sumsqr((x := opti.variable(2, 3)) - aim) + ca.sumsqr((own := opti.variable(2, 3)) + x))
    agents = [pm.from_casadi(opti, {"x": x}, names={"own": own}) for _ in range(2)]
    result = pm.solve(agents)
    assert result["x"] == pytest.approx(aim, abs=1e-4) and agents[0].value(own) == pytest.approx(-aim, abs=1e-4)
    assert dict(zip(*result.decisions[0].values(), strict=True))["own[0, 2]"] == pytest.approx(-2, abs=1e-4)


def test_without_casadi_the_extra_is_named():
    script = "import sys; sys.modules['casadi'] = None; import proxmesh as pm; pm.from_casadi(None)"
    assert (
        "pip install 'proxmesh[casadi]'"
        in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    )

import math

import numpy as np
import pandas as pd
import pytest
from formula_tools import DATA, Curve
from scipy import special

import nlmixed as nm
from nlmixed.errors import FormulaError, ModelError
from nlmixed.formula.curves import CURVES
from nlmixed.formula.expression import nodes_in_order
from nlmixed.formula.functions import FUNCTIONS, OPERATORS

POINT = np.array([0.613, 0.371, 0.827, 0.529])
NAMES = ["A", "B", "C", "D"]
TEXTS = [
    *(f"A * {name}({', '.join(['B * p', 'C', 'D + x'][: len(f.arguments)])})" for name, f in FUNCTIONS.items()),
    *(f"((A * x) {symbol} (B + p)) * C" for symbol in OPERATORS),
    *(f"{name}({', '.join(['x', 'p'][: len(c.inputs)] + NAMES[: len(c.parameters)])})" for name, c in CURVES.items()),
    *("pmin(A * x, B, C^2)", "pmax(A * z, -B)", "ifelse(z > A, B^x, -C / x)", "abs(A * z)", "(A * x)^-3 - B^7"),
    *("exprel(A * z * 9)", "A * A - A / A + (-A)^2 * -(-B)"),
]


@pytest.mark.parametrize("text", [text for text in TEXTS if "round" not in text] + ["A * round(B * 9 * p)"])
def test_first_and_second_derivatives_match_differences(text):
    curve = Curve(text, NAMES)
    for root in (curve.root, *curve.slopes()):
        expected = curve.numerical_jacobian(POINT, root, step=1e-5)
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(curve.jacobian(POINT, root), expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("gap", [0, 1e-14, -1e-9, 1e-5])
def test_ssfol_is_smooth_where_its_rates_meet(gap):
    curve, (lke, lcl) = Curve("SSfol(2, x, A, B, C)", NAMES[:3]), (-0.4, 0.3)
    ke, t = math.exp(lke), DATA["x"].to_numpy()
    limit = 2 * ke**2 / math.exp(lcl) * t * np.exp(-ke * t)
    slopes = np.column_stack([limit * (1 - ke * t / 2)] * 2 + [-limit])
    np.testing.assert_allclose(curve.at([lke, lke + gap, lcl]), limit, rtol=1e-13 + abs(gap))
    np.testing.assert_allclose(curve.jacobian([lke, lke + gap, lcl]), slopes, atol=1e-13 + abs(gap))


@pytest.mark.parametrize(
    ("text", "point", "value", "slopes"),
    [
        ("A * t^B", [2, 0.5], 0, [0, 0]),
        ("(t / A)^B", [2, 0.5], 0, [0, 0]),
        ("A * t^B / (2^B + t^B)", [2, 0.5], 0, [0, 0]),
        ("1 / (1 + (A / t)^B)", [2, 0.5], 0, [0, 0]),
        ("A * sqrt(B * t)", [2, 0.5], 0, [0, 0]),
        ("A * exp(B * log(t))", [2, 0.5], 0, [0, 0]),
        ("SSfpl(log(t), A, 5, 1, B)", [2, 0.5], 2, [1, 0]),
        ("SSweibull(t, 3, A, 1, B)", [2, 0.5], 1, [-1, 0]),
        ("ifelse(t > 0, A * log(B * t), B)", [2, 0.5], 0.5, [0, 1]),
        ("SSlogis(t, 3, A, B)", [1000, 0.5], 0, [0, 0]),
        ("SSfol(1, t + 1e4, A, B, 0)", [2, 0.5], 0, [0, 0]),
        ("A * exprel(B)", [2, 0], 2, [1, 1]),
    ],
)
def test_a_removable_singularity_has_its_limit(text, point, value, slopes):
    curve = Curve(text, ["A", "B"], pd.DataFrame({"t": [0.0]}))
    np.testing.assert_allclose([curve.at(point)[0], *curve.jacobian(point)[0]], [value, *slopes], atol=1e-15)


def with_math(x, a, b):
    return a * math.exp(-b * x) if x > 0 else math.sqrt(-1)


def with_writes(x, a, b):
    x *= -b
    x[x > 0] = 0
    return a * np.exp(x)


FUNCTIONS_OF_USERS = {
    "numpy": (lambda x, a, b: np.where(x > 0, a * np.exp(-b * x), 0), True),
    "scipy": (lambda x, a, b: a * (1 / special.expit(b * x) - 1), True),
    "math": (with_math, False),
    "writes": (with_writes, False),
    "converts": (lambda x, a, b: a * np.exp(-np.asarray(b) * x), False),
}


@pytest.mark.parametrize("name", FUNCTIONS_OF_USERS)
@pytest.mark.parametrize("point", [[2.0, 0.7], [1e-7, 1e-9], [1e6, 0.0]])
def test_a_users_function_is_traced_or_else_differenced(name, point):
    function, is_traced = FUNCTIONS_OF_USERS[name]
    own, plain = Curve("f(x, b = B, a = A)", "AB", env={"f": function}), Curve("A * exp(-B * x)", "AB")
    assert is_traced == all(node.op != "call" for node in nodes_in_order([own.root]))
    if name != "writes" or point[1] > 0.1:  # which has a kink at 0
        np.testing.assert_allclose(own.at(point), plain.at(point), rtol=1e-12)
        np.testing.assert_allclose(own.jacobian(point), plain.jacobian(point), rtol=1e-7)


def test_differences_keep_the_scale_of_a_small_parameter():
    own = Curve("f(x, 1, B * 1e9)", "B", env={"f": with_math})
    scaled = Curve("f(x * 1e9, 1, B)", "B", env={"f": with_math})
    np.testing.assert_allclose(scaled.jacobian([1e-9]), own.jacobian([1e-9]), rtol=1e-8)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, a: a * (x - np.mean(x)), "depends on the other rows"),
        (lambda x, a: a * (x - np.asarray(x).mean()), "depends on the other rows"),
        (lambda x, a: a * np.cumsum(x), "depends on the other rows"),
        (lambda x: x, "failed with TypeError"),
        (lambda x, a: "text", "failed with ValueError"),
        (lambda x, a: {}["key"], "failed with KeyError"),
    ],
)
def test_a_function_that_is_not_row_by_row_is_refused(function, message):
    with pytest.raises(ModelError, match=message):
        nm.gnls("z ~ f(x, A)", DATA, env={"f": function}, start={"A": 1}).fit()


def logistic(age, top, middle, scale):
    return top / (1 + math.exp((middle - age) / scale))


@pytest.mark.parametrize(
    ("curve", "options"),
    [
        ("Asym / (1 + exp((xmid - age) / scal))", {}),
        ("Asym * share", {"define": {"share": "plogis(time)", "time": "(age - xmid) / scal"}}),
        ("one * Asym * plogis(age, xmid, scal)", {"env": {"one": np.int64(1)}}),
        ("logistic(age, Asym, xmid, scal)", {"env": {"logistic": logistic}}),
        ("SSlogis(age, Asym + u, xmid, scal)", {"fixed": "Asym + xmid + scal ~ 1", "random": "u ~ 1 | Tree"}),
    ],
)
def test_ways_to_write_a_curve_give_one_fit(curve, options):
    orange = nm.datasets.load("Orange")
    common = {"random": "Asym ~ 1 | Tree", "start": {"Asym": 200, "xmid": 700, "scal": 350}}
    expected = nm.nlme("circumference ~ SSlogis(age, Asym, xmid, scal)", orange, **common).fit()
    result = nm.nlme(f"circumference ~ {curve}", orange, **common | options).fit()
    assert result.llf == pytest.approx(expected.llf, abs=1e-6)
    np.testing.assert_allclose(result.fe_params[expected.fe_params.index], expected.fe_params, rtol=1e-6)
    np.testing.assert_allclose(result.bse_fe[expected.fe_params.index], expected.bse_fe, rtol=1e-5)


def test_a_cycle_of_definitions_is_refused():
    with pytest.raises(FormulaError, match="in terms of itself"):
        Curve("u", define={"u": "x + v", "v": "2 * u"})


def test_definitions_that_double_at_each_step_stay_small():
    curve = Curve("u40", "A", define={"u0": "A * p", **{f"u{k + 1}": f"u{k} + u{k}" for k in range(40)}})
    np.testing.assert_allclose(curve.jacobian([1.0])[:, 0], 2.0**40 * DATA["p"])

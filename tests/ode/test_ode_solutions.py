"""Solutions and sensitivities, against closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
from ode_cases import curve, differenced, jets
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import nlmixed as nm
from nlmixed.errors import DataError, ModelError, UnsupportedError

TIMES = pd.DataFrame({"t": [0, 0.01, 0.5, 1, 2.5, 4, 9, 20], "y": range(8)})
CLOSED = {
    "logistic": (
        {"ode": {"x": "a * x * (1 - x / b)"}, "initial": {"x": "c"}},
        "b / (1 + (b / c - 1) * exp(-a * t))",
    ),
    "at its equilibrium": (
        {"ode": {"x": "a * x * (1 - x / b)"}, "initial": {"x": "b + c - 0.3"}},
        "b / (1 + (b / (b + c - 0.3) - 1) * exp(-a * t))",
    ),
    "gompertz, in the time": (
        {"ode": {"x": "a * exp(-c * t) * x"}, "initial": {"x": "b"}},
        "b * exp(a / c * (1 - exp(-c * t)))",
    ),
    "turnover": ({"ode": {"x": "b - a * x"}, "initial": {"x": "c"}}, "b / a + (c - b / a) * exp(-a * t)"),
    "a repeated eigenvalue": (
        {"ode": {"u": "-a * u", "v": "a * (u - v)", "x": "a * (c * v - x)"}, "initial": {"u": "b"}},
        "b * c * (a * t)^2 / 2 * exp(-a * t)",
    ),
    "an oscillator": (
        {"ode": {"x": "v", "v": "-a^2 * x"}, "initial": {"x": "b", "v": "c"}},
        "b * cos(a * t) + c / a * sin(a * t)",
    ),
    "a forcing": ({"ode": {"x": "b * cos(a * t)"}, "initial": {"x": "c"}}, "c + b / a * sin(a * t)"),
    "an estimated switch": (
        {"ode": {"x": "ifelse(t < b, c, -a / 10) * x"}, "initial": {"x": 1}},
        "exp(c * pmin(t, b) - a / 10 * pmax(t - b, 0))",
    ),
    "a short pulse": (
        {"ode": {"x": "a * (t > b & t < b + c / 100) * (1 + x^2)"}},
        "tan(a * (pmin(pmax(t, b), b + c / 100) - b))",
    ),
    "an estimated switch of a forcing": (
        {"ode": {"x": "ifelse(t < b, a * t^2, c * t)"}, "initial": {"x": 1}},
        "1 + a * pmin(t, b)^3 / 3 + c * (pmax(t, b)^2 - b^2) / 2",
    ),
    "a bend in the state": (  # it falls at a fixed rate, and exponentially from the time when it reaches c
        {"ode": {"x": "-a * pmin(x, c)"}, "initial": {"x": "b"}},
        "ifelse(t < (b - c) / (a * c), b - a * c * t, c * exp(-a * t + (b - c) / c))",
    ),
    "an absolute value": (
        {"ode": {"u": "-a * u", "x": "abs(u - c)"}, "initial": {"u": "b"}},
        "(b - b * exp(-a * t)) / a - c * t"
        " + 2 * (t > log(b / c) / a) * (c * (t - log(b / c) / a) - (c - b * exp(-a * t)) / a)",
    ),
    "a bend in the state and the time": (
        {"ode": {"u": "c", "x": "pmax(u + a * t - b, 0)"}},
        "(c + a) * pmax(t - b / (c + a), 0)^2 / 2",
    ),
    "stiff and linear": (
        {"ode": {"u": "-a * u", "x": "1e6 * c * (u - x)"}, "initial": {"u": "b"}},
        "b * 1e6 * c / (1e6 * c - a) * (exp(-a * t) - exp(-1e6 * c * t))",
    ),
    "stiff and forced": (
        {"ode": {"x": "-1e5 * c * (x - b * sin(a * t)) + a * b * cos(a * t)"}, "initial": {"x": 1}},
        "b * sin(a * t) + exp(-1e5 * c * t)",
    ),
}


@pytest.mark.parametrize("name", CLOSED)
def test_derivatives_to_the_third_order_are_the_closed_form_s(name):
    options, closed = CLOSED[name]
    values = {"a": 0.8, "b": 3.1, "c": 0.3}
    found = jets(nm.gnls("y ~ x", TIMES, time="t", start=values, **options), values, 3)
    expected = jets(nm.gnls(f"y ~ {closed}", TIMES, start=values), values, 3)
    is_exact = name in ("turnover", "a repeated eigenvalue", "an oscillator")
    for order, (got, wanted) in enumerate(zip(found, expected, strict=True)):
        share = 1e-11 if is_exact else 1e-7 if order == 0 else 1e-5
        np.testing.assert_allclose(got, wanted, rtol=share, atol=share * np.abs(wanted).max())


def test_robertson_s_stiff_reactions_agree_with_lsoda():
    times = 4 * 10.0 ** np.arange(-2, 7)
    ode = {"u": "-a * u + 1e4 * b * v * w", "v": "a * u - 1e4 * b * v * w - 3e7 * v^2", "w": "3e7 * v^2"}

    def by_lsoda(values):
        def slopes(t, y):
            flux = values["a"] * y[0] - 1e4 * values["b"] * y[1] * y[2]
            return [-flux, flux - 3e7 * y[1] ** 2, 3e7 * y[1] ** 2]

        return solve_ivp(slopes, (0, times[-1]), [1, 0, 0], "LSODA", times, rtol=1e-12, atol=1e-18).y[0]

    values = {"a": 0.04, "b": 1.0}
    data = pd.DataFrame({"t": times, "y": times})
    model = nm.gnls("y ~ u", data, time="t", ode=ode, initial={"u": 1}, start=values, solver={"max_steps": 400})
    found, slopes = jets(model, values, 1)
    np.testing.assert_allclose(found, by_lsoda(values), rtol=2e-6)
    np.testing.assert_allclose(slopes, differenced(by_lsoda, values), rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_a_random_linear_system_is_its_matrix_exponential(seed):
    rng = np.random.default_rng(seed)
    n = 2 + seed
    matrix = (rng.normal(0, 1, (n, n)) * (rng.random((n, n)) < 0.6) - 1.5 * np.eye(n)).round(2)
    ode = {f"x{i}": " + ".join(f"a * ({matrix[i, j]}) * x{j}" for j in range(n)) for i in range(n)}
    found = curve("y ~ x0", TIMES, {"a": 0.7}, time="t", ode=ode, initial=dict.fromkeys(ode, 1))
    np.testing.assert_allclose(found, [expm(0.7 * t * matrix)[0].sum() for t in TIMES["t"]], rtol=1e-9, atol=1e-14)


def test_compartments_keep_their_digits_over_long_gaps():
    times = np.array([0.001, 3, 50, 260])
    ode = {"u": "-3 * a * u", "x": "3 * a * u - 2.5 * x + 0.4 * v", "v": "2 * x - 0.4 * v", "w": "1 + x - w"}
    matrix = np.array([[-3, 0, 0, 0, 0], [3, -2.5, 0.4, 0, 0], [0, 2, -0.4, 0, 0], [0, 1, 0, -1, 1], [0] * 5])
    exact = np.array([expm(t * matrix) @ [1, 0, 0, 0, 1] for t in times])
    for k, name in ((1, "x"), (3, "w")):
        found = curve(
            f"y ~ {name}", pd.DataFrame({"t": times, "y": times}), {"a": 1}, time="t", ode=ode, initial={"u": 1}
        )
        np.testing.assert_allclose(found, exact[:, k], rtol=1e-11)


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_the_accuracy_does_not_depend_on_the_unit(unit):
    options = {"time": "t", "ode": {"x": f"-a * x^2 / {unit}"}, "initial": {"x": unit}}
    np.testing.assert_allclose(curve("y ~ x", TIMES, {"a": 2}, **options), unit / (1 + 2 * TIMES["t"]), rtol=1e-7)


def test_the_tolerance_is_an_option():
    def error(**solver):
        found = curve("y ~ x", TIMES, {"a": 2}, time="t", ode={"x": "-a * x^2"}, initial={"x": 1}, solver=solver)
        return np.abs(found * (1 + 2 * TIMES["t"]) - 1).max()

    assert error(rtol=1e-12, atol=1e-14) < 1e-11 < 1e-7 < error(rtol=1e-3) < 1e-2


def test_shuffled_groups_of_any_length_follow_their_own_covariates():
    rng = np.random.default_rng(1)
    sizes = [1, 450, 3, *rng.integers(1, 9, 70)]
    data = pd.DataFrame({"g": np.repeat(np.arange(len(sizes)), sizes)})
    data["gap"] = rng.uniform(0.01, 0.2, len(data))
    data["t"] = data.groupby("g")["gap"].cumsum()
    data["z"] = rng.uniform(0.5, 2, len(data))
    data["y"] = np.where(rng.random(len(data)) < 0.2, np.nan, data["z"])  # such rows still carry their covariate
    data["exact"] = 1 / (1 + 0.6 * (data["gap"] * data["z"]).groupby(data["g"]).cumsum())
    data = data.sample(frac=1, random_state=1)
    found = curve("y ~ x", data, {"a": 0.6}, time="t", groups="g", ode={"x": "-a * z * x^2"}, initial={"x": 1})
    np.testing.assert_allclose(found, data.dropna()["exact"], rtol=1e-7)


def test_a_power_of_a_state_that_dies_away_keeps_its_derivatives():
    data = pd.DataFrame({"t": [1, 10, 900.0], "y": [1, 2, 3]})
    values = {"h": 1.7, "k": 2.0}
    options = {"ode": {"u": "-k * u", "x": "u^h"}, "initial": {"u": 5}}
    found = jets(nm.gnls("y ~ x", data, time="t", start=values, **options), values, 2)
    closed = nm.gnls("y ~ 5^h * (1 - exp(-k * h * t)) / (k * h)", data, start=values)
    for got, wanted in zip(found, jets(closed, values, 2), strict=True):
        np.testing.assert_allclose(got, wanted, rtol=1e-5)


def test_a_solution_that_runs_off_is_nan_from_there_on():
    found = curve("y ~ x", TIMES, {"a": 0.5}, time="t", ode={"x": "a * x^2"}, initial={"x": 1})
    np.testing.assert_allclose(found, np.where(TIMES["t"] < 2, 1 / (1 - 0.5 * TIMES["t"]), np.nan), rtol=1e-7)


@pytest.mark.parametrize(
    ("slope", "solver", "message"),
    [
        ("(1 + (g == 7)) / 30 * x^2 + 0 * a", {}, r"of g 7 cannot be solved past t = 15, since a state runs off"),
        ("cos(1000 * t) + 0 * a", {"max_steps": 50}, "of g 3 cannot be solved past t = .*max_steps"),
    ],
)
def test_a_failure_at_the_start_names_the_group_and_the_time(slope, solver, message):
    data = pd.concat([TIMES.assign(g=g) for g in (3, 7)], ignore_index=True)
    model = nm.gnls(
        "y ~ a * x", data, time="t", groups="g", ode={"x": slope}, initial={"x": 1}, solver=solver, start={"a": 1}
    )
    with pytest.raises(DataError, match=message):
        model.fit()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"time": None}, ModelError, "needs the name of the column"),
        ({"time": "t - 1"}, ModelError, "must be a column's name"),
        ({"ode": "-a * x"}, ModelError, "must be a dict"),
        ({"ode": {}}, ModelError, "0 states"),
        ({"ode": None, "initial": {"x": 1}}, ModelError, "belongs to differential equations"),
        ({"ode": {"x": "a", "z": "1"}}, ModelError, "both a column and a state"),
        ({"ode": {"u": "a"}, "fixed": "a + x ~ 1"}, ModelError, "reads none of the states"),
        ({"fixed": "a + x ~ 1"}, ModelError, "both a parameter and a state"),
        ({"ode": {"x": "store", "store": "a - stor"}}, ModelError, "not a state. Did you mean 'store'"),
        ({"initial": {"xx": 1}}, ModelError, "no state of `ode`"),
        ({"initial": {"x": "x"}}, ModelError, "but no state"),
        ({"lag": {"x": 1}}, ModelError, "Add events=True"),
        ({"ode": {"x": "a * tad()"}}, ModelError, "Add events=True"),
        ({"solver": {"tol": 1}}, ModelError, "rtol"),
        ({"solver": {"rtol": 1e-20}}, ModelError, "rtol must lie"),
        ({"ode": {"x": "ifelse(x > 1, a, 0)"}}, UnsupportedError, "may jump only at a given time"),
        ({"ode": {"x": "a * (t %% 24 < 12)"}}, UnsupportedError, "may jump only at a given time"),
        ({"ode": {"x": "f(a, x)"}, "env": {"f": lambda a, x: a if x > 1 else x}}, UnsupportedError, "cannot be traced"),
        ({"fixed": "a ~ t"}, UnsupportedError, "only at the rows"),
        ({"ode": {"x": "a * z"}}, DataError, "'z', which changes and there is no group"),
        ({"time": "z"}, DataError, "negative in row 0"),
    ],
)
def test_bad_input_is_named(options, error, message):
    with pytest.raises(error, match=message):
        nm.gnls("y ~ x", TIMES.assign(z=TIMES["t"] - 0.001), **{"time": "t", "ode": {"x": "a - x"}} | options)


def test_crossed_groups_and_linear_formulas_are_refused():
    data = pd.concat([TIMES.assign(g=g, h=np.arange(8) % 2) for g in range(3)])
    with pytest.raises(UnsupportedError, match="only nested"):
        nm.nlme("y ~ x", data, time="t", ode={"x": "a - x"}, random=["a ~ 1 | g", "a ~ 1 | h"], groups="g + h")
    with pytest.raises(ModelError, match="use nlme"):
        nm.gls("y ~ t", data, time="t", ode={"x": "a - x"})

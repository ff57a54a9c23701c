import numpy as np
import pandas as pd
import pytest
from formula_tools import Curve, R

import nlmixed as nm
from nlmixed.formula.curves import CURVES

CASES = {case["formula"].split()[2].partition("(")[0]: case for case in R["curves"]}


def data_of(case):
    data = nm.datasets.load(case["data"])
    return data.query("Chick == 6 and Time > 0") if case["data"] == "ChickWeight" else data


@pytest.mark.parametrize("name", CURVES)
def test_value_and_gradient_are_those_of_r(name):
    case = CASES[name]
    curve, at = Curve(case["formula"].partition("~")[2], case["coef"], data_of(case)), list(case["coef"].values())
    np.testing.assert_allclose(curve.at(at)[case["rows"]], case["value"], rtol=1e-9)
    np.testing.assert_allclose(curve.jacobian(at)[case["rows"]], case["gradient"], rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("name", CURVES)
def test_with_no_start_the_fit_is_that_of_nls(name):
    case = CASES[name]
    result = nm.gnls(case["formula"], data_of(case)).fit()
    assert result.converged
    np.testing.assert_allclose(result.fe_params[list(case["coef"])], list(case["coef"].values()), rtol=1e-4)


def simulated(name, rng):
    """True parameters and inputs for a curve, in random units, rising or falling."""
    x_unit = 10 ** rng.uniform(0 if name == "SSgompertz" else -3, 4)  # whose b3 is exp(-1 / spread)
    y_unit = 10 ** rng.uniform(-4, 6) * (1 if name == "SSfol" else rng.choice([1, -1]))
    x, u = np.linspace(0.02, 1, 40) * x_unit, rng.uniform
    log_rate, middle, spread = (
        np.log(u(2, 8) / x_unit),
        u(0.3, 0.7) * x_unit,
        u(0.05, 0.2) * x_unit * rng.choice([1, -1]),
    )
    power = u(1.5, 4)
    if name in ("SSlogis", "SSfpl") and rng.random() < 0.3:  # such as calendar years
        x, middle = x + 50 * x_unit, middle + 50 * x_unit
    if name == "SSgompertz":
        return x, [y_unit, np.exp(middle / spread), np.exp(-1 / spread)]
    return x, {
        "SSasymp": [y_unit, y_unit * rng.choice([-1, 0, 3]), log_rate],
        "SSasympOff": [y_unit, log_rate, u(-0.1, 0.1) * x_unit],
        "SSasympOrig": [y_unit, log_rate],
        "SSbiexp": [y_unit * u(1, 4), log_rate + 1.2, y_unit, log_rate - 1.2],
        "SSfol": [log_rate - 0.5, log_rate + u(0.7, 2), log_rate - np.log(abs(y_unit))],
        "SSfpl": [y_unit, y_unit * u(2, 5), middle, abs(spread)],
        "SSlogis": [y_unit, middle, spread],
        "SSmicmen": [y_unit, u(0.05, 0.6) * x_unit],
        "SSweibull": [y_unit, y_unit * rng.choice([0.8, -2]), -power * np.log(middle), power],
    }[name]


def reaches_the_truth(name, rng):
    x, truth = simulated(name, rng)
    names = CURVES[name].parameters
    text = f"{name}({'1, ' * (name == 'SSfol')}x, {', '.join(names)})"
    mean = Curve(text, names, pd.DataFrame({"x": x})).at(truth)
    noise = rng.normal(0, 0.02 * np.ptp(mean), len(x))
    data = pd.DataFrame({"x": x, "y": mean + noise})
    result = nm.gnls(f"y ~ {text}", data).fit()
    residuals = data["y"] - Curve(text, names, data).at(result.fe_params[list(names)])
    return result.converged and residuals @ residuals <= noise @ noise


@pytest.mark.parametrize("name", CURVES)
def test_the_starting_rule_works_in_any_units(name):
    rng = np.random.default_rng(1)
    assert all(reaches_the_truth(name, rng) for _ in range(8))

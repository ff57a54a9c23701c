"""A formula and a user's function mean what they say, now and later."""

import math
import pickle
import sys
import types

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nlmixed as nm

TEETH = nm.datasets.load("Orthodont")
ORANGE = nm.datasets.load("Orange")
UNITS = {"days": 1.0}


@pytest.mark.parametrize(
    ("condition", "ages"),
    [
        ("8 < age < 14", [10, 12]),
        ("14 >= age > 10", [12, 14]),
        ("7 < 9 < age <= 12", [10, 12]),
        ("age %in% 9:12", [10, 12]),
        ('age %in% c(8, "14")', [8, 14]),
    ],
)
def test_a_condition_picks_what_it_says(condition, ages):
    assert sorted(set(nm.gls("distance ~ age", TEETH, subset=condition).exog[:, 1])) == ages
    assert_allclose(nm.gls(f"distance ~ ifelse({condition}, 1, 0)", TEETH).exog[:, 1], TEETH["age"].isin(ages))


@pytest.mark.parametrize("condition", ["8 < age > 10", "age == 8 == TRUE"])
def test_other_chains_are_refused(condition):
    with pytest.raises(nm.FormulaError, match="cannot be chained"):
        nm.gls("distance ~ age", TEETH, subset=condition)


def test_a_power_that_is_only_a_crossing_is_named():
    with pytest.warns(nm.DataWarning, match=r"write I\(age\^2\)"):
        nm.gls("distance ~ age + age**2", TEETH)


@pytest.mark.parametrize(
    "function",
    [
        lambda form, a: a * {7: 0.5}.get(form, 1.0),
        lambda form, a: a * (0.5 if form in {6, 7} else 1.0),
        lambda form, a: a * (0.5 if isinstance(form, float) and form == 7 else 1.0) if np.ndim(form) == 0 else 1 / 0,
        lambda form, a: a * (0.5 if str(form) == "7.0" else 1.0) if np.ndim(form) == 0 else 1 / 0,
    ],
)
def test_a_trace_is_checked_against_the_functions_own_values(function):
    """One row in 400 has the value that the function treats apart."""
    data = pd.DataFrame({"form": np.arange(400) + 7, "y": np.random.default_rng(0).normal(10, 1, 400)})
    model = nm.gnls("y ~ f(form, a)", data, env={"f": function}, start={"a": 9})
    assert_allclose(model.predict([2, 1]), np.where(data["form"] == 7, 1, 2))


def test_a_function_that_falls_back_on_arrays_is_refused():
    def guarded(age):
        try:
            return math.log(age)
        except TypeError:
            return 1.0

    with pytest.raises(nm.ModelError, match="numpy.vectorize"):
        nm.gnls("distance ~ a * f(age)", TEETH, env={"f": guarded}).fit()
    result = nm.gnls("distance ~ a * f(age)", TEETH, env={"f": np.vectorize(guarded)}).fit()
    assert result.llf == pytest.approx(nm.gls("distance ~ 0 + log(age)", TEETH).fit(reml=False).llf)


def traced(age, top, middle, scale):
    return top / (1 + np.exp((middle - age / UNITS["days"]) / scale))


def untraced(age, top, middle, scale):
    return top / (1 + math.exp((middle - age / UNITS["days"]) / scale))


def growth(function):
    formula = "circumference ~ curve(age, top, middle, scale)"
    return nm.nlme(formula, ORANGE, env={"curve": function}, random="top ~ 1 | Tree", start=[200, 700, 300])


@pytest.mark.parametrize("function", [traced, untraced])
def test_what_a_function_reads_is_fixed_when_the_model_is_built(function, monkeypatch):
    model = growth(function)
    before = model.fit()
    expected = before.fittedvalues
    monkeypatch.setitem(UNITS, "days", 2.0)
    for result in (before, model.fit(), model.update().fit(), pickle.loads(pickle.dumps(before))):
        assert_allclose(result.fittedvalues, expected, rtol=1e-5)


def test_workers_refit_the_same_model(monkeypatch):
    result = growth(traced).fit()
    expected = result.bootstrap(4, seed=1).replicates
    monkeypatch.setitem(UNITS, "days", 2.0)
    with joblib.parallel_config(backend="multiprocessing"):
        assert result.bootstrap(4, seed=1, n_jobs=2).replicates.equals(expected)


def test_a_change_that_no_copy_can_keep_out_is_refused(monkeypatch):
    settings = types.ModuleType("settings")
    settings.days = 1.0
    monkeypatch.setitem(sys.modules, "settings", settings)
    slow = growth(lambda age, top, middle, scale: top / (1 + math.exp((middle - age / settings.days) / scale)))
    quick = growth(lambda age, top, middle, scale: top / (1 + np.exp((middle - age / settings.days) / scale)))
    settings.days = 2.0
    for call in (slow.fit, lambda: pickle.loads(pickle.dumps(quick))):
        with pytest.raises(nm.ModelError, match="no longer gives the values"):
            call()


def test_arrays_that_change_later_do_not_reach_the_model():
    y, knots, start = TEETH["distance"].to_numpy(copy=True), np.array([11.0]), np.array([17.0, 0.6, 0.0])
    data = pd.DataFrame({"y": y, "age": TEETH["age"].astype("Float64")}, copy=False)
    model = nm.gls("y ~ bs(age, knots = k, degree = 1)", data, env={"k": knots}, start=start)
    expected = model.update().fit().params
    y *= 2
    knots += 2
    start[:] = np.nan
    data["age"].values[:] = 1.0
    model.data.frame.loc[:, "y"] = 0.0
    for own in (model, model.update(), pickle.loads(pickle.dumps(model))):
        assert_allclose(own.fit().params, expected)


def test_round_is_that_of_r():
    """The values are those of R 4.2.2."""
    data = pd.DataFrame({"x": [0.15, 0.25, 0.35, 0.45, 0.55, 0.65, 1.15, -0.35], "y": np.arange(8.0)})
    assert nm.gls("y ~ round(x, 1)", data).exog[:, 1].tolist() == [0.1, 0.2, 0.3, 0.4, 0.6, 0.7, 1.1, -0.3]


def capped(age):
    try:
        return age if age <= 14 else 14.0
    except TypeError:
        return age


@pytest.mark.parametrize(
    "function",
    [
        lambda age: age * {16: 2}.get(age, 1),
        lambda age: np.minimum(age, 14) if isinstance(age, np.ndarray | float) else age,
        lambda age: np.minimum(age, 14) if hasattr(age, "dtype") else age,
        capped,
    ],
)
def test_a_function_that_asks_for_its_arguments_value_is_right_on_new_data(function):
    result = nm.gls("distance ~ 0 + f(age)", TEETH, env={"f": function}).fit()
    expected = result.fe_params.item() * function(np.float64(16))
    assert result.predict(pd.DataFrame({"age": [16]})).item() == pytest.approx(expected)


@pytest.mark.parametrize("maximum", [np.maximum, max])
def test_a_change_in_a_class_is_refused_wherever_in_the_data_it_shows(maximum, monkeypatch):
    settings = types.ModuleType("settings")
    settings.Limits = type("Limits", (), {"floor": 9.0})
    monkeypatch.setitem(sys.modules, "settings", settings)
    result = nm.gls("distance ~ f(age)", TEETH, env={"f": lambda age: maximum(age, settings.Limits.floor)}).fit()
    settings.Limits.floor = 9.5
    with pytest.raises(nm.ModelError, match="no longer gives the values"):
        pickle.loads(pickle.dumps(result))


def in_days(age):
    return math.log(age / UNITS["days"])


class InDays:
    def __call__(self, age):
        return self.converted(age)

    def converted(self, age):
        return in_days(age)


@pytest.mark.parametrize("function", [np.vectorize(in_days), InDays()], ids=["vectorize", "instance"])
def test_what_any_callable_reads_is_fixed_when_the_model_is_built(function, monkeypatch):
    result = nm.gls("distance ~ f(age)", TEETH, env={"f": function}).fit()
    monkeypatch.setitem(UNITS, "days", 2.0)
    for same in (result, result.model.update().fit(), pickle.loads(pickle.dumps(result))):
        assert_allclose(same.params, result.params)
        assert_allclose(same.predict(TEETH), result.fittedvalues)

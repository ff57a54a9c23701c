"""A subject's own bands, against its effects' conditional distribution on a dense grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import nlmixed as nm

GRID = np.linspace(-12, 12, 4801)
ENDS = (0.025, 0.975)
NOISE = 0.015  # of an interval's width: the Monte Carlo error of a limit


def shares(log_density):
    return special.softmax(log_density)


def grid_quantiles(values, weights):
    order = np.argsort(values)
    return np.interp(ENDS, np.cumsum(weights[order]) - weights[order] / 2, values[order])


def mixture_quantiles(cdf, weights):
    return np.array([optimize.brentq(lambda y, p=p: weights @ cdf(y) - p, -50, 200) for p in ENDS])


def assert_near(found, expected):
    expected = np.array(expected)
    width = expected[:, 1:] - expected[:, :1]
    assert np.abs((np.asarray(found) - expected) / width).max() < NOISE


def held_fit(model, values):
    """With the parameters known, a band holds only the effects' uncertainty."""
    return model.fit("laplace", hold=dict(zip(model.data.param_names, values, strict=True)))


@pytest.fixture(scope="module")
def binary():
    y = np.array([[0, 0, 0, 0], [1, 1, 1, 1], [0, 1, 0, 0], [1, 0, 1, 1]])
    data = pd.DataFrame({"id": np.repeat(range(4), 4), "t": np.tile(range(4), 4), "y": y.ravel()})
    return y, held_fit(nm.glmm("y ~ t + (1 | id)", data, family="binomial"), [-1, 0.4, 3])


def test_a_binary_subject_has_its_skewed_band(binary):
    y, fit = binary
    eta = -1 + 0.4 * np.arange(4) + 3 * GRID[:, None]
    expected = [
        grid_quantiles(0.6 + 3 * GRID, shares(stats.bernoulli.logpmf(own, special.expit(eta)).sum(1) - GRID**2 / 2))
        for own in y
    ]
    prediction = fit.get_prediction(pd.DataFrame({"id": range(4), "t": 4}), which="linear")
    assert_near(prediction.conf_int(), expected)
    lower, upper = expected[0] - prediction.predicted_mean[0]
    assert -lower > 1.5 * upper


def test_bands_repeat_and_do_not_depend_on_the_other_rows(binary):
    _, fit = binary
    new = pd.DataFrame({"id": [0, 1, 2, 9], "t": 4})
    options = {"n_draws": 500, "unseen": "population"}
    whole = fit.get_prediction(new, **options).conf_int()
    pd.testing.assert_frame_equal(fit.get_prediction(new[1:2], **options).conf_int(), whole[1:2])
    pd.testing.assert_frame_equal(fit.get_prediction(new[3:], 0).conf_int(), whole[3:])
    assert not fit.get_prediction(new, seed=1, **options).conf_int().equals(whole)
    wide = fit.get_prediction(new[:3], n_draws=500).conf_int(alpha=1e-6)
    assert (wide["lower"] < whole["lower"][:3]).all() and (wide["upper"] > whole["upper"][:3]).all()


TIMES = np.array([1.0, 2, 3])
DECAY = np.array([[6.5, 2.0], [9.0, 8.5], [1.0, 0.6]])
CURVES = 10 * np.exp(-np.exp(-1 + 0.8 * GRID[:, None]) * TIMES)


def decay_fit(values, **options):
    data = pd.DataFrame({"id": np.repeat(range(3), 2), "t": np.tile(TIMES[:2], 3), "y": DECAY.ravel()})
    model = nm.nlme("y ~ 10 * exp(-exp(k) * t)", data, random="k ~ 1 | id", start={"k": -1}, **options)
    return held_fit(model, values)


def test_a_forecast_carries_over_the_error_that_each_draw_leaves():
    fit = decay_fit([-1, 0.8, 1.5, 0.6], correlation="corAR1(form = ~ t)", weights=None)
    errors = stats.multivariate_normal(cov=1.5**2 * np.array([[1, 0.6], [0.6, 1]]))
    curves, responses = [], []
    for y in DECAY:
        weights = shares(errors.logpdf(y - CURVES[:, :2]) - GRID**2 / 2)
        mean = CURVES[:, 2] + 0.6 * (y[1] - CURVES[:, 1])
        curves.append(grid_quantiles(mean, weights))
        responses.append(mixture_quantiles(stats.norm(mean, 1.5 * 0.8).cdf, weights))
    forecast = fit.forecast(pd.DataFrame({"id": range(3), "t": 3.0}))
    assert_near(forecast.conf_int(), curves)
    assert_near(forecast.conf_int(obs=True), responses)


@pytest.mark.parametrize("is_shared", [True, False])
def test_a_forecast_draws_the_weight_given_the_effects(is_shared):
    df = 6
    options = {"dist": "t(6)"} if is_shared else {"resid_dist": "t(6)"}
    fit = decay_fit([-1, 0.8, 1, df], **options)
    expected = []
    for y in DECAY:
        distance = ((y - CURVES[:, :2]) ** 2).sum(axis=1) + (GRID**2 if is_shared else 0)
        size = 3 if is_shared else 2
        weights = shares(-(df + size) / 2 * np.log(df + distance) - (0 if is_shared else GRID**2 / 2))
        law = stats.t(df + size, CURVES[:, 2], np.sqrt((df + distance) / (df + size)))
        expected.append(mixture_quantiles(law.cdf, weights))
    assert_near(fit.forecast(pd.DataFrame({"id": range(3), "t": 3.0})).conf_int(obs=True), expected)


def test_a_curve_that_is_nearly_linear_has_the_bands_of_the_linear_model():
    """Those are exact, and hold the error of the fixed effects and of the variance parameters."""
    data = nm.datasets.load("Orthodont").query("Subject < 'F09'")
    linear = nm.lme("distance ~ age", data, random="~ 1 | Subject").fit(reml=False).with_inference(df="satterthwaite")
    formula = "distance ~ a + 1e-7 * a^2 + b * age"
    curved = nm.nlme(formula, data, random="a ~ 1 | Subject", start={"a": 17, "b": 0.5}).fit("laplace")
    new = pd.DataFrame({"Subject": ["F01", "F04"], "age": 25})
    assert_near(curved.get_prediction(new).conf_int(), linear.get_prediction(new).conf_int())


def test_nested_subjects_are_drawn_alone_as_among_the_others():
    data = nm.datasets.load("Pixel")
    options = {"random": "a ~ 1 | Dog / Side", "start": {"a": 7, "b": 0}, "correlation": "corCAR1(form = ~ day)"}
    fit = nm.nlme("pixel ~ exp(a) + b * day", data, **options).fit()
    new = data.drop_duplicates(["Dog", "Side"]).assign(day=22)
    some = new.iloc[[15, 3, 4]]
    whole = fit.forecast(new, n_draws=400).summary_frame()
    pd.testing.assert_frame_equal(fit.forecast(some, n_draws=400).summary_frame(), whole.loc[some.index])

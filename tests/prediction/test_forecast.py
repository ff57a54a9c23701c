"""Forecasts and imputations against the conditional distribution, and simulations against the marginal one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from prediction_cases import Dense, column, fitted, held_at, two_outcomes
from scipy import stats

import nlmixed as nm

Z = stats.norm.ppf(0.975)


def assert_conditional(frame, dense, chosen):
    mean, from_fixed, from_random = dense.conditional(dense.G + dense.R)
    found = column(frame, "mean")
    assert_allclose(found[np.isfinite(found)], mean[chosen], atol=1e-6)
    half = (column(frame, "obs_ci_upper") - found)[np.isfinite(found)]
    assert_allclose(half, Z * np.sqrt((from_fixed + from_random)[chosen]), rtol=1e-6)


def test_imputation_is_the_conditional_distribution():
    res, data = two_outcomes()
    dense, frame = Dense(data, res), res.with_inference(df="normal").impute().summary_frame()
    assert frame.index.equals(data.index[data[["y1", "y2"]].isna().any(axis=1)])
    assert_conditional(frame, dense, ~dense.seen)


@pytest.mark.parametrize("is_new_subject", [False, True])
def test_a_forecast_is_the_conditional_distribution(is_new_subject):
    res, data = two_outcomes()
    history = data[data["id"] < "s2"].iloc[::2].assign(id=lambda d: "new " + d["id"]) if is_new_subject else data
    ids = [*history["id"].unique()[[0, 1, 0, 0]], "nobody"]
    new = pd.DataFrame({"id": ids, "site": ["a", "b", "a", "c", "a"], "t": [6, 2, 5.1, 1, 1], "dose": 2.0})
    found = res.with_inference(df="normal").forecast(
        new.assign(y1=1e6), history if is_new_subject else None, unseen="population"
    )
    assert_conditional(found.summary_frame(), Dense(pd.concat([history, new]), res), slice(-10, None))


def test_a_forecast_under_a_shared_t_weight_is_t():
    res, data = two_outcomes("t(5)")
    new = pd.DataFrame({"id": ["s3"], "site": "a", "t": 5.2, "dose": 1.0})
    dense = Dense(pd.concat([data, new]), res)
    mean, from_fixed, left = (own[-2:] for own in dense.conditional(dense.G + dense.R))
    own = dense.seen & (dense.ids == "s3")
    residual = (dense.y - dense.X @ dense.beta)[own]
    df, distance = 5 + own.sum(), residual @ np.linalg.solve((dense.G + dense.R)[np.ix_(own, own)], residual)
    frame = res.with_inference(df="normal").forecast(new).summary_frame()
    assert_allclose(column(frame, "mean"), mean, atol=1e-4)
    half = stats.t.ppf(0.975, df) * np.sqrt(left * (5 + distance) / df + from_fixed)
    assert_allclose(column(frame, "obs_ci_upper") - mean, half, rtol=0.02)


def test_an_ar1_error_decays_along_the_rows_that_follow():
    res, data = fitted("ovary")
    new = pd.DataFrame({"Mare": 2, "Time": [1.2, 1.25, 1.3]})
    last, phi = res.resid[data["Mare"] == 2].iloc[-1], res.params["corAR1.phi"]
    assert_allclose(res.forecast(new).predicted_mean - res.predict(new), last * phi ** np.arange(1, 4))
    gap = data.assign(follicles=data["follicles"].mask(data.index == 5))
    with pytest.raises(nm.UnsupportedError, match="row 5 has no place"):
        res.impute(gap)


@pytest.mark.parametrize("name", ["theoph", "rats", "pheno", "counts", "herds", "wheat"])
def test_the_fitted_data_as_a_history_under_new_names_gives_the_same_forecast(name):
    res, data = fitted(name)
    new = data.loc[res.resid.index[-2:]].apply(lambda c: c + 0.5 if c.name in ("Time", "time", "latitude") else c)
    renamed = [frame.assign(**{g: "new " + frame[g].astype(str) for g in res.n_groups}) for frame in (new, data)]
    found, want = res.forecast(*renamed), res.forecast(new)
    assert_allclose(found.conf_int(), want.conf_int(), rtol=1e-4)


def test_a_forecast_adds_later_doses_to_the_history():
    res, data = fitted("pheno")
    own = data[data["Subject"] == 1]
    new = pd.DataFrame({"Subject": 1, "time": [120.0, 130.0], "dose": [10, np.nan]})
    assert res.forecast(new).predicted_mean[1] == pytest.approx(res.predict(pd.concat([own, new])).iloc[-1])
    with pytest.raises(nm.DataError, match="would count twice"):
        res.forecast(own)
    with pytest.raises(nm.DataError, match="nothing to impute"):
        res.impute()


def test_a_bad_history_is_explained():
    res, data = fitted("counts")
    for history, message in (
        (data.assign(y=-1), "whole number"),
        (data.assign(y=np.nan), "No row has an observed response"),
        (data.drop(columns="y"), "'y' is not in the data"),
        (data.tail(4), "subject 1 has not been observed"),
    ):
        with pytest.raises(nm.DataError, match=message):
            res.forecast(data.head(1), history)


def test_times_that_a_correlation_lacks_are_refused():
    data = nm.datasets.load("Orthodont")
    res = nm.gls("distance ~ age", data, correlation="corSymm(form = ~ age | Subject)").fit()
    for call in (res.forecast, lambda new: res.simulate(new=new)):
        with pytest.raises(nm.DataError, match="no correlation for the time 16"):
            call(data.head(2).assign(age=[8, 16]))


@pytest.mark.parametrize("dist", ["normal", "t(5)"])
def test_simulated_subjects_have_the_marginal_distribution(dist):
    res, data = two_outcomes(dist)
    one = data[data["id"] == "s0"]
    many = pd.concat([one] * 2000).assign(id=np.repeat(range(2000), len(one)))
    dense, draws = Dense(one, res), res.simulate(new=many, seed=2).to_numpy().reshape(2000, -1)
    white = np.linalg.solve(np.linalg.cholesky(dense.G + dense.R), (draws - dense.X @ dense.beta).T)
    law = stats.chi2(20, scale=1 / 20) if dist == "normal" else stats.f(20, 5)
    assert stats.kstest((white**2).mean(axis=0), law.cdf).pvalue > 0.01
    assert np.abs(np.corrcoef(white / np.linalg.norm(white, axis=0)) - np.eye(20)).max() < 0.1


def test_simulation_can_keep_the_estimated_effects():
    res, _ = fitted("rats")
    draws = res.simulate(400, level=1, seed=1)
    assert draws.equals(res.simulate(400, level="Rat", seed=np.random.default_rng(1)))
    scaled = draws.sub(res.fittedvalues, axis=0).div(res.resid / res.resid_pearson, axis=0).to_numpy()
    assert_allclose([scaled.mean(), scaled.std()], [0, 1], atol=0.02)


@pytest.mark.parametrize(
    ("family", "extra", "law"),
    [
        ("poisson", [], stats.poisson(np.exp(1))),
        ("negative.binomial(2)", [2], stats.nbinom(2, 2 / (2 + np.exp(1)))),
        ('Gamma(link = "log")', [0.5], stats.gamma(4, scale=np.exp(1) / 4)),
    ],
)
def test_simulation_draws_from_the_family(family, extra, law):
    model = nm.glmm("I(y + 1) ~ 1 + (1 | subject)", nm.datasets.load("epil"), family=family)
    draws = held_at(model, [1, 0, *extra], method="pql").simulate(50, seed=0).to_numpy()
    assert_allclose([np.mean(draws <= k) for k in (1, 2, 5)], law.cdf([1, 2, 5]), atol=0.015)


def test_a_quasi_family_cannot_be_simulated():
    res = fitted("counts")[0].model.update(family="quasipoisson").fit()
    assert "obs_ci_lower" not in res.get_prediction().summary_frame()
    with pytest.raises(nm.UnsupportedError, match="no distribution"):
        res.simulate()

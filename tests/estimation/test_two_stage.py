"""The two-stage methods, against nlsList and Davidian's equations written out."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import nlmixed as nm

R = json.loads((Path(__file__).parent.parent / "reference/refits.json").read_text())["separate"]
THEOPH, SLEEP = nm.datasets.load("Theoph"), nm.datasets.load("sleepstudy")
CURVE = "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)"


def test_sts_is_the_mean_and_covariance_of_separate_fits():
    model = nm.nlme(CURVE, THEOPH, random="lKe + lKa + lCl ~ 1 | Subject")
    fit = model.fit("sts")
    assert_allclose(fit.fe_params, R["mean"], rtol=1e-5)
    assert_allclose(fit.cov_re, R["cov"], rtol=1e-4)
    assert_allclose(fit.bse_fe, np.sqrt(np.diag(R["cov"]) / 12), rtol=1e-4)
    assert_allclose(fit.bse[3:6], fit.params[3:6] / np.sqrt(2 * 11), rtol=1e-4)
    assert_allclose(np.sqrt(fit.scale), R["sigma"], rtol=1e-6)
    assert fit.llf == pytest.approx(model.loglike(fit.params), abs=1e-4)


def test_gts_of_a_balanced_linear_model_is_maximum_likelihood():
    model = nm.lme("Reaction ~ Days + (Days | Subject)", SLEEP)
    fit, exact = model.fit("gts"), model.fit(reml=False)
    assert_allclose(fit.params, exact.params, rtol=1e-4)
    assert_allclose(fit.bse[2:], exact.bse[2:], rtol=1e-3)  # which needs sigma's error passed on to D
    assert fit.llf == pytest.approx(exact.llf)


def decay_data():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.repeat(range(15), 12), "t": np.tile(np.arange(12.0), 15)})
    data["w"] = rng.normal(size=15)[data["id"]]
    a, k = 3 + 0.2 * data["w"] + rng.normal(0, 0.3, 15)[data["id"]], 0.2 + rng.normal(0, 0.04, 15)[data["id"]]
    noise = rng.normal(size=(15, 12)) @ np.linalg.cholesky(0.4 ** np.abs(np.arange(12) - np.arange(12)[:, None])).T
    mean = np.exp(a - k * data["t"])
    return data.assign(y=mean + 0.1 * mean**0.7 * noise.ravel())


@pytest.mark.parametrize("pooling", ["pl", "reml"])
def test_gts_with_pooled_variance_and_correlation_solves_davidians_equations(pooling):
    data, t = decay_data(), np.arange(12.0)
    options = {"fixed": ["a ~ w", "k ~ 1"], "weights": "varPower()", "correlation": "corAR1()", "start": [3, 0, 0.2]}
    fit = nm.nlme("y ~ exp(a - k * t)", data, random="a + k ~ 1 | id", **options).fit("gts", pooling=pooling)
    errors = fit.params[["sd(Residual)", "varPower.power", "corAR1.phi"]].to_numpy()
    y, design = data["y"].to_numpy().reshape(15, 12), np.column_stack([np.ones(12), -t])

    def covariances(mean, sigma, power, phi):
        return sigma**2 * (mean[:, :, None] * mean[:, None]) ** power * phi ** np.abs(t - t[:, None])

    own = np.linalg.lstsq(design, np.log(y).T)[0].T
    for _ in range(40):
        mean = np.exp(own @ design.T)
        slopes, residual = mean[..., None] * design, (y - mean)[..., None]
        weighted = np.linalg.solve(covariances(mean, *errors), slopes).transpose(0, 2, 1)
        sampling = np.linalg.inv(weighted @ slopes)
        own = own + (sampling @ weighted @ residual)[..., 0]

    def deviance(values):
        r = covariances(mean, *values)
        restriction = np.linalg.slogdet(slopes.transpose(0, 2, 1) @ np.linalg.solve(r, slopes))[1].sum()
        return (
            np.linalg.slogdet(r)[1].sum()
            + np.vdot(residual, np.linalg.solve(r, residual))
            + restriction * (pooling == "reml")
        )

    assert_allclose(optimize.minimize(deviance, errors * 1.05, method="Nelder-Mead", tol=1e-7).x, errors, rtol=1e-3)

    a = np.array([[[1, w, 0], [0, 0, 1]] for w in data["w"][::12]])
    d = np.cov(own.T)
    for _ in range(300):  # (9.66) and (9.67)
        precision = np.linalg.inv(d + sampling)
        covariance = np.linalg.inv(np.einsum("skp,skl,slq->pq", a, precision, a))
        beta = covariance @ np.einsum("skp,skl,sl->p", a, precision, own)
        b = (d @ precision @ (own - a @ beta)[..., None])[..., 0]
        d = (d - d @ precision @ d).mean(axis=0) + b.T @ b / 15
    assert_allclose(fit.fe_params, beta, rtol=1e-4)
    assert_allclose(fit.cov_re, d, rtol=1e-3)
    assert_allclose(fit.bse_fe, np.sqrt(covariance.diagonal()), rtol=1e-3)


def test_sts_with_a_covariate_is_a_regression_of_the_subjects_estimates():
    import statsmodels.formula.api as smf

    data = nm.datasets.load("Orthodont")
    fit = nm.lme("distance ~ age * Sex + (age | Subject)", data).fit("sts")
    slopes = data.groupby(["Subject", "Sex"], observed=True).apply(lambda d: np.polyfit(d["age"], d["distance"], 1)[0])
    regression = smf.ols("slope ~ Sex", slopes.rename("slope").reset_index()).fit()
    assert_allclose(fit.fe_params.iloc[[1, 3]], regression.params, rtol=1e-6)
    assert_allclose(fit.bse_fe.iloc[[1, 3]], regression.bse, rtol=1e-6)
    assert_allclose(fit.pvalues.iloc[[1, 3]], regression.pvalues, rtol=1e-5)


def test_a_parameter_may_be_held_or_have_no_random_effect():
    model = nm.nlme(CURVE, THEOPH, random="pdDiag(lKa + lCl ~ 1)", groups="Subject")
    exact = model.fit("laplace")
    for hold in (None, {"lKe": -2.46}):
        fit = model.fit("gts", hold=hold)
        assert fit.converged and exact.llf - 2 < fit.llf < exact.llf
    assert fit.params["lKe"] == -2.46


def test_refits_are_two_stage_fits_of_the_changed_data():
    model = nm.nlme(CURVE, THEOPH, random="pdDiag(lKe + lKa + lCl ~ 1)", groups="Subject")
    fit, first = model.fit("gts"), THEOPH["Subject"].iloc[0]
    expected = model.update(data=THEOPH[THEOPH["Subject"] != first]).fit("gts").params
    assert_allclose(fit.get_influence(first).params.iloc[0], expected, rtol=1e-4)
    assert len(fit.bootstrap(3, seed=0).replicates) == 3


def test_what_cannot_be_fitted_subject_by_subject_is_refused():
    sparse = THEOPH[(THEOPH["Subject"].astype(str) != "3") | (THEOPH["Time"] > 10)]
    with pytest.raises(nm.DataError, match="Subject '?3'? has fewer observations than its 3 parameters"):
        nm.nlme(CURVE, sparse, random="lKa + lCl ~ 1 | Subject").fit("gts")
    one_day = SLEEP.assign(Days=SLEEP["Days"].where(SLEEP["Subject"].astype(str) != "308", 4))
    with pytest.raises(nm.DataError, match="308.* do not determine"):
        nm.lme("Reaction ~ Days + (Days | Subject)", one_day).fit("gts")
    with pytest.raises(nm.UnsupportedError, match="one level"):
        nm.lme("yield ~ nitro + (1 | Block/Variety)", nm.datasets.load("Oats")).fit("sts")

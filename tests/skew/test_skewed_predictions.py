"""What follows a fit with skewed random effects, against dense sums, SciPy and simulation."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import skew_cases as cases
from scipy import stats

import nlmixed as nm

LINE, _ = cases.grid(np.linspace(-8, 16, 2401))
HELD = {"Intercept": 5, "t": 1, "sd(Intercept | id)": 1.5, "sd(Residual)": 1.2, "skew(Intercept | id)": 0.9}


@cache
def known(dist):
    """Every parameter is held, so that only the effects are uncertain."""
    data = cases.growth(8, visits=2)
    return data, nm.lme("y ~ t", data, random="~ 1 | id", dist=dist).fit(hold=HELD)


def conditional(rows, law):
    joint = cases.joint_on_grid(
        rows.y.values, 5 + rows.t.values + LINE, 1.2, LINE, *cases.parts(1.5, 1, 0.9), law, is_shared=True
    )
    return joint / joint.sum()


@pytest.mark.parametrize(("dist", "law"), [("skew-normal", None), ("skew-t(5)", cases.weights("t", 5))])
def test_a_subjects_effects_and_bands(dist, law):
    data, fit = known(dist)
    table = fit.ranef_table().loc["Intercept"]
    new = pd.DataFrame({"id": range(8), "t": 0.0})
    bands = fit.get_prediction(new, n_draws=4000).summary_frame()
    from_history = fit.forecast(new.assign(id=new.id + 100), history=data.assign(id=data.id + 100)).summary_frame()
    for subject, rows in list(data.groupby("id"))[:4]:
        masses = conditional(rows, law)
        mean = masses @ LINE[:, 0]
        sd = np.sqrt(masses @ (LINE[:, 0] - mean) ** 2)
        ends = np.interp([0.025, 0.975], masses.cumsum(), LINE[:, 0])
        assert table.estimate[subject] == pytest.approx(mean, abs=2e-3)
        assert from_history["mean"][subject] == pytest.approx(5 + mean, abs=2e-3)
        assert table.sd[subject] == pytest.approx(sd, rel=0.01)
        assert bands.mean_se[subject] == pytest.approx(sd, rel=0.01)
        assert np.allclose(table.loc[subject, ["lower", "upper"]], ends, atol=0.25 * sd)
        assert np.allclose(bands.loc[subject, ["mean_ci_lower", "mean_ci_upper"]], 5 + ends, atol=0.25 * sd)


def new_response_law():
    (delta,), rest = cases.parts(1.5, 1, 0.9)
    symmetric = np.sqrt(rest[0, 0] + 1.2**2)
    return stats.skewnorm(delta / symmetric, 5 - delta * cases.HALF_MEAN, np.hypot(delta, symmetric))


def test_a_new_subjects_interval_and_simulations_are_scipys_skew_normal():
    _, fit = known("skew-normal")
    law = new_response_law()
    new = pd.DataFrame({"id": range(100, 4100), "t": 0.0})
    band = fit.get_prediction(new[:1], level=0, n_draws=4096).summary_frame()
    assert np.allclose(band[["obs_ci_lower", "obs_ci_upper"]], law.ppf([0.025, 0.975]), atol=0.06)
    assert stats.kstest(fit.simulate(1, new, seed=1).iloc[:, 0], law.cdf).pvalue > 0.01


def test_the_covariance_and_distances_of_skew_t_effects():
    held = {"Intercept": 5, "t": 1, "sd(Intercept | id)": 1.5, "sd(t | id)": 0.5, "cor(Intercept, t | id)": 0.3}
    held |= {"sd(Residual)": 0.6, "skew(Intercept | id)": 0.7, "skew(t | id)": 0.1}
    fit = nm.lme("y ~ t", cases.growth(300, df=7), random="~ t | id", dist="skew-t(7)").fit(hold=held)
    delta, rest = cases.parts([1.5, 0.5], 0.3, [0.7, 0.1])
    law = cases.weights("t", 7)
    expected = (law[1] / law[0]).sum() * (rest + np.outer(delta, delta)) - cases.half_mean(law) ** 2 * np.outer(
        delta, delta
    )
    assert np.allclose(fit.implied_cov_re, expected)
    z = np.column_stack([np.ones(5), np.arange(5.0)])
    marginal = z @ expected @ z.T + 0.36 * 7 / 5 * np.eye(5)
    assert np.allclose(fit.marginal_cov(0), marginal)
    explained = np.var(np.tile(np.arange(5.0), 300), ddof=1)
    assert fit.rsquared_marginal == pytest.approx(explained / (explained + marginal.diagonal().mean()))

    simulated = fit.simulate(60, seed=1).to_numpy().T.reshape(-1, 5)
    assert np.allclose(simulated.mean(axis=0), z @ [5, 1], atol=0.08)
    assert np.allclose(np.cov(simulated.T), marginal, rtol=0.06)

    gaps = fit.model.endog.reshape(-1, 5) - z @ ([5, 1] - cases.half_mean(law) * delta)
    scale = z @ (rest + np.outer(delta, delta)) @ z.T + 0.36 * np.eye(5)
    outliers = fit.outliers()
    assert np.allclose(outliers.distance, np.einsum("si,ij,sj->s", gaps, np.linalg.inv(scale), gaps), rtol=1e-5)
    assert stats.kstest(outliers.pvalue, "uniform").pvalue > 0.01


def test_the_population_mean_of_counts_is_the_moment_generating_function():
    model = nm.glmm("y ~ t + (1 | id)", cases.counts(10), family="poisson", re_dist="skew-normal")
    fit = model.fit(hold={"Intercept": 1.5, "t": 0.1, "sd(Intercept | id)": 0.7, "skew(Intercept | id)": 0.8})
    (delta,), rest = cases.parts(0.7, 1, 0.8)
    expected = 2 * np.exp(1.5 - cases.HALF_MEAN * delta + (rest[0, 0] + delta**2) / 2) * stats.norm.cdf(delta)
    assert fit.predict(pd.DataFrame({"t": [0.0]}), level=0, marginal=True).item() == pytest.approx(expected, rel=1e-6)


def test_a_posteriors_effects_and_forecasts():
    data, _ = known("skew-t(5)")
    model = nm.lme("y ~ t", data, random="~ 1 | id", dist="skew-t(5)")
    hold = {name: value for name, value in HELD.items() if name != "t"}
    posterior = model.sample(1000, warmup=200, chains=2, seed=1, hold=hold, priors={"t": "normal(1, 0.001)"})
    means = [conditional(rows, cases.weights("t", 5)) @ LINE[:, 0] for _, rows in data.groupby("id")]
    assert np.allclose(posterior.ranef().Intercept, means, atol=0.12)
    new = pd.DataFrame({"id": range(100, 108), "t": 0.0})
    forecast = posterior.forecast(new, history=data.assign(id=data.id + 100), n_draws=1000, seed=1)
    assert np.allclose(forecast.predicted_mean, 5 + np.array(means), atol=0.15)


def test_a_subjects_weight_and_distance_are_their_conditional_means():
    data, fit = known("skew-t(5)")
    law = cases.weights("t", 5)
    delta, rest = cases.parts(1.5, 1, 0.9)
    centre = cases.half_mean(law)
    w = law[0][:, None]
    prior = law[1][:, None] * cases.effect_density(LINE, delta, rest, w, centre)
    distances = (LINE[:, 0] + centre * delta) ** 2 / (rest[0, 0] + delta**2)
    table = fit.outliers()
    for subject, rows in data.groupby("id"):
        joint = prior * w * np.exp(-w * ((rows.y.values - 5 - rows.t.values - LINE) ** 2).sum(axis=1) / 2 / 1.2**2)
        assert table.effect_weight[subject] == pytest.approx((joint * w).sum() / joint.sum(), rel=0.005)
        assert table.effect_distance[subject] == pytest.approx((joint * distances).sum() / joint.sum(), rel=0.02)

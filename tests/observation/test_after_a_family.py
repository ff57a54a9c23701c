"""Intervals, forecasts, tests, shares of variance and the sampler, for the families that least squares cannot fit."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import nlmixed as nm
from nlmixed.resampling.repeat import streams


def study():
    rng = np.random.default_rng(8)
    data = pd.DataFrame({"g": np.repeat(np.arange(15), 12), "x": rng.normal(size=180)})
    eta = 0.4 * data["x"] + rng.normal(0, 0.6, 15)[data["g"]]
    lifetime = np.exp(1 + eta) * rng.weibull(1.5, 180)
    return data.assign(
        count=rng.poisson(np.exp(1.2 + eta)) * (rng.random(180) > 0.3),
        grade=np.digitize(eta + rng.logistic(size=180), [-1, 0.5]),
        y=eta + rng.normal(0, np.exp(0.3 * data["x"] - 1)),
        share=rng.beta(9 * special.expit(eta), 9 * special.expit(-eta)),
        time=np.minimum(lifetime, 5),
        event=lifetime < 5,
    )


DATA = study()
MODELS = {
    "inflated": ("count", {"family": "poisson", "ziformula": "~ 1"}),
    "hurdle": ("count", {"family": "truncated_poisson", "ziformula": "~ 1"}),
    "ordinal": ("grade", {"family": "cumulative"}),
    "spread": ("y", {"family": "gaussian", "dispformula": "~ x"}),
    "lifetime": ("Surv(time, event)", {"family": "weibull"}),
    "beta": ("share", {"family": "beta_family"}),
}
GRID = np.linspace(-6, 6, 121)


@cache
def fitted(name):
    left, options = MODELS[name]
    return nm.glmm(f"{left} ~ x + (1 | g)", DATA, **options).fit()


def known(name):
    return fitted(name).model.fit(hold=fitted(name).params.to_dict())


def test_a_new_groups_responses_lie_between_their_quantiles():
    new = pd.DataFrame({"x": [1.0]})
    a, b, sd, sigma = fitted("lifetime").params
    limits = known("lifetime").get_prediction(new, 0).conf_int(obs=True).iloc[0]
    law = stats.weibull_min(1 / sigma, scale=np.exp(a + b + sd * GRID))
    assert_allclose([special.softmax(-(GRID**2) / 2) @ law.cdf(limit) for limit in limits], [0.025, 0.975], atol=2e-3)
    a, b, zero, sd = fitted("inflated").params
    law = stats.poisson(np.exp(a + b + sd * GRID))
    upper = known("inflated").get_prediction(new, 0).conf_int(obs=True).iloc[0, 1]
    beyond = [special.expit(-zero) * special.softmax(-(GRID**2) / 2) @ law.sf(upper + step) for step in (1, -2)]
    assert beyond[0] < 0.025 < beyond[1]


@pytest.mark.parametrize("name", ["hurdle", "ordinal", "lifetime"])
def test_a_forecast_from_a_groups_own_rows_is_its_prediction(name):
    fit = fitted(name)
    rows = DATA[DATA["g"] == 3]
    forecast = fit.forecast(rows.head(2).assign(g=99), rows.assign(g=99))
    prediction = fit.get_prediction(rows.head(2))
    assert_allclose(forecast.predicted_mean, prediction.predicted_mean, rtol=1e-5)
    assert_allclose(forecast.se_mean, prediction.se_mean, rtol=1e-3)
    assert abs(fit.shrinkage()["Residual"]) < 0.15


def test_survival_curves_by_the_delta_method():
    fit = fitted("lifetime")
    frame = fit.get_prediction(pd.DataFrame({"x": [0]}), 0, which="survival", times=[0, 2]).summary_frame()
    expected = fit.delta_method("exp(-(2 / exp(Intercept))^(1 / `sd(Residual)`))")
    assert_allclose(frame.loc[(0, 2.0), ["mean", "mean_se"]], expected.iloc[0, :2].astype(float), rtol=1e-5)
    assert list(frame.loc[(0, 0.0)]) == [1, 0, 1, 1]
    with pytest.raises(nm.UnsupportedError, match="describes none"):
        fit.get_prediction(which="survival", times=[2]).conf_int(obs=True)


def test_a_lifetime_cut_in_two_has_the_same_likelihood(tmp_path):
    halves = [DATA.assign(start=0, time=DATA["time"] / 2, event=False), DATA.assign(start=DATA["time"] / 2)]
    fit = nm.glmm("Surv(start, time, event) ~ x + (1 | g)", pd.concat(halves), family="weibull").fit()
    assert fit.llf == pytest.approx(fitted("lifetime").llf, abs=1e-5)
    assert_allclose(fit.bse, fitted("lifetime").bse, rtol=2e-3)
    fit.save(tmp_path / "fit.zip")
    assert_allclose(nm.load(tmp_path / "fit.zip").residuals("quantile"), fit.residuals("quantile"))


def test_delayed_entry_undoes_the_selection_of_long_lives():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"time": rng.lognormal(1, 0.5, 3000), "start": rng.uniform(0, 6, 3000)}).query("time > start")
    fit = nm.glmm("Surv(start, time, time > 0) ~ 1", data, family="lognormal").fit()
    assert (np.abs(fit.params - [1, 0.5]) < 3 * fit.bse).all()
    assert stats.kstest(fit.residuals("quantile"), "norm").pvalue > 0.01


def test_a_zero_part_is_tested_on_its_boundary():
    plain = nm.glmm("count ~ x + (1 | g)", DATA, family="poisson").fit()
    test = nm.anova(plain, fitted("inflated")).iloc[1]
    assert test["pvalue"] == pytest.approx(stats.chi2.sf(2 * (fitted("inflated").llf - plain.llf), 1) / 2)
    sloped = nm.glmm("count ~ x + (1 | g)", DATA, family="poisson", ziformula="~ x").fit()
    assert "n_boot" in nm.anova(plain, sloped)["reference"].iloc[1]
    assert nm.anova(plain, fitted("hurdle"))["reference"].iloc[1] == "no test: not nested"


@pytest.mark.parametrize("family", ["nbinom1", "nbinom2"])
def test_overdispersion_beside_a_zero_part_is_tested_on_its_boundary(family):
    data = DATA.assign(count=DATA["count"] * 9)
    fits = [nm.glmm("count ~ x + (1 | g)", data, family=name, ziformula="~ 1").fit() for name in ("poisson", family)]
    assert nm.anova(*fits)["reference"].iloc[1] == "chi2(0), chi2(1) mixture"


def test_a_history_needs_the_events_that_the_fit_had():
    with pytest.raises(nm.DataError, match="Correct it"):
        fitted("lifetime").forecast(DATA.head(1), DATA.head(5).assign(event=2))


def test_the_errors_share_of_the_variance():
    def residual(name):
        return fitted(name).params["sd(Intercept | g)"] ** 2 * (1 / fitted(name).icc - 1)

    rng = np.random.default_rng(0)
    assert residual("lifetime") == pytest.approx(fitted("lifetime").scale * stats.gumbel_l.var())
    assert residual("spread") == pytest.approx((fitted("spread").predict(which="dispersion") ** 2).mean())
    mean = fitted("beta").predict().to_numpy()
    phi = fitted("beta").params.iloc[-1]
    logits = special.logit(rng.beta(mean * phi, (1 - mean) * phi, (500, len(mean))))
    assert residual("beta") == pytest.approx(logits.var(axis=0).mean(), rel=0.03)
    null = nm.glmm("count ~ (1 | g)", DATA, family="poisson", ziformula="~ 1").fit().params
    is_kept = rng.random(200_000) > special.expit(fitted("inflated").params["zi.Intercept"])
    counts = rng.poisson(np.exp(null.iloc[0] + null.iloc[2] ** 2 / 2), 200_000) * is_kept
    assert residual("inflated") == pytest.approx(np.log1p(counts.var() / counts.mean() ** 2), rel=0.01)


def test_several_starts():
    fit = fitted("ordinal").model.fit(n_starts=3)
    assert fit.llf == pytest.approx(fitted("ordinal").llf, abs=1e-4)
    assert "3 of 3 starts" in str(fit.summary())


@pytest.mark.filterwarnings("ignore:The chains have not converged")
@pytest.mark.parametrize(("name", "free"), [("inflated", "zi.Intercept"), ("ordinal", "0|1"), ("spread", "disp.x")])
def test_the_sampler_against_quadrature(name, free):
    fit = fitted(name)
    values = fit.params[free] + fit.bse[free] * np.linspace(-4.5, 4.5, 19)
    llf = [fit.model.loglike(fit.params.where(fit.params.index != free, value)) for value in values]
    masses = special.softmax(llf)  # the default prior is as good as flat here
    sd = np.sqrt(masses @ (values - masses @ values) ** 2)
    posterior = fit.model.sample(draws=600, warmup=200, chains=2, seed=1, hold=fit.params.drop(free).to_dict())
    assert posterior.params[free] == pytest.approx(masses @ values, abs=0.15 * sd)
    assert posterior.bse[free] == pytest.approx(sd, rel=0.12)
    assert np.isfinite(posterior.get_prediction(DATA.head(2), n_draws=100).summary_frame()).all(axis=None)


@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_a_written_density_is_sampled_as_its_family_is():
    options = {"draws": 600, "warmup": 300, "chains": 2, "seed": 1}
    named = nm.glmm("count ~ (1 | g)", DATA, family="poisson").sample(**options)
    written = nm.nlme("count ~ loglik(count * m - exp(m))", DATA, random="m ~ 1 | g").sample(**options)
    assert (np.abs(written.params.to_numpy() - named.params) < 0.25 * named.bse).all()
    with pytest.raises(nm.UnsupportedError, match="loglik"):
        written.predict()


@pytest.mark.parametrize(
    ("left", "options"), [("censored(y, left = -0.5)", {"family": "gaussian"}), MODELS["hurdle"], MODELS["ordinal"]]
)
def test_a_bootstrap_replicate_is_the_fit_to_its_own_data(left, options):
    fit = nm.glmm(f"{left} ~ x + (1 | g)", DATA, **options).fit()
    drawn = fit.simulate(seed=np.random.default_rng(streams(1, 2)[1][0]))[0]
    again = nm.glmm(f"{left} ~ x + (1 | g)", DATA.assign(y=drawn, count=drawn, grade=drawn), **options).fit()
    assert_allclose(fit.bootstrap(2, seed=1).replicates.iloc[0], again.params, atol=1e-3)

"""Equidistant thresholds and the loglog and cauchit links, against likelihoods written with SciPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import nlmixed as nm

LAWS = {"logit": stats.logistic, "loglog": stats.gumbel_r, "cauchit": stats.cauchy}
SPACED = 'cumulative(threshold = "equidistant")'


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(2)
    g = np.arange(300) // 10
    x = rng.normal(size=300)
    hidden = x + rng.normal(size=30)[g] + rng.logistic(size=300)
    return pd.DataFrame({"g": g, "x": x, "y": np.digitize(hidden, [-1.5, -0.5, 0.5, 1.5])})


@pytest.mark.parametrize("link", LAWS)
@pytest.mark.parametrize("threshold", ["flexible", "equidistant"])
def test_the_maximum_is_that_of_the_written_likelihood(data, link, threshold):
    def deviance(p):
        cuts = p[1:] if threshold == "flexible" else p[1] + p[2] * np.arange(4)
        cuts = np.r_[-np.inf, cuts, np.inf]
        eta = p[0] * data["x"]
        return -np.log(LAWS[link].cdf(cuts[data["y"] + 1] - eta) - LAWS[link].cdf(cuts[data["y"]] - eta)).sum()

    fit = nm.glmm("y ~ x", data, family=f'cumulative(link = "{link}", threshold = "{threshold}")').fit()
    assert_allclose(fit.llf, -deviance(fit.params.to_numpy()), rtol=1e-10)
    assert_allclose(optimize.approx_fprime(fit.params.to_numpy(), deviance), 0, atol=5e-3)


@pytest.mark.parametrize("link", ["loglog", "cauchit"])
def test_simulations_follow_the_probabilities(data, link):
    fit = nm.glmm("y ~ x + (1 | g)", data, family=f'cumulative(link = "{link}")').fit()
    assert fit.converged
    draws = fit.simulate(100, level=1, seed=1).to_numpy()
    shares = np.bincount(draws.astype(int).ravel()) / draws.size
    assert_allclose(shares, fit.predict(which="probabilities").mean(), atol=0.01)
    assert stats.kstest(fit.residuals("quantile"), "norm").pvalue > 0.01


def test_the_binomial_takes_the_cauchit(data):
    fit = nm.glmm("I(y > 1) ~ x + (1 | g)", data, family='binomial(link = "cauchit")').fit("agq")
    two = nm.glmm("z ~ x + (1 | g)", data.assign(z=1 * (data["y"] > 1)), family='cumulative("cauchit")').fit("agq")
    assert_allclose(fit.llf, two.llf, atol=1e-2)
    mean = fit.emmeans(at={"x": -50}, type="response").summary_frame()["estimate"]
    assert_allclose(mean, stats.cauchy.cdf(fit.fe_params @ [1, -50]))
    with pytest.raises(nm.UnsupportedError, match="cauchit"):
        _ = fit.icc


def test_equidistant_thresholds_after_the_fit(data, tmp_path):
    fit = nm.glmm("y ~ x + (1 | g)", data, family=SPACED).fit()
    slope, first, spacing = fit.fe_params[["x", "threshold.1", "spacing"]]
    flexible = nm.glmm("y ~ x + (1 | g)", data, family="cumulative")
    held = flexible.fit(hold={f"{j}|{j + 1}": first + j * spacing for j in range(4)})
    assert_allclose(held.llf, fit.llf, atol=1e-6)
    assert nm.anova(fit, flexible.fit())["reference"].iloc[1] == "chi2(2)"
    assert_allclose(fit.emmeans(at={"x": 1}).summary_frame()["estimate"], slope - first - 1.5 * spacing)
    assert_allclose(fit.anova(3).loc["x", "F"], fit.tvalues["x"] ** 2)
    fit.save(tmp_path / "fit.zip")
    again = nm.load(tmp_path / "fit.zip")
    assert_allclose(again.predict(data, which="probabilities"), fit.predict(data, which="probabilities"))


def test_unknown_thresholds_are_refused(data):
    with pytest.raises(nm.ModelError, match="equidistant"):
        nm.glmm("y ~ x", data, family='cumulative(threshold = "symmetric")')


@pytest.mark.parametrize("link", LAWS)
def test_thresholds_out_of_order_have_no_likelihood(data, link):
    model = nm.glmm("y ~ x", data, family=f'cumulative(link = "{link}")')
    assert not np.isfinite(model.loglike([1, -1, 0.5, -0.5, 1]))


def test_flexible_thresholds_are_not_nested_in_equidistant_ones(data):
    small = nm.glmm("y ~ x", data, family="cumulative").fit()
    large = nm.glmm("y ~ poly(x, 3) + (1 | g)", data, family=SPACED).fit()
    assert np.isnan(nm.anova(small, large)["pvalue"].iloc[1])

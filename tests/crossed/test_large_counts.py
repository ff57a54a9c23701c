"""Counts in the millions have almost no sampling error, so their fit is nearly a linear model's of the logarithms."""

import numpy as np
import pandas as pd
import pytest
import sweep_cases as cases
from numpy.testing import assert_allclose
from scipy.special import expit

import nlmixed as nm

CROSSED = "x + (1 | g) + (1 | h)"


def design(terms, rng=None):
    rng = rng or np.random.default_rng(1)
    data = pd.DataFrame({"g": np.repeat(np.arange(30), 8), "h": np.tile(np.arange(12), 20), "x": rng.normal(size=240)})
    eta = 0.3 * data.x + 2 * rng.normal(size=30)[data.g] + 0.5 * rng.normal(size=12)[data.h] * (terms == CROSSED)
    return data, eta


def counts(terms, level):
    rng = np.random.default_rng(1)
    data, eta = design(terms, rng)
    return data.assign(y=rng.poisson(np.exp(level + eta)) * (rng.random(240) > 0.25))


@pytest.mark.parametrize("terms", ["x + (1 | g)", CROSSED])
@pytest.mark.parametrize("family", ["poisson", "zero-inflated", "truncated_poisson"])
@pytest.mark.parametrize("level", [12, 15])
def test_variances_and_their_errors_are_those_of_the_logarithms(family, terms, level):
    data = counts(terms, level)
    positive = data[data.y > 0]
    if family == "zero-inflated":
        fit = nm.glmm(f"y ~ {terms}", data, family="poisson", ziformula="~ 1").fit()
    else:
        fit = nm.glmm(f"y ~ {terms}", positive, family=family).fit()
    linear = nm.lme(f"log(y) ~ {terms}", positive).fit(reml=False)
    names = [name for name in linear.params.index if "|" in name]
    assert fit.converged
    assert_allclose(fit.params[names], linear.params[names], rtol=0.005)
    assert_allclose(fit.bse[names], linear.bse[names], rtol=0.01)


@pytest.mark.parametrize("terms", ["x + (1 | g)", CROSSED])
@pytest.mark.parametrize("size", [1e6, 1e9])
@pytest.mark.parametrize("family", ["negative.binomial", "truncated_nbinom2"])
def test_overdispersed_counts_are_a_gamma_variable(family, size, terms):
    data, eta = design(terms)
    rng = np.random.default_rng(2)
    data["y"] = rng.poisson(size * np.exp(eta) * rng.gamma(4, 1 / 4, len(eta)))
    fit = nm.glmm(f"y ~ {terms}", data, family=family).fit(curvature="observed")
    gamma = nm.glmm(f"y ~ {terms}", data, family="Gamma(link = 'log')").fit(curvature="observed")
    assert fit.converged
    assert fit.llf == pytest.approx(gamma.llf, abs=0.01)
    assert_allclose(fit.params[:-1], gamma.params[:-1], rtol=1e-3)
    assert_allclose(fit.bse[:-1], gamma.bse[:-1], rtol=2e-3)


def test_counts_whose_variance_is_a_large_multiple_of_their_mean():
    data, eta = design("")
    rng = np.random.default_rng(2)
    data["y"] = rng.poisson(1e4 * rng.gamma(100 * np.exp(eta / 2)))
    fit = nm.glmm("y ~ x + (1 | g)", data, family="nbinom1").fit()
    assert fit.converged
    assert np.all(np.abs(fit.params - [np.log(1e6), 0.15, 1, 1e4]) < 3 * fit.bse)


@pytest.mark.parametrize("family", ["binomial", "betabinomial"])
def test_ten_million_trials_give_the_proportions_themselves(family):
    data, eta = design("")
    rng = np.random.default_rng(2)
    share = expit(eta / 2)
    share = share if family == "binomial" else rng.beta(50 * share, 50 * (1 - share))
    data["y"] = rng.binomial(10**7, share)
    fit = nm.glmm("cbind(y, 10000000 - y) ~ x + (1 | g)", data, family=family).fit()
    if family == "binomial":
        limit = nm.lme("qlogis(y / 10000000) ~ x + (1 | g)", data).fit(reml=False)
    else:
        limit = nm.glmm("y / 10000000 ~ x + (1 | g)", data, family="beta_family").fit()
    assert fit.converged
    assert_allclose(fit.params[:3], limit.params[:3], rtol=1e-3)


def test_a_stochastic_method_from_a_start_that_the_largest_group_has_spoilt():
    case = {"random": "nested", "tails": "/t", "family": "hurdle", "outcomes": "two", "hold": "fixed"}
    model, _, hold = cases.build(cases.PLAIN | case, 148)
    assert model.data.frame.y.max() > 1e8
    fit = model.fit("isem", hold=hold, seed=1, n_draws=100)
    assert fit.converged
    assert_allclose(fit.params[["b", "c"]], [-0.4, 0.3], atol=0.02)

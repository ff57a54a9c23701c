"""Plain quadrature, the first-order estimating equations and the two-stage sandwich, against the chapter's formulas."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import nlmixed as nm
from nlmixed.datasets import load
from nlmixed.errors import ModelError, UnsupportedError

TIMES = np.array([0.25, 0.5, 1, 2, 3, 5])
ARM = np.arange(16) % 2
rough = pytest.mark.filterwarnings("ignore:.*fixed nodes")


def curve(a, k):
    return np.exp(np.asarray(a)[..., None] - np.exp(k)[..., None] * TIMES)


def decays(sigma, **options):
    rng = np.random.default_rng(5)
    y = curve(rng.normal(2 + 0.3 * ARM, 0.2), rng.normal(-0.7, 0.25, 16)) + rng.normal(0, sigma, (16, 6))
    data = pd.DataFrame({"id": np.repeat(range(16), 6), "arm": np.repeat(ARM, 6), "t": np.tile(TIMES, 16)})
    options |= {"fixed": ["a ~ arm", "k ~ 1"], "random": "pdDiag(a + k ~ 1)", "groups": "id", "start": [2, 0, -0.5]}
    return y, nm.nlme("y ~ exp(a - exp(k) * t)", data.assign(y=y.ravel()), **options)


def assert_is_maximum(fit, log_likelihood):
    values = fit.params.to_numpy()
    covariance = np.linalg.inv(-approx_hess(values, log_likelihood))
    assert fit.converged
    assert_allclose(fit.llf, log_likelihood(values), atol=1e-8)
    assert_allclose(covariance @ approx_fprime(values, log_likelihood, centered=True) / fit.bse, 0, atol=1e-3)
    assert_allclose(fit.bse, np.sqrt(covariance.diagonal()), rtol=5e-3)


def grid(n_points, dimensions):
    nodes, weights = special.roots_hermitenorm(n_points)
    return np.array([*product(nodes, repeat=dimensions)]), np.prod(
        [*product(weights / weights.sum(), repeat=dimensions)], 1
    )


@rough
def test_plain_quadrature_is_the_sum_over_fixed_nodes():
    y, model = decays(0.8, correlation="corAR1()")
    nodes, weights = grid(7, 2)

    def log_likelihood(p):
        means = curve(p[0] + p[1] * ARM[:, None] + p[3] * nodes[:, 0], p[2] + p[4] * nodes[:, 1])
        errors = stats.multivariate_normal(cov=p[5] ** 2 * p[6] ** np.abs(np.subtract.outer(range(6), range(6))))
        return np.log(errors.pdf(y[:, None] - means) @ weights).sum()

    fit = model.fit("gq", n_points=7)
    assert_is_maximum(fit, log_likelihood)
    assert fit.likelihood == "plain quadrature, 7 points"
    assert_allclose(fit.llf_error, abs(fit.llf - model.loglike(fit.params)), rtol=1e-6)


@rough
def test_plain_quadrature_for_nested_counts():
    rng = np.random.default_rng(1)
    y = rng.poisson(np.exp(rng.normal(0.3, 0.6, (15, 1, 1)) + rng.normal(0, 0.5, (15, 2, 1))), (15, 2, 3))
    data = pd.DataFrame({"a": np.repeat(range(15), 6), "b": np.repeat(range(30), 3), "y": y.ravel()})
    nodes, weights = grid(5, 3)

    def log_likelihood(p):
        means = np.exp(p[0] + p[1] * nodes[:, :1] + p[2] * nodes[:, 1:])
        return np.log(stats.poisson.pmf(y[:, None], means[:, :, None]).prod(axis=(2, 3)) @ weights).sum()

    assert_is_maximum(nm.glmm("y ~ 1 + (1 | a/b)", data, family="poisson").fit("gq", n_points=5), log_likelihood)


def test_plain_quadrature_warns_only_where_it_is_too_coarse(tmp_path):
    model = nm.glmm("cbind(incidence, size - incidence) ~ period + (1 | herd)", load("cbpp"), family="binomial")
    fit = model.fit("gq")
    assert_allclose(fit.params, model.fit("agq").params, atol=1e-4)
    assert fit.llf_error == 0 and not fit.notes
    fit.save(tmp_path / "fit.zip")
    assert "plain quadrature, 100 points" in str(nm.load(tmp_path / "fit.zip").summary())
    with pytest.warns(nm.ConvergenceWarning, match="too few for these data"):
        nm.lme("travel ~ 1 + (1 | Rail)", load("Rail")).fit("gq", n_points=10)
    with pytest.raises(ModelError, match="n_points"):
        model.fit("gq", n_points=1)


def test_the_first_order_estimating_equations_are_solved():
    y, model = decays(0.3, weights="varPower(fixed = 0.5)")
    fit = model.fit("fo-gee")
    beta, variances = np.split(fit.params.to_numpy()[:6], [3])
    mean = curve(beta[0] + beta[1] * ARM, np.repeat(beta[2], 16))
    z = np.stack([mean, -mean * np.exp(beta[2]) * TIMES], axis=2)
    x = np.stack([mean, mean * ARM[:, None], z[..., 1]], axis=2)

    def v(values):
        return z * values[:2] ** 2 @ z.transpose(0, 2, 1) + values[2] ** 2 * mean[:, None] * np.eye(6)

    def normal_theory(values):  # its gradient is the quadratic equations
        return sum(stats.multivariate_normal(cov=own).logpdf(r) for own, r in zip(v(values), y - mean, strict=True))

    weighted = np.linalg.solve(v(variances), x)
    bread = np.linalg.inv(np.einsum("snp,snq->pq", weighted, x))
    influence = np.einsum("snp,sn->sp", weighted, y - mean) @ bread
    assert_allclose(influence.sum(axis=0) / fit.bse_fe, 0, atol=1e-3)
    assert_allclose(approx_fprime(variances, normal_theory, centered=True) * fit.bse[3:6], 0, atol=1e-3)
    assert_allclose(fit.bse_fe, np.sqrt(bread.diagonal() * 96 / 93), rtol=1e-4)
    assert_allclose(
        fit.with_inference("sandwich").bse_fe, np.linalg.norm(influence, axis=0) * (16 / 15) ** 0.5, rtol=1e-3
    )
    assert np.abs((fit.fe_params - model.fit("fo").fe_params) / fit.bse_fe).max() > 0.1
    assert np.isnan(fit.aic)
    with pytest.raises(UnsupportedError, match="no likelihood"):
        fit.profile("k")


@pytest.mark.parametrize("method", ["sts", "gts"])
def test_the_two_stage_sandwich(method, tmp_path):
    y, model = decays(0.3)
    fit = model.fit(method, cov_type="sandwich")
    own = [optimize.least_squares(lambda p, row=row: curve(*p) - row, [2, -0.7], xtol=1e-14, ftol=1e-14) for row in y]
    variance = sum(2 * found.cost for found in own) / (16 * 4)
    a = np.array([[[1, arm, 0], [0, 0, 1]] for arm in ARM], float)
    spreads = np.array([variance * np.linalg.inv(found.jac.T @ found.jac) for found in own]) + fit.cov_re.to_numpy()
    weighted = np.linalg.solve(spreads, a) if method == "gts" else a
    residuals = np.array([found.x for found in own]) - a @ fit.fe_params.to_numpy()
    influence = np.einsum("skp,sk->sp", weighted, residuals) @ np.linalg.inv(np.einsum("skp,skq->pq", weighted, a))
    assert_allclose(fit.cov_params().iloc[:3, :3], influence.T @ influence * 16 / 15, rtol=1e-4)
    assert_allclose(fit.bse[3:], model.fit(method).bse[3:])
    model.fit(method).save(tmp_path / "fit.zip")
    loaded = nm.load(tmp_path / "fit.zip").with_inference("sandwich")
    assert_allclose(loaded.bse, fit.bse)
    assert "two-stage sandwich, clustered by id" in str(loaded.summary())

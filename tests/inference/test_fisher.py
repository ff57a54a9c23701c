"""The expected information of all parameters, against Wang's (2015) equation 30 in dense matrices."""

import numpy as np
import pandas as pd
import pytest
from dense import covariance, same
from numpy.testing import assert_allclose

import nlmixed as nm
from nlmixed.datasets import load
from nlmixed.errors import UnsupportedError


def assert_is_equation_30(fit, x, v):
    """`v` gives the responses' covariance from the reported variance parameters."""
    values = fit.params.to_numpy()[fit.k_fe :]
    free = np.flatnonzero(fit.bse.notna()[fit.k_fe :])
    inverse = np.linalg.inv(v(values))
    fixed = np.linalg.inv(x.T @ inverse @ x)
    projector = inverse - fit.reml * inverse @ x @ fixed @ x.T @ inverse
    slopes = np.array([projector @ (v(values + h) - v(values - h)) / 2e-6 for h in 1e-6 * np.eye(len(values))[free]])
    expected = np.zeros((fit.k_fe + len(free),) * 2)
    expected[: fit.k_fe, : fit.k_fe] = fixed
    expected[fit.k_fe :, fit.k_fe :] = np.linalg.inv(np.einsum("aij,bji->ab", slopes, slopes) / 2)
    found = fit.cov_params().loc[fit.bse.notna(), fit.bse.notna()].to_numpy()
    sd = np.sqrt(expected.diagonal())
    assert_allclose(found / np.outer(sd, sd), expected / np.outer(sd, sd), atol=1e-5)


@pytest.mark.parametrize("method", ["lb", "laplace"])
def test_two_curves_with_serial_correlation_and_gaps(method):
    rng = np.random.default_rng(2)
    subject, t = np.repeat(range(15), 5), np.tile([0, 0.5, 1.5, 3, 5], 15)
    data = pd.DataFrame({"id": subject, "t": t})
    data["u"] = np.exp(rng.normal(1.5, 0.3, 15)[subject] - 0.4 * t) + rng.normal(0, 0.2, 76).cumsum()[1:] % 0.8
    data["v"] = rng.normal(4, 1, 15)[subject] * t / (1 + t) + rng.normal(0, 0.1, 76).cumsum()[1:] % 0.8
    data.loc[[3, 11, 12], "v"] = np.nan
    options = {"random": "a + c ~ 1 | id", "correlation": "corCAR1(form = ~ t)", "start": {"a": 1, "k": 0.3, "c": 4}}
    fit = nm.nlme(["u ~ exp(a - k * t)", "v ~ c * t / (1 + t)"], data, **options).fit(method, cov_type="fisher")
    decay = np.exp(fit.params["a"] + fit.ranef()["a"].to_numpy()[subject] - fit.params["k"] * t)
    seen = np.r_[np.ones(75, bool), data.v.notna()]
    x = np.block([[np.c_[decay, -t * decay, 0 * t]], [np.c_[0 * t, 0 * t, t / (1 + t)]]])
    z = x[:, [0, 2]]

    def v(p):
        errors = np.kron(covariance(p[3:5], p[5:6]), p[6] ** np.abs(np.subtract.outer(t, t)))
        return ((z @ covariance(p[:2], p[2:3]) @ z.T + errors) * same(np.tile(subject, 2)))[np.ix_(seen, seen)]

    assert not fit.boundary
    assert_is_equation_30(fit, x[seen], v)
    assert "expected information of all parameters" in str(fit.summary())


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("hold", [{}, {"cor(Intercept, age | Subject)": -0.3}])
def test_a_variance_function_and_a_held_correlation(reml, hold):
    data = load("Orthodont").iloc[3:]
    model = nm.lme("distance ~ age", data, random="~ age | Subject", weights="varExp(form = ~ age)")
    x = np.c_[np.ones(105), data.age]

    def v(p):
        return x @ covariance(p[:2], p[2:3]) @ x.T * same(data.Subject) + np.diag((p[3] * np.exp(p[4] * x[:, 1])) ** 2)

    assert_is_equation_30(model.fit(reml=reml, hold=hold, cov_type="fisher"), x, v)


@pytest.mark.parametrize("outer, inner", [("Block", "Block:Variety"), ("Block", "nitro")])
def test_nested_and_crossed_groups(outer, inner):
    data = load("Oats").iloc[5:]
    fit = nm.lme(f"yield ~ 1 + (1 | {outer}) + (1 | {inner})", data).fit(cov_type="fisher")
    groups = [name.split(" | ")[1][:-1] for name in fit.params.index[1:3]]
    blocks = [same(data.Block, data.Variety) if "Variety" in name else same(data[name]) for name in groups]
    assert_is_equation_30(fit, np.ones((67, 1)), lambda p: np.tensordot(p**2, [*blocks, np.eye(67)], 1))


def test_repeated_measures_with_no_random_effects():
    data = load("Orthodont").iloc[3:].assign(visit=lambda d: d.age.astype(str).str.zfill(4))
    fit = nm.gls("distance ~ age + ar1h(visit | Subject)", data).fit(cov_type="fisher")
    visit = ((data.age.to_numpy() - 8) // 2).astype(int)
    lags = np.abs(np.subtract.outer(visit, visit))
    x = np.c_[np.ones(105), data.age]
    assert_is_equation_30(fit, x, lambda p: np.outer(p[visit], p[visit]) * p[4] ** lags * same(data.Subject))


def test_a_variance_of_zero_counts_as_known():
    data = load("IGF")
    fit = nm.lme("conc ~ age + (age || Lot)", data).fit(cov_type="fisher")
    x = np.c_[np.ones(len(data)), data.age]
    assert len(fit.boundary) == 1
    assert_is_equation_30(fit, x, lambda p: x * p[:2] ** 2 @ x.T * same(data.Lot) + p[2] ** 2 * np.eye(len(x)))


def test_it_is_refused_where_the_formula_does_not_hold():
    with pytest.raises(UnsupportedError, match="normal errors"):
        nm.lme("travel ~ 1 + (1 | Rail)", load("Rail"), dist="t").fit(cov_type="fisher")
    with pytest.raises(UnsupportedError, match="normal errors"):
        nm.glmm("y ~ 1 + (1 | subject)", load("epil"), family="poisson").fit(cov_type="fisher")

"""Each cov_type, against dense formulas and numerical derivatives."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools import numdiff

import nlmixed as nm


@pytest.fixture(scope="module")
def growth():
    data = nm.datasets.load("Orthodont")
    return data[(data["age"] < 12) | (data["distance"] < 27)]  # unbalanced, so that the kinds differ


@pytest.fixture(scope="module")
def series(growth):
    return [own[["age", "distance"]].to_numpy(float).T for _, own in growth.groupby("Subject")]


def blocks(series, params):
    """Each subject's y, X and V under distance ~ age with a random intercept and corCAR1."""
    between, within, phi = params[2:5]
    for age, y in series:
        v = between**2 + within**2 * phi ** np.abs(age - age[:, None])
        yield y, np.column_stack([age**0, age]), v


def model_of(data, **options):
    return nm.lme("distance ~ age", data, random="~ 1 | Subject", correlation="corCAR1(form = ~ age)", **options)


def assert_same_covariance(found, expected, tolerance=2e-3):
    sd = np.sqrt(np.diag(expected))
    assert_allclose((np.asarray(found) - expected) / np.outer(sd, sd), 0, atol=tolerance)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("hold", [{}, {"sd(Intercept | Subject)": 1.0}, {"age": 0.4}])
def test_observed_information_is_the_dense_hessian(growth, series, reml, hold):
    results = model_of(growth).fit(reml=reml, hold=hold, cov_type="observed")
    free = ~results.params.index.isin(hold)

    def loglike(values):
        params = results.params.to_numpy(copy=True)
        params[free] = values
        parts = list(blocks(series, params))
        residuals = [(y - x @ params[:2], v) for y, x, v in parts]
        total = -sum(np.linalg.slogdet(v)[1] + r @ np.linalg.solve(v, r) for r, v in residuals) / 2
        precision = sum(x.T @ np.linalg.solve(v, x) for _, x, v in parts)[np.ix_(free[:2], free[:2])]
        return total - reml * np.linalg.slogdet(precision)[1] / 2

    hessian = numdiff.approx_hess3(results.params[free].to_numpy(), loglike, 1e-3 * results.bse[free].to_numpy())
    assert_same_covariance(results.cov_params().loc[free, free], np.linalg.inv(-hessian))


def test_observed_information_includes_the_curvature_of_the_curve():
    data = nm.datasets.load("Orange")
    results = nm.gnls("circumference ~ SSlogis(age, Asym, xmid, scal)", data).fit(cov_type="observed")

    def loglike(p):
        return stats.norm.logpdf(data["circumference"], p[0] / (1 + np.exp((p[1] - data["age"]) / p[2])), p[3]).sum()

    factors = np.sqrt([1, 1, 1, 35 / 32])  # gnls reports the residual variance over N - p
    hessian = numdiff.approx_hess3(results.params.to_numpy() / factors, loglike, 1e-3 * results.bse.to_numpy())
    assert_same_covariance(results.cov_params(), np.linalg.inv(-hessian) * np.outer(factors, factors))


@pytest.mark.parametrize("reml", [False, True])
def test_sandwich_is_liang_and_zegers(growth, series, reml):
    results = model_of(growth).fit(reml=reml, cov_type="sandwich")
    params = results.params.to_numpy()
    parts = list(blocks(series, params))
    bread = np.linalg.inv(sum(x.T @ np.linalg.solve(v, x) for _, x, v in parts))
    influence = np.array([bread @ x.T @ np.linalg.solve(v, y - x @ params[:2]) for y, x, v in parts])
    assert_same_covariance(results.cov_params().iloc[:2, :2], influence.T @ influence * 27 / 26, 1e-6)
    assert (results.df_fe == 26).all()


def test_sandwich_with_no_groups_is_whites(growth):
    results = nm.gls("distance ~ age", growth).fit(cov_type="sandwich")
    expected = smf.ols("distance ~ age", growth).fit(cov_type="HC0").cov_params() * len(growth) / (len(growth) - 1)
    assert_same_covariance(results.cov_params().iloc[:2, :2], expected.to_numpy(), 1e-6)


def test_t_tails(growth, series):
    results = model_of(growth, dist="t(4)").fit()
    params = results.params.to_numpy()[:5]
    information = sum((4 + len(y)) / (6 + len(y)) * x.T @ np.linalg.solve(v, x) for y, x, v in blocks(series, params))
    expected = results.with_inference("expected").cov_params().iloc[:2, :2]
    assert_same_covariance(expected, np.linalg.inv(information), 1e-6)

    def terms(p):
        return np.array([stats.multivariate_t.logpdf(y, x @ p[:2], v, 4) for y, x, v in blocks(series, p)])

    influence = numdiff.approx_fprime(params, terms, centered=True) @ results.cov_params().iloc[:5, :5].to_numpy()
    assert_same_covariance(
        results.with_inference("sandwich").cov_params().iloc[:5, :5], influence.T @ influence * 27 / 26
    )


def test_switching_afterwards_is_the_same_and_leaves_the_fit_alone(growth):
    model = model_of(growth)
    plain = model.fit()
    before, switched = plain.bse, plain.with_inference("sandwich")
    assert switched.bse.equals(model.fit(cov_type="sandwich").bse) and "sandwich" in str(switched.summary())
    assert plain.bse.equals(before) and switched.with_inference("expected").bse.equals(before)
    assert_allclose(plain.with_inference(df="normal").pvalues[:2], 2 * stats.norm.sf(plain.tvalues[:2]))


def test_what_cannot_be_given_is_refused(growth, monkeypatch):
    results = model_of(growth).fit()
    with pytest.raises(nm.UnsupportedError, match="needs cov_type='expected'"):
        results.with_inference("sandwich", "satterthwaite")
    with pytest.raises(nm.ModelError, match="satterthwaite"):
        results.summary(df="satterwaite")
    with pytest.raises(AttributeError, match="with_inference"):
        results.cov_type = "observed"
    monkeypatch.setattr("nlmixed.model.fit", None)  # the refusal comes before any fitting
    with pytest.raises(nm.ModelError, match="sandwich"):
        model_of(growth).fit(cov_type="HC0")
    with pytest.raises(nm.UnsupportedError, match="one series"):
        nm.gls("distance ~ age", growth, correlation="corAR1()").fit(cov_type="sandwich")


def test_an_integrating_method_agrees_where_the_likelihood_has_a_closed_form(growth):
    model = model_of(growth)
    closed, integrated = model.fit(reml=False), model.fit("laplace")
    assert_same_covariance(integrated.cov_params(), closed.with_inference("observed").cov_params().to_numpy(), 5e-3)
    expected = closed.cov_params().to_numpy()[:2, :2] * closed.df_resid / closed.nobs
    assert_same_covariance(integrated.with_inference("expected").cov_params().iloc[:2, :2], expected)
    scores = numdiff.approx_fprime(integrated.params.to_numpy(), model.loglikeobs, centered=True)
    influence = scores @ integrated.cov_params().to_numpy()
    assert_same_covariance(integrated.with_inference("sandwich").cov_params(), influence.T @ influence * 27 / 26)


def test_sandwich_of_a_poisson_regression():
    data = nm.datasets.load("epil")
    results = nm.glmm("y ~ trt + lbase", data, family="poisson").fit(cov_type="sandwich")
    expected = smf.poisson("y ~ trt + lbase", data).fit(cov_type="HC0", disp=False).cov_params() * 236 / 235
    assert_same_covariance(results.cov_params(), expected.to_numpy())

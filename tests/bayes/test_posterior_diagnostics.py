"""What a posterior shares with a fit, and its predictive check, against dense formulas on its draws."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import nlmixed as nm
from nlmixed.bayes import refusals

DATA = nm.datasets.load("Orthodont").astype({"Subject": str}).sort_values(["Subject", "age"], ignore_index=True)
Y = DATA["distance"].to_numpy().reshape(27, 4)
X = np.column_stack([np.ones(4), [8, 10, 12, 14]])


def sample(model, draws=400, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.ConvergenceWarning)
        return model.sample(draws, 200, chains=1, seed=1, **options)


@pytest.fixture(scope="module")
def normal():
    return sample(nm.lme("distance ~ age", DATA, random="~ 1 | Subject"))


@pytest.fixture(scope="module")
def heavy():
    return sample(nm.lme("distance ~ age", DATA, random="~ 1 | Subject", dist="t(4)"))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def marginal_distances(posterior):
    """(draws, subjects), and each draw's scale matrix."""
    draws = posterior.draws.to_numpy()
    scales = draws[:, 2, None, None] ** 2 + draws[:, 3, None, None] ** 2 * np.eye(4)
    gaps = Y - (draws[:, :2] @ X.T)[:, None]
    return np.einsum("dsi,dij,dsj->ds", gaps, np.linalg.inv(scales), gaps), scales


def test_every_name_of_a_fit_is_there_or_is_refused_with_advice(normal):
    names = {name for name in dir(normal.model.fit()._results) if not name.startswith("_")}
    assert names - set(dir(normal)) - set(refusals.INSTEAD) == set()
    assert set(refusals.INSTEAD) & set(dir(normal)) == set()
    assert not hasattr(normal, "llf")
    with pytest.raises(nm.UnsupportedError, match="`aic` belongs to the results of `fit`.*`dic`"):
        _ = normal.aic


def test_weights_and_distances_are_the_closed_form_averaged_over_the_draws(heavy):
    distances, scales = marginal_distances(heavy)
    table = heavy.outliers()
    assert_allclose(table["distance"], distances.mean(axis=0), rtol=1e-6)
    assert_allclose(table["pvalue"], stats.f.sf(distances / 4, 4, 4).mean(axis=0), rtol=1e-6)
    assert_allclose(table["error_weight"], (8 / (4 + distances)).mean(axis=0), rtol=0.06)  # the effects are drawn
    assert table["error_weight"].idxmin() == "M09"
    assert_allclose(heavy.marginal_cov("F01"), 2 * scales.mean(axis=0))
    assert_allclose(heavy.implied_cov_re, 2 * heavy.cov_re)


def test_effects_and_residuals_are_those_of_the_draws(normal):
    draws = normal.draws.to_numpy()
    own = normal.get_prediction(DATA[::4], n_draws=400).draws().to_numpy().T
    b = own - (draws[:, :2] @ X[0])[:, None]
    table = normal.ranef_table(alpha=0.2).loc["Intercept"]
    assert_allclose(table[["lower", "upper"]].T, np.quantile(b, [0.1, 0.9], axis=0))
    assert_allclose(table["sd"], b.std(axis=0, ddof=1))
    assert_allclose(normal.random_effects_cov["F02"], b[:, 1].var(ddof=1))
    assert_allclose(normal.coef()["Intercept"], (draws[:, :1] + b).mean(axis=0))
    errors = Y - (draws[:, :2] @ X.T)[:, None] - b[:, :, None]
    pearson = (errors / draws[:, 3, None, None]).mean(axis=0).ravel()
    assert_allclose(normal.residuals(), errors.mean(axis=0).ravel())
    assert_allclose(normal.resid_pearson, pearson)
    assert_allclose(normal.shrinkage()["Residual"], 1 - pearson.std(ddof=1))
    ratio = draws[:, 0] / draws[:, 1]
    assert_allclose(normal.delta_method("Intercept / age").iloc[0, [0, 3]], [ratio.mean(), np.quantile(ratio, 0.025)])


def test_simulated_data_hold_the_parameters_uncertainty(normal):
    draws = normal.draws.to_numpy()
    expected = np.var(draws[:, 0] + 11 * draws[:, 1]) + np.mean(draws[:, 2] ** 2 / 27 + draws[:, 3] ** 2 / 108)
    assert normal.simulate(800, seed=1).mean().var() == pytest.approx(expected, rel=0.15)


def test_the_marginal_mean_integrates_at_each_draw():
    posterior = sample(nm.glmm("y ~ 1 + (1 | subject)", nm.datasets.load("epil"), family="poisson"), 50)
    mean, sd = posterior.draws.to_numpy().T
    found = posterior.predict(pd.DataFrame({"x": [0]}), marginal=True)
    assert found[0] == pytest.approx(np.exp(mean + sd**2 / 2).mean())


def test_the_checks_p_values_are_those_of_the_closed_form():
    """With only the mean unknown and a flat prior, a replicate's statistics have known distributions."""
    y = np.random.default_rng(1).normal(5, 1.1, 30)
    posterior = sample(nm.gls("y ~ 1", pd.DataFrame({"y": y})), 1000, hold={"sigma": 1})
    statistics = {"mean": "mean", "sd": "sd", "chi": "chi_square", "max": "max", "first": lambda s: s.loc[0]}
    check = posterior.predictive_check(statistics, n_sim=2000)
    means = posterior.draws["Intercept"].to_numpy()
    expected = [
        0.5,
        stats.chi2.sf(29 * y.var(ddof=1), 29),
        stats.chi2.sf(((y - means[:, None]) ** 2).sum(axis=1), 30).mean(),
        1 - (stats.norm.cdf(y.max() - means) ** 30).mean(),
        stats.norm.sf(y[0] - means).mean(),
    ]
    assert_allclose(check.pvalues, expected, atol=0.035)  # three Monte Carlo errors
    assert check.summary_frame().loc["first", "observed"] == pytest.approx(y[0])


def test_the_check_finds_the_tails_that_a_normal_model_lacks(normal, heavy):
    check = normal.predictive_check(n_sim=200)
    assert check.pvalues["kurtosis"] < 0.02
    assert heavy.predictive_check("kurtosis", n_sim=200).pvalues["kurtosis"] > 0.1
    titles = [ax.get_title() for ax in check.plot().axes]
    assert f"kurtosis\np = {check.pvalues['kurtosis']:.3f}" in titles


@pytest.mark.parametrize(
    ("statistics", "message"),
    [
        ("kurtoss", "Did you mean"),
        ([], "empty"),
        (lambda y: y, "one number"),
        ([lambda y: 1, lambda y: 2], "same name"),
    ],
)
def test_bad_statistics_are_refused(normal, statistics, message):
    with pytest.raises(nm.ModelError, match=message):
        normal.predictive_check(statistics, n_sim=20)


def band_at(collection, x):
    vertices = collection.get_paths()[0].vertices
    return np.unique(vertices[vertices[:, 0] == x, 1])


def test_the_one_step_ahead_band_is_the_conditional_normal_one():
    held = {"Intercept": 17, "age": 0.6, "sd(Intercept | Subject)": 2, "sd(Residual)": 1.5, "corAR1.phi": 0.4}
    model = nm.lme("distance ~ age", DATA, random="~ 1 | Subject", correlation="corAR1()")
    ax = model.fit(reml=False, hold=held).plot_fits("age", ["F03"], band="forecast").axes[0]
    covariance = 4 + 2.25 * 0.4 ** np.abs(np.subtract.outer(range(4), range(4)))
    mean = X @ [17, 0.6]
    for k in (1, 2, 3):
        slopes = np.linalg.solve(covariance[:k, :k], covariance[:k, k])
        law = stats.norm(mean[k] + slopes @ (Y[2] - mean)[:k], np.sqrt(covariance[k, k] - slopes @ covariance[:k, k]))
        assert_allclose(band_at(ax.collections[0], X[k, 1]), law.interval(0.95))


def test_imputed_values_are_drawn_in_their_subjects_panels():
    data = DATA.assign(distance=DATA["distance"].mask(DATA.index.isin([3, 9])))
    posterior = sample(nm.lme("distance ~ age", data, random="~ 1 | Subject"), 100)
    expected = posterior.impute(n_draws=1000).summary_frame()
    axes = posterior.plot_fits(subjects=["F03", "F01"], imputed=True).axes
    for ax, row in zip(axes, (9, 3), strict=True):
        (segment,) = ax.collections[0].get_segments()
        assert_allclose(segment[:, 0], data["age"][row])
        assert_allclose(segment[:, 1], expected.loc[row, ["obs_ci_lower", "obs_ci_upper"]])
    assert axes[1].lines[0].get_xdata().max() == 14


def test_the_contours_of_a_pair_of_effects_hold_their_masses():
    fit = nm.lme("distance ~ age", DATA, random="~ age | Subject", dist="t(5)").fit()
    scatter = fit.plot_ranef("pairs").axes[-1]
    for line, mass in zip(scatter.lines[1:], (0.5, 0.8, 0.95), strict=False):
        outline = line.get_xydata()
        distances = np.einsum("ni,ij,nj->n", outline, np.linalg.inv(fit.cov_re), outline)
        assert_allclose(stats.f.cdf(distances / 2, 2, 5), mass)


def test_a_censored_value_is_the_truncated_normal_of_each_draw():
    y = np.random.default_rng(2).normal(1, 1, 12)
    posterior = sample(nm.gls("censored(y, left = 0.5) ~ 1", pd.DataFrame({"y": y})))
    mean, sd = posterior.draws.to_numpy().T
    expected = stats.truncnorm.mean(-np.inf, (0.5 - mean) / sd, mean, sd).mean()
    assert_allclose(posterior.impute(which="censored").predicted_mean, expected, atol=0.03)


def test_the_shares_of_the_variance_are_those_at_the_posterior_means(normal):
    _, slope, sd, sigma = normal.params
    fixed = (slope * DATA["age"]).var()
    assert normal.icc == pytest.approx(sd**2 / (sd**2 + sigma**2))
    assert normal.rsquared_marginal == pytest.approx(fixed / (fixed + sd**2 + sigma**2))


def test_each_visit_has_its_variance_sampled():
    model = nm.gls("distance ~ age + us(visit | Subject)", DATA.assign(visit=DATA["age"].map("{:02d}".format)))
    posterior = sample(model)
    assert_allclose(np.diag(posterior.visit_covariance()), np.diag(model.fit().visit_covariance()), rtol=0.15)
    assert 0.2 < posterior.predictive_check("chi_square", n_sim=100).pvalues["chi_square"] < 0.8


def test_states_are_averaged_over_the_draws():
    data = pd.DataFrame({"t": [1.0, 2, 3, 4], "y": [6.3, 3.5, 2.4, 1.2]})
    model = nm.gnls("y ~ x", data, time="t", ode={"x": "-exp(k) * x"}, initial={"x": "10"}, start={"k": -0.7})
    posterior = sample(model, 50)
    curves = 10 * np.exp(-np.outer(data["t"], np.exp(posterior.draws["k"])))
    assert_allclose(posterior.predict_states()["x"], curves.mean(axis=1), rtol=1e-5)
    assert_allclose(posterior.simulate_states(50, uncertainty=True), curves, rtol=1e-5)

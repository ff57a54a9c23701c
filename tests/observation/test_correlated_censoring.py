"""Censored rows that are correlated or heavy-tailed, against SciPy's multivariate probabilities."""

from functools import cache

import numpy as np
import pytest
import sweep_cases as cases
from numpy.testing import assert_allclose
from scipy import special, stats

import nlmixed as nm
from nlmixed.estimation.censored.simulator import CensoredRows

SLEEP = nm.datasets.load("sleepstudy").query("Days <= 5")
LIMIT = 245
FORMULA = f"censored(Reaction, left = {LIMIT}) ~ Days + (1 | Subject)"


def log_probability(y, mean, scale, is_censored, df=None):
    """Of the observed values, and of the others lying under theirs."""
    seen = ~is_censored
    residual = (y - mean)[seen]
    gain = np.linalg.solve(scale[np.ix_(seen, seen)], scale[np.ix_(seen, is_censored)]).T
    rest = scale[np.ix_(is_censored, is_censored)] - gain @ scale[np.ix_(seen, is_censored)]
    ends = (y - mean)[is_censored] - gain @ residual
    total = 0.0
    if df is not None:
        rest = rest * (df + residual @ np.linalg.solve(scale[np.ix_(seen, seen)], residual)) / (df + seen.sum())
    if seen.any():
        total += stats.multivariate_t(shape=scale[np.ix_(seen, seen)], df=df or np.inf).logpdf(residual)
    if is_censored.sum() == 1:
        total += stats.t(df + seen.sum() if df else 1e9).logcdf(ends[0] / np.sqrt(rest[0, 0]))
    elif is_censored.any():
        total += np.log(
            stats.multivariate_t(shape=rest, df=df + seen.sum() if df else 1e6).cdf(ends, maxpts=2000, random_state=1)
        )
    return total


@cache
def serial_fit(dist):
    return nm.lme(FORMULA, SLEEP, correlation="corAR1(form = ~ Days)", dist=dist).fit()


@pytest.mark.parametrize("dist", [None, "t(4)"])
def test_a_linear_model_with_serial_correlation(dist):
    fit = serial_fit(dist)
    assert fit.converged
    assert fit.method == "ghk"
    a, b, sd, sigma, rho = fit.params[:5]
    days = np.arange(6)
    scale = sd**2 + sigma**2 * rho ** np.abs(days - days[:, None])
    expected = 0
    for _, rows in SLEEP.groupby("Subject", observed=True):
        y = rows["Reaction"].to_numpy()
        expected += log_probability(np.maximum(y, LIMIT), a + b * days, scale, y <= LIMIT, dist and 4)
    assert fit.llf == pytest.approx(expected, abs=0.03)
    assert fit.llf_error < 0.03


def test_without_correlation_it_is_quadrature():
    orange = nm.datasets.load("Orange")
    formula = "censored(circumference, left = 60, right = 175) ~ exp(lAsym) / (1 + exp((xmid - age) / scal))"
    options = {"random": "lAsym ~ 1 | Tree", "start": [5.2, 700, 350]}
    expected = nm.nlme(formula, orange, **options).fit("agq")
    fit = nm.nlme(formula, orange, correlation="corAR1(0, fixed = TRUE)", **options).fit(n_draws=256)
    assert fit.llf == pytest.approx(expected.llf, abs=0.03)
    assert (np.abs(fit.params[:5] - expected.params) < 0.03 * expected.bse).all()
    assert_allclose(fit.bse[:5], expected.bse, rtol=0.03)
    assert_allclose(fit.impute(n_draws=2048).predicted_mean, expected.impute().predicted_mean, atol=0.25)
    assert_allclose(fit.ranef_table(), expected.ranef_table(), atol=0.005)
    assert_allclose(fit.get_prediction().se_mean, expected.get_prediction().se_mean, rtol=0.04)


def test_two_curves_with_a_shared_t_weight():
    """Given the weight and the effect, each visit is a bivariate normal with at most one censored value."""
    rng = np.random.default_rng(4)
    data = nm.datasets.load("Orange")[["Tree", "age"]].assign(t=lambda d: d["age"] / 1000)
    level = np.exp(1 + 0.3 * rng.normal(size=5))[data["Tree"].factorize()[0]]
    errors = rng.multivariate_normal([0, 0], [[0.09, 0.05], [0.05, 0.09]], len(data))
    data = data.assign(v=level * np.exp(-data["t"]) + errors[:, 0], w=level * data["t"] + errors[:, 1])
    formulas = ["censored(v, left = 0.8) ~ exp(a - k * t)", "w ~ exp(a) * t"]
    model = nm.nlme(formulas, data, random="a ~ 1 | Tree", dist="t(5)", start={"a": 1, "k": 1})
    fit = model.fit(n_draws=512, hold={"a": 1.0, "k": 1.0, "sd(a | Tree)": 0.3, "sd(w)": 0.3})
    a, k, sd, sd_v, sd_w, rho = fit.params[:6]
    weights = np.exp(np.linspace(-5, 3, 60))[:, None]
    effects = np.linspace(-2, 2, 800)
    prior = stats.gamma.logpdf(weights, 2.5, scale=0.4) + np.log(weights * 8 / 59 * 4 / 799)
    prior = prior + stats.norm.logpdf(effects, 0, sd / np.sqrt(weights))
    expected = 0
    for _, tree in data.groupby("Tree", observed=True):
        joint = prior.copy()
        for t, v, w in tree[["t", "v", "w"]].to_numpy():
            error = w - np.exp(a + effects) * t
            given = stats.norm(
                np.exp(a + effects - k * t) + rho * sd_v / sd_w * error, sd_v * np.sqrt((1 - rho**2) / weights)
            )
            joint += stats.norm.logpdf(error, 0, sd_w / np.sqrt(weights))
            joint += given.logcdf(0.8) if v <= 0.8 else given.logpdf(v)
        expected += special.logsumexp(joint)
    assert fit.llf == pytest.approx(expected, abs=0.05)


def test_after_the_fit(tmp_path):
    fit = serial_fit("t(4)")
    fit.save(tmp_path / "fit.zip")
    loaded = nm.load(tmp_path / "fit.zip")
    assert str(loaded.summary()) == str(fit.summary())
    assert (loaded.impute().summary_frame()["obs_ci_upper"] < LIMIT).all()
    assert fit.simulate(3, seed=1).to_numpy().min() == LIMIT
    assert fit.plot_residuals().axes[1].get_ylabel() == "Quantile residual"
    assert len(fit.plot_fits(subjects=SLEEP["Subject"].iloc[0], band="prediction").axes) == 1
    assert fit.plot_vpc(n_sim=40).axes[1].get_ylabel() == "Share censored"
    new = SLEEP.head(1)
    assert fit.get_prediction(new, level=0).se_mean.iloc[0] == pytest.approx(fit.bse["Intercept"])
    for call in (
        fit.marginal_likelihood,
        fit.outliers,
        fit.model.sample,
        lambda: fit.forecast(new),
        lambda: fit.model.fit("laplace"),
        lambda: fit.model.loglike(fit.params),
        lambda: nm.lme(FORMULA, SLEEP, dist="slash"),
        lambda: nm.lme(FORMULA, SLEEP, dist="t", weights="varPower()").fit(),
    ):
        with pytest.raises(nm.UnsupportedError, match="(?i)censor|variance"):
            call()


def test_with_nothing_censored_it_is_the_closed_form():
    options = {"correlation": "corAR1(form = ~ Days | Subject)", "dist": "t"}
    expected = nm.gls("Reaction ~ Days", SLEEP, **options).fit()
    fit = nm.gls("censored(Reaction, right = 1000) ~ Days", SLEEP, **options).fit()
    assert fit.llf == pytest.approx(expected.llf, abs=1e-4)


@pytest.mark.parametrize(
    "case",
    [
        {"curve": "linear", "random": "nested", "tails": "t"},
        {"curve": "linear", "random": "none", "correlation": "corSymm", "family": "interval"},
        {"random": "none", "tails": "t", "weights": "varPower"},
        {"random": "by", "correlation": "corDEC", "weights": "level0", "tails": "t", "outcomes": "missing"},
        {"random": "nested", "correlation": "nugget", "family": "interval", "outcomes": "two"},
        {"curve": "events", "random": "pdCompSymm", "correlation": "corCAR1"},
        {"curve": "own function", "correlation": "own", "weights": "varIdent"},
    ],
    ids=str,
)
def test_the_gradient_against_differences(case):
    model = cases.build(cases.PLAIN | {"family": "censored"} | case, 1)[0]
    compiled = model._compiled
    rng = np.random.default_rng(2)
    x = compiled.space.default() + rng.normal(0, 0.05, compiled.space.size)
    x[: compiled.space.n_fixed] += 0.4
    x[compiled.space.theta] += 0.2
    b = rng.normal(0, 0.1, compiled.rows.n_effects)
    rows = CensoredRows(compiled, 32)
    with np.errstate(all="ignore"):
        changes = [rows.at(x + h, b).deviances - rows.at(x - h, b).deviances for h in 1e-5 * np.eye(len(x))]
        assert_allclose(rows.at(x, b).score, np.sum(changes, axis=1) / 2e-5, rtol=1e-5, atol=1e-4)

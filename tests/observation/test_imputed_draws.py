"""What a linear model says of its censored values and random effects, against plain rejection sampling."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import nlmixed as nm
from nlmixed.structures.standard import EXTREME, LOGISTIC, NORMAL, within

LIMIT = -0.7


def study():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"a": np.repeat(np.arange(4), 6), "b": np.tile([0, 0, 1, 1, 2, 2], 4), "t": np.arange(24) % 6})
    data["y"] = rng.normal(size=4)[data["a"]] + rng.normal(0, 0.6, 3)[data["b"]] + rng.normal(0, 0.6, 24)
    data["y"] -= data["y"].quantile(0.2) - LIMIT
    return data


DATA = study()
SAME_A = np.equal.outer(*[DATA["a"].to_numpy()] * 2)
SAME_B = np.equal.outer(*[DATA["b"].to_numpy()] * 2)
SERIAL = SAME_A * 0.5 ** np.abs(np.subtract.outer(*[DATA["t"].to_numpy()] * 2))
CENSORED = f"censored(y, left = {LIMIT}) ~ 1"
HELD = {"Intercept": 0.0, "sd(Intercept | a)": 1.0, "sd(Residual)": 0.6}


def completed(y, scale, df=None):
    """Draws of a vector with mean 0, given its values over the limit and that the others are under it."""
    rng = np.random.default_rng(0)
    low = y <= LIMIT
    inverse = np.linalg.inv(scale[np.ix_(~low, ~low)])
    gain = scale[np.ix_(low, ~low)] @ inverse
    rest = scale[np.ix_(low, low)] - gain @ scale[np.ix_(~low, low)]
    noise = rng.standard_normal((400_000, low.sum())) @ np.linalg.cholesky(rest).T
    if df:
        noise *= np.sqrt((df + y[~low] @ inverse @ y[~low]) / rng.chisquare(df + (~low).sum(), (len(noise), 1)))
    values = gain @ y[~low] + noise
    values = values[(values <= LIMIT).all(axis=1)]
    draws = np.tile(y, (len(values), 1))
    draws[:, low] = values
    return draws


def assert_imputed(found, draws):
    assert_allclose(found["mean"], draws.mean(axis=0), atol=0.03 * 0.6)
    assert_allclose(found["sd"], draws.std(axis=0), rtol=0.06)
    assert_allclose((draws < found["obs_ci_lower"].to_numpy()).mean(axis=0), 0.025, atol=0.008)


@pytest.mark.parametrize(
    ("groups", "inner", "same"), [("(1 | a / b)", "a:b", SAME_A & SAME_B), ("(1 | a) + (1 | b)", "b", SAME_B)]
)
def test_nested_and_crossed_groups(groups, inner, same):
    model = nm.lme(f"{CENSORED} + {groups}", DATA)
    name = next(name for name in model.fit().params.index if name not in HELD)
    fit = model.fit(hold=HELD | {name: 0.7})
    draws = completed(DATA["y"].to_numpy(), SAME_A + 0.49 * same + 0.36 * np.eye(24))
    assert_imputed(fit.impute().summary_frame(), draws[:, DATA["y"] <= LIMIT])


def test_the_chain_and_the_importance_sample_agree_on_heavy_tailed_effects(monkeypatch):
    data = DATA.assign(y=DATA["y"] - 9 * (DATA["a"] == 0))  # a subject of whom only a bound is known
    fit = nm.lme(f"{CENSORED} + (1 | a)", data, re_dist="t(6)").fit(hold=HELD)
    sampled = fit.impute().summary_frame()
    monkeypatch.setattr("nlmixed.prediction.imputation.can_be_drawn", lambda evidence: False)
    chained = fit.impute(n_draws=4000).summary_frame()
    assert (np.abs(chained["mean"] - sampled["mean"]) < 0.12 * sampled["sd"]).all()


@pytest.mark.parametrize("df", [None, 5])
def test_serial_correlation(df):
    options = {"correlation": "corAR1(0.5, form = ~ t, fixed = TRUE)", "dist": df and f"t({df})"}
    fit = nm.lme(f"{CENSORED} + (1 | a)", DATA, **options).fit(hold=HELD)
    imputed = fit.impute().summary_frame()
    effects = fit.ranef_table()
    for subject, rows in DATA.groupby("a"):
        scale = 1 + 0.36 * SERIAL[:6, :6]
        low = rows["y"] <= LIMIT
        draws = completed(rows["y"].to_numpy(), scale, df)
        if low.any():
            assert_imputed(imputed.loc[rows.index[low]], draws[:, low])
        gain = np.linalg.solve(scale, np.ones(6))
        distances = np.einsum("ni,ij,nj->n", draws, np.linalg.inv(scale), draws)
        inflation = (df + distances.mean()) / (df + 4) if df else 1
        variance = (1 - gain.sum()) * inflation + (draws @ gain).var()
        assert_allclose(effects.iloc[subject, :2], [(draws @ gain).mean(), np.sqrt(variance)], atol=0.01)
        assert_allclose((fit.fittedvalues + fit.resid)[rows.index], draws.mean(axis=0), atol=0.015)


def test_two_outcomes_with_correlated_errors():
    data = DATA.assign(w=np.abs(DATA["y"][::-1].to_numpy()))
    model = nm.gls([CENSORED, "w ~ 1"], data)
    fit = model.fit(hold=dict(zip(model.fit().params.index, [0, 0, 1, 1, -0.6], strict=True)))
    centre = -0.6 * data["w"][data["y"] <= LIMIT]
    expected = stats.truncnorm(-np.inf, (LIMIT - centre) / 0.8, centre, 0.8)
    assert_allclose(fit.impute().predicted_mean["y"], expected.mean(), atol=2e-3)


def test_quantile_residuals_of_correlated_heavy_tailed_errors_are_independent_and_normal():
    data = pd.DataFrame({"a": np.repeat(np.arange(150), 6), "t": np.tile(np.arange(6), 150), "y": np.sin(range(900))})
    options = {"correlation": "corAR1(0.6, form = ~ t, fixed = TRUE)", "dist": "t(3)"}
    data["y"] = nm.lme("y ~ 1 + (1 | a)", data, **options).fit(hold=HELD).simulate(seed=1)[0]
    fit = nm.lme(f"{CENSORED} + (1 | a)", data, **options).fit(hold=HELD, n_draws=64)
    residuals = fit.residuals("quantile")
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    assert abs(residuals.autocorr()) < 0.08


def test_lifetimes():
    patients = nm.datasets.load("pbcseq").drop_duplicates("id").head(60)
    fit = nm.glmm("Surv(futime, status == 2) ~ log(bili)", patients, family="weibull").fit()
    found = fit.impute().summary_frame().head(3)
    for label, row in found.iterrows():
        law = stats.weibull_min(1 / fit.params["sd(Residual)"], scale=np.exp(fit.predict(which="linear")[label]))
        time = patients.loc[label, "futime"]
        assert row["mean"] == pytest.approx(law.expect(lb=time, ub=law.isf(1e-14), conditional=True), rel=2e-3)
        assert law.sf(row["obs_ci_upper"]) / law.sf(time) == pytest.approx(0.025, abs=1e-3)


@pytest.mark.parametrize("standard", [NORMAL, LOGISTIC, EXTREME])
def test_draws_between_limits_keep_their_digits_in_both_tails(standard):
    law = getattr(stats, standard.scipy_name)
    far = 6.0 if standard is EXTREME else 60.0
    assert law.logsf(within(standard, far, np.inf, 0.75)) - law.logsf(far) == pytest.approx(np.log(0.25))
    assert law.logcdf(within(standard, -np.inf, -60.0, 0.25)) - law.logcdf(-60) == pytest.approx(np.log(0.25))
    assert law.cdf(within(standard, -1.0, 2.0, 0.3)) == pytest.approx(0.7 * law.cdf(-1) + 0.3 * law.cdf(2))

"""What the observation model cannot take is refused by name, and a fit with no maximum says so."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nlmixed as nm

DATA = nm.datasets.load("Salamanders").assign(
    y=lambda d: d["Wtemp"], time=lambda d: d["count"] + 1.0, flag=lambda d: (d["Wtemp"] < 0).astype(int), text="a"
)
DATA.loc[::2, "text"] = "b"


@pytest.mark.parametrize(
    ("left", "options", "message"),
    [
        ("count", {"family": "truncated_poisson"}, r"is 0, which is out of range in rows .*add a `ziformula`"),
        ("count / 40", {"family": "beta_family"}, "greater than 0 and less than 1"),
        ("Surv(count, flag)", {"family": "weibull"}, "out of range in rows"),
        ("count / 40", {"family": "binomial"}, "numbers of trials in `weights`"),
        ("count", {"family": "poisson", "weights": "flag"}, "must be positive"),
        ("time", {"family": "gaussian(link = 'log')", "weights": "time"}, "no prior weights"),
        ("time", {"family": "poisson", "ziformula": "~ 1"}, "never 0"),
        ("y", {"family": "gaussian", "ziformula": "~ 1"}, "takes no `ziformula`"),
        ("count", {"family": "poisson", "dispformula": "~ DOY"}, "no dispersion"),
        ("count", {"family": "nbinom1", "correlation": "corAR1()"}, "`correlation` is not supported"),
        ("text", {"family": "cumulative"}, "is text, which has no order"),
        ("y", {"family": "cumulative"}, "categories, and the limit"),
        ("censored(y, left = y < 0)", {"family": "gaussian"}, r"write Surv\(y, observed"),
        ("censored(y, left = flag)", {"family": "gaussian"}, r"write Surv\(y, observed"),
        ("censored(y)", {"family": "gaussian"}, "needs a limit"),
        ("censored(y, 1, 0)", {"family": "gaussian"}, "not under its right limit"),
        ("censored(y, left = 100)", {"family": "gaussian"}, "Every value"),
        ("censored(count, right = 5)", {"family": "poisson"}, "takes no censored response"),
        ("Surv(time, count)", {"family": "weibull"}, "needs 1 for an event"),
        ("Surv(time, time + 1, flag)", {"family": "gaussian"}, "Delayed entry is for"),
        ("Surv(2, time, flag)", {"family": "weibull"}, "under the stop time, and is not in rows"),
        ("Surv(time, time + 1, flag, type = 'left')", {"family": "weibull"}, "a start, a stop and an event"),
        ("Surv(time, time - 1, type = 'interval2')", {"family": "weibull"}, "is over"),
        ("count[count]", {"family": "poisson"}, "picked by a condition"),
    ],
)
def test_models(left, options, message):
    with pytest.raises(nm.ModelError, match=message):
        nm.glmm(f"{left} ~ mined + (1 | site)", DATA, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "pql"}, "does not take `ziformula`"),
        ({"method": "lb"}, "choose from laplace, agq"),
        ({"curvature": "expected"}, "not known for `ziformula`"),
        ({"cov_type": "expected"}, "not known for `ziformula`"),
    ],
)
def test_ways_of_fitting(options, message):
    with pytest.raises(nm.UnsupportedError, match=message):
        nm.glmm("count ~ mined + (1 | site)", DATA, family="poisson", ziformula="~ 1").fit(**options)


@pytest.mark.parametrize(
    ("left", "family", "message"),
    [
        ("censored(rounded, left = log10(50))", "gaussian", "lie 0.001 inside that limit, as 1.7 does"),
        ("censored(blanked, left = -1)", "gaussian", "If a blank stands for"),
        ("Surv(blanked, y > -1, type = 'left')", "gaussian", "is missing in the censored rows"),
        ("grade", "cumulative", "that of the alphabet: 'high', 'low', 'mid'"),
    ],
)
def test_doubtful_responses(left, family, message):
    grade = pd.cut(DATA["y"], 3, labels=["low", "mid", "high"]).astype(str).astype("category")
    data = DATA.assign(rounded=(DATA["y"] + 2).clip(1.7), blanked=DATA["y"].where(DATA["y"] > -1), grade=grade)
    with pytest.warns(nm.DataWarning, match=message):
        nm.glmm(f"{left} ~ mined + (1 | site)", data, family=family)


def test_responses_that_raise_no_doubt():
    data = DATA.assign(grade=pd.cut(DATA["y"], 3, labels=["a", "b", "c"]), lloq=1 + 9 * DATA["flag"])
    nm.glmm("grade ~ mined", data, family="cumulative")
    nm.gls("censored(y, left = log10(lloq)) ~ mined", data)
    for limit in (2, 3, 20, 50, 400):  # a logarithm's last digit depends on who computes it
        data["v"] = np.log10(limit * np.exp(data["y"].clip(0)))
        fit = nm.gls(f"censored(v, left = log10({limit})) ~ mined", data).fit()
        assert f"{(data['y'] <= 0).sum()} (" in str(fit.summary())


def test_a_written_density_has_no_mean():
    model = nm.nlme("count ~ loglik(count * m - exp(m) - lgamma(count + 1))", DATA, random="m ~ 1 | site")
    fit = model.fit()
    assert fit.llf == pytest.approx(nm.glmm("count ~ (1 | site)", DATA, family="poisson").fit().llf)
    for call in (
        fit.predict,
        fit.simulate,
        fit.residuals,
        fit.get_prediction,
        fit.plot_vpc,
        fit.bootstrap,
    ):
        with pytest.raises(nm.UnsupportedError, match="loglik"):
            call()
    with pytest.raises(nm.ModelError, match="Use nlme or gnls"):
        nm.lme("y ~ loglik(DOY)", DATA, random="~ 1 | site")


def test_an_outcome_with_no_mean_leaves_the_others_theirs():
    formulas = ["y ~ a", "count ~ loglik(count * m - exp(m))", "Surv(time, flag) ~ g"]
    fit = nm.nlme(formulas, DATA, random="a ~ 1 | site", family=[None, None, "weibull"]).fit()
    alone = nm.lme("y ~ (1 | site)", DATA).fit(reml=False)
    assert_allclose(fit.resid["y"], alone.resid, atol=1e-3)
    assert list(fit.resid.isna().all()) == [False, True, True]
    assert list(fit.residuals("quantile").isna().any()) == [False, True, False]
    frame = fit.get_prediction(DATA.head(1), n_draws=500).summary_frame()
    assert list(frame.isna().iloc[0]) == [False] * 6 + [True] * 6 + [False] * 6
    assert list(fit.get_prediction(DATA.head(1), 0, which="linear").se_mean.isna().iloc[0]) == [False, True, False]
    with pytest.raises(nm.UnsupportedError, match="loglik"):
        fit.simulate()


def test_an_ordinal_curve_has_no_level_of_its_own():
    model = nm.nlme("pmin(count, 2) ~ level + exp(rate * DOY)", DATA, random="level ~ 1 | site", family="cumulative")
    with pytest.raises(nm.ModelError, match="'level' only shifts the curve"):
        model.fit()


def test_what_surv_cannot_repeat():
    fit = nm.glmm("Surv(time, flag) ~ mined + (1 | site)", DATA, family="lognormal").fit()
    for call in (fit.plot_vpc, fit.bootstrap):
        with pytest.raises(nm.UnsupportedError, match="Surv"):
            call()
    with pytest.raises(nm.UnsupportedError, match="kind='quantile'"):
        fit.residuals()
    with pytest.raises(nm.ModelError, match="is for a model with a `ziformula`"):
        fit.predict(which="zero")


def test_a_censored_fit_is_not_compared_with_one_of_the_limits():
    data = DATA.assign(y=DATA["y"].clip(lower=-1))
    fits = [nm.lme(f"{left} ~ DOY + (1 | site)", data).fit(reml=False) for left in ("y", "censored(y, left = -1)")]
    with pytest.raises(nm.ModelError, match="different responses"):
        nm.anova(*fits)


@pytest.mark.parametrize(
    ("left", "options", "message"),
    [
        ("count > 0", {"family": "poisson", "ziformula": "~ 1"}, "an extra 0 runs off to 0"),
        ("ifelse(mined == 'no', 2 + flag, count)", {"family": "nbinom2", "dispformula": "~ mined"}, "overdispersion"),
        ("ifelse(mined == 'no', 2 + flag, count)", {"family": "nbinom1", "dispformula": "~ mined"}, "overdispersion"),
        ("count + (mined == 'no')", {"family": "truncated_poisson", "ziformula": "~ mined"}, "predicted perfectly"),
        ("censored(y - 9 * (mined == 'no'), left = -2)", {"family": "gaussian"}, "predicted perfectly"),
        ("ifelse(mined == 'no', 2, pmin(count, 2))", {"family": "cumulative"}, "predicted perfectly"),
        ("ifelse(mined == 'yes', 0, pmin(count, 2))", {"family": "cumulative"}, "predicted perfectly"),
    ],
)
def test_no_maximum(left, options, message):
    with pytest.warns(nm.SeparationWarning, match=message):
        fit = nm.glmm(f"{left} ~ mined + (1 | spp)", DATA, **options).fit()
    assert not fit.converged
    assert np.isfinite(fit.llf)


@pytest.mark.parametrize(("family", "limit"), [("nbinom1", "poisson"), ("betabinomial", "binomial")])
def test_without_overdispersion_the_fit_ends_at_its_limit(family, limit):
    left = "count > 0" if limit == "poisson" else "cbind(1 + flag, 2 - flag)"
    fits = [nm.glmm(f"{left} ~ mined + (1 | site)", DATA, family=name).fit() for name in (family, limit)]
    assert fits[0].converged
    assert fits[0].llf == pytest.approx(fits[1].llf, abs=0.02)
    assert "phi is at the end of its range" in str(fits[0].summary())

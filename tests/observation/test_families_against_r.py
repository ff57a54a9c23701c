"""Fits against glmmTMB, ordinal and survival. See tests/reference/observation.R."""

import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nlmixed as nm

R = json.loads((Path(__file__).parents[1] / "reference" / "observation.json").read_text())
SALAMANDERS = nm.datasets.load("Salamanders").assign(
    w=lambda d: 1 + d["sample"] / 4,
    level=lambda d: d["count"].clip(upper=3),
    amount=lambda d: d["count"] * np.exp(d["DOY"] / 5),
    mined=lambda d: d["mined"].astype(str),
    site=lambda d: d["site"].astype(str),
)
MODELS = {
    "inflated": ("count ~ mined + (1 | site)", {"family": "poisson", "ziformula": "~ ."}),
    "crossed": ("count ~ mined + (1 | site) + (1 | spp)", {"family": "poisson", "ziformula": "~ DOY"}),
    "crossed_nbinom1": ("count ~ mined + (1 | site) + (1 | spp)", {"family": "nbinom1"}),
    "hurdle": ("count ~ mined + (1 | site)", {"family": "truncated_nbinom2", "ziformula": "~ mined + (1 | spp)"}),
    "gamma": (
        "amount ~ mined + (1 | site)",
        {"family": "Gamma('log')", "ziformula": "~ mined", "dispformula": "~ DOY"},
    ),
    "spread": ("Wtemp ~ DOY + (1 | site)", {"family": "gaussian", "dispformula": "~ mined"}),
    "weighted": ("count ~ mined + (1 | site)", {"family": "nbinom2", "weights": "w"}),
}


@cache
def fitted(name):
    formula, options = MODELS[name]
    return nm.glmm(formula, SALAMANDERS, **options).fit(curvature="observed")


@pytest.mark.parametrize("name", MODELS)
def test_as_glmmtmb(name):
    fit = fitted(name)
    assert fit.converged
    assert fit.llf == pytest.approx(R[name]["llf"], abs=1e-4)
    assert_allclose(fit.fe_params, R[name]["fe"], atol=1e-3)
    assert_allclose(fit.bse_fe, R[name]["se"], rtol=5e-3)
    prediction = fit.get_prediction(SALAMANDERS.iloc[[0, 99, 299]])
    assert_allclose(prediction.predicted_mean, R[name]["mean"], rtol=1e-3)
    assert_allclose(np.diag(prediction.cov_mean()), prediction.se_mean**2)
    # A generalized linear model's random effects have the expected information, as in lme4, and not the observed.
    assert_allclose(prediction.se_mean, R[name]["mean_se"], rtol=0.03 if name == "weighted" else 3e-3)


@pytest.mark.parametrize("name", ["crossed", "gamma", "weighted"])
def test_saved_and_pickled(name, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "fit.zip")
    for other in (nm.load(tmp_path / "fit.zip"), pickle.loads(pickle.dumps(fit))):
        assert other.llf == fit.llf
        assert_allclose(other.bse, fit.bse, rtol=1e-6)
        assert_allclose(other.predict(), fit.predict(), rtol=1e-8)


def test_the_parts_of_a_prediction():
    fit = fitted("gamma")
    is_mined = SALAMANDERS["mined"] == "yes"
    zero = 1 / (1 + np.exp(-fit.params["zi.Intercept"] - fit.params["zi.mined[T.yes]"] * is_mined))
    assert_allclose(fit.predict(which="zero"), zero)
    assert_allclose(fit.predict(), (1 - zero) * fit.predict(which="conditional"))
    assert_allclose(fit.predict(which="conditional"), np.exp(fit.predict(which="linear")))
    shape = np.exp(fit.params["disp.Intercept"] + fit.params["disp.DOY"] * SALAMANDERS["DOY"])
    assert_allclose(fit.predict(which="dispersion"), shape)
    limits = fit.get_prediction(pd.DataFrame({"mined": ["no"], "DOY": [0]}), 0, which="zero").conf_int()
    assert_allclose(np.log(limits / (1 - limits)).iloc[0], fit.conf_int().loc["zi.Intercept"])


@pytest.mark.parametrize("name", ["inflated", "hurdle", "gamma"])
def test_draws_have_the_predicted_mean_and_give_normal_quantile_residuals(name):
    fit = fitted(name)
    draws = fit.simulate(60, level=None, seed=3)
    assert draws.to_numpy().mean() == pytest.approx(fit.predict().mean(), rel=0.03)
    formula, options = MODELS[name]
    again = nm.glmm(formula, SALAMANDERS.assign(**{formula.split()[0]: draws[0]}), **options)
    residuals = again.fit(hold=fit.params.to_dict()).residuals("quantile")
    assert abs(residuals.mean()) < 0.12
    assert residuals.std() == pytest.approx(1, abs=0.1)


def test_terms_of_the_zero_part_are_dropped_and_tested():
    fit = fitted("gamma")
    table = fit.drop1()
    formula, options = MODELS["gamma"]
    for term, change in (("zi.mined", {"ziformula": "~ 1"}), ("disp.DOY", {"dispformula": None})):
        small = nm.glmm(formula, SALAMANDERS, **options | change).fit(curvature="observed")
        assert table.loc[term, "llf"] == pytest.approx(small.llf, abs=1e-5)
        assert nm.anova(small, fit)["pvalue"].iloc[1] == pytest.approx(table.loc[term, "pvalue"], rel=1e-3)
    other = nm.glmm(formula, SALAMANDERS, **options | {"ziformula": "~ DOY + cover"}).fit()
    assert nm.anova(fit, other)["pvalue"].isna().all()


def test_ordinal_as_clmm():
    fit = nm.glmm("level ~ mined * DOY + (1 | site)", SALAMANDERS, family="cumulative(link = 'probit')").fit("agq")
    assert fit.llf == pytest.approx(R["ordinal"]["llf"], abs=1e-4)
    assert list(fit.fe_params.index[3:]) == ["0|1", "1|2", "2|3"]
    assert_allclose(np.roll(fit.fe_params, 3), R["ordinal"]["fe"], atol=1e-3)
    assert_allclose(np.roll(fit.bse_fe, 3), R["ordinal"]["se"], rtol=2e-3)
    latent = pd.DataFrame(R["ordinal"]["latent"])
    assert_allclose(fit.emmeans("mined").summary_frame()[["estimate", "se"]], latent, atol=1e-3)
    assert_allclose([fit.rsquared_conditional, fit.rsquared_marginal], R["ordinal"]["r2"], atol=1e-3)
    effects = fit.ranef_table()
    assert_allclose(np.sort(effects.iloc[:, 0]), np.sort(R["ordinal"]["effects"]), atol=1e-3)
    assert_allclose(np.sort(effects.iloc[:, 1] ** 2), np.sort(R["ordinal"]["variances"]), rtol=2e-3)


def test_labelled_categories_as_clm():
    labels = ["none", "one", "two", "many"]
    data = SALAMANDERS.assign(level=pd.Categorical.from_codes(SALAMANDERS["level"], labels))
    fit = nm.glmm("level ~ mined * DOY", data, family="cumulative").fit()
    probabilities = fit.predict(data.iloc[[0, 99]].drop(columns="level"), which="probabilities")
    assert list(probabilities) == labels
    assert_allclose(probabilities, R["categories"]["probabilities"], atol=1e-5)
    prediction = fit.get_prediction(data.iloc[[0, 99]], which="probabilities")
    frame = pickle.loads(pickle.dumps(prediction)).summary_frame()
    assert list(frame.index[:4]) == [(0, label) for label in labels]
    assert_allclose(frame.iloc[:, 1:].T, np.reshape(list(R["categories"]["errors"].values()), (3, -1)), rtol=1e-3)
    assert_allclose(prediction.predicted_mean, probabilities)
    balanced = nm.glmm("level ~ C(mined, Sum) * DOY", data, family="cumulative").fit()
    assert_allclose(fit.anova(3)["F"], balanced.tvalues[:3] ** 2, rtol=5e-3)
    draws = fit.simulate(20, seed=1)
    assert list(draws[0].cat.categories) == labels
    assert_allclose(
        [(draws == label).to_numpy().mean() for label in labels], fit.predict(which="probabilities").mean(), atol=0.02
    )


def patients():
    data = nm.datasets.load("pbcseq").drop_duplicates("id")
    time = data["futime"]
    floor = time // 500 * 500
    is_exact = data["id"].astype(int) % 3 == 0
    return data.assign(
        lo=time.where(is_exact, floor).where(time >= 500),
        hi=time.where(is_exact, floor + 500).where((data["status"] == 2) | (time < 500)),
    )


@pytest.mark.parametrize("family", R["lifetimes"])
@pytest.mark.parametrize("kind", ["right", "left", "interval2"])
def test_lifetimes_as_survreg(family, kind):
    ends = "lo, hi" if kind == "interval2" else "futime, status == 2"
    fit = nm.glmm(f"Surv({ends}, type = '{kind}') ~ log(bili)", patients(), family=family).fit()
    expected = R["lifetimes"][family][kind]
    assert fit.llf == pytest.approx(expected["llf"], abs=1e-5)
    assert_allclose(fit.fe_params, expected["fe"], rtol=1e-3)
    assert_allclose(fit.bse_fe, expected["se"], rtol=1e-3)
    assert np.isfinite(fit.residuals("quantile")).all()
    if family != "gaussian":
        survival = fit.predict(patients().head(1), which="survival", times=[0, 100, 2000])
        assert_allclose(survival.iloc[0], [1, *expected["survival"]], atol=1e-4)


def test_inverse_gaussian_as_glm():
    fit = nm.glmm("Reaction / 300 ~ Days", nm.datasets.load("sleepstudy"), family="inverse.gaussian").fit()
    assert_allclose(fit.fe_params, R["inverse_gaussian"]["fe"], rtol=1e-4)
    assert fit.llf == pytest.approx(R["inverse_gaussian"]["llf"], abs=1e-5)
    frame = fit.get_prediction().summary_frame()
    assert (frame["obs_ci_lower"] < frame["mean_ci_lower"]).all() and (frame["mean_ci_lower"] < frame["mean"]).all()


def test_weights_are_the_trials_of_a_proportion():
    cbpp = nm.datasets.load("cbpp")
    counted = nm.glmm("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, family="binomial").fit()
    weighted = nm.glmm("incidence / size ~ period + (1 | herd)", cbpp, family="binomial", weights="size").fit()
    assert weighted.llf == pytest.approx(counted.llf)
    assert_allclose(weighted.simulate(2, seed=1), counted.simulate(2, seed=1))


def test_a_whole_weight_repeats_its_row():
    repeated = SALAMANDERS.loc[SALAMANDERS.index.repeat(SALAMANDERS["sample"].astype(int))]
    data = SALAMANDERS.assign(sample=SALAMANDERS["sample"].astype(int))
    for formula, family in (("count ~ mined + (1 | site)", "poisson"), ("level ~ mined + (1 | site)", "cumulative")):
        weighted = nm.glmm(formula, data, family=family, weights="sample").fit()
        plain = nm.glmm(formula, repeated, family=family).fit()
        assert weighted.llf == pytest.approx(plain.llf)
        assert_allclose(weighted.bse, plain.bse, rtol=1e-3)
        assert_allclose(weighted.ranef_table(), plain.ranef_table(), atol=1e-3)

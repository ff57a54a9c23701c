"""Fitted values, predictions and their intervals."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from prediction_cases import Dense, R, column, fitted, held_at, two_outcomes
from scipy import optimize, special, stats

import nlmixed as nm


@pytest.mark.parametrize("name", ["ovary", "rats", "pixel", "theoph"])
def test_fitted_values_and_predictions_match_nlme(name):
    res, want = fitted(name)[0], R[name]
    for level, own in enumerate(want["levels"]):
        assert_allclose(res.predict(level=level).iloc[want["rows"]], own["fitted"], rtol=5e-4)
        assert_allclose(res.predict(pd.DataFrame(want["new"]), level), own["predict"], rtol=5e-4)
    assert res.fittedvalues.equals(res.predict())


def test_population_intervals_match_lmertest():
    data = nm.datasets.load("sleepstudy").drop([*range(2, 9), 24, *range(60, 64)])
    res = nm.lme("Reaction ~ Days + (Days | Subject)", data).fit()
    found, want = res.get_prediction(pd.DataFrame({"Days": [0, 4, 12]}), 0), np.array(R["sleep"]["means"])
    assert_allclose(found.summary_frame().iloc[:, :4], want[:, [0, 1, 3, 4]], rtol=1e-4)
    assert_allclose(found.df, want[:, 2], rtol=2e-3)
    assert_allclose(next(iter(res.random_effects_cov.values())), R["sleep"]["conditional"], rtol=1e-3)


def test_intervals_without_random_effects_are_those_of_least_squares():
    res, data = fitted("ols")
    want = smf.ols("distance ~ age * Sex", data).fit().get_prediction(data).summary_frame(0.1)
    pd.testing.assert_frame_equal(res.get_prediction(data).summary_frame(0.1), want, rtol=1e-5)


@pytest.mark.parametrize("level", [0, "id", "site"])
def test_intervals_count_the_joint_error_of_fixed_and_random_effects(level):
    res, data = two_outcomes()
    dense = Dense(data, res)
    known = {0: 0 * dense.G, "id": dense.outer, "site": dense.G}[level]
    mean, from_fixed, from_random = dense.conditional(known)
    frame = res.with_inference(df="normal").get_prediction(data, level).summary_frame()
    assert frame.index.equals(data.index)
    assert_allclose(column(frame, "mean"), mean, atol=1e-6)
    assert_allclose(column(frame, "mean_se") ** 2, from_fixed + from_random, rtol=1e-6)
    total = from_fixed + from_random + np.diag(dense.G - known + dense.R)
    assert_allclose(column(frame, "obs_ci_upper"), mean + stats.norm.ppf(0.975) * np.sqrt(total), atol=1e-6)


def test_estimated_variances_add_prasad_and_raos_term():
    res = nm.lme("travel ~ 1", nm.datasets.load("Rail"), random="~ 1 | Rail").fit()
    (between, within), total = res.params.iloc[1:], res.cov_re.iloc[0, 0] + res.scale / 3
    slopes = np.array([between * within**2, -within * between**2]) * 2 / 3 / total**2  # of between^2 / total
    deviation = res.residuals(level=0).groupby(nm.datasets.load("Rail")["Rail"]).transform("mean")
    extra = res.get_prediction().se_mean ** 2 - res.with_inference(df="normal").get_prediction().se_mean ** 2
    assert_allclose(extra, 2 * deviation**2 * (slopes @ res.cov_params().iloc[1:, 1:] @ slopes), rtol=1e-3)


def test_each_stratum_has_its_own_prediction_band():
    res, _ = fitted("strata")
    new = pd.DataFrame({"age": 10, "Sex": ["Male", "Female", "Male"]})
    frame = res.with_inference(df="normal").get_prediction(new, 0).summary_frame()
    sd = res.params[[f"sd(Intercept | Subject[{sex}])" for sex in new["Sex"]]].to_numpy()
    variance = ((frame["obs_ci_upper"] - frame["mean"]) / stats.norm.ppf(0.975)) ** 2
    assert_allclose(variance, frame["mean_se"] ** 2 + sd**2 + res.scale)


def test_bands_under_a_shared_t_weight_are_t_quantiles():
    model, data = fitted("robust")[0].model, fitted("robust")[1]
    res = held_at(model, [17, 0.6, 0, 1.5, 1.2, 4])
    new = data[data["Subject"] == "M09"]
    residual = (new["distance"] - res.predict(new, 0)).to_numpy()
    V = 1.5**2 + 1.2**2 * np.eye(4)
    inflation = (4 + residual @ np.linalg.solve(V, residual)) / (4 + 4)
    left = 1.5**2 - 1.5**4 * np.linalg.inv(V).sum()
    for level, df, variance in ((0, 4, V[0, 0]), (1, 8, inflation * (left + 1.2**2))):
        frame = res.get_prediction(new, level).summary_frame()
        assert_allclose(frame["obs_ci_upper"] - frame["mean"], stats.t.ppf(0.975, df) * np.sqrt(variance), rtol=0.02)
    assert_allclose(frame["mean_se"] ** 2, inflation * left * 8 / 6)


def test_a_subjects_error_under_separate_weights_is_near_the_exact_posteriors():
    data = fitted("robust")[1]
    model = nm.lme("distance ~ age", data, random="~ 1 | Subject", resid_dist="t(4)", re_dist="t(4)")
    res = held_at(model, [17, 0.65, 1.8, 1.1, 4, 4], method="laplace")
    residual, b = res.residuals(level=0).to_numpy().reshape(-1, 4), np.linspace(-15, 15, 3001)
    squares = np.square((residual[:, :, None] - b) / 1.1).sum(axis=1)
    mass = special.softmax(-4 * np.log(4 + squares) - 2.5 * np.log(4 + (b / 1.8) ** 2), axis=1)
    ratio = res.get_prediction().se_mean[::4] / np.sqrt(mass @ b**2 - (mass @ b) ** 2)
    assert ratio.between(0.9, 1.15).all()  # an approximation, which errs on the wide side for gross outliers


def test_a_nonlinear_band_is_skewed_as_the_curve_is():
    res = held_at(fitted("theoph")[0].model, [-2.4, 0.5, -3.2, 0, 0.5, 0.3])
    new = pd.DataFrame({"Dose": [4.0], "Time": [3.0]})
    centre = res.predict(new, 0).item()

    z = np.linspace(-6, 6, 2001)
    mass = special.softmax(-(z**2) / 2)

    def below(y):  # the curve is proportional to exp(-lCl)
        return mass @ special.ndtr((y - centre * np.exp(z / 2)) / 0.3)

    want = [optimize.brentq(lambda y, p=p: below(y) - p, 0, 50, xtol=1e-4) for p in (0.025, 0.975)]
    assert_allclose(res.get_prediction(new, 0).conf_int(obs=True).iloc[0], want, rtol=0.02)


def test_link_and_response_scales_agree():
    res, data = fitted("herds")
    link, mean = (res.get_prediction(data, which=which).summary_frame() for which in ("linear", "mean"))
    limits = ["mean", "mean_ci_lower", "mean_ci_upper"]
    assert_allclose(special.expit(link[limits]), mean[limits])
    assert_allclose(mean["mean_se"], link["mean_se"] * mean["mean"] * (1 - mean["mean"]))
    assert "obs_ci_lower" not in link


def test_binomial_bands_need_only_the_number_of_trials():
    res = held_at(fitted("herds")[0].model, [-1, 0, 0, 0, 0], method="pql")
    new = pd.DataFrame({"period": [1, 2], "size": [10, 50]})
    want = stats.binom.ppf([0.075, 0.925], new[["size"]], special.expit(-1)) / new[["size"]].to_numpy()
    assert_allclose(res.get_prediction(new, 0).conf_int(True, 0.15), want)
    found = res.get_prediction(new[["period"]], 0)
    assert list(found.summary_frame()) == ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
    with pytest.raises(nm.UnsupportedError, match="number of trials"):
        found.conf_int(obs=True)


def test_the_population_average_of_a_log_link_has_a_closed_form():
    res, data = fitted("counts")
    sd, new = res.params.iloc[-1], data.iloc[[0, -1]]
    want = res.predict(new, 0) * np.exp(sd**2 / 2)
    found = res.get_prediction(new, marginal=True)
    assert_allclose(res.predict(new, marginal=True), want, rtol=1e-9)
    slopes = np.column_stack([np.ones(2), new["trt"] != "placebo", new["period"], [sd, sd]])
    assert_allclose(found.se_mean, want * np.sqrt(np.diag(slopes @ res.cov_params() @ slopes.T)), rtol=1e-4)


def test_the_population_average_of_a_curve_is_the_mean_of_simulated_subjects():
    res, _ = fitted("theoph")
    new = pd.DataFrame({"Subject": range(200_000), "Dose": 4.0, "Time": 1.0})
    draws, average = res.simulate(new=new, seed=1)[0], res.predict(new[:1], marginal=True).item()
    assert abs(draws.mean() - average) < 4 * draws.sem() < abs(average - res.predict(new[:1], 0).item())


def test_a_mean_that_may_not_exist_is_refused():
    res = fitted("theoph")[0].model.update(dist="t(4)").fit()
    with pytest.raises(nm.UnsupportedError, match="need not have a mean"):
        res.predict(marginal=True)


def test_unseen_groups_need_a_choice():
    res, _ = fitted("pixel")
    new = pd.DataFrame({"Dog": [1, 99, 1, 1], "Side": ["L", "L", "new", None], "day": 4.0}, index=[7, 7, 2, 0])
    with pytest.raises(nm.DataError, match="Dog 99 has not been observed"):
        res.predict(new)
    own, dog, population = res.predict(new[:1]).item(), res.predict(new[:1], "Dog").item(), res.predict(new, 0).iloc[0]
    assert_allclose(res.predict(new, unseen="population"), [own, population, dog, np.nan])
    assert_allclose(res.predict(new, unseen="nan"), [own, np.nan, np.nan, np.nan])
    assert res.predict(new, unseen="nan").index.equals(new.index)
    frame = res.get_prediction(new, unseen="population").summary_frame()
    assert_allclose(frame.iloc[1], res.get_prediction(new[["day"]], 0).summary_frame().iloc[1])


def test_results_keep_the_callers_rows():
    data = nm.datasets.load("Orthodont").sample(frac=1, random_state=0).rename(index=lambda k: f"row {k // 2}")
    data.iloc[[3, 50], data.columns.get_loc("distance")] = np.nan
    before = data.copy()
    res = nm.lme("distance ~ poly(age, 2) + Sex", data, random="~ 1 | Subject").fit()
    used = data.dropna()
    assert res.resid.index.equals(used.index)
    assert_allclose(res.fittedvalues.to_numpy() + res.resid.to_numpy(), used["distance"])
    assert_allclose(res.predict(used[:3]), res.fittedvalues[:3])  # the basis and the contrasts are the fit's
    assert res.predict(data).notna().all()
    pd.testing.assert_frame_equal(data, before)


def test_doses_come_from_the_new_data_or_else_from_the_fit():
    res, data = fitted("pheno")
    coef, times = np.exp(res.coef().loc[3]), np.array([50.0, 3.0])

    def curve(given):
        since = times[:, None] - given["time"].to_numpy()
        return (given["dose"].to_numpy() / coef["lV"] * np.exp(-coef["lCl"] / coef["lV"] * since) * (since > 0)).sum(
            axis=1
        )

    new = pd.DataFrame({"Subject": 3, "time": times})
    assert_allclose(res.predict(new), curve(data[data["Subject"] == 3].dropna(subset="dose")))
    regimen = pd.DataFrame({"Subject": 3, "time": [0.0, 24.0], "dose": [30.0, 5.0]})
    assert_allclose(res.predict(pd.concat([new, regimen]))[:2], curve(regimen))


def test_a_sample_taken_just_after_a_dose_stays_after_it():
    res, data = fitted("pheno")
    peaks = data[data["time"] == 0].assign(conc=lambda d: d["dose"] / d["Wt"], dose=np.nan)
    data = pd.concat([data, peaks], ignore_index=True)
    res = held_at(res.model.update(data=data), res.params)
    assert res.fittedvalues.min() > 0
    assert_allclose(res.predict(data.dropna(subset="conc")), res.fittedvalues)


def test_a_prediction_survives_pickling_and_changes_to_its_frame():
    res, data = fitted("strata")
    new = data.head().copy()
    found, want = res.get_prediction(new, 0), res.get_prediction(new, 0).summary_frame()
    new.loc[:, "age"] = 0
    for own in (found, pickle.loads(pickle.dumps(found))):
        pd.testing.assert_frame_equal(own.summary_frame(), want)


def test_a_gamma_band_has_the_gammas_quantiles():
    model = nm.glmm("I(y + 1) ~ 1 + (1 | subject)", nm.datasets.load("epil"), family='Gamma(link = "log")')
    band = held_at(model, [1, 0, 0.5], method="pql").get_prediction(pd.DataFrame(index=[0]), 0).conf_int(obs=True)
    assert_allclose(band.iloc[0], stats.gamma.ppf([0.025, 0.975], 4, scale=np.exp(1) / 4), rtol=2e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res, new: res.predict(new.assign(Sex="Other")), "level 'Other'"),
        (lambda res, new: res.predict(new.drop(columns="age")), "'age' is not in the data"),
        (lambda res, new: res.predict(new.assign(age=np.nan)), "No row"),
        (lambda res, new: res.predict(new[:0]), "No row"),
        (lambda res, new: res.predict(new.to_numpy()), "data frame"),
        (lambda res, new: res.predict(new, 2), "level=2"),
        (lambda res, new: res.predict(new, which="link"), "which"),
        (lambda res, new: res.predict(unseen="zero"), "unseen"),
        (lambda res, new: res.predict(new, 1, marginal=True), "marginal=True"),
        (lambda res, new: res.get_prediction(new).summary_frame(95), "alpha"),
        (lambda res, new: res.get_prediction(new, n_draws=3), "n_draws"),
        (lambda res, new: res.simulate(0), "n_sim"),
    ],
)
def test_bad_requests_are_explained(call, message):
    res, data = fitted("strata")
    with pytest.raises(nm.ModelError, match=message):
        call(res, data.head())


def test_intervals_cover_in_a_nonlinear_model():
    rng, hits = np.random.default_rng(0), []
    data = pd.DataFrame({"id": np.repeat(range(30), 6), "t": np.tile([0.5, 1, 2, 4, 8, 3], 30)})
    is_held_out, new = data["t"] == 3, data[data["t"] == 3]
    for _ in range(15):
        b = rng.normal([2, -1], [0.3, 0.2], (2, 30, 2))[:, data["id"]]
        own, other = np.exp(b[..., 0] - np.exp(b[..., 1]) * data["t"].to_numpy())
        y, y_other = rng.normal([own, other], 0.25)
        model = nm.nlme(
            "y ~ exp(a - exp(k) * t)", data.assign(y=y)[~is_held_out], random="pdDiag(a + k ~ 1)", groups="id",
            start={"a": 2, "k": -1},
        )  # fmt: skip
        res = model.fit()
        subject, population = res.get_prediction(new, n_draws=2048), res.get_prediction(new, 0, n_draws=2048)
        pairs = (subject.conf_int(), own), (subject.conf_int(True), y), (population.conf_int(True), y_other)
        hits.append(
            [pd.Series(truth)[is_held_out].between(band["lower"], band["upper"]).mean() for band, truth in pairs]
        )
    assert_allclose(np.mean(hits, axis=0), 0.95, atol=0.035)  # three standard errors


def test_bands_under_proportional_errors_do_not_follow_the_mode_downwards():
    """With sd = f / 4 and f = exp(b), the band is that of b's conditional density."""
    data = pd.DataFrame({"id": [0, 0, 1, 1, 2, 2], "y": [0.8, 1.3, 2.0, 3.1, 0.5, 0.4]})
    model = nm.nlme("y ~ exp(a)", data, random="a ~ 1 | id", weights="varPower(fixed = 1)", start={"a": 0})
    res = model.fit("agq", hold={"a": 0, "sd(a | id)": 1, "sd(Residual)": 0.25})
    frame = res.get_prediction(data[2:3]).summary_frame().iloc[0]
    b = np.linspace(-1, 4, 20001)
    density = stats.norm.pdf(b) * stats.norm.pdf([[2.0], [3.1]], np.exp(b), np.exp(b) / 4).prod(axis=0)
    ends = np.interp([0.025, 0.975], density.cumsum() / density.sum(), np.exp(b))
    assert_allclose(frame[["mean_ci_lower", "mean_ci_upper"]], ends, rtol=0.01)
    assert_allclose(frame["mean"], res.fittedvalues[2])

"""Residuals, random effects and outliers, against R and dense formulas."""

import numpy as np
import pandas as pd
import pytest
from nlmixed._kernels.mixtures import Kind
from numpy.testing import assert_allclose
from prediction_cases import Dense, R, fitted, held_at, two_outcomes
from scipy import integrate, stats

import nlmixed as nm
from nlmixed.prediction.weights import WeightLaw

NLME = ["ovary", "rats", "pixel", "theoph"]


def assert_by_group(found, want):
    found = found.set_axis(["/".join(map(str, np.atleast_1d(label))) for label in found.index]).loc[want["index"]]
    size = np.abs(want["values"]).max(axis=0)
    assert_allclose(found / size, want["values"] / size, atol=1e-3)


@pytest.mark.parametrize("name", NLME)
def test_residuals_and_their_autocorrelation_match_nlme(name):
    res, want = fitted(name)[0], R[name]
    for level, own in enumerate(want["levels"]):
        for kind in ("pearson", "normalized"):
            assert_allclose(res.residuals(kind, level).iloc[want["rows"]], own[kind], rtol=1e-3, atol=2e-3)
    assert_allclose(res.acf()["acf"], want["acf"], atol=1e-3)
    assert_allclose(res.acf(3, "normalized")["acf"], want["acf_normalized"], atol=1e-3)


@pytest.mark.parametrize("name", NLME)
def test_random_effects_and_coefficients_match_nlme(name):
    res, want = fitted(name)[0], R[name]
    for level, (effects, coefficients) in enumerate(zip(want["ranef"], want["coef"], strict=True), 1):
        assert_by_group(res.ranef(level), effects)
        assert_by_group(res.coef(level), coefficients)
    assert_by_group(res.ranef(1, standard=True), want["standard"])


def test_variograms_match_nlme():
    res, want = fitted("rats")[0], R["rats"]
    for found, table in (
        (res.variogram(max_distance=42), want["variogram"]),
        (res.variogram("Time", "normalized", robust=True), want["robust"]),
        (res.variogram(bins=[0, 10, 30, 70]), want["classes"]),
        (fitted("wheat")[0].variogram()[1:], R["wheat"]["variogram"][1:]),  # nlme leaves the very closest pairs out
    ):
        assert_allclose(found[["semivariance", "distance", "n_pairs"]], table, rtol=3e-3)


def test_spatial_residuals_use_every_pair_and_are_decorrelated_as_in_nlme():
    res = fitted("wheat")[0]
    assert res.variogram()["n_pairs"].sum() == 224 * 223 // 2
    assert_allclose(res.residuals("normalized")[:30], R["wheat"]["normalized"], atol=1e-3)


def test_a_subjects_covariance_matches_nlme():
    res = fitted("rats")[0]
    assert_allclose(res.marginal_cov(1), R["rats"]["marginal"], rtol=1e-3)
    assert_allclose(res.marginal_cov(1, level=1), R["rats"]["conditional"], rtol=1e-3, atol=1e-3)


def test_a_family_matches_lme4():
    want = R["cbpp"]
    res = held_at(fitted("herds")[0].model, want["params"], method="pql")
    assert_allclose(res.predict(which="linear"), want["link"], atol=1e-4)
    assert_allclose(res.fittedvalues, want["fitted"], atol=1e-4)
    assert_allclose(res.resid_pearson, want["pearson"], atol=1e-4)
    assert_allclose(res.resid_deviance, want["deviance"], atol=1e-4)
    assert_allclose(res.ranef_table()["sd"], want["sd"], atol=1e-4)
    data, mean = fitted("herds")[1], res.predict(level=0)
    pearson = (data["incidence"] / data["size"] - mean) / np.sqrt(mean * (1 - mean) / data["size"])
    assert_allclose(res.residuals("pearson", 0), pearson)


@pytest.mark.parametrize(("dist", "inflation"), [("normal", 1), ("t(5)", 5 / 3)])
def test_covariances_and_distances_match_dense_formulas(dist, inflation):
    res, data = two_outcomes(dist)
    data = data[data["id"] == "s4"]
    dense = Dense(data, res)
    own, n = np.ix_(dense.seen, dense.seen), dense.seen.sum()
    V, residual = (dense.G + dense.R)[own], (dense.y - dense.X @ dense.beta)[dense.seen]
    assert_allclose(res.marginal_cov("s4"), inflation * V, atol=1e-10)
    assert_allclose(res.marginal_cov("s4", "id", scale_matrix=True), (dense.inner + dense.R)[own], atol=1e-10)

    distance, row = residual @ np.linalg.solve(V, residual), res.outliers().loc["s4"]
    weight = 1 if dist == "normal" else (5 + n) / (5 + distance)
    pvalue = stats.chi2.sf(distance, n) if dist == "normal" else stats.f.sf(distance / n, n, 5)
    assert_allclose(row[["nobs", "distance", "pvalue", "error_weight"]], [n, distance, pvalue, weight], rtol=1e-5)

    D, Z = (
        res.cov_re.to_numpy(),
        np.kron(np.column_stack([np.ones(10), data["site"] == "a", data["site"] == "b"]), np.eye(2)),
    )
    prior = np.kron(np.diag([1, 0, 0]), D[:2, :2]) + np.kron(np.diag([0, 1, 1]), D[2:, 2:])
    gain = np.linalg.solve(V, Z[dense.seen] @ prior).T
    spread = 1 if dist == "normal" else (5 + distance) / (5 + n - 2)
    assert_allclose(res.random_effects["s4"], gain @ residual, atol=1e-4)
    assert_allclose(res.random_effects_cov["s4"], spread * (prior - gain @ Z[dense.seen] @ prior), atol=1e-5)
    assert res.random_effects["s4"].index[2] == "site[a].y1.Intercept"


def test_shrinkage_in_a_balanced_design_follows_the_reliability():
    res = nm.lme("travel ~ 1", nm.datasets.load("Rail"), random="~ 1 | Rail").fit()
    variance = res.cov_re.iloc[0, 0]
    assert res.shrinkage()["Intercept | Rail"] == pytest.approx(
        1 - np.sqrt(variance / (variance + res.scale / 3)), rel=1e-3
    )
    assert res.shrinkage()["Residual"] == pytest.approx(1 - res.resid_pearson.std())


def test_the_two_distances_tell_odd_measurements_from_an_odd_subject():
    data = nm.datasets.load("sleepstudy")
    data.loc[data["Subject"] == 335, "Reaction"] += 300
    data.loc[data.index[data["Subject"] == 369][4], "Reaction"] += 300
    table = nm.lme("Reaction ~ Days", data, random="~ Days | Subject", dist="t(4)").fit().outliers()
    assert (table["effect_distance"].idxmax(), table["error_distance"].idxmax()) == (335, 369)


def test_separate_weights_are_the_posterior_means_of_a_stochastic_fit():
    curve = "conc ~ Dose * exp(ka) / (exp(V + ka) - exp(Cl)) * (exp(-exp(Cl - V) * Time) - exp(-exp(ka) * Time))"
    model = nm.nlme(
        curve, nm.datasets.load("Theoph120"), random="pdDiag(ka + V + Cl ~ 1)", groups="Subject",
        resid_dist="t(3.5)", re_dist="slash(1.5)", start={"ka": 0.4, "V": -0.8, "Cl": -3.2},
    )  # fmt: skip
    table = model.fit("saem", seed=1).outliers()
    assert table["error_weight"].nsmallest(2).to_dict() == pytest.approx({5: 0.23, 2: 0.33}, abs=0.015)  # quadrature
    assert "pvalue" not in table


@pytest.mark.parametrize(
    ("mixture", "prior"),
    [((Kind.STUDENT, 4.0, 0.0), stats.gamma(2, scale=0.5)), ((Kind.SLASH, 1.5, 0.0), stats.beta(1.5, 1))],
)
def test_a_weights_posterior_matches_integration(mixture, prior):
    law = WeightLaw(mixture, np.array([5.0]), np.array([12.0]))

    def mass(power, end=None):
        return integrate.quad(
            lambda w: w ** (2.5 + power) * np.exp(-6 * w) * prior.pdf(w), 0, end or prior.support()[1]
        )[0]

    assert_allclose([law.mean()[0], law.inverse_mean()[0]], [mass(1) / mass(0), mass(-1) / mass(0)], rtol=1e-6)
    assert mass(0, law.quantile(0.3)[0]) / mass(0) == pytest.approx(0.3)
    assert law.survival(law.distance, law.size)[0] == pytest.approx(prior.expect(lambda w: stats.chi2.sf(12 * w, 5)))


def test_a_contaminated_weight_takes_its_two_values_in_proportion():
    law = WeightLaw((Kind.CONTAMINATED, 0.2, 0.25), np.array([5.0]), np.array([12.0]))
    wide, narrow = 0.2 * stats.chi2.pdf(3, 5) / 4, 0.8 * stats.chi2.pdf(12, 5)
    share = wide / (wide + narrow)
    assert_allclose(law.quantile(share + np.array([-1e-6, 1e-6])), [0.25, 1])
    assert law.inverse_mean()[0] == pytest.approx(1 + 3 * share)


def test_serial_diagnostics_follow_time_and_not_the_frames_order():
    res, data = fitted("theoph")
    shuffled = res.model.update(data=data.sample(frac=1, random_state=0)).fit()
    pd.testing.assert_frame_equal(shuffled.acf(time="Time"), res.acf(), atol=1e-4)
    assert two_outcomes()[0].acf(2).index.tolist() == [(y, lag) for y in ("y1", "y2") for lag in range(3)]


@pytest.mark.parametrize(
    ("name", "call", "message"),
    [
        ("ols", lambda res: res.ranef(), "no random effects"),
        ("pixel", lambda res: res.coef(0), "population"),
        ("pixel", lambda res: res.residuals("studentized"), "kind"),
        ("pixel", lambda res: res.marginal_cov("Rex"), "not a subject"),
        ("pixel", lambda res: res.variogram("days"), "Did you mean 'day'"),
        ("pixel", lambda res: res.variogram("day", max_distance=0.1), "no variogram"),
        ("pixel", lambda res: res.acf(-1), "max_lag"),
    ],
)
def test_bad_requests_are_explained(name, call, message):
    with pytest.raises(nm.ModelError, match=message):
        call(fitted(name)[0])

"""Satterthwaite's and Kenward and Roger's degrees of freedom, against lmerTest, pbkrtest and dense formulas."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dense import same
from numpy.testing import assert_allclose

import nlmixed as nm

CASES = json.loads((Path(__file__).parent.parent / "reference/refits.json").read_text())["degrees"]


def thinned(name):
    """Unbalanced, with the factors' levels in alphabetical order."""
    data = nm.datasets.load(name)
    number = np.arange(1, len(data) + 1)
    data = data[(number % 7 != 3) & (number % 11 != 5)]
    return data.astype(dict.fromkeys(data.select_dtypes("category"), str) if name != "sleepstudy" else {})


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["formula"])
def test_tables_and_f_tests_match_r(case):
    fit = nm.lme(case["formula"], thinned(case["data"])).fit(reml=case["reml"])
    for name, expected in case["methods"].items():
        adjusted = fit.with_inference(df=name)
        assert_allclose(adjusted.bse_fe, expected["se"], rtol=1e-4)
        assert_allclose(adjusted.df_fe, expected["df"], rtol=1e-3)
        assert_allclose(np.log(adjusted.pvalues[: fit.k_fe]), np.log(expected["p"]), rtol=1e-3)
        test = adjusted.f_test(np.eye(fit.k_fe)[1:])
        assert_allclose([test.fvalue, test.df_denom], [expected["F"], expected["F_df"]], rtol=1e-3)


@pytest.mark.parametrize("name", ["satterthwaite", "kenward-roger"])
def test_a_balanced_split_plot_has_its_exact_degrees_of_freedom(name):
    fit = nm.lme("yield ~ Variety + factor(nitro) + (1 | Block/Variety)", nm.datasets.load("Oats")).fit()
    assert_allclose(fit.with_inference(df=name).df_fe[1:], [10, 10, 51, 51, 51], rtol=1e-4)


@pytest.mark.parametrize("name", ["satterthwaite", "kenward-roger"])
def test_unequal_variances_give_welchs_test(name):
    from scipy.stats import ttest_ind

    data = nm.datasets.load("Orthodont").query("age == 8")
    fit = nm.gls("distance ~ Sex", data, weights="varIdent(form = ~ 1 | Sex)").fit().with_inference(df=name)
    welch = ttest_ind(*(own["distance"] for _, own in data.groupby("Sex", observed=True)), equal_var=False)
    assert_allclose([fit.df_fe.iloc[1], fit.pvalues.iloc[1]], [welch.df, welch.pvalue], rtol=1e-4)


def dense_kenward_roger(x, covariance, values):
    """The adjusted covariance and each coefficient's degrees of freedom, for V = covariance(*values)."""
    inverse = np.linalg.inv(covariance(*values))
    slopes = [(covariance(*values + h) - covariance(*values - h)) / 2e-6 for h in 1e-6 * np.eye(len(values))]
    phi = np.linalg.inv(x.T @ inverse @ x)
    projector = inverse - inverse @ x @ phi @ x.T @ inverse
    w = np.linalg.inv([[np.trace(projector @ a @ projector @ b) / 2 for a in slopes] for b in slopes])
    moved = np.array([slope @ inverse @ x @ phi for slope in slopes])
    adjusted = phi + 2 * np.einsum("ab,ani,bnj->ij", w, moved, projector @ moved, optimize=True)
    changes = np.einsum("ni,ani->ai", inverse @ x @ phi, moved)
    return adjusted, 2 * phi.diagonal() ** 2 / np.einsum("ai,ab,bi->i", changes, w, changes)


def orthodont_structures():
    data = thinned("Orthodont")
    age, is_male = data["age"].to_numpy(float), (data["Sex"] == "Male").to_numpy()
    block, lags = same(data["Subject"]), np.abs(np.subtract.outer(age, age))

    def scaled(sd):
        return np.outer(sd, sd)

    yield (
        nm.lme("distance ~ age * Sex", data, random="~ 1 | Subject", weights="varPower(form = ~ age)"),
        lambda sd, sigma, power: sd**2 * block + np.diag(sigma * age**power) ** 2,
    )
    yield (
        nm.gls(
            "distance ~ age * Sex", data, correlation="corCAR1(form = ~ age | Subject)", weights="varExp(form = ~ age)"
        ),
        lambda sigma, phi, rate: block * phi**lags * scaled(sigma * np.exp(rate * age)),
    )
    yield (
        nm.lme(
            "distance ~ age * Sex",
            data,
            random="pdSymm(~ 1, by = Sex)",
            groups="Subject",
            correlation="corAR1(form = ~ age / 2)",
            sigma=1.5,
        ),
        lambda female, male, phi: block * (scaled(np.where(is_male, male, female)) + 2.25 * phi ** np.round(lags / 2)),
    )


@pytest.mark.parametrize(("model", "covariance"), list(orthodont_structures()))
def test_kenward_roger_with_structured_errors_matches_the_dense_formulas(model, covariance):
    fit = model.fit().with_inference(df="kenward-roger")
    adjusted, df = dense_kenward_roger(model.exog, covariance, fit.params[4:].drop(fit.held).to_numpy())
    assert_allclose(fit.cov_params().iloc[:4, :4], adjusted, rtol=1e-5)
    assert_allclose(fit.df_fe, df, rtol=1e-5)


def test_kenward_roger_with_two_outcomes_and_gaps_matches_the_dense_formulas():
    rng = np.random.default_rng(0)
    data = thinned("Orthodont").assign(other=lambda d: d["distance"] / 2 + rng.normal(size=len(d)))
    data.loc[data.index[::5], "other"] = np.nan
    fit = nm.lme(["distance ~ age", "other ~ age"], data, random="pdDiag(~ 1)", groups="Subject").fit()
    long = data.melt(["Subject", "age"], ["distance", "other"]).dropna()
    is_other = (long["variable"] == "other").to_numpy()
    x = np.column_stack([own * column for own in (~is_other, is_other) for column in (1.0, long["age"])])

    def covariance(first, second, sigma, tau, rho):
        sd, own = np.where(is_other, tau, sigma), same(is_other)
        errors = same(long["Subject"], long["age"]) * np.outer(sd, sd) * np.where(own, 1, rho)
        return errors + same(long["Subject"], is_other) * np.where(is_other, second, first) ** 2

    adjusted, df = dense_kenward_roger(x, covariance, fit.params[4:].to_numpy())
    fit = fit.with_inference(df="kenward-roger")
    assert_allclose(fit.bse_fe, np.sqrt(adjusted.diagonal()), rtol=1e-5)
    assert_allclose(fit.df_fe, df, rtol=1e-5)


def test_a_curve_gets_the_subjects_df_for_what_varies_between_them():
    """A balanced line, written as a curve: under ML the mean and the slope each have one df for each subject."""
    data = nm.datasets.load("Orthodont")
    model = nm.nlme("distance ~ a + b * (age - 11)", data, random="a + b ~ 1 | Subject", start={"a": 24, "b": 0.6})
    exact, linearised = model.fit("laplace"), model.fit()
    assert (exact.df_method, linearised.df_method) == ("satterthwaite", "inner-outer")
    assert_allclose(exact.df_fe, 27, rtol=1e-3)
    assert_allclose(linearised.with_inference(df="satterthwaite").df_fe, 27, rtol=1e-3)
    assert_allclose(exact.anova("marginal")["df_denom"], 27, rtol=1e-3)
    assert exact.bse.equals(exact.with_inference(df="normal").bse)
    assert exact.with_inference("sandwich").df_fe.max() == 26


def test_a_curve_has_few_df_for_its_random_parameter_alone():
    model = nm.nlme("circumference ~ SSlogis(age, a, b, c)", nm.datasets.load("Orange"), random="a ~ 1 | Tree")
    df = model.fit("agq").df_fe
    assert 5 < df["a"] < 8 and 25 < df["b"] < 35 and 25 < df["c"] < 35  # 5 trees, and 30 rows beyond their first
    with pytest.warns(nm.ConvergenceWarning):
        assert model.fit("laplace", maxiter=1, tol=1e-14).df_method == "inner-outer"


def test_what_has_no_such_approximation_is_refused():
    orange, data = nm.datasets.load("Orange"), nm.datasets.load("Orthodont")
    curve = nm.nlme("circumference ~ SSlogis(age, a, b, c)", orange, random="a ~ 1 | Tree").fit()
    with pytest.raises(nm.UnsupportedError, match="linear models"):
        curve.summary(df="kenward-roger")
    with pytest.raises(nm.UnsupportedError, match="REML"):
        nm.lme("distance ~ age + (1 | Subject)", data).fit(reml=False).summary(df="kenward-roger")


def test_degrees_of_freedom_that_are_only_rounding_are_infinite():
    """With sigma known, a balanced effect within subjects has a known variance."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(10).repeat(4), "x": np.tile([-3, -1, 1, 3], 10)})
    data["y"] = rng.normal(size=10)[data["id"]] * 2 + rng.normal(size=40)
    fit = nm.lme("y ~ x + (1 | id)", data).fit(hold={"sigma": 1}).with_inference(df="satterthwaite")
    assert fit._fixed_df.tolist() == [pytest.approx(9, rel=1e-3), np.inf]
    assert "inf" in str(fit.summary())

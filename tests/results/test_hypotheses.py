"""Tests, intervals and the delta method, against R's nlme and against formulas."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import nlmixed as nm

IN_R = json.loads((Path(__file__).parent.parent / "reference" / "inference.json").read_text())


@cache
def fit(name):
    case = IN_R[name]
    env = {"line": lambda a, b, time: a + np.exp(b) * time}
    model = getattr(nm, case["call"])(case["formula"], nm.datasets.load(case["data"]), env=env, **case["args"])
    return model.fit(reml=case["reml"])


@pytest.mark.parametrize("name", IN_R)
def test_coefficient_table_is_nlmes(name):
    results, expected = fit(name), IN_R[name]
    assert_array_equal(results.df_fe, expected["df"])
    assert_allclose(results.tvalues[: results.k_fe], expected["t"], rtol=2e-3, atol=2e-3)
    assert_allclose(results.pvalues[: results.k_fe], expected["p"], atol=1e-3)


@pytest.mark.parametrize("kind", ["sequential", "marginal"])
@pytest.mark.parametrize("name", IN_R)
def test_f_tables_are_nlmes(name, kind):
    table, expected = fit(name).anova(kind), IN_R[name][kind]
    assert_array_equal(table[["df_num", "df_denom"]].T, [expected["df_num"], expected["df_denom"]])
    # For gnls alone, R's anova() leaves out the factor that its summary() applies, so its F is not its t squared.
    factor = fit(name).nobs / fit(name).df_resid if IN_R[name]["call"] == "gnls" else 1
    assert_allclose(table["F"] * factor, expected["F"], rtol=4e-3, atol=2e-3)
    assert_allclose(table["pvalue"], expected["p_value"], atol=1e-3)


@pytest.mark.parametrize("name", IN_R)
def test_intervals_are_nlmes(name):
    results, expected = fit(name), IN_R[name]
    found = results.conf_int().assign(estimate=results.params)[[0, "estimate", 1]].to_numpy()
    fixed, variances = found[: results.k_fe], found[results.k_fe :]
    in_r = np.array(expected["fixed_intervals"])
    # Under ML, intervals() in R leaves out the factor that its summary() applies to the standard errors.
    factor = 1 if expected["reml"] or "g" in expected["call"] else np.sqrt(results.nobs / results.df_resid)
    assert_allclose(np.diff(fixed), np.diff(in_r) * factor, rtol=2e-3)
    in_r = np.array(expected["variance_intervals"])
    if expected["call"] == "gnls":  # intervals() centres on the ML sigma, and not on the one that summary() prints
        in_r[-1] *= np.sqrt(results.nobs / results.df_resid)
    variances, in_r = variances[np.argsort(variances[:, 1])], in_r[np.argsort(in_r[:, 1])]
    assert_allclose((variances - in_r) / (in_r[:, 2:] - in_r[:, :1]), 0, atol=0.02)  # R's Hessian is rough


def test_with_no_structure_the_tests_are_those_of_least_squares():
    data, formula = nm.datasets.load("Oats").rename(columns={"yield": "y"}), "y ~ Variety + nitro"
    ours, theirs = nm.gls(formula, data).fit(), smf.ols(formula, data).fit()
    text = "Variety[T.Victory] = Variety[T.Marvellous], 2 * nitro + Intercept = 200"
    for name in ("effect", "sd", "tvalue", "pvalue"):
        assert_allclose(getattr(ours.t_test(text), name), getattr(theirs.t_test(text), name))
    assert_allclose(ours.t_test(text).conf_int(0.1), theirs.t_test(text).conf_int(0.1))
    assert_allclose(ours.f_test(text).pvalue, theirs.f_test(text).pvalue)
    assert_allclose(ours.wald_test(text, use_f=False).pvalue, theirs.wald_test(text, use_f=False, scalar=True).pvalue)
    contrasts = [[0, 1, 0, 0], [0, 0, 1, 0], [0, -1, 1, 0]]
    pairs = ours.t_test_pairwise("Variety", "bonferroni").result_frame
    assert list(pairs.index) == ["Marvellous-Golden Rain", "Victory-Golden Rain", "Victory-Marvellous"]
    assert_allclose(pairs["pvalue-bonferroni"], np.minimum(3 * theirs.t_test(contrasts).pvalue, 1))


def test_pairwise_differences_do_not_depend_on_the_coding():
    data = nm.datasets.load("Oats")
    tables = [
        nm.lme(f"yield ~ nitro + {term}", data, random="~ 1 | Block/Variety").fit().t_test_pairwise(term).result_frame
        for term in ("Variety", "C(Variety, Sum)")
    ]
    pd.testing.assert_frame_equal(*tables, rtol=1e-4)


@pytest.mark.parametrize("name", ["orthodont", "oats", "co2", "term_on_two_levels", "ovary"])
def test_every_name_can_be_written_as_printed(name):
    results = fit(name)
    names = results.params.index
    assert_allclose(results.delta_method([f"2*{name}+1" for name in names])["std_error"], 2 * results.bse)
    test = results.t_test(", ".join(f"{name} = 0" for name in results.fe_params.index))
    assert_allclose(test.pvalue, results.pvalues[: results.k_fe])
    assert_allclose(test.conf_int(), results.conf_int()[: results.k_fe])
    assert len(test.summary_frame()) == results.k_fe and "= 0" in str(test)


def test_spellings_of_one_hypothesis_agree():
    results = fit("orthodont")
    _, sex, age, both = results.fe_params.index
    matrix = np.array([[0, 0, 1, 0], [0, 0, 0, 1]])
    expected = results.f_test((matrix, [0.5, 0.5]))
    for spelling in (
        f"{age} = {both} = 0.5",
        [f"`{age}` == 1/2", f'Q("{both}") - I(age-11)'],
        {age: 0.5, both: 0.5},
        (np.pad(matrix, [(0, 0), (0, 5)]), 0.5),
        (pd.DataFrame({both: [0, 1], age: [1, 0]}), 0.5),
        f"{age} = 0.5, {both} = 0.5, {age} + {both} = 1",
    ):
        found = results.f_test(spelling)
        assert_allclose([found.fvalue, found.df_num, found.df_denom], [expected.fvalue, 2, 79])
    assert results.t_test(f"{sex} + {age}").df_denom == 25


@pytest.mark.parametrize(
    "hypothesis, message",
    [
        ("lka = 0", "Did you mean 'lKa'"),
        ("lKa * lKe = 0", "delta_method"),
        ("lKa > 0", "not a linear equation"),
        ("lKa = 0, lKa = 1", "contradict"),
        ("lKa - lKa", "no parameter"),
        ("sd(lKa | Subject) = 0", "nlmixed.anova"),
        ("sd(lKe | Subject) = 1", "not a parameter"),
        ("lKa.Sex[T.Male] = 0", "not a parameter"),
        ("I(lKa - 1)", "not a parameter"),
        ("__import__('os')", "not a function"),
        ("lKa = 1 / 0", "not finite"),
        ("", "Expected a name"),
        ([1, 0], "column for each"),
        ((np.eye(3), [1, 2]), "a value for each row"),
        (None, "column for each"),
    ],
)
def test_bad_hypotheses_are_explained(hypothesis, message):
    with pytest.raises(nm.ModelError, match=message):
        fit("theoph").f_test(hypothesis)


def test_a_variance_parameter_has_a_normal_test_inside_its_range():
    results = fit("bodyweight")
    z = (results.params["varPower.power"] - 1) / results.bse["varPower.power"]
    assert_allclose(results.t_test("varPower.power = 1").pvalue, 2 * stats.norm.sf(abs(z)))
    assert_allclose(results.f_test("varPower.power = 1").pvalue, 2 * stats.norm.sf(abs(z)))


def test_wald_test_terms():
    results = fit("oats")
    table = results.wald_test_terms(True, [("mine", "Intercept = 80")], ["Variety"]).table
    assert list(table.index) == ["factor(nitro)", "Variety", "factor(nitro):Variety", "Variety", "mine"]
    assert_allclose(table["statistic"][:3], IN_R["oats"]["marginal"]["F"][1:], rtol=1e-3)
    assert table["df_constraint"].tolist() == [3, 2, 6, 8, 1]


def test_a_family_has_normal_tests():
    results = nm.glmm("y ~ trt + week + (1 | ID)", nm.datasets.load("bacteria"), family="binomial").fit("pql")
    z = results.fe_params / results.bse_fe
    assert not results.use_t and np.isinf(results.df_fe).all()
    assert_allclose(results.pvalues[:4], 2 * stats.norm.sf(abs(z)))
    terms = results.wald_test_terms()
    assert terms.distribution == "chi2"
    assert_allclose(terms.table.loc["week", ["statistic", "pvalue"]], [z["week"] ** 2, results.pvalues["week"]])


def test_each_outcome_has_the_degrees_of_freedom_of_its_own_model():
    data = nm.datasets.load("Orthodont")
    data["other"] = (data["distance"] + np.random.default_rng(0).normal(size=len(data))).mask(data.index % 7 == 0)
    formulas = ["distance ~ age + Sex", "other ~ Sex"]
    apart = [nm.lme(formula, data, random="~ 1 | Subject").fit().df_fe for formula in formulas]
    assert_array_equal(nm.lme(formulas, data, random="~ 1 | Subject").fit().df_fe, np.concatenate(apart))


def test_a_level_with_no_degrees_of_freedom_gives_no_p_value():
    results = nm.lme("score ~ factor(Worker)", nm.datasets.load("Machines"), random="~ 1 | Worker")
    results = results.fit(hold={"sd(Intercept | Worker)": 2})
    assert results.pvalues[1:6].isna().all() and "no degrees of freedom left" in " ".join(
        str(results.summary()).split()
    )


def test_delta_method_follows_the_formula():
    results = fit("theoph")
    half_life = np.log(2) / np.exp(results.params["lKe"])
    row = results.delta_method({"half-life": "log(2) / exp(lKe)"}, scale="log").loc["half-life"]
    assert_allclose(row[["estimate", "std_error", "df"]], [half_life, half_life * results.bse["lKe"], 118])
    assert_allclose(row[["conf_high", "conf_low"]], np.log(2) / np.exp(results.conf_int().loc["lKe"]))

    results = fit("orthodont_ml")
    between, within = results.params[-2:]
    slopes = np.array([within, -between]) * 2 * between * within / (between**2 + within**2) ** 2
    icc = results.delta_method("sd(Intercept|Subject)^2 / (sd(Intercept|Subject)^2 + sigma^2)", scale="logit")
    assert_allclose(icc["std_error"], np.sqrt(slopes @ results.cov_params().iloc[-2:, -2:] @ slopes))
    with pytest.raises(nm.ModelError, match="needs"):
        results.delta_method("-age", scale="log")


def test_delta_method_knows_the_models_definitions():
    model = nm.gnls("conc ~ A * exp(-k * time)", nm.datasets.load("Indometh"), define={"k": "exp(lk)"}, env={"h": 60})
    results = model.fit()
    assert_allclose(results.delta_method("k / h")["estimate"], np.exp(results.params["lk"]) / 60)

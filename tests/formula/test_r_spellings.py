"""Spellings from R's help pages, each against the longer way to write the same model."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlmixed as nm

PIXEL = nm.datasets.load("Pixel")
ORANGE = nm.datasets.load("Orange")
ORTHODONT = nm.datasets.load("Orthodont")


def test_a_lone_random_intercept_needs_no_parentheses():
    model = nm.lme("distance ~ 1 | Subject", ORTHODONT)
    assert model.fit().llf == nm.lme("distance ~ (1 | Subject)", ORTHODONT).fit().llf
    wider = nm.lme("distance ~ age + (1 | Subject)", ORTHODONT).fit(reml=False)
    assert_allclose(model.update(". ~ . + age").fit(reml=False).llf, wider.llf)
    assert_allclose(model.fit().add1("~ . + age").loc["age", "llf"], wider.llf)


@pytest.mark.parametrize("right", ["age | Subject", "1 | Subject + age"])
def test_other_bare_bars_are_still_refused(right):
    with pytest.raises(nm.FormulaError, match="needs parentheses"):
        nm.lme(f"distance ~ {right}", ORTHODONT)


def test_update_takes_an_offset_away():
    model = nm.lme("distance ~ age + offset(age / 2) + (1 | Subject)", ORTHODONT)
    without = model.update(". ~ . - offset(age / 2)").fit()
    assert_allclose(without.fe_params["age"], model.fit().fe_params["age"] + 0.5)
    with pytest.raises(nm.FormulaError, match="once it is among them"):
        model.update(". ~ . - offset(age)")


def test_update_of_lme_takes_the_formula_as_fixed():
    model = nm.lme("distance ~ age", ORTHODONT, random="~ 1 | Subject")
    assert model.update(fixed=". ~ . + Sex").param_names == model.update("distance ~ age + Sex").param_names
    with pytest.raises(nm.ModelError, match="holds its fixed effects"):
        model.update("distance ~ Sex", fixed="distance ~ age")


@pytest.mark.parametrize(
    "random", [["pdDiag(~ day)", "~ 1"], "list(pdDiag(~ day), ~ 1)", [nm.structures.PdDiag("~ day"), "~ 1"]]
)
def test_an_unnamed_list_has_one_entry_for_each_level(random):
    named = nm.lme("pixel ~ day", PIXEL, random={"Dog": "pdDiag(~ day)", "Side": "~ 1"}).fit()
    assert nm.lme("pixel ~ day", PIXEL, random=random, groups="Dog/Side").fit().params.equals(named.params)


def test_unnamed_lists_of_plain_formulas():
    named = nm.lme("pixel ~ day", PIXEL, random={"Dog": "~ day", "Side": "~ 1"})
    assert nm.lme("pixel ~ day", PIXEL, random=["~ day", "~ 1"], groups="Dog/Side").param_names == named.param_names
    with pytest.raises(nm.ModelError, match="3 entries"):
        nm.lme("pixel ~ day", PIXEL, random=["~ day", "~ 1", "~ 1"], groups="Dog/Side")
    with pytest.warns(nm.DataWarning, match="name the levels"):
        joined = nm.lme("pixel ~ day", PIXEL, random=["~ 1", "~ 0 + day"], groups="Dog/Side")
    assert "sd(day | Dog)" in joined.param_names


def test_an_indexed_parameter_has_a_value_for_each_level(tmp_path):
    curve = "circumference ~ {} / (1 + exp((xmid - age) / scal))"
    start = {"Asym": [150, 200, 150, 220, 190], "xmid": 700, "scal": 350}
    long = nm.gnls(curve.format("Asym"), ORANGE, params=["Asym ~ 0 + factor(Tree)", "xmid + scal ~ 1"]).fit()
    fit = nm.gnls(curve.format("Asym[Tree]"), ORANGE, start=start).fit()
    assert_allclose(fit.params, long.params[fit.params.index], rtol=1e-5)
    fit.save(tmp_path / "fit.zip")
    assert_allclose(nm.load(tmp_path / "fit.zip").predict(ORANGE.tail()), long.predict(ORANGE.tail()), rtol=1e-5)


@pytest.mark.parametrize(
    ("curve", "options", "message"),
    [
        ("a[Tree] + a * age", {}, "with no index"),
        ("a[Tree] + a[age]", {}, "another index"),
        ("a[1] + b * age", {}, "must be a column"),
        ("a[Tree] + b * age", {"params": "a + b ~ age"}, "both an index and a formula"),
    ],
)
def test_bad_indices(curve, options, message):
    with pytest.raises(nm.FormulaError, match=message):
        nm.gnls(f"circumference ~ {curve}", ORANGE, **options)


@pytest.mark.parametrize(("name", "count"), [("us", 3), ("diag", 2), ("homdiag", 1), ("homcs", 2)])
def test_the_remedy_for_a_pattern_of_glmmtmb_builds_it(name, count):
    with pytest.raises(nm.FormulaError, match="glmmTMB") as caught:
        nm.lme(f"distance ~ age + {name}(1 + age | Subject)", ORTHODONT)
    term, random = re.search(r"Write (.*)\.|random='(.*)'", str(caught.value)).groups()
    model = nm.lme(f"distance ~ age + {term or 1}", ORTHODONT, random=random)
    assert len(model.param_names) == 3 + count


def test_the_remedy_for_ar1_has_the_covariance_of_glmmtmb():
    data = ORTHODONT.assign(visit=(ORTHODONT["age"] // 2).astype("category"))
    with pytest.raises(nm.FormulaError, match="glmmTMB") as caught:
        nm.lme("distance ~ age + ar1(visit + 0 | Subject)", data)
    correlation = re.search("correlation='(.*)'", str(caught.value))[1]
    fit = nm.gls("distance ~ age", data, correlation=correlation).fit(hold={"corAR1.phi": 0.8, "corAR1.nugget": 0.25})
    lags = np.abs(np.subtract.outer(range(4), range(4)))
    assert_allclose(fit.marginal_cov("M01") / fit.scale, 0.75 * 0.8**lags + 0.25 * np.eye(4))

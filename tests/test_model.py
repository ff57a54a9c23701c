"""The model class: its data, likelihood, design matrices, updating and pickling."""

import copy
import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.base.model import LikelihoodModel

import nlmixed as nm
from nlmixed.specification.specification import OPTIONS

CO2, ORTHODONT, OATS = (nm.datasets.load(name) for name in ("CO2", "Orthodont", "Oats"))
UPTAKE = "uptake ~ SSasympOff(conc, Asym, lrc, c0)"


@pytest.fixture(scope="module")
def uptake():
    return nm.nlme(UPTAKE, CO2, random="Asym + lrc ~ 1 | Plant", start={"Asym": 32, "lrc": -4, "c0": 43}).fit()


def test_data_are_in_the_callers_order():
    data = ORTHODONT.sample(frac=1, random_state=0).set_axis([f"r{k}" for k in range(108)])
    data.iloc[3, data.columns.get_loc("age")] = np.nan
    model, used = nm.lme("log(distance) ~ age + Sex + (1 | Subject)", data), data.dropna()
    assert isinstance(model, LikelihoodModel)
    assert (model.endog_names, model.exog_names) == ("log(distance)", ["Intercept", "age", "Sex[T.Male]"])
    assert_allclose(model.endog, np.log(used.distance))
    assert_array_equal(model.exog, np.column_stack([np.ones(107), used.age, used.Sex == "Male"]))
    assert model.data.row_labels.equals(used.index)
    assert_allclose(model.predict([1, 2, 3, 1, 1]), model.exog @ [1, 2, 3])
    assert "107 observations, 27 groups by Subject, 1 row dropped" in repr(model)


def test_later_changes_to_the_arguments_do_not_reach_the_model(uptake):
    data, start = CO2.copy(), {"Asym": 32, "lrc": -4, "c0": 43}
    model = nm.nlme(UPTAKE, data, random="Asym + lrc ~ 1 | Plant", start=start)
    data["uptake"], start["Asym"] = 0, "spoilt"
    assert model.fit().llf == uptake.llf


def test_html_is_escaped():
    assert "I(age &lt; 11)" in nm.gls("distance ~ I(age < 11)", ORTHODONT)._repr_html_()


def test_likelihood_and_its_derivatives_at_the_estimate():
    model = nm.lme("distance ~ age + (age | Subject)", ORTHODONT)
    result = model.fit(reml=False)
    assert model.loglike(result.params) == pytest.approx(result.llf)
    assert model.loglike(result.params[::-1]) == model.loglike(result.params.to_numpy())
    assert_allclose(model.loglikeobs(result.params), result.llfobs)
    assert_allclose(model.score(result.params) * result.bse, 0, atol=1e-3)
    assert_allclose(np.linalg.inv(model.information(result.params)).diagonal()[2:] ** 0.5, result.bse[2:], rtol=1e-3)


def test_likelihood_of_a_curve_against_a_grid():
    orange = nm.datasets.load("Orange")
    model = nm.nlme("circumference ~ SSlogis(age, Asym, xmid, scal)", orange, random="xmid ~ 1 | Tree")
    b, expected = np.linspace(-1500, 1500, 3001)[:, None], []
    for _, tree in orange.groupby("Tree"):
        errors = tree.circumference.to_numpy() - 190 / (1 + np.exp((700 + b - tree.age.to_numpy()) / 350))
        expected.append(np.log(np.sum(stats.norm.pdf(errors, 0, 15).prod(axis=1) * stats.norm.pdf(b[:, 0], 0, 150))))
    assert_allclose(model.loglikeobs([190, 700, 350, 150, 15], n_points=25), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        ([1, 2], {}, "2 values for 4"),
        ([1, 2, -1, 1], {}, r"sd\(Intercept \| Subject\) must lie between"),
        ({"age": 1}, {}, "no value for 'Intercept'"),
        ([1, 2, 1, 1], {"reml": True}, "no option 'reml'"),
    ],
)
def test_bad_arguments_of_loglike(params, options, message):
    with pytest.raises(nm.ModelError, match=message):
        nm.lme("distance ~ age + (1 | Subject)", ORTHODONT).loglike(params, **options)


def test_design_matrices_of_a_curve():
    model = nm.nlme(UPTAKE, CO2, fixed="list(Asym ~ Type, lrc + c0 ~ 1)", random="Asym + c0 ~ 1 | Plant")
    a, b = model.design_matrices("Qn1")
    assert (list(a.index), list(a), list(b)) == (["Asym", "lrc", "c0"], model.exog_names, ["Asym", "c0"])
    assert_array_equal(a, [[1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    assert_array_equal(b, [[1, 0], [0, 0], [0, 1]])
    assert model.design_matrices("Mc1").A.iloc[0, 1] == 0
    changing = model.update(fixed="list(Asym ~ conc, lrc + c0 ~ 1)").design_matrices("Qn2").A
    pd.testing.assert_series_equal(
        changing.xs("Asym", level="parameter")["Asym.conc"], CO2.conc[CO2.Plant == "Qn2"] * 1.0, check_names=False
    )
    with pytest.raises(nm.ModelError, match="no Plant 'Zz'"):
        model.design_matrices("Zz")


def test_design_matrices_of_nested_groups():
    data = OATS.sample(frac=1, random_state=1)
    x, z = nm.lme("yield ~ nitro + (1 | Block/Variety)", data).design_matrices("II")
    own = data[data.Block == "II"]
    assert x.index.equals(own.index)
    assert_array_equal(x.nitro, own.nitro)
    assert_array_equal(z, np.column_stack([np.ones(12), pd.get_dummies(own.Variety)]))


@pytest.mark.parametrize(
    ("old", "change", "new"),
    [
        ("distance ~ age", ". ~ . + Sex", "distance ~ age + Sex"),
        ("distance ~ age + I(age^2)", "~ . * Sex", "distance ~ (age + I(age^2)) * Sex"),
        ("distance ~ age * Sex", "log(.) ~ . - age:Sex", "log(distance) ~ age * Sex - age:Sex"),
        ("distance ~ age", "distance ~ Sex", "distance ~ Sex"),
    ],
)
def test_dots_in_an_updated_formula(old, change, new):
    model = nm.lme(old, ORTHODONT, groups="Subject")
    assert (model.update(change).formula, model.formula) == (new, old)
    assert model.update(change).fit().converged


def test_update_adds_and_removes_options():
    plain = nm.lme("distance ~ age + (1 | Subject)", ORTHODONT)
    weighted = plain.update(weights="varIdent(form = ~ 1 | Sex)")
    assert weighted.fit().llf > plain.fit().llf == weighted.update(weights=None).fit().llf
    assert weighted.update(". ~ . + Sex", ORTHODONT[8:]).fit().nobs == 100


def test_update_goes_on_from_the_estimates(uptake):
    again = uptake.model.update(start=uptake).fit()
    assert_allclose(again.history.iloc[0][uptake.params.index], uptake.params, rtol=0.02)
    assert again.n_iter < uptake.n_iter
    assert again.llf == pytest.approx(uptake.llf, abs=1e-5)


@pytest.mark.parametrize(
    "change",
    [
        {"fixed": "list(Asym ~ Type * Treatment, lrc + c0 ~ 1)"},
        {"fixed": "list(Asym ~ 0 + Type, lrc + c0 ~ 1)"},
        {"random": "Asym ~ 1 | Plant"},
        {"weights": "varFixed(~ conc)"},
        {"correlation": "corAR1()"},
        {"dist": "t(4)"},
        {"formula": "uptake ~ SSasympOff(conc, Asym, lrc, c0) + slope * conc"},
    ],
    ids=str,
)
def test_an_earlier_fit_leads_to_the_same_estimate(uptake, change):
    resumed = uptake.model.update(start=uptake, **change)
    fresh = uptake.model.update(start=None, **change).fit()
    assert resumed.fit().llf == pytest.approx(fresh.llf, abs=1e-3)
    assert pickle.loads(pickle.dumps(resumed)).fit().llf == resumed.fit().llf


def test_an_earlier_variance_of_zero_does_not_trap_em():
    flat = ORTHODONT.assign(distance=ORTHODONT.distance - ORTHODONT.groupby("Subject").distance.transform("mean"))
    before = nm.lme("distance ~ age + (1 | Subject)", flat).fit()
    model = before.model.update(data=ORTHODONT, start=before)
    assert before.boundary
    assert model.fit("em").llf == pytest.approx(model.update(start=None).fit().llf, abs=1e-5)


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_copies_fit_the_same(uptake, clone):
    assert uptake.model.endog.shape == (84,)
    pd.testing.assert_series_equal(clone(uptake.model).fit().params, uptake.params)


def test_the_warning_names_a_remedy(uptake):
    with pytest.warns(nm.ConvergenceWarning, match="did not converge.*larger `maxiter`"):
        assert not uptake.model.fit(maxiter=1).converged


def test_every_option_is_documented():
    lines = [line for line in inspect.getdoc(nm.nlme).splitlines() if " : " in line]
    assert {name for line in lines for name in line.split(" : ")[0].split(", ")} == {"formula", "data", *OPTIONS}

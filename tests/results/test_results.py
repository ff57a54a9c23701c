"""The attributes of a fit."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper

import nlmixed as nm


@pytest.fixture(scope="module")
def growth():
    return nm.datasets.load("Orthodont").sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def results(growth):
    return nm.lme("distance ~ age", growth, random="~ age | Subject").fit(reml=False)


def test_it_is_a_labelled_statsmodels_object(results):
    assert isinstance(results, ResultsWrapper) and isinstance(results._results, LikelihoodModelResults)
    names = results.model.param_names
    for labelled in (results.params, results.bse, results.tvalues, results.pvalues, results.conf_int()):
        assert list(labelled.index) == names
    assert list(results.cov_params().columns) == names
    assert_allclose(np.diag(results.cov_params()), results.bse**2)
    assert_allclose(results.normalized_cov_params * results.scale, results.cov_params())
    assert_allclose(results.cov_params(column=1), results.bse["age"] ** 2)
    assert results.pvalues[2:].isna().all() and results.tvalues[2:].isna().all()


def test_every_public_attribute_can_be_read(results):
    public = [name for name in dir(results) if not name.startswith("_")]
    assert {"params", "summary", "cov_re", "llfobs"} <= set(public)
    for name in public:
        getattr(results, name)
    for method, arguments in (("remove_data", ()), ("load", ("x",)), ("initialize", (None, None))):
        with pytest.raises(nm.UnsupportedError):
            getattr(results, method)(*arguments)


def test_changing_what_it_returns_does_not_change_the_fit(results):
    before = str(results.summary()), results.llfobs.sum(), results.cov_params().to_numpy().sum()
    for name in ("params", "bse", "fe_params", "bse_fe", "pvalues", "df_fe", "llfobs", "cov_re"):
        value = getattr(results, name)
        value.iloc[:] = 0
    value = results.cov_params()
    value.iloc[:] = 0
    results.notes.append("changed")
    assert (str(results.summary()), results.llfobs.sum(), results.cov_params().to_numpy().sum()) == before


def test_llfobs_is_each_subjects_density(results, growth):
    for subject, own in growth.groupby("Subject", observed=True):
        x = np.column_stack([np.ones(4), own["age"]])
        v = x @ results.cov_re.to_numpy() @ x.T + results.scale * np.eye(4)
        assert_allclose(
            results.llfobs[subject], stats.multivariate_normal.logpdf(own["distance"], x @ results.fe_params, v)
        )


def test_with_no_groups_llfobs_is_on_the_callers_index(growth):
    data = growth.assign(distance=growth["distance"].mask(growth.index == 5))
    results = nm.gls("distance ~ 1", data).fit(reml=False)
    y = data["distance"].dropna()
    expected = pd.Series(stats.norm.logpdf(y, y.mean(), y.std(ddof=0)), y.index, name="llf")
    pd.testing.assert_series_equal(results.llfobs, expected)
    assert results.cov_re.empty and results.n_groups == {}


def test_criteria_are_rs():
    results = nm.lme("travel ~ 1", nm.datasets.load("Rail"), random="~ 1 | Rail").fit()
    assert_allclose([results.aic, results.bic, results.llfobs.sum()], [128.1770008, 130.6766408, -61.0885004])
    quasi = nm.glmm("y ~ trt + (1 | subject)", nm.datasets.load("epil"), family="poisson").fit("pql")
    assert np.isnan([quasi.aic, quasi.bic]).all()


def test_history_and_optima_end_at_the_estimate(results):
    assert len(results.history) == results.n_iter + 1
    for row in (results.history.iloc[-1], results.optima.iloc[0]):
        assert_allclose(row[["llf", *results.params.index]], [results.llf, *results.params], rtol=1e-4)


def test_cov_re_has_a_block_for_each_level_and_stratum(growth):
    nested = nm.lme("pixel ~ day", nm.datasets.load("Pixel"), random="list(Dog = ~ day, Side = ~ 1)").fit()
    assert list(nested.cov_re) == ["Intercept | Dog", "day | Dog", "Intercept | Side"]
    assert nested.n_groups == {"Dog": 10, "Side": 20}
    by_sex = nm.lme("distance ~ age", growth, random="pdSymm(~ 1, by = Sex)", groups="Subject").fit()
    for results in (nested, by_sex):
        assert_allclose(np.diag(results.cov_re), results.params[[f"sd({name})" for name in results.cov_re]] ** 2)
    assert by_sex.cov_re.shape == (2, 2)


@pytest.mark.parametrize("dist, ratio", [("normal", 1), ("t(5)", 5 / 3), ("slash(3)", 1.5), ("t(2)", np.inf)])
def test_implied_covariances(growth, dist, ratio):
    results = nm.lme("distance ~ age + (age || Subject)", growth, dist=dist).fit()
    assert_allclose(results.implied_cov_re, np.diag(np.diag(results.cov_re) * ratio))
    assert_allclose(results.implied_cov_resid, results.scale * ratio)


def test_a_zero_variance_leaves_the_others_their_intervals(growth):
    noise = np.random.default_rng(0).normal(size=len(growth))
    data = growth.assign(
        y=noise - pd.Series(noise, growth.index).groupby(growth["Subject"], observed=True).transform("mean")
    )
    mixed, plain = nm.lme("y ~ age + (1 | Subject)", data).fit(), nm.gls("y ~ age", data).fit()
    assert mixed.boundary == ["sd(Intercept | Subject)"] and mixed.conf_int().loc[mixed.boundary].isna().all(axis=None)
    assert_allclose(mixed.bse.drop(mixed.boundary), plain.bse, rtol=1e-4)
    assert_allclose(mixed.conf_int().iloc[-1], plain.conf_int().iloc[-1], rtol=1e-4)
    assert_allclose(mixed.t_test("age").sd, plain.bse["age"], rtol=1e-4)
    assert np.isnan(mixed.delta_method("sd(Intercept | Subject) + age")["std_error"]).all()
    with pytest.raises(nm.ModelError, match="no standard error"):
        mixed.t_test("sd(Intercept | Subject) = 1")


def test_held_parameters_have_no_error_and_do_not_count(growth):
    held = nm.lme("distance ~ age + Sex + (1 | Subject)", growth).fit(hold={"age": 0.5, "sigma": 1.5})
    offset = nm.lme("distance ~ offset(0.5 * age) + Sex + (1 | Subject)", growth, sigma=1.5).fit()
    assert held.held == ["age", "sd(Residual)"] and held.bse[held.held].isna().all()
    pd.testing.assert_frame_equal(held.conf_int().drop("age"), offset.conf_int(), rtol=1e-4)
    pd.testing.assert_frame_equal(held.anova(), offset.anova(), rtol=1e-4)
    assert_allclose([held.aic, held.bic], [offset.aic, offset.bic])
    assert_allclose(held.t_test("Intercept + age").sd, held.bse["Intercept"])


def test_errors_follow_a_change_of_unit(results, growth):
    data = growth.assign(distance=growth["distance"] * 1e-7, age=growth["age"] * 1e5)
    other = nm.lme("distance ~ age", data, random="~ age | Subject").fit(reml=False)
    units = np.array([1e-7, 1e-12, 1e-7, 1e-12, 1, 1e-7])
    for cov_type in ("expected", "observed", "sandwich"):
        found, expected = other.with_inference(cov_type), results.with_inference(cov_type)
        assert_allclose(found.conf_int() / units[:, None], expected.conf_int(), rtol=2e-3)
        assert_allclose(found.anova(), expected.anova(), rtol=2e-3)


@pytest.mark.parametrize("alpha", [0, 1, 95, "0.05", None, np.nan])
def test_alpha_is_checked(results, alpha):
    with pytest.raises(nm.ModelError, match="alpha"):
        results.conf_int(alpha)


@pytest.mark.parametrize("duplicate", [lambda r: pickle.loads(pickle.dumps(r)), copy.deepcopy, copy.copy])
def test_pickling(results, duplicate):
    original = results.with_inference("sandwich")
    other = duplicate(original)
    assert str(other.summary()) == str(original.summary()) and other.fittedvalues.equals(original.fittedvalues)

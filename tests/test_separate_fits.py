"""lmList and nlsList. Their agreement with nlme is in test_structures_against_nlme.py."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import nlmixed as nm

ORTHODONT = nm.datasets.load("Orthodont")


def test_unpooled_fits_are_ordinary_least_squares():
    data = ORTHODONT.sample(frac=1, random_state=0)
    table = nm.lmList("distance ~ age", data, groups="Sex", pool=False, alpha=0.1)
    for sex, rows in table.groupby("Sex"):
        own = smf.ols("distance ~ age", data[data.Sex == sex]).fit()
        expected = np.column_stack([own.params, own.bse, own.tvalues, own.pvalues, own.conf_int(0.1)])
        assert_allclose(
            rows[["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]], expected, rtol=1e-8
        )


def test_a_group_too_small_for_a_term_drops_it():
    pixel = nm.datasets.load("Pixel")
    with pytest.warns(nm.DataWarning, match="Dog 9"):
        table = nm.lmList("pixel ~ day + I(day^2) | Dog", pixel)
    own = smf.ols("pixel ~ day", pixel[pixel.Dog == 9]).fit()
    rows = table[table.Dog == 9]
    assert_allclose(rows.estimate, [*own.params, np.nan])
    assert_allclose(rows.std_error / rows.sigma, [*own.bse / own.scale**0.5, np.nan])
    assert (table.df == len(pixel) - 29).all()


def test_a_failed_curve_is_named_and_left_out_of_the_pool():
    soybean, formula = nm.datasets.load("Soybean"), "weight ~ SSlogis(Time, Asym, xmid, scal) | Plot"
    with pytest.warns(nm.ConvergenceWarning, match="Plot '1989P8'"):
        table = nm.nlsList(formula, soybean)
    assert table.loc[~table.converged, "Plot"].unique().tolist() == ["1989P8"]
    assert table.loc[~table.converged, ["estimate", "std_error"]].isna().all(axis=None)
    rest = nm.nlsList(formula, soybean, subset='Plot != "1989P8"')
    assert_allclose(table.std_error.dropna(), rest.std_error, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::nlmixed.ConvergenceWarning")
def test_dosed_subjects_each_reach_their_own_least_squares():
    data, curve = nm.datasets.load("Phenobarb"), "conc ~ phenoModel(Subject, time, dose, lCl, lV)"
    table = nm.nlsList(curve, data, groups="Subject").set_index("Subject")
    assert not table.converged[table.nobs == 1].any()
    assert table.converged[table.nobs == 2].mean() > 0.9  # which the curve passes through
    for subject in table.index[table.nobs > 4].unique():
        own = nm.gnls(curve, data[data.Subject == subject]).fit()
        assert_allclose(table.estimate[subject], own.fe_params, atol=1e-3)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("distance ~ age", {}, "needs its groups once"),
        ("distance ~ age | Sex", {"groups": "Sex"}, "needs its groups once"),
        ("distance ~ age | Sex/Subject", {}, "one level"),
        ("distance ~ age | Sex", {"weights": "varPower()"}, "no option 'weights'"),
        ("distance ~ age | Sex", {"alpha": 95}, "between 0 and 1"),
        ("distance ~ agee | Sex", {}, "Did you mean 'age'"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(nm.ModelError, match=message):
        nm.lmList(formula, ORTHODONT, **options)

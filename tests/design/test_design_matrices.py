import formulaic
import numpy as np
import pytest
from formula_tools import DATA, R

import nlmixed as nm
from nlmixed.design.columns import Columns
from nlmixed.design.matrix import coefficients
from nlmixed.design.table import Table
from nlmixed.errors import ModelError
from nlmixed.formula.parser import parse
from nlmixed.formula.terms import expand_terms
from nlmixed.formula.translate import Translator


def design(text, data=DATA, new=None, env=None):
    """The names and the columns, learnt from `data` and computed on `new`."""
    table = Table(data)
    rows = Columns(table)
    found = coefficients("y", expand_terms(parse(text)), Translator(table.columns, env or {}, {}), rows, False)
    rows = rows if new is None else Columns(Table(new), is_new=True)
    return [c.name for c in found], np.array([rows.array(c.column) for c in found])


@pytest.mark.parametrize("text", R["designs"])
def test_columns_are_those_of_r(text):
    np.testing.assert_allclose(design(text)[1], R["designs"][text], rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("text", R["predicted"])
def test_new_data_reuse_what_was_learnt(text):
    new = DATA[:6].assign(x=R["new_x"])
    np.testing.assert_allclose(design(text, new=new)[1], R["predicted"][text], rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(
    "text",
    [
        *("x * a", "0 + a + b", "a * b", "x + x:a", "C(k)", "C(a, Treatment('low'))", "C(a, Sum) + C(k, Helmert)"),
        *("C(k, Diff)", "C(k, Poly)", "poly(x, 2)", "np.log(x) + center(z)"),
    ],
)
def test_columns_and_names_are_those_of_formulaic(text):
    expected = formulaic.model_matrix(text, DATA)
    names, columns = design(text)
    assert names == [name.replace("'", '"') for name in expected.columns]
    np.testing.assert_allclose(columns.T, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("C(a, contr.treatment(base = 3))", "relevel(a, 'mid')"),
        ("C(a, Treatment(reference = 'mid'))", "relevel(a, 'mid')"),
        ("C(k, Treatment(2))", "relevel(factor(k), '2')"),
        ("C(flag, Treatment(True))", "I(!flag)"),
        ("C(x > 1, Treatment(TRUE))", "I(x <= 1)"),
        ("factor(a, levels = order)", "relevel(a, 'mid')"),
        ("0 + interaction(b, a)", "0 + a:b"),
    ],
)
def test_ways_to_choose_levels(text, same):
    np.testing.assert_array_equal(design(text, env={"order": ["mid", "High", "low"]})[1], design(same)[1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2 * x", "inside I"),
        ("x^0.5", "whole number"),
        ("log(z)", "is nan in rows"),
        ("C(a, Treatment('Low'))", "Did you mean 'low'"),
        ("C(a, contr.treatment(3))", "Only a reference level"),
        ("C(a, Summ)", "Did you mean"),
        ("factor(a, levels = c('low', 'mid'))", "each level once"),
        ("poly(k, 4)", "distinct values"),
        ("poly(x, 2, raw = maybe)", "TRUE or FALSE"),
        ("bs(x, knots = 7)", "strictly inside"),
        ("ns(x, df = 5, knots = 1)", "disagree"),
        ("scale(x - x)", "more than one value"),
        ("x:offset(z)", "only be added"),
        ("factor(x > 0)", "only the level"),
    ],
)
def test_a_bad_term_is_explained(text, message):
    with pytest.raises(ModelError, match=message):
        design(text)


def test_an_unseen_level_is_refused():
    with pytest.raises(ModelError, match="'new', which the model was not fitted with"):
        design("a", new=DATA.assign(a="new"))


def test_a_fit_with_an_offset_is_least_squares_on_those_columns():
    result = nm.gls("x ~ a * z + offset(2 * p)", DATA).fit()
    expected = np.linalg.lstsq(design("a * z")[1].T, DATA["x"] - 2 * DATA["p"], rcond=None)[0]
    np.testing.assert_allclose(result.fe_params, expected, rtol=1e-9)

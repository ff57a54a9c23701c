import re

import mutations
import numpy as np
import pytest
from formula_tools import DATA, Curve, R
from scipy import stats

import nlmixed as nm
from nlmixed.errors import FormulaError
from nlmixed.formula.parser import parse


@pytest.mark.parametrize("text", R["expressions"])
def test_arithmetic_is_that_of_r(text):
    np.testing.assert_allclose(Curve(text).at(), R["expressions"][text], rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(
    ("spelling", "plain"),
    [
        ("np.log(x) ** 2", "log(x)^2"),
        ("numpy.where(z > 0, np.pi, np.maximum(x, 1))", "ifelse(z > 0, pi, pmax(x, 1))"),
        ("Q('x') + `z`", "x + z"),
        ("base::exp(x) # a comment\n + 1", "exp(x) + 1"),
        ("k %in% [1, 2]", "k %in% c(1, 2)"),
    ],
)
def test_other_spellings_give_the_same_expression(spelling, plain):
    assert Curve(spelling).root is Curve(plain).root


def test_printing_a_tree_gives_text_for_the_same_tree():
    for text in [*R["expressions"], *R["designs"], "`a b` ~ f(`c d` = 'q\\'\"', 1e-20) | g/h", "~ -x"]:
        assert parse(str(parse(text))) == parse(text)


@pytest.mark.parametrize(
    ("formula", "message", "token"),
    [
        ("x ~ A * * z", "Expected a name", "* z"),
        ("x ~ A * exp(z", "the text ends", ""),
        ("x ~ A * z)", "Expected an operator", ")"),
        ("x ~ 2 A", "Expected an operator", "A"),
        ("x ~ A * d$z", "has no meaning", "$z"),
        ("x ~ A * `z", "never closed", "`z"),
        ("x ~ A * flga", "Did you mean 'flag'", "flga"),
        ("x ~ A * exq(z)", "Did you mean 'exp'", "exq(z)"),
        ("x ~ A * mean(z)", "Compute it first", "mean(z)"),
        ("x ~ SSlogis(z, A, 1)", "'scal' is missing", "SSlogis(z, A, 1)"),
        ("x ~ exp(A, z)", "too many arguments", "z)"),
        ("x ~ log(A, bse = 2)", "'bse' is not known", "2)"),
        ("x ~ A * 'z'", "Text can only be compared", "'z'"),
        ("x ~ A * z:p", "no meaning in an arithmetic", ":p"),
        ("x ~ A * eval('1')", "not a function", "eval('1')"),
    ],
)
def test_an_error_points_at_its_token(formula, message, token):
    with pytest.raises(FormulaError, match=re.escape(message)) as caught:
        nm.gnls(formula, DATA, fixed="A ~ 1")
    shown, caret = str(caught.value).splitlines()[-2:]
    assert shown[caret.index("^") :] == token


def test_the_caret_stays_in_view_in_a_long_formula():
    with pytest.raises(FormulaError) as caught:
        parse("y ~ " + "x +\n" * 200 + "? + x" * 50)
    shown, caret = str(caught.value).splitlines()[-2:]
    assert shown[caret.index("^")] == "?" and len(shown) < 120


def test_dnorm_gives_its_logarithm_where_the_density_underflows():
    data = DATA.assign(far=DATA["x"] + 100)
    model = nm.gnls("x ~ A * dnorm(far, z, 2, log = TRUE) + dnorm(z, log = FALSE)", data, start={"A": 1})
    expected = stats.norm.logpdf(data["far"], data["z"], 2) + stats.norm.pdf(data["z"])
    np.testing.assert_allclose(model.predict([1.0, 1.0]), expected, rtol=1e-12)


@mutations.needs_caps
def test_mutated_formulas_work_or_raise_our_own_errors():
    faults, tally = mutations.tried("formulas", 1200)
    assert faults == []
    assert tally["accepted"] > 100  # so the text reaches well past the parser


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"random": "~ offset(z) | g"}, r"offset\(z\) can stand only"),
        ({"random": "pdBlocked(list(1, ~ z))", "groups": "g"}, "the number 1 where a formula belongs"),
    ],
)
def test_an_error_quotes_what_was_written(options, message):
    with pytest.raises(nm.ModelError, match=message):
        nm.lme("x ~ z", DATA, **options)

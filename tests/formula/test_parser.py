import contextlib
import random
import re
import warnings

import numpy as np
import pytest
from formula_tools import DATA, Curve, R

import nlmixed as nm
from nlmixed.errors import FormulaError, ModelError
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


MODELS = [
    (
        "nlme",
        "x ~ SSlogis(z, A, B, 1) + ifelse(a == 'low', p^A, 0)",
        {"fixed": "list(A ~ b, B ~ 1)", "random": "A ~ 1 | g"},
    ),
    ("nlme", "x ~ A * exp(-R * p)", {"random": "pdDiag(A + B ~ 1)", "groups": "~ g", "define": {"R": "exp(B)"}}),
    ("lme", "log(x) ~ poly(z, 2) * C(a, Treatment('low')) + offset(p) + (1 + z || g)", {"subset": "k %in% c(0, 1, 2)"}),
    ("lme", "x ~ bs(z, df = 4) + factor(k, levels = c(0, 1, 2, 10))", {"random": "list(g = ~ z, b = pdIdent(~ 1))"}),
    (
        "gls",
        "x ~ (a + z)^2 - 1",
        {"correlation": "corARMA(p = 1, form = ~ 1 | g)", "weights": "varIdent(form = ~ 1 | b)"},
    ),
    ("gnls", "x ~ A + B * z", {"params": "A + B ~ ns(p, 2)", "weights": "varPower(0.5, form = ~ fitted(.))"}),
    ("glmm", "cbind(k, 12 - k) ~ scale(z) + (1 | g/b)", {"family": "binomial(link = 'probit')"}),
    ("lme", "x ~ z", {"random": "~ 1 | g", "dist": "t(4)", "correlation": "DEC", "time": "z + p"}),
    ("gnls", "x ~ bolus1(g, p, k, exp(V), Cl)", {"fixed": "V + Cl ~ 1"}),
]
TOKEN = re.compile(r"%in%|'[^']*'|[\w.]+|\|\||==|\S")
WORDS = """x z p k a b g flag A B . 0 1 2 -1 0.5 1e308 1e-320 Inf TRUE NULL NA '' 'low' `x` c() c(1,2) list() (x|g) ~x
+ - * / ^ : | || & ! ~ = , ( ) [ ] %in% %% == < ` ' \\ é \x00 ∑ I( C( Q( c( list( factor( relevel( poly( bs( ns( scale(
offset( cbind( interaction( pmax( log( round( rep( diag( matrix( pdBlocked( varComb( SSfol( quinModel(""".split()  # noqa: SIM905


def mangled(text, rng):
    tokens = TOKEN.findall(text)
    for _ in range(rng.choice([1, 1, 1, 2, 3])):
        k = rng.randrange(len(tokens) + 1)
        word, here = rng.choice(WORDS), tokens[k : k + 1]
        wrapped = [word, *here, ")"] if word.endswith("(") else [word]
        tokens[k : k + 1] = rng.choice([[], wrapped, wrapped, [word, *here], [*here, rng.choice("+*:,/|"), word]])
    return " ".join(tokens)


def mangled_call(rng):
    kind, formula, options = rng.choice(MODELS)
    arguments = {"formula": formula, **options}
    key = rng.choice(["formula", *(key for key, value in arguments.items() if isinstance(value, str))])
    is_random = rng.random() < 0.1
    arguments[key] = " ".join(rng.choices(WORDS, k=rng.randint(0, 7))) if is_random else mangled(arguments[key], rng)
    return kind, arguments


def test_mangled_and_random_text_raises_only_our_own_errors():
    rng, built = random.Random(0), 0
    for _ in range(3000):
        kind, arguments = mangled_call(rng)
        with warnings.catch_warnings(), contextlib.suppress(ModelError):
            warnings.simplefilter("ignore", UserWarning)
            model = getattr(nm, kind)(data=DATA, **arguments)
            built += 1
            if built % 10 == 0 and kind != "glmm":
                model.fit(maxiter=3)
    assert built > 100  # so the text reaches well past the parser

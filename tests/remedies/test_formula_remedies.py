"""The remedies for formulas, options and structures lead to the fit that was meant."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from remedy_data import BOTH, COUNTS, DECAY, LINE, MIXED, OATS, PANEL, PIXEL, SERIAL, SLOPES
from remedy_tools import Call, case, check, glmm, gnls, keywords, lme, spelt, spelt_for_fit, table, way

ML = {"reml": False}
CURVE = gnls("decay ~ a * exp(-b * t)", PANEL, start={"a": 10, "b": 0.4})
PER_GROUP = Call("lmList", "y ~ x | id", PANEL)
FIELD = lme("yield ~ nitro + (1 | Block/Variety)", OATS)
OWN_FORMULAS = dict.fromkeys(("binomial", "quasibinomial", "betabinomial"), "cbind(hits, n - hits) ~ x") | {
    "beta_family": "(hits + 1) / (n + 2) ~ x"
}


def ols(formula):
    return lambda: smf.ols(formula, PANEL).fit()


def poisson_rate():
    return smf.glm("count ~ x", PANEL, family=sm.families.Poisson(), exposure=PANEL.n).fit()


@table(
    case(
        LINE.but(formula="y ~ x + t^2"),
        r"For the power write (I\(.*\))\.",
        way(formula=r"y ~ x + \1", fit=ML, same=ols("y ~ x + I(t**2)")),
    ),
    case(
        LINE.but(formula="y ~ x^2.5"),
        r"For a power write (I\(.*?\))\.",
        way(formula=r"y ~ \1", fit=ML, same=ols("y ~ I(x**2)")),
    ),
    case(
        LINE.but(formula="y ~ 2 * x"),
        r"Put arithmetic inside (I)\(\)",
        way(formula=r"y ~ \1(2 * x)", fit=ML, same=ols("y ~ x")),
    ),
    case(
        lme("y ~ x + 1 | id", PANEL),
        r"needs parentheses, as in (\(1 \| g\))",
        way(formula=r"y ~ x + \1", data=PANEL.assign(g=PANEL.id), same=MIXED),
    ),
    case(
        LINE.but(formula="y ~ x * offset(t)"),
        "An offset can only be added",
        way(formula="y ~ x + offset(t)", fit=ML, same=ols("I(y - t) ~ x")),
    ),
    case(LINE.but(formula="y + x"), r"is needed here, as in '?(y ~ x)", way(formula=r"\1", same=LINE)),
    case(LINE.but(formula="~ x"), "needs a response on the left", way(formula="y ~ x")),
    case(
        LINE.but(formula="y ~ sex"),
        r"not a column of the data\. Did you mean '(\w+)'",
        way(formula=r"y ~ \1", fit=ML, same=ols("y ~ Sex")),
    ),
    case(
        LINE.but(formula="y ~ I(x * visit)", data=PANEL.set_index(PANEL.t.rename("visit"))),
        r"Add the column \(reset_index brings one out of the index\), or give a constant in `env`",
        way(data=PANEL.set_index(PANEL.t.rename("visit")).reset_index(), fit=ML, same=ols("y ~ I(x * t)")),
        way(env={"visit": 2}, fit=ML, same=ols("y ~ x")),
    ),
    case(
        CURVE.but(formula="decay ~ a * exp(-b * t) + floor0", params="a + b ~ 1"),
        "Name it in `fixed`, or give it in `env`",
        way(params=None, fixed="a + b + floor0 ~ 1"),
        way(env={"floor0": 0}, same=CURVE),
    ),
    case(
        CURVE.but(formula="decay ~ a * exp(-b * T)", start=None),
        r"Did you mean '(\w+)'\? If it is a parameter: Name the parameters in `fixed`",
        way(formula=r"decay ~ a * exp(-b * \1)", same=CURVE),
        way(formula="decay ~ a * exp(-T * t)", fixed="a + T ~ 1", same=CURVE),
    ),
    case(
        CURVE.but(start={"a": 10}),
        r"Give it a start\. Or: Name the parameters in `fixed`, as in (fixed='.*?')",
        way(start={"a": 10, "b": 1}, same=CURVE),
        way(spelt, same=CURVE),
    ),
    case(
        LINE.but(formula="y ~ sqaure(x)"),
        r"Did you mean '(\w+)'\? A function of your own goes in `env`",
        way(formula=r"y ~ \1(x)", fit=ML, same=ols("y ~ I(x**2)")),
        way(env={"sqaure": np.square}, fit=ML, same=ols("y ~ I(x**2)")),
    ),
    case(
        LINE.but(formula="y ~ I(x - max(x))"),
        r"pass it as a column or in `env`\. For row-wise limits use (\w+) or (\w+)\.",
        way(formula="y ~ I(x - top)", data=PANEL.assign(top=PANEL.x.max()), same=LINE),
        way(formula="y ~ I(x - top)", env={"top": PANEL.x.max()}, same=LINE),
        way(formula=r"y ~ \1(x, 0)", fit=ML, same=ols("y ~ np.minimum(x, 0)")),
        way(formula=r"y ~ \2(x, 0)", fit=ML, same=ols("y ~ np.maximum(x, 0)")),
    ),
    case(
        LINE.but(formula="y ~ is.na(x)", data=PANEL.assign(x=PANEL.x.mask(PANEL.t == 0))),
        r"only in `subset`\. To keep rows that lack a value, fill the column in first",
        way(formula="y ~ x", subset="!is.na(x)", same=LINE.but(subset="t > 0")),
        way(formula="y ~ x", data=PANEL.assign(x=PANEL.x.mask(PANEL.t == 0, 0))),
    ),
    case(
        LINE.but(formula="y ~ f(x)", env={"f": lambda x: np.asarray(x) - np.mean(np.asarray(x))}),
        "Compute such a quantity as a column of the data, or wrap a function of single numbers in numpy.vectorize",
        way(formula="y ~ centred", data=PANEL.assign(centred=PANEL.x - PANEL.x.mean()), same=LINE),
        way(env={"f": np.vectorize(lambda x: max(x, 0.0))}, fit=ML, same=ols("y ~ np.maximum(x, 0)")),
    ),
    case(
        LINE.but(formula="y ~ I(x * k)", env={"k": PANEL.t.to_numpy()}),
        "Put row values in the data",
        way(data=PANEL.assign(k=PANEL.t), env=None, fit=ML, same=ols("y ~ I(x * t)")),
    ),
    case(
        LINE.but(formula='y ~ I(x * "Male")'),
        r'compared with a column, as in (Sex == "\w+")',
        way(formula=r"y ~ I(x * (\1))"),
    ),
    case(
        LINE.but(subset="0 < t == 3"),
        r"Join them with `&`, as in (.*? == b)",
        way(subset=r"\1", data=PANEL.assign(a=-9, b=PANEL.x), same=LINE),
    ),
    case(CURVE.but(define={"t": "2"}), "Rename one of them", way(define={"two": "2"}, same=CURVE)),
    case(
        CURVE.but(formula="decay ~ a * exp(-k * t)", define={"k": "k * b"}),
        "Break the cycle in `define`",
        way(define={"k": "b"}, same=CURVE),
    ),
    case(
        LINE.but(formula="y ~ poly(t, 6)"),
        "Lower the degree",
        way(formula="y ~ poly(t, 5)", fit=ML, same=ols("y ~ C(t)")),
    ),
    case(
        LINE.but(formula="y ~ bs(x, df = 8, knots = c(0))"),
        "Give one of them",
        way(formula="y ~ bs(x, df = 8)"),
        way(formula="y ~ bs(x, knots = c(0))"),
    ),
    case(
        LINE.but(formula="y ~ ns(pmax(t, 2), df = 4)"),
        "Lower df, or give knots",
        way(formula="y ~ ns(pmax(t, 2), df = 2)"),
        way(formula="y ~ ns(pmax(t, 2), knots = c(3, 4))"),
    ),
    case(
        LINE.but(formula="y ~ x + scale(t)", subset="t == 1"),
        r"more than one value\. Drop the term",
        way(formula="y ~ x"),
    ),
    case(
        LINE.but(formula="y ~ interaction(Sex, arm, sep = 1)"),
        r"as in (interaction\(a, b\))",
        way(formula=r"y ~ \1", data=PANEL.assign(a=PANEL.Sex, b=PANEL.arm), fit=ML, same=ols("y ~ Sex * arm")),
    ),
    case(
        LINE.but(formula='y ~ relevel(arm, "Mid")'),
        r"has no level .* Did you mean '(\w+)'",
        way(formula=r'y ~ relevel(arm, "\1")', fit=ML, same=ols("y ~ arm")),
    ),
    case(
        LINE.but(formula="y ~ C(arm, Summ)"),
        r"contrasts are not known\. Did you mean '(.*?)'",
        way(formula=r"y ~ C(arm, \1)", fit=ML, same=ols("y ~ arm")),
    ),
    case(
        LINE.but(formula="y ~ C(arm, Sum(1))"),
        r"Only a reference level can be given: (Treatment\(.*?\)) or (contr.treatment\(.*?\))",
        way(formula=r"y ~ C(arm, \1)", data=PANEL.replace({"arm": {"mid": "a"}}), fit=ML, same=ols("y ~ arm")),
        way(formula=r"y ~ C(arm, \2)", fit=ML, same=ols("y ~ arm")),
    ),
    case(MIXED.but(formula="cbind(y, z) ~ x"), "For several outcomes list formulas", way(formula=["y ~ x", "z ~ x"])),
    case(MIXED.but(formula=["y ~ x", "y ~ t"]), "each with a different response", way(formula=["y ~ x", "z ~ t"])),
    case(
        gnls("y ~ x", PANEL),
        "For a linear formula use (lme) or (gls)",
        way(kind=r"\1", random="~ 1 | id"),
        way(kind=r"\2", same=LINE),
    ),
    case(CURVE.but(params=["a + b ~ 1", "a ~ Sex"]), "Join their terms in one", way(params=["b ~ 1", "a ~ 1 + Sex"])),
    case(DECAY.but(random="A ~ 1 | id"), r"is not in the curve\. Did you mean '(\w+)'", way(random=r"\1 ~ 1 | id")),
    case(
        CURVE.but(formula="decay ~ a * exp(-b * t) + 0 * k", start=None),
        r"'k' has no effect .* Drop it",
        way(formula="decay ~ a * exp(-b * t)", same=CURVE),
    ),
)
def test_formulas(call, pattern, remedy):
    check(call, pattern, remedy)


@table(
    case(
        MIXED.but(method="ML"),
        r"Give it to fit\(\), as in fit\((.*?)\) for ML",
        way(spelt_for_fit, method=None, same=lambda: smf.mixedlm("y ~ x", PANEL, groups="id").fit(reml=False)),
    ),
    case(
        MIXED.but(control={}),
        r"Give maxiter and tol to fit\(\), and a fixed residual scale as sigma=",
        way(control=None, fit={"maxiter": 50, "tol": 1e-9}, same=MIXED),
        way(control=None, sigma=1),
    ),
    case(
        MIXED.but(na_action="omit"),
        r"Use (missing='\w+') or (missing='\w+')",
        way(spelt, na_action=None, same=MIXED),
        way(lambda m: keywords(m[2]), na_action=None, same=MIXED),
    ),
    case(MIXED.but(naPattern="~ !is.na(y)"), "It is not needed", way(naPattern=None)),
    case(
        LINE.but(contrasts={}),
        r"in the formula, as in (C\(.*\))",
        way(formula=r"y ~ \1", data=PANEL.assign(x=PANEL.arm), contrasts=None, fit=ML, same=ols("y ~ arm")),
    ),
    case(
        lme("y ~ x", PANEL, re_formula="~ x"),
        r"Use `random`, as in (random='.*')",
        way(spelt, re_formula=None, same=SLOPES),
    ),
    case(
        glmm("y ~ x", PANEL.assign(y=PANEL["count"]), family="poisson", offset="n"),
        r"in the formula, as in '(.*)'",
        way(formula=r"\1", offset=None, same=poisson_rate),
    ),
    case(MIXED.but(reml=False), r"no option '(\w+)'\. Give it to fit\(\)\.", way(reml=None, fit={r"\1": False})),
    case(
        LINE.but(weight="varExp(form = ~ t)"),
        r"no option 'weight'\. Did you mean '(\w+)'",
        way(lambda m: {m[1]: "varExp(form = ~ t)"}, weight=None),
    ),
    case(
        DECAY.but(kind="lme"),
        "For a nonlinear curve use (nlme) or (gnls)",
        way(kind=r"\1"),
        way(kind=r"\2", random=None, same=CURVE),
    ),
    case(MIXED.but(kind="gls"), r"gls has no random effects\. Use (\w+)", way(kind=r"\1", same=MIXED)),
    case(DECAY.but(kind="gnls"), r"gnls has no random effects\. Use (\w+)", way(kind=r"\1", same=DECAY)),
    case(SLOPES.but(kind="gls"), r"gls has no random effects\. Use (\w+)", way(kind=r"\1", same=SLOPES)),
    case(
        COUNTS.but(family=None),
        r"such as (family='\w+')\. For normal errors use (\w+)",
        way(spelt, same=COUNTS),
        way(kind=r"\2"),
    ),
    case(
        lme("y ~ x", PANEL),
        r"such as (random='.*')\. With none, use (gls)",
        way(spelt, same=MIXED),
        way(kind=r"\2", same=LINE),
    ),
    case(
        DECAY.but(random=None),
        r"such as (random='.*')\. With none, use (gnls)",
        way(spelt),
        way(kind=r"\2", same=CURVE),
    ),
    case(
        SLOPES.but(groups="id"),
        "either in the formula or in `random` and `groups`",
        way(groups=None),
        way(formula="y ~ x", random="~ x", same=SLOPES),
    ),
    case(MIXED.but(resid_cov="diagonal"), r"this model has one\. Leave it out", way(resid_cov=None)),
    case(
        MIXED.but(missing="omit"),
        r"missing='omit' is not known\. Choose from '(\w+)', '(\w+)'",
        way(missing=r"\1"),
        way(missing=r"\2"),
    ),
    case(
        CURVE.but(start=pd.DataFrame({"a": [10]})),
        "as (nlsList) gives",
        way(lambda m: {"start": Call(m[1], "decay ~ a * exp(-b * t) | id", PANEL)()}, same=CURVE),
    ),
    case(
        CURVE.but(params="a + b ~ 1", start={"A": 10}),
        r"in `start` is not a .* Did you mean '(\w+)'",
        way(start={r"\1": 10}, same=CURVE),
    ),
    case(BOTH.but(sigma=1), r"none or several\. Use `hold`", way(sigma=None, fit={"hold": {"sd(y)": 1}})),
    case(
        PER_GROUP.but(formula="y ~ x"),
        r"after a bar, as in '(.*?)', or as (groups='\w+')",
        way(formula=r"\1"),
        way(lambda m: keywords(m[2])),
    ),
    case(
        PER_GROUP.but(formula="y ~ x | Sex/arm"),
        r"two columns write '(.*)'",
        way(formula=r"y ~ x | \1", data=PANEL.assign(a=PANEL.Sex, b=PANEL.arm)),
    ),
    case(
        PER_GROUP.but(formula=["y ~ x | id", "z ~ x | id"]),
        "Fit several outcomes one at a time",
        way(formula="z ~ x | id"),
    ),
    case(
        PER_GROUP.but(pooled=False),
        r"no option 'pooled'\. Did you mean '(\w+)'",
        way(lambda m: {m[1]: False}, pooled=None),
    ),
)
def test_options(call, pattern, remedy):
    check(call, pattern, remedy)


@table(
    case(
        MIXED.but(random="~ 1"),
        r"Write '\.\.\. (\| id)' in `random`, or give (groups='id')",
        way(random=r"~ 1 \1", same=MIXED),
        way(lambda m: keywords(m[2]), same=MIXED),
    ),
    case(MIXED.but(groups="arm"), "Give them in one of the two", way(groups=None), way(random="~ 1")),
    case(
        MIXED.but(random="~ 1", groups=PANEL.id),
        "Put the values in the frame, and pass the name",
        way(groups="id", same=MIXED),
    ),
    case(MIXED.but(random="~ 1", groups="y ~ id"), r"no left side, such as '(.*?)'", way(groups=r"\1", same=MIXED)),
    case(
        MIXED.but(random={}),
        "no random effects use (gls) or (gnls)",
        way(kind=r"\1", random=None, same=LINE),
        way(lambda m: CURVE.but(kind=m[2])()),
    ),
    case(MIXED.but(random="~ 0 | id"), r"Write `(.*?)` for an intercept", way(random=r"\1 | id", same=MIXED)),
    case(MIXED.but(random="x ~ 1 | id"), r"leave the left side out, as in '(.*?)'", way(random=r"\1", same=MIXED)),
    case(DECAY.but(random="~ 1 | id"), r"on the left of `~`, as in '(.*?)'", way(random=r"\1 | id", same=DECAY)),
    case(
        lme("y ~ x + (1 | id) + (x | id)", PANEL),
        r"in the model twice\. Drop one",
        way(formula="y ~ x + (1 | id) + (0 + x | id)"),
    ),
    case(DECAY.but(random="pdDiag()", groups="id"), r"needs a formula, as in (pdDiag\(.*?\))", way(random=r"\1")),
    case(
        MIXED.but(random="pdDiag()", groups="id"),
        r"needs a formula, as in (pdDiag\(.*?\))",
        way(random=r"\1"),
    ),
    case(MIXED.but(random="pdCompSymm(~ 1)", groups="id"), r"Use (pd\w+)", way(random=r"\1(~ 1)", same=MIXED)),
    case(
        MIXED.but(random="pdDiagg(~ x)", groups="id"),
        r"Did you mean '(pd\w+)'",
        way(random=r"\1(~ x)", same=lme("y ~ x + (x || id)", PANEL)),
    ),
    case(
        lme("pixel ~ day", PIXEL, random="list(Dog = ~ day, ~ 1)"),
        r"Name every level, as in (list\(.*?\))",
        way(random=r"\1", same=lme("pixel ~ day + (day | Dog) + (1 | Dog:Side)", PIXEL)),
    ),
    case(
        FIELD.but(correlation="corAR1(form = ~ 1 | Block + Variety)"),
        "Nest them with `(.)`, or combine them with `(.)`",
        way(correlation=r"corAR1(form = ~ 1 | Block \1 Variety)"),
        way(correlation=r"corAR1(form = ~ 1 | Block \2 Variety)"),
    ),
    case(
        FIELD.but(formula="yield ~ 1 + (1 | Block) + (1 | Variety)", correlation="corCompSymm()"),
        r"errors are correlated, as in corCompSymm\(form = ~ time (\| \w+)\)",
        way(correlation=r"corCompSymm(form = ~ 1 \1)", formula="yield ~ 1 + (1 | nitro) + (1 | Variety)"),
    ),
    case(
        FIELD.but(correlation="corAR1(form = ~ 1 | Block)"),
        r"only within that: write `(.*?)`",
        way(correlation=r"corAR1(form = ~ 1 \1)", same=FIELD.but(correlation="corAR1()")),
    ),
    case(
        MIXED.but(subset="id == 0"),
        "Without them, use (gls) or (gnls)",
        way(kind=r"\1", random=None),
        way(lambda m: CURVE.but(kind=m[2], subset="id == 0")()),
    ),
)
def test_random_effects(call, pattern, remedy):
    check(call, pattern, remedy)


@table(
    case(
        LINE.but(correlation="AR1", groups="id"),
        r"Name the column with (time)=",
        way(lambda m: {m[1]: "t"}, same=SERIAL),
    ),
    case(
        LINE.but(correlation="corAr1(form = ~ t | id)"),
        r"Did you mean '(cor\w+)'",
        way(correlation=r"\1(form = ~ t | id)", same=SERIAL),
    ),
    case(
        LINE.but(correlation="corCAR1(form = ~ t + x | id)"),
        r"For several use (\w+) or another",
        way(correlation=r"\1(form = ~ t + x | id)"),
    ),
    case(
        MIXED.but(correlation="corAR1(fixed = 0.5)"),
        "Give the parameters' values in `value`",
        way(correlation="corAR1(value = 0.5, fixed = TRUE)"),
    ),
    case(MIXED.but(correlation="corAR1(fixed = TRUE)"), r"Give one, as in (corAR1.*\))", way(correlation=r"\1")),
    case(
        MIXED.but(correlation="corARMA(p = 1, q = 1, fixed = TRUE)"),
        r"Give one, as in (corARMA.*\))",
        way(correlation=r"\1"),
    ),
    case(
        MIXED.but(correlation="corSymm(fixed = TRUE)"),
        r"Give one, as in (corSymm.*\)) for three occasions",
        way(correlation=r"\1", data=PANEL[PANEL.t < 3]),
    ),
    case(MIXED.but(correlation="corARMA()"), r"not both 0, as in (corARMA\(.*?\))", way(correlation=r"\1")),
    case(
        LINE.but(correlation="corCompSymm(form = ~ 1 | id, nugget = TRUE)"),
        r"A nugget .* Leave it out",
        way(correlation="corCompSymm(form = ~ 1 | id)", same=MIXED),
    ),
    case(
        LINE.but(correlation="corAR1(form = ~ t / 2 | id)"),
        r"Number the occasions, or for continuous time use (\w+)",
        way(correlation="corAR1(form = ~ t | id)"),
        way(correlation=r"\1(form = ~ t / 2 | id)", same=SERIAL),
    ),
    case(
        LINE.but(correlation="corCompSymm(form = ~ 1 | x)"),
        "Drop it, or check the groups",
        way(correlation=None),
        way(correlation="corCompSymm(form = ~ 1 | id)"),
    ),
    case(
        LINE.but(weights="n"),
        r"For known weights write '(.*)'",
        way(weights=r"\1", fit=ML, same=lambda: smf.wls("y ~ x", PANEL, weights=PANEL.n).fit()),
    ),
    case(
        glmm("p ~ x", PANEL, family="binomial"),
        "A proportion needs its numbers of trials in `weights`",
        way(weights="n", same=lambda: smf.glm("hits + I(n - hits) ~ x", PANEL, family=sm.families.Binomial()).fit()),
    ),
    case(
        glmm("count ~ x", PANEL, family="poisson", weights=PANEL.n),
        "`weights` takes the name of a column",
        way(
            weights="n",
            same=lambda: smf.glm("count ~ x", PANEL, family=sm.families.Poisson(), freq_weights=PANEL.n).fit(),
        ),
    ),
    case(LINE.but(weights="varIdent()"), r"needs strata, as in (.*\))", way(weights=r"\1")),
    case(LINE.but(weights="varFixed(~ n | Sex)"), "takes no strata", way(weights="varFixed(~ n)")),
    case(LINE.but(weights="varPower(form = ~ resid(.))"), r"Use (fitted\(\.\))", way(weights=r"varPower(form = ~ \1)")),
    case(
        LINE.but(weights="varPower(fixed = TRUE)"), r"write its value: (fixed = [\d.]+\d)", way(weights=r"varPower(\1)")
    ),
    case(
        LINE.but(weights="varConstPower(fixed = 0.5)"),
        r"has the parameters \w+, (\w+)\. Give their values by name",
        way(weights=r"varConstPower(form = ~ t, fixed = list(\1 = 0.5))"),
    ),
    case(
        LINE.but(weights="varIdent(c(male = 2), form = ~ 1 | Sex)"),
        r"not a stratum .* Did you mean '(\w+)'",
        way(weights=r"varIdent(c(\1 = 2), form = ~ 1 | Sex)"),
    ),
    case(
        LINE.but(weights="varIdent(c(Male = 2, Female = 3), form = ~ 1 | Sex)"),
        "Leave its value out",
        way(weights="varIdent(c(Male = 2), form = ~ 1 | Sex)"),
    ),
    case(
        BOTH.but(weights={"Z": "varExp(form = ~ t)"}),
        r"is not an outcome\. Did you mean '(\w+)'",
        way(weights={r"\1": "varExp(form = ~ t)"}),
    ),
    case(BOTH.but(weights=["varExp(form = ~ t)"]), "Give one for each", way(weights=["varExp(form = ~ t)", None])),
    case(
        MIXED.but(dist="t(4)", re_dist="t(4)"),
        "Use one or the other",
        way(re_dist=None),
        way(dist=None, fit={"method": "agq"}),
    ),
    case(
        COUNTS.but(dist="t(4)"),
        r"heavy-tailed random effects use `(\w+)`",
        way(lambda m: {m[1]: "t(4)"}, dist=None, fit={"method": "agq"}),
    ),
    case(LINE.but(re_dist="t(4)"), r"no random effects\. Use `(\w+)`", way(lambda m: {m[1]: "t(4)"}, re_dist=None)),
    case(
        glmm("count ~ x", PANEL, family="poisson", re_dist="t(4)"),
        r"has no random effects\. Leave it out, or add a random term",
        way(re_dist=None),
        way(formula="count ~ x + (1 | id)", fit={"method": "agq"}),
    ),
    case(COUNTS.but(family="Poison"), r"not a known family\. Did you mean '(\w+)'", way(family=r"\1", same=COUNTS)),
    case(
        glmm("n ~ x", PANEL, family=sm.families.Tweedie()),
        r"family is not available\. Choose from (.*)\.",
        way(
            lambda m: [
                glmm(
                    OWN_FORMULAS.get(name, "count + 1 ~ t"),
                    PANEL,
                    family=name,
                )()
                for name in m[1].split(", ")
            ]
        ),
    ),
)
def test_errors_and_families(call, pattern, remedy):
    check(call, pattern, remedy)

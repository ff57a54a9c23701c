"""The remedies for a method that does not suit, and for a fit that fails or ends on a boundary, lead to a fit."""

import numpy as np
from remedy_data import COUNTS, DECAY, LINE, MIXED, ORAL, PANEL, QUASI, SERIAL, SLOPES
from remedy_tools import Call, case, check, glmm, gls, gnls, keywords, lme, spelt, spelt_for_fit, table, way

import nlmixed as nm

FEW = PANEL[PANEL.id < 8]
ONE_EFFECT = DECAY.but(random="a ~ 1 | id", data=FEW)
TAILED = MIXED.but(re_dist="t(4)", data=FEW)
SHORT = PANEL.drop([1, 2, 3, 4, 5])
NOISE = np.random.default_rng(1).normal(size=120)
WITHIN = NOISE - np.repeat(NOISE.reshape(20, 6).mean(axis=1), 6)  # with a mean of 0 in each group
BINARY = glmm("p > 0.5 ~ x + (1 | id)", PANEL.assign(p=PANEL.y / 10), family="binomial")


def by_method(name, **options):
    short = {"n_iter": (40, 20)} if name.endswith("saem") else {}
    return {"method": name} | ({"seed": 1, **short} if name in ("mcem", "isem", "saem", "px-saem") else {}) | options


def each_method(call, **options):
    return way(lambda m: [call.but(fit=by_method(name, **options))() for name in m[1].split(", ")])


def summary(fit):
    return str(fit.summary())


@table(
    *(
        case(call.but(fit={"method": method}), r"For this model choose from (.*)\.", each_method(call))
        for call, method in [
            (ONE_EFFECT, "newton"),
            (COUNTS.but(data=FEW), "lb"),
            (QUASI, "laplace"),
            (TAILED, "ecm"),
            (LINE, "saem"),
        ]
    ),
    case(COUNTS.but(fit={"n_points": 100}), r"It belongs to (.*)\.", each_method(COUNTS, n_points=100)),
    case(
        MIXED.but(fit={"method": "Laplace"}),
        r"is not known\. Did you mean '(\w+)'",
        way(fit={"method": r"\1"}, same=MIXED.but(fit={"reml": False})),
    ),
    case(
        MIXED.but(fit={"max_iter": 50}),
        r"no option 'max_iter'\. Did you mean '(\w+)'",
        way(fit={r"\1": 50}, same=MIXED),
    ),
    case(
        DECAY.but(fit={"start": {"a": 9}}),
        r"as in model\.update\(start=\.\.\.\)\.fit\(\)",
        way(lambda m: DECAY().model.update(start={"a": 9, "b": 0.5}).fit(), same=DECAY),
    ),
    case(
        MIXED.but(fit={"method": "ML", "reml": False}),
        r"Give either (method='ML') or `reml`",
        way(spelt_for_fit, same=MIXED.but(fit={"reml": False})),
    ),
    case(MIXED.but(fit={"method": "fo", "reml": True}), "Leave `reml` out", way(fit={"method": "fo"})),
    case(
        COUNTS.but(fit={"method": "pql", "reml": True}), r"out, or choose from (.*)\.", each_method(COUNTS, reml=True)
    ),
    case(MIXED.but(fit={"seed": 1}), r"takes no seed\. Leave it out", way(fit={})),
    case(
        ONE_EFFECT.but(fit={"method": "saem", "n_iter": 5}),
        r"as in (n_iter=\(.*?\))",
        way(lambda m: {"fit": by_method("saem", **keywords(m[1]))}),
    ),
    case(ORAL.but(fit={"hold": ["lKa"]}), r"as in (hold=\{.*\})", way(spelt_for_fit)),
    case(
        MIXED.but(fit={"hold": {"sd(residual)": 1}}),
        r"in `hold` is not a parameter\. Did you mean '(.*)'",
        way(fit={"hold": {r"\1": 1}}, same=MIXED.but(sigma=1)),
    ),
    case(DECAY.but(fit={"method": "gts", "cov_type": "observed"}), "Leave cov_type out", way(fit={"method": "gts"})),
    case(
        TAILED.but(fit={"method": "agq", "cov_type": "expected"}),
        r"not known\. Use '(\w+)'",
        way(fit={"method": "agq", "cov_type": r"\1"}),
    ),
    case(DECAY.but(fit={"reml": True}), r"Use (reml='\w+') to maximise the restricted", way(spelt_for_fit)),
    case(DECAY.but(fit={"method": "sts"}), r"too large\. '(\w+)' removes it", way(fit={"method": r"\1"})),
    case(
        DECAY.but(data=SHORT, fit={"method": "gts"}),
        r"Leave them out, or use (method='\w+')",
        way(subset="id > 0"),
        way(spelt_for_fit),
    ),
    case(
        DECAY.but(
            data=PANEL[(PANEL.t + PANEL.id) % 3 == 0], random="pdDiag(a + b ~ 1)", groups="id", fit={"method": "sts"}
        ),
        r"none shows an error\. Use (method='\w+')",
        way(spelt_for_fit),
    ),
    case(
        lme(
            "y ~ x",
            PANEL[PANEL.id < 2],
            random="pdIdent(~ poly(x, 8))",
            groups="id",
            fit={"method": "agq", "n_points": 99},
        ),
        r"Use (n_points=\d+) or fewer, Laplace's method, or a Monte Carlo one",
        way(lambda m: {"fit": by_method("agq", **keywords(m[1]))}),
        way(fit=by_method("laplace")),
        way(fit=by_method("saem")),
    ),
    case(
        BINARY.but(fit=by_method("agq", n_points=2)),
        r"Use a larger `n_points`, or method='(\w+)'",
        way(fit=by_method("agq", n_points=25)),
        way(lambda m: {"fit": by_method(m[1])}),
    ),
    case(
        TAILED.but(fit=by_method("laplace")),
        r"Confirm the fit by '(\w+)' or '(\w+)'",
        way(lambda m: [TAILED.but(fit=by_method(name))() for name in m.groups()]),
    ),
    case(BINARY.but(fit=by_method("pql"), then=summary), r"Confirm the fit with (method='\w+')", way(spelt_for_fit)),
)
def test_methods(call, pattern, remedy):
    check(call, pattern, remedy)


EMPTY_CELL = gls("y ~ Sex * arm", PANEL, subset='Sex != "Male" | arm != "top"', aliased="raise", fit={"reml": False})
EMPTY_REFERENCE = EMPTY_CELL.but(subset='Sex != "Female" | arm != "low"')
CELLS = "y ~ interaction(Sex, arm)"
FAR = PANEL.assign(year=PANEL.t + 1e5)
SEPARATED = glmm("hit ~ x + arm", PANEL.assign(hit=1 * ((PANEL.p > 0.5) | (PANEL.arm == "top"))), family="binomial")
FIRM = {
    "seed": 1,
    "chains": 2,
    "draws": 600,
    "warmup": 300,
    "priors": {
        "arm[T.top]": "normal(0, 2)",
        "arm[T.mid]": "normal(0, 2)",
        "Intercept": "normal(0, 2)",
        "x": "normal(0, 2)",
    },
}
EVERY_TERM_RANDOM = DECAY.but(fixed=["a ~ Sex", "b ~ 1"], random=None, groups="id")
WAVE = gnls("y ~ a * sin(w * t)", PANEL.assign(t=PANEL.index / 10, y=3 * np.sin(2 * PANEL.index / 10) + 0.3 * NOISE))
VANISHING = glmm(
    "count ~ t + (1 | id)", FEW.assign(count=FEW["count"] * (FEW.t > 1)), family='poisson(link = "identity")'
)
LOGISTIC = PANEL.assign(y=2 + 6 / (1 + np.exp(-2 * PANEL.x)) + 0.2 * NOISE)
MIRRORED = gnls("y ~ lo + (hi - lo) / (1 + exp(-x / s))", LOGISTIC, params="lo + hi + s ~ 0 + Sex")


@table(
    case(
        EMPTY_CELL,
        r"keep the rest of the term with fit\((hold=.*?)\)\. Drop the term, or merge levels",
        way(lambda m: {"fit": {"reml": False, **keywords(m[1])}}, same=EMPTY_CELL.but(formula=CELLS)),
        way(formula="y ~ Sex + arm"),
        way(formula='y ~ Sex * I(arm == "low")'),
    ),
    case(
        EMPTY_REFERENCE,
        r"keep the rest of the term with fit\((hold=.*?)\)\. Drop one of these terms",
        way(lambda m: {"fit": {"reml": False, **keywords(m[1])}}, same=EMPTY_REFERENCE.but(formula=CELLS)),
        way(formula="y ~ Sex + arm"),
    ),
    case(
        gls("y ~ year + I(year^2)", FAR),
        "Drop one of these terms, or centre a covariate",
        way(formula="y ~ year"),
        way(data=FAR.assign(year=FAR.year - 1e5), same=gls("y ~ t + I(t^2)", PANEL)),
    ),
    case(
        MIXED.but(formula="y ~ x + factor(id)"),
        "Keep it as a fixed effect or as a random one",
        way(kind="gls", random=None),
        way(formula="y ~ x"),
    ),
    case(
        MIXED.but(correlation="CS"),
        r"tell '(.*?)', .* Drop one of the terms, or hold one of the parameters",
        way(correlation=None),
        way(fit={"hold": {r"\1": 1}}, same=MIXED),
    ),
    case(EVERY_TERM_RANDOM, r"Give one, such as (random='.*')", way(spelt)),
    case(
        gnls("decay ~ a * k * exp(-b * t)", PANEL),
        r"Otherwise drop a parameter, or fix it with `hold`",
        way(formula="decay ~ a * exp(-b * t)"),
        way(fit={"hold": {"k": 1}}, same=gnls("decay ~ a * exp(-b * t)", PANEL)),
    ),
    case(
        gnls("decay ~ a + b * log(t)", PANEL, start={"a": 1, "b": 1}),
        "Check those rows, or give other values in `start`",
        way(subset="t > 0"),
    ),
    case(
        DECAY.but(start={"a": 5, "b": 0.2}, fit={"maxiter": 1}),
        r"a larger `maxiter`, a better `start` or (n_starts=\d+), (method='\w+'), or fewer random effects or pdDiag",
        way(fit={"maxiter": 100}, same=DECAY),
        way(lambda m: {"start": DECAY()}, fit={}, same=DECAY),
        way(spelt_for_fit, same=DECAY),
        way(lambda m: {"fit": keywords(m[2])}),
        way(random="a ~ 1 | id", fit={}),
        way(random="pdDiag(a + b ~ 1)", groups="id", fit={}),
    ),
    case(
        SLOPES.but(fit={"method": "em", "maxiter": 2}),
        r"Try a larger `maxiter`, (method='\w+')",
        way(fit={"method": "em", "maxiter": 1000}, same=SLOPES),
        way(spelt_for_fit, same=SLOPES),
    ),
    case(
        SEPARATED,
        "Drop the term, merge levels, or use `sample` with informative priors",
        way(formula="hit ~ x"),
        way(formula='hit ~ x + I(arm == "low")'),
        way(sample=FIRM),
    ),
    case(
        glmm("Sex ~ x + (1 | id)", PANEL, family="binomial"),
        "Analyse one row for each id",
        way(formula="Sex ~ x", subset="t == 0"),
    ),
    case(VANISHING, r"as '(\w+)' would not", way(family=r'poisson(link = "\1")')),
    case(
        WAVE.but(start={"a": 0.5, "w": 2.65}),
        r"Another solution is higher .* for it give (start=\{.*\})",
        way(spelt, same=WAVE.but(start={"a": 3, "w": 2})),
    ),
    case(
        ORAL.but(random="lCl ~ 1", start={"lKe": 0.4, "lKa": -2.5, "lCl": -3.2}),
        r"\(flip-flop\).* `start` chooses between them",
        way(start={"lKe": -2.5, "lKa": 0.4, "lCl": -3.2}),
    ),
    case(
        WAVE,
        r"Another solution fits as well\. For it give (start=\{.*\})",
        way(spelt, same=WAVE),
        way(spelt, then=lambda fit: fit.fe_params, same=lambda: -WAVE().fe_params),
    ),
    case(
        MIRRORED.but(start=[2, 8, 8, 2, 0.5, -0.5]),
        "Give a `start` with one sign",
        way(start=[2, 2, 8, 8, 0.5, 0.5], same=MIRRORED.but(start=[2, 8, 8, 2, 0.5, -0.5])),
    ),
    case(
        Call("nlsList", "decay ~ a * exp(-b * t) | id", SHORT),
        r"give a better `start`, or use (\w+)\.",
        way(lambda m: DECAY.but(kind=m[1], data=SHORT)()),
    ),
)
def test_failures(call, pattern, remedy):
    check(call, pattern, remedy)


def test_a_vanishing_mean_with_no_random_effects():
    call = VANISHING.but(formula="count ~ t", data=PANEL.assign(count=PANEL["count"] * (PANEL.t > 1)))
    check(call, r"as '(\w+)' would not", way(family=r'poisson(link = "\1")'))


FLAT = lme("y ~ t + (1 | id)", PANEL.assign(y=WITHIN))
TIED = lme(
    "y ~ t + (t | id)",
    PANEL.assign(y=(PANEL.id % 5 - 2) * (1 + PANEL.t) + np.tile([1, -1, 0, 0, -1, 1], 20) * (1 + PANEL.id % 3)),
)
EVEN = glmm("n ~ x", PANEL, family="negative.binomial")
SMOOTH = gls("y ~ 1", PANEL.assign(y=NOISE.reshape(20, 6).cumsum(axis=1).cumsum(axis=1).ravel()), time="t", groups="id")
NUGGET = SMOOTH.but(correlation="corExp(nugget = TRUE)")
DAMPED = SMOOTH.but(
    correlation="DEC",
    data=PANEL.assign(y=3 * np.sin(PANEL.id) + WITHIN * 0.3 + 0.5 * (-1) ** PANEL.t * np.cos(PANEL.id)),
)
SECONDS = gls("y ~ x", PANEL.assign(t=PANEL.t * 86400), correlation="AR1", time="t", groups="id")
STRATA = LINE.but(weights="varIdent(form = ~ 1 | Sex)", sigma=2)


def held_at_its_end(call):
    return way(lambda m: {"fit": {"hold": {m[1]: call().params[m[1]]}}}, same=call)


@table(
    case(
        FLAT,
        r"The variance of 'Intercept' by id is 0\. Dropping it leaves the fit unchanged",
        way(kind="gls", formula="y ~ t", same=FLAT),
    ),
    case(
        TIED,
        r"Consider dropping '(\w+)', or using (\w+)",
        way(lambda m: {"formula": f"y ~ t + ({'0 + t' if m[1] == 'Intercept' else '1'} | id)"}),
        way(formula="y ~ t", random=r"\2(~ t)", groups="id"),
    ),
    case(EVEN, r"no overdispersion, and (family='\w+') fits as well", way(spelt, same=EVEN)),
    case(
        NUGGET,
        r"(\S+) is at the end of its range\. Holding it there leaves",
        held_at_its_end(NUGGET),
    ),
    case(
        DAMPED,
        r"(\S+) is at the end of its range\. Holding it there leaves",
        held_at_its_end(DAMPED),
    ),
    case(
        FLAT.but(formula="y ~ t", kind="gls", correlation="corExp(form = ~ t | id)"),
        "A simpler structure fits as well",
        way(correlation=None, same=FLAT),
    ),
    case(SECONDS, r"Rescale the time, dividing it by (\S+), to read it", way(time=r"t / \1", same=SERIAL)),
    case(
        STRATA,
        "make the column a categorical with that level first",
        way(
            data=PANEL.astype({"Sex": "category"}).assign(
                Sex=lambda d: d.Sex.cat.reorder_categories(["Male", "Female"])
            ),
            then=lambda fit: float("Female" in fit.params.index[-1]),
            same=lambda: 1.0,
        ),
    ),
)
def test_boundaries_and_scales(call, pattern, remedy):
    check(call, pattern, remedy)


RUN = {"seed": 1, "chains": 2, "draws": 500, "warmup": 150}
LONGER = {"chains": 4, "warmup": 300}  # for random slopes


def sampled(call, priors, **options):
    return call.but(sample={"priors": priors, **RUN, **options})


def with_priors(priors, **options):
    return way(sample={"priors": priors, **RUN, **options})


NORMAL, LKJ, WISHART = "normal(0, 10)", "lkj(2)", "inverse_wishart(4, 1)"
DIAGONAL = lme("y ~ x + (x || id)", PANEL)


@table(
    case(
        sampled(LINE, {"x": 3}),
        r"must be text such as '(.*?)', or from nlmixed.priors",
        with_priors({"x": r"\1"}),
        with_priors({"x": nm.priors.Normal(0, 10)}),
    ),
    case(
        sampled(LINE, {"x": "flat()"}),
        "Use a wide proper one, or leave it to the default",
        with_priors({"x": "normal(0, 1000)"}),
        with_priors({}),
    ),
    case(
        sampled(LINE, {"x": "normale(0, 1)"}),
        r"not a known prior\. Did you mean '(\w+)'",
        with_priors({"x": r"\1(0, 1)"}),
    ),
    case(
        sampled(LINE, {"X": NORMAL}),
        r"in `priors` is not a parameter\. Did you mean '(\w+)'",
        with_priors({r"\1": NORMAL}),
    ),
    case(sampled(LINE, {"x": NORMAL}, hold={"x": 1}), "Leave it out of `priors`", with_priors({}, hold={"x": 1})),
    case(
        sampled(SLOPES, {"x": LKJ}),
        r"Give inverse_wishart to '(\w+)\(group\)' and lkj to '(\w+)\(group\)'",
        with_priors({r"\1(id)": WISHART}, **LONGER),
        with_priors({r"\2(id)": LKJ}, **LONGER),
    ),
    case(
        sampled(SLOPES, {"cov(id)": NORMAL}),
        r"deviation goes to '(.*?)', and one on each variance to '(.*?)'",
        with_priors({r"\1": "half_normal(3)"}, **LONGER),
        with_priors({r"\2": "inverse_gamma(1, 1)"}, **LONGER),
    ),
    case(
        sampled(DIAGONAL, {"cov(id)": WISHART}),
        r"Give each variance a prior, as in \{'(.*?)': '(.*?)'\}",
        with_priors({r"\1": r"\2"}, **LONGER),
    ),
    case(
        sampled(SLOPES, {"cov(id)": "inverse_wishart(1, 1)"}),
        r"Use a df above (\d+)",
        with_priors({"cov(id)": r"inverse_wishart(\1.5, 1)"}, **LONGER),
    ),
    case(sampled(LINE, {"x": "uniform(1, 1)"}), "To fix a parameter, use `hold`", with_priors({}, hold={"x": 1})),
    case(
        sampled(QUASI, {}), "Use the binomial, Poisson or negative binomial family without those", way(family="poisson")
    ),
    case(sampled(LINE, {}, draws=20, warmup=20), "Use more `draws` and `warmup`", with_priors({})),
    case(
        sampled(gls("y ~ 1", PANEL), {}, hold={"Intercept": 5, "sd(Residual)": 2}),
        "Free one, or use `fit`",
        with_priors({}, hold={"Intercept": 5}),
        way(sample=None, fit={"hold": {"Intercept": 5, "sd(Residual)": 2}}),
    ),
)
def test_sampling(call, pattern, remedy):
    check(call, pattern, remedy)

"""Hard models, poor starts, changes of unit, and what is said when a fit cannot succeed."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nlmixed as nm
from nlmixed.datasets import load
from nlmixed.errors import ConvergenceWarning, ModelError, SeparationWarning
from nlmixed.estimation.ending import Ending
from nlmixed.estimation.methods import linearised

pytestmark = pytest.mark.filterwarnings("error")

THEOPH = "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)"
INDOMETH = "conc ~ SSbiexp(time, A1, lrc1, A2, lrc2)"
LOGISTIC = "circumference ~ Asym / (1 + exp((xmid - age) / scal))"

# The curve, its design, each parameter's mean and sd, and sigma.
CURVES = {
    "emax": (
        "e0 + e * x**h / (ed**h + x**h)",
        np.geomspace(0.5, 300, 7),
        {"e0": (5, 0), "e": (40, 8), "ed": (15, 3), "h": (1.4, 0)},
        2,
    ),
    "two phases": (
        "a1 * exp(-k1 * x) + a2 * exp(-k2 * x)",
        np.geomspace(0.1, 24, 9),
        {"a1": (80, 15), "k1": (2, 0.3), "a2": (20, 0), "k2": (0.1, 0)},
        1.5,
    ),
    "peak": (
        "b + h * exp(-(x - m)**2 / (2 * w**2))",
        np.linspace(400, 700, 15),
        {"b": (1, 0), "h": (8, 2), "m": (540, 20), "w": (30, 0)},
        0.4,
    ),
    "weibull": (
        "a - d * exp(-exp(l) * x**p)",
        np.linspace(1, 80, 9),
        {"a": (70, 5), "d": (60, 0), "l": (-9, 0.4), "p": (2.4, 0)},
        2,
    ),
    "decay": (
        "c + a * exp(-x / tau)",
        np.linspace(0, 5e4, 7),
        {"c": (1e-3, 0), "a": (5e-3, 1e-3), "tau": (12000, 2500)},
        2e-4,
    ),
}


def simulated(name, seed, **options):
    curve, design, beta, sigma = CURVES[name]
    sds = [key for key, (_, sd) in beta.items() if sd]
    rng = np.random.default_rng(seed)
    g, x = np.repeat(np.arange(15), len(design)), np.tile(design, 15)
    own = {key: rng.normal(*value, 15)[g] for key, value in beta.items()}
    data = pd.DataFrame({"g": g, "x": x, "y": rng.normal(eval(curve, {"exp": np.exp, "x": x, **own}), sigma)})
    return nm.nlme(
        f"y ~ {curve}", data, fixed=f"{' + '.join(beta)} ~ 1", random=f"{' + '.join(sds)} ~ 1 | g", **options
    )


def notes(fit):
    return " ".join(fit._estimate.notes)


@pytest.mark.parametrize(
    ("formula", "data", "random", "options", "floor"),
    [
        (THEOPH, "Theoph", "lKe + lKa + lCl ~ 1 | Subject", {}, -173.82),
        (THEOPH, "Theoph", "lKa + lCl ~ 1 | Subject", {"correlation": "corCAR1(form = ~ Time)"}, -177.52),
        (THEOPH, "Theoph", "lKa + lCl ~ 1 | Subject", {"weights": "varConstPower(power = 0.1)"}, -178.02),
        (INDOMETH, "Indometh", "A1 + lrc1 + A2 + lrc2 ~ 1 | Subject", {}, 63.51),
        (INDOMETH, "Indometh", "A1 + lrc1 + A2 ~ 1 | Subject", {"weights": "varPower()"}, 88.15),
        (LOGISTIC, "Orange", "Asym + xmid + scal ~ 1 | Tree", {"weights": "varPower()"}, -128.45),
        ("weight ~ SSlogis(Time, A, m, s)", "Soybean", "A + m + s ~ 1 | Plot", {"weights": "varPower()"}, -360.6),
        ("uptake ~ SSasympOff(conc, A, l, c)", "CO2", "A + l + c ~ 1 | Plant", {"correlation": "corAR1()"}, -201.6),
    ],
)
def test_overspecified_models_converge_with_no_start(formula, data, random, options, floor):
    fit = nm.nlme(formula, load(data), random=random, **options).fit()
    assert fit.converged and fit.llf > floor and (fit.bse_fe > 0).all()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", CURVES)
def test_a_rough_start_or_none_does_as_well_as_the_truth(name, seed):
    beta, rng = {key: mean for key, (mean, _) in CURVES[name][2].items()}, np.random.default_rng(seed)
    floor = simulated(name, seed, start=beta).fit().llf - 0.01
    assert simulated(name, seed, start={k: v * 2 ** rng.uniform(-1, 1) for k, v in beta.items()}).fit().llf > floor
    assert simulated(name, seed).fit().llf > floor


@pytest.mark.parametrize("start", [[0, 0, 0], [1, 1, 1], [1e5, 1e5, 1e5], [-100, -700, 300]])
def test_a_useless_start_does_no_harm(start):
    model = nm.nlme(LOGISTIC, load("Orange"), fixed="Asym + xmid + scal ~ 1", random="Asym ~ 1 | Tree", start=start)
    assert_allclose(model.fit().llf, -131.58458, atol=1e-4)  # nlme's


@pytest.mark.parametrize("seed", range(5))
def test_wangs_bivariate_design_converges(seed):
    rng = np.random.default_rng(seed)
    g, t = np.repeat(np.arange(25), 10), np.tile([0, 2 / 7, 1, 10 / 7, 2, 3, 4, 8, 12, 24], 25)
    b = rng.multivariate_normal([12, 16.9], [[1, 0.5], [0.5, 4]], 25)[g].T
    e, r = rng.multivariate_normal([0, 0], [[0.5, -0.2], [-0.2, 5]], 250).T, rng.normal(5, 0.6, 25)[g]
    y1, y2 = np.log10(np.exp(b[0] - 2.7 * t) + np.exp(1.3 * r)) + e[0], b[1] / (1 + np.exp((-1.7 - t) / 1.3)) + e[1]
    truth = {"b1": 12, "b2": -2.7, "b3": 1.3, "b4": 16.9, "b5": -1.7, "b6": 1.3}
    fit = nm.nlme(
        ["y1 ~ log10(exp(b1 + b2 * t) + exp(b3 * r))", "y2 ~ b4 / (1 + exp((b5 - t) / b6))"],
        pd.DataFrame({"g": g, "t": t, "r": r, "y1": y1, "y2": y2}),
        random="b1 + b4 ~ 1 | g",
        start=truth,
    ).fit()
    assert fit.converged and fit.method == "lb"
    assert (abs(fit.fe_params - pd.Series(truth)) < 4 * fit.bse_fe).all()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("method", ["lb", "fo", "ecm"])
def test_a_curve_does_not_depend_on_units(method, seed):
    def fit(y, t):
        data = load("Orange").assign(circumference=lambda d: d.circumference * y, age=lambda d: d.age * t)
        options = {"fixed": "Asym + xmid + scal ~ 1", "random": "pdDiag(Asym + xmid ~ 1)", "groups": "Tree"}
        result = nm.nlme(LOGISTIC, data, dist="t(5)" if method == "ecm" else "normal", **options).fit(method)
        units = [y, t, t, y, t, y]
        return [result.llf + 35 * np.log(y), *result.params.iloc[:6] / units, *result.bse.iloc[:6] / units]

    assert_allclose(fit(*10 ** np.random.default_rng(seed).uniform(-7, 7, 2)), fit(1, 1), rtol=2e-3)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "varPower()"},
        {"weights": "varExp(form = ~ Time)"},
        {"correlation": "corExp(form = ~ Time)"},
        {"correlation": "corCAR1(form = ~ Time)"},
    ],
    ids=str,
)
def test_a_linear_model_does_not_depend_on_units(options, seed):
    def fit(y, t, c):
        data = load("BodyWeight").assign(weight=lambda d: d.weight * y, Time=lambda d: d.Time * t)
        result = nm.lme("weight ~ Time + x + (Time | Rat)", data.assign(x=data.Diet * c), **options).fit(reml=False)
        units = [y, y / t, y / c, y, y / t, 1]
        return [result.llf + len(data) * np.log(y), *result.params.iloc[:6] / units, *result.bse.iloc[:6] / units]

    assert_allclose(fit(*10 ** np.random.default_rng(seed).uniform(-7, 7, 3)), fit(1, 1, 1), rtol=1e-3)


def test_boundaries_converge_and_name_the_term():
    zero = nm.lme("conc ~ age + (age || Lot)", load("IGF")).fit()
    assert zero.converged and zero.params["sd(Intercept | Lot)"] == 0
    assert "The variance of 'Intercept' by Lot is 0" in notes(zero)
    assert_allclose(zero.llf, nm.lme("conc ~ age + (0 + age | Lot)", load("IGF")).fit().llf, atol=1e-7)
    one = nm.lme("conc ~ age + (age | Lot)", load("IGF")).fit()
    assert one.converged and "is -1, on the boundary. Consider dropping 'Intercept'" in notes(one)


@pytest.mark.parametrize("method", ["lb", "laplace"])
def test_many_starts_report_the_distinct_optima(method):
    # Absorption and elimination can trade places, and this start has them the wrong way round.
    start = {"lKe": 0.4, "lKa": -2.5, "lCl": -3.2}
    model = nm.nlme(THEOPH, load("Theoph"), random="pdDiag(lKa + lCl ~ 1)", groups="Subject", start=start)
    one, many = model.fit(method), model.fit(method, n_starts=6, seed=1)
    assert_allclose(many.optima.llf, [many.llf, one.llf], atol=1e-3)
    assert many.llf > one.llf + 30 and many.optima.n_starts.sum() == 6


def test_many_starts_vary_the_variance_parameters():
    correlation = "corGaus(c(0.3, 0.2), form = ~ Time | Mare, nugget = TRUE)"
    model = nm.gls("follicles ~ sin(2*pi*Time) + cos(2*pi*Time)", load("Ovary"), correlation=correlation)
    assert model.fit(n_starts=8).llf > model.fit().llf + 0.5


@pytest.mark.parametrize("method", ["lb", "fo", "ecm"])
def test_a_fit_cut_short_returns_its_best_point_and_warns_once(method):
    model = nm.nlme(THEOPH, load("Theoph"), random="lKa + lCl ~ 1 | Subject")
    with pytest.warns(ConvergenceWarning, match="maxiter=1") as caught:
        fit = model.fit(method, maxiter=1)
    assert len(caught) == 1 and not fit.converged and fit.method == method
    assert_allclose(fit.llf, model.fit(method).llf, atol=5)


@pytest.fixture(scope="module")
def noise():
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(20), 6), rng.normal(size=120)
    b, arm = rng.normal(size=20)[g], rng.choice(list("abc"), 120)
    hit, count = 1 * (rng.logistic(size=120) < x + b), rng.poisson(np.exp(1 + b / 2))
    return pd.DataFrame(
        {
            "g": g,
            "row": range(120),
            "x": x,
            "b": b,
            "arm": arm,
            "hit": hit,
            "count": count,
            "y": b + x * rng.normal(size=120),
        }
    )


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x + I(2 * x) + (1 | g)", {"aliased": "raise"}, r"'x', 'I\(2 \* x\)' are aliased"),
        ("y ~ x + (1 | row)", {}, r"tell 'sd\(Intercept \| row\)', 'sd\(Residual\)' apart"),
        ("y ~ x + (1 | g/row)", {}, r"tell 'sd\(Intercept \| row\)', 'sd\(Residual\)' apart"),
        ("y ~ x + (I(b > 0) | g)", {}, "variance structure cannot be identified"),
        ("y ~ x + (1 | g)", {"correlation": "corCompSymm()"}, "'corCompSymm.rho' apart"),
        ("y ~ factor(g) + (1 | g)", {}, "already give each g its own 'Intercept'"),
        ("b ~ x + (1 | g)", {}, "fits each g exactly"),
    ],
)
def test_a_linear_model_that_cannot_be_fitted_is_explained(noise, formula, options, words):
    with pytest.raises(ModelError, match=words):
        nm.lme(formula, noise, **options).fit()


@pytest.mark.parametrize(
    ("curve", "start", "words"),
    [
        ("r + p * q * x", None, "cannot tell 'p', 'q' apart"),
        ("r + p * x + pmax(x - 100 - q^2, 0)", [0, 1, 1], "does not depend on 'q'"),
        ("r + p * log(q * x)", [0, 1, 1], "curve is nan in rows"),
    ],
)
def test_a_curve_that_cannot_be_fitted_is_explained(noise, curve, start, words):
    with pytest.raises(ModelError, match=words):
        nm.nlme(f"y ~ {curve}", noise, fixed="r + p + q ~ 1", random="r ~ 1 | g", start=start).fit()


def test_a_curve_whose_best_fit_is_a_limit_says_so(noise):
    data = noise.assign(t=np.tile(np.arange(1.0, 7), 20))
    data["y"] += data.t**1.5  # bends the wrong way for a curve that levels off
    with pytest.warns(ConvergenceWarning, match="ran off to a limit of the curve.*'v', 'k'"):
        fit = nm.nlme("y ~ r + v * t / (exp(k) + t)", data, random="r ~ 1 | g", start={"r": 0, "v": 9, "k": 1}).fit()
    assert not fit.converged


@pytest.mark.parametrize("method", ["pql", "laplace"])
@pytest.mark.parametrize(
    ("response", "family", "words"),
    [
        (lambda d: 1 * (d.x > 0), "binomial", "as 'x' runs off"),
        (lambda d: np.where(d.arm == "c", 1, d.hit), "binomial(link = 'probit')", r"as 'arm\[T.c\]' runs off"),
        (lambda d: np.where(d.arm == "b", 0, d["count"]), "poisson", r"as 'arm\[T.b\]' runs off"),
        (lambda d: 1 * (d.b > 0), "binomial", "never varies within a g"),
    ],
)
def test_separation_gets_its_own_warning(noise, response, family, words, method):
    with pytest.warns(SeparationWarning, match=words) as caught:
        fit = nm.glmm("y ~ x + arm + (1 | g)", noise.assign(y=response), family=family).fit(method)
    assert len(caught) == 1 and not fit.converged


def test_a_steep_effect_is_not_taken_for_separation(noise):
    y = 1 * (8 * noise.x + np.random.default_rng(1).logistic(size=120) > 0)
    fit = nm.glmm("y ~ x + (1 | g)", noise.assign(y=y), family="binomial").fit()
    assert fit.converged and fit.fe_params["x"] > 5


def test_with_no_fixed_point_laplace_finishes_the_fit(monkeypatch):
    alternate = linearised.alternate
    monkeypatch.setattr(linearised, "alternate", lambda *args: (*alternate(*args)[:2], Ending.NO_FIXED_POINT.stop()))
    model = nm.nlme(THEOPH, load("Theoph"), random="pdDiag(lKa + lCl ~ 1)", groups="Subject")
    with pytest.warns(ConvergenceWarning, match="did not settle.*finished by method='laplace'") as caught:
        fit = model.fit()
    assert len(caught) == 1 and fit.converged and fit.method == "laplace"
    assert_allclose(fit.llf, model.fit("laplace").llf, atol=1e-6)
    with pytest.warns(ConvergenceWarning, match="did not settle"):  # Laplace's REML is another estimator
        fit = model.fit(reml=True)
    assert not fit.converged and fit.method == "lb"


def test_a_fixed_point_far_below_the_maximum_is_not_accepted():
    # From this start the alternation passes a log-likelihood of -111, and then settles at -125.
    rng = np.random.default_rng(17)
    g, t = np.repeat(np.arange(15), 4), np.tile([0.5, 2, 6, 24], 15) * np.exp(rng.normal(0, 0.02, 60))
    ka, v, k = (np.exp(rng.normal(*own, 15))[g] for own in ((0.3, 0.7), (2, 0.3), (-2.2, 0.4)))
    y = rng.normal(100 * ka / (v * (ka - k)) * (np.exp(-k * t) - np.exp(-ka * t)), 0.6)
    formula = "y ~ 100 * exp(a - v) / (exp(a) - exp(k)) * (exp(-exp(k) * t) - exp(-exp(a) * t))"
    data, start = pd.DataFrame({"g": g, "t": t, "y": y}), {"a": 0.3, "v": 2, "k": -2.2}
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fit = nm.nlme(formula, data, random="a + v + k ~ 1 | g", start=start).fit()
    assert fit.converged and fit.llf > -113


@pytest.mark.parametrize("terms", ["lbase", "trt", "lbase + V4"])
def test_a_link_that_reaches_the_edge_of_its_range_is_named(terms):
    model = nm.glmm(f"y ~ {terms} + (1 | subject)", load("epil"), family="poisson(link = 'identity')")
    with pytest.warns(ConvergenceWarning, match="the identity link takes the mean to 0 in row"):
        assert not model.fit("pql").converged

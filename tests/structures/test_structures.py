"""Spellings, strata, nesting, a held scale and the user's own structures."""

import itertools
import pickle

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import nlmixed as nm
from nlmixed import structures as st

ORTHODONT, OVARY = nm.datasets.load("Orthodont"), nm.datasets.load("Ovary")
CYCLE = "follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time)"


def growth(**options):
    return nm.lme("distance ~ age", ORTHODONT, **({"groups": "Subject"} | options))


@pytest.mark.parametrize(
    "random",
    [
        "pdDiag(~ age | Subject)",
        "list(Subject = pdDiag(form = ~ age))",
        "list(Subject = ~ 1, Subject = ~ age - 1)",
        "list(~ 1 | Subject, ~ age - 1 | Subject)",
        "reStruct(list(Subject = pdBlocked(list(~ 1, ~ 0 + age))))",
        st.PdDiag("~ age"),
        st.PdDiag(np.eye(2), "~ age"),
        {"Subject": st.PdBlocked([st.PdIdent("~ 1"), "~ age - 1"])},
    ],
    ids=str,
)
def test_spellings_of_independent_effects(random):
    expected = nm.lme("distance ~ age + (age || Subject)", ORTHODONT).fit()
    pd.testing.assert_series_equal(growth(random=random).fit().params, expected.params, rtol=1e-4)


@pytest.mark.parametrize(
    ("option", "structure", "text"),
    [
        ("correlation", st.CorARMA([0.3, 0.1], p=1, q=1, fixed=True), "corARMA(c(.3, .1), ~ 1, 1, 1, TRUE)"),
        (
            "correlation",
            st.CorExp(form="~ age", metric="manhattan"),
            "corSpatial(form = ~ age, type = 'e', metric = 'man')",
        ),
        ("correlation", st.CorCAR1(form="~ age"), "corCAR1(form = ~ age | Subject)"),
        (
            "weights",
            st.VarIdent(form="~ 1 | Sex", fixed={"Male": 2}),
            "varIdent(form = ~ 1 | Sex, fixed = c(Male = 2))",
        ),
        ("weights", st.VarComb(st.VarFixed("~ age"), st.VarPower(0.2)), "varComb(varFixed(~ age), varPower(0.2))"),
    ],
    ids=str,
)
def test_an_object_its_text_and_nlmes_spelling_agree(option, structure, text):
    first, *others = (growth(**{option: v}).fit() for v in (structure, str(structure), text))
    for other in others:
        pd.testing.assert_series_equal(other.params, first.params)


@pytest.mark.parametrize("ar", [(), (-0.7,), (0.9, -0.5, 0.3)])
@pytest.mark.parametrize("ma", [(0.4,), (0.5, -0.3, 0.2, 0.1)])
def test_arma_correlations_at_long_lags(ar, ma):
    lags = np.array([40.0, 1, 2, 3, 4, 5, 17, 100])
    found = st.CorARMA(p=len(ar), q=len(ma)).correlation(lags, *ar, *ma)
    assert_allclose(found, dense.arma(lags, ar, ma), atol=1e-12)


def test_a_start_in_the_wrong_unit_of_time_does_not_trap_the_fit():
    hours = growth(correlation="corCAR1(0.2, form = ~ I(age * 8766))").fit()
    years = growth(correlation="corCAR1(0.2, form = ~ age)").fit()
    assert hours.params["corCAR1.phi"] ** 8766 == pytest.approx(years.params["corCAR1.phi"], rel=1e-2)


def test_a_matrix_for_each_stratum_equals_separate_fits():
    options = {"random": "pdSymm(~ age, by = Sex)", "groups": "Subject", "weights": "varIdent(form = ~ 1 | Sex)"}
    joint = nm.lme("distance ~ 0 + Sex / age", ORTHODONT, **options).fit()
    apart = {sex: nm.lme("distance ~ age + (age | Subject)", rows).fit() for sex, rows in ORTHODONT.groupby("Sex")}
    assert joint.llf == pytest.approx(sum(result.llf for result in apart.values()), abs=1e-6)
    for sex, result in apart.items():
        own = [name for name in joint.cov_re if sex in name]
        assert_allclose(joint.cov_re.loc[own, own], result.cov_re, rtol=1e-3)


def test_five_levels_give_the_analysis_of_variance_estimates():
    rng, shape = np.random.default_rng(1), (6, 3, 2, 2, 2, 2)
    y = sum(rng.normal(size=shape[: k + 1] + (1,) * (5 - k)) * (3 - 0.5 * k) for k in range(6))
    data = pd.DataFrame(itertools.product(*map(range, shape)), columns=list("abcdef")).assign(y=y.ravel())
    result = nm.lme("y ~ 1", data.sample(frac=1, random_state=0), random="~ 1 | a/b/c/d/e").fit()
    # The variance of a level's means about their parent's, less the share of the level below.
    spreads = [y.mean(axis=tuple(range(k + 1, 6))).var(axis=k, ddof=1).mean() for k in range(6)]
    expected = [spreads[k] - spreads[k + 1] / shape[k + 1] for k in range(5)] + [spreads[5]]
    assert min(expected) > 0
    assert_allclose(result.params[1:] ** 2, expected, rtol=1e-4)


def test_many_inner_groups_in_one_subject():
    """A dense matrix for one subject's effects would take 3 GB."""
    rng, inner = np.random.default_rng(2), 20_000
    y = rng.normal(size=(3, 1, 1)) + rng.normal(size=(3, inner, 1)) + rng.normal(size=(3, inner, 2)) / 2
    a, b, _ = np.indices(y.shape).reshape(3, -1)
    result = nm.lme("y ~ (1 | a/b)", pd.DataFrame({"a": a, "b": b, "y": y.ravel()})).fit()
    assert result.scale == pytest.approx(y.var(axis=2, ddof=1).mean(), rel=1e-5)


@pytest.mark.parametrize("reml", [False, True])
def test_a_held_scale_maximises_the_dense_likelihood(reml):
    model = growth(sigma=3)
    result = model.fit(reml=reml)

    def deviance(sd):
        v = 9 * np.eye(108) + sd**2 * dense.same(ORTHODONT.Subject)
        return -dense.profile_log_likelihood(model.endog, model.exog, v, reml)

    best = optimize.minimize_scalar(deviance, bounds=(0, 5))
    assert (result.scale, result.n_params, result.held) == (9, 3, ["sd(Residual)"])
    assert result.llf == pytest.approx(-best.fun, abs=1e-7)
    assert result.params["sd(Intercept | Subject)"] == pytest.approx(best.x, abs=1e-3)


def test_compound_symmetry_of_a_curves_effects():
    """For two effects it is independence of their sum and their difference."""
    theoph, options = nm.datasets.load("Theoph"), {"groups": "Subject", "fixed": "lKe + lKa + lCl ~ 1"}
    start = [-2.5, 0.5, -3]
    own = nm.nlme("conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", theoph, random="pdCompSymm(lKa + lCl ~ 1)", **options)
    turned = own.update(
        "conc ~ SSfol(Dose, Time, lKe, lKa + s + d, lCl + s - d)", random="pdDiag(s + d ~ 1)", start=start
    )
    first, second = own.fit(), turned.fit()
    s, d = np.diag(second.cov_re)
    assert first.llf == pytest.approx(second.llf, abs=1e-4)
    assert_allclose(first.cov_re, [[s + d, s - d], [s - d, s + d]], rtol=1e-3)


class CorDamped(st.Correlation):
    parameters = (st.Parameter("range", 0.3, 0), st.Parameter("frequency", 3, 0))

    def correlation(self, distance, scale, frequency):
        return np.exp(-distance / scale) * np.cos(frequency * distance)


class VarRoot(st.Variance):
    parameters = (st.Parameter("slope", 0),)

    def sd(self, v, slope):
        return np.exp(slope * np.sqrt(abs(v)))


class VarUntraceable(VarRoot):
    def sd(self, v, slope):
        return np.exp(np.asarray(slope, float) * np.sqrt(np.abs(np.asarray(v, float))))


def test_own_correlation_against_the_dense_likelihood():
    model = nm.gls(CYCLE, OVARY, correlation=CorDamped(form="~ Time | Mare", nugget=True))
    result, distance = model.fit(), np.abs(np.subtract.outer(*[OVARY.Time.to_numpy()] * 2))

    def profile(sd, scale, frequency, nugget):
        c = (1 - nugget) * CorDamped().correlation(distance, scale, frequency) + nugget * np.eye(len(distance))
        return dense.profile_log_likelihood(model.endog, model.exog, sd**2 * c * dense.same(OVARY.Mare), True)

    estimate = result.params[3:].to_numpy()
    assert result.converged
    assert result.llf == pytest.approx(profile(*estimate), abs=1e-7)
    for move in np.vstack([np.eye(4), -np.eye(4)]):
        assert profile(*estimate * (1 + 0.02 * move)) < result.llf + 1e-6
    by_name = model.update(correlation="corDamped(form = ~ Time | Mare, nugget = TRUE)", env={"corDamped": CorDamped})
    assert by_name.fit().llf == pickle.loads(pickle.dumps(model)).fit().llf == result.llf


@pytest.mark.parametrize("structure", [VarRoot, VarUntraceable])
@pytest.mark.parametrize("covariate", ["age", "fitted(.)"])
def test_own_variance_equals_the_built_in_one(structure, covariate):
    own = growth(weights=structure(form=f"~ {covariate} | Sex")).fit()
    known = growth(weights=f"varExp(form = ~ sqrt({covariate}) | Sex)").fit()
    assert own.converged
    assert own.llf == pytest.approx(known.llf, abs=1e-4)
    assert_allclose(own.bse, known.bse, rtol=1e-2)


@pytest.mark.parametrize(
    ("base", "members", "message"),
    [
        (st.Correlation, {"parameters": (st.Parameter("a", 0.5),)}, "must define correlation"),
        (st.Correlation, {"parameters": ("a",)}, "Parameter"),
        (st.Correlation, {"parameters": st.Parameter("a", 0.5)}, "Parameter"),
        (st.Correlation, {"parameters": (st.Parameter("a", 2, 0, 1),), "correlation": lambda s, d, a: a**d}, "lie in"),
        (st.Correlation, {"parameters": (st.Parameter("a", 2),), "correlation": lambda s, d, a: a**d}, "definite"),
        (st.Correlation, {"parameters": (st.Parameter("a", 2),), "correlation": lambda s, d: d}, "one argument for"),
        (st.Correlation, {"correlation": lambda s, d: np.zeros(2)}, "one value for each distance"),
        (st.Variance, {}, "must define sd"),
        (st.Variance, {"parameters": (st.Parameter("a", 2),), "sd": lambda s, v: v}, "one argument for"),
        (st.Variance, {"sd": lambda s, v: -v}, "no positive, finite variance"),
    ],
)
def test_mistakes_in_an_own_structure(base, members, message):
    option = "correlation" if base is st.Correlation else "weights"
    with pytest.raises(nm.ModelError, match=message):
        growth(**{option: type("Mine", (base,), members)()}).fit()


@pytest.mark.parametrize("nugget", [False, True])
def test_own_correlation_with_no_parameters(nugget):
    halving = type("Halving", (st.Correlation,), {"correlation": lambda self, distance: 0.5**distance})
    held = {"corAR1.phi": 0.5}
    expected = growth(correlation=st.CorAR1(nugget=nugget)).fit(hold=held).llf
    assert growth(correlation=halving(nugget=nugget)).fit().llf == pytest.approx(expected, abs=1e-6)

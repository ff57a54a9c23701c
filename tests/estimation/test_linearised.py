"""The methods that linearise, against R and against likelihoods written out with full matrices."""

import json
from pathlib import Path

import dense
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import nlmixed as nm
from nlmixed.datasets import load

R = json.loads((Path(__file__).parent.parent / "reference" / "linearised.json").read_text())
REACTION = load("sleepstudy").sort_values(["Subject", "Days"]).Reaction.to_numpy().reshape(18, 10)
WAVE = "sin(2*pi*Time) + cos(2*pi*Time)"


def sleep(**options):
    return nm.lme("Reaction ~ Days + (Days | Subject)", load("sleepstudy"), **options)


def orange(**options):
    return nm.nlme(
        "circumference ~ SSlogis(age, Asym, xmid, scal)", load("Orange"), random="Asym ~ 1 | Tree", **options
    )


def sleep_parts(values):
    """The residuals, a subject to a row, and one subject's covariance."""
    x = np.column_stack([np.ones(10), np.arange(10)])
    return REACTION - x @ values[:2], x @ dense.covariance(values[2:4], values[4:5]) @ x.T + values[5] ** 2 * np.eye(10)


def assert_is_maximum(result, log_likelihood, free=slice(None), errors=slice(None)):
    """The same value, no slope, and standard errors from the curvature."""
    values, se = result.params.to_numpy(), result.bse.to_numpy()[free]

    def in_errors(z):
        moved = values.copy()
        moved[free] += z * se
        return log_likelihood(moved)

    zero = np.zeros(len(se))
    assert result.converged
    assert_allclose(result.llf, in_errors(zero), atol=1e-7)
    assert_allclose(approx_fprime(zero, in_errors, 1e-4, centered=True), 0, atol=1e-3)
    assert_allclose(np.linalg.inv(-approx_hess3(zero, in_errors, 2e-3)).diagonal()[errors], 1, rtol=3e-3)


def test_newton_and_em_agree_in_about_the_published_numbers_of_steps():
    model = nm.lme(f"follicles ~ {WAVE}", load("Ovary"), random=f"~ {WAVE} | Mare")
    fits = [model.fit(method) for method in ("newton", "em-aitken", "em")]
    steps = [len(fit.history) - 1 for fit in fits]
    assert steps[0] <= 5 < steps[1] <= 15 < 30 <= steps[2] <= 100
    for fit in fits:
        assert_allclose(fit.llf, -805.01661267, atol=1e-6)  # nlme's
        assert_allclose(fit.params, fits[0].params, atol=2e-4)
        assert np.diff(fit.history.llf).min() > -1e-9


@pytest.mark.parametrize("method", ["em", "em-aitken", "ecm"])
@pytest.mark.parametrize(
    ("formula", "data", "options"),
    [
        ("yield ~ nitro", "Oats", {"random": "~ 1 | Block/Variety"}),
        ("follicles ~ Time", "Ovary", {"random": "~ 1 | Mare", "correlation": "corAR1()"}),
        ("weight ~ Time", "BodyWeight", {"random": "~ Time | Rat", "weights": "varPower()"}),
        ("distance ~ age", "Orthodont", {"random": "pdDiag(~ 1, by = Sex)", "groups": "Subject"}),
        ("conc ~ age", "IGF", {"random": "~ age | Lot"}),
    ],
)
def test_em_reaches_newtons_answer(formula, data, options, method):
    model = nm.lme(formula, load(data), **options)
    fit = model.fit(method, reml=False)
    assert fit.converged
    assert_allclose(fit.llf, model.fit(reml=False).llf, atol=1e-4)


def test_variance_errors_are_those_of_the_dense_hessian():
    def log_likelihood(values):
        residuals, v = sleep_parts(values)
        return stats.multivariate_normal(cov=v).logpdf(residuals).sum()

    assert_is_maximum(sleep().fit(reml=False), log_likelihood, errors=slice(2, None))


def test_variance_intervals_are_nlmes():
    ovary = nm.lme("follicles ~ sin(2*pi*Time)", load("Ovary"), random="~ 1 | Mare", correlation="corAR1()")
    for name, fit in (("sleepstudy", sleep().fit()), ("Ovary", ovary.fit(reml=False))):
        expected = np.array(R["intervals"][name])[:, [0, 2]]
        misses = (fit.conf_int().to_numpy()[2:] - expected) / np.diff(expected)
        assert_allclose(misses, 0, atol=0.005)


def slash_density(residual, v, df):
    distance, log_det = residual @ np.linalg.solve(v, residual), np.linalg.slogdet(2 * np.pi * v)[1]
    mass = integrate.fixed_quad(lambda w: df * w ** (df + 4) * np.exp(-w * distance / 2), 0, 1, n=60)[0]
    return np.log(mass) - log_det / 2


MIXTURES = {
    "t": lambda r, v, df: stats.multivariate_t(shape=v, df=df).logpdf(r),
    "slash": lambda r, v, df: [slash_density(row, v, df) for row in r],
    "contaminated": lambda r, v, fraction, weight: np.log(
        fraction * stats.multivariate_normal(cov=v / weight).pdf(r)
        + (1 - fraction) * stats.multivariate_normal(cov=v).pdf(r)
    ),
}


@pytest.mark.parametrize("dist", [*MIXTURES, "t(4)"])
def test_ecm_maximises_the_mixture_likelihood(dist):
    fit, density = sleep(dist=dist).fit(), MIXTURES[dist.removesuffix("(4)")]
    free = slice(6 if dist == "t(4)" else None)
    assert_is_maximum(fit, lambda values: np.sum(density(*sleep_parts(values), *values[6:])), free)
    assert (fit.method, fit.likelihood) == ("ecm", "exact")
    assert_allclose(fit.llfobs, density(*sleep_parts(fit.params.to_numpy()), *fit.params.iloc[6:]), atol=1e-7)


@pytest.mark.parametrize("dist", MIXTURES)
def test_a_tail_that_runs_off_to_the_normal_is_noted(dist):
    fit = orange(dist=dist).fit()
    assert fit.converged
    assert "towards the normal" in " ".join(fit._estimate.notes)
    assert_allclose(fit.llf, orange().fit().llf, atol=0.05)


def test_ecm_with_normal_tails_has_the_fixed_point_of_lb():
    model = nm.nlme("uptake ~ SSasympOff(conc, Asym, lrc, c0)", load("CO2"), random="Asym + lrc ~ 1 | Plant")
    assert_allclose(model.fit("ecm").params, model.fit("lb").params, rtol=1e-4)


def test_fo_maximises_the_first_order_likelihood():
    data = load("Orange").sort_values(["Tree", "age"])
    y, age = data.circumference.to_numpy().reshape(5, 7), data.age.to_numpy()[:7]

    def log_likelihood(values):
        asym, xmid, scal, sd_asym, sd_xmid, sigma = values
        s = 1 / (1 + np.exp((xmid - age) / scal))
        z = np.column_stack([s * sd_asym, asym * s * (1 - s) / scal * sd_xmid])
        return stats.multivariate_normal(asym * s, z @ z.T + sigma**2 * np.eye(7)).logpdf(y).sum()

    formula = "circumference ~ SSlogis(age, Asym, xmid, scal)"
    assert_is_maximum(nm.nlme(formula, data, random="pdDiag(Asym + xmid ~ 1)", groups="Tree").fit("fo"), log_likelihood)
    assert_allclose(orange().fit("fo").llf, orange().fit("laplace").llf, atol=1e-7)  # both are exact there


@pytest.mark.parametrize(
    ("data", "formula", "family"),
    [
        ("bacteria", "y ~ trt + week + (1 | ID)", "quasibinomial"),
        ("epil", "y ~ lbase + V4 + (1 | subject)", "quasipoisson"),
        ("sleepstudy", "Reaction ~ Days + (1 | Subject)", "Gamma"),
    ],
)
def test_pql_is_glmmpql(data, formula, family):
    fit, expected = nm.glmm(formula, load(data), family=family).fit("pql"), R["pql"][data]
    assert_allclose((fit.fe_params - expected["fe"]) / expected["se"], 0, atol=0.003)
    assert_allclose(fit.bse_fe, expected["se"], rtol=0.002)
    assert_allclose(fit.params.iloc[-2:], expected["sds"], rtol=0.002)
    assert np.isnan(fit.llf) == family.startswith("quasi")


@pytest.mark.parametrize("method", ["pql", "mql"])
@pytest.mark.parametrize(
    ("family", "same"),
    [
        ("poisson", sm.families.Poisson()),
        ("poisson(link = 'identity')", sm.families.Poisson(sm.families.links.Identity())),
        ("poisson(link = 'sqrt')", sm.families.Poisson(sm.families.links.Sqrt())),
        ("negative.binomial(2)", sm.families.NegativeBinomial(alpha=0.5)),
    ],
)
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_with_no_random_effects_it_is_a_glm(family, same, method):
    fit = nm.glmm("y ~ base + V4", load("epil"), family=family).fit(method)
    expected = smf.glm("y ~ base + V4", load("epil"), family=same).fit(tol=1e-12)
    assert_allclose((fit.fe_params - expected.params) / expected.bse, 0, atol=1e-3)
    assert_allclose(fit.bse_fe, expected.bse, rtol=1e-3)
    assert_allclose(fit.llf, expected.llf, atol=1e-5)


@pytest.mark.parametrize("family", ["poisson", "negative.binomial"])
def test_mql_solves_the_marginal_estimating_equations(family):
    data = load("epil")
    fit = nm.glmm("y ~ lbase + V4 + (1 | subject)", data, family=family).fit("mql")
    x, values = np.column_stack([np.ones(len(data)), data.lbase, data.V4]), fit.params.to_numpy()
    mean = np.exp(x @ values[:3])

    def covariance(sd, theta=np.inf):
        return sd**2 * np.outer(mean, mean) * dense.same(data.subject) + np.diag(mean + mean**2 / theta)

    step, unscaled = dense.generalised_least_squares(data.y - mean, x * mean[:, None], covariance(*values[3:]))
    assert_allclose(step / np.sqrt(unscaled.diagonal()), 0, atol=1e-3)
    assert_allclose(fit.bse_fe, np.sqrt(unscaled.diagonal()), rtol=1e-3)
    slopes = approx_fprime(values[3:], lambda v: dense.log_density(data.y - mean, covariance(*v)), centered=True)
    assert_allclose(slopes * fit.bse.to_numpy()[3:], 0, atol=1e-3)


@pytest.mark.parametrize("method", ["pql", "mql"])
def test_quasi_likelihood_fits_report_laplaces_log_likelihood(method):
    model = nm.glmm("y ~ trt + week + (1 | ID)", load("bacteria"), family="binomial")
    fit = model.fit(method)
    assert_allclose(fit.llf, model.fit("laplace", hold=fit.params).llf, atol=1e-5)
    assert_allclose(fit.llfobs.sum(), fit.llf)


@pytest.mark.parametrize("method", ["newton", "em", "ecm", "fo"])
@pytest.mark.parametrize("place", range(6))
def test_any_parameter_can_be_held(place, method):
    name, value = sleep().fit().params.index[place], [240, 9, 15, 8, 0.5, 23][place]
    fit = sleep().fit(method, reml=False, hold={name: value})
    values, free = fit.params.to_numpy(), np.arange(6) != place

    def log_likelihood(values):
        residuals, v = sleep_parts(values)
        return stats.multivariate_normal(cov=v).logpdf(residuals).sum()

    assert_allclose([values[place], fit.llf], [value, log_likelihood(values)])
    assert_allclose((approx_fprime(values, log_likelihood, centered=True) * fit.bse)[free], 0, atol=1e-3)


def test_a_held_correlation_may_leave_a_variance_at_zero():
    model = nm.lme("distance ~ age + (age | Subject)", load("Orthodont"))
    fit = model.fit(hold={"cor(Intercept, age | Subject)": -1})
    assert fit.converged
    assert_allclose(fit.llf, nm.lme("distance ~ age + (0 + age | Subject)", load("Orthodont")).fit().llf, atol=1e-6)

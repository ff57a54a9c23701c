"""laplace and agq, and the marginal likelihood of any fit."""

import json
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats
from statsmodels.tools.numdiff import approx_hess

import nlmixed as nm

THEOPH, ORTHODONT, EPIL = map(nm.datasets.load, ("Theoph120", "Orthodont", "epil"))
CURVE = "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)"
LME4 = json.loads((Path(__file__).parent.parent / "reference" / "glmm.json").read_text())
METHODS = ["laplace", "agq", "mcem", "isem", "saem", "px-saem"]


def fit(model, method, **options):
    return model.fit(method, **options, **({} if method in METHODS[:2] else {"seed": 1, "n_draws": 100}))


def theophylline(**options):
    return nm.nlme(CURVE, THEOPH, random="pdDiag(lKa + lCl ~ 1)", groups="Subject", **options)


@pytest.mark.parametrize("case", LME4, ids=lambda case: f"{case['data']}-{case['family']}")
def test_glmm_against_lme4(case):
    model = nm.glmm(case["formula"], nm.datasets.load(case["data"]), family=case["family"])
    result = model.fit() if case["n_points"] == 1 else model.fit("agq", n_points=case["n_points"])
    assert result.converged
    assert result.llf == pytest.approx(case["llf"], abs=1e-4)
    np.testing.assert_allclose(result.fe_params, case["fe_params"], atol=2e-4)
    np.testing.assert_allclose(result.bse_fe, case["bse_fe"], rtol=2e-3)
    np.testing.assert_allclose(np.sort(np.diag(result.cov_re) ** 0.5), case["sds"], atol=2e-4)


def test_a_family_with_no_random_effects_is_a_glm():
    ours = nm.glmm("y ~ lbase + trt", EPIL, family="poisson").fit()
    theirs = smf.glm("y ~ lbase + trt", EPIL, family=sm.families.Poisson()).fit()
    assert ours.llf == pytest.approx(theirs.llf) and ours.likelihood == "exact"
    np.testing.assert_allclose(ours.bse_fe, theirs.bse[ours.bse_fe.index], rtol=1e-4)


@pytest.mark.parametrize("family", ['Gamma(link = "log")', "negative.binomial"])
def test_the_maximum_and_information_of_a_likelihood_written_out(family):
    data = EPIL.assign(y=EPIL.y + 1)
    result = nm.glmm("y ~ lbase + (1 | subject)", data, family=family).fit("agq")
    grid = np.linspace(-7, 7, 281)

    def llf(params):
        intercept, slope, sd, shape = params
        mean, y = np.exp(intercept + slope * data.lbase.to_numpy()[:, None] + sd * grid), data.y.to_numpy()[:, None]
        if family == "negative.binomial":
            logs = stats.nbinom.logpmf(y, shape, shape / (shape + mean))
        else:
            logs = stats.gamma.logpdf(y, shape**-2, scale=mean * shape**2)
        return special.logsumexp(logs.reshape(-1, 4, len(grid)).sum(axis=1) + stats.norm.logpdf(grid), 1, 0.05).sum()

    params = result.params.to_numpy()
    assert result.llf == pytest.approx(llf(params), abs=1e-5)
    slopes = [llf(params + h) - llf(params - h) for h in 1e-2 * np.diag(result.bse)]
    np.testing.assert_allclose(slopes, 0, atol=1e-4)
    np.testing.assert_allclose(result.bse, np.diag(np.linalg.inv(-approx_hess(params, llf))) ** 0.5, rtol=2e-3)


LINEAR = {
    "slopes": lambda: nm.lme("distance ~ age", ORTHODONT, random="~ age | Subject"),
    "structures": lambda: nm.lme(
        "distance ~ age", ORTHODONT, random="~ 1 | Subject", correlation="corAR1()", weights="varIdent(~ 1 | Sex)"
    ),
    "nested": lambda: nm.lme("Thickness ~ 1", nm.datasets.load("Oxide"), random="~ 1 | Lot/Wafer"),
    "tails": lambda: nm.lme("distance ~ age", ORTHODONT, random="~ 1 | Subject", dist="t"),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", LINEAR)
def test_every_method_gives_the_closed_form_of_a_linear_model(name, method):
    model = LINEAR[name]()
    closed, result = model.fit(reml=False), fit(model, method)
    assert result.converged and result.likelihood == "exact" and result.llf_error == 0
    assert result.llf == pytest.approx(closed.llf, abs=1e-5)
    assert np.all(np.abs(result.params - closed.params) < 0.005 * closed.bse)
    np.testing.assert_allclose(result.llfobs, closed.llfobs, atol=2e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_curve_that_is_linear_in_its_random_effect(method):
    orange = nm.datasets.load("Orange")
    result = fit(nm.nlme("circumference ~ SSlogis(age, Asym, xmid, scal)", orange, random="Asym ~ 1 | Tree"), method)

    def llf(params):
        shape = special.expit((orange.age.to_numpy()[:7] - params[1]) / params[2])
        covariance = params[3] ** 2 * np.outer(shape, shape) + params[4] ** 2 * np.eye(7)
        return (
            stats.multivariate_normal(params[0] * shape, covariance)
            .logpdf(orange.circumference.to_numpy().reshape(5, 7))
            .sum()
        )

    params = result.params.to_numpy()
    assert result.llf == pytest.approx(llf(params), abs=1e-8)
    np.testing.assert_allclose([llf(params + h) - llf(params - h) for h in 1e-2 * np.diag(result.bse)], 0, atol=1e-4)
    np.testing.assert_allclose(result.bse, np.diag(np.linalg.inv(-approx_hess(params, llf))) ** 0.5, rtol=2e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_zero_variance_is_an_answer(method):
    result = (
        fit(nm.nlme(CURVE, THEOPH, random="pdDiag(lKe + lKa + lCl ~ 1)", groups="Subject"), method)
        if method != "agq"
        else (nm.nlme(CURVE, THEOPH, random="pdDiag(lKe + lKa + lCl ~ 1)", groups="Subject").fit("agq", n_points=3))
    )
    assert result.converged and result.boundary == ["sd(lKe | Subject)"] and np.all(result.bse_fe > 0)


@pytest.mark.parametrize("method", METHODS)
def test_holding_a_parameter_at_its_estimate_changes_nothing(method):
    model = nm.nlme(CURVE, THEOPH, random="lKa + lCl ~ 1 | Subject")
    free = fit(model, method)
    held = fit(model, method, hold=free.params[["lKa", "sd(lCl | Subject)"]].to_dict())
    assert held.converged and held.n_params == free.n_params - 2
    assert np.all(np.abs(held.params - free.params) < 0.01 * free.bse)


def test_fits_by_different_methods_compare_on_one_likelihood():
    model = theophylline()
    exact = model.fit("agq")
    assert exact.marginal_likelihood().llf == pytest.approx(exact.llf, abs=1e-7)
    for method in ("lb", "fo", "laplace"):
        other = model.fit(method).marginal_likelihood()
        assert other.llf < exact.llf and other.aic == pytest.approx(12 - 2 * other.llf)
    drawn = exact.marginal_likelihood("importance", seed=1)
    assert 0 < drawn.llf_error < 0.05 and abs(drawn.llf - exact.llf) < 4 * drawn.llf_error
    assert drawn.llfobs.index.equals(exact.llfobs.index)


@pytest.mark.parametrize("method", ["laplace", "agq", "saem", "isem"])
def test_maxiter_is_reported(method):
    with pytest.warns(nm.ConvergenceWarning, match="maxiter=1") as caught:
        result = fit(theophylline(resid_dist="t"), method, maxiter=1)
    assert len(caught) == 1 and not result.converged and result.n_iter == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nm.glmm("y ~ (1 | subject/period)", EPIL, family="poisson").fit("agq", n_points=25), "n_points=12 or"),
        (lambda: theophylline().fit("agq", n_points=0), "n_points must be"),
        (lambda: theophylline().fit("agq", n_points=400), "at most 100"),
        (lambda: theophylline().fit("laplace", n_points=5), "belongs to agq"),
        (lambda: theophylline().fit("laplace", seed=1), "takes no seed"),
        (lambda: theophylline().fit("mcem", reml=True), "no REML"),
        (lambda: theophylline().fit("isem", mixing=1.5), "from 0 to 1"),
        (lambda: theophylline().fit("saem", n_iter=500), "two phases"),
        (lambda: theophylline().fit().marginal_likelihood("quadrature", seed=1), "belongs to method='importance'"),
        (lambda: nm.gnls(CURVE, THEOPH).fit("saem"), "needs random effects"),
        (lambda: nm.glmm("y ~ (1 | subject)", EPIL, family="quasipoisson").fit("laplace"), "choose from mql, pql"),
        (lambda: nm.glmm("y ~ (1 | subject)", EPIL, family="poisson", correlation="corAR1()").fit("agq"), "has none"),
        (lambda: nm.glmm("y ~ (1 | subject)", EPIL, family="quasipoisson").fit().marginal_likelihood(), "has none"),
        (lambda: nm.glmm("I(y - 1) ~ (1 | subject)", EPIL, family="poisson"), "whole number from 0 up"),
        (lambda: nm.glmm("y ~ (1 | subject)", EPIL, family="binomial"), "out of range"),
        (lambda: theophylline(dist="t", resid_dist="t"), "one or the other"),
        (lambda: theophylline(dist="t(-1)"), "must lie in"),
        (lambda: theophylline(re_dist="contaminated(1.5, 0.1)"), "must lie in"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(nm.ModelError, match=message):
        call()

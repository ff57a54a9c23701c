"""Fits with skewed random effects: their maxima, boundaries, held values, tests and refusals."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import skew_cases as cases
from scipy import optimize, stats

import nlmixed as nm
from nlmixed.errors import ModelError, UnsupportedError

FIRST = "skew(Intercept | id)"
SECOND = "skew(t | id)"


def line(data, random="~ t | id", **options):
    return nm.lme("y ~ t", data, random=random, **({"dist": "skew-normal"} | options))


@cache
def growth_fit():
    return line(cases.growth(150)).fit()


def closed_form(y, beta, delta, root, sigma):
    """The skew-normal likelihood of five visits a subject, in Delta and G."""
    z = np.column_stack([np.ones(5), np.arange(5.0)])
    rest = z @ root @ root.T @ z.T + sigma**2 * np.eye(len(z))
    return np.log(cases.effect_density(y - z @ beta, z @ delta, rest) + 1e-300).sum()


def test_the_maximum_and_its_errors_are_those_of_a_general_optimiser():
    fit = growth_fit()
    y = fit.model.endog.reshape(-1, 5)

    def deviance(p):
        return -closed_form(y, p[:2], p[2:4], np.array([[p[4], 0], p[5:7]]), p[7])

    best = optimize.minimize(deviance, [5, 1, 2, 0.3, 1, 0, 0.4, 0.6], method="BFGS")
    assert fit.converged and fit.likelihood == "exact"
    assert fit.llf == pytest.approx(-best.fun, abs=1e-5)
    delta = best.x[2:4]
    root = np.array([[best.x[4], 0], best.x[5:7]])
    assert np.allclose(fit.cov_re, root @ root.T + cases.HALF_VARIANCE * np.outer(delta, delta), rtol=1e-3)

    def reported(p):
        own, rest = cases.parts(p[2:4], p[4], p[6:])
        return closed_form(y, p[:2], own, np.linalg.cholesky(rest), p[5])

    steps = np.diag(fit.bse) / 200
    at = fit.params.to_numpy()
    hessian = [
        [reported(at + a + b) - reported(at + a - b) - reported(at - a + b) + reported(at - a - b) for a in steps]
        for b in steps
    ]
    assert np.allclose(np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / 4))), 200, rtol=0.01)


def test_a_mirror_image_in_other_units_has_the_opposite_skewness():
    fit = growth_fit()
    other = line(cases.growth(150).eval("y = -1000 * y")).fit()
    assert np.allclose(other.params[[FIRST, SECOND]], -fit.params[[FIRST, SECOND]], atol=1e-3)
    assert other.llf == pytest.approx(fit.llf - fit.nobs * np.log(1000), abs=1e-5)


def test_symmetric_data_end_on_a_skewness_of_0():
    spread = np.linspace(-2, 2, 20)  # with light tails, which skewness cannot mimic
    data = pd.DataFrame({"id": np.repeat(range(20), 2), "t": 0.0, "y": np.repeat(spread, 2) + np.tile([-1, 1], 20)})
    fit = nm.lme("y ~ 1", data, random="~ 1 | id", dist="skew-normal").fit()
    normal = nm.lme("y ~ 1", data, random="~ 1 | id").fit(reml=False)
    assert fit.converged and fit.params[FIRST] == 0 and np.isnan(fit.bse[FIRST])
    assert any("information is singular" in note for note in fit.notes)
    assert fit.llf == pytest.approx(normal.llf, abs=1e-3)
    assert fit.bse["Intercept"] == pytest.approx(normal.with_inference(cov_type="observed").bse["Intercept"], rel=0.01)


def test_an_infinite_skewness_is_a_boundary():
    fit = nm.lme("circumference ~ age", nm.datasets.load("Orange"), random="~ age - 1 | Tree", dist="skew-normal").fit()
    name = "skew(age | Tree)"
    assert fit.converged and fit.params[name] == pytest.approx(stats.halfnorm.stats(moments="s"))
    assert fit.tidy().set_index("term").status[name] == "boundary"
    assert np.isfinite(fit.bse.drop(name)).all()
    assert fit.model.fit(hold={name: 0.98}).llf < fit.llf


def test_an_effect_with_no_variance_has_no_skewness():
    data = cases.growth(60)
    held = line(data).fit(hold={"sd(t | id)": 0})
    without = line(data, "~ 1 | id").fit()
    assert held.n_params == without.n_params and held.params[SECOND] == 0
    assert held.llf == pytest.approx(without.llf, abs=1e-5)


def test_a_singular_covariance_keeps_its_likelihood_in_the_reported_values():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.repeat(range(15), 4), "t": np.tile(np.arange(4.0), 15)})
    fit = line(data.assign(y=rng.exponential(size=15)[data.id] + data.t + rng.standard_normal(60))).fit()
    assert fit.converged and fit.params["cor(Intercept, t | id)"] == pytest.approx(1)
    assert fit.model.loglike(fit.params) == pytest.approx(fit.llf, abs=1e-4)


@pytest.mark.parametrize("hold", [{SECOND: 0.0}, {FIRST: 0.7, SECOND: 0.3}, {"sd(t | id)": 0.6}])
def test_held_values_are_kept_and_the_others_are_best(hold):
    model = growth_fit().model
    fit = model.fit(hold=hold)
    assert fit.converged and fit.llf == pytest.approx(model.loglike(fit.params), abs=1e-6)
    assert all(fit.params[name] == value for name, value in hold.items())
    for name in fit.params.index.difference(hold):
        for side in (-0.02, 0.02):
            assert model.loglike(fit.params.to_dict() | {name: fit.params[name] + side * fit.bse[name]}) < fit.llf


def test_tests_against_the_symmetric_model():
    both = growth_fit()
    one = both.model.fit(hold={SECOND: 0})
    normal = both.model.update(dist="normal").fit(reml=False)
    assert both.model.fit(hold={FIRST: 0, SECOND: 0}).llf == pytest.approx(normal.llf, abs=1e-6)
    assert nm.anova(normal, one, both).reference.tolist()[1:] == ["chi2(1)", "chi2(1)"]
    assert nm.anova(normal, both).reference.iloc[1].startswith("unknown")
    assert "not nested" in nm.anova(both.model.update(dist="t").fit(), both).reference.iloc[1]


@pytest.mark.parametrize("method", ["saem", "mcem", "isem"])
def test_the_stochastic_methods_reach_the_maximum_of_quadrature(method):
    model = nm.glmm("y ~ t + (1 | id)", cases.counts(40, seed=2), family="poisson", re_dist="skew-normal")
    exact = model.fit()
    fit = model.fit(method, seed=1, n_draws=400)
    assert exact.method == "agq" and exact.converged and fit.converged
    assert np.all(np.abs(fit.params - exact.params) < 0.15 * exact.bse)
    assert abs(fit.llf - exact.llf) < 4 * fit.llf_error


def test_the_posterior_against_a_grid():
    data = cases.counts(40, seed=2)
    model = nm.glmm("y ~ t + (1 | id)", data, family="poisson", re_dist="skew-normal")
    hold = {"Intercept": 1.5, "t": 0.1, "sd(Intercept | id)": 0.7}
    roots = np.linspace(-0.975, 0.975, 40)
    skewness = stats.halfnorm.stats(moments="s") * roots**3
    likelihood = np.exp([model.loglike([1.5, 0.1, 0.7, value], n_points=7) for value in skewness])
    for priors, density in ((None, 1), ({FIRST: "normal(0, 0.4)"}, stats.norm.pdf(skewness, 0, 0.4) * roots**2)):
        posterior = model.sample(1000, warmup=300, chains=2, seed=1, hold=hold, priors=priors)
        assert (
            abs(posterior.params[FIRST] - np.average(skewness, weights=likelihood * density))
            < 4 * posterior.mcse[FIRST]
        )


def test_saving_and_pickling(tmp_path):
    fit = line(cases.growth(40), "~ 1 | id", dist=nm.structures.SkewT(5)).fit()
    fit.save(tmp_path / "fit.zip")
    for other in (nm.load(tmp_path / "fit.zip"), pickle.loads(pickle.dumps(fit))):
        assert str(other.summary()) == str(fit.summary())
        assert other.ranef().equals(fit.ranef())


@pytest.mark.parametrize(
    ("make", "error", "text"),
    [
        (lambda d: nm.gls("y ~ t", d, dist="skew-t"), ModelError, "has none"),
        (lambda d: line(d, dist=None, resid_dist="skew-t"), UnsupportedError, "Only random effects"),
        (lambda d: line(d, dist="skew-t(1)"), ModelError, r"\(1, inf\)"),
        (lambda d: line(d, dist="skewt"), ModelError, "Did you mean 'skew-t'"),
        (lambda d: nm.lme("y ~ (1 | id) + (1 | t)", d, dist="skew-normal"), UnsupportedError, "Skewed"),
        (lambda d: line(d.eval("g = id % 2"), "list(id = pdSymm(~ 1, by = g))"), UnsupportedError, "one covariance"),
        (lambda d: nm.lme("censored(y, left = 4) ~ t + (1 | id)", d, dist="skew-t"), UnsupportedError, "censoring"),
        (lambda d: line(d).fit("newton"), UnsupportedError, "does not take skewed"),
        (lambda d: line(d, dist="skew-t").fit("ecm"), UnsupportedError, "does not take skewed"),
        (lambda d: line(d).fit(cov_type="expected"), UnsupportedError, "skewed"),
        (lambda d: line(d).loglike([5, 1, 1, 1, 0, 1, 0.9, 0.9]), ModelError, "No skewed distribution"),
        (lambda d: line(d).loglike([5, 1, 1, 1, 1, 1, 0.5, -0.5]), ModelError, "No skewed distribution"),
        (lambda d: line(d, "list(id = pdDiag(~ t))").fit(hold={FIRST: 0.9, SECOND: 0.9}), ModelError, "No skewed"),
    ],
)
def test_refusals(make, error, text):
    with pytest.raises(error, match=text):
        make(cases.growth(12))

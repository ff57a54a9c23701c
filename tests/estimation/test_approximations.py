"""An approximation is accurate, or says by how much it is not."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammaln, logsumexp
from statsmodels.tools import numdiff

import nlmixed as nm
from nlmixed.estimation.integration import importance, marginal
from nlmixed.estimation.integration.joint_density import JointDensity

TAILS = ["normal", "t(3)", "t(60)", "slash(1.2)", "slash(30)", "contaminated(0.2, 0.05)"]


def weight_rule(tails):
    """The nodes and log masses of a dense rule."""
    if tails == "normal":
        return np.ones(1), np.zeros(1)
    if tails.startswith("contaminated"):
        return np.array([1, 0.05]), np.log([0.8, 0.2])
    df = float(tails.partition("(")[2][:-1])
    if tails.startswith("t"):
        s, step = np.linspace(-16, 3.5, 90 if df < 10 else 260, retstep=True)
        return np.exp(s), df / 2 * (np.log(df / 2) + s - np.exp(s)) - gammaln(df / 2) + np.log(step)
    t, step = np.linspace(-16, 18, 170, retstep=True)
    log_weight = -np.log1p(np.exp(t))
    return np.exp(log_weight), np.log(df * step) + (df + 1) * log_weight + t


def linear(q, k, n, errors, effects, outlier=0.0):
    """A model with q independent effects and k rows a subject, and its exact log-likelihood by subject."""
    rng = np.random.default_rng(1)
    z = np.c_[np.ones(k), rng.normal(size=(k, q - 1))]
    y = (1 + rng.normal(size=(n, q)) / np.sqrt(rng.gamma(1.5, 2 / 3, (n, 1)))) @ z.T
    y += rng.normal(size=(n, k)) / np.sqrt(rng.gamma(1.5, 2 / 3, (n, 1)))
    y[0] += outlier
    names = [f"x{j}" for j in range(1, q)]
    data = pd.DataFrame(np.tile(z[:, 1:], (n, 1)), columns=names).assign(id=np.repeat(range(n), k), y=y.ravel())
    terms = " + ".join(names)
    model = nm.lme(f"y ~ {terms}", data, random=f"pdDiag(~ {terms})", groups="id", resid_dist=errors, re_dist=effects)
    (of_errors, error_mass), (of_effects, effect_mass) = weight_rule(errors), weight_rule(effects)

    def exact(p):
        values, vectors = np.linalg.eigh((z * p[q : 2 * q] ** 2) @ z.T)
        values = np.where(values > 1e-9, values, 0)
        v = (values / of_effects[:, None, None] + p[2 * q] ** 2 / of_errors[:, None]).reshape(-1, k)
        deviances = np.log(2 * np.pi * v).sum(axis=1) + ((y - z @ p[:q]) @ vectors) ** 2 @ (1 / v).T
        return logsumexp((effect_mass[:, None] + error_mass).ravel() - deviances / 2, axis=1)

    return model, exact


@pytest.mark.parametrize(("errors", "effects"), list(itertools.product(TAILS, TAILS))[1:])
def test_separate_tails_of_a_linear_model_are_integrated_to_the_last_printed_digit(errors, effects):
    for q, k in ((2, 3), (5, 20)):
        model, exact = linear(q, k, 4, errors, effects, outlier=40)
        at = np.ones(2 * q + 1)
        assert_allclose(model.loglikeobs(dict(zip(model.param_names, at, strict=False))), exact(at), atol=5e-4)


@pytest.mark.parametrize("options", [{"method": "agq"}, *({"method": m, "seed": 3} for m in ("saem", "mcem", "isem"))])
def test_a_fit_under_separate_tails_has_the_true_maximum_and_curvature(options):
    model, exact = linear(2, 3, 40, "t(3)", "t(3)")
    result = model.fit(**options)
    at = result.params.to_numpy()[:5]
    covariance = np.linalg.inv(-numdiff.approx_hess3(at, lambda p: exact(p).sum(), 1e-3))
    score = numdiff.approx_fprime(at, lambda p: exact(p).sum(), centered=True)
    assert result.converged and score @ covariance @ score < 1e-3
    assert result.llf == pytest.approx(exact(at).sum(), abs=2e-3)
    assert_allclose(result.bse[:5], np.sqrt(covariance.diagonal()), rtol=0.01)


def sparse(seed, n=60, times=(0.5, 2, 12), sd=0.6):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(range(n), len(times)), "t": np.tile(times, n)})
    a, k = (np.exp(mean + rng.normal(0, sd, n))[data["id"]] for mean in (2, -1.5))
    data["y"] = a * np.exp(-k * data["t"]) + rng.normal(0, 1, len(data))
    return nm.nlme("y ~ exp(a - exp(k) * t)", data, random="pdDiag(a + k ~ 1)", groups="id", start=[2, -1.5])


def binary():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(600), 3), "x": rng.normal(size=1800)})
    data["y"] = 1 * (rng.logistic(size=1800) < data["x"] - 1 + rng.normal(0, 3, 600)[data["id"]])
    return nm.glmm("y ~ x + (1 | id)", data, family="binomial")


@pytest.mark.parametrize("build", [binary, lambda: sparse(0)])
@pytest.mark.parametrize("options", [{"method": "laplace"}, {"method": "agq", "n_points": 3}])
def test_each_rule_knows_the_size_of_its_error(build, options):
    result = build().fit(**options)
    error = abs(result.llf - result.marginal_likelihood(n_points=60).llf)
    assert error > 0.01 and error / 3 < result.llf_error < 3 * error
    rule = {"method": "laplace"} if options["method"] == "laplace" else {"n_points": 3}
    assert result.marginal_likelihood(**rule).llf_error == pytest.approx(result.llf_error, rel=1e-3)


@pytest.mark.parametrize(
    ("build", "method"),
    [(lambda: sparse(0, 400), "lb"), (lambda: sparse(0, 400), "fo"), (binary, "laplace"), (binary, "pql")],
)
def test_the_summary_says_when_an_approximation_is_biased(build, method):
    model = build()
    result, exact = model.fit(method), model.fit("agq")
    assert (np.abs(result.params - exact.params) / result.bse).max() > 0.5
    assert "would move" in " ".join(str(result.summary()).split()) and "integrated likelihood" not in str(
        exact.summary()
    )


def test_the_summary_is_quiet_where_the_approximation_is_good():
    curve, theoph = "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", nm.datasets.load("Theoph")
    counts = nm.glmm("y ~ lbase + (1 | subject)", nm.datasets.load("epil"), family="poisson")
    for model in (nm.nlme(curve, theoph, random="pdDiag(lKa + lCl ~ 1)", groups="Subject"), counts):
        assert "approximation of" not in str(model.fit().summary())


@pytest.mark.parametrize("method", ["saem", "px-saem", "mcem", "isem"])
def test_a_stochastic_fit_of_sparse_data_agrees_with_quadrature(method):
    model = sparse(1, 30, (1, 8), 0.8)
    result, exact = model.fit(method, seed=2, n_draws=1000), model.fit("agq", n_points=40)
    assert result.converged and (np.abs(result.params - exact.params) < 0.3 * exact.bse).all()
    assert_allclose(result.bse, exact.bse, rtol=0.2)


def test_a_fresh_sample_confirms_the_maximum_and_no_other_point():
    result = sparse(0).fit("agq")
    compiled, estimate = result.model._compiled, result._estimate
    joint, rule = JointDensity(compiled, {}), marginal.importance_rule(compiled, 2000, 1)
    fresh = marginal.integral(joint, rule, estimate.x, estimate.u, True)
    assert importance.is_confirmed(estimate, fresh)
    assert not importance.is_confirmed(replace(estimate, llf=estimate.llf + 1.5), fresh)
    x = estimate.x + 0.7 * estimate.covariance[0] / estimate.covariance[0, 0] ** 0.5
    there = marginal.integral(joint, rule, x, estimate.u, True)
    assert not importance.is_confirmed(replace(estimate, x=x, llf=-there.deviance / 2), there)


def test_an_interval_that_is_nan_comes_with_its_reason():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(15), 6), "dose": np.tile([0.1, 0.3, 1, 3, 10, 30], 15)})
    data["y"] = 10 / (1 + data["dose"] / rng.lognormal(0, 0.8, 15)[data["id"]]) + rng.normal(0, 0.2, 90)
    result = nm.nlme("y ~ d / (1 + exp(log(dose) - log(e)))", data, random="e ~ 1 | id", start=[10, 1]).fit()
    with pytest.warns(nm.DataWarning, match="prediction interval is NaN in row 0: .* undefined at some draws"):
        result.get_prediction(pd.DataFrame({"dose": [1.0]}), level=0).summary_frame()
    with pytest.warns(nm.DataWarning, match="confidence interval is NaN in row 1: the curve itself"):
        result.get_prediction(pd.DataFrame({"dose": [1.0, -1.0]}), level=0).conf_int()
    with pytest.warns(nm.DataWarning, match="simulated values, in rows .* are not finite"):
        result.simulate(20, seed=0)

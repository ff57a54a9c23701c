"""Local influence, against closed forms, refits of a perturbed likelihood that is written here, and deletion."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import nlmixed as nm

DENTAL = nm.datasets.load("Orthodont").astype({"Subject": str}).sort_values(["Subject", "age"], ignore_index=True)
DISTANCES = DENTAL["distance"].to_numpy().reshape(27, 4)
AGES = np.array([8.0, 10, 12, 14])
NODES = np.linspace(-6, 6, 151)
MASSES = stats.norm.pdf(NODES)
KINDS = ("case", "scale", "effects", "response")


def t_terms(theta, y, scale, effects):
    """Each subject's log-likelihood under a line with a random intercept, AR(1) errors and t(5) tails."""
    intercept, slope, sd, sigma, phi = theta[:5]
    serial = phi ** np.abs(np.subtract.outer(range(4), range(4)))
    matrices = sd**2 * effects[:, None, None] + sigma**2 * scale[:, None, None] * serial
    gaps = y - intercept - slope * AGES
    distances = np.einsum("si,sij,sj->s", gaps, np.linalg.inv(matrices), gaps)
    return -np.linalg.slogdet(matrices)[1] / 2 - 4.5 * np.log1p(distances / 5)


def integrated(log_density):
    """The terms of a model with one random effect, whose sd is the third parameter."""

    def terms(theta, y, scale, effects):
        b = theta[2] * np.sqrt(effects)[:, None, None] * NODES[:, None]
        given = log_density(theta, b, y[:, None], scale[:, None, None]).sum(axis=2)
        return special.logsumexp(given, axis=1, b=MASSES)

    return terms


TIMES = np.array([0.5, 1, 2, 4])


@integrated
def decay_terms(theta, b, y, scale):
    return stats.norm.logpdf(y, theta[0] * np.exp(-np.exp(theta[1] + b) * TIMES), theta[3] * np.sqrt(scale))


@integrated
def gamma_terms(theta, b, y, scale):
    shape = 1 / (theta[3] ** 2 * scale)
    return stats.gamma.logpdf(y, shape, scale=np.exp(theta[0] + theta[1] * TIMES + b) / shape)


@integrated
def count_terms(theta, b, y, scale):
    return stats.poisson.logpmf(y, np.exp(theta[0] + theta[1] * TIMES + b))


def long(y):
    return pd.DataFrame({"id": np.repeat(range(len(y)), 4), "t": np.tile(TIMES, len(y)), "y": y.ravel()})


@pytest.fixture(scope="module")
def cases():
    """By name: the fit, its responses, and its log-likelihood."""
    rng = np.random.default_rng(3)
    b = rng.normal(0, 0.4, (15, 1))
    decay = 10 * np.exp(-np.exp(-1 + b) * TIMES) + rng.normal(0, 1, (15, 4))
    gamma = rng.gamma(6, np.exp(1 - 0.2 * TIMES + b) / 6)
    counts = rng.poisson(np.exp(1 + 0.1 * TIMES + b)).astype(float)
    line = nm.lme("distance ~ age", DENTAL, random="~ 1 | Subject", correlation="corAR1()", dist="t(5)")
    curve = nm.nlme("y ~ a * exp(-exp(k) * t)", long(decay), random="k ~ 1 | id", start={"a": 10, "k": -1})
    return {
        "t": (line.fit(), DISTANCES, t_terms),
        "curve": (curve.fit("agq"), decay, decay_terms),
        "gamma": (
            nm.glmm("y ~ t + (1 | id)", long(gamma), family='Gamma(link = "log")').fit("agq"),
            gamma,
            gamma_terms,
        ),
        "counts": (nm.glmm("y ~ t + (1 | id)", long(counts), family="poisson").fit("agq"), counts, count_terms),
    }


def maximum(function, start, units):
    found = optimize.minimize(lambda z: -function(start + units * z), np.zeros(len(start)), jac="3-point", tol=1e-7)
    return start + units * found.x


def error_sd(name, fit):
    return fit.params["sd(Residual)"] * (fit.fittedvalues.to_numpy().reshape(-1, 4) if name == "gamma" else 1)


@pytest.mark.parametrize(
    ("name", "kind"),
    [*((name, kind) for name in ("t", "curve", "gamma") for kind in KINDS), ("counts", "case"), ("counts", "effects")],
)
def test_the_curvature_is_that_of_the_likelihood_displacement(cases, name, kind):
    fit, y, terms = cases[name]
    influence = fit.local_influence(kind)
    estimates = fit.params.drop(fit.held).to_numpy()
    units = fit.bse.dropna().to_numpy()
    ones = np.ones(len(y))

    def perturbed(theta, w):
        if kind == "response":
            return terms(theta, y + w.reshape(y.shape) * error_sd(name, fit), ones, ones).sum()
        scale, effects, weights = (1 + w * (kind == own) for own in ("scale", "effects", "case"))
        return weights @ terms(theta, y, scale, effects)

    step = 0.02
    direction = influence.direction.to_numpy()
    ends = [maximum(lambda theta, a=a: perturbed(theta, a * direction), estimates, units) for a in (step, -step)]
    falls = [2 * (perturbed(estimates, 0 * direction) - perturbed(end, 0 * direction)) for end in ends]
    assert sum(falls) / step**2 == pytest.approx(influence.max_curvature, rel=2e-3)
    assert_allclose((ends[0] - ends[1]) / (2 * step) / units, direction @ influence.sensitivity / units, atol=2e-3)


def test_a_regression_has_cooks_closed_forms():
    fit = nm.gls("distance ~ age", DENTAL).fit()  # by REML, and so refitted
    design = np.column_stack([np.ones(108), DENTAL["age"]])
    hat = design @ np.linalg.pinv(design)
    errors = DENTAL["distance"].to_numpy() - hat @ DENTAL["distance"].to_numpy()
    variance = np.mean(errors**2)
    matrix = np.outer(errors, errors) * hat / variance
    influence = fit.local_influence("case", "fixed")
    assert_allclose(influence.curvature, 2 * matrix.diagonal(), rtol=1e-5)
    assert_allclose(influence.conformal, matrix.diagonal() / np.linalg.norm(matrix), rtol=1e-5)
    assert_allclose(influence.max_curvature, 2 * np.linalg.eigvalsh(matrix)[-1], rtol=1e-5)
    assert_allclose(fit.local_influence("response", "fixed").curvature, 2 * hat.diagonal(), rtol=1e-5)
    expected = (errors**2 / variance - 1) ** 2 / 108
    assert_allclose(fit.local_influence("case", "sd(Residual)").curvature, expected, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("hold", [None, {"cor(Intercept, age | Subject)": -0.5}])
def test_case_weights_approximate_deletion(hold):
    data = nm.datasets.load("Oxboys")
    fit = nm.lme("height ~ age", data, random="~ age | Subject").fit(reml=False, hold=hold)
    influence = fit.local_influence()
    deletion = fit.get_influence()
    for name, column in influence.sensitivity.items():
        assert np.corrcoef(column, deletion.dfbeta[name])[0, 1] > 0.99
        assert np.polyfit(column, deletion.dfbeta[name], 1)[0] == pytest.approx(1.1, abs=0.2)
    of_fixed = fit.local_influence(params="fixed").curvature
    assert of_fixed.nlargest(3).index.tolist() == deletion.cooks_distance.nlargest(3).index.tolist()


def test_a_linearised_fit_is_refitted_and_says_so(cases):
    model = cases["curve"][0].model
    influence = model.fit("lb").local_influence()
    assert influence.likelihood == "Laplace"
    assert_allclose(influence.curvature, model.fit("laplace").local_influence().curvature, rtol=1e-3)


def test_censored_responses_are_left_out_and_the_plot_names_the_largest():
    fit = nm.lme("censored(distance, left = 20) ~ age", DENTAL, random="~ 1 | Subject").fit()
    influence = fit.local_influence("response")
    assert influence.curvature.index.tolist() == DENTAL.index[DENTAL["distance"] > 20].tolist()
    figure = influence.plot(1)
    assert [text.get_text() for text in figure.axes[0].texts] == [str(influence.curvature.idxmax())]
    plt.close(figure)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("cases",), "Did you mean"),
        (("response",), "Counts and categories"),
        (("scale",), "no single scale"),
        (("case", "slope"), "not a parameter"),
        (("case", []), "No estimated parameter"),
    ],
)
def test_what_is_not_defined_is_refused(cases, arguments, message):
    with pytest.raises(nm.ModelError, match=message):
        cases["counts"][0].local_influence(*arguments)

"""Families whose noise is far larger, or far smaller, than their starts expect."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.special import expit

import nlmixed as nm


@pytest.mark.parametrize("link, inverse", [("inverse", np.reciprocal), ("log", np.exp), ("sqrt", np.square)])
def test_a_linked_normal_starts_though_responses_pass_zero(link, inverse):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 300)
    y = inverse(1 + 0.3 * x) * rng.normal(1, 0.05, 300) + rng.normal(0, inverse(1.0), 300)
    y[0] = 1e-9
    fit = nm.glmm("y ~ x", pd.DataFrame({"x": x, "y": y}), family=f'gaussian(link = "{link}")').fit()
    expected = optimize.least_squares(lambda beta: y - inverse(beta[0] + beta[1] * x), [1, 0.3], xtol=1e-12).x
    np.testing.assert_allclose(fit.fe_params, expected, atol=1e-4)


def test_a_huge_precision_does_not_make_a_variance_unidentified():
    rng = np.random.default_rng(0)
    group = np.arange(200) // 10
    predictor = rng.normal(0, 0.3, 20)
    mean = expit(predictor[group])
    data = pd.DataFrame({"g": group, "y": rng.beta(3e6 * mean, 3e6 * (1 - mean))})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.ConvergenceWarning)  # rounding may keep it from its tolerance
        fit = nm.glmm("y ~ 1 + (1 | g)", data, family="beta_family").fit()
    assert fit.params["sd(Intercept | g)"] == pytest.approx(predictor.std(), rel=0.01)

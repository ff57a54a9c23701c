"""Derivatives of a function that cannot be traced, against their closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlmixed as nm
from nlmixed.formula.differences import Difference

NEAR_ZERO = np.array([-2, -0.3, -1e-3, -1e-9, 0, 1e-17, 1e-5, 0.02, 0.7, 3])
RTOL = 2e-5  # a step may move the slope by 1e-6, and then moves a logarithm's third derivative by 18 times that
TINY = np.array([1e-7, 1e-4, 0.02, 5])


@pytest.mark.parametrize("order", [2, 3])
def test_higher_derivatives_hold_at_any_scale(order):
    def derivative(function, x):
        return Difference(function, (0,) * order)(x)

    assert_allclose(derivative(np.exp, NEAR_ZERO), np.exp(NEAR_ZERO), rtol=RTOL)
    assert_allclose(derivative(np.log, TINY), (-1 if order == 2 else 2) / TINY**order, rtol=RTOL)
    rates = np.array([1e-12, 3e-7, 1e-5, 2e-5])
    expected = (-1e5) ** order * np.exp(-1e5 * rates)
    assert_allclose(derivative(lambda rate: np.exp(-1e5 * rate), rates), expected, rtol=RTOL)


def test_a_mixed_derivative():
    x = np.array([0.5, 1e-4, 2])
    y = np.array([-1, 0.3, 1e-6])
    found = Difference.of(Difference.of(Difference.of(lambda a, b: np.exp(a + 2 * b), 1), 0), 1)(x, y)
    assert_allclose(found, 4 * np.exp(x + 2 * y), rtol=RTOL)


def test_a_zero_inflated_fit_is_that_of_the_traced_function():
    """Laplace's gradient then needs the function's third derivative."""
    data = nm.datasets.load("Salamanders").query("spp == 'DM'")
    options = {"random": "a ~ 1 | site", "family": "poisson", "ziformula": "~ 1", "start": {"a": 0.1, "b": 0.1}}
    env = {"opaque": lambda value: np.exp(np.asarray(value, dtype=float))}
    traced, differenced = (
        nm.nlme(f"count ~ {name}(a + b * cover) - 1", data, env=env, **options).fit() for name in ("exp", "opaque")
    )
    assert differenced.converged
    assert_allclose(differenced.llf, traced.llf, atol=1e-6)
    assert_allclose(differenced.params, traced.params, rtol=1e-3)
    assert_allclose(differenced.bse, traced.bse, rtol=5e-3)

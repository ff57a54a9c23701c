"""A curve whose two rates may be swapped, with its maximum where they are equal."""

import numpy as np
import pandas as pd
import pytest

import nlmixed as nm


def test_a_peak_where_the_linearised_model_is_singular():
    """One rate fits the mean of two exponentials, and data that fall faster than that keep the two together."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(20).repeat(6), "t": np.tile([0.2, 0.5, 1, 1.5, 2, 3], 20)})
    data["y"] = rng.normal(10, 1, 20)[data["id"]] * np.exp(-(data["t"] ** 1.2)) + rng.normal(0, 0.2, 120)
    one = nm.nlme("y ~ A * exp(-exp(a) * t)", data, random="A ~ 1 | id", start={"A": 10, "a": 0}).fit("laplace")
    two = nm.nlme(
        "y ~ A * (first + second)",
        data,
        time="t",
        ode={"first": "-exp(a) * first", "second": "-exp(b) * second"},
        initial={"first": "0.5", "second": "0.5"},
        random="A ~ 1 | id",
        start={"A": 10, "a": 0, "b": 0.3},
    ).fit("laplace")
    assert two.converged
    assert two.llf == pytest.approx(one.llf, abs=1e-6)
    assert two.conf_int().loc["A"].tolist() == pytest.approx(one.conf_int().loc["A"].tolist(), rel=1e-4)
    expected, found = (fit.get_prediction(data.head(6), level=0).conf_int() for fit in (one, two))
    np.testing.assert_allclose(found, expected, rtol=1e-3)

"""Comparisons of the time that never change, and steps that the clock cannot show."""

import numpy as np
import pandas as pd
import pytest
from ode_cases import ORAL, curve, frame, jets

import nlmixed as nm

ARMS = pd.DataFrame({"id": [1, 1, 2, 2], "t": [1.0, 4, 1, 4], "dose": [0, 0, 1, 1], "y": [1.0, 2, 3, 4]})


@pytest.mark.parametrize(
    ("slope", "integral", "in_a"),
    [
        ("pmin(2, a * dose * t)", [0, 0, 0.5, 6], [0, 0, 0.5, 2]),
        ("pmin(a * dose * t, 2)", [0, 0, 0.5, 6], [0, 0, 0.5, 2]),
        ("ifelse(a * dose * t < 2, 1, 0)", [1, 4, 1, 2], [0, 0, 0, -2]),
        ("ifelse(a * dose * t >= 2 * dose, 1, 0)", [1, 4, 0, 2], [0, 0, 0, 2]),
        ("pmax(a * dose * t - 2 * dose, 0)", [0, 0, 0, 2], [0, 0, 0, 6]),
    ],
)
def test_the_time_may_have_a_factor_of_0_in_a_comparison(slope, integral, in_a):
    values = {"a": 1.0}
    model = nm.nlme("y ~ x", ARMS, time="t", ode={"x": slope}, random="a ~ 1", groups="id", start=values)
    found, slopes = jets(model, values, 1)
    np.testing.assert_allclose(found, integral, atol=1e-7)
    np.testing.assert_allclose(slopes[0], in_a, atol=1e-7)


def test_a_fast_rate_crosses_a_gap_that_is_only_rounding():
    start = 2.0**30  # a clock in seconds, whose last bit is worth 24 time constants here
    gaps = np.spacing(start) * np.array([2, 4])
    data = frame({"TIME": start, "AMT": 1.0}, times=start + gaps)
    found = curve("DV ~ depot + central", data, {"ka": 1e8, "k": 1.0}, ode=ORAL, events=True)
    np.testing.assert_allclose(found, 1, atol=2 * gaps.max())

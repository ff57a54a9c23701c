"""A prediction or an interval that is not finite, in a row that lacks no value, comes with its reason."""

import numpy as np
import pandas as pd
import pytest

import nlmixed as nm

pytestmark = pytest.mark.filterwarnings("error::nlmixed.DataWarning")
CHICKS = nm.datasets.load("ChickWeight")
LATE = pd.DataFrame({"Time": [10, 100]}, ["near", "far"])
OUTSIDE = "'far': the predictor.* outside the range in which the inverse link gives a finite mean"


@pytest.fixture(scope="module")
def gamma():
    return nm.lme("weight ~ Time", CHICKS, random="~ 1 | Chick", family="Gamma").fit()


@pytest.mark.parametrize(
    "question",
    [
        lambda fit: fit.predict(LATE, 0),
        lambda fit: fit.get_prediction(LATE, 0).predicted_mean,
        lambda fit: fit.get_prediction(LATE, 0).se_mean,
        lambda fit: fit.get_prediction(LATE, 0).conf_int(),
        lambda fit: fit.get_prediction(LATE, 0, n_draws=512).conf_int(obs=True),
        lambda fit: fit.get_prediction(LATE, 0, n_draws=512).summary_frame(),
    ],
)
def test_past_the_range_of_the_link(gamma, question):
    with pytest.warns(nm.DataWarning, match=OUTSIDE):
        found = question(gamma)
    assert np.isfinite(found.loc["near"]).all()
    assert not np.isfinite(found.loc["far"]).all()


def test_an_average_over_effects_that_leave_the_range_of_the_link(gamma):
    with pytest.warns(nm.DataWarning, match=OUTSIDE):
        assert gamma.predict(LATE, marginal=True).isna().all()


def test_an_interval_that_reaches_past_the_range_of_the_link(gamma):
    pole = -gamma.params["Intercept"] / gamma.params["Time"]
    prediction = gamma.get_prediction(pd.DataFrame({"Time": [pole - 0.01]}), 0)
    assert np.isfinite(prediction.predicted_mean).all()
    with pytest.warns(nm.DataWarning, match="confidence interval is infinite .* it reaches past the range"):
        prediction.conf_int()


def test_rows_that_are_blank_for_a_plain_reason_get_no_warning(gamma):
    new = pd.DataFrame({"Time": [10, np.nan, 100], "Chick": [CHICKS.Chick[0], CHICKS.Chick[0], 999]})
    assert gamma.predict(new, unseen="nan").isna().tolist() == [False, True, True]
    assert np.isfinite(gamma.predict(LATE, 0, which="linear")).all()


@pytest.mark.parametrize(
    ("curve", "time", "reason"),
    [
        ("a + b * sqrt(Time)", -1, "NaN in .*the curve itself is undefined"),
        ("a + b * exp(Time / 10)", 1e5, "infinite in .*the curve itself is infinite"),
        ("a + b * (sqrt(Time) > 3)", -1, "NaN in .*rests on a value that is NaN"),
    ],
)
@pytest.mark.filterwarnings("ignore::nlmixed.ConvergenceWarning")
def test_outside_the_domain_of_the_curve(curve, time, reason):
    model = nm.gnls(f"weight ~ {curve}", CHICKS)
    new = pd.DataFrame({"Time": [1, time]})
    for result in (model.fit(), model.sample(20, 0, 1, seed=1)):
        with pytest.warns(nm.DataWarning, match=reason):
            result.predict(new)
        with pytest.warns(nm.DataWarning, match=reason):
            assert not np.isfinite(result.get_prediction(new).predicted_mean[1])

"""A history and the rows to predict at are read, and doubted, as the fitted rows are."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nlmixed as nm

pytestmark = pytest.mark.filterwarnings("error::nlmixed.DataWarning")
INFANTS = nm.datasets.load("Phenobarb").assign(kind=1, EVID=lambda d: 1 * d["dose"].notna())
HISTORY = pd.DataFrame(
    {
        "Subject": 99,
        "time": [0, 2, 12, 24, 30],
        "dose": [25, np.nan, 3.5, 3.5, np.nan],
        "conc": [np.nan, 17, np.nan, np.nan, 19],
        "kind": 1,
    }
)
LATER = pd.DataFrame({"Subject": [99], "time": [50.0]})


def infants(data=INFANTS, **options):
    curve = "conc ~ bolus1(Subject, time, dose, exp(lV), exp(lCl))"
    start = {"lV": 0.3, "lCl": -5}
    return nm.nlme(curve, data, random="pdDiag(lCl + lV ~ 1)", groups="Subject", start=start, **options)


@pytest.fixture(scope="module")
def result():
    return infants(subset="kind == 1 & EVID == 0 & Subject != 99 & time < 300").fit()


def with_row(data, **values):
    return pd.concat([data, pd.DataFrame([{"Subject": 99, "time": 20} | values])], ignore_index=True)


def test_subset_applies_to_a_history(result):
    expected = result.forecast(LATER, history=HISTORY.drop(columns="kind")).predicted_mean
    marked = HISTORY.assign(EVID=1 * HISTORY["dose"].notna())
    for history in (with_row(HISTORY, conc=100, kind=2), with_row(marked, conc=0, kind=1, EVID=2)):
        assert_allclose(result.forecast(LATER, history=history).predicted_mean, expected)
    with pytest.raises(nm.DataError, match="meets the fit's subset"):
        result.forecast(LATER, history=HISTORY.assign(kind=2))


def test_subset_applies_to_the_rows_to_impute(result):
    data = with_row(with_row(HISTORY, kind=2), kind=1)
    assert result.impute(data).predicted_mean.index.tolist() == [6]


def test_a_history_that_subset_cuts_short_is_named(result):
    with pytest.warns(nm.DataWarning, match="`time < 300` leaves out its row 5"):
        result.forecast(LATER.assign(time=320), history=with_row(HISTORY, time=310, conc=5, kind=1))


def test_a_history_has_the_doubts_of_a_fit(result):
    with pytest.warns(nm.DataWarning, match="'conc' is 0 in the dose row 0"):
        result.forecast(LATER, history=HISTORY[:2].fillna(0))
    with pytest.warns(nm.DataWarning, match="MDV marks row 5"):
        result.forecast(LATER, history=with_row(HISTORY, conc=0, kind=1, MDV=1))


@pytest.mark.parametrize("column", ["ADDL", "SS", "RATE"])
def test_new_doses_with_a_column_that_is_not_read_are_named(result, column):
    new = pd.DataFrame({"Subject": 99, "time": [40.0, 100.0], "dose": [5, 0], column: [1, 0]})
    for ask in (
        lambda: result.predict(new, level=0),
        lambda: result.simulate(1, new=new, seed=0),
        lambda: result.forecast(new, history=HISTORY),
    ):
        with pytest.warns(nm.DataWarning, match=f"does not read {column}"):
            ask()
    result.predict(new.assign(**{column: 0}), level=0)


def test_a_new_subject_with_no_dose_is_named(result):
    with pytest.warns(nm.DataWarning, match="Subject 999 has no dose"):
        result.predict(pd.DataFrame({"Subject": [1, 999], "time": 50.0}), level=0)


IS_LATER_DOSE = INFANTS["dose"].notna() & (INFANTS["time"] > 0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dose": INFANTS["dose"].ffill()}, "as no dose, but the curve takes the dose there for one"),
        ({"dose": INFANTS["dose"].mask(INFANTS.index == 2)}, "marks row 2 as a dose, but dose has no amount"),
        ({"CMT": 1 + IS_LATER_DOSE}, "compartments 1, 2 of CMT"),
        ({"EVID": INFANTS["EVID"].mask(IS_LATER_DOSE, 4)}, "would empty the compartments"),
    ],
)
def test_events_that_contradict_the_doses_are_named(changes, message):
    with pytest.warns(nm.DataWarning, match=message):
        infants(INFANTS.assign(**changes))


def test_events_that_agree_with_the_doses_raise_no_doubt():
    first_reset = INFANTS["EVID"].mask(INFANTS["time"] == 0, 4)
    infants(INFANTS.assign(EVID=first_reset, CMT=np.where(INFANTS["dose"].notna(), "depot", "central")))

"""Each row is read as what it is, and each that is not fitted is counted."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nlmixed as nm

pytestmark = pytest.mark.filterwarnings("error::nlmixed.DataWarning")
TEETH = nm.datasets.load("Orthodont")
INFANTS = nm.datasets.load("Phenobarb")


def infants(data, **options):
    curve = "conc ~ bolus1(Subject, time, dose, exp(lV), exp(lCl))"
    return nm.nlme(curve, data, fixed="lCl + lV ~ 1", random="pdDiag(lCl + lV ~ 1)", groups="Subject", **options)


def crossover():
    rng, rows = np.random.default_rng(0), []
    for subject in range(12):
        volume, clearance = 10 * np.exp(0.2 * rng.normal()), 2 * np.exp(0.2 * rng.normal())
        for period in (1, 2):
            rows.append((subject, period, 0.0, 100.0, np.nan))
            for t in (0.5, 2, 5, 10):
                rows.append(
                    (subject, period, t, 0, 100 / volume * np.exp(-clearance / volume * t) + 0.1 * rng.normal())
                )
    return pd.DataFrame(rows, columns=["id", "period", "time", "dose", "conc"])


def bolus(data, **options):
    curve = "conc ~ bolus1(id, time, dose, V, Cl)"
    return nm.nlme(curve, data, random="pdDiag(V + Cl ~ 1)", groups="id", start={"V": 10, "Cl": 2}, **options)


@pytest.mark.parametrize("filler", [0, -99])
def test_a_filler_in_the_dose_rows_is_no_measurement(filler):
    with pytest.warns(nm.DataWarning, match="filler"):
        result = infants(INFANTS.fillna({"conc": filler, "dose": 0})).fit()
    assert result.fe_params["lCl"] == pytest.approx(-5.093, abs=0.002)  # Pinheiro and Bates (2000), section 6.4
    assert result.nobs == 155 and "589 rows with a dose and a filler" in " ".join(str(result.summary()).split())


def test_a_zero_before_a_single_dose_is_fitted_and_doubted():
    data = crossover().query("period == 1").fillna({"conc": 0})
    with pytest.warns(nm.DataWarning, match="is 0 in the dose rows"):
        assert bolus(data).fit().nobs == len(data)


@pytest.mark.parametrize(
    ("column", "on_doses", "message"),
    [("ADDL", 3, "further doses"), ("ss", 1, "steady state"), ("RATE", 20, "infusion")],
)
def test_a_nonmem_column_that_is_not_read_is_named(column, on_doses, message):
    data = crossover().query("period == 1")
    with pytest.warns(nm.DataWarning, match=message):
        bolus(data.assign(**{column: np.where(data["dose"] > 0, on_doses, 0)}))
    bolus(data.assign(**{column: 0}))


def test_a_row_that_is_marked_as_no_observation_is_named():
    data = nm.datasets.load("Theoph").assign(MDV=lambda d: (d["Time"] == 0) * 1)
    with pytest.warns(nm.DataWarning, match="MDV marks rows 0, 11"):
        nm.gnls("conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", data)


@pytest.mark.parametrize(
    "subset", ["period == 2", "period == 2 & conc > 0", "dose == 0 & period != 1", "time > 0 & !(period < 2)"]
)
def test_subset_leaves_out_the_doses_of_the_rows_that_it_is_about(subset):
    data = crossover()
    expected, found = bolus(data[data["period"] == 2]).fit(), bolus(data, subset=subset).fit()
    assert_allclose(found.params, expected.params, rtol=1e-6)
    new = pd.DataFrame({"id": [3], "time": [7.0]})
    assert_allclose(found.predict(new), expected.predict(new), rtol=1e-6)
    assert_allclose(found.forecast(new).predicted_mean, expected.predict(new), rtol=1e-6)
    assert "60 rows left out by subset" in repr(found.model)


def test_doses_that_are_lost_or_doubled_are_named():
    with pytest.warns(nm.DataWarning, match="leaves out the dose in rows 0, "):
        infants(INFANTS, subset="time > 0")
    with pytest.warns(nm.DataWarning, match="several doses at one time"):
        bolus(crossover())


def test_a_missing_level_in_a_dose_row_is_not_the_reference():
    data = crossover().query("period == 1").assign(arm=lambda d: np.where(d["id"] < 6, "a", "b"))
    data.loc[data.index[-5], "arm"] = None
    with pytest.raises(nm.DataError, match="missing in dose row"):
        bolus(data, fixed="list(V ~ arm, Cl ~ 1)")


def test_a_parameter_that_changes_over_earlier_doses_is_named():
    data = crossover().assign(time=lambda d: d["time"] + 12 * (d["period"] - 1))
    with pytest.warns(nm.DataWarning, match="rewrites what was left"):
        bolus(data, fixed="list(V ~ 1, Cl ~ factor(period))")
    apart = data.assign(occasion=2 * data["id"] + data["period"])
    nm.gnls("conc ~ bolus1(occasion, time, dose, V, Cl)", apart, params="list(V ~ 1, Cl ~ factor(period))")


def test_a_subject_with_no_dose_is_named():
    data = crossover().query("period == 1 and not (id == 4 and dose > 0)")
    with pytest.warns(nm.DataWarning, match="does not depend on any parameter for id 4"):
        bolus(data).fit()


TRUTHS = pd.DataFrame({"a": np.repeat([1, 0, np.nan], 3), "b": np.tile([1, 0, np.nan], 3), "s": ["u", "v", None] * 3})


@pytest.mark.parametrize(
    ("subset", "as_in_r"),
    [
        ("a == 1 | b == 1", "TTTTF?T??"),
        ("a == 1 & b == 1", "TF?FFF?F?"),
        ("!(a == 1 & b == 1)", "FT?TTT?T?"),
        ("!(a %in% c(1))", "FFFTTTTTT"),
        ('!(s %in% c("u"))', "FTTFTTFTT"),
        ('s != "u"', "FT?FT?FT?"),
        ("is.na(s) | a == 0", "FFTTTT??T"),
        ("!(sqrt(b - 0.5) > 1)", "T??T??T??"),
        ("ifelse(a == 1, b, 2) > 0", "TF?TTT???"),
        ("(a %in% 1) == FALSE", "FFFTTTTTT"),
        ('I(!(s %in% "u"))', "FTTFTTFTT"),
        ("is.na(b) == FALSE", "TTFTTFTTF"),
    ],
)
def test_subset_has_three_truth_values(subset, as_in_r):
    data = pd.concat([TRUTHS] * 2, ignore_index=True).assign(y=np.arange(18.0) ** 2)
    result = nm.gls("y ~ 1", data, subset=subset).fit()
    assert result.resid.index.tolist() == [k for k in range(18) if as_in_r[k % 9] == "T"]
    assert result.glance()["n_dropped"].item() == 2 * as_in_r.count("?")
    if "?" in as_in_r:
        with pytest.raises(nm.DataError, match="meets a missing value"):
            nm.gls("y ~ 1", data, subset=subset, missing="raise")


@pytest.mark.parametrize(
    ("call", "formula"),
    [
        (nm.gls, "distance ~ I(log(age - 9) > 1)"),
        (nm.gls, "distance ~ pmax(0, sqrt(age - 9))"),
        (nm.gnls, "distance ~ ifelse(log(age - 9) > 1, a, b)"),
    ],
)
def test_a_comparison_does_not_hide_an_undefined_value(call, formula):
    with pytest.raises(nm.DataError, match="NaN in rows 0, 4"):
        call(formula, TEETH)
    result = call(formula, TEETH, subset="age > 9").fit()
    with pytest.warns(nm.DataWarning, match="NaN in row 0"):
        assert result.predict(pd.DataFrame({"age": [8, 12]})).isna().tolist() == [True, False]


def test_a_branch_that_is_not_taken_may_be_undefined():
    assert nm.gls("distance ~ ifelse(age > 9, log(age - 9) > 1, 0)", TEETH).fit().nobs == 108


@pytest.mark.parametrize("structure", ["corSymm", "corAR1"])
@pytest.mark.parametrize("how", ["blank", "absent", "subset", "shuffled"])
def test_visits_that_move_up_an_occasion_are_named(structure, how):
    is_missed = (TEETH["age"] == 10) & (TEETH.index % 8 == 1)
    data = {
        "blank": TEETH.assign(distance=TEETH["distance"].mask(is_missed)),
        "absent": TEETH[~is_missed],
        "subset": TEETH.assign(missed=is_missed),
        "shuffled": TEETH.sample(frac=1, random_state=0),
    }[how]
    options = {"subset": "!missed"} if how == "subset" else {}
    with pytest.warns(nm.DataWarning, match="counts each group's rows as occasions"):
        nm.gls("distance ~ age", data, correlation=f"{structure}(form = ~ 1 | Subject)", **options)
    nm.gls("distance ~ age", data, correlation=f"{structure}(form = ~ age / 2 | Subject)", **options)


@pytest.mark.parametrize("structure", ["corSymm", "corAR1"])
def test_dropouts_and_a_visit_that_all_lack_move_nothing(structure):
    dropouts = TEETH.assign(distance=TEETH["distance"].mask((TEETH["age"] > 10) & (TEETH.index < 20)))
    nm.gls("distance ~ age", dropouts, correlation=f"{structure}(form = ~ 1 | Subject)")
    nm.gls("distance ~ age", TEETH, correlation=f"{structure}(form = ~ 1 | Subject)", subset="age > 8")


@pytest.mark.parametrize("weights", ["varConstProp()", "varConstPower()", "varPower()"])
def test_rows_that_make_the_likelihood_unbounded_are_named(weights):
    data = nm.datasets.load("Theoph").assign(conc=lambda d: d["conc"].where(d["Time"] > 0, 0))
    model = nm.nlme("conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", data, random="lCl ~ 1 | Subject", weights=weights)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            model.fit()
            said = " ".join(str(w.message) for w in seen)
        except nm.DataError as error:
            said = str(error)
    assert "rows 0, 11" in said and "subset='conc != 0'" in said
    assert model.update(subset="conc != 0").fit().converged


def test_a_stratum_that_is_met_exactly_is_named():
    data = TEETH.assign(site=np.where(TEETH.index == 7, "b", "a"))
    with pytest.warns(nm.ConvergenceWarning, match="unbounded, since the model meets row 7"):
        result = nm.gls("distance ~ age + site", data, weights="varIdent(form = ~ 1 | site)").fit(reml=False)
    assert not result.converged


def test_a_column_of_numbers_as_subset_is_named():
    with pytest.warns(nm.DataWarning, match="keeps each row in which it is not 0"):
        nm.gls("distance ~ age", TEETH, subset="-age")


@pytest.mark.parametrize("subset", ["-5", "5", "1", "2 + 3", "age == 8 | 10"])
def test_a_number_is_no_subset(subset):
    with pytest.raises(nm.FormulaError, match="is a number|is always true"):
        nm.gls("distance ~ age", TEETH, subset=subset)


@pytest.mark.parametrize("structure", ["corSymm", "corAR1"])
def test_absent_visits_are_named_by_a_column_outside_the_model(structure):
    data = TEETH.assign(notes=[[]] * 108)
    for rows in (data.drop([1, 6, 9, 14]), data.sample(frac=1, random_state=0)):
        with pytest.warns(nm.DataWarning, match="by 'age', visits are absent"):
            nm.gls("distance ~ Sex", rows, correlation=f"{structure}(form = ~ 1 | Subject)")


@pytest.mark.parametrize("structure", ["corSymm", "corAR1"])
@pytest.mark.parametrize(
    ("term", "columns"), [("given", ["given"]), ("factor(trt)", ["trt"]), ("amount", ["amount", "p"])]
)
def test_the_treatments_of_a_crossover_are_no_visits(structure, term, columns):
    order = np.random.default_rng(0).permuted(np.tile(np.arange(4), (27, 1)), axis=1).ravel()
    data = TEETH.assign(given=np.array(list("ABCD"))[order], trt=order, amount=10 * order, p=TEETH["age"] // 2)
    nm.gls(f"distance ~ {term}", data[["distance", "Subject", *columns]], correlation=structure, groups="Subject")

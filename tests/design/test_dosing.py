"""The dosing curves, against the compartments' differential equations."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import nlmixed as nm

VALUES = {"ka": 1.3, "V": 8.0, "Cl": 1.5, "V2": 12.0, "Q": 3.0}
CURVES = {
    "bolus1": "V, Cl",
    "infusion1": "duration, V, Cl",
    "oral1": "ka, V, Cl",
    "bolus2": "V, Cl, V2, Q",
    "infusion2": "duration, V, Cl, V2, Q",
    "oral2": "ka, V, Cl, V2, Q",
}


def schedule(seed, steady=True, n=6):
    """Overlapping infusions, steady-state doses, responses in dose rows and before the first dose, in any order."""
    rng, size = np.random.default_rng(seed), 14 * n
    is_dose = (rng.random(size) < 0.4) | (np.arange(size) % 14 == 0)
    frame = pd.DataFrame({"id": np.arange(size) // 14, "t": rng.uniform(0, 30, size)})
    frame["dose"] = np.where(is_dose, rng.uniform(50, 100, size), np.nan)
    frame["duration"] = np.where(is_dose, rng.choice([0, 1, 5], size), np.nan)
    frame["tau"] = np.where(is_dose & (rng.random(size) < 0.25 * steady), 8, np.nan)
    frame["y"] = np.where(is_dose & (rng.random(size) < 0.7), np.nan, rng.random(size))
    return frame.sample(frac=1, random_state=rng)


def solved(frame, curve, ka, V, Cl, V2, Q):
    """By the matrix exponential. The states are the depot, the two compartments and a running infusion's rate."""
    exchange = Q * curve.endswith("2")
    rates = np.zeros((4, 4))
    rates[:3, :3] = [[-ka, 0, 0], [ka, -(Cl + exchange) / V, exchange / V2], [0, exchange / V, -exchange / V2]]
    rates[1, 3] = 1

    def after_one(dose, elapsed):
        if curve.startswith("infusion") and dose.duration > 0:
            state = expm(rates * min(elapsed, dose.duration))[:, 3] * dose.dose / dose.duration * [1, 1, 1, 0]
            return expm(rates * max(elapsed - dose.duration, 0)) @ state
        return expm(rates * elapsed)[:, 0 if curve.startswith("oral") else 1] * dose.dose

    def concentration(row):
        amount = 0.0
        for dose in frame[(frame.id == row.id) & (frame.t < row.t) & (frame.dose > 0)].sort_values("t").itertuples():
            if dose.tau > 0:  # an endless series of earlier doses replaces the history
                series = np.eye(3) - expm(rates[:3, :3] * dose.tau) * [1, 1, exchange > 0]
                amount = np.linalg.solve(series, after_one(dose, row.t - dose.t + dose.tau)[:3])[1]
            amount += after_one(dose, row.t - dose.t)[1]
        return amount / V

    return np.array([concentration(row) for row in frame[frame.y.notna()].itertuples()])


def predicted(model, values):
    return model.predict({name: values.get(name, 1.0) for name in model.param_names})


def formula(curve):
    return f"y ~ {curve}(id, t, dose, {CURVES[curve]}, interval = tau)"


@pytest.mark.parametrize("curve", CURVES)
def test_curve_solves_the_equations(curve):
    frame = schedule(len(curve))
    names = CURVES[curve].removeprefix("duration, ").replace(",", " +")
    model = nm.gnls(formula(curve), frame, params=f"{names} ~ 1")
    assert_allclose(predicted(model, VALUES), solved(frame, curve, **VALUES), rtol=1e-9, atol=1e-12)


def test_equal_rates_of_absorption_and_elimination():
    frame, values = schedule(1), VALUES | {"ka": VALUES["Cl"] / VALUES["V"]}
    model = nm.gnls(formula("oral1"), frame, params="ka + V + Cl ~ 1")
    assert_allclose(predicted(model, values), solved(frame, "oral1", **values), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("curve", CURVES)
def test_standard_errors_follow_from_the_numerical_slopes(curve):
    frame, names = schedule(3, n=12), CURVES[curve].removeprefix("duration, ").split(", ")
    truth = {name: VALUES[name] for name in names}
    model = nm.gnls(formula(curve), frame, start=truth)
    frame.loc[frame.y.notna(), "y"] = predicted(model, truth) + np.random.default_rng(0).normal(
        0, 0.1, len(model.endog)
    )
    model = model.update(data=frame)
    result = model.fit()
    at, residual = dict(result.fe_params), model.endog - model.predict(result.params)
    slopes = [
        (predicted(model, at | {k: v + 1e-6}) - predicted(model, at | {k: v - 1e-6})) / 2e-6 for k, v in at.items()
    ]
    variances = np.linalg.inv(np.inner(slopes, slopes)).diagonal() * (residual @ residual) / result.df_resid
    assert_allclose(result.bse_fe**2, variances, rtol=1e-4)
    assert np.all(np.abs(result.fe_params - pd.Series(truth)) < 4 * result.bse_fe)


def test_quinidine_agrees_with_nlme_row_by_row():
    """Clearance changes within a subject, with the glycoprotein level."""
    curve = "conc ~ quinModel(Subject, time, conc, dose, interval, lV, lKa, lCl)"
    model = nm.gnls(curve, nm.datasets.load("Quinidine"), params="list(lCl ~ glyco, lV + lKa ~ 1)")
    expected = json.loads((Path(__file__).parent.parent / "reference" / "dosing.json").read_text())
    assert_allclose(model.predict([3, -0.4, 5.4, -0.2, 1]), expected, rtol=1e-7)


def test_dose_rows_are_not_missing_data():
    data = nm.datasets.load("Phenobarb")
    curve = "conc ~ phenoModel(Subject, time, dose, lCl, lV)"
    result = nm.nlme(curve, data, random="pdDiag(lCl + lV ~ 1)", groups="Subject", missing="raise").fit()
    assert result.fittedvalues.dropna().index.equals(data.index[data.conc.notna()])
    assert "dropped" not in repr(result.model)


def test_two_outcomes_share_the_doses():
    frame = schedule(4)
    frame["effect"] = frame.y.where(np.arange(len(frame)) % 3 > 0)
    define = {"C": "oral1(id, t, dose, ka, V, Cl, tau)"}
    model = nm.gnls(["y ~ C", "effect ~ Emax * C / (2 + C)"], frame, params="ka + V + Cl + Emax ~ 1", define=define)
    c = solved(frame, "oral1", **VALUES)
    expected = np.column_stack([c, 5 * c / (2 + c)]) + 0 * model.endog
    assert_allclose(predicted(model, VALUES | {"Emax": 5, "cor(y, effect)": 0}), expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("t", np.nan, "has no time"),
        ("dose", -1, "is negative"),
        ("id", np.nan, "has no id"),
        ("w", np.nan, "is missing"),
    ],
)
def test_a_faulty_dose_is_never_dropped(column, value, message):
    frame = schedule(5).assign(w=lambda d: d.t / 10).astype(float)
    row = frame.index[frame.y.isna()][0]
    frame.loc[row, column] = value
    with pytest.raises(nm.DataError, match=message) as caught:
        nm.gnls(formula("bolus1"), frame, params="list(V ~ 1, Cl ~ w)")
    caught.match(f"row {row}")


def test_two_compartments_refuse_a_covariate_that_changes():
    with pytest.raises(nm.UnsupportedError, match="bolus2 needs parameters that stay the same"):
        nm.gnls(formula("bolus2"), schedule(5), params="list(V + V2 + Q ~ 1, Cl ~ t)")

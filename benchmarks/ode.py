"""Fits of differential equations on one thread, beside SciPy and a built-in curve.

The data are simulated. The saturable model has the shape of a well-known test: 120 subjects, each with one bolus and 19
samples.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from markup import duration, table
from peers import timed
from scipy.integrate import solve_ivp

import nlmixed as nm

SAMPLES = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4, 6, 8, 12, 16, 20, 24, 36, 48, 60, 72])
SATURABLE = {
    "ode": {"central": "-Vm * central / (Km * V + central)"},
    "define": {"Vm": "exp(lVm)", "Km": "exp(lKm)", "V": "exp(lV)"},
    "random": "pdDiag(lVm + lKm + lV ~ 1)",
    "weights": "varPower(fixed = 1)",
    "start": {"lVm": 7, "lKm": 5.7, "lV": 4.5},
}
ORAL = {
    "define": {"Ka": "exp(lKa)", "Cl": "exp(lCl)", "V": "exp(lV)"},
    "random": "pdDiag(lKa + lCl + lV ~ 1)",
    "start": {"lKa": 0, "lCl": 1.2, "lV": 3.3},
}
FIRST_ORDER = {"depot": "-Ka * depot", "central": "Ka * depot - Cl / V * central"}


def by_lsoda(subjects: np.ndarray) -> list[np.ndarray]:
    """The concentrations, for rows (dose, Vm, Km, V)."""

    def slope(t: float, amount: np.ndarray, most: float, half: float) -> np.ndarray:
        return -most * amount / (half + amount)

    solve = partial(solve_ivp, slope, (0, SAMPLES[-1]), method="LSODA", t_eval=SAMPLES, rtol=1e-6, atol=1e-6)
    return [solve(y0=[dose], args=(vm, km * v)).y[0] / v for dose, vm, km, v in subjects]


def frame(doses: list[pd.DataFrame], times: np.ndarray, responses: list[np.ndarray]) -> pd.DataFrame:
    subjects = [
        pd.concat([given, pd.DataFrame({"TIME": times, "DV": y})]) for given, y in zip(doses, responses, strict=True)
    ]
    data = pd.concat([rows.assign(ID=k) for k, rows in enumerate(subjects)])
    return data.sort_values(["ID", "TIME"], kind="stable", ignore_index=True)


def saturable(n: int = 120) -> tuple[pd.DataFrame, np.ndarray]:
    rng = np.random.default_rng(1)
    amounts = np.resize([10_000, 20_000, 40_000, 80_000], n)
    subjects = np.column_stack([amounts, np.exp(rng.normal([6.9, 5.5, 4.2], 0.3, (n, 3)))])
    responses = [curve * rng.normal(1, 0.2, len(SAMPLES)) for curve in by_lsoda(subjects)]
    return frame([pd.DataFrame({"TIME": [0.0], "AMT": amount}) for amount in amounts], SAMPLES, responses), subjects


def oral(n: int, n_doses: int) -> pd.DataFrame:
    """With samples after the first dose and the last."""
    rng = np.random.default_rng(2)
    given = 24.0 * np.arange(n_doses)
    times = np.concatenate([[0.5, 1, 2, 4, 8, 23], given[-1] + np.array([0.5, 2, 6, 24])])
    since = np.maximum(times[:, None] - given, 0)
    responses = []
    for ka, clearance, volume in np.exp(rng.normal([0.2, 1, 3.5], 0.3, (n, 3))):
        k = clearance / volume
        curve = 100 / volume * ka / (ka - k) * (np.exp(-k * since) - np.exp(-ka * since)).sum(axis=1)
        responses.append(curve + rng.normal(0, 0.15, len(times)))
    return frame([pd.DataFrame({"TIME": given, "AMT": 100})] * n, times, responses)


def fit(formula: str, data: pd.DataFrame, **options: Any) -> None:
    results = nm.nlme(formula, data, groups="ID", **options).fit("focei", n_threads=1)
    assert results.converged and np.isfinite(results.bse_fe).all()


def compare() -> str:
    solved = partial(fit, "DV ~ central / V", events=True)
    linear = partial(solved, ode=FIRST_ORDER, **ORAL)
    small = oral(50, 3)
    data, subjects = saturable()
    base = timed(partial(linear, small)).seconds
    built_in = timed(partial(fit, "DV ~ oral1(ID, TIME, AMT, Ka, V, Cl)", small, **ORAL)).seconds
    more_subjects = timed(partial(linear, oral(500, 3))).seconds
    more_doses = timed(partial(linear, oral(50, 30))).seconds
    nonlinear = timed(partial(solved, data, **SATURABLE)).seconds
    one_pass = timed(partial(by_lsoda, subjects)).seconds
    fits = [
        ("a linear system, with 50 subjects and 3 doses", base, "the built-in curve `oral1`", built_in),
        ("the same with 500 subjects", more_subjects, "the first row", base),
        ("the same with 30 doses", more_doses, "the first row", base),
        ("saturable elimination, 120 subjects", nonlinear, "one pass of `solve_ivp` (LSODA, 1e-6)", one_pass),
    ]
    rows = [[name, duration(ours), other, duration(its), f"{ours / its:.1f}"] for name, ours, other, its in fits]
    return table(("fit", "time", "beside", "its time", "times as long"), rows)

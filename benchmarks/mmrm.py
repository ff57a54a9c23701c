"""A model for repeated measures, its tests, and nlme's gls beside it.

The trial is mmrm's bcva_data if ../shared/data has it, and otherwise a simulated one of its shape. nlme takes over a
minute on a quarter of it, so it is run once, on the first 250 subjects.
"""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import peers
from markup import duration, figure, table
from peers import timed
from workloads import Case

import nlmixed as nm

BCVA = Path(__file__).resolve().parents[2] / "shared" / "data" / "bcva_data.csv"
FIXED = "BCVA_CHG ~ BCVA_BL + RACE + ARMCD * AVISIT"
IN_NLME = {"correlation": "corSymm(form = ~ VISITN | USUBJID)", "weights": "varIdent(form = ~ 1 | AVISIT)"}
SUBJECTS_IN_R = 250


def simulated(subjects: int = 1_000, visits: int = 10) -> pd.DataFrame:
    """Later visits are missed more often, which leaves about a hundred patterns among 1,000 subjects."""
    rng = np.random.default_rng(6)
    subject, k = np.divmod(np.arange(subjects * visits), visits)
    sd = np.linspace(1, 2.5, visits)
    loadings = rng.normal(0.3, 0.3, (visits, 2))
    errors = rng.multivariate_normal(np.zeros(visits), loadings @ loadings.T + np.eye(visits), subjects) * sd
    is_treated = rng.random(subjects)[subject] < 0.5
    race = rng.integers(3, size=subjects)[subject]
    columns = {
        "USUBJID": subject,
        "VISITN": k + 1,
        "AVISIT": np.array([f"VIS{j + 1:02}" for j in range(visits)])[k],
        "ARMCD": np.where(is_treated, "TRT", "CTL"),
        "RACE": np.array(["Asian", "Black", "White"])[race],
        "BCVA_BL": rng.normal(75, 10, subjects)[subject],
        "BCVA_CHG": 4 + race + (0.25 + 0.2 * is_treated) * k + errors.ravel(),
    }
    return pd.DataFrame(columns)[rng.random(len(k)) > 0.01 + 0.38 * (k / (visits - 1)) ** 2]


def fitted(data: pd.DataFrame) -> Any:
    """Built and fitted, with the fixed effects' model-based standard errors, as gls gives them."""
    fit = nm.gls(f"{FIXED} + us(AVISIT | USUBJID)", data).fit(n_threads=1).with_inference(df="inner-outer")
    if not (fit.converged and np.isfinite(fit.bse).all()):
        raise RuntimeError("the model did not converge")
    return fit


def tested(fit: Any, df: str) -> object:
    return fit.with_inference(df=df).pvalues


def compare() -> str:
    trial = pd.read_csv(BCVA) if BCVA.exists() else simulated()
    first = trial[trial["USUBJID"].isin(trial["USUBJID"].unique()[:SUBJECTS_IN_R])]
    name = "`bcva_data`" if BCVA.exists() else "simulated"
    rows = []
    beside_nlme = ""
    for source, data in ((name, first), (name, trial), ("simulated", simulated(10_000))):
        fit = fitted(data)
        seconds = timed(partial(fitted, data)).seconds
        tests = [timed(partial(tested, fit, df)).seconds for df in ("satterthwaite", "kenward-roger")]
        rows.append([source, f"{data['USUBJID'].nunique():,}", *map(duration, [seconds, *tests])])
        if data is first:
            beside_nlme = in_nlme(data, seconds, fit.llf)
    header = ("data", "subjects", "building and fitting", "Satterthwaite's tests", "Kenward and Roger's")
    return table(header, rows) + "\n\n" + beside_nlme


def in_nlme(data: pd.DataFrame, our_seconds: float, our_llf: float) -> str:
    theirs = peers.in_r(Case("mmrm", "gls", FIXED, data, IN_NLME))
    if isinstance(theirs, str):
        return f"nlme is skipped: {theirs}"
    return (
        f"On the {SUBJECTS_IN_R} subjects, nlme's `gls` takes {duration(theirs.seconds)}, which is "
        f"{figure(theirs.seconds / our_seconds)} times as long. Our log-likelihood less its is "
        f"{our_llf - theirs.llf:+z.4f}."
    )

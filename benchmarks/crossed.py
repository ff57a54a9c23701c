"""Crossed random effects: three public data sets, and simulated ratings of any size.

The data sets are lme4's InstEval and VerbAgg, and mlmRev's star. They are read as CSV files from ../shared/data, or
from the folder that the environment variable NLMIXED_DATA names.
"""

from __future__ import annotations

import importlib.util
import os
from pathlib import Path

import numpy as np
import pandas as pd
from peers import Timing, timed
from workloads import Case

FOLDER = Path(os.environ.get("NLMIXED_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
ML = {"reml": False}
PUBLIC = {
    "InstEval": ("lme", "y ~ service + (1 | s) + (1 | d) + (1 | dept:service)", {}, ML),
    "star": ("lme", "math ~ yrs + sx + cltype + (yrs | id) + (1 | tch) + (yrs | sch)", {}, ML),
    "VerbAgg": ("glmm", "r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)", {"family": "binomial"}, {}),
}


def public_cases() -> list[Case]:
    """Those whose files are there."""
    return [
        Case(name, call, formula, pd.read_csv(FOLDER / f"{name}.csv"), args, fit, "lme4")
        for name, (call, formula, args, fit) in PUBLIC.items()
        if (FOLDER / f"{name}.csv").exists()
    ]


def ratings(n_rows: int, n_users: int = 100_000, n_items: int = 5_000) -> Case:
    rng = np.random.default_rng(0)
    user = rng.integers(0, n_users, n_rows)
    item = rng.integers(0, n_items, n_rows)
    x = rng.normal(size=n_rows)
    y = x + rng.normal(size=n_users)[user] + 0.5 * rng.normal(size=n_items)[item] + rng.normal(size=n_rows)
    data = pd.DataFrame({"y": y, "x": x, "user": user, "item": item})
    return Case("ratings", "lme", "y ~ x + (1 | user) + (1 | item)", data, {})


def in_mixedlm(case: Case) -> Timing | str:
    if not importlib.util.find_spec("mixedlm"):
        return "mixedlm is not installed"
    import mixedlm

    data = case.data.assign(unit=2 * case.data["dept"] + case.data["service"])
    formula = str(case.formula).replace("dept:service", "unit")
    return timed(lambda: float(mixedlm.lmer(formula, data, REML=False).logLik()))


def in_gpboost(case: Case) -> Timing | str:
    """With its default, an iterative solver whose log-likelihood is a Monte Carlo estimate."""
    if not importlib.util.find_spec("gpboost"):
        return "gpboost is not installed"
    import gpboost

    data = case.data
    groups = np.column_stack([data["s"], data["d"], 2 * data["dept"] + data["service"]])
    design = np.column_stack([np.ones(len(data)), data["service"]])

    def run() -> float:
        model = gpboost.GPModel(group_data=groups, likelihood="gaussian")
        model.fit(y=data["y"].to_numpy(float), X=design)
        model.get_coef(std_err=True)
        return -float(model.get_current_neg_log_likelihood())

    return timed(run)

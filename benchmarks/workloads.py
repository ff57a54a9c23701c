"""The models that are timed: nlme's classic examples, and large simulated ones."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import nlmixed as nm

MODELS = Path(__file__).resolve().parent.parent / "tests" / "reference" / "structures_models.json"
LAST_CLASSIC = "phenobarb"  # the models after it test rare options


@dataclass
class Case:
    name: str
    call: str
    formula: str | list[str]
    data: pd.DataFrame
    args: dict[str, Any]
    fit: dict[str, Any] = field(default_factory=dict)
    r_package: str = "nlme"

    def run(self, **options: Any) -> float:
        """Builds the model, fits it, finds all standard errors, and returns the log-likelihood."""
        result = getattr(nm, self.call)(self.formula, self.data, **self.args).fit(**self.fit, **options)
        if not (result.converged and np.isfinite(result.bse.iloc[0])):
            raise RuntimeError(f"{self.name} did not converge")
        return float(result.llf)


def classics() -> list[Case]:
    models = json.loads(MODELS.read_text(encoding="utf-8"))
    cases = []
    for name, model in models.items():
        fit = {"reml": model["reml"]} if "reml" in model else {}
        cases.append(Case(name, model["call"], model["formula"], nm.datasets.load(model["data"]), model["args"], fit))
        if name == LAST_CLASSIC:
            break
    return cases


def _frame(y: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    """From arrays that broadcast to (subjects, visits)."""
    columns |= {"y": y, "id": np.arange(len(y))[:, None]}
    return pd.DataFrame({name: np.broadcast_to(values, y.shape).ravel() for name, values in columns.items()})


def linear(n: int = 20_000) -> Case:
    rng = np.random.default_rng(1)
    t = np.arange(10.0)
    level, slope = rng.multivariate_normal([2, 0.5], [[1, 0.1], [0.1, 0.09]], n).T[:, :, None]
    return Case("linear", "lme", "y ~ t", _frame(rng.normal(level + slope * t), t=t), {"random": "~ t | id"})


def absorption(n: int = 5_000) -> Case:
    rng = np.random.default_rng(2)
    t = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]) * rng.uniform(0.9, 1.1, (n, 10))
    ke, ka, clearance = rng.lognormal([-2.45, 0.45, -3.2], [0.15, 0.5, 0.2], (n, 3)).T[:, :, None]
    dose = rng.uniform(3, 6, (n, 1))
    y = rng.normal(dose * ke * ka / (clearance * (ka - ke)) * (np.exp(-ke * t) - np.exp(-ka * t)), 0.5)
    args = {"fixed": "lKe + lKa + lCl ~ 1", "random": "pdDiag(lKe + lKa + lCl ~ 1)", "groups": "~ id"}
    formula = "y ~ SSfol(dose, t, lKe, lKa, lCl)"
    return Case("absorption", "nlme", formula, _frame(y, t=t, dose=dose), args | {"start": [-2.3, 0.3, -3]})


def growth(n: int = 1_000, visits: int = 10) -> Case:
    rng = np.random.default_rng(3)
    t = np.linspace(14, 84, visits) + rng.uniform(-20, 20, (n, visits)) / visits
    top, middle = rng.normal([19, 55], [2.5, 2], (n, 2)).T[:, :, None]
    mean = top / (1 + np.exp((middle - t) / 8))
    errors = rng.normal(size=t.shape)
    links = 0.9 ** np.diff(t)
    for k in range(1, visits):
        errors[:, k] = links[:, k - 1] * errors[:, k - 1] + (1 - links[:, k - 1] ** 2) ** 0.5 * errors[:, k]
    args = {"fixed": "Asym + xmid + scal ~ 1", "random": "Asym + xmid ~ 1 | id", "start": [18, 52, 7.5]}
    args |= {"correlation": "corCAR1(0.8, form = ~ t)", "weights": "varPower(0.5)"}
    formula = "y ~ Asym / (1 + exp((xmid - t) / scal))"
    return Case("growth", "nlme", formula, _frame(mean + 0.15 * mean**0.7 * errors, t=t), args)


def counts(n: int = 5_000) -> Case:
    rng = np.random.default_rng(4)
    t = np.arange(8) / 7
    arm = np.arange(n)[:, None] % 2
    level, slope = rng.normal([1, 0], [0.6, 0.4], (n, 2)).T[:, :, None]
    data = _frame(rng.poisson(np.exp(level + (slope - 0.3 * arm) * t)), t=t, arm=arm)
    return Case("counts", "glmm", "y ~ t * arm + (1 + t | id)", data, {"family": "poisson"}, r_package="lme4")


def viral_load(n: int = 50) -> Case:
    """The design of Wang (2015), section 4.2."""
    rng = np.random.default_rng(5)
    week = np.array([0, 2, 7, 10, 14, 28, 56, 84, 168, 196]) / 7
    first, fourth = rng.multivariate_normal([12, 16.9], [[1, 0.5], [0.5, 4]], n).T[:, :, None]
    errors = rng.multivariate_normal([0, 0], [[0.5, -0.2], [-0.2, 5]], (n, 10))
    rna0 = rng.normal(5, 0.6, (n, 1))
    y = np.log10(np.exp(first - 2.7 * week) + np.exp(1.3 * rna0)) + errors[..., 0]
    data = _frame(y, cd4=fourth / (1 + np.exp((-1.7 - week) / 1.3)) + errors[..., 1], week=week, rna0=rna0)
    formula = ["y ~ log10(exp(b1 + b2 * week) + exp(b3 * rna0))", "cd4 ~ b4 / (1 + exp((b5 - week) / b6))"]
    start = {"b1": 12, "b2": -2.7, "b3": 1.3, "b4": 16.9, "b5": -1.7, "b6": 1.3}
    return Case("viral load", "nlme", formula, data, {"random": "b1 + b4 ~ 1 | id", "start": start})


def heavy_theophylline() -> Case:
    """The t and slash model of Meza, Osorio and De la Cruz (2012), with their iterations and chains."""
    args = {
        "random": "pdDiag(lKa + lV + lCl ~ 1)",
        "groups": "Subject",
        "resid_dist": "t(3.5)",
        "re_dist": "slash(1.5)",
    }
    args |= {"start": {"lKa": 0.5, "lV": -0.7, "lCl": -3.2}}
    fit = {"method": "saem", "n_iter": (300, 200), "n_chains": 10, "seed": 1}
    formula = "conc ~ SSfol(Dose, Time, lCl - lV, lKa, lCl)"
    return Case("t and slash", "nlme", formula, nm.datasets.load("Theoph120"), args, fit)


LARGE: list[Callable[..., Case]] = [linear, absorption, growth, counts]

"""Studies with crossed groups, other kinds of response, skewed effects and a differential equation."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy.special import wrightomega

import nlmixed as nm
from validation.design import Array, Columns, Design, arms, normal, pair, poisson, visits

_ITEMS = 20


def _items(sd: float, rng: Generator, n: int) -> Columns:
    """Each subject meets each item once. An item's effect is a column that the model does not read."""
    return {
        "item": np.arange(_ITEMS + 1)[None],
        "of_item": rng.normal(0, sd, (1, _ITEMS + 1)),
        "kind": np.arange(_ITEMS + 1)[None] % 2,
        "arm": arms(n),
    }


def crossed_lines(n: int) -> Design:
    """One covariate belongs to the subjects, and one to the items."""
    fixed = {"Intercept": 5, "arm": 0.5, "kind": -0.5}
    return Design(
        n,
        partial(nm.lme, "y ~ arm + kind + (1 | id) + (1 | item)"),
        fixed | {"sd(Intercept | id)": 1, "sd(Intercept | item)": 0.7, "sd(Residual)": 1},
        partial(_items, 0.7),
        lambda u, item, of_item, kind, arm: [5 + u + of_item + 0.5 * arm - 0.5 * kind],
        np.eye(1),
        normal(1),
        has_bands=False,
    )


def crossed_counts(n: int) -> Design:
    return Design(
        n,
        partial(nm.glmm, "y ~ arm + kind + (1 | id) + (1 | item)", family="poisson"),
        {"Intercept": 1, "arm": 0.3, "kind": -0.3, "sd(Intercept | id)": 0.5, "sd(Intercept | item)": 0.4},
        partial(_items, 0.4),
        lambda u, item, of_item, kind, arm: [np.exp(1 + u + of_item + 0.3 * arm - 0.3 * kind)],
        0.25 * np.eye(1),
        poisson,
        has_bands=False,
    )


def zero_inflated(n: int) -> Design:
    kept = 0.75
    return Design(
        n,
        partial(nm.glmm, "y ~ t + (1 | id)", family="poisson", ziformula="~ 1"),
        {"Intercept": 1, "t": 0.1, "zi.Intercept": math.log(1 / kept - 1), "sd(Intercept | id)": 0.6},
        visits(*range(7)),
        lambda u, t: [kept * np.exp(1 + u + 0.1 * t)],
        0.36 * np.eye(1),
        lambda rng, mean, scale: poisson(rng, mean / kept, scale) * (rng.random(mean.shape) < kept),
    )


def ordinal(n: int) -> Design:
    thresholds = {"0|1": -1, "1|2": 0.5, "2|3": 2}
    return Design(
        n,
        partial(nm.glmm, "y ~ t + arm + (1 | id)", family="cumulative"),
        {"t": 0.3, "arm": -0.8} | thresholds | {"sd(Intercept | id)": 1.5},
        lambda rng, n: {"t": np.arange(6.0)[None], "arm": arms(n)},
        lambda u, t, arm: [u + 0.3 * t - 0.8 * arm],
        2.25 * np.eye(1),
        lambda rng, predictor, scale: np.digitize(rng.logistic(predictor), list(thresholds.values())).astype(float),
        has_bands=False,
    )


def lifetimes(n: int) -> Design:
    """Five members of each cluster share a frailty, and about a quarter outlive the study."""
    return Design(
        n,
        partial(nm.glmm, "Surv(pmin(y, 4), y < 4) ~ x + (1 | id)", family="weibull"),
        {"Intercept": 1, "x": 0.4, "sd(Intercept | id)": 0.5, "sd(Residual)": 0.6},
        lambda rng, n: {"x": rng.normal(size=(n, 6))},
        lambda u, x: [np.exp(1 + u + 0.4 * x)],
        0.25 * np.eye(1),
        lambda rng, typical, scale: typical * rng.weibull(1 / 0.6, typical.shape),
        has_bands=False,
    )


def skewed(n: int) -> Design:
    """A skew-normal intercept, whose half-normal part has the weight 0.93 before it is scaled."""
    weight = 0.93
    mean = weight * math.sqrt(2 / math.pi)
    sd = math.sqrt(1 - mean**2)

    def spherical(rng: Generator, shape: tuple[int, int]) -> Array:
        half, whole = rng.standard_normal((2, *shape))
        return (weight * np.abs(half) + math.sqrt(1 - weight**2) * whole - mean) / sd

    skewness = (4 - math.pi) / 2 * (mean / sd) ** 3
    return Design(
        n,
        partial(nm.lme, "y ~ t + (1 | id)", re_dist="skew-normal"),
        {"Intercept": 10, "t": 1, "sd(Intercept | id)": 2, "sd(Residual)": 1, "skew(Intercept | id)": skewness},
        visits(*range(5)),
        lambda u, t: [10 + u + t],
        4 * np.eye(1),
        normal(1),
        spherical=spherical,
    )


def saturable(n: int) -> Design:
    """Michaelis-Menten elimination of a bolus, whose solution is Wright's omega function."""

    def concentration(u: Array, v: Array, t: Array, dose: Array) -> list[Array]:
        first = dose / np.exp(1 + u)
        half = math.exp(1.2)
        return [half * wrightomega(np.log(first / half) + (first - np.exp(0.5 + v) * t) / half)]

    model = partial(
        nm.nlme,
        "y ~ level",
        time="t",
        ode={"level": "-exp(lVm) * level / (exp(lKm) + level)"},
        initial={"level": "dose / exp(lV)"},
        random="pdDiag(lV + lVm ~ 1)",
        groups="id",
        weights="varPower(fixed = 1)",
        start={"lV": 0.8, "lVm": 0.3, "lKm": 1},
    )
    return Design(
        n,
        model,
        {"lV": 1, "lVm": 0.5, "lKm": 1.2, "sd(lV | id)": 0.2, "sd(lVm | id)": 0.2, "sd(Residual)": 0.1},
        lambda rng, n: {"t": np.array([[0.5, 1, 2, 4, 6, 9, 12, 8]]), "dose": 20.0 + 40 * arms(n)},
        concentration,
        pair(0.04, 0, 0.04),
        lambda rng, mean, scale: mean * rng.normal(1, 0.1, mean.shape),
    )

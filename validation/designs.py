"""The studies of the papers and of the classic models, and how often each design is fitted by each method."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import expit

import nlmixed as nm
from validation import wider_designs as wider
from validation.design import Array, Design, arms, normal, pair, poisson, reported, visits


def at_random(rng: Generator, y: Array) -> Array:
    return rng.random(y.shape) < 0.15


def by_last_seen(rng: Generator, y: Array) -> Array:
    """Wang and Castro's chances by quartile, for the outcome's last observed value.

    They use the value that goes missing, which is not missing at random.
    """
    quartiles, chances = np.quantile(y, [0.25, 0.5, 0.75], axis=(0, 1)), np.array([0.01, 0.05, 0.1, 0.15])
    is_missing, last = np.zeros(y.shape, bool), y[:, 0]
    for k in range(1, y.shape[1]):
        is_missing[:, k] = rng.random(last.shape) < chances[(last >= quartiles[:, None]).sum(axis=0)]
        last = np.where(is_missing[:, k], last, y[:, k])
    return is_missing


def two_lines(n: int, rho: float) -> Design:
    """Wang (2015), section 4.1."""
    effects, errors = pair(1, 0.5, 1), pair(1, rho, 1)
    fixed = {"y1.Intercept": 1, "y1.t": 2, "y2.Intercept": -2, "y2.t": 4}
    return Design(
        n,
        partial(nm.lme, ["y1 ~ t", "y2 ~ t"], random=["y1 ~ 1 | id", "y2 ~ 0 + t | id"]),
        fixed | reported(effects, "y1.Intercept", "y2.t", "id") | reported(errors, "y1", "y2"),
        visits(*range(1, 9)),
        lambda u, v, t: [1 + u + 2 * t, -2 + (4 + v) * t],
        effects,
        normal(errors),
        ("y1", "y2"),
    )


def viral_load(n: int, beta: list[float], effects: Array, errors: Array, **options: Any) -> Design:
    """The curves of both papers on the ACTG 315 trial, with its visits. Week 1.25 is held out."""
    fixed, (b1, b2, b3, b4, b5, b6) = {f"b{k}": value for k, value in enumerate(beta, 1)}, beta
    formula = ["rna ~ log10(exp(b1 + b2 * t) + exp(b3 * rna0))", "cd4 ~ b4 / (1 + exp((b5 - t) / b6))"]
    weeks = np.array([[0, 2, 7, 10, 14, 28, 56, 84, 168, 196, 8.75]]) / 7
    start = {name: 0.9 * value for name, value in fixed.items()}
    return Design(
        n,
        partial(nm.nlme, formula, random="b1 + b4 ~ 1 | id", start=start, **options),
        fixed | reported(effects, "b1", "b4", "id") | reported(errors, "rna", "cd4"),
        lambda rng, n: {"t": weeks, "rna0": rng.normal(5, 0.6, (n, 1))},
        lambda u, v, t, rna0: [np.logaddexp(b1 + u + b2 * t, b3 * rna0) / np.log(10), (b4 + v) * expit((t - b5) / b6)],
        effects,
        normal(errors),
        ("rna", "cd4"),
    )


def viral_normal(n: int) -> Design:
    """Wang (2015), section 4.2."""
    return viral_load(n, [12, -2.7, 1.3, 16.9, -1.7, 1.3], pair(1, 0.5, 4), pair(0.5, -0.2, 5))


def viral_t(n: int, missing: Callable[[Generator, Array], Array]) -> Design:
    """Wang and Castro (2018), section 5."""
    design = viral_load(n, [12, -3, 1, 17, -2, 1], pair(1, 0.2, 1), pair(1, -0.75, 1), dist="t")
    return replace(design, truth=design.truth | {"dist.df": 5}, tails=(5, True), missing=missing)


def sparse(n: int) -> Design:
    """One oral dose, three samples in windows, and errors in proportion to the concentration."""

    def concentration(u: Array, v: Array, t: Array, arm: Array) -> list[Array]:
        ka, volume = math.exp(0.4), np.exp(3.4 + u)
        ke = np.exp(1.1 + 0.3 * arm + v) / volume
        return [300 * ka / (volume * (ka - ke)) * (np.exp(-ke * t) - np.exp(-ka * t))]

    fixed = {"lKa": 0.4, "lV": 3.4, "lCl.Intercept": 1.1, "lCl.arm": 0.3}
    model = partial(
        nm.nlme,
        "y ~ SSfol(300, t, lCl - lV, lKa, lCl)",
        fixed=["lKa + lV ~ 1", "lCl ~ arm"],
        random="pdDiag(lV + lCl ~ 1)",
        groups="id",
        weights="varPower(fixed = 1)",
        start=[0.2, 3.2, 1, 0],
    )
    return Design(
        n,
        model,
        fixed | {"sd(lV | id)": 0.4, "sd(lCl | id)": 0.4, "sd(Residual)": 0.25},
        lambda rng, n: {"t": rng.uniform([0.25, 2, 8, 6], [2, 8, 24, 12], (n, 4)), "arm": arms(n)},
        concentration,
        pair(0.16, 0, 0.16),
        lambda rng, mean, scale: mean * rng.normal(1, 0.25, mean.shape),
    )


def binary(n: int) -> Design:
    """A trial with two arms and five visits, whose subjects differ widely."""
    return Design(
        n,
        partial(nm.glmm, "y ~ t + arm + (1 | id)", family="binomial"),
        {"Intercept": -1, "t": 0.4, "arm": -1, "sd(Intercept | id)": 2},
        lambda rng, n: {"t": np.arange(6.0)[None], "arm": arms(n)},
        lambda u, t, arm: [expit(-1 + u + 0.4 * t - arm)],
        np.array([[4.0]]),
        lambda rng, mean, scale: rng.binomial(1, mean).astype(float),
    )


def counts(n: int) -> Design:
    return Design(
        n,
        partial(nm.glmm, "y ~ t + (1 | id)", family="poisson"),
        {"Intercept": 2, "t": 0.1, "sd(Intercept | id)": 0.6},
        visits(*range(6)),
        lambda u, t: [np.exp(2 + u + 0.1 * t)],
        np.array([[0.36]]),
        poisson,
    )


def serial(n: int) -> Design:
    return Design(
        n,
        partial(nm.lme, "y ~ t", random="pdDiag(~ t)", groups="id", correlation="corAR1()"),
        {"Intercept": 10, "t": 1, "sd(Intercept | id)": 2, "sd(t | id)": 0.5, "sd(Residual)": 1, "corAR1.phi": 0.5},
        visits(*range(9)),
        lambda u, v, t: [10 + u + (1 + v) * t],
        pair(4, 0, 0.25),
        normal(1, serial=0.5),
    )


def decay(n: int, response: str = "y", **tails: str) -> Design:
    """Rows enough to fit each subject alone. `tails` are separate t(4) weights."""
    options = {"random": "pdDiag(a + k ~ 1)", "groups": "id", "start": {"a": 1.8, "k": -0.8}, **tails}
    return Design(
        n,
        partial(nm.nlme, f"{response} ~ exp(a - exp(k) * t)", **options),
        {"a": 2, "k": -1, "sd(a | id)": 0.3, "sd(k | id)": 0.2, "sd(Residual)": 0.25},
        visits(0.5, 1, 2, 3, 4, 5),
        lambda u, v, t: [np.exp(2 + u - np.exp(v - 1) * t)],
        pair(0.09, 0, 0.04),
        normal(0.25**2),
        tails=(4, False) if tails else None,
    )


def planned(design: Design, stochastic: int = 0, **replicates: int) -> Design:
    drawn = dict.fromkeys(["mcem", "isem", "saem", "px-saem"] if stochastic else [], stochastic)
    return replace(design, replicates=replicates | drawn)


DESIGNS = {
    "lines-25": planned(two_lines(25, 0.9), newton=300),
    "lines-50": planned(two_lines(50, 0.5), 1, newton=200, laplace=100),
    "viral-25": planned(viral_normal(25), lb=100, laplace=100, agq=30),
    "viral-50": planned(viral_normal(50), 2, lb=100, fo=20, laplace=100, agq=150, bayes=1),
    "t-mcar-50": planned(viral_t(50, at_random), 1, ecm=60, laplace=60, agq=150, bayes=1),
    "t-mar-50": planned(viral_t(50, by_last_seen), ecm=50, laplace=40, agq=200),
    "sparse-100": planned(sparse(100), 2, lb=100, fo=30, laplace=100, agq=300),
    "binary-100": planned(binary(100), 3, mql=40, pql=40, laplace=200, agq=300, bayes=4),
    "decay-12": planned(decay(12), lb=400, agq=400, bayes=40),
    "decay-50": planned(decay(50), 100, lb=200, fo=30, sts=60, gts=60, agq=300),
    "two-weights-50": planned(decay(50, resid_dist="t(4)", re_dist="t(4)"), laplace=40, agq=100, saem=3),
    "serial-50": planned(serial(50), newton=100),
    "counts-50": planned(counts(50), laplace=500),
    "crossed-30": planned(wider.crossed_lines(30), newton=300),
    "crossed-counts-30": planned(wider.crossed_counts(30), laplace=200),
    "censored-50": planned(decay(50, "censored(y, left = 2.5)"), laplace=200, agq=200),
    "zero-inflated-50": planned(wider.zero_inflated(50), laplace=200, agq=200),
    "ordinal-100": planned(wider.ordinal(100), laplace=200, agq=200),
    "lifetimes-50": planned(wider.lifetimes(50), agq=200),
    "skewed-200": planned(wider.skewed(200), laplace=200),
    "saturable-30": planned(wider.saturable(30), focei=100),
}

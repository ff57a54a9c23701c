"""Simulation-based calibration of the sampler (Talts and others 2018): python -m validation.calibration [SETS]

Parameters are drawn from their priors and data from those. If the sampler has the true posterior, the share of its
draws under the true value is uniform over the data sets.
"""

from __future__ import annotations

import sys
import warnings
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import stats
from scipy.special import expit

import nlmixed as nm
from validation.design import Array
from validation.report import markdown, without_group

SETS = 200
_SUBJECTS, _VISITS = 10, 5
_TIMES = np.arange(float(_VISITS))
_LAWS = {
    "normal": stats.norm,
    "log_normal": lambda meanlog, sdlog: stats.lognorm(sdlog, scale=np.exp(meanlog)),
    "uniform": lambda lower, upper: stats.uniform(lower, upper - lower),
}


class Case(NamedTuple):
    model: Callable[[pd.DataFrame], Any]
    priors: dict[str, tuple[str, float, float]]
    respond: Callable[..., Array]  # from a generator and the parameters, in the priors' order: (subjects, visits)


def _by_subject(rng: Generator, sd: float) -> Array:
    return rng.normal(0, sd, (_SUBJECTS, 1))


def _curve(rng: Generator, a: float, k: float, sd_a: float, sd_k: float, sigma: float) -> Array:
    return rng.normal(np.exp(a + _by_subject(rng, sd_a) - np.exp(k + _by_subject(rng, sd_k)) * _TIMES), sigma)


def _serial_t(rng: Generator, level: float, slope: float, sd: float, sigma: float, phi: float, df: float) -> Array:
    root = np.linalg.cholesky(phi ** np.abs(_TIMES[:, None] - _TIMES))
    departures = _by_subject(rng, sd) + sigma * rng.standard_normal((_SUBJECTS, _VISITS)) @ root.T
    return level + slope * _TIMES + departures / np.sqrt(rng.gamma(df / 2, 2 / df, (_SUBJECTS, 1)))


def _line(rng: Generator, level: float, slope: float, sd: float, sigma: float) -> Array:
    return rng.normal(level + slope * _TIMES + _by_subject(rng, sd), sigma)


def _binary(rng: Generator, level: float, slope: float, sd: float) -> Array:
    return rng.binomial(1, expit(level + slope * _TIMES + _by_subject(rng, sd)))


def _inflated(rng: Generator, level: float, slope: float, sd: float, zero: float) -> Array:
    counts = rng.poisson(np.exp(1.5 + level + slope * _TIMES + _by_subject(rng, sd)))
    return counts * (rng.random(counts.shape) > expit(zero))


_LINE = {"Intercept": ("normal", 0, 0.4), "t": ("normal", 0, 0.1), "sd(Intercept | id)": ("log_normal", -0.3, 0.3)}
_SIGMA = {"sd(Residual)": ("log_normal", -0.7, 0.3)}
CASES = {
    "a curve": Case(
        lambda data: nm.nlme("y ~ exp(a - exp(k) * t)", data, random="pdDiag(a + k ~ 1)", groups="id", start=[2, -1]),
        {"a": ("normal", 2, 0.3), "k": ("normal", -1, 0.3)}
        | {"sd(a | id)": ("log_normal", -1.3, 0.3), "sd(k | id)": ("log_normal", -1.3, 0.3)}
        | _SIGMA,
        _curve,
    ),
    "t tails and AR(1)": Case(
        lambda data: nm.lme("y ~ t + (1 | id)", data, correlation="corAR1()", dist="t"),
        _LINE | _SIGMA | {"corAR1.phi": ("uniform", -0.5, 0.8), "dist.df": ("uniform", 3, 30)},
        _serial_t,
    ),
    "censored": Case(lambda data: nm.lme("censored(y, left = -0.5) ~ t + (1 | id)", data), _LINE | _SIGMA, _line),
    "binary": Case(lambda data: nm.glmm("y ~ t + (1 | id)", data, family="binomial"), _LINE, _binary),
    "zero-inflated": Case(
        lambda data: nm.glmm("y ~ t + offset(1.5 + 0 * t) + (1 | id)", data, family="poisson", ziformula="~ 1"),
        _LINE | {"zi.Intercept": ("normal", -0.7, 0.3)},
        _inflated,
    ),
}


def shares_below(name: str, number: int) -> pd.Series:
    """For each parameter of one data set, the share of the posterior's draws under its true value."""
    case = CASES[name]
    rng = np.random.default_rng([zlib.crc32(name.encode()), number])
    truth = pd.Series({key: _LAWS[law](*values).rvs(random_state=rng) for key, (law, *values) in case.priors.items()})
    y = case.respond(rng, *truth)
    data = pd.DataFrame({"id": np.arange(_SUBJECTS).repeat(_VISITS), "t": np.tile(_TIMES, _SUBJECTS), "y": y.ravel()})
    priors = {key: f"{law}({first}, {second})" for key, (law, first, second) in case.priors.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.ConvergenceWarning)  # no set may be left out, or the test would be biased
        posterior = case.model(data).sample(500, 300, 2, priors, seed=number, n_threads=1)
    return (posterior.draws[truth.index] < truth).mean()


def rows(name: str, n_sets: int) -> list[list[str]]:
    shares = pd.DataFrame([shares_below(name, number) for number in range(n_sets)])
    return [
        [
            name,
            without_group(parameter),
            f"{100 * values.between(0.25, 0.75).mean():.1f}",
            f"{100 * values.between(0.025, 0.975).mean():.1f}",
            f"{stats.kstest(values, 'uniform').pvalue:.2f}",
        ]
        for parameter, values in shares.items()
    ]


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else SETS
    header = ["model", "parameter", "in the 50% interval", "in the 95% interval", "p for uniform shares"]
    print(markdown(header, [row for name in CASES for row in rows(name, count)]))

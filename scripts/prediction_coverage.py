"""Prints how often the 95% intervals of predictions cover, over simulated studies.

Usage: python scripts/prediction_coverage.py [subjects in all of a design's studies] [part of a design's name]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import nlmixed as nm

TIMES = np.array([0.5, 1, 2, 3, 4, 5])  # the last is held out and predicted


def line(b):
    return 10 + 2 * b[:, :1] + (1 + 0.5 * b[:, 1:]) * TIMES


def decay(b):
    return np.exp(2 + 0.3 * b[:, :1] - np.exp(-1 + 0.2 * b[:, 1:]) * TIMES)


def rate(b):
    return np.exp(2 + 0.6 * b[:, :1] + 0.1 * TIMES)


def linear(data, **options):
    return nm.lme("y ~ t", data, random="pdDiag(~ t)", groups="id", **options).fit()


def nonlinear(data, method=None, **options):
    options |= {"random": "pdDiag(a + k ~ 1)", "groups": "id", "start": {"a": 2, "k": -1}}
    return nm.nlme("y ~ exp(a - exp(k) * t)", data, **options).fit(method)


def study(rng, n, curve, sd=None, phi=0.0, tails=None):
    """The subjects' true means and their responses. With no `sd` those are Poisson."""
    errors, effects = np.sqrt(rng.gamma(2, 0.5, (2, n, 1))) if tails else (1, 1)
    mean = curve(rng.standard_normal((n, 2)) / (errors if tails == "shared" else effects))
    if sd is None:
        return mean, rng.poisson(mean)
    root = np.linalg.cholesky(phi ** np.abs(TIMES[:, None] - TIMES))
    return mean, mean + sd * rng.standard_normal(mean.shape) @ root.T / errors


DESIGNS = {
    "linear, 12 subjects": (linear, {"n": 12, "curve": line, "sd": 1}),
    "linear with AR1, 40 subjects": (
        lambda data: linear(data, correlation="AR1", time="t"),
        {"n": 40, "curve": line, "sd": 1, "phi": 0.5},
    ),
    "nonlinear, 12 subjects": (nonlinear, {"n": 12, "curve": decay, "sd": 0.25}),
    "nonlinear, 40 subjects": (nonlinear, {"n": 40, "curve": decay, "sd": 0.25}),
    "linear with a shared t(4) weight, 40 subjects": (
        lambda data: linear(data, dist="t(4)"),
        {"n": 40, "curve": line, "sd": 1, "tails": "shared"},
    ),
    "nonlinear with separate t(4) weights, 40 subjects": (
        lambda data: nonlinear(data, "laplace", resid_dist="t(4)", re_dist="t(4)"),
        {"n": 40, "curve": decay, "sd": 0.25, "tails": "separate"},
    ),
    "Poisson, 40 subjects": (
        lambda data: nm.glmm("y ~ t + (1 | id)", data, family="poisson").fit(),
        {"n": 40, "curve": rate},
    ),
}


def coverage(fit, design, rng):
    (mean, y), (_, others), n = study(rng, **design), study(rng, **design), design["n"]
    data = pd.DataFrame({"id": np.repeat(range(n), len(TIMES)), "t": np.tile(TIMES, n), "y": y.ravel()})
    res, new = fit(data[data["t"] < TIMES[-1]]), data[data["t"] == TIMES[-1]]
    population = res.get_prediction(new[:1], 0, n_draws=1024)
    checks = {
        "population's curve": (population.conf_int(), design["curve"](np.zeros((1, 2)))),
        "subject's curve": (res.get_prediction(new).conf_int(), mean),
        "new subject's response": (population.conf_int(obs=True), others),
        "forecast": (res.forecast(new, n_draws=1024).conf_int(obs=True), y),
    }
    return {
        name: np.mean((band["lower"].to_numpy() <= truth[:, -1]) & (truth[:, -1] <= band["upper"].to_numpy()))
        for name, (band, truth) in checks.items()
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", nm.ConvergenceWarning)
    n_subjects, chosen = int(sys.argv[1]) if len(sys.argv) > 1 else 4000, " ".join(sys.argv[2:])
    for name, (fit, design) in DESIGNS.items():
        if chosen in name:
            rng = np.random.default_rng(1)
            found = 100 * pd.DataFrame([coverage(fit, design, rng) for _ in range(n_subjects // design["n"])])
            lines = [f"{key}: {own.mean():.1f} ± {own.sem():.1f}" for key, own in found.items()]
            print(name, *lines, sep="\n  ", flush=True)

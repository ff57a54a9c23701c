"""Convergence diagnostics of draws that are (chains, draws, parameters).

R-hat and the effective sizes are the rank-normalised, split forms of Vehtari and others (2021).
"""

from __future__ import annotations

import math

import numpy as np
from scipy import fft, linalg, special

from nlmixed.core.space import Array

_TAILS = (0.05, 0.95)
LEAST_DRAWS = 8  # in a chain, for any diagnostic


def _split(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, draws.shape[1] - half :]])


def _normal_scores(draws: Array) -> Array:
    """Blom's approximation to the expected order statistics of a normal sample."""
    from scipy.stats import rankdata

    flat = draws.reshape(-1, draws.shape[2])
    return special.ndtri((rankdata(flat, axis=0) - 3 / 8) / (len(flat) + 1 / 4)).reshape(draws.shape)


def _reduction(draws: Array) -> Array:
    n = draws.shape[1]
    return np.sqrt((n - 1) / n + draws.mean(axis=1).var(axis=0, ddof=1) / draws.var(axis=1, ddof=1).mean(axis=0))


def _unknown(draws: Array) -> Array:
    return np.full(draws.shape[2], np.nan)


def rhat(draws: Array) -> Array:
    """The worse of those for the location and for the spread."""
    if draws.shape[1] < LEAST_DRAWS:
        return _unknown(draws)
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves, axis=(0, 1)))
    with np.errstate(all="ignore"):
        return np.maximum(_reduction(_normal_scores(halves)), _reduction(_normal_scores(folded)))


def effective_size(draws: Array) -> Array:
    """For the mean of the draws as they are, by Geyer's initial monotone sequence."""
    if draws.shape[1] < LEAST_DRAWS:
        return _unknown(draws)
    draws = _split(draws)
    m, n = draws.shape[:2]
    length = fft.next_fast_len(2 * n, real=True)
    spectrum = fft.rfft(draws - draws.mean(axis=1, keepdims=True), length, axis=1)
    autocovariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=0), length, axis=0)[:n] / n
    with np.errstate(all="ignore"):
        variance = autocovariance[0] + draws.mean(axis=1).var(axis=0, ddof=1)
        rho = 1 - (autocovariance[0] * n / (n - 1) - autocovariance) / variance
        rho[0] = 1
        pairs = np.maximum(np.minimum.accumulate(rho[: n - n % 2 : 2] + rho[1::2], axis=0), 0)
        return m * n / np.maximum(2 * pairs.sum(axis=0) - 1, 1 / math.log10(m * n))


def bulk_size(draws: Array) -> Array:
    return effective_size(_normal_scores(draws))


def tail_size(draws: Array) -> Array:
    """The smaller of those for the 5% and the 95% quantile."""
    ends = np.quantile(draws, _TAILS, axis=(0, 1))
    return np.minimum(*(effective_size((draws <= end).astype(float)) for end in ends))


def multivariate_reduction(draws: Array) -> float:
    """Brooks and Gelman's (1998) bound on the scale reduction of any linear combination, as a ratio of sds."""
    m, n, d = draws.shape
    if m < 2 or n < LEAST_DRAWS:
        return math.nan
    means = draws.mean(axis=1)
    centred = (draws - means[:, None]).reshape(-1, d)
    scale = centred.std(axis=0)
    if not scale.all():
        return math.inf
    within = (centred / scale).T @ (centred / scale) / (m * (n - 1))
    try:
        spread = linalg.solve_triangular(
            np.linalg.cholesky(within), ((means - means.mean(axis=0)) / scale).T, lower=True
        )
    except np.linalg.LinAlgError:
        return math.inf
    return math.sqrt((n - 1) / n + (m + 1) / m * np.linalg.norm(spread, 2) ** 2 / (m - 1))

"""What a simulated study consists of. Its data come from NumPy alone, so that no fault can hide in both."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

Array = np.ndarray
Columns = dict[str, Array]  # each broadcasts to (subjects, visits)


@dataclass(frozen=True)
class Design:
    """The last visit is held out of the fit, and predicted."""

    n: int
    model: Callable[[pd.DataFrame], Any]
    truth: dict[str, float]  # in the order of `params`
    columns: Callable[[Generator, int], Columns]
    curves: Callable[..., list[Array]]  # of the random effects and the columns: a mean for each outcome
    effects: Array  # their covariance, or scale matrix
    respond: Callable[[Generator, Array, Array], Array]  # from the means and each subject's scale
    outcomes: tuple[str, ...] = ("y",)
    tails: tuple[float, bool] | None = None  # the t distribution's df, and whether errors and effects share a weight
    missing: Callable[[Generator, Array], Array] | None = None
    spherical: Callable[[Generator, tuple[int, int]], Array] = Generator.standard_normal  # the effects, at variance 1
    has_bands: bool = True  # whether `curves` gives means, and the held-out visit can be predicted
    replicates: dict[str, int] = field(default_factory=dict)  # by method, for the manual's figures

    def mean(self, b: Array, columns: Columns) -> Array:
        """(subjects, visits, outcomes)"""
        return np.stack(self.curves(*b.T[:, :, None], **columns), axis=-1)

    def subjects(self, rng: Generator, columns: Columns) -> tuple[Array, Array]:
        """Their true means and their responses."""
        df, is_shared = self.tails or (None, True)
        scales = np.ones((2, self.n, 1)) if df is None else rng.gamma(df / 2, 2 / df, (2, self.n, 1)) ** -0.5
        b = scales[0] * self.spherical(rng, (self.n, len(self.effects))) @ np.linalg.cholesky(self.effects).T
        mean = self.mean(b, columns)
        return mean, self.respond(rng, mean, scales[0 if is_shared else 1, :, :, None])


def pair(first: float, between: float, second: float) -> Array:
    return np.array([[first, between], [between, second]], float)


def reported(matrix: Array, a: str, b: str, group: str = "") -> dict[str, float]:
    sd, end = np.sqrt(matrix.diagonal()), f" | {group})" if group else ")"
    return {f"sd({a}{end}": sd[0], f"sd({b}{end}": sd[1], f"cor({a}, {b}{end}": matrix[0, 1] / sd.prod()}


def visits(*times: float) -> Callable[[Generator, int], Columns]:
    return lambda rng, n: {"t": np.array([times], float)}


def normal(covariance: Any, serial: float = 0) -> Callable[[Generator, Array, Array], Array]:
    """Errors with this covariance between outcomes, and the correlation `serial` between successive visits."""

    def respond(rng: Generator, mean: Array, scale: Array) -> Array:
        errors = rng.standard_normal(mean.shape) @ np.linalg.cholesky(np.atleast_2d(covariance)).T
        for k in range(1, mean.shape[1]):
            errors[:, k] = serial * errors[:, k - 1] + math.sqrt(1 - serial**2) * errors[:, k]
        return mean + scale * errors

    return respond


def arms(n: int) -> Array:
    return np.arange(n)[:, None] % 2


def poisson(rng: Generator, mean: Array, scale: Array) -> Array:
    return rng.poisson(mean).astype(float)

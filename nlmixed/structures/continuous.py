"""Families for continuous responses whose mean has a link."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlmixed.formula.expression import ZERO, Expr, apply, exp, log
from nlmixed.formula.operations import STIRLING_SHIFT
from nlmixed.structures.family import LINKS, Array, Family, positive, scipy_law
from nlmixed.structures.parameter import Parameter
from nlmixed.structures.standard import NORMAL

_LEAST_SHARE = 0.25  # of the median response, for a start
_PRECISION = Parameter("phi", start=10, lower=0)


class LinkedGaussian(Family):
    """What `Gaussian` stands for with a link other than the identity. Least squares then no longer fits it."""

    _links = ("log", "inverse", "sqrt")
    _has_sigma = True

    @classmethod
    def _name(cls) -> str:
        return "gaussian"

    def _log_variance(self, eta: Expr, trials: Expr, shape: Expr) -> Expr:
        return ZERO

    def _log_density(self, y: Expr, eta: Expr, trials: Expr, log_sigma: Expr, shape: Expr) -> Expr:
        return NORMAL.log_density((y - self._mean(eta)) * exp(-log_sigma)) - log_sigma

    def _inside(self, y: Array, trials: Array) -> Array:
        """A normal error can take a response to 0, where the link would make it outweigh all others."""
        return np.maximum(y, _LEAST_SHARE * np.median(positive(y)))

    def _law(self, mean: Array, trials: Array, sigma: Any, shape: Any) -> Any:
        return scipy_law("norm", mean, sigma)

    def _draw(self, mean: Array, trials: Array, sigma: Any, shape: Any, rng: np.random.Generator) -> Array:
        return rng.normal(mean, sigma)


class InverseGaussian(Family):
    """Positive responses with the variance sigma^2 mean^3."""

    _links = ("1/mu^2", "inverse", "log", "identity")
    _canonical_link = "1/mu^2"
    _has_sigma = True
    _takes_zero_part = True
    _range = "greater than 0"

    @classmethod
    def _name(cls) -> str:
        return "inverse.gaussian"

    def _log_variance(self, eta: Expr, trials: Expr, shape: Expr) -> Expr:
        return 3 * LINKS[self.link].log_mean(eta)

    def _log_density(self, y: Expr, eta: Expr, trials: Expr, log_sigma: Expr, shape: Expr) -> Expr:
        excess = y * exp(-LINKS[self.link].log_mean(eta)) - 1
        return -0.5 * excess * excess * exp(-2 * log_sigma) / y - log_sigma - 0.5 * log(2 * math.pi * y**3)

    def _is_valid(self, y: Array, trials: Array) -> NDArray[np.bool_]:
        return y > 0

    def _inside(self, y: Array, trials: Array) -> Array:
        return positive(y)

    def _unit_deviance(self, y: Array, mean: Array, trials: Array, shape: float) -> Array:
        return (y / mean - 1) ** 2 / y

    def _law(self, mean: Array, trials: Array, sigma: Any, shape: Any) -> Any:
        return scipy_law("invgauss", mean * sigma**2, 0, sigma**-2)

    def _draw(self, mean: Array, trials: Array, sigma: Any, shape: Any, rng: np.random.Generator) -> Array:
        return rng.wald(np.maximum(mean, np.finfo(float).tiny), sigma**-2)


def _beyond_stirling(x: Expr) -> Expr:
    """lgamma(x) - x log x + x, with no large terms."""
    leading = x * apply("log1p", STIRLING_SHIFT / x) + (STIRLING_SHIFT - 0.5) * log(x + STIRLING_SHIFT)
    return leading + apply("stirling", x, value=0) + (math.log(2 * math.pi) / 2 - STIRLING_SHIFT)


class Beta(Family):
    """Proportions with the variance mean (1 - mean) / (1 + phi)."""

    _links = ("logit", "probit", "cloglog")
    _is_glm = False
    _is_proportion = True
    _takes_zero_part = True
    _range = "greater than 0 and less than 1"

    @classmethod
    def _name(cls) -> str:
        return "beta_family"

    def _shape(self) -> tuple[Parameter, Any]:
        return _PRECISION, None

    def _log_variance(self, eta: Expr, trials: Expr, shape: Expr) -> Expr:
        share, rest = self._logs(eta)
        return share + rest - log(1 + shape)

    def _log_density(self, y: Expr, eta: Expr, trials: Expr, log_sigma: Expr, shape: Expr) -> Expr:
        """Written so that the log gammas' terms of the size phi log phi, which cancel, are never formed."""
        total = _beyond_stirling(shape)
        for log_mean, log_y in zip(self._logs(eta), (log(y), apply("log1p", -y)), strict=True):
            a = shape * exp(log_mean)
            total = total + a * (log_y - log_mean) - log_y - _beyond_stirling(a)
        return total

    def _is_valid(self, y: Array, trials: Array) -> NDArray[np.bool_]:
        return (y > 0) & (y < 1)

    def _inside(self, y: Array, trials: Array) -> Array:
        return positive(y)

    def _law(self, mean: Array, trials: Array, sigma: Any, shape: Any) -> Any:
        return scipy_law("beta", mean * shape, (1 - mean) * shape)

    def _draw(self, mean: Array, trials: Array, sigma: Any, shape: Any, rng: np.random.Generator) -> Array:
        """A draw that rounds to 0 or 1 is moved just inside, so that it can be fitted again."""
        least = np.finfo(float)
        a, b = np.maximum([mean * shape, (1 - mean) * shape], least.tiny)
        return np.clip(rng.beta(a, b), least.tiny, 1 - least.epsneg)

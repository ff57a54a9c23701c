"""The standard normal, logistic, extreme value and Cauchy distributions, as expressions and for drawing.

Censored values, lifetimes and ordered categories all need the probability that one of them lies in an interval. Each
writes it as a product, so that no digit is lost to a difference far in a tail.
"""

from __future__ import annotations

import math
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from nlmixed.formula.expression import ONE, ZERO, Expr, apply, exp, log, select, softplus

Array = NDArray[np.float64]

_FAR = 40.0  # standard deviations: the normal has nothing left beyond it, which is quick to compute
_TINY = -30.0  # under it, 1 - exp(-exp(z)) is exp(z) to 13 digits


class Interval(NamedTuple):
    """The conditions are data. An end is not read in the rows that lack it, and with neither the probability is 1."""

    lower: Expr
    upper: Expr
    log_gap: Expr  # log(1 - exp(lower - upper)), which does not depend on the location
    has_lower: Expr
    has_upper: Expr
    has_both: Expr

    @classmethod
    def above(cls, lower: Expr) -> Interval:
        return cls(lower, ZERO, ZERO, ONE, ZERO, ZERO)


def log_complement(log_probability: Expr) -> Expr:
    """log(1 - p), from log p."""
    return log(-apply("expm1", log_probability))


class Standard:
    scipy_name: ClassVar[str]
    variance: ClassVar[float]

    def log_density(self, z: Expr) -> Expr:
        raise NotImplementedError

    def log_probability(self, interval: Interval) -> Expr:
        raise NotImplementedError

    def log_mean_of_exp(self, scale: Expr) -> Expr:
        """log E[exp(scale Z)]"""
        raise NotImplementedError

    def log_cdf(self, z: Array) -> Array:
        raise NotImplementedError

    def inverse_log_cdf(self, log_probability: Array) -> Array:
        raise NotImplementedError

    def log_sf(self, z: Array) -> Array:
        return self.log_cdf(-z)

    def inverse_log_sf(self, log_probability: Array) -> Array:
        return -self.inverse_log_cdf(log_probability)

    def quantile(self, probability: Array) -> Array:
        return self.inverse_log_cdf(np.log(probability))


class StandardNormal(Standard):
    scipy_name = "norm"
    variance = 1.0

    def log_density(self, z: Expr) -> Expr:
        return -0.5 * z * z - 0.5 * math.log(2 * math.pi)

    def log_probability(self, interval: Interval) -> Expr:
        """An interval in the upper tail is mirrored into the lower one."""
        lower, upper, _, has_lower, has_upper, has_both = interval
        is_mirrored = select(has_both, lower + upper > 0, has_lower)
        below_top = apply("log_pnorm", select(has_lower + has_upper, select(is_mirrored, -lower, upper), _FAR))
        below_bottom = apply("log_pnorm", select(is_mirrored, -upper, lower))
        return below_top + select(has_both, log_complement(below_bottom - below_top), 0)

    def log_mean_of_exp(self, scale: Expr) -> Expr:
        return 0.5 * scale * scale

    def log_cdf(self, z: Array) -> Array:
        return np.asarray(special.log_ndtr(z))

    def inverse_log_cdf(self, log_probability: Array) -> Array:
        return np.asarray(special.ndtri_exp(log_probability))


class StandardLogistic(Standard):
    scipy_name = "logistic"
    variance = math.pi**2 / 3

    def log_density(self, z: Expr) -> Expr:
        return z - 2 * softplus(z)

    def log_probability(self, interval: Interval) -> Expr:
        """F(u) - F(l) = F(u) (1 - F(l)) (1 - exp(l - u))"""
        lower, upper, log_gap, has_lower, has_upper, has_both = interval
        ends = select(has_upper, softplus(-upper), 0) + select(has_lower, softplus(lower), 0)
        return select(has_both, log_gap, 0) - ends

    def log_mean_of_exp(self, scale: Expr) -> Expr:
        return select(scale < 1, apply("lgamma", 1 + scale) + apply("lgamma", 1 - scale), math.inf)

    def log_cdf(self, z: Array) -> Array:
        return np.asarray(special.log_expit(z))

    def inverse_log_cdf(self, log_probability: Array) -> Array:
        return log_probability - np.log(-np.expm1(log_probability))


class StandardExtreme(Standard):
    """F(z) = 1 - exp(-exp(z))"""

    scipy_name = "gumbel_l"
    variance = math.pi**2 / 6

    def log_density(self, z: Expr) -> Expr:
        return z - exp(z)

    def log_probability(self, interval: Interval) -> Expr:
        """F(u) - F(l) = (1 - F(l)) F(z), where exp(z) = exp(u) - exp(l)."""
        lower, upper, log_gap, has_lower, has_upper, has_both = interval
        z = upper + select(has_both, log_gap, 0)
        below = select(z < _TINY, z, select(z > _FAR, 0, log_complement(-exp(z))))
        return select(has_upper, below, 0) - select(has_lower, exp(lower), 0)

    def log_mean_of_exp(self, scale: Expr) -> Expr:
        return apply("lgamma", 1 + scale)

    def log_cdf(self, z: Array) -> Array:
        return np.where(z < _TINY, z, np.log(-np.expm1(-np.exp(z))))

    def inverse_log_cdf(self, log_probability: Array) -> Array:
        return np.where(log_probability < _TINY, log_probability, np.log(-np.log1p(-np.exp(log_probability))))

    def log_sf(self, z: Array) -> Array:
        return -np.exp(z)

    def inverse_log_sf(self, log_probability: Array) -> Array:
        return np.log(-log_probability)


class StandardLargestExtreme(Standard):
    """F(z) = exp(-exp(-z)), the mirror image of the smallest extreme value. Only categories cut it."""

    scipy_name = "gumbel_r"
    variance = StandardExtreme.variance

    def log_probability(self, interval: Interval) -> Expr:
        lower, upper, log_gap, has_lower, has_upper, has_both = interval
        return EXTREME.log_probability(Interval(-upper, -lower, log_gap, has_upper, has_lower, has_both))

    def inverse_log_cdf(self, log_probability: Array) -> Array:
        return -np.log(-log_probability)


def log_cauchy_cdf(z: Expr) -> Expr:
    """In the lower tail pi / 2 + atan(z) would lose its digits, and is atan(-1 / z)."""
    return log(select(z < -1, apply("atan", -1 / z), math.pi / 2 + apply("atan", z)) / math.pi)


class StandardCauchy(Standard):
    """Only categories cut it."""

    scipy_name = "cauchy"
    variance = math.inf

    def log_probability(self, interval: Interval) -> Expr:
        """atan(u) - atan(l) is the angle whose cotangent is (1 + u l) / (u - l)."""
        lower, upper, log_gap, has_lower, has_upper, has_both = interval
        z = select(has_both, (1 + upper * lower) / (lower - upper), select(has_upper, upper, -lower))
        is_crossed = select(has_both, upper <= lower, 0)  # the angle would wrap around, where `log_gap` is undefined
        return select(is_crossed, log_gap, select(has_lower + has_upper, log_cauchy_cdf(z), 0))

    def inverse_log_cdf(self, log_probability: Array) -> Array:
        return -1 / np.tan(math.pi * np.exp(log_probability))


def within(standard: Standard, lower: Array, upper: Array, uniforms: Array) -> Array:
    """The quantiles of the distribution cut off at those ends. Each is taken from the tail in which it lies."""

    def between(at_lower: Array, at_upper: Array) -> Array:
        return np.asarray(np.logaddexp(np.log1p(-uniforms) + at_lower, np.log(uniforms) + at_upper))

    with np.errstate(all="ignore"):
        below = between(standard.log_cdf(lower), standard.log_cdf(upper))
        above = between(standard.log_sf(lower), standard.log_sf(upper))
        return np.where(below < above, standard.inverse_log_cdf(below), standard.inverse_log_sf(above))


NORMAL = StandardNormal()
LOGISTIC = StandardLogistic()
EXTREME = StandardExtreme()
BY_LINK = {  # the hidden variable that a threshold cuts
    "logit": LOGISTIC,
    "probit": NORMAL,
    "cloglog": EXTREME,
    "loglog": StandardLargestExtreme(),
    "cauchit": StandardCauchy(),
}

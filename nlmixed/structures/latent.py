"""Families whose predictor is the location of a hidden variable: the log of a lifetime, or what categories cut up."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from nlmixed.errors import require_choice
from nlmixed.formula.expression import ZERO, Expr, apply, by_code, constant, exp, log, total
from nlmixed.structures.family import Array, Family, scipy_law
from nlmixed.structures.standard import BY_LINK, EXTREME, LOGISTIC, NORMAL, Interval, Standard, log_complement


class Lifetime(Family):
    """Accelerated failure time: log T = eta + sigma Z, for a standard Z. The link gives the scale of T."""

    _links = ("log",)
    _concave_links = ("log",)
    _has_sigma = True
    _is_glm = False
    _is_linked = False
    _range = "greater than 0"
    _linked_quantity = "scale of {}"
    _standard: ClassVar[Standard]

    def _standardised(self, time: Expr, eta: Expr, log_sigma: Expr) -> Expr:
        return (log(time) - eta) * exp(-log_sigma)

    def _log_density(self, y: Expr, eta: Expr, trials: Expr, log_sigma: Expr, shape: Expr) -> Expr:
        return self._standard.log_density(self._standardised(y, eta, log_sigma)) - log_sigma - log(y)

    def _log_survival(self, time: Expr, eta: Expr, log_sigma: Expr) -> Expr:
        return self._standard.log_probability(Interval.above(self._standardised(time, eta, log_sigma)))

    def _moments(self, eta: Expr, trials: Expr, log_sigma: Expr, shape: Expr) -> tuple[Expr, Expr]:
        first, second = (self._standard.log_mean_of_exp(order * exp(log_sigma)) for order in (1, 2))
        mean = exp(eta + first)
        return mean, mean * mean * apply("expm1", second - 2 * first)

    def _is_valid(self, y: Array, trials: Array) -> NDArray[np.bool_]:
        return y > 0

    def _outside(self, y: Array, mean: Array, trials: Array, sigma: Any, shape: Any) -> tuple[Array, Array]:
        law = scipy_law(self._standard.scipy_name, np.log(mean), sigma)
        with np.errstate(divide="ignore"):
            return law.cdf(np.log(y)), law.sf(np.log(y))

    def _draw(self, mean: Array, trials: Array, sigma: Any, shape: Any, rng: np.random.Generator) -> Array:
        return self._quantile(mean, sigma, rng.random(mean.shape))

    def _quantile(self, scale: Array, sigma: Any, probability: Array) -> Array:
        return np.asarray(scale * np.exp(sigma * self._standard.quantile(probability)))


class Weibull(Lifetime):
    _standard = EXTREME


class Exponential(Lifetime):
    _standard = EXTREME
    _has_sigma = False


class Lognormal(Lifetime):
    _standard = NORMAL


class Loglogistic(Lifetime):
    _standard = LOGISTIC


@dataclass(frozen=True)
class Cumulative(Family):
    """Ordered categories, with P(Y <= j) = F(threshold j - eta). The thresholds take the place of the intercept.

    `threshold` is "flexible", or "equidistant" for a first threshold and one spacing.
    """

    threshold: Any = "flexible"
    _links = tuple(BY_LINK)
    _concave_links = ("logit", "probit", "cloglog")
    _is_glm = False
    _is_linked = False
    _is_discrete = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("The cumulative family's threshold", self.threshold, ("flexible", "equidistant"))

    @property
    def _has_spaced_thresholds(self) -> bool:
        return bool(self.threshold == "equidistant")

    def _threshold_design(self, labels: Sequence[str]) -> tuple[list[str], Array]:
        """For categories with these labels: some coefficients' names, and the matrix from them to the thresholds."""
        names = [f"{low}|{high}" for low, high in pairwise(labels)]
        count = len(names)
        if not self._has_spaced_thresholds or count == 1:
            return names, np.eye(count)
        return ["threshold.1", "spacing"], np.column_stack([np.ones(count), np.arange(count)])

    @property
    def _standard(self) -> Standard:
        return BY_LINK[self.link]

    def _mean(self, eta: Expr) -> Expr:
        """The location of the hidden variable."""
        return eta

    def _log_probability(self, category: Expr, eta: Expr, thresholds: Sequence[Expr]) -> Expr:
        """Of the category with this number, from 0."""
        lower = by_code(category, [ZERO, *thresholds])
        upper = by_code(category, [*thresholds, ZERO])
        has_lower = category > 0
        has_upper = category < len(thresholds)
        log_gap = by_code(category, [ZERO, *(log_complement(low - high) for low, high in pairwise(thresholds)), ZERO])
        interval = Interval(lower - eta, upper - eta, log_gap, has_lower, has_upper, has_lower * has_upper)
        return self._standard.log_probability(interval)

    def _probabilities(self, eta: Expr, thresholds: Sequence[Expr]) -> list[Expr]:
        return [exp(self._log_probability(constant(j), eta, thresholds)) for j in range(len(thresholds) + 1)]

    def _scored_moments(self, scores: Sequence[float], eta: Expr, thresholds: Sequence[Expr]) -> tuple[Expr, Expr]:
        """The mean and the variance of the categories' `scores`."""
        pairs = list(zip(scores, self._probabilities(eta, thresholds), strict=True))
        mean = total(score * probability for score, probability in pairs)
        return mean, total((score - mean) ** 2 * probability for score, probability in pairs)

    def _inside(self, y: Array, trials: Array) -> Array:
        """The share of the responses that lie below each, with half of its ties."""
        _, category, counts = np.unique(y, return_inverse=True, return_counts=True)
        return np.asarray((np.cumsum(counts) - counts / 2)[category] / len(y))

"""Families for counts that are overdispersed, or that cannot be 0."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlmixed.formula.expression import Expr, apply, exp, log
from nlmixed.formula.gamma import log_gamma, log_multisets, log_rising
from nlmixed.structures.family import (
    LINKS,
    Array,
    Binomial,
    Family,
    NegativeBinomial,
    Poisson,
    is_whole,
    scipy_law,
)
from nlmixed.structures.parameter import Parameter
from nlmixed.structures.standard import log_complement

# Each range ends where the overdispersion can no longer be seen, so that an estimate can rest there.
_EXCESS = Parameter("phi", start=1, lower=1e-5, upper=1e6, ends="closed-log")
_PRECISION = Parameter("phi", start=10, lower=1e-3, upper=1e5, ends="closed-log")


class Nbinom1(Poisson):
    """Counts with the variance mean (1 + phi)."""

    _plain_shape = 1e-14
    _canonical_link = None
    _concave_links = ()
    _is_glm = False

    def _shape(self) -> tuple[Parameter, Any]:
        return _EXCESS, None

    def _log_variance(self, eta: Expr, trials: Expr, shape: Expr) -> Expr:
        return LINKS[self.link].log_mean(eta) + log(1 + shape)

    def _log_density(self, y: Expr, eta: Expr, trials: Expr, log_sigma: Expr, shape: Expr) -> Expr:
        size = self._mean(eta) / shape
        return log_multisets(size, y) - y * apply("log1p", 1 / shape) - size * apply("log1p", shape)

    def _law(self, mean: Array, trials: Array, sigma: Any, shape: Any) -> Any:
        return scipy_law("nbinom", mean / shape, 1 / (1 + shape))

    def _draw(self, mean: Array, trials: Array, sigma: Any, shape: Any, rng: np.random.Generator) -> Array:
        return super()._draw(rng.gamma(mean / shape, shape), trials, sigma, shape, rng)


class Betabinomial(Binomial):
    """Successes in trials whose probability has a beta distribution, with the precision phi."""

    _canonical_link = None
    _concave_links = ()
    _is_glm = False

    def _shape(self) -> tuple[Parameter, Any]:
        return _PRECISION, None

    def _log_variance(self, eta: Expr, trials: Expr, shape: Expr) -> Expr:
        return super()._log_variance(eta, trials, shape) + log((shape + trials) / (shape + 1))

    def _log_density(self, y: Expr, eta: Expr, trials: Expr, log_sigma: Expr, shape: Expr) -> Expr:
        a, b = (shape * exp(share) for share in self._logs(eta))
        hits = y * trials
        misses = (1 - y) * trials
        ways = log_gamma(trials + 1) - log_gamma(hits + 1) - log_gamma(misses + 1)
        return log_rising(a, hits) + log_rising(b, misses) - log_rising(shape, trials) + ways

    def _law(self, mean: Array, trials: Array, sigma: Any, shape: Any) -> Any:
        return scipy_law("betabinom", np.round(trials), mean * shape, (1 - mean) * shape)

    def _draw(self, mean: Array, trials: Array, sigma: Any, shape: Any, rng: np.random.Generator) -> Array:
        a, b = np.maximum([mean * shape, (1 - mean) * shape], np.finfo(float).tiny)
        return super()._draw(rng.beta(a, b), trials, sigma, shape, rng)


class _Truncated(Family):
    """Comes before a family of counts among the bases, and takes its 0 away. The link is that of the whole family."""

    _is_glm = False
    _is_linked = False
    _has_zeros = False
    _range = "a whole number from 1 up"
    _linked_quantity = "untruncated mean of {}"

    def _log_zero(self, eta: Expr, shape: Expr) -> Expr:
        """The log of the probability that is taken away."""
        raise NotImplementedError

    def _log_density(self, y: Expr, eta: Expr, trials: Expr, log_sigma: Expr, shape: Expr) -> Expr:
        return super()._log_density(y, eta, trials, log_sigma, shape) - log_complement(self._log_zero(eta, shape))

    def _moments(self, eta: Expr, trials: Expr, log_sigma: Expr, shape: Expr) -> tuple[Expr, Expr]:
        whole_mean, whole_variance = super()._moments(eta, trials, log_sigma, shape)
        kept = -apply("expm1", self._log_zero(eta, shape))
        mean = whole_mean / kept
        return mean, whole_variance / kept + mean * (whole_mean - mean)

    def _is_valid(self, y: Array, trials: Array) -> NDArray[np.bool_]:
        return (y > 0.5) & is_whole(y)

    def _outside(self, y: Array, mean: Array, trials: Array, sigma: Any, shape: Any) -> tuple[Array, Array]:
        law = self._law(mean, trials, sigma, shape)
        count = np.round(y)
        return (law.cdf(count - 1) - law.cdf(0)) / law.sf(0), law.sf(count) / law.sf(0)

    def _draw(self, mean: Array, trials: Array, sigma: Any, shape: Any, rng: np.random.Generator) -> Array:
        law = self._law(mean, trials, sigma, shape)
        return np.fmax(law.isf((1 - rng.random(mean.shape)) * law.sf(0)), 1)


class TruncatedPoisson(_Truncated, Poisson):
    @classmethod
    def _name(cls) -> str:
        return "truncated_poisson"

    def _log_zero(self, eta: Expr, shape: Expr) -> Expr:
        return -self._mean(eta)


class TruncatedNbinom1(_Truncated, Nbinom1):
    @classmethod
    def _name(cls) -> str:
        return "truncated_nbinom1"

    def _log_zero(self, eta: Expr, shape: Expr) -> Expr:
        return -self._mean(eta) / shape * apply("log1p", shape)


class TruncatedNbinom2(_Truncated, NegativeBinomial):
    _concave_links = ()

    @classmethod
    def _name(cls) -> str:
        return "truncated_nbinom2"

    def _log_zero(self, eta: Expr, shape: Expr) -> Expr:
        return -shape * apply("log1p", self._mean(eta) / shape)

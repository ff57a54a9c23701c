"""The links, and the families of generalized linear models, as expressions in the predictor eta."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from nlmixed.errors import require_choice
from nlmixed.formula.curves import exprel
from nlmixed.formula.expression import ONE, ZERO, Expr, apply, exp, log, select, softplus
from nlmixed.formula.gamma import log_gamma, log_multisets
from nlmixed.structures.parameter import Parameter
from nlmixed.structures.standard import NORMAL, log_cauchy_cdf
from nlmixed.structures.text import Structure

Array = NDArray[np.float64]

_WHOLE = 1e-7  # how far a proportion times its trials may miss a count by rounding
_LARGEST_MEAN = 1e18  # NumPy draws no Poisson count that could overflow 64 bits


class Link(NamedTuple):
    """On the log scale, so that a mean near 0 or 1 keeps its digits."""

    forward: Callable[[Array], Array]  # mean to eta
    log_mean: Callable[[Expr], Expr]
    log_slope: Callable[[Expr], Expr]  # log |d mean / d eta|
    log_complement: Callable[[Expr], Expr] | None = None  # log(1 - mean)


LINKS = {
    "identity": Link(lambda m: m, log, lambda eta: ZERO),
    "log": Link(np.log, lambda eta: eta, lambda eta: eta),
    "sqrt": Link(np.sqrt, lambda eta: 2 * log(eta), lambda eta: log(2 * eta)),
    "inverse": Link(np.reciprocal, lambda eta: -log(eta), lambda eta: -2 * log(eta)),
    "1/mu^2": Link(lambda m: m**-2.0, lambda eta: -0.5 * log(eta), lambda eta: -1.5 * log(eta) - math.log(2)),
    "logit": Link(
        special.logit, lambda eta: eta - softplus(eta), lambda eta: eta - 2 * softplus(eta), lambda eta: -softplus(eta)
    ),
    "probit": Link(
        special.ndtri,
        lambda eta: apply("log_pnorm", eta),
        lambda eta: -0.5 * eta * eta - 0.5 * math.log(2 * math.pi),
        lambda eta: apply("log_pnorm", -eta),
    ),
    "cloglog": Link(
        lambda m: np.log(-np.log1p(-m)),
        lambda eta: eta + log(exprel(-exp(eta))),
        lambda eta: eta - exp(eta),
        lambda eta: -exp(eta),
    ),
    "loglog": Link(lambda m: -np.log(-np.log(m)), lambda eta: -exp(-eta), lambda eta: -eta - exp(-eta)),
    "cauchit": Link(
        lambda m: np.tan(math.pi * (m - 0.5)),
        log_cauchy_cdf,
        lambda eta: -log(math.pi * (1 + eta * eta)),
        lambda eta: log_cauchy_cdf(-eta),
    ),
}

POSITIVE_LINKS = ("identity", "sqrt", "inverse", "1/mu^2")  # a positive mean needs a positive predictor
FALLING_LINKS = ("inverse", "1/mu^2")


def scipy_law(name: str, *parameters: Any) -> Any:
    """A frozen distribution. scipy.stats is slow to import, and no fit needs it."""
    from scipy import stats

    return getattr(stats, name)(*parameters)


def positive(y: Array) -> Array:
    """For a start on the scale of a link. Values from 0 down are replaced by the least of the others."""
    return np.where(y > 0, y, y[y > 0].min(initial=1.0))


def _times(count: Expr, log_value: Expr) -> Expr:
    return apply("zmul", count, log_value)


@dataclass(frozen=True)
class Family(Structure):
    """Base of the response families.

    Parameters
    ----------
    link : str, optional
        The link's name in R. The default is R's.
    """

    link: Any = None
    _links: ClassVar[tuple[str, ...]]  # the default first
    _canonical_link: ClassVar[str | None] = None  # under which the observed information is the expected one
    _has_sigma: ClassVar[bool] = False
    _has_likelihood: ClassVar[bool] = True
    _range: ClassVar[str] = ""  # of a valid response, in words
    _is_linked: ClassVar[bool] = True  # the inverse link gives the mean
    _linked_quantity: ClassVar[str] = "{}"  # or else this
    _is_glm: ClassVar[bool] = True  # its mean and variance give the information on eta
    _concave_links: ClassVar[tuple[str, ...]] = ()  # under which the log density is concave in eta
    _is_discrete: ClassVar[bool] = False
    _plain_shape: ClassVar[float] = 1e14  # at which a discrete family's overdispersion is lost in rounding
    _is_proportion: ClassVar[bool] = False
    _takes_zero_part: ClassVar[bool] = False
    _has_zeros: ClassVar[bool] = False  # of its own. Without them a zero part is a hurdle

    def __post_init__(self) -> None:
        link = self._links[0] if self.link is None else getattr(self.link, "value", self.link)
        require_choice(f"The {self._name()} family's link", link, self._links)
        object.__setattr__(self, "link", link)

    @property
    def _has_spaced_thresholds(self) -> bool:
        return False

    def _mean(self, eta: Expr) -> Expr:
        return eta if self.link == "identity" else exp(LINKS[self.link].log_mean(eta))

    def _logs(self, eta: Expr) -> tuple[Expr, Expr]:
        """Of a proportion's mean, and of 1 less that."""
        link = LINKS[self.link]
        assert link.log_complement is not None
        return link.log_mean(eta), link.log_complement(eta)

    def _moments(self, eta: Expr, trials: Expr, log_sigma: Expr, shape: Expr) -> tuple[Expr, Expr]:
        """The response's mean and variance."""
        return self._mean(eta), exp(2 * log_sigma + self._log_variance(eta, trials, shape))

    def _dispersed(self, predictor: Expr) -> tuple[Expr, Expr]:
        """log sigma and the shape, from the predictor of `dispformula`."""
        return (predictor, ONE) if self._has_sigma else (ZERO, exp(predictor))

    def _shape(self) -> tuple[Parameter, Any] | None:
        """A parameter other than sigma, with the value at which it is held or None."""
        return None

    def _log_variance(self, eta: Expr, trials: Expr, shape: Expr) -> Expr:
        """Of the response, apart from sigma."""
        raise NotImplementedError

    def _log_density(self, y: Expr, eta: Expr, trials: Expr, log_sigma: Expr, shape: Expr) -> Expr:
        raise NotImplementedError

    def _is_valid(self, y: Array, trials: Array) -> NDArray[np.bool_]:
        return np.isfinite(y)

    def _inside(self, y: Array, trials: Array) -> Array:
        """The response, moved to where the link is finite."""
        return y

    def _unit_deviance(self, y: Array, mean: Array, trials: Array, shape: float) -> Array:
        return (y - mean) ** 2

    def _law(self, mean: Array, trials: Array, sigma: Any, shape: Any) -> Any:
        """SciPy's distribution of y times the trials. Here and below, `mean` is the inverse link of eta."""
        raise NotImplementedError

    def _outside(self, y: Array, mean: Array, trials: Array, sigma: Any, shape: Any) -> tuple[Array, Array]:
        """P(Y < y) and P(Y > y)"""
        law = self._law(mean, trials, sigma, shape)
        if not self._is_discrete:
            return law.cdf(y), law.sf(y)
        count = np.round(y * trials)
        return law.cdf(count - 1), law.sf(count)

    def _draw(self, mean: Array, trials: Array, sigma: Any, shape: Any, rng: np.random.Generator) -> Array:
        raise NotImplementedError


class Gaussian(Family):
    """Normal errors around the curve, or around its inverse link."""

    _links = ("identity", "log", "inverse", "sqrt")
    _has_sigma = True

    def _log_variance(self, eta: Expr, trials: Expr, shape: Expr) -> Expr:
        return ZERO

    def _log_density(self, y: Expr, eta: Expr, trials: Expr, log_sigma: Expr, shape: Expr) -> Expr:
        return NORMAL.log_density((y - eta) * exp(-log_sigma)) - log_sigma

    def _law(self, mean: Array, trials: Array, sigma: Any, shape: Any) -> Any:
        return scipy_law("norm", mean, sigma)


def is_whole(values: Array) -> NDArray[np.bool_]:
    return np.abs(values - np.round(values)) < _WHOLE


class Binomial(Family):
    """Successes in trials. The model's response is the proportion."""

    _links = ("logit", "probit", "cloglog", "cauchit")
    _canonical_link: ClassVar[str | None] = "logit"
    _concave_links: ClassVar[tuple[str, ...]] = ("logit", "probit", "cloglog")
    _is_discrete = True
    _is_proportion = True
    _takes_zero_part = True
    _has_zeros = True
    _range = "0 or 1, a factor with two levels, or cbind(successes, failures) of whole numbers from 0 up, not both 0"

    def _log_variance(self, eta: Expr, trials: Expr, shape: Expr) -> Expr:
        success, failure = self._logs(eta)
        return success + failure - log(trials)

    def _log_density(self, y: Expr, eta: Expr, trials: Expr, log_sigma: Expr, shape: Expr) -> Expr:
        success, failure = self._logs(eta)
        hits = y * trials
        misses = (1 - y) * trials
        ways = log_gamma(trials + 1) - log_gamma(hits + 1) - log_gamma(misses + 1)
        return _times(hits, success) + _times(misses, failure) + ways

    def _is_valid(self, y: Array, trials: Array) -> NDArray[np.bool_]:
        return (y >= 0) & (y <= 1) & (trials > 0) & is_whole(y * trials) & is_whole(trials)

    def _inside(self, y: Array, trials: Array) -> Array:
        return (y * trials + 0.5) / (trials + 1)

    def _unit_deviance(self, y: Array, mean: Array, trials: Array, shape: float) -> Array:
        return 2 * trials * (special.rel_entr(y, mean) + special.rel_entr(1 - y, 1 - mean))

    def _law(self, mean: Array, trials: Array, sigma: Any, shape: Any) -> Any:
        return scipy_law("binom", np.round(trials), mean)

    def _draw(self, mean: Array, trials: Array, sigma: Any, shape: Any, rng: np.random.Generator) -> Array:
        return rng.binomial(np.round(trials).astype(np.int64), mean) / trials


class Poisson(Family):
    """Counts whose variance is their mean."""

    _links = ("log", "identity", "sqrt")
    _canonical_link: ClassVar[str | None] = "log"
    _concave_links: ClassVar[tuple[str, ...]] = ("log",)
    _is_discrete = True
    _takes_zero_part = True
    _has_zeros = True
    _range = "a whole number from 0 up"

    def _log_variance(self, eta: Expr, trials: Expr, shape: Expr) -> Expr:
        return LINKS[self.link].log_mean(eta)

    def _log_density(self, y: Expr, eta: Expr, trials: Expr, log_sigma: Expr, shape: Expr) -> Expr:
        return y * LINKS[self.link].log_mean(eta) - self._mean(eta) - log_gamma(y + 1)

    def _is_valid(self, y: Array, trials: Array) -> NDArray[np.bool_]:
        return (y >= 0) & is_whole(y)

    def _inside(self, y: Array, trials: Array) -> Array:
        return y + 0.5

    def _unit_deviance(self, y: Array, mean: Array, trials: Array, shape: float) -> Array:
        return 2 * special.kl_div(y, mean)

    def _law(self, mean: Array, trials: Array, sigma: Any, shape: Any) -> Any:
        return scipy_law("poisson", mean)

    def _draw(self, mean: Array, trials: Array, sigma: Any, shape: Any, rng: np.random.Generator) -> Array:
        return rng.poisson(np.minimum(mean, _LARGEST_MEAN)).astype(float)


class Quasibinomial(Binomial):
    """The binomial mean, with its variance times sigma^2. For ``"pql"`` and ``"mql"``."""

    _has_sigma = True
    _has_likelihood = False


class Quasipoisson(Poisson):
    """The Poisson mean, with its variance times sigma^2. For ``"pql"`` and ``"mql"``."""

    _has_sigma = True
    _has_likelihood = False


@dataclass(frozen=True, init=False)
class NegativeBinomial(Poisson):
    """Counts with the variance mean + mean^2 / theta. A `theta` left as None is estimated."""

    theta: float | None = None
    _canonical_link = None
    _estimated = Parameter("theta", start=3, lower=1e-3, upper=1e5, ends="closed-log")  # at the top it is Poisson
    _given = Parameter("theta", start=3, lower=0)

    def __init__(self, theta: float | None = None, link: Any = None) -> None:
        self._set_fields(theta=theta, link=link)
        self.__post_init__()

    @classmethod
    def _name(cls) -> str:
        return "negative.binomial"

    def _shape(self) -> tuple[Parameter, Any]:
        return self._given if self.theta else self._estimated, self.theta

    def _log_variance(self, eta: Expr, trials: Expr, shape: Expr) -> Expr:
        log_mean = LINKS[self.link].log_mean(eta)
        return log_mean + softplus(log_mean - log(shape))

    def _log_density(self, y: Expr, eta: Expr, trials: Expr, log_sigma: Expr, shape: Expr) -> Expr:
        log_odds = LINKS[self.link].log_mean(eta) - log(shape)
        # y log(p) + theta log(1 - p), with no cancellation whether the count or theta is huge.
        is_high = log_odds > 0
        from_even = select(is_high, log_odds, -log_odds)
        kernel = select(is_high, shape, y) * from_even + (y + shape) * apply("log1p", exp(-from_even))
        return log_multisets(shape, y) - kernel

    def _unit_deviance(self, y: Array, mean: Array, trials: Array, shape: float) -> Array:
        return 2 * (special.rel_entr(y, mean) - special.rel_entr(y + shape, mean + shape))

    def _law(self, mean: Array, trials: Array, sigma: Any, shape: Any) -> Any:
        return scipy_law("nbinom", shape, shape / (shape + mean))

    def _draw(self, mean: Array, trials: Array, sigma: Any, shape: Any, rng: np.random.Generator) -> Array:
        return super()._draw(rng.gamma(shape, mean / shape), trials, sigma, shape, rng)


class Gamma(Family):
    """Positive responses whose coefficient of variation is sigma."""

    _links = ("inverse", "log", "identity")
    _canonical_link = "inverse"
    _concave_links = ("log",)
    _takes_zero_part = True
    _has_sigma = True
    _range = "greater than 0"

    @classmethod
    def _name(cls) -> str:
        return "Gamma"

    def _log_variance(self, eta: Expr, trials: Expr, shape: Expr) -> Expr:
        return 2 * LINKS[self.link].log_mean(eta)

    def _log_density(self, y: Expr, eta: Expr, trials: Expr, log_sigma: Expr, shape: Expr) -> Expr:
        order = exp(-2 * log_sigma)  # the gamma distribution's shape
        log_ratio = log(y) - LINKS[self.link].log_mean(eta)
        return order * (log_ratio - exp(log_ratio)) - (2 * order * log_sigma + log_gamma(order)) - log(y)

    def _is_valid(self, y: Array, trials: Array) -> NDArray[np.bool_]:
        return y > 0

    def _unit_deviance(self, y: Array, mean: Array, trials: Array, shape: float) -> Array:
        return 2 * (y / mean - 1 - np.log(y / mean))

    def _inside(self, y: Array, trials: Array) -> Array:
        return positive(y)

    def _dispersed(self, predictor: Expr) -> tuple[Expr, Expr]:
        """As in glmmTMB, the predictor is the log of the gamma distribution's shape, 1 / sigma^2."""
        return -0.5 * predictor, ONE

    def _law(self, mean: Array, trials: Array, sigma: Any, shape: Any) -> Any:
        return scipy_law("gamma", sigma**-2, 0, mean * sigma**2)

    def _draw(self, mean: Array, trials: Array, sigma: Any, shape: Any, rng: np.random.Generator) -> Array:
        return rng.gamma(sigma**-2, mean * sigma**2)

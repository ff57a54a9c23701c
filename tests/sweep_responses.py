"""The sweep's kinds of response, each drawn by NumPy given the predictor."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import expit, ndtr


class Response(NamedTuple):
    family: str | None
    draw: Callable | None
    truth: list | None  # of the family's own parameter, if it is tracked
    left: str = "y"  # of the formula
    shift: float = 0  # that the formula takes from the predictor
    options: tuple = ()
    is_glm: bool = False


def _proportion(rng, eta, precision=40):
    return rng.beta(precision * expit(eta - 2), precision * expit(2 - eta)).clip(1e-9, 1 - 1e-9)


def _positive_count(rng, eta):
    law = stats.poisson(np.exp(eta - 1))
    return law.ppf(rng.uniform(law.cdf(0), 1))


def _with_zeros(draw):
    return lambda rng, eta: draw(rng, eta) * (rng.random(len(eta)) > 0.25)


def _count(rng, eta):
    return rng.poisson(np.exp(eta))


def _overdispersed(rng, eta):
    return rng.negative_binomial(8, expit(np.log(8) - np.minimum(eta, 30)))


def _lifetime(rng, eta):
    return np.minimum(np.exp(eta) * rng.weibull(4, len(eta)), 9)


TRIALS = "cbind(y, 20 - y)"
ZEROS = (("ziformula", "~ 1"),)
RESPONSES = {
    "gaussian": Response(None, None, None, is_glm=True),
    "censored": Response(None, None, None, "censored(y, left = low)"),
    "interval": Response(None, None, None, 'Surv(y, y + 0.125, type = "interval2")'),
    "binary": Response("binomial", lambda rng, eta: rng.binomial(1, expit(eta - 2)), [], shift=2, is_glm=True),
    "probit": Response(
        'binomial(link = "probit")', lambda rng, eta: rng.binomial(20, ndtr(eta - 2)), [], TRIALS, 2, is_glm=True
    ),
    "poisson": Response("poisson", _count, [], is_glm=True),
    "negative.binomial": Response("negative.binomial", _overdispersed, [8], is_glm=True),
    "Gamma": Response('Gamma(link = "log")', lambda rng, eta: rng.gamma(25, np.exp(eta) / 25), [0.2], is_glm=True),
    "quasipoisson": Response("quasipoisson", _count, [1], is_glm=True),
    "inverse.gaussian": Response(
        'inverse.gaussian(link = "log")', lambda rng, eta: rng.wald(np.exp(eta), 100), [0.1], is_glm=True
    ),
    "log link": Response('gaussian(link = "log")', lambda rng, eta: rng.normal(np.exp(eta), 1), [1], is_glm=True),
    "nbinom1": Response("nbinom1", lambda rng, eta: rng.poisson(rng.gamma(np.exp(eta))), [1]),
    "betabinomial": Response("betabinomial", lambda rng, eta: rng.binomial(20, _proportion(rng, eta)), [40], TRIALS, 2),
    "beta": Response("beta_family", _proportion, [40], shift=2),
    "truncated": Response("truncated_poisson", _positive_count, [], shift=1),
    "zero-inflated": Response("poisson", _with_zeros(_count), [], options=ZEROS),
    "hurdle": Response("truncated_poisson", _with_zeros(_positive_count), [], shift=1, options=ZEROS),
    "dispersion": Response("nbinom2", _overdispersed, None, options=(("dispformula", "~ s"),)),
    "ordinal": Response("cumulative", lambda rng, eta: np.digitize(rng.logistic(eta), [1, 2, 3]), None),
    "weibull": Response("weibull", _lifetime, [0.25], "Surv(y, y < 9)"),
    "written out": Response(None, _count, None),
}

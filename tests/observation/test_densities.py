"""Each family's density, derivatives, moments and draws, against SciPy."""

import math

import numpy as np
import pytest
from scipy import special, stats

from nlmixed.formula.derivative import gradient
from nlmixed.formula.expression import ONE, ZERO, apply, constant, effect, evaluate
from nlmixed.formula.gamma import log_multisets, log_rising
from nlmixed.specification.error_model import read_family
from nlmixed.structures import standard

ETA = effect(0)
SIGMA = 0.4
SHAPE = 2.5
TRIALS = 7


class Truncated:
    def __init__(self, law):
        self.law = law
        self.counts = np.arange(1, 400)
        self.masses = np.exp(self.logpmf(self.counts))

    def logpmf(self, y):
        return self.law.logpmf(y) - self.law.logsf(0)

    def cdf(self, y):
        return (self.law.cdf(y) - self.law.cdf(0)) / self.law.sf(0)

    def mean(self):
        return self.counts @ self.masses

    def var(self):
        return (self.counts - self.mean()) ** 2 @ self.masses


def nbinom1(eta):
    return stats.nbinom(np.exp(eta) / SHAPE, 1 / (1 + SHAPE))


def nbinom2(eta):
    return stats.nbinom(SHAPE, SHAPE / (SHAPE + np.exp(eta)))


LAWS = {
    "poisson": lambda eta: stats.poisson(np.exp(eta)),
    "binomial": lambda eta: stats.binom(TRIALS, special.expit(eta)),
    "nbinom1": nbinom1,
    "nbinom2": nbinom2,
    "truncated_poisson": lambda eta: Truncated(stats.poisson(np.exp(eta))),
    "truncated_nbinom1": lambda eta: Truncated(nbinom1(eta)),
    "truncated_nbinom2": lambda eta: Truncated(nbinom2(eta)),
    "betabinomial": lambda eta: stats.betabinom(TRIALS, SHAPE * special.expit(eta), SHAPE * special.expit(-eta)),
    "beta_family(link = 'probit')": lambda eta: stats.beta(SHAPE * special.ndtr(eta), SHAPE * special.ndtr(-eta)),
    "Gamma(link = 'log')": lambda eta: stats.gamma(SIGMA**-2, scale=np.exp(eta) * SIGMA**2),
    "inverse.gaussian": lambda eta: stats.invgauss(eta**-0.5 * SIGMA**2, scale=SIGMA**-2),
    "gaussian(link = 'log')": lambda eta: stats.norm(np.exp(eta), SIGMA),
    "weibull": lambda eta: stats.weibull_min(1 / SIGMA, scale=np.exp(eta)),
    "lognormal": lambda eta: stats.lognorm(SIGMA, scale=np.exp(eta)),
    "loglogistic": lambda eta: stats.fisk(1 / SIGMA, scale=np.exp(eta)),
    "exponential": lambda eta: stats.expon(scale=np.exp(eta)),
}


def at(expression, eta):
    return float(evaluate(expression, lambda leaf: np.float64(eta)))


def derivatives(expression, count):
    found = [expression]
    for _ in range(count):
        found.append(gradient(found[-1], [ETA])[0])
    return found


def arguments(name):
    family = read_family(name, {})
    return family, TRIALS if "binomial" in name else 1, SIGMA if family._has_sigma else 1.0


@pytest.mark.parametrize("name", LAWS)
def test_density_and_three_derivatives(name):
    family, trials, sigma = arguments(name)
    for y in (1, 3, 7) if family._is_discrete else (0.01, 0.5, 0.98):
        density = family._log_density(
            constant(y / trials), ETA, constant(trials), constant(np.log(sigma)), constant(SHAPE)
        )
        law = LAWS[name](0.7)
        assert at(density, 0.7) == pytest.approx(law.logpmf(y) if family._is_discrete else law.logpdf(y), rel=1e-11)
        found = derivatives(density, 3)
        for lower, higher in zip(found[:-1], found[1:], strict=True):
            difference = (at(lower, 0.7 + 1e-5) - at(lower, 0.7 - 1e-5)) / 2e-5
            assert at(higher, 0.7) == pytest.approx(difference, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("name", LAWS)
def test_moments_tails_and_draws(name):
    family, trials, sigma = arguments(name)
    law = LAWS[name](0.7)
    mean, variance = family._moments(ETA, constant(trials), constant(np.log(sigma)), constant(SHAPE))
    assert at(mean, 0.7) * trials == pytest.approx(law.mean())
    assert at(variance, 0.7) * trials**2 == pytest.approx(law.var())
    n = 4000
    parameters = np.full(n, at(family._mean(ETA), 0.7)), np.full(n, float(trials)), sigma, SHAPE
    y = family._draw(*parameters, np.random.default_rng(1))
    counts = np.round(y * trials) if family._is_discrete else y
    shares = np.searchsorted(np.sort(counts), counts, "right") / n
    assert np.abs(shares - law.cdf(counts)).max() < 1.95 / np.sqrt(n)  # Kolmogorov's test, at 0.001
    below, above = family._outside(y, *parameters)
    np.testing.assert_allclose(below, law.cdf(counts - family._is_discrete), atol=1e-12)
    np.testing.assert_allclose(above, 1 - law.cdf(counts), atol=1e-12)


@pytest.mark.parametrize("law", [standard.NORMAL, standard.LOGISTIC, standard.EXTREME])
@pytest.mark.parametrize("z", [-200.0, -35.0, -8.0, -0.3, 2.0, 9.0, 37.0, 200.0])
def test_intervals_keep_their_digits_far_out(law, z):
    theirs = getattr(stats, law.scipy_name)
    ends = theirs.logcdf([z + 0.5, z]) if z < 0 else theirs.logsf([z, z + 0.5])
    cases = [
        (standard.Interval(ZERO, ETA, ZERO, ZERO, ONE, ZERO), theirs.logcdf(z)),
        (standard.Interval.above(ETA), theirs.logsf(z)),
        (
            standard.Interval(ETA, ETA + 0.5, standard.log_complement(constant(-0.5)), ONE, ONE, ONE),
            ends[0] + np.log(-np.expm1(ends[1] - ends[0])),
        ),
    ]
    for interval, expected in cases:
        found = [at(expression, z) for expression in derivatives(law.log_probability(interval), 3)]
        assert found[0] == pytest.approx(expected, rel=1e-10, abs=1e-14)
        assert np.isfinite(found).all()


def test_a_truncated_count_with_a_vanishing_mean():
    density = read_family("truncated_poisson", {})._log_density(constant(2), ETA, ONE, ZERO, ONE)
    assert at(density, -60) == pytest.approx(-60 - np.log(2))


@pytest.mark.parametrize("x", [-3.4, -0.5, 1e-6, 0.3, 2.0, 45.0, 1e7])
def test_the_derivatives_of_digamma(x):
    _, first, second = derivatives(apply("digamma", ETA), 2)
    assert at(first, x) == pytest.approx(special.polygamma(1, x), rel=1e-13)
    assert at(second, x) == pytest.approx(special.polygamma(2, x), rel=1e-11)


@pytest.mark.parametrize("a", [1e-12, 0.3, 7.0, 1e5, 1e12])
@pytest.mark.parametrize("count", [0, 1, 40])
def test_a_rising_factorial_keeps_its_digits(a, count):
    value, slope = derivatives(log_rising(ETA, constant(count)), 1)
    factors = a + np.arange(count)
    assert at(value, a) == pytest.approx(np.log(factors).sum(), rel=1e-13, abs=1e-13)
    assert a * at(slope, a) == pytest.approx((a / factors).sum(), rel=1e-11, abs=1e-13)


@pytest.mark.parametrize(
    ("size", "count"), [(1, 0), (3, 25), (40, 1), (2, 10**7), (40, 10**13), (10**13, 25), (10**6, 0)]
)
def test_the_number_of_multisets_keeps_its_digits(size, count):
    expected = math.log(math.comb(size + count - 1, count))
    assert at(log_multisets(ETA, constant(count)), size) == pytest.approx(expected, rel=1e-13, abs=1e-12)


@pytest.mark.parametrize("name", LAWS)
def test_a_density_that_is_said_to_be_concave_is(name):
    family, trials, sigma = arguments(name)
    bends = []
    for y in (1, 3, 7) if family._is_discrete else (0.01, 0.5, 0.98):
        for shape in (0.05, SHAPE, 200):
            given = constant(y / trials), ETA, constant(trials), constant(np.log(sigma)), constant(shape)
            bend = derivatives(family._log_density(*given), 2)[2]
            bends += [at(bend, eta) for eta in np.linspace(-5, 5, 11)] * (family.link in family._concave_links)
    assert max(bends, default=0) < 1e-9

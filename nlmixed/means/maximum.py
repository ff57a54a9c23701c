"""The distribution of the largest of several absolute t statistics that share one estimate of their variance.

For normal statistics Z, the largest has the density 2 phi(x) H(x), where H(x) sums over j the probability that no
other |Z_i| is above x when Z_j = x. So its tail is that of one statistic times a multiplicity between 1 and their
number. Working with that multiplicity keeps the relative accuracy of small p-values. It is tabulated once for a
family, and serves all its statistics and degrees of freedom, where SciPy's studentized_range and multivariate_t
would integrate afresh for each.

One-sided tests need the largest signed statistic. Its density is phi(x) H(x), with the signs kept in H too.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy import optimize, special

from nlmixed.core.space import Array
from nlmixed.errors import UnsupportedError

MOST_STATISTICS = 300  # of a multivariate t, whose cost grows with their square
_STEP = 0.002  # of the table. Its error is of the order of the square
_KNOTS = np.arange(0, 12, _STEP)  # beyond 12 a normal tail is under 1e-32, and the multiplicity is taken as constant
_SIGNED_KNOTS = np.concatenate([-_KNOTS[:0:-1], _KNOTS])
_MIDDLES = _KNOTS + _STEP / 2
_MIDPOINTS_OF_PAIR = np.linspace(-6, 6, 121)  # in standard deviations, for the trapezoidal rule
_SPREAD = np.linspace(-5, 3, 321)  # sinh of these are the nodes for log s, in units of its standard deviation
_WORK = 2**28  # products that one multivariate t may take
_POWERS = (12, 17)  # the least and the most Sobol points, as powers of 2
_SAME = 1e-10  # statistics whose correlation is this near to 1 or -1 are one
_BATCH = 1024  # statistics or points that are taken at once, so that they stay in the cache
_SOLVED = 40  # critical values that are solved for. More are interpolated between as many
_HUGE = 1e100  # a t whose square does not overflow
_CRITICAL_TOLERANCE = 1e-9  # relative, and far under the error of the table


def t_tail(t: Array, df: Array, is_signed: bool = False) -> Array:
    """P(|T| > t), or P(T > t), for one statistic."""
    return (1 if is_signed else 2) * special.stdtr(df, -t)


class Maximum:
    def __init__(self, count: int, others_within: Array, is_signed: bool = False) -> None:
        """`others_within` is H at the middles of the table's steps."""
        self.count = count
        self._is_signed = is_signed
        self._knots = _SIGNED_KNOTS if is_signed else _KNOTS
        single = special.ndtr(-self._knots)
        masses = -np.diff(single, append=0)
        tail = np.cumsum((others_within * masses)[::-1])[::-1]
        self._log_multiplicity = np.log(np.clip(tail / single, 1, count))

    def _multiplicity(self, t: Array, df: Array) -> Array:
        """The ratio of the tail to that of one t statistic: its normal value at t s, averaged over s given |T| > t."""
        is_normal = np.isinf(df)
        df = np.where(is_normal, 1, df)[:, None]
        t = np.clip(t, -_HUGE, _HUGE)[:, None]
        log_s = 0.5 * np.log(df / (df + np.maximum(t, 0) ** 2)) + np.sinh(_SPREAD) / np.sqrt(2 * df)
        z = np.where(is_normal[:, None], t, t * np.exp(log_s))
        log_weights = df * (log_s - np.expm1(2 * log_s) / 2) + special.log_ndtr(-z)
        weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True)) * np.cosh(_SPREAD)
        multiplicities = np.exp(np.interp(z, self._knots, self._log_multiplicity))
        return (weights * multiplicities).sum(axis=1) / weights.sum(axis=1)

    def tail(self, t: Array, df: Array) -> Array:
        """P(max |T| > t), for each t with its own degrees of freedom."""
        batches = [slice(first, first + _BATCH) for first in range(0, len(t), _BATCH)]
        multiplicity = np.concatenate([self._multiplicity(t[batch], df[batch]) for batch in batches])
        return np.minimum(multiplicity * t_tail(t, df, self._is_signed), 1)

    def critical(self, alpha: float, df: Array) -> Array:
        """The t whose tail is alpha, for each of the degrees of freedom."""
        distinct, places = np.unique(df, return_inverse=True)
        if len(distinct) <= _SOLVED:
            return np.array([self._critical(alpha, degrees) for degrees in distinct])[places]

        def log_critical(reciprocals: Array) -> Array:
            return np.log([self._critical(alpha, 1 / reciprocal) for reciprocal in reciprocals])

        # It is smooth in 1 / df. A fit that gives each row its own degrees of freedom can have thousands.
        curve = np.polynomial.Chebyshev.interpolate(log_critical, _SOLVED, [0, 1 / distinct[0]])
        return np.exp(curve(1 / df))

    def _critical(self, alpha: float, df: float) -> float:
        def excess(t: float) -> float:
            return math.log(self.tail(np.array([t]), np.array([df]))[0] / alpha)

        # It lies between that of one statistic and Bonferroni's. The bracket has room for rounding at both ends.
        low = -special.stdtrit(df, min(alpha, 0.5))
        high = -special.stdtrit(df, alpha / (4 * self.count))
        return float(optimize.brentq(excess, low, high, rtol=_CRITICAL_TOLERANCE))


@lru_cache(maxsize=32)
def of_all_pairs(n_means: int) -> Maximum:
    """Tukey's: the differences of independent means with one variance. The largest is their range over sqrt(2)."""
    masses = np.exp(-(_MIDPOINTS_OF_PAIR**2) / 2)
    centre = _MIDPOINTS_OF_PAIR / math.sqrt(2)
    half = _MIDDLES[:, None] / math.sqrt(2)
    between = special.ndtr(centre + half) - special.ndtr(centre - half)  # that another mean lies between the pair
    count = math.comb(n_means, 2)
    return Maximum(count, count * between ** (n_means - 2) @ (masses / masses.sum()))


def of_correlated(correlation: Array, is_signed: bool = False) -> Maximum:
    """The multivariate t of any correlation matrix, which may be singular. H is integrated over fixed Sobol points.

    Given Z_j = x, Z_i = rho x + W_i. It stays within x once x is past W_i / (1 - rho) and -W_i / (1 + rho). A
    signed statistic has only the first of these bounds.
    """
    from scipy.stats import qmc

    knots = _SIGNED_KNOTS if is_signed else _KNOTS
    is_repeated = np.triu((correlation if is_signed else np.abs(correlation)) > 1 - _SAME, 1).any(axis=0)
    correlation = correlation[np.ix_(~is_repeated, ~is_repeated)]
    count = len(correlation)
    if count > MOST_STATISTICS:
        raise UnsupportedError(
            f"The multivariate t takes at most {MOST_STATISTICS} comparisons, not {count:,}. Use adjust='sidak'."
        )
    if count == 1:
        return Maximum(1, np.ones(len(knots)), is_signed)
    power = int(np.clip(math.log2(_WORK / count**2), *_POWERS))
    uniforms = qmc.Sobol(count - 1, seed=0).random_base2(power)
    normals = special.ndtri(uniforms.clip(np.finfo(float).eps)).astype(np.float32)  # ample, and twice as quick
    batches = [batch.T.copy() for batch in np.split(normals, len(normals) // _BATCH)]
    signs = np.random.default_rng(0).choice([-1, 1], (count, count - 1))  # or the errors of the terms would add up
    counts = np.zeros(len(knots) + 1)
    for j in range(count):
        others = np.delete(np.arange(count), j)
        rho = correlation[others, j, None]
        variances, axes = np.linalg.eigh(correlation[np.ix_(others, others)] - rho @ rho.T)
        # The first Sobol coordinates are the most even, so they get the longest axes.
        axes = (axes * np.sqrt(np.maximum(variances, 0)) * signs[j])[:, ::-1][:, : np.count_nonzero(variances > _SAME)]
        sides = [axes / (1 - rho)] if is_signed else [axes / (1 - rho), -axes / (1 + rho)]
        bounds = np.vstack(sides).astype(np.float32)
        least = np.concatenate([(bounds @ batch[: axes.shape[1]]).max(axis=0) for batch in batches])
        steps = np.clip(np.round((least - knots[0]) / _STEP), 0, len(knots))
        counts += np.bincount(steps.astype(np.intp), minlength=len(counts))
    return Maximum(count, np.cumsum(counts[:-1]) / len(uniforms), is_signed)

"""A triangular map from nearly standard normal e to the coordinates z, fitted to warm-up draws.

    z = centre + axes y        y_k = shift_k + exp(spread_k) shape_k(e_k)

The shift and the spread are sparse quadratics in the earlier y and c, where c is e clipped to `reach`, and the shape is
piecewise linear. The first equation is the normal approximation at the mode. The second mends what that misses:
skewness, curved ridges, and the funnel of a mean whose spread depends on a variance. A term enters only if the draws
show it clearly, so with few draws the normal approximation stays.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import combinations
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import linalg, special

from nlmixed.bayes.convergence import effective_size
from nlmixed.core.space import Array

_KNOTS = np.linspace(-3, 3, 25)
_MOST_TERMS = 12  # in one regression
_DRAWS_A_TERM = 20  # effective ones
_MOST_DRAWS = 4000
_INTERACTING = 10  # the first coordinates, whose products are tried as terms
_MOVES_A_DRAW = 1.5  # accepted ones that an effective draw takes, at the least
_SPARE_DRAWS = 10  # effective ones beyond one for each coordinate, without which the flow stays as it is
_COLLINEAR = 1e-3  # the share of a feature's variance that the chosen ones must leave, for it to be a candidate
_CHANCE = 3  # a term must gain _CHANCE + _CHANCE_SLOPE log(candidates) in chi-squared, which noise seldom does
_CHANCE_SLOPE = 1.5
_LEAST_RISE = 0.45  # of the shape, over that of the identity: a tail must not be cut short
_PRIOR_DRAWS = 10  # that the normal approximation's scale counts for


class Term(NamedTuple):
    """A product of two of the features (1, y_0, c_0, y_1, c_1, ...) that coordinate k's shift or spread has."""

    k: int
    is_spread: bool
    first: int
    second: int
    coefficient: float


@dataclass(frozen=True)
class Flow:
    centre: Array
    axes: Array  # lower triangular
    terms: list[Term]  # in order of k
    shape: Array  # (d, knots)
    reach: ClassVar[float] = _KNOTS[-1]

    @classmethod
    def normal(cls, centre: Array, axes: Array) -> Flow:
        return cls(centre, np.ascontiguousarray(axes), [], np.tile(_KNOTS, (len(centre), 1)))

    def inverse(self, z: Array, n_effective: float | None = None) -> Array:
        """The e of each row of z. With `n_effective`, each coordinate's map is first fitted to them, in place."""
        y = linalg.solve_triangular(self.axes, (z - self.centre).T, lower=True)
        e = np.empty_like(y)
        features = np.ones((1 + 2 * len(y), len(z)))
        for k in range(len(y)):
            if n_effective:
                self._fit(k, y[k], features, n_effective)
            sums = np.zeros((2, len(z)))
            for term in (term for term in self.terms if term.k == k):
                sums[int(term.is_spread)] += term.coefficient * features[term.first] * features[term.second]
            rest = (y[k] - sums[0]) * np.exp(-sums[1])
            piece = np.clip(np.searchsorted(self.shape[k], rest) - 1, 0, len(_KNOTS) - 2)
            e[k] = _KNOTS[piece] + (rest - self.shape[k, piece]) * (np.diff(_KNOTS) / np.diff(self.shape[k]))[piece]
            features[1 + 2 * k] = y[k]
            features[2 + 2 * k] = np.clip(e[k], -self.reach, self.reach)
        return np.ascontiguousarray(e.T)

    def _fit(self, k: int, y: Array, features: Array, n: float) -> None:
        clipped = range(2, 2 + 2 * k, 2)
        bounded = [(0, j) for j in clipped] + [(j, j) for j in clipped] + list(combinations(clipped[:_INTERACTING], 2))
        pairs = np.array(bounded + [(0, j - 1) for j in clipped], np.intp).reshape(-1, 2)
        candidates = features[pairs[:, 0]] * features[pairs[:, 1]]
        m = len(bounded)  # the spread takes only bounded terms
        weights = np.ones(len(y))
        spread = np.zeros(m)
        for _ in range(2):
            shift = _sparse_regression(y, candidates, weights, n)
            rest = y - shift @ candidates
            middle = np.average(rest, weights=weights)
            rest -= middle
            size = np.abs(rest) * np.sqrt(weights)
            if not size.any():
                return
            spread += _sparse_regression(size / size.mean(), candidates[:m], np.ones(len(y)), n)
            if not spread.any():
                break
            log_scale = spread @ candidates[:m]
            weights = np.exp(-2 * (log_scale - log_scale.mean()))
        self.terms.extend([Term(k, False, 0, 0, middle), Term(k, True, 0, 0, -float(np.mean(spread @ candidates[:m])))])
        for is_spread, found in ((False, shift), (True, spread)):
            self.terms.extend(Term(k, is_spread, pairs[j, 0], pairs[j, 1], found[j]) for j in np.flatnonzero(found))
        self.shape[k] = _quantile_curve(rest * np.sqrt(weights), n)

    def fitted(self, draws: Array) -> Flow:
        """The flow with the same axes that suits draws of z, which are (chains, draws, d)."""
        draws = draws[:, :: 1 + draws[..., 0].size // _MOST_DRAWS]
        n_moves = np.count_nonzero(np.diff(draws[..., -1]))
        n = min(float(np.median(np.nan_to_num(effective_size(draws)))), n_moves / _MOVES_A_DRAW)
        if n < _SPARE_DRAWS + len(self.centre):
            return self
        flat = draws.reshape(-1, len(self.centre))
        flow = Flow.normal(flat.mean(axis=0), self.axes)
        flow.inverse(flat, n)
        return flow


def _sparse_regression(y: Array, features: Array, weights: Array, n: float) -> Array:
    """Forward selection, while a term explains more than chance would in n draws. The intercept is dropped."""
    coefficients = np.zeros(len(features))
    if not len(features):
        return coefficients
    share = weights / weights.sum()
    centred = features - (features @ share)[:, None]
    target = y - y @ share
    weighted = centred * share
    # Of what the chosen features leave unexplained: the features' products with y, their squares, and that of y.
    products = weighted @ target
    squares = np.einsum("ij,ij->i", weighted, centred)
    left = target @ (share * target)
    floor = _COLLINEAR * squares + np.finfo(float).tiny
    least_gain = (_CHANCE + _CHANCE_SLOPE * math.log(len(features))) / n
    most_terms = min(_MOST_TERMS, int(n / _DRAWS_A_TERM))
    chosen: list[int] = []
    rows = np.zeros((_MOST_TERMS, len(features)))  # of a pivoted Cholesky factorisation
    steps = []
    for i in range(most_terms):
        gains = np.where(squares > floor, products**2 / np.maximum(squares, floor), 0)
        j = int(gains.argmax())
        if not gains[j] > least_gain * left > 0:
            break
        rows[i] = (weighted @ centred[j] - rows[:i, j] @ rows[:i]) / math.sqrt(squares[j])
        steps.append(products[j] / math.sqrt(squares[j]))
        products -= steps[-1] * rows[i]
        squares -= rows[i] ** 2
        left -= gains[j]
        chosen.append(j)
    if chosen:
        coefficients[chosen] = np.linalg.solve(np.triu(rows[: len(chosen), chosen]), steps)
    return coefficients


def _quantile_curve(values: Array, n: float) -> Array:
    """The values' quantiles at the knots, as a cubic in the normal score that is drawn towards the identity."""
    scores = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
    hermite = np.polynomial.hermite_e.hermevander
    basis = hermite(scores, 3)
    centre, scale, *bends = np.linalg.solve(basis.T @ basis, basis.T @ np.sort(values))
    noise = np.array([1 / 6, 1 / 24]) * 2 / n  # the variances of the bends, from those of skewness and kurtosis
    bends = np.array(bends) / scale
    bends *= bends**2 / (bends**2 + noise)
    curve = hermite(_KNOTS, 3)[:, 1:] @ np.array([1, *bends])
    rises = np.maximum(np.diff(curve), _LEAST_RISE * np.diff(_KNOTS))
    middle = len(_KNOTS) // 2
    curve = curve[middle] + np.append(0, np.cumsum(rises)) - rises[:middle].sum()
    return centre + scale ** (n / (n + _PRIOR_DRAWS)) * curve

"""A triangular map from nearly standard normal e to the coordinates z, fitted to warm-up draws.

    z = centre + axes y        y_k = shift_k . (y, c, c^2 - 1, 1)_<k + exp(spread_k . c_<k) shape_k(e_k)

c is e clipped to `reach`, and `shape` is piecewise linear. The first part is the normal approximation at the mode. The
second mends what it misses: skewness, curved ridges, and the funnel of a mean whose spread depends on a variance.
A term enters only if the draws show it clearly, so with few draws the normal approximation stays.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import linalg, special

from nlmixed.bayes.convergence import effective_size
from nlmixed.core.space import Array

_KNOTS = np.linspace(-3, 3, 25)
_MOST_TERMS = 12  # in one regression
_MOST_DRAWS = 4000


@dataclass(frozen=True)
class Flow:
    centre: Array
    axes: Array  # lower triangular
    shift: Array  # (d, 3 d), with the intercepts in the last column
    spread: Array  # (d, d)
    shape: Array  # (d, knots)
    reach: ClassVar[float] = _KNOTS[-1]

    @classmethod
    def normal(cls, centre: Array, axes: Array) -> Flow:
        d = len(centre)
        return cls(centre, np.ascontiguousarray(axes), np.zeros((d, 3 * d)), np.zeros((d, d)), np.tile(_KNOTS, (d, 1)))

    def inverse(self, z: Array, n_effective: float | None = None) -> Array:
        """The e of each row of z. With `n_effective`, each coordinate's map is first fitted to them, in place."""
        y = linalg.solve_triangular(self.axes, (z - self.centre).T, lower=True)
        e, features = np.empty_like(y), np.empty((3 * len(y), len(z)))
        for k in range(len(y)):
            if n_effective:
                self._fit(k, y[k], features[: 3 * k], n_effective)
            clipped = features[1 : 3 * k : 3]
            middle = self.shift[k, -1] + self.shift[k, : 3 * k] @ features[: 3 * k]
            rest = (y[k] - middle) * np.exp(-self.spread[k, :k] @ clipped)
            piece = np.clip(np.searchsorted(self.shape[k], rest) - 1, 0, len(_KNOTS) - 2)
            e[k] = _KNOTS[piece] + (rest - self.shape[k, piece]) * (np.diff(_KNOTS) / np.diff(self.shape[k]))[piece]
            own = np.clip(e[k], -self.reach, self.reach)
            features[3 * k : 3 * k + 3] = y[k], own, own * own - 1
        return np.ascontiguousarray(e.T)

    def _fit(self, k: int, y: Array, features: Array, n: float) -> None:
        threshold, clipped, weights = 4 + math.log(1 + k), features[1::3], np.ones(len(y))
        for _ in range(2):
            self.shift[k, : 3 * k] = _sparse_regression(y, features, weights, threshold / n)
            rest = y - self.shift[k, : 3 * k] @ features
            middle = np.average(rest, weights=weights)
            size = np.abs(rest - middle) * np.sqrt(weights)
            if not size.any():
                return
            self.spread[k, :k] += _sparse_regression(size / size.mean(), clipped, np.ones(len(y)), threshold / n)
            if not self.spread[k].any():
                break
            weights = np.exp(-2 * self.spread[k, :k] @ clipped)
        self.shift[k, -1] = middle
        self.shape[k] = _quantile_curve((rest - middle) * np.sqrt(weights), n)

    def fitted(self, draws: Array) -> Flow:
        """The flow with the same axes that suits draws of z, which are (chains, draws, d)."""
        draws = draws[:, :: 1 + draws[..., 0].size // _MOST_DRAWS]
        n = float(np.median(np.nan_to_num(effective_size(draws))))
        if n < 10:
            return self
        flat = draws.reshape(-1, len(self.centre))
        flow = Flow.normal(flat.mean(axis=0), self.axes)
        flow.inverse(flat, n)
        return flow


def _sparse_regression(y: Array, features: Array, weights: Array, least_gain: float) -> Array:
    """Forward selection, while a term explains at least `least_gain` of what is left. The intercept is dropped."""
    coefficients = np.zeros(len(features))
    if not len(features):
        return coefficients
    share = weights / weights.sum()
    centred, target = features - (features @ share)[:, None], y - y @ share
    weighted = centred * share
    products, squares, left = weighted @ target, np.einsum("ij,ij->i", weighted, centred), target @ (share * target)
    floor = 1e-3 * squares + 1e-300
    chosen: list[int] = []
    rows, steps = np.zeros((_MOST_TERMS, len(features))), []  # of a pivoted Cholesky factorisation
    for i in range(min(_MOST_TERMS, len(features))):
        gains = np.where(squares > floor, products**2 / np.maximum(squares, floor), 0)
        j = int(gains.argmax())
        if not gains[j] > least_gain * left:
            break
        rows[i] = (weighted @ centred[j] - rows[:i, j] @ rows[:i]) / math.sqrt(squares[j])
        steps.append(products[j] / math.sqrt(squares[j]))
        products, squares, left = products - steps[-1] * rows[i], squares - rows[i] ** 2, left - gains[j]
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
    rises = np.maximum(np.diff(curve), 0.45 * np.diff(_KNOTS))  # a tail must not be cut short
    middle = len(_KNOTS) // 2
    curve = curve[middle] + np.append(0, np.cumsum(rises)) - rises[:middle].sum()
    return centre + scale ** (n / (n + 10)) * curve

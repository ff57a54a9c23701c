"""Rows of estimates with their uncertainty: by the delta method for a fit, and draw by draw for a posterior."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.table import Index
from nlmixed.inference import wald
from nlmixed.means.adjustment import Family
from nlmixed.means.averages import combine
from nlmixed.means.scales import Scale

_ROWS_AT_ONCE = 200  # whose covariance is formed for the sake of its diagonal


class Source(NamedTuple):
    """What is known of the fixed effects. A fit has one point and a covariance, and a posterior has many points."""

    model: CompiledModel
    points: Array  # (points, fixed effects)
    notes: Sequence[str]  # on how the errors are found
    covariance: Array | None = None
    degrees: Callable[[Array], float] | None = None  # of one row over the fixed effects


class Group(NamedTuple):
    """Rows that are adjusted together."""

    rows: Index
    n_means: int  # that they compare


@dataclass(frozen=True, eq=False)
class Estimates:
    source: Source
    values: Array  # (rows, points)
    full_slopes: Array  # (rows, columns of the full design)
    is_lost: NDArray[np.bool_]  # not estimable, whatever the slopes
    unit: float = 1.0  # makes the slopes of a trend as large as the design's own rows, for the test of estimability

    def combined(self, matrix: Array) -> Estimates:
        return replace(
            self,
            values=combine(matrix, self.values),
            full_slopes=combine(matrix, self.full_slopes),
            is_lost=np.abs(matrix) @ self.is_lost > 0,
        )

    def on_scales(self, scales: Sequence[Scale]) -> Estimates:
        """Each row taken back through its scale."""
        if not any(scale.steps for scale in scales):
            return self
        factor = by_scale(scales, Scale.slope, self.values.mean(axis=1, keepdims=True))
        with np.errstate(invalid="ignore"):
            slopes = np.where(self.full_slopes == 0, 0, self.full_slopes * factor)
        values = by_scale(scales, Scale.back, self.values)
        # Rows that are not estimable may have a difference that is, but not once they are transformed.
        return replace(self, values=values, full_slopes=slopes, is_lost=~self.is_estimable)

    @cached_property
    def slopes(self) -> Array:
        """(rows, fixed effects)"""
        return self.full_slopes[:, self.source.model.design.aliasing.is_kept]

    @cached_property
    def is_estimable(self) -> NDArray[np.bool_]:
        return ~self.is_lost & self.source.model.design.aliasing.is_estimable(self.unit * self.full_slopes)

    def _blanked(self, values: Array) -> Array:
        return np.where(self.is_estimable, values.T, np.nan).T

    @cached_property
    def known_values(self) -> Array:
        """`values`, with NaN in the rows that are not estimable."""
        return self._blanked(self.values)

    @property
    def estimate(self) -> Array:
        return self.known_values.mean(axis=1)

    @property
    def se(self) -> Array:
        raise NotImplementedError

    def covariance(self, rows: Index) -> Array:
        raise NotImplementedError

    def limits(self, scales: Sequence[Scale], alpha: float, method: str, groups: Sequence[Group]) -> Array:
        """(rows, 2): intervals on the scales, adjusted within each group."""
        raise NotImplementedError

    def tests(self, null: Array, method: str, groups: Sequence[Group], side: int = 0) -> tuple[Array, Array]:
        """The statistics and the p-values. `side` is the sign of a one-sided alternative, or 0."""
        raise NotImplementedError


class Wald(Estimates):
    @cached_property
    def se(self) -> Array:
        assert self.source.covariance is not None
        batches = np.array_split(self.slopes, math.ceil(len(self.slopes) / _ROWS_AT_ONCE))
        variances = np.concatenate([wald.quadratic(rows, self.source.covariance).diagonal() for rows in batches])
        is_given = (variances == 0) & self.slopes.any(axis=1)  # by effects that are held or on a bound, as in `bse`
        return self._blanked(np.where(is_given, np.nan, np.sqrt(np.maximum(variances, 0))))

    @cached_property
    def df(self) -> Array:
        """NaN for a row that has no error."""
        assert self.source.degrees is not None
        df = np.full(len(self.slopes), np.nan)
        for row in np.flatnonzero(self.se > 0):
            df[row] = self.source.degrees(self.slopes[row])
        return df

    def covariance(self, rows: Index) -> Array:
        assert self.source.covariance is not None
        return wald.quadratic(self._blanked(self.slopes)[rows], self.source.covariance)

    @cached_property
    def _families(self) -> dict[tuple[str, bytes], Family]:
        return {}

    def _testable(self, method: str, groups: Sequence[Group]) -> list[tuple[Index, Family]]:
        """Each group's rows that can be tested. Families are kept, since tests and intervals share their tables."""
        found = []
        for group in groups:
            rows = group.rows[self.df[group.rows] > 0]
            if len(rows):
                family = Family(method, self.df[rows], partial(self.covariance, rows), group.n_means)
                found.append((rows, self._families.setdefault((method, rows.tobytes()), family)))
        return found

    def limits(self, scales: Sequence[Scale], alpha: float, method: str, groups: Sequence[Group]) -> Array:
        multipliers = np.where(self.se == 0, 0, np.nan)
        for rows, family in self._testable(method, groups):
            multipliers[rows] = family.multipliers(alpha)
        limits = self.known_values + np.outer(multipliers * self.se, [-1, 1])
        return np.sort(by_scale(scales, Scale.back, limits), axis=1)

    def tests(self, null: Array, method: str, groups: Sequence[Group], side: int = 0) -> tuple[Array, Array]:
        statistics = (self.estimate - null) / np.where(self.se > 0, self.se, np.nan)
        pvalues = np.full(len(statistics), np.nan)
        for rows, family in self._testable(method, groups):
            pvalues[rows] = family.pvalues(statistics[rows], side)
        return statistics, pvalues


class Draws(Estimates):
    """Summarised as a posterior's parameters are. Nothing is adjusted."""

    @cached_property
    def se(self) -> Array:
        return self.known_values.std(axis=1, ddof=1)

    def covariance(self, rows: Index) -> Array:
        return np.atleast_2d(np.cov(self.known_values[rows]))

    def limits(self, scales: Sequence[Scale], alpha: float, method: str, groups: Sequence[Group]) -> Array:
        return np.quantile(self.on_scales(scales).known_values, [alpha / 2, 1 - alpha / 2], axis=1).T

    def tests(self, null: Array, method: str, groups: Sequence[Group], side: int = 0) -> tuple[Array, Array]:
        gaps = self.known_values - null[:, None]
        varies = np.ptp(gaps, axis=1) > 0
        if side:
            against = (side * gaps <= 0).sum(axis=1) + 1
        else:
            against = 2 * (np.minimum((gaps > 0).sum(axis=1), (gaps < 0).sum(axis=1)) + 1)
        pvalues = np.minimum(against / (gaps.shape[1] + 1), 1)
        return gaps.mean(axis=1) / np.where(varies, self.se, np.nan), np.where(varies, pvalues, np.nan)


def by_scale(scales: Sequence[Scale], function: Callable[[Scale, Array], Array], values: Array) -> Array:
    """A function of each row's scale and its values."""
    found = np.empty(values.shape)
    for scale in dict.fromkeys(scales):
        rows = [other == scale for other in scales]
        found[rows] = function(scale, values[rows])
    return found

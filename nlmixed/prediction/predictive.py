"""The distribution of a prediction: its centre, and its variance by the delta method."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.rows import Rows
from nlmixed.formula.derivative import gradient
from nlmixed.formula.expression import Expr, coefficient, column, evaluate
from nlmixed.prediction import simulation
from nlmixed.prediction.evidence import Evidence
from nlmixed.prediction.kriging import Forecast
from nlmixed.prediction.layout import new_loadings
from nlmixed.prediction.targets import Mask, Target, take_or
from nlmixed.structures.family import LINKS, POSITIVE_LINKS, Gaussian

_ETA = column(("predictor",))


class Predictive:
    """`covariance` is that of the fixed effects. `centre` and the variances are on the scale of the link.

    With a `quantity`, they are of that expression in place of the predictor.
    """

    def __init__(self, evidence: Evidence, target: Target, covariance: Array, quantity: Expr | None = None) -> None:
        self.quantity = quantity
        self.evidence = evidence
        self.target = target = target.apart
        self.covariance = covariance
        self.model = evidence.model
        self.x = evidence.x
        self.rows = target.rows
        self.level = min(len(target.nodes), self.model.equations.n_levels)
        self.b = target.carried(evidence.b)
        self.kriging = target.kriging(evidence) if isinstance(target, Forecast) else None
        self.subject = self.rows.grouping.subject_of_entry

    def with_evidence(self, evidence: Evidence, covariance: Array) -> Predictive:
        """The same linearisation, under evidence that differs only in its variance parameters."""
        other = Predictive(evidence, self.target, covariance)
        other._curve = self._curve
        return other

    @property
    def expression(self) -> Expr:
        return self.model.equations.predictor(self.level) if self.quantity is None else self.quantity

    @property
    def has_known_effects(self) -> Mask:
        """By entry: whether its subject has been observed, and its own effects are asked for."""
        return (self.target.subjects >= 0)[self.subject] & (self.level > 0)

    @cached_property
    def _curve(self) -> Array:
        """[predictor | X | Z]"""
        fixed = tuple(map(coefficient, range(self.model.space.n_fixed)))
        slopes = gradient(self.expression, fixed + self.model.equations.effects)
        return self.rows.evaluate([self.expression, *slopes], self.x, self.b, by_entry=True)

    @cached_property
    def sd(self) -> Array:
        return simulation.error_sd(
            *self.rows.evaluate([simulation.normal_log_sd(self.model), self.model.equations.mean()], self.x, self.b)
        )

    @property
    def centre(self) -> Array:
        return self._curve[:, 0] + (0 if self.kriging is None else self.sd * self.kriging.shift)

    def along(self, slopes: Array, loadings: Array) -> Array:
        """(entries, q) times the rows of (effects, m) that each entry sees."""
        total = np.zeros((self.rows.n, loadings.shape[1]))
        for slope, places in zip(slopes.T, self.rows.path.T, strict=True):
            total += slope[:, None] * loadings[places]
        return total

    @cached_property
    def spread(self) -> tuple[Array, Array]:
        """The evidence's `by_fixed` and `by_noise`, for these rows' effects."""
        space = self.model.space
        n = self.rows.n_effects
        if not self.level:
            return np.zeros((n, space.n_fixed)), np.zeros((n, space.q))
        by_noise = self.target.carried(self.evidence.spread.by_noise)
        if self.model.is_crossed:
            by_noise[self.rows.path] = self.evidence.crossed.noise(self.target.source[self.rows.path])
        return self.target.carried(self.evidence.spread.by_fixed), by_noise

    @cached_property
    def _slopes(self) -> Array:
        """Of the centre, in the fixed and the random effects."""
        return self._curve[:, 1:] - (0 if self.kriging is None else self.sd[:, None] * self.kriging.slopes)

    @property
    def linearised_centre(self) -> Array:
        """At the linearised model's own modes, which follow the variance parameters."""
        if not self.level:
            return self.centre
        move = self.target.carried(self.evidence.spread.modes) - self.b
        return self.centre + self.along(self._slopes[:, self.model.space.n_fixed :], move[:, None])[:, 0]

    @cached_property
    def by_new_noise(self) -> Array:
        """The rows of D's factor for the effects of new groups, and 0 for the others."""
        rows = self.rows
        is_new = self.target.source < 0
        if not is_new.any():
            return np.zeros((rows.n_effects, self.model.space.q))
        return new_loadings(self.model, self.x, rows) * is_new[:, None]

    @cached_property
    def total_slopes(self) -> Array:
        """Of the centre in the fixed effects, when the modes follow them."""
        p = self.model.space.n_fixed
        slopes = self._slopes
        return slopes[:, :p] + self.along(slopes[:, p:], self.spread[0]) if self.level else slopes[:, :p]

    @property
    def _inflation(self) -> Array:
        return take_or(self.evidence.inflation(), self.target.subjects, 1.0)[self.subject]

    def joint_covariance(self) -> Array:
        """(entries, entries), with `variance` on its diagonal. Entries share the noise of their common groups."""
        covariance = self.total_slopes @ self.covariance @ self.total_slopes.T
        if not self.level:
            return covariance
        slopes = self._slopes[:, self.model.space.n_fixed :]
        paths = self.target.source[self.rows.path]
        if self.model.is_crossed:
            return covariance + self.evidence.crossed.covariance(paths, slopes)
        loadings = self.along(slopes, self.spread[1]) * np.sqrt(self._inflation)[:, None]
        for loading, places in zip(loadings.T, paths.T, strict=True):
            covariance += np.outer(loading, loading) * (places[:, None] == places)
        return covariance

    @cached_property
    def variance(self) -> Array:
        """Of the centre's error: g' Cov(beta) g + z' Var(b | y) z, where g = x + z' d b / d beta (Henderson 1975)."""
        p = self.model.space.n_fixed
        slopes = self._slopes
        variance = np.einsum("np,np->n", self.total_slopes @ self.covariance, self.total_slopes)
        if self.level:
            variance += np.square(self.along(slopes[:, p:], self.spread[1])).sum(axis=1) * self._inflation
        return np.maximum(variance, 0)

    @cached_property
    def response_variance(self) -> Array:
        """Of a normal response's error in the linearised model, with the weights of heavy tails at 1."""
        slopes = self.rows.evaluate(self.model.equations.effect_slopes, self.x, self.b, by_entry=True)
        new = np.square(self.along(slopes, self.by_new_noise)).sum(axis=1) if slopes.size else 0
        return self.variance + new + self.sd**2 * (1 if self.kriging is None else self.kriging.variance)


def _at(expression: Expr, eta: Array) -> Array:
    return evaluate(expression, lambda _: eta)


def inverse_link(model: CompiledModel, rows: Rows, eta: Array) -> Array:
    """The mean, for (..., entries). A predictor outside the link's range gives the nearest end of the mean's."""
    mean = eta.copy()
    for k, family in enumerate(model.equations.families):
        if not isinstance(family, Gaussian):
            predictor = eta[..., rows.outcome == k]
            predictor = np.maximum(predictor, 0) if family.link in POSITIVE_LINKS else predictor
            mean[..., rows.outcome == k] = _at(family._mean(_ETA), predictor)
    return mean


def link_slope(model: CompiledModel, rows: Rows, eta: Array) -> Array:
    """|d mean / d eta|"""
    slope = np.ones(len(eta))
    for k, family in enumerate(model.equations.families):
        predictor = eta[rows.outcome == k]
        slope[rows.outcome == k] = np.exp(_at(LINKS[family.link].log_slope(_ETA), predictor))
    return slope

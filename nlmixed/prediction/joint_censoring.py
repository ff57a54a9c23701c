"""What is known of the random effects and errors where censored rows are correlated or heavy-tailed.

Such a subject's effects have no density to linearise. The weighted draws that give its likelihood describe them.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.table import Index
from nlmixed.errors import ModelError
from nlmixed.estimation.censored.simulator import CensoredRows, Simulated
from nlmixed.estimation.censored.slots import unpadded
from nlmixed.prediction.evidence import Evidence, Spread
from nlmixed.prediction.layout import subject_of_effect
from nlmixed.prediction.weights import Weights

_DRAWS = 4096
_SLOPE_DRAWS = 512  # the same uniforms serve both ends of a difference, so fewer will do
_STEP = 1e-4  # of a fixed effect: it moves no row's curve by more than this share of its error's sd


class Sample(NamedTuple):
    """Each has a column for a draw."""

    shares: Array  # by subject
    values: Array  # by censored entry
    u: Array  # by effect
    weights: Array  # of the heavy tail, by subject


def _simulated(rows: CensoredRows, x: Array, b: Array) -> Simulated:
    with np.errstate(all="ignore"):
        found = rows.at(x, b)
    if found is None:
        raise ModelError("The censored rows have no probability at these estimates. Refit the model.")
    return found


def sample_of(model: CompiledModel, x: Array, b: Array, n_draws: int, seed: int) -> Sample:
    """Given all responses, with the parameters at x. A curve is linearised at b only to propose the draws."""
    rows = CensoredRows(model, n_draws, seed, draws_all=True)
    found = _simulated(rows, x, b)
    slots = rows.slots
    values = np.nan_to_num(unpadded(found.values, slots.censored))
    u = np.nan_to_num(unpadded(found.effects, slots.effects))
    weights = np.broadcast_to(found.scales[slots.rank] ** -2.0, found.shares.shape)
    return Sample(found.shares[slots.rank], values, u, weights)


class CensoredEvidence(Evidence):
    """Of the fitted rows, whose effects u are conditional means. A censored response counts as its expectation."""

    @cached_property
    def _sample(self) -> Sample:
        return sample_of(self.model, self.x, self.b, _DRAWS, 0)

    @cached_property
    def _is_censored(self) -> NDArray[np.bool_]:
        return np.asarray(self.rows.values(self.model.equations.is_censored) != 0)

    def _completed(self, values: Array) -> Array:
        y = self.rows.values(self.model.equations.y).copy()
        y[self._is_censored] = values
        return y

    @cached_property
    def expected_responses(self) -> Array:
        shares = self._sample.shares[self.rows.grouping.subject_of_entry[self._is_censored]]
        return self._completed((self._sample.values * shares).sum(axis=1))

    @cached_property
    def columns(self) -> Array:
        columns = super().columns
        columns[:, 0] += self.expected_responses - self.rows.values(self.model.equations.y)
        return columns

    def drawn_errors(self, rng: np.random.Generator) -> Array:
        """One draw of the errors given all responses, scaled and decorrelated. They are standard normal."""
        sample = self._sample
        subject = self.rows.grouping.subject_of_entry
        draw = (sample.shares.cumsum(axis=1)[:, :-1] < rng.random((len(sample.shares), 1))).sum(axis=1)

        def chosen(draws: Array, owner: Index) -> Array:
            return np.asarray(draws[np.arange(len(draws)), draw[owner]])

        y = self._completed(chosen(sample.values, subject[self._is_censored]))
        b = self.model.effects(self.x, chosen(sample.u, subject_of_effect(self.rows)))
        errors = (y - self.rows.evaluate([self.model.equations.mean()], self.x, b)[0]) / self.sd
        weights = chosen(sample.weights, np.arange(len(draw)))
        return np.asarray(self.over.whitener(self.x).whitened(errors) * np.sqrt(weights)[subject])

    @cached_property
    def weights(self) -> Weights:
        """The gamma distribution that has the draws' mean, and the shape which the observed rows give."""
        model = self.model
        n_subjects = self.rows.grouping.n_subjects
        if model.spec.tails.is_normal:
            return Weights.prior(model, self.x, n_subjects)
        df = model.tails(self.x)[1][1]
        sizes = self.rows.grouping.sum_by_subject(np.where(self._is_censored, 0.0, 1.0))
        means = (self._sample.weights * self._sample.shares).sum(axis=1)
        distances = np.maximum((df + sizes) / means - df, 0)
        nothing = np.zeros(n_subjects)
        return Weights.given(model, self.x, np.array([sizes, nothing]), np.array([distances, nothing]))

    @cached_property
    def _few_draws(self) -> CensoredRows:
        return CensoredRows(self.model, _SLOPE_DRAWS, draws_all=True)

    def effects_at(self, x: Array) -> Array:
        """Their conditional means under other parameters, as a smooth function of those."""
        return self.model.effects(x, _simulated(self._few_draws, x, self.b).u)

    @cached_property
    def spread(self) -> Spread:
        model = self.model
        p = model.space.n_fixed
        by_fixed = np.zeros((self.rows.n_effects, p))
        reaches = np.abs(self.columns[:, 1 : 1 + p] / self.sd[:, None]).max(axis=0)
        here = self.effects_at(self.x)
        for k in np.flatnonzero(reaches):
            length = _STEP / reaches[k]
            by_fixed[:, k] = (self.effects_at(self.x + length * np.eye(len(self.x))[k]) - here) / length
        by_noise = np.zeros((self.rows.n_effects, model.space.q))
        spherical = self._spherical_noise() / np.sqrt(self.inflation())[subject_of_effect(self.rows), None]
        for axis, loadings in enumerate(spherical.T):
            by_noise[:, axis] = model.effects(self.x, np.ascontiguousarray(loadings))
        unknown = np.full(self.rows.grouping.n_subjects, math.nan)  # only least squares has a use for these
        return Spread(by_fixed, by_noise, unknown, np.full((p, p), math.nan), self.b, spherical)

    def _spherical_noise(self) -> Array:
        """(effects, q): each effect's row of the Cholesky factor for its own group and those around it."""
        rows = self.rows
        sample = self._sample
        shares = sample.shares[subject_of_effect(rows)]
        deviations = (sample.u - (sample.u * shares).sum(axis=1, keepdims=True)) * np.sqrt(shares)
        noise = np.zeros((rows.n_effects, self.model.space.q))
        for level, span in enumerate(self.model.design.spans):
            paths = deviations[rows.path[rows.grouping.first_entries(level), : span.stop]]
            noise[rows.places[level], : span.stop] = np.linalg.cholesky(paths @ paths.swapaxes(1, 2))[:, span]
        return noise


def fitted_evidence(model: CompiledModel, x: Array, u: Array) -> Evidence:
    return (CensoredEvidence if model.equations.is_jointly_censored else Evidence)(model, x, u)

"""Draws of a fit's predictions: of the curve, and of one response.

Random effects pass through the curve itself. The fixed effects' error passes through its tangent there, and a known
subject's effects follow that error. Entries share their uniforms, so each has the right distribution and bands are
smooth.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from nlmixed.core.by_draw import at_draws
from nlmixed.core.space import Array
from nlmixed.design.table import Index
from nlmixed.formula.expression import Expr
from nlmixed.prediction import conditional, simulation, skewed
from nlmixed.prediction.evidence import Evidence
from nlmixed.prediction.kriging import Forecast
from nlmixed.prediction.laws import law_terms
from nlmixed.prediction.layout import subject_of_effect
from nlmixed.prediction.predictive import Predictive, inverse_link
from nlmixed.prediction.targets import take_or
from nlmixed.prediction.weights import Weights
from nlmixed.structures.family import Gamma

_STEP = 1e-5  # in standard errors
_BATCH_CELLS = 2_000_000  # draws times entries
_KEPT_CELLS = 4_000_000  # draws times entries, up to which the curves' draws are kept for the responses
_LEAST_BATCH = 64  # draws, however many the entries
_LEAST_UNIFORM = 1e-12  # a uniform of 0 would give an infinite draw

# The columns of a draw's uniforms. Those of the random effects, then of the fixed effects, and any of |z0| come last.
_ERROR = 0
_ERROR_WEIGHT = 1
_EFFECT_WEIGHT = 2
_EFFECTS = 3


def is_drawn(predictive: Predictive) -> bool:
    """Whether known subjects' effects come from their true distribution, and not from the linearised model."""
    model = predictive.model
    is_needed = predictive.has_known_effects.any() and not conditional.has_closed_form(model)
    return bool(is_needed and conditional.can_be_drawn(predictive.evidence))


class _KnownDraws:
    """Draws (draws, effects) of the known rows' spherical effects, and what follows from them, found when needed."""

    def __init__(self, evidence: Evidence, u: Array) -> None:
        self.evidence = evidence
        self.u = u

    @cached_property
    def white_residuals(self) -> Array:
        return self.evidence.white_residuals_at(self.u)

    @cached_property
    def weights(self) -> Weights:
        return self.evidence.weights_given_effects(self.evidence.distances_at(self.u, self.white_residuals))


class _Batch(NamedTuple):
    """Each array has a row for a draw."""

    uniforms: Array
    known: _KnownDraws | None  # None where the linearised model gives the known subjects' effects
    curve: Array  # by entry, on the scale of the link
    log_sd: Array  # of a normal outcome's error, by entry
    shift: Array | float  # the part of that error which the observed errors carry over
    b: Array  # the random effects, which have followed the fixed effects' error
    fixed_error: Array


class PredictiveDraws:
    def __init__(self, predictive: Predictive, n_draws: int, seed: int) -> None:
        self._is_drawn = is_drawn(predictive)
        if self._is_drawn:
            evidence, target = conditional.narrowed(predictive.evidence, predictive.target)
            if evidence is not predictive.evidence:
                predictive = Predictive(evidence, target, predictive.covariance, predictive.quantity)
        self.predictive = predictive
        self._model = predictive.model
        self._rows = predictive.rows
        self._n_draws = n_draws
        self._seed = seed
        self.n_uniforms = _EFFECTS + self._model.space.q + self._model.space.n_fixed + bool(self._model.space.skew)
        self._has_new_groups = bool((predictive.target.source < 0).any())
        self._n_entries = max(self._rows.n, predictive.evidence.rows.n if self._is_drawn else 0)
        self._kept: dict[int, _Batch] = {}  # by number: those of the curves, until the responses have used them

    def curves(self) -> Iterator[Array]:
        """Batches (draws, entries) of what the predictive's `centre` estimates. New groups' effects are 0."""
        serves_responses = not self._has_new_groups and self.predictive.quantity is None
        for number, batch in enumerate(self._batches(np.random.default_rng(self._seed), has_new_effects=False)):
            if serves_responses and self._n_draws * self._n_entries <= _KEPT_CELLS:
                self._kept[number] = batch
            yield batch.curve + batch.shift

    def responses(self, trials: Array) -> Iterator[Array]:
        """Batches (draws, entries) of one new response, before any censoring."""
        predictive = self.predictive
        model = self._model
        rows = self._rows
        rng = np.random.default_rng(self._seed)
        noise_sd = 1.0 if predictive.kriging is None else np.sqrt(predictive.kriging.variance)
        for batch in self._batches(rng, has_new_effects=True):
            uniform = batch.uniforms[:, _ERROR, None]
            scales = self._scales(batch.uniforms, batch.known, of_errors=True)
            errors = special.ndtri(uniform) * scales[:, predictive.subject] * noise_sd
            mean = inverse_link(model, rows, batch.curve)
            with np.errstate(invalid="ignore"):
                y = mean + simulation.error_sd(batch.log_sd, mean) * errors + batch.shift
            y = simulation.with_laws_at(model, batch.curve, self._other_terms(batch), rows, y, trials, rng, uniform)
            for k, family in enumerate(model.equations.families):
                if isinstance(family, Gamma) and not model.equations.is_scored:  # a scale: entries share a uniform
                    shape = simulation.family_parameters(model, predictive.x, k)[0] ** -2
                    entries = rows.outcome == k
                    y[:, entries] = mean[:, entries] * special.gammaincinv(shape, uniform) / shape
            yield y

    def _other_terms(self, batch: _Batch) -> Array:
        """(terms, draws or 1, entries): the `law_terms` after the main predictor."""
        predictive = self.predictive
        terms = law_terms(self._model)[1:]
        if not self._model.equations.is_scored:  # only the main predictor differs between the draws
            return self._rows.evaluate(terms, predictive.x, predictive.b)[:, None]
        return at_draws(self._rows, terms, predictive.x, batch.b.T, batch.fixed_error.T).swapaxes(1, 2)

    def _batches(self, rng: np.random.Generator, has_new_effects: bool) -> Iterator[_Batch]:
        size = max(_BATCH_CELLS // self._n_entries, _LEAST_BATCH)
        uniforms = self._uniforms(rng)
        for number, draws in enumerate(np.array_split(np.arange(self._n_draws), math.ceil(self._n_draws / size))):
            if number in self._kept:
                yield self._kept.pop(number)
            else:
                yield self._batch(uniforms[draws], self._known(draws), has_new_effects)

    def _known(self, draws: Index) -> _KnownDraws | None:
        if not self._is_drawn:
            return None
        return _KnownDraws(self.predictive.evidence, self._sample.draws((draws + 0.5) / self._n_draws))

    @cached_property
    def _sample(self) -> conditional.ConditionalSample:
        return conditional.ConditionalSample(self.predictive.evidence, self._n_draws, self._seed)

    def _uniforms(self, rng: np.random.Generator) -> Array:
        """Sobol's points in opposite pairs, so that a symmetric band stays symmetric."""
        from scipy.stats import qmc

        sobol = qmc.Sobol(self.n_uniforms, seed=rng)
        half = sobol.random_base2(math.ceil(math.log2(self._n_draws / 2))).clip(_LEAST_UNIFORM)
        is_weight = np.isin(np.arange(self.n_uniforms), (_ERROR_WEIGHT, _EFFECT_WEIGHT))
        mirrored = np.where(is_weight, half, 1 - half)
        return np.hstack([half, mirrored]).reshape(-1, self.n_uniforms)[: self._n_draws]

    @cached_property
    def _root(self) -> Array:
        """Of the fixed effects' covariance, with the largest axis first."""
        covariance = self.predictive.covariance
        sd = np.sqrt(covariance.diagonal())
        scale = np.where(sd > 0, sd, 1)
        values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
        return sd[:, None] * (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1]

    def _batch(self, uniforms: Array, known: _KnownDraws | None, has_new_effects: bool) -> _Batch:
        predictive = self.predictive
        space = self._model.space
        normal = special.ndtri(uniforms)
        noise = normal[:, _EFFECTS : _EFFECTS + space.q]
        fixed_error = normal[:, _EFFECTS + space.q :][:, : space.n_fixed] @ self._root.T
        follows = fixed_error @ predictive.spread[0].T
        if known is None:
            moves = self._linearised_moves(uniforms, noise)
        else:
            moves = predictive.target.carried(predictive.evidence.moves_at(known.u).T).T
        if has_new_effects and self._has_new_groups:
            moves += self._new_effects(uniforms, noise, known)
        expression = self._model.equations.predictor() if has_new_effects else predictive.expression
        curve, log_sd = self._through_curve(expression, predictive.b + moves, fixed_error, follows)
        batch = _Batch(uniforms, known, curve, log_sd, 0.0, predictive.b + moves + follows, fixed_error)
        return batch if predictive.kriging is None else batch._replace(shift=self._shift(batch, moves, follows))

    def _shift(self, batch: _Batch, moves: Array, follows: Array) -> Array:
        """The observed errors, and so what they carry over, fall as the fixed and random effects rise."""
        predictive = self.predictive
        kriging = predictive.kriging
        assert kriging is not None and isinstance(predictive.target, Forecast)
        by_fixed, by_effects = np.hsplit(kriging.slopes, [self._model.space.n_fixed])
        fall = by_fixed @ batch.fixed_error.T + predictive.along(by_effects, follows.T)
        if batch.known is None:
            fall += predictive.along(by_effects, moves.T)
            return predictive.sd * (kriging.shift - fall.T)
        _, carried = predictive.target.regression(predictive.evidence, batch.known.white_residuals)
        return simulation.error_sd(batch.log_sd, batch.curve) * (carried - fall).T

    def _scales(self, uniforms: Array, known: _KnownDraws | None, of_errors: bool) -> Array:
        """(draws, subjects): 1 / sqrt(weight), for the errors or else for the effects."""
        subjects = self.predictive.target.subjects
        weights = self.predictive.evidence.weights
        of_errors = of_errors or weights.is_shared
        law = weights.errors if of_errors else weights.effects
        uniform = uniforms[:, _ERROR_WEIGHT if of_errors else _EFFECT_WEIGHT]
        if known is None or law.is_normal:
            return law.of(subjects).quantile(uniform[:, None]) ** -0.5
        given_effects = known.weights.errors if of_errors else known.weights.effects
        return given_effects.of(subjects).quantile(uniform).T ** -0.5

    def _linearised_moves(self, uniforms: Array, noise: Array) -> Array:
        """(draws, effects): of the known groups' effects from their modes."""
        predictive = self.predictive
        if predictive.evidence.weights.is_shared:
            scales = self._scales(uniforms, None, of_errors=False)
        else:
            scales = np.sqrt(take_or(predictive.evidence.inflation(), predictive.target.subjects, 1.0))
        return noise @ predictive.spread[1].T * scales[..., subject_of_effect(self._rows)]

    def _new_effects(self, uniforms: Array, noise: Array, known: _KnownDraws | None) -> Array:
        """(draws, effects): those of the new groups, and 0 for the others."""
        model = self._model
        x = self.predictive.x
        loadings = self.predictive.by_new_noise
        scales = self._scales(uniforms, known, of_errors=False)[:, subject_of_effect(self._rows)]
        if not model.space.skew:
            return noise @ loadings.T * scales
        halves = -special.ndtri(uniforms[:, -1] / 2)
        return skewed.mixed(model, x, halves, noise) @ loadings.T * scales - loadings @ skewed.mean_along_path(model, x)

    def _through_curve(self, expression: Expr, b: Array, fixed_error: Array, follows: Array) -> tuple[Array, Array]:
        """(draws, entries): the curve at the effects b, moved along its tangent by the errors, and log sd."""
        x = self.predictive.x
        curve, log_sd = at_draws(self._rows, [expression, simulation.normal_log_sd(self._model)], x, b.T)
        (ahead,) = at_draws(self._rows, [expression], x, (b + _STEP * follows).T, _STEP * fixed_error.T)
        with np.errstate(invalid="ignore"):
            return (curve + (ahead - curve) / _STEP).T, log_sd.T

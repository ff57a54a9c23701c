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

from nlmixed.core.space import Array
from nlmixed.formula.expression import Expr
from nlmixed.prediction import conditional, simulation, skewed
from nlmixed.prediction.kriging import Forecast
from nlmixed.prediction.layout import repeatedly, subject_of_effect
from nlmixed.prediction.predictive import Predictive, inverse_link
from nlmixed.prediction.targets import take_or
from nlmixed.structures.family import Gamma

_STEP = 1e-5  # in standard errors
_BATCH_CELLS = 2_000_000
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


class Batch(NamedTuple):
    """Each has a row for a draw."""

    uniforms: Array
    curve: Array  # by entry, on the scale of the link
    log_sd: Array  # of a normal outcome's error, by entry
    shift: Array | float  # the part of that error which the observed errors carry over
    error_scale: Array  # 1 / sqrt(weight), by subject
    points: tuple[Array, Array]  # x and the effects, with the fixed effects' error in both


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

    def curves(self) -> Iterator[Array]:
        """Batches (draws, entries) of what the predictive's `centre` estimates. New groups' effects are 0."""
        for batch in self.batches(np.random.default_rng(self._seed), has_new_effects=False):
            yield batch.curve + batch.shift

    def responses(self, trials: Array) -> Iterator[Array]:
        """Batches (draws, entries) of one new response, before any censoring."""
        predictive = self.predictive
        model = self._model
        rows = self._rows
        rng = np.random.default_rng(self._seed)
        noise_sd = 1.0 if predictive.kriging is None else np.sqrt(predictive.kriging.variance)
        for batch in self.batches(rng, has_new_effects=True):
            uniform = batch.uniforms[:, _ERROR, None]
            errors = special.ndtri(uniform) * batch.error_scale[:, predictive.subject] * noise_sd
            mean = inverse_link(model, rows, batch.curve)
            with np.errstate(invalid="ignore"):
                y = mean + simulation.error_sd(batch.log_sd, mean) * errors + batch.shift
            is_scored = model.equations.is_scored  # or else only the main predictor differs between the draws
            points = zip(*batch.points, strict=True) if is_scored else [(predictive.x, predictive.b)]
            y = simulation.with_laws_at(model, points, batch.curve, rows, y, trials, rng, uniform)
            for k, family in enumerate(model.equations.families):
                if isinstance(family, Gamma) and not is_scored:  # a scale family, whose entries can share a uniform
                    shape = simulation.family_parameters(model, predictive.x, k)[0] ** -2
                    entries = rows.outcome == k
                    y[:, entries] = mean[:, entries] * special.gammaincinv(shape, uniform) / shape
            yield y

    def batches(self, rng: np.random.Generator, has_new_effects: bool) -> Iterator[Batch]:
        n_entries = max(self._rows.n, self.predictive.evidence.rows.n if self._is_drawn else 0)
        size = max(_BATCH_CELLS // n_entries, _LEAST_BATCH)
        uniforms = self._uniforms(rng)
        for numbers in np.array_split(np.arange(self._n_draws), math.ceil(self._n_draws / size)):
            u = self._sample.draws((numbers + 0.5) / self._n_draws) if self._is_drawn else None
            yield self._batch(uniforms[numbers], u, has_new_effects)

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

    def _batch(self, uniforms: Array, u: Array | None, has_new_effects: bool) -> Batch:
        """`u` has draws of the known rows' spherical effects, or is None for those of the linearised model."""
        predictive = self.predictive
        model = self._model
        q = model.space.q
        normal = special.ndtri(uniforms)
        noise = normal[:, _EFFECTS : _EFFECTS + q]
        fixed_error = normal[:, _EFFECTS + q :][:, : model.space.n_fixed] @ self._root.T
        follows = fixed_error @ predictive.spread[0].T

        needs_weights = has_new_effects or u is None
        white = None
        if u is not None and (predictive.kriging is not None or needs_weights and model.spec.tails.is_heavy):
            white = predictive.evidence.white_residuals_at(u)
        error_scale, effect_scale = self._scales(uniforms, u, white if needs_weights else None)
        moves = self._linearised_moves(noise, effect_scale) if u is None else self._drawn_moves(u)
        expression = predictive.expression
        if has_new_effects:
            if model.space.skew:
                noise = skewed.mixed(model, predictive.x, -special.ndtri(uniforms[:, -1] / 2), noise)
                moves -= predictive.by_new_noise @ skewed.mean_along_path(model, predictive.x)
            moves += noise @ predictive.by_new_noise.T * effect_scale[:, subject_of_effect(self._rows)]
            expression = model.equations.predictor()
        curve, log_sd = self._through_curve(expression, predictive.b + moves, fixed_error, follows)
        x = predictive.x + np.pad(fixed_error, [(0, 0), (0, model.space.size - model.space.n_fixed)])
        points = x, np.ascontiguousarray(predictive.b + moves + follows)

        kriging = predictive.kriging
        if kriging is None:
            return Batch(uniforms, curve, log_sd, 0.0, error_scale, points)
        p = model.space.n_fixed
        fall = kriging.slopes[:, :p] @ fixed_error.T + predictive.along(kriging.slopes[:, p:], follows.T)
        if white is None:
            fall += predictive.along(kriging.slopes[:, p:], moves.T)
            shift = predictive.sd * (kriging.shift - fall.T)
        else:
            assert isinstance(predictive.target, Forecast)
            _, carried = predictive.target.regression(predictive.evidence, white)
            shift = simulation.error_sd(log_sd, curve) * (carried - fall).T
        return Batch(uniforms, curve, log_sd, shift, error_scale, points)

    def _scales(self, uniforms: Array, u: Array | None, white: Array | None) -> tuple[Array, Array]:
        """(draws, subjects): 1 / sqrt(weight) for the errors and for the effects."""
        evidence = self.predictive.evidence
        subjects = self.predictive.target.subjects
        if u is None or white is None:
            weights = evidence.weights.of(subjects)
            errors = weights.errors.quantile(uniforms[:, _ERROR_WEIGHT, None])
            effects = errors if weights.is_shared else weights.effects.quantile(uniforms[:, _EFFECT_WEIGHT, None])
        else:
            weights = evidence.weights_given_effects(evidence.distances_at(u, white)).of(subjects)
            errors = weights.errors.quantile(uniforms[:, _ERROR_WEIGHT]).T
            effects = errors if weights.is_shared else weights.effects.quantile(uniforms[:, _EFFECT_WEIGHT]).T
        return errors**-0.5, effects**-0.5

    def _linearised_moves(self, noise: Array, effect_scale: Array) -> Array:
        """(draws, effects): of the known groups' effects from their modes."""
        predictive = self.predictive
        scale = effect_scale
        if not predictive.evidence.weights.is_shared:
            scale = np.sqrt(take_or(predictive.evidence.inflation(), predictive.target.subjects, 1.0))
        return noise @ predictive.spread[1].T * scale[..., subject_of_effect(self._rows)]

    def _drawn_moves(self, u: Array) -> Array:
        return self.predictive.target.carried(self.predictive.evidence.moves_at(u).T).T

    def _through_curve(self, expression: Expr, b: Array, fixed_error: Array, follows: Array) -> tuple[Array, Array]:
        x = self.predictive.x
        at = repeatedly(self._rows, [expression, simulation.normal_log_sd(self._model)])
        b = np.ascontiguousarray(b)
        nudged = x + _STEP * np.pad(fixed_error, [(0, 0), (0, len(x) - fixed_error.shape[1])])
        curve, log_sd = np.stack([at(x, effects) for effects in b], axis=1)
        ahead = np.array([at(*point)[0] for point in zip(nudged, b + _STEP * follows, strict=True)])
        with np.errstate(invalid="ignore"):
            return curve + (ahead - curve) / _STEP, log_sd

"""What observed rows say about their random effects and weights, in the model linearised at the modes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nlmixed.core.by_draw import at_draws
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.correlated_rows import CorrelatedRows
from nlmixed.core.equations import WEIGHT
from nlmixed.core.space import Array
from nlmixed.core.variants import roughly_solved
from nlmixed.design.table import Index
from nlmixed.errors import DataError, listing
from nlmixed.estimation.integration.modes import find_modes, higher_modes
from nlmixed.formula.expression import Expr
from nlmixed.prediction import skewed
from nlmixed.prediction.crossed import CrossedEffects, ObservedEffects
from nlmixed.prediction.layout import effect_paths, loadings_of, subject_of_effect
from nlmixed.prediction.weights import Weights

_MOST_INFLATION = 4  # over 1 / E[weight]; a t distribution reaches it at 2.7 degrees of freedom
_STEP = 1e-5  # in standard errors, for forward differences
_MODE_TOLERANCE = 1e-7  # a tenth of the move that counts as settled
_SETTLED = 1e-12  # the squared move of a subject's spherical effects: a millionth of their sd
_MOST_MODE_STEPS = 500
_MOST_REWEIGHTINGS = 200
_UNDAMPED = 5  # reweightings, after which half steps break any cycle


class Spread(NamedTuple):
    """A change d in the fixed effects and standard normal z, one for each effect of a leaf's path, move the random
    effects from their modes by `by_fixed` d + `by_noise` z. That is exact for a linear model with normal tails.
    """

    by_fixed: Array  # (effects, p)
    by_noise: Array  # (effects, q), for weights of 1
    trace: Array  # of the spherical effects' covariance, by subject
    information: Array  # X' V^-1 X
    modes: Array  # of the linearised model
    spherical_noise: Array  # as `by_noise`, for the spherical effects; empty under crossing


class Evidence:
    """The fitted rows, or `over` others, with their spherical effects at u."""

    def __init__(self, model: CompiledModel, x: Array, u: Array, over: CorrelatedRows | None = None) -> None:
        self.model = model
        self.x = x
        self.u = u
        self.over = over or model.correlated
        self.rows = self.over.rows
        self.b = model.effects(x, u, self.rows)
        self._fitted = model.fitted_columns(x, self.b, self.rows)

    @cached_property
    def columns(self) -> Array:
        """[residual | X | Z]"""
        equations = self.model.equations
        outputs = [equations.working_residual, *equations.fixed_slopes, *equations.effect_slopes]
        return self.rows.evaluate(outputs, self.x, self.b, by_entry=True)

    @cached_property
    def sd(self) -> Array:
        return np.exp(self.rows.evaluate([self.model.equations.frozen_log_sd], self.x, None, self._fitted)[0])

    @cached_property
    def white(self) -> Array:
        """`columns`, scaled and decorrelated."""
        return self.over.whitener(self.x).whitened(self.columns / self.sd[:, None])

    def with_variances(self, x: Array) -> Evidence:
        """The same linearisation and weights under other variance parameters."""
        return _UnderOtherVariances(self, x)

    @property
    def sizes(self) -> Array:
        """(2, subjects): the numbers of entries and of random effects."""
        return np.diff([self.rows.grouping.entry_starts[0], self.rows.effect_start]).astype(float)

    @cached_property
    def distances(self) -> Array:
        """(2, subjects): the squared Mahalanobis distances of the errors and of the random effects."""
        grouping = self.rows.grouping
        if self.model.space.skew:
            effects = skewed.effect_distances(self.model, self.x, self.rows, self.u)
        else:
            effects = np.bincount(subject_of_effect(self.rows), self.u**2, grouping.n_subjects).astype(float)
        return np.array([grouping.sum_by_subject(self.white[:, 0] ** 2), effects])

    @cached_property
    def rough(self) -> CorrelatedRows:
        """The rows for draws, whose Monte Carlo error dwarfs that of a rough solution of differential equations."""
        return roughly_solved(self.over)

    def moves_at(self, u: Array) -> Array:
        """(draws, effects): b less its modes, at some draws of the spherical effects."""
        loadings = loadings_of(self.model, self.model.space.factor(self.x), self.rows)
        spherical_moves = np.ascontiguousarray((u - self.u).T)
        moves = np.zeros(spherical_moves.shape)
        for loading, seen in zip(loadings.T, effect_paths(self.rows).T, strict=True):
            moves += loading[:, None] * spherical_moves[seen]
        return moves.T

    def values_at(self, outputs: Sequence[Expr], u: Array) -> Array:
        """(outputs, entries, draws), at such draws."""
        return at_draws(self.rough.rows, outputs, self.x, (self.b + self.moves_at(u)).T)

    def white_residuals_at(self, u: Array) -> Array:
        """(entries, draws): the scaled and decorrelated residuals there."""
        equations = self.model.equations
        residual, log_sd = self.values_at([equations.working_residual, equations.log_sd], u)
        return self.over.whitener(self.x).whitened(residual * np.exp(-log_sd))

    def distances_at(self, u: Array, white_residuals: Array) -> Array:
        """(2, subjects, draws): `distances` at those draws."""
        if self.model.space.skew:
            effects = skewed.effect_distances(self.model, self.x, self.rows, u)
        else:
            effects = np.add.reduceat(u.T**2, self.rows.effect_start[:-1])
        return np.array([self.rows.grouping.sum_by_subject(white_residuals**2), effects])

    def deviances_at(self, u: Array) -> Array:
        """(subjects, draws): -2 log p(y, u) at those draws of symmetric effects, less a constant for each subject."""
        joint = self.model.equations.joint
        z, rest = self.values_at([joint.z, joint.c], u)
        with np.errstate(all="ignore"):
            distances = self.distances_at(u, self.over.whitener(self.x).whitened(z))
            return self.weights_given_effects(distances).deviance() + self.rows.grouping.sum_by_subject(rest)

    def weights_given_effects(self, distances: Array) -> Weights:
        """For effects that are drawn and not integrated out. They then count among what a shared weight has shown."""
        n, q = self.sizes
        sizes = np.array([n + q if self.model.spec.tails.is_shared else n, q])
        if distances.ndim > sizes.ndim:
            sizes = sizes[..., None]
        return Weights.given(self.model, self.x, sizes, distances)

    @cached_property
    def weights_at_modes(self) -> Weights:
        return Weights.given(self.model, self.x, self.sizes, self.distances)

    @cached_property
    def weights(self) -> Weights:
        """With the random effects integrated out. Separate weights then share the subject's degrees of freedom:
        the effects get as many as the data determine, and the errors the rest.
        """
        at_modes = self.weights_at_modes
        if at_modes.is_shared or not self.model.spec.tails.is_heavy:
            return at_modes
        n, q = self.sizes
        determined = np.clip(q - self._eliminated(at_modes.errors.mean() / at_modes.effects.mean()).trace, 0, n)
        return Weights.given(self.model, self.x, np.array([n - determined, determined]), self.distances)

    @cached_property
    def _inflations(self) -> Array:
        """(2, subjects): E[1 / weight] for the errors and the effects. Tails so heavy that it is near infinite are
        cut back to what gives about the right 95% interval.
        """
        laws = self.weights.errors, self.weights.effects
        return np.array([np.minimum(law.inverse_mean(), _MOST_INFLATION / law.mean()) for law in laws])

    @cached_property
    def crossed(self) -> CrossedEffects:
        if not self.model.equations.is_glm:
            return ObservedEffects(self.model, self.x, self.b)
        return CrossedEffects(self.model, self.x, self.b, self.columns, self.sd)

    @cached_property
    def spread(self) -> Spread:
        """Under crossing, `by_noise` holds for each group by itself, and `crossed` joins them."""
        if self.model.is_crossed:
            found = self.crossed
            trace = np.full(1, math.nan)
            return Spread(found.by_fixed, found.own_noise(), trace, found.information, found.modes, np.empty((0, 0)))
        return self._eliminated(self._inflations[1] / self._inflations[0], self._own_noise())

    def _own_noise(self) -> Array | None:
        """Under skewness a subject's own effects have a covariance that the linearised model does not give."""
        if self.model.space.skew is None:
            return None
        return skewed.own_roots(self.model, self.x, self.u, self.over) / np.sqrt(self.inflation())[:, None, None]

    def _eliminated(self, ratio: Array, own_noise: Array | None = None) -> Spread:
        """Eliminates the levels from the innermost out, then substitutes back, at a cost linear in the groups.

        `ratio` is each subject's weight for its errors over that for its effects.
        """
        model = self.model
        rows = self.rows
        grouping = self.rows.grouping
        q = model.space.q
        sizes = model.design.sizes
        subject = grouping.subject_of_entry
        is_glm = np.array([outcome.is_glm for outcome in model.spec.outcomes])
        root = (np.sqrt(ratio)[subject] * is_glm[rows.outcome])[:, None]
        factor = model.space.factor(self.x)
        stratum = model.strata_at(0, rows)
        p = 1 + model.space.n_fixed  # the working response, y - f + Z b, goes through as a first column of X
        fixed = self.white[:, :p] * root
        slopes = self.white[:, p:] * root
        fixed[:, 0] += np.einsum("nq,nq->n", slopes, self.b[rows.path])
        spherical = np.empty_like(slopes)
        for s, stratum_factor in enumerate(factor):
            spherical[stratum[subject] == s] = slopes[stratum[subject] == s] @ stratum_factor
        design = np.hstack([fixed, spherical])
        information = fixed.T @ fixed
        gram = np.empty((grouping.counts[-1], q, p + q))
        for a in range(q):
            gram[:, a] = np.add.reduceat(design * spherical[:, a, None], grouping.entry_starts[-1][:-1])
        if q and not is_glm.all():
            gram[:, :, 1:] += self._observed_gram(np.flatnonzero(~is_glm), ratio)
            information[:] = math.nan  # only least squares has a use for it

        stages = []
        for level in reversed(range(len(sizes))):
            first = sum(sizes[:level])
            cross = gram[:, first:, : p + first]
            covariance = np.linalg.inv(gram[:, first:, p + first :] + np.eye(sizes[level]))
            regression = covariance @ cross
            information -= np.tensordot(cross[:, :, :p], regression[:, :, :p], ([0, 1], [0, 1]))
            stages.append((regression, np.linalg.cholesky(covariance)))
            if level:
                left = gram[:, :first, : p + first] - np.swapaxes(cross[:, :, p:], 1, 2) @ regression
                gram = np.add.reduceat(left, grouping.children(level - 1, level)[:-1])

        loadings = np.empty((rows.n_effects, p + q))
        spherical_noise = np.empty((rows.n_effects, q))
        trace = np.zeros(grouping.n_subjects)
        path = np.empty((grouping.n_subjects, 0, p + q))
        for level, (regression, noise) in enumerate(reversed(stages)):
            span = slice(sum(sizes[:level]), sum(sizes[: level + 1]))
            owner = grouping.ancestors(0, level)
            path = path[grouping.ancestors(level - 1, level)] if level else path
            at_level = -regression[:, :, p:] @ path
            at_level[:, :, :p] -= regression[:, :, :p]
            at_level[:, :, p:][:, :, span] = noise if level or own_noise is None else own_noise
            path = np.concatenate([path, at_level], axis=1)
            loadings[rows.places[level]] = factor[:, span, span][stratum[owner]] @ at_level
            spherical_noise[rows.places[level]] = at_level[:, :, p:]
            trace += np.bincount(owner, np.square(at_level[:, :, p:]).sum(axis=(1, 2)))
        return Spread(loadings[:, 1:p], loadings[:, p:], trace, information[1:, 1:], -loadings[:, 0], spherical_noise)

    def _observed_gram(self, outcomes: Index, ratio: Array) -> Array:
        """(leaves, q, p + q): these outcomes' observed information on the spherical effects, with all effects."""
        model = self.model
        grouping = self.rows.grouping
        p = model.space.n_fixed
        values = self.rows.evaluate(model.equations.hessian_rows(outcomes), self.x, self.b, by_entry=True)
        starts = grouping.entry_starts[-1][:-1]
        subject = grouping.subject_of_entry[starts]
        gram = np.add.reduceat(values, starts).reshape(len(starts), model.space.q, -1) * ratio[subject, None, None]
        factor = model.space.factor(self.x)[model.strata_at(0, self.rows)[subject]]
        gram[:, :, p:] = gram[:, :, p:] @ factor
        return np.asarray(factor.swapaxes(1, 2) @ gram)

    def inflation(self) -> Array:
        """By subject: the ratio of the effects' conditional covariance to the one that `by_noise` gives."""
        return self._inflations[1]


class _UnderOtherVariances(Evidence):
    """Takes over what is to stay as it was, so that only `sd`, `white` and `spread` follow x."""

    def __init__(self, first: Evidence, x: Array) -> None:
        self.x = x
        self.model = first.model
        self.u = first.u
        self.over = first.over
        self.rows = first.rows
        self.b = first.b
        self._fitted = first._fitted
        self.columns = first.columns
        self.distances = first.distances
        self.weights_at_modes = first.weights_at_modes
        self.weights = first.weights
        self._inflations = first._inflations

    def _own_noise(self) -> None:
        """The linearised model's serves for the differences."""


def variance_steps(model: CompiledModel, covariance: Array) -> dict[int, Array]:
    """A step in x for differencing, for each variance parameter that has a standard error."""
    space = model.space
    steps = {}
    for k in range(space.n_fixed, space.size):
        if 0 < covariance[k, k] < math.inf:
            length = min(math.sqrt(covariance[k, k]), math.inf if k < space.theta.stop else 1)
            steps[k] = np.zeros(space.size)
            steps[k][k] = _STEP * length
    return steps


def conditional_modes(
    model: CompiledModel, x: Array, over: CorrelatedRows, u: Array, reweighted: bool, is_near: bool = False
) -> Array:
    """The spherical effects of other rows, from u. `reweighted` defines them as the linearising methods do: by least
    squares, with the errors' variances held at those of the solution. Skewed effects are their conditional means.
    Unless u `is_near` the highest modes, others are searched for too.
    """
    if model.space.skew:
        return skewed.conditional_means(model, x, u, over)
    rows = over.rows
    equations = model.equations
    for step in range(_MOST_REWEIGHTINGS if rows.n_effects else 0):
        with np.errstate(over="ignore"):
            weight = np.exp(-rows.evaluate([equations.log_sd], x, model.effects(x, u, rows))[0])
        joint = equations.weighted if reweighted else equations.joint
        density = model.density(x, joint, model.tails(x), {WEIGHT.value: weight}, over)
        if density is None:
            raise DataError("The fitted correlation is not positive definite at the history's times. Check them.")
        modes = find_modes(density, rows, u, _MODE_TOLERANCE, _MOST_MODE_STEPS)
        looks_further = step == 0 and not (model.is_normal or is_near)
        if looks_further and (higher := higher_modes(density, rows, modes.u, density)) is not None:
            modes = find_modes(density, rows, higher, _MODE_TOLERANCE, _MOST_MODE_STEPS)
        is_moving = reweighted & (np.bincount(subject_of_effect(rows), (modes.u - u) ** 2) > _SETTLED)
        is_lost = (modes.converged == 0) | ~np.isfinite(modes.value)
        if not (is_moving | is_lost).any():
            return modes.u
        if not is_moving.any() or step == _MOST_REWEIGHTINGS - 1:
            raise DataError(
                f"The random effects of {listing(rows.grouping.index()[is_moving | is_lost].tolist())} cannot be "
                "found from the history. Check that its values and units are like those of the fit."
            )
        u = modes.u if step < _UNDAMPED else (u + modes.u) / 2
    return u

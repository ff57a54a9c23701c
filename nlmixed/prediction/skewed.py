"""Skewed random effects after a fit: new ones, their distances, and draws of a known subject's."""

from __future__ import annotations

import math

import numpy as np

from nlmixed._kernels.effect_moves import Effects
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.correlated_rows import CorrelatedRows
from nlmixed.core.space import Array
from nlmixed.core.unfolded import half_mean
from nlmixed.design.rows import Rows
from nlmixed.errors import DataError, listing
from nlmixed.estimation.integration.joint_density import JointDensity
from nlmixed.estimation.integration.modes import find_modes
from nlmixed.estimation.integration.skewed import effect_moments
from nlmixed.prediction.layout import subject_of_effect

_MODE_TOLERANCE = 1e-6  # posterior standard deviations
_MOST_MODE_STEPS = 200
_PROPOSAL_MODES = 0.1  # posterior standard deviations: a chain's mode only centres its proposals
_WARM_UP = 200  # sweeps that tune each subject's stride
_GAIN = 0.1  # of that tuning
_SWEEPS = 3  # between two draws: each takes an independent proposal more often than not
_MOST_CELLS = 10_000_000  # draws times effects, past which there are fewer draws
_LEAST_DRAWS = 250


def _loadings(model: CompiledModel, x: Array) -> Array:
    assert model.space.skew is not None
    return model.space.skew.loadings(x)


def mixed(model: CompiledModel, x: Array, half: Array, normal: Array) -> Array:
    """Spherical effects at a weight of 1, before their mean is taken off.

    `half` has values of |z0|. `normal` has one more axis, with the first effects of a path or all of them.
    """
    loadings = _loadings(model, x)
    size = len(loadings)
    found = normal.copy()
    found[..., :size] = half[..., None] * loadings[:, 0] + normal[..., :size] @ loadings[:, 1:].T
    return found


def lean_along_path(model: CompiledModel, x: Array) -> Array:
    """The spherical effects of a path by |z0|."""
    return mixed(model, x, np.ones(()), np.zeros(model.space.q))


def mean_along_path(model: CompiledModel, x: Array) -> Array:
    """What is taken off, once `mixed` has been divided by the root of the weight."""
    return half_mean(model, x) * lean_along_path(model, x)


def mean_from_location(model: CompiledModel, x: Array, rows: Rows) -> Array:
    """By effect: how far the mean of b lies from the point about which the weight scales it."""
    places = rows.places[0]
    found = np.zeros(rows.n_effects)
    found[places] = (model.space.factor(x)[0] @ mean_along_path(model, x))[: places.shape[1]]
    return found


def new_effects(model: CompiledModel, x: Array, normal: Array, weight: Array, rng: np.random.Generator) -> Array:
    """(subjects, effects): their own spherical effects, from standard normal numbers and their weights."""
    half = np.abs(rng.standard_normal(len(normal)))
    return mixed(model, x, half, normal) / np.sqrt(weight)[:, None] - mean_along_path(model, x)[: normal.shape[1]]


def excess_loading(model: CompiledModel, x: Array, inflation: float) -> Array:
    """The vector e for which a path's effects have the covariance `inflation` D + e e'.

    The weight scales the mean of |z0| too, which adds Var(1 / sqrt(w)) E[|z0|]^2 Delta Delta'.
    """
    if model.space.skew is None or not model.spec.tails.is_heavy or inflation == math.inf:
        return np.zeros(model.space.q)
    variance = max(inflation * 2 / math.pi - half_mean(model, x) ** 2, 0)
    return math.sqrt(variance) * model.space.factor(x)[0] @ lean_along_path(model, x)


def effect_distances(model: CompiledModel, x: Array, rows: Rows, u: Array) -> Array:
    """(subjects, ...) for u of (..., effects): squared distances from the location, under the scale matrix.

    They have the same distribution as without skewness.
    """
    loadings = _loadings(model, x)
    places = rows.places[0]
    located = u[..., places] + half_mean(model, x) * loadings[:, 0]
    squares = u**2
    squares[..., places] = located * (located @ np.linalg.inv(loadings @ loadings.T))
    return np.add.reduceat(squares.T, rows.effect_start[:-1])


def least_distant(model: CompiledModel, x: Array, u: Array) -> Array:
    """The effects at which the distances of the errors and of the effects add up to that of the responses."""
    joint = JointDensity(model, {})
    modes = find_modes(joint.at(x), joint.rows, joint.effects.unfold(x, u), _MODE_TOLERANCE, _MOST_MODE_STEPS)
    return joint.effects.fold(x, modes.u)


def conditional_means(model: CompiledModel, x: Array, u: Array, over: CorrelatedRows) -> Array:
    """The spherical effects of other rows than the fitted ones. The searches for their modes begin at u."""
    means = effect_moments(model, x, u, over).mean
    if (is_lost := np.bincount(subject_of_effect(over.rows), np.isnan(means)) > 0).any():
        raise DataError(
            f"The random effects of {listing(over.rows.grouping.index()[is_lost].tolist())} cannot be found from the "
            "history. Check that its values and units are like those of the fit."
        )
    return means


def own_roots(model: CompiledModel, x: Array, u: Array, over: CorrelatedRows) -> Array:
    """(subjects, effects, effects): a root of the conditional covariance of each subject's own spherical effects."""
    values, vectors = np.linalg.eigh(np.nan_to_num(effect_moments(model, x, u, over).covariance))
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0))[:, None, :])


def conditional_draws(model: CompiledModel, x: Array, u: Array, over: CorrelatedRows, n_draws: int, seed: int) -> Array:
    """(draws, effects): the spherical effects given the rows `over`, in order of each subject's first.

    They come from the sampler's moves, which keep to the effects' range as an importance sample would not. For a linear
    model with normal tails they are independent. There are fewer than `n_draws` if so many would not fit in memory.
    """
    joint = JointDensity(model, {}, over=over)
    effects = joint.effects
    rows = over.rows
    rng = np.random.default_rng([seed, 1])
    density = effects.density(x, model.tails(x), with_slopes=False)
    chain = Effects(density, joint.values, effects.unfold(x, u), _PROPOSAL_MODES, effects.is_normal)
    strides = np.ones(rows.grouping.n_subjects)
    if chain.follow(None, rng, strides, _GAIN, 1 if effects.is_normal else _WARM_UP) is None:
        raise DataError("The rows have no density near the estimated random effects. Check their values and units.")
    count = min(n_draws, max(_MOST_CELLS // rows.n_effects, _LEAST_DRAWS))
    n_sweeps = 1 if effects.is_normal else _SWEEPS
    drawn = effects.fold(x, np.array([chain.follow(chain, rng, strides, 0, n_sweeps) for _ in range(count)]))
    order = np.argsort(drawn[:, rows.effect_start[:-1]], axis=0)
    return np.take_along_axis(drawn, order[:, subject_of_effect(rows)], axis=0)

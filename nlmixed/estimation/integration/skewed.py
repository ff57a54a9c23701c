"""The mean and the covariance of skewed random effects, given each subject's rows.

A skewed distribution's mode is not its mean, and under an infinite skewness it can lie on the edge of the range. So
such a model's effects are predicted by their conditional means, which average to 0 over the population.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nlmixed._kernels import integrate, threads
from nlmixed._kernels.integrate import Rule
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.correlated_rows import CorrelatedRows
from nlmixed.core.space import Array
from nlmixed.estimation.estimate import SUBJECT_MOMENTS, Estimate, Likelihood
from nlmixed.estimation.integration import marginal
from nlmixed.estimation.integration.joint_density import JointDensity

_MODE_TOLERANCE = 1e-7  # posterior standard deviations
_MOST_GRID_DIMENSIONS = 5  # past which a grid has too few points on an axis
_DRAWS = 4000  # in its place: a mean's Monte Carlo error is then at most about 2% of its standard deviation


class EffectMoments(NamedTuple):
    """Of the spherical effects u. A subject whose rows have no density has NaN."""

    mean: Array
    covariance: Array  # (subjects, effects, effects), of a subject's own
    unseen_squares: Array  # by subject: the mean square of the part of the unfolded effects that does not reach u


def _rule(joint: JointDensity) -> Rule:
    """For the joint's own rows, which may have more groups in a subject than the fitted ones."""
    model = joint.model
    dimensions = joint.rows.layout.most_effects
    if dimensions > _MOST_GRID_DIMENSIONS:
        return marginal.importance_rule(model, _DRAWS, 0, joint.rows)
    return marginal.quadrature_rule(model, marginal.default_points(model, dimensions), dimensions=dimensions)


def effect_moments(model: CompiledModel, x: Array, u: Array, over: CorrelatedRows | None = None) -> EffectMoments:
    """On the fitted rows, or `over` others. The searches for the modes begin at u."""
    skew = model.space.skew
    assert skew is not None
    joint = JointDensity(model, {}, over=over)
    rows = joint.rows
    n_subjects = rows.grouping.n_subjects
    moments = np.zeros((rows.n_effects, 1 + rows.layout.q))
    deviances = np.full(n_subjects, math.inf)
    if (density := joint.at(x)) is not None:
        rule = marginal.at_modes(_rule(joint), marginal.modes_of(joint, x, u))
        arguments = density, joint.values, rule, _MODE_TOLERANCE, joint.effects.unfold(x, u), moments, deviances
        threads.run(integrate.effect_moments, n_subjects, joint.cost(joint.values, rule.count), *arguments)
    moments[np.repeat(deviances == math.inf, np.diff(rows.effect_start))] = np.nan

    of_subjects = moments[rows.places[0]]  # each effect has its mean, then its row of a triangle of second moments
    means = of_subjects[:, :, 0]
    lower = of_subjects[:, :, 1 : 2 + skew.size]
    squares = lower + np.tril(lower, -1).swapaxes(1, 2)
    loadings = skew.loadings(x)
    covariance = loadings @ (squares - means[:, :, None] * means[:, None, :]) @ loadings.T
    unseen = np.linalg.svd(loadings)[2][-1]
    return EffectMoments(joint.effects.fold(x, moments[:, 0].copy()), covariance, unseen @ squares @ unseen)


def _subject_moments(model: CompiledModel, estimate: Estimate, found: EffectMoments) -> Array:
    """The kernels' distance of the effects counts all their parts, which are one more."""
    joint = JointDensity(model, {})
    rule = marginal.at_modes(_rule(joint), marginal.modes_of(joint, estimate.x, estimate.u))
    moments = marginal.integral(joint, rule, estimate.x, estimate.u, False).moments
    moments[:, SUBJECT_MOMENTS.index("effect_distance")] -= found.unseen_squares
    return moments


def complete(model: CompiledModel, estimate: Estimate) -> None:
    """Puts the conditional means in the modes' place, and says what the method was worth."""
    found = effect_moments(model, estimate.x, estimate.u)
    estimate.subject_moments = _subject_moments(model, estimate, found) if model.spec.tails.is_heavy else None
    estimate.u = np.where(np.isnan(found.mean), estimate.u, found.mean)
    if estimate.kind is Likelihood.EXACT and not estimate.traits.draws:
        estimate.algorithm = "Newton-Raphson on the closed form"
    if estimate.kind is Likelihood.LAPLACE and not marginal.is_exact(model):
        estimate.notes.append("With skewed effects Laplace's method is rough. Confirm the fit by 'agq' or 'saem'.")

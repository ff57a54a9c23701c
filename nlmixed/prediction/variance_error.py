"""What the error in the variance parameters adds to a prediction's, by the delta method (Booth and Hobert 1998).

A group's random effects are shrunk by an amount that follows those parameters, and some predictions read them directly.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nlmixed.core.space import Array
from nlmixed.errors import DataError
from nlmixed.formula.derivative import gradient
from nlmixed.formula.expression import coefficient
from nlmixed.prediction.evidence import Evidence, conditional_modes, variance_steps
from nlmixed.prediction.joint_censoring import CensoredEvidence
from nlmixed.prediction.predictive import Predictive

_STEP = 0.01  # in standard errors: wide, since each end of the difference is a search with a tolerance
_MODE_TOLERANCE = 1e-7  # in the effects' conditional standard deviations


class Factors(NamedTuple):
    """A and B, by entry, for which A B' is a covariance or a part of one."""

    left: Array
    right: Array

    @property
    def variance(self) -> Array:
        return np.asarray(np.einsum("nk,nk->n", self.left, self.right))

    @property
    def covariance(self) -> Array:
        return self.left @ self.right.T


def added_error(predictive: Predictive, covariance: Array, has_modes: bool) -> Factors:
    """From the `covariance` of x. Only if the fit `has_modes` of the density is it known how the effects follow x."""
    model = predictive.model
    p = model.space.n_fixed
    slopes = np.zeros((predictive.rows.n, len(covariance) - p))
    if predictive.quantity is not None and slopes.size:
        outputs = gradient(predictive.quantity, [coefficient(k) for k in range(p, len(covariance))])
        slopes += predictive.rows.evaluate(outputs, predictive.x, predictive.b, by_entry=True)
    if predictive.level and has_modes and not model.spec.tails.is_skewed:
        moves = predictive.target.carried(_effect_slopes(predictive.evidence, covariance))
        slopes += predictive.along(predictive._slopes[:, p:], moves)
    with_fixed = predictive.total_slopes @ covariance[:p, p:]
    return Factors(np.hstack([slopes, with_fixed]), np.hstack([with_fixed + slopes @ covariance[p:, p:], slopes]))


def _effect_slopes(evidence: Evidence, covariance: Array) -> Array:
    """(effects, variance parameters): the derivatives of the estimated random effects."""
    space = evidence.model.space
    slopes = np.zeros((evidence.rows.n_effects, space.size))
    for k in variance_steps(evidence.model, covariance):
        length = _STEP * min(math.sqrt(covariance[k, k]), math.inf if k < space.theta.stop else 1)
        step = length * np.eye(space.size)[k]
        change = _effects_at(evidence, evidence.x + step) - _effects_at(evidence, evidence.x - step)
        slopes[:, k] = change / (2 * length)
    return slopes[:, space.n_fixed :]


def _effects_at(evidence: Evidence, x: Array) -> Array:
    model = evidence.model
    if isinstance(evidence, CensoredEvidence):
        return evidence.effects_at(x)
    if not model.is_crossed:
        u = conditional_modes(model, x, evidence.over, evidence.u, reweighted=False, is_near=True)
        return model.effects(x, u, evidence.rows)
    from nlmixed.estimation.crossed.conditional import Conditional

    mode = Conditional(model, model.equations.joint, x).mode(evidence.u, _MODE_TOLERANCE)
    if mode is None:
        raise DataError(
            "The random effects have no mode beside the estimates, so they have no errors. Refit the model."
        )
    return mode.point.b

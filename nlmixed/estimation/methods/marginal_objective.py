"""An integrated likelihood, as an objective of the trust region."""

from __future__ import annotations

import math

import numpy as np

from nlmixed._kernels.integrate import Rule
from nlmixed.core.space import Array, Held
from nlmixed.estimation.integration import marginal
from nlmixed.estimation.integration.joint_density import JointDensity
from nlmixed.estimation.integration.marginal import Integral
from nlmixed.estimation.optimise.curvature import Curvature
from nlmixed.estimation.optimise.joint import JointObjective
from nlmixed.estimation.optimise.trust_region import Minimum

_SUBJECTS_BY_AXIS = 30  # from so many, the scores' outer product is near the Hessian
_RIDGE = 0.01  # on that product, in a chart's units: it is singular at a variance of 0
_STATIONARY = 0.01  # a squared distance, in standard errors, from a point with no gradient


def _is_near_a_saddle(hessian: Array, gradient: Array) -> bool:
    if not (hessian.size and np.isfinite(hessian).all()):
        return False
    values, vectors = np.linalg.eigh(hessian)
    distance = np.sum((gradient @ vectors) ** 2 / (np.abs(values) + _RIDGE)) / 2
    return bool(values[0] < 0 and distance < _STATIONARY)


class MarginalObjective(JointObjective):
    """The Hessian is from differences of the analytic gradient, under `hessian_rule` if that is given."""

    hessian_steps = (1e-4,)  # one way only, since each costs an integral

    def __init__(self, joint: JointDensity, curvature: Curvature, u: Array, held: Held, rule: Rule) -> None:
        # So that a step along any axis moves each subject's mode about equally.
        super().__init__(curvature, held, fixed_unit=math.sqrt(joint.model.rows.grouping.n_subjects))
        self.joint = joint
        self.rule = rule
        self.hessian_rule: Rule | None = None
        self.u = u

    def at(self, z: Array, rule: Rule | None = None) -> Integral:
        rule = marginal.cheapest_equal(self.model, rule or self.rule)
        return marginal.integral(self.joint, rule, self.chart.point(z), self.u, True)

    def at_x(self, x: Array, u: Array) -> Integral:
        """At a point that need not lie in the chart."""
        return marginal.integral(self.joint, self.rule, x, u, True)

    def gradient(self, z: Array, point: Integral) -> Array:
        self.u = point.u  # only an accepted point is asked for its gradient
        return point.score @ self.chart.jacobian(z)

    def nearby_gradient(self, z: Array) -> Array | None:
        there = self.at(z, self.hessian_rule)
        return there.score @ self.chart.jacobian(z) if there.deviance < math.inf else None

    def hessian(self, z: Array, point: Integral | None) -> Array:
        if self.hessian_rule is None:
            return super().hessian(z, point)
        hessian = super().hessian(z, None)
        if point is None or not _is_near_a_saddle(hessian, self.gradient(z, point)):
            return hessian
        # Where the likelihood is nearly flat, fewer draws can show a saddle that is not there. No step would leave it.
        self.hessian_rule = None
        return super().hessian(z, point)

    def last_hessian(self, minimum: Minimum[Integral]) -> Array:
        """Under a `hessian_rule` the Monte Carlo error is far larger than that of differences taken one way."""
        return super().last_hessian(minimum) if self.hessian_rule is None else minimum.hessian

    def guess(self, point: Integral) -> Array | None:
        size = self.chart.size
        if len(point.scores) <= _SUBJECTS_BY_AXIS * size:
            return super().guess(point) if self.hessian_rule is None else None
        axes = self.chart.jacobian(np.zeros(size))
        return axes.T @ (point.scores.T @ point.scores) @ axes / 2 + _RIDGE * np.eye(size)

"""Gauss-Hermite quadrature with the nodes of the random effects' own distribution (Davidian, equation 9.94).

Where a subject's posterior is narrower than the gaps between the nodes, this likelihood has ripples that move its
maximum and spoil its curvature. So each fit is compared with the adaptive rule.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from nlmixed._kernels import fixed_nodes, threads
from nlmixed._kernels.integrate import Rule
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.estimation.estimate import Estimate, Settings, plain_quadrature_text
from nlmixed.estimation.integration import accuracy, marginal
from nlmixed.estimation.integration.joint_density import JointDensity
from nlmixed.estimation.integration.marginal import Integral
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.methods import integrated
from nlmixed.estimation.methods.ascent import linearised_at
from nlmixed.estimation.methods.marginal_objective import MarginalObjective
from nlmixed.estimation.optimise.curvature import Curvature
from nlmixed.estimation.optimise.joint import Maximum
from nlmixed.estimation.starts.start import Start

_USUAL_NODES = 10_000  # for a subject, by default
_FEWEST_POINTS = 3
_SAME_ESTIMATE = 0.1  # in standard errors
_SAME_ERROR = 0.05  # relative: a standard error that is too small by so much takes a 95% interval to 94%


def default_points(model: CompiledModel) -> int:
    points = round(_USUAL_NODES ** (1 / model.n_dimensions))
    return min(max(points, _FEWEST_POINTS), marginal.MOST_POINTS)


class _PlainObjective(MarginalObjective):
    """The integral does not use the modes, so they are found only at the start and the end, by Laplace's rule."""

    def __init__(self, joint: JointDensity, curvature: Curvature, u: Array, held: Held, n_points: int) -> None:
        super().__init__(joint, curvature, u, held, marginal.quadrature_rule(joint.model, 1))
        self.nodes, self.log_weights = marginal.hermite_nodes(n_points)
        self.at_modes = marginal.integral(joint, self.rule, curvature.x, u, False)

    def at(self, z: Array, rule: Rule | None = None) -> Integral:
        joint = self.joint
        x = self.chart.point(z)
        if (density := joint.at(x)) is None:
            return replace(self.at_modes, x=x, deviance=math.inf)
        n_subjects = len(self.at_modes.deviances)
        deviances = np.empty(n_subjects)
        scores = np.zeros((n_subjects, len(x)))
        cost = joint.cost(joint.slopes, len(self.nodes) ** self.model.n_dimensions)
        arguments = density, joint.slopes, joint.places(x), self.nodes, self.log_weights, deviances, scores
        threads.run(fixed_nodes.plain_quadrature, n_subjects, cost, *arguments)
        deviance = float(deviances.sum()) if np.isfinite(deviances).all() else math.inf
        return replace(self.at_modes, x=x, deviances=deviances, scores=scores, deviance=deviance)

    def maximise(self, *arguments: Any, **options: Any) -> Maximum:
        maximum = super().maximise(*arguments, **options)
        end = maximum.minimum.point
        self.at_modes = marginal.integral(self.joint, self.rule, end.x, self.u, False)
        self.u = end.u = self.at_modes.u
        end.modes_converged = self.at_modes.modes_converged
        return maximum


def fit(start: Start, settings: Settings) -> Estimate:
    """From the maximum of Laplace's approximation, which has no ripples to be caught in."""
    nesting = start.solution.nesting
    model = nesting.model
    n_points = settings.options.get("n_points", default_points(model))
    near = integrated.fit(start, replace(settings, method="laplace", options={}))
    joint = JointDensity(model, settings.held)
    objective = _PlainObjective(joint, linearised_at(nesting, near.x, near.u), near.u, near.held, n_points)
    estimate = integrated.maximise(objective, nesting, settings, [(math.nan, near.x)])
    estimate.likelihood = plain_quadrature_text(n_points)
    estimate.options["n_points"] = n_points
    estimate.subject_moments = None
    _compare_with_adaptive(estimate, joint, nesting, n_points)
    return estimate


def _compare_with_adaptive(estimate: Estimate, joint: JointDensity, nesting: Nesting, n_points: int) -> None:
    """Gives the estimate its error, and a warning if that rule has another maximum or other standard errors."""
    model = joint.model
    x = estimate.x
    u = estimate.u
    rule = marginal.at_modes(
        marginal.quadrature_rule(model, marginal.default_points(model)), marginal.modes_of(joint, x, u)
    )
    adaptive = MarginalObjective(joint, linearised_at(nesting, x, u), u, estimate.held, rule)
    minimum, covariance, _ = adaptive.maximise(maxiter=0, tol=0)
    error = abs(estimate.llf + minimum.point.deviance / 2)
    estimate.llf_error = error if error > accuracy.UNSEEN else 0.0
    is_compared = estimate.covariance.diagonal() > 0
    if estimate.boundary:  # the variances' own errors then mean little
        is_compared[model.space.n_fixed :] = False
    errors = np.sqrt(covariance.diagonal()[is_compared])
    moves = np.abs(covariance @ minimum.point.score / 2)[is_compared] / errors
    changes = np.abs(np.sqrt(estimate.covariance.diagonal()[is_compared]) / errors - 1)
    if not (error < accuracy.WORTH_A_NOTE and np.all(moves < _SAME_ESTIMATE) and np.all(changes < _SAME_ERROR)):
        worst = np.nan_to_num(changes, nan=1).max(initial=0)
        estimate.warn(
            f"{n_points} fixed nodes for each effect are too few for these data. Beside the adaptive rule, the "
            f"log-likelihood is off by {error:.2g} and a standard error by {worst:.0%}. Use method='agq'."
        )

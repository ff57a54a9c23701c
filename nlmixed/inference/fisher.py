"""The expected information of all parameters in the linearised model: Wang's (2015) equation 30.

It is X' V^-1 X for the fixed effects, and tr(V^-1 dV_a V^-1 dV_b) / 2 for the variance parameters a and b. Between the
two it is 0. Under REML, V^-1 gives way to the matrix that also projects out the fixed effects.
"""

from __future__ import annotations

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.estimation.checks.information import linearised_model, with_unknown
from nlmixed.estimation.estimate import Estimate
from nlmixed.estimation.linear import by_pattern
from nlmixed.estimation.linear.linear_model import Solution
from nlmixed.estimation.optimise import trust_region
from nlmixed.estimation.optimise.chart import Chart, variance_chart
from nlmixed.inference.whitened_model import WhitenedModel


def covariance(model: CompiledModel, estimate: Estimate) -> Array:
    """Of x. A direction with no information, as at a boundary, counts as known."""
    solution = linearised_model(model, estimate).solve(estimate.x)
    if solution is None or solution.is_singular:
        return np.full_like(estimate.covariance, np.nan)
    at_an_end = [k for k in estimate.boundary if k >= model.space.theta.stop]
    chart = variance_chart(solution, estimate.held, without_scale=False)
    chart = Chart(model.space, estimate.x, estimate.held, chart.axes[:, ~chart.axes[at_an_end].any(axis=0)])
    jacobian = chart.jacobian(np.zeros(chart.size))
    result = jacobian @ trust_region.inverse_curvature(_twice_information(solution, chart))[0] @ jacobian.T
    result[np.ix_(solution.free, solution.free)] = solution.inverse_root @ solution.inverse_root.T
    return with_unknown(result, estimate)


def _twice_information(solution: Solution, chart: Chart) -> Array:
    """Along the chart's axes, of which those that move D come first."""
    space = chart.space
    origin = np.zeros(chart.size)
    jacobian = chart.jacobian(origin)
    if point := by_pattern.point_at(solution.linear_model, solution.x):
        axes = jacobian[space.n_fixed :]
        return np.asarray(axes.T @ point.expected_hessian() @ axes)
    whitened = WhitenedModel(solution.linear_model, solution.x, "cov_type='fisher'", "Use 'expected' or 'observed'.")
    n_in_d = np.count_nonzero(chart.axes[space.theta].any(axis=0))
    factor = space.factor(chart.point(origin))
    halves = [space.factor(axis) @ factor.transpose(0, 2, 1) for axis in jacobian.T[:n_in_d]]
    effects = [whitened.by_group(half + half.transpose(0, 2, 1)) for half in halves]
    errors = whitened.error_changes(Chart(space, solution.x, chart.held, chart.axes[:, n_in_d:]))
    return whitened.twice_information(effects, errors, solution.nesting.reml)

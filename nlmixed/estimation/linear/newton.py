"""Newton-Raphson on the linear model's profiled deviance (Lindstrom and Bates 1988, section 3)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from nlmixed._kernels.factorisation import VarianceObjective
from nlmixed.core.space import Array, Held
from nlmixed.estimation.linear import by_pattern, scoring
from nlmixed.estimation.linear.linear_model import LinearModel, Solution
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.optimise import chart as charts
from nlmixed.estimation.optimise import trust_region
from nlmixed.estimation.optimise.chart import Chart

Record = Callable[[Solution], object]


def can_profile(nesting: Nesting, held: Held) -> bool:
    """Whether all standard deviations are free to grow together."""
    space = nesting.model.space
    for k in held:
        if k in space.sigmas or space.theta.start <= k < space.theta.stop:
            return False
    return nesting.has_one_scale


def variance_chart(solution: Solution, held: Held) -> Chart:
    solution.prepare_derivatives()
    return charts.variance_chart(solution, held, can_profile(solution.nesting, held))


def objective(linear_model: LinearModel, chart: Chart, profile: bool, record: Record | None = None) -> Any:
    """The compiled deviance in the chart's coordinates. Its nesting must solve no other linear model meanwhile."""
    n_in_d = np.count_nonzero(chart.axes[chart.space.theta].any(axis=0))

    def record_at(x: Array) -> None:
        if record is not None and (solution := linear_model.solve(x, profile)) is not None:
            record(solution)

    return VarianceObjective(linear_model.factorisation(), chart, n_in_d, profile, record and record_at)


@dataclass(frozen=True)
class Maximum:
    """Where Newton's method stopped."""

    solution: Solution
    chart: Chart
    minimum: trust_region.Minimum[Any]
    scale_slopes: Array  # of the log multiplier, in the chart

    @property
    def converged(self) -> bool:
        return self.minimum.converged

    def covariance(self) -> tuple[Array, Array]:
        """That of x, and the directions in x along which the likelihood is flat."""
        solution = self.solution
        space = self.chart.space
        if not np.isfinite(self.minimum.hessian).all():
            return np.full((space.size, space.size), np.nan), np.empty((space.size, 0))
        in_chart, flat = trust_region.inverse_curvature(self.minimum.hessian)
        jacobian = self.chart.jacobian(self.minimum.z).copy()
        along_scale = np.zeros(space.size)
        if solution.profile:
            along_scale[space.theta] = solution.x[space.theta] * solution.multiplier
            along_scale[space.sigmas] = 1
            jacobian[space.theta] *= solution.multiplier
            jacobian += along_scale[:, None] * self.scale_slopes
        # The multiplier's own error is independent of z's, with the variance 1 / (2 N) in its log.
        of_scale = along_scale[:, None] * along_scale / (2 * solution.nesting.n_effective)
        result = jacobian @ in_chart @ jacobian.T + of_scale
        fixed = solution.multiplier * solution.inverse_root
        free = np.array(solution.free, np.intp)
        result[free[:, None], free] = fixed @ fixed.T
        return result, jacobian @ flat


def maximise(
    solution: Solution,
    chart: Chart,
    maxiter: int,
    tol: float,
    hessian: Array | None = None,
    confirm: bool = True,
    record: Record | None = None,
    may_profile: bool = True,
) -> Maximum:
    """From a solution at the chart's origin. The other arguments are those of `trust_region.search`."""
    profile = may_profile and can_profile(solution.nesting, chart.held)
    if solution.model.is_crossed:
        return _by_average_information(solution, chart, profile, maxiter, tol, confirm, record)
    if chart.is_linear and chart.size and by_pattern.is_quicker(solution):
        return _by_pattern(solution, chart, profile, maxiter, tol, record)
    return _by_hessian(solution, chart, profile, maxiter, tol, hessian, confirm, record)


def _by_average_information(
    solution: Solution, chart: Chart, profile: bool, maxiter: int, tol: float, confirm: bool, record: Record | None
) -> Maximum:
    """The true Hessian is found only to confirm the maximum, or where those steps do not reach it."""
    from nlmixed.estimation.crossed.approach import AverageInformation

    linear_model = solution.linear_model
    reached = [solution]

    def record_at(point: trust_region.Point) -> None:
        reached.append(linear_model.solve(point.x, profile) or solution)
        if record is not None:
            record(reached[-1])

    rough = AverageInformation(linear_model.factorisation(), chart, profile)
    near = trust_region.approach(rough, chart.size, maxiter, tol, None, record_at)
    if near.converged and not confirm:
        return Maximum(reached[-1], chart, near, np.zeros(chart.size))
    chart = variance_chart(reached[-1], chart.held)
    found = _by_hessian(reached[-1], chart, profile, maxiter + 1 - len(reached), tol, None, confirm, record)
    return replace(found, minimum=replace(found.minimum, fall=found.minimum.fall + near.fall))


def _by_hessian(
    solution: Solution,
    chart: Chart,
    profile: bool,
    maxiter: int,
    tol: float,
    hessian: Array | None,
    confirm: bool,
    record: Record | None,
) -> Maximum:
    linear_model = solution.linear_model
    deviance = objective(linear_model, chart, profile, record)
    minimum = trust_region.search(deviance, maxiter, tol, hessian, confirm)
    x = chart.point(minimum.z)
    if profile != solution.profile or not np.array_equal(x, solution.x):
        solution = linear_model.solve(x, profile) or solution
    return Maximum(solution, chart, minimum, deviance.scale_slopes)


def _by_pattern(
    solution: Solution, chart: Chart, profile: bool, maxiter: int, tol: float, record: Record | None
) -> Maximum:
    def record_at(point: by_pattern.PatternPoint) -> None:
        if record is not None:
            record(point.solution)

    first = by_pattern.point_at(solution.linear_model, chart.origin, profile)
    if first is None:
        return _by_hessian(solution, chart, profile, maxiter, tol, None, True, record)
    near = first
    steps_left = maxiter
    serial = solution.model.spec.serial
    if serial and serial.structure._is_free_form:
        for near in islice(scoring.approach(first, chart.held), maxiter):
            record_at(near)
            steps_left -= 1
    chart = chart.moved(near.solution.x)
    deviance = by_pattern.PatternObjective(solution.linear_model, chart, profile)
    minimum = trust_region.minimise(deviance, chart.size, steps_left, tol, near, record=record_at)
    minimum = replace(minimum, fall=minimum.fall + first.deviance - near.deviance)
    return Maximum(minimum.point.solution, chart, minimum, minimum.point.scale_slopes() @ deviance.axes)

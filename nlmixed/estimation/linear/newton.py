"""Newton-Raphson on the linear model's profiled deviance (Lindstrom and Bates 1988, section 3)."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from nlmixed.core.space import Array, Held
from nlmixed.estimation.linear.linear_model import LinearModel, Solution, free_places
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.optimise import trust_region
from nlmixed.estimation.optimise.chart import Chart, covariance_axes, in_a_round_valley

_STEP = 1e-6


def can_profile(nesting: Nesting, held: Held) -> bool:
    """Whether all standard deviations are free to grow together."""
    space = nesting.model.space
    scales = (*space.sigmas, *range(space.theta.start, space.theta.stop))
    return nesting.has_one_scale and not any(k in held for k in scales)


def variance_chart(solution: Solution, held: Held, may_profile: bool = True) -> Chart:
    """Axes for D, then for the errors. A variance function's axis keeps the mean of log sd where it is."""
    model, space = solution.model, solution.model.space
    profile = may_profile and can_profile(solution.nesting, held)
    places = model.equations.variance_places
    axes = np.eye(space.size)
    if model.equations.variance_terms and len(places) > 1:
        slopes = dict(zip(places, solution.reduction.log_sd_slopes, strict=True))
        for term in model.equations.variance_terms:
            sigma = model.equations.sigma_of.get(term.outcome)
            if sigma is None or sigma in held:
                continue
            for k in term.places:
                if k in slopes and np.isfinite(slopes[k]).all():
                    axes[sigma, k] = -slopes[k].sum() / slopes[sigma].sum()
                    spread = math.sqrt(np.mean((slopes[k] + axes[sigma, k] * slopes[sigma]) ** 2))
                    axes[:, k] /= max(2 * spread, 0.5)
    errors = free_places(range(space.theta.stop + profile, model.tail_blocks[0].where.start), held)
    information = solution.descend().information
    rounded = [] if may_profile else in_a_round_valley(space, solution.x, information, held)  # else steps are cheap
    effects = covariance_axes(space, information, held, rounded)
    return Chart(space, solution.x, held, np.hstack([effects, axes[:, errors]]), rounded)


class VarianceObjective:
    """Gradients are analytic. So is the Hessian in D for one level; the rest is from differences of gradients."""

    def __init__(self, linear_model: LinearModel, chart: Chart) -> None:
        self.linear_model, self.chart, self.nesting = linear_model, chart, linear_model.nesting
        theta = chart.space.theta
        self.profile = can_profile(self.nesting, chart.held)
        n_theta = int(chart.axes[theta].any(axis=0).sum())
        self.has_errors = chart.size > n_theta
        self.n_analytic = n_theta if self.nesting.has_analytic_hessian and chart.is_linear else 0
        self.has_cheap_hessian = self.n_analytic == chart.size
        self.scale_slopes = np.zeros(chart.size)  # of log multiplier, at the last Hessian

    def at(self, z: Array) -> Solution:
        return self.linear_model.solve(self.chart.point(z), self.profile)

    def gradient(self, z: Array, solution: Solution) -> Array:
        if "gradient_in_x" not in solution.__dict__:
            solution.descend(self.has_errors, self.has_cheap_hessian and self.n_analytic > 0)
            solution.__dict__["gradient_in_x"] = solution.gradient(self.has_errors)
        return solution.__dict__["gradient_in_x"] @ self.chart.jacobian(z)

    def _slopes(self, z: Array, solution: Solution | None = None) -> Array | None:
        solution = solution or self.at(z)
        if solution.deviance == math.inf:
            return None
        return np.append(self.gradient(z, solution), math.log(solution.multiplier))

    def hessian(self, z: Array, solution: Solution) -> Array:
        size, n = self.chart.size, self.n_analytic
        hessian = np.empty((size, size))
        if n:
            hessian[:n, :n], self.scale_slopes[:n] = _hessian_in_d(
                solution, self.chart.axes[self.chart.space.theta, :n]
            )
        if n < size and (here := self._slopes(z, solution)) is not None:
            rows = trust_region.differenced(self._slopes, z, here, range(n, size), _STEP)
            hessian[n:], hessian[:n, n:], self.scale_slopes[n:] = rows[:, :-1], rows[:, :n].T, rows[:, -1]
        return (hessian + hessian.T) / 2


def _hessian_in_d(solution: Solution, axes: Array) -> tuple[Array, Array]:
    """The deviance's second derivatives along these columns of changes in theta, and the first of log multiplier.

    For changes A and B in D, with G, v and C as in linear.pyx, S = v v' (+ C C' under REML) and E_A = sum of
    [v | C]' A [v | C]:  sum of tr(G A (2 S - G) B), less E_A . E_B with the weights below.
    """
    posterior, basis = solution.descend(second_order=True), solution.model.space.basis
    assert posterior.second_order is not None
    (n_strata, q, _), n, used = solution.factor.shape, axes.shape[1], posterior.used
    by_factor = (axes.T @ basis.reshape(len(basis), -1)).reshape(n, n_strata, q, q)
    half = by_factor @ solution.factor.transpose(0, 2, 1)
    changes = (half + half.transpose(0, 1, 3, 2)).reshape(n, -1)
    traces = posterior.second_order[:, : q**4].reshape(n_strata, q, q, q, q).transpose(0, 2, 3, 4, 1)
    applied = (traces.reshape(n_strata, q * q, q * q) @ changes.T.reshape(n_strata, q * q, n)).reshape(-1, n)
    moments = posterior.second_order[:, q**4 :].reshape(n_strata, q, used, q, -1).transpose(0, 1, 3, 2, 4)
    e = changes @ moments.reshape(n_strata * q * q, -1)
    weights = np.ones(moments.shape[3:])
    weights[0], weights[:, 0] = 2, 0
    weights[0, 0] = solution.profile / solution.nesting.n_effective
    curving = ((posterior.expected - posterior.observed) @ by_factor).reshape(n, -1) @ by_factor.reshape(n, -1).T
    return changes @ applied - (e * weights.ravel()) @ e.T + 2 * curving, -e[:, 0] * weights[0, 0] / 2


def maximise(
    solution: Solution,
    chart: Chart,
    maxiter: int,
    tol: float,
    hessian: Array | None = None,
    confirm: bool = True,
    record: Callable[[Solution], object] = lambda solution: None,
) -> tuple[trust_region.Minimum, VarianceObjective]:
    """From a solution at the chart's origin."""
    objective = VarianceObjective(solution.linear_model, chart)
    start = solution if solution.profile == objective.profile and chart.is_linear else None
    return trust_region.minimise(objective, chart.size, maxiter, tol, start, hessian, confirm, record), objective


def covariance(minimum: trust_region.Minimum, objective: VarianceObjective) -> tuple[Array, Array]:
    """The covariance of x at the maximum, and the directions in x along which the likelihood is flat."""
    solution: Solution = minimum.point
    nesting, space = solution.nesting, solution.model.space
    if not np.isfinite(minimum.hessian).all():
        return np.full((space.size, space.size), np.nan), np.empty((space.size, 0))
    in_chart, flat = trust_region.inverse_curvature(minimum.hessian)
    jacobian = objective.chart.jacobian(minimum.z).copy()
    result = np.zeros((space.size, space.size))
    if solution.profile:  # the multiplier's own error is independent of z's, with the variance 1 / (2 N) in its log
        along_scale = np.zeros(space.size)
        along_scale[space.theta], along_scale[space.sigmas] = solution.x[space.theta] * solution.multiplier, 1
        jacobian[space.theta] *= solution.multiplier
        jacobian += np.outer(along_scale, objective.scale_slopes)
        result += np.outer(along_scale, along_scale) / (2 * nesting.n_effective)
    result += jacobian @ in_chart @ jacobian.T
    result[np.ix_(nesting.free, nesting.free)] = (
        solution.multiplier**2 * solution.inverse_root @ solution.inverse_root.T
    )
    return result, jacobian @ flat

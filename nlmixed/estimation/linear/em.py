"""EM for the linear model on the same factors as Newton's method (Lindstrom and Bates 1988, section 5)."""

from __future__ import annotations

import math

import numpy as np

from nlmixed._kernels.acceleration import Extrapolation
from nlmixed._kernels.trust_region import decrement
from nlmixed.core.space import Array, Held, ParameterSpace
from nlmixed.estimation.linear import newton
from nlmixed.estimation.linear.linear_model import Solution
from nlmixed.estimation.optimise.chart import Chart, error_axes
from nlmixed.estimation.optimise.curvature import block_information

_MOST_MEMORY = 8  # steps behind an extrapolation; more are nearly dependent
_FIRST_CHECK = 1e-2  # a step's gain in deviance, from which it is worth asking how much is left
_MOST_SKIP = 0.01  # the gain may fall by this factor before that is asked again
_CRAWL = 0.2  # the factor by which what is left must fall, or EM is crawling
_PLAIN_PATIENCE = 100  # the steps that it has for that
_AITKEN_PATIENCE = 25  # and with extrapolation


def covariance_step(solution: Solution) -> Array:
    """x with D at the mean of E[b b'], which is D + D (observed - expected) D / groups, in its own pattern."""
    space = solution.model.space
    nesting = solution.nesting
    x = solution.x.copy()
    gap = solution.posterior.observed - solution.posterior.expected
    for block in space.covariances:
        d = block.matrix(x)
        n_groups = nesting.counts[block.strata, block.span.start].sum()
        change = gap[block.strata, block.span, block.span].sum(axis=0) / n_groups
        x[block.where] = block.pattern._project(d + d @ change @ d)
    return x


def update(solution: Solution, held: Held) -> Array:
    """One step for D and sigma, from a solution that is not profiled."""
    space = solution.model.space
    nesting = solution.nesting
    x = covariance_step(solution)
    if nesting.has_one_scale and not any(k in held for k in space.sigmas):
        # The derivative in log sigma is that in a common scale, less the part that goes through D.
        through_d = solution.gradient(False)[space.theta] @ solution.x[space.theta]
        slope = 2 * (nesting.n_effective - solution.squares) - through_d
        x[space.sigmas] += math.log1p(-slope / (2 * solution.model.rows.n)) / 2
    return x


def _conditional_step(solution: Solution, held: Held) -> Solution:
    """The errors' other parameters have no closed form, and take a Newton step on the likelihood itself."""
    axes = error_axes(solution, held, newton.can_profile(solution.nesting, held))
    if not axes.shape[1]:
        return solution
    chart = Chart(solution.model.space, solution.x, held, axes)
    return newton.maximise(solution, chart, 1, 0.0, confirm=False, may_profile=False).solution


def _metric(solution: Solution) -> Array:
    """It measures each entry of D's factor by a moderate change in it."""
    space = solution.model.space
    scale = np.ones(space.size)
    for block in space.covariances:
        scale[block.where] = np.linalg.norm(block.pattern._axes(block_information(solution.information, block)), axis=1)
    return np.diag(1 / scale)


def can_step(space: ParameterSpace, held: Held) -> bool:
    """There is no closed form for a D that is partly held."""
    return not any(block.own(held) for block in space.covariances)


def iterate(
    first: Solution,
    held: Held,
    accelerate: bool,
    maxiter: int,
    tol: float,
    record: newton.Record | None,
    may_crawl: bool = False,
) -> tuple[Solution, bool]:
    """Stops when Newton's method would gain less than `tol`, since EM's own steps shrink long before that.

    Unless it `may_crawl` it also stops, and says so, once it does, as on the way to a boundary that it never reaches.
    Aitken's extrapolation, from the last few steps, is kept only where it beats the plain step.
    """
    linear_model = first.linear_model
    space = first.model.space
    solution = linear_model.solve(first.best(move_fixed=False)) or first
    metric = _metric(solution)
    extrapolation = Extrapolation(min(space.size - space.n_fixed, _MOST_MEMORY), space.size)
    patience = _AITKEN_PATIENCE if accelerate else _PLAIN_PATIENCE
    next_check = _FIRST_CHECK
    left_before = math.inf
    for count in range(1, maxiter + 1):
        if (following := linear_model.solve(update(solution, held))) is None:
            return solution, True
        following = _conditional_step(following, held)
        if accelerate:
            extrapolation = extrapolation.after(solution.x, following.x)
            leap = linear_model.solve(extrapolation.limit(metric))
            following = leap if leap and leap.deviance < following.deviance else following
        gain = solution.deviance - following.deviance
        solution = following
        if record:
            record(solution)
        if gain < next_check:
            if (left := remaining(solution, held)) < tol:
                break
            next_check = max(gain, 0) * max(tol / left, _MOST_SKIP)
        if count % patience == 0 and not may_crawl:
            if not (left := remaining(solution, held)) < _CRAWL * left_before:
                return solution, True
            left_before = left
    return solution, False


def remaining(solution: Solution, held: Held) -> float:
    """Newton's decrement."""
    chart = newton.variance_chart(solution, held)
    objective = newton.objective(solution.linear_model, chart, newton.can_profile(solution.nesting, held))
    deviance, gradient, hessian = objective.expansion(np.zeros(chart.size))
    return math.inf if gradient is None else decrement(hessian, gradient) + 2 * (solution.deviance - deviance)

"""EM for the linear model on the same factors as Newton's method (Lindstrom and Bates 1988, section 5)."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from nlmixed.core.space import Array, Held
from nlmixed.estimation.linear import newton
from nlmixed.estimation.linear.linear_model import Solution
from nlmixed.estimation.optimise import trust_region
from nlmixed.estimation.optimise.acceleration import Extrapolation
from nlmixed.estimation.optimise.chart import Chart, block_information


def update(solution: Solution, held: Held) -> Array:
    """One step for D and sigma, from a solution that is not profiled.

    D becomes the mean of E[b b'], which is D + D (observed - expected) D / groups, in its own pattern.
    """
    space, posterior = solution.model.space, solution.descend()
    x = solution.x.copy()
    gap, counts = posterior.observed - posterior.expected, posterior.counts
    for block in space.covariances:
        d = block.matrix(x)
        change = gap[block.strata, block.span, block.span].sum(axis=0) / counts[block.strata, block.span.start].sum()
        x[block.where] = block.pattern._project(d + d @ change @ d)
    if solution.nesting.has_one_scale and not any(k in held for k in space.sigmas):
        # The derivative in log sigma is that in a common scale, less the part that goes through D.
        through_d = solution.gradient(False)[space.theta] @ solution.x[space.theta]
        slope = 2 * (solution.nesting.n_effective - solution.squares) - through_d
        x[space.sigmas] += math.log1p(-slope / (2 * solution.model.rows.n)) / 2
    return x


def _conditional_step(solution: Solution, held: Held) -> Solution:
    """The errors' other parameters have no closed form, and take a Newton step on the likelihood itself."""
    chart = newton.variance_chart(solution, held)
    axes = chart.axes[:, ~chart.axes[chart.space.theta].any(axis=0)]
    if not axes.shape[1]:
        return solution
    objective = newton.VarianceObjective(solution.linear_model, Chart(chart.space, solution.x, held, axes))
    objective.profile = False
    return trust_region.minimise(objective, axes.shape[1], 1, 0.0, confirm=False).point


def iterate(
    solution: Solution, held: Held, accelerate: bool, maxiter: int, tol: float, record: Callable[[Solution], object]
) -> tuple[Solution, bool]:
    """Stops when Newton's method would gain less than `tol`, since EM's own steps shrink long before that.

    It also stops, and says so, once it crawls, as it does on the way to a boundary that it never reaches.

    Aitken's extrapolation, from the last few steps, is kept only where it beats the plain step.
    """
    linear_model, space = solution.linear_model, solution.model.space
    solution = linear_model.solve(solution.best(move_fixed=False))
    scale, information = np.ones(space.size), solution.descend().information
    for block in space.covariances:
        scale[block.where] = np.linalg.norm(
            block.pattern._axes(block_information(information, block.strata, block.span)), axis=1
        )
    extrapolation, next_check = Extrapolation(min(space.size - space.n_fixed, 8)), 1e-2
    left_before = math.inf
    for count in range(1, maxiter + 1):
        following = linear_model.solve(update(solution, held))
        if following.deviance == math.inf:
            return solution, True
        following = _conditional_step(following, held)
        if accelerate:
            leap = linear_model.solve(extrapolation.next(solution.x, following.x, lambda change: change / scale))
            following = min(following, leap, key=lambda candidate: candidate.deviance)
        gain, solution = solution.deviance - following.deviance, following
        record(solution)
        if gain < next_check:
            left = remaining(solution, held)
            if left < tol:
                break
            next_check = max(gain, 0) * max(tol / left, 0.01)
        if count % (25 if accelerate else 100) == 0:
            if not (left := remaining(solution, held)) < 0.2 * left_before:
                return solution, True
            left_before = left
    return solution, False


def remaining(solution: Solution, held: Held) -> float:
    """Newton's decrement."""
    chart = newton.variance_chart(solution, held)
    objective, z = newton.VarianceObjective(solution.linear_model, chart), np.zeros(chart.size)
    point = objective.at(z)
    left = trust_region.decrement(objective.hessian(z, point), objective.gradient(z, point)) if chart.size else 0.0
    return left + 2 * (solution.deviance - point.deviance)
